"""One Markov chain over a model's declared parameters, by blackjax."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates, replace_fields

_START_SPREAD = 0.1


def nuts_chain(
    chain: Array,
    key: PRNGKeyArray,
    start: Coordinates,
    objective: Objective,
    log_prior: Callable[[Any], Scalar] | None,
    draws: int,
    warmup: int,
    target_acceptance: float,
) -> tuple[Array, Array, Array]:
    import blackjax  # importing it starts JAX's backend

    parameter_map = objective.parameter_map
    start_key, warmup_key, draw_key = jr.split(jr.fold_in(key, chain), 3)
    log_density = partial(_log_density, objective, log_prior)
    centre = parameter_map.to_unconstrained(start, inset=0.01)
    moved = centre + _START_SPREAD * jr.normal(start_key, centre.shape)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=parameter_map.size > warmup // 20,
        target_acceptance_rate=target_acceptance,
        adaptation_info_fn=lambda *_: None,
    )
    (state, tuning), _ = adaptation.run(warmup_key, jnp.where(jnp.isfinite(log_density(moved)), moved, centre), warmup)
    kernel = blackjax.nuts(log_density, **tuning)

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (_entries(objective, parameter_map.from_unconstrained(state.position)), info.is_divergent)

    state, (entries, diverging) = lax.scan(step, state, jr.split(draw_key, draws))
    return entries, diverging, jnp.isfinite(state.logdensity)


def pseudo_marginal_chain(
    chain: Array,
    key: PRNGKeyArray,
    start: Coordinates,
    objective: Objective,
    log_prior: Callable[[Any], Scalar] | None,
    draws: int,
    warmup: int,
    target_acceptance: float,
) -> tuple[Array, Array, Array]:
    """A random walk that keeps its current estimate of the likelihood (Andrieu and Roberts, 2009).

    Warm-up learns the covariance of the steps from the draws, since a noisy likelihood makes acceptance a poor guide.
    """
    from blackjax.mcmc import random_walk  # importing it starts JAX's backend

    parameter_map, kernel = objective.parameter_map, random_walk.build_additive_step()
    first_key, key = jr.split(jr.fold_in(key, chain))

    def estimated(key: PRNGKeyArray) -> Callable[[Coordinates], Scalar]:
        return partial(_log_density, dataclasses.replace(objective, data=(key, *objective.data)), log_prior)

    def step(carry: tuple[Any, Array, Array], inputs: tuple[PRNGKeyArray, Scalar]) -> tuple[Any, Array]:
        (state, mean, covariance), (key, rate) = carry, inputs
        walk_key, estimate_key = jr.split(key)
        shift = random_walk.normal(jnp.linalg.cholesky(covariance) * 2.38 / parameter_map.size**0.5)
        state = kernel(walk_key, state, estimated(estimate_key), shift)[0]
        gap = state.position - mean
        carry = (state, mean + rate * gap, covariance + rate * (jnp.outer(gap, gap) - covariance))
        return carry, _entries(objective, parameter_map.from_unconstrained(state.position))

    centre, steps = parameter_map.to_unconstrained(start, inset=0.01), np.arange(warmup + draws)
    first = (random_walk.init(centre, estimated(first_key)), centre, _START_SPREAD**2 * jnp.eye(parameter_map.size))
    (state, *_), entries = lax.scan(step, first, (jr.split(key, len(steps)), (steps < warmup) * 2 / (steps + 20)))
    return entries[warmup:], jnp.zeros(draws, bool), jnp.isfinite(state.logdensity)


def states_of_draw(
    draw: tuple[Array, Any], key: PRNGKeyArray, states: Callable[..., Any], model: Any, data: Any
) -> Any:
    return states(jr.fold_in(jr.fold_in(key, 2**31), draw[0]), replace_fields(model, draw[1]), *data)


def _log_density(objective: Objective, log_prior: Callable[[Any], Scalar] | None, line: Coordinates) -> Scalar:
    point = objective.parameter_map.from_unconstrained(line)
    prior = 0.0 if log_prior is None else log_prior(objective.decode(point))
    return objective.value(point) + prior + objective.parameter_map.log_jacobian(line, objective.model)


def _entries(objective: Objective, point: Coordinates) -> Array:
    model = objective.decode(point)
    if not hasattr(model, "relabel"):
        return objective.parameter_map.flatten(model)
    return objective.parameter_map.flatten(objective.parameter_map.relabelled(model, model.relabel(*objective.data)))


def random_walk_from_maximum(
    chain: Array, key: PRNGKeyArray, peak: Coordinates, objective: Objective, draws: int, thin: int
) -> Array:
    """A short random walk in the box, for a forecast's uncertainty. Its first half tunes the size of the steps.

    The prior is flat on bounded coordinates and N(0, 10²) on the others. Unlike a normal law around the peak, the walk
    respects bounds and ridges.
    """
    from blackjax.mcmc import random_walk  # importing it starts JAX's backend

    (low, high), kernel = objective.parameter_map.box, random_walk.build_additive_step()
    bounded = np.isfinite(high - low)
    information = objective.evaluate(peak).information + np.diag(np.where(bounded, 12 / (high - low) ** 2, 0.01))
    root = jnp.linalg.inv(jnp.linalg.cholesky(information)).T * 2.38 / len(peak) ** 0.5

    def log_density(point: Coordinates) -> Scalar:
        value = objective.value(point) - jnp.sum(~bounded * (point / 10) ** 2) / 2
        return jnp.where(((point >= low) & (point <= high)).all() & jnp.isfinite(value), value, -jnp.inf)

    def step(carry: tuple[Any, Scalar], inputs: tuple[PRNGKeyArray, Scalar]) -> tuple[Any, Coordinates]:
        state, info = kernel(inputs[0], carry[0], log_density, random_walk.normal(jnp.exp(carry[1]) * root))
        return (state, carry[1] + inputs[1] * (info.acceptance_rate - 0.25)), state.position

    steps = 2 * draws * thin
    inputs = (jr.split(jr.fold_in(key, chain), steps), 0.1 * (np.arange(steps) < steps // 2))
    return lax.scan(step, (random_walk.init(peak, log_density), jnp.zeros(())), inputs)[1][steps // 2 :: thin]
