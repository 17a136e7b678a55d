"""Particle filters for the paper's model: its partially adapted auxiliary filter (section 5.1), and plain SIR.

Both hand their steps to the general driver in `filters`. The auxiliary filter (Pitt and Shephard, 1999) replaces the
true likelihood L(h) of a date's quotes by a simple one, Lᵃ(h). With p(h | h₋, χ) the normal step of equation 8, from
the particle's last intensity h₋ over the business time χ, each date takes four steps:

1. Propose χ, and weight the particle by w = (χ's true density / its proposal's) · ∫ Lᵃ(h) p(h | h₋, χ) dh.
2. Resample by w, if the weights have become uneven.
3. Draw h in proportion to Lᵃ(h) p(h | h₋, χ).
4. Weight by L(h) / Lᵃ(h), which is equation 14, and resample.

Above zero Lᵃ is a Gaussian kernel, from prices linearised as in equation 6′. Below zero it is constant, as L is. So
the law in step 3 is a mixture of two normals, each cut off at zero, and the integral in step 1 is their total mass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.filtering.output import IntensityFilterOutput
from jaxcredit.cds._kernels.pricing.tabulated_quotes import DatedQuotes, TabulatedQuotes, date_log_likelihood
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels, combine
from jaxcredit.cds._model.default_table import Coefficients
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.filters.internal import Particles, ParticleSteps, lattice, run_particle_filter
from jaxcredit.numerics.trees import tree_where
from jaxcredit.processes.internal import business_clock

# The proposal for χ is flat in log χ within each of many equally likely cells. It approximates a mixture of three laws,
# of which the last two visit the rare long days that a jump in the quotes needs.
_CLOCK_CELLS = 1024
_MESH_POINTS = 8 * _CLOCK_CELLS  # on which that mixture is added up
_CLOCK_DEPTH = 60.0  # the cells reach out until the log of the clock's density has fallen by this much
_TRUE_SHARE = 0.75  # the clock's own law
_LENGTH_BIASED_SHARE = 0.2  # that law weighted by χ
_FLAT_SHARE = 0.05  # flat in log χ, over all days that are longer than usual

# 1 / ρ and 1 / ρ², for the plastic number ρ. Lattices with these strides fill the unit square evenly.
_CLOCK_STRIDE = 0.7548776662466927
_INTENSITY_STRIDE = 0.5698402909980532

_PRECISION_SHARE = 0.8  # Lᵃ is made a little wider than L, which keeps L / Lᵃ from growing large in the tails
_REGENERATED = 128  # particles whose χ is drawn again (the paper's step 5). That serves only to report the clock

# Bounds that keep a logarithm, or the normal's inverse distribution function, finite.
_TINY = 1e-300
_LEAST_PROBABILITY = 1e-305
_GREATEST_PROBABILITY = 1 - 1e-16


class AuxiliaryLikelihood(NamedTuple):
    """log Lᵃ for each date, up to the constant of the normal density."""

    at_zero: Array  # its value at zero and below
    centre: Array  # where prices are linearised
    at_centre: Array
    kernel: GaussianKernels  # in the distance from the centre

    def log_value(self, intensity: Particles) -> Particles:
        distance = intensity - self.centre
        above_zero = self.at_centre + distance * (self.kernel.weighted_mean - self.kernel.precision * distance / 2)
        return jnp.where(intensity < 0, self.at_zero, above_zero)


def _auxiliary_likelihood(quotes: TabulatedQuotes, coefficients: Coefficients, noise: Scalar) -> AuxiliaryLikelihood:
    """Centred on the intensity that fits all of a date's quotes best, which exists whichever of them are missing."""
    centre = quotes.best_intensities(coefficients)
    errors, slopes = quotes.linearize(coefficients, centre)
    errors_at_zero = quotes.errors(coefficients, jnp.zeros_like(centre))
    noise_precision = noise**-2
    return AuxiliaryLikelihood(
        at_zero=-noise_precision * (errors_at_zero**2).sum(axis=0) / 2,
        centre=centre,
        at_centre=-noise_precision * (errors**2).sum(axis=0) / 2,
        kernel=GaussianKernels(
            precision=_PRECISION_SHARE * noise_precision * (slopes**2).sum(axis=0),
            weighted_mean=noise_precision * (slopes * errors).sum(axis=0),
        ),
    )


def _clock_cells(dt: Scalar, alpha: Scalar) -> Float[Array, " edge"]:
    """The edges of the proposal's cells, in log(χ / Δ)."""
    mesh = business_clock.log_half_width(dt, alpha, _CLOCK_DEPTH) * np.linspace(-1, 1, _MESH_POINTS)
    true = jnp.exp(business_clock.log_density(dt * jnp.exp(mesh), dt, alpha) + mesh)
    length_biased = true * jnp.exp(mesh)
    flat = mesh > 0
    mixture = (
        _TRUE_SHARE * true / true.sum()
        + _LENGTH_BIASED_SHARE * length_biased / length_biased.sum()
        + _FLAT_SHARE * flat / flat.sum()
    )
    inner_edges = jnp.interp(np.linspace(0, 1, _CLOCK_CELLS + 1)[1:-1], jnp.cumsum(mixture), mesh)
    return jnp.concatenate([mesh[:1], inner_edges, mesh[-1:]])


def _propose_clock(edges: Array, uniforms: Particles, dt: Scalar, alpha: Scalar) -> tuple[Particles, Particles]:
    """Business times χ, and the log of their true density over the proposal's. Both densities are of log(χ / Δ)."""
    cell = (uniforms * _CLOCK_CELLS).astype(jnp.int32)
    widths = jnp.diff(edges)
    log_days = edges[cell] + (uniforms * _CLOCK_CELLS - cell) * widths[cell]
    days = jnp.exp(log_days)
    log_true = (jnp.log(alpha * dt / (2 * jnp.pi)) - log_days - alpha * dt * (days - 1) ** 2 / days) / 2
    log_proposal = -jnp.log(_CLOCK_CELLS * widths)[cell]
    return dt * days, log_true - log_proposal


class _TruncatedNormal(NamedTuple):
    """A normal that is cut off at zero. Its quantile at u is mean − scale · Φ⁻¹(u · mass), counted from the far end."""

    mean: Particles
    scale: Particles  # the standard deviation, made negative for the side below zero
    mass: Particles  # the probability of the side that is kept, Φ(mean / scale)


class _IntensityProposal(NamedTuple):
    """The law of step 3, for each particle."""

    previous: Particles  # h₋
    above: _TruncatedNormal
    below: _TruncatedNormal
    probability_above: Particles
    log_weight: Particles  # log w


def _intensity_proposal(
    previous: Particles, mean: Particles, variance: Particles, auxiliary: AuxiliaryLikelihood, log_clock_ratio: Array
) -> _IntensityProposal:
    """Multiply the step N(`mean`, `variance`) by Lᵃ.

    In the distance x from the centre, let the step have the mean o, and the kernel be exp(b x − a x² / 2). Their
    product is a normal of mean m, times

        exp((o b + m (b − a o)) / 2) · (that normal's standard deviation / the step's)
    """
    a, b = auxiliary.kernel
    o = mean - auxiliary.centre
    m, narrowed_variance = combine(o, variance, auxiliary.kernel)
    log_overlap = (o * b + m * (b - a * o)) / 2

    # The two sides are stacked, above and then below, so that the costly erfc is compiled once.
    means = jnp.stack([auxiliary.centre + m, mean])
    scales = jnp.sqrt(jnp.stack([narrowed_variance, variance])) * np.array([[1.0], [-1.0]])
    masses = jnp.maximum(erfc(-means / scales / np.sqrt(2)) / 2, _TINY)
    above = _TruncatedNormal(means[0], scales[0], masses[0])
    below = _TruncatedNormal(means[1], scales[1], masses[1])

    log_above = auxiliary.at_centre + log_overlap + jnp.log(above.mass * above.scale / -below.scale)
    log_below = auxiliary.at_zero + jnp.log(below.mass)
    largest = jnp.maximum(log_above, log_below)
    weight_above, weight_below = jnp.exp(jnp.stack([log_above, log_below]) - largest)
    return _IntensityProposal(
        previous=previous,
        above=above,
        below=below,
        probability_above=weight_above / (weight_above + weight_below),
        log_weight=log_clock_ratio + largest + jnp.log(weight_above + weight_below),
    )


def _draw_intensity(proposal: _IntensityProposal, uniforms: Particles) -> Particles:
    """One uniform picks both the side of zero and the place on it, so that an even lattice gives even intensities."""
    share = proposal.probability_above
    is_above = uniforms < share
    side = tree_where(is_above, proposal.above, proposal.below)
    within_side = jnp.where(is_above, uniforms / share, (1 - uniforms) / (1 - share))
    probability = jnp.clip(within_side * side.mass, _LEAST_PROBABILITY, _GREATEST_PROBABILITY)
    return side.mean - side.scale * ndtri(probability)


class _FilteredMeans(NamedTuple):
    intensity: Scalar
    clock: Scalar


class _AuxiliaryCloud(NamedTuple):
    intensity: Particles
    previous: Particles


class _AuxiliaryDate(NamedTuple):
    first: Bool[Array, ""]  # on the first date the prior takes the place of the step
    quotes: DatedQuotes
    auxiliary: AuxiliaryLikelihood
    clock_shift: Scalar  # uniforms that shift the two lattices
    intensity_shift: Scalar
    clock_key: PRNGKeyArray


@cached_jit
def auxiliary_filter(
    key: PRNGKeyArray, model: TimeChangedCIR, quotes: TabulatedQuotes, count: int, clocked: bool
) -> IntensityFilterOutput:
    """The module's filter, with `count` particles. They are kept sorted, and moved by randomly shifted lattices."""
    dt = quotes.dt
    coefficients = quotes.tabulate(model, clocked)
    table = quotes.table(coefficients)
    edges = _clock_cells(dt, model.alpha) if clocked else None

    def first_stage(cloud: _AuxiliaryCloud, date: _AuxiliaryDate) -> tuple[_IntensityProposal, Particles]:
        elapsed = dt
        log_clock_ratio = jnp.zeros(())
        if clocked:
            uniforms = lattice(date.clock_shift, count, _CLOCK_STRIDE)
            elapsed, log_clock_ratio = _propose_clock(edges, uniforms, dt, model.alpha)
            log_clock_ratio = jnp.where(date.first, 0.0, log_clock_ratio)
        local = model._local_moments(cloud.intensity)
        mean = jnp.where(date.first, quotes.start_mean, cloud.intensity + local.drift * elapsed)
        variance = jnp.where(date.first, quotes.start_variance, local.variance * elapsed)
        proposal = _intensity_proposal(cloud.intensity, mean, variance, date.auxiliary, log_clock_ratio)
        return proposal, proposal.log_weight

    def move(proposal: _IntensityProposal, date: _AuxiliaryDate) -> tuple[_AuxiliaryCloud, Particles]:
        """The driver takes w for a guess, and divides it out after step 2. Here it is part of the true weight."""
        intensity = _draw_intensity(proposal, lattice(date.intensity_shift, count, _INTENSITY_STRIDE))
        return _AuxiliaryCloud(intensity, proposal.previous), proposal.log_weight

    def second_stage(cloud: _AuxiliaryCloud, date: _AuxiliaryDate) -> Particles:
        true = date_log_likelihood(date.quotes, table.default_probabilities(cloud.intensity), model.noise)
        return true - date.auxiliary.log_value(cloud.intensity)

    def report(cloud: _AuxiliaryCloud, weights: Particles, date: _AuxiliaryDate) -> _FilteredMeans:
        elapsed = dt
        if clocked:
            elapsed = jnp.where(date.first, dt, _mean_elapsed(date.clock_key, model, cloud, weights, dt))
        return _FilteredMeans(intensity=weights @ jnp.maximum(cloud.intensity, 0.0), clock=elapsed)

    keys = jax.vmap(jr.split)(jr.split(key, quotes.length))
    uniforms = jax.vmap(lambda key: jr.uniform(key, (4,)))(keys[:, 0])  # for steps 1 to 4
    dates = _AuxiliaryDate(
        first=jnp.arange(quotes.length) == 0,
        quotes=quotes.by_date(),
        auxiliary=_auxiliary_likelihood(quotes, coefficients, model.noise),
        clock_shift=uniforms[:, 0],
        intensity_shift=uniforms[:, 2],
        clock_key=keys[:, 1],
    )
    steps = ParticleSteps(move, second_stage, report, look_ahead=first_stage, order_by=lambda cloud: cloud.intensity)
    start = _AuxiliaryCloud(intensity=jnp.zeros(count), previous=jnp.zeros(count))
    return _run(steps, start, dates, resampling_uniforms=uniforms[:, 1::2])


def _mean_elapsed(
    key: PRNGKeyArray, model: TimeChangedCIR, cloud: _AuxiliaryCloud, weights: Particles, dt: Scalar
) -> Scalar:
    """The filtered mean of χ, from a few evenly spaced particles, each with a new χ given its step."""
    chosen = slice(None, None, max(len(weights) // _REGENERATED, 1))
    previous = cloud.previous[chosen]
    drift, variance = model._local_moments(previous)
    change = cloud.intensity[chosen] - previous
    elapsed = business_clock.draw_given_step(key, change, drift, variance, dt, model.alpha)
    return jnp.average(elapsed, weights=weights[chosen] + _TINY)


class _SirCloud(NamedTuple):
    intensity: Particles
    elapsed: Particles  # the business time that led to it


class _SirDate(NamedTuple):
    first: Bool[Array, ""]
    quotes: DatedQuotes
    clock_key: PRNGKeyArray
    shock_key: PRNGKeyArray


@cached_jit
def sir_filter(
    key: PRNGKeyArray, model: TimeChangedCIR, quotes: TabulatedQuotes, count: int, clocked: bool
) -> IntensityFilterOutput:
    """The bootstrap filter: move each particle by the model's own law, weight it by L(h), and resample."""
    table = quotes.table(quotes.tabulate(model, clocked))

    def move(cloud: _SirCloud, date: _SirDate) -> tuple[_SirCloud, Particles]:
        clock_keys = jr.split(date.clock_key, count)
        elapsed = jax.vmap(business_clock.draw, (0, None, None))(clock_keys, quotes.dt, model.alpha)
        normals = jr.normal(date.shock_key, (count,))
        from_prior = quotes.start_mean + jnp.sqrt(quotes.start_variance) * normals
        intensity = jnp.where(date.first, from_prior, model._euler_step(cloud.intensity, elapsed, normals))
        return _SirCloud(intensity, elapsed), 0.0

    def weigh(cloud: _SirCloud, date: _SirDate) -> Particles:
        return date_log_likelihood(date.quotes, table.default_probabilities(cloud.intensity), model.noise)

    def report(cloud: _SirCloud, weights: Particles, _: _SirDate) -> _FilteredMeans:
        return _FilteredMeans(intensity=weights @ jnp.maximum(cloud.intensity, 0.0), clock=weights @ cloud.elapsed)

    keys = jax.vmap(lambda key: jr.split(key, 3))(jr.split(key, quotes.length))
    dates = _SirDate(
        first=jnp.arange(quotes.length) == 0, quotes=quotes.by_date(), clock_key=keys[:, 0], shock_key=keys[:, 1]
    )
    uniforms = jnp.tile(jax.vmap(jr.uniform)(keys[:, 2])[:, None], 2)  # there is no first stage to use the first
    start = _SirCloud(intensity=jnp.zeros(count), elapsed=jnp.zeros(count))
    return _run(ParticleSteps(move, weigh, report), start, dates, resampling_uniforms=uniforms)


def _run(
    steps: ParticleSteps, start: PyTree, dates: PyTree, resampling_uniforms: Float[Array, "time 2"]
) -> IntensityFilterOutput:
    result = run_particle_filter(steps, start, dates, resampling_uniforms)
    return IntensityFilterOutput(
        log_likelihood=result.log_likelihood_terms,
        intensity=result.filtered.intensity,
        clock=result.filtered.clock,
        ess=result.ess,
    )
