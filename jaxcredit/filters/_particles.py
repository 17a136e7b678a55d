"""The particle filter over whole clouds, with its weights, resampling and evenly spread uniforms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxcredit._base.types import Array, Scalar

Particles = Float[Array, " particle"]


class ParticleSteps(NamedTuple):
    """A filter's steps, each for the whole cloud: a tree of arrays with one row a particle.

    Attributes:
        move: From the cloud and a date: the moved cloud, and the log of transition / proposal.
        weigh: From the moved cloud and the date: the log density of its observation.
        report: From the cloud, its weights and the date: what to keep.
        look_ahead: The first stage. From the cloud and a date: the cloud, to which it may add what `move` needs, and a
            log guess at the weight that each particle will get.
        order_by: A number for each particle, to sort them by. In order, they meet a lattice of uniforms evenly.
        resample_below: The share of effective particles under which each stage resamples.
    """

    move: Callable[[Any, Any], tuple[Any, Particles]]
    weigh: Callable[[Any, Any], Particles]
    report: Callable[[Any, Particles, Any], Any]
    look_ahead: Callable[[Any, Any], tuple[Any, Particles]] | None = None
    order_by: Callable[[Any], Particles] | None = None
    resample_below: tuple[float, float] = (0.5, 1.0)


class FilteredParticles(NamedTuple):
    filtered: Any  # the filtered mean at each date
    ess: Float[Array, " time"]  # the effective sample size; of two stages, the smaller
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


def run_particle_filter(
    method: ParticleSteps, cloud: Any, dates: Any, uniforms: Float[Array, "time 2"]
) -> FilteredParticles:
    """Filter from the cloud before the first date. Each stage's resampling takes one uniform."""

    def step(carry: tuple[Any, Particles], inputs: tuple[Any, Array]) -> tuple[tuple[Any, Particles], Any]:
        (cloud, log_weights), (date, uniforms) = carry, inputs
        first_stage, first_ess = 0.0, jnp.inf
        if method.look_ahead is not None:
            cloud, guess = method.look_ahead(cloud, date)
            weights, first_stage, first_ess = normalize(log_weights + guess)
            carried = log_weights + guess - first_stage
            (cloud, guess), carried = _select(uniforms[0], (cloud, guess), weights, carried, method.resample_below[0])
            log_weights = carried - jnp.where(guess == -jnp.inf, 0.0, guess)
        cloud, ratio = method.move(cloud, date)
        log_weights = log_weights + ratio
        if method.order_by is not None:
            cloud, log_weights = _take((cloud, log_weights), ranking(method.order_by(cloud)))
        log_weights = log_weights + method.weigh(cloud, date)
        weights, term, ess = normalize(log_weights)
        found = (method.report(cloud, weights, date), jnp.minimum(first_ess, ess), first_stage + term)
        return _select(uniforms[1], cloud, weights, log_weights - term, method.resample_below[1]), found

    reports, ess, terms = lax.scan(step, (cloud, jnp.zeros(len(jax.tree.leaves(cloud)[0]))), (dates, uniforms))[1]
    return FilteredParticles(reports, ess, terms, terms.sum())


def _take(cloud: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), cloud)


def _select(uniform: Scalar, cloud: Any, weights: Particles, log_weights: Particles, share: float) -> tuple[Any, Array]:
    """The cloud and its log weights, after resampling if the effective sample has fallen under `share` of it."""

    def resampled() -> tuple[Any, Particles]:
        chosen, used_up = _take((cloud, log_weights), resample(uniform, weights))
        return chosen, _derivative_only(used_up)

    if share in (0, 1):
        return resampled() if share else (cloud, log_weights)
    return lax.cond(share * len(weights) * (weights @ weights) > 1, resampled, lambda: (cloud, log_weights))


@jax.custom_jvp
def _derivative_only(log_weights: Particles) -> Particles:
    """Zero, with the derivative of the weights that resampling has used up."""
    return jnp.zeros_like(log_weights)


_derivative_only.defjvp(lambda values, tangents: (_derivative_only(*values), *tangents))


def normalize(log_weights: Particles) -> tuple[Particles, Scalar, Scalar]:
    """Weights that sum to one, the log of their mean, and their effective sample size."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    total = weights.sum()
    return weights / total, top + jnp.log(total / len(weights)), total**2 / (weights**2).sum()


def resample(uniform: Scalar, weights: Particles) -> Int[Array, " particle"]:
    """Systematic resampling in linear time, by counting the offspring of each particle instead of searching."""
    count = len(weights)
    ends = jnp.ceil(jnp.cumsum(weights)[:-1] * count - uniform).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def lattice(shift: Scalar, count: int, stride: float) -> Particles:
    """Points that cover (0, 1) evenly for an irrational stride. Each is uniform when the shift is."""
    return jnp.clip((shift + np.arange(count) * stride % 1) % 1, 1e-16, 1 - 1e-16)


def ranking(values: Particles) -> Int[Array, " particle"]:
    """The order of the values, to single precision. XLA sorts one integer far faster than a value and a position."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(jnp.int64) << 32 | np.arange(len(values))
    return (lax.sort(keys, is_stable=False) & 0xFFFFFFFF).astype(jnp.int32)
