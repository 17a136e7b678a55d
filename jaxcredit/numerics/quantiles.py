"""Quantiles of any distribution function, by bisection."""

from collections.abc import Callable

import numpy as np

QUANTILE_LEVELS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)  # those that forecasts give

Cdf = Callable[[np.ndarray], np.ndarray]
_LARGEST_COUNT = 2**40  # where the search for a count's quantile gives up
_BRACKET_GROWTH = 4  # a larger factor finds a bracket in fewer steps, and leaves more of it to halve


def bracket_quantiles(
    cdf: Cdf, levels: np.ndarray, low: np.ndarray, high: np.ndarray, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow brackets that have cdf(low) < level ≤ cdf(high), by `halvings` bisections. All arrays broadcast.

    Returns:
        The narrowed `low` and `high`.
    """
    for _ in range(halvings):
        middle = (low + high) / 2
        below = cdf(middle) < levels
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return low, high


def count_quantiles(cdf: Cdf, levels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The smallest counts n with cdf(n) ≥ level, in an array of this shape. `cdf` is called at whole numbers only."""
    low = np.full(shape, -1.0)
    high = np.ones(shape)
    while True:
        too_low = (cdf(high) < levels) & (high < _LARGEST_COUNT)
        if not too_low.any():
            break
        low = np.where(too_low, high, low)
        high = np.where(too_low, _BRACKET_GROWTH * high, high)

    halvings = int(np.ceil(np.log2((high - low).max(initial=1.0))))
    # cdf(⌈v⌉) reaches the level just above n − 1, so a bracket no wider than 1 has ⌈high⌉ = n.
    _, high = bracket_quantiles(lambda values: cdf(np.ceil(values)), levels, low, high, halvings)
    return np.ceil(high) + 0.0  # adding zero turns −0.0 into 0.0
