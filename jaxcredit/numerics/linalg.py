"""Linear algebra for matrices so small that a LAPACK call costs more than the arithmetic.

On a CPU, XLA can compile the body of a small loop, such as a filter's step, as one kernel. A call to LAPACK or to a
matrix product stands in the way. These functions use only elementwise operations and sums.
"""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar

LONGEST_UNROLLED_AXIS = 8  # written-out sums fuse with their neighbours, but longer ones are slow to compile
# A Cholesky pivot under this share of its variable's variance is taken for the rounding error of a singular matrix.
_SINGULAR_PIVOT = 1e-9
_LARGEST_FUSED_PRODUCT = 14**3  # in multiplications. From about here XLA's matrix product is the faster


def gauss_jordan(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """Solve `matrix @ solution = rhs` by Gauss-Jordan elimination.

    It swaps no rows, which is safe for a positive definite matrix.

    Returns:
        The solution, and the pivots. Their product is the determinant, and a symmetric matrix is positive definite
        exactly when all of them are positive.
    """
    size = matrix.shape[0]
    indices = jnp.arange(size)

    def eliminate_column(augmented: Array, index: Array) -> tuple[Array, Scalar]:
        row = lax.dynamic_index_in_dim(augmented, index, axis=0, keepdims=False)
        column = lax.dynamic_index_in_dim(augmented, index, axis=1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, index, keepdims=False)
        unit_row = row / pivot
        is_pivot_row = (indices == index)[:, None]
        return jnp.where(is_pivot_row, unit_row, augmented - column[:, None] * unit_row), pivot

    reduced, pivots = lax.scan(eliminate_column, jnp.concatenate([matrix, rhs], axis=1), indices)
    return reduced[:, size:], pivots


def unrolled_sum(values: Array, axis: int = 0) -> Array:
    """A sum over a short axis, written out so that XLA fuses it with its neighbours in a loop body."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def fused_sum(values: Array, axis: int = 0) -> Array:
    """A sum over an axis of any length, which is written out if the axis is short."""
    return unrolled_sum(values, axis) if values.shape[axis] <= LONGEST_UNROLLED_AXIS else values.sum(axis)


def fused_max(values: Array, axis: int = 0) -> Array:
    """The same for a maximum."""
    if values.shape[axis] > LONGEST_UNROLLED_AXIS:
        return values.max(axis)
    return reduce(jnp.maximum, jnp.unstack(values, axis=axis))


def fused_dot(matrix: Array, vector: Array) -> Array:
    """The sum of products along the last axis. Unlike a matrix product it keeps a small loop body in one kernel."""
    return (matrix * vector).sum(axis=-1)


def matmul(left: Float[Array, "n k"], right: Float[Array, "k m"]) -> Float[Array, "n m"]:
    """`left @ right`. Small matrices are multiplied and summed instead, which under `vmap` is several times faster."""
    if left.size * right.shape[1] > _LARGEST_FUSED_PRODUCT:
        return left @ right
    return (left[:, :, None] * right).sum(axis=1)


def times_transpose(left: Float[Array, "n k"], right: Float[Array, "m k"]) -> Float[Array, "n m"]:
    """`left @ right.T`, by `fused_dot`."""
    return fused_dot(left[:, None], right)


def cholesky(covariance: Float[Array, "n n"], tolerance: float = _SINGULAR_PIVOT) -> Float[Array, "n n"]:
    """The lower triangular L with L Lᵀ = `covariance`, which may be singular.

    L is built a column at a time. With S the covariance that the earlier columns leave unexplained:

        L[:, j] = S[:, j] / √S[j, j],   and then S ← S − L[:, j] L[:, j]ᵀ

    A variable gets a column of zeros if the earlier ones leave at most the share `tolerance` of its variance.
    """

    def add_column(unexplained: Array, index: Array) -> tuple[Array, Array]:
        pivot = unexplained[index, index]
        has_variance = pivot > tolerance * covariance[index, index]
        column = has_variance * unexplained[index] / jnp.sqrt(jnp.where(has_variance, pivot, 1.0))
        return unexplained - jnp.outer(column, column), column

    _, columns = lax.scan(add_column, covariance, jnp.arange(len(covariance)))
    return columns.T


def correlated_normals(covariance: Float[Array, "n n"], normals: Float[Array, " n"]) -> Float[Array, " n"]:
    """A draw from N(0, `covariance`): L z, for the standard `normals` z and the `cholesky` factor L."""
    return fused_dot(cholesky(covariance), normals)
