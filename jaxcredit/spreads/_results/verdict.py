"""From a search's minimum distances to a verdict: no outliers, these outliers, or the model does not fit."""

from typing import NamedTuple

import numpy as np

from jaxcredit._base import calendars
from jaxcredit.spreads._results.envelope import Calibration, monitored

NONE, OUTLIERS, MISFIT = "none", "outliers", "misfit"

_MOST_OUTLIERS = 0.25  # of the dates
_MOST_WITHOUT_A_LEAP = 0.1
_POINTWISE, _PERSISTENT = 1.96, 0.5  # a misfit keeps the curve above its pointwise band on this share of the steps


class Verdict(NamedTuple):
    kind: str
    p_value: float
    outliers: np.ndarray


def judge(sizes: np.ndarray, distances: np.ndarray, subsets: np.ndarray, law: Calibration, alpha: float) -> Verdict:
    """Raise the alarm on the whole curve, then count by redrawing the band for shorter samples."""
    dates, threshold = int(sizes[-1]), law.threshold(alpha)
    watched = monitored(sizes, dates)
    minimum = np.where(subsets, np.inf, distances).min(axis=1)
    scores = law.score(minimum[watched], sizes[watched], dates)
    p_value = law.p_value(scores.max())
    if scores.max() <= threshold:
        return Verdict(NONE, p_value, np.zeros(distances.shape[1], dtype=bool))

    above = np.mean(scores > _POINTWISE)
    signals = calendars.runs(scores > threshold)
    for first, _ in signals:
        start = sizes[watched][first]
        # Earlier signals have been passed over, so their steps no longer count.
        counted = watched & (sizes >= (0 if first == signals[0][0] else start))
        excess, leaps = _count(sizes, distances, subsets, counted, start, law, threshold)
        if excess.sum() <= (_MOST_OUTLIERS if leaps else _MOST_WITHOUT_A_LEAP) * dates:
            return Verdict(OUTLIERS, p_value, excess)
        if above > _PERSISTENT:
            break
    return Verdict(MISFIT, p_value, np.zeros_like(excess))


def _count(
    sizes: np.ndarray,
    distances: np.ndarray,
    subsets: np.ndarray,
    counted: np.ndarray,
    signal: int,
    law: Calibration,
    threshold: float,
) -> tuple[np.ndarray, bool]:
    """The dates to take out, and whether the curve leaps when the first of them joins; if not, it drifted out.

    The smallest sample whose band the curve breaks holds exactly one of them.
    """
    outside = np.where(subsets, -np.inf, distances)
    minimum = np.where(subsets, np.inf, distances).min(axis=1)
    for sample in range(signal + 1, sizes[-1] + 1):
        # Between recorded sizes, the next dates are those nearest at the last recorded one.
        nearest = outside[np.searchsorted(sizes, sample - 1, side="right") - 1]
        order, earlier = np.argsort(nearest, kind="stable"), counted & (sizes < sample - 1)
        curve = np.append(minimum[earlier], nearest[order[sample - 1]])
        redrawn = law.score(curve, np.append(sizes[earlier], sample - 1), sample)
        if redrawn.max() > threshold:
            break
    return np.isin(np.arange(len(order)), order[sample - 1 : sizes[-1]]), bool(redrawn[-1] > threshold)
