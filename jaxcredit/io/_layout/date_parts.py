"""Dates whose parts stand in several columns. Each row's parts are joined into one cell that `parse_date` reads.

    Year,Month,n        Jahr;KW;n         year,period,n
    2019,Jan,4          2020;53;4         2019,Q1,4
        ,Feb,7          2021;1;7          2019,Q2,7

These give 2019-Jan and 2019-Feb; 2020-W53 and 2021-W1; and 2019-Q1 and 2019-Q2.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name
from jaxcredit._base.parse_dates import month_number
from jaxcredit.io._cells.grid import as_text, sample_of

DatePart = Literal["year", "quarter", "month", "week", "day"]

CLEAR_MAJORITY = 0.7  # of a column's cells, for evidence as weak as a number that could be a year

_PART_HEADINGS: dict[DatePart, str] = {
    "year": "year yr jahr année annee año ano anno jaar rok år",
    "quarter": "quarter qtr quartal trimestre kwartaal kwartał",
    "month": "month mon monat mois mes mês mese maand miesiąc månad måned",
    "week": "week wk woche kw kalenderwoche semaine semana settimana tydzień vecka uge uke",
    "day": "day tag jour día dia giorno dag dzień",
}
_PART_BY_HEADING = {heading: part for part, headings in _PART_HEADINGS.items() for heading in headings.split()}
_PART_BY_LETTER: dict[str, DatePart] = {"m": "month", "q": "quarter", "w": "week"}
_PART_BY_HIGHEST_NUMBER: dict[int, DatePart] = {4: "quarter", 12: "month", 52: "week", 53: "week"}

# The parts that may follow a year, finest first, each with the text that joins them to it.
_JOINERS: dict[tuple[DatePart, ...], str] = {
    ("month", "day"): "-",
    ("week",): "-W",
    ("month",): "-",
    ("quarter",): "-Q",
}

_YEAR = re.compile(r"(1[89]|2[01])\d\d([.,]0)?")  # 1800 to 2199, perhaps saved as 2019.0
_ZERO_FRACTION = re.compile(r"[.,]0$")  # of 2019.0
_PERIOD_HEADING = re.compile(r"p[eé]riod|per[ií]odo")  # "period", "période", "período"
_PERIOD_NUMBER = re.compile(r"(?P<letter>[mqw]?) ?(?P<number>\d\d?)(\.0)?")  # m01, q1, 7
_AROUND_PERIOD_NUMBER = re.compile(r"^(?i:q|k?w|m)\s*(?=\d)|\.0?$")  # all but the 7 in "KW 7", "M7", "7." and "7.0"


def part_named(heading: str) -> DatePart | None:
    """Which part of a date a heading such as "Monat" or "ISO week" names."""
    return _PART_BY_HEADING.get(fold_name(heading).removeprefix("iso").strip(" _"))


def are_month_names(cells: np.ndarray) -> bool:
    filled = [cell for cell in sample_of(cells) if cell != ""]
    months = sum(isinstance(cell, str) and month_number(cell) is not None for cell in filled)
    return months > CLEAR_MAJORITY * len(filled)


def are_years(cells: np.ndarray) -> bool:
    filled = sample_of(cells[cells != ""])
    years = sum(bool(_YEAR.fullmatch(as_text(cell))) for cell in filled)
    return years > CLEAR_MAJORITY * len(filled)


def join_date_parts(names: list[str], body: np.ndarray, date_column: int) -> tuple[np.ndarray, list[int]]:
    """Each row's date as one cell, and the columns that it comes from. Only a column of years is joined to others."""
    if part_named(names[date_column]) == "year" or are_years(body[:, date_column]):
        column_by_part = _columns_of_parts(names, body, date_column)
        for parts, joiner in _JOINERS.items():
            if all(part in column_by_part for part in parts):
                columns = [column_by_part[part] for part in parts]
                return _joined(body[:, date_column], body[:, columns], joiner), [date_column, *columns]
    return body[:, date_column], [date_column]


def _columns_of_parts(names: list[str], body: np.ndarray, year_column: int) -> dict[DatePart, int]:
    """The first column for each part: by its heading, or as months' names beside the years, or as period numbers."""
    column_by_part: dict[DatePart, int] = {}
    for column, name in enumerate(names):
        if part := part_named(name):
            column_by_part.setdefault(part, column)
    for column in range(max(year_column - 1, 0), min(year_column + 2, len(names))):
        if are_month_names(body[:, column]):
            column_by_part.setdefault("month", column)
    for column, name in enumerate(names):
        part = _part_numbered_by(body[:, column]) if _PERIOD_HEADING.search(fold_name(name)) else None
        if part:
            column_by_part.setdefault(part, column)
    return column_by_part


def _part_numbered_by(cells: np.ndarray) -> DatePart | None:
    """What a column of period numbers counts: by their letter, as in M01, or else by how many a year has."""
    matches = [_PERIOD_NUMBER.fullmatch(fold_name(as_text(cell))) for cell in set(cells) if cell != ""]
    periods = [match for match in matches if match]
    letters = {period["letter"] for period in periods}
    if len(periods) <= len(matches) / 2 or len(letters) > 1:
        return None
    highest = max(int(period["number"]) for period in periods)
    return _PART_BY_LETTER.get(letters.pop()) or _PART_BY_HIGHEST_NUMBER.get(highest)


def _joined(years: np.ndarray, other_parts: np.ndarray, joiner: str) -> np.ndarray:
    year_is_implied = (years == "") & (other_parts[:, 0] != "")  # a year may stand only in the first of its rows
    filled_years = pd.Series(years).mask(year_is_implied).ffill().fillna("")
    dates = []
    for year, row in zip(filled_years, other_parts, strict=True):
        if year == "":
            dates.append("")
            continue
        year_text = _ZERO_FRACTION.sub("", as_text(year))
        other_texts = [_AROUND_PERIOD_NUMBER.sub("", as_text(cell)) for cell in row]
        dates.append(joiner.join([year_text, *other_texts]))
    return np.array(dates, dtype=object)
