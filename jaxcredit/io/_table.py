"""A dated table read from a file, and the log of what was read."""

import dataclasses
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit._base.parse_dates import settle
from jaxcredit.io import _markers, _structure
from jaxcredit.io._header import Header, sample_of
from jaxcredit.io._keys import explaining, key_labels
from jaxcredit.io._layout import Source, labelled, load
from jaxcredit.io._options import ReadOptions, flag
from jaxcredit.io._parse_numbers import DASHES, decimal_mark, is_missing, parse

_ROW_NUMBER = re.compile(r"column 1|unnamed: ?\d+|row ?(names?|id|number)?|index|id|obs|no\.?|nr\.?|#|x")
_FIRM = re.compile(r"ticker|issuer|(reference )?entity")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")


@dataclasses.dataclass(frozen=True)
class Table:
    """The dated rows of a file, within the window and in the file's order."""

    file: str
    header: Header
    headings: list[str]  # what the date column says in each row of the header
    cells: np.ndarray
    lines: np.ndarray
    dates: pd.DatetimeIndex
    separator: str | None
    options: ReadOptions
    sample: np.ndarray  # rows from the whole file, to judge columns by

    @property
    def names(self) -> list[str]:
        return self.header.names

    def labels(self, name: str) -> list[str]:
        """What each row of the header says about a column."""
        return list(self.header.labels[:, self._position(name)])

    def matching(self, label: str) -> list[str]:
        """The columns that have this name or label; those with numbers, if any of them have."""
        found = [self.names[i] for i in labelled(self.header, label)] if label not in self._positions else [label]
        return found if len(found) == 1 else [name for name in found if name in self.numeric_columns] or found

    def find(self, name: str) -> str:
        if len(found := self.matching(name)) > 1:
            distinct = len(set(found)) > 1
            advice = f"Choose one of {listing(found)}" if distinct else "Give them different names"
            raise InputError(f"{self.file}: More than one column is called {name!r}. {advice}.")
        try:
            return found[0] if found else find_name(name, self.names, "column")
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, self._position(name)]

    def text(self, name: str) -> np.ndarray:
        return key_labels(self.column(name), self.dates.to_numpy())

    def _position(self, name: str) -> int:
        return self._positions[self.find(name)]

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Of the names that only one column has."""
        counts = Counter(self.names)
        return {name: position for position, name in enumerate(self.names) if counts[name] == 1}

    def rows(self, kept: np.ndarray) -> "Table":
        part = dataclasses.replace(self, cells=self.cells[kept], lines=self.lines[kept], dates=self.dates[kept])
        vars(part).update(
            _decimal=self._decimal, numeric_columns=self.numeric_columns
        )  # one reading for the whole file
        return part

    @cached_property
    def numeric_columns(self) -> list[str]:
        """Columns that mostly hold numbers, apart from row numbers."""
        found = []
        for name, sampled, column in zip(self.names, self.sample.T, self.cells.T, strict=True):
            cells = [cell for cell in sampled[:: len(sampled) // 30 + 1] if not is_missing(cell)]
            cells = cells or [cell for cell in pd.unique(column) if not is_missing(cell)]
            numbers = [number for number in map(parse, cells) if number is not None]
            counter = _ROW_NUMBER.fullmatch(fold_name(name)) and _counts_rows(column)
            if numbers and len(numbers) >= len(cells) / 2 and not counter:
                found.append(name)
        return found

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, NaN where missing, and the unit written beside each ("" for none)."""
        values, units = self._parsed(name)
        for value in _markers.sentinels(values) if self.options.get("missing") is None else ():
            own = values == value
            where = f"{self.file}, column {name}: {value:g} on {_lines(self.lines[own])} looks like the mark of a gap"
            if value < 0 and (own.sum() > 1 or value < -100):
                values[own] = np.nan
                warn(
                    DataWarning(
                        f"{where}, and is taken as missing. Confirm that with --missing {value:g}, or keep it with "
                        "--missing none."
                    )
                )
            else:
                warn(
                    DataWarning(
                        f"{where}, but is taken as a number. Drop it with --missing {value:g}, or keep it with "
                        "--missing none."
                    )
                )
        return values, units

    def as_counts(self, name: str) -> None:
        """Settle what only a count can: that 1,234 has no fraction, and that a dash may be a zero."""
        cells = pd.unique(self.column(name))
        numbers = [number for number in map(parse, cells) if number is not None]
        if self._decimal is None:
            whole = [
                mark for mark in ("point", "comma") if all((getattr(each, mark) or 0) % 1 == 0 for each in numbers)
            ]
            vars(self)["_decimal"] = whole[0] if len(whole) == 1 else None
        if (dashes := [cell for cell in cells if cell in DASHES]) and not any(each.point == 0 for each in numbers):
            raise InputError(
                f"{self.file}, column {name}: {dashes[0]!r} stands on "
                f"{_lines(self.lines[self.column(name) == dashes[0]])}, and no count is 0. Say what it means with "
                f"--zero {dashes[0]} or --missing {dashes[0]}."
            )

    def _parsed(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        cells = self.column(name)
        if self._decimal == "point" and (values := _plain_numbers(cells)) is not None:
            return values, np.full(len(values), "")
        codes, unique = pd.factorize(cells)
        values, units = np.full(len(unique), np.nan), np.full(len(unique), "", dtype="U7")
        for position, cell in enumerate(unique):
            if not is_missing(cell):
                values[position], units[position] = self._number(cell, name)
        return values[codes], units[codes]

    def one_row_a_date(self, frame: pd.DataFrame, label: str = "", used: Sequence[str] = ()) -> pd.DataFrame:
        """A frame with this table's rows, sorted, with repeated dates settled. It came from the `used` columns."""
        repeated = frame.index.duplicated(keep=False)
        if repeated.any():
            differs = (frame[repeated].groupby(level=0).nunique(dropna=False) > 1).any(axis=1)
            keep = self.options.get("duplicates")
            if differs.any() and (
                advice := self._about_keys([*used, *frame.columns], frame.index.isin(differs.index[differs]))
            ):
                if keep is None:
                    raise InputError(f"{self.file} has several rows for a date{label}, {advice}")
                warn(
                    DataWarning(
                        f"--duplicates {keep} may splice different series of {self.file}: it has several rows for a "
                        f"date, {advice}"
                    )
                )
            elif differs.any() and keep is None:
                dates = differs.index[differs]
                raise InputError(
                    f"{self.file} has duplicate dates with different values{label}: {calendars.name_dates(dates)} "
                    f"(the first on {_lines(self.lines[frame.index == dates[0]])}). "
                    "Keep one with --duplicates first or --duplicates last."
                )
            dropped = frame.index.duplicated(keep=keep or "first")
            note(f"  left out rows that repeat a date{label}: {_lines(self.lines[dropped])}")
            frame = frame[~dropped]
        return frame.sort_index().rename_axis("date")

    def keys_apart_from(self, used: Sequence[Any], within: Sequence[str] = ()) -> list[str]:
        """The columns that tell apart the rows of one date, and of one value of the keys `within`."""
        taken = [*used, *within]
        free = [name for name in self._positions if name not in taken and (self.column(name) != "").mean() > 0.3]
        worded = {name: self.text(name) for name in free if name not in self.numeric_columns}
        whole = [
            name
            for name in free
            if name not in worded
            and (values := _plain_numbers(self.column(name))) is not None
            and not (values % 1).any()
        ]
        groups = pd.MultiIndex.from_arrays([self.dates, *map(self.text, within)]) if within else self.dates
        return explaining(groups, worded, {name: self.column(name) for name in whole})

    def _about_keys(self, used: Sequence[Any], conflicting: np.ndarray) -> str:
        if not (keys := self.keys_apart_from(used)):
            return ""
        row = int(np.argmax(conflicting & (self.column(keys[0]) != "")))
        choice = " ".join(
            f"{flag(self.options, 'where')} {shlex.quote(f'{name}={self.text(name)[row]}')}" for name in keys
        )
        told = " and ".join(f"{name} ({listing(pd.unique(self.text(name)), 5)})" for name in keys)
        key, advice = shlex.quote(keys[0]), f"told apart by {told}. Choose one with {choice}"
        return (
            f"{advice}."
            if self.options.get("second_file")
            else f"{advice}, or run them all with --each {key}. For counts, --sum {key} adds them up."
        )

    def report(self, frame: pd.DataFrame, used: Sequence[str], units: str = "") -> None:
        """Log the dates, columns, units and missing cells that were read."""
        dates = f"{plural(len(frame), 'date')}, {calendars.span(frame.index[0], frame.index[-1])}"
        missing = plural(int(frame.isna().sum().sum()), "missing cell")
        note(f"  {dates}; {listing(used, 12)}{f' in {units}' if units else ''}; {missing}")
        taken, columns = set(used), zip(self.names, self.sample.T, strict=True)
        if unused := [
            name for name, cells in columns if name not in taken and (any(cells) or not name.startswith("column "))
        ]:
            note(f"  columns not used: {listing(unused, 12)}")
        for name in (name for name in unused if _FIRM.fullmatch(fold_name(name)) and name in self._positions):
            if self.dates.is_unique and len(firms := pd.unique(self.text(name)[self.column(name) != ""])) > 1:
                warn(
                    DataWarning(
                        f"{self.file} joins the rows of several values of {name}: {listing(firms, 5)}. Choose one with "
                        f"{flag(self.options, 'where')}."
                    )
                )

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


def read_table(source: Source, options: ReadOptions, *, events: bool = False, again: bool = False) -> Table:
    """`again` is for a file whose layout has been logged already."""
    layout = load(source, options, events=events)
    say = (lambda _: None) if again else note
    file, names, body, lines = layout.name, layout.header.names, layout.body, layout.lines
    dated = _structure.dated_rows(layout.dates, body, lines, names, file, events=events)
    _structure.check_widths(layout.misfits[dated], lines[dated], layout.separator, file)
    given = (options.get("date_order"), options.get("date_origin"))
    dates, notes = settle(
        layout.dates[dated], lines[dated], *given, file, calendar_first=bool(options.get("second_file"))
    )
    if dates.normalize().nunique() == dates.nunique():  # a time that tells no rows apart is only a closing time
        dates = dates.normalize()

    source_columns = " and ".join(names[i] for i in layout.date_columns)
    say(f"Read {file} ({layout.form}): {plural(len(dates), 'row')}, with dates from the column {source_columns!r}")
    if notes := [*notes, *(f"only {key} {value}" for key, value in layout.chosen)]:
        say(f"  {'; '.join(notes)}")
    if len(skipped := np.unique(np.r_[layout.skipped, lines[~dated]])):
        say(f"  left out titles, notes and other rows without a date: {_lines(skipped)}")
    inside = date_arguments.within(dates, options.get("start"), options.get("end"), options.get("date_order"))
    if not inside.any():
        raise InputError(
            f"{file} has no date in the window: it runs from {calendars.span(dates.min(), dates.max())}. "
            "Change --from and --to."
        )
    if not inside.all():
        say(f"  left out {plural(int((~inside).sum()), 'row')} outside the window")
    others = [i for i in range(len(names)) if i not in layout.date_columns]
    body, header = body[np.ix_(dated, np.array(others, dtype=int))], layout.header.columns(others)
    for markers, meaning in ((options.get("missing"), ""), (options.get("zero"), "0")):
        for column in body.T if _markers.as_list(markers) else ():
            column[_markers.marked(column, _markers.as_list(markers))] = meaning
    headings = [" ".join(row) for row in layout.header.labels[:, layout.date_columns]]
    table = Table(
        file,
        _flags_renamed(header, sample_of(body)),
        headings,
        body,
        lines[dated],
        dates,
        layout.separator,
        options,
        sample_of(body),
    )
    return table if inside.all() else table.rows(inside)


def _flags_renamed(header: Header, sample: np.ndarray) -> Header:
    """Statistical offices put a column of flags under the same name as each column of numbers."""
    counts, names = Counter(header.names), list(header.names)
    for position, name in enumerate(names):
        if counts[name] > 1 and not any(map(parse, sample[:, position])):
            names[position] = f"{name} (text)"
    return header._replace(names=names)


def _lines(numbers: np.ndarray) -> str:
    return f"{'line' if len(numbers) == 1 else 'lines'} {listing(numbers)}"


def _counts_rows(column: np.ndarray) -> bool:
    values = _plain_numbers(column)
    if values is None or not (values == values.round()).all():
        return False
    # A selection of rows leaves gaps in their numbers, but keeps their order.
    rising = len(values) >= 8 and (np.diff(values) > 0).all()
    return len(np.unique(values)) == len(values) and bool(rising or np.ptp(values) < 2 * len(values))


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for a column of nothing but plain numbers and blanks."""
    try:
        if _NOT_PLAIN.search("\n".join(cell for cell in cells if isinstance(cell, str))):
            return None
        values = np.where(cells == "", np.nan, cells).astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values
