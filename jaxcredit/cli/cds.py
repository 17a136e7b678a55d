"""Estimate the default intensity behind CDS curves, with and without a random clock, and compare their forecasts."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcredit._base.errors import InputError
from jaxcredit.cli import _options
from jaxcredit.cli._output import publish

if TYPE_CHECKING:
    from jaxcredit.cds._data.market import Market
    from jaxcredit.report._page import Page

_RATE, _RECOVERY = 0.03, 0.4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="par spreads by date and maturity")
    discounting = parser.add_mutually_exclusive_group()
    discounting.add_argument("--curve", type=Path, metavar="FILE", help="Svensson parameters or zero yields by date")
    discounting.add_argument("--rate", type=_options.decimal, metavar="R", help=f"a flat rate (default: {_RATE})")
    add("--curve-units", choices=["bp", "percent", "decimal"], help="of zero yields, unless the cells or headers say")
    add(
        "--recovery", metavar="R", help=f"a share, or a column of FILE (default: its recovery column, else {_RECOVERY})"
    )
    _options.add_curve_reading(parser)
    add("--no-roll", action="store_true", help="contracts end exactly after their tenor, not on the standard dates")
    add("--holdout-from", metavar="DATE", help="fit before this date, and compare the forecasts from it on")
    add("--short-rate", type=Path, metavar="FILE", help="a series to correlate innovations with (default: the curve's)")
    add("--sampler", choices=["guided", "paper"], default="guided", help="(default: guided)")
    add("--chains", type=int, default=4, metavar="N", help="(default: 4)")
    add("--draws", type=int, metavar="N", help="kept from each chain (default: until the diagnostics pass)")
    add("--warmup", type=int, default=800, metavar="N", help="(default: 800)")
    add("--particles", type=int, default=20_000, metavar="N", help="(default: 20000)")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "Page":
    from jaxcredit._base.checks import require_whole
    from jaxcredit.cds import Priors
    from jaxcredit.cds._analyses.compare import compare, holdout_row
    from jaxcredit.cds._analyses.fit import MODELS
    from jaxcredit.cds._analyses.sample import run_chains
    from jaxcredit.report._cds_page import intensity_page

    require_whole(options.particles, "--particles", 100, 10**7)
    shade, (market, short_rate) = _options.shaded_periods(options), _read(options)
    split = None if options.holdout_from is None else holdout_row(market, options.holdout_from)
    settings = (Priors(), options.sampler, options.chains, options.draws, options.warmup, options.seed)
    folder = _options.checkpoint_folder(options)
    checkpoints = [folder and folder / f"{name}.npz" for name in MODELS]
    changed, plain = (
        run_chains(market.part(slice(split)), name, short_rate, *settings, checkpoint=path, progress=not options.quiet)
        for name, path in zip(MODELS, checkpoints, strict=True)
    )
    comparison = None
    if split is not None:
        comparison = compare(market, split, changed.model, plain.model, "auxiliary", options.particles, options.seed)
    page = intensity_page(changed, shade, plain, comparison)
    page.scratch = [folder] if folder else []
    return page


def _read(options: argparse.Namespace) -> tuple["Market", Any]:
    from jaxcredit._base.errors import warn
    from jaxcredit.cds._data.market import prepare
    from jaxcredit.io._rates import discount_curves_of, recoveries_of
    from jaxcredit.io._series import columns_of
    from jaxcredit.io._table import log, read_table
    from jaxcredit.io._term_structures import curves_of

    table = read_table(options.file, _options.read_options(options))
    spreads = curves_of(table, options.column, options.units, options.maturities)
    try:
        recovery: Any = _options.decimal(options.recovery or "")
    except ValueError:
        recovery = recoveries_of(table, options.recovery)
    if recovery is None or isinstance(recovery, float):
        recovery = _RECOVERY if recovery is None else recovery
        log.info(f"The recovery is {recovery:.0%} on every date")
    if options.curve is None:
        rate: Any = _RATE if options.rate is None else options.rate
        log.info(f"The discount rate is {rate:.2%} on every date")
    else:
        rate = discount_curves_of(_options.second_table(options.curve, options), options.curve_units)
    short_rate = None
    if options.short_rate is not None:
        short_rate = columns_of(_options.second_table(options.short_rate, options), None)
        if short_rate.shape[1] != 1:
            raise InputError(f"{options.short_rate.name} must have one column of numbers, not {short_rate.shape[1]}.")
    market = prepare(spreads, {"rate": rate, "recovery": recovery, "roll": not options.no_roll})
    warn(*market.concerns())  # now, not after minutes of sampling
    return market, None if short_rate is None else short_rate.iloc[:, 0]
