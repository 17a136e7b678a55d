"""Options that several commands share.

The file has three parts: the types that turn an option's text into a value; the `add_…` functions that declare options
on a parser; and the functions that check the parsed options and turn them into arguments for the library.

A "second file" is any input but FILE, such as that of `--riskfree`. Its "role" is the name of its option.
"""

import argparse
import re
from pathlib import Path
from typing import Any, TypeAlias

import jaxcredit as jc

OptionGroup: TypeAlias = "argparse._ActionsContainer"  # noqa: SLF001  # argparse's name for a parser or a group

_DATE_THAT_NEEDS_AN_ORDER = re.compile(r"\d\d?\D\d\d?\D\d{2,4}")  # such as 01/02/2017


# The types of options. argparse puts a type's name in its message: "invalid decimal value".


def positive(text: str) -> int:
    """A whole number of 1 or more."""
    value = int(text)
    if value < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 1 or more")
    return value


def decimal(text: str) -> float:
    """A number, written as 0.03, 3% or 300bp."""
    if text.lower().endswith("bp"):
        return float(text[: -len("bp")]) / 10_000
    if text.endswith("%"):
        return float(text.removesuffix("%")) / 100
    return float(text)


def share(text: str) -> float:
    """A number from 0 to below 1, such as 0.4 or 40%."""
    value = decimal(text)
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(f"{text} is not from 0 to below 1; write 40% as 0.4 or 40%")
    return value


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as ticker=ALPHA")
    return key.strip(), value.strip()


def _comma_separated(text: str) -> list[str]:
    return text.split(",")


# Declaring options.


class StoreOnce(argparse.Action):
    """Stores an option's value, but refuses a second one that differs, where argparse would keep the last.

    It also adds the option's name to the namespace's `given`, so that a value that the user typed can be told from a
    default.
    """

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        if self.dest in namespace.given and getattr(namespace, self.dest) != values:
            raise argparse.ArgumentError(self, "takes one value, and is given twice with different ones. Keep one.")
        setattr(namespace, self.dest, values)
        namespace.given = sorted({*namespace.given, self.dest})


def add_files(parser: argparse.ArgumentParser, holds: str) -> None:
    """FILE, of which there may be several. `holds` is its help."""
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=holds)


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """The options that all four analyses take."""
    _add_reading(parser.add_argument_group("reading FILE"))
    _add_book(parser.add_argument_group("many names at once (a book)", "Several FILEs, or --each, make a book."))
    add_output(parser)
    parser.add_argument(
        "--shade",
        action="extend",
        nargs="+",
        default=[],
        metavar="PERIOD",
        help="periods to shade in the plots: START:END, as in 2007-12:2009-06; or a file with a column that is 1 on "
        "the dates to shade and 0 on others, such as FRED's USREC",
    )


def _add_reading(group: OptionGroup) -> None:
    add = group.add_argument
    add("--from", dest="start", metavar="DATE", help="the first date to use, such as 2017, 2017-09 or 2017-09-30")
    add("--to", dest="end", metavar="DATE", help="the last date to use; 2017-09 includes that whole month")
    add("--date-column", metavar="NAME", help="the column that holds the dates, if several could")
    add(
        "--date-order",
        choices=["dmy", "mdy"],
        help="whether 01/02/2017 has its day first (dmy) or its month first (mdy), in a file or in an option",
    )
    add(
        "--date-origin",
        choices=["excel", "r", "sas"],
        help="for dates stored as day numbers, such as 43008: the program that wrote them (for Stata, give sas)",
    )
    _add_where(
        group,
        "--where",
        "use one name from a file that holds many, as in ticker=ALPHA. KEY is a column, the heading of a header row, "
        "or one of the words sheet, table and column. Repeat the option for further keys",
    )
    add(
        "--missing",
        action="append",
        metavar="MARK",
        help="a further marker of a missing value, such as -99.99; 'none' keeps values such as -999 as numbers",
    )
    add("--zero", action="append", metavar="MARK", help="a marker that stands for zero, such as -")
    add("--duplicates", choices=["first", "last"], help="which row to keep when rows with the same date disagree")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if a number such as 1,234 leaves it in doubt")
    add("--sheet", metavar="NAME", help="the sheet to read, in a workbook that has several")


def _add_book(group: OptionGroup) -> None:
    group.add_argument(
        "--each",
        metavar="KEY",
        help="run once for each value of KEY, such as each ticker. It takes the same keys as --where, and needs --out",
    )
    group.add_argument(
        "--workers",
        type=positive,
        metavar="N",
        help="how many processes run the names (default: one for each core, or fewer if memory is short)",
    )
    add_scheduler(group)


def add_scheduler(parser: OptionGroup) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the Dask cluster whose scheduler is at this address, such as tcp://127.0.0.1:8786",
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--seed", type=int, default=0, metavar="N", help="the seed of all random numbers (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write report.html, summary.json, the saved fit and CSV tables here")
    add("--json", action="store_true", help="print summary.json in place of the findings")
    add("--quiet", action="store_true", help="print only warnings and errors, and the summary if --json is given")


def add_second_file(
    parser: OptionGroup,
    role: str,
    holds: str,
    column: bool = False,
    among: "OptionGroup | None" = None,
    action: str | None = None,
) -> None:
    """`--ROLE FILE`, with its own `--ROLE-where`.

    Args:
        parser: Where to add the options.
        role: The option's name, without its dashes.
        holds: Its help.
        column: Whether to add `--ROLE-column` too.
        among: A group of mutually exclusive options that `--ROLE` itself belongs to.
        action: argparse's action, such as "append" for an option that may be repeated.
    """
    storing: dict[str, Any] = {} if action is None else {"action": action}
    (among or parser).add_argument(f"--{role}", type=Path, metavar="FILE", help=holds, **storing)
    _add_where(parser, f"--{role}-where", f"use one name from the --{role} file, if it holds many")
    if column:
        parser.add_argument(
            f"--{role}-column",
            metavar="NAME",
            help=f"in the --{role} file: the column of values, or the part that its columns' names share",
        )


def _add_where(parser: OptionGroup, flag: str, help: str) -> None:
    parser.add_argument(flag, type=_key_and_value, action="append", default=[], metavar="KEY=VALUE", help=help)


def add_errors(parser: argparse.ArgumentParser, richer: str) -> None:
    """`--errors`. `richer` says what the robust model allows for, and the paper's does not."""
    parser.add_argument(
        "--errors",
        choices=["auto", "paper", "robust"],
        default="auto",
        help=f"the model of the errors: paper is the paper's own; robust allows for {richer}; auto uses the paper's "
        "unless a test on the data rejects it (default: auto)",
    )


def add_holdout(parser: argparse.ArgumentParser, explained: str) -> None:
    """The options of a backtest. `explained` is the help of `--holdout-from`."""
    parser.add_argument("--holdout-from", metavar="DATE", help=explained)
    parser.add_argument(
        "--refit-every",
        type=positive,
        metavar="N",
        help="in the backtest, fit the model again after every N dates (default: fit it once)",
    )


def add_curve_reading(parser: argparse.ArgumentParser, *other_units: str) -> None:
    """The options for a FILE of term structures. `other_units` are further choices of `--units`."""
    add = parser.add_argument
    add(
        "--units",
        choices=["bp", "percent", "decimal", *other_units],
        help="the unit of FILE's values; needed unless its cells or headers state it",
    )
    add(
        "--column",
        metavar="NAME",
        help="which values to read: in a long file their column, and in a wide one the part that their columns' names "
        "share, such as Spread for Spread1y and Spread5y",
    )
    add(
        "--maturities",
        type=_comma_separated,
        action="extend",
        metavar="LIST",
        help="the maturities to use, in years or as tenors: 1,3,5,10 or 6M,5Y (default: all)",
    )


def add_fixed(parser: OptionGroup, example: str) -> None:
    parser.add_argument(
        "--fix",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help=f"hold a parameter at a value, and do not estimate it: '{example}'",
    )


# Checking the parsed options.


def flag_of(name: str) -> str:
    """An option as the user types it: "refit_every" gives "--refit-every"."""
    return f"--{name.replace('_', '-')}"


def warn_unused(options: argparse.Namespace, names: str, reason: str) -> None:
    """Warn of options that the user gave, but that have no effect in this run.

    Args:
        options: The command's, with its `notes`.
        names: The options that have no effect, separated by spaces: "curve_units curve_where".
        reason: What follows "since" in the warning.
    """
    flags = [flag_of(name) for name in names.split() if _was_given(options, name)]
    if flags:
        verb = "is" if len(flags) == 1 else "are"
        options.notes.warn(f"{', '.join(flags)} {verb} not used, since {reason}.")


def _was_given(options: argparse.Namespace, name: str) -> bool:
    """`StoreOnce` does not see switches and repeatable options, so those are judged by their values."""
    if name in options.given:
        return True
    value = getattr(options, name)
    return value is True or (isinstance(value, list) and len(value) > 0)


def require_holdout(options: argparse.Namespace) -> None:
    """Refuse `--refit-every` where there is no backtest."""
    if options.refit_every is not None and options.holdout_from is None:
        raise jc.InputError("--refit-every belongs to a backtest. Add --holdout-from.")


def require_range(value: int, flag: str, low: int, high: int) -> None:
    """Require a value from `low` to `high`, both included."""
    if not low <= value <= high:
        raise jc.InputError(f"{flag} must be a whole number from {low:,} to {high:,}, not {value}.")


# From the parsed options to the library's arguments.


def chosen(options: argparse.Namespace, names: str) -> dict[str, Any]:
    """Options as keyword arguments of the same names. `names` separates them by spaces."""
    return {name: getattr(options, name) for name in names.split()}


def date(options: argparse.Namespace, text: str | None) -> Any:
    """An option's date, with `--date-order` applied. Any other text, such as a tenor, is returned as it is."""
    if text is None or options.date_order is None or not _DATE_THAT_NEEDS_AN_ORDER.fullmatch(text.strip()):
        return text
    return jc.io.read_date(text, date_order=options.date_order)


def read_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments with which a reader of `jc.io` reads FILE."""
    missing = options.missing
    if missing is not None:  # `--missing none` leaves an empty list, which tells a reader to guess no markers
        missing = [marker for marker in missing if marker != "none"]
    unchanged = chosen(options, "start end date_column date_order date_origin duplicates decimal sheet zero")
    return unchanged | {"where": where(options), "missing": missing}


def where(options: argparse.Namespace, role: str = "") -> dict[str, str]:
    """The keys and values of `--where`, or of a second file's `--ROLE-where`."""
    pairs = getattr(options, f"{role}_where" if role else "where")
    selection = dict(pairs)
    if len(selection) < len(pairs):
        raise jc.InputError("Each key takes one value. To run several names, use --each.")
    return selection


def second_file(options: argparse.Namespace, role: str = "") -> dict[str, Any]:
    """The keyword arguments with which a reader of `jc.io` reads a second file.

    It is read whole, whatever `--from` and `--to` say. FILE's other options, such as `--date-order`, apply to it only
    if it could otherwise be read in two ways.

    Args:
        options: The parsed command line.
        role: The file's option, with underscores: "short_rate". Empty for a file that has no `--ROLE-where`.
    """
    arguments = read_options(options) | {"start": None, "end": None}
    if not role:
        return arguments | {"second_file": True, "where": None}
    return arguments | {"second_file": role.replace("_", "-"), "where": where(options, role)}


def fixed_values(options: argparse.Namespace) -> dict[str, float]:
    """The values of `--fix`, by parameter."""
    fixed: dict[str, float] = {}
    for text in options.fix:
        name, _, value = text.partition("=")
        try:
            number = float(value)
        except ValueError:
            raise jc.InputError(f"--fix takes NAME=VALUE with a number as the value, not {text!r}.") from None
        first_number = fixed.setdefault(name, number)
        if first_number != number:
            raise jc.InputError(f"--fix gives {name} two values. Keep one.")
    return fixed


def shaded_periods(options: argparse.Namespace) -> list[tuple[Any, Any]]:
    """The first and last date of each period of `--shade`."""
    return jc.io.read_periods(options.shade, **second_file(options))
