"""Calendars: finding a series' frequency, naming its dates, and continuing them.

An index is "dated" if it is a `DatetimeIndex` or a `PeriodIndex`. Most functions here take any other index too, such
as years or row numbers. A frequency is one of pandas' codes: "Y", "Q", "M", "W" or "D".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.units import TRADING_DAYS

PERIODS = {"week": "W", "month": "M", "quarter": "Q", "year": "Y"}  # each period's frequency
PERIODS_A_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}

# The fewest and the most days between two dates of each frequency. A holiday or a weekend may move a date a little.
_GAP_RANGES = {"Y": (360, 371), "Q": (86, 95), "M": (27, 33), "W": (6, 8), "D": (1, 3)}
_TYPICAL_GAP_QUANTILE = 0.4  # below the median, since skipped periods only ever lengthen a gap
_SATURDAY = 5  # pandas numbers the days of the week from Monday, which is 0
_MOST_WEEKEND_SHARE = 0.1  # of trading days' dates. Calendar days have 2 in 7
_DAYS_A_YEAR = 365.25
_STARTS_LIKE_A_DATE = r"\d{1,4}[-/.](\d|\w{3}\b)"  # as 2017-09, 30/09/2017 and 30-Sep-17 do


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def timestamps(index: pd.Index) -> pd.Index:
    """Periods as the dates on which they start, dates without their time zone, and any other index as it is."""
    if isinstance(index, pd.PeriodIndex):
        # Not `to_timestamp`, which in nanoseconds cannot reach before the year 1677.
        days_since_1970 = index.asfreq("D", "start").asi8
        return pd.DatetimeIndex(days_since_1970.astype("datetime64[D]").astype("datetime64[s]"))
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    return index


def days_between(index: pd.Index) -> np.ndarray:
    """The calendar days from each date to the next."""
    return np.diff(timestamps(index).to_numpy()) / np.timedelta64(1, "D")


def frequency(index: pd.Index) -> str | None:
    """The frequency of sorted dates that fall one to a period, with some periods perhaps skipped. Otherwise None."""
    if isinstance(index, pd.PeriodIndex):
        code = index.freqstr[0]  # "W" of "W-FRI"
        return code if code in _GAP_RANGES else None
    if not is_dated(index) or len(index) < 2:
        return None
    typical_gap = np.quantile(days_between(index), _TYPICAL_GAP_QUANTILE, method="lower")
    for code, (fewest, most) in _GAP_RANGES.items():
        if fewest <= typical_gap <= most:
            return code if periods(index, code).is_unique else None
    return None


def periods(index: pd.Index, code: Any) -> pd.PeriodIndex:
    """The period that each date falls in. `code` is a frequency, or a pandas offset."""
    return timestamps(index).to_period(code)


def calendar_of(index: pd.Index) -> Any:
    """The frequency to join other series at. A `PeriodIndex` keeps its own anchor, such as weeks that end on Friday."""
    return index.freq if isinstance(index, pd.PeriodIndex) else frequency(index)


def as_periods(index: pd.Index, code: Any) -> pd.PeriodIndex:
    """The index itself if it holds periods of that frequency, and otherwise the period that each date falls in."""
    if isinstance(index, pd.PeriodIndex) and index.freq == code:
        return index
    return periods(index, code)


def on_weekdays(index: pd.Index) -> bool:
    """Whether these are trading days. A stray weekend row does not make them calendar days."""
    weekend_share = np.mean(timestamps(index).day_of_week >= _SATURDAY)
    return bool(weekend_share < _MOST_WEEKEND_SHARE)


def period_name(index: pd.Index) -> str:
    """What a message calls one step of the index: "day", "week", "month", "quarter", "year", or else "period"."""
    names = {code: name for name, code in PERIODS.items()} | {"D": "day"}
    return names.get(frequency(index) or "", "period")


def iso(date: Any) -> str:
    """A date as YYYY-MM-DD, with its time if it has one; a period as its first day; any other label as text."""
    if isinstance(date, np.datetime64):
        date = pd.Timestamp(date)
    elif isinstance(date, pd.Period):
        date = date.asfreq("D", "start")
    elif not isinstance(date, pd.Timestamp):
        return str(date)
    has_time = isinstance(date, pd.Timestamp) and date != date.normalize()
    time = f"T{date.time()}" if has_time else ""
    return f"{date.year:04d}-{date.month:02d}-{date.day:02d}{time}"


def name_dates(dates: Sequence[Any] | pd.Index, limit: int = 4) -> str:
    """The first `limit` dates, for a message."""
    return listing(map(iso, dates), limit)


def span(first: Any, last: Any) -> str:
    """A range of dates, for a message: "2017-09-01 to 2017-09-30", or one date if they are the same."""
    return iso(first) if first == last else f"{iso(first)} to {iso(last)}"


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first and last position of each run of true values."""
    padded = np.concatenate([[0], np.asarray(flags, dtype=int), [0]])
    edges = np.flatnonzero(np.diff(padded))  # in turn, a run's first position and the one after its last
    return [(int(first), int(after) - 1) for first, after in edges.reshape(-1, 2)]


def as_dated(labels: Any, name: str) -> pd.Index:
    """Labels as an index, in which date objects and year-first text such as "2017-09-30" have become real dates.

    Raises:
        InputError: For other text that looks like dates, since the order of its day and month would be a guess.
    """
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.inferred_type in ("date", "datetime") and not is_dated(index):
        return pd.DatetimeIndex(index)
    if index.inferred_type != "string" or not index.str.match(_STARTS_LIKE_A_DATE).all():
        return index
    try:
        return pd.DatetimeIndex(pd.to_datetime(index.str.replace("/", "-"), format="ISO8601"))
    except ValueError:
        raise InputError(
            f"The index of {name} holds dates as text, such as {index[0]!r}. Convert it with pd.to_datetime, or read "
            "the file with jc.io."
        ) from None


def in_order(data: Any, name: str) -> Any:
    """A Series or DataFrame, oldest row first.

    Dates are sorted, and none may be missing or repeat. Whole numbers that only fall, as years listed newest first do,
    are reversed. Any other index keeps its order.
    """
    data = data.set_axis(as_dated(data.index, name))
    index = data.index
    if not is_dated(index):
        is_newest_first = pd.api.types.is_integer_dtype(index) and index.is_monotonic_decreasing
        return data.iloc[::-1] if is_newest_first else data
    if index.hasnans:
        raise InputError(f"The index of {name} has {index.isna().sum()} missing dates. Drop or date those rows.")
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise InputError(f"The index of {name} repeats {name_dates(repeated)}. Keep one row a date.")
    return data.sort_index()


def require_rows_correspond(data: Any, **others: Any) -> None:
    """Refuse plain arrays beside data that have to be sorted: after the sorting, their rows would not match.

    Args:
        data: The main series. Only a pandas object is ever sorted.
        **others: The arguments that go with it row by row, by name. Each is one value or a mapping of values.
    """
    if not _is_pandas(data):
        return
    index = as_dated(data.index, "the data")
    sorted_index = in_order(pd.Series(0, index), "the data").index
    if index.equals(sorted_index):
        return
    for name, other in others.items():
        values = other.values() if isinstance(other, Mapping) else [other]
        if any(np.ndim(value) > 0 and not _is_pandas(value) for value in values):
            raise InputError(
                f"The data are not in date order, and {name} has no dates to sort by. Sort the data first, or give "
                f"{name} the same index."
            )


def _is_pandas(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def full_calendar(index: pd.Index, *, daily: bool = False) -> pd.Index:
    """The index with its skipped periods put in.

    Skipped days are put in only if `daily` is true, since they are usually holidays and not missing values. Trading
    days never gain a weekend.
    """
    code = frequency(index)
    if code is None or (code == "D" and not daily):
        return index
    present = index if isinstance(index, pd.PeriodIndex) else periods(index, code)
    skipped = pd.period_range(present[0], present[-1]).difference(present)
    if code == "D" and on_weekdays(index):
        skipped = skipped[skipped.day_of_week < _SATURDAY]
    if skipped.empty:
        return index
    return index.append(_dated_like(index, present, skipped)).sort_values().rename(index.name)


def following(index: pd.Index, steps: int) -> pd.Index:
    """The next `steps` labels after an index.

    A calendar is continued, and so are whole numbers. Any other index gets the step numbers 1, 2, and so on.
    """
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    code = frequency(index)
    if code == "D" and on_weekdays(index):
        return pd.bdate_range(index[-1] + pd.offsets.BDay(), periods=steps, name=index.name)
    if code is not None:
        present = periods(index, code)
        future = pd.period_range(present[-1] + 1, periods=steps)
        return _dated_like(index, present, future).rename(index.name)
    if pd.api.types.is_integer_dtype(index):
        return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + steps, name=index.name)
    return pd.RangeIndex(1, steps + 1, name="step")


def _dated_like(index: pd.Index, present: pd.PeriodIndex, new: pd.PeriodIndex) -> pd.Index:
    """Labels for `new` periods, placed within each period as the index places its dates in their periods, `present`.

    A month may be dated by its 15th day, say, or by its last. So each date is measured both from its period's start and
    from its end. The measure that takes fewer different values is the index's rule, and its commonest value is used.
    """
    if isinstance(index, pd.PeriodIndex):
        return new
    dates = timestamps(index)
    from_start = dates - timestamps(present)
    from_end = dates - timestamps(present + 1)  # a period ends where the next one starts
    if from_end.nunique() < from_start.nunique():
        new_dates = timestamps(new + 1) + _commonest(from_end)
    else:
        new_dates = timestamps(new) + _commonest(from_start)
    return new_dates.as_unit(index.unit).tz_localize(index.tz)


def _commonest(offsets: pd.TimedeltaIndex) -> pd.Timedelta:
    return offsets.value_counts().index[0]


def gaps_in_years(index: pd.Index) -> np.ndarray:
    """The time from each date to the next, in years.

    - Weekly or slower dates are whole periods apart, so that every month is 1/12.
    - Other dates that fall on weekdays, at most one a day, are 1/250 apart for each weekday.
    - Any other dates are apart by their calendar time.
    - Rows without dates are taken for consecutive trading days.
    """
    if not is_dated(index):
        return np.full(len(index) - 1, 1 / TRADING_DAYS)
    code = frequency(index)
    if code is not None and code != "D":
        return np.diff(periods(index, code).asi8) / PERIODS_A_YEAR[code]
    dates = timestamps(index)
    if on_weekdays(index) and dates.normalize().is_unique:
        days = dates.to_numpy().astype("datetime64[D]")
        weekdays = np.busday_count(days[:-1], days[1:])
        return np.maximum(weekdays, 1) / TRADING_DAYS  # a stray weekend row counts as a day too
    return days_between(index) / _DAYS_A_YEAR


def without_empty_weekends(frame: pd.DataFrame) -> pd.DataFrame:
    """A daily table without its blank weekend rows. Resampling leaves those, and they would hide its trading days."""
    if frequency(frame.index) != "D":
        return frame
    has_values = frame.notna().any(axis=1)
    is_weekday = timestamps(frame.index).day_of_week < _SATURDAY
    return frame[has_values | is_weekday]


def labels_conflict(values: Any, index: pd.Index) -> bool:
    """Whether a pandas object's labels, such as years, differ from an index's. Row numbers conflict with nothing."""
    if not _is_pandas(values):
        return False
    if is_row_numbers(values.index) or is_row_numbers(index):
        return False
    same_labels = len(values) == len(index) and index.isin(values.index).all()
    return not same_labels


def is_row_numbers(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
