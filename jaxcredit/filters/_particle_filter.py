"""Bootstrap, guided and auxiliary particle filters for a model written one particle at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import is_traced, require_whole
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.types import Array
from jaxcredit.filters import _particles
from jaxcredit.filters._inputs import as_dates
from jaxcredit.filters._particles import FilteredParticles, Particles


class ParticleModel(eqx.Module):
    """A hidden state, as functions of one particle. A state is any tree of arrays, and `date` one row of the data.

    Attributes:
        start: `start(key)` draws the state before the first date.
        move: `move(key, state, date)` draws the next state. In a guided filter it draws from a proposal.
        log_density: `log_density(state, date)` of the date's observation; zero for a missing date.
        log_ratio: For a guided filter, `log_ratio(state, moved, date)`: the log of the true density of that move over
            the proposal's.
        look_ahead: For an auxiliary filter, `look_ahead(state, date)`: a guess at the log density of the date's
            observation, made before the move. Any guess is valid, and a good one lowers the noise.
    """

    start: Callable[..., Any]
    move: Callable[..., Any]
    log_density: Callable[..., Any]
    log_ratio: Callable[..., Any] | None = None
    look_ahead: Callable[..., Any] | None = None


def particle_filter(
    key: PRNGKeyArray,
    model: ParticleModel,
    data: Any,
    *,
    particles: int = 1000,
    resample_below: float = 0.5,
    summary: Callable[[Any], Any] | None = None,
) -> FilteredParticles:
    """Estimate each date's predictive likelihood and filtered state. The likelihood, not its log, is unbiased.

    The gradient estimates the true score, by Ścibior and Wood's (2021) correction for resampling. It needs `start` and
    `move` to be differentiable at a fixed key, as `mean + scale * jax.random.normal(key)` is.

    Args:
        key: Sets every random number.
        model: The transition and the density.
        data: An array, or a tuple or dict of arrays, with one row a date.
        particles: How many.
        resample_below: Resample when the effective sample size falls under this share of the particles; 1 is always.
        summary: The function of a state whose filtered mean to report; by default the state itself.
    """
    require_whole(particles, "particles", 2)
    if not 0 <= resample_below <= 1:
        raise InputError(f"resample_below must be a share from 0 to 1, not {resample_below!r}.")
    (data, length), (start_key, move_key, resample_key) = as_dates(data), jr.split(key, 3)

    def each(function: Callable[..., Any], *arguments: Any) -> Particles:
        values = jax.vmap(lambda *own: function(*own, arguments[-1][1]))(*arguments[:-1])
        if jnp.shape(values) != (particles,):
            raise InputError("log_density, log_ratio and look_ahead must each give one number. Sum over the cells.")
        return values

    def move(cloud: Any, date: tuple[PRNGKeyArray, Any]) -> tuple[Any, Particles]:
        moved = jax.vmap(model.move, (0, 0, None))(jr.split(date[0], particles), cloud, date[1])
        return moved, 0.0 if model.log_ratio is None else each(model.log_ratio, cloud, moved, date)

    def report(cloud: Any, weights: Particles, _: Any) -> Any:
        values = cloud if summary is None else jax.vmap(summary)(cloud)
        return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), values)

    guess = model.look_ahead
    look_ahead = None if guess is None else lambda cloud, date: (cloud, each(guess, cloud, date))
    method = _particles.ParticleSteps(
        move,
        partial(each, model.log_density),
        report,
        look_ahead,
        resample_below=(resample_below, resample_below * (not guess)),
    )
    cloud: Array = jax.vmap(model.start)(jr.split(start_key, particles))
    found = _particles.run_particle_filter(
        method, cloud, (jr.split(move_key, length), data), jr.uniform(resample_key, (length, 2))
    )
    if not is_traced(found) and not (finite := np.isfinite(found.log_likelihood_terms)).all():
        raise FitError(
            f"No particle explains row {np.argmin(finite)}, or its log density is NaN. Give a missing date a log "
            "density of zero; otherwise use more particles, or guide them."
        )
    return found
