"""The particle filter's loop, with its weights and resampling. It works on whole clouds of particles.

A cloud is a pytree of arrays with one row a particle. `ParticleSteps` says how to move and weigh one;
`_particle_filter` builds those steps from a user's model, and the CDS filters write their own.

Each date takes these steps:

1. Only in an auxiliary filter (Pitt and Shephard, 1999), the first stage. Guess each particle's coming weight g, and
   resample by w g, so that promising particles multiply. Then divide the weights w by g, which undoes the guess.
2. Move each particle by the proposal, and multiply w by the transition's density over the proposal's.
3. Multiply w by the density of the date's observation, and report on the weighted cloud.
4. The second stage: resample by w.

Each stage rescales the weights to a mean of 1. The product of the means that it divides by estimates the date's
likelihood, and the product over all dates is unbiased. A stage resamples only if its weights have grown uneven, as
measured by the effective sample size (Σ w)² / Σ w².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxcredit._base.types import Array, Scalar

Particles = Float[Array, " particle"]  # one number for each particle
Indices = Int[Array, " particle"]

_UNIFORM_MARGIN = 1e-16  # about the gap between 1 and the float below it; keeps a uniform's quantiles finite
_ALL_BUT_SIGN_BIT = 0x7FFFFFFF  # of a 32-bit integer
_LOW_32_BITS = 0xFFFFFFFF


class ParticleSteps(NamedTuple):
    """What one particle filter does at each date. Each function takes the whole cloud.

    Attributes:
        move: `move(cloud, date)` gives the moved cloud, and the log of the transition's density over the proposal's.
        weigh: `weigh(cloud, date)` gives the log density of the date's observation at each moved particle.
        report: `report(cloud, weights, date)` gives what to keep of the date. The weights sum to 1.
        look_ahead: `look_ahead(cloud, date)` makes the filter an auxiliary one. It gives the cloud, to which it may add
            what `move` needs, and log g: a guess at the log of the weight that each particle will get.
        order_by: `order_by(cloud)` gives a number by which to sort the moved particles. Systematic resampling and a
            `lattice` of uniforms then spread evenly over that number, which lowers the filter's noise.
        resample_below: For the first stage and the second, the share of the particles under which the effective sample
            size must fall for the stage to resample. 0 is never, and 1 is always.
    """

    move: Callable[[PyTree, PyTree], tuple[PyTree, Particles]]
    weigh: Callable[[PyTree, PyTree], Particles]
    report: Callable[[PyTree, Particles, PyTree], PyTree]
    look_ahead: Callable[[PyTree, PyTree], tuple[PyTree, Particles]] | None = None
    order_by: Callable[[PyTree], Particles] | None = None
    resample_below: tuple[float, float] = (0.5, 1.0)


class FilteredParticles(NamedTuple):
    """What the particle filter returns. Every number is a Monte Carlo estimate.

    Attributes:
        filtered: The mean of the state, or of its `summary`, given the observations up to and including each date. It
            has the structure of one state or summary, with a new first axis for the dates.
        ess: The effective sample size at each date, before resampling: from 1, when one particle has all the weight, to
            the number of particles, when the weights are equal. Of an auxiliary filter's two stages, the smaller.
        log_likelihood_terms: The log density of each date's observation given the earlier ones, of shape (dates,).
        log_likelihood: The sum of those terms. Its exponential is an unbiased estimate of the likelihood.
    """

    filtered: PyTree
    ess: Float[Array, " time"]
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


class _WeightedCloud(NamedTuple):
    cloud: PyTree
    log_weights: Particles


class _DateSummary(NamedTuple):
    report: PyTree
    ess: Scalar
    log_likelihood: Scalar


class _Normalized(NamedTuple):
    weights: Particles  # they sum to 1
    log_mean: Scalar  # of the weights as they were given
    ess: Scalar


class _FirstStage(NamedTuple):
    particles: _WeightedCloud
    log_mean: Scalar  # its part of the date's log-likelihood
    ess: Scalar


def run_particle_filter(
    method: ParticleSteps, cloud: PyTree, dates: PyTree, uniforms: Float[Array, "time 2"]
) -> FilteredParticles:
    """Run a particle filter over all dates.

    Args:
        method: The filter's steps.
        cloud: The particles before the first date, equally weighted.
        dates: A pytree of arrays with one row a date, which the steps get a row at a time. It holds their data, and
            any random numbers or keys that they need.
        uniforms: For each date, one for the first stage's resampling and one for the second's.
    """
    _, second_threshold = method.resample_below

    def filter_date(last: _WeightedCloud, inputs: tuple[PyTree, Array]) -> tuple[_WeightedCloud, _DateSummary]:
        date, date_uniforms = inputs
        first_stage = _first_stage(method, last, date, date_uniforms[0])
        moved = _move(method, first_stage.particles, date)

        log_weights = moved.log_weights + method.weigh(moved.cloud, date)
        second_stage = _normalize(log_weights)
        summary = _DateSummary(
            report=method.report(moved.cloud, second_stage.weights, date),
            ess=jnp.minimum(first_stage.ess, second_stage.ess),
            log_likelihood=first_stage.log_mean + second_stage.log_mean,
        )
        rescaled = _WeightedCloud(moved.cloud, log_weights - second_stage.log_mean)
        return _resample_if_uneven(rescaled, second_stage.weights, date_uniforms[1], second_threshold), summary

    count = len(jax.tree.leaves(cloud)[0])
    _, summaries = lax.scan(filter_date, _WeightedCloud(cloud, log_weights=jnp.zeros(count)), (dates, uniforms))
    return FilteredParticles(
        filtered=summaries.report,
        ess=summaries.ess,
        log_likelihood_terms=summaries.log_likelihood,
        log_likelihood=summaries.log_likelihood.sum(),
    )


def _first_stage(method: ParticleSteps, last: _WeightedCloud, date: PyTree, uniform: Scalar) -> _FirstStage:
    """Resample by w g, and divide the weights by g. A filter with no `look_ahead` keeps its particles as they are."""
    if method.look_ahead is None:
        return _FirstStage(last, log_mean=0.0, ess=jnp.inf)

    threshold, _ = method.resample_below
    cloud, log_guess = method.look_ahead(last.cloud, date)
    log_weights = last.log_weights + log_guess
    normalized = _normalize(log_weights)

    # Each particle takes its guess along through the resampling.
    with_guesses = _WeightedCloud((cloud, log_guess), log_weights - normalized.log_mean)
    chosen = _resample_if_uneven(with_guesses, normalized.weights, uniform, threshold)
    cloud, log_guess = chosen.cloud
    # Where g is zero the weight stays zero, and does not become 0 / 0.
    log_weights = chosen.log_weights - jnp.where(log_guess == -jnp.inf, 0.0, log_guess)
    return _FirstStage(_WeightedCloud(cloud, log_weights), normalized.log_mean, normalized.ess)


def _move(method: ParticleSteps, particles: _WeightedCloud, date: PyTree) -> _WeightedCloud:
    """Move the particles, correct their weights for the proposal, and sort them if the method asks for it."""
    cloud, log_ratio = method.move(particles.cloud, date)
    moved = _WeightedCloud(cloud, particles.log_weights + log_ratio)
    if method.order_by is None:
        return moved
    return _take_rows(moved, _approximate_argsort(method.order_by(cloud)))


def _normalize(log_weights: Particles) -> _Normalized:
    largest = log_weights.max()  # taken out, so that the weights cannot all underflow
    weights = jnp.exp(log_weights - largest)
    total = weights.sum()
    return _Normalized(
        weights=weights / total,
        log_mean=largest + jnp.log(total / len(weights)),
        ess=total**2 / (weights**2).sum(),
    )


def _resample_if_uneven(
    particles: _WeightedCloud, weights: Particles, uniform: Scalar, threshold: float
) -> _WeightedCloud:
    """Resample if the effective sample size is under the share `threshold` of the particles.

    `weights` are the particles' own, scaled to sum to 1.
    """

    def resample() -> _WeightedCloud:
        offspring = _take_rows(particles, _systematic_ancestors(uniform, weights))
        return _WeightedCloud(offspring.cloud, _zero_with_derivative(offspring.log_weights))

    if threshold == 0:
        return particles
    if threshold == 1:
        return resample()
    is_uneven = threshold * len(weights) * (weights @ weights) > 1  # the effective sample size is 1 / Σ w²
    return lax.cond(is_uneven, resample, lambda: particles)


@jax.custom_jvp
def _zero_with_derivative(log_weights: Particles) -> Particles:
    """The log weights after resampling: zero, but with the derivative of each ancestor's log weight.

    The choice of ancestors depends on the parameters, which autodiff cannot see. Giving each offspring the weight
    w / stop_gradient(w) restores that part of the score, and changes no value (Ścibior and Wood, 2021).
    """
    return jnp.zeros_like(log_weights)


@_zero_with_derivative.defjvp
def _pass_derivative_through(primals: tuple[Particles], tangents: tuple[Particles]) -> tuple[Particles, Particles]:
    return _zero_with_derivative(primals[0]), tangents[0]


def _systematic_ancestors(uniform: Scalar, weights: Particles) -> Indices:
    """Systematic resampling: of N offspring, number k descends from the particle whose weight covers (k + u) / N.

    This takes linear time, and no search. If the first i particles have the weight W, they have ⌈N W − u⌉ offspring. So
    the ancestor's index rises by one at each of those positions, and is the running count of them.
    """
    count = len(weights)
    boundaries = jnp.ceil(jnp.cumsum(weights)[:-1] * count - uniform).astype(jnp.int32)
    rises = jnp.zeros(count, jnp.int32).at[boundaries].add(1, mode="drop")
    return jnp.cumsum(rises)


def _take_rows(particles: _WeightedCloud, rows: Indices) -> _WeightedCloud:
    """The rows are known to be in range, so JAX's handling of other indices is turned off."""
    return jax.tree.map(
        lambda leaf: leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), particles
    )


def _approximate_argsort(values: Particles) -> Indices:
    """The indices that sort the values, as rounded to single precision.

    XLA sorts one array of integers far faster than values with their indices. So each value and its index are packed
    into one 64-bit integer, with the value in the high half.
    """
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    # Read as integers, positive floats are in order and negative ones in reverse. Flipping those bits mends that.
    ordered_bits = jnp.where(bits < 0, bits ^ _ALL_BUT_SIGN_BIT, bits)
    packed = (ordered_bits.astype(jnp.int64) << 32) | np.arange(len(values))
    return (lax.sort(packed, is_stable=False) & _LOW_32_BITS).astype(jnp.int32)


def lattice(shift: Scalar, count: int, stride: float) -> Particles:
    """The points (shift + k stride) mod 1, for k = 0 to `count` − 1, to use in place of independent uniforms.

    For an irrational stride they cover (0, 1) evenly. If the shift is uniform then so is each point, which keeps the
    filter unbiased.
    """
    unshifted = np.arange(count) * stride % 1
    return jnp.clip((shift + unshifted) % 1, _UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN)
