"""Readers for counts, event dates and plain columns."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit.io._layout import Source
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._table import Table, read_table

_TOTAL = re.compile(r"(all|total|totaal|totale|sum|insgesamt|gesamt|ensemble)\b")


def read_columns(
    path: Source, columns: str | Sequence[str] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Numeric columns by date, as written; by default all of them. For covariates, exposures and short rates."""
    return columns_of(read_table(path, options), columns)


def read_counts(
    path: Source, column: str | None = None, *, total: str | Sequence[str] | None = None, **options: Unpack[ReadOptions]
) -> pd.Series:
    """One count a date.

    `column` is needed only where the file has several columns of numbers. `total` names the key columns to sum over.
    """
    table = read_table(path, options)
    return counts_of(table, [count_column(table, column, keys_named(table, total))], total).iloc[:, 0]


def keys_named(table: Table, total: str | Sequence[str] | None) -> list[str]:
    """The columns to sum over. Commas part several, unless they are in a column's own name."""
    given = [total] if isinstance(total, str) else total or ()
    names = [name for text in given for name in ([text] if table.matching(text) else text.split(","))]
    return list(dict.fromkeys(map(table.find, names)))


def counts_of(table: Table, names: list[str], total: str | Sequence[str] | None) -> pd.DataFrame:
    """The counts and any exposure. A sum is missing where one of its parts is."""
    table.as_counts(names[0])
    if not (keys := keys_named(table, total)):
        return columns_of(table, names)
    if further := table.keys_apart_from(names, within=keys):
        values = " and ".join(f"{key} ({listing(pd.unique(table.text(key)), 5)})" for key in further)
        warn(
            DataWarning(
                f"{table.file}: the total for each date is also over {values}. Confirm that with --sum "
                f"{shlex.quote(further[0])}, or keep one value with --where."
            )
        )
    keys += further
    for key in keys:
        if whole := [label for label in pd.unique(table.text(key)) if _TOTAL.match(fold_name(label))]:
            raise InputError(
                f"{table.file} has a {key} called {whole[0]}, so a sum would count twice. Use --where "
                f"{shlex.quote(f'{key}={whole[0]}')}."
            )
    numbers = pd.DataFrame({name: as_written(table, name) for name in names}, table.dates)
    labels = pd.Series(list(map(" / ".join, zip(*map(table.text, keys), strict=True))))
    parts = {
        label: table.rows(rows).one_row_a_date(numbers.iloc[rows], f" for {label}")
        for label, rows in labels.groupby(labels, sort=False).indices.items()
    }
    summed = " and ".join(keys)
    by_date = pd.concat(parts.values()).groupby(level=0)
    if (fewer := by_date.size() < len(parts)).any():
        warn(
            DataWarning(
                f"{table.file} lacks a row for some {summed} on {calendars.name_dates(fewer.index[fewer])}. It adds "
                "nothing there."
            )
        )
    frame = by_date.sum().where(by_date.count().eq(by_date.size(), axis=0))
    table.report(frame, [*names, *keys])
    note(f"  summed over {summed}: {listing(parts)}")
    return frame


def read_events(path: Source, **options: Unpack[ReadOptions]) -> pd.DatetimeIndex:
    """The dates of a file with one row an event, in order. Count them with `jc.defaults.count_events`."""
    table = read_table(path, options, events=True)
    if (table.sample != "").any():
        copies = pd.DataFrame(table.cells).assign(date=table.dates).duplicated().to_numpy()
        if options.get("duplicates") is not None and copies.any():
            note(f"  left out {plural(int(copies.sum()), 'row')} that repeat another in every column")
            table = table.rows(~copies)
        elif copies.any():
            warn(
                DataWarning(
                    f"{table.file} has {plural(int(copies.sum()), 'row')} the same as another in every column (line "
                    f"{listing(table.lines[copies])}). Each counts as an event; --duplicates first counts them once."
                )
            )
    note(f"  {plural(len(table.dates), 'event')}, {calendars.span(table.dates.min(), table.dates.max())}")
    return table.dates.sort_values().rename("date")


def count_column(table: Table, column: str | None, taken: Sequence[str] = ()) -> str:
    if column is not None:
        return table.find(column)
    candidates = [name for name in table.numeric_columns if name not in taken]
    if len(candidates) == 1:
        return candidates[0]
    found = f"several columns of numbers: {listing(candidates)}" if candidates else "no column of numbers"
    raise InputError(
        f"{table.file} has {found}. Name the counts with --column, or use --events month if each row is one default."
    )


def columns_of(table: Table, columns: str | Sequence[str] | None, quiet: bool = False) -> pd.DataFrame:
    wanted = [columns] if isinstance(columns, str) else table.numeric_columns if columns is None else columns
    names = list(dict.fromkeys(name for label in wanted for name in all_called(table, label)))
    if not names:
        raise InputError(f"{table.file} has no column of numbers beside its dates.")
    values = {name: as_written(table, name) for name in names}
    frame = table.one_row_a_date(pd.DataFrame(values, table.dates))
    if not quiet:
        table.report(frame, names)
    return frame


def all_called(table: Table, label: str) -> list[str]:
    return [table.find(name) for name in table.matching(label) or [label]]


def as_written(table: Table, name: str) -> np.ndarray:
    """A column's numbers without their unit, which must be the same throughout."""
    values, units = table.numbers(name)
    found = np.unique(units[np.isfinite(values) & (values != 0)])
    if len(found) > 1:
        row = int(np.argmax(units == found[-1]))
        raise InputError(
            f"{table.file}, column {name}: line {table.lines[row]} is in {found[-1]}, but other cells are not. "
            "Write them all in one unit."
        )
    return values


def read_periods(sources: Any, **options: Unpack[ReadOptions]) -> list[tuple[Any, Any]]:
    """Periods to `shade` in plots. Each source is text such as "2007-12:2009-06", or a file with one 0/1 column."""
    periods: list[tuple[Any, Any]] = []
    for text in map(str, [sources] if isinstance(sources, str | Path) else sources):
        start, _, end = text.partition(":")
        if end and ":" not in end and re.search(r"\d", start) and not Path(text).exists():
            periods.append(date_arguments.window(start, end, options.get("date_order")))
            continue
        if not Path(text).exists():
            raise InputError(f"--shade takes START:END, as in 2007-12:2009-06, or a file; {text!r} is neither.")
        flags = read_columns(text, **options)
        if flags.shape[1] != 1 or not flags.dropna().isin([0, 1]).to_numpy().all():
            raise InputError(f"{text} must have one column of numbers, 1 on the dates to shade and 0 elsewhere.")
        dates = flags.index
        periods += [(dates[a], dates[min(b + 1, len(dates) - 1)]) for a, b in calendars.runs(flags.iloc[:, 0] == 1)]
    return periods
