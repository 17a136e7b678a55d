"""Upfronts and quoted spreads on the conventions of the ISDA standard model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.checks import as_array, is_traced, require
from jaxcredit._base.curves import split_tenor
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.cds._kernels.pricing.isda import Contract, convert_each, to_spread, to_upfront
from jaxcredit.cds._model import schedule
from jaxcredit.cds._model.discount import as_rate
from jaxcredit.numerics.padding import pad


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
    found = convert_each(kernel, _contract(trade_date, maturity), as_rate(rate), quotes, *terms)
    if not is_traced(found) and (np.isnan(found) & ~np.isnan(quotes)).any():
        raise InputError(
            "No hazard rate gives that quote. Spreads and upfronts are decimals, and an upfront lies between minus "
            "the value of all coupons and 1 − recovery."
        )
    return found


def _contract(trade_date: Any, maturity: Any) -> Contract:
    tenor = split_tenor(maturity)
    try:
        trade = np.datetime64(pd.Timestamp(trade_date).date())
        if tenor is not None and not (4 * tenor[1]).is_integer():
            raise ValueError
        if tenor is None:
            end = np.datetime64(pd.Timestamp(maturity).date())
        else:
            end = schedule.standard_date(schedule.roll_quarter(trade) + int(4 * tenor[1]))
    except (ValueError, TypeError):
        raise InputError(
            "trade_date must be a date, and maturity a date or whole quarters such as 5 or '6M'."
        ) from None
    if not 1 < (end - trade).astype(int) < 366 * 41:
        raise InputError(f"The maturity {end} must fall after the trade date {trade}, and within 40 years of it.")
    standard = schedule.standard_date(np.arange(schedule.next_quarter(trade) - 2, schedule.next_quarter(end)))
    starts = (np.busday_offset(standard[standard < end], 0, "following") - trade).astype(int)
    starts = starts[np.flatnonzero(starts <= 1)[-1] :]
    last, last_paid = (end - trade).astype(int), (np.busday_offset(end, 0, "following") - trade).astype(int)
    days = np.arange(max(last, last_paid - 1))
    # Half a day more than has passed, as the standard model has it.
    accrued = days + 1.5 - starts[np.searchsorted(starts, days + 1, side="right") - 1]
    return Contract(
        pad(np.append(starts[1:], last_paid).astype(float), 1.0),
        pad(np.diff(starts, append=last + 1).astype(float), 0.0),
        pad((days < last).astype(float), 0.0),
        pad(np.where(days < last_paid - 1, accrued, np.nan), np.nan),
        np.array(1.0 - starts[0]),
        np.array((np.busday_offset(trade, 3, "preceding") - trade).astype(float)),
    )
