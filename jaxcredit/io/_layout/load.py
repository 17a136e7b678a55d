"""The driver of stages 1 and 2: from a path to the `RawTable` that the options choose."""

import shlex
from pathlib import Path
from typing import Literal

import numpy as np

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import find_name, fold_name
from jaxcredit.io._cells.files import UNTITLED, read_grids
from jaxcredit.io._cells.grid import CellGrid, sample_of
from jaxcredit.io._layout.date_columns import NoDatesError, find_date_column
from jaxcredit.io._layout.date_parts import join_date_parts
from jaxcredit.io._layout.dates_across import with_dates_down
from jaxcredit.io._layout.header import find_header, rows_of_tenors
from jaxcredit.io._layout.raw_table import TOO_LONG, TOO_SHORT, RawTable, Source
from jaxcredit.io._layout.selection import is_already_selected, select
from jaxcredit.io._layout.side_by_side import join_blocks, without_empty_blocks
from jaxcredit.io._layout.stacked import split_stacked_tables
from jaxcredit.io._options import ReadOptions, check_options, flag, is_second_file

GridKind = Literal["sheet", "table"]  # also the keys of `where` that choose one


class SeveralTablesError(InputError):
    """A file has several sheets or stacked tables, and the options choose none.

    It carries them all, since some readers take them all: as the tenors of one curve, as scenarios, or as names.
    """

    file: str  # its name
    kind: GridKind
    grids: dict[str, CellGrid]  # by title


def load_raw_table(source: Source, options: ReadOptions, *, events: bool = False) -> RawTable:
    """The part of a file that the options choose. `events` says that it has one row an event, and not one a date."""
    if isinstance(source, RawTable):
        check_options(options)
        table = source
        wanted = options.get("where") or {}
        where = {key: value for key, value in wanted.items() if not is_already_selected(table, key)}
    else:
        sheet, file, where = load_sheet(source, options)
        grid = _choose_grid("table", split_stacked_tables(sheet), where, file, options)
        table = make_raw_table(grid, file, options, events=events)
    for key, value in where.items():
        table = select(table, key, value)
    return table


def load_sheet(source: PathLike, options: ReadOptions) -> tuple[CellGrid, str, dict[str, str | float]]:
    """The sheet that the options choose, the file's name, and the entries of `where` that are still to be applied."""
    check_options(options)
    where = dict(options.get("where") or {})
    path = Path(source)
    return _choose_grid("sheet", _read_sheets(path, options), where, path.name, options), path.name, where


def make_raw_table(grid: CellGrid, file: str, options: ReadOptions, *, events: bool = False) -> RawTable:
    """A grid that holds one table, with its header and its dates found. `where` is not applied."""
    try:
        return _from_dates_down(grid, file, options, events)
    except NoDatesError:
        rearranged = with_dates_down(grid, file)
        if rearranged is None:
            raise
        return _from_dates_down(rearranged, file, options, events)


def _from_dates_down(grid: CellGrid, file: str, options: ReadOptions, events: bool) -> RawTable:
    header = find_header(grid.cells)
    in_body = np.arange(len(grid.cells)) >= header.body_start
    in_body[rows_of_tenors(grid.cells, header)] = False
    body = grid.cells[in_body]
    lines = grid.lines[in_body]
    width_faults = _width_faults(grid, header.body_start)[in_body]
    if len(body) == 0:
        raise InputError(f"{file} has a header but no rows of data.")

    description = grid.description
    date_name = options.get("date_column")
    if is_second_file(options) and not header.has_name(date_name):
        date_name = None
    if not events:  # an event may have several dates, which belong to one row
        header, body = without_empty_blocks(header, body, file)
        # A row that is too long has shifted cells. It stays as it is, for stage 3 to refuse.
        joined = None if (width_faults == TOO_LONG).any() else join_blocks(header, body, lines)
        if joined is not None:
            header, body, lines = joined
            date_name = header.names[0]
            width_faults = np.zeros(len(body), dtype=int)
            description += ", with each series on its own dates"

    date_column = find_date_column(header.names, body, date_name, file)
    date_cells, date_columns = join_date_parts(header.names, body, date_column)
    return RawTable(
        file=file,
        description=description,
        separator=grid.separator,
        header=header,
        title_lines=grid.lines[: max(header.body_start - 1, 0)],
        body=body,
        lines=lines,
        width_faults=width_faults,
        date_cells=date_cells,
        date_columns=date_columns,
    )


def _width_faults(grid: CellGrid, body_start: int) -> np.ndarray:
    """For each row of a text file: `TOO_LONG` if it has a value past the header, `TOO_SHORT` if it ends early, or 0."""
    faults = np.zeros(len(grid.cells), dtype=int)
    if grid.separator is None:
        return faults
    if body_start > 0:
        least_width = _filled_width(grid.cells[body_start - 1])
        most_width = grid.widths[body_start - 1]  # a header that ends in separators has further, unnamed columns
    else:
        least_width = int(np.median([_filled_width(row) for row in sample_of(grid.cells)]))
        most_width = least_width
    faults[grid.widths < least_width] = TOO_SHORT
    faults[(grid.cells[:, most_width:] != "").any(axis=1)] = TOO_LONG
    return faults


def _filled_width(row: np.ndarray) -> int:
    """The number of cells up to the last that is not blank."""
    return int(np.flatnonzero(row != "")[-1]) + 1


def _read_sheets(path: Path, options: ReadOptions) -> dict[str, CellGrid]:
    """A sheet in `where` is meant for this very file. The option `sheet` may have been meant for another."""
    where = options.get("where") or {}
    chosen = next((str(value) for key, value in where.items() if fold_name(key) == "sheet"), None)
    sheet_is_optional = chosen is None and is_second_file(options)
    return read_grids(path, chosen or options.get("sheet"), sheet_is_optional=sheet_is_optional)


def _choose_grid(
    kind: GridKind, grids: dict[str, CellGrid], where: dict[str, str | float], file: str, options: ReadOptions
) -> CellGrid:
    """The sheet or table that `where` asks for, or else the only one. Its entry leaves `where`.

    In a file with no sheets or no stacked tables, the entry stays: it may be about a column of that name.
    """
    titles = list(grids)
    keys = [key for key in where if fold_name(key) == kind]
    if keys and titles != [UNTITLED]:
        wanted = str(where.pop(keys[0]))
        if wanted not in titles and wanted.isdigit() and 1 <= int(wanted) <= len(titles):
            return grids[titles[int(wanted) - 1]]
        return grids[find_name(wanted, titles, kind)]
    if len(grids) == 1:
        return grids[titles[0]]

    describe = _describe_sheets if kind == "sheet" else _describe_tables
    error = SeveralTablesError(describe(grids, file, options))
    error.file = file
    error.kind = kind
    error.grids = grids
    raise error


def _describe_sheets(grids: dict[str, CellGrid], file: str, options: ReadOptions) -> str:
    advice = "--sheet"
    if is_second_file(options):
        first_title = next(iter(grids))
        advice = f"{flag(options, 'where')} {shlex.quote(f'sheet={first_title}')}"
    return f"{file} has several sheets with data: {listing(grids)}. Choose one with {advice}."


def _describe_tables(grids: dict[str, CellGrid], file: str, options: ReadOptions) -> str:
    entries = []
    for number, (title, grid) in enumerate(grids.items(), 1):
        shown = "untitled" if title == str(number) else title
        entries.append(f"{number}. {shown} (line {grid.lines[0]})")
    return f"{file} has {len(grids)} tables: {listing(entries)}. Choose one with {flag(options, 'where')} table=1."
