"""The driver of stage 3, and the way into the pipeline for every reader."""

from collections import Counter

import numpy as np

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.errors import InputError, plural
from jaxcredit._base.notes import note
from jaxcredit._base.resolve_dates import ResolvedDates, resolve_dates
from jaxcredit.io._cells.grid import sample_of
from jaxcredit.io._cells.parse_numbers import has_number
from jaxcredit.io._dated.log import name_lines
from jaxcredit.io._dated.markers import replace_markers
from jaxcredit.io._dated.number_format import NumberFormat
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._dated.undated_rows import check_widths, find_dated_rows
from jaxcredit.io._layout.header import Header
from jaxcredit.io._layout.load import load_raw_table
from jaxcredit.io._layout.raw_table import RawTable, Source
from jaxcredit.io._options import ReadOptions, is_second_file


def load_dated_table(source: Source, options: ReadOptions, *, events: bool = False, quiet: bool = False) -> DatedTable:
    """Run stages 1 to 3, and log the file's format, its dates and the rows that were left out.

    Args:
        source: A path, or the result of stage 2.
        options: The user's.
        events: Whether the file has one row an event, and not one a date.
        quiet: Log nothing, for a file that has been logged already. Warnings are still given.
    """
    raw = load_raw_table(source, options, events=events)
    dated = find_dated_rows(raw, events=events)
    check_widths(raw, dated)
    resolved = _resolve_row_dates(raw, dated, options)
    if not quiet:
        _log_rows(raw, dated, resolved.notes)

    dates = resolved.dates
    in_window = date_arguments.within(dates, options.get("start"), options.get("end"), options.get("date_order"))
    if not in_window.any():
        raise InputError(
            f"{raw.file} has no date in the window: it runs from {calendars.span(dates.min(), dates.max())}. "
            "Change --from and --to."
        )
    if not in_window.all() and not quiet:
        note(f"  left out {plural(int((~in_window).sum()), 'row')} outside the window")

    columns = raw.other_columns
    cells = raw.body[np.ix_(dated, np.array(columns, dtype=int))]  # a copy, so `raw` keeps its markers
    replace_markers(cells, options.get("missing"), "")
    replace_markers(cells, options.get("zero"), "0")
    sample = sample_of(cells)
    header = _rename_flag_columns(raw.header.columns(columns), sample)
    table = DatedTable(
        file=raw.file,
        options=options,
        header=header,
        row_headings=[" ".join(labels) for labels in raw.header.labels[:, raw.date_columns]],
        cells=cells,
        lines=raw.lines[dated],
        dates=dates,
        sample=sample,
        number_format=NumberFormat(
            names=header.names, cells=cells, sample=sample, separator=raw.separator, options=options
        ),
    )
    return table if in_window.all() else table.rows(in_window)


def _resolve_row_dates(raw: RawTable, dated: np.ndarray, options: ReadOptions) -> ResolvedDates:
    resolved = resolve_dates(
        raw.date_cells[dated],
        raw.lines[dated],
        raw.file,
        order=options.get("date_order"),
        origin=options.get("date_origin"),
        calendar_first=is_second_file(options),
    )
    days = resolved.dates.normalize()
    if days.nunique() == resolved.dates.nunique():  # a time that tells no rows apart is only a closing time
        return resolved._replace(dates=days)
    return resolved


def _log_rows(raw: RawTable, dated: np.ndarray, date_notes: list[str]) -> None:
    date_names = " and ".join(raw.header.names[column] for column in raw.date_columns)
    rows = plural(int(dated.sum()), "row")
    note(f"Read {raw.file} ({raw.description}): {rows}, with dates from the column {date_names!r}")
    choices = [*date_notes, *(f"only {key} {value}" for key, value in raw.selections)]
    if choices:
        note(f"  {'; '.join(choices)}")
    skipped = np.union1d(raw.title_lines, raw.lines[~dated])
    if len(skipped):
        note(f"  left out titles, notes and other rows without a date: {name_lines(skipped)}")


def _rename_flag_columns(header: Header, sample: np.ndarray) -> Header:
    """Statistical offices follow a column of numbers by one of flags, such as "p" for provisional, of the same name."""
    counts = Counter(header.names)
    names = []
    for name, cells in zip(header.names, sample.T, strict=True):
        holds_flags = counts[name] > 1 and not has_number(cells)
        names.append(f"{name} (text)" if holds_flags else name)
    return header._replace(names=names)
