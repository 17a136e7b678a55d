"""Normal variables held as weights on independent sources, and Gram-Schmidt on those weights.

The textbook conditions a covariance by subtracting from it, P − M Mᵀ / F. A prior variance of 10ᵏ times the noise
variance then costs k digits. Here each variable is a row of weights G on some sources with the covariance S, so that
P = G S Gᵀ. Conditioning subtracts a multiple of one row from the others. That costs only k / 2 of the digits of G, and
the rounding error enters P squared, so P keeps its digits up to about k = 16.

No square root of a covariance is taken, so derivatives stay right where a variance is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import fused_dot, matmul

Vector = Float[Array, " variable"]
Matrix = Float[Array, "variable variable"]
Weights = Float[Array, "variable source"]
DiffuseWeights = Float[Array, "variable diffuse"]

ROUNDING = 32 * np.finfo(float).eps  # the relative error that a few sums and products can leave
# A diffuse weight that cancels to this share of its terms is taken for zero. It leaves room for errors to build up over
# many dates, and still tells apart two covariates that differ only in their tenth digit.
_DIFFUSE_CANCELLATION = 1e-10


class Sources(NamedTuple):
    """The covariance S of the sources: a dense block, and then independent noises."""

    dense: Matrix
    noise_variances: Vector

    def weigh(self, weights: Weights) -> Weights:
        """G S."""
        on_dense, on_noises = jnp.split(weights, [len(self.dense)], axis=1)
        return jnp.concatenate([matmul(on_dense, self.dense), on_noises * self.noise_variances], axis=1)

    def covariance(self, weights: Weights) -> Matrix:
        """G S Gᵀ."""
        return matmul(self.weigh(weights), weights.T)


class Variables(NamedTuple):
    """Some variables, less their means: G · sources + D · δ, where δ is independent with an infinite variance."""

    weights: Weights  # G
    diffuse: DiffuseWeights | None  # D, or None if the model has no diffuse state


class Gains(NamedTuple):
    """What conditioning on each cell in turn found. A cell's innovation v moves the means by `gain` × v."""

    gain: Float[Array, "*time cell variable"]  # zero for a cell that was not used
    variance: Float[Array, "*time cell"]  # F, of v. If that is infinite, its coefficient F∞
    diffuse: Bool[Array, "*time cell"] | None  # whether it is infinite


class _Cell(NamedTuple):
    loadings: Vector
    own_weights: Float[Array, " source"]
    used: Bool[Array, ""]
    floor: Scalar


def condition(
    variables: Variables,
    sources: Sources,
    loadings: Float[Array, "cell variable"],
    used: Bool[Array, " cell"],
    floors: Float[Array, " cell"],
    own_weights: Float[Array, "cell source"],
) -> tuple[Variables, Gains]:
    """Condition the variables on some cells, one at a time.

    A cell with the loadings z has the weights g = zᵀG + its `own_weights`, which say what noise it has. Then:

        F = g S gᵀ        K = G S gᵀ / F        G ← G − K g

    A variance F that is at most the cell's floor is only rounding error. It is given as zero, and the cell is not used.
    """

    def condition_on_cell(variables: Variables, cell: _Cell) -> tuple[Variables, Gains]:
        G = variables.weights
        g = fused_dot(G.T, cell.loadings) + cell.own_weights
        Sg = sources.weigh(g[None])[0]
        F = fused_dot(g, Sg)
        has_variance = cell.floor < F
        K = fused_dot(G, Sg) * ((cell.used & has_variance) / jnp.where(has_variance, F, 1.0))
        gains = Gains(gain=K, variance=has_variance * F, diffuse=None)
        D = variables.diffuse
        if D is not None:
            D, gains = _condition_diffuse(D, cell, gains)
        return Variables(G - gains.gain[:, None] * g, D), gains

    return lax.scan(condition_on_cell, variables, _Cell(loadings, own_weights, used, floors))


def _condition_diffuse(D: DiffuseWeights, cell: _Cell, finite: Gains) -> tuple[DiffuseWeights, Gains]:
    """The limit of the update as the variance of δ grows (Koopman and Durbin, 2000).

    If the cell's diffuse weights d = zᵀD are all zero, the `finite` gains stand. Otherwise:

        F∞ = d dᵀ        K = D dᵀ / F∞

    The cell then determines one direction of δ. Householder's reflection turns that direction into a single column of
    D, which is dropped. So each such cell lowers the rank of D by exactly one, whatever the rounding.
    """
    d = diffuse_product(cell.loadings[None], D)[0]
    is_diffuse = cell.used & (d != 0).any()
    is_largest = np.arange(len(d)) == jnp.argmax(abs(d))
    d = jnp.where(is_diffuse, d, is_largest)  # any weights but zeros keep the unused arithmetic finite
    F_infinity = fused_dot(d, d)

    mirror = d + is_largest * jnp.sign(d) * jnp.sqrt(F_infinity)
    reflection = np.eye(len(d)) - mirror[:, None] * mirror * (2 / fused_dot(mirror, mirror))
    remaining = diffuse_product(D, reflection) * ~is_largest
    gains = Gains(
        gain=jnp.where(is_diffuse, fused_dot(D, d) / F_infinity, finite.gain),
        variance=jnp.where(is_diffuse, F_infinity, finite.variance),
        diffuse=is_diffuse,
    )
    return jnp.where(is_diffuse, remaining, D), gains


def diffuse_product(left: Array, right: Array) -> Array:
    """A matrix product, with exact zeros where its terms cancel. An infinite variance would magnify any residue."""
    product = matmul(left, right)
    return zero_in_value(product, abs(product) <= _DIFFUSE_CANCELLATION * matmul(abs(left), abs(right)))


def zero_in_value(values: Array, where: Array) -> Array:
    """Zero where asked, but with the derivatives left as they are, since a parameter may still move such a value."""
    return values - lax.stop_gradient(values * where)


class Basis(NamedTuple):
    """Coordinates u in which some variables x are uncorrelated."""

    to_variables: Matrix  # W, with x = W u
    to_coordinates: Matrix  # its inverse
    has_variance: Bool[Array, " variable"]  # whether a coordinate's variance is more than rounding error


class _Decorrelation(NamedTuple):
    rows: Array  # G, G S and the row operations so far, side by side
    to_variables: Matrix
    waiting: Bool[Array, " variable"]  # the rows that have not yet been a pivot


def decorrelate(weights: Weights, weighted: Weights, floors: Vector) -> Basis:
    """A basis in which the variables with the `weights` G are uncorrelated. `weighted` is G S.

    This is Thornton's weighted Gram-Schmidt, with pivoting. The row of the largest variance goes first, and the rows
    that still wait are replaced by their residuals on it. A variance that is at most its row's floor counts as zero.

    Any basis represents the variables exactly, so the basis is treated as a constant. The derivatives then pass through
    the covariance of the coordinates, which is diagonal in value only.
    """
    size, width = weights.shape
    weights, weighted, floors = lax.stop_gradient((weights, weighted, floors))

    def variances_of(rows: Array) -> Vector:
        return fused_dot(rows[:, :width], rows[:, width : 2 * width])

    def take_out_largest(state: _Decorrelation, _: None) -> tuple[_Decorrelation, None]:
        variances = variances_of(state.rows)
        candidates = jnp.where(state.waiting & (variances > floors), variances, -jnp.inf)
        index = jnp.argmax(candidates)
        is_pivot = np.arange(size) == index
        pivot = lax.dynamic_index_in_dim(state.rows, index, keepdims=False)
        waiting = state.waiting & ~is_pivot
        # With no candidate left the divisor is infinite, and nothing changes.
        slopes = waiting * fused_dot(state.rows[:, :width], pivot[width : 2 * width]) / candidates.max()
        rows = state.rows - slopes[:, None] * pivot
        return _Decorrelation(rows, state.to_variables + slopes[:, None] * is_pivot, waiting), None

    identity = jnp.eye(size)
    start = _Decorrelation(jnp.concatenate([weights, weighted, identity], axis=1), identity, jnp.ones(size, bool))
    end, _ = lax.scan(take_out_largest, start, length=size - 1)
    return Basis(end.to_variables, end.rows[:, 2 * width :], has_variance=variances_of(end.rows) > floors)
