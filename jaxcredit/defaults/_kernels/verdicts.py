"""The pieces of the tests for regimes and contagion. The data and each simulated series go through the same ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.defaults._kernels.estimation import intercept_for, start_from
from jaxcredit.defaults._model.switching_counts import BY_REGIME
from jaxcredit.inference.internal_kernels import Coordinates, Objective, OptimizeResult, optimize, replace_fields


def climb_on(
    item: tuple[Array, Coordinates], objective: Objective, max_steps: Array, tolerance: Array
) -> OptimizeResult:
    """With other counts in place of the objective's."""
    return optimize(item[1], eqx.tree_at(lambda each: each.data[0], objective, item[0]), None, max_steps, tolerance)


def simulate_like(number: Array, key: PRNGKeyArray, point: Coordinates, objective: Objective) -> Array:
    observed, *inputs = objective.data
    drawn = objective.decode(point)._simulate(jr.fold_in(key, number), len(observed), *inputs).counts
    return jnp.where(jnp.isnan(observed), jnp.nan, drawn)


def split(item: tuple[Array, Coordinates], single: Objective, double: Objective) -> Float[Array, "start coordinate"]:
    """Starts for two regimes from a fit of one: two levels with its memory, two with little, and one of each."""
    one, exposure = single.decode(item[1]), single.data[2]
    rate = jnp.nanmean(item[0] if exposure is None else item[0] / exposure) + 1e-9
    fields = {name: jnp.repeat(value, 2, axis=0) for name in BY_REGIME if (value := getattr(one, name)) is not None}
    fields |= {"dispersion": 2 * fields["dispersion"]} | ({} if one.seasonal is None else {"seasonal": one.seasonal})

    def start(keeps: Array, stay: Array) -> Coordinates:
        memory = {name: jnp.where(keeps, 0.95 * fields[name], 0.15) for name in ("persistence", "contagion")}
        apart = np.array([-0.5, 0.5])
        intercept = intercept_for(one, rate * np.exp(apart), **memory) + 0.1 * keeps * apart
        transition = stay * np.eye(2) + (1 - stay) / 2
        return start_from(
            replace_fields(double.model, fields | memory | {"intercept": intercept, "transition": transition}), double
        )

    return jax.vmap(start)(np.array([[True, True], [False, False], [False, True]]), np.array([0.9, 0.8, 0.9]))
