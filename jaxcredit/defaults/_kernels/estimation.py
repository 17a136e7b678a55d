"""The likelihood to climb, its starts, and the order of the regimes at its peak."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import Coordinates, Objective, ParameterMap, replace_fields


def terms_with_gaps(model: SwitchingCounts, counts: Array, covariates: Any, exposure: Any) -> Array:
    return model._run(counts, covariates, exposure).log_likelihood


def terms_without_gaps(model: SwitchingCounts, counts: Array, covariates: Any, exposure: Any) -> Array:
    return model._run(counts, covariates, exposure, gaps=False).log_likelihood


def regime_order(objective: Objective, point: Coordinates) -> Array:
    """The regimes, from the lowest mean fitted count to the highest."""
    return jnp.argsort(objective.decode(point)._smooth(*objective.data).regime_means)


def intercept_for(model: SwitchingCounts, rate: Array, persistence: Any, contagion: Any) -> Array:
    """The one that holds a regime at this count over its exposure."""
    level = model._law.signal(rate)
    return (1 - persistence) * level - contagion * (jnp.log1p(rate) if model.link == "log" else level)


@cached_jit_unoptimized
def random_starts(key: PRNGKeyArray, objective: Objective, count: int) -> Array:
    """Starts whose regimes sit at levels that the series visits, with memory from none to long."""
    counts, _, exposure = objective.data
    rates = counts if exposure is None else counts / exposure
    seen, window = ~jnp.isnan(rates), jnp.ones(min(7, len(rates)))
    local = jnp.convolve(jnp.where(seen, rates, 0.0), window, "same") / jnp.convolve(seen * 1.0, window, "same")
    levels = jnp.sort(jnp.where(seen, local, jnp.inf))
    regimes = objective.model.regimes

    def one(uniforms: Array) -> Coordinates:
        rank, memory, total, stay, spread = uniforms
        level = levels[(jnp.sort(rank) * seen.sum()).astype(int)] + 0.1 * jnp.nanmean(rates)
        persistence = 0.95 - 1.45 * memory**2
        contagion = 0.95 - 1.45 * total**2 - persistence
        stay = 0.99 - 0.4 * stay[:, None] ** 2
        guess = {
            "intercept": intercept_for(objective.model, level, persistence, contagion),
            "persistence": persistence,
            "contagion": contagion,
            "transition": stay * jnp.eye(regimes) + (1 - stay) / regimes,
        }
        if objective.model.dispersion is not None:
            guess["dispersion"] = jnp.exp(4 * spread)
        return start_from(replace_fields(objective.model, guess), objective)

    return jax.vmap(one)(jr.uniform(key, (count, 5, regimes)))


@cached_jit_unoptimized
def start_from(model: SwitchingCounts, objective: Objective) -> Coordinates:
    held = {
        block.name: jnp.where(block.fixed, getattr(objective.model, block.name), getattr(model, block.name))
        for block in objective.parameter_map.blocks
    }
    low, high = objective.parameter_map.box
    inset = np.where(high - low <= 1, 1e-3, 0.0)
    return jnp.clip(objective.parameter_map.encode(replace_fields(objective.model, held)), low + inset, high - inset)


@cached_jit_unoptimized
def in_order(objective: Objective, point: Coordinates, order: Array) -> SwitchingCounts:
    return objective.decode(point)._permuted(order)


@cached_jit_unoptimized
def encode_within(parameter_map: ParameterMap, model: SwitchingCounts) -> Coordinates:
    return jnp.clip(parameter_map.encode(model), *parameter_map.box)
