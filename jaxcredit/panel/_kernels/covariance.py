"""The covariances of a Whittle estimate. `whittle` defines the letters.

In large samples the estimates of the process, of the units' variances and of the slopes are uncorrelated, so each of
the three blocks is found by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import (
    Coordinates,
    Objective,
    estimate_covariances,
    map_parameters,
    with_derivatives,
)
from jaxcredit.panel._kernels import whittle
from jaxcredit.panel._kernels.panel_arrays import (
    ByUnit,
    PanelArrays,
    PanelTransform,
    Power,
    Transforms,
    residual_transform,
    transform_panel,
)
from jaxcredit.panel._kernels.specification import PanelSpecification
from jaxcredit.panel._kernels.whittle import WhittleEstimate
from jaxcredit.panel._model.arfima import ARFIMA, ArmaOrder, ByFrequency, whittle_terms

SlopeBlocks = Float[Array, "block regressor regressor"]  # one block for common slopes, and otherwise one a unit


class CovarianceBlocks(NamedTuple):
    """The parts of the estimates' covariance."""

    process: ARFIMA  # with the order's own lags, and σ = 1
    # By kind. The entries are ar, d, ma and, last, a common factor on every σₖ.
    process_covariances: dict[str, Float[Array, "entry entry"]]
    process_flags: Array  # a `Flag` for each of those entries
    slope_covariances: SlopeBlocks
    slope_sandwiches: SlopeBlocks
    log_sigma_sandwiches: ByUnit  # the variance of each ln σₖ, without assuming normal innovations


@cached_jit_unoptimized
def covariance_blocks(
    panel: PanelArrays,
    specification: PanelSpecification,
    estimate: WhittleEstimate,
    absorbed_power: Power,
    order: ArmaOrder,
    d_is_fixed: bool,
) -> CovarianceBlocks:
    transformed = transform_panel(panel, absorbed_power)
    p, q = order
    padded = specification.process(estimate.point)
    trimmed = ARFIMA(ar=padded.ar[:p], d=padded.d, ma=padded.ma[:q])
    parameter_map, process = map_parameters(trimmed, ["d"] if d_is_fixed else [])

    likelihood_data = (estimate.periodogram, transformed.cells.sum(), transformed.overlaps, panel.grid)
    objective = Objective(parameter_map, process, likelihood_data, whittle_terms)
    point = jnp.clip(parameter_map.encode(process), *parameter_map.box)
    uncertainty = estimate_covariances(objective, point)

    g = process._spectral_shape(panel.grid.waves)
    W = residual_transform(transformed, estimate.slopes, g)
    slope_covariances, slope_sandwiches = _slope_covariances(transformed, specification, process, W, estimate.sigma)
    return CovarianceBlocks(
        process=process,
        process_covariances=uncertainty.covariances | {"paper": _paper_covariance(objective, point, transformed)},
        process_flags=uncertainty.flags,
        slope_covariances=slope_covariances,
        slope_sandwiches=slope_sandwiches,
        log_sigma_sandwiches=_log_sigma_sandwiches(transformed, W, g, estimate.sigma),
    )


def _paper_covariance(objective: Objective, point: Coordinates, transformed: PanelTransform) -> Array:
    """The inverse of N Σⱼ ηⱼ ηⱼᵀ, for N units and ηⱼ the derivative of ln Gⱼ (Chen, 2009, section 4).

    The last coordinate is ln σ, whose information is 2n. The delta method then takes the coordinates to the parameters.
    """
    grid = transformed.grid
    cells = transformed.cells.sum()

    def log_G_at(coordinates: Coordinates) -> ByFrequency:
        return jnp.log(objective.decode(coordinates)._expected_periodogram(grid, transformed.overlaps))

    def parameters_at(coordinates: Coordinates) -> Array:
        return objective.parameter_map.flatten(objective.decode(coordinates))

    _, eta = with_derivatives(log_G_at, point)
    information = cells / grid.length * (eta * grid.multiplicities / 2) @ eta.T
    information = information.at[-1, -1].set(2 * cells)
    _, jacobian = with_derivatives(parameters_at, point)
    return jacobian.T @ jnp.linalg.pinv(information, hermitian=True) @ jacobian


def _slope_covariances(
    transformed: PanelTransform, specification: PanelSpecification, process: ARFIMA, W: Transforms, sigma: ByUnit
) -> tuple[SlopeBlocks, SlopeBlocks]:
    """H⁻¹ and the sandwich H⁻¹ (Σⱼ Sⱼ Sⱼᵀ) H⁻¹, for the information H and frequency j's score Sⱼ."""
    weights = whittle.frequency_weights(process, transformed)
    scores = whittle.slope_scores(transformed, W, weights, sigma)
    information = whittle.slope_information(transformed, weights, sigma)
    if not specification.unit_slopes:
        # Adding up the units' scores before they are squared allows for correlation between units.
        scores = scores.sum(axis=0, keepdims=True)
        information = information.sum(axis=0, keepdims=True)
    inverse = jnp.linalg.inv(information) if information.size else information
    return inverse, inverse @ scores @ scores.mT @ inverse


def _log_sigma_sandwiches(transformed: PanelTransform, W: Transforms, g: ByFrequency, sigma: ByUnit) -> ByUnit:
    """(κ − 1) / 4nₖ, where κ is the kurtosis of the unit's whitened residuals. For normal ones that is 1 / 2nₖ."""
    whitened = transformed.grid.inverse_transform(W / jnp.sqrt(g)) / sigma[:, None]
    kurtosis = (whitened**4).sum(axis=1) / transformed.cells
    return jnp.maximum(kurtosis - 1, 0) / (4 * transformed.cells)
