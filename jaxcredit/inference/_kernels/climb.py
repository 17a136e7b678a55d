"""Climbing to a peak of the likelihood from one start or many."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.programs import brief_program, program
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.ascent import Status, ascend
from jaxcredit.inference._kernels.covariance import assess
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.layout import Coordinates, Layout

TOLERANCE = 1e-9
MAX_STEPS = 500


class Peak(NamedTuple):
    """Where one start ended."""

    point: Coordinates
    value: Scalar
    status: Array
    steps: Array


def starting_point(layout: Layout, model: Any) -> Coordinates:
    point = _encode(layout, model)
    if not is_traced(point):
        low, high = layout.box
        values = np.asarray(point)
        outside = ~(np.isfinite(values) & (values >= low - 1e-3) & (values <= high + 1e-3))
        if outside.any():
            names = listing(np.array(layout.names)[layout.owners[outside]])
            raise InputError(f"The starting value of {names} breaks its constraint. Start inside the allowed range.")
    return point


_encode = program(Layout.encode)


@program
def scatter(layout: Layout, point: Coordinates, key: PRNGKeyArray, count: int) -> Float[Array, "start coordinate"]:
    """The point itself, then standard normal moves from it in unbounded coordinates."""
    if count == 1:
        return point[None]
    moved = layout.to_line(point, inset=0.02) + jax.random.normal(key, (count - 1, point.size))
    return jnp.concatenate([point[None], jax.vmap(layout.from_line)(moved)])


def climb(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: Any = MAX_STEPS,
    tolerance: Any = TOLERANCE,
) -> Peak:
    """Maximise from one start."""
    steps = 0
    if optimizer is not None:
        # It works on the real line, where a bound is never reached, so the default steps finish its work.
        start, steps = _descend(start, objective, optimizer, max_steps, tolerance)
    end = ascend(objective.slope, start, objective.layout.box, tolerance=tolerance, max_steps=max_steps, secant=True)
    return Peak(end.point, end.slope.value, end.status, end.steps + steps)


def _descend(
    start: Coordinates, objective: Objective, optimizer: optax.GradientTransformation, max_steps: int, tolerance: float
) -> tuple[Coordinates, Array]:
    layout, solver = objective.layout, optax.with_extra_args_support(optimizer)

    def loss(line: Coordinates) -> Scalar:
        return -objective.value(layout.from_line(line))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        line, memory, value, gradient, steps = state
        update, memory = solver.update(gradient, memory, line, value=value, grad=gradient, value_fn=loss)
        return line + update, memory, *jax.value_and_grad(loss)(line + update), steps + 1

    def running(state: tuple[Any, ...]) -> Array:
        return (jnp.sum(state[3] ** 2) > tolerance) & (state[4] < max_steps)

    line = layout.to_line(start)
    line, *_, steps = lax.while_loop(
        running, step, (line, solver.init(line), *jax.value_and_grad(loss)(line), jnp.int32(0))
    )
    return layout.from_line(line), steps


def highest(peaks: Peak, eligible: Any = True) -> Peak:
    """The best eligible start that converged, or failing that the best of all."""
    xp: Any = jnp if is_traced(peaks) else np
    good = eligible & (peaks.status == Status.CONVERGED)
    best = xp.argmax(xp.where(good | ~good.any(), peaks.value, -np.inf))
    return jax.tree.map(lambda leaf: leaf[best], peaks)


@brief_program
def examine_peak(objective: Objective, point: Coordinates) -> tuple[Any, ...]:
    model = objective.decode(point)
    return model, objective.layout.flatten(model), assess(objective, point)
