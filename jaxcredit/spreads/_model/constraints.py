"""The ranges of the models' parameters, and the coordinates in which the optimiser moves them.

The spreads determine some combinations of the parameters far better than the parameters themselves. Making each such
combination a coordinate straightens the likelihood's ridges.
"""

import numpy as np
from jaxtyping import ArrayLike

from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Constraint, Context, Power
from jaxcredit.processes.internal import vasicek

# The ends of these ranges are far beyond any market's values. They are there to keep the filter's arithmetic finite.
_FASTEST_REVERSION = 50.0  # a year: a half-life of three and a half trading days
_SLOWEST_REVERSION = 1e-3  # any slower, and the stationary law that starts the filter is too vague for its precision
_LOWEST_PRICING_SPEED = -5.0  # CIR's κ + ν may be negative

MEAN_REVERSION = Power(exponent=0.0, low=_SLOWEST_REVERSION, high=_FASTEST_REVERSION)


def standard_deviation(scale: ArrayLike) -> Power:
    """A standard deviation of about `scale`. Its coordinate is the variance, so that it can all but vanish."""
    return Power(exponent=2.0, low=1e-4, high=1e6, scale=scale)


def positive_mean(scale: ArrayLike) -> Power:
    """CIR's θ, of about `scale`. Its coordinate is its logarithm."""
    return Power(exponent=0.0, low=1e-5, high=1e3, scale=scale)


class TermPremium(Constraint):
    """Vasicek's ν. Its coordinate is what it adds to the spread at one `maturity`, as a multiple of `scale`."""

    scale: ArrayLike
    maturity: ArrayLike

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates * self._premium_per_unit(context)

    def encode(self, value: Array, context: Context) -> Array:
        return value / self._premium_per_unit(context)

    def _premium_per_unit(self, context: Context) -> Array:
        """ν adds −σν to the pricing drift, and a drift of 1 adds −A/τ to the spread, with A taken at σ = 0."""
        kappa, _ = context.fields["kappa"]
        sigma, _ = context.fields["sigma"]
        unit_drift = vasicek.bond(self.maturity, 1.0, kappa, 0.0)
        return self.scale * self.maturity / (sigma * unit_drift.constant)


class PricingSpeed(Constraint):
    """CIR's ν. Its coordinate is the risk-neutral speed κ + ν, which is what the curve's shape determines."""

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return _LOWEST_PRICING_SPEED, _FASTEST_REVERSION

    def decode(self, coordinates: Array, context: Context) -> Array:
        kappa, _ = context.fields["kappa"]
        return coordinates - kappa

    def encode(self, value: Array, context: Context) -> Array:
        kappa, _ = context.fields["kappa"]
        return value + kappa
