"""Finite Markov chains. Row i of a transition matrix holds the chances of moving from state i."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.checks import as_array, is_traced, require, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import unrolled_sum

Transition = Float[Array, "state state"]


class MarkovChain(eqx.Module):
    """A chain of states numbered from zero. Row i of `transition` holds the chances of moving from state i."""

    transition: Transition = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require_transition(self.transition)

    def stationary_distribution(self) -> Float[Array, " state"]:
        return stationary_distribution(self.transition)

    def expected_durations(self) -> Float[Array, " state"]:
        """The mean number of dates that each state lasts."""
        return expected_durations(self.transition)

    def simulate(self, key: PRNGKeyArray, length: int, start: Any = None) -> Int[Array, " time"]:
        """A path whose first state is `start`, or else comes from the stationary distribution."""
        require_whole(length, "length", 1)
        if start is not None and not is_traced(start):
            require(start, lambda state: state in range(len(self.transition)), "start must be a state's number")
        uniforms = jr.uniform(key, (length,))
        first = draw_state(uniforms[0], self.stationary_distribution()) if start is None else jnp.asarray(start, int)
        return jnp.append(first, walk(first, self.transition, uniforms[1:]))


def require_transition(transition: Array, *, varying: bool = False) -> None:
    if transition.ndim not in (2, 2 + varying) or transition.shape[-1] != transition.shape[-2]:
        raise InputError(f"transition must be a square matrix, not of shape {transition.shape}.")
    require(transition, lambda rows: rows >= 0, "transition must not be negative")
    require(transition, lambda rows: abs(rows.sum(axis=-1) - 1) < 1e-5, "Each row of transition must sum to 1")


def stationary_distribution(transition: Transition) -> Float[Array, " state"]:
    """The δ with δΓ = δ, by the elimination of Grassmann, Taksar and Heyman.

    It never subtracts, so it stays exact when the chain almost never switches. A chain with several closed classes
    has many such δ; this gives one of them.
    """
    states = transition.shape[0]
    if states == 1:
        return jnp.ones(1)
    leaving, entering = transition[-1, :-1], transition[:-1, -1]
    escape = unrolled_sum(leaving)
    censored = transition[:-1, :-1] + entering[:, None] * leaving / jnp.where(escape > 0, escape, 1.0)
    others = stationary_distribution(censored)
    inflow = unrolled_sum(others * entering)
    flow = inflow + escape
    last = jnp.where(flow > 0, inflow / jnp.where(flow > 0, flow, 1.0), 1 / states)
    return jnp.append(others * (1 - last), last)


def expected_durations(transition: Transition) -> Float[Array, " state"]:
    return 1 / (1 - jnp.diagonal(transition))


def draw_state(uniform: Scalar, probabilities: Float[Array, " state"]) -> Int[Array, ""]:
    """The state that a uniform draw selects."""
    return jnp.sum(uniform >= jnp.cumsum(probabilities)[:-1])


def walk(start: Array, transition: Transition, uniforms: Float[Array, " time"]) -> Int[Array, " time"]:
    """The states that follow `start`, under one matrix or the one that leads into each date."""

    def step(state: Array, date: tuple[Scalar, Transition | None]) -> tuple[Array, Array]:
        return (draw_state(date[0], (transition if date[1] is None else date[1])[state]),) * 2

    return lax.scan(step, start, (uniforms, transition if transition.ndim == 3 else None))[1]
