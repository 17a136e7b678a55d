"""From a forward search's minimum distances to a verdict: no outliers, these outliers, or the model does not fit.

1. The alarm. The curve of minimum distances is scored (`CurveCalibration`). A run of steps above the alarm line is a
   signal, and without one there are no outliers.
2. The count. As in section 4 of Bellini and Riani, the curve is scored again as if the sample had only n dates, for
   n from just after the signal upward. At the first n that the calibration `confirms`, the n-th date to join is taken
   as the first outlier. It and all that join later make T − n + 1 outliers.
3. The misfit. If that is too many, the next signal is tried. If none gives a small enough set, the model does not fit.
"""

from typing import Final, Literal, NamedTuple

import numpy as np

from jaxcredit._base import calendars
from jaxcredit.statespace._kernels.search_problem import SearchTrace
from jaxcredit.statespace._results.alarm import CurveCalibration, monitored

VerdictKind = Literal["none", "outliers", "misfit"]
NONE: Final = "none"
OUTLIERS: Final = "outliers"
MISFIT: Final = "misfit"

# The largest share of the dates that can be called outliers. A curve that jumps over the line marks a separate group
# of dates. One that creeps over it is more likely to show heavy tails, so it is believed for fewer.
MOST_OUTLIERS = 0.25
_MOST_WITHOUT_A_JUMP = 0.1
_LEAP = 2.0  # in squared distance. Heavy tails seldom double it from one date to the next, until the very last
_POINTWISE_UPPER = 1.96  # the score at the top of a pointwise 95% band
_PERSISTENT_SHARE = 0.5  # a curve above that band on more of its steps shows a misfit, so later signals are not tried


class Verdict(NamedTuple):
    kind: VerdictKind
    p_value: float
    outliers: np.ndarray  # a mask of the dates


class _Count(NamedTuple):
    outliers: np.ndarray  # a mask of the dates
    jumps: bool  # whether the curve is over the redrawn line at the very step where the first of them joins


def judge(trace: SearchTrace, calibration: CurveCalibration, alpha: float) -> Verdict:
    """The verdict on a search whose trace has no padding steps, at a false-alarm rate of alpha."""
    sizes = trace.subsets.sum(axis=1)
    dates = int(sizes[-1])
    threshold = calibration.threshold(alpha)
    watched = monitored(sizes, dates)
    scores = calibration.score(trace.minimum[watched], sizes[watched], dates)
    statistics = scores - calibration.handicap(sizes[watched], dates)
    p_value = calibration.p_value(statistics.max())
    no_dates = np.zeros(trace.distances.shape[1], dtype=bool)
    if statistics.max() <= threshold:
        return Verdict(NONE, p_value, no_dates)

    signal_sizes = [sizes[watched][first] for first, _ in calendars.runs(statistics > threshold)]
    if np.mean(scores > _POINTWISE_UPPER) > _PERSISTENT_SHARE:
        signal_sizes = signal_sizes[:1]
    for number, signal_size in enumerate(signal_sizes):
        # Once a signal has been passed over, the steps before the next one do not count.
        counted = watched if number == 0 else watched & (sizes >= signal_size)
        count = _count_outliers(trace, counted, signal_size, calibration, alpha)
        most = MOST_OUTLIERS if count.jumps else _MOST_WITHOUT_A_JUMP
        if count.outliers.sum() <= most * dates:
            return Verdict(OUTLIERS, p_value, count.outliers)
    return Verdict(MISFIT, p_value, no_dates)


def with_gross_outliers(verdict: Verdict, trace: SearchTrace) -> Verdict:
    """A misfit gives way to any dates that stand far apart even from those that fit poorly.

    They are the dates that are still outside at the first late step whose distance is several times any before it.
    """
    if verdict.kind != MISFIT:
        return verdict
    sizes = trace.subsets.sum(axis=1)
    watched = np.flatnonzero(monitored(sizes, sizes[-1]))
    curve = trace.minimum[watched]
    leaps = curve[1:] > _LEAP * np.maximum.accumulate(curve)[:-1]
    leaps &= sizes[watched][1:] >= (1 - _MOST_WITHOUT_A_JUMP) * sizes[-1]
    if not leaps.any():
        return verdict
    step = watched[1:][np.argmax(leaps)]
    distances = trace.distances[step]
    return Verdict(OUTLIERS, verdict.p_value, np.isfinite(distances) & (distances >= trace.minimum[step]))


def _count_outliers(
    trace: SearchTrace, counted: np.ndarray, signal_size: int, calibration: CurveCalibration, alpha: float
) -> _Count:
    """Step 2, from the signal at the subset size `signal_size`. Only the `counted` steps can cross a redrawn line."""
    sizes = trace.subsets.sum(axis=1)
    members_first = np.where(trace.subsets, -np.inf, trace.distances)
    for n in range(signal_size + 1, sizes[-1] + 1):
        # A long search skips some sizes. There the dates join in the order of their distances at the last size before.
        distances = members_first[np.searchsorted(sizes, n - 1, side="right") - 1]
        joining_order = np.argsort(distances, kind="stable")
        earlier_steps = counted & (sizes < n - 1)
        curve = np.append(trace.minimum[earlier_steps], distances[joining_order[n - 1]])
        scores = calibration.score(curve, np.append(sizes[earlier_steps], n - 1), n)
        if calibration.confirms(scores, sizes[-1] - n + 1, alpha):
            break
    outliers = np.isin(np.arange(len(joining_order)), joining_order[n - 1 : sizes[-1]])
    return _Count(outliers, jumps=bool(scores[-1] > calibration.threshold(alpha)))
