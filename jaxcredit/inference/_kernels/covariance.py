"""Covariances of estimates by the delta method, with bounds and flat directions found and flagged."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap

KINDS = ("hessian", "outer_product", "sandwich")

_FLAT_EIGENVALUE = 1e-9  # of the information scaled to a unit diagonal
_FLAT_LOADING = 1e-3
_EDGE = 1e-7


class Flag(IntEnum):
    """Why an estimate has no standard error."""

    NONE = 0
    FIXED = 1
    ON_BOUND = 2
    UNIDENTIFIED = 3


class Uncertainty(NamedTuple):
    covariances: dict[str, Float[Array, "entry entry"]]  # given the flagged entries
    flags: Int[Array, " entry"]
    terms: Array


def estimate_covariances(objective: Objective, point: Coordinates) -> Uncertainty:
    """The covariances at a maximum (equation A.1 of Berentsen et al.), holding coordinates on an edge there."""
    parameter_map = objective.parameter_map
    low, high = parameter_map.box
    on_edge = _on_edge(parameter_map, point)
    terms, scores = objective.scores(point)
    jacobian = jax.jacfwd(lambda x: parameter_map.flatten(objective.decode(x)))(point)
    inverse, flat = _invert(-jax.hessian(objective.value)(point), on_edge, high - low, jacobian)

    inner = {"hessian": inverse}
    if terms.ndim:
        outer = jnp.where(on_edge[:, None] | on_edge, 0.0, scores @ scores.T)
        inner["outer_product"] = _invert(outer, on_edge, high - low, jacobian)[0]
        inner["sandwich"] = inverse @ outer @ inverse
    covariances = {kind: jacobian @ matrix @ jacobian.T for kind, matrix in inner.items()}
    return Uncertainty(
        covariances, _flags(parameter_map, objective.decode(point), on_edge, flat, covariances["hessian"]), terms
    )


@cached_jit_unoptimized
def examine_information(
    parameter_map: ParameterMap, template: Any, point: Coordinates, information: Array
) -> tuple[Any, ...]:
    """The model, its entries, their covariance and their flags, where the information is known already."""
    (low, high), on_edge, model = (
        parameter_map.box,
        _on_edge(parameter_map, point),
        parameter_map.decode(point, template),
    )
    jacobian = jax.jacfwd(lambda x: parameter_map.flatten(parameter_map.decode(x, template)))(point)
    inverse, flat = _invert(information, on_edge, high - low, jacobian)
    covariance = jacobian @ inverse @ jacobian.T
    return model, parameter_map.flatten(model), covariance, _flags(parameter_map, model, on_edge, flat, covariance)


def _on_edge(parameter_map: ParameterMap, point: Coordinates) -> Array:
    low, high = parameter_map.box
    return (point <= low + _EDGE * np.abs(_finite(low))) | (point >= high - _EDGE * np.abs(_finite(high)))


def _flags(parameter_map: ParameterMap, model: Any, on_edge: Array, flat: Array, covariance: Array) -> Array:
    reasons = [parameter_map.fixed, parameter_map.on_bound(model, on_edge), flat | ~(jnp.diagonal(covariance) > 0)]
    return jnp.select(reasons, [Flag.FIXED, Flag.ON_BOUND, Flag.UNIDENTIFIED], Flag.NONE)


def _finite(ends: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(ends), ends, 0.0)


def _invert(
    information: Array, on_edge: Array, width: np.ndarray, jacobian: Array
) -> tuple[Array, Bool[Array, " entry"]]:
    """The inverse over the directions that curve down, and which entries move along any other direction."""
    diagonal = jnp.diagonal(information)
    level = ~on_edge & ~(diagonal * np.minimum(width, 1e8) ** 2 > 1e-3)
    dropped = on_edge | level
    scale = jnp.where(dropped, 0.0, 1 / jnp.sqrt(jnp.where(dropped, 1.0, diagonal)))
    scaled = jnp.where(dropped[:, None] | dropped, jnp.eye(len(scale)), information * scale[:, None] * scale)
    values, vectors = jnp.linalg.eigh(scaled)
    curved = values > _FLAT_EIGENVALUE
    directions = scale[:, None] * vectors
    inverse = (directions * jnp.where(curved, 1 / jnp.where(curved, values, 1.0), 0.0)) @ directions.T

    loadings = (jacobian @ directions) ** 2
    along_flat = jnp.where(curved, 0.0, loadings).sum(axis=1) > _FLAT_LOADING**2 * loadings.sum(axis=1)
    # A standard error wider than the whole allowed range says nothing either.
    vague = level | (jnp.diagonal(inverse) > width**2)
    return inverse, along_flat | (vague & (jacobian != 0)).any(axis=1)
