"""The default sampler, which moves the parameters, the path and the clock together.

Given the clock, a backward pass over Gaussian summaries of the quotes tells each date what lies ahead. A path can then
be written as innovations z: each intensity is its true step from the last, combined with that message, plus z
deviations. The posterior of z is close to standard normal whatever the parameters are. So

- redrawing z proposes a new path, accepted block by block, and
- holding z while the parameters walk carries the path along, nearly as if it were integrated out.

As alpha walks, short business days, which the quotes cannot see, scale with it, and long ones stay.
"""

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Quotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels, Path, combine, look_ahead
from jaxcredit.cds._kernels.sampling.gibbs import Point, State, Tuning, Walked
from jaxcredit.cds._model.intensity import VARIANCE_FLOOR
from jaxcredit.cds._model.priors import Priors

_WALKS = 4
_LONG_BLOCK = 100


def sweep(
    key: PRNGKeyArray, state: State, quotes: Quotes, tuning: Tuning, priors: Priors
) -> tuple[State, Walked, Array]:
    """One iteration. Also returns the walk, and which dates each of the two path moves accepted."""
    path_key, walk_key, rest_key = jr.split(key, 3)
    ones = jnp.ones_like(state.path)
    # Short blocks get fresh innovations. Long ones, which move slow swings, get a step toward fresh ones.
    moves = (jr.split(path_key), jnp.stack([tuning.cut_chance, ones / _LONG_BLOCK]), jnp.stack([ones, tuning.stride]))
    state, accepted = lax.scan(lambda state, move: _move_path(state, quotes, tuning, *move), state, moves)
    state, walked = _move_point(walk_key, state, quotes, tuning, priors)
    return gibbs.conjugate_steps(rest_key, state, quotes, priors), walked, accepted


def _messages(state: State, quotes: Quotes, tuning: Tuning, cuts: Array | None = None) -> Kernels:
    kernels = tuning.kernels._replace(pull=tuning.kernels.pull + (state.point - tuning.point) @ tuning.pull_slopes)
    chain = gibbs.linear_chain(state, quotes, tuning.path)
    return look_ahead(chain, kernels if cuts is None else gibbs.pinned(kernels, cuts, state.path))


def _innovations(state: State, quotes: Quotes, messages: Kernels) -> tuple[Path, Path]:
    """A path's z, and the log of each intensity's derivative in its z."""
    mean, variance = combine(*gibbs.step_moments(state, quotes), messages)
    live = quotes.dates.live
    return jnp.where(live, (state.path - mean) / jnp.sqrt(variance), 0.0), jnp.where(live, jnp.log(variance) / 2, 0.0)


def _follow(state: State, quotes: Quotes, messages: Kernels, innovations: Path) -> tuple[Path, Path]:
    """The inverse: the path that innovations give, and the same logs."""
    chain, first = gibbs.linear_chain(state, quotes, state.path), jnp.arange(len(innovations)) == 0
    rates = state.model().sigma ** 2 * state.elapsed

    def step(before: Scalar, date: tuple[Array, ...]) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        first, shift, decay, rate, message, innovation = date
        variance = jnp.where(first, quotes.start[1], rate * jnp.maximum(before, VARIANCE_FLOOR))
        mean, variance = combine(shift + decay * before, variance, message)
        intensity = mean + jnp.sqrt(variance) * innovation
        return intensity, (intensity, variance)

    path, variance = lax.scan(step, jnp.zeros(()), (first, chain.shift, chain.decay, rates, messages, innovations))[1]
    return path, jnp.where(quotes.dates.live, jnp.log(variance) / 2, 0.0)


def _move_path(
    state: State, quotes: Quotes, tuning: Tuning, key: PRNGKeyArray, cut_chance: Path, stride: Path
) -> tuple[State, Array]:
    cut_key, normal_key, accept_key = jr.split(key, 3)
    cuts = (jr.uniform(cut_key, stride.shape) < cut_chance) & quotes.dates.live
    messages, free = _messages(state, quotes, tuning, cuts), quotes.dates.live & ~cuts

    def weight(state: State, innovations: Path, volume: Path) -> Path:
        return gibbs.log_densities(state, quotes) + jnp.where(free, volume + innovations**2 / 2, 0.0)

    old, old_volume = _innovations(state, quotes, messages)
    new = jnp.where(free, jnp.sqrt(1 - stride**2) * old + stride * jr.normal(normal_key, old.shape), 0.0)
    path, volume = _follow(state, quotes, messages, new)
    path = jnp.where(free, path, state.path)
    proposed = state._replace(path=path, errors=price_table.path_errors(state.table, quotes, path))
    gains = weight(proposed, new, volume) - weight(state, old, old_volume)
    return gibbs.accept_blocks(accept_key, state, proposed, gains, cuts)


def _move_point(
    key: PRNGKeyArray, state: State, quotes: Quotes, tuning: Tuning, priors: Priors
) -> tuple[State, Walked]:
    innovations, volume = _innovations(state, quotes, _messages(state, quotes, tuning))
    # The business time whose step is as large as the uncertainty of an intensity.
    visible = tuning.deviation**2 / (jnp.exp(2 * tuning.point[2]) * jnp.maximum(tuning.path, VARIANCE_FLOOR))
    ratio = state.elapsed / visible
    unseen = ratio + jnp.log(-jnp.expm1(-ratio))  # log(eʳ − 1): a shift scales small times and hardly moves large ones

    def log_density(state: State, volume: Path) -> Scalar:
        total = priors._log_density(state.point) + (gibbs.log_densities(state, quotes) + volume).sum()
        if not state.clocked:
            return total
        stretch = jnp.where(gibbs.stepped(quotes), jnp.log(-jnp.expm1(-state.elapsed / visible)), 0.0)
        return total + gibbs.clock_log_density(state, quotes) + stretch.sum()

    def move_to(point: Point) -> tuple[Scalar, State]:
        moved = state._replace(point=point)
        if state.clocked:
            moved = moved._replace(elapsed=visible * jnp.logaddexp(0.0, unseen + point[3] - state.point[3]))
        path, volume = _follow(moved, quotes, _messages(moved, quotes, tuning), innovations)
        table = price_table.tabulate_model(moved.model(), quotes, state.clocked)
        moved = moved._replace(path=path, table=table, errors=price_table.path_errors(table, quotes, path))
        return log_density(moved, volume), moved

    return gibbs.walk(key, state, log_density(state, volume), move_to, tuning.proposal, _WALKS)
