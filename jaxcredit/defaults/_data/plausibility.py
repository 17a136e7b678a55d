"""What in a valid series of counts still deserves a warning. Each check gives its message, or "" if all is well."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, JaxcreditWarning
from jaxcredit.defaults._data.counts import CountData

# A count is extreme above this multiple of one plus the 95% quantile: far more than a crisis brings.
_EXTREME_MULTIPLE = 20

_SHORTEST_CONSTANT_RUN = 12  # dates. Shorter runs are not worth a warning
_CONSTANT_RUN_LEVEL = 1e-6  # so low because counts are dependent, and the probability is worked out as if they were not

# The test for an incomplete last count.
_DATES_BEFORE_LAST = 4  # their median is what the last count is expected to be
_INCOMPLETE_SHARE = 2 / 3  # of that, which the last count must fall below
_RECENT_DATES = 60  # none of these may have fallen as far. They hold a year of weeks, and so any seasonal dip
_INCOMPLETE_LEVEL = 1e-3  # the highest Poisson probability of such a low count

_FAR_FROM_ZERO = 2  # a covariate's mean, in its standard deviations, at which zero is outside its usual range


def data_concerns(data: CountData) -> list[JaxcreditWarning]:
    counts = data.counts.dropna()
    messages = [_extreme_counts(counts), _constant_run(counts), incomplete_last_count(data)]
    if excess := counts_above_exposure(data):
        messages.append(f"{excess} If the exposure is the number of firms, one of the two is wrong.")
    if data.covariates is not None:
        messages += [_uncentred_covariate(column) for _, column in data.covariates.items()]
    return [DataWarning(message) for message in messages if message]


def counts_above_exposure(data: CountData) -> str:
    """Names the counts that exceed an exposure of whole numbers, which seems to count firms."""
    if data.exposure is None or (data.exposure % 1).any():
        return ""
    above = data.counts > data.exposure
    if not above.any():
        return ""
    return (
        f"The count is above the exposure on {calendars.name_dates(data.counts.index[above])} (first: "
        f"{data.counts[above].iloc[0]:,.0f} defaults among {data.exposure[above].iloc[0]:,.0f} firms)."
    )


def incomplete_last_count(data: CountData) -> str:
    """Questions a last count that is so low that its period may not have been over, or not fully reported.

    Each count is expected to be the median of the few before it, scaled by any exposure. The last one is questioned if
    it is far below that, if no recent count fell as far, and if Poisson noise seldom would.
    """
    counts = data.counts.dropna()
    exposure = pd.Series(1.0, counts.index) if data.exposure is None else data.exposure[counts.index]
    expected = (counts / exposure).rolling(_DATES_BEFORE_LAST).median().shift() * exposure
    shares = ((counts + 0.5) / (expected + 0.5)).dropna().tail(_RECENT_DATES)  # the halves avoid 0 / 0
    if shares.empty:
        return ""
    last_count = counts.iloc[-1]
    unusually_low = shares.iloc[-1] < min([_INCOMPLETE_SHARE, *shares.iloc[:-1]])
    if not unusually_low or special.pdtr(last_count, expected.iloc[-1]) > _INCOMPLETE_LEVEL:
        return ""
    counts_before = ", ".join(f"{count:,.0f}" for count in counts.iloc[-4:-1])
    return (
        f"The last count, {last_count:,.0f} on {calendars.iso(counts.index[-1])} after {counts_before}, looks "
        f"incomplete, and every forecast starts from it. If its {calendars.period_name(counts.index)} was not over or "
        f"not fully reported, leave it out with --to {calendars.iso(counts.index[-2])}."
    )


def _extreme_counts(counts: pd.Series) -> str:
    usual = counts.quantile(0.95, interpolation="lower")
    extreme = counts[counts > _EXTREME_MULTIPLE * (usual + 1)]
    if extreme.empty:
        return ""
    return (
        f"The count on {calendars.name_dates(extreme.index)} is extreme ({extreme.max():,.0f}, where 95% are "
        f"{usual:,.0f} or fewer) and will drive the fit. Check it, leave it blank, or use the negative binomial."
    )


def _constant_run(counts: pd.Series) -> str:
    """Names the longest run of one value, if that value's frequency elsewhere makes the run all but impossible.

    With n counts, and a value of frequency p outside the run, about n p^(k − 1) runs of k such values are expected.
    """
    values = counts.to_numpy()
    repeats = calendars.runs(np.diff(values) == 0)
    if not repeats:
        return ""
    first, last_repeat = max(repeats, key=lambda run: run[1] - run[0])
    last = last_repeat + 1  # difference i compares the counts i and i + 1
    length = last - first + 1
    if length < _SHORTEST_CONSTANT_RUN:
        return ""

    times_elsewhere = np.sum(values == values[first]) - length
    frequency = (times_elsewhere + 1) / (len(values) - length + 2)  # Laplace's rule, which is never 0
    expected_runs = len(values) * frequency ** (length - 1)
    if length < len(values) and expected_runs > _CONSTANT_RUN_LEVEL:
        return ""
    return (
        f"The count is constant at {values[first]:,.0f} for {length} dates, "
        f"{calendars.span(counts.index[first], counts.index[last])}. If they were not recorded, leave them blank."
    )


def _uncentred_covariate(column: pd.Series) -> str:
    if abs(column.mean()) > _FAR_FROM_ZERO * column.std():
        return (
            f"The covariate {column.name} lies far from zero, but the filter starts as if it were zero. That pulls its "
            f"estimated effect toward zero. Centre it ({column.name}:center), or use its growth or difference."
        )
    return ""
