"""Find spikes, shocks and level shifts in many series, and estimate a regression free of them."""

import argparse

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names


def order(text: str) -> tuple[int, int] | str:
    if text == "auto":
        return text
    p, q = map(int, text.split(","))
    return p, q


def seasonal(text: str) -> float | str | None:
    return text if text == "auto" else None if text == "none" else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_files(parser, "series by date: wide, or long with a column of units")
    add(
        "--column", action="extend", nargs="+", metavar="NAME", help="the units (default: all), or a long file's values"
    )
    add("--regressor", action="extend", nargs="+", default=[], metavar="NAME", help="columns to regress on")
    add("--unit-column", metavar="NAME", help="the column of units in a long file, where it is not plain")
    change = parser.add_mutually_exclusive_group().add_argument
    change("--prices", action="store_true", help="turn the units and the regressors into log returns in percent")
    change("--differences", action="store_true", help="turn them into plain changes, as for rates and spreads")
    _options.add_errors(parser, "changing volatility, heavy tails and common factors")
    add("--seasonal", type=seasonal, default="auto", metavar="N|auto|none", help="dates in a cycle (default: auto)")
    add("--order", type=order, default="auto", metavar="P,Q|auto", help="AR and MA lags (default: auto, by BIC)")
    add("--d", type=float, metavar="D", help="hold the long memory at this value; 0 gives ARMA errors")
    add("--slopes", choices=["common", "unit"], default="common", help="(default: common)")
    add("--variances", choices=["auto", "common", "unit"], default="auto", help="(default: auto)")
    add("--critical-value", type=float, metavar="C", help="the least |t| of an event (default: calibrated)")
    add("--alpha", type=float, default=0.05, metavar="P", help="the chance of any false event (default: 0.05)")
    add("--temporary-changes", action="store_true", help="also look for changes that fade (TC)")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":

    shade, reading = _options.shaded_periods(options), _options.read_options(options)
    series, regressors = jc.io.read_panel(
        options.file, options.column, regressors=options.regressor, unit_column=options.unit_column, **reading
    )
    if options.prices or options.differences:
        change = jc.panel.log_returns if options.prices else jc.panel.differences
        series, regressors = change(series), {name: change(each) for name, each in regressors.items()}
        options.notes.note(
            "Prices are turned into log returns, in percent" if options.prices else "Levels are turned into changes"
        )
    names = "order d slopes variances critical_value alpha temporary_changes seed errors seasonal"
    if options.critical_value is not None:
        _options.name_unused(options, "alpha", "--critical-value sets the line")
    found = jc.panel.detect(series, regressors, **_options.chosen(options, names))
    return jc.report.Report(found, shade=shade)
