"""The filter for curves whose pricing errors persist, have heavy tails and change in scale. One date at a time.

It keeps a normal law for a state and for the true curve, which is the state's prices plus the errors. Given the past, a
date's quotes are a mixture of Student's t: one for each node of a shock to the state, and one for a stale repeat. Each
node is a rank-one change, so one matrix is inverted a date. `model` is a `CurveErrors`, which states the equations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import correlate, eliminate, product

State = Float[Array, "*time state"]
Curve = Float[Array, "*time maturity"]
Square = Float[Array, "maturity maturity"]
Slopes = Float[Array, "maturity state"]

_UNSEEN = 1e4  # the noise variance of a missing cell
_MOST_PERSISTENT = 1 - 1e-4  # for the first date's errors, which have no stationary law at 1


class Errors(NamedTuple):
    """A model with what follows from it alone."""

    model: Any
    usual_shape: Square
    usual_white: Curve
    freedom: Scalar
    log_constants: Array
    unseen: Scalar


class Belief(NamedTuple):
    state: State
    curve: Curve
    state_covariance: Float[Array, "state state"]
    cross: Slopes  # the covariance of the curve and the state
    curve_covariance: Square
    shape: Square  # of the errors' next shock
    white: Curve  # the white noise's variance
    log_scale: Scalar  # of both
    speed: Scalar  # of the state's clock
    push: Curve  # what momentum adds to the next errors
    stale: Scalar  # the chance that the next curve is a repeat
    last: Curve  # each maturity's last quote


class Move(NamedTuple):
    """The state's step, with the prices and their slopes in the state before it and after it."""

    drift: State
    kept: State  # the share of a deviation that stays
    variance: State  # of a normal shock
    prices: Float[Array, "2 maturity"]
    slopes: Float[Array, "2 maturity state"]


class Shock(NamedTuple):
    """A further shock to the first state: a mixture of normals."""

    chances: Float[Array, " node"]
    shifts: Float[Array, " node"]
    variances: Float[Array, " node"]


class Quoted(NamedTuple):
    values: Curve
    seen: Bool[Array, " maturity"]
    rounding: Curve  # the variance that it adds to a quote
    scored: Bool[Array, ""]  # false on the first date, which only starts the filter


class Outlook(NamedTuple):
    """A date's log density, its predictive law for each quote, and the filter's findings."""

    log_likelihood: Scalar
    weights: Float[Array, "*time component"]  # the shock's nodes, and last a repeat of the quotes
    locations: Float[Array, "*time maturity component"]
    scales: Float[Array, "*time maturity component"]
    state: State
    speed: Scalar
    error_scale: Scalar
    stale: Scalar


def prepare(model: Any, deviations: Curve, maturities: Curve, size: Scalar = 1.0) -> Errors:
    """`deviations` are the usual scales of the errors' shock, and `size` is that of a large error."""
    apart, freedom = jnp.abs(jnp.log2(maturities[:, None] / maturities)), student.freedom_of(model.tail)
    shape = jnp.outer(deviations, deviations) * (model.correlation + 1e-100) ** apart
    constants = student.log_constants(freedom, len(maturities))
    return Errors(model, shape, (model.white * deviations) ** 2, freedom, constants, _UNSEEN * size**2)


def first_belief(errors: Errors, state: State, variance: State, prices: Curve, slopes: Slopes, last: Curve) -> Belief:
    """With the errors in their usual long-run law."""
    settled = errors.usual_shape / (1 - jnp.minimum(errors.model.persistence, _MOST_PERSISTENT) ** 2)
    moments = (state, prices, jnp.diag(variance), variance * slopes, _times(variance * slopes, slopes) + settled)
    scales = (errors.usual_shape, errors.usual_white, jnp.zeros(()), jnp.ones(()))
    return Belief(*moments, *scales, 0 * prices, errors.model.staleness, last)


def predict(errors: Errors, belief: Belief, move: Move) -> Belief:
    persistence, (before, now), (earlier, slopes) = errors.model.persistence, move.prices, move.slopes
    through = move.kept * slopes - persistence * earlier
    carried, fresh = _times(through, belief.state_covariance), slopes * move.variance
    half = _times(through, persistence * belief.cross + carried / 2) + _times(fresh, slopes) / 2
    return belief._replace(
        state=belief.state + move.drift,
        curve=now + product(slopes, move.drift) + persistence * (belief.curve - before) + belief.push,
        state_covariance=jnp.outer(move.kept, move.kept) * belief.state_covariance + jnp.diag(move.variance),
        cross=move.kept * (carried + persistence * belief.cross) + fresh,
        curve_covariance=persistence**2 * belief.curve_covariance
        + half
        + half.T
        + jnp.exp(belief.log_scale) * belief.shape,
    )


def filter_step(
    errors: Errors, belief: Belief, move: Move, shock: Shock, level: Curve, date: Quoted
) -> tuple[Belief, Outlook]:
    """`level` is the direction in which momentum acts."""
    model, freedom, seen, count = errors.model, errors.freedom, date.seen, date.seen.sum()
    ahead, slopes, scored = predict(errors, belief, move), move.slopes[1, :, 0], date.scored & (count > 0)
    own_noise = jnp.exp(belief.log_scale) * belief.white + date.rounding

    # The surprise without the shock, and then with it at each node.
    noise = jnp.where(seen, own_noise, errors.unseen)
    inverse, pivots = eliminate(ahead.curve_covariance + jnp.diag(noise), jnp.eye(len(noise)))
    surprise = jnp.where(seen, date.values - ahead.curve, 0.0)
    pulled, along = product(inverse, surprise), product(inverse, slopes)
    information, evidence = product(slopes, along), product(slopes, pulled)
    widening, unexplained = 1 + shock.variances * information, evidence - shock.shifts * information
    left = shock.variances / widening
    distances = product(surprise, pulled) - shock.shifts * (evidence + unexplained) - left * unexplained**2
    log_kernels = student.log_kernel(distances, freedom, count)
    top = lax.stop_gradient(log_kernels.max())
    weights = shock.chances * jnp.exp(log_kernels - top) / jnp.sqrt(widening)
    log_moved = top + jnp.log(weights.sum()) + errors.log_constants[count] - product(seen, jnp.log(pivots)) / 2
    weights = weights / weights.sum()

    # The nodes' posteriors, merged into one normal.
    sizes, calm = shock.shifts + left * unexplained, (freedom + count) / (freedom + distances)
    size, trust = product(weights, sizes), product(weights, calm)
    doubt, residual = product(weights, left + (sizes - size) ** 2), pulled - size * along
    own, through = jnp.eye(len(ahead.state))[0] - product(ahead.cross.T, along), _times(inverse, ahead.cross.T)
    variance = ahead.state_covariance - _times(ahead.cross.T, through.T) + doubt * jnp.outer(own, own)
    cross = noise[:, None] * (through + doubt * jnp.outer(along, own))
    shared = _times(cross, eliminate(variance, cross.T)[0].T if len(own) > 1 else cross / variance)
    apart = jnp.diag(noise) - jnp.outer(noise, noise) * (inverse - doubt * jnp.outer(along, along)) - shared
    level_surprise = product(level, pulled) / product(level, product(inverse, level))
    apart = (apart + apart.T) / jnp.where(scored, trust, 1.0)  # a wild day says less
    moved = ahead._replace(
        state=ahead.state + product(ahead.cross.T, pulled) + size * own,
        curve=ahead.curve + surprise - noise * residual,
        state_covariance=(variance + variance.T) / 2,
        cross=cross,
        curve_covariance=(shared + shared.T + apart) / 2,
        push=scored * model.momentum * trust * level_surprise * level,
    )
    precision = inverse - product(weights, left) * jnp.outer(along, along)
    score = scored * (trust * jnp.outer(residual, residual) - precision)
    clock_score = scored * product(weights * left, calm * unexplained**2 / widening - information)
    clock_score += (_times(score, move.slopes[1].T) * move.slopes[1] * move.variance).sum() / len(own)
    moved = _adapt(errors, moved, score, jnp.diagonal(precision), clock_score, seen)

    total, after, stale = _allow_for_a_repeat(errors, belief, moved, log_moved, date._replace(scored=scored))
    others = jnp.diagonal(ahead.curve_covariance) + own_noise
    return after, Outlook(
        jnp.where(scored, total, 0.0),
        jnp.append((1 - belief.stale) * shock.chances, belief.stale),
        jnp.column_stack([ahead.curve[:, None] + slopes[:, None] * shock.shifts, belief.last]),
        jnp.sqrt(jnp.column_stack([others[:, None] + slopes[:, None] ** 2 * shock.variances, 2 * date.rounding])),
        after.state,
        after.speed,
        jnp.sqrt(jnp.exp(after.log_scale) * jnp.trace(after.shape) / jnp.trace(errors.usual_shape)),
        stale,
    )


def _allow_for_a_repeat(
    errors: Errors, before: Belief, moved: Belief, log_moved: Scalar, date: Quoted
) -> tuple[Scalar, Belief, Scalar]:
    """A stale curve repeats the last one to within the tick, and changes nothing."""
    model, chance, count = errors.model, before.stale, date.seen.sum()
    distance = jnp.where(date.seen, (date.values - before.last) ** 2 / (2 * date.rounding), 0.0).sum()
    log_repeat = errors.log_constants[count] - product(date.seen, jnp.log(2 * date.rounding)) / 2
    log_stale = jnp.log(chance + 1e-300) + log_repeat + student.log_kernel(distance, errors.freedom, count)
    total = jnp.logaddexp(log_stale, jnp.log1p(-chance) + log_moved)
    stale = date.scored * jnp.exp(log_stale - total)
    after = jax.tree.map(lambda new, old: new + stale * (old - new), moved, before)
    chance = _faded(chance + date.scored * model.stale_response * (stale - chance), model.staleness, model.stale_memory)
    return total, after._replace(stale=chance, last=jnp.where(date.seen, date.values, before.last)), stale


def _adapt(errors: Errors, belief: Belief, score: Square, precision: Curve, clock_score: Scalar, seen: Array) -> Belief:
    """Move each scale along the likelihood's slope in it (Creal, Koopman and Lucas, 2013), which Student's t bounds.

    `score` is twice the slope in the quotes' covariance, and `clock_score` in the log of the clock's speed.
    """
    model, scale = errors.model, jnp.exp(belief.log_scale)
    relative, own = scale * _times(belief.shape, score), seen * jnp.diagonal(score)
    change = model.shape_response * _times(relative, belief.shape)
    scale_score = (jnp.trace(relative) + scale * product(belief.white, own)) / jnp.maximum(seen.sum(), 1)
    return belief._replace(
        shape=_faded(belief.shape + (change + change.T) / 2, errors.usual_shape, model.shape_memory),
        white=_faded(
            belief.white * (1 + model.white_response * own / precision), errors.usual_white, model.shape_memory
        ),
        log_scale=model.scale_memory * belief.log_scale + model.scale_response * scale_score,
        speed=_faded(belief.speed * (1 + model.clock_response * clock_score), 1.0, model.clock_memory),
    )


def _faded(value: Array, usual: Array, memory: Scalar) -> Array:
    return usual + memory * (value - usual)


def _times(left: Array, right: Array) -> Array:
    """The left matrix times the right one's transpose."""
    return product(left[:, None], right)


def draw_errors(key: PRNGKeyArray, errors: Errors, last: Curve, belief: Belief) -> tuple[Curve, Curve, Scalar, Array]:
    """The next errors, the white noise, the factor on the date's variances, and whether the curve is stale instead."""
    tail_key, stale_key, key = jr.split(key, 3)
    wildness = errors.freedom / jr.chisquare(tail_key, errors.freedom)
    shock, white = jnp.sqrt(wildness * jnp.exp(belief.log_scale)) * jr.normal(key, (2, len(last)))
    moved = errors.model.persistence * last + belief.push + correlate(belief.shape, shock)
    return moved, jnp.sqrt(belief.white) * white, wildness, jr.uniform(stale_key) < belief.stale
