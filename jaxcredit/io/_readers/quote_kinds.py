"""Recognising curves that are quoted as something else: discount factors for yields, and index prices for upfronts.

Both pass for the usual kind, and would give a plausible wrong answer. Each is recognised only by a shape that the usual
kind does not take. `conversions` acts on the verdict. The tables here are by date and by maturity in years.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name
from jaxcredit.io._readers.units import QuoteUnit

_FACTOR_LABEL = re.compile(r"discount.?factor|(?<![a-z])df(?![a-z])")  # "discount factor", "df 5y"

# Bounds on the zero yields that true factors imply, as decimals. They are wide enough for most markets' curves.
_LOWEST_YIELD = -0.02
_HIGHEST_YIELD = 0.35
_LEAST_SHARE_IN_BOUNDS = 0.95  # of the values, so that a few bad ones do not decide
_WIDEST_CURVE = 0.06  # between a typical date's highest and lowest yield
_LARGEST_FIRST_STEP = 0.02  # between its two shortest yields
_LARGEST_CHANGE = 0.004  # of the shortest yield, from one date to the next
_LEAST_FACTOR_RANGE = 0.002  # between a date's factors. A curve of yields that are all 1% is no set of factors

# Bounds on prices per 100.
_LOWEST_PRICE = 70.0
_HIGHEST_PRICE = 130.0
_LARGEST_UPFRONT = 85.0  # points. A larger one would leave a recovery of 15% at best
_LARGEST_PRICE_CHANGE = 0.006  # a price seldom moves by this share in a day, and an upfront in bp usually does


def named_as_factors(labels: Iterable[str]) -> bool:
    return any(_FACTOR_LABEL.search(fold_name(label)) for label in labels)


def zero_yields(factors: pd.DataFrame) -> pd.DataFrame:
    """Continuously compounded: y = −log(P) / T, for the factor P at maturity T. NaN where P is not positive."""
    return -np.log(factors.where(factors > 0)) / factors.columns.to_numpy(float)


def could_be_factors(values: pd.DataFrame) -> bool:
    """Whether nearly all the values, as factors, imply yields of a possible size."""
    yields = zero_yields(values).to_numpy()[values.notna()]
    in_bounds = (yields > _LOWEST_YIELD) & (yields < _HIGHEST_YIELD)
    return bool(in_bounds.mean() > _LEAST_SHARE_IN_BOUNDS)


def are_factors(values: pd.DataFrame) -> bool:
    """Whether the values run smoothly from 1 at maturity zero, and the short ones hardly move.

    Yields near 1% fail both tests. Read as a factor, a 1Y yield that goes from 1.00 to 0.99 implies a jump of 100 bp.
    """
    if values.shape[1] < 2 or not could_be_factors(values):
        return False
    yields = zero_yields(values)
    shortest = yields.iloc[:, 0]
    first_step = (yields.iloc[:, 1] - shortest).abs().median()
    if first_step > _LARGEST_FIRST_STEP or _typical_change(shortest) > _LARGEST_CHANGE:  # a NaN passes
        return False
    return _typical_range(yields) < _WIDEST_CURVE and _typical_range(values) > _LEAST_FACTOR_RANGE


def are_prices(written: pd.DataFrame, units: QuoteUnit | None) -> bool:
    """Whether numbers, as they are written, are prices per 100 and not upfronts in the stated `units`."""
    typical = float(np.nanmedian(written))
    if np.nanmax(written) >= _HIGHEST_PRICE:
        return False
    if units == "percent":
        return typical > _LARGEST_UPFRONT
    # An upfront may well be near 100 bp, but it moves more than a price does.
    moves_much = _typical_change(written.iloc[:, -1]) > _LARGEST_PRICE_CHANGE * typical
    return bool(np.nanmin(written) > _LOWEST_PRICE and not moves_much)


def _typical_range(values: pd.DataFrame) -> float:
    """The median over dates of the highest value less the lowest."""
    return float((values.max(axis=1) - values.min(axis=1)).median())


def _typical_change(series: pd.Series) -> float:
    """The median size of its changes, without the repeats; NaN if it never changes."""
    changes = series.dropna().diff().abs()
    return float(changes[changes > 0].median())
