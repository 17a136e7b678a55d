"""One date of the quote model: the filter's prediction and update, and a draw.

The filter keeps a normal law for the intensity h and the true log curve x. Given the day's business time the quotes are
Student's t, with the price linear in h around its filtered mean. Each of the clock's nodes is a rank-one change.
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
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.default_table import LegWeights, Table
from jaxcredit.cds._model.intensity import VARIANCE_FLOOR
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import eliminate, product
from jaxcredit.numerics.special import chebyshev_values
from jaxcredit.processes import _cir, _clock

Curve = Float[Array, "*time maturity"]
Square = Float[Array, "maturity maturity"]

_INTENSITY_NODES, _PRICING_NODES, _CLOCK_NODES = 20, 32, 12
_UNSEEN = 1e4  # the noise variance of a missing cell
_MOST_PERSISTENT = 1 - 1e-4  # for the first date's errors, which have no stationary law at 1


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


class Belief(NamedTuple):
    intensity: Scalar
    curve: Curve
    intensity_variance: Scalar
    cross: Curve
    curve_covariance: Square
    shape: Square  # of the errors' next shock
    white: Curve  # the white noise's variance
    log_scale: Scalar  # of both
    speed: Scalar
    push: Curve  # what momentum adds to the next errors
    stale: Scalar  # the chance that the next curve is a repeat
    last: Curve  # each maturity's last log quote


class Outlook(NamedTuple):
    """A date's predictive law for each log quote, its log density, and the filter's state after it."""

    log_likelihood: Scalar
    weights: Float[Array, "*time component"]  # the clock's nodes, and last a repeat of the quotes
    locations: Float[Array, "*time maturity component"]
    scales: Float[Array, "*time maturity component"]
    intensity: Scalar
    speed: Scalar
    error_scale: Scalar
    stale: Scalar
    clock_share: Curve  # of a typical shock's variance


class Prepared(NamedTuple):
    """A model with what follows from it alone."""

    model: Any
    frame: Frame
    table: Table
    bend: Scalar
    usual_shape: Square
    usual_white: Curve
    days: Float[Array, " node"]  # business days in a day
    chances: Float[Array, " node"]
    freedom: Scalar
    log_constants: Array

    def prices(self, legs: LegWeights, intensity: Scalar) -> tuple[Array, Array]:
        """Log par spreads, and their slopes in the intensity."""

        def log_spreads(intensity: Scalar) -> Array:
            place = default_table.position(intensity, self.bend, self.frame.highest)
            defaults = product(self.table, chebyshev_values(place, _INTENSITY_NODES))
            protection, lost = product(legs.protection, defaults), product(legs.premium, defaults)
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
    bend = 1 / (10 + _cir.bond(1.5 * frame.times[-1], model.mu, model.kappa_q, model.sigma).loading)
    intensities = default_table.intensity_nodes(bend, frame.highest, _INTENSITY_NODES, jnp)
    table = default_table.tabulate(model, frame.times, intensities, _PRICING_NODES)
    deviations = model.noise * (frame.tenors / 5) ** model.tilt
    apart = jnp.abs(jnp.log2(frame.tenors[:, None] / frame.tenors))
    shape = jnp.outer(deviations, deviations) * (model.correlation + 1e-100) ** apart
    elapsed, chances = _clock.quadrature(frame.dt, model.alpha, _CLOCK_NODES)
    freedom = student.freedom_of(model.tail)
    constants = student.log_constants(freedom, len(frame.tenors))
    white = (model.white * deviations) ** 2
    return Prepared(model, frame, table, bend, shape, white, elapsed / (chances @ elapsed), chances, freedom, constants)


def first_belief(prepared: Prepared, date: QuoteDate, intensity: Scalar | None = None) -> Belief:
    """Vague, around the intensity that fits the first quotes best; or sure of a given one."""

    def gauss_newton(_: int, intensity: Scalar) -> Scalar:
        prices, slopes = (each[1] for each in prepared.prices(date.legs, intensity))
        step = (date.seen * slopes * (date.log_quotes - prices)).sum() / ((date.seen * slopes**2).sum() + 1e-100)
        return jnp.clip(intensity + step, VARIANCE_FLOOR, prepared.frame.highest / 2)

    level = (
        intensity if intensity is not None else lax.fori_loop(0, 12, gauss_newton, jnp.full((), VARIANCE_FLOOR, float))
    )
    prices, slopes = (each[1] for each in prepared.prices(date.legs, level))
    variance, zero = (intensity is None) * level**2 + 1e-16, jnp.zeros(())
    errors = prepared.usual_shape / (1 - jnp.minimum(prepared.model.persistence, _MOST_PERSISTENT) ** 2)
    moments = (level, prices, variance, variance * slopes, variance * jnp.outer(slopes, slopes) + errors)
    last = jnp.where(date.seen, date.log_quotes, prices)
    return Belief(
        *moments, prepared.usual_shape, prepared.usual_white, zero, zero + 1, 0 * prices, prepared.model.staleness, last
    )


def filter_step(prepared: Prepared, belief: Belief, date: QuoteDate) -> tuple[Belief, Outlook]:
    model, freedom, seen, count = prepared.model, prepared.freedom, date.seen, date.seen.sum()
    scored, rounding = (count > 0) & ~date.first, (date.tick * jnp.exp(-belief.last)) ** 2 / 12
    ahead, level, direction, slopes = _predict(prepared, belief, date)
    shifts, variances = prepared.shock(level, belief.speed, prepared.days)

    # The surprise under the errors and the noise alone, and then with the intensity's shock at each node of the clock.
    noise = jnp.where(seen, jnp.exp(belief.log_scale) * belief.white + rounding, _UNSEEN)
    inverse, pivots = eliminate(ahead.curve_covariance + jnp.diag(noise), jnp.eye(len(noise)))
    surprise = jnp.where(seen, date.log_quotes - ahead.curve, 0.0)
    pulled, along = product(inverse, surprise), product(inverse, slopes)
    information, evidence = (slopes * along).sum(), (slopes * pulled).sum()
    widening, unexplained = 1 + variances * information, evidence - shifts * information
    left = variances / widening
    distances = (surprise * pulled).sum() - shifts * (evidence + unexplained) - left * unexplained**2
    log_kernels = student.log_kernel(distances, freedom, count)
    top = lax.stop_gradient(log_kernels.max())
    weights = prepared.chances * jnp.exp(log_kernels - top) / jnp.sqrt(widening)
    log_moved = top + jnp.log(weights.sum()) + prepared.log_constants[count] - (seen * jnp.log(pivots)).sum() / 2
    weights = weights / weights.sum()

    # The nodes' posteriors, merged into one normal.
    shocks, calm = shifts + left * unexplained, (freedom + count) / (freedom + distances)
    shock, trust = (weights * shocks).sum(), (weights * calm).sum()
    doubt = (weights * (left + (shocks - shock) ** 2)).sum()
    residual, own = pulled - shock * along, 1 - (ahead.cross * along).sum()
    through = product(inverse, ahead.cross)
    variance = ahead.intensity_variance - (ahead.cross * through).sum() + doubt * own**2
    cross = noise * (through + doubt * own * along)
    shared = jnp.outer(cross, cross) / variance
    apart = jnp.diag(noise) - jnp.outer(noise, noise) * (inverse - doubt * jnp.outer(along, along)) - shared
    moved = ahead._replace(
        # Far below zero prices have no slope, and the filter would stop learning.
        intensity=jnp.maximum(ahead.intensity + (ahead.cross * pulled).sum() + shock * own, -jnp.sqrt(variance)),
        curve=ahead.curve + surprise - noise * residual,
        intensity_variance=variance,
        cross=cross,
        curve_covariance=shared + (apart + apart.T) / 2 * jnp.where(scored, 1 / trust, 1.0),  # a wild day says less
        push=scored
        * model.momentum
        * trust
        * direction
        * (direction * pulled).sum()
        / (direction * product(inverse, direction)).sum(),
    )
    precision = inverse - (weights * left).sum() * jnp.outer(along, along)
    score = scored * (trust * jnp.outer(residual, residual) - precision)
    clock_score = scored * (weights * left * (calm * unexplained**2 / widening - information)).sum()
    moved = _adapt(prepared, moved, score, jnp.diagonal(precision), clock_score, seen)

    # A stale curve repeats the last one to within the tick, and changes nothing.
    chance = belief.stale
    repeat = student.log_kernel((seen * (date.log_quotes - belief.last) ** 2 / (2 * rounding)).sum(), freedom, count)
    log_stale = (
        jnp.log(chance + 1e-300) + repeat + prepared.log_constants[count] - (seen * jnp.log(2 * rounding)).sum() / 2
    )
    total = jnp.logaddexp(log_stale, jnp.log1p(-chance) + log_moved)
    stale = scored * jnp.exp(log_stale - total)
    after = jax.tree.map(lambda new, old: new + stale * (old - new), moved, belief)
    chance_next = _faded(chance + scored * model.stale_response * (stale - chance), model.staleness, model.stale_memory)
    after = after._replace(stale=chance_next, last=jnp.where(seen, date.log_quotes, belief.last))

    others = jnp.diagonal(ahead.curve_covariance) + jnp.exp(belief.log_scale) * belief.white + rounding
    typical = slopes**2 * (prepared.chances * variances).sum()
    return after, Outlook(
        jnp.where(scored, total, 0.0),
        jnp.append((1 - chance) * prepared.chances, chance),
        jnp.column_stack([ahead.curve[:, None] + slopes[:, None] * shifts, belief.last]),
        jnp.sqrt(jnp.column_stack([others[:, None] + slopes[:, None] ** 2 * variances, 2 * rounding])),
        after.intensity,
        after.speed,
        jnp.sqrt(jnp.exp(after.log_scale) * jnp.trace(after.shape) / jnp.trace(prepared.usual_shape)),
        stale,
        typical / (typical + others),
    )


def _predict(prepared: Prepared, belief: Belief, date: QuoteDate) -> tuple[Belief, Scalar, Curve, Curve]:
    """The next belief but for the intensity's shock; the mean of max(h, 0); and the curve's slopes in it and in h."""
    deviation, persistence = jnp.sqrt(belief.intensity_variance), prepared.model.persistence
    ratio = belief.intensity / deviation
    positive = ndtr(ratio)
    level = jnp.maximum(belief.intensity * positive + deviation * jnp.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi), 1e-12)
    (before, now), directions = prepared.prices(date.legs, jnp.minimum(level, 0.999 * prepared.frame.highest))
    earlier, slopes = directions * positive * (level < prepared.frame.highest)
    drift, kept = prepared.drift(belief.intensity, belief.speed)
    through = kept * slopes - persistence * earlier
    half = jnp.outer(through, persistence * belief.cross + through * belief.intensity_variance / 2)
    ahead = belief._replace(
        intensity=belief.intensity + drift,
        curve=now + slopes * drift + persistence * (belief.curve - before) + belief.push,
        intensity_variance=kept**2 * belief.intensity_variance,
        cross=kept * (through * belief.intensity_variance + persistence * belief.cross),
        curve_covariance=persistence**2 * belief.curve_covariance
        + half
        + half.T
        + jnp.exp(belief.log_scale) * belief.shape,
    )
    return ahead, level, directions[1], slopes


def _adapt(
    prepared: Prepared, belief: Belief, score: Square, precision: Curve, clock_score: Scalar, seen: Array
) -> Belief:
    """Move each scale along the likelihood's slope in it (Creal, Koopman and Lucas, 2013), which Student's t bounds.

    `score` is twice the slope in the quotes' covariance, and `clock_score` in the log of the clock's speed.
    """
    model, scale = prepared.model, jnp.exp(belief.log_scale)
    relative, own = scale * product(belief.shape[:, None], score), seen * jnp.diagonal(score)
    change = product(relative[:, None], belief.shape)
    scale_score = (jnp.trace(relative) + scale * (belief.white * own).sum()) / jnp.maximum(seen.sum(), 1)

    return belief._replace(
        shape=_faded(
            belief.shape + model.shape_response * (change + change.T) / 2, prepared.usual_shape, model.shape_memory
        ),
        white=_faded(
            belief.white * (1 + model.white_response * own / precision), prepared.usual_white, model.shape_memory
        ),
        log_scale=model.scale_memory * belief.log_scale + model.scale_response * scale_score,
        speed=_faded(belief.speed * (1 + model.clock_response * clock_score), 1.0, model.clock_memory),
    )


def _faded(value: Array, usual: Array, memory: Scalar) -> Array:
    return usual + memory * (value - usual)


class Truth(NamedTuple):
    intensity: Scalar
    errors: Curve


def draw_truth(key: PRNGKeyArray, prepared: Prepared, belief: Belief, date: QuoteDate) -> Truth:
    """From the belief on the eve of `date`."""
    normals, deviation = jr.normal(key, (len(belief.curve) + 1,)), jnp.sqrt(belief.intensity_variance)
    intensity, loading = belief.intensity + deviation * normals[0], belief.cross / deviation
    curve = (
        belief.curve
        + loading * normals[0]
        + _correlated(belief.curve_covariance - jnp.outer(loading, loading), normals[1:])
    )
    return Truth(intensity, curve - prepared.prices(date.legs, intensity)[0][0])


def draw_step(
    key: PRNGKeyArray, prepared: Prepared, truth: Truth, belief: Belief, date: QuoteDate
) -> tuple[Truth, Curve, Scalar]:
    """The next state, its log quotes, and the business days that passed. The scales are the belief's."""
    model, (clock_key, tail_key, stale_key, key) = prepared.model, jr.split(key, 4)
    days = _clock.draw(clock_key, prepared.frame.dt, model.alpha) / prepared.frame.dt
    wildness = prepared.freedom / jr.chisquare(tail_key, prepared.freedom)
    shock, errors, white = jnp.sqrt(wildness) * jr.normal(key, (3, len(belief.curve)))
    shift, variance = prepared.shock(truth.intensity, belief.speed, days)
    scale = jnp.exp(belief.log_scale / 2)
    moved = Truth(
        truth.intensity + prepared.drift(truth.intensity, belief.speed)[0] + shift + jnp.sqrt(variance) * shock[0],
        model.persistence * truth.errors + belief.push + scale * _correlated(belief.shape, errors),
    )
    quotes = jnp.exp(
        prepared.prices(date.legs, moved.intensity)[0][1] + moved.errors + scale * jnp.sqrt(belief.white) * white
    )
    drawn = (
        moved,
        jnp.log(jnp.maximum(jnp.round(quotes / date.tick), 1) * date.tick),
        belief.speed * days * wildness * (1 - 2 * model.tail),
    )
    stale = ~date.first & (jr.uniform(stale_key) < belief.stale)
    return jax.tree.map(lambda old, new: jnp.where(stale, old, new), (truth, belief.last, 0.0), drawn)


def _correlated(covariance: Square, normals: Curve) -> Curve:
    """Cholesky's factor times the normals, for a matrix that may be singular."""

    def step(left: Square, index: Array) -> tuple[Square, Curve]:
        pivot = left[index, index]
        column = jnp.where(
            pivot > 1e-9 * covariance[index, index], left[index] / jnp.sqrt(jnp.abs(pivot) + 1e-300), 0.0
        )
        return left - jnp.outer(column, column), column * normals[index]

    return lax.scan(step, covariance, jnp.arange(len(normals)))[1].sum(axis=0)
