"""Solving with a stationary series' covariance in O(T log T), by the formula of Gohberg and Semencul.

With a the best linear predictor's filter of order T − 1, Σ⁻¹ = AᵀA − BᵀB for two lower triangular Toeplitz
matrices: A is made of a, and B of a reversed and delayed. Each is a convolution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Complex, Float
from scipy.fft import next_fast_len

from jaxcredit._base.types import Array
from jaxcredit.numerics.linalg import unrolled_sum

Series = Float[Array, "*batch time"]

_MOST_STEPS = 500
_LONGEST_BY_LEVINSON = 8192  # its T² steps are the quicker up to here, and do not slow down near a unit root


def transform(series: Series) -> Complex[Array, "*batch frequency"]:
    """The Fourier transform, with room for a convolution not to wrap around."""
    return jnp.fft.rfft(series, 2 * next_fast_len(series.shape[-1], real=True))


def restore(transformed: Array, length: int) -> Series:
    return jnp.fft.irfft(transformed)[..., :length]


class Precision(NamedTuple):
    """Σ⁻¹, as the transforms of A's and B's first columns. With `roots` it is AᵀWA, for W their squares."""

    filters: Complex[Array, "half frequency"]
    live: Bool[Array, " time"]  # false on any padding after the T dates
    roots: Float[Array, " time"] | None = None

    @property
    def signs(self) -> np.ndarray:
        return np.array([[1.0], [-1.0]])[: len(self.filters)]

    def halves(self, series: Series, power: int = 1) -> Float[Array, "*batch half time"]:
        """A u and B u. The product uᵀ Σ⁻¹ v is that of the first halves less that of the second."""
        weights = self.live if self.roots is None else self.live * self.roots**power
        return restore(transform(series)[..., None, :] * self.filters, series.shape[-1]) * weights

    def times(self, series: Series) -> Series:
        back = transform(self.halves(series, 2)) * self.filters.conj() * self.signs
        return restore(unrolled_sum(back, axis=-2), series.shape[-1]) * self.live

    def shifted_norms(self, pattern: Series) -> Series:
        """pᵀ Σ⁻¹ p for the pattern started at each date."""
        squares = unrolled_sum(self.halves(pattern, 0) ** 2 * self.signs, axis=-2)
        if self.roots is None:
            return jnp.cumsum(squares, axis=-1)[..., _dates_left(self.live) - 1]
        return restore(transform(squares).conj() * transform(self.live * self.roots**2), len(self.live))

    def fill(self, series: Float[Array, " time"], seen: Bool[Array, " time"] | None) -> Float[Array, " time"]:
        """The series with each unseen value at its expectation. Σ⁻¹ then acts as the inverse over the seen dates."""
        if seen is None:
            return series
        known, unseen = jnp.where(seen, series, 0.0), self.live & ~seen

        def solve() -> Array:
            pull = unseen * -self.times(known)
            return cg(lambda x: unseen * self.times(unseen * x), pull, tol=1e-8, maxiter=_MOST_STEPS)[0]

        return known + lax.cond(unseen.any() & known.any(), solve, lambda: jnp.zeros_like(known))


def invert(autocovariances: Float[Array, " time"], live: Bool[Array, " time"]) -> Precision:
    solve = _by_levinson if len(live) <= _LONGEST_BY_LEVINSON else _by_conjugate_gradients
    column, lags = solve(autocovariances, live), jnp.arange(len(live))
    forward = column / jnp.sqrt(column[0])
    backward = jnp.where(live & (lags > 0), forward[_dates_left(live) % len(live)], 0.0)
    return Precision(transform(jnp.stack([forward, backward])), live)


def convolve(series: Series, weights: Series) -> Series:
    """With zeros before the series."""
    return restore(transform(series) * transform(weights), series.shape[-1])


def _by_levinson(autocovariances: Series, live: Array) -> Series:
    """The first column of Σ⁻¹, in T steps."""

    def step(carry: tuple[Series, Series, Array], needed: Array) -> tuple[tuple[Series, Series, Array], None]:
        forward, backward, variance = carry
        delayed = jnp.pad(backward[:-1], (1, 0))
        partial = needed * (delayed * autocovariances).sum() / variance
        return (forward - partial * delayed, delayed - partial * forward, variance * (1 - partial**2)), None

    first = (jnp.arange(len(live)) == 0).astype(float)
    forward, _, variance = lax.scan(step, (first, first, autocovariances[0]), live[1:])[0]
    return forward / variance


def _by_conjugate_gradients(autocovariances: Series, live: Array) -> Series:
    """The same in O(T log T), with the Fejér-smoothed spectrum as the preconditioner."""
    length, lags = len(live), jnp.arange(len(live))
    spectrum = 2 * transform(autocovariances).real - autocovariances[0]
    smoothed = 2 * transform(autocovariances * jnp.maximum(1 - lags / live.sum(), 0)).real - autocovariances[0]
    return cg(
        lambda x: restore(transform(x) * spectrum, length) * live,
        (lags == 0).astype(float),
        M=lambda x: restore(transform(x) / smoothed, length) * live,
        tol=1e-10,
        maxiter=_MOST_STEPS,
    )[0]


def _dates_left(live: Array) -> Array:
    """T − t, and 1 on the padding."""
    return jnp.maximum(live.sum() - jnp.arange(len(live)), 1)
