"""A contract's two legs, for any law of the default time (section 2 of the paper).

With D(t) the probability of default within t years, P(t) the discount factor, and coupons at the times tᵢ that end
periods of length δᵢ:

    protection = (1 − recovery) ∫ P(t) D′(t) dt
    premium    = Σ δᵢ P(tᵢ) (1 − D(tᵢ))

With accrual, the premium also has the integral of P(t) D′(t) times the years since the period began.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model.discount import Rate, discount_factor
from jaxcredit.cds._model.schedule import QUARTER

# Gauss and Legendre's rule on (0, 1), for the integral over one coupon period. Five nodes are exact to degree nine.
_nodes, _weights = np.polynomial.legendre.leggauss(5)
GAUSS_NODES = (_nodes + 1) / 2
GAUSS_WEIGHTS = _weights / 2


class Legs(NamedTuple):
    """The present values of a contract's two sides, for a notional of one. Their ratio is the par spread.

    Attributes:
        protection: Of the loss that the seller pays on default.
        premium: Of a coupon of one a year, paid until default or maturity.
    """

    protection: Array
    premium: Array


def unit_legs(
    default_probability: Callable[[Array], Array], maturity: Scalar, rate: Rate, most_coupons: int, accrual: bool
) -> Legs:
    """One contract's legs at a recovery of zero.

    Args:
        default_probability: D.
        maturity: In years. Coupons fall every quarter back from it, so the first period may be short.
        rate: What gives P.
        most_coupons: A bound on the number of coupons, which fixes the shapes. Spare periods have length zero.
        accrual: Whether the coupon accrued is paid on default.
    """
    ends = jnp.maximum(maturity - QUARTER * np.arange(most_coupons), 0.0)
    periods = jnp.minimum(ends, QUARTER)
    accrued = periods[:, None] * GAUSS_NODES
    times = (ends - periods)[:, None] + accrued

    _, default_density = jax.jvp(default_probability, (times,), (jnp.ones_like(times),))
    discounted_defaults = periods[:, None] * GAUSS_WEIGHTS * discount_factor(rate, times) * default_density
    premium = (periods * discount_factor(rate, ends) * (1 - default_probability(ends))).sum()
    if accrual:
        premium += (discounted_defaults * accrued).sum()
    return Legs(protection=discounted_defaults.sum(), premium=premium)
