"""A table of positive quotes as the horizon model takes it. Each row uses the quotes up to its own date."""

import numpy as np
import pandas as pd

from jaxcredit._curves.horizon_model import Predictors
from jaxcredit._curves.ticks import known_ticks

_WEEK = 5  # dates. Over so many, stale quotes have caught up and rounding matters little
# Half-lives, in dates.
_RECENT = 20
_USUAL = 250
_TREND = 5

_FIRST_MOVE = 0.02  # a day, in logs, until a maturity has shown a change of its own
_LEAST_MOVE = 1e-4  # so that quotes which have stood still are not taken to be certain


def predictors_of(quotes: pd.DataFrame, steps: int, years_added: np.ndarray | float) -> Predictors:
    """For forecasts of `steps` dates from each row, over which the quoted contracts lengthen by `years_added`."""
    logs = np.log(quotes)
    last_logs = logs.ffill()
    rows = np.arange(len(logs))[:, None]
    quoted_rows = 0 * logs + rows
    last_rows = quoted_rows.ffill()

    def a_week_before(table: pd.DataFrame) -> pd.DataFrame:
        """In a maturity's first week, its first value."""
        return table.shift(_WEEK).fillna(table.bfill().iloc[0])

    spans = quoted_rows - a_week_before(last_rows)
    moves = (logs - a_week_before(last_logs)).abs() / np.sqrt(spans.where(spans > 0))
    ticks_in_logs = known_ticks(quotes.to_numpy())[:, None] * np.exp(-last_logs.fillna(0).to_numpy())
    return Predictors(
        recent_move=_weighted_mean(moves, _RECENT, _FIRST_MOVE) + _LEAST_MOVE,
        usual_move=_weighted_mean(moves, _USUAL, _FIRST_MOVE) + _LEAST_MOVE,
        trend=_weighted_mean((logs - last_logs.shift()) / (quoted_rows - last_rows.shift()), _TREND, 0.0),
        roll_shift=_slopes(last_logs) * np.reshape(years_added, (-1, 1)),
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
