"""The Fourier transform of a padded series at its own length's frequencies, by Bluestein's convolution.

The length is data here, not a shape, so one compiled program serves all the lengths that pad to the same size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.fft import next_fast_len

from jaxcredit._base.types import Array, Scalar


class FourierGrid(NamedTuple):
    """A length, and its positive Fourier frequencies."""

    length: Scalar
    live: Bool[Array, " time"]  # false on the padding
    angles: Float[Array, " frequency"]
    counts: Float[Array, " frequency"]  # how many of the T − 1 non-zero frequencies each stands for; 0 on the padding
    chirp: Complex[Array, " time"]
    kernel: Complex[Array, " convolution"]

    def forward(self, series: Float[Array, "*batch time"]) -> Complex[Array, "*batch frequency"]:
        """The padding is ignored."""
        kept = slice(1, len(self.angles) + 1)
        convolved = jnp.fft.ifft(jnp.fft.fft(series * self.live * self.chirp, len(self.kernel)) * self.kernel)
        return convolved[..., kept] * self.chirp[kept] * (self.counts > 0)

    def backward(self, transformed: Complex[Array, "*batch frequency"]) -> Float[Array, "*batch time"]:
        """The series with mean zero that has this transform."""
        weighted = transformed * self.counts * self.chirp[1 : len(self.angles) + 1].conj() / self.length
        shifted = jnp.concatenate([jnp.zeros_like(weighted[..., :1]), weighted], axis=-1)
        convolved = jnp.fft.ifft(jnp.fft.fft(shifted, len(self.kernel)) * self.kernel.conj())
        return (convolved[..., : len(self.live)] * self.chirp.conj()).real * self.live


def make_fourier_grid(length: int, padded: int) -> FourierGrid:
    times, orders = np.arange(padded), np.arange(1, padded // 2 + 1)
    counts = np.select([2 * orders < length, 2 * orders == length], [2.0, 1.0], 0.0)
    size = next_fast_len(padded + len(orders))
    lags = np.arange(size) - size * (np.arange(size) > len(orders))
    chirp, kernel = (
        np.exp(sign * 1j * np.pi * (each**2 % (2 * length)) / length) for sign, each in ((-1, times), (1, lags))
    )
    angles = np.where(counts > 0, 2 * np.pi * orders / length, np.pi / 2)
    return FourierGrid(np.array(length), times < length, angles, counts, chirp, np.fft.fft(kernel))
