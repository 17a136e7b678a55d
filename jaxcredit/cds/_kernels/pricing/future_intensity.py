"""The law of a later intensity, by the exact CIR transition."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxcredit._base.checks import require_fraction
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import bracket_quantiles
from jaxcredit.processes.internal import business_clock, cir

_clock_nodes = cached_jit(business_clock.quadrature)


def intensity_quantiles(model: TimeChangedCIR, intensity: float, horizon: float, levels: Sequence[float]) -> np.ndarray:
    """Of a mixture of noncentral χ² over the business time that passes."""
    if not (0 <= intensity < np.inf and 0 < horizon < np.inf):
        raise InputError(
            f"intensity must not be negative, and horizon must be positive years; got {intensity}, {horizon}."
        )
    for level in levels:
        require_fraction(level, "Each level")
    elapsed, weights = on_host(_clock_nodes(np.array(float(horizon)), model.alpha, 128))
    mu, kappa, sigma = float(model.mu), float(model.kappa_p), float(model.sigma)
    scale = -(sigma**2) * np.expm1(-kappa * elapsed) / (4 * kappa)
    freedom, shift = 4 * mu / sigma**2, intensity * np.exp(-kappa * elapsed) / scale
    nearly_normal = freedom + shift > 1e5

    def cdf_of_root(root: np.ndarray) -> np.ndarray:
        x = root[:, None] ** 2 / scale
        normal = special.ndtr((x - freedom - shift) / np.sqrt(2 * freedom + 4 * shift))
        exact = special.chndtr(np.minimum(x, 1e6), freedom, np.minimum(shift, 1e5))
        return np.where(nearly_normal, normal, exact) @ weights

    # Bisection on the square root of the intensity, which resolves the quantiles near zero.
    highest = np.full(len(levels), np.sqrt(100 * (intensity + mu / kappa + sigma**2 / kappa)))
    _, root = bracket_quantiles(cdf_of_root, np.asarray(levels), np.zeros(len(levels)), highest, halvings=45)
    return root**2


@cached_jit
def stationary_pairs(key: PRNGKeyArray, model: TimeChangedCIR, horizon: Array, count: int) -> tuple[Array, Array]:
    """Intensities now and later, and weights. Long business times, which make the kurtosis, are drawn more often."""
    elapsed, chances = business_clock.quadrature(horizon, model.alpha, 64)
    tilted = chances * (1 + elapsed / horizon)
    node = jnp.searchsorted(jnp.cumsum(tilted)[:-1] / tilted.sum(), (jnp.arange(count) + 0.5) / count)
    first, second = jr.split(key)
    now = jr.gamma(first, 2 * model.mu / model.sigma**2, (count,)) * model.sigma**2 / (2 * model.kappa_p)
    draw = jax.vmap(cir.draw_with_drift, (0, 0, 0, None, None, None))
    later = draw(jr.split(second, count), now, elapsed[node], model.mu, model.kappa_p, model.sigma)
    return jnp.stack([now, later]), (chances / tilted)[node]
