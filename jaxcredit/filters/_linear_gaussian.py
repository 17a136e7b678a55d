"""The linear Gaussian state-space model, the full form in which the Kalman filters take it, and what they return."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar

Means = Float[Array, "time state"]
Covariances = Float[Array, "time state state"]

_PRIOR_FIELDS = ("initial_mean", "initial_covariance")  # the two that cannot vary in time
_COVARIANCE_FIELDS = ("initial_covariance", "state_covariance", "noise_covariance")
# How far below zero an eigenvalue of a correlation matrix may lie, and pass as the rounding error of a singular one.
_EIGENVALUE_TOLERANCE = 1e-8


class FilteredStates(NamedTuple):
    """What the Kalman filter returns: the normal law of the state at each date, and the likelihood.

    Attributes:
        predicted: The state's mean given the observations before each date, of shape (dates, states). Its first row is
            the prior mean.
        predicted_covariance: The state's covariance given the same observations, of shape (dates, states, states).
        filtered: The state's mean given the observations up to and including each date, of shape (dates, states).
        filtered_covariance: The state's covariance given the same observations, of shape (dates, states, states).
        log_likelihood_terms: The log density of each date's observed cells given the earlier dates, of shape (dates,).
            It is zero for a date with no observed cell.
        log_likelihood: The sum of those terms.
    """

    predicted: Means
    predicted_covariance: Covariances
    filtered: Means
    filtered_covariance: Covariances
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


class SmoothedStates(NamedTuple):
    """What the Kalman smoother returns: the normal law of the state at each date, given all the observations.

    Attributes:
        smoothed: The state's mean, of shape (dates, states).
        smoothed_covariance: The state's covariance, of shape (dates, states, states).
    """

    smoothed: Means
    smoothed_covariance: Covariances


class DatedSystem(NamedTuple):
    """A model and its data, with every matrix in full at every date, so that a filter needs no special cases.

    Each date holds the step into it, where `LinearGaussian` holds the step out of it. The first date's step is the
    prior: its transition is zero, and its drift and covariance are the initial ones.

    A missing cell has a value of zero, loadings of zero, and an independent noise of variance 1. So it says nothing
    about the state, and `observed` keeps it out of the likelihood.
    """

    drift: Float[Array, "*time state"]
    transition: Float[Array, "*time state state"]
    state_covariance: Float[Array, "*time state state"]
    values: Float[Array, "*time cell"]  # the observations, less the offset
    loadings: Float[Array, "*time cell state"]
    noise_covariance: Float[Array, "*time cell cell"]
    observed: Bool[Array, "*time cell"]


def _as_loadings(value: ArrayLike) -> Array:
    return jnp.atleast_2d(as_array(value))


class LinearGaussian(eqx.Module):
    """A linear Gaussian state-space model: a hidden state x that moves linearly, and is observed through noise.

        x[0]     ~ N(initial_mean, initial_covariance)
        y[t]     = offset[t] + loadings[t] x[t] + e[t]       e[t] ~ N(0, noise_covariance[t])
        x[t + 1] = drift[t] + transition[t] x[t] + w[t]      w[t] ~ N(0, state_covariance[t])

    All the e and w are independent. The entries of y[t] are called cells. The shape of `loadings` sets the numbers of
    cells and of states.

    Each field is an array or nested lists. A square matrix may be given as its diagonal, and a single number serves for
    a whole vector or diagonal. Any field but the two initial ones may vary in time: give it in full, with one more axis
    in front that has an entry for each date. Covariances may be singular.

    Attributes:
        initial_mean: The state's mean at the first date, before that date is observed, of shape (states,).
        initial_covariance: The state's covariance then, of shape (states, states). For a state of which nothing is
            known, give a large variance, such as 1e8.
        transition: The matrix that carries the state from a date to the next, of shape (states, states).
        state_covariance: The covariance of the state's shock w over that step, of shape (states, states).
        loadings: How each cell depends on the state, of shape (cells, states). A vector is read as the row of one cell.
        noise_covariance: The covariance of the observation's noise e, of shape (cells, cells).
        drift: The constant in the state's step, of shape (states,). It is zero by default.
        offset: The constant in the observation, of shape (cells,). It is zero by default.
    """

    initial_mean: Float[Array, " state"] = eqx.field(converter=as_array)
    initial_covariance: Float[Array, "state state"] = eqx.field(converter=as_array)
    transition: Float[Array, "*time state state"] = eqx.field(converter=as_array)
    state_covariance: Float[Array, "*time state state"] = eqx.field(converter=as_array)
    loadings: Float[Array, "*time cell state"] = eqx.field(converter=_as_loadings)
    noise_covariance: Float[Array, "*time cell cell"] = eqx.field(converter=as_array)
    drift: Float[Array, "*time state"] = eqx.field(converter=as_array, default=0.0)
    offset: Float[Array, "*time cell"] = eqx.field(converter=as_array, default=0.0)

    def __check_init__(self) -> None:
        for name, shape in self._full_shapes().items():
            field = getattr(self, name)
            is_constant = field.shape in ((), shape[:1], shape)  # one number, a vector or diagonal, or in full
            is_varying = field.shape[1:] == shape and name not in _PRIOR_FIELDS
            if not (is_constant or is_varying):
                raise InputError(
                    f"With loadings of shape {self.loadings.shape}, {name} needs {shape}, not {field.shape}."
                )
            require(field, np.isfinite, f"{name} must be finite")
        for name in _COVARIANCE_FIELDS:
            require(getattr(self, name), _is_covariance, f"{name} must be symmetric, with no negative variance")

    def _full_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each field at one date, when it is given in full."""
        cells, states = self.loadings.shape[-2:]
        return {
            "initial_mean": (states,),
            "drift": (states,),
            "offset": (cells,),
            "loadings": (cells, states),
            "noise_covariance": (cells, cells),
            "initial_covariance": (states, states),
            "transition": (states, states),
            "state_covariance": (states, states),
        }

    def _checked_observations(self, observations: ArrayLike) -> Float[Array, "time cell"]:
        values = as_array(observations, "observations")
        if values.ndim == 1:
            values = values[:, None]
        cells = self.loadings.shape[-2]
        if values.shape[1:] != (cells,) or len(values) == 0:
            raise InputError(f"observations must have a row a date and {cells} columns, not shape {values.shape}.")
        require(values, lambda value: ~np.isinf(value), "observations must be finite, or NaN where missing")
        for name, shape in self._full_shapes().items():
            field = getattr(self, name)
            if field.ndim > len(shape) and len(field) != len(values):
                raise InputError(f"{name} varies over {len(field)} dates, but there are {len(values)} observations.")
        return values

    def _in_full(self, name: str, dates: int) -> Array:
        """A field at every date, with a number or a diagonal written out."""
        field = getattr(self, name)
        shape = self._full_shapes()[name]
        if len(shape) == 2 and field.ndim < 2:
            field = field * np.eye(shape[0])
        return jnp.broadcast_to(field, (dates, *shape))

    def _dated(self, values: Float[Array, "time cell"]) -> DatedSystem:
        """The model in full, with checked observations."""
        dates, cells = values.shape

        def into_each_date(prior: Array, name: str) -> Array:
            """The prior, and then the step out of each date but the last."""
            return jnp.concatenate([prior[:1], self._in_full(name, dates)[:-1]])

        observed = ~jnp.isnan(values)
        both_observed = observed[:, None] & observed[..., None]
        return DatedSystem(
            drift=into_each_date(self._in_full("initial_mean", dates), "drift"),
            transition=into_each_date(0 * self._in_full("transition", dates), "transition"),
            state_covariance=into_each_date(self._in_full("initial_covariance", dates), "state_covariance"),
            values=jnp.where(observed, jnp.nan_to_num(values) - self.offset, 0.0),
            loadings=observed[..., None] * self.loadings,
            noise_covariance=jnp.where(both_observed, self._in_full("noise_covariance", dates), np.eye(cells)),
            observed=observed,
        )


def _is_covariance(matrix: np.ndarray) -> bool:
    """Whether a matrix, a stack of them or a diagonal is symmetric and positive semidefinite.

    The test is on the correlations, so that it does not depend on each variable's units.
    """
    if matrix.ndim < 2:
        return bool((matrix >= 0).all())
    scales = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1.0)
    correlations = matrix / scales[..., None] / scales[..., None, :]
    is_symmetric = np.allclose(correlations, correlations.mT)
    return is_symmetric and np.linalg.eigvalsh(correlations).min() > -_EIGENVALUE_TOLERANCE
