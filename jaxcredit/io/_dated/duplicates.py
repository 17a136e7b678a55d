"""Dates that have several rows.

    A repeat                 A conflict               Two series, told apart by a key

    date,n                   date,n                   date,rating,n
    2001-01,4                2001-01,4                2001-01,BB,4
    2001-01,4                2001-01,5                2001-01,B,11

A repeat is left out. A conflict needs the option `duplicates`. Two series need `where`: to keep the first row of each
date would splice them, on any date that the first one lacks.
"""

import shlex
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.notes import note, warn
from jaxcredit.io._dated.log import list_key_values, name_lines
from jaxcredit.io._dated.number_format import plain_numbers
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._options import flag, is_second_file

_MOST_DATES_A_ROW = 0.6  # in a file of several series. Two full series have 0.5, and one may be shorter
_LEAST_FILLED = 0.3  # the share of a key's cells. A column of occasional notes has fewer

# The share of the surplus rows that a column must tell apart, to be a key.
_LEAST_GAIN_OF_FIRST_KEY = 0.2  # low, since a second key may do the rest
_LEAST_GAIN_OF_NUMBERS = 0.95  # high, since any column of values tells many rows apart by chance


class _KeyCandidate(NamedTuple):
    codes: np.ndarray  # by row: its value in that column, numbered from 0
    is_text: bool  # or else whole numbers, such as a firm's code


def one_row_a_date(
    table: DatedTable, frame: pd.DataFrame, *, scope: str = "", used: Sequence[str] = ()
) -> pd.DataFrame:
    """The frame sorted by date, with one row for each.

    Args:
        table: The rows that the frame was parsed from.
        frame: A row for each of the table's, indexed by its date.
        scope: Which part of the file this is, for messages: " at 5Y" or " for ACME".
        used: The columns that the frame came from, beyond those that it is named for. They are no keys.
    """
    repeated = frame.index.duplicated(keep=False)
    if repeated.any():
        differs = (frame[repeated].groupby(level=0).nunique(dropna=False) > 1).any(axis=1)
        if differs.any():
            _report_conflicts(table, differs.index[differs], scope, used=[*used, *frame.columns])
        dropped = frame.index.duplicated(keep=table.options.get("duplicates") or "first")
        note(f"  left out rows that repeat a date{scope}: {name_lines(table.lines[dropped])}")
        frame = frame[~dropped]
    return frame.sort_index().rename_axis("date")


def most_dates_repeat(dates: pd.Index) -> bool:
    return dates.nunique() <= _MOST_DATES_A_ROW * len(dates)


def find_keys(table: DatedTable, used: Sequence[Hashable], known_keys: Sequence[str] = ()) -> list[str]:
    """The columns that tell apart rows which share a date and the values of any `known_keys`. None is among `used`.

    The rows start in groups by date, and a group's rows beyond its first are surplus. A column's gain is the share of
    the surplus that goes once it splits the groups. Keys are added one at a time until no surplus is left, or no
    column gains enough. Text goes before numbers, then the larger gain, and then the column with fewer values.
    """
    index = pd.MultiIndex.from_arrays([table.dates, *map(table.text, known_keys)]) if known_keys else table.dates
    candidates = _key_candidates(table, index, excluded=[*used, *known_keys])
    groups, _ = pd.factorize(index)
    keys: list[str] = []
    while _count(groups) < len(groups):
        surplus = len(groups) - _count(groups)
        least_gain_of_text = 0 if keys else _LEAST_GAIN_OF_FIRST_KEY
        ranks = {}
        for name, candidate in candidates.items():
            gain = (_count(_split(groups, candidate.codes)) - _count(groups)) / surplus
            if gain > (least_gain_of_text if candidate.is_text else _LEAST_GAIN_OF_NUMBERS):
                ranks[name] = (candidate.is_text, gain, -_count(candidate.codes))
        if not ranks:
            break
        best = max(ranks, key=ranks.__getitem__)
        keys.append(best)
        groups = _split(groups, candidates.pop(best).codes)
    return keys


def _key_candidates(table: DatedTable, index: pd.Index, excluded: Sequence[Hashable]) -> dict[str, _KeyCandidate]:
    """The columns whose values recur, which a note on one revised row does not. `index` has each row's group."""
    numbers_may_be_keys = most_dates_repeat(index)
    least_recurrence = min(2, index.nunique() / 2)  # the median rows to a value. With few dates, no value can recur
    candidates = {}
    for name in table.positions:
        if name in excluded or (table.column(name) != "").mean() <= _LEAST_FILLED:
            continue
        is_text = name not in table.numeric_columns
        if not is_text and not (numbers_may_be_keys and _are_whole_numbers(table.column(name))):
            continue
        codes, _ = pd.factorize(table.text(name) if is_text else table.column(name))
        needed = least_recurrence if is_text else least_recurrence + 0.5  # counts come in pairs by chance
        if np.median(np.bincount(codes)) >= needed:
            candidates[name] = _KeyCandidate(codes, is_text)
    return candidates


def _are_whole_numbers(cells: np.ndarray) -> bool:
    values = plain_numbers(cells)
    return values is not None and not (values % 1).any()


def _count(codes: np.ndarray) -> int:
    """How many distinct values there are, among codes that run from 0."""
    return int(codes.max()) + 1


def _split(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A code for each distinct pair of a group and a code."""
    pairs, _ = pd.factorize(groups * _count(codes) + codes)
    return pairs


def _report_conflicts(table: DatedTable, dates: pd.Index, scope: str, used: Sequence[Hashable]) -> None:
    """Refuse `dates` whose rows differ, unless `duplicates` says which to keep. Even then, warn if a key parts them."""
    keep = table.options.get("duplicates")
    keys = find_keys(table, used)
    if keys:
        advice = _advice_on_keys(table, keys, dates)
        if keep is None:
            raise InputError(f"{table.file} has several rows for a date{scope}, {advice}")
        warn(
            DataWarning(
                f"--duplicates {keep} may splice different series of {table.file}: it has several rows for a date, "
                f"{advice}"
            )
        )
    elif keep is None:
        raise InputError(
            f"{table.file} has duplicate dates with different values{scope}: {calendars.name_dates(dates)} "
            f"(the first on {name_lines(table.lines[table.dates == dates[0]])}). "
            "Keep one with --duplicates first or --duplicates last."
        )


def _advice_on_keys(table: DatedTable, keys: list[str], dates: pd.Index) -> str:
    """The end of a message: the keys' values, and options that would choose the first of the conflicting rows."""
    row = int(np.argmax(table.dates.isin(dates) & (table.column(keys[0]) != "")))
    selections = [shlex.quote(f"{key}={table.text(key)[row]}") for key in keys]
    choice = " ".join(f"{flag(table.options, 'where')} {selection}" for selection in selections)
    told_apart = " and ".join(f"{key} ({list_key_values(table.text(key))})" for key in keys)
    advice = f"told apart by {told_apart}. Choose one with {choice}"
    if is_second_file(table.options):
        return f"{advice}."
    first_key = shlex.quote(keys[0])
    return f"{advice}, or run them all with --each {first_key}. For counts, --sum {first_key} adds them up."
