"""Which of a file's columns hold numbers, and with which decimal mark.

The mark is the same for the whole file. One cell such as 1,5 or 1,234.5 shows it, and so decides what 1,234 means.
"""

import dataclasses
import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name
from jaxcredit.io._cells.grid import Cell, as_text, thinned
from jaxcredit.io._cells.parse_numbers import is_missing, is_number, parse_number
from jaxcredit.io._options import DecimalMark, ReadOptions, is_second_file

_CELLS_PROBED = 30  # of a column, to see whether it holds numbers
_COLUMNS_PROBED = 50  # for a first look at the decimal mark
_LARGE_FILE = 100_000  # cells. It takes too long to parse more of them just to confirm a decimal point
_FEWEST_RISING = 8  # rows. Fewer could rise by chance

_ROW_NUMBER_HEADING = re.compile(  # none, pandas' "unnamed: 0", R's "x" or "rownames", "id", "no."
    r"column 1|unnamed: ?\d+|row ?(names?|id|number)?|index|id|obs|no\.?|nr\.?|#|x"
)
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")  # the comma of 1,5, the sign of 5% or a letter of "NaN"


@dataclasses.dataclass
class NumberFormat:
    """Judged on all of a file's dated rows, and shared by every subset of them, so that all are read alike.

    Each answer takes a pass over the cells, and is worked out only if a reader asks for it.
    """

    names: list[str]
    cells: np.ndarray
    sample: np.ndarray  # some of those rows
    separator: str | None
    options: ReadOptions

    @cached_property
    def numeric_columns(self) -> list[str]:
        """The columns that mostly hold numbers, apart from one that only numbers the rows."""
        numeric = []
        for name, sampled, cells in zip(self.names, self.sample.T, self.cells.T, strict=True):
            present = [cell for cell in thinned(sampled, _CELLS_PROBED) if not is_missing(cell)]
            if not present:  # the sample can miss all the values of a sparse column
                present = [cell for cell in pd.unique(cells) if not is_missing(cell)]
            mostly_numbers = present and sum(map(is_number, present)) >= len(present) / 2
            if mostly_numbers and not _numbers_the_rows(name, cells):
                numeric.append(name)
        return numeric

    @cached_property
    def decimal_mark(self) -> DecimalMark | None:
        """None if the file leaves it open and no option gives it."""
        given = self.options.get("decimal")
        if given is not None and not is_second_file(self.options):
            return given
        columns = np.flatnonzero(np.isin(self.names, self.numeric_columns))
        sampled = mark_shown_by(pd.unique(self.sample[:, columns[:_COLUMNS_PROBED]].ravel()), self.separator)
        # A comma is only ever found on evidence. A point may just be the default, which further cells could overturn.
        if sampled == "comma" or (sampled == "point" and self.separator != ";" and self.cells.size > _LARGE_FILE):
            return sampled
        return mark_shown_by(pd.unique(self.cells[:, columns].ravel()), self.separator) or given


def plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way to parse a column that has only blanks and numbers such as -1.5e3. None for any other column."""
    if _NOT_PLAIN.search("\n".join(cell for cell in cells if isinstance(cell, str))):
        return None
    try:
        values = np.where(cells == "", np.nan, cells).astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def mark_shown_by(cells: Iterable[Cell], separator: str | None) -> DecimalMark | None:
    """By a vote of the cells that allow only one mark. With no such cell, a point, unless a comma is as likely."""
    point_votes = 0
    comma_votes = 0
    ambiguous = []
    for cell in cells:
        number = parse_number(cell)
        if number is None:
            continue
        if number.comma is None:
            point_votes += 1
        elif number.point is None:
            comma_votes += 1
        elif number.point != number.comma:
            ambiguous.append(as_text(cell))
    if point_votes or comma_votes:
        return "comma" if comma_votes > point_votes else "point"
    # 1.234 means what it says, unless semicolons or a cell such as 1,234 suggest a continental file.
    may_be_continental = separator == ";" or any("," in text for text in ambiguous)
    return None if ambiguous and may_be_continental else "point"


def _numbers_the_rows(name: str, cells: np.ndarray) -> bool:
    """Whether a column has a heading such as "id", and distinct whole numbers that rise or lie close together."""
    if not _ROW_NUMBER_HEADING.fullmatch(fold_name(name)):
        return False
    values = plain_numbers(cells)
    if values is None or not (values == values.round()).all() or len(np.unique(values)) < len(values):
        return False
    rising = len(values) >= _FEWEST_RISING and (np.diff(values) > 0).all()  # a selection of rows leaves gaps
    close_together = np.ptp(values) < 2 * len(values)  # a sort leaves them out of order
    return bool(rising or close_together)
