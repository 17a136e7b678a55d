"""The reader for default counts together with what explains them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import plain
from jaxcredit.defaults import count_events, make_covariates
from jaxcredit.defaults._data.covariates import by_period, parse_request
from jaxcredit.io._series import columns_of, count_column, read_events
from jaxcredit.io._table import ReadOptions, for_second_file, log, read_table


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


def read_scenarios(
    path: PathLike,
    counts: pd.Series,
    *,
    use: Sequence[str] = (),
    history: PathLike | None = None,
    exposure: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Paths of the covariates, indexed by (scenario, date), for `CountFit.stress`.

    Args:
        path: A date, a column that names each row's scenario, perhaps a `weight`, and the series.
        counts: The counts that the scenarios follow.
        use: As for `read_defaults`. A column may be named like the covariate (`UNRATE:diff`), and is then taken as it
            is. Otherwise it continues that series of `history`, and is transformed.
        history: The file that the covariates came from.
        exposure: The column with the number of firms, if the scenarios have one.
    """
    table, use = read_table(path, for_second_file(options)), [use] if isinstance(use, str) else use
    worded = [name for name in table.names if name not in table.numeric_columns and any(table.column(name) != "")]
    keys = [name for name in table.names if "scenario" in plain(name)][:1] or worded
    if len(keys) > 1:
        raise InputError(f"{table.file} could have its scenarios' names in {listing(keys)}. Call that column scenario.")
    given = {plain(name): name for name in table.names}
    past = None if history is None or not use else read_table(history, for_second_file(options), again=True)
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
        table.text(keys[0]) if keys else np.full(len(table.dates), Path(path).stem),
        {},
        calendars.calendar_of(counts.index) or "D",
    )
    for name in pd.unique(names):
        own = columns_of(table.rows(names == name), [*wanted, *(series for _, series in raw)], quiet=True)
        parts = [by_period(own[list(wanted)].rename(columns=wanted), code)]
        if earlier is not None:
            last = calendars.own_periods(counts.index, code)[-1]
            coming = by_period(own[[table.find(series) for series in earlier]].set_axis(earlier.columns, axis=1), code)
            joined = pd.concat([by_period(earlier, code).loc[:last], coming.loc[last + 1 :]])
            parts.append(
                by_period(make_covariates(joined, [request for request, _ in raw], counts), code).reindex(coming.index)
            )
        paths[name] = pd.concat(parts, axis=1).to_timestamp()
    log.info(f"  {plural(len(paths), 'scenario')}: {listing(paths)}")
    return pd.concat(paths, names=["scenario", "date"])
