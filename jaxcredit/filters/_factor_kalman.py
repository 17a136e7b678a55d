"""The Kalman filter and smoother for a few independent factors, observed through independent noises.

This is the inner loop of the spread models, and the fast path of `kalman_filter`. A date's observation has several
cells, such as the spreads at several maturities:

    y[t, c]  = offset[c] + loadings[c] · x[t] + noise        noise ~ N(0, variance[c])
    x[t + 1] = d[t] + A[t] x[t] + w[t]                       w[t] ~ N(0, Q[t])

A and Q are diagonal. They come from the `Step` that follows each date, which the functions call `onward`: d is its
`shift`, A its `decay`, and Q is `variance` + `variance_slope` x. A CIR factor's variance does depend on x, and the
filter puts the filtered mean in its place, so that its likelihood is a Gaussian quasi-likelihood.

Since the noises are independent, the cells can be taken one at a time: Durbin and Koopman's (2012) univariate
treatment. That needs no matrix inverse, and lets any cell be left out. `_factor_states` has the equations of each step.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._factor_states import FactorState, Gaussian, UDForm
from jaxcredit.processes.internal import Step

# The most cells whose updates are written out, not looped over. That runs faster, but twenty take minutes to compile.
_MOST_UNROLLED_CELLS = 8


class Measurement(NamedTuple):
    """How each cell depends on the factors: y = offset + loadings · x + noise."""

    offset: Float[Array, "*cell"]
    loadings: Float[Array, "*cell factor"]
    variance: Float[Array, "*cell"]  # of the noise


class FactorFilterOutput(NamedTuple):
    """The filter's results at each date."""

    predicted: Gaussian  # the factors given the earlier dates
    filtered: Gaussian  # given this date too
    # Each cell's innovation, given the earlier dates and this date's earlier cells. Ignore those of cells not used.
    error: Float[Array, "time cell"]
    error_variance: Float[Array, "time cell"]
    floored: Bool[Array, " time"]  # whether a filtered mean was raised to zero
    filtered_state: FactorState  # `filtered` in the form that the filter ran in, which the smoother continues with


class _CellData(NamedTuple):
    value: Scalar
    used: Bool[Array, ""]
    measurement: Measurement


class _CellInnovation(NamedTuple):
    value: Scalar
    variance: Scalar


class _DateOutput(NamedTuple):
    predicted: FactorState
    filtered: FactorState
    innovations: _CellInnovation  # of all the cells: as arrays from a loop, and as lists when unrolled
    floored: Bool[Array, ""]


def run_filter(
    initial_mean: Float[Array, " factor"],
    initial_variance: Float[Array, " factor"],
    onward: Step,
    measurement: Measurement,
    values: Float[Array, "time cell"],
    used: Bool[Array, "time cell"],
    *,
    floor: bool,
    form: type[FactorState] = UDForm,
) -> FactorFilterOutput:
    """Filter the factors.

    Args:
        initial_mean: Of the factors at the first date, before its cells are seen.
        initial_variance: Their variances then. They start independent.
        onward: The step that follows each date. Each field has a row a date and a column a factor.
        measurement: The same at every date.
        values: The cells y. One that is not used may hold anything, even NaN.
        used: The cells to condition on: those that are observed, or a subset of them.
        floor: Whether to raise a negative filtered mean to zero, as CIR factors need.
        form: How to hold the covariance. `CovarianceForm` is faster, and loses digits under a vague prior.
    """
    unrolled = len(measurement.offset) <= _MOST_UNROLLED_CELLS
    # Split into scalars here, so that the loop over dates does not repeat the work.
    by_cell = _split_by_cell(measurement) if unrolled else []

    def filter_date(predicted: FactorState, date: tuple[Array, Array, Step]) -> tuple[FactorState, _DateOutput]:
        date_values, date_used, step = date
        if unrolled:
            filtered, innovations = _update_unrolled(predicted, date_values, date_used, by_cell)
        else:
            filtered, innovations = lax.scan(_update_cell, predicted, _CellData(date_values, date_used, measurement))
        floored = reduce(jnp.logical_or, [mean < 0 for mean in filtered.mean]) & floor
        if floor:
            filtered = filtered._replace(mean=[jnp.maximum(mean, 0.0) for mean in filtered.mean])
        return filtered.predict(step), _DateOutput(predicted, filtered, innovations, floored)

    start = form.independent(initial_mean, initial_variance)
    onward_by_factor = jax.tree.map(lambda field: list(field.T), onward)
    _, outputs = lax.scan(filter_date, start, (jnp.where(used, values, 0.0), used, onward_by_factor))

    innovations = outputs.innovations
    if unrolled:
        innovations = _CellInnovation(jnp.array(innovations.value).T, jnp.array(innovations.variance).T)
    return FactorFilterOutput(
        predicted=outputs.predicted.to_gaussian(),
        filtered=outputs.filtered.to_gaussian(),
        error=innovations.value,
        error_variance=innovations.variance,
        floored=outputs.floored,
        filtered_state=outputs.filtered,
    )


def _split_by_cell(measurement: Measurement) -> list[Measurement]:
    return [
        Measurement(offset, list(loadings), variance) for offset, loadings, variance in zip(*measurement, strict=True)
    ]


def _update_cell(state: FactorState, cell: _CellData) -> tuple[FactorState, _CellInnovation]:
    offset, loadings, noise_variance = cell.measurement
    update = state.update(cell.value - offset, list(loadings), noise_variance, cell.used)
    return update.state, _CellInnovation(update.innovation, update.innovation_variance)


def _update_unrolled(
    state: FactorState, values: Float[Array, " cell"], used: Bool[Array, " cell"], by_cell: Sequence[Measurement]
) -> tuple[FactorState, _CellInnovation]:
    """`_update_cell` on each of a date's cells, written out."""
    innovations = []
    variances = []
    for index, measurement in enumerate(by_cell):
        state, innovation = _update_cell(state, _CellData(values[index], used[index], measurement))
        innovations.append(innovation.value)
        variances.append(innovation.variance)
    return state, _CellInnovation(innovations, variances)


def log_likelihood_terms(steps: FactorFilterOutput, used: Bool[Array, "time cell"]) -> Float[Array, " time"]:
    """Each date's log density. A used cell, with the innovation v ~ N(0, F), adds −(log(2π F) + v² / F) / 2."""
    deviances = jnp.log(2 * jnp.pi * steps.error_variance) + steps.error**2 / steps.error_variance
    return -jnp.where(used, deviances, 0.0).sum(axis=1) / 2


def predict(state: Gaussian, step: Step) -> Gaussian:
    """One date's law, as arrays, after one step: the mean d + A x̂, and the covariance A P A + Q."""
    Q = jnp.diag(step.variance + step.variance_slope * state.mean)
    APA = step.decay[:, None] * state.covariance * step.decay
    return Gaussian(mean=step.shift + step.decay * state.mean, covariance=APA + Q)


class _BackwardStep(NamedTuple):
    """The law of x[t] given x[t + 1] and the data up to t: N(filtered_mean + G (x[t + 1] − next_mean), R)."""

    filtered_mean: Float[Array, "*time factor"]
    next_mean: Float[Array, "*time factor"]  # d + A filtered_mean
    gain: Float[Array, "*time factor factor"]  # G
    covariance: Float[Array, "*time factor factor"]  # R


def smooth(steps: FactorFilterOutput, onward: Step) -> Gaussian:
    """The factors at each date given all the data, by the recursion of Rauch, Tung and Striebel (1965).

    With G and R from `_backward_steps`, and s and S the next date's smoothed mean and covariance:

        smoothed mean       = x̂ + G (s − d − A x̂)
        smoothed covariance = R + G S Gᵀ

    Every factor must have a shock variance above zero.
    """

    def smooth_date(later: Gaussian, backward: _BackwardStep) -> tuple[Gaussian, Gaussian]:
        G = backward.gain
        smoothed = Gaussian(
            mean=backward.filtered_mean + G @ (later.mean - backward.next_mean),
            covariance=backward.covariance + G @ later.covariance @ G.T,
        )
        return smoothed, smoothed

    # No data follow the last date. Starting from the prediction beyond it leaves that date's law as it was filtered.
    last_filtered, last_step = jax.tree.map(lambda field: field[-1], (steps.filtered, onward))
    beyond_last = predict(last_filtered, last_step)
    _, smoothed = lax.scan(smooth_date, beyond_last, _backward_steps(steps, onward), reverse=True)
    return smoothed


def _backward_steps(steps: FactorFilterOutput, onward: Step) -> _BackwardStep:
    """G and R for all dates at once.

    The usual G = P A (A P A + Q)⁻¹ and R = P − G A P lose their digits when P is vague. But x[t + 1] is one more
    observation of x[t], with the loadings A and the independent noises Q. So the filter's own update gives R, and then
    G = R A Q⁻¹.
    """
    filtered_mean = steps.filtered.mean
    Q = onward.variance + onward.variance_slope * filtered_mean
    state = steps.filtered_state
    for factor, unit_vector in enumerate(jnp.eye(Q.shape[1])):
        loadings = list((onward.decay * unit_vector).T)
        state = state.update(0.0, loadings, Q[:, factor], used=True).state  # R does not depend on the value observed
    R = state.to_gaussian().covariance
    return _BackwardStep(
        filtered_mean=filtered_mean,
        next_mean=onward.shift + onward.decay * filtered_mean,
        gain=R * (onward.decay / Q)[:, None],
        covariance=R,
    )
