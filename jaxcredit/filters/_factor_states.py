"""The state of a few independent factors, with its two updates, as lists of scalars.

Under autodiff each scalar becomes one vector of derivatives, which XLA compiles several times faster than arrays with
short trailing axes.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.types import Array
from jaxcredit.processes.internal import Step

_UNINFORMATIVE = 1e150  # the noise variance of a cell that is not used


class Gaussian(NamedTuple):
    mean: Float[Array, "*time factor"]
    covariance: Float[Array, "*time factor factor"]


class CovarianceForm(NamedTuple):
    """The covariance itself. A third faster, it loses the digits by which a prior variance exceeds a noise variance."""

    mean: list[Array]
    covariance: list[list[Array]]

    @staticmethod
    def independent(mean: Array, variance: Array) -> "CovarianceForm":
        return CovarianceForm(list(mean), list(map(list, variance * jnp.eye(len(mean)))))

    def gaussian(self) -> Gaussian:
        return Gaussian(*(jnp.moveaxis(jnp.array(part), -1, 0) for part in self))

    def observe(
        self, value: Array, loading: list[Array], noise: Array, used: Any
    ) -> tuple["CovarianceForm", Array, Array]:
        shared = [_dot(row, loading) for row in self.covariance]
        error, variance = value - _dot(loading, self.mean), _dot(shared, loading) + noise
        gain = [each * (used / variance) for each in shared]
        mean = [old + each * error for old, each in zip(self.mean, gain, strict=True)]
        covariance = _symmetric(lambda i, j: self.covariance[i][j] - gain[i] * shared[j], len(mean))
        return CovarianceForm(mean, covariance), error, variance

    def advance(self, step: Step) -> "CovarianceForm":
        def entry(i: int, j: int) -> Array:
            carried = step.decay[i] * step.decay[j] * self.covariance[i][j]
            return carried + step.variance[i] + step.variance_slope[i] * self.mean[i] if i == j else carried

        size = len(self.mean)
        return CovarianceForm(
            [step.shift[i] + step.decay[i] * self.mean[i] for i in range(size)], _symmetric(entry, size)
        )


class UDForm(NamedTuple):
    """The covariance as U D Uᵀ (Bierman, 1977). No update subtracts variances, so a vague prior costs no digits."""

    mean: list[Array]
    columns: list[list[Array]]  # of U, above its unit diagonal
    diagonal: list[Array]

    @staticmethod
    def independent(mean: Array, variance: Array) -> "UDForm":
        return UDForm(list(mean), [[jnp.zeros(())] * j for j in range(len(mean))], list(variance))

    def gaussian(self) -> Gaussian:
        one = jnp.ones_like(self.mean[0])
        columns = [[*above, one] + [0 * one] * (len(self.mean) - len(above) - 1) for above in self.columns]
        upper = jnp.stack([jnp.stack(column, axis=-1) for column in columns], axis=-1)
        scaled = upper * jnp.stack(self.diagonal, axis=-1)[..., None, :]
        return Gaussian(jnp.stack(self.mean, axis=-1), (scaled[..., None, :] * upper[..., None, :, :]).sum(axis=-1))

    def observe(self, value: Array, loading: list[Array], noise: Array, used: Any) -> tuple["UDForm", Array, Array]:
        variance, shared, columns, diagonal = jnp.where(used, noise, _UNINFORMATIVE), list[Array](), [], []
        for j, (above, own) in enumerate(zip(self.columns, self.diagonal, strict=True)):
            seen = _total([loading[j], *map(jnp.multiply, above, loading)])
            weighted = own * seen
            before, variance = variance, variance + weighted * seen
            columns.append([entry - seen / _or_one(before) * each for entry, each in zip(above, shared, strict=True)])
            shared = [*(each + entry * weighted for entry, each in zip(above, shared, strict=True)), weighted]
            last = j == len(loading) - 1
            diagonal.append(own * (before / variance if last else _or_one(variance) ** -1 * (before + (variance <= 0))))
        error = value - _dot(loading, self.mean)
        mean = [old + each * (error / variance) for old, each in zip(self.mean, shared, strict=True)]
        return UDForm(mean, columns, diagonal), error, variance

    def advance(self, step: Step) -> "UDForm":
        """Thornton's update: the factors are rows of weights on old sources and shocks, made orthogonal in turn."""
        size = len(self.mean)
        weights = [*self.diagonal, *(step.variance[i] + step.variance_slope[i] * self.mean[i] for i in range(size))]
        rows = [
            {i: step.decay[i], size + i: 1.0} | {j: step.decay[i] * self.columns[j][i] for j in range(i + 1, size)}
            for i in range(size)
        ]
        columns, diagonal = list[list[Array]](), list[Array]()
        while rows:
            pivot = rows.pop()
            weighted = {source: weights[source] * entry for source, entry in pivot.items()}
            variance = _total(weighted[source] * pivot[source] for source in pivot)
            above = [_total(weighted[k] * row[k] for k in pivot if k in row) / _or_one(variance) for row in rows]
            for row, share in zip(rows, above, strict=True):
                row |= {source: row.get(source, 0.0) - share * entry for source, entry in pivot.items()}
            columns, diagonal = [above, *columns], [variance, *diagonal]
        return UDForm([step.shift[i] + step.decay[i] * self.mean[i] for i in range(size)], columns, diagonal)


def _total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


def _or_one(variance: Array) -> Array:
    """For a divisor that is zero only where its numerator is."""
    return jnp.where(variance > 0, variance, 1.0)


def _dot(left: list[Array], right: list[Array]) -> Array:
    return _total(map(jnp.multiply, left, right))


def _symmetric(entry: Callable[[int, int], Array], size: int) -> list[list[Array]]:
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
