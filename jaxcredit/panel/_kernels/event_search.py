"""The iterative search for events, as one compiled program.

Each round fits the model to the panel without the events found so far, and then searches each unit afresh, so that no
event keeps a type that it got from a contaminated fit. A unit's events are sized jointly, and weak ones dropped.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.fourier import FourierGrid
from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.panel._kernels import event_statistics, weighting, whittle
from jaxcredit.panel._kernels.event_statistics import Lens, Unit
from jaxcredit.panel._kernels.volatility import Common
from jaxcredit.panel._kernels.weighting import Weights
from jaxcredit.panel._kernels.whittle import Estimate, Panel, Spec, residuals_of

MOST_ROUNDS = 10

_APART = 12  # dates
_WORTH_A_LOOK = 0.7  # of the critical value, for a score that a gap may have made too small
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
    weights: Weights | None  # under robust errors


@cached_jit
def search(
    panel: Panel,
    spec: Spec,
    critical: Scalar,
    kinds: int,
    slots: int,
    common: Common | None = None,
    batch_size: int = 1,
) -> Outcome:
    """With `common`, under robust errors: each round also finds the local volatilities and the common part.

    `lanes` units are searched at once. More than one take every branch, and so the memory of the largest.
    """
    units, regressors, length = panel.regressors.shape

    def one_round(old: Outcome) -> Outcome:
        # The raw fit takes shifts for long memory, and effects made from it would hold later fits on that peak. So
        # the second fit sees a rough cleaning that needs no model, and only later ones get the lost power back.
        trusted = old.rounds >= 2
        effects = jnp.where(trusted, old.found.effects, old.found.rough_effects)
        cleaned, weights = panel._replace(values=panel.values - effects), old.weights
        if weights is not None:
            cleaned = weighting.own_parts(cleaned, weights)
        sample = whittle.to_sample(cleaned, trusted * old.found.lost)
        tries = jnp.where(old.rounds == 0, 1, len(spec.starts))  # the raw fit need only be rough
        estimate = whittle.estimate(sample, spec, old.estimate.slopes, old.estimate.sigma, 0.5, tries)
        if common is not None and weights is not None:
            events, residuals = _codes(old.found.events, length) > 0, residuals_of(panel, estimate.slopes) - effects
            doubtful = (old.rounds == 0) | (~trusted & events.any())
            weights = weighting.weigh(panel, spec.model(estimate.point), residuals, events, doubtful, common, weights)
        lens, each = _by_unit(panel, spec, estimate, weights, kinds)
        found = lax.map(
            lambda own: _search_unit(*_focused(lens, own), panel.grid, own.residuals, own.sigma, critical, slots),
            each,
            batch_size=None if batch_size == 1 else batch_size,
        )
        # Among many events a few will always sit on the critical value.
        changed = _codes(found.events, length) != _codes(old.found.events, length)
        same = changed.sum() <= found.events.active.sum() // 50
        steady = trusted & (jnp.abs(estimate.point - old.estimate.point).max() < _SETTLED)
        empty = ~found.events.active.any() & (old.rounds >= (weights is not None))
        return Outcome(estimate, found, old.rounds + 1, same & (steady | empty), weights)

    blank = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (units, *leaf.shape)), _nothing(slots, length))
    start = whittle.first_estimate(spec, jnp.zeros((units, regressors)), jnp.ones(units), panel.grid)
    first = Outcome(start, blank, 0, False, None if common is None else weighting.even_weights(units, length))
    return lax.while_loop(lambda outcome: ~outcome.settled & (outcome.rounds < MOST_ROUNDS), one_round, first)


class _Own(NamedTuple):
    residuals: Array
    seen: Array | None
    sigma: Array
    roots: Array | None


def _by_unit(panel: Panel, spec: Spec, estimate: Estimate, weights: Weights | None, kinds: int) -> tuple[Lens, _Own]:
    model, residuals = spec.model(estimate.point), residuals_of(panel, estimate.slopes)
    if weights is None:
        return event_statistics.make_lens(model, panel.grid.live, kinds), _Own(
            residuals, panel.seen, estimate.sigma, None
        )
    lens = event_statistics.make_lens(model, panel.grid.live, kinds, weights.whitening)
    return lens, _Own(residuals - weights.common, panel.seen, jnp.ones_like(estimate.sigma), weights.roots)


def _focused(lens: Lens, own: _Own) -> tuple[Lens, Unit]:
    lens = lens if own.roots is None else event_statistics.weighted(lens, own.roots, own.seen)
    return lens, event_statistics.focus(lens, own.seen)


def _codes(events: Events, length: int) -> Int[Array, "unit time"]:
    units = np.arange(len(events.date))[:, None]
    return jnp.zeros((len(units), length), int).at[units, events.date].add(events.active * (1 + events.kind))


def _nothing(slots: int, length: int) -> Found:
    whole, real, flat = jnp.zeros(slots, int), jnp.zeros(slots), jnp.zeros(length)
    return Found(Events(whole > 0, whole, whole, real, real), flat, flat, jnp.zeros(length // 2), jnp.array(False))


def _search_unit(
    lens: Lens, unit: Unit, grid: FourierGrid, residuals: Array, sigma: Scalar, critical: Scalar, slots: int
) -> Found:
    length = len(residuals)
    kinds, nothing = np.arange(len(lens.patterns))[:, None], _nothing(slots, length)

    def rank(products: Array, unit: Unit, taken: Array) -> tuple[Array, Array, Array]:
        """Each date's best kind and its score, and whether that is a peak worth taking now."""
        scores = event_statistics.from_products(unit, products)[1]
        # A date holds one event, whose size may be corrected as its neighbours come out.
        merit = jnp.where((taken < 0) | (taken == kinds), jnp.abs(scores) * _NEARLY_ONE**kinds, 0.0)
        best = merit.max(axis=0)
        nearby = lax.reduce_window(best, 0.0, lax.max, (2 * _APART + 1,), (1,), "SAME")
        return merit.argmax(axis=0), best, (best == nearby) & (best > best.max() / 2)

    def exact_at_peaks(products: Array, unit: Unit, taken: Array) -> Unit:
        def pending(unit: Unit) -> Array:
            _, best, peak = rank(products, unit, taken)
            return peak & unit.rough & (best > _WORTH_A_LOOK * critical * sigma)

        return lax.while_loop(
            lambda unit: pending(unit).any(),
            lambda unit: event_statistics.made_exact(lens, unit, pending(unit).argmax()),
            unit,
        )

    def remove_largest(state: tuple[Any, ...]) -> tuple[Any, ...]:
        left, taken, _, passes, unit = state
        products = event_statistics.numerators(lens, unit, left)
        unit = unit if unit.seen is None else exact_at_peaks(products, unit, taken)
        kind, best, peak = rank(products, unit, taken)
        # A shift disturbs every date, so it comes out alone. Other events far apart and alike in size come together.
        together, alone = (
            peak & (kind != event_statistics.LEVEL_SHIFT),
            kind[best.argmax()] == event_statistics.LEVEL_SHIFT,
        )
        chosen = jnp.where(alone, np.arange(length) == best.argmax(), together) & (best > critical * sigma)
        impulses = jnp.where(chosen & (kind == kinds), event_statistics.from_products(unit, products)[0], 0.0)
        left = lax.cond(chosen.any(), lambda: left - event_statistics.spread_out(lens, impulses), lambda: left)
        return left, jnp.where(chosen, kind, taken), chosen.any(), passes + 1, unit

    def more(state: tuple[Any, ...]) -> Array:
        return state[2] & ((state[1] >= 0).sum() < slots) & (state[3] < 4 * slots)

    _, taken, crowded, *_ = lax.while_loop(
        more, remove_largest, (residuals, jnp.full(length, -1), residuals.any(), 0, unit)
    )

    count = (taken >= 0).sum()

    def jointly(room: int) -> Found:
        date = jnp.nonzero(taken >= 0, size=room)[0]
        events = _nothing(room, length).events._replace(active=np.arange(room) < count, kind=taken[date], date=date)
        found = _size_jointly(lens, grid, unit, residuals, events, sigma, critical)
        events = jax.tree.map(lambda each: jnp.pad(each, (0, slots - room)), found.events)
        return found._replace(events=events, crowded=crowded)

    # The joint estimate costs the square of its room, so a unit with few events gets little.
    rooms = [room for room in (slots // 16, slots // 4, slots // 2) if room >= 32] + [slots]
    return lax.switch(
        (count > np.array([0, *rooms[:-1]])).sum(), [lambda: nothing, *(partial(jointly, room) for room in rooms)]
    )


def _size_jointly(
    lens: Lens, grid: FourierGrid, unit: Unit, residuals: Array, events: Events, sigma: Scalar, critical: Scalar
) -> Found:
    """Exact generalised least squares on the mean and all the events, dropping the weakest while it falls short."""
    patterns = jax.vmap(event_statistics.placed, (None, 0, 0))(lens, events.kind, events.date) * events.active[:, None]
    columns = jnp.concatenate([1.0 * grid.live[None], patterns, residuals[None]])
    if unit.seen is not None:
        columns = lax.map(lambda column: lens.precision.fill(column, unit.seen), columns)
    halves = lens.precision.halves(columns)
    products = jnp.einsum("iht,jht->ij", halves * lens.precision.signs, halves)
    # Empty slots get a unit diagonal. The ridge leaves one of two events that cannot be told apart insignificant.
    diagonal = jnp.where(jnp.append(True, events.active), 1e-12 * jnp.diagonal(products)[:-1], 1.0)
    inverse = gauss_jordan(products[:-1, :-1] + jnp.diag(diagonal), jnp.eye(len(diagonal)))[0]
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


@cached_jit_unoptimized
def rival_scores(panel: Panel, spec: Spec, outcome: Outcome, kinds: int) -> Float[Array, "unit slot kind"]:
    """The t of each kind at each event's date, with the unit's other events removed."""
    shared, each = _by_unit(panel, spec, outcome.estimate, outcome.weights, kinds)

    def one_unit(inputs: tuple[_Own, Array, Events]) -> Array:
        own, effects, events = inputs
        lens, unit = _focused(shared, own)

        def scores(kind: Array, date: Array, size: Scalar) -> Array:
            exact = (
                unit
                if unit.rough is None
                else lax.cond(unit.rough[date], lambda: event_statistics.made_exact(lens, unit, date), lambda: unit)
            )
            series = own.residuals - effects + size * event_statistics.placed(lens, kind, date)
            return event_statistics.sizes_and_scores(lens, exact, series)[1][:, date] / own.sigma

        return lax.map(
            lambda e: lax.cond(e.active, scores, lambda *_: jnp.zeros(kinds), e.kind, e.date, e.size), events
        )

    return lax.map(one_unit, (each, outcome.found.effects, outcome.found.events))
