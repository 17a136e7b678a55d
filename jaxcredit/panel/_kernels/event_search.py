"""The iterative search for events in a whole panel, as one compiled program (after Chen, 2009, section 3).

The events distort the fit, and the fit decides what counts as an event. So the search goes in rounds:

1. Subtract the last round's events, and fit the model to what remains (`whittle`).
2. Under robust errors, estimate each unit's local volatility and what the units have in common (`weighting`).
3. Search each unit's residuals afresh, with all its events put back (`unit_search`). No event then keeps a type that it
   got from a distorted fit.

It stops once the events and the process hardly change (`_has_settled`).
The first two rounds are special:

- Round 0 has no events to subtract. Its fit takes level shifts for long memory.
- Round 1 subtracts a rough version of the events, which does not use the process. Effects that were estimated under
  round 0's process would hold the next fit at the same false maximum.
- Later rounds subtract the GLS effects, and add back the noise power that those absorbed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Iteration
from jaxcredit.panel._kernels import event_statistics, weighting, whittle
from jaxcredit.panel._kernels.common_factors import FactorStructure
from jaxcredit.panel._kernels.event_statistics import ByDate, GLSOperator
from jaxcredit.panel._kernels.joint_estimation import EventSlots, UnitEvents, no_events
from jaxcredit.panel._kernels.panel_arrays import ByCell, PanelArrays, transform_panel
from jaxcredit.panel._kernels.specification import PanelSpecification
from jaxcredit.panel._kernels.unit_problem import UnitInputs, UnitProblem
from jaxcredit.panel._kernels.unit_search import search_units
from jaxcredit.panel._kernels.weighting import RobustWeights
from jaxcredit.panel._kernels.whittle import WhittleEstimate

_MOST_ROUNDS = 10  # stops a search that keeps changing its mind, which the result then warns of
_FIRST_GLS_ROUND = 2  # the first that subtracts the GLS effects
_FIT_TOLERANCE = 0.5  # in log-likelihood, about one standard error. The reported fit is made later, to full precision
_STEADY_PROCESS = 0.05  # a change in each coordinate that is too small to matter to an event's type
_EVENTS_PER_ALLOWED_CHANGE = 50  # among many events, a few always sit on the critical value


class PanelSearchState(NamedTuple):
    """Where the search stands after a round."""

    estimate: WhittleEstimate  # the fit under which the events were found
    events: UnitEvents  # with a first axis for the units
    rounds: Int[Array, ""]  # that are complete
    settled: Bool[Array, ""]
    weights: RobustWeights | None  # None under the paper's errors


class SearchInputs(NamedTuple):
    """What one panel's search is given."""

    panel: PanelArrays
    critical_value: Scalar  # the least |t| of an event


class PanelSearch(Iteration):
    """Rounds, until they settle. An item is a `SearchInputs`, unless a subclass says otherwise.

    Attributes:
        specification: The model.
        kind_count: How many of `KINDS` to look for.
        slot_count: The most events that one unit can have.
        factor_structure: None for the paper's errors. For robust errors, the common factors, which may number zero.
        batch_size: How many units to search at once.
    """

    specification: PanelSpecification
    kind_count: int
    slot_count: int
    factor_structure: FactorStructure | None
    batch_size: int

    def start(self, item: Any) -> tuple[SearchInputs, PanelSearchState]:
        units, length = item.panel.values.shape
        return item, PanelSearchState(
            estimate=whittle.initial_estimate(item.panel, self.specification),
            events=jax.vmap(lambda: no_events(self.slot_count, length), axis_size=units)(),
            rounds=jnp.zeros((), int),
            settled=jnp.array(False),
            weights=None if self.factor_structure is None else weighting.equal_weights(units, length),
        )

    def step(self, inputs: SearchInputs, state: PanelSearchState) -> PanelSearchState:
        panel = inputs.panel
        effects = jnp.where(_uses_gls_effects(state), state.events.effects, state.events.model_free_effects)
        estimate = _refit(panel, self.specification, state, effects)
        weights = None
        if self.factor_structure is not None:
            weights = _reweigh(panel, self.specification, state, estimate, effects, self.factor_structure)

        operator, by_unit = _split_by_unit(panel, self.specification, estimate, weights, self.kind_count)
        events = search_units(operator, by_unit, panel.grid, inputs.critical_value, self.slot_count, self.batch_size)
        return PanelSearchState(
            estimate=estimate,
            events=events,
            rounds=state.rounds + 1,
            settled=_has_settled(state, estimate, events),
            weights=weights,
        )

    def is_running(self, state: PanelSearchState) -> Bool[Array, ""]:
        return ~state.settled & (state.rounds < _MOST_ROUNDS)

    def finish(self, inputs: SearchInputs, state: PanelSearchState) -> Any:
        return state


@cached_jit_unoptimized
def search(
    panel: PanelArrays,
    specification: PanelSpecification,
    critical_value: Scalar,
    kind_count: int,
    slot_count: int,
    factor_structure: FactorStructure | None = None,
    batch_size: int = 1,
) -> PanelSearchState:
    """One panel's search. `PanelSearch` and `SearchInputs` explain the arguments."""
    rounds = PanelSearch(specification, kind_count, slot_count, factor_structure, batch_size)
    return rounds(SearchInputs(panel, critical_value))


def _uses_gls_effects(last: PanelSearchState) -> Array:
    """Whether the round after `last` does."""
    return last.rounds >= _FIRST_GLS_ROUND


def _refit(
    panel: PanelArrays, specification: PanelSpecification, last: PanelSearchState, effects: ByCell
) -> WhittleEstimate:
    """Step 1. Under robust errors it uses the last round's weights."""
    cleaned = panel.less(effects)
    if last.weights is not None:
        cleaned = weighting.idiosyncratic_panel(cleaned, last.weights)
    absorbed_power = _uses_gls_effects(last) * last.events.absorbed_power
    start_count = jnp.where(last.rounds == 0, 1, len(specification.starts))  # round 0's fit need only be rough
    transformed = transform_panel(cleaned, absorbed_power)
    return whittle.estimate(
        transformed, specification, last.estimate, tolerance=_FIT_TOLERANCE, start_count=start_count
    )


def _reweigh(
    panel: PanelArrays,
    specification: PanelSpecification,
    last: PanelSearchState,
    estimate: WhittleEstimate,
    effects: ByCell,
    factor_structure: FactorStructure,
) -> RobustWeights:
    """Each unit's local volatility and common part.

    In the first rounds a level shift may remain, and would inflate every variance after it. The variances then come
    from the innovations' changes, in which a shift is only one value.
    """
    assert last.weights is not None
    has_event = _kinds_by_cell(last.events) > 0
    shifts_may_remain = (last.rounds == 0) | (~_uses_gls_effects(last) & has_event.any())
    return weighting.estimate_weights(
        panel,
        specification.process(estimate.point),
        panel.residuals(estimate.slopes) - effects,
        has_event=has_event,
        from_changes=shifts_may_remain,
        factor_structure=factor_structure,
        last=last.weights,
    )


def _has_settled(last: PanelSearchState, estimate: WhittleEstimate, events: UnitEvents) -> Bool[Array, ""]:
    """Whether the events are those of the last round, and either the process is steady or there is no event."""
    changed_cells = (_kinds_by_cell(events) != _kinds_by_cell(last.events)).sum()
    same_events = changed_cells <= events.slots.active.sum() // _EVENTS_PER_ALLOWED_CHANGE
    process_change = jnp.abs(estimate.point - last.estimate.point).max()
    steady_process = _uses_gls_effects(last) & (process_change < _STEADY_PROCESS)
    # Under robust errors round 0 is fitted with equal weights, so it cannot be the last.
    earlier_rounds_needed = 0 if last.weights is None else 1
    nothing_found = ~events.slots.active.any() & (last.rounds >= earlier_rounds_needed)
    return same_events & (steady_process | nothing_found)


def _kinds_by_cell(events: UnitEvents) -> Int[Array, "unit time"]:
    """One more than the kind of each cell's event, and zero where there is none."""
    slots = events.slots
    units = np.arange(len(slots.date))[:, None]
    return jnp.zeros(events.effects.shape, int).at[units, slots.date].add(slots.active * (1 + slots.kind))


def _split_by_unit(
    panel: PanelArrays,
    specification: PanelSpecification,
    estimate: WhittleEstimate,
    weights: RobustWeights | None,
    kind_count: int,
) -> tuple[GLSOperator, UnitInputs]:
    """The operator that all the units share, and each unit's own inputs."""
    process = specification.process(estimate.point)
    residuals = panel.residuals(estimate.slopes)
    if weights is None:
        operator = event_statistics.make_operator(process, panel.grid.active, kind_count)
        return operator, UnitInputs(residuals, panel.observed, estimate.sigma, inverse_scales=None)
    operator = event_statistics.make_whitening_operator(process, weights.whitening, panel.grid.active, kind_count)
    return operator, UnitInputs(
        residuals=residuals - weights.common_part,
        observed=panel.observed,
        sigma=jnp.ones_like(estimate.sigma),  # the scales hold it
        inverse_scales=weights.inverse_scales,
    )


@cached_jit_unoptimized
def t_of_each_kind(
    panel: PanelArrays, specification: PanelSpecification, state: PanelSearchState, kind_count: int
) -> Float[Array, "unit slot kind"]:
    """The t that each kind would have on each event's date, with the unit's other events removed.

    It shows how sure the event's type is. An empty slot gets zeros.
    """
    shared_operator, unit_inputs = _split_by_unit(panel, specification, state.estimate, state.weights, kind_count)

    def of_unit(inputs: UnitInputs, effects: ByDate, slots: EventSlots) -> Float[Array, "slot kind"]:
        problem = inputs.informed(shared_operator).problem(shared_operator)

        def of_slot(slot: EventSlots) -> Float[Array, " kind"]:
            return lax.cond(
                slot.active, lambda: _t_on_event_date(problem, effects, slot), lambda: jnp.zeros(kind_count)
            )

        return lax.map(of_slot, slots)

    return lax.map(lambda row: of_unit(*row), (unit_inputs, state.events.effects, state.events.slots))


def _t_on_event_date(problem: UnitProblem, all_effects: ByDate, event: EventSlots) -> Float[Array, " kind"]:
    operator = problem.operator
    unit = problem.unit
    if unit.approximate is not None:
        unit = lax.cond(
            unit.approximate[event.date],
            lambda: event_statistics.with_exact_information(operator, problem.unit, event.date),
            lambda: problem.unit,
        )
    effect = event.size * event_statistics.pattern_at(operator, event.kind, event.date)
    only_this_event = problem.residuals - all_effects + effect
    return event_statistics.statistics_of(operator, unit, only_this_event).scores[:, event.date] / problem.sigma
