"""From event dates to counts, and from macro series to covariates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.names import find_name
from jaxcredit._base.notes import warn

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


def count_events(dates: Any, period: str = "month", *, start: Any = None, end: Any = None) -> pd.Series:
    """Count events by "week", "month", "quarter" or "year", with zeros where there were none.

    The counts run from `start` to `end`, by default from the first event's period to the last one's. Each is dated
    by the first day of its period; weeks start on Monday.
    """
    require_choice(period, "period", calendars.PERIODS)
    if np.asarray(dates).dtype.kind in "iuf" and len(dates):
        raise InputError("The event dates are numbers. Convert them to dates first.")
    try:
        events = calendars.timestamps(pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601")))
    except (ValueError, TypeError):
        raise InputError("The event dates must be dates, or text such as 2009-03-25.") from None
    if events.hasnans or events.empty:
        raise InputError(f"{events.isna().sum()} of the {len(events)} events have no date. Drop or date them.")
    code, (first, last) = calendars.PERIODS[period], date_arguments.window(start, end)
    kept = events[date_arguments.within(events, start, end)]
    if kept.empty:
        raise InputError(f"No event falls in the window: they run from {calendars.span(events.min(), events.max())}.")
    calendar = pd.period_range(first or events.min(), last or events.max(), freq=code)
    counts = kept.to_period(code).value_counts().reindex(calendar, fill_value=0)

    starts, after = calendars.timestamps(calendar), calendars.timestamps(calendar + 1)
    if (first and first != starts[0]) or (last and last + pd.Timedelta(days=1) != after[-1]):
        warn(DataWarning(f"The window covers only part of its first or last {period}, so that count may be too low."))
    beyond = int(((after <= events.min()) | (starts > events.max())).sum())
    if beyond:
        warn(
            DataWarning(
                f"{beyond} of the {period}s lie outside the events' own span, "
                f"{calendars.span(events.min(), events.max())}, and count as zero. Narrow the window if unrecorded."
            )
        )
    return pd.Series(counts.to_numpy(), starts.rename("date"), name="events")


def make_covariates(table: pd.DataFrame, use: str | Sequence[str], counts: pd.Series) -> pd.DataFrame:
    """Covariates at the frequency of `counts`, over all the dates that `table` allows.

    Args:
        table: Series indexed by date. Those more frequent than the counts are averaged over each period.
        use: Columns, each with any transforms after colons, applied in order: "INDPRO:growth:lag1". `growth` is the
            yearly growth in percent, `diff` the yearly difference, `log` the logarithm, `center` subtracts the mean
            over the counts' dates, and `lagN` takes the value N periods earlier.
        counts: The series that the covariates are to explain.
    """
    counts, table = calendars.in_order(counts, "counts"), calendars.in_order(pd.DataFrame(table), "covariates")
    code = calendars.calendar_of(counts.index)
    if calendars.frequency(counts.index) is None or not calendars.is_dated(table.index):
        raise InputError("To join covariates by date, both they and the counts need an index of regular dates.")
    sample = calendars.own_periods(counts.index, code)
    columns = {}
    for request in [use] if isinstance(use, str) else use:
        name, steps = parse_request(request, table.columns)
        series = by_period(table[name], code)
        for step in steps:
            series = _transform(series, step, sample, f"{name}")
        label = ":".join([str(name), *steps])
        if label in columns:
            raise InputError(f"The covariate {label} is asked for twice, and would be collinear with itself.")
        columns[label] = series
    if not columns:
        raise InputError(f"Choose covariates with --use (use=). The columns are {listing(table.columns, 20)}.")
    joined = pd.DataFrame(columns).sort_index()
    return joined.set_axis(calendars.timestamps(joined.index).rename("date"))


def continue_covariate(history: pd.Series, coming: pd.Series, steps: list[str], counts: pd.Series) -> pd.Series:
    """A scenario's series after the transforms of `make_covariates`, on its own periods.

    Lags and differences reach back into `history`, and `center` subtracts the mean that the fit's covariate lost.
    """
    sample = calendars.own_periods(counts.index, coming.index.freq)
    joined = pd.concat([history[history.index < coming.index[0]], coming])
    joined = joined.reindex(pd.period_range(joined.index[0], joined.index[-1]))
    for step in steps:
        if step == "center":
            joined = joined - history.reindex(sample).mean()
        else:
            joined = _transform(joined, step, coming.index, str(coming.name))
        history = _transform(history, step, sample, str(history.name))
    return joined.reindex(coming.index)


def by_period(data: Any, code: Any) -> Any:
    """The mean in each period, with NaN for periods that have no value."""
    means = data.astype(float).groupby(calendars.own_periods(data.index, code)).mean()
    return means.reindex(pd.period_range(means.index[0], means.index[-1]))


def parse_request(request: str, columns: Sequence[Any]) -> tuple[Any, list[str]]:
    name, steps = request, list[str]()
    while ":" in name and name not in columns:
        name, step = name.rsplit(":", 1)
        step = step.strip().lower().replace("_", "-")
        if step not in _TRANSFORMS and not re.fullmatch(r"lag\d{1,3}", step):
            raise InputError(
                f"Unknown transform {step!r} in {request!r}. Use growth, diff, log, center, or lag1, lag2 and so on."
            )
        steps.insert(0, _TRANSFORMS.get(step, step))
    return find_name(name, columns, "column"), [step for step in steps if step != "level"]


def _transform(series: pd.Series, step: str, sample: pd.PeriodIndex, name: str) -> pd.Series:
    if step.startswith("lag"):
        return series.set_axis(series.index + int(step[3:]))
    if step == "center":
        return series - series.reindex(sample).mean()
    year = calendars.PERIODS_A_YEAR[sample.freqstr[0]]
    if step == "diff":
        return series - series.shift(year)
    undefined = series.index[(series <= 0) & (series.index >= sample[0] - year) & (series.index <= sample[-1])]
    if len(undefined):
        raise InputError(f"{name} is not positive on {calendars.name_dates(undefined)}, so it has no {step}. Use diff.")
    positive = series.where(series > 0)
    return np.log(positive) if step == "log" else 100 * (positive / positive.shift(year) - 1)
