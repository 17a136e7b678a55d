"""From event dates to counts, and from macro series to covariates."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.names import find_name
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import untraced

Period = Literal["week", "month", "quarter", "year"]
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)

# Each spelling that a user may write, and the transform that it means.
_TRANSFORMS = {
    "level": "level",
    "growth": "growth",
    "yearly-growth": "growth",
    "diff": "diff",
    "difference": "diff",
    "yearly-diff": "diff",
    "yearly-difference": "diff",
    "log": "log",
    "center": "center",
}
_LAG = re.compile(r"lag(\d{1,3})")


@untraced(uses_jax=False)
def count_events(
    dates: pd.Index | pd.Series | Sequence[str],
    period: Period = "month",
    *,
    start: str | pd.Timestamp | None = None,
    end: str | pd.Timestamp | None = None,
) -> pd.Series:
    """Turn the dates of single defaults into a count for each period.

    Args:
        dates: One date an event, in any order: timestamps, or text such as "2009-03-25".
        period: "week", "month", "quarter" or "year". Weeks start on Monday.
        start: The first date to count, such as "1985", "1985-01" or "1985-01-31". By default the counts start with the
            period of the first event.
        end: The last date to count. A month or a year counts whole. By default the counts end with the period of the
            last event.

    Returns:
        The number of events in each period, with zeros where there were none. The index, `date`, holds the first day of
        each period.

    Raises:
        InputError: If an event has no date, or none falls between `start` and `end`.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.defaults.count_events(["2020-03-31", "2020-01-06", "2020-01-05"], "month").tolist()
        [2, 0, 1]
    """
    require_choice(period, "period", calendars.PERIODS)
    events = _event_dates(dates)
    frequency = calendars.PERIODS[period]
    first_day, last_day = date_arguments.window(start, end)
    in_window = events[date_arguments.within(events, start, end)]
    if in_window.empty:
        raise InputError(f"No event falls in the window: they run from {calendars.span(events.min(), events.max())}.")
    periods = pd.period_range(first_day or events.min(), last_day or events.max(), freq=frequency)
    counts = in_window.to_period(frequency).value_counts().reindex(periods, fill_value=0)

    period_starts = calendars.timestamps(periods)
    next_starts = calendars.timestamps(periods + 1)
    cuts_first_period = first_day is not None and first_day != period_starts[0]
    cuts_last_period = last_day is not None and last_day + pd.Timedelta(days=1) != next_starts[-1]
    if cuts_first_period or cuts_last_period:
        warn(DataWarning(f"The window covers only part of its first or last {period}, so that count may be too low."))
    outside_span = (next_starts <= events.min()) | (period_starts > events.max())
    if outside_span.any():
        warn(
            DataWarning(
                f"{outside_span.sum()} of the {period}s lie outside the dates that the events span, "
                f"{calendars.span(events.min(), events.max())}, and count as zero. If events were not recorded then, "
                "narrow the window."
            )
        )
    return pd.Series(counts.to_numpy(), period_starts.rename("date"), name="events")


def _event_dates(dates: pd.Index | pd.Series | Sequence[str]) -> pd.DatetimeIndex:
    if np.asarray(dates).dtype.kind in "iuf" and len(dates):
        raise InputError("The event dates are numbers. Convert them to dates first.")
    try:
        events = calendars.timestamps(pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601")))
    except (ValueError, TypeError):
        raise InputError("The event dates must be dates, or text such as 2009-03-25.") from None
    if events.hasnans or events.empty:
        raise InputError(f"{events.isna().sum()} of the {len(events)} events have no date. Drop or date them.")
    return events


@untraced(uses_jax=False)
def make_covariates(table: pd.DataFrame, use: str | Sequence[str], counts: pd.Series) -> pd.DataFrame:
    """Turn macro series into covariates at the frequency of the counts.

    Args:
        table: One column a series, indexed by date. A series that is more frequent than the counts is averaged over
            each of their periods.
        use: The columns to use, each followed by any transforms after colons, such as "INDPRO:growth:lag1". They are
            applied in order. `growth` is the growth over a year in percent, `diff` the difference over a year, and
            `log` the natural logarithm. `center` subtracts the mean over the counts' dates, and `lagN` takes the value
            N periods earlier.
        counts: The series that the covariates are to explain. Only its dates are used, and they must be regular.

    Returns:
        One column for each entry of `use`, named like "INDPRO:growth:lag1". The index, `date`, holds the first day of
        each period. It covers all that `table` allows, so that a forecast can use the dates after the last count. A
        value that is not known, as in the first year of a `growth`, is NaN.

    Raises:
        InputError: If a column or a transform is unknown, or `log` or `growth` meets a value that is not positive.

    Examples:
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> years = pd.date_range("2020-01-01", periods=3, freq="YS")
        >>> macro = pd.DataFrame({"output": [100, 102, 51]}, years)
        >>> covariates = jc.defaults.make_covariates(macro, "output:growth", pd.Series([3, 1, 9], years))
        >>> covariates["output:growth"].round(1).tolist()
        [nan, 2.0, -50.0]
    """
    counts = calendars.in_order(counts, "counts")
    table = calendars.in_order(pd.DataFrame(table), "covariates")
    if calendars.frequency(counts.index) is None or not calendars.is_dated(table.index):
        raise InputError("To join covariates by date, both they and the counts need an index of regular dates.")
    frequency = calendars.calendar_of(counts.index)
    count_periods = calendars.as_periods(counts.index, frequency)
    requests = [use] if isinstance(use, str) else use

    columns = {}
    for request in requests:
        name, transforms = parse_request(request, table.columns)
        series = by_period(table[name], frequency)
        for transform in transforms:
            series = _transformed(series, transform, count_periods, str(name))
        label = ":".join([str(name), *transforms])
        if label in columns:
            raise InputError(f"The covariate {label} is asked for twice, and would be collinear with itself.")
        columns[label] = series
    if not columns:
        raise InputError(f"Choose covariates with --use (use=). The columns are {listing(table.columns, 20)}.")
    joined = pd.DataFrame(columns).sort_index()
    return joined.set_axis(calendars.timestamps(joined.index).rename("date"))


def continue_covariate(history: pd.Series, coming: pd.Series, steps: list[str], counts: pd.Series) -> pd.Series:
    """A scenario's series, `coming`, after the transforms named in `steps`. Both series are indexed by period.

    Lags and differences reach back into `history`. `center` subtracts the same mean as it did from the fit's covariate,
    which is that of the history over the dates of `counts`.
    """
    count_periods = calendars.as_periods(counts.index, coming.index.freq)
    joined = pd.concat([history[history.index < coming.index[0]], coming])
    joined = joined.reindex(pd.period_range(joined.index[0], joined.index[-1]))
    for transform in steps:
        if transform == "center":
            joined = joined - history.reindex(count_periods).mean()
        else:
            joined = _transformed(joined, transform, coming.index, str(coming.name))
        history = _transformed(history, transform, count_periods, str(history.name))
    return joined.reindex(coming.index)


def by_period(data: Labelled, frequency: str | pd.DateOffset) -> Labelled:
    """The mean in each period, with NaN for periods that have no value."""
    means = data.astype(float).groupby(calendars.as_periods(data.index, frequency)).mean()
    return means.reindex(pd.period_range(means.index[0], means.index[-1]))


def parse_request(request: str, columns: Sequence[Hashable]) -> tuple[Any, list[str]]:
    """Split "INDPRO:growth:lag1" into its column and its transforms. A column's own name may hold colons."""
    name = request
    transforms: list[str] = []
    while ":" in name and name not in columns:
        name, suffix = name.rsplit(":", 1)
        spelling = suffix.strip().lower().replace("_", "-")
        if spelling not in _TRANSFORMS and not _LAG.fullmatch(spelling):
            raise InputError(
                f"Unknown transform {spelling!r} in {request!r}. Use growth, diff, log, center, or lag1, lag2 and so "
                "on."
            )
        transforms.insert(0, _TRANSFORMS.get(spelling, spelling))
    return find_name(name, columns, "column"), [transform for transform in transforms if transform != "level"]


def _transformed(series: pd.Series, transform: str, needed: pd.PeriodIndex, name: str) -> pd.Series:
    """A series by period, after one transform. It is centred on the `needed` periods, and must be defined there."""
    if lag := _LAG.fullmatch(transform):
        return series.set_axis(series.index + int(lag[1]))
    if transform == "center":
        return series - series.reindex(needed).mean()
    year = calendars.PERIODS_A_YEAR[needed.freqstr[0]]
    if transform == "diff":
        return series - series.shift(year)

    matters = (series.index >= needed[0] - year) & (series.index <= needed[-1])
    undefined = series.index[(series <= 0) & matters]
    if len(undefined):
        raise InputError(
            f"{name} is not positive on {calendars.name_dates(undefined)}, so it has no {transform}. Use diff."
        )
    positive = series.where(series > 0)
    if transform == "log":
        return np.log(positive)
    return 100 * (positive / positive.shift(year) - 1)
