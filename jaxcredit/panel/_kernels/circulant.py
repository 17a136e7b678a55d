"""The paper's own statistics, for comparison with the exact ones. `event_statistics` defines the letters.

Chen (2009, equation 5) replaces Σ⁻¹ by the circulant matrix whose eigenvalues are 1 / g at the Fourier frequencies, and
zero at frequency zero, which removes the mean. A circulant matrix joins the two ends of a series. The patterns of a
shock and of a temporary change wrap around too, so that each has one J for all dates.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit._base.compilation import cached_jit
from jaxcredit.numerics.fourier import Waves
from jaxcredit.panel._kernels.event_statistics import KINDS, SHOCK, TEMPORARY_CHANGE, EventStatistics, patterns_of
from jaxcredit.panel._kernels.panel_arrays import ByCell
from jaxcredit.panel._model.arfima import ARFIMA


@cached_jit
def circulant_statistics(process: ARFIMA, residuals: ByCell, kind_count: int) -> EventStatistics:
    """Of residuals with no padding and no missing cell. A shift on the first date, which is the mean, gets NaN."""
    length = residuals.shape[1]
    frequencies = 2 * np.pi * np.arange(1, length // 2 + 1) / length
    eigenvalues = jnp.append(0.0, 1 / process._spectral_shape(Waves.at(frequencies)))
    first_row = jnp.fft.irfft(eigenvalues, length)  # δ₀, δ₁, … of Σ⁻¹
    weighted_transform = jnp.fft.rfft(residuals) * eigenvalues  # of Σ⁻¹u

    # A spike picks out one entry: U = (Σ⁻¹u)ₜ and J = δ₀.
    spike_U = jnp.fft.irfft(weighted_transform, length)
    spike_J = jnp.full(length, first_row[0])

    # A shift adds up the entries from its date on. Its J adds up a square block of Σ⁻¹, which grows by
    # δ₀ + 2 (δ₁ + … + δₕ) when it gains its row h.
    shift_U = lax.cumsum(spike_U, axis=1, reverse=True)
    shift_J = jnp.cumsum(2 * jnp.cumsum(first_row) - first_row[0])[::-1].at[0].set(jnp.nan)

    # For the two patterns that wrap around, U is a circular cross-correlation.
    wrapping = jnp.fft.rfft(patterns_of(process, length, len(KINDS))[np.array([SHOCK, TEMPORARY_CHANGE])])
    shock_U, change_U = jnp.fft.irfft(weighted_transform[None] * wrapping.conj()[:, None], length)
    shock_J, change_J = jnp.fft.irfft(eigenvalues * jnp.abs(wrapping) ** 2, length)[:, :1] * jnp.ones(length)

    U = jnp.stack([spike_U, shock_U, shift_U, change_U], axis=1)[:, :kind_count]
    J = jnp.stack([spike_J, shock_J, shift_J, change_J])[:kind_count]
    return EventStatistics(sizes=U / J, scores=U / jnp.sqrt(J))
