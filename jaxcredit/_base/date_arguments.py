"""A date given as an argument, read by the rules of dates in files; and the window between two."""

import datetime
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit._base.parse_dates import DAY_NUMBERS, DateOrder, PeriodCode, parse_date
from jaxcredit._base.resolve_dates import resolve_dates

DateLike: TypeAlias = str | float | datetime.date | np.datetime64 | pd.Period


def read_date(value: DateLike, *, date_order: DateOrder | None = None) -> pd.Timestamp:
    """One date, in any form that a file may have but a day number.

    Args:
        value: A date object or a pandas period; or text or a number, such as "2017-09-30", "30 Sep 2017", "2017Q3" or
            20170930.
        date_order: "dmy" if the day comes first in a date such as 01/02/2017, and "mdy" if the month does.

    Returns:
        The day, without a time. A year, quarter, month or week gives its first day.

    Raises:
        InputError: If the value is no date, or has two meanings and there is no `date_order`.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.io.read_date("2017Q3")
        Timestamp('2017-07-01 00:00:00')
        >>> jc.io.read_date("01/02/2017", date_order="dmy")
        Timestamp('2017-02-01 00:00:00')
    """
    return _day_at("start", value, date_order)


def window(
    start: DateLike | None, end: DateLike | None, date_order: DateOrder | None = None
) -> tuple[pd.Timestamp | None, pd.Timestamp | None]:
    """The first and last day of a window, with None for an open end. A year, quarter, month or week counts whole."""
    first = None if start is None else _day_at("start", start, date_order)
    last = None if end is None else _day_at("end", end, date_order)
    if first is not None and last is not None and first > last:
        raise InputError(
            f"The window starts on {calendars.iso(first)}, after it ends on {calendars.iso(last)}. Swap the two."
        )
    return first, last


def within(
    index: pd.Index, start: DateLike | None, end: DateLike | None, date_order: DateOrder | None = None
) -> np.ndarray:
    """A mask of the dates that are in the window, both ends included."""
    first, last = window(start, end, date_order)
    days = calendars.timestamps(index).normalize()
    first = days.min() if first is None else first
    last = days.max() if last is None else last
    return np.asarray((days >= first) & (days <= last))


def _day_at(side: Literal["start", "end"], value: DateLike, date_order: DateOrder | None) -> pd.Timestamp:
    """The first or the last day that a value covers."""
    day = _as_period(value, date_order).asfreq("D", side)
    return pd.Timestamp(np.datetime64(day.ordinal, "D"))  # by way of NumPy, which reaches years such as 622


def _as_period(value: Any, date_order: DateOrder | None) -> pd.Period:
    if date_order is not None and date_order not in get_args(DateOrder):
        raise InputError(f"date_order must be 'dmy' or 'mdy', not {date_order!r}.")
    period = None
    if isinstance(value, pd.Period):
        period = value
    elif isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
        period = _period_around(pd.Timestamp(value), "D")
    elif isinstance(value, str):
        period = _period_from_text(value.strip(), date_order)
    elif isinstance(value, Real):
        period = _period_from_text(f"{float(value):.15g}", date_order)
    if period is None:
        raise InputError(f"Cannot read {value!r} as a date. Write it as 2017, 2017-09 or 2017-09-30.")
    return period


def _period_from_text(text: str, date_order: DateOrder | None) -> pd.Period | None:
    if text.isdigit():
        text = text.zfill(4)  # as an argument, even 50 is a year
    parsed = parse_date(text)
    if parsed is None:
        timestamp = pd.to_datetime(text, format="ISO8601", errors="coerce")  # such as 20170930T1200
        return None if pd.isna(timestamp) else _period_around(timestamp, "D")
    if parsed.plain_number and int(float(text)) in DAY_NUMBERS:
        raise InputError(f"{text} could be a day number from any of several origins. Write the date as 2017-09-30.")
    if date_order is None and parsed.dmy and parsed.mdy and parsed.dmy != parsed.mdy:
        day_first = calendars.iso(_timestamp(text, "dmy"))
        month_first = calendars.iso(_timestamp(text, "mdy"))
        raise InputError(
            f"{text!r} could have the day or the month first. Write it as {day_first} or {month_first}, or on the "
            "command line say which with --date-order dmy or --date-order mdy."
        )
    parts = parsed.in_order(date_order) if date_order else parsed.dmy or parsed.mdy
    if parts is None:
        raise InputError(f"{text!r} is no date with --date-order {date_order}. Write it as 2017-09-30.")
    return _period_around(_timestamp(text, date_order), parts.period)


def _timestamp(text: str, date_order: DateOrder | None) -> pd.Timestamp:
    """As a column of one cell, so that a two-digit year gets its century as it would in a file."""
    return resolve_dates([text], np.array([1]), "The argument", order=date_order).dates[0]


def _period_around(day: pd.Timestamp, code: PeriodCode) -> pd.Period:
    return pd.Period(year=day.year, month=day.month, day=day.day, freq="D").asfreq(code)
