"""The evidence for a bad quote or a lasting move at every date, under heavy tails and changing volatility.

Given the last curve, a date's surprise is v = y − Φ y(last). A quote that is off by a constant for l dates adds it to
the first surprise, (I − Φ) times it to the next l − 1, and −Φ times it to the one after. The evidence is the gain in
Student's log-likelihood from taking that pattern out, which one large move alone cannot give.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.smoothing import two_sided_exponential_sum
from jaxcredit.spreads._model.robust import RobustSpreads

LONGEST_BAD_QUOTE, LONGEST_MOVE = 5, 10

_FREEDOM = 4.0  # of the statistic. The envelope, not this number, sets the false-alarm rate
_SHAPE_MEMORY, _SCALE_MEMORY, _LEVEL_MEMORY = 0.985, 0.85, 0.9
_USUAL_DATES = 5.0  # the weight of the usual scale in the local one
_COST_OF_A_SIZE = 0.8  # in log-likelihood, for each size that a whole bad curve needs


class Pattern(NamedTuple):
    """What a series and its simulations share. Row t is the change from the t-th fresh curve to the next."""

    seen: Bool[Array, "time maturity"]
    ages: Float[Array, "time maturity"]  # the dates since each cell was last seen
    carry: Float[Array, "maturity maturity"]  # Φ
    rounding: Scalar  # the variance that it adds to a quote


class BadQuotes(NamedTuple):
    """By the episode's length and first row. The candidates are each maturity, and last the whole curve."""

    evidence: Float[Array, "length time candidate"]
    single_sizes: Float[Array, "length time maturity"]
    curve_sizes: Float[Array, "length time maturity"]
    distances: Float[Array, " time"]
    scatter: Float[Array, "time maturity maturity"]


def _local_scatter(surprises: Array, pattern: Pattern) -> tuple[Array, Array]:
    """Each date's scale matrix from the dates around it, by the EM steps of Student's t, and its inverse where seen."""
    seen, count, identity = pattern.seen, pattern.seen.sum(axis=1), jnp.eye(surprises.shape[1])
    roots, both = jnp.sqrt(pattern.ages), pattern.seen[:, None] & pattern.seen[..., None]
    squares = (surprises / roots)[:, None] * (surprises / roots)[..., None]
    counts, nearby = (
        jnp.sqrt(two_sided_exponential_sum(1.0 * seen, _SHAPE_MEMORY)) + 1e-9,
        two_sided_exponential_sum(1.0 * count, _SCALE_MEMORY),
    )
    usual = _USUAL_DATES * len(identity)

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        weights, scales = carry[:2]
        shape = (
            two_sided_exponential_sum(squares * (weights / scales)[:, None, None], _SHAPE_MEMORY)
            / counts[:, None]
            / counts[..., None]
        )
        scatter = scales[:, None, None] * shape * (1 + 0.01 * identity) + 2 * pattern.rounding * identity
        own = jnp.where(both, scatter * roots[:, None] * roots[..., None], identity)
        inverse = jax.vmap(lambda matrix: gauss_jordan(matrix, identity)[0])(own) * both
        distances = fused_dot(surprises, fused_dot(inverse, surprises[:, None]))
        weights = (_FREEDOM + count) / (_FREEDOM + distances)
        scales = (two_sided_exponential_sum(weights * distances * scales, _SCALE_MEMORY) + usual) / (nearby + usual)
        return (weights, scales, scatter, inverse), None

    # The first weights need no scatter, so that one wild quote cannot set it.
    sizes = jnp.abs(surprises).sum(axis=1) / jnp.maximum(count, 1)
    weights = 1 / (2 + (sizes / (jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan)) * 5)) ** 2)
    return lax.scan(step, (weights, jnp.ones_like(weights), squares, squares), length=5)[0][2:]


@cached_jit
def bad_quotes(surprises: Float[Array, "time maturity"], pattern: Pattern) -> BadQuotes:
    surprises, (length, size) = jnp.where(pattern.seen, surprises, 0.0), surprises.shape
    scatter, inverse = _local_scatter(surprises, pattern)
    pulled, identity = fused_dot(inverse, surprises[:, None]), jnp.eye(size)
    distances, count = fused_dot(surprises, pulled), pattern.seen.sum(axis=1)
    marks = jnp.stack([identity, identity - pattern.carry, -pattern.carry, 0 * identity])
    pulls, weights = jnp.einsum("mik,ti->mtk", marks, pulled), jnp.einsum("mik,tij,mjk->mtk", marks, inverse, marks)

    def of_length(dates: Array) -> tuple[Array, Array, Array]:
        lags = np.arange(LONGEST_BAD_QUOTE + 1)
        kinds = jnp.where(lags == 0, 0, 1 + (lags >= dates) + (lags > dates))
        rows = np.minimum(np.arange(length) + lags[:, None], length - 1)
        own_pulls, own_weights, own_marks = pulls[kinds[:, None], rows], weights[kinds[:, None], rows], marks[kinds]
        single = own_pulls.sum(axis=0) / (own_weights.sum(axis=0) + 1e-300)
        solver = gauss_jordan(jnp.einsum("lik,lij->kj", own_marks, own_marks), identity)[0]
        whole = jnp.einsum("lik,lti->tk", own_marks, surprises[rows]) @ solver
        left = surprises[rows] - jnp.einsum("lik,tk->lti", own_marks, whole)
        after_single = distances[rows, None] - single * (2 * own_pulls - single * own_weights)
        after = jnp.concatenate(
            [after_single, fused_dot(left, fused_dot(inverse[rows], left[..., None, :]))[..., None]], axis=-1
        )
        kernels = [
            student.log_kernel(each, _FREEDOM, count[rows, None])
            for each in (jnp.maximum(after, 0), distances[rows, None])
        ]
        evidence = (
            (kernels[0] - kernels[1]).sum(axis=0)
            - jnp.log(dates)
            - _COST_OF_A_SIZE * size * (np.arange(size + 1) == size)
        )
        ends = pattern.seen & pattern.seen[jnp.minimum(np.arange(length) + dates, length - 1)]
        possible = (
            jnp.column_stack([ends, ends.any(axis=1) & (size > 1)]) & (np.arange(length) + dates < length)[:, None]
        )
        return jnp.where(possible, jnp.maximum(evidence, 0.0), 0.0), single, whole

    evidence, single, whole = lax.map(of_length, np.arange(1, LONGEST_BAD_QUOTE + 1))
    return BadQuotes(evidence, single, whole, distances, scatter)


@cached_jit
def moves(changes: Float[Array, "time maturity"], pattern: Pattern) -> tuple[Float[Array, "length time"], Array]:
    """The evidence that the curve's level drifts for some dates from each row, at the volatility known before it.

    Also each row's change in that volatility.
    """
    seen, live = pattern.seen, pattern.seen.any(axis=1)
    daily = jnp.where(seen, changes / jnp.sqrt(pattern.ages), jnp.nan)
    typical = jnp.sqrt(jnp.nan_to_num(jnp.nanmedian(daily**2, axis=0)) + pattern.rounding)
    level = jnp.nan_to_num(daily / typical).sum(axis=1) / jnp.maximum(seen.sum(axis=1), 1)
    floor = 2 * pattern.rounding * (typical**-2).sum() / len(typical) ** 2

    def step(scale: Scalar, change: Scalar) -> tuple[Scalar, Scalar]:
        weighted = change**2 * (_FREEDOM + 1) / (_FREEDOM + change**2 / (scale + floor))
        return scale + (1 - _LEVEL_MEMORY) * (weighted - scale), scale + floor

    scales = lax.scan(step, jnp.nanmedian(jnp.where(live, level**2, jnp.nan)[:60]) / 0.55, level)[1]
    rows = np.minimum(np.arange(len(level)) + np.arange(LONGEST_MOVE)[:, None], len(level) - 1)
    scores, inside = level[rows] / jnp.sqrt(scales), np.tri(LONGEST_MOVE)
    drifts = (inside @ scores / inside.sum(axis=1, keepdims=True))[:, None]
    gains = student.log_kernel((scores - drifts) ** 2, _FREEDOM, 1) - student.log_kernel(scores**2, _FREEDOM, 1)
    possible = live[rows] & (rows == np.arange(len(level)) + np.arange(LONGEST_MOVE)[:, None])
    return jnp.where(possible, jnp.maximum((gains * inside[..., None]).sum(axis=1), 0.0), 0.0), scores[0]


def null_evidence(
    key: PRNGKeyArray, model: RobustSpreads, start: Array, gap: Scalar, root: Array, pattern: Pattern
) -> Float[Array, "2 time"]:
    """Each row's greatest evidence of both kinds in a clean series. `root` is that of the surprises' usual scatter.

    One tail for the whole curve understates those of single maturities, and with them the evidence for bad quotes that
    chance gives. So for those, each maturity's shock has a tail of its own: twice the fitted one, up to 1/4.
    """
    (length, size), (path_key, shock_key, rounding_key) = pattern.seen.shape, jr.split(key, 3)
    drawn, scales = model._draw(path_key, length + 1, gap, start)
    shocks = jr.t(shock_key, student.degrees_of_freedom(jnp.minimum(2 * model.tail, 0.25)), (length, size))
    rounded = jr.uniform(rounding_key, (length + 1, size), minval=-1) * jnp.sqrt(3 * pattern.rounding)
    roots = jnp.sqrt(pattern.ages)
    surprises = (
        roots * (scales[:-1, None] / jnp.median(scales)) * (shocks @ root)
        + rounded[1:]
        - rounded[:-1] @ pattern.carry.T
    )
    found = (
        bad_quotes(surprises, pattern).evidence.max(axis=(0, 2)),
        moves(roots * jnp.diff(drawn.spreads, axis=0), pattern)[0].max(axis=0),
    )
    return jnp.stack(found)
