"""The size and t of every kind of event at every date, from equation 4: α = PᵀΣ⁻¹u / PᵀΣ⁻¹P."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics import toeplitz
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.panel._model.arfima import ARFIMA

KINDS = ("AO", "IO", "LS", "TC")
LEVEL_SHIFT = KINDS.index("LS")
DECAY = 0.7  # of a temporary change, from one date to the next

ByKind = Float[Array, "kind time"]

_MEMORY = 512
_NEAR_A_GAP = 4  # dates
_CALIBRATION_DRAWS = 256


class Lens(NamedTuple):
    """What the statistics need of a process with unit sigma. It serves every unit."""

    precision: toeplitz.Precision
    patterns: ByKind  # each kind's effect from its date on
    transforms: Array  # of the patterns
    half_transforms: Array  # of A P and −B P
    information: ByKind  # PᵀΣ⁻¹P with the mean estimated
    level: ByKind  # PᵀΣ⁻¹1
    d: Scalar


class Unit(NamedTuple):
    """The same, for one unit's gaps."""

    seen: Bool[Array, " time"] | None
    level: ByKind
    information: ByKind
    allowed: Bool[Array, "kind time"]
    rough: Bool[Array, " time"] | None = None  # near a gap, where the information is too large until it is made exact


def patterns_of(model: ARFIMA, length: int, kinds: int) -> ByKind:
    lags = np.arange(length)
    return jnp.stack([1.0 * (lags == 0), model._impulse_response(length), np.ones(length), DECAY**lags][:kinds])


def make_lens(model: ARFIMA, live: Bool[Array, " time"], kinds: int, whitening: Array | None = None) -> Lens:
    """With the `whitening` filter it is for innovations that change in scale, and must be `weighted` for each unit."""
    if whitening is None:
        precision = toeplitz.invert(model._autocovariances(len(live), _MEMORY), live)
    else:
        precision = toeplitz.Precision(toeplitz.transform(whitening)[None], live)
    patterns = patterns_of(model, len(live), kinds) * live
    halves = toeplitz.transform(precision.halves(patterns)) * precision.signs
    lens = Lens(precision, patterns, toeplitz.transform(patterns), halves, None, None, model.d)
    return _informed(lens) if whitening is None else lens


def start_up(model: ARFIMA, whitening: Array) -> Float[Array, " time"]:
    """A whitened value's variance over an innovation's. It is above one early on, where the filter lacks the past."""
    lagged = model._autocovariances(len(whitening), _MEMORY)
    return jnp.maximum(jnp.cumsum(whitening * (2 * toeplitz.convolve(whitening, lagged) - whitening * lagged[0])), 1)


def _informed(lens: Lens) -> Lens:
    level = _products(lens, 1.0 * lens.precision.live)
    return lens._replace(
        level=level, information=lens.precision.shifted_norms(lens.patterns) - level**2 / level[LEVEL_SHIFT, 0]
    )


def weighted(lens: Lens, roots: Float[Array, " time"], seen: Array | None) -> Lens:
    """For innovations with deviations of one over `roots`. The information leaves out those of unseen dates."""
    informed = _informed(
        lens._replace(precision=lens.precision._replace(roots=roots if seen is None else roots * seen))
    )
    return informed._replace(precision=lens.precision._replace(roots=roots))


def _products(lens: Lens, series: Float[Array, " time"]) -> ByKind:
    """PᵀΣ⁻¹ times a series, for each pattern started at each date. The shift at the first date is the mean's."""
    halves = toeplitz.transform(lens.precision.halves(series, 2))
    return toeplitz.restore(unrolled_sum(lens.half_transforms.conj() * halves, axis=1), len(series))


def focus(lens: Lens, seen: Array | None) -> Unit:
    """A shift on the first date is the mean, and on the second a spike on the first. On the last, all are spikes."""
    live, kind = lens.precision.live, np.arange(len(lens.patterns))[:, None]
    present, dates, length = live if seen is None else seen, np.arange(len(live)), live.sum()
    before, total = dates if seen is None else seen.cumsum() - seen, present.sum()
    allowed = present & ((kind == 0) | (before < total - 1)) & ((kind != LEVEL_SHIFT) | (before > 1))
    if seen is None:
        return Unit(None, lens.level, lens.information, allowed)
    # Gaps leave the numerators exact. A shift's information shrinks with the dates on its two sides, about like this.
    balance = before * (total - before) / total / jnp.maximum(dates * (length - dates) / length, 0.5)
    shrinks = (kind == LEVEL_SHIFT) & (lens.precision.roots is None)
    information = lens.information * jnp.where(shrinks, balance ** (1 - 2 * jnp.maximum(lens.d, 0)), 1.0)
    rough = lax.reduce_window(1.0 * (live & ~seen), 0.0, lax.max, (2 * _NEAR_A_GAP + 1,), (1,), "SAME") > 0
    return Unit(seen, _products(lens, lens.precision.fill(1.0 * live, seen)), information, allowed, rough)


def made_exact(lens: Lens, unit: Unit, date: Array) -> Unit:
    """With each kind's exact information at one date. It costs a solve for each, so only candidates get it."""

    def norm(kind: Array) -> Scalar:
        return (
            lens.precision.halves(lens.precision.fill(placed(lens, kind, date), unit.seen)) ** 2 * lens.precision.signs
        ).sum()

    exact = lax.map(norm, np.arange(len(lens.patterns))) - unit.level[:, date] ** 2 / unit.level[LEVEL_SHIFT, 0]
    here = np.arange(lens.patterns.shape[1]) == date
    return unit._replace(information=jnp.where(here, exact[:, None], unit.information), rough=unit.rough & ~here)


def numerators(lens: Lens, unit: Unit, residuals: Float[Array, " time"]) -> ByKind:
    """PᵀΣ⁻¹u under the exact covariance, with the mean estimated."""
    products = _products(lens, lens.precision.fill(residuals, unit.seen))
    return products - unit.level * products[LEVEL_SHIFT, 0] / unit.level[LEVEL_SHIFT, 0]


def from_products(unit: Unit, products: ByKind) -> tuple[ByKind, ByKind]:
    """The sizes and the scores. A score over sigma is a t. Zero where not allowed."""
    information = jnp.where(unit.allowed & (unit.information > 0), unit.information, jnp.inf)
    return products / information, products / jnp.sqrt(information)


def sizes_and_scores(lens: Lens, unit: Unit, residuals: Float[Array, " time"]) -> tuple[ByKind, ByKind]:
    return from_products(unit, numerators(lens, unit, residuals))


def placed(lens: Lens, kind: Array, date: Array) -> Float[Array, " time"]:
    """One event of size one."""
    length = lens.patterns.shape[1]
    return (
        lax.dynamic_slice_in_dim(jnp.pad(lens.patterns[kind], (length, 0)), length - date, length) * lens.precision.live
    )


def spread_out(lens: Lens, sizes: ByKind) -> Float[Array, " time"]:
    """The effect of events of each kind with these sizes on these dates."""
    return (
        toeplitz.restore((toeplitz.transform(sizes) * lens.transforms).sum(axis=0), sizes.shape[1])
        * lens.precision.live
    )


@cached_jit_unoptimized
def exact_statistics(
    model: ARFIMA, residuals: Array, seen: Array | None, live: Array, kinds: int, roots: Array | None = None
) -> tuple[Array, Array]:
    """For every unit, with NaN where an event is not allowed. `roots` are one over the innovations' relative scales."""
    whitening = None if roots is None else model._whitening(len(live))
    shared = make_lens(model, live, kinds, whitening)

    def one(residuals: Array, seen: Array | None, roots: Array | None) -> tuple[Array, Array]:
        lens = shared if roots is None else weighted(shared, roots * lax.rsqrt(start_up(model, whitening)), seen)
        unit = focus(lens, seen)
        return jax.tree.map(
            lambda each: jnp.where(unit.allowed, each, jnp.nan), sizes_and_scores(lens, unit, residuals)
        )

    return jax.vmap(one)(residuals, seen, roots)


@cached_jit
def circulant_statistics(model: ARFIMA, residuals: Array, kinds: int) -> tuple[Array, Array]:
    """The paper's statistics, in which the two ends of a series touch. Only the spike and the shift are then exact."""
    length = residuals.shape[1]
    inverse = jnp.append(0.0, 1 / model._shape(2 * np.pi * np.arange(1, length // 2 + 1) / length))
    transformed, lagged = jnp.fft.rfft(residuals), jnp.fft.irfft(inverse, length)
    weighted = jnp.fft.irfft(transformed * inverse, length)
    # An innovation and a temporary change wrap around, so each has the same information at every date.
    wrapped = jnp.fft.rfft(patterns_of(model, length, 4)[np.array([1, 3])])
    innovation, change = jnp.fft.irfft((transformed * inverse)[None] * wrapped.conj()[:, None], length)
    spreads = jnp.fft.irfft(inverse * jnp.abs(wrapped) ** 2, length)[:, :1] * jnp.ones(length)
    shift_information = jnp.cumsum(2 * jnp.cumsum(lagged) - lagged[0])[::-1].at[0].set(jnp.nan)
    products = jnp.stack([weighted, innovation, lax.cumsum(weighted, axis=1, reverse=True), change], axis=1)
    information = jnp.stack([jnp.full(length, lagged[0]), spreads[0], shift_information, spreads[1]])
    return (products / information)[:, :kinds], (products / jnp.sqrt(information))[:, :kinds]


@cached_jit
def critical_value(
    key: PRNGKeyArray, model: ARFIMA, live: Array, kinds: int, cells: Scalar, freedom: Scalar, alpha: Scalar
) -> Scalar:
    """The |t| that a clean panel passes anywhere with probability alpha, when sigma has `freedom` degrees of freedom.

    Statistics pass in clusters, so the chance of any is the expected number over the size of a cluster. That size is
    simulated from series in which one statistic, picked at random, is made to pass (Naiman and Priebe, 2001).
    """
    lens = make_lens(model, live, kinds)
    unit, (series_key, place_key, tail_key) = focus(lens, None), jr.split(key, 3)
    tail = -jnp.log1p(-alpha) / (2 * kinds * cells)
    spread = (np.arange(_CALIBRATION_DRAWS) + jr.uniform(place_key, (_CALIBRATION_DRAWS,))) / _CALIBRATION_DRAWS
    kind, date = (spread * kinds).astype(int), 2 + (spread * kinds % 1 * (live.sum() - 3)).astype(int)

    def inverse_cluster(draw: tuple[Array, ...]) -> Scalar:
        key, kind, date, uniform = draw
        series = model._simulate(key, 1, len(live), _MEMORY)[0] / model.sigma
        push = -ndtri(2 * tail * uniform) - sizes_and_scores(lens, unit, series)[1][kind, date]
        scores = sizes_and_scores(
            lens, unit, series + push * placed(lens, kind, date) / jnp.sqrt(unit.information[kind, date])
        )[1]
        return 1 / jnp.maximum((jnp.abs(scores) > -ndtri(2 * tail)).sum(), 1)

    uniforms = jr.uniform(tail_key, (_CALIBRATION_DRAWS,), minval=1e-12)
    draws = (jr.split(series_key, _CALIBRATION_DRAWS), kind, date, uniforms)
    normal = -ndtri(tail / lax.map(inverse_cluster, draws, batch_size=16).mean())
    # A statistic is part of its own sigma, which shortens its tail. Wallace's (1959) approximation maps the two laws.
    adjusted = normal * (8 * freedom - 5) / (8 * freedom - 7)
    return jnp.sqrt(-freedom * jnp.expm1(-(adjusted**2) / (freedom - 1)))
