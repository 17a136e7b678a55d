"""Cells in rows, as any format gives them."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError

MAX_CELLS = 30_000_000
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


class Grid(NamedTuple):
    """The rows that are not blank. A cell is trimmed text, a float where the format has numbers, or ""."""

    cells: np.ndarray
    lines: np.ndarray  # each row's number in the file
    widths: np.ndarray  # how many cells each row really had
    separator: str | None
    form: str

    def rows(self, kept: Any) -> "Grid":
        return self._replace(cells=self.cells[kept], lines=self.lines[kept], widths=self.widths[kept])


def native(value: Any) -> str | float:
    if isinstance(value, str):
        return value.translate(INVISIBLE).strip()
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def make_grid(rows: Sequence[Sequence[Any]], lines: Sequence[int], separator: str | None, form: str, name: str) -> Grid:
    widths = np.array([len(row) for row in rows], dtype=int)
    if len(rows) * widths.max(initial=0) > MAX_CELLS:
        raise too_large(name)
    cells = np.full((len(rows), widths.max(initial=0)), "", dtype=object)
    for target, row in zip(cells, rows, strict=True):
        target[: len(row)] = row
    return Grid(cells, np.array(lines), widths, separator, form)


def too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of {MAX_CELLS:,} cells. Keep only the rows and columns that you need.")


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell
