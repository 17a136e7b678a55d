"""The law of a log quote's change over several dates, fitted at that horizon.

The curve filter is fitted one date ahead, where rounding and stale quotes hide how long a move goes on. Carried over
ten dates, it is too narrow. This model takes its width from the changes over five dates, which show that.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import is_traced
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Interval, Positive, parameter
from jaxcredit.numerics.johnson import JohnsonLaw

ByQuote = Float[Array, "*origin maturity"]


class Predictors(NamedTuple):
    """What is known of each log quote on the date that a forecast is made."""

    recent_move: ByQuote  # a: the mean size of its changes over five dates, over √5, in the last month or so
    usual_move: ByQuote  # b: the same in the last year or so
    trend: ByQuote  # c: its mean change from date to date, in the last week or so
    roll_shift: ByQuote  # r: the curve's slope, times the years by which the quoted contract will lengthen
    rounding_variance: ByQuote  # v
    dates: ByQuote  # h: from its last quote to the date of the forecast


class HorizonModel(eqx.Module):
    """The change of a log quote is Johnson's unbounded law, with

    scale² = h (recent · a + usual · b)² + v
    median = scale · tanh(momentum · c √h / scale) + roll · r
    """

    recent: Scalar = parameter(Positive())
    usual: Scalar = parameter(Positive())
    tail: Scalar = parameter(Interval(0.05, 2.0))
    skew: Scalar = parameter()
    momentum: Scalar = parameter()
    roll: Scalar = parameter()

    def law(self, predictors: Predictors) -> JohnsonLaw:
        xp = jnp if is_traced((self, predictors)) else np
        a, b, c, r, v, h = predictors
        scale = xp.sqrt(h * (self.recent * a + self.usual * b) ** 2 + v)
        median = scale * xp.tanh(self.momentum * c * xp.sqrt(h) / scale) + self.roll * r
        return JohnsonLaw(median, scale, self.tail, self.skew)


def log_likelihood_terms(model: HorizonModel, predictors: Predictors, changes: ByQuote) -> Float[Array, " origin"]:
    """Each origin's mean log density over its maturities, which move much as one. A missing change is NaN."""
    observed = ~jnp.isnan(changes)
    log_densities = model.law(predictors).log_density(jnp.where(observed, changes, 0.0))
    return jnp.where(observed, log_densities, 0.0).sum(axis=1) / jnp.maximum(observed.sum(axis=1), 1)
