"""Finding a table's header, which may have several rows and stand under titles.

    Monthly extract                        a title, since it is much narrower than the data
    Name,ACME 1Y,ACME 5Y                   the main row, since it has the most distinct labels
    Unit,bp,bp                             a further row of labels
    2021-03-01,26.4,59.3                   the first row of data

Each column takes its name from the main row. Where names repeat there, other rows are added until they differ:

    ,ACME,,ZENITH,                         a merged cell covers the blanks to its right
    Date,1Y,5Y,1Y,5Y                       gives "ACME 1Y", "ACME 5Y", "ZENITH 1Y" and "ZENITH 5Y"
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxcredit._base.names import fold_name, spelling
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._cells.grid import Cell, as_text, sample_of, thinned
from jaxcredit.io._cells.parse_numbers import has_number, is_number
from jaxcredit.io._layout.date_columns import AnchorColumn, find_anchor, is_date_heading

_ROWS_SEARCHED = 1000  # for the first row of data: far more than any file's titles and notes
_LEAST_HEADER_WIDTH = 0.6  # of the filled cells in a row of data. Over a half: one cell is no header for two columns
_MERGED_ROWS = 3  # above the main row, that may hold merged cells
_CELLS_PROBED = 30  # of a column, to see whether it has numbers

_UNIT_OR_BLANK = re.compile(r"[(\[]?(|%|per ?cent|pct|bps?|basis points)[)\]]?")  # "", "%", "(bp)"
BARE_NUMBER = re.compile(r"[\d.,]+")  # "5" or "0,5", but not "5Y"


class Header(NamedTuple):
    """A column has one name, and a label in each row of the header."""

    names: list[str]  # a column with no label is called "column 3", say
    labels: np.ndarray  # text, by row of the header and column. The main row is first
    body_start: int  # the grid's row after the main one; 0 if there is no header

    def columns(self, kept: list[int]) -> "Header":
        return self._replace(names=[self.names[column] for column in kept], labels=self.labels[:, kept])

    def has_name(self, name: str | None) -> bool:
        return fold_name(name) in map(fold_name, self.names)

    def columns_called(self, wanted: str) -> list[int]:
        """The columns with exactly this name; or else with it in any letter case; or else with it as any label."""
        exact = [column for column, name in enumerate(self.names) if name == wanted]
        if exact:
            return exact
        folded = fold_name(wanted)
        named = [column for column, name in enumerate(self.names) if fold_name(name) == folded]
        return named or [column for column, labels in enumerate(self.labels.T) if folded in map(fold_name, labels)]


def find_header(cells: np.ndarray) -> Header:
    anchor = find_anchor(cells)
    data_start = _first_run_of_dates(anchor.dated)
    sample = sample_of(cells[data_start:] if data_start < len(cells) else cells)
    rows = _header_rows(cells[:data_start], anchor, sample)
    if not rows:
        blank = np.full((1, cells.shape[1]), "", dtype=object)
        return Header(names=_names_from(blank[0]), labels=blank, body_start=0)

    labels = np.array([_labels_in(cells[row]) for row in rows], dtype=object)
    value_columns = []
    for column, heading in enumerate(labels[0]):
        holds_dates = column == anchor.position or is_date_heading(heading)
        if not holds_dates and has_number(thinned(sample[:, column], _CELLS_PROBED)):
            value_columns.append(column)
    if len(set(labels[0, value_columns])) < len(value_columns):
        return _with_joined_names(cells, rows, value_columns)
    return Header(names=_names_from(labels[0]), labels=labels, body_start=rows[0] + 1)


def is_unnamed(name: str) -> bool:
    """Whether a column's name is one that we gave it, for want of a label."""
    return name.startswith("column ")


def _first_run_of_dates(dated: np.ndarray) -> int:
    """The first dated row that has another below it, or is the grid's last row. A lone date further up is a title's.

    Where a year stands only in the first of its rows, every date is lone, and the first one is taken.
    """
    dated = dated[:_ROWS_SEARCHED]
    if not dated.any():
        return 1  # the first row is taken for the header, so that a message can list the columns
    next_is_dated = np.append(dated[1:], True)
    in_run = dated & next_is_dated
    return int(np.argmax(in_run if in_run.any() else dated))


def _header_rows(top: np.ndarray, anchor: AnchorColumn, sample: np.ndarray) -> list[int]:
    """The rows of the header, with the main one first.

    Args:
        top: The grid's rows above its first run of dates.
        anchor: The grid's column of dates.
        sample: Some rows of data.
    """
    data_width = np.median((sample != "").sum(axis=1))
    widths = (top != "").sum(axis=1) + (top[:, anchor.position] == "")  # the dates need no heading
    wide = widths > _LEAST_HEADER_WIDTH * data_width

    # A wide dated row under another wide row is data, even if an undated row parts it from the run of dates.
    end = next((row for row in range(1, len(top)) if anchor.dated[row] and wide[row] and wide[row - 1]), len(top))
    candidates = [row for row in range(end) if wide[row] and not anchor.dated[row]]
    if not candidates:
        return []

    def rank(row: int) -> tuple[int, int, int]:
        """More distinct labels win, not counting units; then more cells that are not numbers; then the lower row."""
        beside_dates = np.delete(top[row], anchor.position)
        distinct = {cell for cell in beside_dates if not _UNIT_OR_BLANK.fullmatch(fold_name(cell))}
        words = sum(not is_number(cell) for cell in top[row] if cell != "")
        return len(distinct), words, row

    main = max(candidates, key=rank)
    above = [row for row in candidates if row < main]
    below = range(main + 1, end)  # narrow ones too, since titles stand only above
    return [main, *above, *below]


def _with_joined_names(cells: np.ndarray, rows: list[int], value_columns: list[int]) -> Header:
    """The header of these `rows`, where the main row alone gives two columns of values the same name."""
    main = rows[0]
    merged_rows = [row for row in range(max(main - _MERGED_ROWS, 0), main) if (cells[row] != "").sum() > 1]
    labels_by_row = {row: _labels_in(cells[row]) for row in rows if row not in merged_rows}
    labels_by_row |= {row: _filled_rightwards(_labels_in(cells[row])) for row in merged_rows}
    labels = np.array(list(labels_by_row.values()), dtype=object)

    naming_rows = sorted(_distinguishing_rows(labels_by_row, value_columns))
    names = list(labels[0])
    for column in value_columns:
        words = [labels_by_row[row][column] for row in naming_rows]
        names[column] = " ".join(filter(None, words))
    return Header(names=_names_from(names), labels=labels, body_start=main + 1)


def _distinguishing_rows(labels_by_row: dict[int, list[str]], columns: list[int]) -> list[int]:
    """Each row that tells apart some columns which the rows before it do not. If none does, the first."""

    def count_distinct(rows: list[int]) -> int:
        return len({tuple(labels_by_row[row][column] for row in rows) for column in columns})

    chosen: list[int] = []
    for row in labels_by_row:
        if count_distinct([*chosen, row]) > count_distinct(chosen):
            chosen.append(row)
    return chosen or list(labels_by_row)[:1]


def _labels_in(row: np.ndarray) -> list[str]:
    return [spelling(as_text(cell)) for cell in row]


def _names_from(labels: Iterable[str]) -> list[str]:
    return [label or f"column {number}" for number, label in enumerate(labels, 1)]


def _filled_rightwards(labels: list[str]) -> list[str]:
    filled = labels[:1]
    for label in labels[1:]:
        filled.append(label or filled[-1])
    return filled


def is_row_of_tenors(row: Iterable[Cell], labels: np.ndarray) -> bool:
    """Whether a row's bare numbers are maturities. They must repeat all those of a row of `labels`, two or more.

    The second row here is one:

        Name,ACME 2Y,ACME 4Y
        ,2,4
    """
    bare = _years_by_column(map(as_text, row), bare_numbers=True)
    for other_row in labels:
        named = _years_by_column(other_row, bare_numbers=False)
        if len(named) > 1 and named.items() <= bare.items():
            return True
    return False


def rows_of_tenors(cells: np.ndarray, header: Header) -> list[int]:
    """The grid's rows of tenors below the main row. They have numbers and no date, but are no lost rows of data."""
    further_rows = len(header.labels) - 1
    header_labels = header.labels.tolist()
    rows = range(header.body_start, min(header.body_start + further_rows, len(cells)))
    return [
        row for row in rows if _labels_in(cells[row]) in header_labels and is_row_of_tenors(cells[row], header.labels)
    ]


def _years_by_column(labels: Iterable[str], *, bare_numbers: bool) -> dict[int, float]:
    """The maturities of the labels that are bare numbers, or of those that are not."""
    years = {}
    for column, label in enumerate(labels):
        tenor = split_tenor(label) if bool(BARE_NUMBER.fullmatch(label)) == bare_numbers else None
        if tenor:
            years[column] = tenor.years
    return years
