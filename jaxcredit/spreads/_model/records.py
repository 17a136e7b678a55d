"""What the models' methods take and return."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar

ByFactor = Float[Array, " factor"]
ByMaturity = Float[Array, " maturity"]
Curves = Float[Array, "time maturity"]
FactorPaths = Float[Array, "time factor"]
DateMask = Bool[Array, " time"]
CellMask = Bool[Array, "time maturity"]
Gaps = Float[Array, "*time"]  # the years from each date to the next, or one number if they are all the same


class FilterInputs(NamedTuple):
    """The arguments of a model's compiled filter, in order."""

    spreads: Curves  # NaN where missing
    gaps: Gaps
    used: CellMask  # the cells that are observed, on the dates of the subset


class FactorLaw(NamedTuple):
    """The normal law of the factors on one date."""

    mean: ByFactor
    covariance: Float[Array, "factor factor"]


class Filtered(NamedTuple):
    """The factors at each date, estimated from the spreads up to that date. Factors are decimals a year.

    Attributes:
        predicted: The factors' mean given the earlier dates, by date and factor.
        predicted_covariance: Their covariance given the earlier dates, by date, factor and factor.
        filtered: The factors' mean given the date's own spreads too, by date and factor.
        filtered_covariance: Their covariance given the date's own spreads too, by date, factor and factor.
        innovations: The spreads less their prediction from the earlier dates, by date and maturity. Dates outside the
            subset have them too, and a missing spread gives NaN.
        floored: For each date, whether a negative CIR factor was set to zero.
        log_likelihood: The log-likelihood of all the dates in the subset.
    """

    predicted: FactorPaths
    predicted_covariance: Float[Array, "time factor factor"]
    filtered: FactorPaths
    filtered_covariance: Float[Array, "time factor factor"]
    innovations: Curves
    floored: DateMask
    log_likelihood: Scalar


class Smoothed(NamedTuple):
    """The factors at each date, estimated from all the spreads. Factors and spreads are decimals a year.

    Attributes:
        smoothed: The factors' mean, by date and factor.
        smoothed_covariance: Their covariance, by date, factor and factor.
        spreads: The curves that the factors give, without noise, by date and maturity. Those of a robust model include
            its smoothed pricing errors.
    """

    smoothed: FactorPaths
    smoothed_covariance: Float[Array, "time factor factor"]
    spreads: Curves


class Simulated(NamedTuple):
    """A history drawn from a model, in decimals a year.

    Attributes:
        spreads: The quotes, noise included, by date and maturity.
        factors: The factors behind them, by date and factor.
    """

    spreads: Curves
    factors: FactorPaths
