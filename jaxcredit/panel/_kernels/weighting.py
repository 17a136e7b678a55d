"""Innovations that change in scale: finding those scales, and taking them out so that Whittle's fit applies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.numerics import toeplitz
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.volatility import Common, find_scales
from jaxcredit.panel._kernels.whittle import Panel, residuals_of
from jaxcredit.panel._model.arfima import ARFIMA

ByUnit = Float[Array, "unit time"]


class Weights(NamedTuple):
    whitening: Float[Array, " time"]
    colouring: Float[Array, " time"]  # its inverse
    start_up: Float[Array, " time"]
    variances: ByUnit
    common: ByUnit  # what the other units explain of each series
    scores: ByUnit  # what is left of each innovation, in local deviations; NaN where it tells nothing
    breadth: Float[Array, " time"]

    @property
    def roots(self) -> ByUnit:
        return lax.rsqrt(self.variances * self.start_up)


def even_weights(units: int, length: int) -> Weights:
    same, ones = 1.0 * (np.arange(length) == 0), np.ones((units, length))
    return Weights(same, same, ones[0], ones, 0 * ones, 0 * ones, 0 * ones[0])


def _seen(panel: Panel) -> Bool[Array, "unit time"]:
    return jnp.broadcast_to(panel.grid.live, panel.values.shape) if panel.seen is None else panel.seen


def _centred(series: Array, weights: Weights, seen: Array) -> Array:
    precisions = seen / weights.variances
    return seen * (series - (precisions * series).sum(axis=-1, keepdims=True) / precisions.sum(axis=-1, keepdims=True))


def weigh(
    panel: Panel, model: ARFIMA, residuals: ByUnit, events: Array, by_changes: Array, common: Common, last: Weights
) -> Weights:
    """`residuals` are without the `events`. The `last` weights serve to take out each unit's mean."""
    live, seen, length = panel.grid.live, _seen(panel), residuals.shape[1]
    whitening, colouring = model._whitening(length), model._impulse_response(length)
    start_up = event_statistics.start_up(model, whitening)
    precision, residuals = (
        toeplitz.Precision(toeplitz.transform(whitening)[None], live),
        _centred(residuals, last, seen),
    )
    if panel.seen is not None:
        residuals = lax.map(lambda unit: precision.fill(*unit), (residuals, seen))
    innovations = precision.halves(residuals)[:, 0] / jnp.sqrt(start_up)
    # A repeat, or a return of exactly zero, is a holiday or a stale price rather than a calm date.
    used = seen & (panel.values != 0) & (panel.values != jnp.roll(panel.values, 1, axis=1))
    used = jnp.where(2 * used.sum(axis=1, keepdims=True) < seen.sum(axis=1, keepdims=True), seen, used)
    scales = find_scales(innovations.T, used.T, events.T, by_changes, common)
    explained, variances = scales.common.T * used, scales.variances.T
    scores = jnp.where(used & ~events, (innovations - explained) / jnp.sqrt(variances), jnp.nan)
    in_levels = toeplitz.convolve(explained * jnp.sqrt(start_up), colouring) * seen
    return Weights(whitening, colouring, start_up, variances, in_levels, scores, scales.breadth)


def evened(panel: Panel, weights: Weights) -> tuple[Panel, ByUnit]:
    """The panel with each innovation at its unit's mean variance, and the factor on each. Regressors get the same."""
    seen = _seen(panel)
    factors = jnp.sqrt(jnp.mean(weights.variances, axis=1, where=seen, keepdims=True) / weights.variances)
    series = jnp.concatenate([panel.values[None], panel.regressors.swapaxes(0, 1)])
    white = toeplitz.convolve(_centred(series, weights, seen), weights.whitening)
    series = toeplitz.convolve(white * factors, weights.colouring) * seen
    return panel._replace(values=series[0], regressors=series[1:].swapaxes(0, 1)), factors


@cached_jit_unoptimized
def own_parts(panel: Panel, weights: Weights) -> Panel:
    """Evened, without what the units have in common."""
    return evened(panel._replace(values=panel.values - weights.common), weights)[0]


@cached_jit_unoptimized
def even_out(panel: Panel, model: ARFIMA, slopes: Array, last: Weights) -> tuple[Panel, ByUnit, Weights]:
    """For a fit alone, which keeps the common part in its errors."""
    units = len(panel.values)
    alone, none = Common(np.zeros((units, 0)), np.ones(units, bool)), np.zeros(panel.values.shape, bool)
    weights = weigh(panel, model, residuals_of(panel, slopes), none, False, alone, last)
    return *evened(panel, weights), weights
