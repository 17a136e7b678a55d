"""Whittle's estimate of a panel regression with ARFIMA errors (Chen, 2009, equations 9 and 10).

Unit k follows yₖₜ = xₖₜᵀβₖ + μₖ + vₖₜ. The errors v of all units share one ARFIMA process, and unit k's innovations
have the standard deviation σₖ. The letters are:

    T, nₖ, n    the dates, the cells of unit k, and the cells of all units. Observed cells count, and so do isolated
                missing ones, which are filled in; those of longer gaps do not
    cⱼ          how many of the T − 1 non-zero Fourier frequencies λⱼ stands for: 2, or 1 at λ = π
    Wₖⱼ, Xₖⱼ    the Fourier transforms of the residuals y − xᵀβ and of the regressors x
    Pₖⱼ         the residuals' power: |Wₖⱼ|², plus what fitted events and missing cells hide (`panel_arrays`)
    Iⱼ          the pooled periodogram, Σₖ Pₖⱼ / (n σₖ²)
    gⱼ          the process's spectral shape at λⱼ (`ARFIMA`)
    Gⱼ          the expectation of Iⱼ. It is gⱼ unless the panel has gaps. Then it is the transform of the process's
                autocovariances times `overlaps`: at each lag, the share of cells whose partner at that lag counts too

Leaving out frequency zero removes the means μ. The log-likelihood is

    ℓ = −(n / 2T) Σⱼ cⱼ (ln 2πGⱼ + Iⱼ / Gⱼ) − (1 − 1 / T) Σₖ nₖ ln σₖ

The paper drops ln G. Its mean tends to zero, but its sum does not: for ARFIMA(0, d, 0) that is −2d ln T. `estimate`
raises ℓ by cycling through three steps:

1. The slopes, by generalised least squares (`_update_slopes`).
2. The variances, in closed form (`_update_variances`).
3. The process, by Fisher scoring (`_fit_process`). It sees the data only through I, so more units cost it nothing.
   Its coordinates are the AR partial autocorrelations, d, and the MA ones (`specification`).

The manual's page on the panel method derives the same steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Evaluation, Status, maximize_by_scoring, with_derivatives
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan, times_transpose
from jaxcredit.panel._kernels.panel_arrays import (
    ByUnit,
    PanelArrays,
    PanelTransform,
    Power,
    Slopes,
    Transforms,
    residual_power,
    residual_transform,
    transform_panel,
)
from jaxcredit.panel._kernels.specification import PanelSpecification, ProcessPoint
from jaxcredit.panel._model.arfima import ARFIMA, ByFrequency, whittle_terms

# Tolerances are gains in log-likelihood. A gain of ε is a move of about √(2ε) standard errors.
_FINAL_TOLERANCE = 1e-7  # for a fit that is reported
_LOOSEST_SCORING_TOLERANCE = 1e-3  # even in a rough fit, since the starts are ranked by where they end
# Limits that only stop a fit which is not converging.
_MOST_CYCLES = 50
_MOST_SCORING_STEPS = 200

# An AR root near one that is cancelled by an MA root or a negative d fits only the lowest frequency or two, where
# Whittle's approximation is at its worst. Such a local maximum must beat the others decisively. The test for one is
# crude: it compares no signs, so it also penalises large AR and MA terms that reinforce each other.
_NEAR_ONE = 0.8  # for a partial autocorrelation
_CLEARLY_NEGATIVE_D = -0.1
_CANCELLATION_PENALTY = 5.0  # in log-likelihood: a likelihood ratio of about 150


class WhittleEstimate(NamedTuple):
    """All the parameters, and how the optimiser reached them."""

    point: ProcessPoint
    slopes: Slopes
    sigma: ByUnit  # all equal if the variance is common
    periodogram: ByFrequency  # I
    log_likelihood: Scalar  # ℓ
    status: Array  # a `Status`
    steps: Array  # of Fisher scoring, over all the cycles
    start_advantages: Float[Array, " start"]  # each start's ℓ less the chosen one's, in the first cycle


@cached_jit
def fit_panel(panel: PanelArrays, specification: PanelSpecification, absorbed_power: Power | float) -> WhittleEstimate:
    """The estimate to full precision, from every start."""
    return estimate(
        transform_panel(panel, absorbed_power),
        specification,
        initial_estimate(panel, specification),
        tolerance=_FINAL_TOLERANCE,
        start_count=len(specification.starts),
    )


def initial_estimate(panel: PanelArrays, specification: PanelSpecification) -> WhittleEstimate:
    """β = 0, σ = 1 and white noise."""
    units, regressors, _ = panel.regressors.shape
    return _at_white_noise(specification, jnp.zeros((units, regressors)), jnp.ones(units), panel.grid)


def _at_white_noise(
    specification: PanelSpecification, slopes: Slopes, sigma: ByUnit, grid: FourierGrid
) -> WhittleEstimate:
    return WhittleEstimate(
        point=jnp.clip(0.0, specification.low, specification.high),  # a fixed d keeps its value
        slopes=slopes,
        sigma=sigma,
        periodogram=jnp.zeros_like(grid.frequencies),
        log_likelihood=-jnp.inf,
        status=jnp.int32(0),
        steps=jnp.int32(0),
        start_advantages=jnp.zeros(len(specification.starts)),
    )


class _CycleState(NamedTuple):
    estimate: WhittleEstimate
    gain: Scalar  # in ℓ, over the last cycle
    cycles: Array | int


def estimate(
    transformed: PanelTransform,
    specification: PanelSpecification,
    previous: WhittleEstimate,
    *,
    tolerance: float,
    start_count: Array | int,
) -> WhittleEstimate:
    """Maximise ℓ.

    Args:
        transformed: The panel.
        specification: The model.
        previous: Gives the first slopes and variances. Its process is not used: level shifts pull a fit to a false
            maximum, and a fit that starts there stays there after they are removed.
        tolerance: The cycles stop once one changes ℓ by less than this.
        start_count: How many of the specification's starts the first cycle tries. Later cycles go on from the best.
    """
    scoring_tolerance = min(tolerance, _LOOSEST_SCORING_TOLERANCE)

    def cycle(state: _CycleState) -> _CycleState:
        last = state.estimate
        is_first = state.cycles == 0
        last_process = specification.process(last.point)
        g = last_process._spectral_shape(transformed.grid.waves)
        weights = frequency_weights(last_process, transformed)

        slopes = _update_slopes(transformed, specification, last, g, weights)
        power = residual_power(transformed, slopes, g, last.sigma)
        variances = _update_variances(transformed, specification, power, weights)
        periodogram = (power / variances[:, None]).sum(axis=0) / transformed.cells.sum()
        process_fit = _fit_process(
            transformed,
            specification,
            periodogram,
            starts=jnp.where(is_first, specification.starts, last.point),
            start_count=jnp.where(is_first, start_count, 1),
            tolerance=scoring_tolerance,
        )

        # The new process comes with the best common factor Q on all the variances.
        sigma = jnp.sqrt(variances * process_fit.scale)
        periodogram = periodogram / process_fit.scale
        updated = WhittleEstimate(
            point=process_fit.point,
            slopes=slopes,
            sigma=sigma,
            periodogram=periodogram,
            log_likelihood=log_likelihood(transformed, specification.process(process_fit.point), periodogram, sigma),
            status=process_fit.status,
            steps=last.steps + process_fit.steps,
            start_advantages=jnp.where(is_first, process_fit.start_advantages, last.start_advantages),
        )
        return _CycleState(updated, gain=updated.log_likelihood - last.log_likelihood, cycles=state.cycles + 1)

    def still_moving(state: _CycleState) -> Array:
        return jnp.abs(state.gain) > tolerance

    def should_continue(state: _CycleState) -> Array:
        return still_moving(state) & (state.cycles < _MOST_CYCLES)

    start = _at_white_noise(specification, previous.slopes, previous.sigma, transformed.grid)
    end = lax.while_loop(should_continue, cycle, _CycleState(start, gain=jnp.inf, cycles=0))
    status = jnp.where(still_moving(end), Status.STEP_LIMIT, end.estimate.status)
    status = jnp.where(jnp.isfinite(end.estimate.log_likelihood), status, Status.NOT_FINITE)
    return end.estimate._replace(status=status.astype(jnp.int32))


def log_likelihood(transformed: PanelTransform, process: ARFIMA, periodogram: ByFrequency, sigma: ByUnit) -> Scalar:
    """ℓ, for a process whose own σ is 1."""
    grid = transformed.grid
    terms = whittle_terms(process, periodogram, transformed.cells.sum(), transformed.overlaps, grid)
    return terms.sum() - ((grid.length - 1) / grid.length * transformed.cells * jnp.log(sigma)).sum()


def frequency_weights(process: ARFIMA, transformed: PanelTransform) -> ByFrequency:
    """wⱼ = cⱼ / (T Gⱼ). With them Σⱼ wⱼ |Wⱼ|² is Whittle's approximation to uᵀΣ⁻¹u."""
    grid = transformed.grid
    return grid.multiplicities / (grid.length * process._expected_periodogram(grid, transformed.overlaps))


def slope_scores(
    transformed: PanelTransform, W: Transforms, weights: ByFrequency, sigma: ByUnit
) -> Float[Array, "unit regressor frequency"]:
    """Each frequency's term of ∂ℓ/∂βₖ: wⱼ Re(conj(Xₖⱼ) Wₖⱼ) / σₖ²."""
    return (transformed.regressors.conj() * W[:, None]).real * weights / sigma[:, None, None] ** 2


def slope_information(
    transformed: PanelTransform, weights: ByFrequency, sigma: ByUnit
) -> Float[Array, "unit regressor regressor"]:
    """−∂²ℓ/∂βₖ² = Σⱼ wⱼ Re(Xₖⱼ conj(Xₖⱼ)ᵀ) / σₖ²."""
    X = transformed.regressors
    cross_products = (X[:, :, None] * X[:, None].conj()).real
    return (cross_products * weights).sum(axis=-1) / sigma[:, None, None] ** 2


def _update_slopes(
    transformed: PanelTransform,
    specification: PanelSpecification,
    last: WhittleEstimate,
    g: ByFrequency,
    weights: ByFrequency,
) -> Slopes:
    """β + information⁻¹ score. ℓ is quadratic in β, so this one Newton step is generalised least squares."""
    if last.slopes.shape[1] == 0:
        return last.slopes
    W = residual_transform(transformed, last.slopes, g)
    score = slope_scores(transformed, W, weights, last.sigma).sum(axis=-1)
    information = slope_information(transformed, weights, last.sigma)
    if not specification.unit_slopes:
        score = score.sum(axis=0, keepdims=True)
        information = information.sum(axis=0, keepdims=True)
    step, _ = jax.vmap(gauss_jordan)(information, score[..., None])
    return last.slopes + step[..., 0]


def _update_variances(
    transformed: PanelTransform, specification: PanelSpecification, power: Power, weights: ByFrequency
) -> ByUnit:
    """σₖ² = T / (T − 1) · Σⱼ wⱼ Pₖⱼ / nₖ. For a common variance, the sum and the count run over all the units."""
    length = transformed.grid.length
    sums_of_squares = (power @ weights) * length / (length - 1)
    if specification.unit_variances:
        return sums_of_squares / transformed.cells
    return jnp.full_like(sums_of_squares, sums_of_squares.sum() / transformed.cells.sum())


class _ScoringEnds(NamedTuple):
    """Where Fisher scoring ended from each start."""

    values: Float[Array, " start"]  # the profile log-likelihood; −∞ for a start that was not tried
    points: Float[Array, "start coordinate"]
    statuses: Array
    steps: Array


class _ProcessFit(NamedTuple):
    point: ProcessPoint
    scale: Scalar  # Q
    status: Array
    steps: Array
    start_advantages: Float[Array, " start"]


def _fit_process(
    transformed: PanelTransform,
    specification: PanelSpecification,
    periodogram: ByFrequency,
    *,
    starts: Float[Array, "start coordinate"],
    start_count: Array,
    tolerance: float,
) -> _ProcessFit:
    """Maximise ℓ over the process and over a common factor Q on the variances, from the first `start_count` starts.

    The start that ends highest is chosen, after a penalty on any whose roots may cancel.

    Let sⱼ = cⱼ / (T − 1), which add up to one, and m = n (T − 1) / 2T. The best factor is Q = Σⱼ sⱼ Iⱼ / Gⱼ, which is
    the paper's objective. Let ηⱼ be the derivative of ln Gⱼ by the coordinates, less its mean under s. Then

        profile log-likelihood = −m (ln Q + Σⱼ sⱼ ln Gⱼ) + a constant
        gradient               = m Σⱼ sⱼ ηⱼ Iⱼ / (Q Gⱼ)
        expected information   = m Σⱼ sⱼ ηⱼ ηⱼᵀ
    """
    grid = transformed.grid
    s = grid.multiplicities / (grid.length - 1)
    m = transformed.cells.sum() * (grid.length - 1) / (2 * grid.length)

    def G_at(point: ProcessPoint) -> ByFrequency:
        return specification.process(point)._expected_periodogram(grid, transformed.overlaps)

    def evaluate(point: ProcessPoint) -> Evaluation:
        G, derivatives = with_derivatives(G_at, point)
        log_derivatives = derivatives / G
        eta = log_derivatives - fused_dot(log_derivatives, s)[:, None]
        terms = s * periodogram / G
        Q = terms.sum()
        return Evaluation(
            value=m * (-jnp.log(Q) - fused_dot(s, jnp.log(G))),
            gradient=m * fused_dot(eta, terms) / Q,
            information=m * times_transpose(eta * s, eta),
        )

    def run_start(number: Array, results: _ScoringEnds) -> _ScoringEnds:
        box = (specification.low, specification.high)
        end = maximize_by_scoring(
            evaluate, starts[number], box, tolerance=tolerance, max_steps=_MOST_SCORING_STEPS, secant=True
        )
        return _ScoringEnds(
            values=results.values.at[number].set(end.evaluation.value),
            points=results.points.at[number].set(end.point),
            statuses=results.statuses.at[number].set(end.status),
            steps=results.steps.at[number].set(end.steps),
        )

    zeros = jnp.zeros(len(starts), jnp.int32)
    untried = _ScoringEnds(values=jnp.full(len(starts), -jnp.inf, float), points=starts, statuses=zeros, steps=zeros)
    results = lax.fori_loop(0, start_count, run_start, untried)

    best = jnp.argmax(results.values - _CANCELLATION_PENALTY * _roots_may_cancel(specification, results.points))
    return _ProcessFit(
        point=results.points[best],
        scale=(s * periodogram / G_at(results.points[best])).sum(),
        status=results.statuses[best],
        steps=results.steps[best],
        start_advantages=results.values - results.values[best],
    )


def _roots_may_cancel(
    specification: PanelSpecification, points: Float[Array, "start coordinate"]
) -> Bool[Array, " start"]:
    """Whether an AR partial autocorrelation is large in size, and either an MA one is too or d is clearly negative."""
    ar_near_one = jnp.abs(specification.ar_part(points)).max(axis=1) > _NEAR_ONE
    ma_near_one = jnp.abs(specification.ma_part(points)).max(axis=1) > _NEAR_ONE
    return ar_near_one & (ma_near_one | (specification.d_part(points) < _CLEARLY_NEGATIVE_D))
