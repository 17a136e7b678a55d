"""The reader for default counts together with what explains them."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from jaxcredit._base import date_arguments
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import fold_name
from jaxcredit.defaults import count_events, make_covariates
from jaxcredit.defaults.internal import parse_request
from jaxcredit.io._layout import Layout, Source, load
from jaxcredit.io._options import ReadOptions, for_second_file
from jaxcredit.io._series import columns_of, count_column, counts_of, keys_named, read_events
from jaxcredit.io._table import Table, read_table


def read_defaults(
    path: Source,
    column: str | None = None,
    *,
    events: str | None = None,
    covariates: PathLike | None = None,
    use: Sequence[str] = (),
    exposure: str | None = None,
    total: str | Sequence[str] | None = None,
    covariates_where: Mapping[str, Any] | None = None,
    **options: Unpack[ReadOptions],
) -> tuple[pd.Series, pd.DataFrame | None, pd.Series | None]:
    """The counts, covariates and exposure that `jc.defaults.fit` takes.

    Args:
        path: Counts by date, or one row a default.
        column: The counts, where the file has several columns of numbers.
        events: For one row a default, the period to count them by, as in `jc.defaults.count_events`.
        covariates: A file of series to join by date; by default they are columns of `path`.
        use: The covariates, with any transforms, as in `jc.defaults.make_covariates`.
        exposure: The column, in either file, with the number of firms at risk.
        total: The key columns to sum the counts and their exposure over. So are any further keys, with a warning.
        covariates_where: The `where` of the file of covariates.
    """
    use, sizes = [use] if isinstance(use, str) else use, None
    if events and (column or total):
        raise InputError(
            "--events counts rows, so it takes no --column or --sum. To name the dates, use --date-column."
        )
    if events and (use or exposure) and not covariates:
        raise InputError("With --events, --use and --exposure need a file of series: give --covariates FILE.")
    if covariates and not (use or exposure):
        raise InputError("--covariates needs --use NAME[:TRANSFORM] to choose the series.")

    path = load(path, options, events=bool(events))
    if events:
        whole: ReadOptions = options | {"start": None, "end": None}
        start, end = date_arguments.window(options.get("start"), options.get("end"), options.get("date_order"))
        counts = count_events(read_events(path, **whole), events, start=start, end=end)
    else:
        table = read_table(path, options)
        own = table.matching(exposure)[:1] if exposure else []
        used = [] if covariates else [_series_of(table, request) for request in use]
        frame = counts_of(table, [count_column(table, column, [*own, *used, *keys_named(table, total)]), *own], total)
        counts, sizes = frame.iloc[:, 0], frame[own[0]] if own else None
    wanted = [exposure] if exposure and sizes is None else []
    if not use and not wanted:
        return counts, None, sizes
    side = (
        _side_table(covariates, options, covariates_where, path)
        if covariates
        else read_table(path, options | {"start": None, "end": None}, again=True)
    )
    asked = {name: side.find(name) for name in (*wanted, *(_series_of(side, request) for request in use))}
    series = columns_of(side, list(asked.values()))[list(asked.values())].set_axis(list(asked), axis=1)
    return counts, make_covariates(series, use, counts) if use else None, series.iloc[:, 0] if wanted else sizes


def _side_table(path: Source, options: ReadOptions, where: Mapping[str, Any] | None, main: Layout) -> Table:
    """With no selection of its own, a file that has the main file's key columns follows the choice made there."""
    options = for_second_file(options, "covariates", where)
    layout = load(path, options)
    for key, value in () if where else main.chosen:
        layout = layout.select(key, value) if fold_name(key) in map(fold_name, layout.header.names) else layout
    return read_table(layout, options | {"where": None})


def _series_of(table: Table, request: str) -> str:
    """By the name or the label that the request gives it."""
    labels = {
        label for label in table.header.labels.ravel() if label and fold_name(label) not in map(fold_name, table.names)
    }
    return parse_request(request, [*table.names, *labels])[0]
