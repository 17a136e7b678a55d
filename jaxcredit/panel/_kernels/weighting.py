"""Robust errors: innovations whose variance changes over time, and which the units partly share.

The filter π whitens a unit's residuals u into innovations, and the impulse response ψ is its inverse:

    aₜ = (π * u)ₜ / √rₜ      aₜ = common partₜ + eₜ      var(eₜ) = hₜ

Here * is convolution, and r allows for the past that the filter lacks on early dates. `estimate_weights` finds the
common part and the local variances h. The event statistics use them as GLS weights. Whittle's likelihood assumes a
constant variance, so `standardise` rebuilds each series with its innovations scaled to their mean variance h̄:

    ỹ = ψ * (√(h̄ / h) · (π * y))
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.numerics import toeplitz
from jaxcredit.panel._kernels.common_factors import FactorStructure, split_innovations
from jaxcredit.panel._kernels.event_statistics import ByDate, start_up_variances
from jaxcredit.panel._kernels.panel_arrays import ByCell, CellMask, PanelArrays, Slopes
from jaxcredit.panel._model.arfima import ARFIMA, ByLag


class RobustWeights(NamedTuple):
    """The local variances and the common part, with the filters under which they were estimated."""

    whitening: ByLag  # π
    impulse_response: ByLag  # ψ
    start_up_variances: ByDate  # r
    variances: ByCell  # h
    common_part: ByCell  # its effect on each series, after ψ
    standardised_errors: ByCell  # e / √h; NaN at an event, and where a cell says nothing
    median_moves: ByDate  # the median unit's |a|, common part included, in local standard deviations

    @property
    def inverse_scales(self) -> ByCell:
        """1 / √(h r): one over the standard deviation of each whitened value, less its common part."""
        return lax.rsqrt(self.variances * self.start_up_variances)


class StandardisedPanel(NamedTuple):
    panel: PanelArrays  # ỹ, and the regressors treated alike
    multipliers: ByCell  # √(h̄ / h)
    weights: RobustWeights  # that gave them


def equal_weights(units: int, length: int) -> RobustWeights:
    """Weights that change nothing: white noise of constant variance, with no common part."""
    impulse = 1.0 * (np.arange(length) == 0)
    return RobustWeights(
        whitening=impulse,
        impulse_response=impulse,
        start_up_variances=np.ones(length),
        variances=np.ones((units, length)),
        common_part=np.zeros((units, length)),
        standardised_errors=np.zeros((units, length)),
        median_moves=np.zeros(length),
    )


def estimate_weights(
    panel: PanelArrays,
    process: ARFIMA,
    residuals: ByCell,
    *,
    has_event: CellMask,
    from_changes: Array | bool,
    factor_structure: FactorStructure,
    last: RobustWeights,
) -> RobustWeights:
    """Whiten the residuals, and split the innovations.

    Args:
        panel: The data.
        process: Gives π and ψ.
        residuals: u, with the events found so far taken out.
        has_event: The cells of those events.
        from_changes: Whether to take the variances from the innovations' changes, because a level shift may remain.
        factor_structure: The common factors, which may number zero.
        last: The weights so far. They serve only to estimate each unit's mean.
    """
    observed = panel.observed_mask()
    length = residuals.shape[1]
    whitening = process._whitening(length)
    impulse_response = process._impulse_response(length)
    start_up = start_up_variances(process, whitening)
    innovations = _whiten(panel, _centred(residuals, last, observed), whitening) / jnp.sqrt(start_up)

    usable = _usable_cells(panel)
    split = split_innovations(innovations.T, usable.T, has_event.T, from_changes, factor_structure)
    common_innovations = split.common_part.T * usable
    variances = split.variances.T
    standardised_errors = (innovations - common_innovations) / jnp.sqrt(variances)
    return RobustWeights(
        whitening=whitening,
        impulse_response=impulse_response,
        start_up_variances=start_up,
        variances=variances,
        common_part=toeplitz.convolve(common_innovations * jnp.sqrt(start_up), impulse_response) * observed,
        standardised_errors=jnp.where(usable & ~has_event, standardised_errors, jnp.nan),
        median_moves=split.median_moves,
    )


def _centred(series: Array, weights: RobustWeights, observed: CellMask) -> Array:
    """Less each unit's mean, weighted by 1 / h. Missing cells are zero."""
    precisions = observed / weights.variances
    mean = (precisions * series).sum(axis=-1, keepdims=True) / precisions.sum(axis=-1, keepdims=True)
    return observed * (series - mean)


def _whiten(panel: PanelArrays, residuals: ByCell, whitening: ByLag) -> ByCell:
    """π * u, with each missing value at its expectation."""
    precision = toeplitz.from_whitening(whitening, panel.grid.active)
    if panel.observed is not None:
        residuals = lax.map(lambda unit: precision.fill(*unit), (residuals, panel.observed))
    return precision.filtered(residuals)[:, 0]


def _usable_cells(panel: PanelArrays) -> CellMask:
    """A repeated value, or a return of exactly zero, is a holiday or a stale price, and not a calm date.

    A unit that would lose more than half of its cells this way keeps them all.
    """
    observed = panel.observed_mask()
    moved = observed & (panel.values != 0) & (panel.values != jnp.roll(panel.values, 1, axis=1))
    too_few = 2 * moved.sum(axis=1, keepdims=True) < observed.sum(axis=1, keepdims=True)
    return jnp.where(too_few, observed, moved)


def standardise(panel: PanelArrays, weights: RobustWeights) -> StandardisedPanel:
    """Scale each innovation to its unit's mean variance. The regressors get the same filter, which keeps the slopes."""
    observed = panel.observed_mask()
    mean_variances = jnp.mean(weights.variances, axis=1, where=observed, keepdims=True)
    multipliers = jnp.sqrt(mean_variances / weights.variances)

    values_and_regressors = jnp.concatenate([panel.values[None], panel.regressors.swapaxes(0, 1)])
    whitened = toeplitz.convolve(_centred(values_and_regressors, weights, observed), weights.whitening)
    rebuilt = toeplitz.convolve(whitened * multipliers, weights.impulse_response) * observed
    standardised = panel._replace(values=rebuilt[0], regressors=rebuilt[1:].swapaxes(0, 1))
    return StandardisedPanel(standardised, multipliers, weights)


@cached_jit_unoptimized
def idiosyncratic_panel(panel: PanelArrays, weights: RobustWeights) -> PanelArrays:
    """The panel less its common part, standardised. A search fits its process to this."""
    return standardise(panel.less(weights.common_part), weights).panel


@cached_jit_unoptimized
def reweigh_and_standardise(
    panel: PanelArrays, process: ARFIMA, slopes: Slopes, last: RobustWeights
) -> StandardisedPanel:
    """One step of a robust fit. It looks for no events, and leaves the common part in the errors."""
    units = len(panel.values)
    weights = estimate_weights(
        panel,
        process,
        panel.residuals(slopes),
        has_event=np.zeros(panel.values.shape, bool),
        from_changes=False,
        factor_structure=FactorStructure(loadings=np.zeros((units, 0)), members=np.ones(units, bool)),
        last=last,
    )
    return standardise(panel, weights)
