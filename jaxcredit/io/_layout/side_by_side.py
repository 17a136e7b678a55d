"""Series that stand side by side, each after a column of dates of its own, as terminals export them.

    Date,ALPHA,Date,BETA                       Date,ALPHA,BETA
    2021-03-01,60.7,2021-03-02,291.1    →      2021-03-01,60.7,
    2021-03-02,59.1,2021-03-03,308.2           2021-03-02,59.1,291.1
                                               2021-03-03,,308.2

A block is one column of dates and the columns up to the next.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxcredit._base.errors import DataWarning, listing
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import is_date, parse_date
from jaxcredit.io._cells.grid import Cell, sample_of
from jaxcredit.io._cells.parse_numbers import has_number, is_missing
from jaxcredit.io._layout.date_columns import columns_of_written_dates, is_date_heading
from jaxcredit.io._layout.header import Header

# What tells one block's heading from another's: the ".1" of "date.1", the " b" of "date b", or all of "column 3".
_BLOCK_NUMBERING = re.compile(r"[\W_\d]+|(?<= )\w+$|^column \d+")


class _DateBlock(NamedTuple):
    date_column: int
    value_columns: range


class JoinedBlocks(NamedTuple):
    """A table with one column of dates, which is its first."""

    header: Header
    body: np.ndarray
    lines: np.ndarray  # on which each date first stands


def without_empty_blocks(header: Header, body: np.ndarray, file: str) -> tuple[Header, np.ndarray]:
    """Leave out what a download has no values for: a whole block, or a column whose name a filled one has too."""
    blocks = _find_blocks(header, body)
    dropped = _columns_of_empty_blocks(header, body, blocks) | _empty_namesakes(header, body)
    if not dropped:
        return header, body
    dropped_values = sorted(dropped - {block.date_column for block in blocks})
    names = [f"{header.names[column]} (column {column + 1})" for column in dropped_values]
    warn(DataWarning(f"{file} has no values for {listing(names)}: left out."))
    kept = [column for column in range(body.shape[1]) if column not in dropped]
    return header.columns(kept), body[:, kept]


def join_blocks(header: Header, body: np.ndarray, lines: np.ndarray) -> JoinedBlocks | None:
    """The blocks joined by date, in the order in which the dates first appear. None if the table has no such layout."""
    blocks = _find_blocks(header, body)
    if not _are_separate_series(header, body, blocks):
        return None
    shared_date_column = blocks[0].date_column
    joined_rows: dict[Hashable, np.ndarray] = {}
    first_lines = []
    for block in blocks:
        for line, row in zip(lines, body, strict=True):
            date = row[block.date_column]
            values = row[block.value_columns]
            if date == "" and (values == "").all():
                continue
            key = _join_key(date) or (line, block.date_column)  # an undated row joins no other
            if key not in joined_rows:
                joined_rows[key] = np.full(body.shape[1], "", dtype=object)
                first_lines.append(line)
            joined_rows[key][shared_date_column] = date
            joined_rows[key][block.value_columns] = values

    kept = [shared_date_column, *(column for block in blocks for column in block.value_columns)]
    joined_body = np.array(list(joined_rows.values()))
    return JoinedBlocks(header=header.columns(kept), body=joined_body[:, kept], lines=np.array(first_lines))


def _find_blocks(header: Header, body: np.ndarray) -> list[_DateBlock]:
    headed = [column for column, name in enumerate(header.names) if is_date_heading(name)]
    date_columns = sorted({*columns_of_written_dates(body), *headed})
    bounds = itertools.pairwise([*date_columns, body.shape[1]])
    return [_DateBlock(start, range(start + 1, end)) for start, end in bounds]


def _are_headed_alike(header: Header, blocks: list[_DateBlock]) -> bool:
    """Whether the columns of dates have one heading, but for a numbering or a plural."""
    headings = [fold_name(header.names[block.date_column]) for block in blocks]
    return len({_BLOCK_NUMBERING.sub("", heading).rstrip("s") for heading in headings}) == 1


def _are_separate_series(header: Header, body: np.ndarray, blocks: list[_DateBlock]) -> bool:
    """Whether there are several blocks, each with numbers and with no date twice, and all of one kind."""
    if len(blocks) < 2:
        return False
    headed_alike = _are_headed_alike(header, blocks)
    if not headed_alike and not all("date" in fold_name(header.names[block.date_column]) for block in blocks):
        return False
    if not all(has_number(sample_of(body[:, block.value_columns]).ravel()) for block in blocks):
        return False
    for block in blocks:
        dates = [cell for cell in body[:, block.date_column] if is_date(cell)]
        if len(set(dates)) < len(dates):
            return False
    # Under unlike headings, such as "Trade date" and "Maturity date", the second may be a detail of the same row.
    return headed_alike or all(_resembles(block, blocks[0], body) for block in blocks)


def _resembles(block: _DateBlock, first: _DateBlock, body: np.ndarray) -> bool:
    """Whether a block shares a date with the first, and is as wide but for a blank column between blocks."""
    shared_dates = set(body[:, first.date_column]) & set(body[:, block.date_column])
    return bool(shared_dates - {""}) and len(block.value_columns) >= len(first.value_columns) - 1


def _join_key(cell: Cell) -> Hashable | None:
    """What is equal for two cells that write one date differently. None for a cell that is no date."""
    parsed = parse_date(cell)
    if parsed is None:
        return None
    return tuple(parts and (parts.year, parts.month, parts.day, parts.seconds) for parts in (parsed.dmy, parsed.mdy))


def _columns_of_empty_blocks(header: Header, body: np.ndarray, blocks: list[_DateBlock]) -> set[int]:
    """With their dates. None of them if every block is empty, or if the blocks are of different kinds."""
    empty = []
    for block in blocks:
        if block.value_columns and all(_is_empty(body[:, column]) for column in block.value_columns):
            empty.append(block)
    if len(empty) == len(blocks) or not _are_headed_alike(header, blocks):
        return set()
    return {column for block in empty for column in (block.date_column, *block.value_columns)}


def _empty_namesakes(header: Header, body: np.ndarray) -> set[int]:
    columns_by_name = defaultdict(list)
    for column, name in enumerate(header.names):
        columns_by_name[name].append(column)
    dropped = set()
    for namesakes in columns_by_name.values():
        if len(namesakes) > 1:
            empty = [column for column in namesakes if _is_empty(body[:, column])]
            if len(empty) < len(namesakes):
                dropped.update(empty)
    return dropped


def _is_empty(cells: np.ndarray) -> bool:
    """The sample goes first, since it answers for most columns at once."""
    return all(map(is_missing, sample_of(cells))) and all(map(is_missing, set(cells)))
