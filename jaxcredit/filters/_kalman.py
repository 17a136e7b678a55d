"""The Kalman filter, smoother and path sampler of any `LinearGaussian` model.

The public functions check their input and their result. The recursions are in these files:

- `_sequential_kalman` is the filter, and `_smoothing` the smoother and the sampler. They take their steps from
  `_covariances`, and `_date_loop` runs those over the dates.
- `_parallel_kalman` works on all dates at once, for `parallel=True`.
"""

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters import _parallel_kalman
from jaxcredit.filters._linear_gaussian import FilteredStates, LinearGaussian, Means, SmoothedStates
from jaxcredit.filters._sequential_kalman import filter_states
from jaxcredit.filters._smoothing import sample_states, smooth_states

_PARALLEL_FAILED = (
    "The parallel scan cannot take this model: either the state is still very vague after the first dates, or some "
    "observations have no variance given the state of the date before. Use parallel=False."
)


def kalman_filter(model: LinearGaussian, observations: ArrayLike, *, parallel: bool = False) -> FilteredStates:
    """Run the Kalman filter: the law of the state given the observations so far, and their exact likelihood.

    At each date the state is predicted to have the mean a and the covariance P. With Z the loadings and H the noise
    covariance of the date's observed cells y, and T the transition:

        v = y − offset − Z a        F = Z P Zᵀ + H        log-likelihood term = log N(v; 0, F)
        a⁺ = a + P Zᵀ F⁻¹ v         P⁺ = P − P Zᵀ F⁻¹ Z P
        next a = drift + T a⁺       next P = T P⁺ Tᵀ + state_covariance

    The cells are taken one at a time, and the gain is held once it has settled. While the prior is vague or a
    covariance singular, the covariances are updated in a factored form that keeps their digits.

    With a diffuse start the log-likelihood is Durbin and Koopman's diffuse one, as in statsmodels: a cell whose
    variance is infinite adds −log(2π F∞) / 2, where F∞ is that variance as a multiple of the diffuse states'.

    Args:
        model: The state-space model.
        observations: An array or pandas object with one row a date and one column a cell, or a vector if there is one
            cell. NaN marks a missing cell.
        parallel: Whether to use an associative scan, whose depth is the log of the number of dates. That suits one long
            series on a GPU. It does more work. It needs the first 16 + 2 × states dates to settle a vague or diffuse
            start, and each later date's observations to keep some variance given the state of the date before.

    Returns:
        A named tuple of arrays with one row a date. `predicted` and `predicted_covariance` are a and P. `filtered` and
        `filtered_covariance` are a⁺ and P⁺. `log_likelihood_terms` holds each date's term, and `log_likelihood` their
        sum.

    Raises:
        InputError: If the observations do not match the model's shapes. Also if the model leaves an observed cell no
            variance, or does not suit `parallel`; under `jit`, `grad` or `vmap` these two give NaN instead.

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
    result = _filter(model, values, parallel)
    if parallel and _has_failed(result.log_likelihood):
        _require_densities(_filter(model, values, False))
        raise InputError(_PARALLEL_FAILED)
    _require_densities(result)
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
            series on a GPU. It does more work. It needs the first 16 + 2 × states dates to settle a vague or diffuse
            start, and each later date's observations to keep some variance given the state of the date before.

    Returns:
        A named tuple of the means `smoothed`, of shape (dates, states), and `smoothed_covariance`, of shape
        (dates, states, states).

    Raises:
        InputError: If the observations do not match the model's shapes. Also if they leave a diffuse state
            undetermined, or the model does not suit `parallel`; under `jit`, `grad` or `vmap` these two give NaN
            instead.
    """
    values = model._checked_observations(observations)
    result = _smooth(model, values, parallel)
    if parallel and _has_failed(result.smoothed):
        _require_determined(model, _smooth(model, values, False).smoothed)
        raise InputError(_PARALLEL_FAILED)
    _require_determined(model, result.smoothed)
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
        InputError: If the observations do not match the model's shapes, or if they leave a diffuse state undetermined.
            Under `jit`, `grad` or `vmap` the latter gives NaN instead.
    """
    path = _sample(key, model, model._checked_observations(observations))
    _require_determined(model, path)
    return path


def _has_failed(values: Array) -> bool:
    return not is_traced(values) and not np.isfinite(values).all()


def _require_densities(result: FilteredStates) -> None:
    """Name the first row whose term of the log-likelihood is not finite."""
    if _has_failed(result.log_likelihood_terms):
        raise InputError(
            f"The observations of row {np.argmin(np.isfinite(result.log_likelihood_terms))} have no density: the model "
            "leaves one of them no variance, or its state has overflowed. Add noise, or drop a column that the others "
            "determine."
        )


def _require_determined(model: LinearGaussian, states: Means) -> None:
    if not _has_failed(states):
        return
    if "diffuse" in model.start:
        raise InputError(
            "The observations do not determine every diffuse state, so some have no mean. Add observations, drop a "
            'state that the others make redundant, or give it a "known" start.'
        )
    raise InputError("The state has overflowed. Check the transition, and the units of the model and the observations.")


@cached_jit
def _filter(model: LinearGaussian, values: Array, parallel: bool) -> FilteredStates:
    method = _parallel_kalman.filter_states if parallel else filter_states
    return method(model._system(values))


@cached_jit
def _smooth(model: LinearGaussian, values: Array, parallel: bool) -> SmoothedStates:
    method = _parallel_kalman.smooth_states if parallel else smooth_states
    return method(model._system(values))


@cached_jit
def _sample(key: PRNGKeyArray, model: LinearGaussian, values: Array) -> Means:
    return sample_states(key, model._system(values))
