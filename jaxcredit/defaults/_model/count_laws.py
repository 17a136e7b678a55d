"""The law of a count Y given its signal η, its exposure e and, if there is one, a dispersion φ.

    link     mean          without φ    with φ               feedback f(Y, e)
    log      e exp(η)      Poisson      negative binomial    log(1 + Y / e)
    logit    e σ(η)        binomial     beta-binomial        log((Y + ½) / (e − Y + ½))

σ is the logistic function. The feedback is the form in which a count enters later signals. Under the log link e is
relative to a typical date, and None stands for 1. Under the logit link it is the number of firms.

Equation numbers are those of Berentsen, Bulla, Maruotti and Støve, who have the log link without an exposure.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import betaln, gammaln
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.numerics.random import poisson

Link = Literal["log", "logit"]

# η starts at d / (1 − a − b), which has a pole at the edge of the stable region. With few defaults a fit would use it
# to make the first ones impossible, so the starting rate is kept above one in a million.
_LOWEST_START = math.log(1e-6)
_HIGHEST_PROBABILITY = 0.99  # keeps the log odds finite for a rate of 1 or more


class CountLaw(ABC):
    """One row of the table above. All arguments broadcast."""

    start_range: tuple[float, float | None]  # the limits on the starting value of η

    @abstractmethod
    def signal(self, rate: Array) -> Array:
        """The η at which the mean of Y / e is `rate`."""

    @abstractmethod
    def mean(self, signal: Array, exposure: Array | None) -> Array:
        """The mean of Y."""

    @abstractmethod
    def feedback(self, count: Array, exposure: Array | None) -> Array:
        """f(Y, e)."""

    @abstractmethod
    def feedback_at_mean(self, signal: Array) -> Array:
        """The feedback of a count that equals its mean, without the logit's halves."""

    @abstractmethod
    def offset(self, exposure: Array) -> Array:
        """The exposure in the form that `log_kernel` takes. A filter computes it once, outside its loop."""

    @abstractmethod
    def log_coefficient(self, count: Array, exposure: Array | None) -> Array:
        """The part of log P(Y) that is free of η and φ."""

    def log_dispersion_term(self, count: Array, phi: Array | None) -> Array | float:
        """The part that depends on φ, but is free of η."""
        return 0.0

    @abstractmethod
    def log_kernel(self, count: Array, signal: Array, offset: Array | None, phi: Array | None) -> Array:
        """The rest of log P(Y)."""

    @abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Array, exposure: Array, phi: Array | None, mixing: Array) -> Array:
        """A count. The mixing variable is a draw of Gamma(φ) / φ, or 1 if there is no dispersion."""


class LogLinkLaw(CountLaw):
    """With λ = e exp(η), and Γ the gamma function:

    Poisson (3.6):              log P(Y) = Y log λ − λ − log Y!
    negative binomial (5.1):    log P(Y) = Y log λ − (φ + Y) log(1 + λ / φ) + log(Γ(φ + Y) / (Γ(φ) φ^Y Y!))
    """

    start_range = (_LOWEST_START, None)

    def signal(self, rate: Array) -> Array:
        return jnp.log(rate)

    def mean(self, signal: Array, exposure: Array | None) -> Array:
        return jnp.exp(signal) * (1.0 if exposure is None else exposure)

    def feedback(self, count: Array, exposure: Array | None) -> Array:
        return jnp.log1p(count if exposure is None else count / exposure)

    def feedback_at_mean(self, signal: Array) -> Array:
        return jax.nn.softplus(signal)

    def offset(self, exposure: Array) -> Array:
        return jnp.log(exposure)

    def log_coefficient(self, count: Array, exposure: Array | None) -> Array:
        return -gammaln(count + 1)

    def log_dispersion_term(self, count: Array, phi: Array | None) -> Array | float:
        if phi is None:
            return 0.0
        return gammaln(phi + count) - gammaln(phi) - count * jnp.log(phi)

    def log_kernel(self, count: Array, signal: Array, offset: Array | None, phi: Array | None) -> Array:
        log_mean = signal if offset is None else signal + offset
        if phi is None:
            return count * log_mean - jnp.exp(log_mean)
        return count * log_mean - (phi + count) * jnp.log1p(jnp.exp(log_mean) / phi)

    def draw(self, key: PRNGKeyArray, signal: Array, exposure: Array, phi: Array | None, mixing: Array) -> Array:
        return poisson(key, exposure * jnp.exp(signal) * mixing)


class LogitLinkLaw(CountLaw):
    """With C the binomial coefficient, B the beta function, and ψ = φ exp(−η):

        binomial:         log P(Y) = log C(e, Y) + Y η − e log(1 + exp(η))
        beta-binomial:    log P(Y) = log C(e, Y) + log B(Y + φ, e − Y + ψ) − log B(φ, ψ)

    In the second, the firms share a default probability drawn from Beta(φ, ψ), whose mean is σ(η). As defaults get
    rare, this tends to the negative binomial with the same φ.
    """

    start_range = (_LOWEST_START, -_LOWEST_START)

    def signal(self, rate: Array) -> Array:
        return jnp.log(rate) - jnp.log1p(-jnp.minimum(rate, _HIGHEST_PROBABILITY))

    def mean(self, signal: Array, exposure: Array) -> Array:
        return jax.nn.sigmoid(signal) * exposure

    def feedback(self, count: Array, exposure: Array) -> Array:
        return jnp.log((count + 0.5) / (exposure - count + 0.5))

    def feedback_at_mean(self, signal: Array) -> Array:
        return signal

    def offset(self, exposure: Array) -> Array:
        return exposure

    def log_coefficient(self, count: Array, exposure: Array) -> Array:
        return gammaln(exposure + 1) - gammaln(count + 1) - gammaln(exposure - count + 1)

    def log_kernel(self, count: Array, signal: Array, offset: Array, phi: Array | None) -> Array:
        firms = offset
        if phi is None:
            return count * signal - firms * jax.nn.softplus(signal)
        psi = phi * jnp.exp(-signal)
        return betaln(count + phi, firms - count + psi) - betaln(phi, psi)

    def draw(self, key: PRNGKeyArray, signal: Array, exposure: Array, phi: Array | None, mixing: Array) -> Array:
        log_odds = signal
        if phi is not None:
            # The odds of a Beta(φ, ψ) draw are Gamma(φ) / Gamma(ψ).
            key, gamma_key = jr.split(key)
            log_odds = jnp.log(phi * mixing) - jr.loggamma(gamma_key, phi * jnp.exp(-signal))
        return jr.binomial(key, exposure, jax.nn.sigmoid(log_odds))


LAWS: dict[Link, CountLaw] = {"log": LogLinkLaw(), "logit": LogitLinkLaw()}
