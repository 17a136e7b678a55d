"""Find regimes and contagion in default counts, and forecast them."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._output import publish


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


def analyse(options: argparse.Namespace) -> "jc.report.Report":

    _options.require_range(options.horizon, "--horizon", 1, 1000)
    if options.bootstrap is not None and (options.regimes < 2 or options.bootstrap < 1):
        raise jc.InputError("--bootstrap needs --regimes 2 or more, and at least one simulated series.")
    if options.bootstrap and any("[" in text for text in options.fix):
        raise jc.InputError("--bootstrap changes the number of regimes, so --fix can hold only whole fields with it.")
    if options.posterior and (options.allow_explosive or options.recursion != "printed"):
        raise jc.InputError("--posterior samples the stable model with the printed recursion. Drop the other option.")
    shade = _options.shaded_periods(options)
    chosen = {name: getattr(options, name) for name in ("events", "covariates", "use", "exposure")}
    *data, exposure = jc.io.read_defaults(options.file, options.column, **chosen, **_options.read_options(options))
    model: dict[str, Any] = {"distribution": options.distribution, "exposure": exposure, "shared": options.shared}
    model |= {"fixed": _options.fixed_values(options), "seed": options.seed}
    search: dict[str, Any] = model | {"stable": not options.allow_explosive, "recursion": options.recursion}
    fit = jc.defaults.fit(*data, regimes=options.regimes, starts=options.starts, **search)
    forecast = fit.forecast(options.horizon, data[1], exposure=exposure, seed=options.seed)
    return jc.report.Report(fit, beside=list(_extras(options, data, model, search)), shade=shade, forecast=forecast)


def _extras(
    options: argparse.Namespace, data: list[Any], model: dict[str, Any], search: dict[str, Any]
) -> Iterator[Any]:
    import pandas as pd

    if options.compare:
        rows = []
        for regimes in range(1, options.regimes + 2):
            try:
                rows.append(jc.defaults.compare_regimes(*data, regimes=[regimes], starts=options.starts, **search))
            except jc.InputError as error:
                left_out = "1 regime" if regimes == 1 else f"{regimes} regimes"
                warnings.warn(f"The comparison leaves out {left_out}. {error}", jc.DataWarning, stacklevel=1)
        yield pd.concat(rows)
    if options.compare and data[1] is not None:
        yield jc.defaults.compare_covariates(*data, regimes=options.regimes, starts=options.starts, **search)
    if options.bootstrap:
        yield jc.defaults.bootstrap_regimes(
            *data, regimes=options.regimes, replicates=options.bootstrap, progress=not options.quiet, **search
        )
    if options.posterior:
        yield jc.defaults.sample(*data, regimes=options.regimes, **model)
