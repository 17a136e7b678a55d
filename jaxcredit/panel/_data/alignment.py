"""A user's series and regressors as labelled tables on one index of dates."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import InputError, listing

TableLike: TypeAlias = pd.DataFrame | pd.Series | ArrayLike
RegressorsLike: TypeAlias = TableLike | Mapping[str, TableLike] | None
# By name. A Series is common to all the units, and a DataFrame has a column for each.
AlignedRegressors = dict[str, pd.DataFrame | pd.Series]


def as_frame(values: TableLike, name: str, column_label: str) -> pd.DataFrame:
    """A table of floats in order of date.

    Args:
        values: One row a date.
        name: What messages call the table.
        column_label: A format, such as "unit {}", that names unnamed columns by their numbers from one.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        unnamed_series = values.ndim == 1 and values.name is None
        named = values.to_frame(column_label.format(1)) if unnamed_series else pd.DataFrame(values)
        named = calendars.in_order(named, name)
        frame = pd.DataFrame(as_floats(named, name), named.index, named.columns.to_flat_index().rename(None))
    else:
        array = np.atleast_1d(as_floats(values, name))
        if array.ndim > 2:
            raise InputError(f"{name} must have one row a date and one column a series, not shape {array.shape}.")
        frame = pd.DataFrame(array).rename(columns=lambda position: column_label.format(position + 1))

    if frame.columns.has_duplicates:
        raise InputError(f"Two columns of {name} are called {listing(frame.columns[frame.columns.duplicated()])}.")
    infinite = np.isinf(frame)
    if infinite.any().any():
        column = infinite.any().idxmax()
        dates = calendars.name_dates(frame.index[infinite[column]])
        raise InputError(f"{column} is infinite on {dates}. Use NaN there.")
    return frame


def align_regressors(regressors: RegressorsLike, series: pd.DataFrame, index: pd.Index) -> AlignedRegressors:
    """The regressors on `index`, which holds the dates of `series` and any that it skips."""
    return {name: _align(name, values, series, index) for name, values in _by_name(regressors, series).items()}


def _by_name(regressors: RegressorsLike, series: pd.DataFrame) -> dict[str, TableLike]:
    if regressors is None:
        return {}
    if isinstance(regressors, Mapping):
        return {str(name): values for name, values in regressors.items()}
    if np.ndim(regressors) == 3:  # (date, unit, regressor)
        layers = np.moveaxis(np.asarray(regressors), 2, 0)
        return {f"x{number}": layer for number, layer in enumerate(layers, 1)}

    frame = as_frame(regressors, "regressors", "x{}")
    if isinstance(regressors, pd.Series | pd.DataFrame):
        return {str(name): column for name, column in frame.items()}
    if frame.shape == series.shape and series.shape[1] > 1:
        raise InputError(
            "regressors has the panel's shape, so it could be one regressor with a column a unit, or several common "
            'ones. Pass {"x": values} for the first, or a DataFrame for the second.'
        )
    return {str(name): column.to_numpy() for name, column in frame.items()}


def _align(name: str, values: TableLike, series: pd.DataFrame, index: pd.Index) -> pd.DataFrame | pd.Series:
    frame = _align_rows(name, values, series, index)
    if np.ndim(values) == 1:
        return frame.iloc[:, 0].rename(name)
    if not isinstance(values, pd.DataFrame) and frame.shape[1] == series.shape[1]:
        return frame.set_axis(series.columns, axis=1)
    absent_units = series.columns.difference(frame.columns)
    if len(absent_units):
        raise InputError(f"The regressor {name} has no column for {listing(absent_units)}.")
    return frame[series.columns]


def _align_rows(name: str, values: TableLike, series: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Join by date if both have dates, by label if both have labels such as years, and otherwise row for row."""
    frame = as_frame(values, name, "{}")
    if calendars.is_dated(frame.index) and calendars.is_dated(series.index):
        return _join_by_date(frame, index)
    if calendars.labels_conflict(values, series.index) and frame.index.isin(index).any():
        return frame.reindex(index)
    if len(frame) == len(series):
        return frame.set_axis(series.index).reindex(index)
    raise InputError(f"The regressor {name} has {len(frame)} rows, and the panel {len(series)}.")


def _join_by_date(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """At one frequency the join is by period: one source may date a month by its first day, another by its last."""
    frequency = calendars.frequency(index)
    by_period = frequency is not None and frequency == calendars.frequency(frame.index)

    def keys(dates: pd.Index) -> pd.Index:
        return calendars.periods(dates, frequency) if by_period else calendars.timestamps(dates)

    return frame.set_axis(keys(frame.index)).reindex(keys(index)).set_axis(index)
