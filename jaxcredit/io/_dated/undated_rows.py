"""Rows without a date, and rows of the wrong width. Which are harmless, which draw a warning, and which are errors?

    date,n
    2001-01-01,1
    Revised series,            a note: left out, and only logged
    ,7                         data without a date: left out with a warning
    2001-02-30,2               a mistyped date: an error
    2001-03-01,2
    Total,12                   a footer: left out, and only logged

A header that is repeated on each page is only logged too.
"""

import re

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import is_shaped_like_date, parse_date
from jaxcredit.io._cells.grid import as_text
from jaxcredit.io._cells.parse_numbers import has_number, is_missing
from jaxcredit.io._dated.log import name_lines
from jaxcredit.io._layout.raw_table import TOO_LONG, TOO_SHORT, RawTable

_SHORT_WITH_DIGIT = re.compile(r"(?=.*\d).{1,19}", re.DOTALL)  # "2020-04*", but no sentence that mentions a year


def find_dated_rows(raw: RawTable, *, events: bool) -> np.ndarray:
    """A mask of the rows that have a date. `events` says that each row is one event, so that it needs no numbers."""
    dated = _date_mask(raw)
    dated_rows = np.flatnonzero(dated)
    lost_lines = []
    for row in np.flatnonzero(~dated):
        place = f"{raw.file}, line {raw.lines[row]}"
        if is_shaped_like_date(raw.date_cells[row]):
            raise InputError(f"{place}: {raw.date_cells[row]!r} is not a date. Correct it or remove the row.")
        among_data = dated_rows[0] < row < dated_rows[-1]
        repeats_name = _repeats_name(raw.body[row], raw.header.names)
        if repeats_name.mean() > 0.5:
            if among_data and not repeats_name[raw.body[row] != ""].all():
                raise InputError(f"{place}: a second header names other columns. Split the file.")
        elif _may_be_data(raw.body[row], as_text(raw.date_cells[row]), among_data=among_data, events=events):
            lost_lines.append(raw.lines[row])
    if lost_lines:
        warn(
            DataWarning(
                f"{raw.file} has {plural(len(lost_lines), 'undated row')}, left out: {name_lines(lost_lines)}. "
                "Check that each value is on the row of its date."
            )
        )
    return dated


def check_widths(raw: RawTable, dated: np.ndarray) -> None:
    """A dated row that is longer than the header has shifted cells. A shorter one may have been cut off."""
    long_lines = raw.lines[dated & (raw.width_faults == TOO_LONG)]
    if len(long_lines):
        raise InputError(
            f"{raw.file}, line {long_lines[0]}: the row has more cells than the table has columns. "
            f"A value may hold the separator {raw.separator!r}: quote it, or name every column."
        )
    short_lines = raw.lines[dated & (raw.width_faults == TOO_SHORT)]
    if len(short_lines):
        warn(
            DataWarning(
                f"{raw.file} has {plural(len(short_lines), 'row')} with fewer cells than the header (line "
                f"{listing(short_lines)}). The last cells are taken as missing; check that the file is whole."
            )
        )


def _date_mask(raw: RawTable) -> np.ndarray:
    codes, distinct = pd.factorize(raw.date_cells)
    parsed = [parse_date(cell) for cell in distinct]
    dated = np.array([date is not None for date in parsed])[codes]
    if not dated.any():
        raise InputError(f"{raw.file} has no date in its date column. Write dates as 2017-09-30, or see --date-column.")
    plain_number = np.array([date is not None and date.plain_number for date in parsed])[codes]
    if 0 < plain_number.sum() < dated.sum() / 2:  # among written dates, a bare 2001 or 1065 is no date
        short = np.array([len(as_text(cell)) <= len("2001") for cell in distinct])[codes]
        dated &= ~(plain_number & short)
    return dated


def _repeats_name(row: np.ndarray, names: list[str]) -> np.ndarray:
    """A mask of the cells that hold their own column's name."""
    return np.array([fold_name(as_text(cell)) == fold_name(name) for cell, name in zip(row, names, strict=True)])


def _may_be_data(row: np.ndarray, date_text: str, *, among_data: bool, events: bool) -> bool:
    """Whether an undated row could be an observation, and not a note or a footer."""
    has_numbers = has_number(row)
    is_lone_text = len(row) > 1 and (row != "").sum() == 1 and not has_numbers
    if is_lone_text:
        return events and date_text == ""  # a firm's name with no date beside it. Anything else is a note
    if among_data or events:
        return True
    meant_as_date = is_missing(date_text) or bool(_SHORT_WITH_DIGIT.fullmatch(date_text))
    return meant_as_date and has_numbers
