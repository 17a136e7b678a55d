"""The Kalman filter and smoother for a few independent factors seen through independent noises: the fast path.

Cells are taken one at a time, which needs no matrix inverse and lets any cell be missing. Covariances are kept as
U D Uᵀ (Bierman, 1977), whose updates never subtract variances, so a vague prior costs no digits.

The steps work on lists of scalars. Under autodiff each becomes one vector of derivatives, which XLA compiles several
times faster than arrays with short trailing axes.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.processes._affine import Step

_UNINFORMATIVE = 1e150  # the noise variance of a cell that is not used


class Gaussian(NamedTuple):
    mean: Float[Array, "*time factor"]
    covariance: Float[Array, "*time factor factor"]


class Measurement(NamedTuple):
    """y = offset + loadings · state + noise."""

    offset: Float[Array, " cell"]
    loadings: Float[Array, "cell factor"]
    variance: Float[Array, " cell"]


class _Factored(NamedTuple):
    mean: list[Array]
    columns: list[list[Array]]  # of U, above its unit diagonal
    diagonal: list[Array]

    def gaussian(self) -> Gaussian:
        one = jnp.ones_like(self.mean[0])
        columns = [[*above, one] + [0 * one] * (len(self.mean) - len(above) - 1) for above in self.columns]
        upper = jnp.stack([jnp.stack(column, axis=-1) for column in columns], axis=-1)
        scaled = upper * jnp.stack(self.diagonal, axis=-1)[..., None, :]
        return Gaussian(jnp.stack(self.mean, axis=-1), (scaled[..., None, :] * upper[..., None, :, :]).sum(axis=-1))


class Steps(NamedTuple):
    """What the filter finds at each date."""

    predicted: Gaussian
    filtered: Gaussian
    error: Float[Array, "time cell"]  # of each cell that is used, given the past and the cells before it
    error_variance: Float[Array, "time cell"]
    floored: Bool[Array, " time"]
    factored: _Factored  # the filtered state


def run_filter(
    initial_mean: Float[Array, " factor"],
    initial_variance: Float[Array, " factor"],
    onward: Step,
    measurement: Measurement,
    values: Float[Array, "time cell"],
    used: Bool[Array, "time cell"],
    *,
    floor: bool,
) -> Steps:
    """Filter the cells that are `used`. `onward` is the step after each date; `floor` keeps the state at 0 or above."""
    cells = list(zip(measurement.offset, map(list, measurement.loadings), measurement.variance, strict=True))

    def step(predicted: _Factored, date: tuple[Array, Array, Step]) -> tuple[_Factored, Any]:
        values, used, onward = date
        state, errors, variances = predicted, [], []
        for cell, (offset, loading, noise) in enumerate(cells):
            noise = jnp.where(used[cell], noise, _UNINFORMATIVE)
            state, error, variance = _observe(state, values[cell] - offset, loading, noise)
            errors.append(error)
            variances.append(variance)
        floored = reduce(jnp.logical_or, [mean < 0 for mean in state.mean]) & floor
        if floor:
            state = state._replace(mean=[jnp.maximum(mean, 0.0) for mean in state.mean])
        return _advance(state, onward), (predicted, state, errors, variances, floored)

    start = _Factored(
        list(initial_mean), [[jnp.zeros(())] * j for j in range(len(initial_mean))], list(initial_variance)
    )
    dates = (jnp.where(used, values, 0.0), used, Step(*(list(part.T) for part in onward)))
    predicted, filtered, errors, variances, floored = lax.scan(step, start, dates)[1]
    return Steps(
        predicted.gaussian(), filtered.gaussian(), jnp.array(errors).T, jnp.array(variances).T, floored, filtered
    )


def _total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


def _or_one(variance: Array) -> Array:
    """For a divisor that is zero only where its numerator is."""
    return jnp.where(variance > 0, variance, 1.0)


def _observe(state: _Factored, value: Array, loading: list[Array], noise: Array) -> tuple[_Factored, Array, Array]:
    variance, shared, columns, diagonal = noise, list[Array](), [], []
    for j, (above, own) in enumerate(zip(state.columns, state.diagonal, strict=True)):
        seen = _total([loading[j], *map(jnp.multiply, above, loading)])
        weighted = own * seen
        before, variance = variance, variance + weighted * seen
        columns.append([entry - seen / _or_one(before) * each for entry, each in zip(above, shared, strict=True)])
        shared = [*(each + entry * weighted for entry, each in zip(above, shared, strict=True)), weighted]
        last = j == len(loading) - 1
        diagonal.append(own * (before / variance if last else _or_one(variance) ** -1 * (before + (variance <= 0))))
    error = value - _total(map(jnp.multiply, loading, state.mean))
    mean = [old + each * (error / variance) for old, each in zip(state.mean, shared, strict=True)]
    return _Factored(mean, columns, diagonal), error, variance


def _advance(state: _Factored, step: Step) -> _Factored:
    """Thornton's update: each factor is a row of weights on the old sources and the shocks, made orthogonal in turn."""
    size = len(state.mean)
    weights = [*state.diagonal, *(step.variance[i] + step.variance_slope[i] * state.mean[i] for i in range(size))]
    rows = [
        {i: step.decay[i], size + i: 1.0} | {j: step.decay[i] * state.columns[j][i] for j in range(i + 1, size)}
        for i in range(size)
    ]
    columns, diagonal = list[list[Array]](), list[Array]()
    while rows:
        pivot = rows.pop()
        weighted = {source: weights[source] * entry for source, entry in pivot.items()}
        variance = _total(weighted[source] * pivot[source] for source in pivot)
        above = [_total(weighted[k] * row[k] for k in pivot if k in row) / _or_one(variance) for row in rows]
        for row, share in zip(rows, above, strict=True):
            row |= {source: row.get(source, 0.0) - share * entry for source, entry in pivot.items()}
        columns, diagonal = [above, *columns], [variance, *diagonal]
    return _Factored([step.shift[i] + step.decay[i] * state.mean[i] for i in range(size)], columns, diagonal)


def predict(state: Gaussian, step: Step) -> Gaussian:
    shocks = jnp.diag(step.variance + step.variance_slope * state.mean)
    return Gaussian(step.shift + step.decay * state.mean, step.decay[:, None] * state.covariance * step.decay + shocks)


def log_likelihood_terms(steps: Steps, used: Bool[Array, "time cell"]) -> Float[Array, " time"]:
    cells = jnp.log(2 * jnp.pi * steps.error_variance) + steps.error**2 / steps.error_variance
    return -jnp.where(used, cells, 0.0).sum(axis=1) / 2


def smooth(steps: Steps, onward: Step) -> Gaussian:
    """Each state given all the data, by Rauch, Tung and Striebel's recursion. Every factor must have shocks."""
    filtered = steps.filtered
    shocks, state = onward.variance + onward.variance_slope * filtered.mean, steps.factored
    # The next state is one more observation of this one, which leaves this covariance.
    for factor, alone in enumerate(jnp.eye(shocks.shape[1])):
        state = _observe(state, 0.0, list((onward.decay * alone).T), shocks[:, factor])[0]
    left = state.gaussian().covariance

    def step(later: Gaussian, date: tuple[Array, ...]) -> tuple[Gaussian, Gaussian]:
        mean, predicted, gain, left = date
        return (Gaussian(mean + gain @ (later.mean - predicted), left + gain @ later.covariance @ gain.T),) * 2

    dates = (filtered.mean, onward.shift + onward.decay * filtered.mean, left * (onward.decay / shocks)[:, None], left)
    beyond = predict(*jax.tree.map(lambda part: part[-1], (filtered, onward)))
    return lax.scan(step, beyond, dates, reverse=True)[1]
