"""A state-space model with nonlinear means, and its extended Kalman filter and smoother."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters._covariances import Square
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.filters._linear_gaussian import FilteredStates, SmoothedStates, as_observations, require_shape
from jaxcredit.filters._linearized import Linearization, Measurement, filter_linearized, smooth_linearized
from jaxcredit.filters._sources import Vector
from jaxcredit.filters._starts import LinearStep, Start
from jaxcredit.numerics.linalg import fused_dot

StateFunction = Callable[..., ArrayLike]


def _as_vector(value: ArrayLike) -> Array:
    return jnp.atleast_1d(as_array(value, "initial_mean"))


def _array_or_function(value: ArrayLike | StateFunction) -> Array | StateFunction:
    return value if callable(value) else as_array(value)


def _optional_rows(covariates: PyTree) -> PyTree:
    return None if covariates is None else as_dated_arrays(covariates)[0]


class NonlinearGaussian(eqx.Module):
    """A state-space model with normal shocks and noise, whose means are any smooth functions of the state x.

        x[0]     ~ N(initial_mean, initial_covariance)
        y[t]     = measurement(x[t]) + e[t]       e[t] ~ N(0, noise_covariance)
        x[t + 1] = transition(x[t]) + w[t]        w[t] ~ N(0, state_covariance)

    Each function gets the state as a vector, even if it has one entry. If the model has `covariates`, each also gets
    their row t as a second argument. JAX must be able to trace the functions, and it finds their Jacobians.

    A covariance may be given as its diagonal, or as one number for the whole diagonal. The two that are not initial may
    be functions like the others, and so may vary with the state or the date.

    Attributes:
        initial_mean: The state's mean at the first date, before that date is observed, of shape (states,).
        initial_covariance: The state's covariance then, of shape (states, states).
        transition: `transition(state)` gives the mean of the next date's state, of shape (states,).
        state_covariance: The covariance of the shock w, of shape (states, states), or a function that gives it.
        measurement: `measurement(state)` gives the mean of the date's observation, of shape (cells,).
        noise_covariance: The covariance of the noise e, of shape (cells, cells), or a function that gives it.
        covariates: An array or pandas object with one row a date, or a tuple or dict of them. None by default.
    """

    initial_mean: Float[Array, " state"] = eqx.field(converter=_as_vector)
    initial_covariance: Float[Array, "state state"] = eqx.field(converter=as_array)
    transition: StateFunction = eqx.field()
    state_covariance: Float[Array, "state state"] | StateFunction = eqx.field(converter=_array_or_function)
    measurement: StateFunction = eqx.field()
    noise_covariance: Float[Array, "cell cell"] | StateFunction = eqx.field(converter=_array_or_function)
    covariates: PyTree = eqx.field(converter=_optional_rows, default=None)

    def __check_init__(self) -> None:
        for name in ("transition", "measurement"):
            if not callable(getattr(self, name)):
                raise InputError(
                    f"{name} must be a function of the state. For a matrix M, use lambda state: M @ state."
                )
        if self.initial_mean.ndim != 1:
            raise InputError(f"initial_mean must be a vector, not of shape {self.initial_mean.shape}.")
        states = len(self.initial_mean)
        reason = f"With {states} states in initial_mean"
        require_shape(self.initial_mean, "initial_mean", (states,), reason)
        require_shape(self.initial_covariance, "initial_covariance", (states, states), reason)
        if not callable(self.state_covariance):
            require_shape(self.state_covariance, "state_covariance", (states, states), reason)

    def _checked_observations(self, observations: ArrayLike) -> Float[Array, "time cell"]:
        values = as_observations(observations)
        dates, cells = values.shape
        for rows in jax.tree.leaves(self.covariates):
            if len(rows) != dates:
                raise InputError(f"covariates have {len(rows)} rows, but there are {dates} observations.")
        if not callable(self.noise_covariance):
            require_shape(self.noise_covariance, "noise_covariance", (cells, cells), f"With {cells} observed columns")
        return values

    def _evaluate(self, name: str, state: Vector, row: PyTree) -> Array:
        field = getattr(self, name)
        if not callable(field):
            return field
        return jnp.asarray(field(state) if self.covariates is None else field(state, row), dtype=float)

    def _mean(self, name: str, size: int, state: Vector, row: PyTree) -> Vector:
        mean = jnp.atleast_1d(self._evaluate(name, state, row))
        if mean.shape != (size,):
            entry = "state" if name == "transition" else "observed column"
            raise InputError(f"{name} must give one number for each {entry}: shape ({size},), not {mean.shape}.")
        return mean

    def _covariance(self, name: str, size: int, state: Vector, row: PyTree) -> Square:
        covariance = self._evaluate(name, state, row)
        if covariance.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"{name} needs the shape ({size}, {size}), not {covariance.shape}. To vary it by date, make it a "
                "function of the state and the covariates."
            )
        return jnp.broadcast_to(covariance, size) if covariance.ndim == 0 else covariance

    def _start(self) -> Start:
        covariance = self._covariance("initial_covariance", len(self.initial_mean), self.initial_mean, None)
        return Start(self.initial_mean, covariance)

    def _linearization(self, cells: int) -> Linearization:
        states = len(self.initial_mean)

        def measurement(mean: Vector, row: PyTree) -> Measurement:
            offset, Z = _tangent(partial(self._mean, "measurement", cells, row=row), mean)
            return Measurement(offset, Z, self._covariance("noise_covariance", cells, mean, row))

        def step(mean: Vector, row: PyTree) -> LinearStep:
            drift, T = _tangent(partial(self._mean, "transition", states, row=row), mean)
            return LinearStep(drift, T, self._covariance("state_covariance", states, mean, row))

        return Linearization(measurement, step, self.covariates)


def _tangent(function: Callable[[Vector], Vector], point: Vector) -> tuple[Vector, Array]:
    """The intercept f(a) − J a and the Jacobian J of the linear function that touches f at the point a."""
    jacobian = jax.jacfwd(function)(point)
    return function(point) - fused_dot(jacobian, point), jacobian


def extended_kalman_filter(model: NonlinearGaussian, observations: ArrayLike) -> FilteredStates:
    """Run the extended Kalman filter: the Kalman filter, with each function replaced by its tangent at the latest mean.

    With a and P the predicted mean and covariance, and a⁺ and P⁺ the filtered ones:

        v = y − measurement(a)        Z = the Jacobian of measurement at a
        next a = transition(a⁺)       T = the Jacobian of transition at a⁺

    The other equations are those of `kalman_filter`. A `noise_covariance` that is a function is taken at a, and a
    `state_covariance` at a⁺. The results are exact for a linear model, and otherwise approximate. They are good while
    the functions are nearly linear over the state's likely range; `particle_filter` needs no such condition.

    Args:
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.

    Returns:
        The same named tuple as `kalman_filter`: the `predicted` and `filtered` means with their covariances, each
        date's `log_likelihood_terms`, and their sum `log_likelihood`.

    Raises:
        InputError: If a shape is wrong. Also if a date has no density, as when a function gives NaN; under `jit`,
            `grad` or `vmap` that gives NaN instead.

    Examples:
        A log intensity that reverts to −4, and a quote of the intensity itself.

        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.filters.NonlinearGaussian(
        ...     initial_mean=-4.0,
        ...     initial_covariance=0.1,
        ...     transition=lambda state: -4 + 0.9 * (state + 4),
        ...     state_covariance=0.02,
        ...     measurement=jnp.exp,
        ...     noise_covariance=0.001**2,
        ... )
        >>> result = jc.filters.extended_kalman_filter(model, [0.020, 0.023, np.nan, 0.019])
        >>> print(np.exp(result.filtered)[:, 0].round(3))
        [0.02  0.023 0.022 0.019]
    """
    result = _filter(model, model._checked_observations(observations))
    _require_finite(result.log_likelihood_terms)
    return result


def extended_kalman_smoother(model: NonlinearGaussian, observations: ArrayLike) -> SmoothedStates:
    """Run the extended Kalman smoother: the Kalman smoother of the tangents that `extended_kalman_filter` used.

    Args:
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.

    Returns:
        A named tuple of the means `smoothed`, of shape (dates, states), and `smoothed_covariance`, of shape
        (dates, states, states).

    Raises:
        InputError: If a shape is wrong. Also if a date has no density, as when a function gives NaN; under `jit`,
            `grad` or `vmap` that gives NaN instead.
    """
    result, terms = _smooth(model, model._checked_observations(observations))
    _require_finite(terms)
    return result


def _require_finite(terms: Any) -> None:
    if not is_traced(terms) and not np.isfinite(terms).all():
        raise InputError(
            f"The observations of row {np.argmin(np.isfinite(terms))} have no density. Check that the model's "
            "functions and their derivatives are finite at the state's mean there, and that its variances are positive."
        )


@eqx.filter_jit
def _filter(model: NonlinearGaussian, values: Array) -> FilteredStates:
    linearization = model._linearization(cells=values.shape[1])
    return filter_linearized(model._start(), linearization, values, ~jnp.isnan(values)).as_filtered_states()


@eqx.filter_jit
def _smooth(model: NonlinearGaussian, values: Array) -> tuple[SmoothedStates, Float[Array, " time"]]:
    start = model._start()
    output = filter_linearized(start, model._linearization(cells=values.shape[1]), values, ~jnp.isnan(values))
    return smooth_linearized(start, output, values), output.log_likelihood_terms()
