"""The grid of cells that every format of file becomes."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError

Cell = str | float  # trimmed text, "" for a blank, or a float where the format itself has numbers

MAX_CELLS = 30_000_000  # each is a Python object, so this many already take a few GB
_SAMPLE_SIZE = 200  # rows that are enough to tell what a column holds, and quick to parse

# For `str.translate`, which drops them: the byte-order mark, characters of no width, and DOS's end-of-file mark.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


class CellGrid(NamedTuple):
    """The rows of a file or a sheet that are not blank, titles and footers included."""

    cells: np.ndarray  # a `Cell` by row and column. Short rows are padded with ""
    lines: np.ndarray  # each row's line in the file, from 1
    widths: np.ndarray  # how many cells each row had before it was padded
    separator: str | None  # None unless the file is text
    description: str  # of the format, for the log: "UTF-8 text, separated by commas"

    def rows(self, kept: slice) -> "CellGrid":
        return self._replace(cells=self.cells[kept], lines=self.lines[kept], widths=self.widths[kept])


def make_grid(
    rows: Sequence[Sequence[Cell]], lines: Sequence[int], *, file: str, description: str, separator: str | None = None
) -> CellGrid:
    widths = np.array([len(row) for row in rows], dtype=int)
    width = widths.max(initial=0)
    require_few_enough_cells(len(rows) * width, file)
    cells = np.full((len(rows), width), "", dtype=object)
    for padded, row in zip(cells, rows, strict=True):
        padded[: len(row)] = row
    return CellGrid(cells=cells, lines=np.array(lines), widths=widths, separator=separator, description=description)


def require_few_enough_cells(count: int, file: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{file} is over the limit of {MAX_CELLS:,} cells. Keep only the rows and columns that you need."
        )


def as_cell(value: Any) -> Cell:
    """A typed value from a workbook or from Parquet. A date becomes ISO text, to be parsed like any other."""
    if isinstance(value, str):
        return value.translate(INVISIBLE).strip()
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it: 2017.0 is "2017"."""
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def sample_of(cells: np.ndarray) -> np.ndarray:
    """Evenly spaced rows: at least `_SAMPLE_SIZE` of them, or all."""
    return cells[:: max(1, len(cells) // _SAMPLE_SIZE)]


def thinned(cells: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced rows: at most this many."""
    return cells[:: len(cells) // most + 1]
