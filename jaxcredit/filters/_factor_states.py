"""The normal law of a few factors, in two forms, each with the Kalman filter's two steps.

The factors x have the mean x̂ and the covariance P. `update` conditions them on one cell y, and `predict` moves them to
the next date:

    y  = hᵀx + noise              the noise has variance r
    x′ = d + A x + w              w has the covariance Q

A and Q are diagonal. In a `Step`, d is `shift`, A is `decay`, and Q is `variance` + `variance_slope` x̂.
`CovarianceForm` holds P itself, and `UDForm` a factorisation of it. `_factor_kalman` runs either over the dates.

Vectors and matrices are Python lists of scalars, so the loops below run while JAX traces, and leave straight-line code.
Under autodiff each scalar becomes one vector of derivatives, which XLA compiles several times faster than arrays with
short trailing axes. Once `lax.scan` has stacked the dates, each "scalar" is an array over time.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.processes.internal import Step

# The noise variance that `UDForm` gives a cell that is not used. The cell then changes nothing, to rounding, and the
# square of this variance, which derivatives need, is still finite.
_UNINFORMATIVE_VARIANCE = 1e150

# A variable as a sum of independent sources: each source's number, with its coefficient. Zeros are left out.
_Combination = dict[int, Scalar]


class Gaussian(NamedTuple):
    """A normal law of the factors, as arrays."""

    mean: Float[Array, "*time factor"]
    covariance: Float[Array, "*time factor factor"]


class CellUpdate(NamedTuple):
    """The result of conditioning on one cell."""

    state: "FactorState"
    innovation: Scalar  # v = y − hᵀx̂
    innovation_variance: Scalar  # F = hᵀP h + r


class CovarianceForm(NamedTuple):
    """The textbook's form, which holds P itself.

    It is a third faster than `UDForm`. But its update subtracts variances, so a prior variance of 10ᵏ times the noise
    variance costs k digits.
    """

    mean: list[Scalar]
    covariance: list[list[Scalar]]

    @staticmethod
    def independent(mean: Float[Array, " factor"], variance: Float[Array, " factor"]) -> "CovarianceForm":
        """The law of independent factors."""
        covariance = variance * jnp.eye(len(mean))
        return CovarianceForm(list(mean), [list(row) for row in covariance])

    def to_gaussian(self) -> Gaussian:
        """As arrays, from a state that `lax.scan` has stacked over time."""
        return Gaussian(
            mean=jnp.moveaxis(jnp.array(self.mean), -1, 0),
            covariance=jnp.moveaxis(jnp.array(self.covariance), -1, 0),
        )

    def update(self, y: Scalar, h: list[Scalar], r: Scalar, used: Array | bool) -> CellUpdate:
        """Kalman's update on one cell.

        The gain K is zero for a cell that is not `used`. Otherwise:

            v = y − hᵀx̂      F = hᵀP h + r      K = P h / F
            x̂⁺ = x̂ + K v     P⁺ = P − K (P h)ᵀ
        """
        size = len(self.mean)
        Ph = [_dot(row, h) for row in self.covariance]
        v = y - _dot(h, self.mean)
        F = _dot(Ph, h) + r
        K = [Ph[i] * (used / F) for i in range(size)]
        mean = [self.mean[i] + K[i] * v for i in range(size)]
        covariance = _symmetric_matrix(lambda i, j: self.covariance[i][j] - K[i] * Ph[j], size)
        return CellUpdate(CovarianceForm(mean, covariance), innovation=v, innovation_variance=F)

    def predict(self, step: Step) -> "CovarianceForm":
        """The law at the next date, with P′ = A P A + Q."""

        def next_covariance(i: int, j: int) -> Scalar:
            APA = step.decay[i] * step.decay[j] * self.covariance[i][j]
            if i != j:
                return APA
            return APA + step.variance[i] + step.variance_slope[i] * self.mean[i]

        return CovarianceForm(_next_mean(self.mean, step), _symmetric_matrix(next_covariance, len(self.mean)))


class UDForm(NamedTuple):
    """P = U D Uᵀ, with U upper triangular with ones on its diagonal, and D diagonal (Bierman, 1977).

    That is, x = x̂ + U z, for independent z with the variances D. Neither step subtracts variances, so a vague prior
    costs no digits, and no variance can turn negative.
    """

    mean: list[Scalar]
    columns: list[list[Scalar]]  # U above its diagonal: columns[j][i] is U[i, j], for i < j
    diagonal: list[Scalar]  # of D

    @staticmethod
    def independent(mean: Float[Array, " factor"], variance: Float[Array, " factor"]) -> "UDForm":
        """The law of independent factors, for which U is the identity."""
        zero = jnp.zeros(())
        columns = [[zero] * j for j in range(len(mean))]
        return UDForm(list(mean), columns, list(variance))

    def to_gaussian(self) -> Gaussian:
        """As arrays, with P multiplied out."""
        size = len(self.mean)
        one = jnp.ones_like(self.mean[0])
        zero = 0 * one
        full_columns = [[*column, one] + [zero] * (size - j - 1) for j, column in enumerate(self.columns)]
        U = jnp.stack([jnp.stack(column, axis=-1) for column in full_columns], axis=-1)
        UD = U * jnp.stack(self.diagonal, axis=-1)[..., None, :]
        UDUt = (UD[..., None, :] * U[..., None, :, :]).sum(axis=-1)
        return Gaussian(mean=jnp.stack(self.mean, axis=-1), covariance=UDUt)

    def update(self, y: Scalar, h: list[Scalar], r: Scalar, used: Array | bool) -> CellUpdate:
        """Bierman's update on one cell. A cell that is not `used` gets an enormous noise variance.

        The cell loads on z by f = Uᵀh. Let g = D f, and let α[j] be the variance that the noise and z[0] to z[j] give
        the cell, starting from α[−1] = r. Then for each column j in turn, and each row i < j:

            α[j]     = α[j − 1] + f[j] g[j]
            D⁺[j]    = D[j] α[j − 1] / α[j]
            U⁺[i, j] = U[i, j] − b[i] f[j] / α[j − 1]
            b[i]     ← b[i] + U[i, j] g[j],   and b[j] = g[j]

        At the end b = P h, and α is the innovation's variance F. So x̂⁺ = x̂ + b v / F, with v = y − hᵀx̂.
        """
        size = len(self.mean)
        alpha = jnp.where(used, r, _UNINFORMATIVE_VARIANCE)
        b: list[Scalar] = []
        columns = []
        diagonal = []
        for j, column in enumerate(self.columns):
            f = _sum([h[j], *(jnp.multiply(column[i], h[i]) for i in range(j))])
            g = self.diagonal[j] * f
            previous_alpha = alpha
            alpha = previous_alpha + g * f
            diagonal.append(self.diagonal[j] * _variance_ratio(previous_alpha, alpha, is_last=j == size - 1))
            columns.append([column[i] - f / _one_if_zero(previous_alpha) * b[i] for i in range(j)])
            b = [b[i] + column[i] * g for i in range(j)]
            b.append(g)

        v = y - _dot(h, self.mean)
        mean = [self.mean[i] + b[i] * (v / alpha) for i in range(size)]
        return CellUpdate(UDForm(mean, columns, diagonal), innovation=v, innovation_variance=alpha)

    def predict(self, step: Step) -> "UDForm":
        """The law at the next date, by Thornton's update.

        Less its mean, x′ is A U z + w. So each factor is a combination of independent sources: the z, numbered from 0,
        and then the shocks w. Making those combinations uncorrelated gives U′ and D′.
        """
        size = len(self.mean)
        shock_variances = [step.variance[i] + step.variance_slope[i] * self.mean[i] for i in range(size)]
        factors = []
        for i in range(size):
            factor = {i: step.decay[i], size + i: 1.0}  # on z[i], since U[i, i] = 1, and on w[i]
            for j in range(i + 1, size):
                factor[j] = step.decay[i] * self.columns[j][i]
            factors.append(factor)
        columns, diagonal = _weighted_gram_schmidt(factors, source_variances=self.diagonal + shock_variances)
        return UDForm(_next_mean(self.mean, step), columns, diagonal)


FactorState = CovarianceForm | UDForm


def _variance_ratio(previous_alpha: Scalar, alpha: Scalar, *, is_last: bool) -> Scalar:
    """α[j − 1] / α[j] in Bierman's update.

    Both are zero if the cell has no noise and has not loaded on any z yet. It then says nothing about z[j], so the
    ratio is 1. At the last column that case leaves the cell no variance and no density, and the ratio is left as NaN.
    """
    if is_last:
        return previous_alpha / alpha
    return _one_if_zero(alpha) ** -1 * (previous_alpha + (alpha <= 0))


def _weighted_gram_schmidt(
    rows: list[_Combination], source_variances: list[Scalar]
) -> tuple[list[list[Scalar]], list[Scalar]]:
    """The `columns` of U and the `diagonal` of D, where U D Uᵀ is the covariance of the rows.

    From the last row j to the first, each earlier row i is regressed on row j, and replaced by its residual:

        D[j] = var(row j)      U[i, j] = cov(row i, row j) / D[j]      row i ← row i − U[i, j] row j

    The covariance of two rows is the sum, over their common sources, of both coefficients times the source's variance.
    """
    residuals = [dict(row) for row in rows]
    columns: list[list[Scalar]] = []
    diagonal: list[Scalar] = []
    while residuals:
        pivot = residuals.pop()
        weighted_pivot = {source: source_variances[source] * pivot[source] for source in pivot}
        variance = _sparse_dot(weighted_pivot, pivot)
        slopes = [_sparse_dot(weighted_pivot, row) / _one_if_zero(variance) for row in residuals]
        for row, slope in zip(residuals, slopes, strict=True):
            for source, coefficient in pivot.items():
                row[source] = row.get(source, 0.0) - slope * coefficient
        columns.insert(0, slopes)
        diagonal.insert(0, variance)
    return columns, diagonal


def _next_mean(mean: list[Scalar], step: Step) -> list[Scalar]:
    """x̂′ = d + A x̂."""
    return [step.shift[i] + step.decay[i] * mean[i] for i in range(len(mean))]


def _one_if_zero(variance: Scalar) -> Scalar:
    """For a divisor that is zero only where its numerator is."""
    return jnp.where(variance > 0, variance, 1.0)


def _sum(terms: Iterable[Scalar]) -> Scalar:
    """Unlike the built-in `sum`, it traces no addition of a starting zero."""
    return reduce(jnp.add, terms)


def _dot(left: list[Scalar], right: list[Scalar]) -> Scalar:
    return _sum(map(jnp.multiply, left, right))


def _sparse_dot(left: _Combination, right: _Combination) -> Scalar:
    return _sum(left[source] * right[source] for source in left if source in right)


def _symmetric_matrix(entry: Callable[[int, int], Scalar], size: int) -> list[list[Scalar]]:
    """A matrix from `entry(i, j)` for j ≤ i. Computing each pair once halves the work, and keeps the symmetry exact."""
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
