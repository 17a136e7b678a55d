"""Samplers that JAX lacks, or has only in single precision. Each draws one value; `vmap` draws many."""

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray, Scalar

from jaxcredit._types import Array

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
