"""What backtests of curves share: the window that a model is fitted on, and the random walk as a forecaster."""

import numpy as np
import pandas as pd

from jaxcredit._base.types import Array
from jaxcredit._curves.random_walk import Changes, RandomWalk
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.inference.internal import Forecaster, Forecasts
from jaxcredit.inference.internal_kernels import (
    NormalPrior,
    Objective,
    map_parameters,
    on_host,
    optimize_from_host,
    starting_point,
)
from jaxcredit.numerics.padding import pad, padded_capacity
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.numerics.student import StudentMixture

RANDOM_WALK = "random walk"
WINDOW = 1250  # the dates that a fit uses by default: five years
_FIRST_CHANGES = 60  # of each series, from which the random walk's covariance starts
_TOLERANCE = 0.005  # of the random walk's log-likelihood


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
        changes = _changes(levels, ticks[rows], in_log)
        training_rows = held_out.start - rows.start
        model, first_covariance = _fit(changes, training_rows)

        predictions = on_host(model.run(first_covariance, _first_rows(changes, len(levels))))
        tested = slice(training_rows, len(levels))
        log_scores = predictions.log_likelihood[tested]
        law = StudentMixture(
            weights=np.ones(1),
            locations=_last_values(levels)[tested, :, None],
            scales=predictions.scales[tested, :, None],
            tail=float(model.tail),
        )
        outcomes = levels.to_numpy()[tested]
        if in_log:
            return in_logs(log_scores, law, outcomes)
        return Forecasts(log_scores, law.quantiles(np.array(QUANTILE_LEVELS)), law.cdf(outcomes))

    return forecast


def _fit(changes: Changes, rows: int) -> tuple[RandomWalk, np.ndarray]:
    """The walk that fits the first `rows` changes best, and the covariance that it starts from."""
    training = _first_rows(changes, rows)
    first_covariance = _first_covariance(training)
    parameter_map, guess = map_parameters(RandomWalk(decay=0.95, tail=0.3, scale=0.5))
    objective = Objective(parameter_map, guess, (first_covariance, training), _log_likelihood_terms)
    start = np.asarray(starting_point(parameter_map, guess))
    flat_prior = NormalPrior(start, np.zeros_like(start))
    end, _ = optimize_from_host(objective, start, rows, flat_prior, _TOLERANCE)
    return objective.model_at(end.point), first_covariance


def _log_likelihood_terms(model: RandomWalk, first_covariance: Array, changes: Changes) -> Array:
    return model.run(first_covariance, changes).log_likelihood


def _first_rows(changes: Changes, rows: int) -> Changes:
    return Changes(*(pad(part[:rows], 0, padded_capacity(rows)) for part in changes))


def _last_values(table: pd.DataFrame) -> np.ndarray:
    """For each cell, its column's latest value on an earlier row."""
    return table.ffill().shift().to_numpy()


def _changes(levels: pd.DataFrame, ticks: np.ndarray, in_log: bool) -> Changes:
    last = _last_values(levels)
    changes = levels.to_numpy() - last
    row_numbers = np.arange(len(levels))[:, None]
    gaps = row_numbers - _last_values(0 * levels + row_numbers)

    # A forecast may use only the tick known the day before. In logs a tick is that share of the last quote.
    known_tick = np.roll(ticks, 1)[:, None] * np.exp(-last * in_log)
    rounding_variance = known_tick**2 / 6  # tick² / 12 at each end of a change
    return Changes(
        values=np.nan_to_num(changes),
        observed=~np.isnan(changes),
        gaps=np.nan_to_num(gaps, nan=1.0),
        rounding_variance=np.nan_to_num(rounding_variance, nan=1.0),
        active=np.ones(len(levels), bool),
    )


def _first_covariance(changes: Changes) -> np.ndarray:
    """The covariance of each series' first changes. One that never moved takes the mean variance of all."""
    early = changes.observed & (changes.observed.cumsum(axis=0) <= _FIRST_CHANGES)
    scaled = early * changes.values / np.sqrt(np.maximum(changes.gaps * early.sum(axis=0), 1))
    covariance = scaled.T @ scaled
    never_moved = ~scaled.any(axis=0)
    return covariance + np.diag(never_moved * np.diagonal(covariance).mean())
