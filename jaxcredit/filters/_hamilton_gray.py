"""The extended Hamilton-Gray filter and its smoother (Berentsen, Bulla, Maruotti and Støve, section 3).

An observation's density may depend on the whole path of regimes through a signal η, such as a log intensity or a GARCH
variance. The paper carries the m² pairs (previous regime i, regime j). Carrying each regime's probability q and its
conditional mean of the signal gives the same numbers, with the m × m table of pairs formed inside the step. With Γ the
transition matrix and f the density of the date's observation, and the paper's equation numbers:

    predicted[i, j] = q[i] Γ[i, j]                               (3.9)
    likelihood      = Σ predicted[i, j] f[i, j]                  (3.7)
    filtered[i, j]  = predicted[i, j] f[i, j] / likelihood       (3.8)
    next q[j]       = Σᵢ filtered[i, j]
    origin[i, j]    = filtered[i, j] / next q[j]
    next η[j]       = Σᵢ origin[i, j] η[i, j]                    (3.4)

Probabilities are held as logs, so that a regime keeps its signal however unlikely it becomes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxcredit._base.types import Array
from jaxcredit.numerics.linalg import fused_max, fused_sum

Pairs = Float[Array, "*time previous regime"]
ByRegime = Float[Array, " regime"]

IMPOSSIBLE = -1e100  # stands for log 0, which would make NaN of differences and derivatives

_PREVIOUS = 0  # the axes of one date's pairs
_CURRENT = 1


class Observed(NamedTuple):
    """What a model makes of one date."""

    log_density: Pairs  # log f
    signal: PyTree  # η, by pair
    feedback: PyTree  # whatever else the next date needs. It is the same for all pairs


Observe = Callable[[PyTree, PyTree, Pairs, PyTree], Observed]
"""Takes each pair's last signal, the last feedback, the pairs' log predicted probabilities, and the date's data."""


class RegimeFilterOutput(NamedTuple):
    """What the filter finds at each date."""

    log_likelihood: Float[Array, " time"]
    signal: PyTree  # by pair (3.5)
    log_predicted: Pairs
    log_filtered: Pairs
    origin: Pairs  # P(previous regime | regime, data so far)
    feedback: PyTree


class _FilterState(NamedTuple):
    log_probabilities: ByRegime  # log q
    signal: PyTree  # by regime
    feedback: PyTree


class _Normalized(NamedTuple):
    weights: Array  # they sum to 1
    log_total: Array  # of the weights as they were given


def run_filter(
    *,
    transition: Pairs,
    initial: ByRegime,
    signal: PyTree,
    feedback: PyTree,
    observe: Observe,
    data: PyTree,
    transposed: bool = False,
) -> RegimeFilterOutput:
    """Run the filter over all dates.

    Several series run side by side if every array has a last axis for the series, and `observe` keeps that axis. On a
    CPU this is faster than `vmap`, which puts the series first, where they do not fill the vector registers.

    Args:
        transition: One matrix, or the one that leads into each date.
        initial: The distribution of the regime before the first date.
        signal: The signal before the first date, which is the same in all regimes.
        feedback: The feedback before the first date.
        observe: The model's step.
        data: A pytree of arrays with one row a date, which `observe` gets a row at a time.
        transposed: Whether to average the signal with the paper's matrix Γ* transposed, as `_collapse` explains.
    """
    log_transition = _log(transition)

    def step(last: _FilterState, inputs: tuple[PyTree, Pairs | None]) -> tuple[_FilterState, RegimeFilterOutput]:
        date, dated_log_transition = inputs
        log_moves = log_transition if dated_log_transition is None else dated_log_transition
        log_predicted = last.log_probabilities[:, None] + log_moves
        observed = observe(_by_pair(last.signal, transposed), last.feedback, log_predicted, date)

        log_joint = log_predicted + observed.log_density
        origin, log_joint_by_regime = _normalize(log_joint, _PREVIOUS)
        log_likelihood = _normalize(log_joint_by_regime, axis=0).log_total
        output = RegimeFilterOutput(
            log_likelihood=log_likelihood,
            signal=observed.signal,
            log_predicted=log_predicted,
            log_filtered=log_joint - log_likelihood,
            origin=origin,
            feedback=observed.feedback,
        )
        state = _FilterState(
            log_probabilities=log_joint_by_regime - log_likelihood,
            signal=_collapse(observed.signal, output, log_moves, transposed),
            feedback=observed.feedback,
        )
        return state, output

    signal_by_regime = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(initial), *jnp.shape(leaf))), signal)
    start = _FilterState(_log(initial), signal_by_regime, feedback)
    varies_by_date = transition.ndim == initial.ndim + 2
    _, outputs = lax.scan(step, start, (data, log_transition if varies_by_date else None))
    return outputs


def smooth_pairs(output: RegimeFilterOutput) -> Pairs:
    """Each pair's probability given all the data (3.12), from the last date back:

    smoothed[t, i, j] = origin[t, i, j] Σₖ smoothed[t + 1, j, k]
    """

    def step_back(by_regime: ByRegime, origin: Pairs) -> tuple[ByRegime, Pairs]:
        pairs = origin * by_regime
        return fused_sum(pairs, _CURRENT), pairs

    at_last_date = jnp.exp(output.log_filtered[-1]).sum(axis=_PREVIOUS)
    _, smoothed = lax.scan(step_back, at_last_date, output.origin, reverse=True)
    return smoothed


def viterbi_path(output: RegimeFilterOutput) -> Int[Array, " time"]:
    """The most probable path. Given the data, the regimes are a Markov chain backward in time, which moves by `origin`.

    So Viterbi's recursion runs from the last date, for the log probability v of the best path on from each regime:

        v[t − 1, i] = maxⱼ (log origin[t, i, j] + v[t, j])
    """

    def step_back(later_v: ByRegime, origin: Pairs) -> tuple[ByRegime, Int[Array, " regime"]]:
        by_pair = _log(origin) + later_v
        return by_pair.max(axis=_CURRENT), by_pair.argmax(axis=_CURRENT)

    def follow(regime: Array, best_next: Int[Array, " regime"]) -> tuple[Array, Array]:
        next_regime = best_next[regime]
        return next_regime, next_regime

    last_v = _normalize(output.log_filtered[-1], _PREVIOUS).log_total
    first_v, best_next = lax.scan(step_back, last_v, output.origin[1:], reverse=True)
    first_regime = first_v.argmax()
    _, later_regimes = lax.scan(follow, first_regime, best_next)
    return jnp.append(first_regime, later_regimes)


def propagate(
    output: RegimeFilterOutput,
    transition: Pairs,
    persistence: ByRegime,
    inputs: Float[Array, "time regime"],
    start: Array,
    transposed: bool,
) -> Pairs:
    """The part of a linear signal η[t] = u[t] + a η[t − 1] that some `inputs` u cause, for the `persistence` a.

    It is averaged over regimes with the filter's weights, so the parts add up to the signal.
    """

    def step(last_part: ByRegime, date: tuple[ByRegime, RegimeFilterOutput, Pairs]) -> tuple[ByRegime, Pairs]:
        u, date_output, log_moves = date
        part = u + persistence * _by_pair(last_part, transposed)
        return _collapse(part, date_output, log_moves, transposed), part

    log_transitions = jnp.broadcast_to(_log(transition), output.origin.shape)
    _, parts = lax.scan(step, jnp.full_like(persistence, start), (inputs, output, log_transitions))
    return parts


def _collapse(signal: PyTree, output: RegimeFilterOutput, log_transition: Pairs, transposed: bool) -> PyTree:
    """Equation 3.4: one signal for each regime, the mean over the pairs that enter it.

    With Γ* transposed the mean is over the pairs that leave it, weighted by filtered[i, j] Γ[i, j].
    """
    axis = _CURRENT if transposed else _PREVIOUS
    weights = _normalize(output.log_filtered + log_transition, axis).weights if transposed else output.origin

    def weighted_mean(leaf: Array) -> Array:
        own_axes = tuple(range(weights.ndim, leaf.ndim))
        return fused_sum(jnp.expand_dims(weights, own_axes) * leaf, axis)

    return jax.tree.map(weighted_mean, signal)


def _by_pair(signal: PyTree, transposed: bool) -> PyTree:
    """Each pair starts from the signal of its previous regime; or with Γ* transposed, from that of its current one."""

    def repeat(leaf: Array) -> Array:
        with_other_axis = jnp.expand_dims(leaf, _PREVIOUS if transposed else _CURRENT)
        return jnp.broadcast_to(with_other_axis, (len(leaf), *leaf.shape))

    return jax.tree.map(repeat, signal)


def _normalize(log_weights: Array, axis: int) -> _Normalized:
    largest = lax.stop_gradient(fused_max(log_weights, axis))  # taken out, so that the weights cannot all underflow
    weights = jnp.exp(log_weights - jnp.expand_dims(largest, axis))
    total = fused_sum(weights, axis)
    return _Normalized(weights / jnp.expand_dims(total, axis), largest + jnp.log(total))


def _log(probability: Array) -> Array:
    possible = probability > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1.0)), IMPOSSIBLE)
