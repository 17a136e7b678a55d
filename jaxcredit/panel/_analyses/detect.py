"""Detecting events in a panel.

`detect` makes a preliminary fit, and tests the paper's assumptions on it. It then searches under the paper's errors or
under robust ones (`search_passes`), fits the series with and without their events (`estimation`), and labels what it
found (`events`).
"""

import dataclasses

import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_fraction
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit.panel._analyses import estimation, search_passes
from jaxcredit.panel._analyses.events import make_detection
from jaxcredit.panel._analyses.options import ErrorsOption, OrderOption, SlopesOption, VariancesOption, check_input
from jaxcredit.panel._analyses.search_passes import FinishedSearch, PanelSearchRequest, PreliminaryFit
from jaxcredit.panel._data import assumptions
from jaxcredit.panel._data.alignment import RegressorsLike, TableLike
from jaxcredit.panel._data.assumptions import StandardisedInnovations
from jaxcredit.panel._data.robust_scale import median_nonzero_size
from jaxcredit.panel._data.seasons import SeasonalOption
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels.common_factors import FEWEST_FOR_A_MARKET, FactorStructure
from jaxcredit.panel._kernels.event_statistics import count_kinds
from jaxcredit.panel._model.arfima import ARFIMA
from jaxcredit.panel._results.detection import Detection

# A shock raises the volatility after it, and so its own two-sided scale. In GARCH simulations that shortens the tail of
# a statistic about as much as estimating sigma with this many degrees of freedom.
_LOCAL_DEGREES_OF_FREEDOM = 250.0

# A process is weak if its whitening filter's weights on earlier dates have a sum of squares below this. An AR(1) is
# weak up to a coefficient of 0.22.
_WEAK_DEPENDENCE = 0.05
_WEAK_DEPENDENCE_LAGS = 50


@untraced(USE_MAXIMIZE)
def detect(
    series: TableLike,
    regressors: RegressorsLike = None,
    *,
    order: OrderOption = "auto",
    d: float | None = None,
    slopes: SlopesOption = "common",
    variances: VariancesOption = "auto",
    critical_value: float | None = None,
    alpha: float = 0.05,
    temporary_changes: bool = False,
    seed: int = 0,
    errors: ErrorsOption = "auto",
    seasonal: SeasonalOption = "auto",
) -> Detection:
    """Find each unit's spikes, shocks and level shifts, and fit the panel regression without them.

    Each unit has its own mean μ, and all share one ARFIMA(p, d, q) process for their errors v:

        y = xβ + μ + v + the effects of its events

    A spike, or additive outlier (AO), moves one date only. A shock, or innovation outlier (IO), fades as the errors do.
    A level shift (LS) stays for good. An event is reported if its size is at least the critical value times its
    standard error.

    Args:
        series: The values, in any units, with one row a date and one column a unit: a DataFrame, a Series or an array.
            NaN marks a missing value. At least 20 dates are needed. Turn prices into `log_returns` first.
        regressors: None; or a Series, DataFrame or array whose columns are common to all the units; or a mapping from
            each name to such a series, or to a table with one column a unit. Dated regressors are joined by date.
        order: The numbers (p, q) of AR and MA lags, each up to 10; or "auto" for the lowest BIC up to (2, 2).
            An automatic order is chosen on the series without their events.
        d: A value between −0.5 and 0.5 at which to hold the long memory, such as 0 for ARMA errors. None estimates it.
        slopes: "common" for one set of slopes, or "unit" for a set for each unit.
        variances: "common" for one sigma, "unit" for one for each unit, or "auto" for "unit" if a test at the 0.1%
            level finds that the scales of the units differ.
        critical_value: The least absolute t of an event, 2 or more. None calibrates it by simulation, for `alpha`.
        alpha: For that calibration, the probability of any event in a panel that has none and has normal innovations.
        temporary_changes: Whether also to look for temporary changes (TC), which fade by 30% a date.
        seed: Sets the random numbers of the calibration.
        errors: "paper" for normal innovations of constant variance, independent between units. "robust" scales each
            statistic by its unit's local volatility, takes out what the units have in common, and reports a move of
            most units as one market event. "auto" takes the paper's unless a test rejects them. Both "robust" and
            "auto" leave out a unit whose values are mostly stale.
        seasonal: The number of dates in a cycle, such as 12 for months, to give each unit a seasonal pattern; None for
            no pattern; or "auto" to test for a yearly one, or a weekly one in daily data. A pattern that the test finds
            is used, except under `errors="paper"`, where it only draws a warning.

    Returns:
        The events, the series without them, and the fits with and without them.

    Raises:
        InputError: If there are too few dates, a regressor is constant or collinear, or an option is not valid.
        FitError: If the likelihood is not finite, or no variation is left once the events are out.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> process = jc.panel.ARFIMA(ar=[0.6], d=0.1, ma=[0.3])
        >>> market = pd.Series(np.random.default_rng(0).normal(size=301), name="market")
        >>> noise = {name: process.simulate(jax.random.key(seed), 301) for seed, name in enumerate("abcdefgh")}
        >>> series = pd.DataFrame(noise).add(2 * market, axis=0)
        >>> series.loc[200:, "c"] += 10
        >>> detection = jc.panel.detect(series, market, order=(1, 1), critical_value=4.5)
        >>> print(detection.events[["unit", "date", "type"]])
          unit  date type
        0    c   200   LS
    """
    require_fraction(alpha, "alpha")
    if critical_value is not None and not 2 <= critical_value < np.inf:
        raise InputError(f"critical_value must be 2 or more, and is usually 3.5 to 5; got {critical_value}.")
    data, options = check_input(
        series, regressors, order=order, d=d, slopes=slopes, variances=variances, errors=errors, seasonal=seasonal
    )
    request = PanelSearchRequest(
        options=options,
        order=order,
        critical_value=critical_value,
        alpha=alpha,
        kind_count=count_kinds(temporary_changes),
        key=key_from(seed),
    )
    panel = data.arrays()
    preliminary = search_passes.preliminary_fit(panel, request, estimation.no_absorbed_power(panel))
    if errors == "paper":
        detection = _detect_under_paper_errors(data, request, preliminary)
    elif errors == "robust":
        detection = _detect_under_robust_errors(data, request, preliminary, _innovation_changes(data, preliminary))
    else:
        detection = _detect_under_tested_errors(data, request, preliminary)
    warn(*detection._concerns())
    return detection


def _detect_under_tested_errors(data: PanelData, request: PanelSearchRequest, preliminary: PreliminaryFit) -> Detection:
    """The paper's errors must pass the tests twice, since a short burst of volatility shows better after the search."""
    changes = _innovation_changes(data, preliminary)
    reason = assumptions.rejection_reason(changes)
    if not reason:
        detection = _detect_under_paper_errors(data, request, preliminary)
        reason = assumptions.rejection_reason(_innovations_after_search(detection))
        if not reason:
            return detection
    detection = _detect_under_robust_errors(data, request, preliminary, changes)
    return dataclasses.replace(detection, _rejection_reason=reason)


def _preliminary_residuals(data: PanelData, preliminary: PreliminaryFit) -> pd.DataFrame:
    return data.seasonally_adjusted - data.explained(preliminary.slopes)


def _innovation_changes(data: PanelData, preliminary: PreliminaryFit) -> StandardisedInnovations:
    innovations = assumptions.innovations_of(preliminary.process, _preliminary_residuals(data, preliminary))
    return assumptions.standardise(innovations, take_changes=True)


def _innovations_after_search(detection: Detection) -> StandardisedInnovations:
    """Each event's size is put back on its own date, so that many events in one stretch still show as a burst."""
    innovations = assumptions.innovations_of(detection.model, detection.fit.residuals())
    events = detection.events
    rows = detection.effects.index.get_indexer(events["date"])
    columns = detection.effects.columns.get_indexer(events["unit"])
    innovations[rows, columns] += events["size"].to_numpy(float)
    return assumptions.standardise(innovations, take_changes=False)


def _without_events(data: PanelData, search: FinishedSearch) -> PanelData:
    return data._replace(series=data.series - search.effects_on(data.series))


def _detect_under_paper_errors(data: PanelData, request: PanelSearchRequest, preliminary: PreliminaryFit) -> Detection:
    slot_count = search_passes.slots_for_large_changes(data)
    search = search_passes.search_in_passes(data.arrays(), request, preliminary, slot_count)
    events = search.state.events
    cleaned = _without_events(data, search)
    fit = estimation.make_panel_fit(cleaned, cleaned.arrays(), request.options, search.order, events.absorbed_power)
    raw_fit = estimation.fit_under_paper_errors(data, request.options, search.order)

    standardised_errors = (assumptions.innovations_of(fit.model, fit.residuals()) / fit.sigma.to_numpy()).T
    event_units, event_slots = np.nonzero(events.slots.active)
    standardised_errors[event_units, events.slots.date[event_units, event_slots]] = np.nan
    return make_detection(
        search, fit=fit, raw_fit=raw_fit, orders=search.criteria, standardised_errors=standardised_errors
    )


def _detect_under_robust_errors(
    data: PanelData, request: PanelSearchRequest, preliminary: PreliminaryFit, changes: StandardisedInnovations
) -> Detection:
    """The search takes the common factors out. The reported fits keep them in the errors, as `fit` does."""
    length, units = data.series.shape
    options = request.options
    loadings = assumptions.factor_loadings(changes) if units >= FEWEST_FOR_A_MARKET else np.zeros((units, 0))
    panel = (_with_market_series(data, preliminary) if loadings.size else data).arrays()
    searched_units = len(panel.values)
    factor_structure = FactorStructure(
        loadings=np.pad(loadings, ((0, searched_units - units), (0, 0))), members=np.arange(searched_units) < units
    )
    local_request = request._replace(
        options=options._replace(unit_variances=units > 1), degrees_of_freedom=_LOCAL_DEGREES_OF_FREEDOM
    )
    # Weak dependence in the preliminary fit may only mimic a crisis, so the search starts without it.
    if isinstance(request.order, str) and _is_weak(preliminary.process):
        preliminary = preliminary._replace(order=(0, 0))

    slot_count = search_passes.slots_for_length(length)
    search, raw = run_in_threads(
        lambda: search_passes.search_in_passes(panel, local_request, preliminary, slot_count, factor_structure),
        lambda: estimation.fit_under_robust_errors(data, options, preliminary.order),
    )
    absorbed_power = search.state.events.absorbed_power[:units]
    cleaned = estimation.fit_under_robust_errors(_without_events(data, search), options, request.order, absorbed_power)
    if raw.fit.order != cleaned.fit.order:
        raw = estimation.fit_under_robust_errors(data, options, cleaned.fit.order)
    return make_detection(
        search,
        fit=cleaned.fit,
        raw_fit=raw.fit,
        orders=cleaned.criteria,
        standardised_errors=search.state.weights.standardised_errors[:units],
        factors=loadings.shape[1],
    )


def _is_weak(process: ARFIMA) -> bool:
    weights_on_past = assumptions.whitening_filter(process, _WEAK_DEPENDENCE_LAGS)[1:]
    return bool(np.sum(weights_on_past**2) < _WEAK_DEPENDENCE)


def _with_market_series(data: PanelData, preliminary: PreliminaryFit) -> PanelData:
    """With one more unit, last, whose events are the market's: the median of the units' scaled residuals.

    The search regresses every unit. So this one gets the units' mean regressors, and their part at the median slopes.
    """
    residuals = _preliminary_residuals(data, preliminary)
    centred = residuals - residuals.median()
    scales = median_nonzero_size(centred)
    enough_units = centred.count(axis=1) >= FEWEST_FOR_A_MARKET
    market = (centred / scales).median(axis=1).where(enough_units) * scales.median()

    def with_column(table: pd.DataFrame, column: pd.Series) -> pd.DataFrame:
        return pd.concat([table, column], axis=1, ignore_index=True)

    regressors = {}
    for (name, values), slope in zip(data.regressors.items(), np.median(preliminary.slopes, axis=0), strict=True):
        is_common = values.ndim == 1
        market_regressor = values if is_common else values.mean(axis=1)
        regressors[name] = values if is_common else with_column(values, market_regressor)
        market += slope * market_regressor
    return PanelData(with_column(data.seasonally_adjusted, market), regressors)
