"""One replicate of a simulation: draw a series, and fit it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._kernels.estimation import random_starts, regime_order, terms_without_gaps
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


def fit_simulated(
    key: PRNGKeyArray, truth: SwitchingCounts, parameter_map: ParameterMap, length: int
) -> tuple[Array, Array, dict[str, Array]]:
    counts = truth._simulate(key, length, None, None).counts
    objective = Objective(parameter_map, truth, (counts, None, None), terms_without_gaps)
    peak = optimize(parameter_map.encode(truth), objective)
    model = objective.decode(peak.point)._permuted(regime_order(objective, peak.point))
    covariances, flags, _ = estimate_covariances(objective, jnp.clip(parameter_map.encode(model), *parameter_map.box))

    _, rebuild = ravel_pytree(model)
    jacobian = jax.jacfwd(lambda entries: reported(parameter_map, rebuild(entries)))(parameter_map.flatten(model))
    errors = jnp.sqrt(jnp.diagonal(jacobian @ covariances["hessian"] @ jacobian.T))
    flagged = flags != Flag.NONE
    converged = (peak.status == Status.CONVERGED) & (flags != Flag.UNIDENTIFIED).all()
    outcomes = {"converged": converged, "on_bound": (flags == Flag.ON_BOUND).any(), "log_likelihood": peak.value}
    return reported(parameter_map, model), jnp.where(((jacobian != 0) & flagged).any(axis=1), jnp.nan, errors), outcomes


def reported(parameter_map: ParameterMap, model: SwitchingCounts) -> Array:
    return jnp.concatenate([parameter_map.flatten(model), model.stationary_distribution()])


def simulated_ratio(
    key: PRNGKeyArray, null: SwitchingCounts, smaller: Objective, larger: Objective, starts: int
) -> Scalar:
    series_key, start_key = jr.split(key)
    observed, *inputs = smaller.data
    counts = jnp.where(jnp.isnan(observed), jnp.nan, null._simulate(series_key, len(observed), *inputs).counts)

    def best(objective: Objective) -> Array:
        objective = eqx.tree_at(lambda o: o.data[0], objective, counts)
        return best_result(
            lax.map(lambda start: optimize(start, objective), random_starts(start_key, objective, starts))
        ).value

    return 2 * (best(larger) - best(smaller))
