"""Student's t: its density in several dimensions, and the quantiles of its mixtures.

In k dimensions, with ν degrees of freedom and the scale matrix S, the log density at x is

    log Γ((ν + k) / 2) − log Γ(ν / 2) − k / 2 log(ν π)     `log_constants`
    − (ν + k) / 2 log(1 + δ / ν)                           `log_kernel`
    − log(det S) / 2                                       left to the caller

where δ = (x − location)ᵀ S⁻¹ (x − location) is the squared Mahalanobis distance. Models hold `tail` = 1 / ν in place of
ν, so that the normal law is the ordinary value zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy import special

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.quantiles import bracket_quantiles

# Keeps ν at 1e7 or less: as good as normal.
_LEAST_TAIL = 1e-7
_SERIES_FROM = 50.0  # of ν. There the first term that `_log_gamma_ratio` leaves out is 4e-16
# The distribution function is tabulated evenly in arcsinh(z), which is fine near zero and coarse in the tails.
_TABLE_LIMIT = 20.0  # of arcsinh(z), where z is 2e8
_TABLE_INTERVALS = 20_000  # linear interpolation is then good to about 2e-7
_HALVINGS = 26  # they narrow a quantile's bracket to 1.5e-8 of its width, below the table's own error


def degrees_of_freedom(tail: Scalar) -> Scalar:
    """ν = 1 / `tail`, kept finite at a tail of zero."""
    return 1 / (tail + _LEAST_TAIL)


def log_constants(nu: Scalar, max_dimension: int) -> Float[Array, " dimension"]:
    """The log of the density's constant for k = 0 to `max_dimension`, since missing cells make k vary by date.

    For a large ν its terms cancel, and would leave nothing of its derivatives in 1 / ν. So it is built as the normal
    law's constant plus cₖ, where c₀ = 0 and cₖ₊₂ = cₖ + log(1 + k / ν).
    """
    k = np.arange(max_dimension + 1)
    is_earlier_step = (k < k[:, None]) & (k % 2 == k[:, None] % 2)
    excess = k % 2 * _log_gamma_ratio(nu) + (is_earlier_step * jnp.log1p(k / nu)).sum(axis=1)
    return excess - k / 2 * np.log(2 * np.pi)


def _log_gamma_ratio(nu: Scalar) -> Scalar:
    """c₁ = log Γ((ν + 1) / 2) − log Γ(ν / 2) − log(ν / 2) / 2, by Stirling's series where ν is large."""
    by_gamma = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu / 2) / 2
    t = 1 / nu
    by_series = -t / 4 + t**3 / 24 - t**5 / 20 + 17 * t**7 / 112
    return jnp.where(nu < _SERIES_FROM, by_gamma, by_series)


def log_kernel(distance: Array, nu: Scalar, dimension: Scalar) -> Array:
    """The term of the log density that depends on the squared Mahalanobis `distance` δ."""
    return -(nu + dimension) / 2 * jnp.log1p(distance / nu)


class StudentMixture(NamedTuple):
    """For each cell, a mixture of univariate t laws. Components lie along the last axis, and the arrays broadcast."""

    weights: Float[np.ndarray, "*cell component"]
    locations: Float[np.ndarray, "*cell component"]
    scales: Float[np.ndarray, "*cell component"]
    tail: float  # 1 / ν, which all components share

    def at(self, cells: Any) -> "StudentMixture":
        """Those of some cells, by any NumPy index."""
        weights, locations, scales = np.broadcast_arrays(self.weights, self.locations, self.scales)
        return StudentMixture(weights[cells], locations[cells], scales[cells], self.tail)

    def cdf(self, values: Float[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
        """Each cell's probability of lying at or below its value."""
        standardized = (values[..., None] - self.locations) / self.scales
        return (self.weights * special.stdtr(degrees_of_freedom(self.tail), standardized)).sum(axis=-1)

    def log_density(self, values: Float[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
        nu = degrees_of_freedom(self.tail)
        standardized = (values[..., None] - self.locations) / self.scales
        log_kernels = -(nu + 1) / 2 * np.log1p(standardized**2 / nu) - np.log(self.scales)
        largest = log_kernels.max(axis=-1)  # taken out, so that the components cannot all underflow
        total = (self.weights * np.exp(log_kernels - largest[..., None])).sum(axis=-1)
        return largest + np.log(total) - special.betaln(0.5, nu / 2) - np.log(nu) / 2

    def quantiles(self, levels: Float[np.ndarray, " level"]) -> Float[np.ndarray, "*cell level"]:
        """Each cell's quantiles, by bisection between the least and the greatest of its components' own."""
        nu = degrees_of_freedom(self.tail)
        weights = self.weights[..., None, :]  # the new axis is for the levels
        locations = self.locations[..., None, :]
        scales = self.scales[..., None, :]
        standard_cdf = _tabulated_cdf(nu)

        def mixture_cdf(values: np.ndarray) -> np.ndarray:
            return (weights * standard_cdf((values[..., None] - locations) / scales)).sum(axis=-1)

        component_quantiles = locations + scales * special.stdtrit(nu, levels[:, None])
        is_mixture = component_quantiles.shape[-1] > 1
        low, high = bracket_quantiles(
            mixture_cdf,
            levels,
            low=component_quantiles.min(axis=-1),
            high=component_quantiles.max(axis=-1),
            halvings=_HALVINGS if is_mixture else 0,
        )
        return (low + high) / 2


def _tabulated_cdf(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """The standard t distribution function, interpolated in a table. SciPy's own is too slow for the bisection."""
    table = special.stdtr(nu, np.sinh(np.linspace(-_TABLE_LIMIT, _TABLE_LIMIT, _TABLE_INTERVALS + 1)))

    def cdf(z: np.ndarray) -> np.ndarray:
        position = (np.arcsinh(z) / _TABLE_LIMIT + 1) * _TABLE_INTERVALS / 2
        position = np.clip(position, 0, _TABLE_INTERVALS - 1)
        index = np.nan_to_num(position).astype(int)
        return table[index] + (position - index) * (table[index + 1] - table[index])

    return cdf
