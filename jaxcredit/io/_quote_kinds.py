"""Curves that are quoted as something else: discount factors for zero yields, and index prices for upfronts.

Both pass for the usual kind, and give a plausible wrong answer. Each is recognised only by a shape that the usual kind
does not take.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name

_FACTOR_WORDS = re.compile(r"discount.?factor|(?<![a-z])df(?![a-z])")
_YIELD_RANGE = (-0.02, 0.35)  # that factors may imply
_WIDEST_CURVE, _SHORT_END_STEP = 0.06, 0.02  # between any two of a date's implied yields, and between its first two
_USUAL_CHANGE = 0.004  # of the shortest implied yield, from one date to the next
_LEAST_SPREAD = 0.002  # between a date's factors. A flat curve at 1% is no set of factors
_PRICE_RANGE = (70.0, 130.0)
_LEAST_PRICE = 85.0  # an upfront of so many points would leave a recovery of 15% at best
_PRICE_CHANGE = 0.006  # a price seldom moves by this share in a day, and an upfront in bp usually does


def named_as_factors(labels: Iterable[str]) -> bool:
    return any(_FACTOR_WORDS.search(fold_name(label)) for label in labels)


def zero_yields(factors: pd.DataFrame) -> pd.DataFrame:
    """Continuously compounded: y(T) = −log P(T) / T."""
    return -np.log(factors.where(factors > 0)) / factors.columns.to_numpy(float)


def could_be_factors(values: pd.DataFrame) -> bool:
    yields = zero_yields(values).to_numpy()[values.notna()]
    return bool(np.mean((yields > _YIELD_RANGE[0]) & (yields < _YIELD_RANGE[1])) > 0.95)


def are_factors(values: pd.DataFrame) -> bool:
    """Whether the values run smoothly from 1 at maturity zero, and the short ones hardly move.

    Yields near 1% fail both: read as factors, a change of 1 bp in the 1Y would move its implied yield by 100 bp.
    """
    if values.shape[1] < 2 or not could_be_factors(values):
        return False
    yields = zero_yields(values)
    shortest, second = yields.iloc[:, 0], yields.iloc[:, 1]
    return bool(
        (yields.max(axis=1) - yields.min(axis=1)).median() < _WIDEST_CURVE
        and not (second - shortest).abs().median() > _SHORT_END_STEP
        and not _typical_change(shortest) > _USUAL_CHANGE
        and (values.max(axis=1) - values.min(axis=1)).median() > _LEAST_SPREAD
    )


def are_prices(written: pd.DataFrame, units: str | None) -> bool:
    """Whether numbers, as they are written, are prices per 100 and not upfronts in the stated `units`."""
    typical = float(np.nanmedian(written))
    if units == "percent":
        return bool(typical > _LEAST_PRICE and np.nanmax(written) < _PRICE_RANGE[1])
    near_par = _PRICE_RANGE[0] < np.nanmin(written) and np.nanmax(written) < _PRICE_RANGE[1]
    return bool(near_par and not _typical_change(written.iloc[:, -1]) > _PRICE_CHANGE * typical)


def _typical_change(series: pd.Series) -> float:
    """The median size of its changes, without the repeats; NaN if there is none."""
    changes = series.dropna().diff().abs()
    return float(changes[changes > 0].median())
