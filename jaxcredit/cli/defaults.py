"""Test default counts for regimes and contagion, forecast them, and stress them."""

import argparse
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names
from jaxcredit.cli._output import optional

if TYPE_CHECKING:
    import pandas as pd

_USUAL_REGIMES = 2
_FEW_DEFAULTS = 20  # up to this many in all, supervisors speak of a low-default book
_LONGEST_HORIZON = 1000  # the limit of a forecast, checked here so that the message names the flag


@dataclass(frozen=True)
class _CountProblem:
    """The data, and the keywords of `jc.defaults.fit` that every analysis of them takes."""

    counts: "pd.Series"
    covariates: "pd.DataFrame | None"
    exposure: "pd.Series | None"
    model: dict[str, Any]

    def with_model(self, **changes: Any) -> "_CountProblem":
        return replace(self, model=self.model | changes)

    def keywords(self) -> dict[str, Any]:
        return {"counts": self.counts, "covariates": self.covariates, "exposure": self.exposure, **self.model}


# argparse names a converter in its messages: "invalid regimes value".
def regimes(text: str) -> int | Literal["auto"]:
    return "auto" if text == "auto" else int(text)


def lags(text: str) -> list[int]:
    return [int(lag) for lag in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_files(parser, "counts by date; or with --events, one row for each default")
    _add_data_arguments(parser)
    _add_model_arguments(parser)
    _add_forecast_arguments(parser)
    _add_further_analyses(parser)
    _options.add_analysis(parser)


def _add_data_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("counts and covariates")
    add = group.add_argument
    add("--column", metavar="NAME", help="the column of counts, where there are several")
    add(
        "--events",
        choices=["week", "month", "quarter", "year"],
        help="take each row of FILE as one default, and count them in each such period",
    )
    add(
        "--sum",
        dest="total",
        action="append",
        metavar="COLUMN",
        help="add up the counts and the exposure over the values of this column, such as rating; repeat it for more",
    )
    add("--exposure", metavar="NAME", help="the column with the number of firms at risk, in FILE or in --covariates")
    _options.add_second_file(group, "covariates", "a file of series to join by date (default: FILE's own columns)")
    add(
        "--use",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME[:TRANSFORM]",
        help="the covariates, such as INDPRO:growth:lag1; the transforms are growth and diff (both over a year), log, "
        "center and lagN",
    )
    add("--select", action="store_true", help="keep only the covariates that lower BIC, added one after another")


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add(
        "--regimes",
        type=regimes,
        metavar="N|auto",
        help="the number of regimes; auto chooses 1 to 3 by BIC (default: 2, or 1 for a short series)",
    )
    add(
        "--distribution",
        choices=["poisson", "negative-binomial", "auto", "binomial", "beta-binomial"],
        default="poisson",
        help="the law of a count; auto chooses between the first two by BIC, and the last two need --exposure "
        "(default: poisson)",
    )
    add("--lags", type=lags, action="extend", metavar="LIST", help="the lags of the count, such as 1,12 (default: 1)")
    add("--seasonal", type=float, metavar="N", help="add a seasonal cycle of N dates, such as 12 for monthly counts")
    add("--harmonics", type=int, default=2, metavar="N", help="the number of sine waves in that cycle (default: 2)")
    add(
        "--switching",
        action="extend",
        nargs="*",
        metavar="NAME",
        help="let these covariates move the probabilities of changing regime; with no names, all of them",
    )
    add(
        "--shared",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD",
        help="parameters that take one value in all regimes, such as persistence or effects",
    )
    _options.add_fixed(group, "contagion[1]=0")
    add(
        "--allow-explosive",
        action="store_true",
        help="drop the limits |persistence| < 1 and |persistence + contagion| < 1",
    )
    add(
        "--recursion",
        choices=["printed", "transposed"],
        default="printed",
        help="the filter as the paper prints it, or transposed to reproduce its tables (default: printed)",
    )
    add("--starts", type=int, metavar="N", help="random starting points of the fit (default: 40 for each regime)")


def _add_forecast_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("forecasts and scenarios")
    add = group.add_argument
    add("--horizon", type=int, default=12, metavar="N", help="the number of periods to forecast (default: 12)")
    add(
        "--start-regime",
        type=int,
        metavar="N",
        help="assume this regime on the last date, in the fitted model's forecast and scenarios",
    )
    add(
        "--uncertainty",
        action="store_true",
        help="include the uncertainty of the parameters in the fitted model's forecast, as the recommended one does",
    )
    _options.add_second_file(
        group, "scenarios", "future paths of the covariates; repeat it for more files", action="append"
    )
    add("--replay", action="store_true", help="start each scenario right after the last count, whatever its own dates")


def _add_further_analyses(parser: argparse.ArgumentParser) -> None:
    group: Any = parser.add_argument_group("further analyses")
    _options.add_holdout(group, "also backtest the forecasts from this date on, against one negative binomial regime")
    group.add_argument(
        "--compare",
        action="store_true",
        help="also fit from 1 regime to one more than the model has, with and without a dispersion, and each "
        "covariate alone",
    )
    group.add_argument(
        "--bootstrap", type=int, metavar="N", help="also test the model against one regime fewer, on N simulated series"
    )
    group.add_argument("--posterior", action="store_true", help="also draw from the posterior of the parameters")


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    """Read one series, fit it, and run what the options ask for."""
    _check_options(options)
    shade = _options.shaded_periods(options)
    problem = _read_problem(options)
    scenarios = _read_scenarios(options, problem.counts)
    bound = _probability_bound(options, problem)
    beside: list[Any] = [bound]
    if options.select:
        selection = _select_covariates(options, problem)
        problem = _with_covariates(problem, list(selection["covariate"][1:]))
        beside.append(selection)

    try:
        fit = _fit(options, problem)
    except jc.InputError as error:
        if bound is None or not ("all zero" in str(error) or "too short" in str(error)):
            raise
        cause = str(error) if problem.counts.any() else "There is no default to fit it to."
        options.notes.warn(f"No model is fitted, so the report has only a bound on the default probability. {cause}")
        return jc.report.Report(bound)

    if options.holdout_from is not None:
        beside.append(_backtest(options, problem, fit))
    forecast = fit.forecast(
        options.horizon,
        problem.covariates,
        exposure=problem.exposure,
        seed=options.seed,
        regime=options.start_regime,
        uncertainty=options.uncertainty,
    )
    if scenarios is not None:
        beside.append(fit.stress(scenarios, regime=options.start_regime, seed=options.seed, replay=options.replay))
    beside += _assessment(options, problem, fit, scenarios)
    beside += _further_analyses(options, problem, fit)
    return jc.report.Report(fit, beside=beside, shade=shade, forecast=forecast)


def _check_options(options: argparse.Namespace) -> None:
    """Refuse options that conflict, and name those that have no effect."""
    _options.require_range(options.horizon, "--horizon", 1, _LONGEST_HORIZON)
    _options.require_holdout(options)
    options.holdout_from = _options.date(options, options.holdout_from)
    if options.scenarios is None:
        _options.warn_unused(options, "scenarios_where replay", "there is no --scenarios")
    if options.covariates is None:
        _options.warn_unused(options, "covariates_where", "there is no --covariates")
    if options.seasonal is None:
        _options.warn_unused(options, "harmonics", "there is no --seasonal")

    if options.bootstrap is not None and (options.regimes in (1, "auto") or options.bootstrap < 1):
        raise jc.InputError("--bootstrap needs --regimes 2 or more, and at least one simulated series.")
    if options.bootstrap and _fixes_one_regime(options):
        raise jc.InputError(
            "--bootstrap changes the number of regimes, so --fix can hold only whole fields with it, such as "
            "persistence=0."
        )
    if options.posterior and (options.allow_explosive or options.recursion != "printed"):
        raise jc.InputError(
            "--posterior samples the stable model with the printed recursion. Drop --allow-explosive and --recursion."
        )
    if options.select and options.switching:
        raise jc.InputError("With --select, --switching takes no names: it applies to the covariates that are chosen.")


def _fixes_one_regime(options: argparse.Namespace) -> bool:
    """Whether --fix names a numbered entry, such as contagion[2], which a smaller model may not have."""
    return any("[" in text for text in options.fix)


def _read_problem(options: argparse.Namespace) -> _CountProblem:
    counts, covariates, exposure = jc.io.read_defaults(
        options.file,
        options.column,
        events=options.events,
        covariates=options.covariates,
        use=options.use,
        exposure=options.exposure,
        total=options.total,
        covariates_where=_options.where(options, "covariates"),
        **_options.read_options(options),
    )
    model = {
        "distribution": options.distribution,
        "fixed": _options.fixed_values(options),
        "shared": options.shared,
        "stable": not options.allow_explosive,
        "recursion": options.recursion,
        "lags": options.lags or [1],
        "seasonal": options.seasonal,
        "harmonics": options.harmonics,
        "switching": options.switching or options.switching is not None,  # the names, or else whether it was given
        "seed": options.seed,
    }
    return _CountProblem(counts=counts, covariates=covariates, exposure=exposure, model=model)


def _read_scenarios(options: argparse.Namespace, counts: "pd.Series") -> "pd.DataFrame | None":
    """Each path continues the history of its covariates, from whichever file those came."""
    if options.scenarios is None:
        return None
    return jc.io.read_scenarios(
        options.scenarios,
        counts,
        use=options.use,
        exposure=options.exposure,
        history=options.covariates or options.file,
        history_where=_options.where(options, "covariates" if options.covariates else ""),
        **_options.second_file(options, "scenarios"),
    )


def _probability_bound(options: argparse.Namespace, problem: _CountProblem) -> "jc.defaults.ProbabilityBound | None":
    """For a book with few defaults, whose exposure counts firms."""
    if problem.exposure is None or problem.counts.sum() > _FEW_DEFAULTS:
        return None
    # A fractional exposure may be money. It is taken for firms only if there is no default, and so nothing else to say.
    if problem.counts.any() and (problem.exposure.dropna() % 1).any():
        return None
    with optional(options, "The bound on the default probability"):
        return jc.defaults.probability_bound(problem.counts, problem.exposure)
    return None


def _select_covariates(options: argparse.Namespace, problem: _CountProblem) -> "pd.DataFrame":
    """Where the regimes or the distribution are still to be chosen, this uses one regime or the negative binomial."""
    if options.distribution == "auto":
        problem = problem.with_model(distribution="negative-binomial")
    number = _USUAL_REGIMES if options.regimes is None else options.regimes
    return jc.defaults.select_covariates(regimes=1 if number == "auto" else number, **problem.keywords())


def _with_covariates(problem: _CountProblem, names: list[str]) -> _CountProblem:
    if problem.covariates is None or not names:
        return replace(problem, covariates=None).with_model(switching=False)
    return replace(problem, covariates=problem.covariates[names])


def _fit(options: argparse.Namespace, problem: _CountProblem) -> "jc.defaults.CountFit":
    """With the regimes asked for. If none were, with two; or with one, if the series is too short for two."""
    fit_with = partial(jc.defaults.fit, starts=options.starts, **problem.keywords())
    if options.regimes is not None:
        return fit_with(regimes=options.regimes)
    try:
        return fit_with(regimes=_USUAL_REGIMES)
    except jc.InputError as error:
        if options.switching is not None or "too short" not in str(error):
            raise
    fit = fit_with(regimes=1)
    options.notes.note("The series is too short for two regimes, so one is fitted")
    return fit


def _backtest(
    options: argparse.Namespace, problem: _CountProblem, fit: "jc.defaults.CountFit"
) -> "jc.inference.Backtest":
    return jc.defaults.backtest(
        holdout_from=options.holdout_from,
        refit_every=options.refit_every,
        horizon=options.horizon,
        regimes=options.regimes or fit.model.regimes,
        starts=options.starts,
        **problem.keywords(),
    )


def _assessment(
    options: argparse.Namespace, problem: _CountProblem, fit: "jc.defaults.CountFit", scenarios: "pd.DataFrame | None"
) -> list[Any]:
    """The verdicts, the recommended forecast, and the scenarios under the rival: as many of those as can be had."""
    results: list[Any] = []
    fit_is_its_own_rival = fit.model.regimes == 1 and fit.model.dispersion is not None
    with optional(options, "The assessment"):
        assessment = jc.defaults.assess(fit, seed=options.seed)
        results.append(assessment)
        results.append(
            assessment.forecast(options.horizon, problem.covariates, exposure=problem.exposure, seed=options.seed)
        )
        if scenarios is not None and not fit_is_its_own_rival:
            results.append(assessment.rival.stress(scenarios, seed=options.seed, replay=options.replay))
    return results


def _further_analyses(options: argparse.Namespace, problem: _CountProblem, fit: "jc.defaults.CountFit") -> list[Any]:
    """What --compare, --bootstrap and --posterior ask for, with the regimes and the distribution that were fitted."""
    if options.distribution == "auto":
        problem = problem.with_model(distribution="poisson" if fit.model.dispersion is None else "negative-binomial")
    number = fit.model.regimes

    results: list[Any] = []
    if options.compare:
        results += _model_comparisons(options, problem, most_regimes=number + 1)
    if options.compare and problem.covariates is not None:
        # Each covariate is fitted alone, so it cannot be picked out by name.
        alone = problem.with_model(switching=bool(problem.model["switching"]))
        results.append(jc.defaults.compare_covariates(regimes=number, starts=options.starts, **alone.keywords()))
    if options.bootstrap:
        results.append(
            jc.defaults.bootstrap_regimes(
                regimes=number, replicates=options.bootstrap, progress=not options.quiet, **problem.keywords()
            )
        )
    if options.posterior:
        keywords = problem.keywords()
        del keywords["stable"], keywords["recursion"]  # `sample` has no such options
        results.append(jc.defaults.sample(regimes=number, **keywords))
    return results


def _model_comparisons(options: argparse.Namespace, problem: _CountProblem, most_regimes: int) -> list["pd.DataFrame"]:
    """The table of all the models, and its rows for the fitted distribution."""
    numbers = range(1, most_regimes + 1)
    if _fixes_one_regime(options) or any(text.startswith("dispersion") for text in options.fix):
        return [_compare_where_fixed_values_apply(options, problem, numbers)]
    table = jc.defaults.compare_models(regimes=numbers, starts=options.starts, **problem.keywords())
    most_fitted = table.index.get_level_values("regimes").max()
    if most_fitted < most_regimes:
        options.notes.warn(f"The comparison leaves out {most_fitted + 1} regimes. The series is too short.")
    return [table, table.xs(problem.model["distribution"], level="distribution")]


def _compare_where_fixed_values_apply(
    options: argparse.Namespace, problem: _CountProblem, numbers: range
) -> "pd.DataFrame":
    """Under the fitted distribution alone, and without the numbers of regimes that lack a fixed parameter."""
    import pandas as pd

    rows = []
    for number in numbers:
        noun = "regime" if number == 1 else "regimes"
        with optional(options, f"The comparison's model with {number} {noun}", jc.InputError):
            rows.append(jc.defaults.compare_regimes(regimes=[number], starts=options.starts, **problem.keywords()))
    return pd.concat(rows)
