"""Find spikes, shocks and level shifts in many series, and estimate a regression free of them."""

import argparse

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names

# The options that `jc.panel.detect` takes under the same names.
_DETECT_OPTIONS = "order d slopes variances critical_value alpha temporary_changes seed errors seasonal"


# argparse puts a parser's name in its message, as in "invalid order value".
def order(text: str) -> tuple[int, int] | str:
    if text == "auto":
        return text
    p, q = text.split(",")
    return int(p), int(q)


def seasonal(text: str) -> float | str | None:
    if text == "auto":
        return text
    if text == "none":
        return None
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_files(parser, "series by date: wide, with one column a unit; or long, with a column of unit names")
    _add_data_arguments(parser)
    _add_model_arguments(parser)
    _add_search_arguments(parser)
    _options.add_analysis(parser)


def _add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--column",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="the units to analyse (default: all); in a long file, the column of values",
    )
    parser.add_argument(
        "--regressor",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="columns to regress the units on, such as a market index",
    )
    parser.add_argument(
        "--unit-column", metavar="NAME", help="in a long file, the column of unit names (default: found from the file)"
    )
    changes = parser.add_mutually_exclusive_group()
    changes.add_argument(
        "--prices", action="store_true", help="turn the units and the regressors into log returns in percent"
    )
    changes.add_argument(
        "--differences",
        action="store_true",
        help="turn the units and the regressors into plain changes, which suits rates and spreads",
    )


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_errors(parser, "changing volatility, heavy tails and common factors")
    parser.add_argument(
        "--seasonal",
        type=seasonal,
        default="auto",
        metavar="N|auto|none",
        help="the number of dates in a seasonal cycle, such as 12 for months (default: auto, by a test)",
    )
    parser.add_argument(
        "--order",
        type=order,
        default="auto",
        metavar="P,Q|auto",
        help="the numbers of AR and MA lags (default: auto, the lowest BIC up to 2,2)",
    )
    parser.add_argument(
        "--d", type=float, metavar="D", help="hold the long memory at this value; 0 gives ARMA errors (default: fit it)"
    )
    parser.add_argument(
        "--slopes",
        choices=["common", "unit"],
        default="common",
        help="one set of slopes for all the units, or a set for each (default: common)",
    )
    parser.add_argument(
        "--variances",
        choices=["auto", "common", "unit"],
        default="auto",
        help="one variance for all the units, or one for each (default: auto, by a test)",
    )


def _add_search_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--critical-value", type=float, metavar="C", help="the least |t| of an event (default: calibrated for --alpha)"
    )
    parser.add_argument(
        "--alpha",
        type=float,
        default=0.05,
        metavar="P",
        help="the probability of any false event in the whole panel, if shocks are normal (default: 0.05)",
    )
    parser.add_argument(
        "--temporary-changes", action="store_true", help="also look for changes that fade by 30%% a date (TC)"
    )


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    shade = _options.shaded_periods(options)
    series, regressors = jc.io.read_panel(
        options.file,
        options.column,
        regressors=options.regressor,
        unit_column=options.unit_column,
        **_options.read_options(options),
    )
    if options.prices or options.differences:
        to_changes = jc.panel.log_returns if options.prices else jc.panel.differences
        series = to_changes(series)
        regressors = {name: to_changes(values) for name, values in regressors.items()}
        options.notes.note(
            "Prices are turned into log returns, in percent" if options.prices else "Levels are turned into changes"
        )
    if options.critical_value is not None:
        _options.warn_unused(options, "alpha", "--critical-value sets the threshold directly")
    detection = jc.panel.detect(series, regressors, **_options.chosen(options, _DETECT_OPTIONS))
    return jc.report.Report(detection, shade=shade)
