"""What backtests of curves share: the window that a model is fitted on, and the random walk as a forecaster."""

import numpy as np
import pandas as pd

from jaxcredit._curves.ticks import known_ticks
from jaxcredit.inference.internal import Forecaster, Forecasts
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.statespace.internal import last_values, walk_forecasts

WINDOW = 1250  # the dates that a fit uses by default: five years


def window_before(table: pd.DataFrame, stop: int, window: int | None) -> slice:
    """The rows before `stop` that hold the last `window` dates with values; all of them for None."""
    rows_with_values = np.flatnonzero(table.iloc[:stop].notna().any(axis=1))
    kept = rows_with_values[-window:] if window else rows_with_values
    return slice(int(kept[0]), stop)


def in_logs(log_scores: np.ndarray, law: StudentMixture, log_outcomes: np.ndarray) -> Forecasts:
    """Forecasts of positive values, from the laws of their logs."""
    with np.errstate(over="ignore"):  # a far quantile of a heavy tail may be infinite
        quantiles = np.exp(law.quantiles(np.array(QUANTILE_LEVELS)))
        return Forecasts(log_scores, quantiles, law.cdf(log_outcomes))


def random_walk(table: pd.DataFrame, window: int | None, in_log: bool = True) -> Forecaster:
    """The rival, tuned by maximum likelihood on the `window` before each stretch of held-out rows.

    It is a walk in the logs of the quotes, or without `in_log` in the quotes themselves.
    """
    ticks = known_ticks(table.to_numpy())

    def forecast(held_out: slice) -> Forecasts:
        rows = slice(window_before(table, held_out.start, window).start, held_out.stop)
        levels = np.log(table.iloc[rows]) if in_log else table.iloc[rows]
        training_rows = held_out.start - rows.start
        # A forecast may use only the tick known the day before. In logs a tick is that share of the last quote.
        row_ticks = np.roll(ticks[rows], 1)[:, None] * np.exp(-last_values(levels) * in_log)
        log_scores, law = walk_forecasts(levels, row_ticks, training_rows)
        tested = slice(training_rows, len(levels))
        outcomes = levels.to_numpy()[tested]
        if in_log:
            return in_logs(log_scores, law, outcomes)
        return Forecasts(log_scores, law.quantiles(np.array(QUANTILE_LEVELS)), law.cdf(outcomes))

    return forecast
