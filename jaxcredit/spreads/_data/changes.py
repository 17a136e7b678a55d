"""A history of curves as the changes between its fresh ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._kernels.episodes import Pattern


class Changes(NamedTuple):
    rows: np.ndarray  # of the fresh curves: those with a quote that is not a repeat
    pattern: Pattern

    def of(self, values: np.ndarray, carry: np.ndarray | None = None) -> np.ndarray:
        """Each fresh curve less the last, or less what `carry` keeps of the last one's deviation from the median."""
        fresh = pd.DataFrame(values[self.rows]).ffill().bfill().to_numpy()
        fresh = fresh - np.median(fresh, axis=0)
        return pad(fresh[1:] - (fresh[:-1] if carry is None else fresh[:-1] @ carry.T), 0.0, len(self.pattern.seen))

    def covered(self, first: int, count: int, length: int) -> slice:
        """The dates of `count` fresh curves from change number `first` on, with their repeats."""
        return slice(self.rows[first + 1], np.append(self.rows, length)[first + 1 + count])


def find_changes(spreads: pd.DataFrame, gaps: np.ndarray, carry: np.ndarray, tick: float) -> Changes:
    quoted = spreads.notna().any(axis=1).to_numpy()
    repeats = quoted & (spreads.isna() | (spreads == spreads.ffill().shift())).all(axis=1).to_numpy()
    rows, room = np.flatnonzero(quoted & ~repeats), padded_length(len(spreads))
    # Time stands still on a stale date, and a gap shorter than the usual one counts as usual.
    times = np.cumsum(np.r_[0.0, np.maximum(gaps / np.median(gaps), 1)] * ~repeats)
    seen_at = (0 * spreads + times[:, None]).iloc[rows]
    ages = (seen_at - seen_at.ffill().shift()).to_numpy()[1:]
    pattern = Pattern(
        pad(~np.isnan(ages), False, room), pad(np.nan_to_num(ages, nan=1.0), 1.0, room), carry, np.array(tick**2 / 12)
    )
    return Changes(rows, pattern)
