"""The extended Hamilton-Gray filter and its smoother (Berentsen, Bulla, Maruotti and Støve, section 3).

A signal η follows η_t = drive_t[j] + a[j] η_{t-1} + b[j] z_{t-1} in regime j, where z is made from the last
observation. The paper carries the m² pairs (previous regime i, regime j). Carrying each regime's probability and its
conditional mean of η gives the same numbers, with the m × m table of pairs formed inside the step.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import add_up

Pairs = Float[Array, "*time previous regime"]

# Stands for log 0, which would make NaN of differences and derivatives.
_IMPOSSIBLE = -1e100

Observe = Callable[[Pairs, Pairs, Any], tuple[Pairs, Scalar]]
"""From each pair's η and log predicted probability, and a date's data: each pair's log density, and z."""


class Steps(NamedTuple):
    """What the filter finds at each date."""

    log_likelihood: Float[Array, " time"]  # (3.7)
    signal: Pairs  # (3.5)
    log_predicted: Pairs  # (3.9)
    log_filtered: Pairs  # (3.8)
    origin: Pairs  # P(previous regime | regime, data so far)
    feedback: Float[Array, " time"]  # z


def run_filter(
    transition: Float[Array, "regime regime"],
    initial: Float[Array, " regime"],
    persistence: Float[Array, " regime"],
    response: Float[Array, " regime"],
    drive: Float[Array, "time regime"],
    start: tuple[Scalar, Scalar],
    observe: Observe,
    data: Any,
    transposed: bool,
) -> Steps:
    """Filter from `start` = (η_0, z_0), with the regime before the first date distributed as `initial`."""
    log_transition = _log(transition)

    def step(carry: tuple[Array, Array, Array], inputs: tuple[Array, Any]) -> tuple[tuple[Array, Array, Array], Steps]:
        log_regime, past, feedback = carry
        signal = inputs[0] + persistence * _by_pair(past, transposed) + response * feedback
        log_predicted = log_regime[:, None] + log_transition
        log_density, feedback = observe(signal, log_predicted, inputs[1])
        log_joint = log_predicted + log_density
        origin, log_regime = _normalize(log_joint, axis=0)
        _, log_likelihood = _normalize(log_regime, axis=0)
        found = Steps(log_likelihood, signal, log_predicted, log_joint - log_likelihood, origin, feedback)
        past = _collapse(signal, found, log_transition, transposed)
        return (log_regime - log_likelihood, past, feedback), found

    return lax.scan(step, (_log(initial), jnp.full_like(initial, start[0]), start[1]), (drive, data))[1]


def smooth_pairs(steps: Steps) -> Pairs:
    """Each pair's probability given all the data (3.12)."""

    def step(regime: Array, origin: Array) -> tuple[Array, Array]:
        pairs = origin * regime
        return add_up(pairs, axis=1), pairs

    return lax.scan(step, jnp.exp(steps.log_filtered[-1]).sum(axis=0), steps.origin, reverse=True)[1]


def propagate(
    steps: Steps,
    transition: Float[Array, "regime regime"],
    persistence: Float[Array, " regime"],
    drive: Float[Array, "time regime"],
    start: Scalar,
    transposed: bool,
) -> Pairs:
    """The part of η that one input causes. Given the filter's weights η is linear, so the parts add up to it."""
    log_transition = _log(transition)

    def step(past: Array, inputs: tuple[Array, Steps]) -> tuple[Array, Array]:
        part = jnp.broadcast_to(inputs[0] + persistence * _by_pair(past, transposed), transition.shape)
        return _collapse(part, inputs[1], log_transition, transposed), part

    return lax.scan(step, jnp.full_like(persistence, start), (drive, steps))[1]


def _collapse(signal: Pairs, found: Steps, log_transition: Pairs, transposed: bool) -> Float[Array, " regime"]:
    """Equation 3.4: one past η for each regime. With Γ* transposed it averages over the pairs that leave the regime."""
    if transposed:
        return add_up(_normalize(found.log_filtered + log_transition, axis=1)[0] * signal, axis=1)
    return add_up(found.origin * signal, axis=0)


def _by_pair(past: Float[Array, " regime"], transposed: bool) -> Pairs:
    return jnp.broadcast_to(past[None, :] if transposed else past[:, None], past.shape * 2)


def _normalize(log_weights: Array, axis: int) -> tuple[Array, Array]:
    """Weights that sum to one along `axis`, and the log of their total."""
    top = lax.stop_gradient(reduce(jnp.maximum, jnp.unstack(log_weights, axis=axis)))
    weights = jnp.exp(log_weights - jnp.expand_dims(top, axis))
    total = add_up(weights, axis)
    return weights / jnp.expand_dims(total, axis), top + jnp.log(total)


def _log(probability: Array) -> Array:
    possible = probability > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1.0)), _IMPOSSIBLE)
