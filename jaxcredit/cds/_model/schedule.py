"""When coupons fall and contracts end. The standard dates are the 20th of March, June, September and December.

Quarters are numbered from the first of 1970. The model's prices put later coupons exactly a quarter of a year apart;
only the ISDA conversion (`_data/contracts.py`) counts their days.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array

QUARTER = 0.25  # years

_SHORTEST_TENOR = 0.5  # years
_LONGEST_TENOR = 40
_DAYS_IN_YEAR = 365.25
_HALF_YEARLY_ROLLS_FROM = np.datetime64("2015-12-20")  # when the market's convention changed


class CouponSchedule(NamedTuple):
    """The coupons of the contracts that are quoted on each date."""

    first: Float[np.ndarray, " time"]  # the years to the first coupon
    counts: Int[np.ndarray, "time maturity"]  # the number of coupons

    def maturities(self) -> Float[np.ndarray, "time maturity"]:
        """The years to each contract's last coupon."""
        return self.first[:, None] + (self.counts - 1) * QUARTER

    def at(self, rows: np.ndarray) -> "CouponSchedule":
        return CouponSchedule(self.first[rows], self.counts[rows])


def require_tenors(tenors: np.ndarray) -> np.ndarray:
    unusable = [
        tenor
        for tenor in tenors.tolist()
        if not (4 * tenor).is_integer() or not _SHORTEST_TENOR <= tenor <= _LONGEST_TENOR
    ]
    if unusable:
        raise InputError(f"CDS maturities are whole quarters from 6M to 40Y, not {listing(unusable)}. Leave those out.")
    return tenors


def standard_date(quarter: Array) -> Array:
    """The 20th of a quarter's last month."""
    last_month = (3 * np.asarray(quarter) + 2).astype("datetime64[M]")
    return last_month.astype("datetime64[D]") + np.timedelta64(19, "D")


def next_quarter(days: Array) -> Array:
    """The quarter of the first standard date after each day."""
    quarter = days.astype("datetime64[M]").astype(int) // 3
    return quarter + (standard_date(quarter) <= days)


def roll_quarter(days: Array) -> Array:
    """The quarter from whose standard date a tenor is counted. Since late 2015 only June and December serve."""
    quarter = next_quarter(days)
    in_march_or_september = quarter % 2 == 0
    return quarter - ((days >= _HALF_YEARLY_ROLLS_FROM) & in_march_or_september)


def standard_coupons(dates: Array, tenors: np.ndarray) -> CouponSchedule:
    """For contracts that end on the standard dates."""
    days = np.asarray(dates).astype("datetime64[D]")
    first_quarter = next_quarter(days)
    days_to_first = (standard_date(first_quarter) - days).astype(float)
    coupons_up_to_roll = roll_quarter(days) - first_quarter + 1
    return CouponSchedule(
        first=np.minimum(days_to_first / _DAYS_IN_YEAR, QUARTER),
        counts=coupons_up_to_roll[:, None] + _in_quarters(tenors),
    )


def exact_coupons(length: int, tenors: np.ndarray) -> CouponSchedule:
    """For `length` dates whose contracts end exactly after their tenors."""
    return CouponSchedule(first=np.full(length, QUARTER), counts=np.tile(_in_quarters(tenors), (length, 1)))


def _in_quarters(tenors: np.ndarray) -> np.ndarray:
    return np.round(4 * tenors).astype(int)
