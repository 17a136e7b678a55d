"""Forward selection of a unit's events, given the process (Chen, 2009, section 3).

Subtract the events whose |t| is largest from the residuals, compute all the statistics again, and repeat while any |t|
exceeds the critical value. `event_statistics` defines the letters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Iteration
from jaxcredit.numerics.linalg import fused_max, fused_sum
from jaxcredit.numerics.toeplitz import DateMask
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.event_statistics import LEVEL_SHIFT, ByDate, ByKind, GLSOperator, UnitInformation
from jaxcredit.panel._kernels.unit_problem import UnitInputs

NO_EVENT = -1  # in place of a kind

# One step of the selection takes several events if they hardly affect each other's statistics. That saves steps.
_LEAST_SEPARATION = 12  # dates
_LEAST_SHARE_OF_LARGEST = 0.5  # a smaller score may be only the echo of the largest event
_MOST_STEPS_PER_SLOT = 4  # a step may only correct a size, so there can be more steps than events

_TIE_BREAK = 1 - 1e-7  # favours the earlier kind: under white noise a spike and a shock are the same
_ROUNDING = 1e-11  # relative, and far finer than that
_WORTH_EXACT_INFORMATION = 0.7  # of the critical value. It catches a score whose J a gap has made up to twice too large


class Selected(NamedTuple):
    """A unit, and the candidates for its events."""

    inputs: UnitInputs
    kind_by_date: Int[Array, " time"]  # the kind selected on each date, or `NO_EVENT`
    out_of_slots: Bool[Array, ""]  # whether the selection was cut short


class _SelectionState(NamedTuple):
    residuals: ByDate  # less the events selected so far
    kind_by_date: Int[Array, " time"]
    unfinished: Bool[Array, ""]  # whether the last step still selected something
    steps: Int[Array, ""]
    corrected: UnitInformation | None  # with the exact J wherever it has been computed; None if the panel has no gap


class _DateRanking(NamedTuple):
    """Each date's best candidate."""

    kind: Int[Array, " time"]
    score: ByDate  # |t| σ
    leading: DateMask  # the largest score near its date, and not far below the largest of all


class Selection(Iteration):
    """It goes on until no |t| exceeds the critical value, or the slots are full. An item is a unit's `UnitInputs`."""

    operator: GLSOperator  # that all the units share
    critical_value: Scalar
    slot_count: int  # the most events that a unit can have

    def start(self, item: UnitInputs) -> tuple[UnitInputs, _SelectionState]:
        inputs = item.informed(self.operator)
        return inputs, _SelectionState(
            residuals=item.residuals,
            kind_by_date=jnp.full(len(item.residuals), NO_EVENT),
            unfinished=item.residuals.any(),  # a unit that is only padding is skipped
            steps=jnp.zeros((), int),
            corrected=None if item.observed is None else inputs.information,
        )

    def step(self, inputs: UnitInputs, state: _SelectionState) -> _SelectionState:
        operator, unit, _, sigma = inputs.problem(self.operator)
        threshold = self.critical_value * sigma  # for a score
        U = event_statistics.numerators(operator, unit, state.residuals)
        if state.corrected is not None:
            unit = _exact_at_leading_dates(operator, state.corrected, U, state.kind_by_date, threshold)
        ranking = _rank_dates(operator, unit, U, state.kind_by_date)
        selected = _dates_to_take(ranking) & (ranking.score > threshold)

        all_sizes = event_statistics.from_numerators(unit, U).sizes
        sizes = fused_sum(jnp.where(ranking.kind == operator.kinds, all_sizes, 0.0))
        return _SelectionState(
            residuals=_subtract(operator, state.residuals, selected, ranking.kind, sizes),
            kind_by_date=jnp.where(selected, ranking.kind, state.kind_by_date),
            unfinished=selected.any(),
            steps=state.steps + 1,
            corrected=None if state.corrected is None else unit,
        )

    def is_running(self, state: _SelectionState) -> Bool[Array, ""]:
        has_free_slot = (state.kind_by_date != NO_EVENT).sum() < self.slot_count
        return state.unfinished & has_free_slot & (state.steps < _MOST_STEPS_PER_SLOT * self.slot_count)

    def finish(self, inputs: UnitInputs, state: _SelectionState) -> Selected:
        return Selected(inputs, state.kind_by_date, out_of_slots=state.unfinished)


def _subtract(operator: GLSOperator, residuals: ByDate, selected: DateMask, kinds: Array, sizes: ByDate) -> ByDate:
    """u − Σ α p, over the selected dates. They are few, so this is quicker than a convolution."""

    def subtract_first(state: tuple[ByDate, DateMask]) -> tuple[ByDate, DateMask]:
        residuals, remaining = state
        date = _first_date(remaining)
        effect = sizes[date] * event_statistics.pattern_at(operator, kinds[date], date)
        return residuals - effect, remaining & (np.arange(len(remaining)) != date)

    residuals, _ = lax.while_loop(lambda state: state[1].any(), subtract_first, (residuals, selected))
    return residuals


def _attains(scores: Array, maximum: Array) -> Array:
    """Not tested by equality: XLA may compute a score again for each use, and round it differently."""
    return scores >= (1 - _ROUNDING) * maximum


def _first_date(mask: DateMask) -> Int[Array, ""]:
    """As `argmax`, which XLA does not vectorise."""
    return jnp.where(mask, np.arange(len(mask)), len(mask) - 1).min()


def _rank_dates(operator: GLSOperator, unit: UnitInformation, U: ByKind, kind_by_date: Array) -> _DateRanking:
    """A date holds one event. That event may be selected again, which corrects its size once its neighbours are out."""
    kinds = operator.kinds
    scores = event_statistics.from_numerators(unit, U).scores
    eligible = (kind_by_date == NO_EVENT) | (kind_by_date == kinds)
    candidates = jnp.where(eligible, jnp.abs(scores) * _TIE_BREAK**kinds, 0.0)
    best = fused_max(candidates)
    largest_nearby = _attains(best, event_statistics.running_maximum(best, _LEAST_SEPARATION))
    leading = largest_nearby & (best > _LEAST_SHARE_OF_LARGEST * best.max())
    first_best = -fused_max(
        jnp.where(_attains(candidates, best), -kinds, -len(kinds))
    )  # `argmax` is slow on so short an axis
    return _DateRanking(kind=first_best, score=best, leading=leading)


def _dates_to_take(ranking: _DateRanking) -> DateMask:
    """A level shift disturbs the statistics of every date, so it is taken alone, and only when it is the largest."""
    largest = _first_date(_attains(ranking.score, ranking.score.max()))
    only_largest = np.arange(len(ranking.score)) == largest
    all_but_shifts = ranking.leading & (ranking.kind != LEVEL_SHIFT)
    return jnp.where(ranking.kind[largest] == LEVEL_SHIFT, only_largest, all_but_shifts)


def _exact_at_leading_dates(
    operator: GLSOperator, unit: UnitInformation, U: ByKind, kind_by_date: Array, threshold: Scalar
) -> UnitInformation:
    """Make J exact at each leading date near a gap. That can change which dates lead, so they are taken one by one."""

    def pending(unit: UnitInformation) -> DateMask:
        ranking = _rank_dates(operator, unit, U, kind_by_date)
        return ranking.leading & unit.approximate & (ranking.score > _WORTH_EXACT_INFORMATION * threshold)

    def correct_first(unit: UnitInformation) -> UnitInformation:
        return event_statistics.with_exact_information(operator, unit, pending(unit).argmax())

    return lax.while_loop(lambda unit: pending(unit).any(), correct_first, unit)
