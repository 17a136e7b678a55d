"""The default optimiser: scoring with Levenberg-Marquardt damping and a secant correction, inside a box.

It maximises f(x) subject to low ≤ x ≤ high. At any x the caller supplies f, its gradient g, and an information matrix B
that stands for minus the Hessian (`Evaluation`). B is usually the outer product of the scores, which makes this the
BHHH method of Berndt, Hall, Hall and Hausman (1974); the expected information makes it Fisher's scoring. Either needs
only first derivatives, but differs from minus the Hessian, the more so if the model is wrong. A correction S, learnt
from the gradients along the way, makes up the difference.

The gain from a step s is predicted by a quadratic model m. The step maximises m less a penalty ½ λ sᵀD s, where λ is
the damping and D is a diagonal matrix of scales:

    m(s) = gᵀs − ½ sᵀ(B + S) s
    (B + S + λ D) s = g

A small λ gives Newton's step, and a large one a short step along the scaled gradient. Each iteration (`scoring_step`)
takes the evaluation at the trial point x + s, and then:

1. Accepts the trial if f is higher there, and otherwise stays at x.
2. Changes λ by how well m predicted the gain (`_next_damping`).
3. Updates S, if the trial was accepted (`_secant_update`).
4. Solves for the next trial, within the box (`_propose`).
5. Decides whether to stop (`_stopping_status`).

So an iteration costs exactly one evaluation and has no line search, and the fits in a batch stay in step.

B needs each observation's score, which takes forward mode. A gradient in reverse mode is cheaper if there are many
parameters. Then only the start has a true B, and `quasi_newton_evaluation` updates it from the gradients.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.trees import tree_where

Vector = Float[Array, " coordinate"]
Matrix = Float[Array, "coordinate coordinate"]
Box = tuple[ArrayLike, ArrayLike]  # each coordinate's lowest and highest value, which may be infinite

RUNNING = -1  # the status until it becomes a `Status`

# D is about the diagonal of B, so λ is a share of the curvature.
_FIRST_DAMPING = 1e-3  # the customary start for Levenberg-Marquardt: nearly Newton's step
_LEAST_DAMPING = 1e-9  # keeps the equations solvable where B is singular
_LEAST_DAMPING_AFTER_REJECTION = 1e-4  # a smaller λ would hardly change the step that has just failed
_STALLED_DAMPING = 1e4  # from here up, a small expected gain is due to λ and shows no maximum
_MOST_DAMPING = 1e8  # steps this short still fail, so the search ends

# The gain ratio's thresholds are the usual ones of trust-region methods. The factors are our choice: λ falls faster
# than it rises, since most steps near a maximum are good.
_GOOD_GAIN_RATIO = 0.75
_POOR_GAIN_RATIO = 0.25
_FACTOR_IF_GOOD = 0.1
_FACTOR_IF_POOR = 3.0
_FACTOR_IF_REJECTED = 8.0

_LEAST_CURVATURE = 0.2  # Powell's choice, as a share of what B expects

_RELATIVE_ROUNDING = 1e-14  # some 50 times float64's precision: a smaller relative gain in a long sum cannot be seen
_MOST_ROUNDING = 1e-3  # or a start with an absurdly low likelihood would pass for a maximum
_TINY = 1e-300  # keeps a divisor above zero


class Status(IntEnum):
    """How a maximisation ended.

    Attributes:
        CONVERGED: The gain that a further step can be expected to make is below the tolerance.
        STEP_LIMIT: It used all its steps first.
        STALLED: Even very short steps fail to raise the likelihood, though its slope is not zero. The usual cause is a
            kink, or the edge of a region where the likelihood is not finite.
        NOT_FINITE: The likelihood or its derivatives are not finite at the start.
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3


class Evaluation(NamedTuple):
    """The objective at one point."""

    value: Scalar  # f
    gradient: Vector  # g
    information: Matrix  # B, which stands for minus the Hessian


class ScoringState(NamedTuple):
    """The optimiser's state between two evaluations."""

    point: Vector  # x, the best point so far
    evaluation: Evaluation  # at x
    correction: Matrix  # S
    damping: Scalar  # λ
    trial: Vector  # x + s, where to evaluate next
    predicted_gain: Scalar  # m(s)
    steps: Int[Array, ""]  # the evaluations so far, counting the one at the start
    status: Int[Array, ""]  # `RUNNING`, or a `Status`


class _TrialProposal(NamedTuple):
    trial: Vector  # x + s
    predicted_gain: Scalar  # m(s)
    remaining_gain: Scalar  # ½ gᵀs₁, for the step s₁ before the box cuts it short
    concave: Bool[Array, ""]  # whether B + S + λ D is positive definite in the coordinates that may move


def maximize_by_scoring(
    evaluate: Callable[[Vector], Evaluation],
    start: Vector,
    box: Box,
    *,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    secant: bool,
) -> ScoringState:
    """Iterate in one compiled loop until the status is no longer `RUNNING`.

    Args:
        evaluate: Gives f, g and B at a point.
        start: The first point, which is moved into the box if it lies outside.
        box: The bounds on the coordinates.
        tolerance: The search has converged when f can be expected to gain less than this.
        max_steps: The most evaluations.
        secant: Whether to learn S. Without it S stays zero.
    """

    def step(state: ScoringState) -> ScoringState:
        return scoring_step(state, evaluate(state.trial), box, tolerance=tolerance, max_steps=max_steps, secant=secant)

    return lax.while_loop(lambda state: state.status == RUNNING, step, initial_state(start, box))


def initial_state(start: Vector, box: Box) -> ScoringState:
    """The start is the first trial. It is compared with f = −∞, so it is accepted if its evaluation is finite."""
    point = jnp.clip(start, *box)
    zeros = jnp.zeros((point.size, point.size))
    return ScoringState(
        point=point,
        evaluation=Evaluation(value=jnp.array(-jnp.inf, float), gradient=jnp.zeros_like(point), information=zeros),
        correction=zeros,
        damping=jnp.array(_FIRST_DAMPING, float),
        trial=point,
        predicted_gain=jnp.ones(()),
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def scoring_step(
    state: ScoringState, at_trial: Evaluation, box: Box, *, tolerance: ArrayLike, max_steps: ArrayLike, secant: bool
) -> ScoringState:
    """One iteration: take the evaluation at `state.trial`, accept it if it is better, and choose the next trial."""
    at_start = state.steps == 0  # no step has been taken, so there is nothing to learn λ or S from
    finite = jnp.isfinite(at_trial.value + at_trial.gradient.sum() + at_trial.information.sum())
    accepted = finite & (at_trial.value > state.evaluation.value)
    point = jnp.where(accepted, state.trial, state.point)
    evaluation = tree_where(accepted, at_trial, state.evaluation)

    gain_ratio = (at_trial.value - state.evaluation.value) / state.predicted_gain
    damping = jnp.where(at_start, state.damping, _next_damping(state.damping, accepted, gain_ratio))

    correction = state.correction
    if secant:
        correction = jnp.where(accepted & ~at_start, _secant_update(state, at_trial), correction)

    proposal = _propose(point, evaluation, correction, damping, box)
    steps = state.steps + 1
    negligible_gain = tolerance + jnp.minimum(_RELATIVE_ROUNDING * jnp.abs(evaluation.value), _MOST_ROUNDING)
    status = _stopping_status(
        bad_start=at_start & ~finite,
        little_to_gain=proposal.concave & (proposal.remaining_gain < negligible_gain),
        out_of_steps=steps >= max_steps,
        damping=damping,
    )
    return ScoringState(
        point=point,
        evaluation=evaluation,
        correction=jnp.where(proposal.concave, correction, 0.0),  # S may be what spoilt the concavity, so drop it
        damping=damping,
        trial=proposal.trial,
        predicted_gain=proposal.predicted_gain,
        steps=steps,
        status=status,
    )


def quasi_newton_evaluation(state: ScoringState, value: Scalar, gradient: Vector) -> Evaluation:
    """The evaluation at the trial, whose B₊ is the BFGS update of B, with Powell's (1978) damping.

    Along the step s the gradient fell by y. If f hardly curved down, mixing y with B s keeps B₊ positive definite:

        r = θ y + (1 − θ) B s,    with θ ≤ 1 as large as leaves sᵀr ≥ sᵀB s / 5
        B₊ = B − B s sᵀB / sᵀB s + r rᵀ / sᵀr
    """
    B = state.evaluation.information
    s = state.trial - state.point
    y = state.evaluation.gradient - gradient
    B_s = fused_dot(B, s)
    expected = fused_dot(s, B_s) + _TINY
    found = fused_dot(s, y)
    theta = jnp.where(found < _LEAST_CURVATURE * expected, (1 - _LEAST_CURVATURE) * expected / (expected - found), 1.0)
    r = theta * y + (1 - theta) * B_s
    information = B - jnp.outer(B_s, B_s) / expected + jnp.outer(r, r) / (fused_dot(s, r) + _TINY)
    return Evaluation(value, gradient, information)


def _next_damping(damping: Scalar, accepted: Bool[Array, ""], gain_ratio: Scalar) -> Scalar:
    """The Levenberg-Marquardt rule, on the gain ratio ρ = (f(x + s) − f(x)) / m(s).

    The new λ is never below 10⁻⁹, and otherwise it is:

        λ / 10            if the trial was accepted and ρ > 3/4
        λ                 if it was accepted and 1/4 < ρ ≤ 3/4
        3 λ               if it was accepted and ρ ≤ 1/4
        max(8 λ, 10⁻⁴)    if it was rejected
    """
    factor = jnp.where(gain_ratio > _POOR_GAIN_RATIO, 1.0, _FACTOR_IF_POOR)
    factor = jnp.where(gain_ratio > _GOOD_GAIN_RATIO, _FACTOR_IF_GOOD, factor)
    if_rejected = jnp.maximum(damping * _FACTOR_IF_REJECTED, _LEAST_DAMPING_AFTER_REJECTION)
    return jnp.maximum(jnp.where(accepted, damping * factor, if_rejected), _LEAST_DAMPING)


def _secant_update(state: ScoringState, at_trial: Evaluation) -> Matrix:
    """The new correction S₊, by the sized update of Dennis, Gay and Welsch (1981).

    Along the step s the gradient fell by y = g(x) − g(x + s). With B₊ the information at x + s, S₊ meets the secant
    condition (B₊ + S₊) s = y:

        z = y − B₊ s                     the part of y that the information does not explain
        τ = min(1, |sᵀz| / |sᵀS s|)      the sizing, which shrinks S if it is larger along s than is needed
        r = z − τ S s                    what the sized S still leaves unexplained
        S₊ = τ S + (r yᵀ + y rᵀ) / yᵀs − (rᵀs) y yᵀ / (yᵀs)²

    If yᵀs ≤ 0, f did not curve down along s, and S₊ = τ S.
    """
    s = state.trial - state.point
    y = state.evaluation.gradient - at_trial.gradient
    z = y - fused_dot(at_trial.information, s)
    S_s = fused_dot(state.correction, s)
    tau = jnp.minimum(1.0, jnp.abs(fused_dot(s, z)) / (jnp.abs(fused_dot(s, S_s)) + _TINY))
    r = z - tau * S_s

    curvature = fused_dot(s, y)
    scaled_y = y / curvature
    # The last two terms of S₊ as a matrix plus its transpose, so that rounding leaves S₊ symmetric.
    half = jnp.outer(r - fused_dot(r, s) / 2 * scaled_y, scaled_y)
    return tau * state.correction + jnp.where(curvature > 0, half + half.T, 0.0)


def _propose(point: Vector, evaluation: Evaluation, correction: Matrix, damping: Scalar, box: Box) -> _TrialProposal:
    """The next trial: the solution of (B + S + λ D) s = g, kept in the box by two passes of an active-set method.

    D is Marquardt's (1963) scaling by the diagonal of B, plus a term that still limits the step where B is flat:

        Dᵢᵢ = |Bᵢᵢ| + 1 / max(xᵢ², 1)

    1. A bound is binding if x is on it and the gradient does not point into the box. Those coordinates are held, and
       the equations are solved for the others. That gives s₁.
    2. Any coordinate that s₁ takes to a bound or beyond is put on that bound. The others are solved for again, given
       those moves, and then clipped to the box.

    So a coordinate lands on its bound exactly, and leaves it as soon as the gradient turns inward. If the matrix is not
    positive definite, s₁ need not go uphill. The trial is then x itself, which gains nothing, so λ rises.
    """
    low, high = box
    gradient = evaluation.gradient
    curvature = evaluation.information + correction
    scales = jnp.abs(jnp.diagonal(evaluation.information)) + 1 / jnp.maximum(point**2, 1.0)
    damped_curvature = curvature + damping * scales * jnp.eye(point.size)

    binding = ((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0))
    first_step, concave = _solve_with_held(damped_curvature, gradient, binding, jnp.zeros_like(point))

    clipped = jnp.clip(point + first_step, low, high)
    on_edge = binding | (clipped <= low) | (clipped >= high)
    moves_to_edge = jnp.where(on_edge, clipped - point, 0.0)
    second_step, _ = _solve_with_held(damped_curvature, gradient, on_edge, moves_to_edge)
    in_box = jnp.where(on_edge, clipped, jnp.clip(point + second_step, low, high))

    trial = jnp.where(concave, in_box, point)
    step = trial - point
    predicted_gain = fused_dot(step, gradient - fused_dot(curvature, step) / 2)
    return _TrialProposal(
        trial=trial,
        predicted_gain=jnp.maximum(predicted_gain, _TINY),
        remaining_gain=fused_dot(gradient, first_step) / 2,
        concave=concave,
    )


def _solve_with_held(
    matrix: Matrix, gradient: Vector, held: Bool[Array, " coordinate"], held_step: Vector
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve `matrix` s = g for the coordinates that are not `held`, with s = `held_step` in the others.

    `held_step` is zero where nothing is held. The held rows and columns become those of the identity, so the system
    keeps its size. The second result says whether the rest of the matrix is positive definite.
    """
    reduced = jnp.where(held[:, None] | held, jnp.eye(len(held)), matrix)
    right_side = jnp.where(held, held_step, gradient - fused_dot(matrix, held_step))
    solution, pivots = gauss_jordan(reduced, right_side[:, None])
    return solution[:, 0], (pivots > 0).all()


def _stopping_status(
    *, bad_start: Bool[Array, ""], little_to_gain: Bool[Array, ""], out_of_steps: Bool[Array, ""], damping: Scalar
) -> Int[Array, ""]:
    """The status of the first rule below that applies, or `RUNNING`.

    There is little to gain when the damped model is concave and ½ gᵀs₁ < tolerance + 10⁻¹⁴ |f|. At λ = 0 the left side
    is the gain at the model's maximum, given the binding bounds. It is in units of f, whatever the scale of x.
    """
    rules = [
        (bad_start, Status.NOT_FINITE),
        (damping > _MOST_DAMPING, Status.STALLED),
        (little_to_gain & (damping < _STALLED_DAMPING), Status.CONVERGED),
        (little_to_gain, Status.STALLED),
        (out_of_steps, Status.STEP_LIMIT),
    ]
    conditions = [condition for condition, _ in rules]
    statuses = [status for _, status in rules]
    return jnp.select(conditions, statuses, RUNNING).astype(jnp.int32)
