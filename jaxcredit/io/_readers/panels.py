"""The reader for panels: many series, called units, on shared dates.

    Wide                           Long

    date,A,B,Market                date,firm,return,Market
    2020-01-13,1.5,0.2,0.4         2020-01-13,A,1.5,0.4
                                   2020-01-13,B,0.2,0.4

A file is taken as long if its dates repeat and one of its columns tells their rows apart.
"""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.notes import note, warn
from jaxcredit.io._cells.parse_numbers import is_missing
from jaxcredit.io._dated.duplicates import most_dates_repeat, one_row_a_date
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.log import log_columns
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.header import is_unnamed
from jaxcredit.io._layout.key_labels import positions_by_label
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._readers.columns import as_list, columns_by_date, columns_by_row

# A column of text that tells all rows apart, together with their dates, needs this many rows a unit, on average.
_FEWEST_ROWS_IF_EXACT = 2  # or any column of distinct remarks would do
# A column of numbers, or one that leaves some duplicates, needs more evidence.
_FEWEST_ROWS_OTHERWISE = 5
_LEAST_SHARE_TOLD_APART = 0.9  # of the rows

Regressors = dict[str, pd.Series | pd.DataFrame]


@document_options(ReadOptions)
def read_panel(
    path: Source,
    columns: str | Sequence[str] | None = None,
    *,
    regressors: Sequence[str] = (),
    unit_column: str | None = None,
    **options: Unpack[ReadOptions],
) -> tuple[pd.DataFrame, Regressors]:
    """Many series and their regressors: the first two arguments of `jc.panel.detect`. Each series is called a unit.

    Args:
        path: A text, Excel, OpenDocument or Parquet file; or a part from `split_file`. A wide file has a column for
            each unit. A long one has a column of values, and a column that names each row's unit.
        columns: For a wide file, the units' names, or a label that they share in the header, such as "Close". By
            default, every column of numbers but the regressors. For a long file, the name of the column of values.
        regressors: The names of the columns to take as regressors. In a long file, a name may also be that of a unit.
        unit_column: The name of a long file's column of units. Needed only where several columns could be it.
        **options: Any of the following.

    Returns:
        The series and the regressors. The series are a table indexed by `date` in rising order, with one column a
        unit, and NaN where a value is missing. No unit of measure is applied: a cell that says 1.25% gives 1.25. The
        regressors are a dictionary by name. Each is a series by date; but a column of a long file gives a table with
        one column a unit, since it may differ between units.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the option to give.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> lines = ["Date;Alpha;Beta;Market", "13.01.2020;1,5;0,2;0,4", "14.01.2020;-0,5;#N/A;0,1"]
        >>> _ = Path("returns.csv").write_text("\\n".join(lines))
        >>> series, regressors = jc.io.read_panel("returns.csv", regressors=["Market"])
        >>> series
                    Alpha  Beta
        date
        2020-01-13    1.5   0.2
        2020-01-14   -0.5   NaN
        >>> regressors["Market"].tolist()
        [0.4, 0.1]
    """
    table = load_dated_table(path, options)
    unit_column = table.find(unit_column) if unit_column else _find_unit_column(table)
    if unit_column is None:
        return _read_wide(table, as_list(columns), as_list(regressors))
    return _read_long(table, unit_column, as_list(columns), as_list(regressors))


def _find_unit_column(table: DatedTable) -> str | None:
    """If dates repeat, the column that tells their rows apart; by preference one of text. None for a wide file."""
    if table.dates.is_unique:
        return None
    date_codes, _ = pd.factorize(table.dates)
    row_count = len(date_codes)
    clearly_long = most_dates_repeat(table.dates)
    text_columns = set(table.text_columns)

    codes_by_name = {}
    for name in table.positions:
        is_text = name in text_columns
        codes, units = pd.factorize(table.text(name) if is_text else table.column(name))
        distinct_rows = len(np.unique(date_codes * len(units) + codes))
        rows_a_unit = row_count / len(units)
        exact = is_text and "" not in units and distinct_rows == row_count
        nearly = clearly_long and distinct_rows > _LEAST_SHARE_TOLD_APART * row_count
        if (exact and rows_a_unit >= _FEWEST_ROWS_IF_EXACT) or (nearly and rows_a_unit >= _FEWEST_ROWS_OTHERWISE):
            codes_by_name[name] = tuple(codes)

    candidates = [name for name in codes_by_name if name in text_columns] or list(codes_by_name)
    groupings = {codes_by_name[name] for name in candidates}  # a ticker and a full name group the rows alike
    if len(groupings) > 1:
        raise InputError(f"{table.file} could have its units in {listing(candidates)}. Choose one with --unit-column.")
    return candidates[0] if candidates else None


def _read_wide(table: DatedTable, labels: list[str], regressors: list[str]) -> tuple[pd.DataFrame, Regressors]:
    regressor_columns = [table.find(name) for name in regressors]
    if labels:
        units = _units_called(table, labels, regressor_columns)
    else:
        units = [name for name in table.numeric_columns if name not in regressor_columns]
        _warn_of_empty_columns(table, regressor_columns)

    repeated = [
        name for position, name in enumerate(regressor_columns) if name in units or name in regressor_columns[:position]
    ]
    if repeated:
        raise InputError(f"{listing(repeated)} is named twice, and would be collinear with itself. Name it once.")
    if not units:
        raise InputError(f"{table.file} has no column of numbers to take as a unit.")

    frame = columns_by_date(table, [*units, *regressor_columns])
    units = list(dict.fromkeys(units))
    series = frame[units].set_axis(_short_names(table, units), axis=1)
    return series, {name: frame[name] for name in regressor_columns}


def _units_called(table: DatedTable, labels: list[str], regressor_columns: list[str]) -> list[str]:
    """A label that several columns share, such as "Close", gives those of them that are not regressors."""
    units = []
    for label in labels:
        names = table.find_all(label)
        if len(names) > 1:
            names = [name for name in names if name not in regressor_columns]
        units += names
    return units


def _warn_of_empty_columns(table: DatedTable, regressor_columns: list[str]) -> None:
    accounted_for = {*table.numeric_columns, *regressor_columns}
    empty = []
    for name, cells in zip(table.names, table.cells.T, strict=True):
        if name not in accounted_for and not is_unnamed(name) and all(map(is_missing, cells)):
            empty.append(name)
    if empty:
        warn(DataWarning(f"{table.file} has no values for {listing(empty)}: left out."))


def _short_names(table: DatedTable, names: list[str]) -> list[str]:
    """Names that were joined from several rows of the header, cut to one row if it tells them apart.

    So "Close AAA" and "Close BBB" become "AAA" and "BBB".
    """
    if len(names) < 2:
        return names
    labels_by_column = [table.labels(name) for name in names]
    for row in zip(*labels_by_column, strict=True):
        within_names = all(label and label in name for label, name in zip(row, names, strict=True))
        if within_names and len(set(row)) == len(row):
            return list(row)
    return names


def _read_long(
    table: DatedTable, unit_column: str, labels: list[str], regressors: list[str]
) -> tuple[pd.DataFrame, Regressors]:
    rows_by_unit = positions_by_label(table.text(unit_column))
    _refuse_unnamed_units(table, unit_column, rows_by_unit)
    regressor_units = [name for name in regressors if name in rows_by_unit]
    regressor_columns = [table.find(name) for name in regressors if name not in rows_by_unit]
    value_column = _find_value_column(table, labels, unit_column, regressor_columns)

    numbers = columns_by_row(table, [value_column, *regressor_columns])
    frames = {}
    for unit, rows in rows_by_unit.items():
        frames[unit] = one_row_a_date(table.rows(rows), numbers.iloc[rows], scope=f" for {unit}", used=[unit_column])
    wide = pd.concat(frames, axis=1, sort=True).rename_axis("date")  # its columns are by unit, and then by name
    series = wide.xs(value_column, axis=1, level=1)

    empty = series.columns[series.isna().all()]
    if len(empty):
        warn(DataWarning(f"{table.file} has no values for {listing(empty)}."))
    log_columns(table, series, [unit_column, value_column, *regressor_columns])
    note(f"  long form, with the units {listing(rows_by_unit)}")
    regressor_values = {name: wide.xs(name, axis=1, level=1) for name in regressor_columns}
    regressor_values |= {name: series[name] for name in regressor_units}
    return series.drop(columns=regressor_units), regressor_values


def _refuse_unnamed_units(table: DatedTable, unit_column: str, rows_by_unit: dict[str, np.ndarray]) -> None:
    """A marker of a gap that is all letters, such as NA or X, may well be a ticker."""
    unnamed = [rows for unit, rows in rows_by_unit.items() if is_missing(unit) and not unit.isalpha()]
    if unnamed:
        lines = listing(table.lines[np.sort(np.concatenate(unnamed))])
        raise InputError(f"{table.file} has no {unit_column} on line {lines}. Name the unit, or remove the row.")


def _find_value_column(table: DatedTable, labels: list[str], unit_column: str, regressor_columns: list[str]) -> str:
    if labels:
        candidates = [table.find(label) for label in labels]
    else:
        candidates = [name for name in table.numeric_columns if name not in (unit_column, *regressor_columns)]
    if len(candidates) != 1:
        raise InputError(
            f"{table.file} is long, with its units in {unit_column}, and needs one column of values, not "
            f"{listing(candidates) or 'none'}. Name it with --column."
        )
    return candidates[0]
