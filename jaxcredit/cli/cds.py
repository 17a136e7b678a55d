"""Estimate the default intensity behind CDS curves, with and without a random clock, and compare their forecasts."""

import argparse
from pathlib import Path
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._output import log, publish_resumable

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
    publish_resumable(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    _options.require_range(options.particles, "--particles", 100, 10**7)
    shade, (spreads, market) = _options.shaded_periods(options), _read(options)
    sampling = {name: getattr(options, name) for name in ("sampler", "chains", "draws", "warmup", "seed")}
    sampling |= {"short_rate": _short_rate(options), "progress": not options.quiet, **market}
    folder, comparison = options.checkpoint, None
    if options.holdout_from is None:
        changed, plain = (
            jc.cds.sample(spreads, model=name, checkpoint=folder and folder / f"{name}.npz", **sampling)
            for name in ("time-changed", "cir")
        )
    else:
        comparison = jc.cds.compare_forecasts(
            spreads, holdout_from=options.holdout_from, particles=options.particles, checkpoint=folder, **sampling
        )
        changed, plain = comparison.posteriors
    return jc.report.Report(changed, beside=[plain, comparison], shade=shade)


def _read(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    reading = _options.read_options(options)
    spreads = jc.io.read_curves(
        options.file, options.column, units=options.units, maturities=options.maturities, **reading
    )
    try:
        recovery: Any = _options.decimal(options.recovery or "")
    except ValueError:
        recovery = jc.io.read_recoveries(options.file, options.recovery, **reading)
    if recovery is None or isinstance(recovery, float):
        recovery = _RECOVERY if recovery is None else recovery
        log.info(f"The recovery is {recovery:.0%} on every date")
    if options.curve is None:
        rate: Any = _RATE if options.rate is None else options.rate
        log.info(f"The discount rate is {rate:.2%} on every date")
    else:
        rate = jc.io.read_discount_curves(options.curve, units=options.curve_units, **_options.second_file(options))
    return spreads, {"rate": rate, "recovery": recovery, "roll": not options.no_roll}


def _short_rate(options: argparse.Namespace) -> Any:
    if options.short_rate is None:
        return None
    table = jc.io.read_columns(options.short_rate, **_options.second_file(options))
    if table.shape[1] != 1:
        raise jc.InputError(f"{options.short_rate.name} must have one column of numbers, not {table.shape[1]}.")
    return table.iloc[:, 0]
