"""The Kalman filter of a system whose matrices depend on the state's latest mean.

The gains then depend on the data, so the means and the covariances advance together, a date at a time. The extended
filter is of this kind, and so is that of a CIR factor, whose shock has a variance that grows with it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.filters._covariances import (
    CellMask,
    Factored,
    Loadings,
    Matrices,
    Plain,
    Square,
    as_matrix,
    factored_noise,
    times,
    update_mean,
)
from jaxcredit.filters._linear_gaussian import Covariances, FilteredStates, Means, SmoothedStates, System
from jaxcredit.filters._sequential_kalman import InnovationLaw, Innovations
from jaxcredit.filters._smoothing import smooth_states
from jaxcredit.filters._sources import Gains, Vector
from jaxcredit.filters._starts import LinearStep, Start


class Measurement(NamedTuple):
    """y = offset + loadings · x + N(0, noise_covariance)."""

    offset: Float[Array, " cell"]
    loadings: Loadings
    noise_covariance: Square


class Linearization(NamedTuple):
    """A model, as linear equations about the mean. Each function takes that mean and the date's row of `dates`."""

    measurement: Callable[[Vector, Any], Measurement]  # about the predicted mean
    step: Callable[[Vector, Any], LinearStep]  # about the filtered mean
    dates: Any  # a pytree of arrays with one row a date
    lowest_mean: float | None = None  # a filtered mean below this is raised to it


class LinearizedOutput(NamedTuple):
    """The filter's results at each date."""

    predicted: Means
    predicted_covariance: Covariances
    filtered: Means
    filtered_covariance: Covariances
    raised_by: Means  # how far the filtered mean was raised to `lowest_mean`
    innovations: Float[Array, "time cell"]  # each cell's, given the earlier dates and this date's earlier cells
    gains: Gains
    used: Bool[Array, "time cell"]
    measurement: Measurement
    step: LinearStep

    def as_innovations(self) -> Innovations:
        return Innovations(self.innovations, InnovationLaw.of(self.gains, self.used))

    def log_likelihood_terms(self) -> Float[Array, " time"]:
        return self.as_innovations().log_likelihood_terms()

    def as_filtered_states(self) -> FilteredStates:
        terms = self.log_likelihood_terms()
        return FilteredStates(
            predicted=self.predicted,
            predicted_covariance=self.predicted_covariance,
            filtered=self.filtered,
            filtered_covariance=self.filtered_covariance,
            log_likelihood_terms=terms,
            log_likelihood=terms.sum(),
        )


def filter_linearized(
    start: Start,
    model: Linearization,
    values: Float[Array, "time cell"],
    used: Bool[Array, "time cell"],
    *,
    plain: bool = False,
) -> LinearizedOutput:
    """Run the filter.

    Args:
        start: The state's law at the first date.
        model: The equations.
        values: The cells y. One that is not used may hold anything, even NaN.
        used: The cells to condition on.
        plain: Whether to take the `Plain` step, which is faster, and loses digits under a vague prior.
    """

    def step(state: tuple[Vector, Any], date: tuple[Array, CellMask, Any]) -> tuple[tuple, LinearizedOutput]:
        predicted, prior = state
        date_values, date_used, row = date
        measurement = model.measurement(predicted, row)
        offset, Z, H = measurement
        conditioned, gains = prior.condition(Z, H if plain else factored_noise(H), date_used)
        gain = gains.gain if plain else conditioned.state_gain(gains)
        updated, innovations = update_mean(predicted, date_values - offset, Z, gain)
        filtered = updated if model.lowest_mean is None else jnp.maximum(updated, model.lowest_mean)

        onward = model.step(filtered, row)
        d, T, Q = onward
        following = conditioned.predict(T, Q) if plain else conditioned.predict(T, Factored.of(Q)).covariance
        output = LinearizedOutput(
            predicted=predicted,
            predicted_covariance=prior.to_matrix(),
            filtered=filtered,
            filtered_covariance=conditioned.to_matrix(),
            raised_by=jnp.zeros_like(filtered) if model.lowest_mean is None else filtered - updated,
            innovations=innovations,
            gains=gains,
            used=date_used,
            measurement=measurement,
            step=onward,
        )
        return (d + times(T, filtered), following), output

    first = Plain(as_matrix(start.covariance)) if plain else start.factored()
    _, outputs = lax.scan(step, (start.mean, first), (jnp.where(used, values, 0.0), used, model.dates))
    return outputs


def smooth_linearized(start: Start, output: LinearizedOutput, values: Float[Array, "time cell"]) -> SmoothedStates:
    """The smoother of the linear system that the filter ran."""
    smoothed = smooth_states(linear_system(start, output, values))
    return smoothed._replace(smoothed=smoothed.smoothed + output.raised_by)


def linear_system(start: Start, output: LinearizedOutput, values: Float[Array, "time cell"]) -> System:
    """The linear system that the filter ran. Its states leave out `raised_by`.

    Raising a filtered mean is the same as adding that amount to the state, once its date has been observed.
    """

    def dated(squares: Array) -> Array:
        return squares[:, None] if squares.ndim == 2 else squares

    measurement = output.measurement
    step = output.step
    return System(
        start=start,
        matrices=Matrices(
            transition=dated(step.transition),
            state_covariance=dated(step.state_covariance),
            loadings=measurement.loadings,
            noise_covariance=dated(measurement.noise_covariance),
        ),
        drift=step.drift + jax.vmap(times)(step.transition, output.raised_by),
        values=jnp.where(output.used, values - measurement.offset, 0.0),
        observed=output.used,
    )
