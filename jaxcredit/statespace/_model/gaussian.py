"""The recursions of a `LinearGaussian` or a `NonlinearGaussian` system, whose state law is normal."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy import special
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import LinearGaussian, NonlinearGaussian
from jaxcredit.filters.internal import as_matrix, gaussian_run, sample_states, smooth_states, times
from jaxcredit.numerics.linalg import correlated_normals, fused_dot, gauss_jordan, matmul
from jaxcredit.statespace._model.recursions import (
    Cells,
    Date,
    Levels,
    Observations,
    Prediction,
    Recursions,
    Simulated,
    StateKind,
    StateMoments,
    row_of,
)

Matrix = Float[Array, "size size"]


class NormalState(NamedTuple):
    mean: Float[Array, "*time state"]  # a
    covariance: Float[Array, "*time state state"]  # P. It is infinite where a diffuse state is not yet determined


class GaussianRecursions(Recursions):
    """The Kalman filter. A nonlinear system is taken as linear about the state's mean."""

    def __init__(self, system: LinearGaussian | NonlinearGaussian, values: Observations, covariates: PyTree) -> None:
        super().__init__(values, covariates)
        self.run = gaussian_run(system, values)

    def log_likelihood_terms(self, key: PRNGKeyArray) -> Float[Array, " time"]:
        return self.run.innovations().log_likelihood_terms()

    def state_laws(self, key: PRNGKeyArray, kind: StateKind) -> NormalState:
        if kind == "smoothed":
            return NormalState(*smooth_states(self.run.system()))
        result = self.run.filtered()
        if kind == "filtered":
            return NormalState(result.filtered, result.filtered_covariance)
        return NormalState(result.predicted, result.predicted_covariance)

    def first_law(self, key: PRNGKeyArray) -> NormalState:
        """A diffuse state has no law to draw from, and is put at zero."""
        start = self.run.start()
        return NormalState(start.mean, as_matrix(start.covariance))

    def advance(self, key: PRNGKeyArray, law: NormalState, date: Date) -> NormalState:
        """a′ = d + T a and P′ = T P Tᵀ + Q."""
        equations = self.run.equations()
        d, T, Q = equations.step(law.mean, row_of(equations.dates, date))
        return NormalState(d + times(T, law.mean), _covariance_of(as_matrix(T), law.covariance) + as_matrix(Q))

    def moments(self, law: NormalState) -> StateMoments:
        return StateMoments(law.mean, jnp.diagonal(law.covariance))

    def state_names(self) -> list[str]:
        return [f"state {number + 1}" for number in range(len(self.run.start().mean))]

    def predict(self, key: PRNGKeyArray, law: NormalState, date: Date, levels: Levels) -> Prediction:
        """Y ~ N(offset + Z a, Z P Zᵀ + H). A cell of infinite variance has no prediction, and gives NaN."""
        equations = self.run.equations()
        offset, Z, H = equations.measurement(law.mean, row_of(equations.dates, date))
        F = _covariance_of(Z, law.covariance) + as_matrix(H)
        variance = jnp.maximum(jnp.diagonal(F), 0.0)  # rounding can leave an exactly observed cell just under zero
        mean = jnp.where(jnp.isfinite(variance), offset + fused_dot(Z, law.mean), jnp.nan)
        errors = self.table[date] - mean
        below = special.ndtr(errors / jnp.sqrt(variance))
        return Prediction(
            mean=mean,
            variance=variance,
            quantiles=mean[:, None] + jnp.sqrt(variance)[:, None] * special.ndtri(levels),
            below=below,
            at_most=below,
            log_density=_normal_log_density(errors, F, observed=~jnp.isnan(self.table[date])),
        )

    def simulate(self, key: PRNGKeyArray, law: NormalState, first: int) -> Simulated:
        equations = self.run.equations()
        dates, cells = self.table[first:].shape
        states = len(law.mean)
        start_key, shock_key, noise_key = jr.split(key, 3)

        def step(state: Array, inputs: tuple[PyTree, Array, Array]) -> tuple[Array, Simulated]:
            row, shock_normals, noise_normals = inputs
            offset, Z, H = equations.measurement(state, row)
            d, T, Q = equations.step(state, row)
            observation = offset + fused_dot(Z, state) + _normal_draw(H, noise_normals)
            return d + times(T, state) + _normal_draw(Q, shock_normals), Simulated(observation, state)

        start = law.mean + correlated_normals(law.covariance, jr.normal(start_key, (states,)))
        normals = (jr.normal(shock_key, (dates, states)), jr.normal(noise_key, (dates, cells)))
        _, history = lax.scan(step, start, (row_of(equations.dates, slice(first, None)), *normals))
        return history

    def posterior_states(self, key: PRNGKeyArray) -> dict[str, Array]:
        return {"state": sample_states(key, self.run.system())}

    def is_discrete(self) -> bool:
        return False


def _covariance_of(weights: Float[Array, "sum state"], covariance: Matrix) -> Matrix:
    """W P Wᵀ. An entry is infinite if it has any weight on an infinite entry of P."""
    is_infinite = jnp.isinf(covariance)
    finite_part = matmul(matmul(weights, jnp.where(is_infinite, 0.0, covariance)), weights.T)
    infinite_part = matmul(matmul(abs(weights), is_infinite.astype(float)), abs(weights).T)
    return jnp.where(infinite_part > 0, jnp.inf, finite_part)


def _normal_log_density(errors: Cells, covariance: Matrix, observed: Bool[Array, " cell"]) -> Scalar:
    """log N(errors; 0, covariance), over the observed cells."""
    errors = jnp.where(observed, errors, 0.0)
    covariance = jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(errors)))
    solved, pivots = gauss_jordan(covariance, errors[:, None])
    return -(observed.sum() * jnp.log(2 * jnp.pi) + jnp.log(pivots).sum() + errors @ solved[:, 0]) / 2


def _normal_draw(covariance: Array, normals: Array) -> Array:
    """A draw with a covariance matrix, or with a vector of variances."""
    if covariance.ndim == 2:
        return correlated_normals(covariance, normals)
    has_variance = covariance > 0  # the root's derivative at zero would be infinite
    return has_variance * jnp.sqrt(jnp.where(has_variance, covariance, 1.0)) * normals
