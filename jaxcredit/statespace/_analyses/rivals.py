"""The simple forecasters that a model must beat: a random walk, and its counterpart for counts.

Each is tuned by maximum likelihood on the rows before the holdout, at the horizon that it is judged on. A forecast
belongs to the row of its first step, so one that is h steps ahead from row t is for row t + h − 1.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize, special

from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import (
    NormalPrior,
    Objective,
    map_parameters,
    on_host,
    optimize_from_host,
    starting_point,
)
from jaxcredit.numerics.padding import pad, padded_capacity
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.statespace._kernels.random_walk import Changes, RandomWalk

ByCell = Float[np.ndarray, "time series"]

RANDOM_WALK = "random walk"
_FIRST_CHANGES = 60  # of each series, from which the random walk's covariance starts
_TOLERANCE = 0.005  # of the random walk's log-likelihood
_LARGEST_COORDINATE = 8.0  # of the count walk, in logits or logs. Beyond it nothing changes but the rounding


def walk_forecasts(
    levels: pd.DataFrame, ticks: np.ndarray, training_rows: int, steps: int = 1, *, repeats: bool = False
) -> tuple[np.ndarray, StudentMixture]:
    """The `RandomWalk`'s log scores and laws, from each row after the training rows whose target is in the table.

    Args:
        levels: The data.
        ticks: What the levels are rounded to, as far as is known before each row. It broadcasts to their shape.
        training_rows: How many of the first rows tune the walk.
        steps: How far ahead it forecasts.
        repeats: Whether a row may repeat the last one, as a stale curve does. It needs ticks above zero, and one step.
    """
    changes = _changes(levels, ticks, steps=1)
    targets = _changes(levels, ticks, steps)
    first_covariance = _first_covariance(_first_rows(changes, training_rows))
    model = _fit(first_covariance, changes, targets, training_rows - steps + 1, repeats)

    rows = len(levels)
    predictions = on_host(model.run(first_covariance, _first_rows(changes, rows), _first_rows(targets, rows), repeats))
    tested = slice(training_rows, rows - steps + 1)
    probability = predictions.repeat_probability[tested, None, None]
    scales = np.stack([predictions.scales[tested], np.sqrt(targets.rounding_variance[tested])], axis=-1)
    components = slice(2 if repeats else 1)  # a move, and a repeat
    law = StudentMixture(
        weights=np.concatenate([1 - probability, probability], axis=-1)[..., components],
        locations=last_values(levels)[tested, :, None],
        scales=scales[..., components],
        tail=float(model.tail),
    )
    return predictions.log_likelihood[tested], law


def _fit(first_covariance: np.ndarray, changes: Changes, targets: Changes, rows: int, repeats: bool) -> RandomWalk:
    """The walk that predicts the first `rows` targets best."""
    first_guess = RandomWalk(decay=0.95, tail=0.3, scale=0.5, repeats=0.9, repeat_decay=0.95)
    parameter_map, guess = map_parameters(first_guess, fixed=() if repeats else ("repeats", "repeat_decay"))
    data = (first_covariance, _first_rows(changes, rows), _first_rows(targets, rows), repeats)
    objective = Objective(parameter_map, guess, data, _log_likelihood_terms)
    start = np.asarray(starting_point(parameter_map, guess))
    flat_prior = NormalPrior(start, np.zeros_like(start))
    end, _ = optimize_from_host(objective, start, rows, flat_prior, _TOLERANCE)
    return objective.model_at(end.point)


def _log_likelihood_terms(model: RandomWalk, *data: Any) -> Array:
    return model.run(*data).log_likelihood


def _first_rows(changes: Changes, rows: int) -> Changes:
    return Changes(*(pad(part[:rows], 0, padded_capacity(rows)) for part in changes))


def last_values(table: pd.DataFrame) -> ByCell:
    """For each cell, its column's latest value on an earlier row."""
    return table.ffill().shift().to_numpy()


def _changes(levels: pd.DataFrame, ticks: np.ndarray, steps: int) -> Changes:
    """For each row t, the changes from the last values before t to those of row t + `steps` − 1."""
    last = last_values(levels)
    changes = levels.shift(1 - steps).to_numpy() - last
    row_numbers = np.arange(len(levels))[:, None]
    gaps = row_numbers + steps - 1 - last_values(0 * levels + row_numbers)
    rounding_variance = np.broadcast_to(ticks**2 / 6, changes.shape)  # tick² / 12 at each end of a change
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


class NegativeBinomial(NamedTuple):
    """Independent counts, each with the variance μ + μ² / φ."""

    mean: ByCell  # μ
    dispersion: float  # φ

    def log_probability(self, counts: ByCell) -> ByCell:
        mu, phi = self
        log_choices = special.gammaln(counts + phi) - special.gammaln(phi) - special.gammaln(counts + 1)
        return log_choices + counts * np.log(mu / (mu + phi)) - phi * np.log1p(mu / phi)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        mu, phi = self
        return np.where(counts < 0, 0.0, special.betainc(phi, np.maximum(counts, 0) + 1, phi / (mu + phi)))


def count_walk(counts: pd.DataFrame, training_rows: int, steps: int) -> NegativeBinomial:
    """The law that each row's earlier counts give to those `steps` − 1 rows later. Each series has the mean

        μ = (1 − w) × its exponentially weighted mean + w × its mean so far

    That is the forecast of a level that walks, pulled back so that a run of zeros cannot rule out a count. The mean so
    far includes half a count. The decay, w and the dispersion are the same for all the series.
    """
    earlier = counts.shift()
    mean_so_far = ((earlier.fillna(0).cumsum() + 0.5) / earlier.notna().cumsum().clip(lower=1)).to_numpy()
    targets = counts.shift(1 - steps).to_numpy()
    tuned = slice(1, training_rows - steps + 1)

    def law_at(point: np.ndarray) -> NegativeBinomial:
        response, pull = special.expit(point[:2])
        recent = earlier.ewm(alpha=response).mean().to_numpy()
        recent = np.where(np.isnan(recent), mean_so_far, recent)
        return NegativeBinomial((1 - pull) * recent + pull * mean_so_far, np.exp(point[2]))

    def loss(point: np.ndarray) -> float:
        return -np.nansum(law_at(point).log_probability(targets)[tuned])

    best = optimize.minimize(
        loss, np.zeros(3), method="L-BFGS-B", bounds=[(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)] * 3
    )
    return law_at(best.x)
