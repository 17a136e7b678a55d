"""The covariates and the exposure on the dates to forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError, listing, warn
from jaxcredit._base.names import find_name, plain
from jaxcredit.defaults._data.counts import CountData, align, align_exposure
from jaxcredit.defaults._data.covariates import by_period

MIX, MAX_STEPS, MAX_SCENARIOS = "mix", 1000, 100


def extended(data: CountData, future: pd.Index, covariates: Any, exposure: Any, link: str) -> tuple[Any, ...]:
    """The model's arrays, continued over the future dates with missing counts."""
    if (covariates is not None and data.covariates is None) or (exposure is not None and data.exposure is None):
        raise InputError("This fit was made without covariates or exposure, so its forecast cannot take them.")
    counts = pd.Series(np.r_[data.counts.to_numpy(), np.full(len(future), np.nan)])
    table = None if data.covariates is None else _continued(data.covariates, covariates, future, "covariates")
    if data.exposure is None:
        return CountData(counts, table, None).arrays()
    sizes = align_exposure(_continued(data.exposure.to_frame(), exposure, future, "exposure"), counts.index)
    if link == "logit" and (sizes % 1).any():
        raise InputError("The exposure of binomial counts must be whole numbers of firms.")
    return CountData(counts, table, sizes).arrays(link, usual=data.exposure.mean())


def split_scenarios(data: CountData, scenarios: Any, weights: Any) -> tuple[dict[str, pd.DataFrame], pd.Series]:
    """Each scenario's covariates, and any exposure, on the dates after the last count; and weights that sum to one."""
    if isinstance(scenarios, pd.DataFrame) and scenarios.index.nlevels == 2:
        scenarios = {name: part.droplevel(0) for name, part in scenarios.groupby(level=0, sort=False)}
    elif isinstance(scenarios, pd.DataFrame | pd.Series):
        scenarios = {"scenario": scenarios}
    if not isinstance(scenarios, Mapping) or not 1 <= len(scenarios) <= MAX_SCENARIOS or MIX in scenarios:
        raise InputError(f"scenarios must map 1 to {MAX_SCENARIOS} names, other than {MIX!r}, to tables of covariates.")
    tables = {str(name): calendars.in_order(pd.DataFrame(each), str(name)) for name, each in scenarios.items()}
    paths = {name: _path(data, name, table) for name, table in tables.items()}
    if len({len(path) for path in paths.values()}) > 1:
        lengths = listing(f"{name} ({len(path)})" for name, path in paths.items())
        raise InputError(f"The scenarios must cover the same dates, but their lengths differ: {lengths}.")
    return paths, _weights(tables, weights)


def is_replay(dates: pd.Index, index: pd.Index) -> bool:
    """Whether a scenario ends before the counts do."""
    code = calendars.calendar_of(index) or "D"
    return bool(calendars.own_periods(dates, code).max() <= calendars.own_periods(index, code)[-1])


def _path(data: CountData, name: str, table: pd.DataFrame) -> pd.DataFrame:
    wanted = [] if data.covariates is None else list(data.covariates.columns)
    sized = [] if data.exposure is None else [column for column in table if plain(column) == "exposure"]
    table = table[[*(find_name(column, table.columns, "scenario column") for column in wanted), *sized]]
    steps, index = len(table), data.counts.index
    if calendars.is_dated(table.index) and calendars.is_dated(index) and is_replay(table.index, index):
        table = by_period(table, calendars.calendar_of(index) or "D").reset_index(drop=True)
        steps = len(table)
        warn(
            DataWarning(f"The scenario {name} lies in the past, so it is replayed from the date after the last count.")
        )
    elif calendars.is_dated(table.index) and calendars.is_dated(index):
        code = calendars.calendar_of(index) or "D"
        ahead = calendars.own_periods(calendars.following(index, MAX_STEPS + 1), code)
        steps = int(
            (ahead <= calendars.own_periods(table.dropna(how="all" if sized else "any").index, code).max()).sum()
        )
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(
            f"The scenario {name} must cover 1 to {MAX_STEPS:,} dates after the last count, not {steps:,}."
        )
    future = calendars.following(index, steps)
    table = table if calendars.is_dated(table.index) and calendars.is_dated(index) else table.set_axis(future)
    return align(table, future, f"scenario {name}").set_axis([*wanted, *["exposure"] * len(sized)], axis=1)


def _weights(tables: dict[str, pd.DataFrame], weights: Any) -> pd.Series:
    if weights is None:
        own = {name: table.filter(regex="(?i)^weight$").stack().dropna().unique() for name, table in tables.items()}
        if any(len(each) > 1 for each in own.values()):
            raise InputError("A scenario's weight must be the same on all its dates.")
        weights = {name: each[0] for name, each in own.items() if len(each)} or dict.fromkeys(tables, 1.0)
    shares = pd.Series({str(name): value for name, value in dict(weights).items()}, dtype=float).reindex(list(tables))
    if not (np.isfinite(shares) & (shares >= 0)).all() or not shares.any():
        raise InputError(f"Give each of {listing(tables)} a weight that is not negative, or give none.")
    if len(set(shares)) > 1 and not np.isclose(shares.sum(), [1, 100], rtol=1e-3).any():
        warn(DataWarning(f"The scenarios' weights sum to {shares.sum():g}, and are scaled to sum to 1."))
    return shares / shares.sum()


def _continued(past: pd.DataFrame, given: Any, future: pd.Index, name: str) -> pd.DataFrame:
    """Past and future values in one table, numbered by row."""
    coming = pd.DataFrame(np.nan, future, past.columns)
    if isinstance(given, pd.DataFrame):
        given = given[[find_name(column, given.columns, "column") for column in past.columns]]
    if given is not None:
        values = align(given, future, name, complete=False)
        if values.shape[1] != past.shape[1]:
            raise InputError(f"The fit has {past.shape[1]} columns of {name}, but {values.shape[1]} are given.")
        coming = values.set_axis(past.columns, axis=1)
    if (unknown := coming.isna().any(axis=1)).any():
        warn(
            DataWarning(
                f"The forecast holds the {name} at the last known value from {calendars.iso(unknown.idxmax())}."
            )
        )
    return pd.concat([past, coming], ignore_index=True).ffill()
