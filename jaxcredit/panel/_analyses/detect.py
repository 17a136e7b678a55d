"""Detecting events in a panel."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import key_from, require_fraction
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit.inference.internal_kernels import CoreBatchSize, choose_batch_size, on_host
from jaxcredit.panel._analyses import fit, significance
from jaxcredit.panel._analyses.events import event_table, market_table
from jaxcredit.panel._data.assumptions import Scores, innovations, whitening
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels import event_search, event_statistics, weighting, whittle
from jaxcredit.panel._kernels.covariance import Order
from jaxcredit.panel._kernels.event_search import Outcome
from jaxcredit.panel._kernels.volatility import FEWEST_FOR_A_MARKET, Common
from jaxcredit.panel._kernels.whittle import Panel, Spec
from jaxcredit.panel._results.detection import MARKET_COLUMNS, Detection
from jaxcredit.panel._results.panel_fit import PanelFit

_MOST_PASSES = 3
# A shock raises the volatility after it, and so its own two-sided scale. In GARCH simulations that shortens the tail
# of a statistic about as much as being one of 250 values in its sigma.
_LOCAL_FREEDOM = 250.0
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
    errors: str = "auto",
    seasonal: float | str | None = "auto",
) -> Detection:
    """Find additive outliers (AO), innovation outliers (IO) and level shifts (LS), and fit the panel without them.

    Args:
        series: As for `fit`, and so are `regressors`, `order`, `d`, `slopes`, `variances` and `seasonal`. An automatic
            order is chosen on the cleaned series.
        critical_value: The least |t| of an event. By default it is calibrated by simulation.
        alpha: The chance of any event in a clean Gaussian panel, for that calibration.
        temporary_changes: Also look for changes that fade by 30% a date (TC).
        seed: Sets the calibration.
        errors: "paper" for normal, independent units of constant variance. "robust" scales each statistic by its
            unit's local volatility, takes out what the units have in common, and reports a move of them all as one
            market event. "auto" takes the paper's unless a test rejects them. Both of those set stale units aside.
    """
    require_fraction(alpha, "alpha")
    if critical_value is not None and not 2 <= critical_value < np.inf:
        raise InputError(f"critical_value must be 2 or more, and is usually 3.5 to 5; got {critical_value}.")
    data, choices = fit.pose(series, regressors, order, d, slopes, variances, errors, seasonal)
    panel = data.arrays()
    request = _Request(choices, order, critical_value, alpha, 3 + temporary_changes, key_from(seed))
    first = request.plan(panel, fit.no_loss(panel), calibrate=False)
    residuals = _residuals(data, first.estimate.slopes)
    changes = Scores.of(innovations(first.model, residuals), changes=True)
    objection = changes.objection() if errors == "auto" else ""
    if errors != "robust" and not objection:
        result = _under_the_papers_errors(data, request, first)
        # The cleaned innovations show a short burst better than the raw ones' changes do.
        objection = _cleaned_scores(result).objection() if errors == "auto" else ""
    if errors == "robust" or objection:
        loadings = (
            changes.loadings() if residuals.shape[1] >= FEWEST_FOR_A_MARKET else changes.deviations[:, None][:, :0]
        )
        result = _under_robust_errors(data, request, first, residuals, loadings)
        result = dataclasses.replace(result, _objection=objection)
    warn(*result._concerns())
    return result


class _Plan(NamedTuple):
    order: Order
    table: pd.DataFrame | None
    estimate: whittle.Estimate
    model: Any
    critical: float


class _Request(NamedTuple):
    choices: fit.Choices
    order: Order | str
    critical_value: float | None
    alpha: float
    kinds: int
    key: Any
    freedom: float | None = None  # of sigma, where it is not that of the cells

    def plan(self, cleaned: Panel, lost: np.ndarray, calibrate: bool = True) -> _Plan:
        table = fit.order_table(cleaned, self.choices, lost) if isinstance(self.order, str) else None
        order: Any = self.order if table is None else fit.best_order(table)
        estimate = fit.estimate(cleaned, self.choices.spec(order), lost)
        plan = _Plan(order, table, estimate, self.choices.spec(order).model_at(estimate.point), np.nan)
        return self.calibrated(plan, cleaned) if calibrate else plan

    def calibrated(self, plan: _Plan, panel: Panel) -> _Plan:
        if self.critical_value is not None:
            return plan._replace(critical=float(self.critical_value))
        counts = panel.cells
        freedom = float(np.median(counts) - 1 if self.choices.unit_variances else np.sum(counts - 1))
        sizes = (
            np.array(float(counts.sum())),
            np.array(self.freedom or freedom),
            np.array(self.alpha),
        )
        return plan._replace(
            critical=float(event_statistics.critical_value(self.key, plan.model, panel.grid.live, self.kinds, *sizes))
        )


def _residuals(data: PanelData, slopes: np.ndarray) -> pd.DataFrame:
    return data.adjusted - np.einsum("nrt,nr->tn", data.design(), slopes)


def _settle(
    panel: Panel, request: _Request, upcoming: _Plan, slots: int, common: Common | None = None
) -> tuple[_Plan, Outcome, _Plan]:
    """The order and the critical value depend on the fit, which depends on the events: a pass or two settles them."""
    for _ in range(_MOST_PASSES):
        plan = upcoming
        outcome = _search_with_room(
            panel, request.choices.spec(plan.order), plan.critical, request.kinds, slots, common
        )
        slots, cleaned = (
            outcome.found.events.active.shape[1],
            panel._replace(values=panel.values - outcome.found.effects),
        )
        if outcome.weights is not None:
            cleaned = on_host(weighting.own_parts(cleaned, outcome.weights))
        upcoming = request.plan(cleaned, outcome.found.lost)
        if upcoming.order == plan.order and abs(upcoming.critical - plan.critical) < 0.02:
            break
    return plan, outcome, upcoming


def _under_the_papers_errors(data: PanelData, request: _Request, first: _Plan) -> Detection:
    panel, choices = data.arrays(), request.choices
    plan, outcome, last = _settle(panel, request, request.calibrated(first, panel), _first_slots(data))
    cleaned = fit.conclude(_without(data, outcome), choices, plan.order, outcome.found.lost)
    raw = fit.conclude(data, choices, plan.order, fit.no_loss(panel))
    scores = (innovations(cleaned.model, cleaned.residuals()) / cleaned.sigma.to_numpy()).T
    events = outcome.found.events
    scores[np.nonzero(events.active)[0], events.date[events.active]] = np.nan
    return _conclude(panel, request, plan, outcome, scores, cleaned, raw, last.table)


def _cleaned_scores(found: Detection) -> Scores:
    """With each event's own innovation put back, so that many events in one stretch still show."""
    values, table = innovations(found.model, found.fit.residuals()), found.effects
    cells = table.index.get_indexer(found.events["date"]), table.columns.get_indexer(found.events["unit"])
    values[cells] += found.events["size"].to_numpy(float)
    return Scores.of(values, changes=False)


def _under_robust_errors(
    data: PanelData, request: _Request, first: _Plan, residuals: pd.DataFrame, loadings: np.ndarray
) -> Detection:
    units, choices = data.series.shape[1], request.choices
    panel = _with_market(data, residuals, first.estimate.slopes) if loadings.size else data.arrays()
    common = Common(np.pad(loadings, ((0, len(panel.values) - units), (0, 0))), np.arange(len(panel.values)) < units)
    own = request._replace(choices=dataclasses.replace(choices, unit_variances=units > 1), freedom=_LOCAL_FREEDOM)
    # A weak autoregression in the raw fit may only mimic a crisis, so the search starts without it.
    start = first._replace(order=(0, 0)) if isinstance(request.order, str) and _is_weak(first.model) else first
    slots = min(1 << (len(residuals) // 150).bit_length() + 1, _most_slots(len(residuals)))
    nothing = fit.no_loss(panel)[:units]
    (plan, outcome, _), (raw, _) = run_in_threads(
        lambda: _settle(panel, own, own.calibrated(start, panel), max(slots, _FEWEST_SLOTS), common),
        lambda: fit.fit_robustly(data, choices, start.order, nothing),
    )
    cleaned, table = fit.fit_robustly(_without(data, outcome), choices, request.order, outcome.found.lost[:units])
    raw = raw if raw.order == cleaned.order else fit.fit_robustly(data, choices, cleaned.order, nothing)[0]
    assert outcome.weights is not None
    result = _conclude(panel, own, plan, outcome, outcome.weights.scores, cleaned, raw, table)
    return dataclasses.replace(result, factors=loadings.shape[1])


def _is_weak(model: Any) -> bool:
    return bool(np.sum(whitening(model, 50)[1:] ** 2) < 0.05)


def _with_market(data: PanelData, residuals: pd.DataFrame, slopes: np.ndarray) -> Panel:
    """With the units' median as one more unit, last."""
    centred = residuals - residuals.median()
    scales = centred.abs().where(centred != 0).median()
    market = (centred / scales).median(axis=1).where(centred.count(axis=1) >= FEWEST_FOR_A_MARKET) * scales.median()
    regressors = {name: each.mean(axis=1) if each.ndim == 2 else each for name, each in data.regressors.items()}
    market += sum(slope * each for slope, each in zip(np.median(slopes, axis=0), regressors.values(), strict=True))

    def joined(table: pd.DataFrame, column: pd.Series) -> pd.DataFrame:
        return pd.concat([table, column], axis=1, ignore_index=True)

    tables = {
        name: joined(each, regressors[name]) if each.ndim == 2 else each for name, each in data.regressors.items()
    }
    return PanelData(joined(data.adjusted, market), tables, ()).arrays()


def _without(data: PanelData, outcome: Outcome) -> PanelData:
    return data._replace(series=data.series - outcome.found.effects.T[: len(data.series), : data.series.shape[1]])


def _conclude(
    panel: Panel,
    request: _Request,
    plan: _Plan,
    outcome: Outcome,
    scores: np.ndarray,
    cleaned: PanelFit,
    raw: PanelFit,
    orders: pd.DataFrame | None,
) -> Detection:
    index, names, spec = raw.series.index, raw.series.columns, request.choices.spec(plan.order)
    table = event_table(panel, outcome, np.asarray(event_search.rival_scores(panel, spec, outcome, request.kinds)))
    breadth = np.zeros(len(index)) if outcome.weights is None else outcome.weights.breadth[: len(index)]
    market = market_table(table[table["unit"] == len(names)], breadth, raw.residuals(), plan.critical)
    law, cells = significance.fit_tails(scores[: len(names)], plan.critical), float(panel.cells.sum())
    tests = -np.log1p(-request.alpha) / (2 * special.ndtr(-plan.critical)) if request.critical_value is None else np.inf
    filtered = whitening(spec.model_at(outcome.estimate.point), len(index))

    def labelled(rows: pd.DataFrame) -> pd.DataFrame:
        spread = np.where(
            rows["type"] == "LS", significance.shift_concentration(filtered, rows["side"].to_numpy(int)), 1.0
        )
        chances = significance.p_values(
            law, rows["t"].to_numpy(float), spread, cells, np.clip(tests, cells, request.kinds * cells)
        )
        return (
            rows.drop(columns="side")
            .assign(date=index[rows["date"].to_numpy(int)], p_value=chances)
            .reset_index(drop=True)
        )

    events = labelled(table[table["unit"] < len(names)])
    return Detection(
        fit=cleaned,
        raw_fit=raw,
        events=events.assign(unit=names[events["unit"]]),
        effects=pd.DataFrame(outcome.found.effects.T[: len(index), : len(names)], index, names),
        critical_value=plan.critical,
        orders=orders,
        _settled=bool(outcome.settled),
        _crowded=tuple(names[outcome.found.crowded[: len(names)]]),
        _market=labelled(market)[MARKET_COLUMNS],
        _tails=(law.freedom, significance.events_by_chance(law, plan.critical, cells)),
    )


def _first_slots(data: PanelData) -> int:
    """Room for each unit's events, from a rough count of its large moves. Too little only costs another run."""
    with np.errstate(invalid="ignore"):
        large = int((data.robust_scores()[0] > 4.5).sum(axis=0).max()) // 2  # a spike makes two changes
    return min(max(_FEWEST_SLOTS, 1 << large.bit_length()), _most_slots(len(data.series)))


def _most_slots(length: int) -> int:
    return min(max(_FEWEST_SLOTS, 1 << (length // 8).bit_length()), _MOST_SLOTS)


def _search_with_room(
    panel: Panel, spec: Spec, critical: float, kinds: int, slots: int, common: Common | None
) -> Outcome:
    length = panel.values.shape[1]
    require_memory(250 * slots * length, "The search", "a higher critical value")
    arguments = (panel, spec, np.array(critical), kinds, slots, common)
    batch_size = choose_batch_size(
        CoreBatchSize(1), len(panel.values), lambda size: (event_search.search, *arguments, size)
    )
    outcome = on_host(event_search.search(*arguments, batch_size))
    if not np.isfinite(outcome.found.effects).all() or not np.isfinite(outcome.estimate.log_likelihood):
        raise FitError("Without its events the panel has no variation left to fit. Look for stale or constant units.")
    if outcome.found.crowded.any() and slots < _most_slots(length):
        return _search_with_room(panel, spec, critical, kinds, min(4 * slots, _most_slots(length)), common)
    return outcome
