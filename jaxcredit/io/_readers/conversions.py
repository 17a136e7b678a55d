"""Yields from a file that may hold discount factors, and upfronts from one that may hold prices.

Each takes a first look at the numbers as they are written, asks `quote_kinds` what they are, and then reads them.
"""

from typing import Literal

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import Notes, note, warn
from jaxcredit._curves.tables import UPFRONT
from jaxcredit.io._readers import quote_kinds
from jaxcredit.io._readers.curve_tables import CurveTables
from jaxcredit.io._readers.curve_values import CurveRequest, Maturities, curve_values
from jaxcredit.io._readers.units import DIVISORS, QuoteUnit

_LEAST_FACTOR_PER_100 = 30.0  # a typical value above this is a factor written as 96.1, and not as 0.961


def yield_curves(source: CurveTables, column: str | None, units: QuoteUnit | Literal["factor"] | None) -> pd.DataFrame:
    """Yields as decimals, by date and maturity."""
    written = _as_written(source, CurveRequest(column))
    per_100 = written is not None and np.nanmedian(written) > _LEAST_FACTOR_PER_100
    factor_units: QuoteUnit = "percent" if per_100 else "decimal"
    if units != "factor" and (written is None or not _holds_factors(source, column, written / DIVISORS[factor_units])):
        return curve_values(source, CurveRequest(column, units), check_as="yield")

    factors = curve_values(source, CurveRequest(column, factor_units))
    not_positive = (factors <= 0).any(axis=1)
    if not_positive.any():
        first_date = calendars.iso(not_positive.idxmax())
        raise InputError(f"{source.first.file}: a discount factor is not positive on {first_date}.")
    note("  discount factors, converted to continuously compounded zero yields")
    return quote_kinds.zero_yields(factors)


def upfront_curves(
    source: CurveTables, column: str | None, units: QuoteUnit | Literal["price"] | None, maturities: Maturities | None
) -> pd.DataFrame:
    """Upfronts as shares of the notional, by date and maturity."""
    if units != "price":
        request = CurveRequest(column, units, maturities)
        if not _holds_prices(source, request):
            return curve_values(source, request)
    prices = curve_values(source, CurveRequest(column, "percent", maturities))
    note("  prices per 100, converted to upfronts")
    return 1 - prices


def _holds_factors(source: CurveTables, column: str | None, values: pd.DataFrame) -> bool:
    """By their name, if they could be factors; or else by their shape alone, with a warning."""
    if quote_kinds.named_as_factors(_labels_of_values(source, column)):
        return quote_kinds.could_be_factors(values)
    if not quote_kinds.are_factors(values):
        return False
    warn(
        DataWarning(
            f"{source.first.file} holds discount factors, which are converted to zero yields. If the values are "
            "yields after all, put their unit in the headers, as in 5Y (%)."
        )
    )
    return True


def _holds_prices(source: CurveTables, request: CurveRequest) -> bool:
    """By their shape, with a warning; unless they are named as upfronts."""
    if any(UPFRONT.search(fold_name(label)) for label in _labels_of_values(source, request.column)):
        return False
    written = _as_written(source, request)
    if written is None or not quote_kinds.are_prices(written, request.units):
        return False
    warn(
        DataWarning(
            f"{source.first.file} holds prices, which are converted: the upfront is 100 less the price. "
            "Confirm that with --units price. If they are upfronts after all, put 'upfront' in the headers."
        )
    )
    return True


def _as_written(source: CurveTables, request: CurveRequest) -> pd.DataFrame | None:
    """The numbers with no unit applied. None if the file states their unit, or has a fault.

    A file that states its unit refuses one of the two below, or gives the same values under both. Any notes, warnings
    and errors are dropped here, since the real reading gives them again.
    """
    try:
        with Notes():
            as_decimals = curve_values(source, request._replace(units="decimal"))
            as_percent = curve_values(source, request._replace(units="percent"))
    except InputError:
        return None
    return None if as_decimals.equals(as_percent) else as_decimals


def _labels_of_values(source: CurveTables, column: str | None) -> list[str]:
    """What names the chosen values: the user's choice, or else the whole header."""
    if column:
        return [column]
    return [label for table in source.tables for label in table.header.labels.ravel()]
