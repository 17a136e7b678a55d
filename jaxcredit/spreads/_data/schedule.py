"""The starting blocks and subset sizes of a forward search.

Their number depends on the padded length alone, so that series of similar lengths share one compiled search.
"""

import math

import numpy as np

from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.distances import DistanceKind
from jaxcredit.spreads._kernels.subset_growth import LONGEST_SHORT_SERIES, BlockCriterion, SearchSchedule
from jaxcredit.spreads._model.affine import FACTOR_FIELDS

_SPARE_DATES = 3  # in a block, beyond one a maturity, so that the scatter is not close to singular
_SPARE_QUOTES = 4  # in a block, beyond one a parameter
_FULL_STEPS = 30  # of this many would cross a long series. More would cost time in every simulated search
_GROWTH_DIVISOR = 3  # a step adds at most a third of the subset, so that the last fit is a good start for the next
_REMAINDER_DIVISOR = 6  # and at most a sixth of the dates still outside, since outliers join at the end


def make_schedule(
    data: SpreadData, factors: int, step: int | None, distance: DistanceKind, criterion: BlockCriterion
) -> SearchSchedule:
    """The schedule of a search that adds up to `step` dates at a time, or by default `default_step` of them."""
    quoted_rows = np.flatnonzero(data.quoted)
    padded = padded_length(len(data.spreads))
    first_size = block_size(padded, data.spreads.shape[1], factors)
    step = step or default_step(padded)

    sizes = subset_sizes(first_size, len(quoted_rows), step)
    padded_steps = max(len(subset_sizes(first_size, padded, step)), len(sizes))
    return SearchSchedule(
        blocks=_blocks(quoted_rows, first_size, count=math.ceil(padded / first_size)),
        sizes=pad(sizes, sizes[-1], padded_steps),
        distance=distance,
        criterion=criterion,
        complete=bool(data.spreads[data.quoted].notna().all(axis=None)),
    )


def block_size(dates: int, maturities: int, factors: int) -> int:
    """About √T dates, as in the paper, but enough to estimate the parameters and the scatter."""
    parameters = len(FACTOR_FIELDS) * factors + maturities
    return max(round(dates**0.5), maturities + _SPARE_DATES, math.ceil((parameters + _SPARE_QUOTES) / maturities))


def _blocks(quoted_rows: np.ndarray, size: int, count: int) -> np.ndarray:
    """Evenly spaced runs of consecutive quoted dates. As in the paper, each block also holds the first date."""
    run_starts = np.linspace(1, len(quoted_rows) - size + 1, count).round().astype(int)
    runs = run_starts[:, None] + np.arange(size - 1)
    return quoted_rows[np.column_stack([np.zeros_like(run_starts), runs])]


def default_step(dates: int) -> int:
    """The most dates that a step adds, unless the user says otherwise."""
    return 1 if dates <= LONGEST_SHORT_SERIES else dates // _FULL_STEPS


def subset_sizes(first: int, dates: int, step: int) -> np.ndarray:
    """Sizes from `first` to `dates`, up to `step` apart; but closer while they are small, and one apart at the end."""
    sizes = [first]
    while sizes[-1] < dates:
        size = sizes[-1]
        added = min(step, size // _GROWTH_DIVISOR, (dates - size) // _REMAINDER_DIVISOR)
        sizes.append(size + max(added, 1))
    return np.array(sizes)
