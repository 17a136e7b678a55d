"""Climbing to a peak of the likelihood from one start or many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import is_traced
from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.covariance import estimate_covariances
from jaxcredit.inference._kernels.damped_scoring import Status, maximize_by_scoring
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap

TOLERANCE = 1e-9
MAX_STEPS = 500


class OptimizeResult(NamedTuple):
    """Where one start ended."""

    point: Coordinates
    value: Scalar
    status: Array
    steps: Array
    description: Any = None  # what `optimize_from_starts` was asked to say of that point


def starting_point(parameter_map: ParameterMap, model: Any) -> Coordinates:
    point = _encode(parameter_map, model)
    if not is_traced(point):
        low, high = parameter_map.box
        values = np.asarray(point)
        outside = ~(np.isfinite(values) & (values >= low - 1e-3) & (values <= high + 1e-3))
        if outside.any():
            names = listing(np.array(parameter_map.names)[parameter_map.owners[outside]])
            raise InputError(f"The starting value of {names} breaks its constraint. Start inside the allowed range.")
    return point


_encode = cached_jit(ParameterMap.encode)


@cached_jit
def random_starts(
    parameter_map: ParameterMap, point: Coordinates, key: PRNGKeyArray, count: int
) -> Float[Array, "start coordinate"]:
    """The point itself, then standard normal moves from it in unbounded coordinates."""
    if count == 1:
        return point[None]
    moved = parameter_map.to_unconstrained(point, inset=0.02) + jax.random.normal(key, (count - 1, point.size))
    return jnp.concatenate([point[None], jax.vmap(parameter_map.from_unconstrained)(moved)])


def optimize(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: Any = MAX_STEPS,
    tolerance: Any = TOLERANCE,
) -> OptimizeResult:
    """Maximise from one start."""
    steps = 0
    if optimizer is not None:
        # It works on the real line, where a bound is never reached, so the default steps finish its work.
        start, steps = _descend(start, objective, optimizer, max_steps, tolerance)
    end = maximize_by_scoring(
        objective.evaluate, start, objective.parameter_map.box, tolerance=tolerance, max_steps=max_steps, secant=True
    )
    return OptimizeResult(end.point, end.evaluation.value, end.status, end.steps + steps)


def _descend(
    start: Coordinates, objective: Objective, optimizer: optax.GradientTransformation, max_steps: int, tolerance: float
) -> tuple[Coordinates, Array]:
    parameter_map, solver = objective.parameter_map, optax.with_extra_args_support(optimizer)

    def loss(line: Coordinates) -> Scalar:
        return -objective.value(parameter_map.from_unconstrained(line))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        line, memory, value, gradient, steps = state
        update, memory = solver.update(gradient, memory, line, value=value, grad=gradient, value_fn=loss)
        return line + update, memory, *jax.value_and_grad(loss)(line + update), steps + 1

    def running(state: tuple[Any, ...]) -> Array:
        return (jnp.sum(state[3] ** 2) > tolerance) & (state[4] < max_steps)

    line = parameter_map.to_unconstrained(start)
    line, *_, steps = lax.while_loop(
        running, step, (line, solver.init(line), *jax.value_and_grad(loss)(line), jnp.int32(0))
    )
    return parameter_map.from_unconstrained(line), steps


def optimize_from_starts(
    objective: Objective,
    starts: Float[Array, "start coordinate"],
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: Any = MAX_STEPS,
    tolerance: Any = TOLERANCE,
    describe: Callable[[Objective, Coordinates], Any] | None = None,
) -> OptimizeResult:
    """Maximise from each start, on every device. Each field of the result has one row a start.

    `describe(objective, point)` is computed where each start ends, in the same compiled program.
    """
    options = (optimizer, max_steps, tolerance, describe)
    return map_batch(_optimize_and_describe, starts, objective, *options, batch_size=CoreBatchSize(1))


def _optimize_and_describe(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    max_steps: Any,
    tolerance: Any,
    describe: Callable[[Objective, Coordinates], Any] | None,
) -> OptimizeResult:
    result = optimize(start, objective, optimizer, max_steps, tolerance)
    return result if describe is None else result._replace(description=describe(objective, result.point))


def best_result(peaks: OptimizeResult, eligible: Any = True) -> OptimizeResult:
    """The best eligible start that converged, or failing that the best of all."""
    xp: Any = jnp if is_traced(peaks) else np
    good = eligible & (peaks.status == Status.CONVERGED)
    best = xp.argmax(xp.where(good | ~good.any(), peaks.value, -np.inf))
    return jax.tree.map(lambda leaf: leaf[best], peaks)


@cached_jit_unoptimized
def examine_maximum(objective: Objective, point: Coordinates) -> tuple[Any, ...]:
    model = objective.decode(point)
    return model, objective.parameter_map.flatten(model), estimate_covariances(objective, point)
