"""Joining new rows to the spreads of an earlier search."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.notes import warn
from jaxcredit._curves.revisions import revise
from jaxcredit.spreads._data.curves import SpreadData, SpreadsLike, prepare


def with_new_rows(
    old: SpreadData, spreads: SpreadsLike, maturities: ArrayLike | None, dt: ArrayLike | None
) -> SpreadData:
    """The old spreads with any corrections, and then the later rows. The arguments are `ForwardSearch.update`'s."""
    given = _checked_rows(spreads, maturities, old.spreads.columns)
    history, later = _history_and_later_rows(old.spreads, given)
    joined = pd.concat([history, later])

    if dt is None:
        # The old gaps may have come from the user's own dt, so the calendar's gaps are scaled to match them.
        scale = np.median(old.gaps) / np.median(calendars.gaps_in_years(history.index))
        dt = scale * calendars.gaps_in_years(joined.index)[len(old.gaps) :]
    elif np.size(dt) == len(given):
        dt = np.ravel(dt)[len(given) - len(later) :]
    return prepare(joined, None, np.r_[old.gaps, np.broadcast_to(dt, len(later))])


def _checked_rows(spreads: SpreadsLike, maturities: ArrayLike | None, old_maturities: pd.Index) -> pd.DataFrame:
    if isinstance(spreads, pd.Series):  # one date's row
        spreads = spreads.to_frame().T.infer_objects()
    if not isinstance(spreads, pd.DataFrame):
        if maturities is None:
            raise InputError("Give maturities= for the columns of an array, or pass a table with named columns.")
        spreads = np.atleast_2d(spreads)
    rows = prepare(spreads, maturities, dt=1.0, allow_empty=True).spreads  # any dt: the gaps are found later
    if list(rows.columns) != list(old_maturities):
        raise InputError(f"The new spreads must have the search's maturities, {list(old_maturities)}.")
    return rows


def _history_and_later_rows(history: pd.DataFrame, given: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Without dates every given row is new. With them, rows that the history has already may correct it."""
    if not calendars.is_dated(history.index):
        return history, given.set_axis(calendars.following(history.index, len(given)))
    if not calendars.is_dated(given.index):
        raise InputError(f"The new spreads need dates after {calendars.iso(history.index[-1])}, the last one so far.")
    corrected, later, cautions = revise(history, given)
    warn(*map(DataWarning, cautions))
    return corrected, later
