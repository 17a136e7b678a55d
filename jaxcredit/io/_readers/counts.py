"""The readers for default counts, and for the dates of single defaults."""

import re
import shlex
from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit.io._dated.duplicates import find_keys, one_row_a_date
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.log import list_key_values, log_columns
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._dated.values import treat_as_counts
from jaxcredit.io._layout.key_labels import positions_by_label
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._readers.columns import as_list, columns_by_date, columns_by_row

_TOTAL_LABEL = re.compile(r"(all|total|totaal|totale|sum|insgesamt|gesamt|ensemble)\b")  # "all ratings", "total"


@document_options(ReadOptions)
def read_counts(
    path: Source, column: str | None = None, *, total: str | Sequence[str] | None = None, **options: Unpack[ReadOptions]
) -> pd.Series:
    """One count a date, such as the defaults of each month.

    Args:
        path: A text, Excel, OpenDocument or Parquet file with dates and counts; or a part from `split_file`.
        column: The name of the column of counts. Needed only where the file has several columns of numbers.
        total: For a file with several rows a date, the key columns to add up over: "rating", "region,sector" or a
            list of names. If further keys tell rows apart, the sum is over those too, with a warning.
        **options: Any of the following.

    Returns:
        The counts as floats, indexed by `date` in rising order, and named like their column. A missing count is NaN,
        and so is a sum with a missing term. A month, quarter or year is dated by its first day, unless the file gives
        a day.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the option to give.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> lines = ["year,rating,defaults", "2021,BB,1", "2021,B,11", "2022,BB,4", "2022,B,12"]
        >>> _ = Path("counts.csv").write_text("\\n".join(lines))
        >>> jc.io.read_counts("counts.csv", where={"rating": "B"})
        date
        2021-01-01    11.0
        2022-01-01    12.0
        Name: defaults, dtype: float64
        >>> jc.io.read_counts("counts.csv", total="rating").tolist()
        [12.0, 16.0]
    """
    table = load_dated_table(path, options)
    keys = find_summed_keys(table, total)
    name = find_count_column(table, column, taken=keys)
    return counts_by_date(table, [name], keys).iloc[:, 0]


@document_options(ReadOptions)
def read_events(path: Source, **options: Unpack[ReadOptions]) -> pd.DatetimeIndex:
    """The dates in a file that has one row an event, such as a list of bankruptcies.

    Rows that are the same in every column count as separate events, with a warning. With the option `duplicates`,
    they count once. In a file of nothing but dates, every row counts.

    Args:
        path: A text, Excel, OpenDocument or Parquet file with a column of dates; or a part from `split_file`.
        **options: Any of the following.

    Returns:
        The date of each event, in rising order, for `jc.defaults.count_events` to count by period.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the option to give.
    """
    table = load_dated_table(path, options, events=True)
    has_details = (table.sample != "").any()
    if has_details:
        table = _without_copies(table)
    note(f"  {plural(len(table.dates), 'event')}, {calendars.span(table.dates.min(), table.dates.max())}")
    return table.dates.sort_values().rename("date")


def find_summed_keys(table: DatedTable, total: str | Sequence[str] | None) -> list[str]:
    """The columns that `total` names. Commas part several, unless they are in a column's own name."""
    labels = []
    for text in as_list(total):
        labels += [text] if table.matching(text) else text.split(",")
    return list(dict.fromkeys(map(table.find, labels)))


def find_count_column(table: DatedTable, column: str | None, taken: Sequence[str]) -> str:
    """The user's `column`, or else the only numeric one that is not `taken` for something else."""
    if column is not None:
        return table.find(column)
    candidates = [name for name in table.numeric_columns if name not in taken]
    if len(candidates) == 1:
        return candidates[0]
    problem = f"several columns of numbers: {listing(candidates)}" if candidates else "no column of numbers"
    raise InputError(
        f"{table.file} has {problem}. Name the counts with --column, or use --events month if each row is one default."
    )


def counts_by_date(table: DatedTable, names: list[str], keys: list[str]) -> pd.DataFrame:
    """The columns `names`, which are the counts and then any exposure, each summed over any `keys`."""
    treat_as_counts(table, names[0])
    if not keys:
        return columns_by_date(table, names)
    keys = [*keys, *_further_keys(table, names, keys)]
    _refuse_subtotals(table, keys)
    return _sum_over(table, names, keys)


def _further_keys(table: DatedTable, names: list[str], keys: list[str]) -> list[str]:
    """Keys that the user did not name, but that must be summed over too if a date is to have one count."""
    further = find_keys(table, used=names, known_keys=keys)
    if further:
        values = " and ".join(f"{key} ({list_key_values(table.text(key))})" for key in further)
        warn(
            DataWarning(
                f"{table.file}: the total for each date is also over {values}. Confirm that with --sum "
                f"{shlex.quote(further[0])}, or keep one value with --where."
            )
        )
    return further


def _refuse_subtotals(table: DatedTable, keys: list[str]) -> None:
    for key in keys:
        for label in pd.unique(table.text(key)):
            if _TOTAL_LABEL.match(fold_name(label)):
                raise InputError(
                    f"{table.file} has a {key} called {label}, so a sum would count twice. Use --where "
                    f"{shlex.quote(f'{key}={label}')}."
                )


def _sum_over(table: DatedTable, names: list[str], keys: list[str]) -> pd.DataFrame:
    """A series with no row on a date adds nothing there. One with a missing value makes the sum missing."""
    numbers = columns_by_row(table, names)
    key_columns = [table.text(key) for key in keys]
    labels = [" / ".join(values) for values in zip(*key_columns, strict=True)]
    terms = {}
    for label, rows in positions_by_label(labels).items():
        scope = f" for {label}" if label else f" where {keys[0]} is blank"
        terms[label] = one_row_a_date(table.rows(rows), numbers.iloc[rows], scope=scope)

    by_date = pd.concat(terms.values()).groupby(level=0)
    row_counts = by_date.size()
    key_names = " and ".join(keys)
    incomplete = row_counts.index[row_counts < len(terms)]
    if len(incomplete):
        warn(
            DataWarning(
                f"{table.file} lacks a row for some {key_names} on {calendars.name_dates(incomplete)}. The sum "
                "on those dates is over the rows that it has."
            )
        )
    none_missing = by_date.count().eq(row_counts, axis=0)
    sums = by_date.sum().where(none_missing)
    log_columns(table, sums, [*names, *keys])
    note(f"  summed over {key_names}: {listing(terms)}")
    return sums


def _without_copies(table: DatedTable) -> DatedTable:
    """Rows that repeat another in every column are left out if `duplicates` is given. Otherwise we only warn."""
    is_copy = pd.DataFrame(table.cells).assign(date=table.dates).duplicated().to_numpy()
    if not is_copy.any():
        return table
    copies = plural(int(is_copy.sum()), "row")
    if table.options.get("duplicates") is not None:
        note(f"  left out {copies} that repeat another in every column")
        return table.rows(~is_copy)
    warn(
        DataWarning(
            f"{table.file} has {copies} the same as another in every column (line {listing(table.lines[is_copy])}). "
            "Each counts as an event; --duplicates first counts them once."
        )
    )
    return table
