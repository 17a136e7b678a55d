"""A user's observations and covariates: checked, put in order, and joined by date."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.notes import note, warn
from jaxcredit.statespace._model.model import Model

Table: TypeAlias = pd.Series | pd.DataFrame
DataLike: TypeAlias = Table | ArrayLike
CovariatesLike: TypeAlias = DataLike | Mapping[str, DataLike] | None

_UNNAMED = "series"


class DatedData(NamedTuple):
    """Checked data.

    Attributes:
        table: The observations as floats, oldest first. A Series stands for observations with no axis of cells.
        covariates: None; or a pandas object or an array with the table's rows; or a dictionary of those.
    """

    table: Table
    covariates: Any

    @property
    def dates(self) -> pd.Index:
        return self.table.index

    @property
    def frame(self) -> pd.DataFrame:
        """The observations with one column a series."""
        if isinstance(self.table, pd.DataFrame):
            return self.table
        return self.table.to_frame(_UNNAMED if self.table.name is None else self.table.name)

    @property
    def has_data(self) -> pd.Series:
        return self.frame.notna().any(axis=1)

    def values(self, subset: np.ndarray | None = None) -> np.ndarray:
        """The observations, with NaN on the dates outside any `subset`."""
        values = self.table.to_numpy()
        return values if subset is None else np.where(subset, values.T, np.nan).T

    def covariate_arrays(self) -> PyTree:
        return _each(self.covariates, lambda _, covariate: np.asarray(covariate))

    def like_table(self, values: np.ndarray) -> Table:
        """Values by date and cell, with the labels of the observations."""
        return _labelled_like(self.table, np.array(values).reshape(self.table.shape), self.dates)

    def with_empty_dates(self, steps: int, covariates: CovariatesLike) -> "DatedData":
        """The data with so many more dates, which have these covariates and no observation."""
        future = calendars.following(self.dates, steps)
        empty = self.table.iloc[:0].reset_index(drop=True).reindex(range(steps)).set_axis(future)
        return self._joined(empty, covariates)

    def with_new_rows(self, new: DataLike, covariates: CovariatesLike) -> "DatedData":
        """The data with later dates added. Dates that they have already may be given again, with the same values."""
        rows = self._as_rows(new)
        is_labelled = isinstance(new, Table) and not calendars.is_row_numbers(rows.index)
        if calendars.is_dated(self.dates) and not calendars.is_dated(rows.index):
            is_labelled = False
            if calendars.frequency(self.dates) is None:
                raise InputError("The data's dates are irregular, so the new rows need dates of their own.")
        if not is_labelled:
            return self._joined(rows.set_axis(calendars.following(self.dates, len(rows))), covariates)

        later = self._later_rows(rows)
        on_calendar = _on_full_calendar(pd.concat([self.table, later]), covariates, known_rows=len(self.table))
        return self._joined(on_calendar, covariates, given=rows.index)

    def _as_rows(self, new: DataLike) -> Table:
        """New observations, in the table's own form."""
        columns = self.frame.columns
        if isinstance(self.table, pd.DataFrame) and isinstance(new, pd.Series) and new.index.isin(columns).all():
            new = new.to_frame().T if new.name is not None else new.to_frame().T.reset_index(drop=True)  # one date
        elif not isinstance(new, Table):
            numbers = np.atleast_1d(as_floats(new, "The new data"))
            new = numbers[None] if numbers.ndim == 1 and len(columns) > 1 else numbers
        is_named = isinstance(new, pd.DataFrame) and isinstance(self.table, pd.DataFrame)
        rows = DatedData(_as_table(new, "The new data"), None).frame
        if rows.shape[1] != len(columns) or (is_named and set(rows.columns) != set(columns)):
            raise InputError(f"The new data must have the columns {listing(columns)}, not {listing(rows.columns)}.")
        rows = rows[columns] if is_named else rows.set_axis(columns, axis=1)
        return rows if isinstance(self.table, pd.DataFrame) else rows.iloc[:, 0].rename(self.table.name)

    def _later_rows(self, rows: Table) -> Table:
        if rows.index.dtype.kind != self.dates.dtype.kind:
            raise InputError(f"The new data need the same kind of index as the old, a {type(self.dates).__name__}.")
        is_known = rows.index.isin(self.dates)
        known = rows[is_known]
        differs = ~np.isclose(known, self.table.loc[known.index], rtol=1e-9, atol=0, equal_nan=True)
        if differs.any():
            changed = known.index[differs.reshape(len(known), -1).any(axis=1)]
            raise InputError(f"The new data change the values of {calendars.name_dates(changed)}. Fit the data again.")
        later = rows[~is_known]
        is_ordered = calendars.is_dated(self.dates) or pd.api.types.is_integer_dtype(self.dates)
        if later.empty or (is_ordered and later.index.min() < self.dates[-1]):
            raise InputError(f"The new data must add dates after {calendars.iso(self.dates[-1])}, and none before.")
        return later

    def _joined(self, rows: Table, covariates: CovariatesLike, given: pd.Index | None = None) -> "DatedData":
        """`covariates` are for the `rows`, or for all the dates that were `given`, of which those are the last."""
        table = pd.concat([self.table, rows])
        if self.covariates is None:
            if covariates is not None:
                raise InputError("This model was fitted without covariates, so it can take none now.")
            return DatedData(table, None)
        if covariates is None:
            raise InputError(f"This model has covariates, so give covariates= for the {plural(len(rows), 'new date')}.")
        if _keys(covariates) != _keys(self.covariates):
            raise InputError(f"covariates must have the form that was fitted: {_keys(self.covariates) or 'one table'}.")

        def extended(name: str, old: Any) -> Any:
            new = covariates[name] if isinstance(covariates, Mapping) else covariates
            if given is not None and not isinstance(new, Table) and np.shape(new)[:1] == given.shape:
                new = np.asarray(new)[-len(rows) :]
            values = np.concatenate([np.asarray(old), _later_covariate(old, new, rows.index, name)])
            return _labelled_like(old, values, table.index) if isinstance(old, Table) else values

        return DatedData(table, _each(self.covariates, extended))


def _later_covariate(old: Any, new: Any, dates: pd.Index, name: str) -> np.ndarray:
    """The rows of `new` for these dates, in the shape and the order of columns that `old` has."""
    if isinstance(old, pd.DataFrame) and isinstance(new, pd.DataFrame):
        if not old.columns.isin(new.columns).all():
            raise InputError(f"{_title(name)} must have the columns {listing(old.columns)}.")
        new = new[old.columns]
    values = np.asarray(_on_dates(new, dates, name))
    if values[0].size != np.asarray(old)[0].size:
        raise InputError(f"{_title(name)} need rows of the shape {old.shape[1:]}, not {values.shape[1:]}.")
    return values.reshape(-1, *old.shape[1:])


def prepare(data: DataLike, covariates: CovariatesLike) -> DatedData:
    calendars.require_rows_correspond(data, covariates=covariates)
    table = _as_table(data, "The data")
    empty = DatedData(table, None).frame.isna().all()
    if empty.any():
        raise InputError(f"The data have no value in {listing(empty.index[empty])}. Drop that column.")
    table = _on_full_calendar(table, covariates)
    return DatedData(table, prepare_covariates(covariates, table.index))


def prepare_covariates(covariates: CovariatesLike, dates: pd.Index) -> Any:
    return _each(covariates, lambda name, covariate: _on_dates(covariate, dates, name))


def _as_table(data: DataLike, name: str) -> Table:
    if isinstance(data, Mapping) or hasattr(data, "_fields"):
        raise InputError(f"{name} must be one table or array. For a simulated history, pass its observations.")
    if isinstance(data, Model):
        raise InputError(f"Give the model first and then the data, as in fit({type(data).__name__}(...), data).")
    if isinstance(data, Table):
        data = calendars.in_order(data, name.lower())
    if isinstance(data, pd.DataFrame) and len(dated := data.select_dtypes(["datetime", "datetimetz"]).columns):
        raise InputError(f"{name} have dates in the column {dated[0]!r}. Use set_index({dated[0]!r}).")
    values = as_floats(data, name)
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(f"{name} must have one row a date and one column a series, not the shape {values.shape}.")
    if np.isinf(values).any():
        raise InputError(
            f"{name} must be finite, or NaN where missing, but row {np.argwhere(np.isinf(values))[0, 0]} is not."
        )
    if isinstance(data, pd.DataFrame) and data.columns.has_duplicates:
        raise InputError(f"{name} repeat the column {listing(data.columns[data.columns.duplicated()])}. Rename it.")
    if isinstance(data, Table):
        if data.index.has_duplicates:
            raise InputError(f"{name} repeat the label {data.index[data.index.duplicated()][0]}. Keep one row a date.")
        return _labelled_like(data, values, data.index)
    if values.ndim == 1:
        return pd.Series(values)
    return pd.DataFrame(values, columns=[f"{_UNNAMED} {number + 1}" for number in range(values.shape[1])])


def _labelled_like(table: Table, values: np.ndarray, dates: pd.Index) -> Table:
    if isinstance(table, pd.Series):
        return pd.Series(values, dates, name=table.name)
    return pd.DataFrame(values, dates, table.columns)


def _on_full_calendar(table: Table, covariates: CovariatesLike, known_rows: int = 0) -> Table:
    """The rows after the `known_rows`. Each is one step of the model, so a skipped month or year must be one too."""
    index = table.index
    calendar = calendars.full_calendar(index)
    if pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing and len(index) > 2:
        is_mostly_consecutive = index[-1] - index[0] < 2 * len(index) and np.median(np.diff(index)) == 1
        calendar = pd.RangeIndex(index[0], index[-1] + 1, name=index.name) if is_mostly_consecutive else index
    rows = table.iloc[known_rows:]
    calendar = calendar[calendar.get_loc(index[known_rows - 1]) + 1 :] if known_rows else calendar
    if len(calendar) == len(rows):
        return rows

    skipped = calendars.name_dates(calendar.difference(rows.index))
    given = [] if covariates is None else covariates.values() if isinstance(covariates, Mapping) else [covariates]
    if all(_by_label(covariate, calendar, "covariates") is not None for covariate in given):
        warn(DataWarning(f"The data skip {skipped}. Those dates count as missing."))
        return rows.reindex(calendar)
    warn(
        DataWarning(
            f"There are no covariates for {skipped}, which the data skip, so the gap is closed as if no time had "
            "passed. To count those dates as missing, give the covariates as a pandas object that has them."
        )
    )
    return rows


def _by_label(covariate: DataLike, dates: pd.Index, title: str) -> Table | None:
    """The covariate's rows for these dates, or None if it lacks any. A month matches whichever day stands for it."""
    if not isinstance(covariate, Table):
        return None
    covariate = calendars.in_order(covariate, title)
    labels = covariate.index
    if calendars.is_row_numbers(labels) and len(labels) != len(dates):
        return None
    wanted = dates
    if calendars.is_dated(labels) and calendars.is_dated(dates) and not dates.isin(labels).all():
        code = calendars.frequency(labels)
        if code is not None and (len(dates) == 1 or calendars.frequency(dates) == code):
            labels = calendars.periods(labels, code)
            wanted = calendars.periods(dates, code)
    if labels.has_duplicates:
        raise InputError(f"{title} repeat the label {labels[labels.duplicated()][0]}. Keep one row a date.")
    rows = labels.get_indexer(wanted)
    return None if (rows < 0).any() else covariate.iloc[rows]


def _on_dates(covariate: DataLike, dates: pd.Index, name: str) -> Table | np.ndarray:
    """One covariate's rows: by label if both sides have labels, and otherwise in order."""
    title = _title(name)
    if isinstance(covariate, Table):
        ordered = calendars.in_order(covariate, title)
        matched = _by_label(ordered, dates, title)
        have_labels = not (calendars.is_row_numbers(ordered.index) or calendars.is_row_numbers(dates))
        if matched is None and have_labels and dates.name != "step":
            raise InputError(
                f"{title} have no row for {calendars.name_dates(dates[~dates.isin(ordered.index)])}. They run from "
                f"{calendars.span(ordered.index[0], ordered.index[-1])}."
            )
        covariate = ordered if matched is None else matched
        if len(ordered) > len(covariate):
            note(f"{plural(len(ordered) - len(covariate), 'row')} of {title} are for other dates, and are not used")
    values = as_floats(covariate, title)
    if values.ndim == 0 or len(values) != len(dates):
        raise InputError(
            f"{title} need one row for each of {plural(len(dates), 'date')}, not the shape {values.shape}."
        )
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not is_finite.all():
        raise InputError(
            f"{title} lack a value on {calendars.name_dates(dates[~is_finite])}. Fill or drop those dates."
        )
    return _labelled_like(covariate, values, dates) if isinstance(covariate, Table) else values


def _each(covariates: Any, function: Any) -> Any:
    """`function(name, covariate)` for each of a dictionary's, or for the only one, whose name is empty."""
    if covariates is None:
        return None
    if isinstance(covariates, Mapping):
        return {name: function(name, covariate) for name, covariate in covariates.items()}
    if isinstance(covariates, tuple):
        raise InputError("covariates must be one table or array, or a dictionary of those, and not a tuple.")
    return function("", covariates)


def _keys(covariates: Any) -> list[str] | None:
    return sorted(covariates) if isinstance(covariates, Mapping) else None


def _title(name: str) -> str:
    return f"covariates[{name!r}]" if name else "covariates"
