"""Upfronts, quoted spreads and hazard curves on the conventions of the ISDA standard model."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import untraced
from jaxcredit._base.types import Array
from jaxcredit._curves.tables import as_curves, unit_concerns
from jaxcredit.cds._data.contracts import DateLike, Maturity, one_contract
from jaxcredit.cds._data.preparation import HIGHEST_SPREAD
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._model.discount import Rate, as_rate
from jaxcredit.cds._model.intensity import require_recovery
from jaxcredit.cds._results.hazard_curve import HazardCurve, bootstrap_curve

OneCurve: TypeAlias = pd.Series | Mapping[str | float, float] | ArrayLike


def upfront(
    spread: ArrayLike,
    trade_date: DateLike,
    maturity: Maturity,
    rate: Rate = 0.03,
    recovery: ArrayLike = 0.4,
    *,
    coupon: ArrayLike = 0.01,
) -> Array:
    """Convert a quoted spread to the clean upfront that the buyer of protection pays, as the ISDA standard model does.

    The quote sets a flat hazard rate, which then values the fixed coupon. Coupons are quarterly on Actual/360 with
    accrual on default, protection starts the day after the trade, and cash settles three weekdays after it.

    Args:
        spread: The quoted spread, as a decimal a year; of any shape.
        trade_date: The date of the quote, such as "2024-05-02".
        maturity: A tenor such as 5 or "5Y", which ends on the standard quarterly date; or the contract's last day.
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, on Actual/365.
        recovery: The conventional share of the notional recovered on default.
        coupon: The fixed coupon, usually 0.01 or 0.05.

    Returns:
        A share of the notional, in the shape that `spread`, `recovery` and `coupon` broadcast to. It is negative if
        the buyer is paid.

    Raises:
        InputError: If no hazard rate gives the quote. Inside compiled code that gives NaN.
    """
    spreads = as_array(spread, "spread")
    require(spreads, lambda values: ~(values <= 0), "spread must be positive")
    return _convert(isda.to_upfront, spreads, trade_date, maturity, rate=rate, recovery=recovery, coupon=coupon)


def quoted_spread(
    upfront: ArrayLike,
    trade_date: DateLike,
    maturity: Maturity,
    rate: Rate = 0.03,
    recovery: ArrayLike = 0.4,
    *,
    coupon: ArrayLike = 0.01,
) -> Array:
    """Convert a clean upfront to its quoted spread, as the ISDA standard model does.

    That is the par spread of the flat hazard rate at which the contract is worth the upfront. Coupons are quarterly on
    Actual/360 with accrual on default, protection starts the day after the trade, and cash settles three weekdays
    after it.

    Args:
        upfront: What the buyer of protection pays, as a share of the notional (2.5 points are 0.025); of any shape.
        trade_date: The date of the quote, such as "2024-05-02".
        maturity: A tenor such as 5 or "5Y", which ends on the standard quarterly date; or the contract's last day.
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, on Actual/365.
        recovery: The conventional share of the notional recovered on default.
        coupon: The fixed coupon, usually 0.01 or 0.05.

    Returns:
        Decimals a year, in the shape that `upfront`, `recovery` and `coupon` broadcast to.

    Raises:
        InputError: If no hazard rate gives the upfront. Inside compiled code that gives NaN.
    """
    upfronts = as_array(upfront, "upfront")
    return _convert(isda.to_spread, upfronts, trade_date, maturity, rate=rate, recovery=recovery, coupon=coupon)


def _convert(
    conversion: isda.Conversion,
    quotes: Array,
    trade_date: DateLike,
    maturity: Maturity,
    *,
    rate: Rate,
    recovery: ArrayLike,
    coupon: ArrayLike,
) -> Array:
    require_recovery(recovery)
    require(coupon, lambda values: (values >= 0) & (values < 1), "coupon must be a decimal, such as 0.01")
    contract = one_contract(trade_date, maturity)
    converted = isda.convert_quotes(
        conversion, contract, as_rate(rate), quotes, as_array(recovery, "recovery"), as_array(coupon, "coupon")
    )
    if not is_traced(converted) and (np.isnan(converted) & ~np.isnan(quotes)).any():
        raise InputError(
            "No hazard rate gives that quote. Spreads and upfronts are decimals, and an upfront lies between minus "
            "the value of all coupons and 1 − recovery."
        )
    return converted


@untraced("There, use jc.cds.upfront and jc.cds.quoted_spread.")
def hazard_curve(
    quotes: OneCurve,
    trade_date: DateLike,
    rate: Rate = 0.03,
    recovery: float = 0.4,
    *,
    maturities: ArrayLike | None = None,
    coupon: float | None = None,
    roll: bool = True,
) -> HazardCurve:
    """Bootstrap a piecewise flat hazard rate from one date's quotes, on the conventions of the ISDA standard model.

    Args:
        quotes: Par spreads as decimals: a series or a dict by maturity, such as a row of a table, or else an array.
            NaN is left out.
        trade_date: Their date, such as "2024-05-02".
        rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, on Actual/365.
        recovery: The share of the notional recovered on default.
        maturities: The tenors in years, where the quotes' labels do not give them.
        coupon: If given, the quotes are clean upfronts at this coupon, as shares of the notional.
        roll: Whether tenors end on the standard quarterly dates, and not exactly that long after the trade.

    Returns:
        The curve, which gives `survival` probabilities, any maturity's `par_spread`, and a position's `value`.

    Raises:
        InputError: If no positive hazard rates fit the quotes. The message names the first maturity at fault.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> curve = jc.cds.hazard_curve({"1Y": 0.004, "3Y": 0.008, "5Y": 0.013}, "2024-05-02")
        >>> round(1e4 * curve.par_spread("5Y"), 1)
        130.0
        >>> position = curve.value(10_000_000, "5Y", coupon=0.01)
        >>> round(position.value, -4)
        -140000.0
    """
    quoted = _as_one_curve(quotes, maturities)
    if quoted.empty or not (0 <= recovery < 1 and (coupon is None or 0 <= coupon < 1)):
        raise InputError("A hazard curve needs a quote, and a recovery and any coupon that are decimals below 1.")
    if coupon is None:
        require(
            quoted,
            lambda spreads: (spreads > 0) & (spreads <= HIGHEST_SPREAD),
            "Spreads must be positive decimals, such as 0.01",
        )
        warn(*unit_concerns(quoted.to_numpy(), "spread"))
    return bootstrap_curve(quoted, trade_date, rate=as_rate(rate), recovery=float(recovery), coupon=coupon, roll=roll)


def _as_one_curve(quotes: OneCurve, maturities: ArrayLike | None) -> pd.Series:
    """By maturity in years, shortest first, without the missing quotes."""
    if isinstance(quotes, pd.Series | Mapping):
        row = pd.Series(quotes).to_frame().T.reset_index(drop=True)
    else:
        row = np.atleast_2d(quotes)
    return as_curves(row, maturities, "quotes", 1, allow_empty=True).iloc[0].dropna()
