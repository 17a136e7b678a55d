"""Closed forms for the process of Vasicek (1977), an Ornstein-Uhlenbeck process, with time in years.

    dx = κ (θ − x) dt + σ dW

`bond` takes `drift` μ = κθ, the drift at x = 0, in place of θ, so that it holds at κ = 0 too.

Nothing is checked here. `_mean_reverting` has the public class, and `_cir` the same functions for that process.
"""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.processes._affine import Bond, Step

# Of κ t. Below it a bond's closed forms cancel, and above it their series need more terms. Here both have ten digits.
_SERIES_LIMIT = 0.02


def bond(time: Array, drift: Array, kappa: Array, sigma: Array) -> Bond:
    """The bond that matures after t = `time`, for κ ≥ 0.

    Its loading is B(t) = (1 − exp(−κ t)) / κ, and its constant is σ² / 2 ∫B² − μ ∫B, with both integrals from 0 to t.
    With u = κ t and m = 1 − exp(−u):

        ∫B  = t² f₁     f₁ = (u − m) / u²          = 1/2 − u/6 + u²/24 − u³/120 + u⁴/720 − …
        ∫B² = t³ f₂     f₂ = (u − m − m² / 2) / u³ = 1/3 − u/4 + 7u²/60 − u³/24 + 31u⁴/2520 − …
        B   = t (1 − u f₁)

    The numerators of f₁ and f₂ cancel as u goes to zero, so the series replace them there.
    """
    u = kappa * time
    f1_series = 1 / 2 - u * (1 / 6 - u * (1 / 24 - u * (1 / 120 - u / 720)))
    f2_series = 1 / 3 - u * (1 / 4 - u * (7 / 60 - u * (1 / 24 - u * 31 / 2520)))

    use_series = u < _SERIES_LIMIT
    large_u = jnp.where(use_series, 1.0, u)  # so that an unused closed form cannot put NaN in a derivative
    m = -jnp.expm1(-large_u)
    f1 = jnp.where(use_series, f1_series, (large_u - m) / large_u**2)
    f2 = jnp.where(use_series, f2_series, (large_u - m - m**2 / 2) / large_u**3)
    return Bond(constant=sigma**2 * time**3 * f2 / 2 - drift * time**2 * f1, loading=time * (1 - u * f1))


def step(dt: Array, theta: Array, kappa: Array, sigma: Array) -> Step:
    """The moments after `dt` from x, for κ > 0.

    With m = 1 − exp(−κ dt), the share of the gap to θ that is expected to close:

        mean     = θ m + (1 − m) x
        variance = σ² (1 − exp(−2κ dt)) / (2κ) = σ² m (2 − m) / (2κ)
    """
    m = -jnp.expm1(-kappa * dt)  # keeps its digits when κ dt is small
    variance = sigma**2 * m * (2 - m) / (2 * kappa)
    return Step(shift=theta * m, decay=1 - m, variance=variance, variance_slope=jnp.zeros_like(variance))


def stationary_variance(theta: Array, kappa: Array, sigma: Array) -> Array:
    """σ² / (2κ), the variance after an endless step. It takes θ only to match the CIR function."""
    return sigma**2 / (2 * kappa)


def draw(key: PRNGKeyArray, start: Array, dt: Array, theta: Array, kappa: Array, sigma: Array) -> Array:
    """One exact draw of x after `dt` from `start`. A very long step gives the stationary law."""
    moments = step(dt, theta, kappa, sigma)
    return moments.shift + moments.decay * start + jnp.sqrt(moments.variance) * jr.normal(key)
