"""The Kalman filter and smoother for a few independent factors seen through independent noises: the fast path.

Cells are taken one at a time, which needs no matrix inverse and lets any cell be missing. The state's two forms are in
`_factor_states`.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.filters._factor_states import CovarianceForm, Gaussian, UDForm
from jaxcredit.processes.internal import Step

_MOST_WRITTEN_OUT = 8  # cells. Written out they run faster, but twenty take minutes to compile.


class Measurement(NamedTuple):
    """y = offset + loadings · state + noise."""

    offset: Float[Array, " cell"]
    loadings: Float[Array, "cell factor"]
    variance: Float[Array, " cell"]


class FactorFilterOutput(NamedTuple):
    """What the filter finds at each date."""

    predicted: Gaussian
    filtered: Gaussian
    error: Float[Array, "time cell"]  # of each cell that is used, given the past and the cells before it
    error_variance: Float[Array, "time cell"]
    floored: Bool[Array, " time"]
    own_form: Any  # of the filtered state


def run_filter(
    initial_mean: Float[Array, " factor"],
    initial_variance: Float[Array, " factor"],
    onward: Step,
    measurement: Measurement,
    values: Float[Array, "time cell"],
    used: Bool[Array, "time cell"],
    *,
    floor: bool,
    form: type[UDForm] | type[CovarianceForm] = UDForm,
) -> FactorFilterOutput:
    """Filter the cells that are `used`. `onward` is the step after each date; `floor` keeps the state at 0 or above."""
    offsets, loadings, noises = measurement
    looped = len(offsets) > _MOST_WRITTEN_OUT
    cells = [] if looped else list(zip(offsets, map(list, loadings), noises, strict=True))

    def observe(state: Any, cell: tuple[Any, ...]) -> tuple[Any, tuple[Array, Array]]:
        value, used, (offset, loading, noise) = cell
        state, error, variance = state.observe(value - offset, list(loading), noise, used)
        return state, (error, variance)

    def observe_all(state: Any, values: Array, used: Array) -> tuple[Any, Any]:
        if looped:
            return lax.scan(observe, state, (values, used, measurement))
        found = []
        for place, cell in enumerate(cells):
            state, own = observe(state, (values[place], used[place], cell))
            found.append(own)
        return state, tuple(zip(*found, strict=True))

    def step(predicted: Any, date: tuple[Array, Array, Step]) -> tuple[Any, Any]:
        values, used, onward = date
        state, (errors, variances) = observe_all(predicted, values, used)
        floored = reduce(jnp.logical_or, [mean < 0 for mean in state.mean]) & floor
        if floor:
            state = state._replace(mean=[jnp.maximum(mean, 0.0) for mean in state.mean])
        return state.advance(onward), (predicted, state, errors, variances, floored)

    start = form.independent(initial_mean, initial_variance)
    dates = (jnp.where(used, values, 0.0), used, Step(*(list(part.T) for part in onward)))
    predicted, filtered, errors, variances, floored = lax.scan(step, start, dates)[1]
    errors, variances = (each if looped else jnp.array(each).T for each in (errors, variances))
    return FactorFilterOutput(predicted.gaussian(), filtered.gaussian(), errors, variances, floored, filtered)


def predict(state: Gaussian, step: Step) -> Gaussian:
    shocks = jnp.diag(step.variance + step.variance_slope * state.mean)
    return Gaussian(step.shift + step.decay * state.mean, step.decay[:, None] * state.covariance * step.decay + shocks)


def log_likelihood_terms(steps: FactorFilterOutput, used: Bool[Array, "time cell"]) -> Float[Array, " time"]:
    cells = jnp.log(2 * jnp.pi * steps.error_variance) + steps.error**2 / steps.error_variance
    return -jnp.where(used, cells, 0.0).sum(axis=1) / 2


def smooth(steps: FactorFilterOutput, onward: Step) -> Gaussian:
    """Each state given all the data, by Rauch, Tung and Striebel's recursion. Every factor must have shocks."""
    filtered = steps.filtered
    shocks, state = onward.variance + onward.variance_slope * filtered.mean, steps.own_form
    # The next state is one more observation of this one, which leaves this covariance.
    for factor, alone in enumerate(jnp.eye(shocks.shape[1])):
        state = state.observe(0.0, list((onward.decay * alone).T), shocks[:, factor], True)[0]
    left = state.gaussian().covariance

    def step(later: Gaussian, date: tuple[Array, ...]) -> tuple[Gaussian, Gaussian]:
        mean, predicted, gain, left = date
        return (Gaussian(mean + gain @ (later.mean - predicted), left + gain @ later.covariance @ gain.T),) * 2

    dates = (filtered.mean, onward.shift + onward.decay * filtered.mean, left * (onward.decay / shocks)[:, None], left)
    beyond = predict(*jax.tree.map(lambda part: part[-1], (filtered, onward)))
    return lax.scan(step, beyond, dates, reverse=True)[1]
