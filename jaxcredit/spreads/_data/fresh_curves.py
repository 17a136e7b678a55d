"""A history of curves as the robust search sees it: the changes between its fresh curves.

A curve is fresh if it has a quote that is not a repeat of that maturity's last one. Change number t leads from fresh
curve t to fresh curve t + 1. `_kernels/episodes.py` defines the letters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.episodes import ChangeDesign


class FreshCurves(NamedTuple):
    """Where the fresh curves are. The methods take the values, which change as the search takes out bad quotes."""

    rows: np.ndarray  # of the fresh curves, among all the dates
    date_count: int  # of all the dates
    design: ChangeDesign

    @property
    def change_count(self) -> int:
        return len(self.rows) - 1

    def changes(self, values: np.ndarray) -> np.ndarray:
        """y(t + 1) − y(t), padded."""
        y = self._centred(values)
        return self._padded(y[1:] - y[:-1])

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """v(t) = y(t + 1) − Φ y(t), padded."""
        y = self._centred(values)
        return self._padded(y[1:] - y[:-1] @ self.design.decay.T)

    def dates_with_repeats(self, first_change: int, length: int) -> slice:
        """The dates of the `length` fresh curves that follow a change, and the stale dates that repeat them."""
        boundaries = np.append(self.rows, self.date_count)
        return slice(boundaries[first_change + 1], boundaries[first_change + 1 + length])

    def by_date(self, by_change: np.ndarray) -> np.ndarray:
        """Each change's value on the date that it leads to, and zero on the other dates."""
        values = np.zeros(self.date_count)
        values[self.rows[1:]] = by_change[: self.change_count]
        return values

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """y: the fresh curves less each maturity's median. A missing cell holds the maturity's last quote."""
        filled = pd.DataFrame(values[self.rows]).ffill().bfill().to_numpy()
        return filled - np.median(filled, axis=0)

    def _padded(self, by_change: np.ndarray) -> np.ndarray:
        return pad(by_change, 0.0, len(self.design.observed))


def find_fresh_curves(data: SpreadData, decay: np.ndarray, tick: float) -> FreshCurves:
    """`decay` is Φ, and `tick` is what the quotes are rounded to."""
    spreads = data.spreads
    nothing_new = spreads.isna() | (spreads == spreads.ffill().shift())
    stale = data.quoted & nothing_new.all(axis=1).to_numpy()
    rows = np.flatnonzero(data.quoted & ~stale)

    # Time runs in usual gaps. It stands still on a stale date, and a gap shorter than the usual one counts as usual.
    steps = np.r_[0.0, np.maximum(data.gaps / np.median(data.gaps), 1)]
    times = np.cumsum(np.where(stale, 0.0, steps))
    quote_times = pd.DataFrame(np.where(spreads.notna(), times[:, None], np.nan)[rows])
    ages = (quote_times - quote_times.ffill().shift()).to_numpy()[1:]

    padded = padded_length(len(spreads))
    design = ChangeDesign(
        observed=pad(~np.isnan(ages), False, padded),
        ages=pad(np.nan_to_num(ages, nan=1.0), 1.0, padded),
        decay=decay,
        rounding_variance=np.array(tick**2 / 12),
    )
    return FreshCurves(rows, len(spreads), design)
