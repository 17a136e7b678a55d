"""The reader for default counts together with what explains them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import plain
from jaxcredit.defaults import count_events, make_covariates
from jaxcredit.defaults._data.covariates import by_period, parse_request
from jaxcredit.defaults._data.future import is_replay
from jaxcredit.io._layout import Layout, Source, load
from jaxcredit.io._options import ReadOptions, for_second_file
from jaxcredit.io._series import columns_of, count_column, counts_of, read_events
from jaxcredit.io._table import Table, log, read_table


def read_defaults(
    path: Source,
    column: str | None = None,
    *,
    events: str | None = None,
    covariates: PathLike | None = None,
    use: Sequence[str] = (),
    exposure: str | None = None,
    total: str | None = None,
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
        total: A key column to sum the counts and their exposure over.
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
        counts = count_events(read_events(path, **whole), events, start=options.get("start"), end=options.get("end"))
    else:
        table = read_table(path, options)
        own = table.matching(exposure)[:1] if exposure else []
        used = [] if covariates else [_series_of(table, request) for request in use]
        frame = counts_of(
            table, [count_column(table, column, [*own, *used, *map(table.find, filter(None, [total]))]), *own], total
        )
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
        layout = layout.select(key, value) if plain(key) in map(plain, layout.header.names) else layout
    return read_table(layout, options | {"where": None})


def _series_of(table: Table, request: str) -> str:
    """By the name or the label that the request gives it."""
    labels = {label for label in table.header.labels.ravel() if label and plain(label) not in map(plain, table.names)}
    return parse_request(request, [*table.names, *labels])[0]


def read_scenarios(
    path: Source,
    counts: pd.Series,
    *,
    use: Sequence[str] = (),
    history: Source | None = None,
    history_where: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Paths of the covariates, indexed by (scenario, date), for `CountFit.stress`.

    Args:
        path: A date, a column that names each row's scenario, perhaps a `weight`, and the series.
        counts: The counts that the scenarios follow.
        use: As for `read_defaults`. A column may be named like the covariate (`UNRATE:diff`), and is then taken as it
            is. Otherwise it continues that series of `history`, and is transformed.
        history: The file that the covariates came from, and `history_where` is its `where`.
        exposure: The column with the number of firms, if the scenarios have one.
    """
    table, use = (
        read_table(path, for_second_file(options, "scenarios", options.get("where"))),
        [use] if isinstance(use, str) else use,
    )
    worded = [name for name in table.names if name not in table.numeric_columns and any(table.column(name) != "")]
    keys = [name for name in table.names if "scenario" in plain(name)][:1] or worded
    if len(keys) > 1:
        raise InputError(f"{table.file} could have its scenarios' names in {listing(keys)}. Call that column scenario.")
    given = {plain(name): name for name in table.names}
    past = (
        None
        if history is None or not use
        else read_table(history, for_second_file(options, "covariates", history_where), again=True)
    )
    requests = [parse_request(request, (past or table).names if ":" in request else [request]) for request in use]
    labels = [":".join([str(name), *steps]) for name, steps in requests]
    raw = [
        (request, name)
        for request, label, (name, _) in zip(use, labels, requests, strict=True)
        if plain(label) not in given
    ]
    if raw and past is None:
        raise InputError(
            f"{table.file} has no column {raw[0][0]}. Give it, or the history to transform {raw[0][1]} with."
        )
    earlier = None if past is None or not raw else columns_of(past, [name for _, name in raw], quiet=True)
    extras = {
        given[plain(name)]: label
        for name, label in (("weight", "weight"), (exposure, "exposure"))
        if name and plain(name) in given
    }
    wanted = {given[plain(label)]: label for label in labels if plain(label) in given} | extras
    names, paths, code = (
        table.text(keys[0]) if keys else np.full(len(table.dates), Path(table.file).stem),
        {},
        calendars.calendar_of(counts.index) or "D",
    )
    for name in pd.unique(names):
        own = columns_of(table.rows(names == name), [*wanted, *(series for _, series in raw)], quiet=True)
        parts = [by_period(own[list(wanted)].rename(columns=wanted), code)]
        if earlier is not None:
            coming = by_period(own[[table.find(series) for series in earlier]].set_axis(earlier.columns, axis=1), code)
            last = (
                coming.index[0] - 1
                if is_replay(own.index, counts.index)
                else calendars.own_periods(counts.index, code)[-1]
            )
            joined = coming.loc[last + 1 :].combine_first(
                by_period(earlier, code).loc[: calendars.own_periods(counts.index, code)[-1]]
            )
            parts.append(
                by_period(make_covariates(joined, [request for request, _ in raw], counts), code).reindex(coming.index)
            )
        paths[name] = pd.concat(parts, axis=1).to_timestamp()
    log.info(f"  {plural(len(paths), 'scenario')}: {listing(paths)}")
    return pd.concat(paths, names=["scenario", "date"])
