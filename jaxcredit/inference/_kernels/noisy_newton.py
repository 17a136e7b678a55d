"""Newton's method for a log-likelihood that can only be estimated, in unconstrained coordinates.

A particle filter's log-likelihood jumps wherever a change of the parameters changes which particles are copied. So a
search that compares values stalls, whereas the root of the averaged gradient is the true maximum. Each step:

1. Runs some replicates of a `Stencil`, and measures the slope s and the curvature λ along each direction d.
2. Goes back if a run was not finite, or if the value fell by far more than its noise.
3. Otherwise moves by Σ d s / λ, and fits the next stencil's axes to the curvature.

Once the slope is no more than its noise, the replicates grow in number: from 8 to 32. If those leave the slope or
the curvature imprecise, as sharp observations do, a last stage takes up to 256. The runs come in blocks of one size, so
that one compiled program serves throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import RUNNING, Matrix, Status, Vector
from jaxcredit.inference._kernels.stencil import Measurement, Replicates, Stencil, measure
from jaxcredit.numerics.trees import tree_where

BLOCK = 2  # replicates
_REPLICATES_BY_STAGE = (8, 32, 256)
_PRECISE = 0.3  # an error in a slope or a curvature, in units of the axes. It moves an estimate by 0.2 standard errors
_LAST_STAGE = len(_REPLICATES_BY_STAGE) - 1

# An axis is this many standard errors long. A longer one has less noise in its curvature, but that is less local.
_AXIS_LENGTH = 1.5
_LONGEST_LINEAR_AXIS = 1e4  # as a share of a coordinate's scale. On a log or logit scale no axis is longer than 1
_LEAST_CURVATURE = 0.25  # so that an axis at most triples in a step
_SETTLED_AXES = 2.0  # a stage may end when no axis changes by a greater factor
_PATIENCE = 6  # steps, after which the stages before the last may end whatever their axes do

# A slope is negligible if it is under the sum of these:
_SLOPE_ERRORS = 3.0  # times its Monte Carlo error
_SHORT_STEP = 0.2  # times the curvature, so that Newton's step stays well inside the stencil
_LEVEL_SLOPE = 0.01  # for a direction with no curvature

_RETREAT = 3.0  # the factor by which a failed step is shortened
_MOST_FAILURES = 12  # in a row. The step is then a millionth of what it was
_MOST_LAST_STEPS = 3  # of the last stage, whose steps are dear. One is usual


class NewtonState(NamedTuple):
    """The search between two blocks of runs."""

    trial: Stencil  # where the runs are being made
    runs: Replicates  # those made there so far
    point: Vector  # the centre of the last stencil that was accepted
    measured: Measurement  # there
    stage: Int[Array, ""]
    steps: Int[Array, ""]  # the stencils tried
    failures: Int[Array, ""]  # since one was last accepted
    last_steps: Int[Array, ""]  # the stencils accepted in the last stage
    status: Int[Array, ""]  # `RUNNING`, or a `Status`


def initial_state(start: Vector, covariance: Matrix, is_linear: Bool[np.ndarray, " coordinate"]) -> NewtonState:
    """The first stencil is fitted to `covariance`, a rough guess at that of the estimates.

    `is_linear` marks the coordinates that are a parameter itself, and not on a log or logit scale.
    """
    trial = Stencil(start, _limit_axes(_AXIS_LENGTH * jnp.linalg.cholesky(covariance), start, is_linear))
    shape = (_REPLICATES_BY_STAGE[-1], *trial.points().shape)
    zero = jnp.int32(0)
    runs = Replicates(values=jnp.zeros(shape[:2]), gradients=jnp.zeros(shape), count=zero)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, trial, runs))
    unknown = jnp.array(-jnp.inf, float)
    return NewtonState(
        trial=trial,
        runs=runs,
        point=start,
        measured=blank._replace(value=unknown, mean_value=unknown),
        stage=zero,
        steps=zero,
        failures=zero,
        last_steps=zero,
        status=jnp.int32(RUNNING),
    )


def add_block(
    state: NewtonState,
    values: Array,
    gradients: Array,
    is_linear: Bool[np.ndarray, " coordinate"],
    max_steps: ArrayLike,
) -> NewtonState:
    """Take a block of runs at `state.trial`, by replicate and point. If that makes enough, take a step."""
    runs = Replicates(
        values=lax.dynamic_update_slice_in_dim(state.runs.values, values, state.runs.count, axis=0),
        gradients=lax.dynamic_update_slice_in_dim(state.runs.gradients, gradients, state.runs.count, axis=0),
        count=state.runs.count + BLOCK,
    )
    measured = measure(state.trial, runs)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(measured)]).all()
    precise = (runs.count >= _REPLICATES_BY_STAGE[-2]) & _is_precise(measured)  # fewer runs misjudge their own errors
    # The trial's own noise plays no part, since a poor point has the most.
    not_much_lower = measured.mean_value > _lowest_plausible(state.measured)

    stepped = tree_where(finite & not_much_lower, _accept(state, measured, precise, is_linear), _reject(state, finite))
    stepped = stepped._replace(runs=jax.tree.map(jnp.zeros_like, runs), steps=state.steps + 1)
    bad_start = (state.steps == 0) & ~jnp.isfinite(values[:, 0] + gradients[:, 0].sum(axis=1)).any()
    stepped = stepped._replace(status=_stopping_status(stepped, bad_start, max_steps))

    has_enough = (runs.count >= jnp.array(_REPLICATES_BY_STAGE)[state.stage]) | precise
    return tree_where(has_enough | ~finite, stepped, state._replace(runs=runs))


def _lowest_plausible(measured: Measurement) -> Scalar:
    """The mean of the runs at a point that is as good as this one is hardly lower than this."""
    return measured.mean_value - 2 * measured.run_noise - 1


def _accept(state: NewtonState, measured: Measurement, precise: Bool[Array, ""], is_linear: Array) -> NewtonState:
    point = state.trial.centre
    # Its size makes the step go uphill where the likelihood curves upward, and its noise keeps the step modest.
    curvature = jnp.maximum(abs(measured.curvature), _LEAST_CURVATURE)
    noise = jnp.linalg.norm(measured.curvature_errors, axis=1)
    step = measured.directions @ (measured.slope / jnp.maximum(curvature, noise))
    longest = jnp.maximum(_scales(point, is_linear), 2 * jnp.linalg.norm(measured.directions, axis=1))
    step = step / jnp.maximum(1, abs(step / longest).max())

    curvature = jnp.maximum(curvature, jnp.diagonal(measured.curvature_errors))
    axes = _limit_axes(measured.directions * _AXIS_LENGTH / jnp.sqrt(curvature), point, is_linear)
    growth = jnp.linalg.svd(jnp.linalg.solve(state.trial.axes, axes), compute_uv=False)
    axes_settled = (abs(jnp.log(growth)) < np.log(_SETTLED_AXES)).all()
    in_last_stage = state.stage == _LAST_STAGE
    out_of_patience = jnp.where(in_last_stage, state.last_steps + 1 >= _MOST_LAST_STEPS, state.steps >= _PATIENCE)
    # Great noise would make any slope negligible, so the last step must also be no longer than an axis.
    is_near = ~in_last_stage | (abs(measured.slope) < _AXIS_LENGTH**2).all()
    stage_ends = _slope_is_negligible(measured) & is_near & (axes_settled | out_of_patience)
    return state._replace(
        trial=Stencil(point + step, axes),
        point=point,
        measured=measured,
        stage=jnp.where(stage_ends & precise, _LAST_STAGE + 1, state.stage + stage_ends),
        failures=jnp.int32(0),
        last_steps=state.last_steps + in_last_stage,
    )


def _reject(state: NewtonState, finite: Bool[Array, ""]) -> NewtonState:
    """A shorter step; and shorter axes too if a run was not finite, since that may have been at an end."""
    centre = state.point + (state.trial.centre - state.point) / _RETREAT
    axes = jnp.where(finite, state.trial.axes, state.trial.axes / _RETREAT)
    return state._replace(trial=Stencil(centre, axes), failures=state.failures + 1)


def _scales(point: Vector, is_linear: ArrayLike) -> Vector:
    """The size of a large change in each coordinate."""
    return jnp.where(is_linear, jnp.maximum(abs(point), 1.0), 1.0)


def _limit_axes(axes: Matrix, point: Vector, is_linear: ArrayLike) -> Matrix:
    """The principal axes of the same ellipsoid, cut so that none moves a coordinate too far."""
    longest = jnp.where(is_linear, _LONGEST_LINEAR_AXIS, 1.0) * _scales(point, is_linear)
    directions, lengths, _ = jnp.linalg.svd(axes / longest[:, None])
    return longest[:, None] * directions * jnp.minimum(lengths, 1.0)


def _slope_is_negligible(measured: Measurement) -> Bool[Array, ""]:
    errors = jnp.sqrt(jnp.diagonal(measured.slope_covariance))
    negligible = _SLOPE_ERRORS * errors + _SHORT_STEP * jnp.maximum(measured.curvature, 0) + _LEVEL_SLOPE
    return (abs(measured.slope) < negligible).all()


def _is_precise(measured: Measurement) -> Bool[Array, ""]:
    slope_errors = jnp.sqrt(jnp.diagonal(measured.slope_covariance))
    return jnp.maximum(slope_errors.max(), measured.curvature_errors.max()) < _PRECISE


def _stopping_status(state: NewtonState, bad_start: Bool[Array, ""], max_steps: ArrayLike) -> Int[Array, ""]:
    """The status of the first rule below that applies, or `RUNNING`."""
    finished = state.stage > _LAST_STAGE
    stuck = state.failures >= _MOST_FAILURES
    out_of_steps = (state.steps >= max_steps) | (state.last_steps >= _MOST_LAST_STEPS)
    never_finite = state.measured.value == -jnp.inf
    rules = [
        (bad_start | (never_finite & (stuck | out_of_steps)), Status.NOT_FINITE),
        (finished & state.measured.gradient_agrees, Status.CONVERGED),
        (finished | stuck, Status.STALLED),
        (out_of_steps, Status.STEP_LIMIT),
    ]
    conditions = [condition for condition, _ in rules]
    statuses = [status for _, status in rules]
    return jnp.select(conditions, statuses, RUNNING).astype(jnp.int32)
