"""Saying which columns were read, and which were not."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.header import is_unnamed
from jaxcredit.io._options import flag

_COLUMNS_LISTED = 12  # enough for the usual eleven tenors of a CDS curve
_KEY_VALUES_LISTED = 5  # enough to show what a key is about

_FIRM_HEADING = re.compile(r"ticker|issuer|(reference )?entity")  # "ticker", "reference entity"


def log_columns(table: DatedTable, frame: pd.DataFrame, used: Sequence[str], units: str = "") -> None:
    """Log the dates, units and missing cells of a `frame` that came from the `used` columns, and name the others."""
    dates = f"{plural(len(frame), 'date')}, {calendars.span(frame.index[0], frame.index[-1])}"
    columns = listing(used, _COLUMNS_LISTED)
    if units:
        columns += f" in {units}"
    missing = plural(int(frame.isna().sum().sum()), "missing cell")
    note(f"  {dates}; {columns}; {missing}")

    unused = _unused_columns(table, set(used))
    if unused:
        note(f"  columns not used: {listing(unused, _COLUMNS_LISTED)}")
    for name in unused:
        if _FIRM_HEADING.fullmatch(fold_name(name)) and name in table.positions:
            _warn_of_joined_firms(table, name)


def name_lines(lines: Sequence[int] | np.ndarray) -> str:
    """For a message: "line 3", or "lines 5, 6"."""
    return f"{'line' if len(lines) == 1 else 'lines'} {listing(lines)}"


def list_key_values(labels: np.ndarray) -> str:
    """The first few distinct values of a key column, for a message."""
    return listing(pd.unique(labels), _KEY_VALUES_LISTED)


def _unused_columns(table: DatedTable, used: set[str]) -> list[str]:
    """Without those that have neither a name nor a value, such as a separator at the end of each line leaves."""
    unused = []
    for name, cells in zip(table.names, table.sample.T, strict=True):
        if name not in used and (any(cells) or not is_unnamed(name)):
            unused.append(name)
    return unused


def _warn_of_joined_firms(table: DatedTable, name: str) -> None:
    """Firms whose dates do not overlap give no duplicates, and would pass for one series."""
    if not table.dates.is_unique:
        return
    firms = table.text(name)[table.column(name) != ""]
    if len(set(firms)) > 1:
        warn(
            DataWarning(
                f"{table.file} has rows for several values of {name}, which are read as one series: "
                f"{list_key_values(firms)}. Choose one with {flag(table.options, 'where')}."
            )
        )
