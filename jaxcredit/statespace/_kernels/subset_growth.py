"""The forward search as one compiled program: section 3 of Bellini and Riani.

1. Of several short blocks of dates, keep one that is free of outliers.
2. Fit the model to the current subset, and measure every date's distance from it (`distances`).
3. Take the nearest dates as the next, larger subset, and go back to 2 until every date is in.

Outliers join last. A subset is a mask over the dates, so that all steps have the same shapes.

The refits take very different numbers of steps. So the whole search is one loop, whose step is one of the optimiser's.
The searches in a batch can then be at different subsets, and none waits for another.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import Static
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Iteration, OptimizeResult, Search, Status
from jaxcredit.numerics.trees import tree_where
from jaxcredit.statespace._kernels.distances import DateMask
from jaxcredit.statespace._kernels.search_problem import (
    LONGEST_SHORT_SERIES,
    SearchProblem,
    SearchSchedule,
    SearchTrace,
    SubsetState,
)

# A fit on a few dates can settle on a poor local maximum, and the warm starts then keep it there. So at these shares of
# the dates, both before the half that can raise an alarm, it must also beat a fit from the anchor.
_RESTART_SHARES = (0.25, 0.45)


class _PackedProblem(NamedTuple):
    """A `SearchProblem` whose leaves are all arrays, as an iteration's inputs must be."""

    arrays: SearchProblem
    rest: Static

    @staticmethod
    def of(problem: SearchProblem) -> "_PackedProblem":
        arrays, rest = eqx.partition(problem, eqx.is_array)
        return _PackedProblem(arrays, Static(rest))

    def unpacked(self) -> SearchProblem:
        return eqx.combine(self.arrays, self.rest.value)


class _Refit(NamedTuple):
    """The work on one subset."""

    position: Int[Array, ""]  # among the schedule's sizes
    subset: DateMask
    search: Search
    from_anchor: Bool[Array, ""]  # whether `search` is the second start
    best: OptimizeResult  # of the starts that have ended


class _Growth(NamedTuple):
    refit: _Refit
    records: PyTree  # one row a size


class SubsetGrowth(Iteration):
    """Steps 2 and 3, for each of the schedule's sizes.

    An item is a `SearchProblem` and its first `SubsetState`, unless a subclass says otherwise.
    """

    schedule: SearchSchedule

    def prepare(self, item: Any) -> tuple[SearchProblem, SubsetState]:
        return item

    def kept(self, record: SearchTrace) -> PyTree:
        """What to keep of one subset's record. The result stacks these."""
        return record

    def start(self, item: Any) -> tuple[_PackedProblem, _Growth]:
        problem, first = self.prepare(item)
        refit = _begin_refit(problem, first, position=jnp.zeros((), int))
        record = jax.eval_shape(lambda: self.kept(self._record(problem, refit)))
        records = jax.tree.map(lambda row: jnp.zeros((len(self.schedule.sizes), *row.shape), row.dtype), record)
        return _PackedProblem.of(problem), _Growth(refit, records)

    def step(self, inputs: _PackedProblem, state: _Growth) -> _Growth:
        problem = inputs.unpacked()
        position = state.refit.position
        maximization = problem.maximization(problem.on_subset(state.refit.subset))
        refit = state.refit._replace(search=maximization.step(None, state.refit.search))

        # Every step writes the row, and the last write stands. A write inside the branch might copy the whole table.
        blank = jax.tree.map(lambda table: jnp.zeros_like(table[0]), state.records)
        refit, record = lax.cond(
            maximization.is_running(refit.search),
            lambda: (refit, blank),
            lambda: self._after_start(problem, refit, maximization.result_of(refit.search)),
        )
        records = jax.tree.map(
            lambda table, row: lax.dynamic_update_index_in_dim(table, row, position, axis=0), state.records, record
        )
        return _Growth(refit, records)

    def is_running(self, state: _Growth) -> Bool[Array, ""]:
        return state.refit.position < len(self.schedule.sizes)

    def finish(self, inputs: _PackedProblem, state: _Growth) -> PyTree:
        return state.records

    def _after_start(self, problem: SearchProblem, refit: _Refit, ended: OptimizeResult) -> tuple[_Refit, PyTree]:
        """Go on to the start from the anchor if one is due, and otherwise to the next subset."""
        sizes = jnp.asarray(self.schedule.sizes)
        refit = refit._replace(best=tree_where(ended.value > refit.best.value, ended, refit.best))
        record = self._record(problem, refit)
        following = refit.position + 1
        larger = SubsetState(refit.best.point, _smallest(record.distances, sizes[following % len(sizes)]))

        restarts = jnp.searchsorted(sizes, sizes[-1] * np.array(_RESTART_SHARES), method="compare_all")
        is_due = (refit.position == restarts).any() & ~refit.from_anchor
        from_anchor = refit._replace(search=_search_from(problem, problem.anchor), from_anchor=jnp.array(True))
        return tree_where(is_due, from_anchor, _begin_refit(problem, larger, following)), self.kept(record)

    def _record(self, problem: SearchProblem, refit: _Refit) -> SearchTrace:
        model = problem.objective.decode(refit.best.point)
        by_date = problem.distances(model, refit.subset, self.schedule)
        return SearchTrace(
            distances=by_date,
            subsets=refit.subset,
            minimum=problem.minimum(by_date, refit.subset),
            estimates=problem.objective.parameter_map.flatten(model),
            log_likelihood=refit.best.value,
            status=refit.best.status,
        )


class NullCurve(SubsetGrowth):
    """The minimum distances of a search on a clean series, which a subclass simulates from the item, a key."""

    def kept(self, record: SearchTrace) -> Float[Array, ""]:
        return record.minimum


def search(problem: SearchProblem, schedule: SearchSchedule) -> SearchTrace:
    """A whole search."""
    return SubsetGrowth(schedule)((problem, problem.first_subset(schedule)))


def resume(problem: SearchProblem, model: eqx.Module, subset: DateMask, schedule: SearchSchedule) -> SearchTrace:
    """Go on from the `model` and `subset` of one step of an earlier search."""
    return SubsetGrowth(schedule)((problem, SubsetState(problem.objective.parameter_map.encode(model), subset)))


def _search_from(problem: SearchProblem, point: Array) -> Search:
    return problem.maximization(problem.objective).first_search(point)


def _begin_refit(problem: SearchProblem, state: SubsetState, position: Int[Array, ""]) -> _Refit:
    no_fit = OptimizeResult(
        point=state.point, value=jnp.array(-jnp.inf, float), status=jnp.int32(Status.NOT_FINITE), steps=jnp.int32(0)
    )
    return _Refit(position, state.subset, _search_from(problem, state.point), from_anchor=jnp.array(False), best=no_fit)


def _smallest(values: Float[Array, " time"], count: Array) -> DateMask:
    """A mask of the `count` smallest values. Any date may be chosen, so dates can leave the subset too."""
    if len(values) > LONGEST_SHORT_SERIES:
        return jnp.zeros(len(values), bool).at[jnp.argsort(values)].set(jnp.arange(len(values)) < count)
    # Comparing all pairs is quicker than a sort for a short series, and keeps the loop in one kernel.
    earlier = np.tri(len(values), k=-1, dtype=bool)
    ranks_below = (values < values[:, None]) | ((values == values[:, None]) & earlier)
    return ranks_below.sum(axis=1) < count
