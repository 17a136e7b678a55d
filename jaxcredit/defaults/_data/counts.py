"""Counts with their covariates and exposure: checked, put on one calendar, and padded for the kernels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, plural
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.covariates import by_period
from jaxcredit.defaults._model.count_laws import Link
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.numerics.collinearity import require_independent
from jaxcredit.numerics.padding import pad

# Limits far above any real series of defaults. Input beyond them is more likely a wrong column or file.
MAX_DATES = 100_000
_MAX_COUNT = 1e9
_MAX_COVARIATES = 30

_UNEVEN_GAP_RATIO = 1.5  # of the longest gap between dates to the shortest, above which we warn


class CountData(NamedTuple):
    """A checked series. All three parts have the same index, and only the counts may be missing."""

    counts: pd.Series
    covariates: pd.DataFrame | None
    exposure: pd.Series | None

    @property
    def has_gaps(self) -> bool:
        """Whether a count is missing before the last one that is present."""
        return bool(self.counts.loc[: self.counts.last_valid_index()].hasnans)

    def observations_after(self, presample: int) -> int:
        """How many counts are present after the first `presample` dates."""
        return int(self.counts.iloc[presample:].count())

    def before(self, row: int) -> "CountData":
        return CountData(
            counts=self.counts.iloc[:row],
            covariates=None if self.covariates is None else self.covariates.iloc[:row],
            exposure=None if self.exposure is None else self.exposure.iloc[:row],
        )

    def arrays(self, link: Link, length: int | None = None, fitted_on: "CountData | None" = None) -> CountArrays:
        """What the model takes, padded with missing counts.

        Args:
            link: The model's. The log link takes the exposure divided by its mean, and the logit link as it is.
            length: What to pad to; by default the next standard length.
            fitted_on: The data that the model was fitted to, if not these. Their mean exposure is then the divisor.
        """
        covariates = None
        if self.covariates is not None:
            covariates = pad(self.covariates.to_numpy(), 0.0, length)
        exposure = None
        if self.exposure is not None:
            unit = 1.0 if link == "logit" else (fitted_on or self)._mean_exposure()
            exposure = pad(self.exposure.to_numpy() / unit, 1.0, length)
        return CountArrays(pad(self.counts.to_numpy(), np.nan, length), covariates, exposure)

    def _mean_exposure(self) -> float:
        return 1.0 if self.exposure is None else self.exposure.mean()


def prepare(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None,
    exposure: pd.Series | Array | None,
    *,
    allow_all_zero: bool = False,
) -> CountData:
    """Check a user's series, and join the covariates and the exposure to the counts' dates."""
    calendars.require_rows_correspond(counts, covariates=covariates, exposure=exposure)
    series = _on_full_calendar(_as_series(counts))
    _require_counts(series)
    if series.count() and not series.any() and not allow_all_zero:
        raise InputError(
            "The counts are all zero, so there is no intensity to estimate. If you know the number of firms at risk, "
            "--exposure or jc.defaults.probability_bound gives an upper bound on the default probability."
        )
    return CountData(
        counts=series,
        covariates=None if covariates is None else _aligned_covariates(covariates, series),
        exposure=None if exposure is None else align_exposure(exposure, series.index),
    )


def align(values: pd.DataFrame | Array, index: pd.Index, name: str, *, allow_missing: bool = False) -> pd.DataFrame:
    """A table with one row for each label of `index`. `name` is what messages call the values.

    Rows are joined by date if both sides have dates, and values that are more frequent are averaged over each period.
    Failing that they are joined by label, and failing that by position.
    """
    table = _as_table(values, name)
    has_labels = isinstance(values, pd.Series | pd.DataFrame)
    if calendars.is_dated(table.index) and calendars.is_dated(index):
        frequency = calendars.calendar_of(index) or "D"
        joined = by_period(table, frequency).reindex(calendars.as_periods(index, frequency)).set_axis(index)
    elif has_labels and table.index.is_unique and index.isin(table.index).all():
        joined = table.loc[index]
    elif len(table) == len(index) and not calendars.labels_conflict(values, index):
        joined = table.set_axis(index)
    else:
        raise InputError(f"The {len(table)} rows of {name} do not match the {len(index)} dates. Give one row a date.")
    if not allow_missing:
        _require_complete(joined, name)
    return joined


def align_exposure(exposure: pd.Series | Array, index: pd.Index) -> pd.Series:
    table = align(exposure, index, "exposure")
    if table.shape[1] != 1:
        raise InputError(f"exposure must be one series, not {table.shape[1]}.")
    series = table.iloc[:, 0].rename("exposure")
    if (series <= 0).any():
        raise InputError(f"The exposure is not positive on {calendars.name_dates(index[series <= 0])}.")
    return series


def _aligned_covariates(covariates: pd.DataFrame | Array, counts: pd.Series) -> pd.DataFrame:
    table = align(covariates, counts.index, "covariates")
    if not 1 <= table.shape[1] <= _MAX_COVARIATES:
        raise InputError(f"Give 1 to {_MAX_COVARIATES} covariates, not {table.shape[1]}.")
    require_independent(table.to_numpy()[counts.notna()], list(map(str, table.columns)), "covariate")
    return table


def _as_series(counts: pd.Series | Array) -> pd.Series:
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


def _as_table(values: pd.DataFrame | Array, name: str) -> pd.DataFrame:
    """Floats in date order, with text for column names. An array's columns are called x1, x2 and so on."""
    if isinstance(values, pd.Series | pd.DataFrame):
        ordered = calendars.in_order(pd.DataFrame(values), name)
        return pd.DataFrame(as_floats(ordered, name), ordered.index, [str(column) for column in ordered.columns])
    array = np.atleast_1d(as_floats(values, name))
    if array.ndim > 2:
        raise InputError(f"{name} must have one row a date, not shape {array.shape}.")
    return pd.DataFrame(array).rename(columns=lambda position: f"x{position + 1}")


def _on_full_calendar(given: pd.Series) -> pd.Series:
    """The counts with NaN for each period that they skip. Skipped or uneven dates draw a warning."""
    series = given.reindex(calendars.full_calendar(given.index))
    skipped = series.index.difference(given.index) if len(series) > len(given) else ()
    if len(skipped):
        periods = plural(len(skipped), calendars.period_name(series.index))
        warn(
            DataWarning(
                f"The counts skip {periods} ({calendars.name_dates(skipped)}), taken as missing. "
                "If there were no defaults then, add rows with 0."
            )
        )
    elif _unevenly_spaced(series.index):
        warn(DataWarning("The dates are unevenly spaced; each row is taken as one period after the last."))
    return series


def _unevenly_spaced(index: pd.Index) -> bool:
    if not calendars.is_dated(index) or calendars.frequency(index) is not None or len(index) <= 2:
        return False
    gaps = calendars.days_between(index)
    return gaps.max() > _UNEVEN_GAP_RATIO * gaps.min()


def _require_counts(counts: pd.Series) -> None:
    present = counts.dropna()
    faults = {
        "negative": present < 0,
        "fractional": present != present.round(),
        f"above the limit of {_MAX_COUNT:,.0f}": present > _MAX_COUNT,
    }
    for fault, has_fault in faults.items():
        wrong = present[has_fault]
        if len(wrong):
            raise InputError(
                f"The count is {fault} on {calendars.name_dates(wrong.index)} (first: {wrong.iloc[0]:g}). "
                "Counts are whole numbers from 0 up; leave an unknown one blank, and give rates as counts with an "
                "exposure."
            )


def _require_complete(table: pd.DataFrame, name: str) -> None:
    for column, series in table.items():
        observed = np.isfinite(series.to_numpy())
        if observed.all():
            continue
        known = table.index[observed]
        coverage = f"It covers {calendars.span(known[0], known[-1])}. " if len(known) else ""
        raise InputError(
            f"{column} ({name}) has no value for {calendars.name_dates(table.index[~observed])}. {coverage}"
            "Narrow the window with --from and --to, or fill those dates."
        )
