"""Grids of other shapes, as tables with one row a date."""

import itertools
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, listing
from jaxcredit._base.names import fold_name, spelling
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import readings
from jaxcredit.io._grid import Grid, as_text, make_grid
from jaxcredit.io._header import Header, anchor_of, date_share, find_header, heads_dates, sample_of
from jaxcredit.io._parse_numbers import is_missing, parse
from jaxcredit.io._structure import are_years, names_months, part_named, written_dates


def stacked_tables(grid: Grid) -> dict[str, Grid]:
    """By title, or by number. A header that only repeats, above further dates of the same form, starts no table."""
    (anchor, dated), cells, header = anchor_of(grid.cells), grid.cells, find_header(grid.cells)
    if not header.start or not dated[header.start :].any():
        return {"": grid}
    names, first = (
        [fold_name(as_text(cell)) for cell in cells[header.start - 1]],
        header.start + int(np.argmax(dated[header.start :])),
    )

    def heads(row: Any) -> bool:
        own = [fold_name(as_text(cell)) for cell in cells[row]]
        words = sum(parse(cell) is None and not is_missing(cell) for cell in cells[row])
        return own == names or (
            own[anchor] == names[anchor]
            and words > 0
            and any(np.delete(own, anchor))
            and words >= sum(map(bool, own)) / 2
        )

    starts, last = [0], np.flatnonzero(dated)[-1]
    for row in first + np.flatnonzero(~dated[first:last]):
        if heads(row) and dated[starts[-1] : row].any():
            starts.append(int(np.flatnonzero(dated[:row])[-1]) + 1)
    parts = [grid.rows(slice(*ends)) for ends in itertools.pairwise([*starts, len(cells)])]
    if len(parts) == 1:
        return {"": grid}
    headers = [find_header(part.cells) for part in parts]
    titles = [_title(part.cells[: max(each.start - 1, 0)]) for part, each in zip(parts, headers, strict=True)]
    dates = [set(cells[a:b, anchor][dated[a:b]]) for a, b in itertools.pairwise([*starts, len(cells)])]
    same = (
        len({tuple(map(fold_name, each.names)) for each in headers}) == 1
        and len({len(as_text(min(each, key=as_text))) <= 4 for each in dates}) == 1
    )
    if same and all(len(one & other) <= min(len(one), len(other)) / 2 for one, other in itertools.pairwise(dates)):
        return {"": grid}
    unique = all(titles) and len(set(titles)) == len(titles)
    return dict(zip(titles if unique else map(str, range(1, len(parts) + 1)), parts, strict=True))


def _title(above: np.ndarray) -> str:
    lines = [", ".join(spelling(as_text(cell)) for cell in row if cell != "") for row in above]
    return lines[-1] if lines else ""


def turned(grid: Grid, file: str) -> Grid | None:
    """A grid with its dates across the top, or its years across and their months, weeks or quarters down."""
    cells = grid.cells
    for row in range(min(len(cells) - 1, 50)):
        own, below = cells[row], cells[row + 1]
        if (own != "").sum() < 2:
            continue
        years, written = (
            are_years(own[1:]),
            date_share(own[1:], plain_numbers=False) > 0.5 and (own[1:] != "").mean() > 0.5,
        )
        if years and (part_named(as_text(own[0])) in ("month", "week", "quarter") or names_months(cells[row + 1 :, 0])):
            return _one_row_a_period(grid.rows(slice(row, None)), file)
        if written or (years and (names_months(below[1:]) or (own[1:] != "").mean() > 0.5)):
            table = cells[row:].T.copy()
            first = int(np.argmax([readings(cell) is not None for cell in own]))
            if years and names_months(below[1:]):
                years_down = pd.Series(table[first:, 0]).replace("", None).ffill()
                table[first:, 1] = [
                    f"{as_text(year)}-{month}" if month else ""
                    for year, month in zip(years_down, table[first:, 1], strict=True)
                ]
                table = table[:, 1:]
            table[:first, 0] = [cell if position else "date" for position, cell in enumerate(table[:first, 0])]
            table = table[(table != "").any(axis=1)]
            return make_grid(
                table.tolist(),
                [grid.lines[row]] * len(table),
                grid.separator,
                f"{grid.form}, with the dates across",
                file,
            )
    return None


def _one_row_a_period(grid: Grid, file: str) -> Grid:
    (part, *years), body = grid.cells[0], grid.cells[1:]
    rows = [("year", as_text(part) if part_named(as_text(part)) else "month", "value")]
    lines = [grid.lines[0]]
    for column, year in enumerate(years, 1):
        for line, row in zip(grid.lines[1:], body, strict=True):
            if readings(year) and row[column] != "" and (re.search(r"\d", as_text(row[0])) or names_months(row[:1])):
                rows.append((year, row[0], row[column]))
                lines.append(line)
    return make_grid(rows, lines, grid.separator, f"{grid.form}, with the years across", file)


def _blocks(header: Header, body: np.ndarray) -> tuple[list[int], list[range], set[str]]:
    """The columns of dates, the columns that follow each, and their names without any numbering."""
    columns = sorted({*written_dates(body), *(i for i, name in enumerate(header.names) if heads_dates(name))})
    blocks = [range(a + 1, b) for a, b in itertools.pairwise([*columns, body.shape[1]])]
    stems = {re.sub(r"[\W_\d]+|(?<= )\w+$|^column \d+", "", fold_name(header.names[i])).rstrip("s") for i in columns}
    return columns, blocks, stems


def without_empty_blocks(header: Header, body: np.ndarray, file: str) -> tuple[Header, np.ndarray]:
    """Leave out what a download has no values for: a repeated column of dates with nothing after it, or a twin."""

    def is_empty(column: int) -> bool:
        return all(map(is_missing, sample_of(body[:, column]))) and all(map(is_missing, set(body[:, column])))

    columns, blocks, stems = _blocks(header, body)
    empty = [[date, *block] for date, block in zip(columns, blocks, strict=True) if block and all(map(is_empty, block))]
    dropped = set(itertools.chain(*empty)) if len(stems) == 1 and len(empty) < len(columns) else set()
    for name, count in Counter(header.names).items():
        twins = [i for i, each in enumerate(header.names) if each == name] if count > 1 else []
        if len(blank := list(filter(is_empty, twins))) < len(twins):
            dropped.update(blank)
    if not dropped:
        return header, body
    names = (f"{header.names[i]} (column {i + 1})" for i in sorted(dropped) if i not in columns)
    warn(DataWarning(f"{file} has no values for {listing(names)}: left out."))
    kept = [i for i in range(body.shape[1]) if i not in dropped]
    return header.columns(kept), body[:, kept]


def on_shared_dates(
    header: Header, body: np.ndarray, lines: np.ndarray
) -> tuple[Header, np.ndarray, np.ndarray] | None:
    """Series that each follow a date column of their own, joined by date; None if that is not the layout."""
    columns, blocks, stems = _blocks(header, body)
    if len(columns) < 2 or not (len(stems) == 1 or all("date" in fold_name(header.names[i]) for i in columns)):
        return None
    if not all(any(parse(cell) for cell in sample_of(body[:, block]).ravel()) for block in blocks):
        return None
    dated = [np.array([readings(cell) is not None for cell in body[:, i]]) for i in columns]
    if any(len(set(body[own, i])) < own.sum() for i, own in zip(columns, dated, strict=True)):
        return None
    # Columns with unlike names must overlap, or the second may be a maturity or a settlement date.
    if len(stems) > 1 and not all(
        set(body[:, columns[0]]) & set(body[:, i]) - {""} and len(blocks[0]) <= len(block) + 1
        for i, block in zip(columns, blocks, strict=True)
    ):
        return None
    kept, rows = [columns[0], *itertools.chain(*blocks)], dict[object, tuple[int, np.ndarray]]()
    for column, block in zip(columns, blocks, strict=True):
        for line, row in zip(lines, body, strict=True):
            if row[column] != "" or (row[block] != "").any():
                found = readings(row[column])
                key = (line, column) if found is None else tuple(each and each[:4] for each in found[:2])
                rows.setdefault(key, (line, np.full(body.shape[1], "", object)))[1][[columns[0], *block]] = row[
                    [column, *block]
                ]
    first_lines, cells = zip(*rows.values(), strict=True)
    return header.columns(kept), np.array(cells)[:, kept], np.array(first_lines)
