"""The ARFIMA process."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import as_array, is_traced, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Positive, Stationary, parameter
from jaxcredit.numerics import toeplitz
from jaxcredit.numerics.fourier import FourierGrid, make_fourier_grid

LARGEST_D = 0.499
_USUAL_MEMORY = 2048  # lags after which the ARMA part is taken to have died out, unless its roots say otherwise


class Forecast(NamedTuple):
    mean: Float[Array, " step"]
    std_error: Float[Array, " step"]


class ARFIMA(eqx.Module):
    """φ(B) (1 − B)ᵈ z = θ(B) a, with φ(B) = 1 − φ₁B − …, θ(B) = 1 − θ₁B − …, and white noise a.

    Attributes:
        ar: φ, with every root outside the unit circle. It may be empty.
        d: The long memory, between −0.5 and 0.5.
        ma: θ, likewise. Its sign is the opposite of statsmodels' and R's.
        sigma: The standard deviation of a.
    """

    ar: Float[Array, " p"] = parameter(Stationary(), default=())
    d: Scalar = parameter(Interval(-LARGEST_D, LARGEST_D), default=0.0)
    ma: Float[Array, " q"] = parameter(Stationary(), default=())
    sigma: Scalar = parameter(Positive(), default=1.0)

    def __post_init__(self) -> None:
        self.ar, self.ma = (jnp.atleast_1d(as_array(() if each is None else each)) for each in (self.ar, self.ma))

    def __check_init__(self) -> None:
        if (self.ar.ndim, self.d.ndim, self.ma.ndim, self.sigma.ndim) != (1, 0, 1, 0):
            raise InputError("ar and ma must be lists, and d and sigma single numbers.")
        require(self.d, lambda d: abs(d) < 0.5, "d must lie between -0.5 and 0.5; difference the series first")
        require(self.sigma, lambda sigma: (sigma > 0) & np.isfinite(sigma), "sigma must be positive")
        require(self.ar, lambda ar: largest_root(ar) < 1, "ar must be stationary")
        require(self.ma, lambda ma: largest_root(ma) < 1, "ma must be invertible")

    def spectral_density(self, frequencies: Any) -> Array:
        """σ² g(λ) / 2π at frequencies in radians, so that it integrates over (−π, π) to the variance."""
        return self._density(as_array(frequencies, "frequencies"))

    def impulse_response(self, length: int) -> Float[Array, " lag"]:
        """The effect of a unit innovation at lags 0 to `length` − 1."""
        require_whole(length, "length", 1)
        return self._impulse_response(length)

    def autocovariances(self, length: int) -> Float[Array, " lag"]:
        """At lags 0 to `length` − 1."""
        require_whole(length, "length", 1)
        return self.sigma**2 * self._autocovariances(length, self._memory())

    def log_likelihood(self, series: Any) -> Scalar:
        """Whittle's log-likelihood of one series, or of a column of independent ones, each with its own mean."""
        return self.log_likelihood_terms(series).sum()

    def log_likelihood_terms(self, series: Any) -> Float[Array, " frequency"]:
        """Each positive Fourier frequency's share of it."""
        series = as_array(series, "series")
        if series.ndim not in (1, 2) or len(series) < 3:
            raise InputError(f"series must have a row a date, and three or more; its shape is {series.shape}.")
        return self._series_terms(series.reshape(len(series), -1).T)

    def simulate(self, key: PRNGKeyArray, length: int) -> Float[Array, " time"]:
        """An exact draw of the stationary process, with mean zero, by circulant embedding."""
        require_whole(length, "length", 1)
        return self._simulate(key, 1, length, self._memory())[0]

    def forecast(self, series: Any, steps: int, mean: Any = None) -> Forecast:
        """The best linear forecast from the whole series, around `mean` (by default the series' own).

        The standard errors are those of an infinite past and known parameters.
        """
        require_whole(steps, "steps", 1)
        series = as_array(series, "series")
        if series.ndim != 1:
            raise InputError(f"series must be one series, not of shape {series.shape}. Use vmap for many.")
        return self._forecast(series, steps, None if mean is None else as_array(mean, "mean"), self._memory())

    def _observations(self, series: Array) -> Array:
        return jnp.isfinite(series).sum()

    def _memory(self) -> int:
        if is_traced(self.ar):
            return _USUAL_MEMORY
        lags = -25 / np.log(max(largest_root(np.asarray(self.ar)), 0.5))
        return int(np.clip(2 ** np.ceil(np.log2(lags)), _USUAL_MEMORY, 2**21))

    def _short_shape(self, frequencies: Array) -> Array:
        def gain(coefficients: Array) -> Array:
            angles = [lag * frequencies for lag in range(1, len(coefficients) + 1)]
            real = 1 - sum(c * jnp.cos(angle) for c, angle in zip(coefficients, angles, strict=True))
            return real**2 + sum(c * jnp.sin(angle) for c, angle in zip(coefficients, angles, strict=True)) ** 2

        return gain(self.ma) / gain(self.ar) * jnp.ones_like(frequencies)

    def _shape(self, frequencies: Array) -> Array:
        """The paper's g."""
        return self._short_shape(frequencies) * jnp.exp(
            -2 * self.d * jnp.log(jnp.maximum(jnp.abs(2 * jnp.sin(frequencies / 2)), 1e-300))
        )

    @cached_jit
    def _density(self, frequencies: Array) -> Array:
        return self.sigma**2 / (2 * jnp.pi) * self._shape(frequencies)

    def _expected_power(self, grid: FourierGrid, overlaps: Array | None) -> Array:
        """g at the positive Fourier frequencies. With gaps, what is left of it when unseen values count as zero.

        `overlaps` is the share of seen values that have a seen one at each circular lag.
        """
        shape = self._shape(grid.angles)
        if overlaps is None:
            return shape
        return jnp.where(grid.counts > 0, grid.forward(grid.backward(shape) * overlaps).real, 1.0)

    @cached_jit
    def _series_terms(self, series: Float[Array, "unit time"]) -> Array:
        seen, grid = ~jnp.isnan(series), make_fourier_grid(series.shape[1], series.shape[1])
        centred = jnp.where(seen, series - jnp.nanmean(series, axis=1, keepdims=True), 0.0)
        power = squared(grid.forward(centred)).sum(axis=0) / seen.sum()
        return whittle_terms(self, power, seen.sum(), overlaps_of(seen, grid), grid)

    @cached_jit
    def _impulse_response(self, length: int) -> Array:
        response = fractional_weights(-self.d, length)
        response -= sum(c * jnp.pad(response, (lag, 0))[:length] for lag, c in enumerate(self.ma, 1))

        def step(past: list[Scalar], value: Scalar) -> tuple[list[Scalar], Scalar]:
            value += sum(c * earlier for c, earlier in zip(self.ar, past, strict=True))
            return [value, *past][: len(past)], value

        return lax.scan(step, [jnp.zeros(())] * len(self.ar), response)[1]

    def _whitening(self, length: int) -> Array:
        """The filter that turns the series into its innovations: the impulse response of the inverse process."""
        return ARFIMA(self.ma, -self.d, self.ar)._impulse_response(length)

    def _embedding(self, length: int, memory: int) -> Array:
        """The eigenvalues of a circulant whose corner is the covariance. Fractional noise keeps them positive."""
        half = 1 << (length + memory - 1).bit_length()
        lags = np.arange(1, half + 1)
        ratios = jnp.cumprod((lags - 1 + self.d) / (lags - self.d))
        fractional = jnp.exp(gammaln(1 - 2 * self.d) - 2 * gammaln(1 - self.d)) * jnp.concatenate(
            [jnp.ones(1), ratios, ratios[-2::-1]]
        )
        return jnp.fft.rfft(fractional).real * self._short_shape(np.linspace(0, np.pi, half + 1))

    @cached_jit
    def _autocovariances(self, length: int, memory: int) -> Array:
        """For a sigma of one."""
        return jnp.fft.irfft(self._embedding(length, memory))[:length]

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, count: int, length: int, memory: int) -> Float[Array, "unit time"]:
        roots = jnp.sqrt(jnp.abs(self._embedding(length, memory)))
        noise = jr.normal(key, (count, 2 * len(roots) - 2))
        return self.sigma * jnp.fft.irfft(roots * jnp.fft.rfft(noise))[:, :length]

    @cached_jit
    def _forecast(self, series: Array, steps: int, mean: Scalar | None, memory: int) -> Forecast:
        mean = jnp.nanmean(series) if mean is None else mean
        extended = jnp.append(series - mean, jnp.full(steps, jnp.nan))
        filled = toeplitz.invert(self._autocovariances(len(extended), memory), jnp.ones(len(extended), bool)).fill(
            extended, ~jnp.isnan(extended)
        )
        since = jnp.argmax(~jnp.isnan(series[::-1]))  # missing last values lengthen the horizon
        errors = self.sigma * jnp.sqrt(jnp.cumsum(self._impulse_response(len(extended)) ** 2))
        return Forecast(mean + filled[-steps:], lax.dynamic_slice_in_dim(errors, since, steps))


def fractional_difference(series: Any, d: Any) -> Array:
    """(1 − B)ᵈ applied along the first axis, with zeros before the series. A negative d integrates."""
    series = as_array(series, "series")
    require(series, np.isfinite, "series must have no missing values, since each result uses all earlier ones")
    return _difference(series, as_array(d, "d"))


@cached_jit
def _difference(series: Array, d: Scalar) -> Array:
    return jnp.moveaxis(toeplitz.convolve(jnp.moveaxis(series, 0, -1), fractional_weights(d, len(series))), -1, 0)


def fractional_weights(d: Scalar, length: int) -> Array:
    lags = np.arange(1, length)
    return jnp.append(1.0, jnp.cumprod((lags - 1 - d) / lags))


def largest_root(coefficients: np.ndarray) -> float:
    """The largest modulus among the inverse roots of 1 − c₁z − …"""
    if not np.isfinite(coefficients).all():
        return np.inf
    return float(np.abs(np.roots(np.r_[1, -coefficients])).max(initial=0))


def squared(transformed: Array) -> Array:
    return transformed.real**2 + transformed.imag**2


def overlaps_of(seen: Array, grid: FourierGrid) -> Array:
    at_zero = (seen.sum(axis=1) ** 2).sum() / grid.length
    return (at_zero + grid.backward(squared(grid.forward(seen * 1.0)).sum(axis=0))) / seen.sum()


def whittle_terms(model: ARFIMA, power: Array, cells: Scalar, overlaps: Array | None, grid: FourierGrid) -> Array:
    """Of a pooled periodogram over `cells` values. The term ln g stays: it sums to zero only in the limit."""
    expected = model.sigma**2 * model._expected_power(grid, overlaps)
    return -cells / grid.length * grid.counts * (jnp.log(2 * jnp.pi * expected) + power / expected) / 2
