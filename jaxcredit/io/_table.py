"""A dated table read from a file, and the log of what was read."""

import dataclasses
import logging
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import find_name, plain
from jaxcredit.io import _structure
from jaxcredit.io._cells import read_grid
from jaxcredit.io._parse_dates import settle
from jaxcredit.io._parse_numbers import decimal_mark, is_missing, parse

log = logging.getLogger("jaxcredit")

_ROW_NUMBER = re.compile(r"column 1|unnamed: ?\d+|row ?(names?|id|number)?|index|id|obs|no\.?|nr\.?|#|x")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")


class ReadOptions(TypedDict, total=False):
    """What every reader takes."""

    start: Any  # the first date to keep; "2017-09" counts as the whole month
    end: Any  # the last date to keep
    date_column: str | None
    date_order: str | None  # "dmy" or "mdy"
    duplicates: str | None  # "first" or "last": the row to keep where rows of one date conflict
    decimal: str | None  # "point" or "comma"
    sheet: str | None
    second_file: bool  # the other options were meant for another file, and only settle doubts in this one


@dataclasses.dataclass(frozen=True)
class Table:
    """The dated rows of a file, within the window and in the file's order."""

    file: str
    names: list[str]
    captions: dict[str, str]  # what stands under each name, such as a unit
    cells: np.ndarray
    lines: np.ndarray
    dates: pd.DatetimeIndex
    separator: str | None
    options: ReadOptions
    sample: np.ndarray  # rows from the whole file, to judge columns by

    def find(self, name: str) -> str:
        try:
            return find_name(name, self.names, "column")
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, self.names.index(self.find(name))]

    def text(self, name: str) -> np.ndarray:
        codes, unique = pd.factorize(self.column(name))
        return np.array([_structure.as_text(cell) for cell in unique], dtype=object)[codes]

    def rows(self, kept: np.ndarray) -> "Table":
        part = dataclasses.replace(self, cells=self.cells[kept], lines=self.lines[kept], dates=self.dates[kept])
        vars(part)["_decimal"] = self._decimal  # one reading for the whole file
        return part

    @cached_property
    def numeric_columns(self) -> list[str]:
        """Columns that mostly hold numbers, apart from row numbers."""
        found = []
        for name, sampled, column in zip(self.names, self.sample.T, self.cells.T, strict=True):
            cells = [cell for cell in sampled[:: len(sampled) // 30 + 1] if not is_missing(cell)]
            cells = cells or [cell for cell in pd.unique(column) if not is_missing(cell)]
            numbers = [number for number in map(parse, cells) if number is not None]
            counter = _ROW_NUMBER.fullmatch(plain(name)) and _counts_rows(column)
            if numbers and len(numbers) >= len(cells) / 2 and not counter:
                found.append(name)
        return found

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, NaN where missing, and the unit written beside each ("" for none)."""
        cells = self.column(name)
        if self._decimal == "point" and (values := _plain_numbers(cells)) is not None:
            return values, np.full(len(values), "")
        codes, unique = pd.factorize(cells)
        values, units = np.full(len(unique), np.nan), np.full(len(unique), "", dtype="U7")
        for position, cell in enumerate(unique):
            if not is_missing(cell):
                values[position], units[position] = self._number(cell, name)
        return values[codes], units[codes]

    def one_row_a_date(self, frame: pd.DataFrame, label: str = "") -> pd.DataFrame:
        """A frame with this table's rows, sorted, with repeated dates settled."""
        repeated = frame.index.duplicated(keep=False)
        if repeated.any():
            differs = (frame[repeated].groupby(level=0).nunique(dropna=False) > 1).any(axis=1)
            keep = self.options.get("duplicates")
            if differs.any() and keep is None:
                dates = differs.index[differs]
                raise InputError(
                    f"{self.file} has duplicate dates with different values{label}: {calendars.name_dates(dates)} "
                    f"(the first on {_lines(self.lines[frame.index == dates[0]])}). "
                    "Keep one with --duplicates first or --duplicates last."
                )
            dropped = frame.index.duplicated(keep=keep or "first")
            log.info(f"  left out rows that repeat a date{label}: {_lines(self.lines[dropped])}")
            frame = frame[~dropped]
        return frame.sort_index().rename_axis("date")

    def report(self, frame: pd.DataFrame, used: Sequence[str], units: str = "") -> None:
        """Log the dates, columns, units and missing cells that were read."""
        dates = f"{plural(len(frame), 'date')}, {calendars.span(frame.index[0], frame.index[-1])}"
        missing = plural(int(frame.isna().sum().sum()), "missing cell")
        log.info(f"  {dates}; {listing(used, 12)}{f' in {units}' if units else ''}; {missing}")
        if unused := [
            name for name, cells in zip(self.names, self.sample.T, strict=True) if name not in used and any(cells)
        ]:
            log.info(f"  columns not used: {listing(unused, 6)}")

    @cached_property
    def _decimal(self) -> str | None:
        given = self.options.get("decimal")
        if given is not None and not self.options.get("second_file"):
            return given
        columns = np.flatnonzero(np.isin(self.names, self.numeric_columns))
        sampled = decimal_mark(pd.unique(self.sample[:, columns[:50]].ravel()), self.separator)
        if sampled == "comma" or (sampled == "point" and self.separator != ";" and self.cells.size > 100_000):
            return sampled
        return decimal_mark(pd.unique(np.r_[self.sample, self.cells][:, columns].ravel()), self.separator) or given

    def _number(self, cell: Any, name: str) -> tuple[float, str]:
        number = parse(cell)
        if number is not None and self._decimal is None and number.point != number.comma:
            problem = "could have a decimal point or a decimal comma. Say which with --decimal point or --decimal comma"
        elif number is None:
            problem = "is not a number. Correct it, or leave the cell blank"
        elif (value := getattr(number, self._decimal or "point")) is None:
            problem = f"does not fit the decimal {self._decimal} of the other cells. Correct it, or see --decimal"
        else:
            return value, number.unit or ""
        row = int(np.argmax(self.column(name) == cell))
        place = f"line {self.lines[row]} ({calendars.iso(self.dates[row])})"
        raise InputError(f"{self.file}, {place}, column {name}: {cell!r} {problem}.")


def read_table(path: PathLike, options: ReadOptions, *, events: bool = False, again: bool = False) -> Table:
    """`again` is for a file whose layout has been logged already."""
    if unknown := set(options) - set(ReadOptions.__annotations__):
        raise TypeError(f"Unknown option {listing(unknown)}. The options are {listing(ReadOptions.__annotations__)}.")
    for name, choices in {"date_order": "dmy mdy", "duplicates": "first last", "decimal": "point comma"}.items():
        require_choice(options.get(name), name, [None, *choices.split()])
    path, second_file, say = Path(path), options.get("second_file", False), log.debug if again else log.info
    grid = read_grid(path, options.get("sheet"), optional_sheet=second_file)
    names, start = _structure.find_header(grid)
    body, lines = grid.cells[start:], grid.lines[start:]
    if not len(body):
        raise InputError(f"{path.name} has a header but no rows of data.")
    wanted = options.get("date_column")
    if second_file and plain(wanted) not in map(plain, names):
        wanted = None
    position = _structure.find_date_column(names, body, wanted, path.name)
    cells, date_columns = _structure.date_cells(names, body, position)
    dated = _structure.dated_rows(cells, body, lines, names, path.name, events=events)
    _structure.check_widths(grid, start, dated, path.name)
    dates, notes = settle(cells[dated], lines[dated], options.get("date_order"), path.name, calendar_first=second_file)
    if dates.normalize().nunique() == dates.nunique():  # a time that tells no rows apart is only a closing time
        dates = dates.normalize()

    say(f"Read {path.name} ({grid.form}): {plural(len(dates), 'row')}, dated by {names[position]}")
    if notes:
        say(f"  {'; '.join(notes)}")
    if len(skipped := np.r_[grid.lines[: max(start - 1, 0)], lines[~dated]]):
        say(f"  left out titles, notes and other rows without a date: {_lines(skipped)}")
    inside = calendars.within(dates, options.get("start"), options.get("end"))
    if not inside.any():
        raise InputError(
            f"{path.name} has no date in the window: it runs from {calendars.span(dates.min(), dates.max())}. "
            "Change --from and --to."
        )
    if not inside.all():
        say(f"  left out {plural(int((~inside).sum()), 'row')} outside the window")
    others = [i for i in range(len(names)) if i not in date_columns]
    captions = dict(zip(names, _structure.units_row(body[: np.argmax(dated)]), strict=True))
    body = body[np.ix_(dated, np.array(others, dtype=int))]
    kept_names = [names[i] for i in others]
    table = Table(
        path.name,
        kept_names,
        captions,
        body,
        lines[dated],
        dates,
        grid.separator,
        options,
        _structure.sample_of(body),
    )
    return table if inside.all() else table.rows(inside)


def _lines(numbers: np.ndarray) -> str:
    return f"{'line' if len(numbers) == 1 else 'lines'} {listing(numbers)}"


def _counts_rows(column: np.ndarray) -> bool:
    values = _plain_numbers(column)
    if values is None or not (values == values.round()).all():
        return False
    return len(np.unique(values)) == len(values) and bool(np.ptp(values) < 2 * len(values))


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for a column of nothing but plain numbers and blanks."""
    try:
        if _NOT_PLAIN.search("\n".join(cell for cell in cells if isinstance(cell, str))):
            return None
        values = np.where(cells == "", np.nan, cells).astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def for_second_file(options: ReadOptions) -> ReadOptions:
    """A second file is read whole, since lags and carried-over rates reach before the window."""
    return options | {"start": None, "end": None, "second_file": True}
