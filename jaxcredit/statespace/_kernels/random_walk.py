"""The rival of every forecast of a level: tomorrow is today, give or take what recent changes suggest."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Memory, Positive, parameter
from jaxcredit.numerics import student
from jaxcredit.numerics.bayes import bayes_rule
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.padding import masked_scan

Covariance = Float[Array, "series series"]


class Changes(NamedTuple):
    """Each series' change since its last value."""

    values: Float[Array, "*time series"]  # zero where there is none
    observed: Bool[Array, "*time series"]
    gaps: Float[Array, "*time series"]  # the number of dates that the change spans
    rounding_variance: Float[Array, "*time series"]  # what rounding at both ends adds
    active: Bool[Array, " *time"]  # false on the padding


class Predictions(NamedTuple):
    log_likelihood: Float[Array, " *time"]  # of each date's changes, given the earlier ones
    scales: Float[Array, "*time series"]  # of each change's Student's t
    repeat_probability: Float[Array, " *time"]  # π


class _WalkState(NamedTuple):
    covariance: Covariance  # Σ
    repeat_rate: Scalar


class RandomWalk(eqx.Module):
    """Changes d that are Student's t, scaled by their exponentially weighted covariance Σ.

        d ~ t(0, scale · Σ + rounding variance), with 1 / tail degrees of freedom
        Σ′ = decay · Σ + (1 − decay) d dᵀ

    A change that spans several dates has that many times the variance.

    With the probability π a whole row repeats the last one, and d has the rounding variance alone. π is the share
    `repeats` of an exponentially weighted mean of how often that has happened, and Σ is not updated by a repeat.
    """

    decay: Scalar = parameter(Memory())
    tail: Scalar = parameter(Interval(0.0, 2.0))
    scale: Scalar = parameter(Positive())
    repeats: Scalar = parameter(Interval(0.0, 0.999))
    repeat_decay: Scalar = parameter(Memory())

    @cached_jit
    def run(self, first_covariance: Covariance, changes: Changes, targets: Changes, knows_repeats: bool) -> Predictions:
        """Predict each row of `targets` from the earlier rows of `changes`, with Σ starting at `first_covariance`.

        The targets are the changes themselves, or those that run on from the same values to a later date. Unless it
        `knows_repeats`, π is zero.
        """
        size = len(first_covariance)
        identity = jnp.eye(size)
        degrees_of_freedom = student.degrees_of_freedom(self.tail)
        log_constants = student.log_constants(degrees_of_freedom, size)

        def log_density_of(date: Changes, scale_matrix: Covariance) -> Scalar:
            both_observed = date.observed[:, None] & date.observed
            inverse, pivots = gauss_jordan(jnp.where(both_observed, scale_matrix, identity), identity)
            count = date.observed.sum()
            distance = fused_dot(date.values, fused_dot(inverse, date.values))
            log_kernel = student.log_kernel(distance, degrees_of_freedom, count)
            return log_constants[count] - jnp.log(pivots).sum() / 2 + log_kernel

        def step(last: _WalkState, row: tuple[Changes, Changes]) -> tuple[_WalkState, Predictions]:
            change, date = row
            shared_dates = jnp.minimum(date.gaps[:, None], date.gaps)
            rounding = jnp.diag(date.rounding_variance)
            scale_matrix = self.scale * last.covariance * shared_dates + rounding
            log_density = log_density_of(date, scale_matrix)
            probability = self.repeats * last.repeat_rate
            if knows_repeats:
                log_densities = jnp.stack([log_density_of(date, rounding), log_density])
                log_density, _ = bayes_rule(jnp.stack([probability, 1 - probability]), log_densities)
            predictions = Predictions(log_density, jnp.sqrt(jnp.diagonal(scale_matrix)), probability)

            is_quoted = change.observed.any()
            is_repeat = knows_repeats & is_quoted & ~change.values.any()
            covariance = jnp.where(is_repeat, last.covariance, self._updated(last.covariance, change))
            repeat_rate = last.repeat_rate + is_quoted * (1 - self.repeat_decay) * (is_repeat - last.repeat_rate)
            return _WalkState(covariance, repeat_rate), predictions

        start = _WalkState(first_covariance, repeat_rate=jnp.zeros(()))
        _, predictions = masked_scan(step, start, (changes, targets), changes.active)
        return predictions

    def _updated(self, covariance: Covariance, date: Changes) -> Covariance:
        """A series that is missing keeps its variance while its covariances decay, so Σ stays positive definite."""
        daily_change = date.values / jnp.sqrt(date.gaps)
        root_decay = jnp.where(date.observed, jnp.sqrt(self.decay), 1.0)
        return jnp.outer(root_decay, root_decay) * covariance + (1 - self.decay) * jnp.outer(daily_change, daily_change)
