"""Scenarios as paths of the covariates on the dates after the last count, each with a baseline to compare it to.

Published paths seldom start on just the right date. `_rows_after_last_count` decides what to do with one that does not.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import CountData, align
from jaxcredit.defaults._data.covariates import by_period
from jaxcredit.defaults._data.future import MAX_STEPS

# The names of the two scenarios that we add to the user's.
MIX = "mix"
UNCHANGED = "unchanged covariates"

_MAX_SCENARIOS = 100  # the simulated paths of all of them are in memory at once
_BASELINE_NAME = re.compile(r"(?<![a-z])(base|baseline|basecase|central)(?![a-z])")
_LARGEST_REVISION = 0.25  # in a covariate's standard deviations: how far two vintages of the same history may differ
_WEIGHT_SUM_TOLERANCE = 1e-3  # relative, for weights that were rounded
_SATURDAY = 5  # in pandas' numbering of the days

Scenarios: TypeAlias = Mapping[str, pd.DataFrame] | pd.DataFrame | pd.Series
ScenarioWeights: TypeAlias = Mapping[str, float] | pd.Series


class Scenario(NamedTuple):
    path: pd.DataFrame  # the covariates, and any exposure, by date
    flag: str = ""  # why this may not be the path that the user meant


def prepare_scenarios(
    data: CountData, scenarios: Scenarios, weights: ScenarioWeights | None, replay: bool
) -> tuple[dict[str, Scenario], pd.Series]:
    """Each scenario by name, all on the same coming dates; and their weights, which sum to one."""
    tables = _tables_by_name(scenarios)
    prepared = {name: _prepare_scenario(data, name, table, replay) for name, table in tables.items()}
    lengths = {name: len(scenario.path) for name, scenario in prepared.items()}
    if len(set(lengths.values())) > 1:
        named_lengths = listing(f"{name} ({length})" for name, length in lengths.items())
        raise InputError(f"The scenarios must cover the same dates, but their lengths differ: {named_lengths}.")
    if all(scenario.path.columns.empty for scenario in prepared.values()):
        warn(DataWarning("The fit has no covariates, so the scenarios change nothing."))
    return prepared, _normalized_weights(_weights_in(tables) if weights is None else weights, list(tables))


def baselines(names: list[str]) -> dict[str, str]:
    """What each scenario is compared with.

    If just one is named like a baseline, the others are compared with it, and it with unchanged covariates. Otherwise
    all are compared with unchanged covariates.
    """
    named_as_baseline = [name for name in names if _BASELINE_NAME.search(fold_name(name))]
    baseline = named_as_baseline[0] if len(named_as_baseline) == 1 else UNCHANGED
    return {name: UNCHANGED if name == baseline else baseline for name in names}


def unchanged_scenario(data: CountData, future: pd.Index) -> Scenario:
    """The covariates and the exposure, held at their last values."""
    last_values = {}
    if data.covariates is not None:
        last_values = data.covariates.iloc[-1].to_dict()
    if data.exposure is not None:
        last_values["exposure"] = data.exposure.iloc[-1]
    return Scenario(pd.DataFrame(last_values, future))


def require_frequent_enough(name: str, dates: pd.Index, index: pd.Index) -> None:
    """Refuse a scenario whose `dates` are further apart than those of the counts' `index`."""
    path_frequency = calendars.frequency(dates)
    count_frequency = calendars.frequency(index)
    if path_frequency is None or count_frequency is None:
        return
    if calendars.PERIODS_A_YEAR[path_frequency] < calendars.PERIODS_A_YEAR[count_frequency]:
        path_period = calendars.period_name(dates)
        count_period = calendars.period_name(index)
        raise InputError(
            f"The scenario {name} is a {path_period}ly path, but there is a count for every {count_period}. Give it a "
            f"row for each {count_period}, or add up the counts by {path_period}."
        )


def _tables_by_name(scenarios: Scenarios) -> dict[str, pd.DataFrame]:
    if isinstance(scenarios, pd.DataFrame) and scenarios.index.nlevels == 2:
        scenarios = {name: rows.droplevel(0) for name, rows in scenarios.groupby(level=0, sort=False)}
    elif isinstance(scenarios, pd.DataFrame | pd.Series):
        scenarios = {"scenario": scenarios}
    if (
        not isinstance(scenarios, Mapping)
        or not 1 <= len(scenarios) <= _MAX_SCENARIOS
        or MIX in scenarios
        or UNCHANGED in scenarios
    ):
        raise InputError(
            f"scenarios must map 1 to {_MAX_SCENARIOS} names, other than {MIX!r} and {UNCHANGED!r}, to tables of "
            "covariates."
        )
    return {str(name): calendars.in_order(pd.DataFrame(table), str(name)) for name, table in scenarios.items()}


def _prepare_scenario(data: CountData, name: str, table: pd.DataFrame, replay: bool) -> Scenario:
    table = _columns_of_fit(data, table)
    flag = ""
    if calendars.is_dated(table.index) and calendars.is_dated(data.counts.index):
        table, flag = _rows_after_last_count(data, name, table, replay)
    if not 1 <= len(table) <= MAX_STEPS:
        raise InputError(
            f"The scenario {name} must cover 1 to {MAX_STEPS:,} dates after the last count, not {len(table):,}."
        )

    future = calendars.following(data.counts.index, len(table))
    path = align(table.set_axis(future), future, f"scenario {name}", allow_missing=True)
    path = path.set_axis(table.columns, axis=1)
    for column, values in path.items():
        missing = ~np.isfinite(values.to_numpy())
        if missing.any():
            raise InputError(
                f"The scenario {name} has no {column} for {calendars.name_dates(table.index[missing])}. Fill those in."
            )
    return Scenario(path, flag)


def _columns_of_fit(data: CountData, table: pd.DataFrame) -> pd.DataFrame:
    """The fit's covariates under the fit's names; and the table's exposure, if both it and the fit have one."""
    names = [] if data.covariates is None else list(data.covariates.columns)
    sources = [find_name(name, table.columns, "scenario column") for name in names]
    for column in table.columns:
        if data.exposure is not None and fold_name(column) == "exposure":
            names.append("exposure")
            sources.append(column)
    return table[sources].set_axis(names, axis=1)


def _rows_after_last_count(data: CountData, name: str, table: pd.DataFrame, replay: bool) -> Scenario:
    """The rows of a dated path that are to follow the last count, one for each period. They keep their own dates."""
    index = data.counts.index
    require_frequent_enough(name, table.index, index)
    frequency = calendars.calendar_of(index) or "D"
    given = by_period(table, frequency)
    if calendars.frequency(index) == "D" and calendars.on_weekdays(index):
        given = given[given.index.day_of_week < _SATURDAY]
    path = _without_blank_ends(given)
    if len(path) == 0:
        return Scenario(path)

    next_period = calendars.as_periods(calendars.following(index, 1), frequency)[0]
    first = path.index[0]
    last = path.index[-1]
    replayed = replay or last < next_period
    blanks = given.index.difference(path.index)
    if not replayed:
        blanks = blanks[blanks >= next_period]  # earlier rows would not have been used
    if len(blanks):
        warn(DataWarning(f"The scenario {name} has a blank on {calendars.name_dates(blanks)}, which is left out."))

    if first == next_period:
        return Scenario(path)
    if replayed:
        reason = f"{name}, dated {calendars.span(first, last)}," if replay else f"{name} lies in the past, so it"
        warn(DataWarning(f"The scenario {reason} is replayed from the date after the last count."))
        return Scenario(path)
    if first > next_period:
        raise InputError(
            f"The scenario {name} starts on {calendars.iso(first)}, which leaves a gap after the last count: "
            f"nothing is given for {calendars.span(next_period, first - 1)}. Add those dates to it, or start "
            "it at once with --replay (replay=True)."
        )
    overlap = path.loc[: next_period - 1]
    return Scenario(path.loc[next_period:], _overlap_flag(data, name, overlap))


def _without_blank_ends(table: pd.DataFrame) -> pd.DataFrame:
    """Lags and differences leave blanks at the ends of a path. Any in the middle stay, and are refused later."""
    covariates = table.drop(columns="exposure", errors="ignore")
    complete_rows = np.flatnonzero(covariates.notna().all(axis=1))
    if len(complete_rows) == 0:
        return table
    return table.iloc[complete_rows[0] : complete_rows[-1] + 1]


def _overlap_flag(data: CountData, name: str, overlap: pd.DataFrame) -> str:
    """The flag of a path that loses these rows, because their dates already have counts.

    If the rows only repeat the history, as those of published paths do, nothing is lost. That gives a warning, and no
    flag.
    """
    differs = np.zeros(len(overlap), bool)
    if data.covariates is not None:
        history = by_period(data.covariates, overlap.index.freq).reindex(overlap.index)
        distances = (overlap[history.columns] - history).abs() / data.covariates.std()
        differs = (distances > _LARGEST_REVISION).any(axis=1).to_numpy()
    if not differs.any():
        warn(
            DataWarning(
                f"The scenario {name} overlaps the counts on {calendars.span(overlap.index[0], overlap.index[-1])}. "
                "There it only repeats the history, so it is used from the date after the last count."
            )
        )
        return ""
    lost = overlap.index[np.argmax(differs) :]
    day_before = lost[0].asfreq("D", "start") - 1
    return (
        f"it leaves out {plural(len(lost), 'date')} of its path that overlap the counts, "
        f"{calendars.span(lost[0], lost[-1])}. Run the whole path from the last count on with --replay "
        f"(replay=True), or end the counts with --to {calendars.iso(day_before)}"
    )


def _weights_in(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    """The weights in the tables' `weight` columns, or equal ones if no table has any."""
    weights = {}
    for name, table in tables.items():
        values = table.filter(regex="(?i)^weight$").stack().dropna().unique()
        if len(values) > 1:
            raise InputError("A scenario's weight must be the same on all its dates.")
        if len(values) == 1:
            weights[name] = values[0]
    return weights or dict.fromkeys(tables, 1.0)


def _normalized_weights(weights: ScenarioWeights, names: list[str]) -> pd.Series:
    by_name = pd.Series({str(name): weight for name, weight in dict(weights).items()}, dtype=float).reindex(names)
    if not (np.isfinite(by_name) & (by_name >= 0)).all() or not by_name.any():
        raise InputError(f"Give each of {listing(names)} a weight that is not negative, or give none.")
    total = by_name.sum()
    shares_or_percentages = np.isclose(total, [1, 100], rtol=_WEIGHT_SUM_TOLERANCE).any()
    if by_name.nunique() > 1 and not shares_or_percentages:
        warn(DataWarning(f"The scenarios' weights sum to {total:g}, and are scaled to sum to 1."))
    return by_name / total
