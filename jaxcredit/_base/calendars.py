"""Calendars: finding a series' frequency, naming its dates, and continuing them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.units import TRADING_DAYS

PERIODS = {"week": "W", "month": "M", "quarter": "Q", "year": "Y"}
PERIODS_A_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}
_DAYS = {"Y": (360, 371), "Q": (86, 95), "M": (27, 33), "W": (6, 8), "D": (1, 3)}


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def timestamps(index: pd.Index) -> pd.Index:
    """Periods as the dates on which they start; any other index as it is."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(index.asfreq("D", "start").asi8.astype("datetime64[D]").astype("datetime64[s]"))
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def days_between(index: pd.Index) -> np.ndarray:
    return np.diff(timestamps(index).to_numpy()) / np.timedelta64(1, "D")


def frequency(index: pd.Index) -> str | None:
    """ "Y", "Q", "M", "W" or "D" for sorted dates that fall one to such a period, some perhaps missing."""
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr[0] if index.freqstr[0] in _DAYS else None
    if not is_dated(index) or len(index) < 2:
        return None
    typical = np.quantile(days_between(index), 0.4, method="lower")
    found = next((code for code, (low, high) in _DAYS.items() if low <= typical <= high), None)
    return found if found and periods(index, found).is_unique else None


def periods(index: pd.Index, code: Any) -> pd.PeriodIndex:
    return timestamps(index).to_period(code)


def calendar_of(index: pd.Index) -> Any:
    """The frequency to join other series at. A `PeriodIndex` keeps its own anchor, such as weeks that end on Friday."""
    return index.freq if isinstance(index, pd.PeriodIndex) else frequency(index)


def own_periods(index: pd.Index, code: Any) -> pd.PeriodIndex:
    return index if isinstance(index, pd.PeriodIndex) and index.freq == code else periods(index, code)


def on_weekdays(index: pd.Index) -> bool:
    """Whether these are trading days. A stray weekend row does not make them calendar days."""
    return bool(np.mean(timestamps(index).day_of_week >= 5) < 0.1)


def period_name(index: pd.Index) -> str:
    names = {code: name for name, code in PERIODS.items()} | {"D": "day"}
    return names.get(frequency(index) or "", "period")


def iso(date: Any) -> str:
    """A date as YYYY-MM-DD, with its time if it has one; any other label as text."""
    if isinstance(date, np.datetime64):
        date = pd.Timestamp(date)
    elif isinstance(date, pd.Period):
        date = date.asfreq("D", "start")
    elif not isinstance(date, pd.Timestamp):
        return str(date)
    time = f"T{date.time()}" if isinstance(date, pd.Timestamp) and date != date.normalize() else ""
    return f"{date.year:04d}-{date.month:02d}-{date.day:02d}{time}"


def name_dates(dates: Sequence[Any] | pd.Index, limit: int = 4) -> str:
    return listing(map(iso, dates), limit)


def span(first: Any, last: Any) -> str:
    return iso(first) if first == last else f"{iso(first)} to {iso(last)}"


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first and last position of each stretch of true values."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], np.asarray(flags, dtype=int), [0]])))
    return [(int(first), int(after) - 1) for first, after in edges.reshape(-1, 2)]


def as_dated(labels: Any, name: str) -> pd.Index:
    """Dates held as objects or as year-first text become real dates; other text that looks like dates is refused."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.inferred_type in ("date", "datetime") and not is_dated(index):
        return pd.DatetimeIndex(index)
    if index.inferred_type != "string" or not index.str.match(r"\d{1,4}[-/.](\d|\w{3}\b)").all():
        return index
    try:
        return pd.DatetimeIndex(pd.to_datetime(index.str.replace("/", "-"), format="ISO8601"))
    except ValueError:
        raise InputError(
            f"The index of {name} holds dates as text, such as {index[0]!r}. Convert it with pd.to_datetime, or read "
            "the file with jc.io."
        ) from None


def in_order(data: Any, name: str) -> Any:
    """A pandas object sorted by its dates, none of which may be missing or repeat. Falling years are turned round."""
    data = data.set_axis(as_dated(data.index, name))
    if not is_dated(data.index):
        return (
            data.iloc[::-1]
            if pd.api.types.is_integer_dtype(data.index) and data.index.is_monotonic_decreasing
            else data
        )
    if data.index.hasnans:
        raise InputError(f"The index of {name} has {data.index.isna().sum()} missing dates. Drop or date those rows.")
    if data.index.has_duplicates:
        repeated = data.index[data.index.duplicated()].unique()
        raise InputError(f"The index of {name} repeats {name_dates(repeated)}. Keep one row a date.")
    return data.sort_index()


def require_rows_correspond(data: Any, **others: Any) -> None:
    """Refuse plain arrays beside data that have to be sorted: the arrays' rows would no longer match."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return
    index = as_dated(data.index, "the data")
    if index.equals(in_order(pd.Series(0, index), "the data").index):
        return
    for name, other in others.items():
        parts = other.values() if isinstance(other, Mapping) else [other]
        if any(np.ndim(part) and not isinstance(part, pd.Series | pd.DataFrame) for part in parts):
            raise InputError(
                f"The data are not in date order, and {name} has no dates to sort by. Sort the data first, or give "
                f"{name} the same index."
            )


def full_calendar(index: pd.Index, *, daily: bool = False) -> pd.Index:
    """The index with its skipped periods put in. Daily dates count as consecutive, unless `daily`."""
    code = frequency(index)
    if code is None or (code == "D" and not daily):
        return index
    present = index if isinstance(index, pd.PeriodIndex) else periods(index, code)
    skipped = pd.period_range(present[0], present[-1]).difference(present)
    if code == "D" and on_weekdays(index):
        skipped = skipped[skipped.day_of_week < 5]
    return index.append(_styled(skipped, index, present)).sort_values().rename(index.name) if len(skipped) else index


def following(index: pd.Index, steps: int) -> pd.Index:
    """The next dates after an index; step numbers if it has no calendar."""
    code = frequency(index)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if code == "D" and on_weekdays(index):
        return pd.bdate_range(index[-1] + pd.offsets.BDay(), periods=steps, name=index.name)
    if code is not None:
        present = periods(index, code)
        return _styled(pd.period_range(present[-1] + 1, periods=steps), index, present).rename(index.name)
    if pd.api.types.is_integer_dtype(index):
        return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + steps, name=index.name)
    return pd.RangeIndex(1, steps + 1, name="step")


def _styled(new: pd.PeriodIndex, index: pd.Index, present: pd.PeriodIndex) -> pd.Index:
    """New periods, dated within the period as the index dates its own."""
    if isinstance(index, pd.PeriodIndex):
        return new
    dates = timestamps(index)
    from_start, from_end = dates - timestamps(present), dates - timestamps(present + 1)
    if from_end.nunique() < from_start.nunique():
        stamps = timestamps(new + 1) + from_end.value_counts().index[0]
    else:
        stamps = timestamps(new) + from_start.value_counts().index[0]
    return stamps.as_unit(index.unit).tz_localize(index.tz)


def gaps_in_years(index: pd.Index) -> np.ndarray:
    """The time from each date to the next: 1/250 a weekday for daily data, and whole periods for slower data."""
    code = frequency(index)
    if not is_dated(index):
        return np.full(len(index) - 1, 1 / TRADING_DAYS)
    if code is not None and code != "D":
        return np.diff(periods(index, code).asi8) / PERIODS_A_YEAR[code]
    dates = timestamps(index)
    if on_weekdays(index) and dates.normalize().is_unique:
        days = dates.to_numpy().astype("datetime64[D]")
        return np.maximum(np.busday_count(days[:-1], days[1:]), 1) / TRADING_DAYS
    return days_between(index) / 365.25


def without_empty_weekends(frame: pd.DataFrame) -> pd.DataFrame:
    """Blank weekend rows, as resampling to days leaves, say nothing about the calendar."""
    if frequency(frame.index) != "D":
        return frame
    return frame[frame.notna().any(axis=1) | (timestamps(frame.index).day_of_week < 5)]


def labels_conflict(values: Any, index: pd.Index) -> bool:
    """Whether a pandas object and an index both have labels of their own, such as years, that are not the same."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return False
    numbered = any(each.equals(pd.RangeIndex(len(each))) for each in (values.index, index))
    return not numbered and not (len(values) == len(index) and index.isin(values.index).all())
