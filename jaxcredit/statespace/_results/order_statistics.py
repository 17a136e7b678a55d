"""The law that a forward search's minimum distance would have if the dates were independent and normal.

It is the approximation of Riani, Atkinson and Cerioli (2009). Take n dates, v cells and a subset of m dates. The
least distance outside the subset is then the (m + 1)-th smallest of n, and its quantile at level g is

    v (m² − 1) / (m (m − v)) · F⁻¹(q; v, m − v) / c

Here F is the F distribution, and q is the g-quantile of Beta(m + 1, n − m), the law of a uniform order statistic. The
subset holds the nearest dates, so its scatter is too small by the factor

    c = (n / m) · P[χ²(v + 2) ≤ the m/n quantile of χ²(v)]
"""

import numpy as np
from scipy import special

_LEAST_PROBABILITY = 1e-300  # keeps the score of an enormous distance finite


def order_statistic_quantile(level: float | np.ndarray, sizes: np.ndarray, dates: int, cells: int) -> np.ndarray:
    """A quantile of the minimum distance outside subsets of these sizes."""
    q = special.betaincinv(sizes + 1, dates - sizes, level)
    return _scale_of_f(sizes, dates, cells) * special.fdtri(cells, sizes - cells, q)


def order_statistic_at_score(score: np.ndarray, sizes: np.ndarray, dates: int, cells: int) -> np.ndarray:
    """The inverse of `order_statistic_score`, from the upper tail, since a level near 1 has lost its digits."""
    one_less_q = special.betaincinv(dates - sizes, sizes + 1, special.ndtr(-score))
    share = special.betaincinv((sizes - cells) / 2, cells / 2, one_less_q)  # the F law's upper tail is a beta's lower
    return _scale_of_f(sizes, dates, cells) * (sizes - cells) * (1 - share) / (cells * share)


def order_statistic_score(curve: np.ndarray, sizes: np.ndarray, dates: int, cells: int) -> np.ndarray:
    """The standard normal quantile at the level that each minimum distance has in this law."""
    one_less_q = special.fdtrc(cells, sizes - cells, curve / _scale_of_f(sizes, dates, cells))
    # Both tails are computed, and the smaller is used, since a probability near 1 has lost its digits.
    upper_tail = special.betainc(dates - sizes, sizes + 1, one_less_q)
    lower_tail = special.betaincc(dates - sizes, sizes + 1, one_less_q)
    smaller_tail = np.maximum(np.minimum(upper_tail, lower_tail), _LEAST_PROBABILITY)
    return np.where(upper_tail < 0.5, -1, 1) * special.ndtri(smaller_tail)


def _scale_of_f(sizes: np.ndarray, dates: int, cells: int) -> np.ndarray:
    """v (m² − 1) / (m (m − v) c)."""
    share = sizes / dates
    consistency = special.chdtr(cells + 2, special.chdtri(cells, 1 - share)) / share
    return cells * (sizes**2 - 1) / (sizes * (sizes - cells)) / consistency
