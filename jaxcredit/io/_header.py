"""Finding a table's header, which may have several rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit._base.names import fold_name, spelling
from jaxcredit._base.parse_dates import readings
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._grid import as_text
from jaxcredit.io._parse_numbers import is_missing, parse

_UNIT_OR_BLANK = re.compile(r"[(\[]?(|%|per ?cent|pct|bps?|basis points)[)\]]?")
_BARE = re.compile(r"[\d.,]+")


class Header(NamedTuple):
    names: list[str]  # columns without one get their position
    labels: np.ndarray  # text, by row of the header and column. The row that the names come from is first
    start: int  # the grid's row after that one

    def columns(self, kept: list[int]) -> "Header":
        return Header([self.names[i] for i in kept], self.labels[:, kept], self.start)


def sample_of(cells: np.ndarray, size: int = 200) -> np.ndarray:
    return cells[:: max(1, len(cells) // size)]


def date_share(cells: np.ndarray, *, plain_numbers: bool) -> float:
    found = [readings(cell) for cell in sample_of(cells) if not is_missing(cell)]
    return sum(each is not None and (plain_numbers or not each.plain_number) for each in found) / max(len(found), 1)


def heads_dates(label: str) -> bool:
    return bool(re.fullmatch(r"dates?([._ ]?\d+| \w)?", fold_name(label)))


def anchor_of(cells: np.ndarray) -> tuple[int, np.ndarray]:
    """A column that tells rows of data from other rows, and which of its cells are dates."""
    columns = [i for i, column in enumerate(cells.T) if (sample_of(column) != "").mean() > 0.5]
    for plain_numbers in (False, True):
        for position in (i for i in columns if date_share(cells[:, i], plain_numbers=plain_numbers) > 0.5):
            return position, _are_dates(cells[:, position], plain_numbers)
    return 0, _are_dates(cells[:, 0], True)


def _are_dates(cells: np.ndarray, plain_numbers: bool) -> np.ndarray:
    found = {
        cell: bool(each and (plain_numbers or not each.plain_number))
        for cell in set(cells)
        for each in [readings(cell)]
    }
    return np.array([found[cell] for cell in cells], bool)


def find_header(cells: np.ndarray) -> Header:
    anchor, dated = anchor_of(cells)
    dated = np.append(dated[:1000], True)
    first = int(np.argmax(dated[:-1] & dated[1:])) if dated[:-1].any() else min(1, len(cells))
    body = sample_of(cells[first:] if first < len(cells) else cells)
    typical = np.median((body != "").sum(axis=1))

    def merit(row: int) -> tuple[int, int, int]:
        names = [cell for cell in np.delete(cells[row], anchor) if not _UNIT_OR_BLANK.fullmatch(fold_name(cell))]
        return len(set(names)), sum(parse(cell) is None for cell in cells[row] if cell != ""), row

    def wide_enough(row: int) -> bool:
        return (cells[row] != "").sum() + (cells[row, anchor] == "") > 0.6 * typical

    # The first row of data may have an undated one right below it.
    first = next((row for row in range(1, first) if dated[row] and wide_enough(row) and wide_enough(row - 1)), first)
    rows = [row for row in range(first) if not dated[row] and wide_enough(row)]
    if not rows:
        return Header([f"column {i + 1}" for i in range(cells.shape[1])], np.full((1, cells.shape[1]), "", object), 0)
    main = max(rows, key=merit)
    rows = [main, *(row for row in range(rows[0], first) if row != main and (row in rows or row > main))]
    labels = np.array([[spelling(as_text(cell)) for cell in cells[row]] for row in rows], object)
    valued = [
        i
        for i, column in enumerate(body.T)
        if i != anchor
        and not heads_dates(labels[0, i])
        and any(parse(cell) for cell in column[:: len(column) // 30 + 1])
    ]
    if len(set(labels[0, valued])) == len(valued):
        return Header(_named(labels[0]), labels, main + 1)
    # Names repeat, so other rows tell the columns apart. A label above them covers the blanks to its right.
    above = [row for row in range(max(main - 3, 0), main) if (cells[row] != "").sum() > 1]
    spans = [_spanning([spelling(as_text(cell)) for cell in cells[row]]) for row in above]
    kept = [position for position, row in enumerate(rows) if row not in above]
    labels = np.array([*labels[kept], *spans], object)
    names, telling = labels[0].copy(), _telling_rows(labels[:, valued])
    order = sorted(telling, key=[*(rows[each] for each in kept), *above].__getitem__)
    names[valued] = [" ".join(filter(None, labels[order, i])) for i in valued]
    return Header(_named(names), labels, main + 1)


def gives_tenors(row: Sequence[Any], labels: np.ndarray) -> bool:
    """Whether a row's bare numbers are maturities: wherever `labels` name two or more, it has the same."""
    texts = [as_text(cell) for cell in row]
    own = {i: tenor[1] for i, text in enumerate(texts) if _BARE.fullmatch(text) and (tenor := split_tenor(text))}
    for other in labels:
        named = {
            i: tenor[1] for i, text in enumerate(other) if not _BARE.fullmatch(text) and (tenor := split_tenor(text))
        }
        if len(named) > 1 and all(own.get(i) == years for i, years in named.items()):
            return True
    return False


def rows_of_tenors(cells: np.ndarray, header: Header) -> list[int]:
    """The rows under the header's main one that hold its columns' maturities as bare numbers."""
    below = range(header.start, min(header.start + len(header.labels) - 1, len(cells)))
    in_header = {tuple(labels) for labels in header.labels}
    return [
        row
        for row in below
        if tuple(spelling(as_text(cell)) for cell in cells[row]) in in_header
        and gives_tenors(cells[row], header.labels)
    ]


def _named(labels: np.ndarray) -> list[str]:
    return [label or f"column {position}" for position, label in enumerate(labels, 1)]


def _spanning(labels: list[str]) -> list[str]:
    for position in range(1, len(labels)):
        labels[position] = labels[position] or labels[position - 1]
    return labels


def _telling_rows(labels: np.ndarray) -> list[int]:
    """The fewest rows that part the columns as far as all do."""
    chosen: list[int] = []

    def distinct(rows: list[int]) -> int:
        return len(Counter(map(tuple, labels[rows].T)))

    for row in range(len(labels)):
        chosen += [row] * (distinct([*chosen, row]) > distinct(chosen))
    return chosen or [0]
