"""A file's table before its cells are parsed, and the choice of one name's part of it."""

import dataclasses
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import readings
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io import _shapes, _structure
from jaxcredit.io._cells import read_grids
from jaxcredit.io._grid import Grid
from jaxcredit.io._header import Header, find_header, rows_of_tenors
from jaxcredit.io._keys import in_several_cases, key_labels
from jaxcredit.io._options import ReadOptions, check_options, flag
from jaxcredit.io._parse_numbers import parse


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Every reader takes one in place of a path, with the options that it was made under."""

    name: str  # the file's
    form: str
    separator: str | None
    header: Header
    body: np.ndarray
    lines: np.ndarray
    misfits: np.ndarray
    skipped: np.ndarray  # the lines above the header
    date_columns: list[int]  # the first is the main one
    dates: np.ndarray  # each row's cell
    chosen: tuple[tuple[str, str], ...] = ()

    def rows(self, kept: np.ndarray, key: str, value: str) -> "Layout":
        parts = {name: getattr(self, name)[kept] for name in ("body", "lines", "misfits", "dates")}
        return dataclasses.replace(self, **parts, chosen=(*self.chosen, (key, value)))

    def columns(self, kept: list[int], key: str, value: str) -> "Layout":
        kept, dates = [*self.date_columns, *kept], list(range(len(self.date_columns)))
        chosen = (*self.chosen, (key, value))
        return dataclasses.replace(
            self, header=self.header.columns(kept), body=self.body[:, kept], date_columns=dates, chosen=chosen
        )

    def groups(self, key: str) -> tuple[bool, dict[str, Any]]:
        """Whether a key parts the rows rather than the columns, and the positions for each of its values."""
        names, labels = self.header.names, self.header.labels
        others = [i for i in range(len(names)) if i not in self.date_columns]
        if fold_name(key) not in (fold_name(names[i]) for i in others):
            headed = [row for row in labels if fold_name(key) in map(fold_name, row[self.date_columns])]
            if headed or fold_name(key) == "column":
                valued = [i for i in others if any(parse(cell) for cell in self.body[:: len(self.body) // 50 + 1, i])]
                values = [headed[0][i] if headed else _without_tenor(names[i]) for i in valued]
                return False, {value: [valued[i] for i in own] for value, own in _positions(values).items()}
        try:
            position = names.index(find_name(key, [names[i] for i in others], "column"))
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return True, _positions(key_labels(self.body[:, position], self.dates))

    def content(self) -> tuple[np.ndarray, ...]:
        return self.header.labels, self.body, self.misfits

    def follows(self, key: str) -> bool:
        """Whether this choice has been made already."""
        own = fold_name(key) in map(fold_name, self.header.names)
        return fold_name(key) in (fold_name(name) for name, _ in self.chosen) or (
            fold_name(key) in ("sheet", "table") and not own
        )

    def select(self, key: str, value: Any) -> "Layout":
        by_row, groups = self.groups(key)
        if not by_row and fold_name(key) == "column" and (own := labelled(self.header, str(value))):
            return self.columns([i for i in own if i not in self.date_columns], key, str(value))
        wanted = key_labels(np.array([*groups, float(value) if isinstance(value, int) else str(value)], object))[-1]
        try:
            found = find_name(wanted, filter(None, groups), key)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if by_row:
            self.name_other_cases(key, groups, only=found)
        return (self.rows if by_row else self.columns)(groups[found], key, found)

    def name_other_cases(self, key: str, groups: dict[str, Any], only: str | None = None) -> None:
        """Warn of the names in a key column that are written in several letter cases."""
        cells = self.body[:, self.header.names.index(find_name(key, self.header.names, "column"))]
        for spellings in in_several_cases(pd.unique(key_labels(cells))):
            if only is None or only in spellings:
                apart = sum(name in groups for name in spellings) > 1
                reading = "They share dates, so they are kept apart" if apart else "They are taken as one name"
                warn(DataWarning(f"{self.name} has the {key} values {listing(spellings)}. {reading}."))


Source = PathLike | Layout


class SeveralTablesError(InputError):
    """With the key and the titles that choose among them, since they may be the tenors of one curve."""

    key: str
    tables: dict[str, Grid]


def labelled(header: Header, wanted: str) -> list[int]:
    """The columns with this name, or else with this label in any row of the header."""
    for same in (str, fold_name):
        if found := [i for i, name in enumerate(header.names) if same(name) == same(wanted)]:
            return found
    return [i for i, labels in enumerate(header.labels.T) if fold_name(wanted) in map(fold_name, labels)]


def load(source: Source, options: ReadOptions, *, events: bool = False) -> Layout:
    check_options(options)
    where = dict(options.get("where") or {})
    if isinstance(source, Layout):
        layout, where = source, {key: value for key, value in where.items() if not source.follows(key)}
    else:
        path = Path(source)
        sheets = _sheets(path, options, where)
        tables = _shapes.stacked_tables(_one("sheet", sheets, where, path.name, options))
        layout = lay_out(_one("table", tables, where, path.name, options), path.name, options, events)
    for key, value in where.items():
        layout = layout.select(key, value)
    return layout


def split_file(path: PathLike, key: str, **options: Unpack[ReadOptions]) -> dict[str, Any]:
    """A file of many names, read once, as a part for each name. Any reader takes a part in place of a path.

    Args:
        path: The file.
        key: A column, such as "ticker"; the heading of a row of the header; or "column", "sheet" or "table".
    """
    if fold_name(key) in ("sheet", "table"):
        try:
            load(path, options)
        except SeveralTablesError as several:
            if several.key != fold_name(key):
                raise
            return {
                title: load(lay_out(grid, Path(path).name, options, False), options)
                for title, grid in several.tables.items()
            }
    whole = load(path, options)
    by_row, groups = whole.groups(key)
    if by_row:
        whole.name_other_cases(key, groups)
    if by_row and len(blank := [row for row in groups.get("", ()) if any(map(parse, whole.body[row]))]):
        warn(
            DataWarning(
                f"{whole.name}: left out {plural(len(blank), 'row')} with no {key}, from line {whole.lines[blank[0]]}."
            )
        )
    # A header that is repeated, or a footer, is no name.
    names = [
        name
        for name, own in groups.items()
        if name and (not by_row or any(map(readings, whole.dates[own])) or len(own) > 9)
    ]
    return {
        name: (whole.rows if by_row else whole.columns)(groups[name], key, name)
        for name in names
        if fold_name(name) != fold_name(key)
    }


def lay_out(grid: Grid, file: str, options: ReadOptions, events: bool, may_turn: bool = True) -> Layout:
    header = find_header(grid.cells)
    data = np.arange(len(grid.cells)) >= header.start
    misfits = _structure.misfits(grid, header.start)
    for row in rows_of_tenors(grid.cells, header):  # part of the header, though they hold numbers and lie below it
        misfits = np.delete(misfits, np.count_nonzero(data[:row]))
        data[row] = False
    body, lines = grid.cells[data], grid.lines[data]
    if not len(body):
        raise InputError(f"{file} has a header but no rows of data.")
    wanted, form = options.get("date_column"), grid.form
    if options.get("second_file") and fold_name(wanted) not in map(fold_name, header.names):
        wanted = None
    if not events:
        header, body = _shapes.without_empty_blocks(header, body, file)
    if not events and not (misfits > 0).any() and (joined := _shapes.on_shared_dates(header, body, lines)):
        (header, body, lines), wanted = joined, joined[0].names[0]
        misfits, form = np.zeros(len(body), int), f"{form}, with each series on its own dates"
    try:
        position = _structure.find_date_column(header.names, body, wanted, file)
    except _structure.NoDatesError:
        if not may_turn or (other := _shapes.turned(grid, file)) is None:
            raise
        return lay_out(other, file, options, events, may_turn=False)
    dates, columns = _structure.date_cells(header.names, body, position)
    return Layout(
        file, form, grid.separator, header, body, lines, misfits, grid.lines[: max(header.start - 1, 0)], columns, dates
    )


def _sheets(path: Path, options: ReadOptions, where: dict[str, Any]) -> dict[str, Grid]:
    own = next((str(value) for key, value in where.items() if fold_name(key) == "sheet"), None)
    return read_grids(
        path, own or options.get("sheet"), optional_sheet=own is None and bool(options.get("second_file"))
    )


def _one(key: str, tables: Mapping[str, Grid], where: dict[str, Any], file: str, options: ReadOptions) -> Grid:
    """The chosen sheet or table. Its entry leaves `where`."""
    titles = list(tables)
    given = [name for name in where if fold_name(name) == key and titles != [""]]
    if given:
        wanted = str(where.pop(given[0]))
        numbered = wanted not in titles and wanted.isdigit() and 1 <= int(wanted) <= len(titles)
        return tables[titles[int(wanted) - 1] if numbered else find_name(wanted, titles, key)]
    if len(tables) == 1:
        return tables[titles[0]]
    if key == "sheet":
        advice = (
            "--sheet"
            if not options.get("second_file")
            else f"{flag(options, 'where')} {shlex.quote(f'sheet={titles[0]}')}"
        )
        error = SeveralTablesError(f"{file} has several sheets with data: {listing(titles)}. Choose one with {advice}.")
    else:
        named = (
            f"{number}. {title if title != str(number) else 'untitled'} (line {tables[title].lines[0]})"
            for number, title in enumerate(titles, 1)
        )
        error = SeveralTablesError(
            f"{file} has {len(titles)} tables: {listing(named)}. Choose one with {flag(options, 'where')} table=1."
        )
    error.key, error.tables = key, dict(tables)
    raise error


def _positions(values: Any) -> dict[str, Any]:
    codes, unique = pd.factorize(np.asarray(values, object))
    return {unique[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}


def _without_tenor(name: str) -> str:
    return (split_tenor(name) or (name,))[0] or "curve"
