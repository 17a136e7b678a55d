"""Splitting each unit's innovations into a part that the other units explain, and a part of its own.

On each date the innovations a follow a factor model, with the local variances h of `volatility`:

    aₖ = bₖᵀf + eₖ      var(eₖ) = hₖ

The loadings b are given. Weighted least squares across the units, with weights w, estimates the date's factors as

    f̂ = Σₖ Kₖ aₖ      with the gains Kₖ = (Σᵢ wᵢ bᵢ bᵢᵀ + ridge)⁻¹ bₖ wₖ

Unit k's leverage is Lₖ = bₖᵀKₖ. Without unit k the estimate would be

    f̂₋ₖ = f̂ − Kₖ (aₖ − bₖᵀf̂) / (1 − Lₖ)

Unit k's common part is its regression on f̂₋ₖ. So a unit's own event is never taken for a factor. The weights discount
a large residual, so that event hardly spreads to the other units either.

Arrays here have one row a date.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan
from jaxcredit.panel._kernels.volatility import (
    LOSS_DEGREES_OF_FREEDOM,
    MEDIAN_SQUARE,
    DateByUnit,
    DateByUnitMask,
    local_variances,
)

Loadings = Float[Array, "unit factor"]
FactorsByCell = Float[Array, "time unit factor"]

FEWEST_FOR_A_MARKET = 4  # units. Among fewer, one unit's event cannot be told from a common move

# The ridge holds a factor near zero on a date when the few units that carry it are missing. It is this share of the
# factor's information with every unit present.
_FACTOR_RIDGE = 0.03
_LOADING_RIDGE = 1e-9  # only keeps the regression solvable for a unit with no usable date
_REWEIGHTINGS = 3  # of each robust regression
_ALTERNATIONS = 3  # between the variances and the common part, each of which needs the other
# The log of the median of N squared normals has a standard deviation of 2.33 / √N. This allows 1.5 of those.
_MEDIAN_ALLOWANCE = 3.5


class FactorStructure(NamedTuple):
    """The factors that a search under robust errors takes out."""

    loadings: Loadings  # b; there may be no columns
    members: Bool[Array, " unit"]  # false for the market's own series and for padding, which take no part in a factor


class InnovationSplit(NamedTuple):
    common_part: DateByUnit
    variances: DateByUnit  # of the rest
    median_moves: Float[Array, " time"]  # the median unit's |a|, common part included, in local standard deviations


def split_innovations(
    innovations: DateByUnit,
    usable: DateByUnitMask,
    has_event: DateByUnitMask,
    from_changes: Array | bool,
    structure: FactorStructure,
) -> InnovationSplit:
    """Alternate between the local variances and the common part.

    Args:
        innovations: a, with the events found so far taken out.
        usable: The cells that say something about the variances and the factors.
        has_event: The cells of those events. Each counts toward its neighbours' variances as a value at the cap.
        from_changes: Whether to take the variances from half the squared changes of the innovations. A level shift that
            has not been taken out yet would raise the squares themselves on all its dates.
        structure: The factors.
    """
    usable_members = usable & structure.members
    has_factors = structure.loadings.shape[1] > 0

    def alternate(last: InnovationSplit, _: None) -> tuple[InnovationSplit, Float[Array, " time"]]:
        errors = innovations - last.common_part
        half_squared_changes = (errors - jnp.roll(errors, 1, axis=0)) ** 2 / 2
        squares = jnp.where(from_changes & jnp.roll(usable, 1, axis=0), half_squared_changes, errors**2)
        variances = local_variances(jnp.where(has_event, jnp.inf, squares), usable)
        common_part = last.common_part
        if has_factors:
            common_part = _explained_by_others(innovations, variances, usable_members, structure.loadings)
        median_errors = _median_size(errors / jnp.sqrt(variances), usable_members)
        return InnovationSplit(common_part * structure.members, variances, median_moves=None), median_errors

    zeros = jnp.zeros_like(innovations)
    start = InnovationSplit(common_part=zeros, variances=zeros, median_moves=None)
    split, median_errors = lax.scan(alternate, start, length=_ALTERNATIONS if has_factors else 1)

    variances = split.variances
    if has_factors:
        variances = variances * _inflation_for_missing_units(variances, usable_members, structure.loadings)
    inflation = _inflation_on_turbulent_dates(median_errors[-1], usable_members)
    return InnovationSplit(
        common_part=split.common_part,
        variances=variances * jnp.where(structure.members, inflation[:, None], 1.0),
        median_moves=median_errors[0],  # the first alternation has no common part to take out
    )


def _median_size(values: DateByUnit, usable: DateByUnitMask) -> Float[Array, " time"]:
    """The median of |values| across the units on each date, or zero where they are too few."""
    medians = jnp.nanmedian(jnp.where(usable, jnp.abs(values), jnp.nan), axis=1)
    return jnp.where(usable.sum(axis=1) >= FEWEST_FOR_A_MARKET, medians, 0.0)


def _student_weights(standardised_squares: Array) -> Array:
    """The weights that make least squares a fit of Student's t."""
    return 1 / (1 + standardised_squares / LOSS_DEGREES_OF_FREEDOM)


def _invert_each(matrices: Float[Array, "batch factor factor"]) -> Float[Array, "batch factor factor"]:
    inverses, _ = jax.vmap(gauss_jordan, in_axes=(0, None))(matrices, jnp.eye(matrices.shape[-1]))
    return inverses


def _gains(weights: DateByUnit, variances: DateByUnit, loadings: Loadings) -> FactorsByCell:
    """K: what an innovation of one in each unit adds to the date's factors."""
    full_information = (1 / variances) @ loadings**2
    ridge = _FACTOR_RIDGE * full_information[:, None] * jnp.eye(loadings.shape[1])
    information = jnp.einsum("tk,ki,kj->tij", weights, loadings, loadings) + ridge
    return jnp.einsum("tij,kj->tki", _invert_each(information), loadings) * weights[..., None]


def _explained_by_others(
    innovations: DateByUnit, variances: DateByUnit, usable: DateByUnitMask, loadings: Loadings
) -> DateByUnit:
    """Each unit's common part."""
    factors = _leave_one_out_factors(innovations, variances, usable, loadings)
    return fused_dot(factors, _regress_on_factors(innovations, variances, usable, factors, loadings))


def _leave_one_out_factors(
    innovations: DateByUnit, variances: DateByUnit, usable: DateByUnitMask, loadings: Loadings
) -> FactorsByCell:
    """f̂₋ₖ, by iteratively reweighted least squares from f = 0."""

    def reweigh(_: int, factors: FactorsByCell) -> FactorsByCell:
        squares = (innovations - fused_dot(factors, loadings)) ** 2 / variances
        # On a date when most units are far out, a unit is discounted only if it is far out among them.
        date_scale = jnp.maximum(_median_size(squares, usable)[:, None] / MEDIAN_SQUARE, 1.0)
        weights = usable * _student_weights(squares / date_scale) / variances
        gains = _gains(weights, variances, loadings)
        from_all_units = (gains * innovations[..., None]).sum(axis=1)
        leverages = fused_dot(gains, loadings)
        left_out_residuals = (innovations - from_all_units @ loadings.T) / (1 - leverages)
        return from_all_units[:, None] - gains * left_out_residuals[..., None]

    return lax.fori_loop(0, _REWEIGHTINGS, reweigh, jnp.zeros((*innovations.shape, loadings.shape[1])))


def _regress_on_factors(
    innovations: DateByUnit, variances: DateByUnit, usable: DateByUnitMask, factors: FactorsByCell, loadings: Loadings
) -> Loadings:
    """Each unit's slopes on its own f̂₋ₖ over the dates, by iteratively reweighted least squares from its loadings."""
    ridge = _LOADING_RIDGE * jnp.eye(loadings.shape[1]) / variances.mean()

    def reweigh(_: int, slopes: Loadings) -> Loadings:
        squares = (innovations - fused_dot(factors, slopes)) ** 2 / variances
        weights = usable * _student_weights(squares) / variances
        information = jnp.einsum("tk,tki,tkj->kij", weights, factors, factors) + ridge
        score = jnp.einsum("tk,tki->ki", weights * innovations, factors)
        return fused_dot(_invert_each(information), score[:, None])

    return lax.fori_loop(0, _REWEIGHTINGS, reweigh, loadings)


def _inflation_for_missing_units(variances: DateByUnit, usable: DateByUnitMask, loadings: Loadings) -> DateByUnit:
    """Fewer units explain less. What they leave has a variance in proportion to 1 / (1 − L), for the leverage L."""
    leverages_with_all = fused_dot(_gains(1.0 / variances, variances, loadings), loadings)
    leverages = fused_dot(_gains(usable / variances, variances, loadings), loadings)
    return jnp.maximum((1 - leverages_with_all) / (1 - leverages), 1.0)


def _inflation_on_turbulent_dates(median_errors: Float[Array, " time"], usable: DateByUnitMask) -> Array:
    """The factor by which the median squared error exceeds what normal errors would give, with an allowance."""
    units = jnp.maximum(usable.sum(axis=1), 1)
    allowed_median = MEDIAN_SQUARE * jnp.exp(_MEDIAN_ALLOWANCE / jnp.sqrt(units))
    return jnp.maximum(median_errors**2 / allowed_median, 1.0)
