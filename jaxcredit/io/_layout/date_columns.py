"""Finding the column of dates.

A written date, such as 2017-09-30 or 2017Q3, can be nothing else. A plain number, such as 2017, 201709 or 43008, could
also be a count or a price. So plain numbers are taken only where no column has written dates, and only with further
evidence: a heading such as "year", or their place as a first column with no heading.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.parse_dates import parse_date
from jaxcredit.io._cells.grid import Cell, as_text, sample_of
from jaxcredit.io._cells.parse_numbers import is_missing
from jaxcredit.io._layout.date_parts import CLEAR_MAJORITY, are_month_names, are_years, part_named

_LEADING_COLUMNS = 4  # among which years with no heading are looked for
_LIKELY_DAY_NUMBERS = (10_000, 60_000)  # 1927 to 2064, as Excel counts

# What vendors write above the dates. It says what that row of the header holds, and nothing about the column.
_ROW_HEADINGS = ("name", "code", "price", "ticker", "field", "column 1")

# The patterns meet names that are in lower case.
_MENTIONS_DATE = re.compile(  # "trade date", "datum", "time_period", "yyyymm"
    r"date|datum|fecha|^data$|(?<![a-z])(time|year|month|quarter|period|day|week|jahr|yyyy\w*)$"
)
_DATE_HEADING = re.compile(r"dates?([._ ]?\d+| \w)?")  # "dates", "date.1", "date b"
_NUMBERED_DATE_HEADING = re.compile(r"date[._ ]?\d+")  # "date.1", as pandas and R rename a repeated heading
_NO_HEADING = re.compile(r"column 1|unnamed: ?0")  # our name and pandas' for a first column that has none


class NoDatesError(InputError):
    """A grid has no column of dates, though it may have a row of them."""


class AnchorColumn(NamedTuple):
    """The first column of dates in a grid whose header is not yet known. It tells rows of data from the others."""

    position: int
    dated: np.ndarray  # a mask of the rows that have a date there


def find_anchor(cells: np.ndarray) -> AnchorColumn:
    """The first column that is mostly filled and mostly dates, by preference written ones; or else the first of all."""
    filled = [position for position, column in enumerate(cells.T) if (sample_of(column) != "").mean() > 0.5]
    for plain_numbers in (False, True):
        for position in filled:
            if date_share(cells[:, position], plain_numbers=plain_numbers) > 0.5:
                return AnchorColumn(position, _date_mask(cells[:, position], plain_numbers))
    return AnchorColumn(0, _date_mask(cells[:, 0], plain_numbers=True))


def date_share(cells: np.ndarray, *, plain_numbers: bool) -> float:
    """The share of dates in a sample of the cells that are not missing. `plain_numbers` says whether those count."""
    present = [cell for cell in sample_of(cells) if not is_missing(cell)]
    return sum(_counts_as_date(cell, plain_numbers) for cell in present) / max(len(present), 1)


def columns_of_written_dates(body: np.ndarray) -> list[int]:
    return [position for position, column in enumerate(body.T) if date_share(column, plain_numbers=False) >= 0.5]


def is_date_heading(label: str) -> bool:
    return bool(_DATE_HEADING.fullmatch(fold_name(label)))


def find_date_column(names: list[str], body: np.ndarray, wanted: str | None, file: str) -> int:
    """The position of the `wanted` column; or else of the only column of dates; or else of the one called "date"."""
    if wanted is not None:
        return names.index(find_name(wanted, names, "column"))
    candidates = columns_of_written_dates(body) or _numbers_under_heading(names, body) or _unheaded_dates(names, body)
    if not candidates:
        raise NoDatesError(
            f"{file} has no column of dates among {listing(names)}. Write dates as 2017-09-30, or name the column with "
            "--date-column."
        )
    if len(candidates) == 1:
        return candidates[0]

    called_date = [column for column in candidates if fold_name(names[column]) == "date"]
    numbered = [column for column in candidates if _NUMBERED_DATE_HEADING.fullmatch(fold_name(names[column]))]
    if len(called_date) == 1 and (body[:, numbered] == body[:, called_date]).all():  # any "date.1" only repeats it
        return called_date[0]
    raise InputError(
        f"{file} has several date columns: {listing(names[column] for column in candidates)}. "
        "Choose one with --date-column."
    )


def _numbers_under_heading(names: list[str], body: np.ndarray) -> list[int]:
    """The columns of plain numbers whose heading says that they are dates."""
    columns = []
    for column, name in enumerate(names):
        says_date = _MENTIONS_DATE.search(fold_name(name)) or part_named(name) == "year"
        if says_date and date_share(body[:, column], plain_numbers=True) >= 0.5:
            columns.append(column)
    return columns


def _unheaded_dates(names: list[str], body: np.ndarray) -> list[int]:
    """At most one column of plain numbers that are dates by their place.

    These are years before the names of months; or a first column of day numbers in order, under a vendor's heading
    such as "Name"; or a first column such as 2017 or 201709, under no heading.
    """
    for column in range(min(body.shape[1] - 1, _LEADING_COLUMNS)):
        if are_years(body[:, column]) and are_month_names(body[:, column + 1]):
            return [column]

    cells = body[:, 0]
    heading = fold_name(names[0])
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").dropna()
    if heading in _ROW_HEADINGS and len(numbers) > len(cells) / 2 and numbers.between(*_LIKELY_DAY_NUMBERS).all():
        in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
        return [0] if in_order and numbers.is_unique else []
    if _NO_HEADING.fullmatch(heading) and (are_years(cells) or _are_compact_dates(cells)):
        return [0]
    return []


def _are_compact_dates(cells: np.ndarray) -> bool:
    """Whether the cells are like 201709 or 20170930."""
    share_of_right_length = np.mean([len(as_text(cell)) in (6, 8) for cell in sample_of(cells)])
    return bool(share_of_right_length > CLEAR_MAJORITY and date_share(cells, plain_numbers=True) > CLEAR_MAJORITY)


def _date_mask(cells: np.ndarray, plain_numbers: bool) -> np.ndarray:
    dates = {cell for cell in set(cells) if _counts_as_date(cell, plain_numbers)}
    return np.array([cell in dates for cell in cells], dtype=bool)


def _counts_as_date(cell: Cell, plain_numbers: bool) -> bool:
    parsed = parse_date(cell)
    return parsed is not None and (plain_numbers or not parsed.plain_number)
