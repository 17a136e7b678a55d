"""The law of a count given its signal η: Poisson or binomial, each with or without a dispersion φ.

`size` is the exposure, or None. For binomial counts it is the number of firms, and with a dispersion their common
default probability is Beta(φ, φ e^−η), which tends to the negative binomial as defaults get rare.
"""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import betaln, gammaln
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.numerics.random import poisson

# η starts at d / (1 − a − b), which has a pole at the edge of the stable region. With few defaults a fit would use it
# to make the first ones impossible, so the starting rate is kept above one in a million.
_LOWEST_START = math.log(1e-6)


class LogLink:
    START_RANGE = (_LOWEST_START, None)

    @staticmethod
    def signal(rate: Array) -> Array:
        return jnp.log(rate)

    @staticmethod
    def mean(signal: Array, size: Array | None) -> Array:
        return jnp.exp(signal) * (1.0 if size is None else size)

    @staticmethod
    def feedback(count: Array, size: Array | None) -> Array:
        return jnp.log1p(count if size is None else count / size)

    @staticmethod
    def usual_feedback(signal: Array) -> Array:
        return jax.nn.softplus(signal)

    @staticmethod
    def offset(size: Array) -> Array:
        """The size, in the form that `log_kernel` takes."""
        return jnp.log(size)

    @staticmethod
    def log_constant(count: Array, size: Array | None, phi: Array | None) -> Array:
        """The part of a count's log probability that is free of the signal."""
        if phi is None:
            return -gammaln(count + 1)
        return gammaln(phi + count) - gammaln(phi) - count * jnp.log(phi) - gammaln(count + 1)

    @staticmethod
    def log_kernel(count: Array, signal: Array, offset: Array | None, phi: Array | None) -> Array:
        """The rest of it: (3.6) or (5.1)."""
        log_mean = signal if offset is None else signal + offset
        if phi is None:
            return count * log_mean - jnp.exp(log_mean)
        return count * log_mean - (phi + count) * jnp.log1p(jnp.exp(log_mean) / phi)

    @staticmethod
    def draw(key: PRNGKeyArray, signal: Array, size: Array, phi: Array | None, mixing: Array) -> Array:
        """`mixing` is a Gamma(φ) draw over φ."""
        return poisson(key, size * jnp.exp(signal) * mixing)


class LogitLink:
    START_RANGE = (_LOWEST_START, -_LOWEST_START)

    @staticmethod
    def signal(rate: Array) -> Array:
        return jnp.log(rate) - jnp.log1p(-jnp.minimum(rate, 0.99))

    @staticmethod
    def mean(signal: Array, size: Array) -> Array:
        return jax.nn.sigmoid(signal) * size

    @staticmethod
    def feedback(count: Array, size: Array) -> Array:
        return jnp.log((count + 0.5) / (size - count + 0.5))

    @staticmethod
    def usual_feedback(signal: Array) -> Array:
        return signal

    @staticmethod
    def offset(size: Array) -> Array:
        return size

    @staticmethod
    def log_constant(count: Array, size: Array, phi: Array | None) -> Array:
        return gammaln(size + 1) - gammaln(count + 1) - gammaln(size - count + 1)

    @staticmethod
    def log_kernel(count: Array, signal: Array, size: Array, phi: Array | None) -> Array:
        if phi is None:
            return count * signal - size * jax.nn.softplus(signal)
        other = phi * jnp.exp(-signal)
        return betaln(count + phi, size - count + other) - betaln(phi, other)

    @staticmethod
    def draw(key: PRNGKeyArray, signal: Array, size: Array, phi: Array | None, mixing: Array) -> Array:
        if phi is not None:
            key, other = jr.split(key)
            signal = jnp.log(phi * mixing) - jr.loggamma(other, phi * jnp.exp(-signal))
        return jr.binomial(key, size, jax.nn.sigmoid(signal))


LINKS = {"log": LogLink, "logit": LogitLink}
