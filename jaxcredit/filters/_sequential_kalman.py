"""The Kalman filter of a `System`, a date at a time.

A date takes the `Plain` step of the covariance where that is accurate, and otherwise the `Factored` one. `_date_loop`
runs the steps, and advances the means.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.filters._covariances import CellMask, Factored, FactoredStepper, Matrices, Plain, diagonal_of, times
from jaxcredit.filters._date_loop import CovarianceStep, StepOutput, scan_dates
from jaxcredit.filters._linear_gaussian import FilteredStates, System
from jaxcredit.filters._sources import DiffuseWeights, Gains, Matrix, Vector
from jaxcredit.filters._starts import LinearStep, repeat_step
from jaxcredit.numerics.linalg import fused_dot
from jaxcredit.numerics.trees import tree_where

# The plain step serves while no variance is more than this many times the noise or shock that is added to it. Its
# rounding errors then do no more than a change in the eleventh digit of H and Q would.
_LARGEST_PLAIN_RATIO = 1e5
# With no more states and cells than this in all, the factored step is so cheap that a choice would not repay compiling.
_TINY_MODEL = 3


class InnovationLaw(NamedTuple):
    """The density of a date's innovations v, which are independent: N(0, F) for each cell that is used.

    A cell of infinite variance has the density 1 / √(2π F∞), which gives Durbin and Koopman's (2012, section 7.2.2)
    diffuse likelihood. A cell with no variance has no density, and makes its date's term NaN.
    """

    log_determinant: Float[Array, "*time"]  # Σ log(2π F)
    precision: Float[Array, "*time cell"]  # 1 / F

    @staticmethod
    def of(gains: Gains, used: Bool[Array, "*time cell"]) -> "InnovationLaw":
        F = jnp.where(used, gains.variance, 1.0)
        is_finite = used if gains.diffuse is None else used & ~gains.diffuse
        return InnovationLaw((used * jnp.log(2 * jnp.pi * F)).sum(axis=-1), is_finite / F)

    def log_density(self, innovations: Float[Array, "*time cell"]) -> Float[Array, "*time"]:
        return -(self.log_determinant + fused_dot(self.precision, innovations**2)) / 2


class Innovations(NamedTuple):
    """Each cell's error of prediction, given the earlier dates and its own date's earlier cells."""

    values: Float[Array, "time cell"]
    law: InnovationLaw

    def log_likelihood_terms(self) -> Float[Array, " time"]:
        return self.law.log_density(self.values)


class _Record(NamedTuple):
    law: InnovationLaw
    predicted: Matrix
    filtered: Matrix


def filter_states(system: System) -> FilteredStates:
    means, record = scan_dates(_covariance_step(system.matrices), system)
    terms = record.law.log_density(means.innovations)
    return FilteredStates(
        predicted=means.predicted,
        predicted_covariance=record.predicted,
        filtered=means.filtered,
        filtered_covariance=record.filtered,
        log_likelihood_terms=terms,
        log_likelihood=terms.sum(),
    )


def innovations_of(system: System) -> Innovations:
    means, record = scan_dates(_covariance_step(system.matrices), system)
    return Innovations(means.innovations, record.law)


def _covariance_step(matrices: Matrices) -> CovarianceStep:
    """The step that chooses between the two forms. A plain covariance is carried with the identity for its basis."""
    stepper = FactoredStepper(matrices.state_covariance, matrices.noise_covariance)
    cells, states = matrices.loadings.shape[-2:]

    def factored_step(prior: Factored, date: Matrices, observed: CellMask) -> tuple[Factored, StepOutput]:
        conditioned, gains, prediction = stepper(prior, date, observed)
        record = _Record(InnovationLaw.of(gains, observed), prior.to_matrix(), conditioned.to_matrix())
        return prediction.covariance, StepOutput(conditioned.state_gain(gains), record)

    if cells + states <= _TINY_MODEL:
        return factored_step

    accumulated_shocks = _accumulated_shocks(matrices)

    def plain_is_accurate(variances: Vector, diffuse: DiffuseWeights | None, date: Matrices) -> Bool[Array, ""]:
        """Whether no variance dwarfs what the step adds to it. It is false under a vague prior or a noise of zero."""
        shocks = diagonal_of(date.state_covariance) if accumulated_shocks is None else accumulated_shocks
        of_cells = fused_dot(date.loadings**2, variances + shocks)
        of_next_states = times(date.transition**2, variances)
        accurate = (of_cells < _LARGEST_PLAIN_RATIO * diagonal_of(date.noise_covariance)).all()
        accurate &= (of_next_states <= _LARGEST_PLAIN_RATIO * shocks).all()
        return accurate if diffuse is None else accurate & (diffuse == 0).all()

    @jax.checkpoint  # or reverse mode would make room for this step's many values at the plain dates too
    def careful_step(prior: Factored, date: Matrices, observed: CellMask) -> tuple[Factored, StepOutput]:
        """The factored step. It multiplies its result out as soon as plain steps can take over."""
        following, output = factored_step(prior, date, observed)
        multiplied_out = following._replace(basis=jnp.eye(states), covariance=following.finite_part())
        hand_over = plain_is_accurate(following.variances(), following.diffuse, date)
        return tree_where(hand_over, multiplied_out, following), output

    def step(prior: Factored, date: Matrices, observed: CellMask) -> tuple[Factored, StepOutput]:
        is_multiplied_out = (prior.basis == jnp.eye(states)).all()
        is_plain = is_multiplied_out & plain_is_accurate(diagonal_of(prior.covariance), prior.diffuse, date)
        return lax.cond(
            unvmap_all(is_plain),
            lambda: _plain_step(prior, date, observed),
            lambda: careful_step(prior, date, observed),
        )

    return step


def _plain_step(prior: Factored, date: Matrices, observed: CellMask) -> tuple[Factored, StepOutput]:
    filtered, gains = Plain(prior.covariance).condition(date.loadings, date.noise_covariance, observed)
    following = filtered.predict(date.transition, date.state_covariance)
    record = _Record(InnovationLaw.of(gains, observed), prior.covariance, filtered.matrix)
    return prior._replace(covariance=following.matrix), StepOutput(gains.gain, record)


def _accumulated_shocks(matrices: Matrices) -> Vector | None:
    """The variance that the shocks give each state once they have had time to reach it; None if T or Q varies.

    A lag or a seasonal state has no shock of its own, but is as uncertain as the state that it copies.
    """
    T = matrices.transition
    Q = matrices.state_covariance
    if T.ndim != 2 or Q.ndim == 3:
        return None
    step = lax.stop_gradient(LinearStep(jnp.zeros(len(T)), T, Q))
    accumulated = diagonal_of(repeat_step(step, doublings=math.ceil(math.log2(len(T)))).state_covariance)
    own = diagonal_of(step.state_covariance)
    return jnp.where(own > 0, own, accumulated)
