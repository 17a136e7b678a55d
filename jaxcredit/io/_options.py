"""The options that every reader takes."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict, get_args

from jaxcredit._base.checks import require_choice
from jaxcredit._base.date_arguments import DateLike
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.parse_dates import DateOrder, DateOrigin

DecimalMark = Literal["point", "comma"]
KeptDuplicate = Literal["first", "last"]
Where = Mapping[str, str | float]
Markers = str | float | Sequence[str | float]


class ReadOptions(TypedDict, total=False):
    """How to read a file. None is the same as leaving an option out.

    Attributes:
        start: The first date to keep, such as "2017-09-30", "2017Q3", 2017 or a date object. By default the file's
            first.
        end: The last date to keep. A year, quarter, month or week counts whole, so "2017-09" keeps 30 September.
        date_column: The name of the column of dates, where the file has several or it is not recognised.
        date_order: "dmy" if the day comes first in a date such as 01/02/2017, and "mdy" if the month does. It also
            applies to `start` and `end`. Needed only where the file's own dates leave that open.
        date_origin: "excel", "r" or "sas", for dates that are day numbers such as 17903. They count from 1899-12-30,
            1970-01-01 and 1960-01-01. Stata counts as SAS does.
        duplicates: "first" or "last": the row to keep where rows of one date have different values. By default such
            rows are an error.
        decimal: "point" or "comma": the decimal mark. Needed only where no cell shows it, as 1,234 does not.
        sheet: The name of a workbook's sheet, where several have data.
        where: The part of the file to read, such as `{"ticker": "ALPHA"}`. A key is the name of a column, whose value
            then chooses rows; or the first cell of a row of the header, whose value then chooses columns. The key
            "sheet" takes a sheet's name, "table" the title or number of one of several tables that stand one under
            another, and "column" a column's name.
        missing: One or more further markers of a missing value, as text or numbers, such as `["?", -1]`. Without it,
            a far-off value such as −999 is taken as missing, with a warning. An empty list keeps it as a number.
        zero: One or more markers that mean zero, such as "-".
        second_file: Set this to pass on options that were chosen for another file, such as those of your quotes to a
            file of discount curves. This file then comes first: `date_column` and `sheet` are ignored if it has none
            of that name, and `date_order`, `date_origin` and `decimal` are used only where its own cells leave the
            matter open. The other options apply as usual. It is True, or the file's flag on the command line: with
            "curve", messages advise `--curve-where` in place of `--where`.
    """

    start: DateLike | None
    end: DateLike | None
    date_column: str | None
    date_order: DateOrder | None
    date_origin: DateOrigin | None
    duplicates: KeptDuplicate | None
    decimal: DecimalMark | None
    sheet: str | None
    where: Where | None
    missing: Markers | None
    zero: Markers | None
    second_file: bool | str


def check_options(options: ReadOptions) -> None:
    known = ReadOptions.__annotations__
    if unknown := set(options) - set(known):
        raise TypeError(f"Unknown option {listing(unknown)}. The options are {listing(known, len(known))}.")
    choices = {"date_order": DateOrder, "duplicates": KeptDuplicate, "decimal": DecimalMark, "date_origin": DateOrigin}
    for name, literal in choices.items():
        require_choice(options.get(name), name, [None, *get_args(literal)])
    if not isinstance(options.get("where") or {}, Mapping):
        raise InputError('where must map columns to values, as in {"ticker": "ALPHA"}.')


def is_second_file(options: ReadOptions) -> bool:
    return bool(options.get("second_file"))


def without_window(options: ReadOptions) -> ReadOptions:
    return options | {"start": None, "end": None}


def for_second_file(options: ReadOptions, role: str, where: Where | None) -> ReadOptions:
    """The main file's options, for the file of the flag `--role`. It is read whole: lags reach before the window."""
    return without_window(options) | {"second_file": role, "where": where}


def flag(options: ReadOptions, name: str) -> str:
    """The command line's flag for an option of this file: `--where`, or for a second file `--curve-where`, say."""
    role = options.get("second_file")
    return f"--{role}-{name}" if isinstance(role, str) else f"--{name}"
