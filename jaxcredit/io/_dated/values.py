"""A column's cells as numbers. A cell that is neither a number nor a marker of a gap is an error."""

from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.notes import warn
from jaxcredit.io._cells.grid import Cell
from jaxcredit.io._cells.parse_numbers import WrittenUnit, is_missing, parse_number
from jaxcredit.io._dated.log import name_lines
from jaxcredit.io._dated.markers import find_sentinels
from jaxcredit.io._dated.number_format import plain_numbers
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._options import DecimalMark

_DASHES = ("-", "–", "—")
_TOTAL_LOSS = -100  # in percent. A lone value above it, such as −99.99, could be a real return
_UNIT_DTYPE = np.array(get_args(WrittenUnit)).dtype  # text as long as the longest unit


class ColumnValues(NamedTuple):
    values: np.ndarray  # as written, so 1.25% is 1.25. NaN where missing
    units: np.ndarray  # the `WrittenUnit` of each cell


def parse_column(table: DatedTable, name: str) -> ColumnValues:
    column = _parse_cells(table, name)
    if table.options.get("missing") is None:
        _blank_sentinels(table, name, column.values)
    return column


def values_as_written(table: DatedTable, name: str) -> np.ndarray:
    """A column's numbers without their unit, which must be the same throughout. A zero needs none."""
    values, units = parse_column(table, name)
    distinct_units = np.unique(units[np.isfinite(values) & (values != 0)])
    if len(distinct_units) > 1:
        unit = distinct_units[-1]  # since "" sorts first
        line = table.lines[np.argmax(units == unit)]
        raise InputError(
            f"{table.file}, column {name}: line {line} is in {unit}, but other cells are not. "
            "Write them all in one unit."
        )
    return values


def treat_as_counts(table: DatedTable, name: str) -> None:
    """Use two things that are true only of counts, before their column is parsed.

    A count is whole, so 1,234 shows the file's decimal mark where nothing else does. And statistical offices write a
    dash for a count of zero, so a dash is questioned where no count is 0.
    """
    cells = table.column(name)
    distinct = pd.unique(cells)
    numbers = list(filter(None, map(parse_number, distinct)))
    if table.number_format.decimal_mark is None:
        marks = [mark for mark in get_args(DecimalMark) if all(_is_whole(number.value(mark)) for number in numbers)]
        if len(marks) == 1:
            table.number_format.decimal_mark = marks[0]

    dash = next((cell for cell in distinct if cell in _DASHES), None)
    if dash is not None and not any(number.point == 0 for number in numbers):
        raise InputError(
            f"{table.file}, column {name}: {dash!r} stands on {name_lines(table.lines[cells == dash])}, and no count "
            f"is 0. Say what it means with --zero {dash} or --missing {dash}."
        )


def _is_whole(value: float | None) -> bool:
    return value is None or value.is_integer()


def _parse_cells(table: DatedTable, name: str) -> ColumnValues:
    cells = table.column(name)
    plain = plain_numbers(cells) if table.number_format.decimal_mark == "point" else None
    if plain is not None:
        return ColumnValues(plain, np.full(len(plain), ""))

    codes, distinct = pd.factorize(cells)
    values = np.full(len(distinct), np.nan)
    units = np.full(len(distinct), "", dtype=_UNIT_DTYPE)
    for position, cell in enumerate(distinct):
        if not is_missing(cell):
            values[position], units[position] = _parse_cell(table, name, cell)
    return ColumnValues(values[codes], units[codes])


def _parse_cell(table: DatedTable, name: str, cell: Cell) -> tuple[float, WrittenUnit]:
    mark = table.number_format.decimal_mark
    number = parse_number(cell)
    if number is None:
        raise _cell_error(table, name, cell, "is not a number. Correct it, or leave the cell blank")
    if mark is None and number.point != number.comma:
        problem = "could have a decimal point or a decimal comma. Say which with --decimal point or --decimal comma"
        raise _cell_error(table, name, cell, problem)
    value = number.value(mark or "point")
    if value is None:
        problem = f"does not fit the decimal {mark} of the other cells. Correct it, or see --decimal"
        raise _cell_error(table, name, cell, problem)
    return value, number.unit


def _cell_error(table: DatedTable, name: str, cell: Cell, problem: str) -> InputError:
    row = int(np.argmax(table.column(name) == cell))
    place = f"line {table.lines[row]} ({calendars.iso(table.dates[row])})"
    return InputError(f"{table.file}, {place}, column {name}: {cell!r} {problem}.")


def _blank_sentinels(table: DatedTable, name: str, values: np.ndarray) -> None:
    """Warn of each value such as −999, and set it to NaN unless it could well be real."""
    for sentinel in find_sentinels(values):
        rows = values == sentinel
        if sentinel < _TOTAL_LOSS or (sentinel < 0 and rows.sum() > 1):
            values[rows] = np.nan
            outcome = "and is taken as missing. Confirm that"
        else:
            outcome = "but is taken as a number. Drop it"
        warn(
            DataWarning(
                f"{table.file}, column {name}: {sentinel:g} on {name_lines(table.lines[rows])} looks like a code for "
                f"a missing value, {outcome} with --missing {sentinel:g}, or keep it with --missing none."
            )
        )
