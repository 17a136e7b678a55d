"""The standard quarterly dates: the 20th of March, June, September and December."""

import numpy as np

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array

QUARTER = 0.25
_nodes, _weights = np.polynomial.legendre.leggauss(5)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2  # on (0, 1), for one coupon period

_HALF_YEARLY_ROLLS_FROM = np.datetime64("2015-12-20")


def require_tenors(tenors: np.ndarray) -> np.ndarray:
    if odd := [tenor for tenor in tenors.tolist() if not (4 * tenor).is_integer() or not 0.5 <= tenor <= 40]:
        raise InputError(f"CDS maturities are whole quarters from 6M to 40Y, not {listing(odd)}. Leave those out.")
    return tenors


def standard_date(quarter: Array) -> Array:
    """The standard date of a quarter, counted from the first of 1970."""
    return (3 * np.asarray(quarter) + 2).astype("datetime64[M]").astype("datetime64[D]") + np.timedelta64(19, "D")


def next_quarter(days: Array) -> Array:
    """The quarter of the first standard date after each day."""
    quarter = days.astype("datetime64[M]").astype(int) // 3
    return quarter + (standard_date(quarter) <= days)


def roll_quarter(days: Array) -> Array:
    """The quarter from whose standard date a tenor is counted. Since late 2015 only June and December serve."""
    quarter = next_quarter(days)
    return quarter - ((days >= _HALF_YEARLY_ROLLS_FROM) & (quarter % 2 == 0))


def coupon_plan(dates: Array, tenors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each date, the years to its first coupon, and the number of coupons of each tenor."""
    days = np.asarray(dates).astype("datetime64[D]")
    following = next_quarter(days)
    first = np.minimum((standard_date(following) - days).astype(float) / 365.25, QUARTER)
    return first, (roll_quarter(days) - following + 1)[:, None] + np.round(4 * tenors).astype(int)


def actual_maturities(dates: Array, tenors: np.ndarray) -> np.ndarray:
    first, coupons = coupon_plan(dates, tenors)
    return first[:, None] + (coupons - 1) * QUARTER
