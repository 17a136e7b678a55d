"""The robust search's statistics: the evidence for a bad quote, and for a market move, at every date.

Dates that only repeat the last quotes are dropped, and the curves that remain are called fresh. Row t of every array
here is the change from fresh curve t to fresh curve t + 1. With y a fresh curve less each maturity's median, and Φ the
matrix that says how much of it the fitted model expects to last one date, the innovation is

    v(t) = y(t + 1) − Φ y(t)

In a clean series v(t) is taken as Student's t, with ν degrees of freedom and a scale matrix S(t) that changes slowly.
With k observed maturities, its log density is, up to terms that do not depend on v,

    K(δ) = −(ν + k) / 2 · log(1 + δ / ν)        δ = vᵀ S⁻¹ v

The evidence for an episode is how much the sum of K rises once the episode's effect is taken out of the data.

- `scan_bad_quotes` looks for an error that comes and goes, with S(t) from `_local_scatter`.
- `scan_moves` looks for a drift of the curve's level.
- `null_evidence` runs both on a clean simulated series. Many such runs set the alarm line.

`_analyses/episodes.py` turns the evidence into findings. The manual's section "The robust search" has the same
equations, with ν = 4.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.numerics.smoothing import two_sided_exponential_sum
from jaxcredit.spreads._model.records import ByFactor, CellMask, Curves
from jaxcredit.spreads._model.robust import RobustSpreads

_ByRow = Float[Array, " time"]
_Matrix = Float[Array, "maturity maturity"]
_Matrices = Float[Array, "time maturity maturity"]

LONGEST_BAD_QUOTE = 5  # fresh curves: a trading week. A longer error shows as two moves
LONGEST_MOVE = 10  # changes: two trading weeks

# The next constants shape the statistics, and so their power. The simulation, not they, sets the false-alarm rate.
_DEGREES_OF_FREEDOM = 4.0  # ν: tails so heavy that one large change is never strong evidence alone
_MEDIAN_SQUARE = 0.55  # the median of the square of Student's t with those degrees of freedom
_COST_OF_A_SIZE = 0.8  # the log-likelihood that a whole bad curve pays for each maturity's own size

_SHAPE_MEMORY = 0.985  # a half-life of 46 dates, since a whole matrix needs many
_SCALE_MEMORY = 0.85  # a half-life of 4 dates, to follow a burst of volatility
_PRIOR_DATES = 5.0  # the local scale shrinks toward 1 with the weight of this many dates
_RIDGE = 0.01  # added to the scatter's diagonal, as a share of it, since maturities can be almost collinear
_EM_STEPS = 5  # a fixed number, so that every simulated series costs the same
_WILD_CHANGE = 5  # times the median change: from about here a row starts the EM steps with less weight

_LEVEL_MEMORY = 0.9  # of the variance of the curve's level: a half-life of 7 dates
_FIRST_CHANGES = 60  # about a quarter, from which that variance starts

_HEAVIEST_NULL_TAIL = 0.25  # 4 degrees of freedom


class ChangeDesign(NamedTuple):
    """What a series shares with the series that are simulated to judge it."""

    observed: CellMask  # whether the maturity is quoted in the later curve, and has been before. False on padding
    ages: Curves  # a: the time since the maturity's last quote, in usual gaps between dates
    decay: _Matrix  # Φ
    rounding_variance: Scalar  # r = tick² / 12, of one quote


class _LocalScatter(NamedTuple):
    """The state of the EM steps."""

    weights: _ByRow  # w
    scales: _ByRow  # c
    scatter: _Matrices  # Σ
    precision: _Matrices  # S⁻¹ over the observed maturities, and zero in the rows and columns of the others


def _local_scatter(innovations: Curves, design: ChangeDesign) -> _LocalScatter:
    """Each row's scale matrix, estimated from the rows around it by EM steps for Student's t.

    Let ⟨x⟩ be the sum of x(s) over the rows s ≠ t, with weights memory^|t − s|. Row t is left out, so that a bad quote
    cannot inflate its own scale. With ṽ = v / √a, N maturities, and nᵢ = ⟨1 if maturity i is observed⟩, a step is

        Ωᵢⱼ = ⟨w ṽᵢ ṽⱼ / c⟩ / √(nᵢ nⱼ)        the shape, with the long memory
        Σ = c (Ω + 0.01 diag Ω) + 2 r I      the scatter over one usual gap. Both ends of a change are rounded
        Sᵢⱼ = Σᵢⱼ √(aᵢ aⱼ)
        w = (ν + k) / (ν + δ)                Student's weight, which is small on an extreme row
        c ← (⟨w δ c⟩ + 5N) / (⟨k⟩ + 5N)      the scale, with the short memory
    """
    observed = design.observed
    counts = observed.sum(axis=1)
    both_observed = observed[:, None] & observed[..., None]
    identity = jnp.eye(innovations.shape[1])
    root_ages = jnp.sqrt(design.ages)
    one_gap = innovations / root_ages
    products = one_gap[:, None] * one_gap[..., None]
    root_n = jnp.sqrt(two_sided_exponential_sum(1.0 * observed, _SHAPE_MEMORY)) + 1e-9  # n may be zero
    nearby_cells = two_sided_exponential_sum(1.0 * counts, _SCALE_MEMORY)
    prior_cells = _PRIOR_DATES * len(identity)

    def invert(matrix: _Matrix) -> _Matrix:
        inverse, _ = gauss_jordan(matrix, identity)
        return inverse

    def em_step(last: _LocalScatter, _: None) -> tuple[_LocalScatter, None]:
        weighted_products = products * (last.weights / last.scales)[:, None, None]
        shape = two_sided_exponential_sum(weighted_products, _SHAPE_MEMORY) / root_n[:, None] / root_n[..., None]
        scatter = last.scales[:, None, None] * shape * (1 + _RIDGE * identity) + 2 * design.rounding_variance * identity
        S = jnp.where(both_observed, scatter * root_ages[:, None] * root_ages[..., None], identity)
        precision = jax.vmap(invert)(S) * both_observed

        distances = fused_dot(innovations, fused_dot(precision, innovations[:, None]))
        weights = (_DEGREES_OF_FREEDOM + counts) / (_DEGREES_OF_FREEDOM + distances)
        nearby_squares = two_sided_exponential_sum(weights * distances * last.scales, _SCALE_MEMORY)
        scales = (nearby_squares + prior_cells) / (nearby_cells + prior_cells)
        return _LocalScatter(weights=weights, scales=scales, scatter=scatter, precision=precision), None

    weights = _first_weights(innovations, counts)
    # A step reads neither matrix, so their first values only give the shapes.
    start = _LocalScatter(weights=weights, scales=jnp.ones_like(weights), scatter=products, precision=products)
    end, _ = lax.scan(em_step, start, length=_EM_STEPS)
    return end


def _first_weights(innovations: Curves, counts: Int[Array, " time"]) -> _ByRow:
    """Weights from each row's mean absolute innovation. They need no scatter, so one wild quote cannot set it."""
    sizes = jnp.abs(innovations).sum(axis=1) / jnp.maximum(counts, 1)
    typical_size = jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan))
    return 1 / (2 + (sizes / (typical_size * _WILD_CHANGE)) ** 2)


class BadQuoteScan(NamedTuple):
    """Every possible bad quote, by its length less one and by the row of the change that brings it in.

    The candidates are each maturity alone and, last, the whole curve.
    """

    evidence: Float[Array, "length time candidate"]
    single_sizes: Float[Array, "length time maturity"]  # the error, if that maturity alone is wrong
    curve_sizes: Float[Array, "length time maturity"]  # the errors, if the whole curve is wrong
    distances: _ByRow  # δ, with nothing taken out
    scatter: _Matrices  # Σ


@cached_jit_unoptimized
def scan_bad_quotes(innovations: Curves, design: ChangeDesign) -> BadQuoteScan:
    """The evidence that the L fresh curves after each row are off by a constant b, for L from 1 to 5.

    Such an error adds M(j) b to the innovation v(t + j), where

        M(0) = I as it comes,    M(j) = I − Φ while it stays (0 < j < L),    M(L) = −Φ as it goes

    With b estimated, and δ′ the distance of v − M b:

        evidence = Σⱼ (K(δ′(t + j)) − K(δ(t + j))) − log L − (0.8 N for a whole curve)

    The penalties favour the shorter and the simpler account. A jump that lasts gets little evidence, since taking it
    out at row t would put a jump of the same size into row t + L.
    """
    innovations = jnp.where(design.observed, innovations, 0.0)
    row_count, maturities = innovations.shape
    local = _local_scatter(innovations, design)
    S_inv_v = fused_dot(local.precision, innovations[:, None])
    distances = fused_dot(innovations, S_inv_v)
    counts = design.observed.sum(axis=1)

    # M in each phase of an error: as it comes, while it stays, as it goes, and afterwards.
    identity = jnp.eye(maturities)
    M_by_phase = jnp.stack([identity, identity - design.decay, -design.decay, 0 * identity])
    scores = jnp.einsum("pik,ti->ptk", M_by_phase, S_inv_v)  # Mᵀ S⁻¹ v
    informations = jnp.einsum("pik,tij,pjk->ptk", M_by_phase, local.precision, M_by_phase)  # the diagonal of Mᵀ S⁻¹ M

    lags = np.arange(LONGEST_BAD_QUOTE + 1)
    rows = np.minimum(np.arange(row_count) + lags[:, None], row_count - 1)  # t + j, by lag j and first row t
    is_whole_curve = np.arange(maturities + 1) == maturities

    def log_kernel(distance: Array) -> Array:
        return student.log_kernel(distance, _DEGREES_OF_FREEDOM, counts[rows, None])

    def scan_length(length: Array) -> tuple[Array, Curves, Curves]:
        phases = jnp.where(lags == 0, 0, 1 + (lags >= length) + (lags > length))
        single = _fit_single_maturities(
            scores[phases[:, None], rows], informations[phases[:, None], rows], distances[rows]
        )
        whole = _fit_whole_curve(M_by_phase[phases], innovations[rows], local.precision[rows])
        remaining = jnp.maximum(jnp.concatenate([single.distances, whole.distances], axis=-1), 0)
        gain = (log_kernel(remaining) - log_kernel(distances[rows, None])).sum(axis=0)
        evidence = gain - jnp.log(length) - _COST_OF_A_SIZE * maturities * is_whole_curve
        evidence = jnp.where(_comes_and_goes_in_view(design.observed, length), jnp.maximum(evidence, 0.0), 0.0)
        return evidence, single.sizes, whole.sizes

    evidence, single_sizes, curve_sizes = lax.map(scan_length, np.arange(1, LONGEST_BAD_QUOTE + 1))
    return BadQuoteScan(
        evidence=evidence,
        single_sizes=single_sizes,
        curve_sizes=curve_sizes,
        distances=distances,
        scatter=local.scatter,
    )


class _ErrorEstimate(NamedTuple):
    sizes: Curves  # b, by first row
    distances: Float[Array, "lag time candidate"]  # δ′


def _fit_single_maturities(
    scores: Float[Array, "lag time maturity"],
    informations: Float[Array, "lag time maturity"],
    distances: Float[Array, "lag time"],
) -> _ErrorEstimate:
    """Generalised least squares for an error at maturity i alone, for every i at once.

    With the score U = (Mᵀ S⁻¹ v)ᵢ and the information J = (Mᵀ S⁻¹ M)ᵢᵢ at each lag:

        b = Σⱼ U / Σⱼ J        δ′ = δ − b (2U − b J)
    """
    sizes = scores.sum(axis=0) / (informations.sum(axis=0) + 1e-300)  # J is zero where nothing is observed
    return _ErrorEstimate(sizes, distances[..., None] - sizes * (2 * scores - sizes * informations))


def _fit_whole_curve(
    M: Float[Array, "lag maturity maturity"],
    innovations: Float[Array, "lag time maturity"],
    precisions: Float[Array, "lag time maturity maturity"],
) -> _ErrorEstimate:
    """Ordinary least squares for an error at every maturity, b = (Σⱼ MᵀM)⁻¹ Σⱼ Mᵀv. One inverse serves all rows.

    That is so because a missing innovation counts as zero, which shrinks the b of its maturity.
    """
    inverse, _ = gauss_jordan(jnp.einsum("lik,lij->kj", M, M), jnp.eye(M.shape[-1]))
    sizes = jnp.einsum("lik,lti->tk", M, innovations) @ inverse
    residuals = innovations - jnp.einsum("lik,tk->lti", M, sizes)
    distances = fused_dot(residuals, fused_dot(precisions, residuals[..., None, :]))
    return _ErrorEstimate(sizes, distances[..., None])


def _comes_and_goes_in_view(observed: CellMask, length: Array) -> Array:
    """By first row and candidate, whether the changes into and out of an error of this length are both observed."""
    row_count, maturities = observed.shape
    exit_rows = np.arange(row_count) + length
    single = observed & observed[jnp.minimum(exit_rows, row_count - 1)]
    whole = single.any(axis=1) & (maturities > 1)  # with one maturity it would be the same candidate twice
    return jnp.column_stack([single, whole]) & (exit_rows < row_count)[:, None]


class MoveScan(NamedTuple):
    """Every possible move, by its number of changes less one and by the row of its first change."""

    evidence: Float[Array, "length time"]
    standardized_changes: _ByRow  # z(0): each change of the level, over the scale that was known before it


@cached_jit_unoptimized
def scan_moves(changes: Curves, design: ChangeDesign) -> MoveScan:
    """The evidence that the curve's level drifts over the L changes from each row, for L from 1 to 10.

    Here `changes` are y(t + 1) − y(t). Let x(t) be the change of the level, and h(t) its squared scale as known before
    row t. That scale is held throughout the move, which could otherwise hide by raising it. With k = 1 in K:

        z(j) = x(t + j) / √h(t)        z̄ = the mean of z(0), …, z(L − 1)
        evidence = Σⱼ (K((z(j) − z̄)²) − K(z(j)²))
    """
    level_changes, rounding_floor = _level_changes(changes, design)
    active = design.observed.any(axis=1)
    variances = _past_variances(level_changes, rounding_floor, active)

    unclipped_rows = np.arange(len(level_changes)) + np.arange(LONGEST_MOVE)[:, None]  # t + j, by lag and first row
    rows = np.minimum(unclipped_rows, len(level_changes) - 1)
    z = level_changes[rows] / jnp.sqrt(variances)
    in_move = np.tri(LONGEST_MOVE)  # by length and lag: 1 where j < L
    drifts = in_move @ z / in_move.sum(axis=1, keepdims=True)
    with_drift = student.log_kernel((z - drifts[:, None]) ** 2, _DEGREES_OF_FREEDOM, 1)
    without_drift = student.log_kernel(z**2, _DEGREES_OF_FREEDOM, 1)
    evidence = ((with_drift - without_drift) * in_move[..., None]).sum(axis=1)
    ends_in_view = active[rows] & (rows == unclipped_rows)
    return MoveScan(jnp.where(ends_in_view, jnp.maximum(evidence, 0.0), 0.0), z[0])


def _level_changes(changes: Curves, design: ChangeDesign) -> tuple[_ByRow, Scalar]:
    """x, and the variance f that rounding alone gives it.

    x is the mean over the observed maturities of change / (m √a), where m² = median(change² / a) + r is the maturity's
    typical squared change.
    """
    one_gap = jnp.where(design.observed, changes / jnp.sqrt(design.ages), jnp.nan)
    typical = jnp.sqrt(jnp.nan_to_num(jnp.nanmedian(one_gap**2, axis=0)) + design.rounding_variance)
    level_changes = jnp.nan_to_num(one_gap / typical).sum(axis=1) / jnp.maximum(design.observed.sum(axis=1), 1)
    rounding_floor = 2 * design.rounding_variance * (typical**-2).sum() / len(typical) ** 2
    return level_changes, rounding_floor


def _past_variances(level_changes: _ByRow, rounding_floor: Scalar, active: Array) -> _ByRow:
    """h = g + f, where g is an exponential average of the earlier x² under Student's weights.

    g(t + 1) = 0.9 g(t) + 0.1 x(t)² (ν + 1) / (ν + x(t)² / h(t))
    """

    def step(average: Scalar, change: Scalar) -> tuple[Scalar, Scalar]:
        variance = average + rounding_floor
        weighted_square = change**2 * (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + change**2 / variance)
        return average + (1 - _LEVEL_MEMORY) * (weighted_square - average), variance

    first_squares = jnp.where(active, level_changes**2, jnp.nan)[:_FIRST_CHANGES]
    _, variances = lax.scan(step, jnp.nanmedian(first_squares) / _MEDIAN_SQUARE, level_changes)
    return variances


def null_evidence(
    key: PRNGKeyArray, model: RobustSpreads, start: ByFactor, gap: Scalar, scatter_root: _Matrix, design: ChangeDesign
) -> Float[Array, "2 time"]:
    """Each row's greatest evidence for a bad quote, and for a move, in a clean simulated series.

    Moves are sought in a path of the fitted model. Bad quotes are not: that model's shocks share one mixing variable,
    so one maturity seldom jumps alone, and the alarm line would be too low for real quotes. Their innovations are
    built instead from independent t variables ε, with twice the fitted `tail` but no more than 1/4:

        v(t) = √a · λ(t) · Rᵀ ε(t) + η(t + 1) − Φ η(t)

    Here λ is the path's error scale over its median, and η is a uniform rounding error. Doubling the tail is our own
    margin, and not a derived figure.

    Args:
        key: Sets the draws.
        model: The fitted model, without stale dates.
        start: The factors on the first date.
        gap: The usual years between dates.
        scatter_root: R, such that RᵀR is the usual scatter of the real innovations.
        design: That of the real series.
    """
    row_count, maturities = design.observed.shape
    path_key, shock_key, rounding_key = jr.split(key, 3)
    path, error_scales = model._simulate_with_scales(path_key, row_count + 1, gap, start)
    root_ages = jnp.sqrt(design.ages)

    tail = jnp.minimum(2 * model.tail, _HEAVIEST_NULL_TAIL)
    shocks = jr.t(shock_key, student.degrees_of_freedom(tail), (row_count, maturities))
    half_tick = jnp.sqrt(3 * design.rounding_variance)
    rounding = jr.uniform(rounding_key, (row_count + 1, maturities), minval=-1) * half_tick
    relative_scales = error_scales[:-1, None] / jnp.median(error_scales)
    unrounded = root_ages * relative_scales * (shocks @ scatter_root)
    innovations = unrounded + rounding[1:] - rounding[:-1] @ design.decay.T

    for_bad_quotes = scan_bad_quotes(innovations, design).evidence.max(axis=(0, 2))
    for_moves = scan_moves(root_ages * jnp.diff(path.spreads, axis=0), design).evidence.max(axis=0)
    return jnp.stack([for_bad_quotes, for_moves])
