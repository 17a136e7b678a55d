"""The linear Gaussian state-space model, the form in which the Kalman filters take it, and what they return."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require, require_choice
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._covariances import Matrices
from jaxcredit.filters._starts import LinearStep, Start, StartKind, make_start, require_stationary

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
            It is infinite for a diffuse state that they have not yet determined.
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


class System(NamedTuple):
    """A model with its data, as the recursions take it."""

    start: Start
    matrices: Matrices
    drift: Means
    values: Float[Array, "time cell"]  # the observations less the offset, and zero where they are missing
    observed: Bool[Array, "time cell"]

    def during(self, dates: slice) -> "System":
        """The same start and equations, on some of the dates."""
        matrices = Matrices(*(matrix[dates] if matrix.ndim == 3 else matrix for matrix in self.matrices))
        return System(self.start, matrices, self.drift[dates], self.values[dates], self.observed[dates])


def _optional_array(value: ArrayLike | None) -> Array | None:
    return None if value is None else as_array(value)


def _as_kinds(start: StartKind | Sequence[StartKind]) -> tuple[StartKind, ...]:
    return tuple(start) if isinstance(start, Iterable) and not isinstance(start, str) else (start,)


def _optional_loadings(value: ArrayLike | None) -> Array | None:
    return None if value is None else jnp.atleast_2d(as_array(value))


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

    `start` says what is known of each state at the first date. States of different kinds start independent.

    - "known": it has the `initial_mean` and `initial_covariance`. Their entries for other states are not used.
    - "stationary": it has the law that the first date's step leaves unchanged. It must depend on stationary states
      only.
    - "diffuse": nothing is known, and its variance is infinite. The filter takes that limit exactly.

    Attributes:
        initial_mean: The state's mean at the first date, before that date is observed, of shape (states,). It is needed
            only if a state's start is "known".
        initial_covariance: The state's covariance then, of shape (states, states). It too is needed only in that case.
        transition: The matrix that carries the state from a date to the next, of shape (states, states). Required.
        state_covariance: The covariance of the state's shock w over that step, of shape (states, states). Required.
        loadings: How each cell depends on the state, of shape (cells, states). A vector is read as the row of one cell.
            Required.
        noise_covariance: The covariance of the observation's noise e, of shape (cells, cells). Required. Independent
            noises are faster as a vector of variances than as a diagonal matrix.
        drift: The constant in the state's step, of shape (states,). It is zero by default.
        offset: The constant in the observation, of shape (cells,). It is zero by default.
        start: "known", "stationary" or "diffuse"; or a list with one of these for each state.
    """

    initial_mean: Float[Array, " state"] = eqx.field(converter=_optional_array, default=None)
    initial_covariance: Float[Array, "state state"] = eqx.field(converter=_optional_array, default=None)
    transition: Float[Array, "*time state state"] = eqx.field(converter=_optional_array, default=None)
    state_covariance: Float[Array, "*time state state"] = eqx.field(converter=_optional_array, default=None)
    loadings: Float[Array, "*time cell state"] = eqx.field(converter=_optional_loadings, default=None)
    noise_covariance: Float[Array, "*time cell cell"] = eqx.field(converter=_optional_array, default=None)
    drift: Float[Array, "*time state"] = eqx.field(converter=as_array, default=0.0)
    offset: Float[Array, "*time cell"] = eqx.field(converter=as_array, default=0.0)
    start: tuple[StartKind, ...] = eqx.field(converter=_as_kinds, default="known", static=True)

    def __check_init__(self) -> None:
        self._require_fields()
        for name, shape in self._full_shapes().items():
            field = getattr(self, name)
            if field is not None:
                require_shape(field, name, shape, f"With loadings of shape {self.loadings.shape}")
        first_transition = self._first_step().transition
        if "stationary" in self.start and not is_traced(first_transition):
            require_stationary(np.asarray(first_transition), self._kinds() == "stationary")

    def _require_fields(self) -> None:
        for name in Matrices._fields:
            if getattr(self, name) is None:
                raise InputError(f"A LinearGaussian model needs its {name}.")
        for kind in self.start:
            require_choice(kind, "start", get_args(StartKind))
        states = self.loadings.shape[-1]
        if len(self.start) not in (1, states):
            raise InputError(f"start must be one word, or one for each of the {states} states, not {len(self.start)}.")
        for name in _PRIOR_FIELDS:
            if "known" in self.start and getattr(self, name) is None:
                raise InputError(f'A known start needs its {name}. Give it, or use start="stationary" or "diffuse".')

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
        values = as_observations(observations, cells=self.loadings.shape[-2])
        for name, shape in self._full_shapes().items():
            field = getattr(self, name)
            if field is not None and field.ndim > len(shape) and len(field) != len(values):
                raise InputError(f"{name} varies over {len(field)} dates, but there are {len(values)} observations.")
        return values

    def _kinds(self) -> np.ndarray:
        """Each state's kind of start."""
        return np.broadcast_to(self.start, self.loadings.shape[-1])

    def _spelt_out(self, name: str) -> Array:
        """A field, with a single number repeated to make a vector or a diagonal. One that was left out is zero."""
        field = getattr(self, name)
        size = self._full_shapes()[name][0]
        if field is None:
            return jnp.zeros(size)
        return jnp.broadcast_to(field, size) if field.ndim == 0 else field

    def _first_step(self) -> LinearStep:
        """The step out of the first date."""

        def at_first_date(name: str) -> Array:
            field = self._spelt_out(name)
            return field[0] if field.ndim > len(self._full_shapes()[name]) else field

        return LinearStep(*map(at_first_date, LinearStep._fields))

    def _system(self, values: Float[Array, "time cell"]) -> System:
        """The model with checked observations."""
        observed = ~jnp.isnan(values)
        states = self.loadings.shape[-1]
        mean, covariance = map(self._spelt_out, _PRIOR_FIELDS)
        return System(
            start=make_start(self._kinds(), mean, covariance, self._first_step()),
            matrices=Matrices(*map(self._spelt_out, Matrices._fields)),
            drift=jnp.broadcast_to(self.drift, (len(values), states)),
            values=jnp.where(observed, values - self.offset, 0.0),
            observed=observed,
        )


def as_observations(observations: ArrayLike, cells: int | None = None) -> Float[Array, "time cell"]:
    """A table with a row a date and `cells` columns, or any number of them. A vector is one column."""
    values = as_array(observations, "observations")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) == 0 or cells not in (None, values.shape[1]):
        columns = "a column a cell" if cells is None else f"{cells} columns, one for each row of loadings"
        raise InputError(f"observations must have a row a date and {columns}, not shape {values.shape}.")
    require(values, lambda value: ~np.isinf(value), "observations must be finite, or NaN where missing")
    return values


def require_shape(field: Array, name: str, shape: tuple[int, ...], reason: str) -> None:
    """Check a field against its `shape` at one date. `reason` opens the message, and says what set that shape."""
    is_constant = field.shape in ((), shape[:1], shape)  # one number, a vector or diagonal, or in full
    is_varying = field.shape[1:] == shape and name not in _PRIOR_FIELDS
    if not (is_constant or is_varying):
        by_date = "" if name in _PRIOR_FIELDS else " To vary by date it needs an axis of dates in front of that."
        raise InputError(f"{reason}, {name} needs {shape}, not {field.shape}.{by_date}")
    require(field, np.isfinite, f"{name} must be finite")
    if name in _COVARIANCE_FIELDS:
        require(field, _is_covariance, f"{name} must be symmetric, with no negative variance")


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
