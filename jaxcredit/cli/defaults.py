"""Find regimes and contagion in default counts, and forecast them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcredit._base.errors import DataWarning, InputError, plural, warn
from jaxcredit.cli import _options
from jaxcredit.cli._output import publish

if TYPE_CHECKING:
    import pandas as pd

    from jaxcredit.report._page import Page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="counts by date, or with --events one row a default")
    add("--regimes", type=int, default=2, metavar="N", help="the number of regimes (default: 2)")
    add("--column", metavar="NAME", help="the column of counts, where there are several")
    add("--events", choices=["week", "month", "quarter", "year"], help="count the rows in each such period")
    add("--covariates", type=Path, metavar="FILE", help="series to join by date (default: FILE's own columns)")
    add(
        "--use",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME[:TRANSFORM]",
        help="covariates; transforms are growth and diff (both yearly), log, center and lagN: INDPRO:growth:lag1",
    )
    add("--exposure", metavar="NAME", help="a column with the number of firms at risk, in either file")
    add("--distribution", choices=["poisson", "negative-binomial"], default="poisson", help="(default: poisson)")
    add("--shared", action="extend", nargs="+", default=[], metavar="FIELD", help="fields equal in all regimes")
    _options.add_fixed(parser, "contagion[1]=0")
    add("--allow-explosive", action="store_true", help="lift |persistence| < 1 and |persistence + contagion| < 1")
    add("--recursion", choices=["printed", "transposed"], default="printed", help="transposed gives the paper's tables")
    add("--starts", type=int, metavar="N", help="random starts (default: 40 a regime)")
    add("--horizon", type=int, default=12, metavar="N", help="periods to forecast (default: 12)")
    add("--compare", action="store_true", help="also fit 1 to N + 1 regimes, and each covariate alone")
    add("--bootstrap", type=int, metavar="N", help="test against one regime fewer, on N simulated series")
    add("--posterior", action="store_true", help="also draw from the posterior")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "Page":
    from jaxcredit import defaults
    from jaxcredit._base.checks import require_whole
    from jaxcredit.report._defaults_page import count_page

    require_whole(options.horizon, "--horizon", 1, 1000)
    if options.bootstrap is not None and (options.regimes < 2 or options.bootstrap < 1):
        raise InputError("--bootstrap needs --regimes 2 or more, and at least one simulated series.")
    if options.bootstrap and any("[" in text for text in options.fix):
        raise InputError("--bootstrap changes the number of regimes, so --fix can hold only whole fields with it.")
    if options.posterior and (options.allow_explosive or options.recursion != "printed"):
        raise InputError("--posterior samples the stable model with the printed recursion. Drop the other option.")
    shade = _options.shaded_periods(options)
    counts, covariates, exposure = _read(options)
    model: dict[str, Any] = {"distribution": options.distribution, "exposure": exposure, "shared": options.shared}
    model |= {"fixed": _options.fixed_values(options), "seed": options.seed}
    search: dict[str, Any] = model | {"stable": not options.allow_explosive, "recursion": options.recursion}
    fit = defaults.fit(counts, covariates, regimes=options.regimes, starts=options.starts, **search)
    page = count_page(fit, shade, fit.forecast(options.horizon, covariates, exposure=exposure, seed=options.seed))
    _add_extras(page, options, (counts, covariates), model, search)
    return page


def _read(options: argparse.Namespace) -> tuple["pd.Series", "pd.DataFrame | None", "pd.Series | None"]:
    from jaxcredit import defaults, io
    from jaxcredit._base.names import plain
    from jaxcredit.defaults._data.covariates import parse_request
    from jaxcredit.io._series import columns_of, count_column
    from jaxcredit.io._table import read_table

    if options.events and options.column:
        raise InputError("--events counts rows, so it takes no --column. To name the dates, use --date-column.")
    if options.events and (options.use or options.exposure) and not options.covariates:
        raise InputError("With --events, --use and --exposure need a file of series: give --covariates FILE.")
    if options.covariates and not (options.use or options.exposure):
        raise InputError("--covariates needs --use NAME[:TRANSFORM] to choose the series.")

    reading, exposure = _options.read_options(options), None
    if options.events:
        events = io.read_events(options.file, **reading | {"start": None, "end": None})
        counts = defaults.count_events(events, options.events, start=options.start, end=options.end)
    else:
        table = read_table(options.file, reading)
        own = [name for name in table.names if options.exposure and plain(name) == plain(options.exposure)]
        used = [] if options.covariates else [parse_request(request, table.names)[0] for request in options.use]
        frame = columns_of(table, [count_column(table, options.column, own + used), *own])
        counts, exposure = frame.iloc[:, 0], frame[own[0]] if own else None
    wanted = [options.exposure] if options.exposure and exposure is None else []
    if not options.use and not wanted:
        return counts, None, exposure
    side = _options.second_table(options.covariates or options.file, options)
    series = columns_of(side, [*wanted, *(parse_request(request, side.names)[0] for request in options.use)])
    covariates = defaults.make_covariates(series, options.use, counts) if options.use else None
    return counts, covariates, series.iloc[:, 0] if wanted else exposure


def _add_extras(
    page: "Page", options: argparse.Namespace, data: tuple[Any, Any], model: dict[str, Any], search: dict[str, Any]
) -> None:
    import pandas as pd

    from jaxcredit import defaults
    from jaxcredit.defaults._analyses.fit import MAX_REGIMES
    from jaxcredit.report._inference_pages import posterior_plot
    from jaxcredit.report._page import Table, parameter_summary, records

    if options.compare:
        rows = []
        for regimes in range(1, min(options.regimes + 1, MAX_REGIMES) + 1):
            try:
                rows.append(defaults.compare_regimes(*data, regimes=[regimes], starts=options.starts, **search))
            except InputError as error:
                warn(DataWarning(f"The comparison leaves out {plural(regimes, 'regime')}. {error}"))
        table = pd.concat(rows)
        page.tables.append(Table("regime-comparison", table, "Numbers of regimes compared", printed=True))
        page.summary["regime_comparison"] = records(table)
        page.findings.append(
            f"As the number of regimes, AIC prefers {table.aic.idxmin()} and BIC {table.bic.idxmin()}."
        )
    if options.compare and data[1] is not None:
        table = defaults.compare_covariates(*data, regimes=options.regimes, starts=options.starts, **search)
        page.tables.append(Table("covariate-comparison", table, "Covariates compared, one at a time", printed=True))
        page.summary["covariate_comparison"] = records(table)
    if options.bootstrap:
        test = defaults.bootstrap_regimes(
            *data, regimes=options.regimes, replicates=options.bootstrap, progress=not options.quiet, **search
        )
        page.findings += test._paragraphs()
        page.summary["regime_test"] = {"statistic": test.statistic, "p_value": test.p_value}
    if options.posterior:
        posterior = defaults.sample(*data, regimes=options.regimes, **model)
        page.tables.append(Table("posterior", posterior.table(), "Posterior", printed=True))
        page.plots.append(posterior_plot(posterior))
        page.summary["posterior"] = parameter_summary(posterior)
        page.saved["posterior.npz"] = posterior
