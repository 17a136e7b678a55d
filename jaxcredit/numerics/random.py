"""Samplers that JAX lacks, or has only in a form that loses precision."""

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar

_LARGEST_INVERTED_RATE = 60.0
# Beyond this the rejection test loses its digits, and the skewness that a normal draw ignores is below 1e-5.
_SMALLEST_NORMAL_RATE = 1e10


def poisson(key: PRNGKeyArray, rate: Scalar) -> Scalar:
    """A Poisson draw as a float. `jax.random.poisson` rounds its rate to float32, which inflates the variance."""
    first, second = jr.split(key)
    small, huge = rate <= _LARGEST_INVERTED_RATE, ~(rate < _SMALLEST_NORMAL_RATE)
    uniform = jr.uniform(first, minval=jnp.finfo(float).tiny)
    inverted = _poisson_by_inversion(uniform, jnp.where(small, rate, 0.0))
    rejected = _poisson_by_rejection(second, rate, needed=~small & ~huge)
    normal = jnp.round(rate + jnp.sqrt(2 * rate) * lax.erf_inv(2 * uniform - 1))
    return jnp.where(small, inverted, jnp.where(huge, normal, rejected))


def _poisson_by_inversion(uniform: Scalar, rate: Scalar) -> Scalar:
    def next_count(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        return count + 1, mass * rate / (count + 1), left - mass

    start = (jnp.zeros_like(rate), jnp.exp(-rate), uniform)
    return lax.while_loop(lambda state: (state[2] > state[1]) & (state[1] > 0), next_count, start)[0]


def _poisson_by_rejection(key: PRNGKeyArray, rate: Scalar, needed: Array) -> Scalar:
    """Hörmann's (1993) transformed rejection, PTRS."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    hat = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = state[0]
        u, v = jr.uniform(jr.fold_in(key, tries), (2,))
        edge = 0.5 - jnp.abs(u - 0.5)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + rate + 0.43)
        log_mass = count * jnp.log(rate) - rate - gammaln(count + 1)
        return tries + 1, count, (count >= 0) & (jnp.log(v * hat / (a / edge**2 + b)) <= log_mass)

    return lax.while_loop(lambda state: ~state[2], attempt, (jnp.uint32(0), jnp.zeros_like(rate), ~needed))[1]


def noncentral_chisquare(key: PRNGKeyArray, freedom: Scalar, noncentrality: Scalar) -> Scalar:
    """A Poisson mixture of central χ², which is exact for any positive degrees of freedom."""
    first, second = jr.split(key)
    return 2 * jr.gamma(second, freedom / 2 + poisson(first, noncentrality / 2))


def inverse_gaussian(key: PRNGKeyArray, mean: Scalar, shape: Scalar) -> Scalar:
    """By Michael, Schucany and Haas, in a form with no cancellation. An infinite shape gives the mean."""
    first, second = jr.split(key)
    half = mean * jr.normal(first) ** 2 / (2 * shape)
    larger = 1 + half + jnp.sqrt(half * (half + 2))
    return mean * jnp.where(jr.uniform(second) * (1 + larger) < 1, larger, 1 / larger)


def positive_normal(key: PRNGKeyArray, mean: Scalar, deviation: Scalar) -> Scalar:
    """A normal draw given that it is positive, however far in the tail that is."""
    uniform, edge = jr.uniform(key, minval=jnp.finfo(float).tiny), -mean / deviation
    excess = jnp.where(edge < 30, -ndtri(uniform * ndtr(-edge)) - edge, -jnp.log(uniform) / edge)
    return deviation * jnp.maximum(excess, jnp.finfo(float).tiny)


def generalized_inverse_gaussian(key: PRNGKeyArray, a: Array, b: Array) -> Array:
    """Draws with density ∝ x⁻² exp(−(a x + b / x) / 2), one for each entry of `a` and `b`.

    This is Devroye's (2014) rejection on the log scale, whose cost is bounded however small √(ab) is.
    """
    product = a * b
    bend = product / (jnp.sqrt(product + 1) + 1)

    def height(x: Array) -> Array:
        grown = jnp.expm1(x)
        return -bend * grown**2 / (2 * (1 + grown)) - (grown - x)

    def slope(x: Array) -> Array:
        return -bend * jnp.sinh(x) - jnp.expm1(x)

    # The envelope is flat in the middle, and follows the tangents at `right` and −`left` outside.
    right = jnp.where(-height(jnp.ones(())) > 2, jnp.sqrt(2 / (bend + 1)), 1.0)
    left = jnp.where(-height(-jnp.ones(())) > 2, jnp.sqrt(4 / (bend * jnp.cosh(1.0) + 1)), 1.0)
    right_tail, left_tail = -1 / slope(right), 1 / slope(-left)
    high, low = right + right_tail * height(right), -left - left_tail * height(-left)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, kept, done = state
        place, level = jr.uniform(jr.fold_in(key, tries), (2, *product.shape), minval=jnp.finfo(float).tiny)
        place = place * (left_tail + high - low + right_tail)
        on_left, beyond = place < left_tail, place - left_tail - (high - low)
        hat = jnp.log(jnp.where(on_left, place / left_tail, jnp.where(beyond > 0, beyond / right_tail, 1.0)))
        x = jnp.where(on_left, low + left_tail * hat, jnp.where(beyond > 0, high - right_tail * hat, high + beyond))
        return tries + 1, jnp.where(done, kept, x), done | (level <= jnp.exp(height(x) - hat))

    start = (jnp.uint32(0), jnp.zeros_like(product), ~jnp.isfinite(product))
    return b / (bend + 2) * jnp.exp(-lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1])
