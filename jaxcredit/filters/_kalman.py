"""The Kalman filter, smoother and path sampler of any `LinearGaussian` model.

The public functions check their input, and choose one of three implementations:

- `_kalman_steps` takes any model, one date at a time.
- `_factor_kalman` is a faster filter for a few independent factors with independent noises.
- `_parallel_kalman` works on all dates at once, for `parallel=True`.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters import _factor_kalman, _parallel_kalman
from jaxcredit.filters._kalman_steps import Backward, KalmanState, StepOutput, draw_sources, filter_step
from jaxcredit.filters._linear_gaussian import FilteredStates, LinearGaussian, Means, SmoothedStates
from jaxcredit.processes.internal import Step

# Of cells × states². The factor filter's code grows with this product, and beyond it takes too long to compile.
_LARGEST_FACTOR_MODEL = 160


def kalman_filter(model: LinearGaussian, observations: ArrayLike, *, parallel: bool = False) -> FilteredStates:
    """Run the Kalman filter: the law of the state given the observations so far, and their exact likelihood.

    At each date the state is predicted to have the mean a and the covariance P. With Z the loadings and H the noise
    covariance of the date's observed cells y, and T the transition:

        v = y − offset − Z a        F = Z P Zᵀ + H        log-likelihood term = log N(v; 0, F)
        a⁺ = a + P Zᵀ F⁻¹ v         P⁺ = P − P Zᵀ F⁻¹ Z P
        next a = drift + T a⁺       next P = T P⁺ Tᵀ + state_covariance

    The covariances are updated in a factored form, which keeps its digits under a very vague prior.

    A faster filter gives the same result for a few independent factors with independent noises. It is chosen when
    `transition` and all three covariances are given as diagonals or numbers, `loadings` is constant, and
    cells × states² is at most 160.

    Args:
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.
        parallel: Whether to use an associative scan, whose depth is the log of the number of dates. That suits one long
            series on a GPU. It does more work and loses digits under a very vague prior. It also needs each date's
            observations to keep some variance given the state of the date before.

    Returns:
        A named tuple of arrays with one row a date. `predicted` and `predicted_covariance` are a and P. `filtered` and
        `filtered_covariance` are a⁺ and P⁺. `log_likelihood_terms` holds each date's term, and `log_likelihood` their
        sum.

    Raises:
        InputError: If the observations do not match the model's shapes, or if the model leaves an observed cell no
            variance, so that it has no density. Under `jit`, `grad` or `vmap` the latter gives NaN instead.

    Examples:
        A random walk, observed with noise. The third date is missing, so the filter keeps its mean there.

        >>> import numpy as np
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.filters.LinearGaussian(
        ...     initial_mean=0.0,
        ...     initial_covariance=1e8,
        ...     transition=1.0,
        ...     state_covariance=0.1,
        ...     loadings=1.0,
        ...     noise_covariance=0.05,
        ... )
        >>> result = jc.filters.kalman_filter(model, [1.0, 1.4, np.nan, 2.1])
        >>> print(np.asarray(result.filtered)[:, 0].round(2))
        [1.   1.3  1.3  1.96]
    """
    values = model._checked_observations(observations)
    if parallel:
        result = _filter_in_parallel(model, values)
    elif _is_small_factor_model(model):
        result = _filter_factors(model, values)
    else:
        result = _filter(model, values)

    if not is_traced(result):
        finite = np.isfinite(result.log_likelihood_terms)
        if not finite.all():
            raise InputError(
                f"The observations of row {np.argmin(finite)} have no density: the model leaves one of them no "
                "variance, or its state has overflowed. Add noise, or drop a column that the others determine."
            )
    return result


def kalman_smoother(model: LinearGaussian, observations: ArrayLike, *, parallel: bool = False) -> SmoothedStates:
    """Run the Kalman smoother: the law of the state at each date, given all the observations, earlier and later.

        smoothed[t]            = E(x[t] | y[0], …, y[last])
        smoothed_covariance[t] = cov(x[t] | y[0], …, y[last])

    Args:
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.
        parallel: Whether to use associative scans, whose depth is the log of the number of dates. That suits one long
            series on a GPU. It does more work and loses digits under a very vague prior. It also needs each date's
            observations to keep some variance given the state of the date before.

    Returns:
        A named tuple of the means `smoothed`, of shape (dates, states), and `smoothed_covariance`, of shape
        (dates, states, states).

    Raises:
        InputError: If the observations do not match the model's shapes, or if `parallel` is true and they keep no
            variance. Under `jit`, `grad` or `vmap` the latter gives NaN instead.
    """
    values = model._checked_observations(observations)
    if not parallel:
        return _smooth(model, values)

    result = _smooth_in_parallel(model, values)
    if not is_traced(result) and not np.isfinite(result.smoothed).all():
        raise InputError(
            "Some observations have no variance given the state of the date before. Add noise, or use parallel=False."
        )
    return result


def kalman_sample(key: PRNGKeyArray, model: LinearGaussian, observations: ArrayLike) -> Means:
    """Draw one whole path of the state from its joint law given all the observations.

    This is the simulation smoother of Durbin and Koopman (2002). With x′ and y′ simulated from the model:

        path = E(x | y) + x′ − E(x′ | y′)

    Use `jax.vmap` over keys for many paths.

    Args:
        key: A JAX random key.
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.

    Returns:
        The path, of shape (dates, states).

    Raises:
        InputError: If the observations do not match the model's shapes.
    """
    return _sample(key, model, model._checked_observations(observations))


@jax.jit
def _filter_in_parallel(model: LinearGaussian, values: Array) -> FilteredStates:
    return _parallel_kalman.filter_states(model._dated(values))


@jax.jit
def _smooth_in_parallel(model: LinearGaussian, values: Array) -> SmoothedStates:
    return _parallel_kalman.smooth_states(model._dated(values))


def _is_small_factor_model(model: LinearGaussian) -> bool:
    """Whether `_factor_kalman` can filter the model. Only shapes count, since the values may be traced."""
    square_matrices = (model.initial_covariance, model.transition, model.state_covariance, model.noise_covariance)
    all_diagonal = all(matrix.ndim < 2 for matrix in square_matrices)
    constant_loadings = model.loadings.ndim == 2
    cells, states = model.loadings.shape[-2:]
    return all_diagonal and constant_loadings and cells * states**2 <= _LARGEST_FACTOR_MODEL


@jax.jit
def _filter_factors(model: LinearGaussian, values: Array) -> FilteredStates:
    cells, states = model.loadings.shape
    observed = ~jnp.isnan(values)
    step = Step(shift=model.drift, decay=model.transition, variance=model.state_covariance, variance_slope=0.0)
    # The model's offset may vary in time, so it is taken from the values instead.
    measurement = _factor_kalman.Measurement(
        offset=jnp.zeros(cells), loadings=model.loadings, variance=jnp.broadcast_to(model.noise_covariance, cells)
    )
    output = _factor_kalman.run_filter(
        initial_mean=jnp.broadcast_to(model.initial_mean, states),
        initial_variance=jnp.broadcast_to(model.initial_covariance, states),
        onward=jax.tree.map(lambda field: jnp.broadcast_to(field, (len(values), states)), step),
        measurement=measurement,
        values=values - model.offset,
        used=observed,
        floor=False,
    )
    terms = _factor_kalman.log_likelihood_terms(output, observed)
    return FilteredStates(
        predicted=output.predicted.mean,
        predicted_covariance=output.predicted.covariance,
        filtered=output.filtered.mean,
        filtered_covariance=output.filtered.covariance,
        log_likelihood_terms=terms,
        log_likelihood=terms.sum(),
    )


def _run(model: LinearGaussian, values: Array) -> StepOutput:
    size = model.loadings.shape[-1]
    return lax.scan(
        filter_step, KalmanState(jnp.zeros(size), jnp.eye(size), jnp.zeros((size, size))), model._dated(values)
    )[1]


def _in_states(filtered: KalmanState, coordinates: Means) -> Means:
    return filtered.mean + jnp.einsum("tij,tj->ti", filtered.basis, coordinates)


@jax.jit
def _filter(model: LinearGaussian, values: Array) -> FilteredStates:
    terms, *predicted, (mean, basis, covariance), _, _ = _run(model, values)
    return FilteredStates(predicted[0], predicted[1], mean, basis @ covariance @ basis.mT, terms, terms.sum())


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
