"""Each unit's changing volatility, and the part of its innovations that the other units explain.

A cell's own value enters neither, and a large one counts for others only up to a cap. So an event does not hide itself,
and does not spread to other units. Arrays here have a row a date.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.smoothing import two_sided_exponential_sum

Cells = Float[Array, "time unit"]
Mask = Bool[Array, "time unit"]

FEWEST_FOR_A_MARKET = 4

_CAP, _CAPPED_MEAN, _MEDIAN = 6.25, 0.97756, 0.45494  # of a squared standard normal
# The candidates for a unit's variance, from quick to constant, and the dates' worth of its usual level in each.
_MEMORIES, _USUAL_DATES = np.array([[0.85], [0.92], [0.96], [0.985], [1.0]]), np.array([[3], [4], [5], [6], [1]])
_FREEDOM = 8.0  # of the losses that weigh candidates and cells
_RIDGE = 0.03
_OTHER_UNITS = 3.0  # the units' worth of the whole panel in one unit's choice of candidate


class Common(NamedTuple):
    loadings: Float[Array, "unit factor"]
    members: Bool[Array, " unit"]  # false for the market's own series


class Scales(NamedTuple):
    common: Cells
    variances: Cells  # of the rest
    breadth: Float[Array, " time"]  # the median unit's whole move, in its own local deviations


def local_variances(squares: Cells, used: Mask) -> Cells:
    """A mixture of the candidates, by how well each predicts the squares that it leaves out."""
    weights, count = 1.0 * used, jnp.maximum(used.sum(axis=0), 1)
    nearby = two_sided_exponential_sum(weights[:, None], _MEMORIES) + _USUAL_DATES

    def mean(values: Array) -> Array:
        return (values * weights).sum(axis=0) / count

    def refine(_: int, variances: Cells) -> Cells:
        capped, usual = jnp.minimum(squares, _CAP * variances) / _CAPPED_MEAN, jnp.exp(mean(jnp.log(variances)))
        candidates = (two_sided_exponential_sum((weights * capped)[:, None], _MEMORIES) + _USUAL_DATES * usual) / nearby
        ratios = jnp.minimum(squares, 4 * _CAP * variances)[:, None] / candidates
        terms = student.log_kernel(ratios * _FREEDOM / (_FREEDOM - 1.5), _FREEDOM, 1) - jnp.log(candidates) / 2
        scores = (terms * weights[:, None]).sum(axis=0)
        chances = jax.nn.softmax(scores + _OTHER_UNITS * scores.mean(axis=1, keepdims=True), axis=0)
        variances = (chances * candidates).sum(axis=1)
        correction = mean(jnp.minimum(squares / variances, _CAP)) / _CAPPED_MEAN
        return variances * jnp.where(correction > 0, correction, 1.0)

    first = jnp.nanmedian(jnp.where(used & jnp.isfinite(squares), squares, jnp.nan), axis=0) / _MEDIAN
    return lax.fori_loop(0, 3, refine, jnp.broadcast_to(jnp.where(first > 0, first, 1.0), squares.shape))


def _across(scores: Cells, used: Mask) -> Float[Array, " time"]:
    """The units' median size on each date, or zero where they are too few."""
    enough = used.sum(axis=1) >= FEWEST_FOR_A_MARKET
    return jnp.where(enough, jnp.nanmedian(jnp.where(used, jnp.abs(scores), jnp.nan), axis=1), 0.0)


def _damping(squares: Array) -> Array:
    return 1 / (1 + squares / _FREEDOM)


def _pulls(weights: Cells, variances: Cells, loadings: Array) -> Float[Array, "time unit factor"]:
    """What one unit of each innovation adds to the date's factors, by weighted least squares.

    The ridge holds at zero a factor that rests on a few units, on a date when those are missing.
    """
    identity = jnp.eye(loadings.shape[1])
    ridge = _RIDGE * ((1 / variances) @ loadings**2)[:, None] * identity
    information = jnp.einsum("tn,nk,nl->tkl", weights, loadings, loadings) + ridge
    inverse = jax.vmap(lambda matrix: gauss_jordan(matrix, identity)[0])(information)
    return jnp.einsum("tkl,nl->tnk", inverse, loadings) * weights[..., None]


def _lacking(variances: Cells, used: Mask, loadings: Array) -> Cells:
    """By what factor missing units raise the variance of what the others leave unexplained."""
    whole, present = (fused_dot(_pulls(each / variances, variances, loadings), loadings) for each in (1.0, used))
    return jnp.maximum((1 - whole) / (1 - present), 1.0)


def _predicted(innovations: Cells, variances: Cells, used: Mask, loadings: Array) -> Cells:
    """Each date's factors by robust least squares on the other units, and then each unit regressed on those."""
    identity = jnp.eye(loadings.shape[1])
    solve = jax.vmap(lambda matrix: gauss_jordan(matrix, identity)[0])

    def from_others(_: int, factors: Array) -> Array:
        squares = (innovations - fused_dot(factors, loadings)) ** 2 / variances
        wildness = jnp.maximum(_across(squares, used)[:, None] / _MEDIAN, 1.0)
        pulls = _pulls(used * _damping(squares / wildness) / variances, variances, loadings)
        whole = (pulls * innovations[..., None]).sum(axis=1)
        left_out = (innovations - whole @ loadings.T) / (1 - fused_dot(pulls, loadings))
        return whole[:, None] - pulls * left_out[..., None]

    factors = lax.fori_loop(0, 3, from_others, jnp.zeros((*innovations.shape, len(identity))))

    def regress(_: int, slopes: Array) -> Array:
        weights = used * _damping((innovations - fused_dot(factors, slopes)) ** 2 / variances) / variances
        inverse = solve(jnp.einsum("tn,tnk,tnl->nkl", weights, factors, factors) + 1e-9 * identity / variances.mean())
        return fused_dot(inverse, jnp.einsum("tn,tnk->nk", weights * innovations, factors)[:, None])

    return fused_dot(factors, lax.fori_loop(0, 3, regress, loadings))


def find_scales(innovations: Cells, used: Mask, events: Mask, by_changes: Array, common: Common) -> Scales:
    """`events` are taken out of the innovations already, and count as large ones.

    `by_changes` takes the volatility from the innovations' changes, for when a level shift may still be in them.
    """
    members, factors = used & common.members, common.loadings.shape[1]

    def step(carry: tuple[Cells, Cells], _: None) -> tuple[tuple[Cells, Cells], Array]:
        errors = innovations - carry[0]
        squares = jnp.where(
            by_changes & jnp.roll(used, 1, axis=0), (errors - jnp.roll(errors, 1, axis=0)) ** 2 / 2, errors**2
        )
        variances = local_variances(jnp.where(events, jnp.inf, squares), used)
        explained = _predicted(innovations, variances, members, common.loadings) if factors else carry[0]
        return (explained * common.members, variances), _across(errors / jnp.sqrt(variances), members)

    blank = jnp.zeros_like(innovations)
    (explained, variances), breadth = lax.scan(step, (blank, blank), length=3 if factors else 1)
    # On a date when most units are wild, so is the scale. Chance alone seldom lifts the median by this much.
    chance = _MEDIAN * jnp.exp(3.5 / jnp.sqrt(jnp.maximum(members.sum(axis=1), 1)))
    wildness = jnp.maximum(breadth[-1] ** 2 / chance, 1.0)[:, None]
    variances *= _lacking(variances, members, common.loadings) if factors else 1.0
    return Scales(explained, variances * jnp.where(common.members, wildness, 1.0), breadth[0])
