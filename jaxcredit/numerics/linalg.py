"""Linear algebra for matrices so small that a LAPACK call costs more than the arithmetic."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array


def gauss_jordan(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """Solve by Gauss-Jordan elimination without row swaps, and return the pivots too.

    A symmetric matrix is positive definite exactly when every pivot is positive; their product is its determinant.
    """
    size = matrix.shape[0]
    rows = jnp.arange(size)

    def clear_column(table: Array, index: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(table, index, 0, keepdims=False)
        column = lax.dynamic_index_in_dim(table, index, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, index, keepdims=False)
        row = row / pivot
        return jnp.where((rows == index)[:, None], row, table - column[:, None] * row), pivot

    table, pivots = lax.scan(clear_column, jnp.concatenate([matrix, rhs], axis=1), rows)
    return table[:, size:], pivots


def unrolled_sum(values: Array, axis: int = 0) -> Array:
    """A sum over a short axis, written out so that XLA fuses it with its neighbours in a loop body."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def fused_dot(matrix: Array, vector: Array) -> Array:
    """The sum of products along the last axis. Unlike a matrix product it keeps a small loop body in one kernel."""
    return (matrix * vector).sum(axis=-1)


def correlated_normals(covariance: Array, normals: Array) -> Array:
    """Cholesky's factor times the normals, for a matrix that may be singular."""

    def step(left: Array, index: Array) -> tuple[Array, Array]:
        pivot = left[index, index]
        column = jnp.where(
            pivot > 1e-9 * covariance[index, index], left[index] / jnp.sqrt(jnp.abs(pivot) + 1e-300), 0.0
        )
        return left - jnp.outer(column, column), column * normals[index]

    return lax.scan(step, covariance, jnp.arange(len(normals)))[1].sum(axis=0)


def times_transpose(left: Float[Array, "n k"], right: Float[Array, "m k"]) -> Float[Array, "n m"]:
    """`left @ right.T`, written as `fused_dot` is."""
    return fused_dot(left[:, None], right)
