"""The reader for default counts together with what explains them."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import plain
from jaxcredit.defaults import count_events, make_covariates
from jaxcredit.defaults._data.covariates import parse_request
from jaxcredit.io._series import columns_of, count_column, read_events
from jaxcredit.io._table import ReadOptions, for_second_file, read_table


def read_defaults(
    path: PathLike,
    column: str | None = None,
    *,
    events: str | None = None,
    covariates: PathLike | None = None,
    use: Sequence[str] = (),
    exposure: str | None = None,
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
    """
    use, sizes = [use] if isinstance(use, str) else use, None
    if events and column:
        raise InputError("--events counts rows, so it takes no --column. To name the dates, use --date-column.")
    if events and (use or exposure) and not covariates:
        raise InputError("With --events, --use and --exposure need a file of series: give --covariates FILE.")
    if covariates and not (use or exposure):
        raise InputError("--covariates needs --use NAME[:TRANSFORM] to choose the series.")

    if events:
        whole: ReadOptions = options | {"start": None, "end": None}
        counts = count_events(read_events(path, **whole), events, start=options.get("start"), end=options.get("end"))
    else:
        table = read_table(path, options)
        own = [name for name in table.names if exposure and plain(name) == plain(exposure)]
        used = [] if covariates else [parse_request(request, table.names)[0] for request in use]
        frame = columns_of(table, [count_column(table, column, own + used), *own])
        counts, sizes = frame.iloc[:, 0], frame[own[0]] if own else None
    wanted = [exposure] if exposure and sizes is None else []
    if not use and not wanted:
        return counts, None, sizes
    side = read_table(covariates or path, for_second_file(options))
    series = columns_of(side, [*wanted, *(parse_request(request, side.names)[0] for request in use)])
    return counts, make_covariates(series, use, counts) if use else None, series.iloc[:, 0] if wanted else sizes
