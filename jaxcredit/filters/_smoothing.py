"""The Kalman smoother and path sampler of a `System`.

Both are the backward recursion of Rauch, Tung and Striebel (1965), run in the coordinates of the `Factored` covariance.
The predicted state is a + W u. Given the data up to its date, u is a regression on the next date's coordinates u′:

    u = shift + J u′ + remainder,    remainder ~ N(0, R)

The later data tell about u only through u′. So, from the last date backward:

    smoothed û = shift + J û′        its covariance U = R + J U′ Jᵀ

In coordinates even a tiny variance keeps its relative accuracy. In the states themselves, J would magnify rounding
errors wherever a variance dies away, as it does in a moving average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._covariances import (
    CellMask,
    Factored,
    FactoredStep,
    FactoredStepper,
    Matrices,
    Square,
    as_matrix,
    diagonal_of,
    update_mean,
)
from jaxcredit.filters._date_loop import StepOutput, scan_dates
from jaxcredit.filters._linear_gaussian import Means, SmoothedStates, System
from jaxcredit.filters._sources import ROUNDING, Gains, Matrix, Variables, Vector, Weights, condition
from jaxcredit.numerics.linalg import cholesky, fused_dot, gauss_jordan, matmul


class Information(NamedTuple):
    """The log density of some later data, given the state x: ηᵀx − xᵀJ x / 2 + a constant."""

    eta: Vector
    J: Matrix


class _BackwardStep(NamedTuple):
    """What the way back needs of a date. Weights are on the date's sources: its shock, its u, and its noises."""

    gains: Gains  # of the coordinates
    basis: Matrix  # W
    slopes: Matrix  # J
    remainder_covariance: Matrix  # R
    remainder_weights: Weights
    following_covariance: Matrix  # of u′
    following_weights: Weights  # of u′


class _ForwardPass(NamedTuple):
    steps: _BackwardStep
    predicted: Means  # a
    shifts: Means
    # 1, or NaN if the data leave a diffuse state undetermined. As a factor it spoils the derivatives too.
    one_or_nan: Scalar


def smooth_states(system: System, later: Information | None = None) -> SmoothedStates:
    """The smoothed states. `later` is what further data say about the last date's state."""
    forward = _forward_pass(system)
    if later is not None:
        forward = _with_information(forward, later)
    steps = forward.steps

    def step_back(following: Matrix, date: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        W, J, R = date
        U = R + matmul(matmul(J, following), J.T)
        return U, matmul(matmul(W, U), W.T)

    dates = (steps.basis, steps.slopes, steps.remainder_covariance)
    _, covariances = lax.scan(step_back, steps.following_covariance[-1], dates, reverse=True)
    means = _path_back(forward, forward.shifts, jnp.zeros_like(system.start.mean))
    return SmoothedStates(means, covariances * forward.one_or_nan)


def sample_states(key: PRNGKeyArray, system: System) -> Means:
    """The smoothed mean, plus the smoother's error on simulated shocks and noises (Durbin and Koopman, 2002).

    The simulation follows the filter's errors and not the state itself, so an explosive state costs no digits.
    """
    forward = _forward_pass(system)
    dates, cells = system.values.shape
    states = len(system.start.mean)
    # Row t holds the normals of the step into date t, and then those of its noises.
    into_date, for_noises = jnp.split(jr.normal(key, (dates, states + cells)), [states], axis=1)
    out_of_date = jnp.pad(into_date[1:], [(0, 1), (0, 0)])  # the step beyond the last date changes no state before it
    shocks = _draw_coordinates(system.matrices.state_covariance, out_of_date)
    noises = _draw_coordinates(system.matrices.noise_covariance, for_noises)

    def step_forward(u: Vector, date: tuple[Weights, Weights, Vector, Vector]) -> tuple[Vector, Vector]:
        following_weights, remainder_weights, shock, noise = date
        sources = jnp.concatenate([shock, u, noise])
        return fused_dot(following_weights, sources), fused_dot(remainder_weights, sources)

    first = _draw_coordinates(system.start.covariance, into_date[0])
    steps = forward.steps
    last, remainders = lax.scan(step_forward, first, (steps.following_weights, steps.remainder_weights, shocks, noises))
    return _path_back(forward, forward.shifts + remainders, last)


def _forward_pass(system: System) -> _ForwardPass:
    stepper = FactoredStepper(system.matrices.state_covariance, system.matrices.noise_covariance)

    def step(prior: Factored, date: Matrices, observed: CellMask) -> tuple[Factored, StepOutput]:
        factored = stepper(prior, date, observed)
        gain = factored.conditioned.state_gain(factored.gains)
        return factored.prediction.covariance, StepOutput(gain, _backward_step(factored))

    means, steps = scan_dates(step, system)
    shifts = (steps.gains.gain * means.innovations[..., None]).sum(axis=1)
    one_or_nan = jnp.ones(())
    if system.start.diffuse is not None:
        one_or_nan = jnp.where(steps.gains.diffuse.sum() == system.start.diffuse.shape[1], 1.0, jnp.nan)
    return _ForwardPass(steps, means.predicted, shifts, one_or_nan)


def _backward_step(step: FactoredStep) -> _BackwardStep:
    conditioned, gains, prediction = step
    states = len(conditioned.prior.basis)
    weights = jnp.pad(conditioned.coordinates.weights, [(0, 0), (states, 0)])  # u does not depend on the coming shock
    regress = _regress if conditioned.coordinates.diffuse is None else _regress_diffuse
    slopes = regress(weights, step)
    remainder = weights - matmul(slopes, prediction.weights)
    return _BackwardStep(
        gains=gains._replace(gain=gains.gain[:, :states]),
        basis=conditioned.prior.basis,
        slopes=slopes,
        remainder_covariance=prediction.sources.covariance(remainder),
        remainder_weights=remainder,
        following_covariance=prediction.covariance.covariance,
        following_weights=prediction.weights,
    )


def _regress(weights: Weights, step: FactoredStep) -> Matrix:
    """J = cov(u, u′) var(u′)⁻¹, for the u with these `weights`. A coordinate with no variance gets no slope."""
    prediction = step.prediction
    variance = prediction.covariance.covariance
    has_variance = diagonal_of(variance) > 0
    covariance = matmul(prediction.sources.weigh(prediction.weights), weights.T)
    invertible = jnp.where(has_variance[:, None] & has_variance, variance, jnp.eye(len(variance)))
    transposed, _ = gauss_jordan(invertible, covariance * has_variance[:, None])
    return transposed.T


def _regress_diffuse(weights: Weights, step: FactoredStep) -> Matrix:
    """J where variances may be infinite: the filter's own update of (u, u′), with u′ as cells that have no noise."""
    prediction = step.prediction
    states, width = weights.shape
    own = Variables(weights, step.conditioned.coordinates.diffuse)
    following = Variables(prediction.weights, prediction.covariance.diffuse)
    both = jax.tree.map(lambda *rows: jnp.concatenate(rows), own, following)
    loadings = jnp.eye(states, 2 * states, states)
    variances = diagonal_of(prediction.covariance.covariance)
    used = (variances > 0) | (both.diffuse[states:] != 0).any(axis=1)
    _, gains = condition(both, prediction.sources, loadings, used, ROUNDING**2 * variances, jnp.zeros((states, width)))

    def regression(values: Vector) -> Vector:
        mean, _ = update_mean(jnp.zeros(2 * states), values, loadings, gains.gain)
        return mean[:states]

    return jax.vmap(regression, out_axes=1)(jnp.eye(states))


def _path_back(forward: _ForwardPass, shifts: Means, last: Vector) -> Means:
    """The states a + W u, where u = shift + J u′, from the coordinates `last` beyond the last date."""

    def step_back(following: Vector, date: tuple[Vector, Matrix, Matrix]) -> tuple[Vector, Vector]:
        shift, W, J = date
        u = shift + fused_dot(J, following)
        return u, fused_dot(W, u)

    _, deviations = lax.scan(step_back, last, (shifts, forward.steps.basis, forward.steps.slopes), reverse=True)
    return (forward.predicted + deviations) * forward.one_or_nan


def _with_information(forward: _ForwardPass, later: Information) -> _ForwardPass:
    """Condition the last date on `later`. If its state x has the mean m, and its coordinates the covariance C:

        U = (I + C WᵀJ W)⁻¹ C        shift ← shift + U Wᵀ(η − J m)

    That is their final law, so they no longer regress on the coordinates beyond.
    """
    steps = forward.steps
    last = jax.tree.map(lambda leaf: leaf[-1], steps)
    W = last.basis
    C = last.remainder_covariance + last.slopes @ last.following_covariance @ last.slopes.T
    m = forward.predicted[-1] + W @ forward.shifts[-1]
    U = jnp.linalg.solve(jnp.eye(len(C)) + C @ W.T @ later.J @ W, C)
    steps = steps._replace(
        slopes=steps.slopes.at[-1].set(0.0), remainder_covariance=steps.remainder_covariance.at[-1].set(U)
    )
    return forward._replace(steps=steps, shifts=forward.shifts.at[-1].add(U @ W.T @ (later.eta - later.J @ m)))


def _draw_coordinates(covariance: Square, normals: Array) -> Array:
    """Draws from a constant or dated covariance, in the coordinates of its `Factored` form.

    They pass through the Cholesky factor, which unlike the coordinates changes smoothly with the covariance.
    """

    def root(covariance: Square) -> Matrix:
        factored = Factored.of(covariance)
        in_coordinates, _ = gauss_jordan(factored.basis, cholesky(as_matrix(covariance), ROUNDING))
        return in_coordinates * (diagonal_of(factored.covariance) > 0)[:, None]

    roots = jax.vmap(root)(covariance) if covariance.ndim == 3 else root(covariance)
    return fused_dot(roots, normals[..., None, :])
