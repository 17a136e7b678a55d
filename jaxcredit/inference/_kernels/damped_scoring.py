"""The default optimiser: damped scoring in a box, with a secant correction to the curvature.

Every iteration costs exactly one evaluation and has no line search, so fits in a batch stay in step.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.trees import tree_where

Vector = Float[Array, " coordinate"]
Matrix = Float[Array, "coordinate coordinate"]
Box = tuple[ArrayLike, ArrayLike]

RUNNING = -1
_FIRST_DAMPING, _LEAST_DAMPING, _STALLED_DAMPING = 1e-3, 1e-9, 1e4


class Status(IntEnum):
    """How a maximisation ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3


class Evaluation(NamedTuple):
    """An objective near one point. `information` stands for minus the Hessian."""

    value: Scalar
    gradient: Vector
    information: Matrix


class ScoringState(NamedTuple):
    """The state between evaluations."""

    point: Vector
    evaluation: Evaluation
    correction: Matrix  # what the secants say the information misses
    damping: Scalar
    trial: Vector  # where to evaluate next
    promised: Scalar  # the gain that the quadratic model expects there
    steps: Array
    status: Array


def initial_state(start: Vector, box: Box) -> ScoringState:
    point = jnp.clip(start, *box)
    zeros = jnp.zeros((point.size, point.size))
    unknown = Evaluation(jnp.array(-jnp.inf, float), jnp.zeros_like(point), zeros)
    return ScoringState(
        point, unknown, zeros, jnp.array(_FIRST_DAMPING, float), point, jnp.ones(()), jnp.int32(0), jnp.int32(RUNNING)
    )


def scoring_step(
    state: ScoringState, found: Evaluation, box: Box, *, tolerance: ArrayLike, max_steps: ArrayLike, secant: bool
) -> ScoringState:
    """Take the evaluation at `state.trial`, keep it if it is better, and choose the next trial."""
    first = state.steps == 0
    finite = jnp.isfinite(found.value + found.gradient.sum() + found.information.sum())
    ratio = (found.value - state.evaluation.value) / state.promised
    better = finite & (found.value > state.evaluation.value)

    shrink = jnp.where(ratio > 0.75, 0.1, jnp.where(ratio > 0.25, 1.0, 3.0))
    damping = jnp.where(better, state.damping * shrink, jnp.maximum(state.damping * 8, _FIRST_DAMPING / 10))
    damping = jnp.where(first, state.damping, jnp.maximum(damping, _LEAST_DAMPING))
    correction = state.correction
    if secant:
        correction = jnp.where(better & ~first, _secant_correction(state, found), correction)
    point, evaluation = tree_where(better, (state.trial, found), (state.point, state.evaluation))

    trial, promised, reachable, usable = _propose(point, evaluation, correction, damping, box)
    # Rounding limits the gain that can be seen in a large objective.
    settled = usable & (reachable < tolerance + 1e-14 * jnp.abs(evaluation.value))
    status = jnp.select(
        [first & ~finite, damping > _STALLED_DAMPING**2, settled, state.steps + 1 >= max_steps],
        [
            Status.NOT_FINITE,
            Status.STALLED,
            jnp.where(damping < _STALLED_DAMPING, Status.CONVERGED, Status.STALLED),
            Status.STEP_LIMIT,
        ],
        RUNNING,
    )
    correction = jnp.where(usable, correction, 0.0)
    return ScoringState(
        point, evaluation, correction, damping, trial, promised, state.steps + 1, status.astype(jnp.int32)
    )


def maximize_by_scoring(
    evaluate: Callable[[Vector], Evaluation],
    start: Vector,
    box: Box,
    *,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    secant: bool,
) -> ScoringState:
    """Climb until the expected gain falls below `tolerance`."""

    def step(state: ScoringState) -> ScoringState:
        return scoring_step(state, evaluate(state.trial), box, tolerance=tolerance, max_steps=max_steps, secant=secant)

    return lax.while_loop(lambda state: state.status == RUNNING, step, initial_state(start, box))


def _secant_correction(state: ScoringState, found: Evaluation) -> Matrix:
    """The sized update of Dennis, Gay and Welsch (1981), which makes the curvature explain the last step."""
    move, change = state.trial - state.point, state.evaluation.gradient - found.gradient
    missing = change - fused_dot(found.information, move)
    claimed = fused_dot(state.correction, move)
    size = jnp.minimum(1.0, jnp.abs((move * missing).sum()) / (jnp.abs((move * claimed).sum()) + 1e-300))
    residual, curvature = missing - size * claimed, (move * change).sum()
    direction = change / curvature
    half = jnp.outer(residual - (residual * move).sum() / 2 * direction, direction)
    return size * state.correction + jnp.where(curvature > 0, half + half.T, 0.0)


def _propose(
    point: Vector, evaluation: Evaluation, correction: Matrix, damping: Scalar, box: Box
) -> tuple[Vector, Scalar, Scalar, Array]:
    """The next trial, its expected gain, the gain if no bound were in the way, and whether the model is concave."""
    low, high = box
    gradient, curvature = evaluation.gradient, evaluation.information + correction
    stiffness = jnp.abs(jnp.diagonal(evaluation.information)) + 1 / jnp.maximum(point**2, 1.0)
    identity = jnp.eye(point.size)
    damped = curvature + damping * stiffness * identity

    def solve(pinned: Array, pinned_move: Vector) -> tuple[Vector, Array]:
        matrix = jnp.where(pinned[:, None] | pinned, identity, damped)
        rhs = jnp.where(pinned, pinned_move, gradient - fused_dot(damped, pinned_move))
        move, pivots = gauss_jordan(matrix, rhs[:, None])
        return move[:, 0], (pivots > 0).all()

    pressed = ((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0))
    free_move, concave = solve(pressed, jnp.zeros_like(point))
    # Coordinates that would leave the box stop on its edge, and the others adjust to that.
    edge = jnp.clip(point + free_move, low, high)
    blocked = pressed | (edge <= low) | (edge >= high)
    move, _ = solve(blocked, jnp.where(blocked, edge - point, 0.0))
    trial = jnp.where(concave, jnp.where(blocked, edge, jnp.clip(point + move, low, high)), point)
    move = trial - point
    promised = (move * (gradient - fused_dot(curvature, move) / 2)).sum()
    return trial, jnp.maximum(promised, 1e-300), (gradient * free_move).sum() / 2, concave
