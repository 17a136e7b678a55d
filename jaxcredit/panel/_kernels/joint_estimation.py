"""The joint estimate of a unit's selected events, and backward elimination. `event_statistics` defines the letters.

All the selected events are estimated together by GLS, and the weakest is dropped while its |t| is below the critical
value. Compiled code needs arrays of a fixed size, so a unit's events are kept in a fixed number of slots.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Iteration
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.numerics.toeplitz import DateMask
from jaxcredit.panel._kernels import event_statistics
from jaxcredit.panel._kernels.event_statistics import LEVEL_SHIFT, ByDate, GLSOperator
from jaxcredit.panel._kernels.panel_arrays import centred_transform
from jaxcredit.panel._kernels.selection import NO_EVENT, Selected
from jaxcredit.panel._kernels.unit_problem import UnitProblem
from jaxcredit.panel._model.arfima import ByFrequency

BySlot = Float[Array, " slot"]
SlotPatterns = Float[Array, "slot time"]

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


class _Estimation(NamedTuple):
    is_due: Bool[Array, ""]
    events: UnitEvents


class JointEstimation(Iteration):
    """An item is what `Selection` gave. It takes one step if it has candidates, and otherwise no place in a batch."""

    operator: GLSOperator  # that all the units share
    grid: FourierGrid
    critical_value: Scalar
    slot_count: int

    def start(self, item: Selected) -> tuple[Selected, _Estimation]:
        has_event = item.kind_by_date != NO_EVENT
        return item, _Estimation(has_event.any(), no_events(self.slot_count, len(has_event)))

    def step(self, inputs: Selected, state: _Estimation) -> _Estimation:
        """In the smallest capacity that holds the events of every unit in the batch."""
        capacities = [self.slot_count // divisor for divisor in _CAPACITY_DIVISORS]
        smaller = [capacity for capacity in capacities if capacity >= _SMALLEST_CAPACITY]
        branches = [partial(self._estimate_in, capacity, inputs) for capacity in [*smaller, self.slot_count]]
        most_events = unvmap_max((inputs.kind_by_date != NO_EVENT).sum())
        events = lax.switch((most_events > np.array(smaller)).sum(), branches)
        return _Estimation(is_due=jnp.array(False), events=events)

    def is_running(self, state: _Estimation) -> Bool[Array, ""]:
        return state.is_due

    def finish(self, inputs: Selected, state: _Estimation) -> UnitEvents:
        return state.events._replace(out_of_slots=inputs.out_of_slots)

    def _estimate_in(self, capacity: int, selected: Selected) -> UnitEvents:
        has_event = selected.kind_by_date != NO_EVENT
        (dates,) = jnp.nonzero(has_event, size=capacity)
        candidates = _empty_slots(capacity)._replace(
            active=np.arange(capacity) < has_event.sum(), kind=selected.kind_by_date[dates], date=dates
        )
        events = _estimate_jointly(selected.inputs.problem(self.operator), self.grid, candidates, self.critical_value)
        slots = jax.tree.map(lambda field: jnp.pad(field, (0, self.slot_count - capacity)), events.slots)
        return events._replace(slots=slots)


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
    joint = _regress(*_normal_equations(problem, candidates, patterns), candidates.active)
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


def _normal_equations(problem: UnitProblem, candidates: EventSlots, patterns: SlotPatterns) -> tuple[Array, Array]:
    """DᵀΣ⁻¹D and DᵀΣ⁻¹u, for the design D = (1, p₁, p₂, …)."""
    operator = problem.operator
    precision = operator.precision
    observed = problem.unit.observed
    if observed is None:
        kinds = jnp.append(LEVEL_SHIFT, candidates.kind)  # the constant is a shift on the first date
        dates = jnp.append(0, candidates.date)
        design = jax.vmap(event_statistics.filtered_pattern_at, in_axes=(None, 0, 0))(operator, kinds, dates)
        design = design * jnp.append(True, candidates.active)[:, None, None]
        residuals = precision.filtered(problem.residuals)
    else:
        columns = jnp.concatenate([1.0 * precision.active[None], patterns, problem.residuals[None]])
        filtered = precision.filtered(lax.map(lambda column: precision.fill(column, observed), columns))
        design = filtered[:-1]
        residuals = filtered[-1]
    signed = design * precision.signs
    return jnp.einsum("ift,jft->ij", signed, design), jnp.einsum("ift,ft->i", signed, residuals)


def _regress(normal_matrix: Array, right_side: Array, active: Array) -> _JointEstimate:
    """(μ, α) = (DᵀΣ⁻¹D)⁻¹ DᵀΣ⁻¹u, and V is the events' block of that inverse."""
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
