"""Bad quotes and market moves, as the tables that both searches give."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcredit.spreads._data.surges import Surge
from jaxcredit.spreads._kernels.episodes import LONGEST_BAD_QUOTE

# A move's status.
LASTING = "lasting"
TOO_EARLY = "too early to tell"
REVERSED = "reversed"


class MarketMove(NamedTuple):
    """A move, by rows of the spreads."""

    first: int
    last: int
    p_value: float
    sudden: bool  # whether it came as one jump, which may be the start of a bad quote if the series ends soon after
    peak: int | None = None  # of a surge, which fell back

    @classmethod
    def of_surge(cls, surge: Surge, rows: np.ndarray, p_value: float) -> Self:
        """`rows` says where the curves that the surge was found in lie among all the dates."""
        return cls(first=rows[surge.first], last=rows[surge.last], p_value=p_value, sudden=False, peak=rows[surge.peak])


class EventTables(NamedTuple):
    bad_quotes: pd.DataFrame
    market_moves: pd.DataFrame


def event_tables(spreads: pd.DataFrame, errors: np.ndarray, moves: Iterable[MarketMove]) -> EventTables:
    """`errors` holds each cell's error, which is zero in a sound one. Moves are measured without those errors."""
    return EventTables(_bad_quote_table(spreads, errors), _move_table(spreads - errors, moves))


def _bad_quote_table(spreads: pd.DataFrame, errors: np.ndarray) -> pd.DataFrame:
    rows, columns = np.nonzero((errors != 0) & spreads.notna().to_numpy())
    quotes = spreads.to_numpy()[rows, columns]
    sizes = errors[rows, columns]
    return pd.DataFrame(
        {
            "date": spreads.index[rows],
            "maturity": spreads.columns[columns],
            "size": sizes,
            "suggested": quotes - sizes,
            "quote": quotes,
        }
    )


def _move_table(cleaned: pd.DataFrame, moves: Iterable[MarketMove]) -> pd.DataFrame:
    filled = cleaned.ffill()
    quoted = cleaned.notna().any(axis=1).to_numpy()
    rows = []
    for move in sorted(moves, key=lambda move: (move.first, move.last)):
        furthest = move.last if move.peak is None else move.peak
        change = filled.iloc[furthest] - filled.iloc[max(move.first - 1, 0)]
        maturity = change.abs().idxmax()
        rows.append(
            {
                "start": cleaned.index[move.first],
                "end": cleaned.index[move.last],
                "size": change.mean(),
                "maturity": maturity,
                "largest": change[maturity],
                "p_value": move.p_value,
                "status": _status(move, quoted),
            }
        )
    return pd.DataFrame(rows, columns=["start", "end", "size", "maturity", "largest", "p_value", "status"])


def _status(move: MarketMove, quoted: np.ndarray) -> str:
    if move.peak is not None:
        return REVERSED
    if move.sudden and quoted[move.first :].sum() <= LONGEST_BAD_QUOTE:
        return TOO_EARLY
    return LASTING
