"""Products with the inverse of a stationary series' covariance matrix, in O(T log T).

The covariance Σ of T consecutive values is a Toeplitz matrix. Let x be the first column of Σ⁻¹, and a = x / √x₀. The
formula of Gohberg and Semencul (1972) is

    Σ⁻¹ = AᵀA − BᵀB

where A and B are lower triangular Toeplitz matrices, with the first columns (a₀, a₁, …, a_{T−1}) and
(0, a_{T−1}, …, a₁). A product with such a matrix is a convolution, so it costs a few Fourier transforms.

`invert` finds x and returns a `ToeplitzPrecision`, which does the products. Series may be padded: `active` is true on
the T real dates and false on the padding after them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Complex, Float, Int
from scipy.fft import next_fast_len

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.linalg import unrolled_sum

Series = Float[Array, "*batch time"]
DateMask = Bool[Array, " time"]

_LONGEST_BY_LEVINSON = 8192  # its T² work is the quicker up to here, and does not slow down near a unit root
_MOST_STEPS = 500  # of conjugate gradients, which bounds the time spent on a nearly singular Σ
# Relative residuals at which conjugate gradients stop. Every later product rests on x, so x gets the tighter one.
_FIRST_COLUMN_TOLERANCE = 1e-10
_FILL_TOLERANCE = 1e-8


def transform(series: Series) -> Complex[Array, "*batch frequency"]:
    """The Fourier transform, after enough zeros that a convolution does not wrap around."""
    return jnp.fft.rfft(series, 2 * next_fast_len(series.shape[-1], real=True))


def inverse_transform(transformed: Complex[Array, "*batch frequency"], length: int) -> Series:
    """The first `length` values of the series that has this `transform`."""
    return jnp.fft.irfft(transformed)[..., :length]


def convolve(series: Series, weights: Series) -> Series:
    """Σᵢ weightsᵢ seriesₜ₋ᵢ at each date t, with zeros before the series."""
    return inverse_transform(transform(series) * transform(weights), series.shape[-1])


class ToeplitzPrecision(NamedTuple):
    """Σ⁻¹ as an operator. It has two forms.

    With two filters it is the exact AᵀA − BᵀB. With one filter it is AᵀW²A, for a series whose innovations A u are
    independent and have the standard deviations 1 / Wₜₜ.
    """

    filters: Complex[Array, "filter frequency"]  # the transforms of the first columns of A and, if there is one, B
    active: DateMask
    inverse_scales: Float[Array, " time"] | None = None  # the diagonal of W; None for the identity

    @property
    def signs(self) -> Float[np.ndarray, "filter 1"]:
        """The sign of each filter's term in Σ⁻¹."""
        return np.array([[1.0], [-1.0]])[: len(self.filters)]

    def weights(self, power: int = 1) -> Float[Array, " time"]:
        """The diagonal of W to a power, and zero on the padding."""
        return 1.0 * self.active if self.inverse_scales is None else self.active * self.inverse_scales**power

    def filtered(self, series: Series, weight_power: int = 1) -> Float[Array, "*batch filter time"]:
        """A u and B u, times W to the given power. At a power of one, uᵀΣ⁻¹v = Σ signs · filtered(u) · filtered(v)."""
        unweighted = inverse_transform(transform(series)[..., None, :] * self.filters, series.shape[-1])
        return unweighted * self.weights(weight_power)

    def times(self, series: Series) -> Series:
        """Σ⁻¹u. A product with Aᵀ or Bᵀ is one with the conjugate of the filter's transform."""
        terms = transform(self.filtered(series, weight_power=2)) * self.filters.conj() * self.signs
        return inverse_transform(unrolled_sum(terms, axis=-2), series.shape[-1]) * self.active

    def shifted_norms(self, filtered_pattern: Float[Array, "*batch filter time"]) -> Series:
        """pᵀΣ⁻¹p at each date s, where p is a pattern delayed to start at s. The argument is A p and B p at s = 0.

        Delaying p only delays A p and B p. So the norm at s is a sum over the first T − s terms of one series.
        """
        squares = unrolled_sum(filtered_pattern**2 * self.signs, axis=-2)
        if self.inverse_scales is None:
            return jnp.cumsum(squares, axis=-1)[..., _dates_remaining(self.active) - 1]
        # Term i then has the weight W² of date s + i, which makes the sum a cross-correlation.
        correlation = transform(squares).conj() * transform(self.weights(2))
        return inverse_transform(correlation, len(self.active))

    def fill(self, series: Float[Array, " time"], observed: DateMask | None) -> Float[Array, " time"]:
        """The series with each missing value replaced by its expectation, given the observed ones.

        With m the missing dates and o the observed ones, that expectation solves (Σ⁻¹)ₘₘ uₘ = −(Σ⁻¹)ₘₒ uₒ. On a series
        so filled, Σ⁻¹ acts as the inverse of the covariance of the observed dates alone.
        """
        if observed is None:
            return series
        known = jnp.where(observed, series, 0.0)
        missing = self.active & ~observed

        def missing_block_times(values: Series) -> Series:
            return missing * self.times(missing * values)

        def solve() -> Series:
            right_side = missing * -self.times(known)
            expectations, _ = cg(missing_block_times, right_side, tol=_FILL_TOLERANCE, maxiter=_MOST_STEPS)
            return expectations

        return known + lax.cond(missing.any() & known.any(), solve, lambda: jnp.zeros_like(known))


def invert(autocovariances: Float[Array, " time"], active: DateMask) -> ToeplitzPrecision:
    """Σ⁻¹ over the active dates, from the autocovariances at lags 0, 1, …"""
    padded_length = len(active)
    if padded_length <= _LONGEST_BY_LEVINSON:
        x = _first_column_by_levinson(autocovariances, active)
    else:
        x = _first_column_by_conjugate_gradients(autocovariances, active)
    a = x / jnp.sqrt(x[0])
    reversed_a = a[_dates_remaining(active) % padded_length]
    b = jnp.where(active & (jnp.arange(padded_length) > 0), reversed_a, 0.0)
    return ToeplitzPrecision(transform(jnp.stack([a, b])), active)


def from_whitening(whitening: Float[Array, " time"], active: DateMask) -> ToeplitzPrecision:
    """AᵀA, where A convolves with the filter that turns the series into its innovations."""
    return ToeplitzPrecision(transform(whitening)[None], active)


class _LevinsonState(NamedTuple):
    """The best linear predictor from so many lags."""

    forward: Series  # the filter that gives its error: 1, and then minus its coefficients
    backward: Series  # the same in reverse
    error_variance: Scalar


def _first_column_by_levinson(autocovariances: Series, active: DateMask) -> Series:
    """By the Durbin-Levinson recursion: x is the prediction-error filter of order T − 1 over the error's variance."""

    def add_lag(state: _LevinsonState, is_active: Array) -> tuple[_LevinsonState, None]:
        delayed = jnp.pad(state.backward[:-1], (1, 0))
        partial_autocorrelation = is_active * (delayed * autocovariances).sum() / state.error_variance
        longer = _LevinsonState(
            forward=state.forward - partial_autocorrelation * delayed,
            backward=delayed - partial_autocorrelation * state.forward,
            error_variance=state.error_variance * (1 - partial_autocorrelation**2),
        )
        return longer, None

    impulse = (jnp.arange(len(active)) == 0).astype(float)
    no_lags = _LevinsonState(forward=impulse, backward=impulse, error_variance=autocovariances[0])
    predictor, _ = lax.scan(add_lag, no_lags, active[1:])
    return predictor.forward / predictor.error_variance


def _first_column_by_conjugate_gradients(autocovariances: Series, active: DateMask) -> Series:
    """By solving Σ x = (1, 0, …)ᵀ in steps of O(T log T).

    The preconditioner divides by the spectrum as smoothed by Fejér's kernel, which is always positive.
    """
    padded_length = len(active)
    lags = jnp.arange(padded_length)
    taper = jnp.maximum(1 - lags / active.sum(), 0)
    spectrum = 2 * transform(autocovariances).real - autocovariances[0]
    smoothed_spectrum = 2 * transform(autocovariances * taper).real - autocovariances[0]

    def covariance_times(values: Series) -> Series:
        return inverse_transform(transform(values) * spectrum, padded_length) * active

    def precondition(values: Series) -> Series:
        return inverse_transform(transform(values) / smoothed_spectrum, padded_length) * active

    impulse = (lags == 0).astype(float)
    x, _ = cg(covariance_times, impulse, M=precondition, tol=_FIRST_COLUMN_TOLERANCE, maxiter=_MOST_STEPS)
    return x


def _dates_remaining(active: DateMask) -> Int[Array, " time"]:
    """T − t at each date t = 0, 1, …, and 1 on the padding."""
    return jnp.maximum(active.sum() - jnp.arange(len(active)), 1)
