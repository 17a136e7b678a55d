"""Joint scenarios for many contracts' spreads, and the tail of a portfolio's losses over them.

Each spread keeps the law of its own forecast. A Student's t copula joins them. With R a root of their correlations, g
standard normals, and one χ² draw for the whole scenario:

    T = Rᵀ g / √(χ²(ν) / ν)
    log change = that spread's quantile at the probability of T

The shared draw makes large moves come together, even where the correlation is low.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.revaluation import Terms, interpolate_evenly, seller_losses

ByScenario = Float[Array, "contract scenario"]
Notionals = Float[Array, " contract"]

DEGREES_OF_FREEDOM = 4  # ν, which must be even

_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])
_TINY = 1e-300  # keeps a uniform's log and its normal quantile finite


class QuantileGrid(NamedTuple):
    """The probabilities at which quantiles are tabulated: those of evenly spaced values of arcsinh T.

    A heavy tail's quantiles are nearly linear in T, so few nodes are needed.
    """

    nodes: int
    smallest_tail: float  # a scenario beyond this probability takes the table's end

    @property
    def reach(self) -> float:
        """The largest arcsinh T."""
        return math.asinh(-special.stdtrit(DEGREES_OF_FREEDOM, self.smallest_tail))

    @property
    def levels(self) -> np.ndarray:
        return special.stdtr(DEGREES_OF_FREEDOM, np.sinh(np.linspace(-self.reach, self.reach, self.nodes)))


class JointForecast(NamedTuple):
    """The law of some contracts' log changes, and the terms that turn those into losses.

    Attributes:
        root: R, a root of the contracts' correlations.
        quantiles: Of each log change, on a `QuantileGrid`.
        reach: The largest arcsinh T of that grid.
        terms: What revaluing each contract needs.
    """

    root: Float[Array, "factor contract"]
    quantiles: Float[Array, "contract node"]
    reach: Scalar
    terms: Terms


@cached_jit
def draw_unit_losses(key: PRNGKeyArray, forecast: JointForecast, paths: int) -> ByScenario:
    """What selling a notional of one would lose, in each contract and scenario."""
    shift_key, normal_key = jr.split(key)
    for_mixing, for_factors = jnp.split(_even_uniforms(shift_key, paths), [DEGREES_OF_FREEDOM // 2])
    chi_squared = -2 * jnp.log(for_mixing).sum(axis=0)  # each term is χ²(2)
    leading = ndtri(for_factors[: len(forecast.root)])
    g = jnp.concatenate([leading, jr.normal(normal_key, (len(forecast.root) - len(leading), paths))])
    T = forecast.root.T @ g * lax.rsqrt(chi_squared / DEGREES_OF_FREEDOM)

    def of_contract(contract: tuple[Array, Array, Terms]) -> Float[Array, " scenario"]:
        own_T, quantiles, terms = contract
        log_changes = interpolate_evenly(quantiles, jnp.arcsinh(own_T), -forecast.reach, forecast.reach)
        return seller_losses(terms, log_changes)

    return lax.map(of_contract, (T, forecast.quantiles, forecast.terms))


def _even_uniforms(key: PRNGKeyArray, paths: int) -> Float[Array, "dimension scenario"]:
    """Richtmyer's sequence, with a random shift. Each point is uniform, and together they leave no clumps or holes.

    It serves the shared draw and the leading factors, and cuts the noise of a value at risk several times.
    """
    shifts = jr.uniform(key, (len(_PRIMES), 1))
    return jnp.maximum((shifts + np.sqrt(_PRIMES)[:, None] * jnp.arange(paths)) % 1, _TINY)


@cached_jit
def portfolio_losses(notionals: Notionals, terms: Terms, log_changes: ByScenario) -> Float[Array, " scenario"]:
    """In given scenarios."""
    return notionals @ jax.vmap(seller_losses)(terms, log_changes)


def tail_weights(paths: int, level: float) -> Float[np.ndarray, " rank"]:
    """Of the largest losses, in the expected shortfall. The last is a fraction if the tail is not whole scenarios."""
    size = round((1 - level) * paths, 9)
    return np.minimum(size - np.arange(math.ceil(size)), 1) / size


def expected_shortfall(notionals: Notionals, unit_losses: ByScenario, level: float) -> Scalar:
    """The mean of the worst share 1 − `level` of the portfolio's losses. It is convex in the notionals."""
    weights = tail_weights(unit_losses.shape[1], level)
    largest, _ = lax.top_k(notionals @ unit_losses, len(weights))
    return largest @ weights


class TailRisk(NamedTuple):
    losses: Float[Array, " scenario"]
    expected_shortfall: Scalar
    marginal: Notionals  # its gradient. By Euler's theorem, the notionals times this add up to it


@cached_jit
def tail_risk(notionals: Notionals, unit_losses: ByScenario, level: float) -> TailRisk:
    shortfall, marginal = jax.value_and_grad(expected_shortfall)(notionals, unit_losses, level)
    return TailRisk(notionals @ unit_losses, shortfall, marginal)
