"""Dates as people write them. A column is read one way throughout, and never by a guess."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit._base.names import fold_name

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januar februar marts april maj juni juli augusti september oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
    "jänner feber maerz april mai juni juli august setiembre oktober november dezember",
)
_TIME = re.compile(
    r"(?:t|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_ERAS = {
    "r": 2018,
    "令和": 2018,
    "h": 1988,
    "平成": 1988,
    "s": 1925,
    "昭和": 1925,
}  # Japan's, by the year before their first
_FURTHEST_YEARS_AHEAD = 15

ORIGINS = {"excel": "1899-12-30", "r": "1970-01-01", "sas": "1960-01-01"}  # of day numbers. Stata's is SAS's


class Parts(NamedTuple):
    year: int
    month: int
    day: int
    seconds: int = 0
    short_year: bool = False
    period: str = "D"  # what the cell names as a whole: a day, or "W", "M", "Q" or "Y"


class Readings(NamedTuple):
    """A cell with the day first and with the month first. Most forms read the same both ways."""

    dmy: Parts | None
    mdy: Parts | None
    plain_number: bool = False  # a year, 200109, 20010930 or an Excel serial: a date only under a fitting header


@lru_cache(maxsize=1 << 16)
def readings(cell: Any) -> Readings | None:
    text = f"{cell:.15g}" if isinstance(cell, float) else fold_name(cell).replace("–", "-").lstrip("'")
    if re.fullmatch(r"\d+(\.0+)?", text) and not re.fullmatch(r"\d\d?\.\d{4}", text):
        parts = _valid(_from_number(text.split(".")[0]))
        return parts and Readings(parts, parts, plain_number=True)
    seconds = 0
    if clock := _TIME.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text, seconds = text[: clock.start()], 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
    dmy, mdy = (_valid(each and each._replace(seconds=seconds)) for each in _from_text(text))
    return Readings(dmy, mdy) if dmy or mdy else None


def looks_like_date(cell: Any) -> bool:
    """Whether a cell that is no date was meant as one."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\d{1,5}([-/. ]+\w{1,9}){1,2}|[^\W\d]{3,9} \d+,? \d{4}", cell))


def _from_number(digits: str) -> Parts | None:
    if len(digits) in (3, 4):
        return Parts(int(digits), 1, 1, period="Y")
    if len(digits) == 5:
        date = _EXCEL_EPOCH + datetime.timedelta(int(digits))
        return Parts(date.year, date.month, date.day) if date.year < 2100 else None
    if len(digits) in (6, 8) and 1800 <= int(digits[:4]) < 2200:
        return Parts(int(digits[:4]), int(digits[4:6]), int(digits[6:] or 1), period="D" if digits[6:] else "M")
    return None


def _from_text(text: str) -> tuple[Parts | None, Parts | None]:
    text = re.sub(r" del? ", " ", _ORDINAL.sub("", _WEEKDAY.sub("", text)))
    if era := re.fullmatch(rf"({'|'.join(_ERAS)})(\d\d?)([./年]\d\d?[./月]\d\d?日?)", text):
        text = f"{_ERAS[era[1]] + int(era[2])}{era[3]}"
    if not re.fullmatch(r"\w[\w\-/.,: ]*", text) or re.fullmatch(r"\d{4}[-/]\d\d? \d+", text):  # a month and a number
        return None, None
    tokens = re.findall(r"\d+|[^\W\d]+", re.sub("[年月日]", " ", text))
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    sizes = [len(number) for number in numbers]
    if not words and len(numbers) == 3 and sizes[0] <= 2 and sizes[2] in (2, 4):
        return _parts(numbers[2], numbers[1], numbers[0]), _parts(numbers[2], numbers[0], numbers[1])
    parts = None
    if not words and len(numbers) == 3 and sizes[0] == 4:
        parts = _parts(*numbers)
    elif len(numbers) == 2 and max(sizes) == 4 and min(sizes) <= 2:
        year, rest = sorted(numbers, key=len, reverse=True)
        if words == ["m"] or (not words and re.search("[-/:月]", text)):
            parts = _parts(year, rest, "1", "M")
        elif words == ["q"]:
            parts = _parts(year, str(3 * int(rest) - 2), "1", "Q")
        elif words == ["w"] and 1 <= int(rest) <= datetime.date(max(int(year), 1), 12, 28).isocalendar().week:
            monday = datetime.date.fromisocalendar(max(int(year), 1), int(rest), 1)
            parts = Parts(monday.year, monday.month, monday.day, period="W")
    if len(words) == 1 and (month := month_of(words[0])) and 1 <= len(numbers) <= 2:
        year, day = (numbers[0], numbers[1:]) if sizes[0] == 4 else (numbers[-1], numbers[:-1])
        parts = _parts(year, str(month), day[0] if day else "1", "D" if day else "M") if len(year) in (2, 4) else None
    return parts, parts


def _parts(year: str, month: str, day: str, period: str = "D") -> Parts | None:
    return Parts(int(year), int(month), int(day), 0, len(year) == 2, period) if len(month) <= 2 >= len(day) else None


def _unaccented(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))


@lru_cache(maxsize=1 << 10)
def month_of(word: str) -> int | None:
    """From its name, or the first three or more letters of that."""
    word = _unaccented(fold_name(word).rstrip("."))
    word = {"mrz": "marz", "mrt": "maart"}.get(word, word)
    every = (enumerate(_unaccented(names).split(), 1) for names in _MONTHS)
    found = {number for names in every for number, name in names if name.startswith(word)}
    return found.pop() if len(word) >= 3 and len(found) == 1 else None


def _valid(parts: Parts | None) -> Parts | None:
    try:
        if parts is not None:
            datetime.date(parts.year + 2000 * parts.short_year, parts.month, parts.day)
    except ValueError:
        return None
    return parts


def settle(
    cells: Sequence[Any], lines: np.ndarray, order: str | None, origin: str | None, where: str, *, calendar_first: bool
) -> tuple[pd.DatetimeIndex, list[str]]:
    """The dates of cells that each have a reading, and notes on any choice made.

    `calendar_first` lets a regular calendar overrule `order`, for a second file that the option was not meant for.
    """
    codes, unique = pd.factorize(np.asarray(cells, dtype=object))
    found = [reading for reading in map(readings, unique) if reading is not None]
    if all(each.plain_number for each in found):
        numbers = np.array([float(str(cell).lstrip("'")) for cell in unique]).astype(int)
        if 2200 < numbers.max() < 100_000 or (origin and not calendar_first and numbers.max() < 100_000):
            dates, note = _from_day_numbers(numbers, origin, where, calendar_first)
            return dates[codes], [note]

    def example(position: int) -> str:
        return f"{unique[position]!r} on line {lines[np.argmax(codes == position)]}"

    refusals = {
        way: next((i for i, each in enumerate(found) if not getattr(each, way)), None) for way in ("dmy", "mdy")
    }
    if refusals["dmy"] is not None and refusals["mdy"] is not None:
        raise InputError(
            f"{where} mixes date orders: {example(refusals['mdy'])} has the day first, and "
            f"{example(refusals['dmy'])} the month. Write them all one way."
        )
    options = {way: _to_index([getattr(each, way) for each in found]) for way in refusals if refusals[way] is None}
    way, notes = next(iter(options)), []
    if doubt := _other_meaning([str(cell) for cell in unique], found, list(options.values()), order):
        raise InputError(f"{where}: dates such as {example(0)} {doubt}.")
    if any(each.dmy != each.mdy for each in found):
        regular = [way for way, dates in options.items() if len(options) == 1 or _regular(dates)]
        if order is not None and not (calendar_first and len(regular) == 1):
            if (refusal := refusals[order]) is not None:
                raise InputError(f"{where}: {example(refusal)} is no date with --date-order {order}. Drop the option.")
            way = order
        elif len(regular) == 1:
            way = regular[0]
        else:
            doubtful = next(position for position, each in enumerate(found) if each.dmy != each.mdy)
            raise InputError(
                f"{where}: {example(doubtful)} could have the day or the month first. "
                "Say which with --date-order dmy or --date-order mdy."
            )
        notes.append(f"dates have the {'day' if way == 'dmy' else 'month'} first")
    if any(getattr(each, way).short_year for each in found):
        notes.append(f"two-digit years are read as {options[way].year.min()} to {options[way].year.max()}")
    return options[way][codes], notes


def _from_day_numbers(
    numbers: np.ndarray, origin: str | None, where: str, calendar_first: bool
) -> tuple[pd.DatetimeIndex, str]:
    """From the only origin that gives dates which are not far ahead; or weekdays alone, or the ends of months."""
    every = {
        name: pd.DatetimeIndex((np.datetime64(day) + numbers).astype("datetime64[s]")) for name, day in ORIGINS.items()
    }
    latest = datetime.date.today().year + _FURTHEST_YEARS_AHEAD
    possible = {name: dates for name, dates in every.items() if name == "excel" or dates.year.max() <= latest}

    def tidy(dates: pd.DatetimeIndex) -> bool:
        if calendars.frequency(dates.sort_values()) == "D":
            return len(dates) >= 10 and bool((dates.day_of_week < 5).all())
        return len(dates) >= 3 and bool(dates.is_month_start.all() or dates.is_month_end.all())

    fitting = list(possible) if len(possible) == 1 else [name for name, dates in possible.items() if tidy(dates)]
    if origin is None or (calendar_first and len(fitting) == 1):
        if len(fitting) != 1:
            meanings = ", ".join(
                f"{calendars.iso(dates[0])} with --date-origin {name}" for name, dates in possible.items()
            )
            raise InputError(
                f"{where} has day numbers for dates. Say what they count from: {numbers[0]} is {meanings} (Stata's "
                "too)."
            )
        origin = fitting[0]
    return every[origin], f"dates are day numbers from {ORIGINS[origin]}"


def _other_meaning(
    texts: list[str], found: list[Readings], options: list[pd.DatetimeIndex], order: str | None
) -> str | None:
    """Why a column whose cells all read as dates still cannot be trusted, and what to do."""
    clear = [each.dmy for each in found if each.dmy and each.dmy == each.mdy]
    forced = sum(each.dmy is None or each.mdy is None for each in found)
    early = all(each.day <= 12 for each in clear) and any(each.day != each.month for each in clear)
    if early and forced == len(found) - len(clear) > 0:
        return "look half converted by a spreadsheet, which swaps day and month up to the 12th. Import them as text"
    pairs = [re.fullmatch(r"(\d{4})[-/:](\d\d?)", text) for text in texts]
    if all(pairs) and options[0].year.nunique() > 1:
        if set(options[0].month) == {1, 2, 3, 4}:
            return "could be quarters or months. Write them as 2017Q1, or as 2017-01-01"
        if (options[0].month == (options[0].year + 1) % 100).all():
            return "could be fiscal years or months. Write them as 2017, or as 2017-01-01"
    triples = [re.fullmatch(r"(\d\d)\D(\d\d)\D(\d\d)", text) for text in texts]
    year_first = [parts for each in triples if each and (parts := _valid(_parts(each[1], each[2], each[3])))]
    possible = order is None and len(year_first) == len(texts)
    if possible and _regular(_to_index(year_first)) and not any(map(_regular, options)):
        return "seem to have the year first. Write it in full, or give --date-order if it comes last"
    return None


def _to_index(parts: list[Parts]) -> pd.DatetimeIndex:
    year, month, day, seconds, short = np.array([each[:5] for each in parts], dtype=np.int64).T
    if short.any():
        year = np.where(short, _full_years(year, np.unique(year[short == 1])), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    return pd.DatetimeIndex(days.astype("datetime64[s]") + seconds.astype("timedelta64[s]"))


def _full_years(years: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The centuries that keep the years closest together, and the last of them not far in the future."""
    last = present[np.argmax(np.diff(present, append=present[0] + 100))]
    limit = datetime.date.today().year + _FURTHEST_YEARS_AHEAD
    return limit - (limit - last) % 100 - (last - years) % 100


def _regular(dates: pd.DatetimeIndex) -> bool:
    dates = dates.normalize().unique().sort_values()
    code = calendars.frequency(dates)
    if code is None or len(dates) < 3:
        return False
    if code == "D":
        return bool(calendars.days_between(dates).max() <= 7)
    steps = np.diff(calendars.periods(dates, code).asi8)
    return bool(np.mean(steps == 1) >= 0.8 and steps.max() <= 3)
