"""The size and the t of every type of event at every date of one unit, by generalised least squares (GLS).

A unit's residuals u are its mean μ, perhaps an event of size α, and ARFIMA errors v:

    u = μ 1 + α p + v      cov(v) = σ² Σ

The pattern p is zero before the event's date. From that date on it is

    AO, a spike:              1, 0, 0, …
    IO, a shock:              the process's impulse response
    LS, a level shift:        1, 1, 1, …
    TC, a temporary change:   1, 0.7, 0.7², …

GLS on 1 and p gives equation 4 of Chen (2009), here with the mean estimated too:

    numerator    U = pᵀΣ⁻¹u − (pᵀΣ⁻¹1) (1ᵀΣ⁻¹u) / (1ᵀΣ⁻¹1)
    information  J = pᵀΣ⁻¹p − (pᵀΣ⁻¹1)² / (1ᵀΣ⁻¹1)
    size = U / J      score = U / √J      t = score / σ

So a score here is a t before it is divided by σ, and not a gradient. Σ⁻¹ is applied as AᵀA − BᵀB, for two triangular
Toeplitz matrices that `numerics.toeplitz` defines.

Over the event's dates, pᵀΣ⁻¹u is a cross-correlation, so a few Fourier transforms give it for all of them. The work is
split by how often it is needed:

1. `make_operator`, once for a process: Σ⁻¹, the patterns and J. Under robust errors `with_volatility` then adapts it to
   each unit.
2. `unit_information`, once for a unit: what its missing cells change.
3. `numerators` and `from_numerators`, once for each series of residuals.

In the code an event's type is its `kind`, a position in `KINDS`.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics import toeplitz
from jaxcredit.numerics.linalg import unrolled_sum
from jaxcredit.numerics.toeplitz import DateMask, ToeplitzPrecision
from jaxcredit.panel._kernels.panel_arrays import ByCell, CellMask
from jaxcredit.panel._model.arfima import ARFIMA, ByLag

KINDS = ("AO", "IO", "LS", "TC")
SPIKE = KINDS.index("AO")
SHOCK = KINDS.index("IO")
LEVEL_SHIFT = KINDS.index("LS")
TEMPORARY_CHANGE = KINDS.index("TC")
PAPER_KIND_COUNT = 3  # the paper has no temporary changes, and a search uses the first so many kinds

# The lags after which the ARMA part is taken to have died out, beyond the series' own length. Inside compiled code the
# roots cannot set it. A root of 0.98 falls to 3e-5 in 512 lags.
ARMA_MEMORY = 512

ByDate = Float[Array, " time"]
ByKind = Float[Array, "kind time"]

_DECAY = 0.7  # of a temporary change from one date to the next: the usual value, from Chen and Liu (1993)
_NEAR_A_GAP = 4  # dates. Σ⁻¹ has little weight at longer lags, so a gap further off hardly changes J


class GLSOperator(NamedTuple):
    """What the statistics need of the process. In an array by kind and time, time is the event's date."""

    precision: ToeplitzPrecision  # Σ⁻¹ = AᵀA − BᵀB
    patterns: Float[Array, "kind lag"]  # p, for an event on the first date
    filtered_patterns: Float[Array, "kind filter lag"]  # A p and B p
    filtered_pattern_transforms: Complex[Array, "kind filter frequency"]  # of A p and −B p
    information: ByKind  # J, with no cell missing
    mean_products: ByKind  # pᵀΣ⁻¹1
    d: Scalar  # the process's long memory

    @property
    def kinds(self) -> np.ndarray:
        """Each kind's number, as a column that broadcasts against dates."""
        return np.arange(len(self.patterns))[:, None]


class UnitInformation(NamedTuple):
    """The terms that depend on which of a unit's cells are observed."""

    observed: DateMask | None  # None if the panel has no gap
    mean_products: ByKind  # pᵀΣ⁻¹1, over the observed dates
    information: ByKind  # J
    allowed: Bool[Array, "kind time"]  # false where the cell is missing, or the kind cannot be identified
    approximate: DateMask | None  # near a gap, where J is too large until `with_exact_information` corrects it


class EventStatistics(NamedTuple):
    """Of each kind at each date, taken one at a time."""

    sizes: Float[Array, "*unit kind time"]  # α
    scores: Float[Array, "*unit kind time"]  # t σ


def count_kinds(temporary_changes: bool) -> int:
    return len(KINDS) if temporary_changes else PAPER_KIND_COUNT


def patterns_of(process: ARFIMA, length: int, kind_count: int) -> Float[Array, "kind lag"]:
    """p for the first `kind_count` kinds, from the event's date on."""
    lags = np.arange(length)
    patterns = [1.0 * (lags == 0), process._impulse_response(length), np.ones(length), _DECAY**lags]
    return jnp.stack(patterns[:kind_count])


def make_operator(process: ARFIMA, active: DateMask, kind_count: int) -> GLSOperator:
    """Under the exact covariance of the stationary process. It serves every unit."""
    precision = toeplitz.invert(process._autocovariances(len(active), ARMA_MEMORY), active)
    return _with_information(_operator_without_information(process, precision, kind_count))


def make_whitening_operator(process: ARFIMA, whitening: ByLag, active: DateMask, kind_count: int) -> GLSOperator:
    """For innovations that change in scale. It has no J until `with_volatility` gives it a unit's scales."""
    return _operator_without_information(process, toeplitz.from_whitening(whitening, active), kind_count)


def with_volatility(operator: GLSOperator, inverse_scales: ByDate, observed: DateMask | None) -> GLSOperator:
    """Σ⁻¹ = AᵀW²A, where A whitens and W holds one over each innovation's standard deviation.

    J leaves out the innovations of missing dates.
    """

    def weighted_by(weights: ByDate) -> ToeplitzPrecision:
        return operator.precision._replace(inverse_scales=weights)

    observed_scales = inverse_scales if observed is None else inverse_scales * observed
    informed = _with_information(operator._replace(precision=weighted_by(observed_scales)))
    return informed._replace(precision=weighted_by(inverse_scales))


def start_up_variances(process: ARFIMA, whitening: ByLag) -> ByDate:
    """The variance of each date's whitened value, over that of a true innovation.

    On date t the filter π has only t earlier values, so the variance is Σ πₕ πᵢ γₕ₋ᵢ over h, i ≤ t, for the
    autocovariances γ. It falls toward one as t grows.
    """
    autocovariances = process._autocovariances(len(whitening), ARMA_MEMORY)
    increments = whitening * (2 * toeplitz.convolve(whitening, autocovariances) - whitening * autocovariances[0])
    return jnp.maximum(jnp.cumsum(increments), 1)


def _operator_without_information(process: ARFIMA, precision: ToeplitzPrecision, kind_count: int) -> GLSOperator:
    patterns = patterns_of(process, len(precision.active), kind_count) * precision.active
    filtered_patterns = precision.filtered(patterns)
    return GLSOperator(
        precision=precision,
        patterns=patterns,
        filtered_patterns=filtered_patterns,
        filtered_pattern_transforms=toeplitz.transform(filtered_patterns) * precision.signs,
        information=None,
        mean_products=None,
        d=process.d,
    )


def _with_information(operator: GLSOperator) -> GLSOperator:
    mean_products = _pattern_products(operator, 1.0 * operator.precision.active)
    norms = operator.precision.shifted_norms(operator.filtered_patterns)
    information = norms - mean_products**2 / _of_constant(mean_products)
    return operator._replace(mean_products=mean_products, information=information)


def _pattern_products(operator: GLSOperator, series: ByDate) -> ByKind:
    """pᵀΣ⁻¹u = (A p)ᵀ(A u) − (B p)ᵀ(B u), for each pattern started at each date.

    The operator's transforms of A p and B p already carry the minus sign. Under robust errors the product is
    (A p)ᵀ W² (A u), and both powers of W go with u, because they do not shift with the pattern.
    """
    filtered = toeplitz.transform(operator.precision.filtered(series, weight_power=2))
    correlations = unrolled_sum(operator.filtered_pattern_transforms.conj() * filtered, axis=1)
    return toeplitz.inverse_transform(correlations, len(series))


def _of_constant(products: ByKind) -> Scalar:
    """1ᵀΣ⁻¹u, from the products pᵀΣ⁻¹u: a level shift on the first date has the pattern 1."""
    return products[LEVEL_SHIFT, 0]


def unit_information(operator: GLSOperator, observed: DateMask | None) -> UnitInformation:
    """Allow for one unit's missing cells.

    U stays exact, because `numerators` fills the gaps with their expectations. An exact J would cost a linear solve for
    each kind and date, so it starts as an approximation.
    """
    active = operator.precision.active
    if observed is None:
        allowed = _identified(operator.kinds, active, earlier=np.arange(len(active)))
        return UnitInformation(
            observed=None,
            mean_products=operator.mean_products,
            information=operator.information,
            allowed=allowed,
            approximate=None,
        )
    earlier = observed.cumsum() - observed
    missing = 1.0 * (active & ~observed)
    return UnitInformation(
        observed=observed,
        mean_products=_pattern_products(operator, operator.precision.fill(1.0 * active, observed)),
        information=operator.information * _information_kept(operator, observed, earlier),
        allowed=_identified(operator.kinds, observed, earlier),
        approximate=running_maximum(missing, _NEAR_A_GAP) > 0,
    )


def _identified(kinds: np.ndarray, observed: DateMask, earlier: Array) -> Bool[Array, "kind time"]:
    """Where each kind can be told from the mean and from a spike. `earlier` counts the observed cells before a date.

    On the last date every kind is a spike. A shift on the first date is the mean, and one on the second date is a spike
    on the first.
    """
    before_last = earlier < observed.sum() - 1
    after_second = earlier > 1
    return observed & ((kinds == SPIKE) | before_last) & ((kinds != LEVEL_SHIFT) | after_second)


def _information_kept(operator: GLSOperator, observed: DateMask, earlier: Array) -> ByKind:
    """The share of J that gaps leave, roughly. Only a shift loses information to distant gaps.

    Under white noise a shift with b of n values before it has J = b (n − b) / n. Under long memory the precision of a
    mean grows only as the power 1 − 2d of its count, so the ratio of the two J is raised to that power.
    """
    active = operator.precision.active
    dates = np.arange(len(active))
    length = active.sum()
    cells = observed.sum()
    with_gaps = earlier * (cells - earlier) / cells
    without_gaps = jnp.maximum(dates * (length - dates) / length, 0.5)  # the floor acts only where no shift is allowed
    share = (with_gaps / without_gaps) ** (1 - 2 * jnp.maximum(operator.d, 0))
    # `with_volatility` has already left the missing dates out of J.
    applies = (operator.kinds == LEVEL_SHIFT) & (operator.precision.inverse_scales is None)
    return jnp.where(applies, share, 1.0)


def running_maximum(values: ByDate, reach: int) -> ByDate:
    """The largest value within `reach` dates of each date. Beyond the ends the values count as zero."""
    padded = jnp.pad(values, reach)
    shifted = [padded[first : first + len(values)] for first in range(2 * reach + 1)]
    return reduce(jnp.maximum, shifted)  # XLA vectorises this, but not a `reduce_window`


def with_exact_information(operator: GLSOperator, unit: UnitInformation, date: Array) -> UnitInformation:
    """With the exact J of each kind at one date, at the cost of a linear solve for each kind."""
    precision = operator.precision

    def norm(kind: Array) -> Scalar:
        """pᵀΣ⁻¹p over the observed dates."""
        filled = precision.fill(pattern_at(operator, kind, date), unit.observed)
        return (precision.filtered(filled) ** 2 * precision.signs).sum()

    kind_count, length = operator.patterns.shape
    norms = lax.map(norm, np.arange(kind_count))
    exact = norms - unit.mean_products[:, date] ** 2 / _of_constant(unit.mean_products)
    on_date = np.arange(length) == date
    return unit._replace(
        information=jnp.where(on_date, exact[:, None], unit.information), approximate=unit.approximate & ~on_date
    )


def numerators(operator: GLSOperator, unit: UnitInformation, residuals: ByDate) -> ByKind:
    """U."""
    products = _pattern_products(operator, operator.precision.fill(residuals, unit.observed))
    return products - unit.mean_products * _of_constant(products) / _of_constant(unit.mean_products)


def from_numerators(unit: UnitInformation, U: ByKind) -> EventStatistics:
    """U / J and U / √J. Both are zero where an event is not allowed."""
    J = jnp.where(unit.allowed & (unit.information > 0), unit.information, jnp.inf)
    return EventStatistics(sizes=U / J, scores=U / jnp.sqrt(J))


def statistics_of(operator: GLSOperator, unit: UnitInformation, residuals: ByDate) -> EventStatistics:
    return from_numerators(unit, numerators(operator, unit, residuals))


def pattern_at(operator: GLSOperator, kind: Array, date: Array) -> ByDate:
    """p: the effect on each date of one event of size one."""
    return _delayed(operator.patterns[kind], date) * operator.precision.active


def filtered_pattern_at(operator: GLSOperator, kind: Array, date: Array) -> Float[Array, "filter time"]:
    """`precision.filtered` of that p. Delaying p only delays A p and B p, so this needs no Fourier transform."""
    return _delayed(operator.filtered_patterns[kind], date) * operator.precision.weights()


def _delayed(series: Array, lag: Array) -> Array:
    length = series.shape[-1]
    after_zeros = jnp.concatenate([jnp.zeros_like(series), series], axis=-1)
    return lax.dynamic_slice_in_dim(after_zeros, length - lag, length, axis=-1)


@cached_jit_unoptimized
def exact_statistics(
    process: ARFIMA,
    residuals: ByCell,
    observed: CellMask | None,
    active: DateMask,
    kind_count: int,
    relative_inverse_scales: ByCell | None = None,
) -> EventStatistics:
    """The statistics of every unit, with NaN where an event is not allowed.

    They are exact as opposed to circulant: they use the true Σ. Near a gap J is still approximate.

    Under robust errors, `relative_inverse_scales` is each unit's σ over each of its innovations' standard deviations.
    """
    if relative_inverse_scales is None:
        shared = make_operator(process, active, kind_count)
        inverse_scales = None
    else:
        whitening = process._whitening(len(active))
        shared = make_whitening_operator(process, whitening, active, kind_count)
        inverse_scales = relative_inverse_scales * lax.rsqrt(start_up_variances(process, whitening))

    def of_unit(residuals: ByDate, observed: DateMask | None, inverse_scales: ByDate | None) -> EventStatistics:
        operator = shared if inverse_scales is None else with_volatility(shared, inverse_scales, observed)
        unit = unit_information(operator, observed)
        statistics = statistics_of(operator, unit, residuals)
        return jax.tree.map(lambda values: jnp.where(unit.allowed, values, jnp.nan), statistics)

    return jax.vmap(of_unit)(residuals, observed, inverse_scales)
