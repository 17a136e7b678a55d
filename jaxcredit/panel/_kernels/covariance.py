"""The covariances of a Whittle fit."""

import jax.numpy as jnp

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import (
    Objective,
    Uncertainty,
    estimate_covariances,
    map_parameters,
    with_derivatives,
)
from jaxcredit.panel._kernels import whittle
from jaxcredit.panel._kernels.whittle import Estimate, Panel, Spec
from jaxcredit.panel._model.arfima import ARFIMA, whittle_terms

Order = tuple[int, int]


@cached_jit_unoptimized
def examine(
    panel: Panel, spec: Spec, found: Estimate, lost: Array, order: Order, fixed_d: bool
) -> tuple[ARFIMA, Uncertainty, dict[str, Array]]:
    """The process and its covariances, for a sigma of one; and the covariances of the slopes, by block."""
    grid, sample, padded = panel.grid, whittle.to_sample(panel, lost), spec.model(found.point)
    parameter_map, model = map_parameters(
        ARFIMA(padded.ar[: order[0]], padded.d, padded.ma[: order[1]]), ["d"] if fixed_d else []
    )
    cells, counts, length = sample.cells.sum(), grid.counts, grid.length
    objective = Objective(parameter_map, model, (found.power, cells, sample.overlaps, grid), whittle_terms)
    point = jnp.clip(parameter_map.encode(model), *parameter_map.box)
    process = estimate_covariances(objective, point)

    # The paper's formula: the inverse of N Σ η ηᵀ, for η the derivative of ln g.
    logs = with_derivatives(lambda x: jnp.log(objective.decode(x)._expected_power(grid, sample.overlaps)), point)[1]
    information = cells / length * (logs * counts / 2) @ logs.T
    information = information.at[-1, -1].set(2 * cells)
    jacobian = with_derivatives(lambda x: parameter_map.flatten(objective.decode(x)), point)[1]
    process.covariances["paper"] = jacobian.T @ jnp.linalg.pinv(information, hermitian=True) @ jacobian

    weights = counts / (length * model._expected_power(grid, sample.overlaps))
    shape = model._expected_power(grid, None)
    residuals, _ = whittle.residual_power(sample, found.slopes, shape, found.sigma)
    # The robust variance of a unit's log sigma comes from the kurtosis of its whitened residuals.
    white = grid.backward(residuals / jnp.sqrt(shape)) / found.sigma[:, None]
    sigma_variances = jnp.maximum((white**4).sum(axis=1) / sample.cells - 1, 0) / (4 * sample.cells)
    scores = (sample.regressors.conj() * residuals[:, None]).real * weights / found.sigma[:, None, None] ** 2
    information = whittle.slope_information(sample, weights, found.sigma)
    if not spec.unit_slopes:  # summing over units first allows for their correlation
        scores, information = scores.sum(axis=0, keepdims=True), information.sum(axis=0, keepdims=True)
    inverse = jnp.linalg.inv(information) if information.size else information
    return (
        model,
        process,
        {"plain": inverse, "sandwich": inverse @ scores @ scores.mT @ inverse, "sigma": sigma_variances},
    )
