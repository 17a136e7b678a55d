"""Several tables in one grid, one under another, each with its own header.

    ACME
    Date,1Y,5Y
    2021-03-01,26.4,59.3
    ZENITH
    Date,1Y,5Y
    2021-03-01,80.1,140.2

These are two tables, titled ACME and ZENITH. Had the second gone on with later dates, it would have been the next page
of the first, and the grid would have stayed whole.
"""

import itertools

import numpy as np

from jaxcredit._base.names import fold_name, spelling
from jaxcredit.io._cells.files import UNTITLED
from jaxcredit.io._cells.grid import Cell, CellGrid, as_text
from jaxcredit.io._cells.parse_numbers import is_missing, is_number
from jaxcredit.io._layout.date_columns import AnchorColumn, find_anchor
from jaxcredit.io._layout.header import Header, find_header


def split_stacked_tables(grid: CellGrid) -> dict[str, CellGrid]:
    """The grid's tables by title; or by "1", "2" and so on, if a title is absent or repeats."""
    anchor = find_anchor(grid.cells)
    starts = _table_starts(grid.cells, anchor)
    if len(starts) == 1:
        return {UNTITLED: grid}

    row_ranges = [slice(start, end) for start, end in itertools.pairwise([*starts, len(grid.cells)])]
    tables = [grid.rows(rows) for rows in row_ranges]
    headers = [find_header(table.cells) for table in tables]
    date_sets = [set(grid.cells[rows, anchor.position][anchor.dated[rows]]) for rows in row_ranges]
    if _are_pages_of_one_table(headers, date_sets):
        return {UNTITLED: grid}

    titles = [_title(table.cells, header) for table, header in zip(tables, headers, strict=True)]
    if not all(titles) or len(set(titles)) < len(titles):
        titles = [str(number) for number in range(1, len(tables) + 1)]
    return dict(zip(titles, tables, strict=True))


def _table_starts(cells: np.ndarray, anchor: AnchorColumn) -> list[int]:
    """The first row of each table. A later one starts after the last date above its header, and so keeps its title."""
    body_start = find_header(cells).body_start
    dated = anchor.dated
    if body_start == 0 or not dated[body_start:].any():
        return [0]
    first_header = _folded(cells[body_start - 1])
    first_dated = body_start + int(np.argmax(dated[body_start:]))
    last_dated = np.flatnonzero(dated)[-1]

    starts = [0]
    for row in first_dated + np.flatnonzero(~dated[first_dated:last_dated]):
        if _is_another_header(cells[row], first_header, anchor.position) and dated[starts[-1] : row].any():
            last_dated_above = int(np.flatnonzero(dated[:row])[-1])
            starts.append(last_dated_above + 1)
    return starts


def _is_another_header(row: np.ndarray, first_header: list[str], date_column: int) -> bool:
    """Whether a row repeats the first header; or has its heading for the dates, and further labels, mostly words."""
    labels = _folded(row)
    if labels == first_header:
        return True
    if labels[date_column] != first_header[date_column] or not any(np.delete(labels, date_column)):
        return False
    words = sum(not is_number(cell) and not is_missing(cell) for cell in row)
    filled = sum(label != "" for label in labels)
    return words >= filled / 2


def _are_pages_of_one_table(headers: list[Header], date_sets: list[set[Cell]]) -> bool:
    """Whether they have the same columns, all or none are by year, and each has mostly other dates than the last."""
    distinct_headers = {tuple(map(fold_name, header.names)) for header in headers}
    yearly = [len(min(map(as_text, dates))) <= len("2017") for dates in date_sets]
    if len(distinct_headers) > 1 or len(set(yearly)) > 1:
        return False
    return all(
        len(earlier & later) <= min(len(earlier), len(later)) / 2 for earlier, later in itertools.pairwise(date_sets)
    )


def _title(cells: np.ndarray, header: Header) -> str:
    """The row just above the header's main one, if there is any."""
    title_row = header.body_start - 2
    if title_row < 0:
        return ""
    return ", ".join(spelling(as_text(cell)) for cell in cells[title_row] if cell != "")


def _folded(row: np.ndarray) -> list[str]:
    return [fold_name(as_text(cell)) for cell in row]
