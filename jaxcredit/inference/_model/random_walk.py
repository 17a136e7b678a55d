"""The rival of every forecast of a curve: tomorrow is today, give or take what recent changes suggest."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit._base.programs import program
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._model.constraints import Interval, Memory, Positive, parameter
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import eliminate, product
from jaxcredit.numerics.padding import scan_live


class Changes(NamedTuple):
    values: Float[Array, "*time series"]  # since each series' last value; zero where there is none
    seen: Bool[Array, "*time series"]
    gaps: Float[Array, "*time series"]  # the dates since then
    rounding: Float[Array, "*time series"]  # the variance that it adds to a change
    live: Bool[Array, " *time"]


class RandomWalk(eqx.Module):
    """Changes that are Student's t, with a multiple of their exponentially weighted covariance as the scale matrix."""

    decay: Scalar = parameter(Memory())
    tail: Scalar = parameter(Interval(0.0, 2.0))  # one over the degrees of freedom
    scale: Scalar = parameter(Positive())

    @program
    def run(self, start: Float[Array, "series series"], changes: Changes) -> tuple[Array, Array]:
        """Each date's log density and each series' scale, from the covariance `start`."""
        freedom, identity = student.freedom_of(self.tail), jnp.eye(len(start))
        constants = student.log_constants(freedom, len(start))

        def step(covariance: Array, date: Changes) -> tuple[Array, tuple[Scalar, Array]]:
            both, count = date.seen[:, None] & date.seen, date.seen.sum()
            matrix = self.scale * covariance * jnp.minimum(date.gaps[:, None], date.gaps) + jnp.diag(date.rounding)
            inverse, pivots = eliminate(jnp.where(both, matrix, identity), identity)
            distance = (date.values * product(inverse, date.values)).sum()
            density = constants[count] - jnp.log(pivots).sum() / 2 + student.log_kernel(distance, freedom, count)
            # A series that is missing keeps its variance, and its covariances fade, so the matrix stays positive.
            daily, kept = date.values / jnp.sqrt(date.gaps), jnp.where(date.seen, jnp.sqrt(self.decay), 1.0)
            covariance = jnp.outer(kept, kept) * covariance + (1 - self.decay) * jnp.outer(daily, daily)
            return covariance, (density, jnp.sqrt(jnp.diagonal(matrix)))

        return scan_live(step, start, changes, changes.live)[1]
