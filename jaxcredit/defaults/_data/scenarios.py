"""Scenarios as paths of the covariates on the dates after the last count, each with a baseline to compare it to."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import CountData, align
from jaxcredit.defaults._data.covariates import by_period
from jaxcredit.defaults._data.future import MAX_STEPS

MIX, UNCHANGED, MAX_SCENARIOS = "mix", "unchanged covariates", 100

_BASELINE = re.compile(r"(?<![a-z])(base|baseline|basecase|central)(?![a-z])")
_REVISION = 0.25  # in a covariate's standard deviations: how far two vintages of the same history may differ


class Scenario(NamedTuple):
    path: pd.DataFrame  # the covariates, and any exposure
    flag: str  # why this is not the path that the user meant; empty if it is


def split_scenarios(
    data: CountData, scenarios: Any, weights: Any, replay: bool
) -> tuple[dict[str, Scenario], pd.Series]:
    """Each scenario by name, and weights that sum to one."""
    if isinstance(scenarios, pd.DataFrame) and scenarios.index.nlevels == 2:
        scenarios = {name: part.droplevel(0) for name, part in scenarios.groupby(level=0, sort=False)}
    elif isinstance(scenarios, pd.DataFrame | pd.Series):
        scenarios = {"scenario": scenarios}
    if (
        not isinstance(scenarios, Mapping)
        or not 1 <= len(scenarios) <= MAX_SCENARIOS
        or {MIX, UNCHANGED} & set(scenarios)
    ):
        raise InputError(
            f"scenarios must map 1 to {MAX_SCENARIOS} names, other than {MIX!r} and {UNCHANGED!r}, to tables of "
            "covariates."
        )
    tables = {str(name): calendars.in_order(pd.DataFrame(each), str(name)) for name, each in scenarios.items()}
    found = {name: _scenario(data, name, table, replay) for name, table in tables.items()}
    if len({len(each.path) for each in found.values()}) > 1:
        lengths = listing(f"{name} ({len(each.path)})" for name, each in found.items())
        raise InputError(f"The scenarios must cover the same dates, but their lengths differ: {lengths}.")
    if all(each.path.columns.empty for each in found.values()):
        warn(DataWarning("The fit has no covariates, so the scenarios change nothing."))
    return found, _weights(tables, weights)


def baselines(names: list[str]) -> dict[str, str]:
    """What each scenario is compared with: the one that is named as the baseline, or else unchanged covariates."""
    named = [name for name in names if _BASELINE.search(fold_name(name))]
    common = named[0] if len(named) == 1 else UNCHANGED
    return {name: UNCHANGED if name == common else common for name in names}


def unchanged_path(data: CountData, future: pd.Index) -> pd.DataFrame:
    """The covariates and the exposure, held at their last values."""
    columns = [each for each in (data.covariates, data.exposure) if each is not None]
    return pd.DataFrame(dict(pd.concat(columns, axis=1).iloc[-1]) if columns else {}, future)


def require_frequent_enough(name: str, dates: pd.Index, index: pd.Index) -> None:
    """Refuse a path whose dates are further apart than those of the counts."""
    own, needed = calendars.frequency(dates), calendars.frequency(index)
    if own and needed and calendars.PERIODS_A_YEAR[own] < calendars.PERIODS_A_YEAR[needed]:
        slow, fast = calendars.period_name(dates), calendars.period_name(index)
        raise InputError(
            f"The scenario {name} is a {slow}ly path, but there is a count for every {fast}. Give it a row for each "
            f"{fast}, or add up the counts by {slow}."
        )


def _scenario(data: CountData, name: str, table: pd.DataFrame, replay: bool) -> Scenario:
    wanted = [] if data.covariates is None else list(data.covariates.columns)
    sized = [] if data.exposure is None else [column for column in table if fold_name(column) == "exposure"]
    table = table[[*(find_name(column, table.columns, "scenario column") for column in wanted), *sized]]
    table = table.set_axis([*wanted, *["exposure"] * len(sized)], axis=1)
    index, flag = data.counts.index, ""
    if calendars.is_dated(table.index) and calendars.is_dated(index):
        table, flag = _coming_rows(data, name, table, replay)
    if not 1 <= len(table) <= MAX_STEPS:
        raise InputError(
            f"The scenario {name} must cover 1 to {MAX_STEPS:,} dates after the last count, not {len(table):,}."
        )
    future = calendars.following(index, len(table))
    path = align(table.set_axis(future), future, f"scenario {name}", complete=False).set_axis(table.columns, axis=1)
    for column, values in path.items():
        if (absent := ~np.isfinite(values.to_numpy())).any():
            raise InputError(
                f"The scenario {name} has no {column} for {calendars.name_dates(table.index[absent])}. Fill those in."
            )
    return Scenario(path, flag)


def _coming_rows(data: CountData, name: str, table: pd.DataFrame, replay: bool) -> tuple[pd.DataFrame, str]:
    """The rows of a dated path that will follow the last count, one for each period; and the path's flag."""
    index = data.counts.index
    require_frequent_enough(name, table.index, index)
    code = calendars.calendar_of(index) or "D"
    table = by_period(table, code)
    if calendars.frequency(index) == "D" and calendars.on_weekdays(index):
        table = table[table.index.day_of_week < 5]
    next_period = calendars.own_periods(calendars.following(index, 1), code)[0]
    given = table.index
    table = _without_blank_ends(table)
    if not len(table):
        return table, ""
    dropped = given.difference(table.index)
    all_used = replay or table.index[-1] < next_period
    if len(dropped := dropped if all_used else dropped[dropped >= next_period]):
        warn(DataWarning(f"The scenario {name} has a blank on {calendars.name_dates(dropped)}: left out."))
    dates = calendars.span(table.index[0], table.index[-1])
    if table.index[-1] < next_period and not replay:
        warn(
            DataWarning(f"The scenario {name} lies in the past, so it is replayed from the date after the last count.")
        )
    elif table.index[0] != next_period and replay:
        warn(DataWarning(f"The scenario {name}, dated {dates}, is replayed from the date after the last count."))
    elif table.index[0] > next_period:
        raise InputError(
            f"The scenario {name} starts on {calendars.iso(table.index[0])}, which leaves a gap after the last count: "
            f"nothing is given for {calendars.span(next_period, table.index[0] - 1)}. Add those dates to it, or start "
            "it at once with --replay (replay=True)."
        )
    elif table.index[0] < next_period:
        return table.loc[next_period:], _overlap_flag(data, name, table.loc[: next_period - 1])
    return table, ""


def _without_blank_ends(table: pd.DataFrame) -> pd.DataFrame:
    """Lags and differences leave blanks at the ends of a path. Any in the middle are faults."""
    covariates = table.drop(columns="exposure", errors="ignore")
    complete = np.flatnonzero(covariates.notna().all(axis=1))
    return table.iloc[complete[0] : complete[-1] + 1] if len(complete) else table


def _overlap_flag(data: CountData, name: str, overlap: pd.DataFrame) -> str:
    """Name the dates that already have counts. If they only repeat the history, as published paths do, none is lost."""
    differs = np.zeros(len(overlap), bool)
    if data.covariates is not None:
        history = by_period(data.covariates, overlap.index.freq).reindex(overlap.index)
        gaps = (overlap[history.columns] - history).abs() / data.covariates.std()
        differs = (gaps > _REVISION).any(axis=1).to_numpy()
    if not differs.any():
        warn(
            DataWarning(
                f"The scenario {name} overlaps the counts on {calendars.span(overlap.index[0], overlap.index[-1])}. "
                "There it only repeats the history, so it is used from the date after the last count."
            )
        )
        return ""
    first = overlap.index[np.argmax(differs)]
    return (
        f"it leaves out {plural(len(overlap.loc[first:]), 'date')} of its path that overlap the counts, "
        f"{calendars.span(first, overlap.index[-1])}. Run the whole path from the last count on with --replay "
        f"(replay=True), or end the counts with --to {calendars.iso(first.asfreq('D', 'start') - 1)}"
    )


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
