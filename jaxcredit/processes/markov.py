"""Finite Markov chains. Row i of a transition matrix holds the chances of moving from state i."""

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import add_up

Transition = Float[Array, "state state"]


def stationary_distribution(transition: Transition) -> Float[Array, " state"]:
    """The δ with δΓ = δ, by the elimination of Grassmann, Taksar and Heyman.

    It never subtracts, so it stays exact when the chain almost never switches. A chain with several closed classes
    has many such δ; this gives one of them.
    """
    states = transition.shape[0]
    if states == 1:
        return jnp.ones(1)
    leaving, entering = transition[-1, :-1], transition[:-1, -1]
    escape = add_up(leaving)
    censored = transition[:-1, :-1] + entering[:, None] * leaving / jnp.where(escape > 0, escape, 1.0)
    others = stationary_distribution(censored)
    inflow = add_up(others * entering)
    flow = inflow + escape
    last = jnp.where(flow > 0, inflow / jnp.where(flow > 0, flow, 1.0), 1 / states)
    return jnp.append(others * (1 - last), last)


def expected_durations(transition: Transition) -> Float[Array, " state"]:
    return 1 / (1 - jnp.diagonal(transition))


def draw_state(uniform: Scalar, probabilities: Float[Array, " state"]) -> Int[Array, ""]:
    """The state that a uniform draw selects."""
    return jnp.sum(uniform >= jnp.cumsum(probabilities)[:-1])
