"""One replicate of the simulation study, and one of the bootstrap test. Each draws a series and fits it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._kernels.estimation import (
    arrays_of,
    random_starts,
    regime_order,
    terms_without_gaps,
    with_counts,
)
from jaxcredit.defaults._model import simulation
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import (
    Flag,
    Objective,
    ParameterMap,
    Status,
    best_result,
    estimate_covariances,
    optimize,
)

Reported = Float[Array, " reported"]


class CountReplicate(NamedTuple):
    """The fit of one simulated series."""

    estimates: Reported
    std_errors: Reported  # NaN for a value that depends on a flagged parameter
    outcomes: dict[str, Array]  # one row of `Study.outcomes`


def reported_values(parameter_map: ParameterMap, model: SwitchingCounts) -> Reported:
    """What the paper's Table 2 reports: every parameter, and then the stationary distribution."""
    return jnp.concatenate([parameter_map.flatten(model), model.stationary_distribution()])


def fit_simulated(
    key: PRNGKeyArray, truth: SwitchingCounts, parameter_map: ParameterMap, length: int
) -> CountReplicate:
    """Draw a series from `truth`, and fit it from the true values, as the paper's section 4.1 does."""
    counts = simulation.simulate_series(truth, key, length, None, None).counts
    objective = Objective(parameter_map, truth, CountArrays(counts, None, None), terms_without_gaps)
    optimum = optimize(parameter_map.encode(truth), objective)
    model = objective.decode(optimum.point)._permuted(regime_order(objective, optimum.point))

    ordered_point = jnp.clip(parameter_map.encode(model), *parameter_map.box)
    covariances, flags, *_ = estimate_covariances(objective, ordered_point)
    return CountReplicate(
        estimates=reported_values(parameter_map, model),
        std_errors=_delta_method_errors(parameter_map, model, covariances["hessian"], flags != Flag.NONE),
        outcomes={
            "converged": (optimum.status == Status.CONVERGED) & (flags != Flag.UNIDENTIFIED).all(),
            "on_bound": (flags == Flag.ON_BOUND).any(),
            "log_likelihood": optimum.value,
        },
    )


def _delta_method_errors(
    parameter_map: ParameterMap,
    model: SwitchingCounts,
    covariance: Float[Array, "entry entry"],
    flagged: Bool[Array, " entry"],
) -> Reported:
    """The roots of the diagonal of J Σ Jᵀ: Σ is the parameters' covariance, and J the reported values' Jacobian."""
    _, model_from_entries = ravel_pytree(model)

    def reported_from_entries(entries: Float[Array, " entry"]) -> Reported:
        return reported_values(parameter_map, model_from_entries(entries))

    jacobian = jax.jacfwd(reported_from_entries)(parameter_map.flatten(model))
    errors = jnp.sqrt(jnp.diagonal(jacobian @ covariance @ jacobian.T))
    depends_on_flagged = ((jacobian != 0) & flagged).any(axis=1)
    return jnp.where(depends_on_flagged, jnp.nan, errors)


def simulated_likelihood_ratio(
    key: PRNGKeyArray, null: SwitchingCounts, smaller: Objective, larger: Objective, starts: int
) -> Scalar:
    """Twice the gain in log-likelihood from the smaller model to the larger, on a series drawn from `null`."""
    series_key, start_key = jr.split(key)
    counts = simulation.simulate_like(null, series_key, arrays_of(smaller))

    def maximum(objective: Objective) -> Scalar:
        objective = with_counts(objective, counts)
        # Inside compiled code `optimize_from_starts` is a vmap, where each start takes as many steps as the slowest.
        results = lax.map(lambda start: optimize(start, objective), random_starts(start_key, objective, starts))
        return best_result(results).value

    return 2 * (maximum(larger) - maximum(smaller))
