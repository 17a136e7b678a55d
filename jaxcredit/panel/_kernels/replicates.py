"""One replicate of the paper's simulation study (Chen, 2009, section 5): draw a panel, and search it.

    yₖₜ = xₖₜ + μₖ + vₖₜ + the planted events      (1 − 0.6 B) (1 − B)^0.1 v = (1 − 0.3 B) a

x, μ and a are independent standard normals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Status, with_derivatives
from jaxcredit.panel._kernels import calibration, unit_search, whittle
from jaxcredit.panel._kernels.common_factors import FactorStructure
from jaxcredit.panel._kernels.event_search import PanelSearch, PanelSearchState, SearchInputs
from jaxcredit.panel._kernels.event_statistics import KINDS, PAPER_KIND_COUNT
from jaxcredit.panel._kernels.joint_estimation import EventSlots
from jaxcredit.panel._kernels.panel_arrays import PanelArrays, transform_panel
from jaxcredit.panel._kernels.specification import PanelSpecification, ProcessPoint, make_specification
from jaxcredit.panel._kernels.whittle import WhittleEstimate
from jaxcredit.panel._model.arfima import ARFIMA, ByFrequency

TRUTH = {"ar": 0.6, "d": 0.1, "ma": 0.3, "slope": 1.0}


class PlantedEvent(NamedTuple):
    """Units and dates are counted from one, as in the paper."""

    unit: int
    date: int
    type: str


PLANTED_EVENTS = [
    *(PlantedEvent(unit, date, "AO") for unit in (5, 15) for date in (50, 100)),
    *(PlantedEvent(unit, date, "IO") for unit in (8, 12) for date in (120, 180)),
    *(PlantedEvent(unit, 130, "LS") for unit in (10, 13)),
]
_SLOT_COUNT = 4  # twice the most events that are planted in a unit
_ARMA_MEMORY = 128  # 0.6 to this power is below rounding
_ALPHA = 0.05  # for a calibrated critical value: the default of `detect`
_CALIBRATION_STREAM = 2  # folded into a replicate's key, whose first two streams simulate the panel


class ReplicateResult(NamedTuple):
    estimates: Float[Array, " parameter"]  # in the order of `TRUTH`
    std_errors: Float[Array, " parameter"]
    outcomes: dict[str, Scalar]


def true_process() -> ARFIMA:
    return ARFIMA(ar=TRUTH["ar"], d=TRUTH["d"], ma=TRUTH["ma"])


def simulate_panel(key: PRNGKeyArray, blank: PanelArrays) -> PanelArrays:
    """Add a draw of the model to `blank`, which holds the planted events. A unit with no cells is padding."""
    units, length = blank.values.shape
    error_key, normal_key = jr.split(key)
    normals = jr.normal(normal_key, (units, 1 + length))
    means = normals[:, :1]
    regressor = normals[:, 1:]
    errors = true_process()._simulate(error_key, units, length, _ARMA_MEMORY)

    active = (blank.cells > 0)[:, None] & blank.grid.active
    values = means + TRUTH["slope"] * regressor + errors
    return blank._replace(values=active * values + blank.values, regressors=(active * regressor)[:, None])


class SimulatedDetection(PanelSearch):
    """One replicate. An item is a key.

    Attributes:
        blank: The panel before its errors are added, with the planted events.
        critical_value: None calibrates it on each panel's raw fit.
        contaminated: Whether any event is planted.
    """

    blank: PanelArrays
    critical_value: Scalar | None
    contaminated: bool

    def start(self, item: PRNGKeyArray) -> tuple[SearchInputs, PanelSearchState]:
        panel = simulate_panel(item, self.blank)
        critical_value = self.critical_value
        if critical_value is None:
            critical_value = _calibrate(jr.fold_in(item, _CALIBRATION_STREAM), panel, self.specification)
        return super().start(SearchInputs(panel, critical_value))

    def finish(self, inputs: SearchInputs, state: PanelSearchState) -> ReplicateResult:
        estimate = state.estimate
        slots = state.events.slots
        outcomes = {
            "converged": estimate.status == Status.CONVERGED,
            "events": slots.active.sum(),
            "any_event": slots.active.any(),
        }
        if self.contaminated:
            outcomes |= {f"{name}_typed_right": _share_found(slots, name) for name in KINDS[:PAPER_KIND_COUNT]}
        return ReplicateResult(
            estimates=jnp.append(estimate.point, estimate.slopes[0]),  # at one lag the coordinates are ar, d and ma
            std_errors=_std_errors(inputs.panel, self.specification, estimate),
            outcomes=outcomes,
        )


def simulated_detection(
    blank: PanelArrays, critical_value: float | None, *, contaminated: bool, robust: bool
) -> SimulatedDetection:
    no_factors = FactorStructure(loadings=np.zeros((len(blank.cells), 0)), members=blank.cells > 0)
    return SimulatedDetection(
        specification=make_specification((1, 1), d=None, unit_slopes=False, unit_variances=False, lags=1),
        kind_count=PAPER_KIND_COUNT,
        slot_count=_SLOT_COUNT,
        factor_structure=no_factors if robust else None,
        batch_size=int(unit_search.core_batch_size(blank, _SLOT_COUNT)),
        blank=blank,
        critical_value=None if critical_value is None else np.array(float(critical_value)),
        contaminated=contaminated,
    )


def _count_units(panel: PanelArrays) -> Scalar:
    """Without those that are padding."""
    return panel.cells.sum() / panel.grid.length


def _calibrate(key: PRNGKeyArray, panel: PanelArrays, specification: PanelSpecification) -> Scalar:
    raw_fit = whittle.fit_panel(panel, specification, absorbed_power=0.0)
    cells = panel.cells.sum()
    return calibration.critical_value(
        key,
        specification.process(raw_fit.point),
        panel.grid.active,
        kind_count=PAPER_KIND_COUNT,
        cells=cells,
        degrees_of_freedom=cells - _count_units(panel),
        alpha=_ALPHA,
    )


def _share_found(slots: EventSlots, type_name: str) -> Scalar:
    """The share of the planted events of one type that were found on their date, with that type."""

    def is_found(event: PlantedEvent) -> Array:
        matches = slots.active & (slots.date == event.date - 1) & (slots.kind == KINDS.index(event.type))
        return matches[event.unit - 1].any()

    return jnp.mean(jnp.array([is_found(event) for event in PLANTED_EVENTS if event.type == type_name], dtype=float))


def _std_errors(panel: PanelArrays, specification: PanelSpecification, estimate: WhittleEstimate) -> Array:
    """From the expected information. The process's is N Σⱼ (cⱼ / 2) ηⱼ ηⱼᵀ, in the letters of `whittle`."""
    grid = panel.grid
    c = grid.multiplicities

    def log_g_at(point: ProcessPoint) -> ByFrequency:
        return jnp.log(specification.process(point)._spectral_shape(grid.waves))

    log_g, derivatives = with_derivatives(log_g_at, estimate.point)
    eta = derivatives - derivatives @ c[:, None] / c.sum()
    process_information = _count_units(panel) * (eta * c / 2) @ eta.T
    weights = c / grid.length * jnp.exp(-log_g)
    slope_information = whittle.slope_information(transform_panel(panel), weights, estimate.sigma).sum()
    return jnp.sqrt(jnp.append(jnp.diagonal(jnp.linalg.inv(process_information)), 1 / slope_information))
