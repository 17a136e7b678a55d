"""Find the bad quotes and market moves in a history of credit spreads, and estimate the intensity curve."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names, updated

if TYPE_CHECKING:
    import pandas as pd

_SEARCH_SETTINGS = "model factors replicates alpha distance criterion step seed errors"
_PAPERS_SETTINGS = "distance criterion step"

_FORECAST_DATES = 10  # as many as the report's forecast.csv has


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_files(parser, "spreads by date and maturity, or yields with --riskfree")
    add("--model", choices=["vasicek", "cir"], default="vasicek", help="the factors' process (default: vasicek)")
    add("--factors", type=int, default=1, metavar="N", help="the number of independent factors (default: 1)")
    _options.add_second_file(parser, "riskfree", "risk-free yields to subtract, in the same units", column=True)
    _options.add_curve_reading(parser)
    _options.add_errors(parser, "errors that persist, heavy tails and changing volatility")
    _options.add_holdout(parser, "also judge forecasts from this date on, one and ten dates ahead")
    add(
        "--replicates",
        type=int,
        metavar="N",
        help="the number of clean series simulated to set the alarm line (default: until the verdict is settled)",
    )
    add(
        "--alpha",
        type=float,
        default=0.05,
        metavar="P",
        help="how often a clean series raises an alarm (default: 0.05)",
    )
    add(
        "--recovery",
        type=_options.share,
        default=0.4,
        metavar="R",
        help="the share recovered at default, which turns spreads into intensities (default: 0.4)",
    )
    add(
        "--distance",
        choices=["standardized", "paper"],
        default="standardized",
        help="whether the paper's search scales each date's forecast error by its own covariance "
        "(default: standardized, which does)",
    )
    add(
        "--criterion",
        choices=["median", "trimmed"],
        default="median",
        help="the paper's search starts from the block of dates whose fit has the least median distance, or the least "
        "trimmed sum of distances (default: median)",
    )
    add(
        "--step",
        type=int,
        metavar="N",
        help="the most dates that the paper's search adds at once (default: 1, and more for a long series)",
    )
    saved = parser.add_mutually_exclusive_group()
    saved.add_argument(
        "--envelope", type=Path, metavar="FILE", help="use an earlier run's envelope.npz in place of a new simulation"
    )
    saved.add_argument(
        "--update",
        type=Path,
        metavar="FILE",
        help="an earlier run's fit.npz, to extend with later dates and corrections",
    )
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options, curves=True)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    """The report on one name's curves."""
    _options.require_holdout(options)
    if options.riskfree is None:
        _options.warn_unused(options, "riskfree_where riskfree_column", "there is no --riskfree")
    shade = _options.shaded_periods(options)
    curves = _read_curves(options)
    backtest = _backtest(options, curves)
    if options.update is None:
        earlier = None
        search = _search(options, curves)
    else:
        earlier = _saved_search(options)
        search = updated(options, earlier, curves)
    return jc.report.Report(search, beside=[earlier, backtest], shade=shade, recovery=options.recovery)


def _read_curves(options: argparse.Namespace) -> "pd.DataFrame":
    return jc.io.read_curves(
        options.file,
        options.column,
        units=options.units,
        maturities=options.maturities,
        riskfree=options.riskfree,
        riskfree_column=options.riskfree_column,
        riskfree_where=_options.where(options, "riskfree"),
        **_options.read_options(options),
    )


def _backtest(options: argparse.Namespace, curves: "pd.DataFrame") -> "jc.inference.Backtest | None":
    if options.holdout_from is None:
        return None
    settings = _options.chosen(options, "refit_every model factors")
    holdout_from = _options.date(options, options.holdout_from)
    return jc.spreads.backtest(curves, holdout_from=holdout_from, horizon=_FORECAST_DATES, **settings)


def _search(options: argparse.Namespace, curves: "pd.DataFrame") -> "jc.spreads.ForwardSearch":
    envelope = None if options.envelope is None else jc.load(options.envelope)
    settings = _options.chosen(options, _SEARCH_SETTINGS)
    search = jc.spreads.forward_search(curves, envelope=envelope, progress=not options.quiet, **settings)
    if search.errors == "robust":
        _options.warn_unused(options, _PAPERS_SETTINGS, "the search is under robust errors")
    return search


def _saved_search(options: argparse.Namespace) -> "jc.spreads.ForwardSearch":
    earlier = jc.load(options.update)
    if not isinstance(earlier, jc.spreads.ForwardSearch):
        raise jc.InputError(f"{options.update} is not a saved forward search. Use the fit.npz of `jaxcredit spreads`.")
    _options.warn_unused(options, _SEARCH_SETTINGS, "an update keeps the saved search's settings")
    return earlier
