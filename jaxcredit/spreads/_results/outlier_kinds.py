"""Sorting the outliers of the paper's search into bad quotes and market moves.

The search only names dates. Each run of consecutive outliers is then, in this order:

1. a lasting move, if the curve does not come back after it;
2. a surge, if the curve built up to it or fell back from it over several dates (`_data/surges.py`);
3. a surge too, if it lies beside a move and does not stand well above that move's own steps;
4. or else a bad quote, whose errors are the residuals from the fit without the outliers.

Sizes are compared in units of each maturity's usual change, and rows count only the dates that have a spread.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit.spreads._data.surges import Surge, find_surge
from jaxcredit.spreads._kernels.episodes import LONGEST_BAD_QUOTE
from jaxcredit.spreads._results.events import EventTables, MarketMove, event_tables
from jaxcredit.spreads._results.spread_fit import SpreadFit

# A maturity shares in its date's error if its residual passes both of these. The date's largest residual always does.
_LEAST_ERROR = 2.0  # usual changes, below which it could be noise
_LEAST_SHARE_OF_LARGEST = 0.25  # below which it could be a side effect of the largest. Dates in a run use this too
_CURVES_AROUND = 2  # their mean is the level before a run, or after it
_LASTING_SHARE = 0.5  # of a run's squared departure from the level before it, which must remain after it
_ABOVE_A_MOVE = 2.0  # the paper's errors have one variance throughout, but a market that is moving has more


class _Suspect(NamedTuple):
    """A run of outliers that came and left as a bad quote does."""

    first: int
    last: int
    errors: np.ndarray  # by date of the run and maturity


def sort_outliers(fit: SpreadFit, p_value: float) -> EventTables:
    """The events behind the dates that `fit` leaves out. Every move gets the whole search's `p_value`."""
    rows = np.flatnonzero(fit._data.quoted)
    curves = fit.spreads.to_numpy()[rows]
    residuals = fit.residuals().to_numpy()[rows]
    median_changes = np.nanmedian(np.abs(np.diff(curves, axis=0)), axis=0)
    usual_changes = np.hypot(np.asarray(fit.model.noise), median_changes)

    moves = []
    suspects = []
    in_move = np.zeros(len(curves), bool)
    for first, last in calendars.runs(~fit.subset[rows]):
        run_errors = _outstanding_residuals(residuals[first : last + 1], usual_changes)
        move: MarketMove | None
        if _lasts(curves, first, last, usual_changes):
            move = MarketMove(rows[first], rows[last], p_value, sudden=True)
        else:
            surge = _surge_in_run(curves, first, run_errors, usual_changes)
            move = None if surge is None else MarketMove.of_surge(surge, rows, p_value)
        if move is None:
            suspects.append(_Suspect(first, last, run_errors))
        else:
            moves.append(move)
            in_move[first : last + 1] = True

    changes = np.nan_to_num(np.diff(curves, axis=0, prepend=curves[:1]) / usual_changes)
    move_steps = np.where(in_move, np.linalg.norm(changes, axis=1), 0.0)
    errors = np.zeros(fit.spreads.shape)
    for first, last, run_errors in suspects:
        nearby = slice(max(first - LONGEST_BAD_QUOTE, 0), last + LONGEST_BAD_QUOTE + 1)
        error_norms = np.linalg.norm(run_errors / usual_changes, axis=1)
        if error_norms.max() >= _ABOVE_A_MOVE * move_steps[nearby].max():
            errors[rows[first : last + 1]] = run_errors
        else:
            peak = first + int(error_norms.argmax())
            moves.append(MarketMove.of_surge(Surge(first, peak, last), rows, p_value))
    return event_tables(fit.spreads, errors, moves)


def _outstanding_residuals(residuals: np.ndarray, usual_changes: np.ndarray) -> np.ndarray:
    """On each date, the residuals of the maturities that stand out, and zero for the rest."""
    scores = np.nan_to_num(np.abs(residuals) / usual_changes)
    largest = scores.max(axis=1, keepdims=True)
    cutoff = np.minimum(largest, np.maximum(_LEAST_ERROR, _LEAST_SHARE_OF_LARGEST * largest))
    return np.where(scores >= cutoff, np.nan_to_num(residuals), 0.0)


def _lasts(curves: np.ndarray, first: int, last: int, usual_changes: np.ndarray) -> bool:
    """Whether the curve after a run of outliers is still well away from where it was before."""
    if first == 0:
        return False
    if last == len(curves) - 1:
        return True
    before = pd.DataFrame(curves[max(first - _CURVES_AROUND, 0) : first]).mean()
    during = pd.DataFrame(curves[first : last + 1]).median()
    after = pd.DataFrame(curves[last + 1 : last + 1 + _CURVES_AROUND]).mean()
    departure = np.nansum(((during - before) / usual_changes) ** 2)
    remaining = np.nansum(((after - before) / usual_changes) ** 2)
    return bool(remaining > _LASTING_SHARE * departure)


def _surge_in_run(curves: np.ndarray, first: int, errors: np.ndarray, usual_changes: np.ndarray) -> Surge | None:
    """Judge the run that starts at row `first` by its largest error, with the dates beside it that share that error."""
    scores = np.nan_to_num(errors / usual_changes)
    largest = int(np.argmax(np.linalg.norm(scores, axis=1)))
    shares_error = scores @ scores[largest] >= _LEAST_SHARE_OF_LARGEST * scores[largest] @ scores[largest]
    start, end = next((start, end) for start, end in calendars.runs(shares_error) if end >= largest)
    return find_surge(curves, first + start, first + end, np.nan_to_num(errors[largest]))
