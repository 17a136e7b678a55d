"""What every reader takes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.parse_dates import ORIGINS


class ReadOptions(TypedDict, total=False):
    start: Any  # the first date to keep; "2017-09" counts as the whole month
    end: Any  # the last date to keep
    date_column: str | None
    date_order: str | None  # "dmy" or "mdy"
    date_origin: str | None  # of day numbers: "excel", "r" or "sas"
    duplicates: str | None  # "first" or "last": the row to keep where rows of one date conflict
    decimal: str | None  # "point" or "comma"
    sheet: str | None
    where: Mapping[str, Any] | None  # by a key column or a row of the header; or by "sheet", "table" or "column"
    missing: str | Sequence[Any] | None  # further markers of a missing value; none at all keeps −999 as a number
    zero: str | Sequence[str] | None  # markers that mean zero, such as "-"
    # The options but `where` were meant for another file, and only settle doubts in this one. Text names its flag.
    second_file: bool | str


def check_options(options: ReadOptions) -> None:
    if unknown := set(options) - set(ReadOptions.__annotations__):
        raise TypeError(
            f"Unknown option {listing(unknown)}. The options are {listing(ReadOptions.__annotations__, 20)}."
        )
    choices = {
        "date_order": ["dmy", "mdy"],
        "duplicates": ["first", "last"],
        "decimal": ["point", "comma"],
        "date_origin": [*ORIGINS],
    }
    for name, allowed in choices.items():
        require_choice(options.get(name), name, [None, *allowed])
    if not isinstance(options.get("where") or {}, Mapping):
        raise InputError('where must map columns to values, as in {"ticker": "ALPHA"}.')


def for_second_file(options: ReadOptions, role: str, where: Mapping[str, Any] | None) -> ReadOptions:
    """A second file is read whole, since lags and carried-over rates reach before the window."""
    return options | {"start": None, "end": None, "second_file": role, "where": where}


def flag(options: ReadOptions, name: str) -> str:
    """The command line's flag for this file."""
    role = options.get("second_file")
    return f"--{role}-{name}" if isinstance(role, str) else f"--{name}"
