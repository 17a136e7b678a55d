"""The extended Hamilton-Gray filter and its smoother (Berentsen, Bulla, Maruotti and Støve, section 3).

An observation's density may depend on the whole path of regimes through a signal, such as a log intensity or a GARCH
variance. The paper carries the m² pairs (previous regime i, regime j). Carrying each regime's probability and its
conditional mean of the signal gives the same numbers, with the m × m table of pairs formed inside the step.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxcredit._base.types import Array
from jaxcredit.numerics.linalg import unrolled_sum

Pairs = Float[Array, "*time previous regime"]

# Stands for log 0, which would make NaN of differences and derivatives.
IMPOSSIBLE = -1e100

Observe = Callable[[Any, Any, Pairs, Any], tuple[Pairs, Any, Any]]
"""From each pair's last signal, the feedback common to all pairs, their log predicted probabilities and a date's data:
each pair's log density, its signal, and the next feedback."""


class RegimeFilterOutput(NamedTuple):
    """What the filter finds at each date."""

    log_likelihood: Float[Array, " time"]  # (3.7)
    signal: Any  # (3.5), by pair
    log_predicted: Pairs  # (3.9)
    log_filtered: Pairs  # (3.8)
    origin: Pairs  # P(previous regime | regime, data so far)
    feedback: Any


def run_filter(
    transition: Pairs,
    initial: Float[Array, " regime"],
    start: tuple[Any, Any],
    observe: Observe,
    data: Any,
    transposed: bool = False,
) -> RegimeFilterOutput:
    """Filter from `start`, a signal and a feedback, with the regime before the first date distributed as `initial`.

    `transition` is one matrix, or the one that leads into each date.
    """
    log_transition = _log(transition)

    def step(
        carry: tuple[Array, Any, Any], inputs: tuple[Any, Array | None]
    ) -> tuple[tuple[Array, Any, Any], RegimeFilterOutput]:
        (log_regime, past, feedback), (date, own) = carry, inputs
        log_moves = log_transition if own is None else own
        log_predicted = log_regime[:, None] + log_moves
        log_density, signal, feedback = observe(_by_pair(past, transposed), feedback, log_predicted, date)
        log_joint = log_predicted + log_density
        origin, log_regime = _normalize(log_joint, axis=0)
        _, log_likelihood = _normalize(log_regime, axis=0)
        found = RegimeFilterOutput(log_likelihood, signal, log_predicted, log_joint - log_likelihood, origin, feedback)
        return (log_regime - log_likelihood, _collapse(signal, found, log_moves, transposed), feedback), found

    past = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(initial), *jnp.shape(leaf))), start[0])
    return lax.scan(step, (_log(initial), past, start[1]), (data, log_transition if transition.ndim == 3 else None))[1]


def smooth_pairs(steps: RegimeFilterOutput) -> Pairs:
    """Each pair's probability given all the data (3.12)."""

    def step(regime: Array, origin: Array) -> tuple[Array, Array]:
        pairs = origin * regime
        return unrolled_sum(pairs, axis=1), pairs

    return lax.scan(step, jnp.exp(steps.log_filtered[-1]).sum(axis=0), steps.origin, reverse=True)[1]


def viterbi_path(steps: RegimeFilterOutput) -> Int[Array, " time"]:
    """Viterbi's recursion, run backward over the filter's chances of each regime given the next."""

    def back(later: Array, origin: Pairs) -> tuple[Array, Array]:
        scores = _log(origin) + later
        return scores.max(axis=1), scores.argmax(axis=1)

    last = _normalize(steps.log_filtered[-1], axis=0)[1]
    scores, onward = lax.scan(back, last, steps.origin[1:], reverse=True)
    first = scores.argmax()
    return jnp.append(first, lax.scan(lambda regime, best: (best[regime],) * 2, first, onward)[1])


def propagate(
    steps: RegimeFilterOutput,
    transition: Pairs,
    persistence: Float[Array, " regime"],
    drive: Float[Array, "time regime"],
    start: Array,
    transposed: bool,
) -> Pairs:
    """The part of a linear signal that one input causes. Given the filter's weights, the parts add up to the signal."""

    def step(past: Array, inputs: tuple[Array, RegimeFilterOutput, Pairs]) -> tuple[Array, Array]:
        part = inputs[0] + persistence * _by_pair(past, transposed)
        return _collapse(part, *inputs[1:], transposed), part

    log_moves = jnp.broadcast_to(_log(transition), steps.origin.shape)
    return lax.scan(step, jnp.full_like(persistence, start), (drive, steps, log_moves))[1]


def _collapse(signal: Any, found: RegimeFilterOutput, log_transition: Pairs, transposed: bool) -> Any:
    """Equation 3.4: one signal for each regime. With Γ* transposed it averages over the pairs that leave the regime."""
    weights = _normalize(found.log_filtered + log_transition, axis=1)[0] if transposed else found.origin
    return jax.tree.map(
        lambda leaf: unrolled_sum(weights.reshape(weights.shape + (1,) * (leaf.ndim - 2)) * leaf, int(transposed)),
        signal,
    )


def _by_pair(past: Any, transposed: bool) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[None] if transposed else leaf[:, None], (len(leaf), *leaf.shape)), past
    )


def _normalize(log_weights: Array, axis: int) -> tuple[Array, Array]:
    """Weights that sum to one along `axis`, and the log of their total."""
    top = lax.stop_gradient(reduce(jnp.maximum, jnp.unstack(log_weights, axis=axis)))
    weights = jnp.exp(log_weights - jnp.expand_dims(top, axis))
    total = unrolled_sum(weights, axis)
    return weights / jnp.expand_dims(total, axis), top + jnp.log(total)


def _log(probability: Array) -> Array:
    possible = probability > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1.0)), IMPOSSIBLE)
