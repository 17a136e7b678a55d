"""The Kalman filter and smoother for independent factors seen through independent noises.

Cells are taken one at a time, which needs no matrix inverse, allows a noise of zero, and lets any cell be missing.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.processes.affine import Step


class Gaussian(NamedTuple):
    mean: Float[Array, "*time factor"]
    covariance: Float[Array, "*time factor factor"]


class Measurement(NamedTuple):
    """y = offset + loadings · state + noise."""

    offset: Float[Array, " cell"]
    loadings: Float[Array, "cell factor"]
    variance: Float[Array, " cell"]


class Steps(NamedTuple):
    """What the filter finds at each date."""

    predicted: Gaussian
    filtered: Gaussian
    error: Float[Array, "time cell"]  # of each cell, given the past and the cells before it
    error_variance: Float[Array, "time cell"]
    floored: Bool[Array, " time"]


def run_filter(
    initial: Gaussian,
    onward: Step,
    measurement: Measurement,
    values: Float[Array, "time cell"],
    used: Bool[Array, "time cell"],
    *,
    floor: bool,
) -> Steps:
    """Filter the cells that are `used`. `onward` is the step after each date; `floor` keeps the state at 0 or above."""

    # The loop works on lists of scalars. Under autodiff each becomes one vector of derivatives, which XLA compiles
    # several times faster than arrays with short trailing axes.
    offsets, loadings, noises = map(_scalars, measurement)

    def step(predicted: Gaussian, date: tuple[Array, Array, Step]) -> tuple[Gaussian, Steps]:
        values, used, onward = date
        state, errors, variances = predicted, [], []
        for cell, (offset, loading, noise) in enumerate(zip(offsets, loadings, noises, strict=True)):
            state, error, variance = _observe(state, values[cell] - offset, loading, noise, used[cell])
            errors.append(error)
            variances.append(variance)
        floored = reduce(jnp.logical_or, [mean < 0 for mean in state.mean]) & floor
        if floor:
            state = state._replace(mean=[jnp.maximum(mean, 0.0) for mean in state.mean])
        return _advance(state, onward), Steps(predicted, state, errors, variances, floored)

    dates = (jnp.where(used, values, 0.0), used, Step(*(list(part.T) for part in onward)))
    steps = lax.scan(step, Gaussian(*map(_scalars, initial)), dates)[1]
    return jax.tree.map(lambda part: jnp.moveaxis(jnp.array(part), -1, 0), steps, is_leaf=lambda x: isinstance(x, list))


def _scalars(array: Array) -> list[Any]:
    return [_scalars(row) if row.ndim else row for row in array]


def _dot(left: list[Array], right: list[Array]) -> Array:
    return reduce(jnp.add, map(jnp.multiply, left, right))


def _symmetric(entry: Callable[[int, int], Array], size: int) -> list[list[Array]]:
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]


def _observe(
    state: Gaussian, value: Array, loading: list[Array], noise: Array, used: Array
) -> tuple[Gaussian, Array, Array]:
    shared = [_dot(row, loading) for row in state.covariance]
    error, variance = value - _dot(loading, state.mean), _dot(shared, loading) + noise
    gain = [each * (used / variance) for each in shared]
    mean = [old + each * error for old, each in zip(state.mean, gain, strict=True)]
    covariance = _symmetric(lambda i, j: state.covariance[i][j] - gain[i] * shared[j], len(mean))
    return Gaussian(mean, covariance), error, variance


def _advance(state: Gaussian, step: Step) -> Gaussian:
    def entry(i: int, j: int) -> Array:
        carried = step.decay[i] * step.decay[j] * state.covariance[i][j]
        return carried + step.variance[i] + step.variance_slope[i] * state.mean[i] if i == j else carried

    size = len(state.mean)
    return Gaussian([step.shift[i] + step.decay[i] * state.mean[i] for i in range(size)], _symmetric(entry, size))


def predict(state: Gaussian, step: Step) -> Gaussian:
    return Gaussian(*map(jnp.array, _advance(state, step)))


def log_likelihood_terms(steps: Steps, used: Bool[Array, "time cell"]) -> Float[Array, " time"]:
    cells = jnp.log(2 * jnp.pi * steps.error_variance) + steps.error**2 / steps.error_variance
    return -jnp.where(used, cells, 0.0).sum(axis=1) / 2


def smooth(steps: Steps, onward: Step) -> Gaussian:
    """Each state given all the data, by Rauch, Tung and Striebel's recursion."""

    def step(later: Gaussian, date: tuple[Gaussian, Step]) -> tuple[Gaussian, Gaussian]:
        filtered, onward = date
        predicted = predict(filtered, onward)
        gain = jnp.linalg.solve(predicted.covariance, onward.decay[:, None] * filtered.covariance).T
        state = Gaussian(
            filtered.mean + gain @ (later.mean - predicted.mean),
            filtered.covariance + gain @ (later.covariance - predicted.covariance) @ gain.T,
        )
        return state, state

    last = Gaussian(*(part[-1] for part in steps.filtered))
    beyond = predict(last, Step(*(part[-1] for part in onward)))
    return lax.scan(step, beyond, (steps.filtered, onward), reverse=True)[1]
