"""Find outlying dates in a credit-spread term structure, and a robust intensity curve."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcredit._base.errors import InputError
from jaxcredit.cli import _options
from jaxcredit.cli._output import publish

if TYPE_CHECKING:
    from jaxcredit.report._page import Page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="spreads by date and maturity, or yields with --riskfree")
    add("--model", choices=["vasicek", "cir"], default="vasicek", help="(default: vasicek)")
    add("--factors", type=int, default=1, metavar="N", help="(default: 1)")
    add("--riskfree", type=Path, metavar="FILE", help="risk-free yields to subtract, in the same units")
    _options.add_curve_reading(parser)
    add("--replicates", type=int, metavar="N", help="searches for the envelope (default: 1000; 200 past 250 dates)")
    add("--alpha", type=float, default=0.05, metavar="P", help="the false-alarm rate (default: 0.05)")
    add("--recovery", type=_options.share, default=0.4, metavar="R", help="for default probabilities (default: 0.4)")
    add("--distance", choices=["standardized", "paper"], default="standardized", help="(default: standardized)")
    add("--criterion", choices=["median", "trimmed"], default="median", help="picks the first block (default: median)")
    add("--step", type=int, metavar="N", help="the most dates added at once (default: 1, more for a long series)")
    saved = parser.add_mutually_exclusive_group()
    saved.add_argument("--envelope", type=Path, metavar="FILE", help="use an earlier run's envelope.npz")
    saved.add_argument("--update", type=Path, metavar="FILE", help="add FILE's later dates to an earlier fit.npz")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "Page":
    from jaxcredit import io, spreads
    from jaxcredit._base import calendars
    from jaxcredit.io._saved import load
    from jaxcredit.report._spreads_page import search_page

    shade = _options.shaded_periods(options)
    curves = io.read_curves(
        options.file,
        options.column,
        units=options.units,
        maturities=options.maturities,
        riskfree=options.riskfree,
        **_options.read_options(options),
    )
    if options.update is None:
        names = ("model", "factors", "replicates", "alpha", "distance", "criterion", "step", "seed")
        envelope = None if options.envelope is None else load(options.envelope)
        settings = {name: getattr(options, name) for name in names}
        search = spreads.forward_search(curves, envelope=envelope, progress=not options.quiet, **settings)
        return search_page(search, shade, options.recovery)

    earlier = load(options.update)
    if not isinstance(earlier, spreads.ForwardSearch):
        raise InputError(f"{options.update} is not a saved forward search. Use the fit.npz of `jaxcredit spreads`.")
    last = earlier.fit.spreads.index[-1]
    new = curves[curves.index > last]
    if new.empty:
        raise InputError(f"{options.file.name} has no date after {calendars.iso(last)}, where the saved search ends.")
    search = earlier.update(new)
    page = search_page(search, shade, options.recovery)
    flagged = calendars.name_dates(new.index.intersection(search.outliers), 20) or "none"
    page.findings.insert(1, f"New dates, with the saved search's settings: {len(new)}. Outliers among them: {flagged}.")
    return page
