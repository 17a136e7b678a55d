"""The inverse Gaussian clock: the public class, and the unchecked functions behind it.

While s years pass on the calendar, a random business time T passes on the clock. T is inverse Gaussian, with mean s
and shape α s², and so with variance s / α:

    f(T) = √(α s² / (2π T³)) exp(−α (T − s)² / (2T))

The quadrature works with y = log(T / s). Its density falls so fast on both sides that few nodes are needed:

    p(y) ∝ exp(−2 α s sinh²(y / 2) − y / 2)

In the functions, `time` is s and `elapsed` is T. The last two concern a Brownian motion that runs on this clock.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, as_years, require
from jaxcredit._base.types import Array
from jaxcredit.numerics.random import generalized_inverse_gaussian, inverse_gaussian
from jaxcredit.numerics.special import log_scaled_bessel_k1

ByNode = Float[Array, "... node"]

# Stands for an infinite α in the quadratures. A year of business time then has a standard deviation of 3 seconds.
_LARGEST_ALPHA = 1e14
_SHORTEST_TIME = 1e-12  # in years; keeps the range of y finite at s = 0

# `quadrature` covers the y at which the density is over about exp(−depth). With few nodes it gives up some of the
# tails for a finer spacing, so the depth grows with the nodes, until exp(−depth) is at rounding error.
_NODES_PER_UNIT_DEPTH = 1.6
_GREATEST_DEPTH = 36.0

# The midpoint rule of `jump_quadrature` reaches w = 8.8, where exp(−w² / 2) is below rounding error.
_JUMP_NODES = 220
_JUMP_SPACING = 0.04


class InverseGaussianClock(eqx.Module):
    """A random clock. A process that runs on it has calm spells and bursts of volatility, and so heavy tails.

    While s years pass on the calendar, a business time T passes on the clock. T is inverse Gaussian:

        density(T) = √(alpha s² / (2π T³)) exp(−alpha (T − s)² / (2T))
        mean = s,   variance = s / alpha

    The business times of separate periods are independent.

    Attributes:
        alpha: The clock's precision, per year: one positive number. The smaller it is, the more uneven the clock.
            At infinity, business time is calendar time.
    """

    alpha: Array = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require(self.alpha, lambda alpha: (alpha > 0) & (alpha.ndim == 0), "alpha must be one positive number")

    def draw(self, key: PRNGKeyArray, time: ArrayLike) -> Array:
        """Draw the business time that passes in each of some periods, independently and from the exact law.

        The sampler chooses between two roots, so differences at one key mislead. A draw's derivative allows for that,
        and is unbiased: its mean over keys is the derivative of the mean. A second derivative is refused.

        Args:
            key: A JAX random key.
            time: Each period's length in calendar years: a number or an array, not negative.

        Returns:
            Business times in years, in the shape of `time`.
        """
        years = as_years(time, "time")
        positive_years = jnp.where(years > 0, years, 1.0)  # zero would divide by zero; its draw is not used
        draws = jax.vmap(draw, in_axes=(0, 0, None))(jr.split(key, years.size), positive_years.ravel(), self.alpha)
        return jnp.where(years > 0, draws.reshape(years.shape), 0.0)

    def log_density(self, elapsed: ArrayLike, time: ArrayLike) -> Array:
        """The log density of the business time that passes in a period.

        Args:
            elapsed: The business time, in years: a number or an array.
            time: The period's length in calendar years: a number or an array, not negative.

        Returns:
            The log density, in the shape to which `elapsed` and `time` broadcast. It is minus infinity where `elapsed`
            is zero or less.

        Raises:
            InputError: If `alpha` is infinite, since business time is then not random.
        """
        require(self.alpha, np.isfinite, "Only a finite alpha has a density")
        business_years = as_array(elapsed, "elapsed")
        impossible = business_years <= 0
        values = log_density(jnp.where(impossible, 1.0, business_years), as_years(time, "time"), self.alpha)
        return jnp.where(impossible, -jnp.inf, values)

    def quadrature(self, time: ArrayLike, nodes: int = 96) -> tuple[ByNode, ByNode]:
        """Nodes and weights for taking the mean of a smooth function g of the business time T.

            E g(T) ≈ Σ weights[k] g(times[k])

        Args:
            time: The period's length in calendar years: a number or an array, not negative.
            nodes: How many nodes. More are slower, and more accurate.

        Returns:
            The pair `(times, weights)`. Each has the shape of `time`, with a new last axis for the nodes. The times are
            business years, and the weights sum to 1 along that axis.
        """
        return quadrature(as_years(time, "time"), self.alpha, nodes)


def draw(key: PRNGKeyArray, time: Array, alpha: Array) -> Array:
    """One draw of T, for s > 0."""
    is_random = jnp.isfinite(alpha)
    shape = jnp.where(is_random, alpha, 1.0) * time**2  # an infinite factor would put NaN in a derivative
    return inverse_gaussian(key, mean=time, shape=jnp.where(is_random, shape, jnp.inf))


def log_density(elapsed: Array, time: Array, alpha: Array) -> Array:
    """log f(T), for T > 0 and a finite α."""
    return (jnp.log(alpha * time**2 / (2 * jnp.pi * elapsed**3)) - alpha * (elapsed - time) ** 2 / elapsed) / 2


def log_half_width(time: Array, alpha: Array, depth: float) -> Array:
    """How far y goes either way before p(y) has fallen by about exp(−depth). It solves 2 α s sinh²(y / 2) = depth."""
    finite_alpha = jnp.minimum(alpha, _LARGEST_ALPHA)
    return 2 * jnp.arcsinh(jnp.sqrt(depth / (2 * finite_alpha * time)))


def quadrature(time: Array, alpha: Array, nodes: int) -> tuple[ByNode, ByNode]:
    """Business times, and weights that sum to one, along a new last axis. It is the trapezoid rule in y."""
    time = time[..., None]
    positive_time = jnp.maximum(time, _SHORTEST_TIME)
    finite_alpha = jnp.minimum(alpha, _LARGEST_ALPHA)
    depth = min(nodes / _NODES_PER_UNIT_DEPTH, _GREATEST_DEPTH)
    y = log_half_width(positive_time, alpha, depth) * np.linspace(-1, 1, nodes)
    density = jnp.exp(-2 * finite_alpha * positive_time * jnp.sinh(y / 2) ** 2 - y / 2)
    return time * jnp.exp(y), density / density.sum(axis=-1, keepdims=True)


def jump_quadrature(alpha: Array) -> tuple[ByNode, ByNode]:
    """Sizes z of the clock's jumps and their rates per year, so that ∫ g(z) ν(dz) ≈ Σ rate g(z).

    The clock moves only by jumps, and ν is their Lévy measure. With z = w² / α:

        ν(dz) = √(α / (2π z³)) exp(−α z / 2) dz = α √(2 / π) exp(−w² / 2) / w² dw

    This is the midpoint rule in w. The function g must be smooth and vanish at zero, so that it cancels the 1 / w².
    """
    finite_alpha = jnp.minimum(alpha, _LARGEST_ALPHA)
    w = (np.arange(_JUMP_NODES) + 0.5) * _JUMP_SPACING
    sizes = w**2 / finite_alpha
    rates = finite_alpha * _JUMP_SPACING * np.sqrt(2 / np.pi) * np.exp(-(w**2) / 2) / w**2
    return sizes, rates


def step_log_density(change: Array, drift: Array, variance: Array, time: Array, alpha: Array) -> Array:
    """The log density of the change d of a Brownian motion on this clock, which is normal inverse Gaussian.

    Given T, the change is N(m T, v T), where m is `drift` and v is `variance`. Integrating T out, with a and b from
    `_posterior_parameters` and the Bessel function K₁:

        density = s / π × √(α a / (v b)) K₁(√(ab)) exp(c),   where c = α s + m d / v

    For a large α the Bessel function underflows and exp(c) overflows. So the code takes K₁ scaled by exp(√(ab)), which
    leaves the exponent c − √(ab). Where c > 0 those two terms nearly cancel. Since ab − c² = α (d − m s)² / v,

        c − √(ab) = −α (d − m s)² / v / (√(ab) + c)
    """
    a, b = _posterior_parameters(change, drift, variance, time, alpha)
    root_ab = jnp.sqrt(a * b)
    c = alpha * time + drift * change / variance
    # The absolute value keeps this finite where c ≤ 0, and it is not used.
    without_cancellation = -alpha * (change - drift * time) ** 2 / variance / (root_ab + abs(c))
    exponent = jnp.where(c > 0, without_cancellation, c - root_ab)
    log_factor = jnp.log(time / jnp.pi * jnp.sqrt(alpha * a / (variance * b)))
    return log_factor + log_scaled_bessel_k1(root_ab) + exponent


def draw_given_step(
    key: PRNGKeyArray, change: Array, drift: Array, variance: Array, time: Array, alpha: Array
) -> Array:
    """Draws of T given the Brownian motion's `change`, which is N(`drift` T, `variance` T). Arrays broadcast."""
    a, b = _posterior_parameters(change, drift, variance, time, alpha)
    return generalized_inverse_gaussian(key, a, b)


def _posterior_parameters(
    change: Array, drift: Array, variance: Array, time: Array, alpha: Array
) -> tuple[Array, Array]:
    """a and b in the law of T given the change d, which is generalised inverse Gaussian.

    By Bayes' rule, with m the `drift` and v the `variance`, its density is proportional to

        f(T) × N(d; m T, v T) ∝ T⁻² exp(−(a T + b / T) / 2),   a = α + m² / v,   b = α s² + d² / v
    """
    a = alpha + drift**2 / variance
    b = alpha * time**2 + change**2 / variance
    return a, b
