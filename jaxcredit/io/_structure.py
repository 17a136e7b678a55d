"""Finding the table in a grid: its header, its date column and its dated rows."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing, plural, warn
from jaxcredit._base.names import find_name, plain
from jaxcredit.io._cells import Grid
from jaxcredit.io._parse_dates import looks_like_date, readings
from jaxcredit.io._parse_numbers import is_missing, parse

_DATE_HEADER = re.compile(r"date|datum|fecha|^data$|(?<![a-z])(time|year|month|quarter|period|day|week|jahr|yyyy\w*)$")
_UNIT_OR_BLANK = re.compile(r"[(\[]?(|%|per ?cent|pct|bps?|basis points)[)\]]?")


def sample_of(cells: np.ndarray, size: int = 200) -> np.ndarray:
    return cells[:: max(1, len(cells) // size)]


def date_share(cells: np.ndarray, *, plain_numbers: bool) -> float:
    found = [readings(cell) for cell in sample_of(cells) if not is_missing(cell)]
    return sum(each is not None and (plain_numbers or not each.plain_number) for each in found) / max(len(found), 1)


def find_header(grid: Grid) -> tuple[list[str], int]:
    """The column names, and the row after them. Columns without a name get their position."""
    cells = grid.cells
    anchor = _anchor(cells)
    dated = np.array([readings(cell) is not None for cell in cells[:1000, anchor]] + [True])
    first = int(np.argmax(dated[:-1] & dated[1:])) if dated[:-1].any() else min(1, len(cells))
    typical = np.median((sample_of(cells[first:] if first < len(cells) else cells) != "").sum(axis=1))

    def merit(row: int) -> tuple[int, int, int]:
        names = [cell for cell in np.delete(cells[row], anchor) if not _UNIT_OR_BLANK.fullmatch(plain(cell))]
        return len(set(names)), sum(parse(cell) is None for cell in cells[row] if cell != ""), row

    def wide_enough(row: int) -> bool:
        return (cells[row] != "").sum() + (cells[row, anchor] == "") > 0.6 * typical

    # The first row of data may have an undated one right below it.
    first = next((row for row in range(1, first) if dated[row] and wide_enough(row) and wide_enough(row - 1)), first)
    header = max((row for row in range(first) if not dated[row] and wide_enough(row)), key=merit, default=None)
    given = [""] * cells.shape[1] if header is None else [as_text(cell) for cell in cells[header]]
    names = [" ".join(name.split()) or f"column {position}" for position, name in enumerate(given, 1)]
    return names, 0 if header is None else header + 1


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def _anchor(cells: np.ndarray) -> int:
    """A column that tells rows of data from the rows above them."""
    for plain_numbers in (False, True):
        for position, column in enumerate(cells.T):
            if date_share(column, plain_numbers=plain_numbers) > 0.5 and (sample_of(column) != "").mean() > 0.5:
                return position
    return 0


def find_date_column(names: list[str], body: np.ndarray, wanted: str | None, file: str) -> int:
    if wanted is not None:
        return names.index(find_name(wanted, names, "column"))
    found = [i for i, column in enumerate(body.T) if date_share(column, plain_numbers=False) >= 0.5]
    named = [i for i, name in enumerate(names) if _DATE_HEADER.search(plain(name))]
    found = found or [i for i in named if date_share(body[:, i], plain_numbers=True) >= 0.5]
    exact = [i for i in found if plain(names[i]) == "date"]
    twins = [i for i in found if re.fullmatch(r"date[._ ]?\d+", plain(names[i]))]  # each series with dates of its own
    if len(found) == 1 or (len(exact) == 1 and (body[:, twins] == body[:, exact]).all()):
        return (exact or found)[0]
    if found:
        raise InputError(
            f"{file} has several date columns: {listing(names[i] for i in found)}. Choose one with --date-column."
        )
    if sum(date_share(np.array([name]), plain_numbers=False) for name in names) > len(names) / 2:
        raise InputError(f"{file} has its dates across the top. Transpose it, so that each date has a row.")
    raise InputError(
        f"{file} has no column of dates among {listing(names)}. Write dates as 2017-09-30, or name the column with "
        "--date-column."
    )


def date_cells(names: list[str], body: np.ndarray, position: int) -> tuple[np.ndarray, list[int]]:
    """The date of each row, and the columns that it comes from: a year joins a month or quarter column."""
    lowered = [plain(name) for name in names]
    choices = [["month", "day"], ["month"], ["quarter"]]
    parts = next((choice for choice in choices if set(choice) <= set(lowered)), None)
    if lowered[position] != "year" or parts is None:
        return body[:, position], [position]
    columns = [position, *map(lowered.index, parts)]
    joiner = "-Q" if parts == ["quarter"] else "-"
    joined = [
        joiner.join(as_text(cell).lstrip("Qq") for cell in row) if row[0] != "" else "" for row in body[:, columns]
    ]
    return np.array(joined, dtype=object), columns


def dated_rows(
    dates: np.ndarray, body: np.ndarray, lines: np.ndarray, names: list[str], file: str, *, events: bool
) -> np.ndarray:
    """Which rows have a date. A mistyped date is an error, and other rows of data without one draw a warning."""
    codes, unique = pd.factorize(dates)
    found = [readings(cell) for cell in unique]
    numbers = np.array([each is not None and each.plain_number for each in found])[codes]
    dated = np.array([each is not None for each in found])[codes]
    if not dated.any():
        raise InputError(f"{file} has no date in its date column. Write dates as 2017-09-30, or see --date-column.")
    if 0 < numbers.sum() < dated.sum() / 2:  # among written dates, a bare 2001 or 1065 is no date
        dated &= ~numbers | np.array([len(as_text(cell)) > 4 for cell in unique])[codes]
    first, last = np.flatnonzero(dated)[[0, -1]]
    lost = []
    for row in np.flatnonzero(~dated):
        if looks_like_date(dates[row]):
            raise InputError(f"{file}, line {lines[row]}: {dates[row]!r} is not a date. Correct it or remove the row.")
        filled, text = body[row] != "", as_text(dates[row])
        repeats = np.array([plain(as_text(cell)) == plain(name) for cell, name in zip(body[row], names, strict=True)])
        if repeats.mean() > 0.5:
            if first < row < last and not repeats[filled].all():
                raise InputError(f"{file}, line {lines[row]}: a second header names other columns. Split the file.")
            continue
        has_numbers = any(parse(cell) is not None for cell in body[row])
        note = filled.sum() == 1 < len(names) and not has_numbers and not (events and text == "")
        meant_as_date = is_missing(text) or (len(text) < 20 and re.search(r"\d", text))
        if not note and (first < row < last or events or (meant_as_date and has_numbers)):
            lost.append(lines[row])
    if lost:
        warn(
            DataWarning(
                f"{file} has {len(lost)} undated {'row' if len(lost) == 1 else 'rows'}, left out: "
                f"{'line' if len(lost) == 1 else 'lines'} {listing(lost)}. Check that its columns are in step."
            )
        )
    return dated


def units_row(rows: np.ndarray) -> list[str]:
    """What the rows between the header and the data say about each column."""
    return [" ".join(map(as_text, column)) for column in rows.T]


def check_widths(grid: Grid, start: int, dated: np.ndarray, file: str) -> None:
    """A row longer than the header has shifted cells; a shorter one may have been cut."""
    if grid.separator is None:
        return
    widths, lines, cells = (each[start:][dated] for each in (grid.widths, grid.lines, grid.cells))
    if start:
        header = np.flatnonzero(grid.cells[start - 1] != "")[-1] + 1
    else:
        header = int(np.median([np.flatnonzero(row != "")[-1] + 1 for row in sample_of(cells)]))
    if (long := (cells[:, max(header, grid.widths[start - 1] if start else 0) :] != "").any(axis=1)).any():
        raise InputError(
            f"{file}, line {lines[long][0]}: the row has more cells than the {plural(header, 'column')} of the table. "
            f"A value may hold the separator {grid.separator!r}: quote it, or name every column."
        )
    if (short := widths < header).any():
        warn(
            DataWarning(
                f"{file} has {plural(int(short.sum()), 'row')} with fewer cells than the header (line "
                f"{listing(lines[short])}). The last cells are taken as missing; check that the file is whole."
            )
        )
