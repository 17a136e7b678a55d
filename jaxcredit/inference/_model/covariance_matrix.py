"""The constraint for a covariance matrix.

Σ = D R D, where the diagonal D holds the standard deviations and R = L Lᵀ the correlations. Let zᵢⱼ, for j < i, be the
partial correlation of variables i and j given those before j. The Cholesky factor L follows from them (Lewandowski,
Kurowicka and Joe, 2009), with zᵢᵢ = 1:

    Lᵢⱼ = zᵢⱼ Uᵢⱼ,    Uᵢⱼ² = (1 − zᵢ₁²) ⋯ (1 − zᵢ,ⱼ₋₁²)

Uᵢⱼ² is the share of variable i's variance that the variables before j leave unexplained.
"""

from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcredit._base.checks import is_traced
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.inference._model.constraints import MARGIN, Constraint, Context
from jaxcredit.numerics.linalg import fused_dot

Matrices = Float[Array, "*stack n n"]

_LARGEST_CORRELATION = 1 - MARGIN
_ROUNDING = 1e-10  # by which a matrix of correlations may miss being symmetric, or have a negative eigenvalue


class Covariance(Constraint):
    """A symmetric, positive definite matrix in the last two axes. Any earlier axes hold separate matrices.

    The coordinates are the logs of the standard deviations, which are unbounded, and the partial correlations of each
    variable with an earlier one given those before it, which lie between −1 and 1. So the variables' units do not
    matter. A partial correlation that reaches ±1 makes the matrix singular, and its entry is flagged "on bound".

    Results list the lower triangle only. To fix an entry is to fix its mirror image too, and a diagonal fixed at 1
    gives a correlation matrix. A fixed covariance may rule out some values of the other entries. Those decode to NaN,
    so the optimiser rejects a step that reaches them.
    """

    _joint_axes: ClassVar[int] = 2
    _symmetric: ClassVar[bool] = True

    def box(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        high = np.where(np.eye(fixed.shape[-1]), np.inf, _LARGEST_CORRELATION)
        return -high, high

    def has_coordinate(self, fixed: np.ndarray) -> np.ndarray:
        return np.tril(~fixed)

    def decode(self, coordinates: Matrices, context: Context) -> Matrices:
        log_scales = _log_scales(coordinates, context)
        partial = _partial_correlations(coordinates, log_scales, context)
        L = (partial + np.eye(partial.shape[-1])) * jnp.exp(_log_unexplained(partial))
        return jnp.exp(log_scales) * _gram(L)

    def encode(self, value: Matrices, context: Context) -> Matrices:
        std_devs = jnp.sqrt(_diagonal(value))
        correlations = value / std_devs[..., :, None] / std_devs[..., None, :]
        partial = jnp.vectorize(_from_correlations, signature="(n,n)->(n,n)")(correlations)
        coordinates = jnp.where(np.eye(value.shape[-1]), jnp.log(std_devs)[..., None], partial)
        return coordinates + jnp.where(_are_correlations(lax.stop_gradient(correlations), jnp), 0.0, jnp.nan)

    def on_bound(self, value: Matrices, on_edge: Array) -> Array:
        # The earlier variables then determine this one, so its partial correlations with the later ones mean nothing.
        determined = on_edge.any(axis=-1)
        rest_of_row = jnp.cumsum(on_edge, axis=-1) > 0
        return (rest_of_row | determined[..., None, :]) & _below_diagonal(value)

    def _check(self, name: str, value: Matrices, fixed: np.ndarray) -> None:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise InputError(
                f"{name} has the shape {value.shape}, but Covariance needs a square matrix. "
                "For one variance, or for the diagonal alone, use Positive()."
            )
        if is_traced(value) or fixed.all():
            return
        matrices = np.asarray(value)
        variances = np.diagonal(matrices, axis1=-2, axis2=-1)
        if not (np.isfinite(matrices).all() and (variances > 0).all()):
            raise InputError(
                f"{name} must be finite, with positive variances. Start from a matrix such as the identity, and leave "
                "a variable that has no variance out of it."
            )
        std_devs = np.sqrt(variances)
        if not _are_correlations(matrices / std_devs[..., :, None] / std_devs[..., None, :], np).all():
            raise InputError(
                f"{name} must be symmetric and positive definite, with any fixed entries in place. "
                "Start from such a matrix, as the identity is."
            )

    def _log_slopes(self, coordinates: Matrices, context: Context) -> Matrices:
        """Taken with the variances first and then by column, the Jacobian is triangular. Its diagonal holds:

        ∂Σᵢᵢ / ∂ log Dᵢ = 2 Dᵢ²,    ∂Σᵢⱼ / ∂zᵢⱼ = Dᵢ Dⱼ Uᵢⱼ Uⱼⱼ
        """
        log_scales = _log_scales(coordinates, context)
        log_U = _log_unexplained(_partial_correlations(coordinates, log_scales, context))
        log_slopes = log_scales + jnp.where(np.eye(log_U.shape[-1]), np.log(2), log_U + _diagonal(log_U)[..., None, :])
        return jnp.where(jnp.isnan(log_U).any(), -jnp.inf, log_slopes)


def _diagonal(matrices: Matrices) -> Float[Array, "*stack n"]:
    return jnp.where(np.eye(matrices.shape[-1]), matrices, 0.0).sum(axis=-1)


def _below_diagonal(matrices: Matrices) -> np.ndarray:
    return np.tri(matrices.shape[-1], k=-1, dtype=bool)


def _gram(L: Matrices) -> Matrices:
    """L Lᵀ, exactly symmetric."""
    product = fused_dot(L[..., :, None, :], L[..., None, :, :])
    return jnp.where(_below_diagonal(L), product, product.mT)


def _log_scales(coordinates: Matrices, context: Context) -> Matrices:
    """log(Dᵢ Dⱼ)."""
    fixed_variances = np.diagonal(context.fixed, axis1=-2, axis2=-1)
    log_std_devs = _diagonal(coordinates)
    if fixed_variances.any():
        variances = jnp.where(fixed_variances, _diagonal(context.held), 1.0)
        log_std_devs = jnp.where(fixed_variances, jnp.log(variances) / 2, log_std_devs)
    return log_std_devs[..., :, None] + log_std_devs[..., None, :]


def _log_unexplained(partial: Matrices) -> Matrices:
    """log U, from the z below the diagonal."""
    return fused_dot(jnp.log1p(-(partial**2))[..., None, :], _below_diagonal(partial)) / 2


def _partial_correlations(coordinates: Matrices, log_scales: Matrices, context: Context) -> Matrices:
    """The z below the diagonal, and zero elsewhere. That of a fixed entry follows from the earlier columns:

    zᵢⱼ = (Rᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / (Uᵢⱼ Uⱼⱼ),    over k < j
    """
    fixed = context.fixed & _below_diagonal(coordinates)
    partial = jnp.where(~context.fixed & _below_diagonal(coordinates), coordinates, 0.0)
    if not fixed.any():
        return partial
    R = jnp.where(fixed, context.held, 0.0) * jnp.exp(-jnp.where(fixed, log_scales, 0.0))
    columns = np.arange(fixed.shape[-1])

    def solve_column(partial: Matrices, column: Array) -> tuple[Matrices, None]:
        U = jnp.exp(_log_unexplained(partial))
        explained = _gram(jnp.where(columns < column, partial * U, 0.0))
        implied = (R - explained) / (U * _diagonal(U)[..., None, :])
        return jnp.where(fixed & (columns == column), implied, partial), None

    partial, _ = lax.scan(solve_column, partial, np.unique(np.nonzero(fixed)[-1]))
    return partial


def _from_correlations(correlations: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The z below the diagonal. With P the correlations given the variables before j, column j of P is that of z:

        Pᵢₖ ← (Pᵢₖ − zᵢⱼ zₖⱼ) / √((1 − zᵢⱼ²) (1 − zₖⱼ²))

    A singular matrix, such as an estimate on its bound, has a z of ±1. That is put on the edge of the box.
    """
    rows = np.arange(len(correlations))

    def condition_on(P: Array, column: Array) -> tuple[Array, Array]:
        z = jnp.where(rows > column, jnp.clip(P[:, column], -_LARGEST_CORRELATION, _LARGEST_CORRELATION), 0.0)
        left = jnp.sqrt(1 - z**2)
        return (P - jnp.outer(z, z)) / jnp.outer(left, left), z

    _, by_column = lax.scan(condition_on, correlations, rows)
    return by_column.T


def _are_correlations(matrices: Matrices, xp: ModuleType) -> Array:
    """Whether each matrix, of unit diagonal, is symmetric with no negative eigenvalue. The result keeps both axes."""
    symmetric = (abs(matrices - matrices.swapaxes(-1, -2)) <= _ROUNDING).all(axis=(-2, -1))
    return (symmetric & (xp.linalg.eigvalsh(matrices)[..., 0] >= -_ROUNDING))[..., None, None]
