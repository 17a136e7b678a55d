"""One date of the quote model: the intensity's step and prices for the filter, and a draw.

The filter's state is the intensity h, and its curve is in logs. Prices are taken as linear in h around its mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves import curve_filter
from jaxcredit._curves.filter_types import (
    Curve,
    ErrorConstants,
    FilterOutput,
    FilterState,
    Observation,
    ShockMixture,
    StateTransition,
)
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.default_table import LegWeights, Table
from jaxcredit.cds._model.intensity import VARIANCE_FLOOR
from jaxcredit.numerics.linalg import correlated_normals, fused_dot
from jaxcredit.numerics.special import chebyshev_values
from jaxcredit.processes.internal import business_clock, cir

_INTENSITY_NODES, _PRICING_NODES, _CLOCK_NODES = 20, 32, 12


class Frame(NamedTuple):
    """What all dates share."""

    tenors: Curve
    times: Float[Array, " node"]
    highest: Scalar  # the top of the price table
    dt: Scalar


class QuoteDate(NamedTuple):
    log_quotes: Curve  # zero where missing
    seen: Bool[Array, "*time maturity"]
    tick: Float[Array, " *time"]
    # Of the date before's contracts, and of this date's. Both use the date before's discount curve and recovery.
    legs: LegWeights
    first: Bool[Array, " *time"]
    live: Bool[Array, " *time"]  # false on the padding


class Prepared(NamedTuple):
    """A model with what follows from it alone."""

    model: Any
    frame: Frame
    table: Table
    bend: Scalar
    errors: ErrorConstants
    days: Float[Array, " node"]  # business days in a day
    chances: Float[Array, " node"]

    def prices(self, legs: LegWeights, intensity: Scalar) -> tuple[Array, Array]:
        """Log par spreads, and their slopes in the intensity."""

        def log_spreads(intensity: Scalar) -> Array:
            place = default_table.position(intensity, self.bend, self.frame.highest)
            defaults = fused_dot(self.table, chebyshev_values(place, _INTENSITY_NODES))
            protection, lost = fused_dot(legs.protection, defaults), fused_dot(legs.premium, defaults)
            return jnp.log(jnp.maximum(protection, 1e-12) / jnp.maximum(legs.annuity - lost, 1e-6))

        return jax.jvp(log_spreads, (intensity,), (jnp.ones(()),))

    def drift(self, intensity: Scalar, speed: Scalar) -> tuple[Scalar, Scalar]:
        """The intensity's expected change, and the share of a deviation that stays."""
        gone = -jnp.expm1(-self.model.kappa_p * self.frame.dt * speed)
        return (self.model.mu / self.model.kappa_p - intensity) * gone, 1 - gone

    def shock(self, intensity: Scalar, speed: Scalar, days: Array) -> tuple[Array, Array]:
        """The location and squared scale of the intensity's shock, given the business days that pass."""
        daily = self.model.sigma**2 * jnp.maximum(intensity, VARIANCE_FLOOR) * self.frame.dt * speed
        return self.model.skew * jnp.sqrt(daily) * (days - 1), daily * days * (1 - 2 * self.model.tail)


def prepare(model: Any, frame: Frame) -> Prepared:
    # Survival varies with the intensity on the scale of one over its loading.
    bend = 1 / (10 + cir.bond(1.5 * frame.times[-1], model.mu, model.kappa_q, model.sigma).loading)
    intensities = default_table.intensity_nodes(bend, frame.highest, _INTENSITY_NODES, jnp)
    table = default_table.tabulate(model, frame.times, intensities, _PRICING_NODES)
    errors = curve_filter.prepare(model, model.noise * (frame.tenors / 5) ** model.tilt, frame.tenors)
    elapsed, chances = business_clock.quadrature(frame.dt, model.alpha, _CLOCK_NODES)
    return Prepared(model, frame, table, bend, errors, elapsed / (chances @ elapsed), chances)


def first_belief(prepared: Prepared, date: QuoteDate, intensity: Scalar | None = None) -> FilterState:
    """Vague, around the intensity that fits the first quotes best; or sure of a given one."""

    def gauss_newton(_: int, intensity: Scalar) -> Scalar:
        prices, slopes = (each[1] for each in prepared.prices(date.legs, intensity))
        step = (date.seen * slopes * (date.log_quotes - prices)).sum() / ((date.seen * slopes**2).sum() + 1e-100)
        return jnp.clip(intensity + step, VARIANCE_FLOOR, prepared.frame.highest / 2)

    level = (
        intensity if intensity is not None else lax.fori_loop(0, 12, gauss_newton, jnp.full((), VARIANCE_FLOOR, float))
    )
    prices, slopes = (each[1] for each in prepared.prices(date.legs, level))
    variance, last = (intensity is None) * level**2 + 1e-16, jnp.where(date.seen, date.log_quotes, prices)
    return curve_filter.initial_state(prepared.errors, level[None], variance[None], prices, slopes[:, None], last)


def filter_step(prepared: Prepared, filter_state: FilterState, date: QuoteDate) -> tuple[FilterState, FilterOutput]:
    # Prices are those of max(h, 0), so they are taken at its mean, and their slope is thinned by the chance that h > 0.
    intensity, deviation, top = (
        filter_state.state[0],
        jnp.sqrt(filter_state.state_covariance[0, 0]),
        prepared.frame.highest,
    )
    positive, density = ndtr(intensity / deviation), jnp.exp(-((intensity / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)
    level = jnp.maximum(intensity * positive + deviation * density, 1e-12)
    prices, slopes = prepared.prices(date.legs, jnp.minimum(level, 0.999 * top))
    drift, kept = prepared.drift(filter_state.state, filter_state.speed)
    move = StateTransition(drift, kept[None], jnp.zeros(1), prices, slopes[..., None] * positive * (level < top))
    shock = ShockMixture(prepared.chances, *prepared.shock(level, filter_state.speed, prepared.days))
    quoted = Observation(
        date.log_quotes, date.seen, (date.tick * jnp.exp(-filter_state.last_quotes)) ** 2 / 12, ~date.first
    )
    after, outlook = curve_filter.filter_step(prepared.errors, filter_state, move, shock, slopes[1], quoted)
    # Far below zero prices have no slope, and the filter would stop learning.
    state = jnp.maximum(after.state, -jnp.sqrt(after.state_covariance[0]))
    return after._replace(state=state), outlook._replace(state=state)


class Truth(NamedTuple):
    intensity: Scalar
    errors: Curve


def draw_truth(key: PRNGKeyArray, prepared: Prepared, filter_state: FilterState, date: QuoteDate) -> Truth:
    """From the belief on the eve of `date`."""
    covariance = jnp.block(
        [
            [filter_state.state_covariance, filter_state.cross_covariance.T],
            [filter_state.cross_covariance, filter_state.curve_covariance],
        ]
    )
    drawn = jnp.append(filter_state.state, filter_state.curve) + correlated_normals(
        covariance, jr.normal(key, covariance.shape[:1])
    )
    return Truth(drawn[0], drawn[1:] - prepared.prices(date.legs, drawn[0])[0][0])


def draw_step(
    key: PRNGKeyArray, prepared: Prepared, truth: Truth, filter_state: FilterState, date: QuoteDate
) -> tuple[Truth, Curve, Scalar]:
    """The next state, its log quotes, and the business days that passed. The scales are the belief's."""
    model, (clock_key, shock_key, key) = prepared.model, jr.split(key, 3)
    errors, white, wildness, stale = curve_filter.draw_errors(key, prepared.errors, truth.errors, filter_state)
    days = business_clock.draw(clock_key, prepared.frame.dt, model.alpha) / prepared.frame.dt
    shift, variance = prepared.shock(truth.intensity, filter_state.speed, days)
    change = (
        prepared.drift(truth.intensity, filter_state.speed)[0]
        + shift
        + jnp.sqrt(variance * wildness) * jr.normal(shock_key)
    )
    quotes = jnp.exp(prepared.prices(date.legs, truth.intensity + change)[0][1] + errors + white)
    log_quotes = jnp.log(jnp.maximum(jnp.round(quotes / date.tick), 1) * date.tick)
    drawn = (
        Truth(truth.intensity + change, errors),
        log_quotes,
        filter_state.speed * days * wildness * (1 - 2 * model.tail),
    )
    return jax.tree.map(
        lambda old, new: jnp.where(stale & ~date.first, old, new), (truth, filter_state.last_quotes, 0.0), drawn
    )
