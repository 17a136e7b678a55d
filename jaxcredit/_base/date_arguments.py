"""A date given as an argument, read by the rules of dates in files; and the window between two."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit._base.parse_dates import readings, settle

_DAY_NUMBERS = range(2201, 100_000)  # smaller numbers are years, and larger ones are written like 201709


def read_date(value: Any, *, date_order: str | None = None) -> pd.Timestamp:
    """One date, in any form that a file may have. A year, quarter, month or week gives its first day.

    Args:
        value: A date object, or text or a number such as "2017-09-30", "30 Sep 2017", "2017Q3" or 20170930.
        date_order: "dmy" or "mdy". Without it, a date such as 01/02/2017 is refused.

    Returns:
        The day, without a time.
    """
    return _days_of(value, date_order)[0]


def window(start: Any, end: Any, date_order: str | None = None) -> tuple[pd.Timestamp | None, pd.Timestamp | None]:
    """The first and last day of a window. A year, quarter, month or week counts whole."""
    first = None if start is None else _days_of(start, date_order)[0]
    last = None if end is None else _days_of(end, date_order)[1]
    if first is not None and last is not None and first > last:
        raise InputError(
            f"The window starts on {calendars.iso(first)}, after it ends on {calendars.iso(last)}. Swap the two."
        )
    return first, last


def within(index: pd.Index, start: Any, end: Any, date_order: str | None = None) -> np.ndarray:
    """Which dates are in the window."""
    first, last = window(start, end, date_order)
    days = calendars.timestamps(index).normalize()
    return np.asarray((days >= (first or days.min())) & (days <= (last or days.max())))


def _days_of(value: Any, date_order: str | None) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last day that a value covers."""
    period = _as_period(value, date_order)
    first, last = (np.datetime64(period.asfreq("D", side).ordinal, "D") for side in ("start", "end"))
    return pd.Timestamp(first), pd.Timestamp(last)


def _as_period(value: Any, date_order: str | None) -> pd.Period:
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"date_order must be 'dmy' or 'mdy', not {date_order!r}.")
    if isinstance(value, pd.Period):
        return value
    if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
        return _period_of(pd.Timestamp(value), "D")
    if isinstance(value, str | Real):
        text = value.strip() if isinstance(value, str) else f"{float(value):.15g}"
        if (period := _from_text(text, date_order)) is not None:
            return period
    raise InputError(f"Cannot read {value!r} as a date. Write it as 2017, 2017-09 or 2017-09-30.")


def _from_text(text: str, date_order: str | None) -> pd.Period | None:
    text = text.zfill(4) if text.isdigit() else text
    found = readings(text)
    if found is None:
        stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")  # such as 20170930T1200
        return None if pd.isna(stamp) else _period_of(stamp, "D")
    if found.plain_number and int(float(text)) in _DAY_NUMBERS:
        raise InputError(f"{text} could be a day number from any of several origins. Write the date as 2017-09-30.")
    if found.dmy and found.mdy and found.dmy != found.mdy and date_order is None:
        day_first, month_first = (calendars.iso(_settled(text, order)) for order in ("dmy", "mdy"))
        raise InputError(
            f"{text!r} could have the day or the month first. Write it as {day_first} or {month_first}, or on the "
            "command line say which with --date-order dmy or --date-order mdy."
        )
    if date_order is not None and getattr(found, date_order) is None:
        raise InputError(f"{text!r} is no date with --date-order {date_order}. Write it as 2017-09-30.")
    parts = found.dmy or found.mdy
    assert parts is not None
    return _period_of(_settled(text, date_order), parts.period)


def _settled(text: str, date_order: str | None) -> pd.Timestamp:
    dates, _ = settle([text], np.ones(1, int), date_order, None, "The argument", calendar_first=False)
    return dates[0]


def _period_of(day: pd.Timestamp, code: str) -> pd.Period:
    return pd.Period(year=day.year, month=day.month, day=day.day, freq="D").asfreq(code)
