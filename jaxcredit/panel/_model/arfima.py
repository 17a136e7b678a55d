"""The ARFIMA process, and Whittle's likelihood of a periodogram under it.

Public methods check their arguments and call a compiled private method. The kernels call the private ones directly.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Complex, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Positive, Stationary, parameter
from jaxcredit.numerics import toeplitz
from jaxcredit.numerics.fourier import FourierGrid, Waves, make_fourier_grid

ArmaOrder = tuple[int, int]  # (p, q), the numbers of AR and MA lags
ByFrequency = Float[Array, " frequency"]
ByLag = Float[Array, " lag"]

LARGEST_D = 0.499  # the variance is infinite at 0.5

# Autocovariances take the ARMA part to have died out after some lags, its memory. The memory sets the size of an FFT.
_USUAL_MEMORY = 2048  # enough for AR roots up to about 0.99, so nearly all models share one compiled program
_LONGEST_MEMORY = 2**21  # bounds the arrays at tens of megabytes
_NEGLIGIBLE_LOG = -25  # an autocorrelation of exp(−25), about 1e-11, has died out


class Forecast(NamedTuple):
    """A forecast of one series, with one entry a step ahead.

    Attributes:
        mean: The best linear forecast, in the units of the series.
        std_error: The standard deviation of its error, in the same units.
    """

    mean: Float[Array, " step"]
    std_error: Float[Array, " step"]


class ARFIMA(eqx.Module):
    """A stationary process with short and long memory: ARFIMA(p, d, q).

    With B the operator that delays a series by one date, and white noise a of standard deviation σ, the process v is

        φ(B) (1 − B)ᵈ v = θ(B) a
        φ(B) = 1 − φ₁B − φ₂B² − …
        θ(B) = 1 − θ₁B − θ₂B² − …

    Its spectral density at the frequency λ is σ² g(λ) / 2π, where, with z = exp(−iλ),

        g(λ) = abs(θ(z) / φ(z))² (2 sin(λ / 2))^(−2d)

    Attributes:
        ar: φ₁, φ₂, …, as a number or a list, which may be empty. Every root of φ must lie outside the unit circle.
        d: The long memory, between −0.5 and 0.5. At 0 the process is ARMA. Above 0 its autocorrelations fall only as a
            power of the lag.
        ma: θ₁, θ₂, …, as a number or a list, which may be empty. Every root of θ must lie outside the unit circle. The
            sign is the opposite of statsmodels' and R's.
        sigma: σ, in the units of the series.

    Raises:
        InputError: If the process is not stationary and invertible.
    """

    ar: Float[Array, " p"] = parameter(Stationary(), default=())
    d: Scalar = parameter(Interval(-LARGEST_D, LARGEST_D), default=0.0)
    ma: Float[Array, " q"] = parameter(Stationary(), default=())
    sigma: Scalar = parameter(Positive(), default=1.0)

    def __post_init__(self) -> None:
        self.ar = _as_coefficients(self.ar)
        self.ma = _as_coefficients(self.ma)

    def __check_init__(self) -> None:
        if (self.ar.ndim, self.d.ndim, self.ma.ndim, self.sigma.ndim) != (1, 0, 1, 0):
            raise InputError("ar and ma must be lists, and d and sigma single numbers.")
        require(self.d, lambda d: abs(d) < 0.5, "d must lie between -0.5 and 0.5; difference the series first")
        require(self.sigma, lambda sigma: (sigma > 0) & np.isfinite(sigma), "sigma must be positive")
        require(self.ar, lambda ar: largest_inverse_root(ar) < 1, "ar must be stationary")
        require(self.ma, lambda ma: largest_inverse_root(ma) < 1, "ma must be invertible")

    def spectral_density(self, frequencies: ArrayLike) -> Array:
        """The spectral density σ² g(λ) / 2π, which integrates over (−π, π) to the variance.

        Args:
            frequencies: λ, in radians a date: a number or an array of any shape.

        Returns:
            The density at each frequency, in the squared units of the series.
        """
        return self._spectral_density(as_array(frequencies, "frequencies"))

    def impulse_response(self, length: int) -> ByLag:
        """The effect on the series of one innovation of size 1.

        Args:
            length: The number of lags.

        Returns:
            The effect at lags 0 to `length` − 1. The first is 1.
        """
        require_whole(length, "length", 1)
        return self._impulse_response(length)

    def autocovariances(self, length: int) -> ByLag:
        """The covariance of the series with its own earlier values.

        Args:
            length: The number of lags.

        Returns:
            The covariance at lags 0 to `length` − 1, in the squared units of the series. The first is the variance.
        """
        require_whole(length, "length", 1)
        return self.sigma**2 * self._autocovariances(length, self._memory())

    def log_likelihood(self, series: ArrayLike) -> Scalar:
        """Whittle's approximation to the Gaussian log-likelihood, with each series' own mean taken out.

        Args:
            series: One series, or a table of independent ones with one row a date. NaN marks a missing value.

        Returns:
            The log-likelihood of all the series together.
        """
        return self.log_likelihood_terms(series).sum()

    def log_likelihood_terms(self, series: ArrayLike) -> ByFrequency:
        """Whittle's log-likelihood, frequency by frequency.

        Args:
            series: One series, or a table of independent ones with one row a date. NaN marks a missing value.

        Returns:
            One term for each frequency 2πj / T, where T is the number of dates and j = 1, …, ⌊T / 2⌋. They add up to
            `log_likelihood`.
        """
        values = as_array(series, "series")
        if values.ndim not in (1, 2) or len(values) < 3:
            raise InputError(f"series must have one row a date, and three or more dates; its shape is {values.shape}.")
        return self._log_likelihood_terms(values.reshape(len(values), -1).T)

    def simulate(self, key: PRNGKeyArray, length: int) -> Float[Array, " time"]:
        """An exact draw of the stationary process with normal innovations, by circulant embedding.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            length: The number of dates.

        Returns:
            One series. The process has mean zero.
        """
        require_whole(length, "length", 1)
        return self._simulate(key, 1, length, self._memory())[0]

    def forecast(self, series: ArrayLike, steps: int, mean: ArrayLike | None = None) -> Forecast:
        """The best linear forecast from the whole of one series.

        Args:
            series: The values so far, oldest first. NaN marks a missing value.
            steps: The number of dates to forecast.
            mean: The mean of the process. The default is the mean of the series.

        Returns:
            The `mean` and the `std_error` at each step. The standard errors are those of an infinite past and of known
            parameters.
        """
        require_whole(steps, "steps", 1)
        values = as_array(series, "series")
        if values.ndim != 1:
            raise InputError(f"series must be one series, not of shape {values.shape}. Use vmap for many.")
        given_mean = None if mean is None else as_array(mean, "mean")
        return self._forecast(values, steps, given_mean, self._memory())

    _terms_by_frequency: ClassVar[bool] = True  # so `inference` finds a date's influence by leaving it out

    def _observations(self, series: Array) -> Array:
        """The sample size that `inference` reports."""
        return jnp.isfinite(series).sum()

    def _memory(self) -> int:
        """The lags after which the ARMA part has died out, as a power of two."""
        if is_traced(self.ar):
            return _USUAL_MEMORY
        decay = max(largest_inverse_root(np.asarray(self.ar)), 0.5)  # the floor keeps the log finite
        lags = _NEGLIGIBLE_LOG / np.log(decay)
        return int(np.clip(2 ** np.ceil(np.log2(lags)), _USUAL_MEMORY, _LONGEST_MEMORY))

    def _arma_spectral_shape(self, waves: Waves) -> Array:
        """g at d = 0."""
        return _squared_gain(self.ma, waves) / _squared_gain(self.ar, waves)

    def _spectral_shape(self, waves: Waves) -> Array:
        """g."""
        return self._arma_spectral_shape(waves) * jnp.exp(-2 * self.d * waves.log_difference_gain)

    @cached_jit
    def _spectral_density(self, frequencies: Array) -> Array:
        return self.sigma**2 / (2 * jnp.pi) * self._spectral_shape(Waves.at(frequencies))

    def _expected_periodogram(self, grid: FourierGrid, overlaps: ByLag | None) -> ByFrequency:
        """G, the periodogram's expectation at σ = 1. Without gaps it is g at the grid's frequencies.

        Missing values count as zero, which multiplies each autocovariance by that lag's `overlaps`.
        """
        g = self._spectral_shape(grid.waves)
        if overlaps is None:
            return g
        autocovariances = grid.inverse_transform(g)
        return jnp.where(grid.multiplicities > 0, grid.transform(autocovariances * overlaps).real, 1.0)

    @cached_jit
    def _log_likelihood_terms(self, series: Float[Array, "unit time"]) -> ByFrequency:
        length = series.shape[1]
        grid = make_fourier_grid(length, length)
        observed = ~jnp.isnan(series)
        centred = jnp.where(observed, series - jnp.nanmean(series, axis=1, keepdims=True), 0.0)
        periodogram = squared_modulus(grid.transform(centred)).sum(axis=0) / observed.sum()
        return whittle_terms(self, periodogram, observed.sum(), overlaps_of(observed, grid), grid)

    @cached_jit
    def _impulse_response(self, length: int) -> ByLag:
        """The coefficients of θ(B) (1 − B)⁻ᵈ / φ(B)."""
        fractional = fractional_weights(-self.d, length)
        ma_terms = sum(theta * jnp.pad(fractional, (lag, 0))[:length] for lag, theta in enumerate(self.ma, 1))

        def add_ar_terms(past: list[Scalar], value: Scalar) -> tuple[list[Scalar], Scalar]:
            """`past` holds the last p results, newest first."""
            value += sum(phi * earlier for phi, earlier in zip(self.ar, past, strict=True))
            return [value, *past][: len(past)], value

        _, response = lax.scan(add_ar_terms, [jnp.zeros(()) for _ in self.ar], fractional - ma_terms)
        return response

    def _whitening(self, length: int) -> ByLag:
        """π, the filter that turns the series into its innovations: the impulse response of the inverse process."""
        return ARFIMA(ar=self.ma, d=-self.d, ma=self.ar)._impulse_response(length)

    def _embedding_eigenvalues(self, length: int, memory: int) -> ByFrequency:
        """The eigenvalues of a circulant matrix whose top left corner is the covariance at σ = 1.

        Fractional noise, the process with no ARMA part, has the autocovariances (Hosking, 1981)

            γ₀ = Γ(1 − 2d) / Γ(1 − d)²      γₕ = γₕ₋₁ (h − 1 + d) / (h − d)

        Their circulant has positive eigenvalues. The ARMA filter then multiplies each by its squared gain.
        """
        half_size = 1 << (length + memory - 1).bit_length()
        lags = np.arange(1, half_size + 1)
        autocorrelations = jnp.cumprod((lags - 1 + self.d) / (lags - self.d))
        variance = jnp.exp(gammaln(1 - 2 * self.d) - 2 * gammaln(1 - self.d))
        first_row = variance * jnp.concatenate([jnp.ones(1), autocorrelations, autocorrelations[-2::-1]])
        waves = Waves.at(np.linspace(0, np.pi, half_size + 1))
        return jnp.fft.rfft(first_row).real * self._arma_spectral_shape(waves)

    @cached_jit
    def _autocovariances(self, length: int, memory: int) -> ByLag:
        """At σ = 1."""
        return jnp.fft.irfft(self._embedding_eigenvalues(length, memory))[:length]

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, units: int, length: int, memory: int) -> Float[Array, "unit time"]:
        """White noise times the square root of the circulant."""
        root_eigenvalues = jnp.sqrt(jnp.abs(self._embedding_eigenvalues(length, memory)))
        noise = jr.normal(key, (units, 2 * len(root_eigenvalues) - 2))
        return self.sigma * jnp.fft.irfft(root_eigenvalues * jnp.fft.rfft(noise))[:, :length]

    @cached_jit
    def _forecast(self, series: Array, steps: int, mean: Scalar | None, memory: int) -> Forecast:
        """The future values are missing values, and get their expectations."""
        if mean is None:
            mean = jnp.nanmean(series)
        extended = jnp.append(series - mean, jnp.full(steps, jnp.nan))
        length = len(extended)
        precision = toeplitz.invert(self._autocovariances(length, memory), jnp.ones(length, bool))
        filled = precision.fill(extended, ~jnp.isnan(extended))

        std_errors = self.sigma * jnp.sqrt(jnp.cumsum(self._impulse_response(length) ** 2))
        missing_at_end = jnp.argmax(~jnp.isnan(series[::-1]))  # they lengthen the horizon
        return Forecast(mean + filled[-steps:], lax.dynamic_slice_in_dim(std_errors, missing_at_end, steps))


def _as_coefficients(values: ArrayLike | None) -> Array:
    return jnp.atleast_1d(as_array(() if values is None else values))


def _squared_gain(coefficients: ByLag, waves: Waves) -> Array:
    """|1 − Σₕ cₕ exp(iλh)|², by Horner's rule."""
    real = jnp.zeros_like(waves.cosines)
    imaginary = jnp.zeros_like(waves.cosines)
    for coefficient in coefficients[::-1]:
        shifted = real + coefficient
        real = shifted * waves.cosines - imaginary * waves.sines
        imaginary = shifted * waves.sines + imaginary * waves.cosines
    return (1 - real) ** 2 + imaginary**2


def largest_inverse_root(coefficients: np.ndarray) -> float:
    """The largest modulus among the inverse roots of 1 − c₁z − c₂z² − …, which is below 1 for a stationary process."""
    if not np.isfinite(coefficients).all():
        return np.inf
    return float(np.abs(np.roots(np.r_[1, -coefficients])).max(initial=0))


def fractional_difference(series: ArrayLike, d: ArrayLike) -> Array:
    """Apply (1 − B)ᵈ to a series, where B delays it by one date. The values before its start count as zero.

    Args:
        series: An array with one row a date, and no missing values.
        d: The order of differencing, any real number. At 1 it takes plain differences, and a negative d integrates.

    Returns:
        An array of the same shape.

    Raises:
        InputError: If a value is missing.
    """
    values = as_array(series, "series")
    require(values, np.isfinite, "series must have no missing values, since each result uses all earlier ones")
    return _fractional_difference(values, as_array(d, "d"))


@cached_jit
def _fractional_difference(series: Array, d: Scalar) -> Array:
    dates_last = jnp.moveaxis(series, 0, -1)
    return jnp.moveaxis(toeplitz.convolve(dates_last, fractional_weights(d, len(series))), -1, 0)


def fractional_weights(d: Scalar, length: int) -> ByLag:
    """The coefficients of (1 − B)ᵈ, by the binomial series: w₀ = 1 and wₕ = wₕ₋₁ (h − 1 − d) / h."""
    lags = np.arange(1, length)
    return jnp.append(1.0, jnp.cumprod((lags - 1 - d) / lags))


def squared_modulus(values: Complex[Array, "..."]) -> Array:
    """|z|², in a form that has a derivative at zero."""
    return values.real**2 + values.imag**2


def overlaps_of(observed: Bool[Array, "unit time"], grid: FourierGrid) -> ByLag:
    """For each lag h, the share of the observed cells whose unit is also observed h dates on, around the circle.

    That is the mask's autocorrelation, found from its periodogram. The grid lacks frequency zero, so that is added.
    """
    at_frequency_zero = (observed.sum(axis=1) ** 2).sum() / grid.length
    power = squared_modulus(grid.transform(observed * 1.0)).sum(axis=0)
    return (at_frequency_zero + grid.inverse_transform(power)) / observed.sum()


def whittle_terms(
    model: ARFIMA, periodogram: ByFrequency, cells: Scalar, overlaps: ByLag | None, grid: FourierGrid
) -> ByFrequency:
    """Each frequency's term of Whittle's log-likelihood, for a periodogram I pooled over n `cells`:

        −(n / 2T) cⱼ (ln(2π σ² Gⱼ) + Iⱼ / (σ² Gⱼ))

    where cⱼ is the frequency's multiplicity. The paper drops ln G, but its sum is zero only in the limit.
    """
    expected = model.sigma**2 * model._expected_periodogram(grid, overlaps)
    return -cells / grid.length * grid.multiplicities * (jnp.log(2 * jnp.pi * expected) + periodogram / expected) / 2
