"""The Vasicek process dx = κ(θ − x) dt + σ dW."""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.processes._affine import Bond, Step


def bond(time: Array, drift: Array, kappa: Array, sigma: Array) -> Bond:
    """For dx = (drift − κx) dt + σ dW. Series replace the closed forms where those cancel, at small κ · time."""
    x = kappa * time
    small = x < 0.02
    safe = jnp.where(small, 1.0, x)
    decayed = -jnp.expm1(-safe)
    first = jnp.where(small, 1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720))), (safe - decayed) / safe**2)
    second = jnp.where(
        small,
        1 / 3 - x * (1 / 4 - x * (7 / 60 - x * (1 / 24 - x * 31 / 2520))),
        (safe - decayed - decayed**2 / 2) / safe**3,
    )
    return Bond(sigma**2 * time**3 * second / 2 - drift * time**2 * first, time * (1 - x * first))


def step(dt: Array, theta: Array, kappa: Array, sigma: Array) -> Step:
    gone = -jnp.expm1(-kappa * dt)
    variance = sigma**2 * gone * (2 - gone) / (2 * kappa)
    return Step(theta * gone, 1 - gone, variance, jnp.zeros_like(variance))


def stationary_variance(theta: Array, kappa: Array, sigma: Array) -> Array:
    return sigma**2 / (2 * kappa)


def draw(key: PRNGKeyArray, start: Array, dt: Array, theta: Array, kappa: Array, sigma: Array) -> Array:
    """An exact draw after `dt`; a very long one gives the stationary law."""
    moments = step(dt, theta, kappa, sigma)
    return moments.shift + moments.decay * start + jnp.sqrt(moments.variance) * jr.normal(key)
