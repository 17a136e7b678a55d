"""Whittle estimation of the fixed-effects regression (equation 10 of Chen, with the term ln g kept).

The slopes and variances have closed forms given the process, and the process depends on the data only through one
pooled periodogram. So the two alternate, and the search over the process costs nothing more for more units.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import (
    Evaluation,
    Stationary,
    Status,
    from_partial_autocorrelations,
    maximize_by_scoring,
    with_derivatives,
)
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.panel._model.arfima import ARFIMA, LARGEST_D, overlaps_of, squared, whittle_terms

Point = Float[Array, " coordinate"]  # the partial autocorrelations of ar, then d, then those of ma

_MOST_ROUNDS = 50
# An AR root near the unit circle that an MA root or a negative d cancels fits only the lowest frequency or two, where
# Whittle's approximation is at its worst. Such a peak must beat the others decisively, by this much log-likelihood.
_NEAR_ONE, _HANDICAP = 0.8, 5.0


class Panel(NamedTuple):
    values: Float[Array, "unit time"]  # zero where unseen, and on the padding
    regressors: Float[Array, "unit regressor time"]
    seen: Bool[Array, "unit time"] | None  # None if no unit has a gap
    cells: Float[Array, " unit"]  # how many each unit has seen
    grid: FourierGrid

    def seen_cells(self) -> np.ndarray:
        return np.broadcast_to(self.grid.live, self.values.shape) if self.seen is None else self.seen


class Spec(eqx.Module):
    """The model to fit. A lower order or a fixed d is a narrower box, so it compiles nothing new."""

    low: Point
    high: Point
    starts: Float[Array, "start coordinate"]
    lags: int = eqx.field(static=True)
    unit_slopes: bool = eqx.field(static=True)
    unit_variances: bool = eqx.field(static=True)

    def model(self, point: Point, sigma: Scalar = 1.0) -> ARFIMA:
        ar, ma = (from_partial_autocorrelations(part) for part in (point[: self.lags], point[self.lags + 1 :]))
        return ARFIMA(ar, point[self.lags], ma, sigma)

    @cached_jit
    def model_at(self, point: Point) -> ARFIMA:
        """`model`, compiled for use outside other compiled code."""
        return self.model(point)


class Estimate(NamedTuple):
    point: Point
    slopes: Float[Array, "unit regressor"]
    sigma: Float[Array, " unit"]
    power: Float[Array, " frequency"]  # the pooled periodogram of the residuals over their sigma
    log_likelihood: Scalar
    status: Array
    steps: Array
    rivals: Float[Array, " start"]  # how much higher each start ended


class Sample(NamedTuple):
    """A panel in the frequency domain."""

    values: Complex[Array, "unit frequency"]
    regressors: Complex[Array, "unit regressor frequency"]
    lost: Float[Array, "unit frequency"]  # the power that estimating events took out of the residuals
    counted: Bool[Array, "unit time"] | None
    isolated: Bool[Array, "unit time"] | None  # counted, though missing: each takes its expectation
    cells: Float[Array, " unit"]
    overlaps: Array | None
    grid: FourierGrid


def make_spec(order: tuple[int, int], d: float | None, unit_slopes: bool, unit_variances: bool, lags: int) -> Spec:
    used = np.r_[np.arange(lags) < order[0], True, np.arange(lags) < order[1]]
    high = used * np.where(np.arange(2 * lags + 1) == lags, LARGEST_D, Stationary().limit)
    low = -high
    if d is not None:
        low[lags] = high[lags] = d
    # Long memory, a root near one and a nearly cancelling pair mimic each other, and each can hold a peak.
    starts = np.zeros((4, 2 * lags + 1))
    starts[:, [0, -lags, lags]] = [[0.3, -0.1, 0.0], [0.9, 0.2, -0.3], [0.7, 0.8, 0.3], [-0.6, -0.5, 0.2]]
    return Spec(low, high, starts, lags, unit_slopes, unit_variances)


def residuals_of(panel: Panel, slopes: Array) -> Float[Array, "unit time"]:
    return panel.values - (slopes[..., None] * panel.regressors).sum(axis=1)


def centred_transform(series: Array, seen: Array | None, grid: FourierGrid) -> Array:
    """At the positive Fourier frequencies, of the seen values less their mean."""
    seen = grid.live if seen is None else seen
    return grid.forward(jnp.where(seen, series - jnp.mean(series, axis=-1, where=seen, keepdims=True), 0.0))


def to_sample(panel: Panel, lost: Array) -> Sample:
    seen, grid = panel.seen, panel.grid
    values = centred_transform(panel.values, seen, grid)
    regressors = centred_transform(panel.regressors, None if seen is None else seen[:, None], grid)
    if seen is None:
        return Sample(values, regressors, lost, None, None, panel.cells, None, grid)
    around = jnp.pad(seen, ((0, 0), (1, 1)))
    counted = seen | (around[:, 2:] & around[:, :-2])
    return Sample(
        values, regressors, lost, counted, counted & ~seen, counted.sum(axis=1), overlaps_of(counted, grid), grid
    )


def residual_power(sample: Sample, slopes: Array, shape: Array, sigma: Array) -> tuple[Array, Array]:
    """The residuals' transform, and its expected square given what is known."""
    residuals, unknown, grid = (
        sample.values - (slopes[..., None] * sample.regressors).sum(axis=1),
        sample.lost,
        sample.grid,
    )
    if sample.isolated is not None:
        diagonal = (grid.counts / shape).sum() / grid.length

        def jacobi(_: int, residuals: Array) -> Array:
            return residuals - grid.forward(sample.isolated * grid.backward(residuals / shape)) / diagonal

        # Isolated cells hardly interact, so a few steps find their expectations.
        residuals = lax.fori_loop(0, 3 * sample.isolated.any(), jacobi, residuals)
        unknown += (sample.isolated.sum(axis=1) * sigma**2 / diagonal)[:, None]
    return residuals, squared(residuals) + unknown


def slope_information(sample: Sample, weights: Array, sigma: Array) -> Float[Array, "unit regressor regressor"]:
    x = sample.regressors
    return ((x[:, :, None] * x[:, None].conj()).real * weights).sum(axis=-1) / sigma[:, None, None] ** 2


def first_estimate(spec: Spec, slopes: Array, sigma: Array, grid: FourierGrid) -> Estimate:
    zero, white_noise = jnp.int32(0), jnp.clip(0.0, spec.low, spec.high)
    return Estimate(
        white_noise, slopes, sigma, jnp.zeros_like(grid.angles), -jnp.inf, zero, zero, jnp.zeros(len(spec.starts))
    )


def estimate(sample: Sample, spec: Spec, slopes: Array, sigma: Array, tolerance: float, tries: Array) -> Estimate:
    """From the given slopes and variances, and from the first `tries` of the starts of the process."""
    grid, cells = sample.grid, sample.cells.sum()
    counts, length = grid.counts, grid.length

    def alternate(carry: tuple[Estimate, Scalar, Array]) -> tuple[Estimate, Scalar, Array]:
        old, _, rounds = carry
        model = spec.model(old.point)
        shape, expected = model._expected_power(grid, None), model._expected_power(grid, sample.overlaps)
        weights, slopes = counts / (length * expected), old.slopes
        if slopes.shape[1]:
            residuals = residual_power(sample, slopes, shape, old.sigma)[0]
            score = ((sample.regressors.conj() * residuals[:, None]).real * weights).sum(axis=-1) / old.sigma[
                :, None
            ] ** 2
            information = slope_information(sample, weights, old.sigma)
            if not spec.unit_slopes:
                score, information = score.sum(axis=0, keepdims=True), information.sum(axis=0, keepdims=True)
            slopes += jnp.vectorize(gauss_jordan, signature="(n,n),(n,k)->(n,k),(n)")(information, score[..., None])[0][
                ..., 0
            ]
        power = residual_power(sample, slopes, shape, old.sigma)[1]
        variances = (power @ weights) * length / (length - 1)
        variances = (
            variances / sample.cells if spec.unit_variances else jnp.full_like(variances, variances.sum() / cells)
        )
        power = (power / variances[:, None]).sum(axis=0) / cells

        starts = jnp.where(rounds == 0, spec.starts, old.point)
        point, scale, status, steps, rivals = _best_process(
            spec, starts, jnp.where(rounds == 0, tries, 1), power, cells, sample.overlaps, grid, min(tolerance, 1e-3)
        )
        sigma, power = jnp.sqrt(variances * scale), power / scale
        value = whittle_terms(spec.model(point), power, cells, sample.overlaps, grid).sum()
        value -= (length - 1) / length * sample.cells @ jnp.log(sigma)
        rivals = jnp.where(rounds == 0, rivals, old.rivals)
        found = Estimate(point, slopes, sigma, power, value, status, old.steps + steps, rivals)
        return found, value - old.log_likelihood, rounds + 1

    def unsettled(carry: tuple[Estimate, Scalar, Array]) -> Array:
        return (jnp.abs(carry[1]) > tolerance) & (carry[2] < _MOST_ROUNDS)

    found, gain, _ = lax.while_loop(unsettled, alternate, (first_estimate(spec, slopes, sigma, grid), jnp.inf, 0))
    status = jnp.where(jnp.abs(gain) > tolerance, Status.STEP_LIMIT, found.status)
    return found._replace(
        status=jnp.where(jnp.isfinite(found.log_likelihood), status, Status.NOT_FINITE).astype(jnp.int32)
    )


def _best_process(
    spec: Spec,
    starts: Array,
    tries: Array,
    power: Array,
    cells: Scalar,
    overlaps: Array | None,
    grid: FourierGrid,
    tolerance: Scalar,
) -> tuple[Point, Scalar, Array, Array, Array]:
    """Minimise ln Q + mean ln g by Fisher scoring. Gives the point, Q, the status, the steps and the rivals."""
    shares, size = grid.counts / (grid.length - 1), cells * (grid.length - 1) / (2 * grid.length)

    def log_expected(point: Point) -> Array:
        return jnp.log(spec.model(point)._expected_power(grid, overlaps))

    def slope(point: Point) -> Evaluation:
        logs, derivatives = with_derivatives(log_expected, point)
        ratios = shares * power * jnp.exp(-logs)
        centred = derivatives - (derivatives * shares).sum(axis=1, keepdims=True)
        value = -jnp.log(ratios.sum()) - (shares * logs).sum()
        return Evaluation(
            size * value, size * (centred * ratios).sum(axis=1) / ratios.sum(), size * (centred * shares) @ centred.T
        )

    def attempt(number: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        end = maximize_by_scoring(
            slope, starts[number], (spec.low, spec.high), tolerance=tolerance, max_steps=200, secant=True
        )
        found = (end.evaluation.value, end.point, end.status, end.steps)
        return tuple(each.at[number].set(own) for each, own in zip(ends, found, strict=True))

    whole = jnp.zeros(len(starts), jnp.int32)
    blank = (jnp.full(len(starts), -jnp.inf, float), starts, whole, whole)
    values, points, statuses, steps = lax.fori_loop(0, tries, attempt, blank)
    ar, ma = jnp.abs(points[:, : spec.lags]).max(axis=1), jnp.abs(points[:, spec.lags + 1 :]).max(axis=1)
    cancelling = (ar > _NEAR_ONE) & ((ma > _NEAR_ONE) | (points[:, spec.lags] < -0.1))
    best = jnp.argmax(values - _HANDICAP * cancelling)
    scale = (shares * power * jnp.exp(-log_expected(points[best]))).sum()
    return points[best], scale, statuses[best], steps[best], values - values[best]


@cached_jit
def fit_panel(panel: Panel, spec: Spec, lost: Array) -> Estimate:
    units, regressors, _ = panel.regressors.shape
    return estimate(
        to_sample(panel, lost), spec, jnp.zeros((units, regressors)), jnp.ones(units), 1e-7, len(spec.starts)
    )
