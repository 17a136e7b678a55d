"""Standard contracts on their real dates, as the ISDA model counts them. Weekends are the only holidays."""

import datetime
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxcredit._base.date_arguments import read_date
from jaxcredit._base.errors import InputError
from jaxcredit._base.tenors import split_tenor
from jaxcredit.cds._kernels.pricing.isda import Contract
from jaxcredit.cds._model import schedule
from jaxcredit.numerics.padding import pad, padded_length

DateLike: TypeAlias = str | datetime.date | np.datetime64 | pd.Timestamp
Maturity: TypeAlias = float | DateLike  # a tenor such as 5 or "5Y", or the contract's last day

# The longest interval of a contract, in days, where many quotes are converted. Under a flat rate that loses nothing.
COARSE_INTERVAL = 30

_LONGEST_CONTRACT_DAYS = 366 * 41  # 40 years, and the wait for a standard date
_USUAL_LONGEST_DAYS = 3760  # ten years, and that wait
_SHORTEST_QUARTER = 89  # days
_SETTLEMENT_WEEKDAYS = 3
_REMEMBERED_CONTRACTS = 256  # a portfolio's names share their few standard dates


class ContractDates(NamedTuple):
    trade: np.datetime64
    end: np.datetime64  # the last day of protection

    @property
    def days(self) -> int:
        return int((self.end - self.trade).astype(int))


def contract_dates(trade_date: DateLike, maturity: Maturity, roll: bool = True) -> ContractDates:
    """A tenor ends on a standard date or, without `roll`, exactly that long after the trade."""
    trade = np.datetime64(read_date(trade_date).date())
    tenor = split_tenor(maturity)
    if tenor is None:
        end = _last_day(maturity)
    elif not (4 * tenor.years).is_integer():
        raise InputError(f"maturity must be a date, or whole quarters such as 5 or '6M', not {maturity!r}.")
    elif roll:
        end = schedule.standard_date(schedule.roll_quarter(trade) + int(4 * tenor.years))
    else:
        end = np.datetime64((pd.Timestamp(trade) + pd.DateOffset(months=int(12 * tenor.years))).date())
    dates = ContractDates(trade, end)
    if not 1 < dates.days < _LONGEST_CONTRACT_DAYS:
        raise InputError(f"The maturity {end} must fall after the trade date {trade}, and within 40 years of it.")
    return dates


def _last_day(maturity: Maturity) -> np.datetime64:
    try:
        return np.datetime64(read_date(maturity).date())
    except InputError as error:
        raise InputError(f"maturity must be a date, or whole quarters such as 5 or '6M'. {error}") from None


def make_contracts(dates: Sequence[ContractDates], longest_interval: int = 1, least_days: int = 0) -> Contract:
    """Contracts along a first axis. They are padded alike, with coupons and intervals of zero days.

    The arrays are at least as long as any contract of `least_days` needs.
    """
    contracts = [_count_days(one_contract_dates, longest_interval) for one_contract_dates in dates]
    coupons = least_days // _SHORTEST_QUARTER + 2 if least_days else 0
    intervals = least_days // longest_interval + coupons + 2 if least_days else 0
    widths = _stack([np.diff(contract.edges) for contract in contracts], 0.0, intervals)
    edges = [np.r_[0.0, row.cumsum()] for row in widths]
    return Contract(
        paid_on=_stack([contract.paid_on for contract in contracts], 1.0, coupons),
        coupon_days=_stack([contract.coupon_days for contract in contracts], 0.0, coupons),
        edges=np.stack(edges),
        protected=_stack([contract.protected for contract in contracts], 0.0, intervals),
        accrued=_stack([contract.accrued for contract in contracts], np.nan, intervals),
        rebate=np.stack([contract.rebate for contract in contracts]),
        settled_on=np.stack([contract.settled_on for contract in contracts]),
    )


def one_contract(trade_date: DateLike, maturity: Maturity, roll: bool = True, longest_interval: int = 1) -> Contract:
    return padded_contract(contract_dates(trade_date, maturity, roll), longest_interval)


@lru_cache(_REMEMBERED_CONTRACTS)
def padded_contract(dates: ContractDates, longest_interval: int = 1) -> Contract:
    """Contracts of up to ten years all get one shape, so that they share their compiled programs."""
    batch = make_contracts([dates], longest_interval, _USUAL_LONGEST_DAYS)
    return jax.tree.map(lambda field: field[0], batch)


def _stack(rows: list[np.ndarray], fill: float, least_length: int) -> np.ndarray:
    length = padded_length(max(least_length, *map(len, rows)))
    return np.stack([pad(row, fill, length) for row in rows])


def _count_days(dates: ContractDates, longest_interval: int) -> Contract:
    """Day 0 is the trade date, and protection starts on day 1.

    A coupon period starts on a standard date, or on the weekday after it, and the period before it is paid then. The
    last period takes in the contract's last day.
    """
    trade, end = dates

    def day_number(date: np.datetime64 | np.ndarray) -> np.ndarray:
        return (date - trade).astype(int)

    standard = schedule.standard_date(np.arange(schedule.next_quarter(trade) - 2, schedule.next_quarter(end)))
    period_starts = day_number(np.busday_offset(standard[standard < end], 0, "following"))
    running_period = np.flatnonzero(period_starts <= 1)[-1]
    period_starts = period_starts[running_period:]
    last_day = dates.days
    last_payment = day_number(np.busday_offset(end, 0, "following"))

    regular_edges = np.arange(0, last_day, longest_interval)
    edges = np.unique(np.concatenate([regular_edges, period_starts[1:] - 1, [last_day, last_payment - 1]]))
    interval_starts = edges[:-1]
    periods = np.searchsorted(period_starts, interval_starts + 1, side="right") - 1
    accrued = interval_starts + 1.5 - period_starts[periods]  # half a day more than has passed, as the standard has it
    return Contract(
        paid_on=np.append(period_starts[1:], last_payment).astype(float),
        coupon_days=np.diff(period_starts, append=last_day + 1).astype(float),
        edges=edges.astype(float),
        protected=(interval_starts < last_day).astype(float),
        accrued=np.where(interval_starts < last_payment - 1, accrued, np.nan),
        rebate=np.array(1.0 - period_starts[0]),
        settled_on=np.array(day_number(np.busday_offset(trade, _SETTLEMENT_WEEKDAYS, "preceding")), dtype=float),
    )
