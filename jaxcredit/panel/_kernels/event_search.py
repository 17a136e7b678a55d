"""The iterative search for events, as one compiled program.

Each round fits the model to the panel without the events found so far, and then searches each unit afresh, so that no
event keeps a type that it got from a contaminated fit. A unit's events are sized jointly, and weak ones dropped.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.devices import lanes_for
from jaxcredit.numerics.fourier import Grid
from jaxcredit.numerics.linalg import eliminate
from jaxcredit.panel._kernels import event_statistics, whittle
from jaxcredit.panel._kernels.event_statistics import Lens, Unit
from jaxcredit.panel._kernels.whittle import Estimate, Panel, Spec

MOST_ROUNDS = 10

_APART = 12  # dates
_SETTLED = 0.05  # a change in the process that would change no event's type
_NEARLY_ONE = 1 - 1e-7  # breaks ties toward the spike: without memory a spike and a shock are the same


class Events(NamedTuple):
    """A unit's events, in a fixed number of slots."""

    active: Bool[Array, "*unit slot"]
    kind: Int[Array, "*unit slot"]
    date: Int[Array, "*unit slot"]
    size: Float[Array, "*unit slot"]
    t: Float[Array, "*unit slot"]


class Found(NamedTuple):
    events: Events
    effects: Float[Array, "*unit time"]
    rough_effects: Float[Array, "*unit time"]
    lost: Float[Array, "*unit frequency"]
    crowded: Bool[Array, " *unit"]  # the slots ran out


class Outcome(NamedTuple):
    estimate: Estimate
    found: Found
    rounds: Array
    settled: Array


@eqx.filter_jit
def search(panel: Panel, spec: Spec, critical: Scalar, kinds: int, slots: int) -> Outcome:
    units, regressors, length = panel.regressors.shape

    def one_round(old: Outcome) -> Outcome:
        # The raw fit takes shifts for long memory, and effects made from it would hold later fits on that peak. So
        # the second fit sees a rough cleaning that needs no model, and only later ones get the lost power back.
        trusted = old.rounds >= 2
        effects = jnp.where(trusted, old.found.effects, old.found.rough_effects)
        sample = whittle.to_sample(panel._replace(values=panel.values - effects), trusted * old.found.lost)
        tries = jnp.where(old.rounds == 0, 1, len(spec.starts))  # the raw fit need only be rough
        estimate = whittle.estimate(sample, spec, old.estimate.slopes, old.estimate.sigma, 0.5, tries)
        lens = event_statistics.make_lens(spec.model(estimate.point), panel.grid.live, kinds)
        found = lax.map(
            lambda unit: _search_unit(lens, panel.grid, unit[0], unit[1], unit[2], critical, slots),
            (residuals_of(panel, estimate.slopes), panel.seen, estimate.sigma),
            batch_size=None if lanes_for(1) == 1 else lanes_for(1),
        )
        # Among many events a few will always sit on the critical value.
        changed = _codes(found.events, length) != _codes(old.found.events, length)
        same = changed.sum() <= found.events.active.sum() // 50
        steady = trusted & (jnp.abs(estimate.point - old.estimate.point).max() < _SETTLED)
        return Outcome(estimate, found, old.rounds + 1, same & (steady | ~found.events.active.any()))

    blank = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (units, *leaf.shape)), _nothing(slots, length))
    start = whittle.first_estimate(spec, jnp.zeros((units, regressors)), jnp.ones(units), panel.grid)
    return lax.while_loop(
        lambda outcome: ~outcome.settled & (outcome.rounds < MOST_ROUNDS), one_round, Outcome(start, blank, 0, False)
    )


def residuals_of(panel: Panel, slopes: Array) -> Float[Array, "unit time"]:
    return panel.values - (slopes[..., None] * panel.regressors).sum(axis=1)


def _codes(events: Events, length: int) -> Int[Array, "unit time"]:
    units = np.arange(len(events.date))[:, None]
    return jnp.zeros((len(units), length), int).at[units, events.date].add(events.active * (1 + events.kind))


def _nothing(slots: int, length: int) -> Found:
    whole, real, flat = jnp.zeros(slots, int), jnp.zeros(slots), jnp.zeros(length)
    return Found(Events(whole > 0, whole, whole, real, real), flat, flat, jnp.zeros(length // 2), jnp.array(False))


def _search_unit(
    lens: Lens, grid: Grid, residuals: Array, seen: Array | None, sigma: Scalar, critical: Scalar, slots: int
) -> Found:
    unit, length = event_statistics.focus(lens, seen), len(residuals)
    kinds, nothing = np.arange(len(lens.patterns))[:, None], _nothing(slots, length)

    def remove_largest(state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, taken, _, passes = state
        sizes, scores = event_statistics.sizes_and_scores(lens, unit, left)
        # A date holds one event, whose size may be corrected as its neighbours come out.
        merit = jnp.where((taken < 0) | (taken == kinds), jnp.abs(scores) * _NEARLY_ONE**kinds, 0.0)
        kind, best = merit.argmax(axis=0), merit.max(axis=0)
        # A shift disturbs every date, so it comes out alone. Other events far apart and alike in size come together.
        nearby = lax.reduce_window(best, 0.0, lax.max, (2 * _APART + 1,), (1,), "SAME")
        together = (best == nearby) & (best > best.max() / 2) & (kind != event_statistics.LEVEL_SHIFT)
        alone = kind[best.argmax()] == event_statistics.LEVEL_SHIFT
        chosen = jnp.where(alone, np.arange(length) == best.argmax(), together) & (best > critical * sigma)
        impulses = jnp.where(chosen & (kind == kinds), sizes, 0.0)
        left = lax.cond(chosen.any(), lambda: left - event_statistics.spread_out(lens, impulses), lambda: left)
        return left, jnp.where(chosen, kind, taken), chosen.any(), passes + 1

    def more(state: tuple[Array, ...]) -> Array:
        return state[2] & ((state[1] >= 0).sum() < slots) & (state[3] < 4 * slots)

    _, taken, crowded, _ = lax.while_loop(more, remove_largest, (residuals, jnp.full(length, -1), residuals.any(), 0))

    count = (taken >= 0).sum()

    def jointly(room: int) -> Found:
        date = jnp.nonzero(taken >= 0, size=room)[0]
        events = _nothing(room, length).events._replace(active=np.arange(room) < count, kind=taken[date], date=date)
        found = _size_jointly(lens, grid, unit, residuals, events, sigma, critical)
        events = jax.tree.map(lambda each: jnp.pad(each, (0, slots - room)), found.events)
        return found._replace(events=events, crowded=crowded)

    # The joint estimate costs the square of its room, so a unit with few events gets little.
    rooms = [room for room in (slots // 4, slots // 2) if room >= 32] + [slots]
    return lax.switch(
        (count > np.array([0, *rooms[:-1]])).sum(), [lambda: nothing, *(partial(jointly, room) for room in rooms)]
    )


def _size_jointly(
    lens: Lens, grid: Grid, unit: Unit, residuals: Array, events: Events, sigma: Scalar, critical: Scalar
) -> Found:
    """Exact generalised least squares on the mean and all the events, dropping the weakest while it falls short."""
    patterns = jax.vmap(event_statistics.placed, (None, 0, 0))(lens, events.kind, events.date) * events.active[:, None]
    columns = jnp.concatenate([1.0 * grid.live[None], patterns, residuals[None]])
    if unit.seen is not None:
        columns = lax.map(lambda column: lens.precision.fill(column, unit.seen), columns)
    halves = lens.precision.halves(columns)
    products = halves[:, 0] @ halves[:, 0].T - halves[:, 1] @ halves[:, 1].T
    # Empty slots get a unit diagonal. The ridge leaves one of two events that cannot be told apart insignificant.
    diagonal = jnp.where(jnp.append(True, events.active), 1e-12 * jnp.diagonal(products)[:-1], 1.0)
    inverse = eliminate(products[:-1, :-1] + jnp.diag(diagonal), jnp.eye(len(diagonal)))[0]
    sizes, covariance = (inverse @ products[:-1, -1])[1:], inverse[1:, 1:]

    def strengths(active: Array, sizes: Array, covariance: Array) -> Array:
        return jnp.where(active, jnp.nan_to_num(jnp.abs(sizes) / (sigma * jnp.sqrt(jnp.diagonal(covariance)))), jnp.inf)

    def drop_weakest(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        active, sizes, covariance = state
        weakest = jnp.argmin(strengths(*state))
        weights = covariance[weakest] / covariance[weakest, weakest]
        return (
            active.at[weakest].set(False),
            sizes - weights * sizes[weakest],
            covariance - jnp.outer(weights, covariance[weakest]),
        )

    state = lax.while_loop(
        lambda state: strengths(*state).min() < critical, drop_weakest, (events.active, sizes, covariance)
    )
    active, sizes = state[0], jnp.where(state[0], state[1], 0.0)
    events = events._replace(active=active, size=sizes, t=jnp.where(active, jnp.sign(sizes) * strengths(*state), 0.0))
    # Fitting a shift takes out slow swings too, which would pull d down. Their expected power is handed back.
    transforms = whittle.centred_transform(patterns * active[:, None], unit.seen, grid)
    lost = sigma**2 * sum((part * (state[2] @ part)).sum(axis=0) for part in (transforms.real, transforms.imag))
    return Found(
        events,
        sizes @ patterns,
        _rough_effects(residuals, grid.live if unit.seen is None else unit.seen, events),
        lost,
        jnp.array(False),
    )


def _rough_effects(residuals: Array, seen: Array, events: Events) -> Float[Array, " time"]:
    """Every event but a shift as a spike on its own date, and the plain mean between shifts."""
    shifts = events.active & (events.kind == event_statistics.LEVEL_SHIFT)
    spikes = jnp.where(shifts, 0.0, events.size) @ (events.date[:, None] == np.arange(len(residuals)))
    cleaned = residuals - spikes
    segment = (shifts[:, None] & (events.date[:, None] <= np.arange(len(cleaned)))).sum(axis=0)
    members = (segment == np.arange(len(shifts) + 1)[:, None]) * (seen * 1.0)
    return spikes + (members @ cleaned / jnp.maximum(members.sum(axis=1), 1))[segment]


@eqx.filter_jit
def rival_scores(panel: Panel, spec: Spec, outcome: Outcome, kinds: int) -> Float[Array, "unit slot kind"]:
    """The t of each kind at each event's date, with the unit's other events removed."""
    lens = event_statistics.make_lens(spec.model(outcome.estimate.point), panel.grid.live, kinds)

    def one_unit(inputs: tuple[Array, ...]) -> Array:
        cleaned, seen, sigma, events = inputs
        unit = event_statistics.focus(lens, seen)

        def scores(kind: Array, date: Array, size: Scalar) -> Array:
            return event_statistics.sizes_and_scores(
                lens, unit, cleaned + size * event_statistics.placed(lens, kind, date)
            )[1][:, date]

        return (
            lax.map(lambda e: lax.cond(e.active, scores, lambda *_: jnp.zeros(kinds), e.kind, e.date, e.size), events)
            / sigma
        )

    cleaned = residuals_of(panel, outcome.estimate.slopes) - outcome.found.effects
    return lax.map(one_unit, (cleaned, panel.seen, outcome.estimate.sigma, outcome.found.events))
