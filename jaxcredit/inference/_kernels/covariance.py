"""Covariances of estimates, with bounds and flat directions found and flagged.

In the optimiser's coordinates x, let H be the Hessian of the log-likelihood at its maximum, and G = Σ sₜ sₜᵀ the outer
product of the observations' scores. The delta method carries a covariance of x over to the entries θ, through the
Jacobian J = ∂θ/∂x:

    hessian          J (−H)⁻¹ Jᵀ               equation A.1 of Berentsen, Bulla, Maruotti and Støve
    outer_product    J G⁻¹ Jᵀ
    sandwich         J H⁻¹ G H⁻¹ Jᵀ            White (1982)

A coordinate on the edge of the box, or at the end of a log scale, is held there, so the other estimates' covariance
takes its value as given. Where the likelihood is flat in some direction, the inverse is taken over the other directions
(`_invert`), and the entries that move along it are flagged as unidentified.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.damped_scoring import Matrix
from jaxcredit.inference._kernels.likelihood import Terms
from jaxcredit.inference._kernels.log_scale import LOWEST_LOG, in_logs
from jaxcredit.inference._kernels.objective import Objective, SecondOrder
from jaxcredit.inference._model.parameter_map import Coordinates, Entries, ParameterMap

Covariance = Float[Array, "entry entry"]
Jacobian = Float[Array, "entry coordinate"]
Scores = Float[Array, "coordinate observation"]

_EDGE_TOLERANCE = (
    1e-7  # relative to the bound: a point that was decoded and encoded again may miss its edge by rounding
)
# A coordinate is flat if its information times its squared range is no more than this. The log-likelihood's quadratic
# term then changes by at most 0.0005 over the whole range.
_FLAT_CURVATURE = 1e-3
_UNBOUNDED_WIDTH = 1e8  # stands for an infinite range in that test
_FLAT_EIGENVALUE = (
    1e-9  # of the information scaled to a unit diagonal: about where an inverse keeps only half its digits
)
_LEAST_STEP_TO_LIMIT = 0.2  # Newton's step in log θ. Toward a limit it is 1/k, so this allows for powers up to 4
_LIGHT_FORWARD_WORK = 200_000  # up to here a filter's Hessian takes under 0.1 s, even compiled without optimisation
_FLAT_LOADING = 1e-3  # the share of an entry's gradient, by length, that may lie in flat directions and be ignored


class Flag(IntEnum):
    """Why an estimate has no standard error. If several reasons apply, the first is given."""

    NONE = 0
    FIXED = 1
    ON_BOUND = 2
    UNIDENTIFIED = 3


class Uncertainty(NamedTuple):
    """What the likelihood's derivatives say of the estimates."""

    covariances: dict[str, Covariance]  # by kind
    flags: Int[Array, " entry"]  # each entry's `Flag`
    terms: Terms  # of the log-likelihood, which come free with the scores. None from `examine_information`
    influence: Float[Array, "observation entry"] | None  # J (−H)⁻¹ sₜ; None if the likelihood has no terms


class ExaminedMaximum(NamedTuple):
    """All that a `Fit` reports about the point where the optimiser ended."""

    model: Any
    estimates: Entries
    uncertainty: Uncertainty


def estimate_covariances(objective: Objective, point: Coordinates) -> Uncertainty:
    """The three covariances at a maximum; only the Hessian's, if the likelihood is a total with no terms."""
    parameter_map = objective.parameter_map
    jacobian = _jacobian(parameter_map, objective.model, point)
    (terms, scores, _, hessian), on_edge = _derivatives_and_edges(objective, point)
    inverse, unidentified = _invert(-hessian, parameter_map, on_edge, jacobian)

    of_coordinates = {"hessian": inverse}
    if terms.ndim > 0:
        outer_product = jnp.where(on_edge[:, None] | on_edge, 0.0, scores @ scores.T)
        of_coordinates["outer_product"], _ = _invert(outer_product, parameter_map, on_edge, jacobian)
        of_coordinates["sandwich"] = inverse @ outer_product @ inverse
    covariances = {kind: jacobian @ matrix @ jacobian.T for kind, matrix in of_coordinates.items()}

    flags = _flags(parameter_map, objective.decode(point), on_edge, unidentified, covariances["hessian"])
    influence = (jacobian @ inverse @ _off_edge(scores, on_edge)).T if terms.ndim > 0 else None
    return Uncertainty(covariances, flags, terms, influence)


@cached_jit_unoptimized
def inverse_curvature(objective: Objective, point: Coordinates) -> Matrix:
    """(−H)⁻¹ at a maximum, with zeros for the coordinates on an edge, and without the flat directions."""
    parameter_map = objective.parameter_map
    derivatives, on_edge = _derivatives_and_edges(objective, point)
    inverse, _ = _invert(-derivatives.hessian, parameter_map, on_edge, _jacobian(parameter_map, objective.model, point))
    return inverse


def examine_maximum(objective: Objective, point: Coordinates) -> ExaminedMaximum:
    """The model at a maximum, its entries and their covariances, in one compiled program."""
    is_heavy = objective.forward_hessian and objective.forward_work > _LIGHT_FORWARD_WORK
    return (_examine_heavy if is_heavy else _examine)(objective, point)


@cached_jit
def _examine_heavy(objective: Objective, point: Coordinates) -> ExaminedMaximum:
    return _examine(objective, point)


@cached_jit_unoptimized
def _examine(objective: Objective, point: Coordinates) -> ExaminedMaximum:
    model = objective.decode(point)
    return ExaminedMaximum(model, objective.parameter_map.flatten(model), estimate_covariances(objective, point))


@cached_jit_unoptimized
def examine_information(
    parameter_map: ParameterMap, template: Any, point: Coordinates, information: Matrix, scores: Scores
) -> ExaminedMaximum:
    """The same from an outer product that the optimiser has formed already, so the likelihood is not run again.

    `template` is the model that supplies the fixed values. In the influence, the information stands for −H.
    """
    model = parameter_map.decode(point, template)
    on_edge = _on_edge(parameter_map, point)
    jacobian = _jacobian(parameter_map, template, point)
    inverse, unidentified = _invert(information, parameter_map, on_edge, jacobian)
    covariance = jacobian @ inverse @ jacobian.T
    flags = _flags(parameter_map, model, on_edge, unidentified, covariance)
    influence = (jacobian @ inverse @ _off_edge(scores, on_edge)).T
    uncertainty = Uncertainty({"outer_product": covariance}, flags, terms=None, influence=influence)
    return ExaminedMaximum(model, parameter_map.flatten(model), uncertainty)


def _off_edge(scores: Scores, on_edge: Bool[Array, " coordinate"]) -> Scores:
    """A score on an edge may be infinite, and would spoil the others."""
    return jnp.where(on_edge[:, None], 0.0, scores)


def _jacobian(parameter_map: ParameterMap, template: Any, point: Coordinates) -> Jacobian:
    """J = ∂θ/∂x."""
    return jax.jacfwd(lambda x: parameter_map.flatten(parameter_map.decode(x, template)))(point)


def _derivatives_and_edges(objective: Objective, point: Coordinates) -> tuple[SecondOrder, Bool[Array, " coordinate"]]:
    """The scores and H, and which coordinates are on an edge: of the box, or of a log scale."""
    parameter_map = objective.parameter_map
    is_log = in_logs(parameter_map)
    point = jnp.where(is_log & (point < LOWEST_LOG), LOWEST_LOG, point)  # lower down, the derivatives underflow
    derivatives = objective.second_order(point)
    at_limit = is_log & _tends_to_limit(derivatives.gradient, -jnp.diagonal(derivatives.hessian))
    return derivatives, _on_edge(parameter_map, point) | at_limit


def _tends_to_limit(slope: Coordinates, curvature: Coordinates) -> Bool[Array, " coordinate"]:
    """Whether θ = exp(x) is at zero, or at infinity, as nearly as the optimiser can take it.

    If the likelihood is highest at θ = 0, then near it f = f₀ − c θᵏ, where k is 1 for a variance and 2 for a standard
    deviation. The slope in x is −k c θᵏ and the curvature is k² c θᵏ. Both vanish, so the optimiser stops, but Newton's
    step stays at −1/k, whereas at a true maximum it is zero. At infinity the same holds with k < 0.
    """
    level = jnp.abs(slope) < _FLAT_CURVATURE
    return level & (curvature > 0) & (jnp.abs(slope) > _LEAST_STEP_TO_LIMIT * curvature)


def _on_edge(parameter_map: ParameterMap, point: Coordinates) -> Bool[Array, " coordinate"]:
    def slack(bounds: np.ndarray) -> np.ndarray:
        return _EDGE_TOLERANCE * np.where(np.isfinite(bounds), np.abs(bounds), 0.0)

    low, high = parameter_map.box
    return (point <= low + slack(low)) | (point >= high - slack(high))


def _flags(
    parameter_map: ParameterMap,
    model: Any,
    on_edge: Bool[Array, " coordinate"],
    unidentified: Bool[Array, " entry"],
    covariance: Covariance,
) -> Int[Array, " entry"]:
    no_variance = ~(jnp.diagonal(covariance) > 0)  # true of NaN too
    reasons = {
        Flag.FIXED: parameter_map.fixed,
        Flag.ON_BOUND: parameter_map.on_bound(model, on_edge),
        Flag.UNIDENTIFIED: unidentified | no_variance,
    }
    return jnp.select(list(reasons.values()), list(reasons), Flag.NONE)


def _invert(
    information: Matrix, parameter_map: ParameterMap, on_edge: Bool[Array, " coordinate"], jacobian: Jacobian
) -> tuple[Matrix, Bool[Array, " entry"]]:
    """A generalised inverse of the information I, and which entries it leaves unidentified.

    Coordinates on an edge, or with no curvature of their own, are dropped: their rows and columns of the inverse are
    zero. The rest of I is scaled to a unit diagonal, so that the test of its eigenvalues does not depend on units. With
    W = diag(I)^(−1/2), and eₖ and vₖ the eigenvalues and eigenvectors of W I W:

        inverse = Σ (W vₖ)(W vₖ)ᵀ / eₖ,    over the k with eₖ > 10⁻⁹

    The other directions W vₖ are flat, or curve upward. An entry is unidentified if it moves along them, or depends on
    a coordinate that has no curvature or whose standard error is wider than its whole range.
    """
    low, high = parameter_map.box
    width = high - low
    constant_information = lax.stop_gradient(information)
    diagonal = jnp.diagonal(constant_information)
    has_curvature = diagonal * np.minimum(width, _UNBOUNDED_WIDTH) ** 2 > _FLAT_CURVATURE
    flat_coordinates = ~on_edge & ~has_curvature
    dropped = on_edge | flat_coordinates

    W = jnp.where(dropped, 0.0, 1 / jnp.sqrt(jnp.where(dropped, 1.0, diagonal)))
    in_dropped = dropped[:, None] | dropped
    scaled = jnp.where(in_dropped, jnp.eye(len(W)), constant_information * W[:, None] * W)
    eigenvalues, eigenvectors = jnp.linalg.eigh(scaled)
    directions = W[:, None] * eigenvectors
    curved = eigenvalues > _FLAT_EIGENVALUE
    inverse_eigenvalues = jnp.where(curved, 1 / jnp.where(curved, eigenvalues, 1.0), 0.0)
    inverse = _as_inverse_of(jnp.where(in_dropped, 0.0, information), (directions * inverse_eigenvalues) @ directions.T)

    squared_loadings = (jacobian @ directions) ** 2  # by entry and direction
    on_flat_directions = jnp.where(curved, 0.0, squared_loadings).sum(axis=1)
    moves_along_flat = on_flat_directions > _FLAT_LOADING**2 * squared_loadings.sum(axis=1)
    uninformed_coordinates = flat_coordinates | (jnp.diagonal(inverse) > width**2)
    depends_on_uninformed = (uninformed_coordinates & (jacobian != 0)).any(axis=1)
    return inverse, moves_along_flat | depends_on_uninformed


@jax.custom_jvp
def _as_inverse_of(matrix: Matrix, inverse: Matrix) -> Matrix:
    """`inverse` itself, with the derivative d(A⁻¹) = −A⁻¹ dA A⁻¹. That of `eigh` is NaN at a repeated eigenvalue."""
    return inverse


@_as_inverse_of.defjvp
def _as_inverse_of_jvp(primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    inverse = _as_inverse_of(*primals)
    matrix_tangent, _ = tangents
    return inverse, -inverse @ matrix_tangent @ inverse
