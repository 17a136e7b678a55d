"""Finding a table's date column and its dated rows."""

import re

import numpy as np
import pandas as pd

from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import looks_like_date, month_of, readings
from jaxcredit.io._grid import Grid, as_text
from jaxcredit.io._header import date_share, sample_of
from jaxcredit.io._parse_numbers import is_missing, parse

_PARTS = {
    "year": "year yr jahr année annee año ano anno jaar rok år",
    "quarter": "quarter qtr quartal trimestre kwartaal kwartał",
    "month": "month mon monat mois mes mês mese maand miesiąc månad måned",
    "week": "week wk woche kw kalenderwoche semaine semana settimana tydzień vecka uge uke",
    "day": "day tag jour día dia giorno dag dzień",
}
_PERIOD_NUMBER = re.compile(r"p[eé]riod|per[ií]odo")
_HEADINGS = ("name", "code", "price", "ticker", "field", "column 1")
_DATE_HEADER = re.compile(r"date|datum|fecha|^data$|(?<![a-z])(time|year|month|quarter|period|day|week|jahr|yyyy\w*)$")


class NoDatesError(InputError):
    """A grid has no column of dates, though it may have a row of them."""


def part_named(name: str) -> str | None:
    """Which part of a date a header names."""
    return next(
        (part for part, words in _PARTS.items() if fold_name(name).removeprefix("iso").strip(" _") in words.split()),
        None,
    )


def names_months(cells: np.ndarray) -> bool:
    filled = [cell for cell in sample_of(cells) if cell != ""]
    return sum(isinstance(cell, str) and month_of(cell) is not None for cell in filled) > 0.7 * len(filled) > 0


def are_years(cells: np.ndarray) -> bool:
    filled = [as_text(cell) for cell in sample_of(cells[cells != ""])]
    return sum(bool(re.fullmatch(r"(1[89]|2[01])\d\d([.,]0)?", cell)) for cell in filled) > 0.7 * len(filled) > 0


def written_dates(body: np.ndarray) -> list[int]:
    return [i for i, column in enumerate(body.T) if date_share(column, plain_numbers=False) >= 0.5]


def find_date_column(names: list[str], body: np.ndarray, wanted: str | None, file: str) -> int:
    if wanted is not None:
        return names.index(find_name(wanted, names, "column"))
    named = [i for i, name in enumerate(names) if _DATE_HEADER.search(fold_name(name)) or part_named(name) == "year"]
    found = (
        written_dates(body)
        or [i for i in named if date_share(body[:, i], plain_numbers=True) >= 0.5]
        or _unnamed(names, body)
    )
    exact = [i for i in found if fold_name(names[i]) == "date"]
    twins = [i for i in found if re.fullmatch(r"date[._ ]?\d+", fold_name(names[i]))]
    if len(found) == 1 or (len(exact) == 1 and (body[:, twins] == body[:, exact]).all()):
        return (exact or found)[0]
    if found:
        raise InputError(
            f"{file} has several date columns: {listing(names[i] for i in found)}. Choose one with --date-column."
        )
    raise NoDatesError(
        f"{file} has no column of dates among {listing(names)}. Write dates as 2017-09-30, or name the column with "
        "--date-column."
    )


def _unnamed(names: list[str], body: np.ndarray) -> list[int]:
    """Years beside the names of months, or a first column such as 2017 or 201709 with no header."""
    for position in range(min(body.shape[1] - 1, 4)):
        if are_years(body[:, position]) and names_months(body[:, position + 1]):
            return [position]
    numbers = pd.to_numeric(pd.Series(body[:, 0]), errors="coerce").dropna()
    # The headings of a header's rows stand above the dates. Day numbers there must run in order.
    if fold_name(names[0]) in _HEADINGS and len(numbers) > len(body) / 2 and numbers.between(10_000, 60_000).all():
        return [0] * (numbers.is_unique and (numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing))
    long = np.mean([len(as_text(cell)) in (6, 8) for cell in sample_of(body[:, 0])]) > 0.7
    dated = are_years(body[:, 0]) or (long and date_share(body[:, 0], plain_numbers=True) > 0.7)
    return [0] if dated and re.fullmatch(r"column 1|unnamed: ?0", fold_name(names[0])) else []


def date_cells(names: list[str], body: np.ndarray, position: int) -> tuple[np.ndarray, list[int]]:
    """The date of each row, and the columns that it comes from: a year joins a month, quarter or week."""
    if part_named(names[position]) != "year" and not are_years(body[:, position]):
        return body[:, position], [position]
    parts = {part_named(name): i for i, name in reversed(list(enumerate(names)))}
    for beside in range(max(position - 1, 0), min(position + 2, len(names))):
        if names_months(body[:, beside]):
            parts.setdefault("month", beside)
    for column, name in enumerate(names):
        if _PERIOD_NUMBER.search(fold_name(name)) and (part := _numbered_part(body[:, column])):
            parts.setdefault(part, column)
    choices = [("-", ["month", "day"]), ("-W", ["week"]), ("-", ["month"]), ("-Q", ["quarter"])]
    joiner, chosen = next((each for each in choices if set(each[1]) <= set(parts)), ("", []))
    if not chosen:
        return body[:, position], [position]
    columns = [position, *(parts[name] for name in chosen)]
    # A year may stand only in the first of its rows.
    years = (
        pd.Series(body[:, position]).mask((body[:, position] == "") & (body[:, columns[1]] != "")).ffill().fillna("")
    )
    joined = [
        joiner.join(
            [
                re.sub(r"[.,]0$", "", as_text(year)),
                *(re.sub(r"^(?i:q|k?w|m)\s*(?=\d)|\.0?$", "", as_text(cell)) for cell in row),
            ]
        )
        if year != ""
        else ""
        for year, row in zip(years, body[:, columns[1:]], strict=True)
    ]
    return np.array(joined, dtype=object), columns


def _numbered_part(cells: np.ndarray) -> str | None:
    """Which part of a year the periods are, by their letter, as in M01, or else by how many a year has."""
    found = [re.fullmatch(r"([mqw]?) ?(\d\d?)(\.0)?", fold_name(as_text(cell))) for cell in set(cells) if cell != ""]
    periods = [each for each in found if each]
    if len(periods) <= len(found) / 2 or len(letters := {each[1] for each in periods}) > 1:
        return None
    most = max(int(each[2]) for each in periods)
    by_letter = {"m": "month", "q": "quarter", "w": "week"}
    return by_letter.get(letters.pop()) or {4: "quarter", 12: "month", 52: "week", 53: "week"}.get(most)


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
        repeats = np.array(
            [fold_name(as_text(cell)) == fold_name(name) for cell, name in zip(body[row], names, strict=True)]
        )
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


def misfits(grid: Grid, start: int) -> np.ndarray:
    """For each row after the header: 1 if it is longer than the header, −1 if it is shorter, and otherwise 0."""
    if grid.separator is None:
        return np.zeros(len(grid.cells) - start, int)
    if start:
        header = np.flatnonzero(grid.cells[start - 1] != "")[-1] + 1
    else:
        header = int(np.median([np.flatnonzero(row != "")[-1] + 1 for row in sample_of(grid.cells)]))
    long = (grid.cells[start:, max(header, grid.widths[start - 1] if start else 0) :] != "").any(axis=1)
    return np.where(long, 1, -1 * (grid.widths[start:] < header))


def check_widths(misfit: np.ndarray, lines: np.ndarray, separator: str | None, file: str) -> None:
    """A row longer than the header has shifted cells; a shorter one may have been cut."""
    if (long := misfit > 0).any():
        raise InputError(
            f"{file}, line {lines[long][0]}: the row has more cells than the table has columns. "
            f"A value may hold the separator {separator!r}: quote it, or name every column."
        )
    if (short := misfit < 0).any():
        warn(
            DataWarning(
                f"{file} has {plural(int(short.sum()), 'row')} with fewer cells than the header (line "
                f"{listing(lines[short])}). The last cells are taken as missing; check that the file is whole."
            )
        )
