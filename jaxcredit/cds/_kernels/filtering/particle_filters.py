"""Particle filters: the partially adapted auxiliary filter of section 5.1, and plain SIR."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.filtering.quadrature import Steps
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Dates, Quotes
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels, combine
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.filters.internal import Particles, ParticleSteps, lattice, run_particle_filter
from jaxcredit.processes.internal import business_clock

_CLOCK_CELLS = 1024
_REGENERATED = 128  # particles whose clock is drawn again, which serves only the report of it
_STRIDES = (0.7548776662466927, 0.5698402909980532)  # powers of the plastic number, which fill a square evenly
_CAUTION = 0.8  # the auxiliary model claims a little less precision than it has, which keeps the weights tame


class Auxiliary(NamedTuple):
    """A date's log-likelihood in the auxiliary model: (6′) above zero, and constant below, as the true one is."""

    at_zero: Array
    centre: Array
    height: Array
    kernel: Kernels  # in the distance from the centre

    def log_likelihood(self, intensity: Particles) -> Particles:
        distance = intensity - self.centre
        above = self.height + distance * (self.kernel.pull - self.kernel.precision * distance / 2)
        return jnp.where(intensity < 0, self.at_zero, above)


def _linearize(model: TimeChangedCIR, table: price_table.Table, quotes: Quotes) -> Auxiliary:
    """At each date's best intensity over all its maturities, which exists whichever quotes are missing."""
    centre = price_table.best_intensities(table, quotes)
    errors, slopes = price_table.errors_and_slopes(table, quotes, centre)
    at_zero = price_table.path_errors(table, quotes, jnp.zeros_like(centre))
    scale = model.noise**-2
    kernel = Kernels(_CAUTION * scale * (slopes**2).sum(axis=0), scale * (slopes * errors).sum(axis=0))
    return Auxiliary(-scale * (at_zero**2).sum(axis=0) / 2, centre, -scale * (errors**2).sum(axis=0) / 2, kernel)


def _clock_cells(dt: Scalar, alpha: Scalar) -> Array:
    """Edges in log time of equally likely cells of a proposal that visits long business days far more often."""
    logs = business_clock.log_reach(dt, alpha, 60.0) * np.linspace(-1, 1, 8 * _CLOCK_CELLS)
    density = jnp.exp(business_clock.log_density(dt * jnp.exp(logs), dt, alpha) + logs)
    parts = (density, density * jnp.exp(logs), logs > 0)
    mixture = sum(share * part / part.sum() for share, part in zip((0.75, 0.2, 0.05), parts, strict=True))
    inner = jnp.interp(np.linspace(0, 1, _CLOCK_CELLS + 1)[1:-1], jnp.cumsum(mixture), logs)
    return jnp.concatenate([logs[:1], inner, logs[-1:]])


def _propose_clock(edges: Array, uniforms: Particles, dt: Scalar, alpha: Scalar) -> tuple[Particles, Particles]:
    """Business times, and the log of their true density over the proposal's."""
    cell = (uniforms * _CLOCK_CELLS).astype(jnp.int32)
    widths = jnp.diff(edges)
    logs = edges[cell] + (uniforms * _CLOCK_CELLS - cell) * widths[cell]
    ratio = jnp.exp(logs)
    log_density = (jnp.log(alpha * dt / (2 * jnp.pi)) - logs - alpha * dt * (ratio - 1) ** 2 / ratio) / 2
    return dt * ratio, log_density + jnp.log(_CLOCK_CELLS * widths)[cell]


def _upper_tail(z: Array) -> Array:
    return jnp.maximum(erfc(z / np.sqrt(2)) / 2, 1e-300)


class _Landing(NamedTuple):
    """Where each particle lands in the auxiliary model: a normal cut off at zero, for each side of zero."""

    before: Particles
    centres: tuple[Particles, Particles]
    scales: tuple[Particles, Particles]
    masses: tuple[Particles, Particles]
    share: Particles  # the chance of landing above zero
    guess: Particles


class _Date(NamedTuple):
    first: Array
    quotes: Dates
    auxiliary: Auxiliary
    shifts: Array  # of the lattices
    clock_key: PRNGKeyArray


@cached_jit
def auxiliary_filter(key: PRNGKeyArray, model: TimeChangedCIR, quotes: Quotes, count: int, clocked: bool) -> Steps:
    """A particle is an intensity with the one before it. The first stage resamples only on dates that need it."""
    table, dt = price_table.tabulate_model(model, quotes, clocked), quotes.dt
    edges = _clock_cells(dt, model.alpha) if clocked else None

    def look_ahead(cloud: tuple[Particles, Particles], date: _Date) -> tuple[_Landing, Particles]:
        """The auxiliary likelihood of landing above zero, and of landing below it."""
        before, auxiliary, elapsed, guess = cloud[0], date.auxiliary, dt, jnp.zeros(())
        if clocked:
            elapsed, ratio = _propose_clock(edges, lattice(date.shifts[0], count, _STRIDES[0]), dt, model.alpha)
            guess = jnp.where(date.first, 0.0, ratio)
        drift, variance = model._local(before)
        mean = jnp.where(date.first, quotes.start[0], before + drift * elapsed)
        variance = jnp.where(date.first, quotes.start[1], variance * elapsed)

        offset, kernel = mean - auxiliary.centre, auxiliary.kernel
        shifted, narrowed = combine(offset, variance, kernel)
        overlap = (offset * kernel.pull + shifted * (kernel.pull - kernel.precision * offset)) / 2
        centres = jnp.stack([auxiliary.centre + shifted, mean])
        scales = jnp.sqrt(jnp.stack([narrowed, variance])) * np.array([[1.0], [-1.0]])
        masses = _upper_tail(-centres / scales)
        above = auxiliary.height + overlap + jnp.log(masses[0] * scales[0] / -scales[1])
        below = auxiliary.at_zero + jnp.log(masses[1])
        top = jnp.maximum(above, below)
        sides = jnp.exp(jnp.stack([above, below]) - top)
        guess = guess + top + jnp.log(sides[0] + sides[1])
        return _Landing(before, (*centres,), (*scales,), (*masses,), sides[0] / (sides[0] + sides[1]), guess), guess

    def move(landing: _Landing, date: _Date) -> tuple[tuple[Particles, Particles], Particles]:
        """One uniform picks the side of zero, and the place on it."""
        uniforms, share = lattice(date.shifts[2], count, _STRIDES[1]), landing.share
        centre, scale, mass = (jnp.where(uniforms < share, part[0], part[1]) for part in landing[1:4])
        uniforms = jnp.where(uniforms < share, uniforms / share, (1 - uniforms) / (1 - share))
        intensity = centre - scale * ndtri(jnp.clip(uniforms * mass, 1e-305, 1 - 1e-16))
        return (intensity, landing.before), landing.guess

    def weigh(cloud: tuple[Particles, Particles], date: _Date) -> Particles:
        """Second stage (14): the true likelihood over the auxiliary one."""
        true = price_table.date_log_likelihood(
            date.quotes, price_table.defaults_at(table, quotes, cloud[0]), model.noise
        )
        return true - date.auxiliary.log_likelihood(cloud[0])

    def report(cloud: tuple[Particles, Particles], weights: Particles, date: _Date) -> tuple[Scalar, Scalar]:
        passed = dt
        if clocked:
            after, before, own = (each[:: max(count // _REGENERATED, 1)] for each in (*cloud, weights))
            drawn = business_clock.draw_given_step(
                date.clock_key, after - before, *model._local(before), dt, model.alpha
            )
            passed = jnp.where(date.first, dt, jnp.average(drawn, weights=own + 1e-300))
        return weights @ jnp.maximum(cloud[0], 0.0), passed

    length = len(quotes.dates.live)
    keys = jax.vmap(jr.split)(jr.split(key, length))
    shifts = jax.vmap(lambda key: jr.uniform(key, (4,)))(keys[:, 0])
    dates = _Date(jnp.arange(length) == 0, quotes.by_date(), _linearize(model, table, quotes), shifts, keys[:, 1])
    return _run(
        ParticleSteps(move, weigh, report, look_ahead, order_by=lambda cloud: cloud[0]), count, dates, shifts[:, 1::2]
    )


@cached_jit
def sir_filter(key: PRNGKeyArray, model: TimeChangedCIR, quotes: Quotes, count: int, clocked: bool) -> Steps:
    """The bootstrap filter. A particle is an intensity with the business time that led to it."""
    table, dt = price_table.tabulate_model(model, quotes, clocked), quotes.dt

    def move(cloud: tuple[Particles, Particles], inputs: tuple[PRNGKeyArray, Array, Dates]) -> tuple[Any, Particles]:
        before, (keys, first, _) = cloud[0], inputs
        elapsed = jax.vmap(business_clock.draw, (0, None, None))(jr.split(keys[0], count), dt, model.alpha)
        (drift, variance), shocks = model._local(before), jr.normal(keys[1], (count,))
        moved = before + drift * elapsed + jnp.sqrt(variance * elapsed) * shocks
        intensity = jnp.where(first, quotes.start[0] + jnp.sqrt(quotes.start[1]) * shocks, moved)
        return (intensity, elapsed), 0.0

    def weigh(cloud: tuple[Particles, Particles], inputs: tuple[PRNGKeyArray, Array, Dates]) -> Particles:
        return price_table.date_log_likelihood(inputs[2], price_table.defaults_at(table, quotes, cloud[0]), model.noise)

    def report(cloud: tuple[Particles, Particles], weights: Particles, _: Any) -> tuple[Scalar, Scalar]:
        return weights @ jnp.maximum(cloud[0], 0.0), weights @ cloud[1]

    length = len(quotes.dates.live)
    keys = jax.vmap(lambda key: jr.split(key, 3))(jr.split(key, length))
    uniforms = jnp.tile(jax.vmap(jr.uniform)(keys[:, 2])[:, None], 2)
    return _run(ParticleSteps(move, weigh, report), count, (keys, jnp.arange(length) == 0, quotes.by_date()), uniforms)


def _run(method: ParticleSteps, count: int, dates: Any, uniforms: Array) -> Steps:
    (intensity, clock), ess, terms, _ = run_particle_filter(method, (jnp.zeros(count),) * 2, dates, uniforms)
    return Steps(terms, intensity, clock, ess)
