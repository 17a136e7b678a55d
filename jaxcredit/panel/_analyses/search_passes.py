"""Running the compiled search until its order, its critical value and its number of slots are right.

The order and the critical value depend on the fit, which depends on the events. A pass is one run of the search, at one
order and critical value. After it both are chosen again on the cleaned panel, and if either changes another pass
follows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._base.errors import FitError
from jaxcredit._base.machine import require_memory
from jaxcredit.inference.internal_kernels import choose_batch_size, on_host
from jaxcredit.panel._analyses import estimation
from jaxcredit.panel._analyses.options import OrderOption, PanelOptions
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels import calibration, event_search, unit_search, weighting
from jaxcredit.panel._kernels.common_factors import FactorStructure
from jaxcredit.panel._kernels.event_search import PanelSearchState
from jaxcredit.panel._kernels.panel_arrays import PanelArrays, Power, Slopes
from jaxcredit.panel._kernels.specification import PanelSpecification
from jaxcredit.panel._model.arfima import ARFIMA, ArmaOrder

_MOST_PASSES = 3  # stops an order that keeps changing back and forth
_SAME_CRITICAL_VALUE = 0.02  # a smaller change is within the noise of the calibration

# The slots for a unit's events number a power of two, since each number is another compiled program. Too few cost only
# another run, with more.
_FEWEST_SLOTS = 8
_MOST_SLOTS = 512  # the joint estimate's time grows with their square
_SLOT_GROWTH = 4
_FEWEST_DATES_PER_EVENT = 8  # denser events are not separate incidents
_USUAL_DATES_PER_EVENT = 150  # a first guess under robust errors
_LARGE_CHANGE = 4.5  # robust standard deviations: about the critical value
_BYTES_PER_SLOT_AND_DATE = 250  # a rough count of the joint estimate's patterns and their transforms


class PanelSearchRequest(NamedTuple):
    """What the user asked of the search."""

    options: PanelOptions
    order: OrderOption
    critical_value: float | None  # None to calibrate it
    alpha: float
    kind_count: int
    key: PRNGKeyArray  # for the calibration
    degrees_of_freedom: float | None = None  # of sigma in the calibration; None to count the cells


class PreliminaryFit(NamedTuple):
    """A fit without standard errors, which sets the order and the critical value of the next pass."""

    order: ArmaOrder
    criteria: pd.DataFrame | None  # of every order, if one was chosen
    process: ARFIMA  # with σ = 1
    slopes: Slopes


class FinishedSearch(NamedTuple):
    """The last pass, with what it was run on."""

    panel: PanelArrays
    request: PanelSearchRequest
    order: ArmaOrder
    critical_value: float
    state: PanelSearchState
    criteria: pd.DataFrame | None  # of every order on the cleaned panel, if one was chosen

    def effects_on(self, series: pd.DataFrame) -> pd.DataFrame:
        """The events' effects with the labels of `series`, without the padding and any market series."""
        length, units = series.shape
        return pd.DataFrame(self.state.events.effects.T[:length, :units], series.index, series.columns)


def preliminary_fit(panel: PanelArrays, request: PanelSearchRequest, absorbed_power: Power) -> PreliminaryFit:
    choice = estimation.choose_order(panel, request.options, request.order, absorbed_power)
    specification = request.options.specification(choice.order)
    estimate = estimation.estimate_panel(panel, specification, absorbed_power)
    process = specification.compiled_process(estimate.point)
    return PreliminaryFit(order=choice.order, criteria=choice.criteria, process=process, slopes=estimate.slopes)


def search_in_passes(
    panel: PanelArrays,
    request: PanelSearchRequest,
    preliminary: PreliminaryFit,
    slot_count: int,
    factor_structure: FactorStructure | None = None,
) -> FinishedSearch:
    """A `factor_structure` asks for robust errors. `slot_count` is a first guess, which grows if it has to."""
    next_critical_value = _critical_value(panel, request, preliminary.process)
    for _ in range(_MOST_PASSES):
        order = preliminary.order
        critical_value = next_critical_value
        specification = request.options.specification(order)
        state = _search_with_enough_slots(
            panel, specification, critical_value, request.kind_count, slot_count, factor_structure
        )
        slot_count = state.events.slots.active.shape[1]

        cleaned = panel.less(state.events.effects)
        if state.weights is not None:
            cleaned = on_host(weighting.idiosyncratic_panel(cleaned, state.weights))
        preliminary = preliminary_fit(cleaned, request, state.events.absorbed_power)
        next_critical_value = _critical_value(panel, request, preliminary.process)
        if preliminary.order == order and abs(next_critical_value - critical_value) < _SAME_CRITICAL_VALUE:
            break
    return FinishedSearch(
        panel=panel,
        request=request,
        order=order,
        critical_value=critical_value,
        state=state,
        criteria=preliminary.criteria,
    )


def _critical_value(panel: PanelArrays, request: PanelSearchRequest, process: ARFIMA) -> float:
    """The user's, or one calibrated for this process."""
    if request.critical_value is not None:
        return float(request.critical_value)
    if request.degrees_of_freedom is not None:
        degrees_of_freedom = request.degrees_of_freedom
    elif request.options.unit_variances:
        degrees_of_freedom = float(np.median(panel.cells) - 1)
    else:
        degrees_of_freedom = float(np.sum(panel.cells - 1))
    # As arrays these numbers are data, so that new values compile nothing.
    calibrated = calibration.critical_value(
        request.key,
        process,
        panel.grid.active,
        kind_count=request.kind_count,
        cells=np.array(float(panel.cells.sum())),
        degrees_of_freedom=np.array(degrees_of_freedom),
        alpha=np.array(request.alpha),
    )
    return float(calibrated)


def _search_with_enough_slots(
    panel: PanelArrays,
    specification: PanelSpecification,
    critical_value: float,
    kind_count: int,
    slot_count: int,
    factor_structure: FactorStructure | None,
) -> PanelSearchState:
    units, length = panel.values.shape
    require_memory(_BYTES_PER_SLOT_AND_DATE * slot_count * length, "The search", "a higher critical value")
    arguments = (panel, specification, np.array(critical_value), kind_count, slot_count, factor_structure)
    wanted = unit_search.core_batch_size(panel, slot_count)
    batch_size = choose_batch_size(wanted, units, lambda size: (event_search.search, *arguments, size))
    state = on_host(event_search.search(*arguments, batch_size))
    if not np.isfinite(state.events.effects).all() or not np.isfinite(state.estimate.log_likelihood):
        raise FitError("Without its events the panel has no variation left to fit. Look for stale or constant units.")

    more_slots = _within_limits(_SLOT_GROWTH * slot_count, length)
    if state.events.out_of_slots.any() and more_slots > slot_count:
        return _search_with_enough_slots(panel, specification, critical_value, kind_count, more_slots, factor_structure)
    return state


def slots_for_large_changes(data: PanelData) -> int:
    """A first guess under the paper's errors, from the unit that has the most large changes. A spike makes two."""
    is_large = data.seasonally_adjusted.diff().abs() / data.change_scales() > _LARGE_CHANGE
    events = int(is_large.sum().max()) // 2
    return _within_limits(_power_of_two_above(events), len(data.series))


def slots_for_length(length: int) -> int:
    """A first guess under robust errors, where a large change may be only high volatility. It has a margin of two."""
    return _within_limits(2 * _power_of_two_above(length // _USUAL_DATES_PER_EVENT), length)


def _within_limits(slot_count: int, length: int) -> int:
    most = min(_power_of_two_above(length // _FEWEST_DATES_PER_EVENT), _MOST_SLOTS)
    return max(min(slot_count, most), _FEWEST_SLOTS)


def _power_of_two_above(count: int) -> int:
    return 1 << count.bit_length()
