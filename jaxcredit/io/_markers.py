"""Numbers and signs that stand for something else."""

import re
from typing import Any

import numpy as np

from jaxcredit.io._parse_numbers import parse

_NINES = re.compile(r"-(99\.9+|99|9{3,}(\.9+)?)|999\.9+|9{4,}(\.9+)?")


def as_list(markers: Any) -> list[Any]:
    return [] if markers is None else [markers] if isinstance(markers, str | int | float) else list(markers)


def marked(cells: np.ndarray, markers: list[Any]) -> np.ndarray:
    """Which cells are one of the markers, as text or as a number."""
    texts = {str(marker).strip().casefold() for marker in markers}
    numbers = {value for marker in markers for value in (parse(str(marker)) or ())[:1] if value is not None}

    def matches(cell: Any) -> bool:
        return str(cell).casefold() in texts or bool(numbers and numbers & set((parse(cell) or ())[:2]))

    found = {cell: matches(cell) for cell in set(cells)}
    return np.array([found[cell] for cell in cells], bool)


def sentinels(values: np.ndarray) -> list[float]:
    """Values such as −99.99 that lie further beyond all the others than those are spread."""
    extremes = np.unique(values[np.abs(values) >= 99])
    found = [value for value in {*extremes[:3], *extremes[-3:]} if _NINES.fullmatch(f"{value:.10g}")]
    if not found:
        return []
    others = values[~np.isin(values, found) & ~np.isnan(values)]
    if not others.size:
        return [value for value in found if value < 0]
    low, high = others.min() - np.ptp(others), others.max() + np.ptp(others)
    return sorted(
        value
        for value in found
        if not low <= value <= high
        or value < 0 <= others.min()
        or (value < others.min() and np.sum(values == value) > 2)
    )
