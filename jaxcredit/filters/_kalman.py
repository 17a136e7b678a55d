"""The Kalman filter, smoother and path sampler of any linear Gaussian model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import _factor_kalman, _kalman_tree
from jaxcredit.filters._kalman_steps import Backward, FilterState, StepOutput, draw_sources, filter_step
from jaxcredit.filters._linear_gaussian import LinearGaussian
from jaxcredit.processes.internal import Step

Means = Float[Array, "time state"]
Covariances = Float[Array, "time state state"]

_MOST_UNROLLED = 160  # cells times states squared, beyond which the fast path takes too long to compile


class FilteredStates(NamedTuple):
    """The state at each date from the observations before it, and from those up to it."""

    predicted: Means
    predicted_covariance: Covariances
    filtered: Means
    filtered_covariance: Covariances
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


class SmoothedStates(NamedTuple):
    """The state at each date from all the observations."""

    smoothed: Means
    smoothed_covariance: Covariances


def kalman_filter(model: LinearGaussian, observations: Any, *, parallel: bool = False) -> FilteredStates:
    """Filter observations with one row a date, and NaN for a missing cell.

    A few independent factors seen through constant loadings and independent noises take a faster path: give
    `initial_covariance`, `transition` and both other covariances as diagonals.

    A cell that the model fixes exactly has no density. That raises an error, or gives NaN inside compiled code.

    `parallel` takes an associative scan, whose depth is the log of the length, for a long series on a GPU. It does
    more work, loses digits under a very vague prior, and needs each date's observations to keep some variance given
    the last state.
    """
    values, (cells, states) = model._checked(observations), model.loadings.shape[-2:]
    squares = (model.initial_covariance, model.transition, model.state_covariance, model.noise_covariance)
    independent = max(each.ndim for each in squares) < 2 and model.loadings.ndim == 2
    in_turn = _filter_factors if independent and cells * states**2 <= _MOST_UNROLLED else _filter
    found = (_filter_at_once if parallel else in_turn)(model, values)
    if not is_traced(found) and not (finite := np.isfinite(found.log_likelihood_terms)).all():
        raise InputError(
            f"The observations of row {np.argmin(finite)} have no density: the model leaves one of them no variance, "
            "or its state has overflowed. Add noise, or drop a column that the others determine."
        )
    return found


def kalman_smoother(model: LinearGaussian, observations: Any, *, parallel: bool = False) -> SmoothedStates:
    """Smooth observations with one row a date, and NaN for a missing cell. `parallel` is as for `kalman_filter`."""
    found = (_smooth_at_once if parallel else _smooth)(model, model._checked(observations))
    if parallel and not is_traced(found) and not np.isfinite(found.smoothed).all():
        raise InputError("Some observations have no variance given the last state. Add noise, or use parallel=False.")
    return found


def kalman_sample(key: PRNGKeyArray, model: LinearGaussian, observations: Any) -> Means:
    """One path of the state, drawn given the observations. Use `vmap` over keys for many."""
    return _sample(key, model, model._checked(observations))


def _run(model: LinearGaussian, values: Array) -> StepOutput:
    size = model.loadings.shape[-1]
    return lax.scan(
        filter_step, FilterState(jnp.zeros(size), jnp.eye(size), jnp.zeros((size, size))), model._dated(values)
    )[1]


def _in_states(filtered: FilterState, coordinates: Means) -> Means:
    return filtered.mean + jnp.einsum("tij,tj->ti", filtered.basis, coordinates)


@jax.jit
def _filter(model: LinearGaussian, values: Array) -> FilteredStates:
    terms, *predicted, (mean, basis, covariance), _, _ = _run(model, values)
    return FilteredStates(predicted[0], predicted[1], mean, basis @ covariance @ basis.mT, terms, terms.sum())


@jax.jit
def _filter_at_once(model: LinearGaussian, values: Array) -> FilteredStates:
    found = _kalman_tree.filter_states(model._dated(values))
    return FilteredStates._make([*found, found[-1].sum()])


@jax.jit
def _smooth_at_once(model: LinearGaussian, values: Array) -> SmoothedStates:
    return SmoothedStates(*_kalman_tree.smooth_states(model._dated(values)))


@jax.jit
def _filter_factors(model: LinearGaussian, values: Array) -> FilteredStates:
    seen, (cells, states) = ~jnp.isnan(values), model.loadings.shape
    parts = (model.drift, model.transition, model.state_covariance, 0.0)
    steps = _factor_kalman.run_filter(
        jnp.broadcast_to(model.initial_mean, states),
        jnp.broadcast_to(model.initial_covariance, states),
        Step(*(jnp.broadcast_to(part, (len(values), states)) for part in parts)),
        _factor_kalman.Measurement(jnp.zeros(cells), model.loadings, jnp.broadcast_to(model.noise_covariance, cells)),
        values - model.offset,
        seen,
        floor=False,
    )
    terms = _factor_kalman.log_likelihood_terms(steps, seen)
    return FilteredStates(*steps.predicted, *steps.filtered, terms, terms.sum())


@jax.jit
def _smooth(model: LinearGaussian, values: Array) -> SmoothedStates:
    def step(later: tuple[Array, Array], back: Backward) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return (back.shift + back.gain @ later[0], back.covariance + back.gain @ later[1] @ back.gain.T), later

    *_, filtered, backward, _ = _run(model, values)
    last = (jnp.zeros_like(filtered.mean[-1]), filtered.covariance[-1])
    means, covariances = lax.scan(step, last, backward, reverse=True)[1]
    return SmoothedStates(_in_states(filtered, means), filtered.basis @ covariances @ filtered.basis.mT)


@jax.jit
def _sample(key: PRNGKeyArray, model: LinearGaussian, values: Array) -> Means:
    """The smoothed mean plus the smoother's error on simulated shocks and noises (Durbin and Koopman, 2002)."""

    def onward(coordinates: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        coordinates, remainder = date[0] @ jnp.append(coordinates, date[1])
        return coordinates, remainder

    def back(later: Array, date: tuple[Backward, Array]) -> tuple[Array, Array]:
        return date[0].shift + date[0].gain @ later + date[1], later

    *_, filtered, backward, weights = _run(model, values)
    sources = jax.vmap(draw_sources)(
        model._dated(values), jr.normal(key, (len(values), sum(model.loadings.shape[-2:])))
    )
    last, remainders = lax.scan(onward, jnp.zeros_like(filtered.mean[0]), (weights, sources))
    return _in_states(filtered, lax.scan(back, last, (backward, remainders), reverse=True)[1])
