"""Cells that stand for something else: the user's markers of a gap or a zero, and sentinels such as −999."""

import re

import numpy as np

from jaxcredit.io._cells.grid import Cell
from jaxcredit.io._cells.parse_numbers import parse_number
from jaxcredit.io._options import Markers

_NINES = re.compile(r"-(99\.9+|99|9{3,}(\.9+)?)|999\.9+|9{4,}(\.9+)?")  # -99, -99.99, 999.9, 9999; not 99 or 999
_SMALLEST_NINES = 99  # in size, that the pattern matches
_EXTREMES_CHECKED = 3  # distinct values at each end of a column, since a file may have more than one sentinel
_FEWEST_REPEATS = 3  # that make a column's lowest value a sentinel, even though it lies near the others


def replace_markers(body: np.ndarray, markers: Markers | None, replacement: str) -> None:
    """Overwrite each cell that is one of the markers, as text or as a number: the marker −2 also matches "-2.0"."""
    if markers is None:
        return
    texts = [str(markers)] if isinstance(markers, str | int | float) else [str(marker) for marker in markers]
    if not texts:
        return
    folded = {text.strip().casefold() for text in texts}
    numbers = {number.point for number in map(parse_number, texts) if number and number.point is not None}

    def is_marker(cell: Cell) -> bool:
        if str(cell).casefold() in folded:
            return True
        number = parse_number(cell) if numbers else None
        return number is not None and (number.point in numbers or number.comma in numbers)

    for column in body.T:
        marked = set(filter(is_marker, set(column)))
        column[np.array([cell in marked for cell in column], dtype=bool)] = replacement


def find_sentinels(values: np.ndarray) -> list[float]:
    """The values that are all nines and stand apart from the rest of their column, in rising order."""
    large = np.unique(values[np.abs(values) >= _SMALLEST_NINES])
    extremes = {*large[:_EXTREMES_CHECKED], *large[-_EXTREMES_CHECKED:]}
    candidates = sorted(value for value in extremes if _NINES.fullmatch(f"{value:.10g}"))
    if not candidates:
        return []
    others = values[~np.isin(values, candidates) & ~np.isnan(values)]
    if others.size == 0:
        return [value for value in candidates if value < 0]
    return [value for value in candidates if _stands_apart(value, int(np.sum(values == value)), others)]


def _stands_apart(value: float, repeats: int, others: np.ndarray) -> bool:
    """Whether it is further from the others than they are spread, or their only negative, or a repeated lowest."""
    lowest = others.min()
    highest = others.max()
    spread = highest - lowest
    is_far_off = not lowest - spread <= value <= highest + spread
    return bool(is_far_off or value < 0 <= lowest or (value < lowest and repeats >= _FEWEST_REPEATS))
