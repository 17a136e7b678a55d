"""Upfronts, quoted spreads and hazard curves on the conventions of the ISDA standard model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.checks import as_array, is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit._curves.tables import as_curves, unit_concerns
from jaxcredit.cds._data.contracts import one_contract
from jaxcredit.cds._kernels.pricing.isda import convert_each, to_spread, to_upfront
from jaxcredit.cds._model.discount import as_rate
from jaxcredit.cds._results.hazard_curve import HazardCurve, curve_from


def upfront(
    spread: Any, trade_date: Any, maturity: Any, rate: Any = 0.03, recovery: Any = 0.4, *, coupon: Any = 0.01
) -> Array:
    """The clean upfront that the buyer pays, as a share of the notional, for a quoted spread.

    The quote sets a flat hazard rate, which then values the fixed coupon. Coupons are quarterly on Actual/360 with
    accrual on default, protection starts the day after the trade, and cash settles three weekdays after it.

    Args:
        spread: The quoted spread, as a decimal; any shape.
        trade_date: A date.
        maturity: A tenor such as 5 or "5Y", which ends on the standard date; or a date.
        rate: A flat rate, a `Svensson` curve or a `ZeroCurve`, on Actual/365.
        recovery: The conventional recovery.
        coupon: The fixed coupon, usually 0.01 or 0.05.
    """
    spread = as_array(spread, "spread")
    require(spread, lambda values: ~(values <= 0), "spread must be positive")
    return _convert(to_upfront, spread, trade_date, maturity, rate, recovery, coupon)


def quoted_spread(
    upfront: Any, trade_date: Any, maturity: Any, rate: Any = 0.03, recovery: Any = 0.4, *, coupon: Any = 0.01
) -> Array:
    """The par spread that is quoted for a clean upfront: the inverse of `upfront`."""
    return _convert(to_spread, as_array(upfront, "upfront"), trade_date, maturity, rate, recovery, coupon)


def _convert(
    kernel: Any, quotes: Array, trade_date: Any, maturity: Any, rate: Any, recovery: Any, coupon: Any
) -> Array:
    require(recovery, lambda shares: (shares >= 0) & (shares < 1), "recovery must be from 0 to below 1")
    require(coupon, lambda values: (values >= 0) & (values < 1), "coupon must be a decimal, such as 0.01")
    terms = (as_array(recovery, "recovery"), as_array(coupon, "coupon"))
    found = convert_each(kernel, one_contract(trade_date, maturity), as_rate(rate), quotes, *terms)
    if not is_traced(found) and (np.isnan(found) & ~np.isnan(quotes)).any():
        raise InputError(
            "No hazard rate gives that quote. Spreads and upfronts are decimals, and an upfront lies between minus "
            "the value of all coupons and 1 − recovery."
        )
    return found


def hazard_curve(
    quotes: Any,
    trade_date: Any,
    rate: Any = 0.03,
    recovery: float = 0.4,
    *,
    maturities: Any = None,
    coupon: float | None = None,
    roll: bool = True,
) -> HazardCurve:
    """Bootstrap a piecewise flat hazard rate from one date's quotes, on the conventions of `upfront`.

    Args:
        quotes: Par spreads as decimals: a series or a dict by maturity, such as a row of a table. NaN is left out.
        trade_date: Their date.
        rate: A flat rate, a `Svensson` curve or a `ZeroCurve`.
        recovery: The share of the notional recovered on default.
        maturities: In years, where the quotes' labels do not give them.
        coupon: If given, the quotes are clean upfronts at this coupon.
        roll: Whether tenors end on the standard dates.
    """
    row = pd.Series(quotes).to_frame().T if isinstance(quotes, pd.Series | Mapping) else np.atleast_2d(quotes)
    table = as_curves(
        row.reset_index(drop=True) if isinstance(row, pd.DataFrame) else row, maturities, "quotes", 1, allow_empty=True
    )
    quoted = table.iloc[0].dropna()
    if quoted.empty or not (0 <= recovery < 1 and (coupon is None or 0 <= coupon < 1)):
        raise InputError("A hazard curve needs a quote, and a recovery and any coupon that are decimals below 1.")
    if coupon is None:
        require(
            quoted, lambda spreads: (spreads > 0) & (spreads <= 10), "Spreads must be positive decimals, such as 0.01"
        )
    warn(*unit_concerns(quoted.to_numpy(), "spread") if coupon is None else [])
    return curve_from(quoted, trade_date, as_rate(rate), float(recovery), coupon, roll)
