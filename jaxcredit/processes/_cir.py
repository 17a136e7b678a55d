"""Closed forms for the square-root process of Cox, Ingersoll and Ross (1985), with time in years.

    dx = κ (θ − x) dt + σ √x dW

Under a pricing measure κ may be zero or negative, and θ then has no meaning. The functions that allow this take
`drift` μ = κθ, the drift at x = 0, in place of θ:

    dx = (μ − κ x) dt + σ √x dW

Nothing is checked here. `_mean_reverting` has the public class, and `_vasicek` the same functions for that process.
"""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.numerics.random import noncentral_chisquare
from jaxcredit.processes._affine import Bond, Step

# exp(200) is 7e86: far past the point where adding 1 matters, and its cube, in a second derivative, is still finite.
_LARGEST_EXPONENT = 200.0


def bond(time: Array, drift: Array, kappa: Array, sigma: Array) -> Bond:
    """The bond that matures after t = `time`, for κ of either sign. With g² = κ² + 2σ²:

        E        = (exp(g t) − 1) / (2g)
        loading  = 2E / (1 + (κ + g) E)
        constant = 2μ / σ² × ((κ + g) t / 2 − log(1 + (κ + g) E))

    This holds for either root g. Textbooks take the positive one, but for κ > 0 and a small σ the constant's two terms
    then cancel. We take the root opposite in sign to κ. That makes κ + g = 2σ² / (g − κ), so that each term is itself
    of order σ².
    """
    g = jnp.where(kappa >= 0, -1.0, 1.0) * jnp.sqrt(kappa**2 + 2 * sigma**2)
    kappa_plus_g = 2 * sigma**2 / (g - kappa)

    # For κ < 0, exp(g t) can overflow. Beyond the cap the loading is at its limit, and the logarithm grows as g t does.
    exponent = jnp.minimum(g * time, _LARGEST_EXPONENT)
    beyond_cap = g * time - exponent
    E = jnp.expm1(exponent) / (2 * g)
    logarithm = jnp.log1p(kappa_plus_g * E) + beyond_cap
    return Bond(
        constant=2 * drift / sigma**2 * (kappa_plus_g * time / 2 - logarithm),
        loading=2 * E / (1 + kappa_plus_g * E),
    )


def step(dt: Array, theta: Array, kappa: Array, sigma: Array) -> Step:
    """The moments after `dt` from x, for κ > 0.

    With m = 1 − exp(−κ dt), the share of the gap to θ that is expected to close:

        mean     = θ m + (1 − m) x
        variance = θ σ² m² / (2κ) + x σ² m (1 − m) / κ
    """
    m = -jnp.expm1(-kappa * dt)  # keeps its digits when κ dt is small
    return Step(
        shift=theta * m,
        decay=1 - m,
        variance=theta * sigma**2 * m**2 / (2 * kappa),
        variance_slope=sigma**2 * m * (1 - m) / kappa,
    )


def stationary_variance(theta: Array, kappa: Array, sigma: Array) -> Array:
    """θ σ² / (2κ), the variance after an endless step."""
    return theta * sigma**2 / (2 * kappa)


def draw(key: PRNGKeyArray, start: Array, dt: Array, theta: Array, kappa: Array, sigma: Array) -> Array:
    """One exact draw of x after `dt` from `start`. A very long step gives the stationary law."""
    return draw_with_drift(key, start, dt, kappa * theta, kappa, sigma)


def draw_with_drift(key: PRNGKeyArray, start: Array, dt: Array, drift: Array, kappa: Array, sigma: Array) -> Array:
    """One exact draw of x after `dt` from `start`, for κ of either sign.

    It is c times a noncentral χ², with

        c                  = σ² (1 − exp(−κ dt)) / (4κ),   which is σ² dt / 4 at κ = 0
        degrees of freedom = 4μ / σ²
        noncentrality      = start exp(−κ dt) / c
    """
    nonzero_kappa = jnp.where(kappa == 0, 1.0, kappa)
    discounted_dt = jnp.where(kappa == 0, dt, -jnp.expm1(-kappa * dt) / nonzero_kappa)
    c = sigma**2 * discounted_dt / 4
    degrees_of_freedom = 4 * drift / sigma**2
    noncentrality = start * jnp.exp(-kappa * dt) / c
    return c * noncentral_chisquare(key, degrees_of_freedom, noncentrality)
