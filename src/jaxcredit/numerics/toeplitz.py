"""Solving with a stationary series' covariance in O(T log T), by the formula of Gohberg and Semencul.

With a the best linear predictor's filter of order T − 1, Σ⁻¹ = AᵀA − BᵀB for two lower triangular Toeplitz
matrices: A is made of a, and B of a reversed and delayed. Each is a convolution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Complex, Float
from scipy.fft import next_fast_len

from jaxcredit._types import Array

Series = Float[Array, "*batch time"]

_MOST_STEPS = 500


def transform(series: Series) -> Complex[Array, "*batch frequency"]:
    """The Fourier transform, with room for a convolution not to wrap around."""
    return jnp.fft.rfft(series, 2 * next_fast_len(series.shape[-1], real=True))


def restore(transformed: Array, length: int) -> Series:
    return jnp.fft.irfft(transformed)[..., :length]


class Precision(NamedTuple):
    """Σ⁻¹, as the transforms of A's and B's first columns."""

    filters: Complex[Array, "2 frequency"]

    def halves(self, series: Series) -> Float[Array, "*batch 2 time"]:
        """A u and B u. The product uᵀ Σ⁻¹ v is that of the first halves less that of the second."""
        return restore(transform(series)[..., None, :] * self.filters, series.shape[-1])

    def times(self, series: Series) -> Series:
        back = transform(self.halves(series)) * self.filters.conj()
        return restore(back[..., 0, :] - back[..., 1, :], series.shape[-1])

    def shifted_norms(self, pattern: Series) -> Series:
        """pᵀ Σ⁻¹ p for the pattern started at each date."""
        squares = self.halves(pattern) ** 2
        return jnp.cumsum(squares[..., 0, :] - squares[..., 1, :], axis=-1)[..., ::-1]

    def fill(self, series: Float[Array, " time"], seen: Bool[Array, " time"] | None) -> Float[Array, " time"]:
        """The series with each unseen value at its expectation. Σ⁻¹ then acts as the inverse over the seen dates."""
        if seen is None:
            return series
        known = jnp.where(seen, series, 0.0)

        def solve() -> Array:
            return cg(
                lambda x: ~seen * self.times(~seen * x), ~seen * -self.times(known), tol=1e-8, maxiter=_MOST_STEPS
            )[0]

        return known + lax.cond(seen.all() | ~known.any(), lambda: jnp.zeros_like(known), solve)


def invert(autocovariances: Float[Array, " time"]) -> Precision:
    """Find the filter by conjugate gradients, with T. Chan's circulant as the preconditioner."""
    length, lags = len(autocovariances), jnp.arange(len(autocovariances))
    spectrum = 2 * transform(autocovariances).real - autocovariances[0]
    nearest = 2 * jnp.fft.rfft(autocovariances * (1 - lags / length)).real - autocovariances[0]
    column, _ = cg(
        lambda x: restore(transform(x) * spectrum, length),
        (lags == 0).astype(float),
        M=lambda x: jnp.fft.irfft(jnp.fft.rfft(x) / nearest, length),
        tol=1e-11,
        maxiter=_MOST_STEPS,
    )
    forward = column / jnp.sqrt(column[0])
    return Precision(transform(jnp.stack([forward, jnp.append(0.0, forward[:0:-1])])))
