"""Test default counts for regimes and contagion, forecast them, and stress them."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names
from jaxcredit.cli._output import optional

_FEW_DEFAULTS = 20


def regimes(text: str) -> int | str:
    return text if text == "auto" else int(text)


def lags(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_files(parser, "counts by date, or with --events one row a default")
    add("--regimes", type=regimes, metavar="N|auto", help="auto chooses by BIC (default: 2, or 1 for a short series)")
    add("--column", metavar="NAME", help="the column of counts, where there are several")
    add("--events", choices=["week", "month", "quarter", "year"], help="count the rows in each such period")
    add(
        "--sum",
        dest="total",
        action="append",
        metavar="COLUMN",
        help="add up the counts and the exposure over this key; repeat it for more",
    )
    _options.add_second_file(parser, "covariates", "series to join by date (default: FILE's own columns)")
    add(
        "--use",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME[:TRANSFORM]",
        help="covariates; transforms are growth and diff (both yearly), log, center and lagN: INDPRO:growth:lag1",
    )
    add("--exposure", metavar="NAME", help="a column with the number of firms at risk, in either file")
    add(
        "--distribution",
        choices=["poisson", "negative-binomial", "auto", "binomial", "beta-binomial"],
        default="poisson",
        help="auto chooses between the first two; the last two need --exposure (default: poisson)",
    )
    add("--lags", type=lags, action="extend", metavar="LIST", help="of the count, such as 1,12 (default: 1)")
    add("--seasonal", type=float, metavar="N", help="the dates in a seasonal cycle, such as 12")
    add("--harmonics", type=int, default=2, metavar="N", help="the sine waves in that cycle (default: 2)")
    add(
        "--switching",
        action="extend",
        nargs="*",
        metavar="NAME",
        help="let these covariates, or all, move the transitions",
    )
    add("--select", action="store_true", help="choose among the covariates, one after another")
    _options.add_second_file(parser, "scenarios", "paths of the covariates; repeat it for more files", action="append")
    add("--replay", action="store_true", help="start each scenario after the last count, whatever its own dates")
    add("--start-regime", type=int, metavar="N", help="the regime that the fitted model's forecasts start from")
    add("--uncertainty", action="store_true", help="add that of the parameters to the fitted model's forecast too")
    _options.add_holdout(parser, "also judge forecasts from this date on, against one negative binomial regime")
    add("--shared", action="extend", nargs="+", default=[], metavar="FIELD", help="fields equal in all regimes")
    _options.add_fixed(parser, "contagion[1]=0")
    add("--allow-explosive", action="store_true", help="lift |persistence| < 1 and |persistence + contagion| < 1")
    add("--recursion", choices=["printed", "transposed"], default="printed", help="transposed gives the paper's tables")
    add("--starts", type=int, metavar="N", help="random starts (default: 40 a regime)")
    add("--horizon", type=int, default=12, metavar="N", help="periods to forecast (default: 12)")
    add(
        "--compare",
        action="store_true",
        help="also fit 1 to N + 1 regimes, with and without a dispersion, and each covariate alone",
    )
    add("--bootstrap", type=int, metavar="N", help="test against one regime fewer, on N simulated series")
    add("--posterior", action="store_true", help="also draw from the posterior")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    _check(options)
    shade, reading = _options.shaded_periods(options), _options.read_options(options)
    counts, covariates, exposure = jc.io.read_defaults(
        options.file,
        options.column,
        **_options.chosen(options, "events covariates use exposure total"),
        covariates_where=_options.where(options, "covariates"),
        **reading,
    )
    scenarios, beside = None, []
    if options.scenarios is not None:
        history = {"history": options.covariates or options.file, **_options.chosen(options, "use exposure")}
        history["history_where"] = _options.where(options, "covariates" if options.covariates else "")
        scenarios = jc.io.read_scenarios(
            options.scenarios, counts, **history, **_options.second_file(options, "scenarios")
        )
    bound = _bound(options, counts, exposure)
    model = _options.chosen(options, "distribution shared seed seasonal harmonics")
    model["lags"] = options.lags or [1]
    model |= {"exposure": exposure, "fixed": _options.fixed_values(options)}
    model["switching"] = False if options.switching is None else options.switching or True
    search = {"stable": not options.allow_explosive, "recursion": options.recursion}
    if options.select:
        beside.append(steps := _selection(options, counts, covariates, model | search))
        covariates = covariates[list(steps["covariate"][1:])] if covariates is not None and len(steps) > 1 else None
        model["switching"] = covariates is not None and bool(model["switching"])

    try:
        fit = _fit(options, counts, covariates, model | search)
    except jc.InputError as error:
        if bound is None or not ("all zero" in str(error) or "too short" in str(error)):
            raise
        cause = str(error) if counts.any() else "There is no default to fit it to."
        options.notes.warn(f"No model is fitted, so the report has only a bound on the default probability. {cause}")
        return jc.report.Report(bound)
    beside.append(bound)
    if options.holdout_from is not None:
        holdout = _options.chosen(options, "holdout_from refit_every horizon starts")
        beside.append(
            jc.defaults.backtest(
                counts, covariates, regimes=options.regimes or fit.model.regimes, **holdout, **model, **search
            )
        )
    onward = {"regime": options.start_regime, "seed": options.seed}
    forecast = fit.forecast(options.horizon, covariates, exposure=exposure, uncertainty=options.uncertainty, **onward)
    beside += [] if scenarios is None else [fit.stress(scenarios, replay=options.replay, **onward)]
    with optional(options, "The assessment"):
        beside.append(assessment := jc.defaults.assess(fit, seed=options.seed))
        beside.append(assessment.forecast(options.horizon, covariates, exposure=exposure, seed=options.seed))
        if scenarios is not None and (fit.model.regimes > 1 or fit.model.dispersion is None):
            beside.append(assessment.rival.stress(scenarios, replay=options.replay, seed=options.seed))
    if options.distribution == "auto":
        model["distribution"] = "poisson" if fit.model.dispersion is None else "negative-binomial"
    beside += _extras(options, [counts, covariates], fit.model.regimes, model, model | search)
    return jc.report.Report(fit, beside=beside, shade=shade, forecast=forecast)


def _check(options: argparse.Namespace) -> None:
    _options.require_range(options.horizon, "--horizon", 1, 1000)
    _options.require_holdout(options)
    options.holdout_from = _options.date(options, options.holdout_from)
    for needed, dependent in {
        "scenarios": "scenarios_where replay",
        "covariates": "covariates_where",
        "seasonal": "harmonics",
    }.items():
        if getattr(options, needed) is None:
            _options.name_unused(options, dependent, f"there is no --{needed}")
    if options.bootstrap is not None and (options.regimes in (1, "auto") or options.bootstrap < 1):
        raise jc.InputError("--bootstrap needs --regimes 2 or more, and at least one simulated series.")
    if options.bootstrap and any("[" in text for text in options.fix):
        raise jc.InputError("--bootstrap changes the number of regimes, so --fix can hold only whole fields with it.")
    if options.posterior and (options.allow_explosive or options.recursion != "printed"):
        raise jc.InputError("--posterior samples the stable model with the printed recursion. Drop the other option.")
    if options.select and options.switching:
        raise jc.InputError("With --select, --switching takes no names: it applies to the covariates that are chosen.")


def _bound(options: argparse.Namespace, counts: Any, exposure: Any) -> Any:
    """For a low-default book whose exposure counts firms."""
    if exposure is None or counts.sum() > _FEW_DEFAULTS:
        return None
    if counts.any() and (exposure.dropna() % 1).any():  # it may be money, and there is a model to report
        return None
    with optional(options, "The bound on the default probability"):
        return jc.defaults.probability_bound(counts, exposure)
    return None


def _fit(options: argparse.Namespace, counts: Any, covariates: Any, model: dict[str, Any]) -> Any:
    fit = partial(jc.defaults.fit, counts, covariates, starts=options.starts, **model)
    try:
        return fit(regimes=2 if options.regimes is None else options.regimes)
    except jc.InputError as error:
        if options.regimes is not None or options.switching is not None or "too short" not in str(error):
            raise
    found = fit(regimes=1)
    options.notes.note("The series is too short for two regimes, so one is fitted")
    return found


def _selection(options: argparse.Namespace, counts: Any, covariates: Any, model: dict[str, Any]) -> Any:
    """Where the regimes or the distribution are to be chosen too, under the model that assumes least."""
    distribution = {"auto": "negative-binomial"}.get(options.distribution, options.distribution)
    count = {None: 2, "auto": 1}.get(options.regimes, options.regimes)
    model = model | {"distribution": distribution}
    return jc.defaults.select_covariates(counts, covariates, regimes=count, **model)


def _extras(
    options: argparse.Namespace, data: list[Any], count: int, model: dict[str, Any], search: dict[str, Any]
) -> Iterator[Any]:
    if options.compare:
        wanted = range(1, count + 2)
        if any("[" in text or text.startswith("dispersion") for text in options.fix):  # those suit only some models
            yield from _comparable(options, data, wanted, search)
        else:
            yield (table := jc.defaults.compare_models(*data, regimes=wanted, starts=options.starts, **search))
            yield table.xs(model["distribution"], level="distribution")
            if (most := table.index[-1][0]) < wanted[-1]:
                options.notes.warn(f"The comparison leaves out {most + 1} regimes. The series is too short.")
    if options.compare and data[1] is not None:
        each = search | {"switching": bool(search["switching"])}
        yield jc.defaults.compare_covariates(*data, regimes=count, starts=options.starts, **each)
    if options.bootstrap:
        yield jc.defaults.bootstrap_regimes(
            *data, regimes=count, replicates=options.bootstrap, progress=not options.quiet, **search
        )
    if options.posterior:
        yield jc.defaults.sample(*data, regimes=count, **model)


def _comparable(options: argparse.Namespace, data: list[Any], counts: range, search: dict[str, Any]) -> Iterator[Any]:
    import pandas as pd

    rows = []
    for count in counts:
        with optional(options, f"The comparison's model with {count} regime{'s' * (count > 1)}", jc.InputError):
            rows.append(jc.defaults.compare_regimes(*data, regimes=[count], starts=options.starts, **search))
    yield pd.concat(rows)
