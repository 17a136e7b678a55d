"""The starting blocks and subset sizes of a forward search.

Their number depends on the padded length alone, so that series of similar lengths share one compiled search.
"""

import math

import numpy as np

from jaxcredit.numerics.padding import pad
from jaxcredit.statespace._kernels.search_problem import LONGEST_SHORT_SERIES, BlockCriterion, SearchSchedule

FEWEST_DATES = 20  # of any search, so that its monitored half has ten steps
_SETTLING_DATES = 4  # beyond two blocks, so that the subset grows a little before the monitored half
_SPARE_DATES = 3  # in a block, beyond one a column, so that the scatter is not close to singular
_SPARE_CELLS = 4  # in a block, beyond one a parameter
_FULL_STEPS = 30  # of this many would cross a long series. More would cost time in every simulated search
_GROWTH_DIVISOR = 3  # a step adds at most a third of the subset, so that the last fit is a good start for the next
_REMAINDER_DIVISOR = 6  # and at most a sixth of the dates still outside, since outliers join at the end


def make_schedule(
    observed: np.ndarray, parameters: int, step: int | None, distance: str, criterion: BlockCriterion
) -> SearchSchedule:
    """The schedule of a search that adds up to `step` dates at a time, or by default `default_step` of them.

    `observed` is a mask of the cells that have data, with any padding. `parameters` is how many are estimated.
    """
    padded, cells = observed.shape
    rows = np.flatnonzero(observed.any(axis=1))
    first_size = block_size(padded, cells, parameters)
    step = step or default_step(padded)

    sizes = subset_sizes(first_size, len(rows), step)
    padded_steps = max(len(subset_sizes(first_size, padded, step)), len(sizes))
    return SearchSchedule(
        blocks=_blocks(rows, first_size, count=math.ceil(padded / first_size)),
        sizes=pad(sizes, sizes[-1], padded_steps),
        distance=distance,
        criterion=criterion,
        complete=bool(observed[rows].all()),
    )


def block_size(dates: int, cells: int, parameters: int) -> int:
    """About √T dates, as in the paper, but enough to estimate the parameters and the scatter."""
    return max(round(dates**0.5), cells + _SPARE_DATES, math.ceil((parameters + _SPARE_CELLS) / cells))


def fewest_dates(padded: int, cells: int, parameters: int) -> int:
    """How many dates a search needs."""
    return max(FEWEST_DATES, 2 * block_size(padded, cells, parameters) + _SETTLING_DATES)


def _blocks(rows: np.ndarray, size: int, count: int) -> np.ndarray:
    """Evenly spaced runs of consecutive observed dates. As in the paper, each block also holds the first date."""
    run_starts = np.linspace(1, len(rows) - size + 1, count).round().astype(int)
    runs = run_starts[:, None] + np.arange(size - 1)
    return rows[np.column_stack([np.zeros_like(run_starts), runs])]


def default_step(dates: int) -> int:
    """The most dates that a step of the paper's search adds, unless the user says otherwise."""
    return 1 if dates <= LONGEST_SHORT_SERIES else long_step(dates)


def long_step(dates: int) -> int:
    """A step that keeps the number of refits small. The last dates still join one at a time."""
    return max(dates // _FULL_STEPS, 1)


def subset_sizes(first: int, dates: int, step: int) -> np.ndarray:
    """Sizes from `first` to `dates`, up to `step` apart; but closer while they are small, and one apart at the end."""
    sizes = [first]
    while sizes[-1] < dates:
        size = sizes[-1]
        added = min(step, size // _GROWTH_DIVISOR, (dates - size) // _REMAINDER_DIVISOR)
        sizes.append(size + max(added, 1))
    return np.array(sizes)
