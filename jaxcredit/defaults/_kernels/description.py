"""Compiled pieces behind a fit's tables and forecasts."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.filters.internal import hamilton_gray
from jaxcredit.processes.internal import markov


@cached_jit_unoptimized
def describe(model: SwitchingCounts, counts: Array, covariates: Array | None, exposure: Array | None) -> dict[str, Any]:
    """Everything that the filter and smoother say about each date."""
    steps = model._run(counts, covariates, exposure)
    pairs = hamilton_gray.smooth_pairs(steps)
    level, feedback = model._start()
    inputs = jnp.stack(
        [
            jnp.broadcast_to(model.intercept, (len(counts), model.regimes)),
            model._systematic(covariates, len(counts)),
            jax.vmap(model._contagion)(jnp.concatenate([feedback[None], steps.feedback[:-1]])),
        ]
    )

    def part(drive: Array, start: Array) -> Array:
        signal = hamilton_gray.propagate(
            steps, model._transitions(covariates), model.persistence, drive, start, model.recursion == "transposed"
        )
        return (pairs * signal).sum(axis=(1, 2))

    return {
        "filter": model._filter(counts, covariates, exposure),
        "smooth": model._smooth(counts, covariates, exposure),
        "terms": steps.log_likelihood,
        "predicted_pairs": jnp.exp(steps.log_predicted),
        "smoothed_pairs": pairs,
        "pair_means": model._means(steps, exposure),
        "parts": jax.vmap(part, out_axes=1)(inputs, jnp.array([level, 0.0, 0.0])),
    }


def smoothed_states(_: PRNGKeyArray, model: SwitchingCounts, *data: Any) -> dict[str, Array]:
    found = model._smooth(*data)
    return {"regime_probability": found.smoothed, "intensity": found.intensity}


@cached_jit_unoptimized
def chain_facts(transition: Array) -> tuple[Float[Array, "fact regime"], Float[Array, "fact regime regime regime"]]:
    """The stationary distribution and the expected durations, with their derivatives in the transition matrix."""

    def facts(transition: Array) -> Array:
        return jnp.stack([markov.stationary_distribution(transition), markov.expected_durations(transition)])

    return facts(transition), jax.jacfwd(facts)(transition)
