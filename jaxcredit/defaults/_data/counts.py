"""Counts with their covariates and exposure, aligned and checked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, plural
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.covariates import by_period
from jaxcredit.numerics.collinearity import require_independent
from jaxcredit.numerics.padding import pad

MAX_DATES, MAX_COUNT, MAX_COVARIATES = 100_000, 1e9, 30

# The last count is set against the median of the four before. It is questioned if it is under two thirds of that, if no
# recent count fell as far (60 dates hold a year of weeks), and if Poisson counts seldom do.
_BEFORE_LAST, _RECENT_DATES = 4, 60
_INCOMPLETE_SHARE, _INCOMPLETE_LEVEL = 2 / 3, 1e-3


class CountData(NamedTuple):
    counts: pd.Series
    covariates: pd.DataFrame | None
    exposure: pd.Series | None

    @property
    def observed(self) -> int:
        return int(self.counts.count())

    @property
    def has_gaps(self) -> bool:
        return bool(self.counts.loc[: self.counts.last_valid_index()].hasnans)

    def arrays(self, link: str = "log", room: int | None = None, usual: float | None = None) -> tuple[Any, ...]:
        """What the model takes, padded with missing counts. The log link gets the exposure over its `usual` size."""
        sizes = None
        if self.exposure is not None:
            sizes = pad(self.exposure.to_numpy() / (1 if link == "logit" else usual or self.exposure.mean()), 1.0, room)
        covariates = None if self.covariates is None else pad(self.covariates.to_numpy(), 0.0, room)
        return pad(self.counts.to_numpy(), np.nan, room), covariates, sizes

    def before(self, row: int) -> "CountData":
        return CountData(*(None if each is None else each.iloc[:row] for each in self))

    def above_exposure(self) -> str:
        """Names the counts above an exposure that counts firms, as one of whole numbers seems to."""
        if self.exposure is None or (self.exposure % 1).any() or not (above := self.counts > self.exposure).any():
            return ""
        return (
            f"The count is above the exposure on {calendars.name_dates(self.counts.index[above])} (first: "
            f"{self.counts[above].iloc[0]:,.0f} defaults among {self.exposure[above].iloc[0]:,.0f} firms)."
        )

    def doubt_about_last_count(self) -> str:
        """Question a last count that falls further below the ones before it than chance or any recent date explains."""
        counts = self.counts.dropna()
        sizes = pd.Series(1.0, counts.index) if self.exposure is None else self.exposure[counts.index]
        expected = (counts / sizes).rolling(_BEFORE_LAST).median().shift() * sizes
        shares = ((counts + 0.5) / (expected + 0.5)).dropna().tail(_RECENT_DATES)
        if shares.empty:
            return ""
        last = counts.iloc[-1]
        unusual = shares.iloc[-1] < min(_INCOMPLETE_SHARE, *shares.iloc[:-1], np.inf)
        if not unusual or special.pdtr(last, expected.iloc[-1]) > _INCOMPLETE_LEVEL:
            return ""
        before = ", ".join(f"{count:,.0f}" for count in counts.iloc[-4:-1])
        return (
            f"The last count, {last:,.0f} on {calendars.iso(counts.index[-1])} after {before}, looks incomplete, and "
            f"every forecast starts from it. If its {calendars.period_name(counts.index)} was not over or not fully "
            f"reported, leave it out with --to {calendars.iso(counts.index[-2])}."
        )

    def concerns(self) -> list[JaxcreditWarning]:
        messages = [*_extreme_counts(self.counts.dropna()), *_constant_stretches(self.counts.dropna())]
        messages += filter(None, [self.doubt_about_last_count()])
        if above := self.above_exposure():
            messages.append(f"{above} If the exposure is the number of firms, one of the two is wrong.")
        for name, column in () if self.covariates is None else self.covariates.items():
            if abs(column.mean()) > 2 * column.std():
                messages.append(
                    f"The covariate {name} lies far from zero, and the filter starts as if it were zero, which pulls "
                    f"its effect toward zero. Centre it, or use its growth or difference ({name}:center)."
                )
        return [DataWarning(message) for message in messages]


def prepare(counts: Any, covariates: Any, exposure: Any, *, allow_none: bool = False) -> CountData:
    """`allow_none` accepts counts that are all zero."""
    calendars.require_rows_correspond(counts, covariates=covariates, exposure=exposure)
    given = _as_series(counts)
    series = given.reindex(calendars.full_calendar(given.index))
    if skipped := len(series) - len(given):
        dates = calendars.name_dates(series.index.difference(given.index))
        warn(
            DataWarning(
                f"The counts skip {plural(skipped, calendars.period_name(series.index))} ({dates}), taken as missing. "
                "If there were no defaults then, add rows with 0."
            )
        )
    elif calendars.is_dated(series.index) and calendars.frequency(series.index) is None and len(series) > 2:
        gaps = calendars.days_between(series.index)
        if gaps.max() > 1.5 * gaps.min():
            warn(DataWarning("The dates are unevenly spaced; each row is taken as one period after the last."))
    _check_counts(series)
    if series.count() and not series.any() and not allow_none:
        raise InputError(
            "The counts are all zero, so there is no intensity to estimate. With the firms at risk, --exposure or "
            "jc.defaults.probability_bound gives an upper bound on the default probability."
        )
    table = None if covariates is None else align(covariates, series.index, "covariates")
    if table is not None:
        if not 1 <= table.shape[1] <= MAX_COVARIATES:
            raise InputError(f"Give 1 to {MAX_COVARIATES} covariates, not {table.shape[1]}.")
        require_independent(table.to_numpy()[series.notna()], list(map(str, table.columns)), "covariate")
    return CountData(series, table, None if exposure is None else align_exposure(exposure, series.index))


def align(values: Any, index: pd.Index, name: str, *, complete: bool = True) -> pd.DataFrame:
    """A table with one row for each date of `index`: joined by date where both have dates, else by position."""
    if isinstance(values, pd.Series | pd.DataFrame):
        given = calendars.in_order(pd.DataFrame(values), name)
        table = pd.DataFrame(as_floats(given, name), given.index, [str(column) for column in given.columns])
    else:
        array = np.atleast_1d(as_floats(values, name))
        if array.ndim > 2:
            raise InputError(f"{name} must have one row a date, not shape {array.shape}.")
        table = pd.DataFrame(array).rename(columns=lambda position: f"x{position + 1}")
    if calendars.is_dated(table.index) and calendars.is_dated(index):
        code = calendars.calendar_of(index) or "D"
        joined = by_period(table, code).reindex(calendars.own_periods(index, code)).set_axis(index)
    elif isinstance(values, pd.Series | pd.DataFrame) and table.index.is_unique and index.isin(table.index).all():
        joined = table.loc[index]
    elif len(table) == len(index) and not calendars.labels_conflict(values, index):
        joined = table.set_axis(index)
    else:
        raise InputError(f"The {len(table)} rows of {name} do not match the {len(index)} dates. Give one row a date.")
    for column, series in joined.items() if complete else ():
        if (absent := ~np.isfinite(series.to_numpy())).any():
            known = index[~absent]
            covered = f"It covers {calendars.span(known[0], known[-1])}; " if len(known) else ""
            raise InputError(
                f"{column} ({name}) has no value for {calendars.name_dates(index[absent])}. {covered}"
                "Narrow the window with --from and --to, or fill those dates."
            )
    return joined


def align_exposure(exposure: Any, index: pd.Index) -> pd.Series:
    table = align(exposure, index, "exposure")
    if table.shape[1] != 1:
        raise InputError(f"exposure must be one series, not {table.shape[1]}.")
    series = table.iloc[:, 0].rename("exposure")
    if (series <= 0).any():
        raise InputError(f"The exposure is not positive on {calendars.name_dates(index[series <= 0])}.")
    return series


def _as_series(counts: Any) -> pd.Series:
    if isinstance(counts, pd.DataFrame) and counts.shape[1] == 1:
        counts = counts.iloc[:, 0]
    values = as_floats(counts, "counts")
    if values.ndim != 1:
        raise InputError(f"counts must be one series, not an array of shape {values.shape}. Choose one column.")
    if not 1 <= len(values) <= MAX_DATES:
        raise InputError(f"The series has {len(values):,} dates; the limits are 1 and {MAX_DATES:,}.")
    if isinstance(counts, pd.Series):
        return calendars.in_order(pd.Series(values, counts.index, name=str(counts.name or "counts")), "counts")
    return pd.Series(values, name="counts")


def _check_counts(counts: pd.Series) -> None:
    seen = counts.dropna()
    faults = {
        "negative": seen < 0,
        "fractional": seen != seen.round(),
        f"above the limit of {MAX_COUNT:,.0f}": seen > MAX_COUNT,
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise InputError(
                f"The count is {fault} on {calendars.name_dates(seen.index[wrong])} (first: {seen[wrong].iloc[0]:g}). "
                "Counts are whole numbers from 0 up; leave an unknown one blank, and give rates as counts with an "
                "exposure."
            )


def _extreme_counts(counts: pd.Series) -> list[str]:
    usual = counts.quantile(0.95, interpolation="lower")
    extreme = counts[counts > 20 * (usual + 1)]
    if extreme.empty:
        return []
    return [
        f"The count on {calendars.name_dates(extreme.index)} is extreme ({extreme.max():,.0f}, where 95% are "
        f"{usual:,.0f} or fewer) and will drive the fit. Check it, leave it blank, or use the negative binomial."
    ]


def _constant_stretches(counts: pd.Series) -> list[str]:
    """The longest run of one value, if the value's frequency elsewhere makes it all but impossible."""
    values = counts.to_numpy()
    first, last = max(calendars.runs(np.diff(values) == 0), key=lambda run: run[1] - run[0], default=(0, -1))
    length = last - first + 2
    elsewhere = (np.sum(values == values[first]) - length + 1) / (len(values) - length + 2)
    if length < 12 or (length < len(values) and len(values) * elsewhere ** (length - 1) > 1e-6):
        return []
    return [
        f"The count is constant at {values[first]:,.0f} for {length} dates, "
        f"{calendars.span(counts.index[first], counts.index[last + 1])}. If they were not recorded, leave them blank."
    ]
