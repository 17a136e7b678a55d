"""Maximising an `Objective` from one start or many, each in one compiled loop.

`starting_point` and `random_starts` choose the starts, `optimize_from_starts` spreads them over the devices, and
`best_result` picks one. `Maximization` has the loop, and `damped_scoring` the algorithm and its equations.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcredit._base.checks import is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import (
    RUNNING,
    Box,
    Evaluation,
    ScoringState,
    Status,
    initial_state,
    quasi_newton_evaluation,
    scoring_step,
)
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch
from jaxcredit.inference._kernels.log_scale import Restarts, SearchEnd, after_search, first_restarts, in_logs
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._kernels.refill import Iteration
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap
from jaxcredit.numerics.trees import tree_where

# A point that is short of the maximum log-likelihood by ε is within √(2ε) standard errors of it: here 0.00005.
# The stopping test understates ε by about 1 + the damping, which near a smooth maximum is almost 1.
TOLERANCE = 1e-9
MAX_STEPS = 500  # ample, since a fit that is well determined takes tens

# How far a start may lie outside the box, and be moved onto it. A probability of exactly 0 is outside, for example.
_START_SLACK = 1e-3
# Random starts are centred at least this share of the width inside the box. Around an edge they would all stay near it.
_RANDOM_START_INSET = 0.02
_REVERSE_SLOTS = 32  # four to eight vector registers' worth. More fits at once are no faster

Describe = Callable[[Objective, Coordinates], Any]


class OptimizeResult(NamedTuple):
    """Where a start ended. For several starts, each field has one row a start."""

    point: Coordinates
    value: Scalar  # the log-likelihood there
    status: Int[Array, ""]  # a `Status`
    steps: Int[Array, ""]
    description: Any = None  # what the `describe` of `optimize_from_starts` gave at that point


def starting_point(parameter_map: ParameterMap, model: Any) -> Coordinates:
    """A model's coordinates. Outside compiled code, a value that breaks its constraint raises an error."""
    point = _encode(parameter_map, model)
    if is_traced(point):
        return point
    low, high = parameter_map.box
    values = np.asarray(point)
    allowed = np.isfinite(values) & (values >= low - _START_SLACK) & (values <= high + _START_SLACK)
    if not allowed.all():
        names = listing(parameter_map.names[entry] for entry in parameter_map.owners[~allowed])
        raise InputError(f"The starting value of {names} breaks its constraint. Start inside the allowed range.")
    return point


_encode = cached_jit(ParameterMap.encode)


@cached_jit
def random_starts(
    parameter_map: ParameterMap, point: Coordinates, key: PRNGKeyArray, count: int
) -> Float[Array, "start coordinate"]:
    """The point itself, and then standard normal moves from it in unconstrained coordinates."""
    if count == 1:
        return point[None]
    centre = parameter_map.to_unconstrained(point, inset=_RANDOM_START_INSET)
    moved = centre + jax.random.normal(key, (count - 1, point.size))
    return jnp.concatenate([point[None], jax.vmap(parameter_map.from_unconstrained)(moved)])


class Search(NamedTuple):
    """The state of a `Maximization`."""

    scoring: ScoringState
    restarts: Restarts | None
    earlier_steps: Int[Array, ""]  # those of an optax optimiser


class Maximization(Iteration):
    """Damped scoring from one start to a local maximum. An item is that start, unless a subclass says otherwise.

    Attributes:
        objective: What to maximise.
        optimizer: An optax optimiser to run first. It works in unconstrained coordinates, where a bound is never
            reached. So scoring always runs after it, and gives the status.
        max_steps: The most steps for each of the two. It and `tolerance` are compiled in if they are plain numbers, and
            are data if they are arrays.
        tolerance: The search has converged when the log-likelihood can be expected to gain less than this.
        restart: Whether to lift a `Positive` that is stranded near zero, as in `log_scale`.
        quasi_newton: Whether the steps after the first take only a gradient, in reverse mode. It excludes `restart`.
    """

    objective: Objective
    _: KW_ONLY
    optimizer: optax.GradientTransformation | None = None
    max_steps: ArrayLike = MAX_STEPS
    tolerance: ArrayLike = TOLERANCE
    restart: bool = False
    quasi_newton: bool = False

    def prepare(self, item: Any) -> tuple[PyTree, Coordinates]:
        """The item's own data, if it has any, and its start."""
        return None, item

    def objective_for(self, own_data: PyTree) -> Objective:
        return self.objective

    def log_likelihoods(self, own_data: PyTree, points: Float[Array, "slot coordinate"]) -> Float[Array, " slot"]:
        """Of many items at once, for quasi-Newton steps. A subclass may know a faster way than `vmap`."""
        return jax.vmap(lambda data, point: self.objective_for(data).value(point))(own_data, points)

    def conclude(self, objective: Objective, result: OptimizeResult) -> Any:
        """What to keep of an item's maximum."""
        return result

    @property
    def core_batch_size(self) -> CoreBatchSize:
        """Forward mode fills a core's vector registers with one fit's directions. Reverse mode needs several fits."""
        return CoreBatchSize(_REVERSE_SLOTS if self.quasi_newton else 1)

    def start(self, item: Any) -> tuple[PyTree, Search]:
        own_data, point = self.prepare(item)
        objective = self.objective_for(own_data)
        optax_steps = jnp.int32(0)
        if self.optimizer is not None:
            point, optax_steps = _run_optax(point, objective, self.optimizer, self.max_steps, self.tolerance)
        search = self.first_search(point)._replace(earlier_steps=optax_steps)
        if self.quasi_newton:
            search = self._advance(search, objective.evaluate(search.scoring.trial))
        return own_data, search

    def step(self, inputs: PyTree, state: Search) -> Search:
        objective = self.objective_for(inputs)
        trial = state.scoring.trial
        if not self.quasi_newton:
            return self._advance(state, objective.evaluate(trial))
        value, gradient = jax.value_and_grad(objective.value)(trial)
        return self._advance_by_gradient(state, value, gradient)

    def step_slots(self, inputs: PyTree, states: Search) -> Search:
        if not self.quasi_newton:
            return super().step_slots(inputs, states)
        values, pull_back = jax.vjp(partial(self.log_likelihoods, inputs), states.scoring.trial)
        (gradients,) = pull_back(jnp.ones_like(values))  # each value depends on its own point alone
        return jax.vmap(self._advance_by_gradient)(states, values, gradients)

    def is_running(self, state: Search) -> Bool[Array, ""]:
        return state.scoring.status == RUNNING if state.restarts is None else state.restarts.searches_left > 0

    def finish(self, inputs: PyTree, state: Search) -> Any:
        return self.conclude(self.objective_for(inputs), self.result_of(state))

    def first_search(self, point: Coordinates) -> Search:
        parameter_map = self.objective.parameter_map
        has_restarts = self.restart and not self.quasi_newton and in_logs(parameter_map).any()
        restarts = first_restarts(parameter_map, point) if has_restarts else None
        return Search(initial_state(point, self._box(restarts)), restarts, earlier_steps=jnp.int32(0))

    def result_of(self, search: Search) -> OptimizeResult:
        last = search.scoring
        end = SearchEnd(last.point, last.evaluation.value, last.status, last.steps)
        point, value, status, steps = end if search.restarts is None else search.restarts.best
        return OptimizeResult(point=point, value=value, status=status, steps=steps + search.earlier_steps)

    def _box(self, restarts: Restarts | None) -> Box:
        low, high = self.objective.parameter_map.box
        return (low if restarts is None else restarts.low, high)

    def _advance_by_gradient(self, search: Search, value: Scalar, gradient: Coordinates) -> Search:
        return self._advance(search, quasi_newton_evaluation(search.scoring, value, gradient))

    def _advance(self, search: Search, at_trial: Evaluation) -> Search:
        restarts = search.restarts
        box = self._box(restarts)
        steps_left = self.max_steps if restarts is None else self.max_steps - restarts.best.steps
        scoring = scoring_step(
            search.scoring, at_trial, box, tolerance=self.tolerance, max_steps=steps_left, secant=not self.quasi_newton
        )
        continuing = search._replace(scoring=scoring)
        if restarts is None:
            return continuing
        restarts, next_start = after_search(self.objective.parameter_map, restarts, scoring, self.max_steps)
        restarted = search._replace(scoring=initial_state(next_start, box), restarts=restarts)
        return tree_where(scoring.status == RUNNING, continuing, restarted)


def optimize(start: Coordinates, objective: Objective, **options: Any) -> OptimizeResult:
    """Maximise from one start, with the `options` of a `Maximization`."""
    return Maximization(objective, **options)(start)


class _OptaxLoop(NamedTuple):
    position: Coordinates  # unconstrained
    optimizer_state: optax.OptState
    loss: Scalar  # minus the log-likelihood
    gradient: Coordinates  # of the loss
    steps: Int[Array, ""]


def _run_optax(
    start: Coordinates,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
) -> tuple[Coordinates, Int[Array, ""]]:
    """Where the optimiser ends, and its steps. It stops once the gradient's squared length is within `tolerance`."""
    parameter_map = objective.parameter_map
    solver = optax.with_extra_args_support(optimizer)  # a line search needs the loss, and other optimisers ignore it

    def loss_at(position: Coordinates) -> Scalar:
        return -objective.value(parameter_map.from_unconstrained(position))

    def state_at(position: Coordinates, optimizer_state: optax.OptState, steps: Int[Array, ""]) -> _OptaxLoop:
        loss, gradient = jax.value_and_grad(loss_at)(position)
        return _OptaxLoop(position=position, optimizer_state=optimizer_state, loss=loss, gradient=gradient, steps=steps)

    def step(state: _OptaxLoop) -> _OptaxLoop:
        update, optimizer_state = solver.update(
            state.gradient,
            state.optimizer_state,
            state.position,
            value=state.loss,
            grad=state.gradient,
            value_fn=loss_at,
        )
        return state_at(state.position + update, optimizer_state, state.steps + 1)

    def running(state: _OptaxLoop) -> Bool[Array, ""]:
        return (jnp.sum(state.gradient**2) > tolerance) & (state.steps < max_steps)

    position = parameter_map.to_unconstrained(start)
    end = lax.while_loop(running, step, state_at(position, solver.init(position), jnp.int32(0)))
    return parameter_map.from_unconstrained(end.position), end.steps


class _DescribedMaximization(Maximization):
    describe: Describe

    def conclude(self, objective: Objective, result: OptimizeResult) -> OptimizeResult:
        return result._replace(description=self.describe(objective, result.point))


def optimize_from_starts(
    objective: Objective, starts: Float[Array, "start coordinate"], *, describe: Describe | None = None, **options: Any
) -> OptimizeResult:
    """Maximise from each start, with the `options` of a `Maximization`. Each field of the result has one row a start.

    `describe(objective, point)` is computed where each start ends, in the same compiled program.
    """
    work = _DescribedMaximization(objective, describe, **options) if describe else Maximization(objective, **options)
    return map_batch(work, starts, batch_size=work.core_batch_size)


def best_result(results: OptimizeResult, eligible: Bool[Array, "*start"] = True) -> OptimizeResult:
    """Of the results of several starts, the highest that converged and is `eligible`; failing that, the highest.

    A family may mark starts as not eligible, such as those whose regimes contradict a fixed value once they are sorted.
    """
    xp: Any = jnp if is_traced(results) else np  # on the host, NumPy compiles nothing
    preferred = eligible & (results.status == Status.CONVERGED)
    candidates = preferred | ~preferred.any()
    best = xp.argmax(xp.where(candidates, results.value, -np.inf))
    return jax.tree.map(lambda leaf: leaf[best], results)
