"""Finding one unit's events, given the process. `event_statistics` defines the letters.

This is stepwise regression on the events' patterns, in two stages:

1. Forward selection (`_select_events`). Subtract the events whose |t| is largest from the residuals, compute all the
   statistics again, and repeat while any |t| exceeds the critical value (Chen, 2009, section 3).
2. Backward elimination (`_estimate_jointly`). Estimate all the selected events together by GLS, and drop the weakest
   while its |t| is below the critical value.

Compiled code needs arrays of a fixed size, so a unit's events are kept in a fixed number of slots.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.numerics.toeplitz import DateMask
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.event_statistics import LEVEL_SHIFT, ByDate, ByKind, GLSOperator, UnitInformation
from jaxcredit.panel._kernels.panel_arrays import centred_transform
from jaxcredit.panel._model.arfima import ByFrequency

BySlot = Float[Array, " slot"]
SlotPatterns = Float[Array, "slot time"]

_NO_EVENT = -1  # in place of a kind

# One step of the selection takes several events if they hardly affect each other's statistics. That saves steps.
_LEAST_SEPARATION = 12  # dates
_LEAST_SHARE_OF_LARGEST = 0.5  # a smaller score may be only the echo of the largest event
_MOST_STEPS_PER_SLOT = 4  # a step may only correct a size, so there can be more steps than events

_TIE_BREAK = 1 - 1e-7  # favours the earlier kind: under white noise a spike and a shock are the same
_WORTH_EXACT_INFORMATION = 0.7  # of the critical value. It catches a score whose J a gap has made up to twice too large
_RIDGE = 1e-12  # relative. It leaves one of two events that cannot be told apart insignificant, and not NaN

# The joint estimate costs the square of its capacity, so a unit with few events gets a part of the slots.
_CAPACITY_DIVISORS = (16, 4, 2)
_SMALLEST_CAPACITY = 32  # each capacity is compiled separately, and a smaller one would save little time


class EventSlots(NamedTuple):
    """A unit's events, in order of date."""

    active: Bool[Array, "*unit slot"]  # false for an empty slot
    kind: Int[Array, "*unit slot"]
    date: Int[Array, "*unit slot"]  # a position among the dates
    size: Float[Array, "*unit slot"]  # α; zero in an empty slot
    t: Float[Array, "*unit slot"]


class UnitEvents(NamedTuple):
    """A unit's events, and what the next fit needs to know of them."""

    slots: EventSlots
    effects: Float[Array, "*unit time"]  # Σ α p
    model_free_effects: Float[Array, "*unit time"]  # a rough version of them, which does not use the process
    absorbed_power: Float[Array, "*unit frequency"]  # the noise that `effects` holds
    out_of_slots: Bool[Array, " *unit"]  # whether the selection was cut short


class UnitProblem(NamedTuple):
    """All that the search of one unit is given."""

    operator: GLSOperator
    unit: UnitInformation
    residuals: ByDate  # u
    sigma: Scalar


def no_events(slot_count: int, length: int) -> UnitEvents:
    return UnitEvents(
        slots=_empty_slots(slot_count),
        effects=jnp.zeros(length),
        model_free_effects=jnp.zeros(length),
        absorbed_power=jnp.zeros(length // 2),
        out_of_slots=jnp.array(False),
    )


def _empty_slots(count: int) -> EventSlots:
    integers = jnp.zeros(count, int)
    reals = jnp.zeros(count)
    return EventSlots(active=jnp.zeros(count, bool), kind=integers, date=integers, size=reals, t=reals)


def search_unit(problem: UnitProblem, grid: FourierGrid, critical_value: Scalar, slot_count: int) -> UnitEvents:
    """Select the events, and estimate them jointly in the smallest capacity that holds them."""
    selection = _select_events(problem, critical_value, slot_count)
    has_event = selection.kind_by_date != _NO_EVENT
    event_count = has_event.sum()

    def estimate_in(capacity: int) -> UnitEvents:
        (dates,) = jnp.nonzero(has_event, size=capacity)
        candidates = _empty_slots(capacity)._replace(
            active=np.arange(capacity) < event_count, kind=selection.kind_by_date[dates], date=dates
        )
        events = _estimate_jointly(problem, grid, candidates, critical_value)
        slots = jax.tree.map(lambda field: jnp.pad(field, (0, slot_count - capacity)), events.slots)
        return events._replace(slots=slots, out_of_slots=selection.unfinished)

    smaller = [slot_count // divisor for divisor in _CAPACITY_DIVISORS if slot_count // divisor >= _SMALLEST_CAPACITY]
    branches = [
        partial(no_events, slot_count, len(problem.residuals)),
        *(partial(estimate_in, capacity) for capacity in [*smaller, slot_count]),
    ]
    capacities_exceeded = (event_count > np.array([0, *smaller])).sum()
    return lax.switch(capacities_exceeded, branches)


class _SelectionState(NamedTuple):
    residuals: ByDate  # less the events selected so far
    kind_by_date: Int[Array, " time"]  # the kind selected on each date, or `_NO_EVENT`
    unfinished: Bool[Array, ""]  # whether the last step still selected something
    steps: Array | int
    unit: UnitInformation  # with the exact J wherever it has been computed


class _DateRanking(NamedTuple):
    """Each date's best candidate."""

    kind: Int[Array, " time"]
    score: ByDate  # |t| σ
    leading: DateMask  # the largest score near its date, and not far below the largest of all


def _select_events(problem: UnitProblem, critical_value: Scalar, slot_count: int) -> _SelectionState:
    """Forward selection, until no |t| exceeds the critical value or the slots are full."""
    operator = problem.operator
    threshold = critical_value * problem.sigma  # for a score
    length = len(problem.residuals)

    def step(state: _SelectionState) -> _SelectionState:
        unit = state.unit
        U = event_statistics.numerators(operator, unit, state.residuals)
        if unit.observed is not None:
            unit = _exact_at_leading_dates(operator, unit, U, state.kind_by_date, threshold)
        ranking = _rank_dates(operator, unit, U, state.kind_by_date)
        selected = _dates_to_take(ranking) & (ranking.score > threshold)

        all_sizes = event_statistics.from_numerators(unit, U).sizes
        sizes = jnp.where(selected & (ranking.kind == operator.kinds), all_sizes, 0.0)
        residuals = lax.cond(
            selected.any(),
            lambda: state.residuals - event_statistics.effect_of(operator, sizes),
            lambda: state.residuals,
        )
        return _SelectionState(
            residuals=residuals,
            kind_by_date=jnp.where(selected, ranking.kind, state.kind_by_date),
            unfinished=selected.any(),
            steps=state.steps + 1,
            unit=unit,
        )

    def should_continue(state: _SelectionState) -> Array:
        has_free_slot = (state.kind_by_date != _NO_EVENT).sum() < slot_count
        return state.unfinished & has_free_slot & (state.steps < _MOST_STEPS_PER_SLOT * slot_count)

    start = _SelectionState(
        residuals=problem.residuals,
        kind_by_date=jnp.full(length, _NO_EVENT),
        unfinished=problem.residuals.any(),  # a unit that is only padding is skipped
        steps=0,
        unit=problem.unit,
    )
    return lax.while_loop(should_continue, step, start)


def _rank_dates(operator: GLSOperator, unit: UnitInformation, U: ByKind, kind_by_date: Array) -> _DateRanking:
    """A date holds one event. That event may be selected again, which corrects its size once its neighbours are out."""
    kinds = operator.kinds
    scores = event_statistics.from_numerators(unit, U).scores
    eligible = (kind_by_date == _NO_EVENT) | (kind_by_date == kinds)
    candidates = jnp.where(eligible, jnp.abs(scores) * _TIE_BREAK**kinds, 0.0)
    best = candidates.max(axis=0)
    largest_nearby = best == event_statistics.running_maximum(best, _LEAST_SEPARATION)
    leading = largest_nearby & (best > _LEAST_SHARE_OF_LARGEST * best.max())
    return _DateRanking(kind=candidates.argmax(axis=0), score=best, leading=leading)


def _dates_to_take(ranking: _DateRanking) -> DateMask:
    """A level shift disturbs the statistics of every date, so it is taken alone, and only when it is the largest."""
    largest = ranking.score.argmax()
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


class _JointEstimate(NamedTuple):
    active: Bool[Array, " slot"]  # the events still in the regression
    sizes: BySlot  # α
    covariance: Float[Array, "slot slot"]  # V, where cov(α) = σ² V

    def absolute_t(self, sigma: Scalar) -> BySlot:
        """Infinite in an empty slot, which is then never the weakest."""
        std_errors = sigma * jnp.sqrt(jnp.diagonal(self.covariance))
        return jnp.where(self.active, jnp.nan_to_num(jnp.abs(self.sizes) / std_errors), jnp.inf)


def _estimate_jointly(
    problem: UnitProblem, grid: FourierGrid, candidates: EventSlots, critical_value: Scalar
) -> UnitEvents:
    """GLS on all the candidates, and backward elimination."""
    place_all = jax.vmap(event_statistics.pattern_at, in_axes=(None, 0, 0))
    patterns = place_all(problem.operator, candidates.kind, candidates.date) * candidates.active[:, None]
    joint = _regress(problem, patterns, candidates.active)
    joint = _drop_insignificant(joint, problem.sigma, critical_value)

    sizes = jnp.where(joint.active, joint.sizes, 0.0)
    t = jnp.where(joint.active, jnp.sign(sizes) * joint.absolute_t(problem.sigma), 0.0)
    slots = candidates._replace(active=joint.active, size=sizes, t=t)
    observed = grid.active if problem.unit.observed is None else problem.unit.observed
    return UnitEvents(
        slots=slots,
        effects=sizes @ patterns,
        model_free_effects=_model_free_effects(problem.residuals, observed, slots),
        absorbed_power=_absorbed_power(problem, grid, patterns, joint),
        out_of_slots=jnp.array(False),
    )


def _regress(problem: UnitProblem, patterns: SlotPatterns, active: Array) -> _JointEstimate:
    """With the design D = (1, p₁, p₂, …): (μ, α) = (DᵀΣ⁻¹D)⁻¹ DᵀΣ⁻¹u, and V is the events' block of that inverse."""
    precision = problem.operator.precision
    observed = problem.unit.observed
    columns = jnp.concatenate([1.0 * precision.active[None], patterns, problem.residuals[None]])  # D, and then u
    if observed is not None:
        columns = lax.map(lambda column: precision.fill(column, observed), columns)
    filtered = precision.filtered(columns)
    products = jnp.einsum("ift,jft->ij", filtered * precision.signs, filtered)
    normal_matrix = products[:-1, :-1]  # DᵀΣ⁻¹D
    right_side = products[:-1, -1]  # DᵀΣ⁻¹u

    # An empty slot has a row of zeros, and gets a one on the diagonal so that the matrix has an inverse.
    in_use = jnp.append(True, active)
    added_diagonal = jnp.where(in_use, _RIDGE * jnp.diagonal(normal_matrix), 1.0)
    inverse, _ = gauss_jordan(normal_matrix + jnp.diag(added_diagonal), jnp.eye(len(in_use)))
    coefficients = inverse @ right_side
    return _JointEstimate(active=active, sizes=coefficients[1:], covariance=inverse[1:, 1:])


def _drop_insignificant(joint: _JointEstimate, sigma: Scalar, critical_value: Scalar) -> _JointEstimate:
    """Dropping event i is conditioning on αᵢ = 0, which needs no new regression.

        α ← α − Vᵢ αᵢ / Vᵢᵢ      V ← V − Vᵢ Vᵢᵀ / Vᵢᵢ

    where Vᵢ is the column i of V.
    """

    def any_insignificant(joint: _JointEstimate) -> Array:
        return joint.absolute_t(sigma).min() < critical_value

    def drop_weakest(joint: _JointEstimate) -> _JointEstimate:
        weakest = jnp.argmin(joint.absolute_t(sigma))
        column = joint.covariance[weakest]
        slopes_on_weakest = column / joint.covariance[weakest, weakest]
        return _JointEstimate(
            active=joint.active.at[weakest].set(False),
            sizes=joint.sizes - slopes_on_weakest * joint.sizes[weakest],
            covariance=joint.covariance - jnp.outer(slopes_on_weakest, column),
        )

    return lax.while_loop(any_insignificant, drop_weakest, joint)


def _absorbed_power(
    problem: UnitProblem, grid: FourierGrid, patterns: SlotPatterns, joint: _JointEstimate
) -> ByFrequency:
    """The expected power of the noise that the fitted events take out of the residuals: σ² conj(Fⱼ)ᵀ V Fⱼ.

    Fⱼ holds the patterns' transforms at frequency j. A fitted shift takes slow swings with it, which would bias d
    downward. So the next fit adds this power back.
    """
    F = centred_transform(patterns * joint.active[:, None], problem.unit.observed, grid)

    def quadratic_form(part: Float[Array, "slot frequency"]) -> ByFrequency:
        return (part * (joint.covariance @ part)).sum(axis=0)

    return problem.sigma**2 * (quadratic_form(F.real) + quadratic_form(F.imag))


def _model_free_effects(residuals: ByDate, observed: DateMask, slots: EventSlots) -> ByDate:
    """Every event but a shift as a spike on its own date, plus the plain mean of each segment between shifts."""
    dates = np.arange(len(residuals))
    is_shift = slots.active & (slots.kind == LEVEL_SHIFT)
    spikes = jnp.where(is_shift, 0.0, slots.size) @ (slots.date[:, None] == dates)

    segment_by_date = (is_shift[:, None] & (slots.date[:, None] <= dates)).sum(axis=0)  # the shifts so far
    segments = np.arange(len(is_shift) + 1)
    in_segment = (segment_by_date == segments[:, None]) * (observed * 1.0)
    segment_means = in_segment @ (residuals - spikes) / jnp.maximum(in_segment.sum(axis=1), 1)
    return spikes + segment_means[segment_by_date]
