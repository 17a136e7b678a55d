"""One cell as a date, in any of the forms that people write.

A cell such as 01/02/2017 has two meanings, and `parse_date` returns both. `resolve_dates` chooses between them, once
for a whole column.
"""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

from jaxcredit._base.names import fold_name

DateOrder = Literal["dmy", "mdy"]
DateOrigin = Literal["excel", "r", "sas"]
PeriodCode = Literal["D", "W", "M", "Q", "Y"]

# The date that each program counts its day numbers from. Stata counts as SAS does.
DAY_ZERO: dict[DateOrigin, datetime.date] = {
    "excel": datetime.date(1899, 12, 30),
    "r": datetime.date(1970, 1, 1),
    "sas": datetime.date(1960, 1, 1),
}
DAY_NUMBERS = range(2201, 100_000)  # smaller numbers are years, and larger ones are written like 201709

_LIKELY_YEARS = range(1800, 2200)  # six or eight digits that start otherwise are some other number
_LAST_YEAR_OF_DAY_NUMBERS = 2099  # five digits that Excel would date later are some other number
_SHORTEST_MONTH_NAME = 3  # letters, as in "Sep"

_MONTH_NAMES = (
    # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    # The further spellings of Danish, Swedish and Norwegian
    "januar februar marts april maj juni juli augusti september oktober november desember",
    # Polish, alone and after a day
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
    # Regional spellings of German and Spanish
    "jänner feber maerz april mai juni juli august setiembre oktober november dezember",
)
_MONTH_CONTRACTIONS = {"mrz": "marz", "mrt": "maart"}  # abbreviations that are not the start of a name

# Japan's eras, by initial and by name, each with the year before its first. R3 is 2018 + 3.
_ERA_OFFSETS = {"r": 2018, "令和": 2018, "h": 1988, "平成": 1988, "s": 1925, "昭和": 1925}

# But for the last, the patterns meet text that is in lower case.
_WHOLE_NUMBER = re.compile(r"(?P<digits>\d+)(\.0+)?")  # 2017, 2017.0
_TIME_OF_DAY = re.compile(
    r"""
    (?:t|,?\s+)                               # what follows the date in 2017-09-30t17:00 or "30 sep 2017, 5:00 pm"
    (?P<hour>\d{1,2}):(?P<minute>\d\d)
    (?::(?P<second>\d\d)(?:[.,]\d+)?)?
    \s*(?P<half>[ap]m)?
    \s*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$    # a time zone, which is ignored
    """,
    re.VERBOSE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")  # the start of "friday, 29 sep 2017"
_ORDINAL_SUFFIX = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")  # of "1st"
_SPANISH_OF = re.compile(r" del? ")  # in "1 de enero de 2019"
_ERA_DATE = re.compile(
    rf"(?P<era>{'|'.join(_ERA_OFFSETS)})(?P<year>\d\d?)(?P<rest>[./年]\d\d?[./月]\d\d?日?)"
)  # r3.3.1
_DATE_CHARACTERS = re.compile(r"\w[\w\-/.,: ]*")  # "30-sep-17", but not "2020-04*" or "-1.5"
_MONTH_THEN_NUMBER = re.compile(r"\d{4}[-/]\d\d? \d+")  # "2019-01 7" is two cells of a file that spaces separate
_JAPANESE_UNITS = re.compile("[年月日]")  # year, month and day, in 2017年9月30日
_NUMBER_OR_WORD = re.compile(r"\d+|[^\W\d]+")  # "2017q3" has three
_YEAR_MONTH_SEPARATOR = re.compile("[-/:月]")  # of 2017-09. Not a point, since 2017.09 is a number
_SHAPE_OF_DATE = re.compile(r"\d{1,5}([-/. ]+\w{1,9}){1,2}|[^\W\d]{3,9} \d+,? \d{4}")  # 2001-02-30, "Febr 30, 2001"


class DateParts(NamedTuple):
    """One meaning of a cell. A cell that names a week, month, quarter or year has the first day of that period."""

    year: int
    month: int
    day: int
    seconds: int = 0  # since midnight
    two_digit_year: bool = False  # if so, `year` lacks its century
    period: PeriodCode = "D"  # what the cell names as a whole


class ParsedDate(NamedTuple):
    """A cell's meaning with the day first and with the month first, or None where it has none.

    Most forms mean the same both ways. 13/01/2017 has only `dmy`, and 01/02/2017 has two that differ.
    """

    dmy: DateParts | None
    mdy: DateParts | None
    plain_number: bool = False  # 2001, 200109, 20010930 or a day number, any of which could also be a value

    def in_order(self, order: DateOrder) -> DateParts | None:
        return self.dmy if order == "dmy" else self.mdy


@lru_cache(maxsize=1 << 16)  # a long file repeats each date, and several stages ask. This holds 180 years of days
def parse_date(cell: str | float) -> ParsedDate | None:
    """What a cell could mean as a date, or None if it is no date."""
    text = f"{cell:.15g}" if isinstance(cell, float) else fold_name(cell)
    text = text.replace("–", "-").lstrip("'")  # a spreadsheet marks text by an apostrophe

    if number := _WHOLE_NUMBER.fullmatch(text):
        parts = if_on_calendar(_from_digits(number["digits"]))
        return None if parts is None else ParsedDate(parts, parts, plain_number=True)

    text, seconds = _split_off_time(text)
    day_first, month_first = _from_text(text)
    dmy = _at_time(if_on_calendar(day_first), seconds)
    mdy = _at_time(if_on_calendar(month_first), seconds)
    return ParsedDate(dmy, mdy) if dmy or mdy else None


def is_date(cell: str | float) -> bool:
    return parse_date(cell) is not None


def is_shaped_like_date(cell: str | float) -> bool:
    """Whether a cell that is no date was meant as one, as 2001-02-30 was."""
    return isinstance(cell, str) and bool(_SHAPE_OF_DATE.fullmatch(cell))


@lru_cache(maxsize=1 << 10)
def month_number(word: str) -> int | None:
    """From 1 to 12, for a month's name or the start of it. None if no month fits, or if two do, as for "jui"."""
    word = _without_accents(fold_name(word).rstrip("."))
    word = _MONTH_CONTRACTIONS.get(word, word)
    if len(word) < _SHORTEST_MONTH_NAME:
        return None
    months: set[int] = set()
    for language in _MONTH_NAMES:
        names = _without_accents(language).split()
        months.update(number for number, name in enumerate(names, 1) if name.startswith(word))
    return months.pop() if len(months) == 1 else None


def make_parts(year: str, month: str, day: str, period: PeriodCode = "D") -> DateParts | None:
    """From digits as they are written. None if the month or the day has more than two."""
    if len(month) > 2 or len(day) > 2:
        return None
    return DateParts(int(year), int(month), int(day), two_digit_year=len(year) == 2, period=period)


def if_on_calendar(parts: DateParts | None) -> DateParts | None:
    """The same parts, or None for a day such as 30 February."""
    if parts is None:
        return None
    year = 2000 + parts.year if parts.two_digit_year else parts.year
    try:
        datetime.date(year, parts.month, parts.day)
    except ValueError:
        return None
    return parts


def _from_digits(digits: str) -> DateParts | None:
    """A year (622 or 2017), a day number (43008), a month (201709) or a day (20170930).

    A day number is counted as Excel does. `resolve_dates` chooses the origin for a whole column of them.
    """
    if len(digits) in (3, 4):
        return DateParts(int(digits), 1, 1, period="Y")
    if len(digits) == 5:
        date = DAY_ZERO["excel"] + datetime.timedelta(days=int(digits))
        return DateParts(date.year, date.month, date.day) if date.year <= _LAST_YEAR_OF_DAY_NUMBERS else None
    if len(digits) == 6 and int(digits[:4]) in _LIKELY_YEARS:
        return make_parts(digits[:4], digits[4:], "1", period="M")
    if len(digits) == 8 and int(digits[:4]) in _LIKELY_YEARS:
        return make_parts(digits[:4], digits[4:6], digits[6:])
    return None


def _split_off_time(text: str) -> tuple[str, int]:
    """The text before any time of day, and that time in seconds."""
    time = _TIME_OF_DAY.search(text)
    if time is None:
        return text, 0
    hour = int(time["hour"])
    if time["half"] == "am":
        hour = hour % 12
    elif time["half"] == "pm":
        hour = hour % 12 + 12
    seconds = 3600 * hour + 60 * int(time["minute"]) + int(time["second"] or 0)
    return text[: time.start()], seconds


def _at_time(parts: DateParts | None, seconds: int) -> DateParts | None:
    return None if parts is None else parts._replace(seconds=seconds)


def _from_text(text: str) -> tuple[DateParts | None, DateParts | None]:
    """The meanings with the day first and with the month first. Neither is checked against the calendar."""
    text = _simplified(text)
    if not _DATE_CHARACTERS.fullmatch(text) or _MONTH_THEN_NUMBER.fullmatch(text):
        return None, None
    tokens = _NUMBER_OR_WORD.findall(_JAPANESE_UNITS.sub(" ", text))
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]

    if len(numbers) == 3 and not words:
        return _from_three_numbers(*numbers)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is not None:
        parts = _from_named_month(month, numbers)
    elif words or _YEAR_MONTH_SEPARATOR.search(text):
        parts = _from_numbered_period(words, numbers)
    else:
        parts = None
    return parts, parts


def _simplified(text: str) -> str:
    """Without the words that add nothing to a date, and with the year of a Japanese era as a common one."""
    text = _WEEKDAY.sub("", text)
    text = _ORDINAL_SUFFIX.sub("", text)
    text = _SPANISH_OF.sub(" ", text)
    if era_date := _ERA_DATE.fullmatch(text):
        year = _ERA_OFFSETS[era_date["era"]] + int(era_date["year"])
        return f"{year}{era_date['rest']}"
    return text


def _from_three_numbers(first: str, second: str, third: str) -> tuple[DateParts | None, DateParts | None]:
    """2017-09-30 has one meaning. 01/02/2017 and 01/02/17 have one with the day first and one with the month first."""
    if len(first) == 4:
        parts = make_parts(year=first, month=second, day=third)
        return parts, parts
    if len(third) in (2, 4):
        return make_parts(year=third, month=second, day=first), make_parts(year=third, month=first, day=second)
    return None, None


def _from_named_month(month: int, numbers: list[str]) -> DateParts | None:
    """Sep 2017, 30-Sep-17 or 2017 Sep 30. The year is the last number, unless the first has four digits."""
    if len(numbers) not in (1, 2):
        return None
    if len(numbers[0]) == 4:
        year, *days = numbers
    else:
        *days, year = numbers
    if len(year) not in (2, 4):
        return None
    if days:
        return make_parts(year, str(month), days[0])
    return make_parts(year, str(month), "1", period="M")


def _from_numbered_period(words: list[str], numbers: list[str]) -> DateParts | None:
    """A year and the number of a month (2017-09, 2017M09), a quarter (Q3 2017) or an ISO week (2017-W39)."""
    if len(numbers) != 2:
        return None
    number, year = sorted(numbers, key=len)
    if len(year) != 4 or len(number) > 2:
        return None
    if words in ([], ["m"]):
        return make_parts(year, number, "1", period="M")
    if words == ["q"]:
        first_month = 3 * int(number) - 2
        return make_parts(year, str(first_month), "1", period="Q")
    if words == ["w"]:
        return _monday_of_week(max(int(year), datetime.MINYEAR), int(number))
    return None


def _monday_of_week(year: int, week: int) -> DateParts | None:
    try:
        monday = datetime.date.fromisocalendar(year, week, 1)
    except ValueError:  # the year has no such week
        return None
    return DateParts(monday.year, monday.month, monday.day, period="W")


def _without_accents(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))
