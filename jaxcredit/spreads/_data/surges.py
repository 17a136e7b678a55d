"""Telling a surge from a bad quote. Both leave the curve and come back, but a bad quote does each in one step.

The curves are projected on the suspect error, which gives one series with a hump. The hump's rise is the step into the
suspect dates plus the rest, which came before or among them; its fall likewise. A large rest means a surge.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

_DATES_AROUND = 2  # on each side of the steps in and out
# The rest of the rise and of the fall, as shares of those steps, that make a surge: on both sides, or on one. A smooth
# rise over three dates leaves 1 or more, and one that speeds up about 0.6.
_ON_BOTH_SIDES, _ON_ONE_SIDE = 0.3, 1.0
_BEYOND_NOISE = 3.0  # usual changes, which a rest must also exceed
_ONE_DEVIATION = 0.68  # the quantile of |change| that is its standard deviation, if it is normal


class Surge(NamedTuple):
    """Rows of the curves."""

    first: int
    peak: int
    last: int


def find_surge(curves: np.ndarray, first: int, last: int, error: np.ndarray) -> Surge | None:
    """The surge that rows `first` to `last` are part of; None if they came and left as a bad quote does.

    `curves` has a row for each date with a new quote, and `error` is the suspected error at each maturity.
    """
    height = _projected(curves, error)
    noise = _usual_change(height, first, last)
    peak = first + int(np.argmax(height[first : last + 1]))

    # Each side runs outward from its edge of the suspect dates. At an end of the series there is only one.
    sides = [side for side in (height[first::-1], height[last:]) if len(side) > 1]
    steps = np.array([side[0] - side[1] for side in sides])
    rests = np.array([height[peak] - side[1 : 2 + _DATES_AROUND].min() for side in sides]) - steps
    real = rests > _BEYOND_NOISE * noise
    on_both = len(sides) == 2 and (real & (rests > _ON_BOTH_SIDES * steps)).all()
    if not (on_both or (real & (rests > _ON_ONE_SIDE * steps)).any()):
        return None
    return Surge(first - _slope_length(height[first::-1], noise), peak, last + _slope_length(height[last:], noise))


def _projected(curves: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each curve as a multiple of the error, with the maturities weighed by how little they usually change."""
    filled = pd.DataFrame(curves).ffill().bfill().fillna(0).to_numpy()
    usual = np.abs(np.diff(filled, axis=0)).mean(axis=0)
    weights = np.divide(error, usual**2, where=usual > 0, out=np.zeros(len(error)))
    return filled @ weights / max(weights @ error, np.finfo(float).tiny)


def _usual_change(height: np.ndarray, first: int, last: int) -> float:
    """The size of a change away from the hump. A long surge's own slopes would otherwise pass for noise."""
    hump_start = first - 1 - _slope_length(height[first::-1], noise=0.0)
    hump_end = last + 1 + _slope_length(height[last:], noise=0.0)
    changes = np.diff(height)
    elsewhere = np.abs(np.r_[changes[: max(hump_start, 0)], changes[hump_end:]])
    return float(np.quantile(elsewhere, _ONE_DEVIATION)) if len(elsewhere) else 0.0


def _slope_length(outward: np.ndarray, noise: float) -> int:
    """How many dates beyond an edge are still on the hump's slope."""
    descending = -np.diff(outward) > noise
    return max(int(np.cumprod(descending).sum()) - 1, 0)
