"""The law of a later intensity, by the exact CIR transition and not by the Euler step.

After a business time s, the intensity that starts at h is c times a noncentral χ² (Cox, Ingersoll and Ross, 1985):

    c = σ² (1 − exp(−κᴾ s)) / (4 κᴾ),   degrees of freedom 4 μ / σ²,   noncentrality h exp(−κᴾ s) / c

After a calendar time, its law is the mixture of these over the clock's s.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from jaxcredit._base.checks import require_fraction
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import bracket_quantiles
from jaxcredit.processes.internal import business_clock, cir

_QUANTILE_CLOCK_NODES = 128  # many, since the far quantiles come from the clock's rare long days
_DRAW_CLOCK_NODES = 64
_NEARLY_NORMAL = 1e5  # a χ² mean above which its skewness is under 0.01, and SciPy's series is slow
_LARGEST_CHI_SQUARE = 10 * _NEARLY_NORMAL  # where the distribution function of any other has long reached 1
_BRACKET = 100  # times the scale of the intensity: above any quantile that is asked for in practice
_HALVINGS = 45  # leave 3e-14 of that bracket

_clock_quadrature = cached_jit(business_clock.quadrature)


def intensity_quantiles(model: TimeChangedCIR, intensity: float, horizon: float, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of the business-time intensity, `horizon` calendar years after it was `intensity`."""
    if not (0 <= intensity < np.inf and 0 < horizon < np.inf):
        raise InputError(
            f"intensity must not be negative, and horizon must be positive years; got {intensity}, {horizon}."
        )
    for level in levels:
        require_fraction(level, "Each level")

    mu = float(model.mu)
    kappa = float(model.kappa_p)
    sigma = float(model.sigma)
    elapsed, weights = on_host(_clock_quadrature(np.array(float(horizon)), model.alpha, _QUANTILE_CLOCK_NODES))
    c = -(sigma**2) * np.expm1(-kappa * elapsed) / (4 * kappa)
    degrees_of_freedom = 4 * mu / sigma**2
    noncentrality = intensity * np.exp(-kappa * elapsed) / c

    def cdf_of_root(root: np.ndarray) -> np.ndarray:
        return _noncentral_chi_square_cdf(root[:, None] ** 2 / c, degrees_of_freedom, noncentrality) @ weights

    # Bisection on the square root of the intensity, which resolves the quantiles near zero.
    low = np.zeros(len(levels))
    high = np.full(len(levels), np.sqrt(_BRACKET * (intensity + mu / kappa + sigma**2 / kappa)))
    _, root = bracket_quantiles(cdf_of_root, np.asarray(levels), low, high, halvings=_HALVINGS)
    return root**2


def _noncentral_chi_square_cdf(x: np.ndarray, degrees_of_freedom: float, noncentrality: np.ndarray) -> np.ndarray:
    normal = special.ndtr(
        (x - degrees_of_freedom - noncentrality) / np.sqrt(2 * degrees_of_freedom + 4 * noncentrality)
    )
    exact = special.chndtr(
        np.minimum(x, _LARGEST_CHI_SQUARE), degrees_of_freedom, np.minimum(noncentrality, _NEARLY_NORMAL)
    )
    return np.where(degrees_of_freedom + noncentrality > _NEARLY_NORMAL, normal, exact)


class IntensityPairs(NamedTuple):
    """A weighted sample of the intensity at two times."""

    before: Float[Array, " draw"]
    after: Float[Array, " draw"]
    weights: Float[Array, " draw"]


@cached_jit
def stationary_pairs(key: PRNGKeyArray, model: TimeChangedCIR, horizon: Array, count: int) -> IntensityPairs:
    """Intensities from the stationary gamma law, each with the one `horizon` calendar years later.

    Long business times s make the kurtosis. So s is sampled by strata, with its probabilities raised by the factor
    1 + s / horizon, which the weights undo.
    """
    elapsed, probabilities = business_clock.quadrature(horizon, model.alpha, _DRAW_CLOCK_NODES)
    proposal = probabilities * (1 + elapsed / horizon)
    strata = (jnp.arange(count) + 0.5) / count
    nodes = jnp.searchsorted(jnp.cumsum(proposal)[:-1] / proposal.sum(), strata)

    before_key, after_key = jr.split(key)
    before = jr.gamma(before_key, 2 * model.mu / model.sigma**2, (count,)) * model.sigma**2 / (2 * model.kappa_p)
    draw_each = jax.vmap(cir.draw_with_drift, (0, 0, 0, None, None, None))
    after = draw_each(jr.split(after_key, count), before, elapsed[nodes], model.mu, model.kappa_p, model.sigma)
    return IntensityPairs(before=before, after=after, weights=(probabilities / proposal)[nodes])
