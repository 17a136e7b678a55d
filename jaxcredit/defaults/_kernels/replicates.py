"""One replicate of a simulation: draw a series, and fit it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._kernels.estimation import climb_and_order, random_starts, terms_without_gaps
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference._kernels.ascent import Status
from jaxcredit.inference._kernels.climb import climb, highest
from jaxcredit.inference._kernels.covariance import Flag, assess
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.layout import Layout


def fit_simulated(
    key: PRNGKeyArray, truth: SwitchingCounts, layout: Layout, length: int
) -> tuple[Array, Array, dict[str, Array]]:
    counts = truth._simulate(key, length, None, None).counts
    objective = Objective(layout, truth, (counts, None, None), terms_without_gaps)
    peak, order = climb_and_order(layout.encode(truth), objective)
    model = objective.decode(peak.point)._permuted(order)
    covariances, flags, _ = assess(objective, jnp.clip(layout.encode(model), *layout.box))

    _, rebuild = ravel_pytree(model)
    jacobian = jax.jacfwd(lambda entries: reported(layout, rebuild(entries)))(layout.flatten(model))
    errors = jnp.sqrt(jnp.diagonal(jacobian @ covariances["hessian"] @ jacobian.T))
    flagged = flags != Flag.NONE
    converged = (peak.status == Status.CONVERGED) & (flags != Flag.UNIDENTIFIED).all()
    outcomes = {"converged": converged, "on_bound": (flags == Flag.ON_BOUND).any(), "log_likelihood": peak.value}
    return reported(layout, model), jnp.where(((jacobian != 0) & flagged).any(axis=1), jnp.nan, errors), outcomes


def reported(layout: Layout, model: SwitchingCounts) -> Array:
    return jnp.concatenate([layout.flatten(model), model.stationary_distribution()])


def simulated_ratio(
    key: PRNGKeyArray, null: SwitchingCounts, smaller: Objective, larger: Objective, starts: int
) -> Scalar:
    series_key, start_key = jr.split(key)
    observed, *inputs = smaller.data
    counts = jnp.where(jnp.isnan(observed), jnp.nan, null._simulate(series_key, len(observed), *inputs).counts)

    def best(objective: Objective) -> Array:
        objective = eqx.tree_at(lambda o: o.data[0], objective, counts)
        return highest(
            lax.map(lambda start: climb(start, objective), random_starts(start_key, objective, starts))
        ).value

    return 2 * (best(larger) - best(smaller))
