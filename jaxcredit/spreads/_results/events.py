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
    spreads, quoted = fit.spreads, np.flatnonzero(fit._data.quoted)
    values, noise = spreads.to_numpy()[quoted], np.asarray(fit.model.noise)
    daily = np.hypot(noise, np.nanmedian(np.abs(np.diff(values, axis=0)), axis=0))
    residuals, sizes, moves = fit.residuals().to_numpy(), np.zeros(spreads.shape), []

    def apart(one: np.ndarray, other: np.ndarray) -> float:
        return np.nansum(((one - other) / daily) ** 2)

    for first, last in calendars.runs(~fit.subset[quoted]):
        before, after = (
            pd.DataFrame(each).mean().to_numpy()
            for each in (values[max(first - 2, 0) : first], values[last + 1 : last + 3])
        )
        inside = pd.DataFrame(values[first : last + 1]).median().to_numpy()
        if first > 0 and (last == len(values) - 1 or apart(after, before) > apart(inside, before) / 2):
            moves.append(MarketMove(quoted[first], quoted[last], p_value, sudden=True))
            continue
        for row in quoted[first : last + 1]:
            scores = np.nan_to_num(np.abs(residuals[row]) / daily)
            sizes[row] = np.where(scores >= min(scores.max(), max(2.0, scores.max() / 4)), residuals[row], 0.0)
        run = quoted[first : last + 1]
        if (surge := _surge_in_run(values, first, sizes[run], daily)) is not None:
            sizes[run] = 0.0
            moves.append(MarketMove.of_surge(surge, quoted, p_value))
    return bad_quote_table(spreads, sizes), move_table(spreads - np.nan_to_num(sizes), moves)


def _surge_in_run(values: np.ndarray, first: int, sizes: np.ndarray, daily: np.ndarray) -> Surge | None:
    """Judge a run of outliers by its largest error, with the dates beside it that share that error."""
    scores = np.nan_to_num(sizes / daily)
    largest = int(np.argmax(np.linalg.norm(scores, axis=1)))
    sharing = scores @ scores[largest] >= _PART_OF_ERROR * scores[largest] @ scores[largest]
    start, end = next(run for run in calendars.runs(sharing) if run[1] >= largest)
    return find_surge(values, first + start, first + end, np.nan_to_num(sizes[largest]))
