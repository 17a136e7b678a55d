"""A panel as the kernels take it: by date (`PanelArrays`), and by frequency (`PanelTransform`).

A cell is one unit on one date. Unit k has the values yₖₜ, the regressors xₖₜ and the residuals uₖₜ = yₖₜ − xₖₜᵀβₖ. In
the frequency domain, with each unit's mean taken out,

    Wₖⱼ = Σₜ (uₖₜ − ūₖ) exp(−i λⱼ t)      λⱼ = 2π j / T

Whittle's likelihood needs only the power |Wₖⱼ|². Missing cells are handled in two ways:

- An isolated one, between two observed cells, takes its expectation given the others (`residual_transform`). Its
  uncertainty is added to the power (`residual_power`).
- The cells of a longer gap count as zero, and the likelihood expects less power to match (`overlaps`).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.panel._model.arfima import ByFrequency, ByLag, overlaps_of, squared_modulus

ByUnit = Float[Array, " unit"]
ByCell = Float[Array, "unit time"]
CellMask = Bool[Array, "unit time"]
Slopes = Float[Array, "unit regressor"]  # β; the rows are equal if the slopes are common
Power = Float[Array, "unit frequency"]
Transforms = Complex[Array, "unit frequency"]

_JACOBI_STEPS = 3  # isolated cells hardly interact, so a few steps find their expectations


class PanelArrays(NamedTuple):
    """A panel by date, padded to a standard length."""

    values: ByCell  # y; zero at a missing cell and on the padding
    regressors: Float[Array, "unit regressor time"]  # x; likewise
    observed: CellMask | None  # None if no unit has a gap, which selects simpler programs
    cells: ByUnit  # nₖ, the number of each unit's observed cells
    grid: FourierGrid

    def observed_mask(self) -> CellMask:
        """`observed` as an array, even if there is no gap."""
        if self.observed is not None:
            return self.observed
        every_unit = np.ones((len(self.values), 1), bool)
        return self.grid.active & every_unit

    def residuals(self, slopes: Slopes) -> ByCell:
        """u, which still holds each unit's mean."""
        return self.values - (slopes[..., None] * self.regressors).sum(axis=1)

    def less(self, effects: ByCell) -> "PanelArrays":
        """The panel with `effects` subtracted from its values."""
        return self._replace(values=self.values - effects)


class PanelTransform(NamedTuple):
    """A panel by frequency."""

    values: Transforms  # of y
    regressors: Complex[Array, "unit regressor frequency"]  # X, the transforms of x
    absorbed_power: Power | float  # the noise that fitted events took out of y; see `joint_estimation`
    isolated: CellMask | None  # missing cells that take their expectations, and so count as observed
    cells: ByUnit  # nₖ, with the isolated cells
    overlaps: ByLag | None  # of the cells that count; None if there is no gap
    grid: FourierGrid


def centred_transform(series: Array, observed: Array | None, grid: FourierGrid) -> Array:
    """The transform of the observed values less their mean, with zero at each missing one."""
    if observed is None:
        observed = grid.active
    mean = jnp.mean(series, axis=-1, where=observed, keepdims=True)
    return grid.transform(jnp.where(observed, series - mean, 0.0))


def transform_panel(
    panel: PanelArrays, absorbed_power: Power | float = 0.0, *, fill_isolated: bool = True
) -> PanelTransform:
    """Without `fill_isolated`, every missing cell is treated as part of a longer gap."""
    observed = panel.observed
    regressor_mask = None if observed is None else observed[:, None]
    transformed = PanelTransform(
        values=centred_transform(panel.values, observed, panel.grid),
        regressors=centred_transform(panel.regressors, regressor_mask, panel.grid),
        absorbed_power=absorbed_power,
        isolated=None,
        cells=panel.cells,
        overlaps=None,
        grid=panel.grid,
    )
    if observed is None:
        return transformed
    if not fill_isolated:
        return transformed._replace(overlaps=overlaps_of(observed, panel.grid))

    bordered = jnp.pad(observed, ((0, 0), (1, 1)))
    neighbours_observed = bordered[:, 2:] & bordered[:, :-2]
    counted = observed | neighbours_observed
    return transformed._replace(
        isolated=counted & ~observed, cells=counted.sum(axis=1), overlaps=overlaps_of(counted, panel.grid)
    )


def _precision_diagonal(g: ByFrequency, grid: FourierGrid) -> Scalar:
    """δ = Σⱼ cⱼ / (T gⱼ), the diagonal of Σ⁻¹ in Whittle's approximation (Chen, 2009, equation 5)."""
    return (grid.multiplicities / g).sum() / grid.length


def residual_transform(transformed: PanelTransform, slopes: Slopes, g: ByFrequency | None) -> Transforms:
    """W, with each isolated cell at its expectation under the spectral shape g. Only such cells need g.

    At that expectation (Σ⁻¹u)ₜ is zero. Jacobi's iteration gets there by uₜ ← uₜ − (Σ⁻¹u)ₜ / δ, and Σ⁻¹u is the inverse
    transform of W / g.
    """
    W = transformed.values - (slopes[..., None] * transformed.regressors).sum(axis=1)
    isolated = transformed.isolated
    if isolated is None:
        return W
    grid = transformed.grid
    delta = _precision_diagonal(g, grid)

    def jacobi_step(_: int, W: Transforms) -> Transforms:
        return W - grid.transform(isolated * grid.inverse_transform(W / g)) / delta

    return lax.fori_loop(0, _JACOBI_STEPS * isolated.any(), jacobi_step, W)


def residual_power(transformed: PanelTransform, slopes: Slopes, g: ByFrequency | None, sigma: ByUnit) -> Power:
    """P, the power that the residuals would be expected to have with no isolated gap and no fitted event.

        Pₖⱼ = |Wₖⱼ|² + absorbed power + (unit k's isolated cells) σₖ² / δ

    The last term is the variance of each isolated cell around its expectation, which is the same at every frequency.
    """
    W = residual_transform(transformed, slopes, g)
    hidden_power = transformed.absorbed_power
    if transformed.isolated is not None:
        isolated_power = transformed.isolated.sum(axis=1) * sigma**2 / _precision_diagonal(g, transformed.grid)
        hidden_power = hidden_power + isolated_power[:, None]
    return squared_modulus(W) + hidden_power
