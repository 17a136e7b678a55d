"""The state of a chain, and the steps that both samplers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.price_table import Quotes, Table
from jaxcredit.cds._kernels.sampling.gaussian_paths import Chain, Kernels, Path
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.numerics.random import positive_normal
from jaxcredit.numerics.trees import tree_where
from jaxcredit.processes.internal import business_clock

Point = Float[Array, " pricing"]  # log mu, kappa_q, log sigma and, on a clock, log alpha

_CERTAIN = 1e40  # a precision that pins a date


class State(NamedTuple):
    point: Point
    kappa_p: Scalar
    noise: Scalar
    path: Path
    elapsed: Path  # the business time up to each date from the one before
    table: Table  # follows from the point
    errors: Float[Array, "maturity time"]  # follow from the point and the path

    @property
    def clocked(self) -> bool:
        return self.point.shape[-1] == 4

    def model(self) -> TimeChangedCIR:
        alpha = jnp.exp(self.point[3]) if self.clocked else jnp.inf
        return TimeChangedCIR(
            jnp.exp(self.point[0]), self.kappa_p, self.point[1], jnp.exp(self.point[2]), alpha, self.noise
        )


class Tuning(NamedTuple):
    """What warm-up learns. It is frozen afterwards, and a chain is valid whatever it holds."""

    proposal: Float[Array, "pricing pricing"]  # the random walk's Cholesky factor
    point: Point  # where the quotes were summarised
    path: Path  # the mean intensity
    deviation: Path
    kernels: Kernels  # each date's quotes as a Gaussian in its intensity
    pull_slopes: Float[Array, "pricing time"]  # how the kernels move with the point
    cut_chance: Path  # of ending a block at each date
    stride: Path  # how far a long block's innovations move


class Walked(NamedTuple):
    """Random-walk proposals, from which warm-up learns the curvature."""

    moves: Float[Array, "move pricing"]
    gains: Float[Array, " move"]


def linear_chain(state: State, quotes: Quotes, levels: Path) -> Chain:
    """Equation 8, with each step's variance taken at the level given for the date before."""
    model, first = state.model(), jnp.arange(len(levels)) == 0
    variance = model._local(jnp.roll(levels, 1))[1] * state.elapsed
    return Chain(
        jnp.where(first, quotes.start[0], model.mu * state.elapsed),
        jnp.where(first | ~quotes.dates.live, 0.0, 1 - model.kappa_p * state.elapsed),
        jnp.where(first, quotes.start[1], variance),
    )


def step_moments(state: State, quotes: Quotes) -> tuple[Path, Path]:
    """Each intensity's mean and variance given the one before."""
    chain = linear_chain(state, quotes, state.path)
    return chain.shift + chain.decay * jnp.roll(state.path, 1), chain.variance


def log_densities(state: State, quotes: Quotes) -> Path:
    """Each date's true log density of its intensity and its quotes, but for constants and the noise's own term."""
    mean, variance = step_moments(state, quotes)
    steps = jnp.where(quotes.dates.live, jnp.log(variance) + (state.path - mean) ** 2 / variance, 0.0)
    return -(steps + (state.errors**2).sum(axis=0) / state.noise**2) / 2


def stepped(quotes: Quotes) -> Bool[Array, " time"]:
    """The dates that a step leads to."""
    return quotes.dates.live & (jnp.arange(len(quotes.dates.live)) > 0)


def clock_log_density(state: State, quotes: Quotes) -> Scalar:
    if not state.clocked:
        return jnp.zeros(())
    return jnp.where(
        stepped(quotes), business_clock.log_density(state.elapsed, quotes.dt, state.model().alpha), 0.0
    ).sum()


def pinned(kernels: Kernels, cuts: Bool[Array, " time"], path: Path) -> Kernels:
    """The kernels, with the dates that separate blocks held at their values."""
    return Kernels(jnp.where(cuts, _CERTAIN, kernels.precision), jnp.where(cuts, _CERTAIN * path, kernels.pull))


def accept_blocks(key: PRNGKeyArray, state: State, proposed: State, gains: Path, cuts: Array) -> tuple[State, Path]:
    """Accept each block on its own. A block's gain includes the step into the cut that ends it."""
    blocks = jnp.cumsum(cuts) - cuts
    totals = jnp.zeros_like(gains).at[blocks].add(gains, indices_are_sorted=True)
    accepted = (jr.uniform(key, gains.shape) < jnp.exp(totals))[blocks]
    path, errors = tree_where(accepted, (proposed.path, proposed.errors), (state.path, state.errors))
    return state._replace(path=path, errors=errors), accepted


def walk(
    key: PRNGKeyArray,
    state: State,
    current: Scalar,
    move_to: Callable[[Point], tuple[Scalar, State]],
    proposal: Array,
    count: int,
) -> tuple[State, Walked]:
    """Random-walk Metropolis steps on the point. `move_to` gives a point's log density and its whole state."""
    from blackjax.mcmc import random_walk  # importing it starts JAX's backend

    kernel, shift = random_walk.build_additive_step(), random_walk.normal(proposal)

    def step(carry: tuple[State, Scalar], key: PRNGKeyArray) -> tuple[tuple[State, Scalar], Walked]:
        (state, current), tried = carry, list[Any]()

        def log_density(point: Point) -> Scalar:
            tried.append(move_to(point))  # kept, so that an accepted point is not priced twice
            return tried[-1][0]

        _, info = kernel(key, random_walk.RWState(state.point, current), log_density, shift)
        value, moved = tried[-1]
        return tree_where(info.is_accepted, (moved, value), carry), Walked(moved.point - state.point, value - current)

    (state, _), walked = lax.scan(step, (state, current), jr.split(key, count))
    return state, walked


def conjugate_steps(key: PRNGKeyArray, state: State, quotes: Quotes, priors: Priors) -> State:
    """Draw the noise, kappa_p and the clock from their full conditionals."""
    noise_key, kappa_key, clock_key = jr.split(key, 3)
    shape, scale = priors.noise[0] + quotes.dates.seen.sum() / 2, priors.noise[1] + (state.errors**2).sum() / 2
    state = state._replace(noise=jnp.sqrt(scale / jr.gamma(noise_key, shape)))

    model, before = state.model(), jnp.roll(state.path, 1)
    change, weights = state.path - before, stepped(quotes) * before / model._local(before)[1]
    precision = priors.kappa_p[1] ** -2 + (weights * before * state.elapsed).sum()
    pull = priors.kappa_p[0] / priors.kappa_p[1] ** 2 + (weights * (model.mu * state.elapsed - change)).sum()
    state = state._replace(kappa_p=positive_normal(kappa_key, pull / precision, precision**-0.5))
    if not state.clocked:
        return state
    drawn = business_clock.draw_given_step(clock_key, change, *state.model()._local(before), quotes.dt, model.alpha)
    return state._replace(elapsed=jnp.where(stepped(quotes), drawn, quotes.dt))
