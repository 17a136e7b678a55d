"""Telling a surge from a bad quote. Both leave the curve and come back, but a bad quote does each in one step.

The curves are projected on the suspected error, which gives one series of heights with a hump in it. On each side of
the hump:

- the step is the change of height across the edge of the suspect dates;
- the rest is the remainder of the way from the top of the hump to the lowest of the three curves outside that edge.

A bad quote has no rest beyond noise. A large rest means that the market built up to the top, or fell back from it, over
several dates.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

_CURVES_OUTSIDE = 3  # the curve just outside an edge, and two more
# The rests that make a surge, as shares of their steps. A smooth rise over three dates leaves a rest of 1 or more, and
# one that speeds up leaves about 0.6.
_REST_ON_BOTH_SIDES = 0.3
_REST_ON_ONE_SIDE = 1.0
_BEYOND_NOISE = 3.0  # a rest must also exceed this many usual changes
_ONE_SIGMA_QUANTILE = 0.68  # this quantile of a normal change's size is its standard deviation


class Surge(NamedTuple):
    """A rise and fall, as rows of the curves."""

    first: int
    peak: int
    last: int


def find_surge(curves: np.ndarray, first: int, last: int, error: np.ndarray) -> Surge | None:
    """The surge that rows `first` to `last` are part of; None if they came and left as a bad quote does.

    `curves` has a row for each date with a new quote, and `error` is the suspected error at each maturity.
    """
    heights = _heights(curves, error)
    noise = _usual_change(heights, first, last)
    peak = first + int(np.argmax(heights[first : last + 1]))

    # Each side runs outward from its edge of the suspect dates. At an end of the series there is only one.
    rise = heights[first::-1]
    fall = heights[last:]
    sides = [side for side in (rise, fall) if len(side) > 1]
    steps = np.array([side[0] - side[1] for side in sides])
    rests = np.array([heights[peak] - side[1 : 1 + _CURVES_OUTSIDE].min() for side in sides]) - steps

    beyond_noise = rests > _BEYOND_NOISE * noise
    on_both_sides = len(sides) == 2 and (beyond_noise & (rests > _REST_ON_BOTH_SIDES * steps)).all()
    on_one_side = (beyond_noise & (rests > _REST_ON_ONE_SIDE * steps)).any()
    if not (on_both_sides or on_one_side):
        return None
    return Surge(first - _slope_length(rise, noise), peak, last + _slope_length(fall, noise))


def _heights(curves: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each curve as a multiple of the error, by least squares with the weights 1 / (a maturity's usual change)²."""
    filled = pd.DataFrame(curves).ffill().bfill().fillna(0).to_numpy()
    usual_changes = np.abs(np.diff(filled, axis=0)).mean(axis=0)
    weighted_error = np.divide(error, usual_changes**2, where=usual_changes > 0, out=np.zeros(len(error)))
    return filled @ weighted_error / max(weighted_error @ error, np.finfo(float).tiny)


def _usual_change(heights: np.ndarray, first: int, last: int) -> float:
    """The size of a change away from the hump. A long surge's own slopes would otherwise pass for noise."""
    hump_start = first - 1 - _slope_length(heights[first::-1], noise=0.0)
    hump_end = last + 1 + _slope_length(heights[last:], noise=0.0)
    changes = np.diff(heights)
    elsewhere = np.abs(np.r_[changes[: max(hump_start, 0)], changes[hump_end:]])
    return float(np.quantile(elsewhere, _ONE_SIGMA_QUANTILE)) if len(elsewhere) else 0.0


def _slope_length(outward: np.ndarray, noise: float) -> int:
    """How many dates beyond an edge are still on the hump's slope, where each step down is larger than `noise`."""
    descending = -np.diff(outward) > noise
    steps_down = int(np.cumprod(descending).sum())
    return max(steps_down - 1, 0)  # the last step lands at the hump's foot, which is not part of it
