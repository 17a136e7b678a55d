"""The inverse Gaussian clock: over calendar time s, business time is IG with mean s and shape α s².

An infinite α is the calendar itself.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import as_array, as_years, require
from jaxcredit._base.types import Array
from jaxcredit.numerics.random import generalized_inverse_gaussian, inverse_gaussian
from jaxcredit.numerics.special import log_scaled_bessel_k1

_AS_GOOD_AS_INFINITE = 1e14


class InverseGaussianClock(eqx.Module):
    """Business time that over s calendar years has mean s and variance s / alpha. An infinite alpha is the calendar."""

    alpha: Array = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require(self.alpha, lambda alpha: (alpha > 0) & (alpha.ndim == 0), "alpha must be one positive number")

    def draw(self, key: PRNGKeyArray, time: Any) -> Array:
        """The business time that passes in each calendar `time`, independently."""
        time = as_years(time, "time")
        drawn = jax.vmap(draw, (0, 0, None))(
            jr.split(key, time.size), jnp.where(time > 0, time, 1.0).ravel(), self.alpha
        )
        return jnp.where(time > 0, drawn.reshape(time.shape), 0.0)

    def log_density(self, elapsed: Any, time: Any) -> Array:
        """Of the business time `elapsed` in a calendar `time`."""
        require(self.alpha, np.isfinite, "Only a finite alpha has a density")
        elapsed = as_array(elapsed, "elapsed")
        found = log_density(jnp.where(elapsed <= 0, 1.0, elapsed), as_years(time, "time"), self.alpha)
        return jnp.where(elapsed <= 0, -jnp.inf, found)

    def quadrature(self, time: Any, nodes: int = 96) -> tuple[Array, Array]:
        """Business times and weights along a new last axis: a smooth function's mean is its weighted sum over them."""
        return quadrature(as_years(time, "time"), self.alpha, nodes)


def draw(key: PRNGKeyArray, time: Array, alpha: Array) -> Array:
    return inverse_gaussian(key, time, alpha * time**2)


def log_density(elapsed: Array, time: Array, alpha: Array) -> Array:
    return (jnp.log(alpha * time**2 / (2 * jnp.pi * elapsed**3)) - alpha * (elapsed - time) ** 2 / elapsed) / 2


def log_reach(time: Array, alpha: Array, depth: float) -> Array:
    """How far log(business time / s) goes either way before its density has fallen by exp(−depth)."""
    return 2 * jnp.arcsinh(jnp.sqrt(depth / (2 * jnp.minimum(alpha, _AS_GOOD_AS_INFINITE) * time)))


def quadrature(time: Array, alpha: Array, nodes: int) -> tuple[Array, Array]:
    """Business times and weights along a new last axis: the trapezoid rule in logs, where the density falls fastest."""
    time = time[..., None]
    safe = jnp.maximum(time, 1e-12)
    logs = log_reach(safe, alpha, min(nodes / 1.6, 36.0)) * np.linspace(-1, 1, nodes)
    weights = jnp.exp(-2 * jnp.minimum(alpha, _AS_GOOD_AS_INFINITE) * safe * jnp.sinh(logs / 2) ** 2 - logs / 2)
    return time * jnp.exp(logs), weights / weights.sum(axis=-1, keepdims=True)


def jump_quadrature(alpha: Array) -> tuple[Array, Array]:
    """Jump sizes and rates for the clock's Lévy measure, to integrate functions that vanish at zero."""
    alpha, spacing = jnp.minimum(alpha, _AS_GOOD_AS_INFINITE), 0.04
    roots = (np.arange(220) + 0.5) * spacing
    return roots**2 / alpha, alpha * spacing * np.sqrt(2 / np.pi) * np.exp(-(roots**2) / 2) / roots**2


def _posterior(change: Array, drift: Array, variance: Array, time: Array, alpha: Array) -> tuple[Array, Array]:
    return alpha + drift**2 / variance, alpha * time**2 + change**2 / variance


def step_log_density(change: Array, drift: Array, variance: Array, time: Array, alpha: Array) -> Array:
    """Of a Brownian motion's change on this clock, which is normal inverse Gaussian."""
    a, b = _posterior(change, drift, variance, time, alpha)
    root = jnp.sqrt(a * b)
    # αs + drift · change / variance − √(ab), arranged so that a large α cancels nothing.
    plain = alpha * time + drift * change / variance
    exponent = jnp.where(
        plain > 0, -alpha * (change - drift * time) ** 2 / variance / (root + abs(plain)), plain - root
    )
    return jnp.log(time / jnp.pi * jnp.sqrt(alpha * a / (variance * b))) + log_scaled_bessel_k1(root) + exponent


def draw_given_step(
    key: PRNGKeyArray, change: Array, drift: Array, variance: Array, time: Array, alpha: Array
) -> Array:
    """The business time that passed, given that change."""
    return generalized_inverse_gaussian(key, *_posterior(change, drift, variance, time, alpha))
