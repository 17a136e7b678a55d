"""The reader for panels, wide or long."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.notes import note, warn
from jaxcredit.io._layout import Source
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._parse_numbers import is_missing
from jaxcredit.io._series import all_called, as_written, columns_of
from jaxcredit.io._table import Table, read_table


def read_panel(
    path: Source,
    columns: str | Sequence[str] | None = None,
    *,
    regressors: Sequence[str] = (),
    unit_column: str | None = None,
    **options: Unpack[ReadOptions],
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The series, one column a unit, and the regressors by name: the first two arguments of `jc.panel.detect`.

    Args:
        path: A wide file with a column a unit, or a long one with a column that names each row's unit.
        columns: The units of a wide file, by default all but the regressors; or the values of a long one.
        regressors: Columns. In a long file they may differ between units, or be named among the units.
        unit_column: The column of units, where a long file has several that could be.
    """
    table = read_table(path, options)
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    regressors = [regressors] if isinstance(regressors, str) else regressors
    unit_column = table.find(unit_column) if unit_column else _unit_column(table)
    if unit_column is not None:
        return _long(table, unit_column, wanted, regressors)
    explaining = [table.find(name) for name in regressors]
    units = [
        name
        for label in wanted
        for name in all_called(table, label)
        if name not in explaining or len(table.matching(label)) < 2
    ]
    if not wanted:
        units, numeric = [name for name in table.numeric_columns if name not in explaining], set(table.numeric_columns)
        empty = [
            name
            for name, cells in zip(table.names, table.cells.T, strict=True)
            if name not in numeric and all(map(is_missing, cells))
        ]
        if empty := [name for name in empty if not name.startswith("column ") and name not in explaining]:
            warn(DataWarning(f"{table.file} has no values for {listing(empty)}: left out."))
    if repeated := [name for position, name in enumerate(explaining) if name in explaining[:position] or name in units]:
        raise InputError(f"{listing(repeated)} is named twice, and would be collinear with itself. Name it once.")
    if not units:
        raise InputError(f"{table.file} has no column of numbers to take as a unit.")
    frame = columns_of(table, [*units, *explaining])
    series = frame[list(dict.fromkeys(units))]
    return series.set_axis(_own_labels(table, list(series)), axis=1), {name: frame[name] for name in explaining}


def _own_labels(table: Table, names: list[str]) -> list[str]:
    """Names that were joined from several rows of the header, without a part that they all share."""
    rows = [list(row) for row in zip(*map(table.labels, names), strict=True)]
    if rows[0] == names or len(names) < 2:
        return names
    return next(
        (row for row in rows if all(row) and len(set(row)) == len(row) and all(map(str.__contains__, names, row))),
        names,
    )


def _unit_column(table: Table) -> str | None:
    """If dates repeat, the column that tells their rows apart. Where few do, it must be text and do so exactly."""
    if table.dates.is_unique:
        return None
    dates, found = pd.factorize(table.dates)[0], {}
    most_repeat = table.dates.nunique() <= 0.6 * len(dates)
    for name in table.names:
        if table.names.count(name) > 1:
            continue
        codes, labels = pd.factorize(table.column(name) if name in table.numeric_columns else table.text(name))
        distinct = len(np.unique(dates * len(labels) + codes))
        exact = distinct == len(dates) >= 2 * len(labels) and name not in table.numeric_columns and "" not in labels
        if exact or (most_repeat and distinct > 0.9 * len(dates) and len(labels) <= len(dates) / 5):
            found[name] = tuple(codes)
    worded = {name: codes for name, codes in found.items() if name not in table.numeric_columns} or found
    if len(set(worded.values())) > 1:
        raise InputError(f"{table.file} could have its units in {listing(worded)}. Choose one with --unit-column.")
    return next(iter(worded), None)


def _long(
    table: Table, unit_column: str, wanted: list[str], regressors: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    labels = table.text(unit_column)
    codes, units = pd.factorize(labels)
    if blank := [code for code, unit in enumerate(units) if unit == "" or (is_missing(unit) and not unit.isalpha())]:
        lines = listing(table.lines[np.isin(codes, blank)])
        raise InputError(f"{table.file} has no {unit_column} on line {lines}. Name the unit, or remove the row.")
    among_units = [name for name in regressors if name in set(units)]
    explaining = [table.find(name) for name in regressors if name not in among_units]
    values = [table.find(name) for name in wanted] or [
        n for n in table.numeric_columns if n not in (unit_column, *explaining)
    ]
    if len(values) != 1:
        raise InputError(
            f"{table.file} is long, with its units in {unit_column}, and needs one column of values, not "
            f"{listing(values) or 'none'}. Name it with --column."
        )
    numbers = pd.DataFrame({name: as_written(table, name) for name in (*values, *explaining)}, table.dates)
    parts = {}
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        parts[units[code]] = table.rows(rows).one_row_a_date(numbers.iloc[rows], f" for {units[code]}", [unit_column])
    wide = pd.concat(parts, axis=1, sort=True).rename_axis("date")
    series = wide.xs(values[0], axis=1, level=1)
    if (empty := series.isna().all()).any():
        warn(DataWarning(f"{table.file} has no values for {listing(series.columns[empty])}."))
    table.report(series, [unit_column, *values, *explaining])
    note(f"  long form, with the units {listing(units)}")
    explained = {name: wide.xs(name, axis=1, level=1) for name in explaining} | {
        name: series[name] for name in among_units
    }
    return series.drop(columns=among_units), explained
