"""The reader for default counts together with their covariates and exposure, which may be in a second file."""

from collections.abc import Sequence
from typing import Literal, Unpack

import pandas as pd

from jaxcredit._base import date_arguments
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import fold_name
from jaxcredit.defaults import count_events, make_covariates
from jaxcredit.defaults.internal import parse_request
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.load import load_raw_table
from jaxcredit.io._layout.raw_table import RawTable, Source
from jaxcredit.io._layout.selection import select
from jaxcredit.io._options import ReadOptions, Where, for_second_file, without_window
from jaxcredit.io._readers.columns import as_list, columns_by_date
from jaxcredit.io._readers.counts import counts_by_date, find_count_column, find_summed_keys, read_events

CountingPeriod = Literal["week", "month", "quarter", "year"]


@document_options(ReadOptions)
def read_defaults(
    path: Source,
    column: str | None = None,
    *,
    events: CountingPeriod | None = None,
    covariates: PathLike | None = None,
    use: Sequence[str] = (),
    exposure: str | None = None,
    total: str | Sequence[str] | None = None,
    covariates_where: Where | None = None,
    **options: Unpack[ReadOptions],
) -> tuple[pd.Series, pd.DataFrame | None, pd.Series | None]:
    """The counts, covariates and exposure that `jc.defaults.fit` takes.

    The window, from `start` to `end`, applies to the counts. The covariates are read whole, since their lags and
    differences reach before it.

    Args:
        path: A text, Excel, OpenDocument or Parquet file of counts by date, or with one row a default; or a part from
            `split_file`.
        column: The name of the column of counts. Needed only where the file has several unused columns of numbers.
        events: For a file with one row a default, the period to count them by: "week", "month", "quarter" or "year".
        covariates: A second file, of series to join by date. By default the series are columns of `path`.
        use: The covariates. Each is a column's name, with any transforms after colons, applied in order:
            "INDPRO:growth:lag1". `growth` is the yearly growth in percent, `diff` the yearly difference, `log` the
            logarithm, `center` subtracts the mean over the counts' dates, and `lagN` takes the value N periods earlier.
        exposure: The name of the column, in either file, with the number of firms at risk.
        total: For a file with several rows a date, the key columns to add up the counts and their exposure over, such
            as "rating". If further keys tell rows apart, the sum is over those too, with a warning.
        covariates_where: The part of the second file to read, such as `{"country": "US"}`. By default, that file
            follows `where` in each key column that it has too.
        **options: Any of the following.

    Returns:
        Three things, each indexed by date. The counts are a series. The covariates are a table with a column for each
        entry of `use`, averaged over each period of the counts, or None. The exposure is a series, or None.

    Raises:
        InputError: If a file cannot be read or can be read in two ways, or if the arguments do not go together.
    """
    use = as_list(use)
    if events and (column or total):
        raise InputError(
            "--events counts rows, so it takes no --column or --sum. To name the dates, use --date-column."
        )
    if events and (use or exposure) and not covariates:
        raise InputError("With --events, --use and --exposure need a file of series: give --covariates FILE.")
    if covariates and not (use or exposure):
        raise InputError("--covariates needs --use NAME[:TRANSFORM] to choose the series.")

    main = load_raw_table(path, options, events=bool(events))
    if events:
        counts = _count_events_in(main, events, options)
        firms = None
    else:
        table = load_dated_table(main, options)
        use_in_main = [] if covariates else use
        counts, firms = _counts_and_exposure(table, column, exposure, use_in_main, total)
    needs_exposure = bool(exposure) and firms is None
    if not use and not needs_exposure:
        return counts, None, firms

    if covariates:
        series_table = _load_covariates(covariates, covariates_where, main, options)
    else:
        series_table = load_dated_table(main, without_window(options), quiet=True)
    series = _requested_series(series_table, use, exposure if needs_exposure else None)
    transformed = make_covariates(series, use, counts) if use else None
    if needs_exposure:
        firms = series[exposure]
    return counts, transformed, firms


def _count_events_in(raw: RawTable, period: CountingPeriod, options: ReadOptions) -> pd.Series:
    """`count_events` applies the window itself, so that periods at its ends with no event count as zero."""
    start, end = date_arguments.window(options.get("start"), options.get("end"), options.get("date_order"))
    dates = read_events(raw, **without_window(options))
    return count_events(dates, period, start=start, end=end)


def _counts_and_exposure(
    table: DatedTable, column: str | None, exposure: str | None, use: list[str], total: str | Sequence[str] | None
) -> tuple[pd.Series, pd.Series | None]:
    """The counts, and the exposure if this table has it. `use` has the covariates that are among its columns."""
    exposure_columns = table.matching(exposure)[:1] if exposure else []
    covariate_columns = [_series_in_request(table, request) for request in use]
    keys = find_summed_keys(table, total)
    count_column = find_count_column(table, column, taken=[*exposure_columns, *covariate_columns, *keys])
    frame = counts_by_date(table, [count_column, *exposure_columns], keys)
    firms = frame[exposure_columns[0]] if exposure_columns else None
    return frame.iloc[:, 0], firms


def _load_covariates(path: PathLike, where: Where | None, main: RawTable, options: ReadOptions) -> DatedTable:
    """With no selection of its own, a file that has the main file's key columns follows the choice made there."""
    options = for_second_file(options, "covariates", where)
    raw = load_raw_table(path, options)
    if not where:
        for key, value in main.selections:
            if raw.header.has_name(key):
                raw = select(raw, key, value)
    return load_dated_table(raw, options | {"where": None})


def _requested_series(table: DatedTable, use: list[str], exposure: str | None) -> pd.DataFrame:
    """Any exposure and the series behind the covariates, each under the name or label that the user calls it by."""
    labels = [*as_list(exposure), *(_series_in_request(table, request) for request in use)]
    name_by_label = {label: table.find(label) for label in labels}
    names = list(name_by_label.values())
    return columns_by_date(table, names)[names].set_axis(list(name_by_label), axis=1)


def _series_in_request(table: DatedTable, request: str) -> str:
    """The name or label that a request such as "unrate:diff" starts with, as the file spells it."""
    folded_names = set(map(fold_name, table.names))
    further_labels = {label for label in table.header.labels.ravel() if label and fold_name(label) not in folded_names}
    series, _ = parse_request(request, [*table.names, *further_labels])
    return series
