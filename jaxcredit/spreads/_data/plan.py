"""The starting blocks and subset sizes of a forward search."""

import numpy as np

from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.subset_growth import LONGEST_DATE_BY_DATE, Plan


def block_size(padded: int, maturities: int, factors: int) -> int:
    """About the root of the length, but enough to estimate the parameters and the scatter."""
    return max(round(padded**0.5), maturities + 3, -(-(4 * factors + maturities + 4) // maturities))


def make_plan(data: SpreadData, factors: int, step: int | None, distance: str, criterion: str) -> Plan:
    quoted, padded = np.flatnonzero(data.quoted), padded_length(len(data.spreads))
    size = block_size(padded, data.spreads.shape[1], factors)
    firsts = np.linspace(1, len(quoted) - size + 1, -(-padded // size)).round().astype(int)
    # Every block also holds the first date, as in the paper.
    blocks = quoted[np.c_[np.zeros_like(firsts), firsts[:, None] + np.arange(size - 1)]]
    most = len(subset_sizes(size, padded, step or default_step(padded)))
    sizes = subset_sizes(size, len(quoted), step or default_step(padded))
    complete = bool(data.spreads[data.quoted].notna().all().all())
    return Plan(blocks, pad(sizes, sizes[-1], max(most, len(sizes))), distance, criterion, complete)


def default_step(dates: int) -> int:
    return 1 if dates <= LONGEST_DATE_BY_DATE else dates // 30


def subset_sizes(first: int, dates: int, step: int) -> np.ndarray:
    """Sizes up to `step` apart, but close together while the subset is small and one apart near the end."""
    sizes = [first]
    while sizes[-1] < dates:
        sizes.append(sizes[-1] + max(1, min(step, sizes[-1] // 3, (dates - sizes[-1]) // 6)))
    return np.array(sizes)
