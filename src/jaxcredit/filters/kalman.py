"""The Kalman filter and smoother for independent factors seen through independent noises.

Cells are taken one at a time, which needs no matrix inverse, allows a noise of zero, and lets any cell be missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._types import Array
from jaxcredit.numerics.linalg import add_up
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

    def step(predicted: Gaussian, date: tuple[Array, Array, Step]) -> tuple[Gaussian, Steps]:
        values, used, onward = date
        state, errors, variances = predicted, [], []
        for cell in range(len(values)):
            state, error, variance = _observe(
                state, Measurement(*(part[cell] for part in measurement)), values[cell], used[cell]
            )
            errors.append(error)
            variances.append(variance)
        floored = (state.mean < 0).any() & floor
        if floor:
            state = state._replace(mean=jnp.maximum(state.mean, 0.0))
        return predict(state, onward), Steps(predicted, state, errors, variances, floored)

    steps = lax.scan(step, initial, (jnp.where(used, values, 0.0), used, onward))[1]
    # Joining the cells inside the loop would cost more than the filter itself.
    return steps._replace(error=jnp.stack(steps.error).T, error_variance=jnp.stack(steps.error_variance).T)


def _observe(state: Gaussian, cell: Measurement, value: Array, used: Array) -> tuple[Gaussian, Array, Array]:
    shared = add_up(state.covariance * cell.loadings, axis=1)
    variance = add_up(shared * cell.loadings) + cell.variance
    error = value - cell.offset - add_up(cell.loadings * state.mean)
    gain = shared * (used / variance)
    return Gaussian(state.mean + gain * error, state.covariance - gain[:, None] * shared), error, variance


def predict(state: Gaussian, step: Step) -> Gaussian:
    added = (step.variance + step.variance_slope * state.mean) * jnp.eye(len(step.decay))
    return Gaussian(step.shift + step.decay * state.mean, step.decay[:, None] * state.covariance * step.decay + added)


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
