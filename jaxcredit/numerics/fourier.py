"""The Fourier transform of a padded series, at the frequencies of its own length T.

    Wⱼ = Σₜ uₜ exp(−i λⱼ t)      λⱼ = 2π j / T,   j = 1, …, ⌊T / 2⌋,   t = 0, …, T − 1

An FFT of the padded series would give other frequencies. Bluestein's algorithm uses 2 j t = j² + t² − (j − t)² to write
the sum as a convolution, which an FFT of any large enough size can do:

    Wⱼ = zⱼ Σₜ (uₜ zₜ) conj(zⱼ₋ₜ)      with the chirp zₜ = exp(−i π t² / T)

T is then data and not a shape, so one compiled program serves all the lengths that pad to the same size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.fft import next_fast_len

from jaxcredit._base.types import Array, Scalar

_PADDING_FREQUENCY = np.pi / 2  # any frequency at which a spectrum is finite would do, since it has no weight


class Waves(NamedTuple):
    """The functions of the frequencies λ that a spectrum is built from. They cost more than the spectrum does."""

    cosines: Array
    sines: Array
    log_difference_gain: Array  # log |1 − exp(−iλ)|, which is kept finite at λ = 0

    @staticmethod
    def at(frequencies: Array) -> "Waves":
        xp = np if isinstance(frequencies, np.ndarray) else jnp
        difference_gain = xp.maximum(xp.abs(2 * xp.sin(frequencies / 2)), 1e-300)
        return Waves(xp.cos(frequencies), xp.sin(frequencies), xp.log(difference_gain))


class FourierGrid(NamedTuple):
    """A length T, its positive Fourier frequencies, and what the transform needs.

    A real series has the same power at λ and −λ. So each λⱼ has a multiplicity: it stands for 2 of the T − 1 non-zero
    frequencies, or for 1 if it is π, or for none on the padding.
    """

    length: Scalar  # T
    active: Bool[Array, " time"]  # false on the padding
    frequencies: Float[Array, " frequency"]  # λⱼ, in radians
    waves: Waves  # at those
    multiplicities: Float[Array, " frequency"]
    chirp: Complex[Array, " time"]  # z
    kernel: Complex[Array, " convolution"]  # the FFT of conj(z) over the lags j − t

    def transform(self, series: Float[Array, "*batch time"]) -> Complex[Array, "*batch frequency"]:
        """W. Values on the padding are ignored, and the result is zero at the padding's frequencies."""
        positive = slice(1, len(self.frequencies) + 1)
        chirped = series * self.active * self.chirp
        convolved = jnp.fft.ifft(jnp.fft.fft(chirped, len(self.kernel)) * self.kernel)
        return convolved[..., positive] * self.chirp[positive] * (self.multiplicities > 0)

    def inverse_transform(self, transformed: Complex[Array, "*batch frequency"]) -> Float[Array, "*batch time"]:
        """The series with mean zero that has this W: uₜ = Σⱼ multiplicityⱼ Re(Wⱼ exp(i λⱼ t)) / T."""
        positive = slice(1, len(self.frequencies) + 1)
        chirped = transformed * self.multiplicities * self.chirp[positive].conj() / self.length
        from_frequency_zero = jnp.concatenate([jnp.zeros_like(chirped[..., :1]), chirped], axis=-1)
        convolved = jnp.fft.ifft(jnp.fft.fft(from_frequency_zero, len(self.kernel)) * self.kernel.conj())
        return (convolved[..., : len(self.active)] * self.chirp.conj()).real * self.active


def make_fourier_grid(length: int, padded_length: int) -> FourierGrid:
    """For series of `length` dates, in arrays of `padded_length`."""
    t = np.arange(padded_length)
    j = np.arange(1, padded_length // 2 + 1)
    multiplicities = np.select([2 * j < length, 2 * j == length], [2.0, 1.0], 0.0)

    # The convolution is circular, so the negative lags j − t go at its end.
    positions = np.arange(next_fast_len(padded_length + len(j)))
    lags = np.where(positions > len(j), positions - len(positions), positions)
    frequencies = np.where(multiplicities > 0, 2 * np.pi * j / length, _PADDING_FREQUENCY)
    return FourierGrid(
        length=np.array(length),
        active=t < length,
        frequencies=frequencies,
        waves=Waves.at(frequencies),
        multiplicities=multiplicities,
        chirp=_chirp(t, length),
        kernel=np.fft.fft(_chirp(lags, length).conj()),
    )


def _chirp(t: np.ndarray, length: int) -> np.ndarray:
    """exp(−i π t² / T). Whole turns are taken out in integers, so that a large t loses no digits."""
    return np.exp(-1j * np.pi * (t**2 % (2 * length)) / length)
