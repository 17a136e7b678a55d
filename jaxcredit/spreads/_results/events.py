"""Bad quotes and market moves, as tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit.spreads._data.surges import Surge, find_surge
from jaxcredit.spreads._kernels.episodes import LONGEST_BAD_QUOTE
from jaxcredit.spreads._results.spread_fit import SpreadFit

LASTING, TOO_EARLY, REVERSED = "lasting", "too early to tell", "reversed"

_ABOVE_A_MOVE = 2.0
_PART_OF_ERROR = 0.25  # of the largest date's, from which a neighbour counts as having the same error


class MarketMove(NamedTuple):
    first: int
    last: int
    p_value: float
    sudden: bool  # all of it came on one date
    peak: int | None = None  # of a surge, which fell back

    @classmethod
    def of_surge(cls, surge: Surge, rows: np.ndarray, p_value: float) -> "MarketMove":
        """`rows` are the dates of the curves that the surge was found in."""
        return cls(rows[surge.first], rows[surge.last], p_value, False, rows[surge.peak])


def bad_quote_table(spreads: pd.DataFrame, sizes: np.ndarray) -> pd.DataFrame:
    """From each cell's error, which is zero in a sound one."""
    rows, columns = np.nonzero((sizes != 0) & spreads.notna().to_numpy())
    quotes, errors = spreads.to_numpy()[rows, columns], sizes[rows, columns]
    cells = {"date": spreads.index[rows], "maturity": spreads.columns[columns]}
    return pd.DataFrame(cells | {"size": errors, "suggested": quotes - errors, "quote": quotes})


def move_table(cleaned: pd.DataFrame, found: Iterable[MarketMove]) -> pd.DataFrame:
    filled, quoted, rows = cleaned.ffill(), cleaned.notna().any(axis=1).to_numpy(), []
    for first, last, p_value, sudden, peak in sorted(found, key=lambda move: move[:2]):
        change = filled.iloc[last if peak is None else peak] - filled.iloc[max(first - 1, 0)]
        status = TOO_EARLY if sudden and quoted[first:].sum() <= LONGEST_BAD_QUOTE else LASTING
        status = status if peak is None else REVERSED
        largest = change.abs().idxmax()
        rows.append(
            (cleaned.index[first], cleaned.index[last], change.mean(), largest, change[largest], p_value, status)
        )
    return pd.DataFrame(rows, columns=["start", "end", "size", "maturity", "largest", "p_value", "status"])


def sort_outliers(fit: SpreadFit, p_value: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper's outliers as bad quotes and moves. A bad quote leaves at once, and the curve is back after it."""
    quoted = np.flatnonzero(fit._data.quoted)
    values = fit.spreads.to_numpy()[quoted]
    residuals = fit.residuals().to_numpy()[quoted]
    daily = np.hypot(np.asarray(fit.model.noise), np.nanmedian(np.abs(np.diff(values, axis=0)), axis=0))

    moves, suspects = [], {}
    in_move = np.zeros(len(values), bool)
    for first, last in calendars.runs(~fit.subset[quoted]):
        errors = _errors_in(residuals[first : last + 1], daily)
        if _stays(values, first, last, daily):
            moves.append(MarketMove(quoted[first], quoted[last], p_value, sudden=True))
        elif (surge := _surge_in_run(values, first, errors, daily)) is not None:
            moves.append(MarketMove.of_surge(surge, quoted, p_value))
        else:
            suspects[first, last] = errors
            continue
        in_move[first : last + 1] = True

    # The paper's errors have one variance throughout, but a market that is moving has more. Beside a move, an error
    # must therefore be well above that move's own steps.
    steps = np.linalg.norm(np.nan_to_num(np.diff(values, axis=0, prepend=values[:1]) / daily), axis=1)
    sizes = np.zeros(fit.spreads.shape)
    for (first, last), errors in suspects.items():
        nearby = slice(max(first - LONGEST_BAD_QUOTE, 0), last + LONGEST_BAD_QUOTE + 1)
        strengths = np.linalg.norm(errors / daily, axis=1)
        if strengths.max() >= _ABOVE_A_MOVE * steps[nearby][in_move[nearby]].max(initial=0):
            sizes[quoted[first : last + 1]] = errors
        else:
            moves.append(MarketMove.of_surge(Surge(first, first + int(strengths.argmax()), last), quoted, p_value))
    return bad_quote_table(fit.spreads, sizes), move_table(fit.spreads - sizes, moves)


def _errors_in(residuals: np.ndarray, daily: np.ndarray) -> np.ndarray:
    """On each date, the residuals of the maturities that stand out, and zero for the rest."""
    scores = np.nan_to_num(np.abs(residuals) / daily)
    largest = scores.max(axis=1, keepdims=True)
    return np.where(scores >= np.minimum(largest, np.maximum(2.0, largest / 4)), np.nan_to_num(residuals), 0.0)


def _stays(values: np.ndarray, first: int, last: int, daily: np.ndarray) -> bool:
    """Whether the curve after a run of outliers is still well away from where it was before."""
    if first == 0 or last == len(values) - 1:
        return first > 0
    before = pd.DataFrame(values[max(first - 2, 0) : first]).mean()
    inside = pd.DataFrame(values[first : last + 1]).median()
    after = pd.DataFrame(values[last + 1 : last + 3]).mean()
    return bool(np.nansum(((after - before) / daily) ** 2) > np.nansum(((inside - before) / daily) ** 2) / 2)


def _surge_in_run(values: np.ndarray, first: int, sizes: np.ndarray, daily: np.ndarray) -> Surge | None:
    """Judge a run of outliers by its largest error, with the dates beside it that share that error."""
    scores = np.nan_to_num(sizes / daily)
    largest = int(np.argmax(np.linalg.norm(scores, axis=1)))
    sharing = scores @ scores[largest] >= _PART_OF_ERROR * scores[largest] @ scores[largest]
    start, end = next(run for run in calendars.runs(sharing) if run[1] >= largest)
    return find_surge(values, first + start, first + end, np.nan_to_num(sizes[largest]))
