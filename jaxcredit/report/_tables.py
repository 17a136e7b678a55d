"""A report's tables. The CSV file keeps the field names and every digit; a reader gets words and few digits."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from jaxcredit._base import calendars

_SIGNIFICANT_DIGITS = 4
_SMALLEST_IN_FULL = 1e-5  # smaller numbers, and those from the next limit up, get an exponent
_LARGEST_IN_FULL = 1e15
_SMALLEST_P_VALUE = 0.001
_MISSING = "–"


class Column(NamedTuple):
    """How a reader sees a column.

    Attributes:
        heading: In lower-case words, with the unit where there is one: "size (bp)".
        format: A format such as ".1%" or ",.0f"; "p" for a p-value; or "" for four significant digits.
    """

    heading: str
    format: str = ""


# Fields that mean the same in every family's tables.
_COMMON_COLUMNS = {
    "std_error": Column("standard error"),
    "sandwich_error": Column("robust standard error"),
    "flag": Column("note"),
    "lower": Column("lower bound"),
    "upper": Column("upper bound"),
    "ess": Column("effective draws", ",.0f"),
    "r_hat": Column("R-hat", ".3f"),
    "p_value": Column("p-value", "p"),
    "log_likelihood": Column("log-likelihood", ",.1f"),
    "aic": Column("AIC", ",.1f"),
    "bic": Column("BIC", ",.1f"),
}


class Table(NamedTuple):
    """A table of a report.

    Attributes:
        name: It is written as `name`.csv.
        frame: The content. Its column names are released output fields.
        title: If given, the page shows the table under this title.
        printed: Whether the terminal shows it too.
        columns: By field name, how to show a column or an index level. Others get their name with spaces for
            underscores, and four significant digits.
        view: What to show in place of `frame`, where that is too wide for a page.
    """

    name: str
    frame: pd.DataFrame
    title: str = ""
    printed: bool = False
    columns: Mapping[Any, Column] = MappingProxyType({})
    view: pd.DataFrame | None = None


class ShownTable(NamedTuple):
    """A table as text."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    more: int  # rows that only the CSV file has


def as_shown(table: Table, most_rows: int) -> ShownTable:
    flat = with_index_as_columns(table.frame if table.view is None else table.view)
    columns = [_column(table, field) for field in flat.columns]
    rows = [
        [format_cell(value, column.format) for value, column in zip(row, columns, strict=True)]
        for row in flat.head(most_rows).itertuples(index=False)
    ]
    return ShownTable(table.name, table.title, [column.heading for column in columns], rows, len(flat) - len(rows))


def _column(table: Table, field: Any) -> Column:
    return table.columns.get(field) or _COMMON_COLUMNS.get(field) or Column(str(field).replace("_", " "))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that only numbers the rows is dropped."""
    if any(name is not None for name in frame.index.names):
        return frame.reset_index(allow_duplicates=True)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.rename_axis("date" if calendars.is_dated(frame.index) else "row").reset_index(allow_duplicates=True)


def format_cell(value: Any, format: str = "") -> str:
    """One value, in a `Column`'s format."""
    if pd.isna(value):
        return _MISSING
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not pd.api.types.is_number(value):
        return calendars.iso(value)
    if format == "p":
        return f"< {_SMALLEST_P_VALUE}" if value < _SMALLEST_P_VALUE else f"{value:.3f}"
    if format:
        return f"{value:{format}}"
    return _few_digits(value) if pd.api.types.is_float(value) else str(value)


def _few_digits(value: float) -> str:
    """Four significant digits, but every digit before the point."""
    if not _SMALLEST_IN_FULL <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:.{_SIGNIFICANT_DIGITS - 1}g}"
    decimals = max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text
