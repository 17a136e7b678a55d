"""Find outlying dates in a credit-spread term structure, and a robust intensity curve."""

import argparse
from pathlib import Path

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names, updated

_SEARCH_SETTINGS = "model factors replicates alpha distance criterion step seed errors"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_files(parser, "spreads by date and maturity, or yields with --riskfree")
    add("--model", choices=["vasicek", "cir"], default="vasicek", help="(default: vasicek)")
    add("--factors", type=int, default=1, metavar="N", help="(default: 1)")
    _options.add_second_file(parser, "riskfree", "risk-free yields to subtract, in the same units", column=True)
    _options.add_curve_reading(parser)
    _options.add_errors(parser, "errors that persist, heavy tails and changing volatility")
    _options.add_holdout(parser, "also judge forecasts from this date on, against a random walk")
    add("--replicates", type=int, metavar="N", help="searches for the envelope (default: until the verdict is settled)")
    add("--alpha", type=float, default=0.05, metavar="P", help="the false-alarm rate (default: 0.05)")
    add("--recovery", type=_options.share, default=0.4, metavar="R", help="for default probabilities (default: 0.4)")
    add("--distance", choices=["standardized", "paper"], default="standardized", help="(default: standardized)")
    add("--criterion", choices=["median", "trimmed"], default="median", help="picks the first block (default: median)")
    add("--step", type=int, metavar="N", help="the most dates added at once (default: 1, more for a long series)")
    saved = parser.add_mutually_exclusive_group()
    saved.add_argument("--envelope", type=Path, metavar="FILE", help="use an earlier run's envelope.npz")
    saved.add_argument(
        "--update", type=Path, metavar="FILE", help="add FILE's later dates and corrections to an earlier fit.npz"
    )
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options, curves=True)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    _options.require_holdout(options)
    if options.riskfree is None:
        _options.name_unused(options, "riskfree_where riskfree_column", "there is no --riskfree")
    shade = _options.shaded_periods(options)
    curves = jc.io.read_curves(
        options.file,
        options.column,
        units=options.units,
        maturities=options.maturities,
        riskfree=options.riskfree,
        riskfree_column=options.riskfree_column,
        riskfree_where=_options.where(options, "riskfree"),
        **_options.read_options(options),
    )
    judged = None
    if options.holdout_from is not None:
        judged = jc.spreads.backtest(
            curves,
            holdout_from=_options.date(options, options.holdout_from),
            **_options.chosen(options, "refit_every model factors"),
        )
    if options.update is None:
        envelope = None if options.envelope is None else jc.load(options.envelope)
        settings = _options.chosen(options, _SEARCH_SETTINGS)
        search = jc.spreads.forward_search(curves, envelope=envelope, progress=not options.quiet, **settings)
        if search.errors == "robust":
            _options.name_unused(options, "distance criterion", "the search is under robust errors")
        return jc.report.Report(search, beside=[judged], shade=shade, recovery=options.recovery)

    earlier = jc.load(options.update)
    if not isinstance(earlier, jc.spreads.ForwardSearch):
        raise jc.InputError(f"{options.update} is not a saved forward search. Use the fit.npz of `jaxcredit spreads`.")
    _options.name_unused(options, _SEARCH_SETTINGS, "an update keeps the saved search's settings")
    return jc.report.Report(
        updated(options, earlier, curves), beside=[earlier, judged], shade=shade, recovery=options.recovery
    )
