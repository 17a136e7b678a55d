"""Particle filters: the partially adapted auxiliary filter of section 5.1, and plain SIR."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.filtering.quadrature import Steps
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Dates, Quotes
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.filters.particles import Particles, lattice, normalize, ranking, resample
from jaxcredit.filters.paths import Kernels, combine
from jaxcredit.processes import clock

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
    logs = clock.log_reach(dt, alpha, 60.0) * np.linspace(-1, 1, 8 * _CLOCK_CELLS)
    density = jnp.exp(clock.log_density(dt * jnp.exp(logs), dt, alpha) + logs)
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


@eqx.filter_jit
def auxiliary_filter(key: PRNGKeyArray, model: TimeChangedCIR, quotes: Quotes, count: int, clocked: bool) -> Steps:
    """Resampling is the main source of noise, so the first stage does it only on dates that need it."""
    table, dt = price_table.tabulate_model(model, quotes, clocked), quotes.dt
    edges = _clock_cells(dt, model.alpha) if clocked else None

    def step(before: Particles, inputs: tuple[PRNGKeyArray, Array, Dates, Auxiliary]) -> tuple[Particles, Steps]:
        key, first, date, auxiliary = inputs
        shift_key, clock_key = jr.split(key)
        shifts, elapsed, log_weights = jr.uniform(shift_key, (4,)), dt, jnp.zeros(count)
        if clocked:
            elapsed, ratio = _propose_clock(edges, lattice(shifts[0], count, _STRIDES[0]), dt, model.alpha)
            log_weights = jnp.where(first, 0.0, ratio)
        drift, variance = model._local(before)
        mean = jnp.where(first, quotes.start[0], before + drift * elapsed)
        variance = jnp.where(first, quotes.start[1], variance * elapsed)

        # First stage: the auxiliary likelihood of landing above zero, and of landing below it.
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
        log_weights = log_weights + top + jnp.log(sides[0] + sides[1])
        weights, first_stage, first_ess = normalize(log_weights)
        parents, carried = lax.cond(
            first_ess < count / 2,
            lambda: (resample(shifts[1], weights), jnp.zeros(count)),
            lambda: (np.arange(count, dtype=np.int32), log_weights - first_stage),
        )

        # One uniform picks the side of zero, and the place on it.
        uniforms, share = lattice(shifts[2], count, _STRIDES[1]), (sides[0] / (sides[0] + sides[1]))[parents]
        side = (uniforms >= share).astype(jnp.int32)
        uniforms = jnp.where(side == 0, uniforms / share, (1 - uniforms) / (1 - share))
        intensity = centres[side, parents] - scales[side, parents] * ndtri(
            jnp.clip(uniforms * masses[side, parents], 1e-305, 1 - 1e-16)
        )

        # In order, the particles meet the next date's lattices evenly, as in sequential quasi-Monte Carlo.
        order = ranking(intensity)
        intensity, parents, carried = intensity[order], parents[order], carried[order]

        # Second stage (14): the true likelihood over the auxiliary one.
        true = price_table.date_log_likelihood(date, price_table.defaults_at(table, quotes, intensity), model.noise)
        log_weights = carried + true - auxiliary.log_likelihood(intensity)
        weights, second_stage, second_ess = normalize(log_weights)
        passed = dt
        if clocked:
            some = slice(None, None, max(count // _REGENERATED, 1))
            origin = before[parents[some]]
            drawn = clock.draw_given_step(clock_key, intensity[some] - origin, *model._local(origin), dt, model.alpha)
            passed = jnp.where(first, dt, normalize(log_weights[some])[0] @ drawn)
        found = Steps(
            first_stage + second_stage,
            weights @ jnp.maximum(intensity, 0.0),
            passed,
            jnp.minimum(first_ess, second_ess),
        )
        return intensity[resample(shifts[3], weights)], found

    length = len(quotes.dates.live)
    inputs = (jr.split(key, length), jnp.arange(length) == 0, quotes.by_date(), _linearize(model, table, quotes))
    return lax.scan(step, jnp.zeros(count), inputs)[1]


@eqx.filter_jit
def sir_filter(key: PRNGKeyArray, model: TimeChangedCIR, quotes: Quotes, count: int, clocked: bool) -> Steps:
    """Propagate blindly, weigh by the quotes, resample."""
    table, dt = price_table.tabulate_model(model, quotes, clocked), quotes.dt

    def step(before: Particles, inputs: tuple[PRNGKeyArray, Array, Dates]) -> tuple[Particles, Steps]:
        key, first, date = inputs
        clock_key, shock_key, resample_key = jr.split(key, 3)
        elapsed = jax.vmap(clock.draw, (0, None, None))(jr.split(clock_key, count), dt, model.alpha)
        (drift, variance), shocks = model._local(before), jr.normal(shock_key, (count,))
        moved = before + drift * elapsed + jnp.sqrt(variance * elapsed) * shocks
        intensity = jnp.where(first, quotes.start[0] + jnp.sqrt(quotes.start[1]) * shocks, moved)
        defaults = price_table.defaults_at(table, quotes, intensity)
        weights, term, ess = normalize(price_table.date_log_likelihood(date, defaults, model.noise))
        found = Steps(term, weights @ jnp.maximum(intensity, 0.0), weights @ elapsed, ess)
        return intensity[resample(jr.uniform(resample_key), weights)], found

    length = len(quotes.dates.live)
    return lax.scan(step, jnp.zeros(count), (jr.split(key, length), jnp.arange(length) == 0, quotes.by_date()))[1]
