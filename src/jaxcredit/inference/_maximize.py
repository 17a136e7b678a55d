"""Maximum likelihood from many starts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._checks import is_traced, key_from, require_whole
from jaxcredit._config import require_float64
from jaxcredit._errors import FitError, InputError, listing, warn
from jaxcredit._types import Array, Scalar
from jaxcredit.inference._ascent import Status, ascend
from jaxcredit.inference._constraints import Constraint
from jaxcredit.inference._covariance import assess
from jaxcredit.inference._devices import inside_transformation, lanes_for, map_batch, on_host
from jaxcredit.inference._fit import Fit
from jaxcredit.inference._layout import Coordinates, Fixed, Layout, lay_out
from jaxcredit.inference._objective import Objective, as_data

TOLERANCE = 1e-9
MAX_STEPS = 500


class Peak(NamedTuple):
    """Where one start ended."""

    point: Coordinates
    value: Scalar
    status: Array
    steps: Array


def maximize(
    model: Any,
    *data: Any,
    starts: int | Sequence[Any] = 1,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    seed: int | PRNGKeyArray = 0,
) -> Fit:
    """Maximise `model.log_likelihood(*data)` over the model's declared parameters.

    If the model has `log_likelihood_terms(*data)`, one term an observation, the fit is faster and has outer-product
    and sandwich covariances too. Under `jit`, `vmap` or `replicate` nothing is raised or warned: read `status`.

    Args:
        model: An equinox module. Its values are the first start.
        data: The arguments of its `log_likelihood`.
        starts: How many starts, all but the first drawn around the model's values; or further models to start from.
        fixed: Parameters to hold, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: Fields whose entries along the first axis are equal.
        constraints: Constraints to use in place of the declared ones, by field.
        optimizer: An optax optimiser to run from each start. The default damped scoring then finishes its work.
        max_steps: The most steps from one start.
        tolerance: Stop when the log-likelihood can be expected to gain less than this.
        seed: Sets the random starts.
    """
    require_float64()
    require_whole(max_steps, "max_steps", 1)
    layout, model = lay_out(model, fixed, shared, constraints)
    objective = Objective(layout, model, as_data(data))
    if isinstance(starts, Sequence):
        points = jnp.stack([starting_point(layout, each) for each in (model, *starts)])
    else:
        require_whole(starts, "starts", 1, 100_000)
        points = scatter(layout, starting_point(layout, model), key_from(seed), starts)
    peaks = map_batch(climb, points, objective, optimizer, max_steps, tolerance, lanes=lanes_for(1))
    fit = conclude(objective, highest(peaks), peaks)
    if inside_transformation(fit):
        return fit
    fit = usable(fit)
    warn(*fit._concerns())
    return fit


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


_encode = eqx.filter_jit(Layout.encode)


@eqx.filter_jit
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
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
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


def conclude(objective: Objective, peak: Peak, peaks: Peak) -> Fit:
    """The fit at `peak`, with its covariances."""
    model, estimates, (covariances, flags, terms) = _examine(objective, peak.point)
    lengths = [len(leaf) for leaf in jax.tree.leaves(objective.data) if np.ndim(leaf)]
    xp: Any = jnp if is_traced(terms) else np
    observations = xp.count_nonzero(terms) if terms.ndim else next(iter(lengths), 1)
    if hasattr(model, "_observations"):  # its terms are not observations
        observations = model._observations(*objective.data)
    return Fit(
        model=model,
        log_likelihood=peak.value,
        status=peak.status,
        steps=peak.steps,
        observations=observations,
        free_parameters=objective.layout.size,
        start_log_likelihoods=peaks.value,
        _names=objective.layout.names,
        _estimates=estimates,
        _flags=flags,
        _covariances=covariances,
    )


@eqx.filter_jit
def _examine(objective: Objective, point: Coordinates) -> tuple[Any, ...]:
    model = objective.decode(point)
    return model, objective.layout.flatten(model), assess(objective, point)


def usable(fit: Fit) -> Fit:
    """The fit with plain Python and NumPy numbers, or an error if no start gave a likelihood."""
    if fit.status == Status.NOT_FINITE:
        raise FitError(
            "The log-likelihood or its derivatives are not finite at any start. "
            "Check the data for extreme values, and any starting or fixed values."
        )
    host = jax.tree.map(lambda leaf: leaf.item() if eqx.is_array(leaf) and leaf.ndim == 0 else leaf, on_host(fit))
    return eqx.tree_at(lambda f: (f.model, f.status), host, (fit.model, Status(host.status)))
