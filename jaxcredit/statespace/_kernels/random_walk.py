"""The rival of every forecast of a level: tomorrow is today, give or take what recent changes suggest."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Memory, Positive, parameter
from jaxcredit.numerics import student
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


class RandomWalk(eqx.Module):
    """Changes d that are Student's t, scaled by their exponentially weighted covariance Σ.

        d ~ t(0, scale · Σ + rounding variance), with 1 / tail degrees of freedom
        Σ′ = decay · Σ + (1 − decay) d dᵀ

    A change that spans several dates has that many times the variance.
    """

    decay: Scalar = parameter(Memory())
    tail: Scalar = parameter(Interval(0.0, 2.0))
    scale: Scalar = parameter(Positive())

    @cached_jit
    def run(self, first_covariance: Covariance, changes: Changes, targets: Changes) -> Predictions:
        """Predict each row of `targets` from the earlier rows of `changes`, with Σ starting at `first_covariance`.

        The targets are the changes themselves, or those that run on from the same values to a later date.
        """
        size = len(first_covariance)
        identity = jnp.eye(size)
        degrees_of_freedom = student.degrees_of_freedom(self.tail)
        log_constants = student.log_constants(degrees_of_freedom, size)

        def step(covariance: Covariance, row: tuple[Changes, Changes]) -> tuple[Covariance, Predictions]:
            change, date = row
            shared_dates = jnp.minimum(date.gaps[:, None], date.gaps)
            scale_matrix = self.scale * covariance * shared_dates + jnp.diag(date.rounding_variance)
            both_observed = date.observed[:, None] & date.observed
            inverse, pivots = gauss_jordan(jnp.where(both_observed, scale_matrix, identity), identity)

            count = date.observed.sum()
            distance = fused_dot(date.values, fused_dot(inverse, date.values))
            log_kernel = student.log_kernel(distance, degrees_of_freedom, count)
            log_density = log_constants[count] - jnp.log(pivots).sum() / 2 + log_kernel
            return self._updated(covariance, change), Predictions(log_density, jnp.sqrt(jnp.diagonal(scale_matrix)))

        _, predictions = masked_scan(step, first_covariance, (changes, targets), changes.active)
        return predictions

    def _updated(self, covariance: Covariance, date: Changes) -> Covariance:
        """A series that is missing keeps its variance while its covariances decay, so Σ stays positive definite."""
        daily_change = date.values / jnp.sqrt(date.gaps)
        root_decay = jnp.where(date.observed, jnp.sqrt(self.decay), 1.0)
        return jnp.outer(root_decay, root_decay) * covariance + (1 - self.decay) * jnp.outer(daily_change, daily_change)
