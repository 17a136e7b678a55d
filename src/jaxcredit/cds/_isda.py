"""Upfronts and quoted spreads on the conventions of the ISDA standard model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from jaxcredit._checks import as_array, is_traced, require
from jaxcredit._curves import split_tenor
from jaxcredit._errors import InputError
from jaxcredit._types import Array, Scalar
from jaxcredit.cds import _schedule
from jaxcredit.cds._discount import as_rate, discount
from jaxcredit.numerics.padding import pad


class _Contract(NamedTuple):
    """Days are counted from the trade date."""

    paid_on: np.ndarray
    coupon_days: np.ndarray
    protected: np.ndarray  # 1 for each day up to maturity
    accrued: np.ndarray  # days of coupon owed on a default at the start of each day; NaN once none can be owed
    rebate: np.ndarray  # days of coupon that the seller pays back at settlement
    settled_on: np.ndarray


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
    return _convert(_to_upfront, spread, trade_date, maturity, rate, recovery, coupon)


def quoted_spread(
    upfront: Any, trade_date: Any, maturity: Any, rate: Any = 0.03, recovery: Any = 0.4, *, coupon: Any = 0.01
) -> Array:
    """The par spread that is quoted for a clean upfront: the inverse of `upfront`."""
    return _convert(_to_spread, as_array(upfront, "upfront"), trade_date, maturity, rate, recovery, coupon)


def _convert(
    kernel: Any, quotes: Array, trade_date: Any, maturity: Any, rate: Any, recovery: Any, coupon: Any
) -> Array:
    require(recovery, lambda shares: (shares >= 0) & (shares < 1), "recovery must be from 0 to below 1")
    require(coupon, lambda values: (values >= 0) & (values < 1), "coupon must be a decimal, such as 0.01")
    terms = (as_array(recovery, "recovery"), as_array(coupon, "coupon"))
    found = _each(kernel, _contract(trade_date, maturity), as_rate(rate), quotes, *terms)
    if not is_traced(found) and (np.isnan(found) & ~np.isnan(quotes)).any():
        raise InputError(
            "No hazard rate gives that quote. Spreads and upfronts are decimals, and an upfront lies between minus "
            "the value of all coupons and 1 − recovery."
        )
    return found


@eqx.filter_jit
def _each(kernel: Any, contract: _Contract, rate: Any, *values: Array) -> Array:
    return jnp.vectorize(lambda *one: kernel(contract, rate, *one))(*values)


def _contract(trade_date: Any, maturity: Any) -> _Contract:
    tenor = split_tenor(maturity)
    try:
        trade = np.datetime64(pd.Timestamp(trade_date).date())
        if tenor is not None and not (4 * tenor[1]).is_integer():
            raise ValueError
        if tenor is None:
            end = np.datetime64(pd.Timestamp(maturity).date())
        else:
            end = _schedule.standard_date(_schedule.roll_quarter(trade) + int(4 * tenor[1]))
    except (ValueError, TypeError):
        raise InputError(
            "trade_date must be a date, and maturity a date or whole quarters such as 5 or '6M'."
        ) from None
    if not 1 < (end - trade).astype(int) < 366 * 41:
        raise InputError(f"The maturity {end} must fall after the trade date {trade}, and within 40 years of it.")
    standard = _schedule.standard_date(np.arange(_schedule.next_quarter(trade) - 2, _schedule.next_quarter(end)))
    starts = (np.busday_offset(standard[standard < end], 0, "following") - trade).astype(int)
    starts = starts[np.flatnonzero(starts <= 1)[-1] :]
    last, last_paid = (end - trade).astype(int), (np.busday_offset(end, 0, "following") - trade).astype(int)
    days = np.arange(max(last, last_paid - 1))
    # Half a day more than has passed, as the standard model has it.
    accrued = days + 1.5 - starts[np.searchsorted(starts, days + 1, side="right") - 1]
    return _Contract(
        pad(np.append(starts[1:], last_paid).astype(float), 1.0),
        pad(np.diff(starts, append=last + 1).astype(float), 0.0),
        pad((days < last).astype(float), 0.0),
        pad(np.where(days < last_paid - 1, accrued, np.nan), np.nan),
        np.array(1.0 - starts[0]),
        np.array((np.busday_offset(trade, 3, "preceding") - trade).astype(float)),
    )


def _legs(contract: _Contract, rate: Any, hazard: Scalar) -> tuple[Scalar, Scalar]:
    """The value at settlement of a unit paid on default, and of a unit coupon less its rebate. Exact day by day."""
    times = np.arange(len(contract.protected) + 1) / 365
    alive = discount(rate, times) * jnp.exp(-hazard * times)
    decay = -jnp.diff(jnp.log(discount(rate, times))) + hazard / 365
    small = jnp.abs(decay) < 1e-3
    safe = jnp.where(small, 1.0, decay)
    whole = jnp.where(small, 1 - decay / 2 + decay**2 / 6 - decay**3 / 24, -jnp.expm1(-safe) / safe)
    late = jnp.where(small, 1 / 2 - decay / 3 + decay**2 / 8 - decay**3 / 30, (whole - jnp.exp(-safe)) / safe)
    defaults, owed = alive[:-1] * hazard / 365, ~jnp.isnan(contract.accrued)
    on_default = (owed * defaults * (late + jnp.nan_to_num(contract.accrued) * whole)).sum()
    coupons = (
        contract.coupon_days * discount(rate, contract.paid_on / 365) * jnp.exp(-hazard * (contract.paid_on - 1) / 365)
    )
    settlement = discount(rate, contract.settled_on / 365)
    premium = (coupons.sum() + on_default) / settlement - contract.rebate
    return (contract.protected * defaults * whole).sum() / settlement, premium / 360


def _root(value: Callable[[Scalar], Scalar]) -> Scalar:
    """The hazard at which a rising, concave value is zero; NaN if there is none. One last step carries derivatives."""

    def newton(_: int, hazard: Scalar) -> Scalar:
        level, slope = jax.value_and_grad(value)(hazard)
        return hazard - level / slope

    hazard = newton(0, lax.stop_gradient(lax.fori_loop(0, 40, newton, jnp.zeros(()))))
    return jnp.where((hazard > 0) & (jnp.abs(value(hazard)) < 1e-10), hazard, jnp.nan)


def _value(contract: _Contract, rate: Any, hazard: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    protection, premium = _legs(contract, rate, hazard)
    return (1 - recovery) * protection - coupon * premium


def _to_upfront(contract: _Contract, rate: Any, spread: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _root(lambda hazard: _value(contract, rate, hazard, recovery, spread))
    return _value(contract, rate, hazard, recovery, coupon)


def _to_spread(contract: _Contract, rate: Any, upfront: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _root(lambda hazard: _value(contract, rate, hazard, recovery, coupon) - upfront)
    protection, premium = _legs(contract, rate, hazard)
    return (1 - recovery) * protection / premium
