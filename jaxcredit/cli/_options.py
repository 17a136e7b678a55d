"""Options that several commands share."""

import argparse
import re
from pathlib import Path
from typing import Any

import jaxcredit as jc


class StoreOnce(argparse.Action):
    """argparse would keep only the last value of a repeated option. This also lists the options that were `given`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if self.dest in namespace.given and getattr(namespace, self.dest) != values:
            raise argparse.ArgumentError(self, "takes one value, and is given twice with different ones. Keep one.")
        setattr(namespace, self.dest, values)
        namespace.given = sorted({*namespace.given, self.dest})


def name_unused(options: argparse.Namespace, names: str, reason: str) -> None:
    """Warn of those among these options that the user gave."""
    given = [name for name in names.split() if name in options.given or _is_set(getattr(options, name))]
    if flags := [f"--{name.replace('_', '-')}" for name in given]:
        options.notes.warn(f"{', '.join(flags)} {'is' if len(flags) == 1 else 'are'} not used, since {reason}.")


def _is_set(value: Any) -> bool:
    """For switches and repeatable options, which `StoreOnce` does not see."""
    return value is True or (isinstance(value, list) and len(value) > 0)


def date(options: argparse.Namespace, text: str | None) -> Any:
    """An option's date, with `--date-order` applied. Any other text, such as a tenor, is left to the analysis."""
    if text is None or options.date_order is None or not re.fullmatch(r"\d\d?\D\d\d?\D\d{2,4}", text.strip()):
        return text
    return jc.io.read_date(text, date_order=options.date_order)


def add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="sets every random number (default: 0)")
    group.add_argument("--out", type=Path, metavar="DIR", help="write the report, summary, saved fit and tables here")
    group.add_argument("--json", action="store_true", help="print summary.json in place of the reading")
    group.add_argument("--quiet", action="store_true", help="print only warnings, errors and any --json")


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """The options of all four analyses."""
    group = parser.add_argument_group("reading FILE")
    group.add_argument("--from", dest="start", metavar="DATE", help="the first date: 2017, 2017-09 or 2017-09-30")
    group.add_argument("--to", dest="end", metavar="DATE", help="the last date; a month or year counts whole")
    group.add_argument("--date-column", metavar="NAME", help="the column of dates, where it is not plain")
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="how to read 01/02/2017, in a file or an option")
    group.add_argument("--date-origin", choices=["excel", "r", "sas"], help="of day numbers; Stata's is SAS's")
    _add_where(group, "--where", "keep one name: ticker=ALPHA, a label of the header, or sheet=, table= or column=")
    group.add_argument("--missing", action="append", metavar="MARK", help="a marker of a gap, such as -99.99; or none")
    group.add_argument("--zero", action="append", metavar="MARK", help="a marker that means zero, such as -")
    group.add_argument("--duplicates", choices=["first", "last"], help="the row to keep where a date's rows conflict")
    group.add_argument("--decimal", choices=["point", "comma"], help="how to read 1,234, where it is not plain")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
    group = parser.add_argument_group("a book of names, which several FILEs also make")
    group.add_argument(
        "--each", metavar="COLUMN", help="run for every value of this key, as --where would; needs --out"
    )
    group.add_argument(
        "--workers", type=positive, metavar="N", help="processes (default: one a core, as memory allows)"
    )
    add_scheduler(group)
    add_output(parser)
    parser.add_argument(
        "--shade",
        action="extend",
        nargs="+",
        default=[],
        metavar="PERIOD",
        help="periods to shade in plots: 2007-12:2009-06, or a file with a 0/1 column such as FRED's USREC",
    )


def add_files(parser: argparse.ArgumentParser, holds: str) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=holds)


def add_scheduler(parser: Any) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")


def add_second_file(
    parser: Any, role: str, holds: str, column: bool = False, among: Any = None, action: str | None = None
) -> None:
    (among or parser).add_argument(f"--{role}", type=Path, action=action, metavar="FILE", help=holds)
    _add_where(parser, f"--{role}-where", f"as --where, for --{role}")
    if column:
        parser.add_argument(f"--{role}-column", metavar="NAME", help=f"as --column, for --{role}")


def _add_where(parser: Any, flag: str, explained: str) -> None:
    def choice(text: str) -> tuple[str, str]:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as ticker=ALPHA")
        return key.strip(), value.strip()

    parser.add_argument(flag, type=choice, action="append", default=[], metavar="KEY=VALUE", help=explained)


def add_errors(parser: argparse.ArgumentParser, richer: str) -> None:
    parser.add_argument(
        "--errors",
        choices=["auto", "paper", "robust"],
        default="auto",
        help=f"robust allows for {richer} (default: auto, the paper's unless a test rejects them)",
    )


def add_holdout(parser: argparse.ArgumentParser, explained: str) -> None:
    parser.add_argument("--holdout-from", metavar="DATE", help=explained)
    parser.add_argument(
        "--refit-every",
        type=positive,
        metavar="N",
        help="in the backtest, fit again after N dates (default: never)",
    )


def require_holdout(options: argparse.Namespace) -> None:
    if options.refit_every is not None and options.holdout_from is None:
        raise jc.InputError("--refit-every belongs to a backtest. Add --holdout-from.")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 1 or more")
    return int(text)


def add_curve_reading(parser: argparse.ArgumentParser, *other_units: str) -> None:
    add = parser.add_argument
    add("--units", choices=["bp", "percent", "decimal", *other_units], help="needed unless the cells or headers say")
    add("--column", metavar="NAME", help="the values in a long file, or the shared part of the names in a wide one")
    add(
        "--maturities",
        type=lambda text: text.split(","),
        action="extend",
        metavar="LIST",
        help="those to use: 1,2,3,5,7,10 or 6M,5Y",
    )


def decimal(text: str) -> float:
    """A number, written as 0.03, 3% or 300bp."""
    if text.lower().endswith("bp"):
        return float(text[:-2]) / 10_000
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def share(text: str) -> float:
    """A number from 0 to below 1, such as 0.4 or 40%."""
    value = decimal(text)
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(f"{text} is not from 0 to below 1; write 40% as 0.4 or 40%")
    return value


def add_fixed(parser: Any, example: str) -> None:
    parser.add_argument(
        "--fix", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help=f"hold a parameter: '{example}'"
    )


def chosen(options: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options that a function takes under the same names."""
    return {name: getattr(options, name) for name in names.split()}


def read_options(options: argparse.Namespace) -> Any:
    missing = options.missing and [mark for mark in options.missing if mark != "none"]
    settled = chosen(options, "start end date_column date_order date_origin duplicates decimal sheet zero")
    return settled | {"where": where(options), "missing": missing}


def where(options: argparse.Namespace, role: str = "") -> dict[str, str]:
    pairs = getattr(options, f"{role}_where" if role else "where")
    if len(dict(pairs)) < len(pairs):
        raise jc.InputError("Each key takes one value. To run several names, use --each.")
    return dict(pairs)


def second_file(options: argparse.Namespace, role: str = "") -> Any:
    """A second file is read whole. The options meant for FILE apply to it only where it is itself in doubt."""
    own = {"second_file": role.replace("_", "-") or True, "where": where(options, role) if role else None}
    return read_options(options) | {"start": None, "end": None} | own


def require_range(value: int, flag: str, low: int, high: int) -> None:
    if not low <= value <= high:
        raise jc.InputError(f"{flag} must be a whole number from {low:,} to {high:,}, not {value}.")


def fixed_values(options: argparse.Namespace) -> dict[str, float]:
    fixed: dict[str, float] = {}
    for text in options.fix:
        name, _, value = text.partition("=")
        try:
            number = float(value)
        except ValueError:
            raise jc.InputError(f"--fix takes NAME=VALUE with a number as the value, not {text!r}.") from None
        if fixed.setdefault(name, number) != number:
            raise jc.InputError(f"--fix gives {name} two values. Keep one.")
    return fixed


def shaded_periods(options: argparse.Namespace) -> list[tuple[Any, Any]]:

    return jc.io.read_periods(options.shade, **second_file(options))
