"""Finite Markov chains: the public class, and the unchecked functions behind it.

The entry Γ[i, j] of a transition matrix is the probability of moving from state i to state j.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.checks import as_array, require, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import fused_sum
from jaxcredit.numerics.refusal import refuse_derivative

Transition = Float[Array, "state state"]

SUM_TOLERANCE = 1e-5  # how far from 1 probabilities may sum, so that ones typed to six decimals pass
_MOST_UNROLLED_STATES = 4  # up to here, written-out steps run faster than a loop. Beyond, they compile ever more slowly
_NO_DERIVATIVE = (
    "A Markov chain's path is discrete, so it has no derivative in the transition matrix. Differentiate the states' "
    "probabilities, as hamilton_filter gives them, or hold the chain constant with jax.lax.stop_gradient."
)


class MarkovChain(eqx.Module):
    """A Markov chain in discrete time, on states that are numbered from zero.

        P(s[t + 1] = j | s[t] = i) = transition[i, j]

    Attributes:
        transition: A square matrix, as an array or nested lists. Row i holds the probabilities of moving from state i
            to each state, and sums to 1.
    """

    transition: Transition = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require_transition(self.transition)

    def stationary_distribution(self) -> Float[Array, " state"]:
        """The share of dates that the chain spends in each state, in the long run.

        Returns:
            The probabilities p with `p @ transition == p`. A chain with several closed sets of states has many such
            p, and this is one of them.
        """
        return stationary_distribution(self.transition)

    def expected_durations(self) -> Float[Array, " state"]:
        """How long each state lasts on average, once it is entered.

        Returns:
            `1 / (1 - transition[i, i])` for each state i, in dates. It is infinite for a state that is never left.
        """
        return expected_durations(self.transition)

    def simulate(self, key: PRNGKeyArray, length: int, start: int | Array | None = None) -> Int[Array, " time"]:
        """Draw a path of states.

        Args:
            key: A JAX random key.
            length: The number of dates, counting the first.
            start: The number of the first date's state. By default it is drawn from the stationary distribution.

        Returns:
            The number of each date's state, as an array of `length` integers.

        Raises:
            InputError: If it is differentiated, since states are discrete.
        """
        require_whole(length, "length", 1)
        require(start, lambda state: state in range(len(self.transition)), "start must be a state's number")
        chain = refuse_derivative(self, _NO_DERIVATIVE)
        uniforms = jr.uniform(key, (length,))
        first = draw_state(uniforms[0], chain.stationary_distribution()) if start is None else jnp.asarray(start, int)
        return jnp.append(first, walk(first, chain.transition, uniforms[1:]))


def require_transition(transition: Array, *, varying: bool = False) -> None:
    """Refuse anything but a transition matrix or, if `varying`, one such matrix for each date."""
    allowed_axes = (2, 3) if varying else (2,)
    if transition.ndim not in allowed_axes or transition.shape[-1] != transition.shape[-2]:
        raise InputError(f"transition must be a square matrix, not of shape {transition.shape}.")
    require(transition, lambda rows: rows >= 0, "transition must not be negative")
    require(transition, lambda rows: abs(rows.sum(axis=-1) - 1) < SUM_TOLERANCE, "Each row of transition must sum to 1")


def stationary_distribution(transition: Transition) -> Float[Array, " state"]:
    """The probabilities δ with δΓ = δ, by the state reduction of Grassmann, Taksar and Heyman (1985).

    Let n be the last state, and e = Σ Γ[n, j] over j < n the probability of leaving it. Watched only while it is in
    the other states, the chain is again a Markov chain, with the matrix

        Γ′[i, j] = Γ[i, j] + Γ[i, n] Γ[n, j] / e

    Its stationary distribution δ′ comes by recursion. The flows into and out of n must then balance:

        δ[n] e = (1 − δ[n]) Σ δ′[i] Γ[i, n],   and δ[i] = (1 − δ[n]) δ′[i] for i < n

    The diagonal of Γ plays no part. So the result keeps its digits when the chain almost never switches, where
    1 − Γ[i, i] would lose them. A chain with several closed classes has many δ, and this gives one of them.
    """
    states = transition.shape[0]
    if states == 1:
        return jnp.ones(1)
    if states > _MOST_UNROLLED_STATES:
        return _stationary_by_loop(transition)
    reduced, removed = _remove_last_state(transition)
    return _restore_last_state(stationary_distribution(reduced), removed, states)


class _RemovedState(NamedTuple):
    entries: Float[Array, " other"]  # Γ[i, n]
    exit_probability: Scalar  # e


def _remove_last_state(transition: Transition) -> tuple[Float[Array, "other other"], _RemovedState]:
    """Γ′, and what is needed to put the state back."""
    from_last = transition[-1, :-1]
    into_last = transition[:-1, -1]
    exit_probability = fused_sum(from_last)
    reduced = transition[:-1, :-1] + into_last[:, None] * from_last / _one_if_zero(exit_probability)
    return reduced, _RemovedState(into_last, exit_probability)


def _restore_last_state(
    among_others: Float[Array, " other"], removed: _RemovedState, states: int | Array
) -> Float[Array, " state"]:
    """δ from δ′, for a chain of this many `states`."""
    entry_probability = fused_sum(among_others * removed.entries)
    total = entry_probability + removed.exit_probability
    # A state that is neither entered nor left may have any probability. It gets an equal share.
    last = jnp.where(total > 0, entry_probability / _one_if_zero(total), 1 / states)
    others = jnp.where(total > 0, removed.exit_probability / _one_if_zero(total), 1 - 1 / states)
    return jnp.append(among_others * others, last)


def _stationary_by_loop(transition: Transition) -> Float[Array, " state"]:
    """The same steps as two loops. A smaller chain keeps the arrays' shapes, by leading zeros for the absent states."""
    states = transition.shape[0]

    def remove(padded: Transition, _: None) -> tuple[Transition, _RemovedState]:
        reduced, removed = _remove_last_state(padded)
        return jnp.pad(reduced, (1, 0)), removed

    def restore(padded: Array, inputs: tuple[_RemovedState, Array]) -> tuple[Array, None]:
        return _restore_last_state(padded[1:], *inputs), None

    _, removed = lax.scan(remove, transition, length=states - 1)
    of_one_state = jnp.zeros(states).at[-1].set(1.0)
    distribution, _ = lax.scan(restore, of_one_state, (removed, jnp.arange(states, 1, -1)), reverse=True)
    return distribution


def _one_if_zero(probability: Scalar) -> Scalar:
    """For a divisor that is zero only where its numerator is."""
    return jnp.where(probability > 0, probability, 1.0)


def expected_durations(transition: Transition) -> Float[Array, " state"]:
    """The mean number of dates in a stay in each state. A stay's length is geometric, with mean 1 / (1 − Γ[i, i])."""
    return 1 / (1 - jnp.diagonal(transition))


def draw_state(uniform: Scalar, probabilities: Float[Array, " state"]) -> Int[Array, ""]:
    """The state that a uniform draw selects: the first whose cumulative probability exceeds it."""
    return jnp.sum(uniform >= jnp.cumsum(probabilities)[:-1])


def walk(start: Array, transition: Transition, uniforms: Float[Array, " time"]) -> Int[Array, " time"]:
    """The states that follow `start`, one for each uniform.

    `transition` is one matrix for all dates, or for each date the matrix that leads into it.
    """
    varying = transition.ndim == 3

    def advance(state: Array, inputs: tuple[Scalar, Array]) -> tuple[Array, Array]:
        uniform, dated_matrix = inputs
        matrix = dated_matrix if varying else transition
        next_state = draw_state(uniform, matrix[state])
        return next_state, next_state

    _, states = lax.scan(advance, start, (uniforms, transition if varying else None))
    return states
