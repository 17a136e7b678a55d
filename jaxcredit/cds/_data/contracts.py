"""Standard contracts on their real dates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.date_arguments import read_date
from jaxcredit._base.errors import InputError
from jaxcredit._base.tenors import split_tenor
from jaxcredit.cds._kernels.pricing.isda import Contract
from jaxcredit.cds._model import schedule
from jaxcredit.numerics.padding import pad, padded_length

_FILLS = (1.0, 0.0, None, 0.0, np.nan, None, None)  # what pads each field of a contract


def contract_dates(trade_date: Any, maturity: Any, roll: bool = True) -> tuple[np.datetime64, np.datetime64]:
    """The trade date, and the last day of a tenor or a maturity date."""
    trade = np.datetime64(read_date(trade_date).date())
    tenor = split_tenor(maturity)
    if tenor is None:
        end = _last_day(maturity)
    elif not (4 * tenor[1]).is_integer():
        raise InputError(f"maturity must be a date, or whole quarters such as 5 or '6M', not {maturity!r}.")
    elif roll:
        end = schedule.standard_date(schedule.roll_quarter(trade) + int(4 * tenor[1]))
    else:
        end = np.datetime64((pd.Timestamp(trade) + pd.DateOffset(months=int(12 * tenor[1]))).date())
    if not 1 < (end - trade).astype(int) < 366 * 41:
        raise InputError(f"The maturity {end} must fall after the trade date {trade}, and within 40 years of it.")
    return trade, end


def _last_day(maturity: Any) -> np.datetime64:
    try:
        return np.datetime64(read_date(maturity).date())
    except InputError as error:
        raise InputError(f"maturity must be a date, or whole quarters such as 5 or '6M'. {error}") from None


def make_contracts(dates: Sequence[tuple[np.datetime64, np.datetime64]], step: int = 1) -> Contract:
    """Along a first axis, padded alike. Edges are at most `step` days apart, which under a flat rate loses nothing."""

    def stacked(parts: tuple[np.ndarray, ...], fill: float | None) -> np.ndarray:
        length = padded_length(max(map(np.size, parts)))
        return np.stack([pad(each, fill, length) if fill is not None else each for each in parts])

    each = [_contract(*pair, step) for pair in dates]
    widths = stacked(tuple(np.diff(one.edges) for one in each), 0.0)
    same = [one._replace(edges=np.r_[0.0, row.cumsum()]) for one, row in zip(each, widths, strict=True)]
    return Contract(*map(stacked, zip(*same, strict=True), _FILLS))


def one_contract(trade_date: Any, maturity: Any, roll: bool = True, step: int = 1) -> Contract:
    return Contract(*(part[0] for part in make_contracts([contract_dates(trade_date, maturity, roll)], step)))


def _contract(trade: np.datetime64, end: np.datetime64, step: int) -> Contract:
    standard = schedule.standard_date(np.arange(schedule.next_quarter(trade) - 2, schedule.next_quarter(end)))
    starts = (np.busday_offset(standard[standard < end], 0, "following") - trade).astype(int)
    starts = starts[np.flatnonzero(starts <= 1)[-1] :]
    last, last_paid = (end - trade).astype(int), (np.busday_offset(end, 0, "following") - trade).astype(int)
    edges = np.unique(np.concatenate([np.arange(0, last, step), starts[1:] - 1, [last, last_paid - 1]]))
    days = edges[:-1]
    # Half a day more than has passed, as the standard model has it.
    accrued = days + 1.5 - starts[np.searchsorted(starts, days + 1, side="right") - 1]
    return Contract(
        np.append(starts[1:], last_paid).astype(float),
        np.diff(starts, append=last + 1).astype(float),
        edges.astype(float),
        (days < last).astype(float),
        np.where(days < last_paid - 1, accrued, np.nan),
        np.array(1.0 - starts[0]),
        np.array((np.busday_offset(trade, 3, "preceding") - trade).astype(float)),
    )
