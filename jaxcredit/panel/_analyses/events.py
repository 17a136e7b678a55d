"""From a finished search to a `Detection`: the tables of the units' events and of the market's, with p-values.

Until `_labelled`, units and dates are positions. A table also has the column `shorter_side`: the number of the unit's
values before the event, or from the event on, whichever is fewer.
"""

import numpy as np
import pandas as pd

from jaxcredit.panel._analyses import significance
from jaxcredit.panel._analyses.search_passes import FinishedSearch
from jaxcredit.panel._analyses.significance import TailPosterior
from jaxcredit.panel._data.assumptions import whitening_filter
from jaxcredit.panel._kernels import event_search
from jaxcredit.panel._kernels.event_statistics import KINDS
from jaxcredit.panel._kernels.panel_arrays import ByCell
from jaxcredit.panel._results.detection import FIRST_DATE_NOTE, LAST_DATE_NOTE, MARKET_COLUMNS, Detection
from jaxcredit.panel._results.panel_fit import PanelFit

_CLOSE_RUNNER_UP = 2  # a difference in t². The likelihood ratio of the two types is then below e

# An event in the market's series counts only if most units show it, by this many of their standard deviations.
_LEAST_MEDIAN_MOVE = 2
_MEDIAN_ABSOLUTE_CHANGE = 0.9539  # of standard normal white noise: 0.6745 √2
_MARKET_EVENT_DATES = 3  # its own date and the next two, whose innovations it disturbs


def make_detection(
    search: FinishedSearch,
    *,
    fit: PanelFit,
    raw_fit: PanelFit,
    orders: pd.DataFrame | None,
    standardised_errors: ByCell,
    factors: int = 0,
) -> Detection:
    """`standardised_errors` are the units' innovations in standard deviations, with NaN at each event."""
    dates = raw_fit.series.index
    names = raw_fit.series.columns
    tails = significance.fit_tails(standardised_errors, search.critical_value)

    table = _event_table(search)
    in_market_series = table["unit"] == len(names)
    events = _labelled(table[~in_market_series], search, tails, dates)
    market_events = _labelled(_market_table(table[in_market_series], search, raw_fit.residuals()), search, tails, dates)
    expected_events = significance.expected_events(tails, search.critical_value, float(search.panel.cells.sum()))
    return Detection(
        fit=fit,
        raw_fit=raw_fit,
        events=events.assign(unit=names[events["unit"]]),
        effects=search.effects_on(raw_fit.series),
        critical_value=search.critical_value,
        orders=orders,
        _settled=bool(search.state.settled),
        _crowded=tuple(names[search.state.events.out_of_slots[: len(names)]]),
        factors=factors,
        _market=market_events[MARKET_COLUMNS],
        _tails=(tails.degrees_of_freedom, expected_events),
    )


def _event_table(search: FinishedSearch) -> pd.DataFrame:
    """One row an event, the market series' too, with the type that fits next best on its date."""
    slots = search.state.events.slots
    unit, slot = np.nonzero(slots.active)
    kind = slots.kind[unit, slot]
    date = slots.date[unit, slot]
    t = slots.t[unit, slot]

    request = search.request
    specification = request.options.specification(search.order)
    t_by_kind = np.asarray(event_search.t_of_each_kind(search.panel, specification, search.state, request.kind_count))
    t_of_others = np.where(np.arange(request.kind_count) == kind[:, None], 0.0, t_by_kind[unit, slot])
    runner_up = np.abs(t_of_others).argmax(axis=1)
    runner_up_t = t_of_others[np.arange(len(unit)), runner_up]
    has_runner_up = runner_up_t != 0  # on a unit's last date only a spike is allowed

    observed = search.panel.observed_mask()
    values_before = observed.cumsum(axis=1)[unit, date] - 1
    values_from = observed.sum(axis=1)[unit] - values_before
    notes = {  # the first that applies
        LAST_DATE_NOTE: values_from == 1,
        FIRST_DATE_NOTE: values_before == 0,
        "the runner-up fits about as well": t**2 - runner_up_t**2 < _CLOSE_RUNNER_UP,
    }
    type_names = np.array(KINDS)
    columns = {
        "unit": unit,
        "date": date,
        "type": type_names[kind],
        "size": slots.size[unit, slot],
        "t": t,
        "runner_up": np.where(has_runner_up, type_names[runner_up], ""),
        "runner_up_t": np.where(has_runner_up, runner_up_t, np.nan),
        "note": np.select(list(notes.values()), list(notes), ""),
        "shorter_side": np.minimum(values_before, values_from),
    }
    return pd.DataFrame(columns)


def _market_table(candidates: pd.DataFrame, search: FinishedSearch, residuals: pd.DataFrame) -> pd.DataFrame:
    """The market series' events that most units show, and the dates on which most units jumped in both directions.

    A jump in both directions leaves the median unit where it was, so it shows only in the median of the sizes.
    """
    weights = search.state.weights
    length = len(residuals)
    median_moves = np.zeros(length) if weights is None else weights.median_moves[:length]

    usual_scale = float(residuals.diff().abs().median().median() / _MEDIAN_ABSOLUTE_CHANGE)
    most_units_moved = median_moves[candidates["date"]] > _LEAST_MEDIAN_MOVE
    is_large_shift = (candidates["type"] == "LS") & (candidates["size"].abs() > _LEAST_MEDIAN_MOVE * usual_scale)
    confirmed = candidates[most_units_moved | is_large_shift]

    covered_dates = confirmed["date"].to_numpy()[:, None] + np.arange(_MARKET_EVENT_DATES)
    is_covered = np.isin(np.arange(length), covered_dates)
    is_rising = median_moves >= np.r_[0, median_moves[:-1]]  # the echo on the next date is not another jump
    jump_dates = np.flatnonzero((median_moves > search.critical_value) & is_rising & ~is_covered)
    jumps = pd.DataFrame(
        {
            "date": jump_dates,
            "type": "AO",
            "size": residuals.iloc[jump_dates].median(axis=1).to_numpy(),
            "t": median_moves[jump_dates],
            "note": "most units jumped, not all the same way",
            "shorter_side": 1,
        }
    )
    table = confirmed[jumps.columns]
    if len(jumps):
        table = pd.concat([table, jumps])
    return table.sort_values("date", ignore_index=True)


def _labelled(table: pd.DataFrame, search: FinishedSearch, tails: TailPosterior, dates: pd.Index) -> pd.DataFrame:
    """With dates in place of their positions, and with p-values."""
    request = search.request
    process = request.options.specification(search.order).compiled_process(search.state.estimate.point)
    whitening = whitening_filter(process, len(dates))
    if_shift = significance.shift_concentration(whitening, table["shorter_side"].to_numpy(int))
    concentration = np.where(table["type"] == "LS", if_shift, 1.0)

    cells = float(search.panel.cells.sum())
    statistics = request.kind_count * cells
    if request.critical_value is None:
        statistics = np.clip(
            significance.independent_statistics(search.critical_value, request.alpha), cells, statistics
        )
    p_values = significance.p_values(tails, table["t"].to_numpy(float), concentration, cells, statistics)
    labelled = table.drop(columns="shorter_side").assign(date=dates[table["date"].to_numpy(int)], p_value=p_values)
    return labelled.reset_index(drop=True)
