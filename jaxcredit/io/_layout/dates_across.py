"""Grids whose dates run across the top, rearranged to have one row a date. There are three kinds.

    One row a series               Years above months          One series, as a calendar

    Series,2021-03,2021-04         ,2019,,2020                 Month,2018,2019
    ACME 1Y,26.4,25.9              Maturity,Nov,Dec,Jan        Jan,4,6
    ACME 5Y,59.3,59.2              1Y,3.07,3.03,2.99           Feb,7,5

The first two are transposed. The third is unrolled into the columns year, month and value.
"""

import re

import numpy as np
import pandas as pd

from jaxcredit._base.parse_dates import is_date
from jaxcredit.io._cells.grid import Cell, CellGrid, as_text, make_grid
from jaxcredit.io._layout.date_columns import date_share
from jaxcredit.io._layout.date_parts import are_month_names, are_years, part_named

_ROWS_SEARCHED = 50  # for the row of dates, which only titles and notes precede
_DIGIT = re.compile(r"\d")  # "Q1" and "7" have one, and "Total" has none


def with_dates_down(grid: CellGrid, file: str) -> CellGrid | None:
    """The grid from its first row of dates on, with one row a date. None if it has no such row."""
    cells = grid.cells
    for row in range(min(len(cells) - 1, _ROWS_SEARCHED)):
        if (cells[row] != "").sum() < 2:
            continue
        corner = as_text(cells[row, 0])
        headings = cells[row, 1:]
        from_here = grid.rows(slice(row, None))

        has_years = are_years(headings)
        if has_years and (part_named(corner) in ("month", "week", "quarter") or are_month_names(cells[row + 1 :, 0])):
            return _unrolled(from_here, file)
        if has_years and are_month_names(cells[row + 1, 1:]):
            return _transposed(from_here, file, years_above_months=True)
        has_dates = has_years or date_share(headings, plain_numbers=False) > 0.5
        if has_dates and (headings != "").mean() > 0.5:
            return _transposed(from_here, file, years_above_months=False)
    return None


def _transposed(grid: CellGrid, file: str, *, years_above_months: bool) -> CellGrid:
    """The columns before the first date become the header. Every new row has the line of the dates."""
    first_date = int(np.argmax([is_date(cell) for cell in grid.cells[0]]))
    cells = grid.cells.T.copy()
    if years_above_months:
        years = pd.Series(cells[first_date:, 0]).replace("", None).ffill()  # a year stands only over its first month
        cells = cells[:, 1:]
        months = cells[first_date:, 0]
        cells[first_date:, 0] = [
            f"{as_text(year)}-{month}" if month else "" for year, month in zip(years, months, strict=True)
        ]
    if first_date > 0:
        cells[0, 0] = "date"
    rows = cells[(cells != "").any(axis=1)].tolist()
    lines = [grid.lines[0]] * len(rows)
    description = f"{grid.description}, with the dates across"
    return make_grid(rows, lines, file=file, description=description, separator=grid.separator)


def _unrolled(grid: CellGrid, file: str) -> CellGrid:
    """A row for each filled cell, without totals by year or by period."""
    corner = as_text(grid.cells[0, 0])
    period_heading = corner if part_named(corner) else "month"
    rows: list[tuple[Cell, ...]] = [("year", period_heading, "value")]
    lines = [grid.lines[0]]
    for column, year in enumerate(grid.cells[0, 1:], 1):
        if not is_date(year):
            continue
        for line, row in zip(grid.lines[1:], grid.cells[1:], strict=True):
            names_period = _DIGIT.search(as_text(row[0])) or are_month_names(row[:1])
            if names_period and row[column] != "":
                rows.append((year, row[0], row[column]))
                lines.append(line)
    description = f"{grid.description}, with the years across"
    return make_grid(rows, lines, file=file, description=description, separator=grid.separator)
