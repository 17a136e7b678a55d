"""A report's tables. The CSV file keeps the field names and every digit; a reader gets words and few digits."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from jaxcredit._base import calendars

_SIGNIFICANT_DIGITS = 4  # enough to compare two estimates by eye. The CSV file has the rest
_SMALLEST_IN_FULL = 1e-5  # 0.1 bp as a decimal. A smaller number gets an exponent, in place of zeros to count
_LARGEST_IN_FULL = 1e15  # from here up a number gets one too, since a float has only about 15 digits
_SMALLEST_P_VALUE = 0.001  # smaller ones are shown as "< 0.001", as journals do
_LONGEST_LABEL = 30  # characters. A longer cell is a sentence, which the HTML page may wrap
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
    "monte_carlo_error": Column("Monte Carlo error"),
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
    """A table with every cell as text, ready for the page or the terminal."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    more: int  # rows that only the CSV file has

    def has_sentences(self) -> list[bool]:
        """For each column, whether it holds sentences rather than numbers or labels."""
        return [any(len(row[position]) > _LONGEST_LABEL for row in self.rows) for position in range(len(self.header))]


def as_shown(table: Table, most_rows: int) -> ShownTable:
    """The first rows of a table as a reader sees them, with the index as the first columns."""
    flat = with_index_as_columns(table.frame if table.view is None else table.view)
    columns = [_column(table, field) for field in flat.columns]
    rows = [
        [format_cell(value, column.format) for value, column in zip(row, columns, strict=True)]
        for row in flat.head(most_rows).itertuples(index=False)
    ]
    header = [column.heading for column in columns]
    return ShownTable(name=table.name, title=table.title, header=header, rows=rows, more=len(flat) - len(rows))


def _column(table: Table, field: Any) -> Column:
    return table.columns.get(field) or _COMMON_COLUMNS.get(field) or Column(str(field).replace("_", " "))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as its first columns. An unnamed index that only numbers the rows is left out."""
    if any(name is not None for name in frame.index.names):
        return frame.reset_index(allow_duplicates=True)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    index_name = "date" if calendars.is_dated(frame.index) else "row"
    return frame.rename_axis(index_name).reset_index(allow_duplicates=True)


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
    """Four significant digits, but every digit before the point. A number with an exponent gets three."""
    if not _SMALLEST_IN_FULL <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:.{_SIGNIFICANT_DIGITS - 1}g}"
    exponent = math.floor(math.log10(abs(value)))
    decimals = max(_SIGNIFICANT_DIGITS - 1 - exponent, 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text
