"""One name's part of a table, as the option `where` and `split_file` choose it.

A key chooses rows if it is a column's name, and columns if it heads a row of the header:

    date,ticker,5Y                 Name,ACME,ACME,ZENITH
    2021-03-01,ACME,59.3           Tenor,1Y,5Y,5Y
    2021-03-01,ZENITH,140.2        2021-03-01,26.4,59.3,140.2

    ticker=ACME keeps a row        name=ACME keeps two columns

The key "column" chooses columns by a name or a label, or by what their names share apart from a tenor: column=ACME
keeps "ACME 1Y" and "ACME 5Y".
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._cells.grid import thinned
from jaxcredit.io._cells.parse_numbers import has_number
from jaxcredit.io._layout.key_labels import case_variants, key_labels, positions_by_label
from jaxcredit.io._layout.raw_table import KeyValue, RawTable

_CELLS_PROBED = 50  # of a column, to see whether it has numbers


class KeyGroups(NamedTuple):
    """How a key divides a table."""

    key: str
    by_row: bool  # or else by column
    positions: dict[str, np.ndarray]  # for each of the key's values, its rows or its columns


def select(table: RawTable, key: str, value: str | float) -> RawTable:
    """The part of the table where `key` has `value`."""
    groups = group_by_key(table, key)
    if not groups.by_row and fold_name(key) == "column":
        called = table.header.columns_called(str(value))
        if called:
            kept = [column for column in called if column not in table.date_columns]
            return table.with_columns(kept, KeyValue(key, str(value)))

    # Put last among the file's values, the user's takes on the file's spelling.
    cell = float(value) if isinstance(value, int) else str(value)
    wanted = key_labels(np.array([*groups.positions, cell], dtype=object))[-1]
    name = find_in_file(table.file, wanted, filter(None, groups.positions), key)
    if groups.by_row:
        warn_of_case_variants(table, groups, only=name)
    return take_group(table, groups, name)


def take_group(table: RawTable, groups: KeyGroups, name: str) -> RawTable:
    selection = KeyValue(groups.key, name)
    if groups.by_row:
        return table.with_rows(groups.positions[name], selection)
    return table.with_columns(groups.positions[name].tolist(), selection)


def group_by_key(table: RawTable, key: str) -> KeyGroups:
    names = table.header.names
    other_names = [names[column] for column in table.other_columns]
    folded_key = fold_name(key)
    if folded_key not in map(fold_name, other_names):
        for labels in table.header.labels:
            if folded_key in map(fold_name, labels[table.date_columns]):
                return _group_columns(table, key, labels)
        if folded_key == "column":
            return _group_columns(table, key, np.array([_without_tenor(name) for name in names], dtype=object))

    key_column = names.index(find_in_file(table.file, key, other_names, "column"))
    row_labels = key_labels(table.body[:, key_column], table.date_cells)
    return KeyGroups(key, by_row=True, positions=positions_by_label(row_labels))


def is_already_selected(table: RawTable, key: str) -> bool:
    """Whether a key of `where` has done its work on this table. A sheet or a stacked table is always chosen first."""
    if any(fold_name(selection.key) == fold_name(key) for selection in table.selections):
        return True
    return fold_name(key) in ("sheet", "table") and not table.header.has_name(key)


def warn_of_case_variants(table: RawTable, groups: KeyGroups, only: str | None = None) -> None:
    """Warn of the names in a key column that are written in several letter cases, or of `only` one of them."""
    names = table.header.names
    cells = table.body[:, names.index(find_name(groups.key, names, "column"))]
    for spellings in case_variants(pd.unique(key_labels(cells))):
        if only is None or only in spellings:
            kept_apart = sum(name in groups.positions for name in spellings) > 1
            outcome = "They share dates, so they are kept apart" if kept_apart else "They are taken as one name"
            warn(DataWarning(f"{table.file} has the {groups.key} values {listing(spellings)}. {outcome}."))


def find_in_file(file: str, wanted: str, names: Iterable[str], noun: str) -> str:
    """The one name that matches. If there is none, the error starts with the file's name."""
    try:
        return find_name(wanted, names, noun)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _group_columns(table: RawTable, key: str, labels: np.ndarray) -> KeyGroups:
    """The columns that have numbers, by their entry in `labels`."""
    probed = thinned(table.body, _CELLS_PROBED)
    columns = np.array([column for column in table.other_columns if has_number(probed[:, column])], dtype=int)
    positions = {label: columns[among] for label, among in positions_by_label(labels[columns]).items()}
    return KeyGroups(key, by_row=False, positions=positions)


def _without_tenor(name: str) -> str:
    """The name "ACME 5Y" gives "acme", and "5Y" alone gives "curve"."""
    tenor = split_tenor(name)
    if tenor is None:
        return name
    return tenor.rest or "curve"
