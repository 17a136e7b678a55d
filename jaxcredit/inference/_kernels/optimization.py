"""Maximising an `Objective` from one start or many, each in one compiled loop.

`starting_point` and `random_starts` choose the starts, `optimize_from_starts` spreads them over the devices, `optimize`
takes each to a local maximum, and `best_result` picks one. The algorithm and its equations are in `damped_scoring`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.checks import is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Status, maximize_by_scoring
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch
from jaxcredit.inference._kernels.log_scale import in_logs, maximize_with_restarts
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap

# A point that is short of the maximum log-likelihood by ε is within √(2ε) standard errors of it: here 0.00005.
# The stopping test understates ε by about 1 + the damping, which near a smooth maximum is almost 1.
TOLERANCE = 1e-9
MAX_STEPS = 500  # ample, since a fit that is well determined takes tens

# How far a start may lie outside the box, and be moved onto it. A probability of exactly 0 is outside, for example.
_START_SLACK = 1e-3
# Random starts are centred at least this share of the width inside the box. Around an edge they would all stay near it.
_RANDOM_START_INSET = 0.02

Describe = Callable[[Objective, Coordinates], Any]


class OptimizeResult(NamedTuple):
    """Where a start ended. For several starts, each field has one row a start."""

    point: Coordinates
    value: Scalar  # the log-likelihood there
    status: Int[Array, ""]  # a `Status`
    steps: Int[Array, ""]
    description: Any = None  # what the `describe` of `optimize_from_starts` gave at that point


def starting_point(parameter_map: ParameterMap, model: Any) -> Coordinates:
    """A model's coordinates. Outside compiled code, a value that breaks its constraint raises an error."""
    point = _encode(parameter_map, model)
    if is_traced(point):
        return point
    low, high = parameter_map.box
    values = np.asarray(point)
    allowed = np.isfinite(values) & (values >= low - _START_SLACK) & (values <= high + _START_SLACK)
    if not allowed.all():
        names = listing(parameter_map.names[entry] for entry in parameter_map.owners[~allowed])
        raise InputError(f"The starting value of {names} breaks its constraint. Start inside the allowed range.")
    return point


_encode = cached_jit(ParameterMap.encode)


@cached_jit
def random_starts(
    parameter_map: ParameterMap, point: Coordinates, key: PRNGKeyArray, count: int
) -> Float[Array, "start coordinate"]:
    """The point itself, and then standard normal moves from it in unconstrained coordinates."""
    if count == 1:
        return point[None]
    centre = parameter_map.to_unconstrained(point, inset=_RANDOM_START_INSET)
    moved = centre + jax.random.normal(key, (count - 1, point.size))
    return jnp.concatenate([point[None], jax.vmap(parameter_map.from_unconstrained)(moved)])


def optimize(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    tolerance: ArrayLike = TOLERANCE,
    restart: bool = False,
) -> OptimizeResult:
    """Maximise from one start by damped scoring, after the user's optax `optimizer` if there is one.

    An optax optimiser works in unconstrained coordinates, where a bound is never reached. So scoring always runs
    after it, and gives the status. Each of the two may take `max_steps`. With `restart`, a `Positive` that is stranded
    near zero is lifted, as in `log_scale`.
    """
    optax_steps = 0
    if optimizer is not None:
        start, optax_steps = _run_optax(start, objective, optimizer, max_steps, tolerance)
    if restart and in_logs(objective.parameter_map).any():
        point, value, status, steps = maximize_with_restarts(objective, start, tolerance=tolerance, max_steps=max_steps)
        return OptimizeResult(point=point, value=value, status=status, steps=steps + optax_steps)
    end = maximize_by_scoring(
        objective.evaluate, start, objective.parameter_map.box, tolerance=tolerance, max_steps=max_steps, secant=True
    )
    return OptimizeResult(point=end.point, value=end.evaluation.value, status=end.status, steps=end.steps + optax_steps)


class _OptaxLoop(NamedTuple):
    position: Coordinates  # unconstrained
    optimizer_state: optax.OptState
    loss: Scalar  # minus the log-likelihood
    gradient: Coordinates  # of the loss
    steps: Int[Array, ""]


def _run_optax(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
) -> tuple[Coordinates, Int[Array, ""]]:
    """Where the optimiser ends, and its steps. It stops once the gradient's squared length is within `tolerance`."""
    parameter_map = objective.parameter_map
    solver = optax.with_extra_args_support(optimizer)  # a line search needs the loss, and other optimisers ignore it

    def loss_at(position: Coordinates) -> Scalar:
        return -objective.value(parameter_map.from_unconstrained(position))

    def state_at(position: Coordinates, optimizer_state: optax.OptState, steps: Int[Array, ""]) -> _OptaxLoop:
        loss, gradient = jax.value_and_grad(loss_at)(position)
        return _OptaxLoop(position=position, optimizer_state=optimizer_state, loss=loss, gradient=gradient, steps=steps)

    def step(state: _OptaxLoop) -> _OptaxLoop:
        update, optimizer_state = solver.update(
            state.gradient,
            state.optimizer_state,
            state.position,
            value=state.loss,
            grad=state.gradient,
            value_fn=loss_at,
        )
        return state_at(state.position + update, optimizer_state, state.steps + 1)

    def running(state: _OptaxLoop) -> Bool[Array, ""]:
        return (jnp.sum(state.gradient**2) > tolerance) & (state.steps < max_steps)

    position = parameter_map.to_unconstrained(start)
    end = lax.while_loop(running, step, state_at(position, solver.init(position), jnp.int32(0)))
    return parameter_map.from_unconstrained(end.position), end.steps


def optimize_from_starts(
    objective: Objective,
    starts: Float[Array, "start coordinate"],
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    tolerance: ArrayLike = TOLERANCE,
    describe: Describe | None = None,
    restart: bool = False,
) -> OptimizeResult:
    """Maximise from each start, spread over the devices. Each field of the result has one row a start.

    `describe(objective, point)` is computed where each start ends, in the same compiled program. `max_steps` and
    `tolerance` are compiled in if they are plain numbers, and are data if they are arrays.
    """
    options = (optimizer, max_steps, tolerance, describe, restart)
    return map_batch(_optimize_and_describe, starts, objective, *options, batch_size=CoreBatchSize(1))


def _optimize_and_describe(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
    describe: Describe | None,
    restart: bool,
) -> OptimizeResult:
    result = optimize(start, objective, optimizer, max_steps, tolerance, restart)
    if describe is None:
        return result
    return result._replace(description=describe(objective, result.point))


def best_result(results: OptimizeResult, eligible: Bool[Array, "*start"] = True) -> OptimizeResult:
    """Of the results of several starts, the highest that converged and is `eligible`; failing that, the highest.

    A family may mark starts as not eligible, such as those whose regimes contradict a fixed value once they are sorted.
    """
    xp: Any = jnp if is_traced(results) else np  # on the host, NumPy compiles nothing
    preferred = eligible & (results.status == Status.CONVERGED)
    candidates = preferred | ~preferred.any()
    best = xp.argmax(xp.where(candidates, results.value, -np.inf))
    return jax.tree.map(lambda leaf: leaf[best], results)
