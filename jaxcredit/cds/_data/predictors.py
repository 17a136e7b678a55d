"""A market as the horizon model takes it. Each row uses the quotes up to its own date."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._model import schedule
from jaxcredit.cds._model.horizon_model import Predictors

_WEEK = 5  # dates. Over so many, stale quotes have caught up and rounding matters little
# Half-lives, in dates.
_RECENT = 20
_USUAL = 250
_TREND = 5

_FIRST_MOVE = 0.02  # a day, in logs, until a maturity has shown a change of its own
_LEAST_MOVE = 1e-4  # so that quotes which have stood still are not taken to be certain


def predictors_of(market: Market, steps: int, *, rolling: bool) -> Predictors:
    """For forecasts of `steps` dates from each row.

    If `rolling`, they are of the contracts that will then be quoted. If not, they are of the row's own contracts.
    """
    logs = np.log(market.spreads)
    last_logs = logs.ffill()
    rows = np.arange(len(logs))[:, None]
    quoted_rows = 0 * logs + rows
    last_rows = quoted_rows.ffill()

    def a_week_before(table: pd.DataFrame) -> pd.DataFrame:
        """In a maturity's first week, its first value."""
        return table.shift(_WEEK).bfill().fillna(table.bfill())

    spans = quoted_rows - a_week_before(last_rows)
    moves = (logs - a_week_before(last_logs)).abs() / np.sqrt(spans.where(spans > 0))
    ticks_in_logs = known_ticks(market.spreads.to_numpy())[:, None] * np.exp(-last_logs.fillna(0).to_numpy())
    return Predictors(
        recent_move=_weighted_mean(moves, _RECENT, _FIRST_MOVE) + _LEAST_MOVE,
        usual_move=_weighted_mean(moves, _USUAL, _FIRST_MOVE) + _LEAST_MOVE,
        trend=_weighted_mean((logs - last_logs.shift()) / (quoted_rows - last_rows.shift()), _TREND, 0.0),
        roll_shift=_slopes(last_logs) * (_years_added(market, steps)[:, None] if rolling else 0.0),
        rounding_variance=ticks_in_logs**2 / 6,  # tick² / 12 at each end of a change
        dates=steps + (rows - last_rows).fillna(0).to_numpy(),
    )


def _weighted_mean(table: pd.DataFrame, half_life: float, before_any: float) -> np.ndarray:
    return np.nan_to_num(table.ewm(halflife=half_life).mean().to_numpy(), nan=before_any)


def _slopes(logs: pd.DataFrame) -> np.ndarray:
    """Of the log curve in the maturity, a year. They are smoothed, since quotes are rounded."""
    if logs.shape[1] == 1:
        return np.zeros(logs.shape)
    slopes = np.gradient(logs.to_numpy(), logs.columns.to_numpy(float), axis=1)
    return _weighted_mean(pd.DataFrame(slopes), _TREND, 0.0)


def _years_added(market: Market, steps: int) -> np.ndarray:
    """From each row, how much later the contracts that are quoted `steps` dates on will end."""
    index = market.spreads.index
    future = calendars.following(index, steps)
    if not (market.roll and calendars.is_dated(future)):
        return np.zeros(len(index))
    days = np.concatenate([np.asarray(calendars.timestamps(part), "datetime64[D]") for part in (index, future)])
    quarters = schedule.roll_quarter(days)
    return schedule.QUARTER * (quarters[steps:] - quarters[:-steps])
