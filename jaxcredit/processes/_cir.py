"""The Cox-Ingersoll-Ross process dx = κ(θ − x) dt + σ√x dW, whose drift at zero is κθ."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.numerics.random import noncentral_chisquare
from jaxcredit.processes._affine import Bond, Step

_LARGEST_EXPONENT = 200.0


def bond(time: Array, drift: Array, kappa: Array, sigma: Array) -> Bond:
    """For dx = (drift − κx) dt + σ√x dW, with κ of either sign.

    The usual formula holds for either root g of g² = κ² + 2σ². The one opposite in sign to κ has no cancellation.
    """
    root = jnp.where(kappa >= 0, -1.0, 1.0) * jnp.sqrt(kappa**2 + 2 * sigma**2)
    total = 2 * sigma**2 / (root - kappa)  # κ + g
    exponent = jnp.minimum(root * time, _LARGEST_EXPONENT)
    grown = jnp.expm1(exponent) / (2 * root)
    logarithm = jnp.log1p(total * grown) + (root * time - exponent)
    return Bond(2 * drift / sigma**2 * (total * time / 2 - logarithm), 2 * grown / (1 + total * grown))


def step(dt: Array, theta: Array, kappa: Array, sigma: Array) -> Step:
    gone = -jnp.expm1(-kappa * dt)
    return Step(theta * gone, 1 - gone, theta * sigma**2 * gone**2 / (2 * kappa), sigma**2 * gone * (1 - gone) / kappa)


def stationary_variance(theta: Array, kappa: Array, sigma: Array) -> Array:
    return theta * sigma**2 / (2 * kappa)


def draw(key: PRNGKeyArray, start: Array, dt: Array, theta: Array, kappa: Array, sigma: Array) -> Array:
    """An exact draw after `dt`; a very long one gives the stationary law."""
    return draw_with_drift(key, start, dt, kappa * theta, kappa, sigma)


def draw_with_drift(key: PRNGKeyArray, start: Array, dt: Array, drift: Array, kappa: Array, sigma: Array) -> Array:
    """The same for dx = (drift − κx) dt + σ√x dW, with κ of either sign."""
    elapsed = jnp.where(kappa == 0, dt, -jnp.expm1(-kappa * dt) / jnp.where(kappa == 0, 1.0, kappa))
    scale = sigma**2 * elapsed / 4
    return scale * noncentral_chisquare(key, 4 * drift / sigma**2, start * jnp.exp(-kappa * dt) / scale)
