"""Series are padded to a few standard lengths, so that a slightly longer one reuses a compiled program."""

import numpy as np


def padded_length(length: int) -> int:
    """The next standard length: at most an eighth longer, or 15 more for a short series."""
    unit = max(16, 1 << max(length.bit_length() - 4, 0))
    return -(-length // unit) * unit


def pad(values: np.ndarray, fill: float, length: int | None = None) -> np.ndarray:
    """Extend the first axis with `fill`, by default to its standard length."""
    extra = (padded_length(len(values)) if length is None else length) - len(values)
    return np.concatenate([values, np.full((extra, *values.shape[1:]), fill, dtype=values.dtype)])
