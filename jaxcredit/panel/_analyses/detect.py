"""Detecting events in a panel."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_fraction
from jaxcredit._base.errors import FitError, InputError, warn
from jaxcredit._base.machine import require_memory
from jaxcredit.inference._kernels.devices import on_host
from jaxcredit.panel._analyses import fit
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels import event_search, event_statistics
from jaxcredit.panel._kernels.covariance import Order
from jaxcredit.panel._kernels.event_search import Outcome
from jaxcredit.panel._kernels.event_statistics import KINDS
from jaxcredit.panel._kernels.whittle import Panel, Spec
from jaxcredit.panel._results.detection import Detection

_MOST_PASSES = 3
_FEWEST_SLOTS, _MOST_SLOTS = 8, 512


def detect(
    series: Any,
    regressors: Any = None,
    *,
    order: Order | str = "auto",
    d: float | None = None,
    slopes: str = "common",
    variances: str = "auto",
    critical_value: float | None = None,
    alpha: float = 0.05,
    temporary_changes: bool = False,
    seed: int = 0,
) -> Detection:
    """Find additive outliers (AO), innovation outliers (IO) and level shifts (LS), and fit the panel without them.

    Args:
        series: As for `fit`, and so are `regressors`, `order`, `d`, `slopes` and `variances`. An automatic order is
            chosen on the cleaned series.
        critical_value: The least |t| of an event. By default it is calibrated by simulation.
        alpha: The chance of any event in a clean Gaussian panel, for that calibration.
        temporary_changes: Also look for changes that fade by 30% a date (TC).
        seed: Sets the calibration.
    """
    require_fraction(alpha, "alpha")
    if critical_value is not None and not 2 <= critical_value < np.inf:
        raise InputError(f"critical_value must be 2 or more, and is usually 3.5 to 5; got {critical_value}.")
    data, choices = fit.pose(series, regressors, order, d, slopes, variances)
    panel, kinds, key = data.arrays(), 3 + temporary_changes, key_from(seed)
    counts = panel.cells
    freedom = float(np.median(counts) - 1 if choices.unit_variances else np.sum(counts - 1))

    def settings(cleaned: Panel, lost: np.ndarray) -> tuple[Order, float, pd.DataFrame | None]:
        table = fit.order_table(cleaned, choices, lost) if isinstance(order, str) else None
        chosen: Any = order if table is None else fit.best_order(table)
        if critical_value is not None:
            return chosen, float(critical_value), table
        model = choices.spec(chosen).model_at(fit.estimate(cleaned, choices.spec(chosen), lost).point)
        sizes = (np.array(float(counts.sum())), np.array(freedom), np.array(alpha))
        return chosen, float(event_statistics.critical_value(key, model, panel.grid.live, kinds, *sizes)), table

    # The order and the critical value depend on the fit, which depends on the events: a pass or two settles them.
    upcoming, slots = settings(panel, fit.no_loss(panel)), _first_slots(data)
    for _ in range(_MOST_PASSES):
        chosen, critical, _ = upcoming
        outcome = _search_with_room(panel, choices.spec(chosen), critical, kinds, slots)
        slots = outcome.found.events.active.shape[1]
        upcoming = settings(panel._replace(values=panel.values - outcome.found.effects), outcome.found.lost)
        if upcoming[0] == chosen and abs(upcoming[1] - critical) < 0.02:
            break

    effects = pd.DataFrame(outcome.found.effects.T[: len(data.series)], data.series.index, data.series.columns)
    result = Detection(
        fit=fit.conclude(data._replace(series=data.series - effects), choices, chosen, outcome.found.lost),
        raw_fit=fit.conclude(data, choices, chosen, fit.no_loss(panel)),
        events=_event_table(
            data, outcome, np.asarray(event_search.rival_scores(panel, choices.spec(chosen), outcome, kinds))
        ),
        effects=effects,
        critical_value=critical,
        orders=upcoming[2],
        _settled=bool(outcome.settled),
        _crowded=tuple(data.series.columns[outcome.found.crowded]),
    )
    warn(*result._concerns())
    return result


def _first_slots(data: PanelData) -> int:
    """Room for each unit's events, from a rough count of its large moves. Too little only costs another run."""
    with np.errstate(invalid="ignore"):
        large = int((data.robust_scores()[0] > 4.5).sum(axis=0).max()) // 2  # a spike makes two changes
    return min(max(_FEWEST_SLOTS, 1 << large.bit_length()), _most_slots(len(data.series)))


def _most_slots(length: int) -> int:
    return min(max(_FEWEST_SLOTS, 1 << (length // 8).bit_length()), _MOST_SLOTS)


def _search_with_room(panel: Panel, spec: Spec, critical: float, kinds: int, slots: int) -> Outcome:
    length = panel.values.shape[1]
    require_memory(250 * slots * length, "The search", "a higher critical value")
    outcome = on_host(event_search.search(panel, spec, np.array(critical), kinds, slots))
    if not np.isfinite(outcome.found.effects).all() or not np.isfinite(outcome.estimate.log_likelihood):
        raise FitError("Without its events the panel has no variation left to fit. Look for stale or constant units.")
    if outcome.found.crowded.any() and slots < _most_slots(length):
        return _search_with_room(panel, spec, critical, kinds, min(4 * slots, _most_slots(length)))
    return outcome


def _event_table(data: PanelData, outcome: Outcome, rivals: np.ndarray) -> pd.DataFrame:
    events, seen = outcome.found.events, data.arrays().seen_cells()
    unit, slot = np.nonzero(events.active)
    kind, date, names = events.kind[unit, slot], events.date[unit, slot], np.array(KINDS)
    others = np.where(np.arange(rivals.shape[2]) == kind[:, None], 0.0, rivals[unit, slot])
    runner_up = np.abs(others).argmax(axis=1)
    score = others[np.arange(len(unit)), runner_up]

    first, last = seen.argmax(axis=1)[unit], (seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1))[unit]
    notes = {
        "last date: the types cannot be told apart": date == last,
        "first date: a spike here is the same as a shift on the next": date == first,
        "the runner-up fits about as well": events.t[unit, slot] ** 2 - score**2 < 2,
    }
    columns = {
        "unit": data.series.columns[unit],
        "date": data.series.index[date],
        "type": names[kind],
        "size": events.size[unit, slot],
        "t": events.t[unit, slot],
        "runner_up": np.where(score != 0, names[runner_up], ""),
        "runner_up_t": np.where(score != 0, score, np.nan),
        "note": np.select(list(notes.values()), list(notes), ""),
    }
    return pd.DataFrame(columns)
