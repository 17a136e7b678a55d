"""A column of dates, read one way throughout and never by a guess.

`parse_dates` gives each cell's possible meanings. Three things can only be decided from the whole column:

- The order of day and month. One cell such as 13/01/2017 decides it. Otherwise a regular calendar does: 01/01, 01/02,
  01/03, … over two years are the first days of months, and not twelve days of each January.
- The origin of day numbers such as 17903, which Excel, R and SAS each count from another date.
- The century of two-digit years.

What the column leaves open is an error that names the option to give.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit._base.parse_dates import (
    DAY_NUMBERS,
    DAY_ZERO,
    DateOrder,
    DateOrigin,
    DateParts,
    ParsedDate,
    if_on_calendar,
    make_parts,
    parse_date,
)

_FURTHEST_YEARS_AHEAD = 15  # enough for a scenario, and few enough to read the year 59 as 1959

# A calendar is regular if it has no more gaps than holidays and a few lost rows would leave.
_FEWEST_REGULAR_DATES = 3  # any two dates are evenly spaced
_LONGEST_DAILY_GAP = 7  # days
_LONGEST_PERIODIC_GAP = 3  # weeks, months, quarters or years
_LEAST_CONSECUTIVE_SHARE = 0.8  # of the steps between dates, that go to the very next period
_FEWEST_WEEKDAYS = 10  # two weeks of them. A shorter run can miss the weekends from a wrong origin too

_YEAR_AND_NUMBER = re.compile(r"\d{4}[-/:]\d\d?")  # 2017:1, 2009/10
_THREE_PAIRS = re.compile(r"(\d\d)\D(\d\d)\D(\d\d)")  # 20/01/02

DatesByOrder = dict[DateOrder, pd.DatetimeIndex]


class ResolvedDates(NamedTuple):
    dates: pd.DatetimeIndex  # one for each cell
    notes: list[str]  # on the choices that were made, such as "dates have the day first"


class _DistinctDates(NamedTuple):
    """A column's distinct cells, since a long file repeats each many times."""

    file: str
    cells: np.ndarray
    parsed: list[ParsedDate]  # of each of those cells
    codes: np.ndarray  # for each row, the position of its cell among them
    lines: np.ndarray  # for each row, its line in the file

    def example(self, position: int) -> str:
        """One of the cells and its first line, for a message."""
        first_row = np.argmax(self.codes == position)
        return f"{self.cells[position]!r} on line {self.lines[first_row]}"

    def first_against(self, order: DateOrder) -> int | None:
        """The position of the first cell that is no date in this order."""
        return next((position for position, date in enumerate(self.parsed) if date.in_order(order) is None), None)

    def parts(self, order: DateOrder) -> list[DateParts]:
        """Each cell's meaning in an order that they all allow."""
        return list(filter(None, (date.in_order(order) for date in self.parsed)))


def resolve_dates(
    cells: Sequence[str | float] | np.ndarray,
    lines: np.ndarray,
    file: str,
    *,
    order: DateOrder | None = None,
    origin: DateOrigin | None = None,
    calendar_first: bool = False,
) -> ResolvedDates:
    """The dates of a column.

    Args:
        cells: Each must be a date to `parse_date`.
        lines: Each cell's line in the file, for messages.
        file: What messages call the file.
        order: The user's `date_order`.
        origin: The user's `date_origin`.
        calendar_first: Let the column overrule `order` and `origin` wherever it can decide by itself. This is for a
            second file, which those options were not meant for.
    """
    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    parsed = list(filter(None, map(parse_date, distinct)))
    column = _DistinctDates(file=file, cells=distinct, parsed=parsed, codes=codes, lines=lines)

    if all(date.plain_number for date in parsed):
        numbers = np.array([float(str(cell).lstrip("'")) for cell in distinct]).astype(int)
        largest = int(numbers.max())
        stated_as_days = bool(origin) and not calendar_first  # so that even 2017 is a day number
        if largest in DAY_NUMBERS or (stated_as_days and largest < DAY_NUMBERS.stop):
            origin = _choose_origin(numbers, origin, file, calendar_first)
            dates = _count_from(origin, numbers)
            return ResolvedDates(dates[codes], [f"dates are day numbers from {DAY_ZERO[origin]}"])

    candidates = _dates_by_possible_order(column)
    _refuse_other_meanings(column, candidates, order)
    notes = []
    if all(date.dmy == date.mdy for date in parsed):
        order = "dmy"  # either would do
    else:
        order = _choose_order(column, candidates, order, calendar_first)
        notes.append(f"dates have the {'day' if order == 'dmy' else 'month'} first")
    dates = candidates[order]
    if any(parts.two_digit_year for parts in column.parts(order)):
        notes.append(f"two-digit years are read as {dates.year.min()} to {dates.year.max()}")
    return ResolvedDates(dates[codes], notes)


def _dates_by_possible_order(column: _DistinctDates) -> DatesByOrder:
    """The distinct dates, under each order that every cell allows."""
    month_first = column.first_against("dmy")
    day_first = column.first_against("mdy")
    if month_first is not None and day_first is not None:
        raise InputError(
            f"{column.file} mixes date orders: {column.example(day_first)} has the day first, and "
            f"{column.example(month_first)} the month. Write them all one way."
        )
    possible = [order for order in get_args(DateOrder) if column.first_against(order) is None]
    return {order: _to_index(column.parts(order)) for order in possible}


def _choose_order(
    column: _DistinctDates, candidates: DatesByOrder, given: DateOrder | None, calendar_first: bool
) -> DateOrder:
    """The user's order; or else the only possible one; or else the only one that gives a regular calendar."""
    plausible = list(candidates)
    if len(plausible) > 1:
        plausible = [order for order, dates in candidates.items() if _is_regular(dates)]
    if len(plausible) == 1 and (given is None or calendar_first):
        return plausible[0]
    if given is None:
        ambiguous = next(position for position, date in enumerate(column.parsed) if date.dmy != date.mdy)
        raise InputError(
            f"{column.file}: {column.example(ambiguous)} could have the day or the month first. "
            "Say which with --date-order dmy or --date-order mdy."
        )
    against = column.first_against(given)
    if against is not None:
        raise InputError(
            f"{column.file}: {column.example(against)} is no date with --date-order {given}. Drop the option."
        )
    return given


def _choose_origin(numbers: np.ndarray, given: DateOrigin | None, file: str, calendar_first: bool) -> DateOrigin:
    """The user's origin; or else the only one with no date far ahead; or else the only one with business dates."""
    if given is not None and not calendar_first:
        return given
    candidates = {}
    for origin in DAY_ZERO:
        dates = _count_from(origin, numbers)
        if origin == "excel" or dates.year.max() <= _latest_year():  # Excel's origin gives the earliest dates
            candidates[origin] = dates
    plausible = list(candidates)
    if len(plausible) > 1:
        plausible = [origin for origin, dates in candidates.items() if _are_business_dates(dates)]
    if len(plausible) == 1:
        return plausible[0]
    if given is not None:
        return given
    meanings = ", ".join(
        f"{calendars.iso(dates[0])} with --date-origin {origin}" for origin, dates in candidates.items()
    )
    raise InputError(
        f"{file} has day numbers for dates. Say what they count from: {numbers[0]} is {meanings}. "
        "Stata counts as SAS does."
    )


def _count_from(origin: DateOrigin, numbers: np.ndarray) -> pd.DatetimeIndex:
    days = np.datetime64(DAY_ZERO[origin]) + numbers
    return pd.DatetimeIndex(days.astype("datetime64[s]"))


def _are_business_dates(dates: pd.DatetimeIndex) -> bool:
    """Whether daily dates are all weekdays, or slower ones all start a month or all end one."""
    if calendars.frequency(dates.sort_values()) == "D":
        return len(dates) >= _FEWEST_WEEKDAYS and bool((dates.day_of_week < 5).all())
    return len(dates) >= _FEWEST_REGULAR_DATES and bool(dates.is_month_start.all() or dates.is_month_end.all())


def _refuse_other_meanings(column: _DistinctDates, candidates: DatesByOrder, order: DateOrder | None) -> None:
    """Refuse a column whose cells all parse as dates, but which as a whole suggests that they mean something else."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{column.file}: dates such as {column.example(0)} {reason}.")

    if _is_half_converted(column.parsed):
        raise refusal(
            "look half converted by a spreadsheet, which swaps day and month up to the 12th. Import them as text"
        )
    texts = [str(cell) for cell in column.cells]
    dates = next(iter(candidates.values()))
    if all(map(_YEAR_AND_NUMBER.fullmatch, texts)) and dates.year.nunique() > 1:
        if set(dates.month) == {1, 2, 3, 4}:
            raise refusal("could be quarters or months. Write them as 2017Q1, or as 2017-01-01")
        if (dates.month == (dates.year + 1) % 100).all():  # 2009/10, 2010/11
            raise refusal("could be fiscal years or months. Write them as 2017, or as 2017-01-01")
    if order is None and _is_regular_with_year_first(texts) and not any(map(_is_regular, candidates.values())):
        raise refusal("seem to have the year first. Write it in full, or give --date-order if it comes last")


def _is_half_converted(parsed: list[ParsedDate]) -> bool:
    """Whether a spreadsheet that expects the other order has been at the column.

    It turns 09/01/2020 into the date 2020-09-01, and leaves 13/01/2020 as text. So every date of the first kind has a
    day up to 12, and every one of the second kind allows only one order.
    """
    converted = [date.dmy for date in parsed if date.dmy and date.dmy == date.mdy]
    left_as_text = [date for date in parsed if date.dmy is None or date.mdy is None]
    if not left_as_text or len(converted) + len(left_as_text) < len(parsed):
        return False
    return all(parts.day <= 12 for parts in converted) and any(parts.day != parts.month for parts in converted)


def _is_regular_with_year_first(texts: list[str]) -> bool:
    """Whether cells such as 20/01/02 give a regular calendar as year, month and day."""
    all_parts = []
    for text in texts:
        pairs = _THREE_PAIRS.fullmatch(text)
        if pairs is None:
            return False
        parts = if_on_calendar(make_parts(year=pairs[1], month=pairs[2], day=pairs[3]))
        if parts is None:
            return False
        all_parts.append(parts)
    return _is_regular(_to_index(all_parts))


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    """Whether the dates are daily, weekly, monthly, quarterly or yearly, with few gaps."""
    dates = dates.normalize().unique().sort_values()
    code = calendars.frequency(dates)
    if code is None or len(dates) < _FEWEST_REGULAR_DATES:
        return False
    if code == "D":
        return bool(calendars.days_between(dates).max() <= _LONGEST_DAILY_GAP)
    steps = np.diff(calendars.periods(dates, code).asi8)
    return bool(np.mean(steps == 1) >= _LEAST_CONSECUTIVE_SHARE and steps.max() <= _LONGEST_PERIODIC_GAP)


def _to_index(all_parts: list[DateParts]) -> pd.DatetimeIndex:
    """In units of seconds, since nanoseconds reach back only to 1677."""
    years = np.array([parts.year for parts in all_parts], dtype=np.int64)
    months = np.array([parts.month for parts in all_parts], dtype=np.int64)
    days = np.array([parts.day for parts in all_parts], dtype=np.int64)
    seconds = np.array([parts.seconds for parts in all_parts], dtype=np.int64)
    two_digits = np.array([parts.two_digit_year for parts in all_parts], dtype=bool)
    if two_digits.any():
        years[two_digits] = _with_centuries(years[two_digits])
    month_starts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    dates = month_starts.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    return pd.DatetimeIndex(dates.astype("datetime64[s]") + seconds.astype("timedelta64[s]"))


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years in full: as close together as they can be, and as late as `_latest_year` allows.

    On a dial of 100 years, the series ends where the widest gap starts. So 98, 99, 00 and 01 end in 01.
    """
    distinct = np.unique(years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    last = distinct[np.argmax(gaps)]
    latest = _latest_year()
    last_in_full = latest - (latest - last) % 100
    return last_in_full - (last - years) % 100


def _latest_year() -> int:
    return datetime.date.today().year + _FURTHEST_YEARS_AHEAD
