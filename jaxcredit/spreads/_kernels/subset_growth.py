"""The forward search as one compiled program: section 3 of Bellini and Riani.

1. Fit the model to each of several short blocks of dates, and keep the block that describes the other dates best.
2. Fit the model to the current subset, and measure every date's distance from it (`distances`).
3. Take the nearest dates as the next, larger subset, and go back to 2 until every date is in.

Outliers join last. A subset is a mask over the dates, so that all steps have the same shapes.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Coordinates, OptimizeResult, Status, optimize
from jaxcredit.numerics.trees import tree_where
from jaxcredit.spreads._kernels.distances import DistanceKind, distances
from jaxcredit.spreads._kernels.scoring import KalmanObjective, build_objective
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._model.records import CellMask, Curves, DateMask, Gaps

BlockCriterion = Literal["median", "trimmed"]

LONGEST_SHORT_SERIES = 150  # padded dates. Up to here a search adds one date a step; its cost grows as their square
_TOLERANCE = 1e-3  # a gain in log-likelihood this small moves no estimate by over a twentieth of its standard error
_MAX_STEPS = 60  # bounds the time that one refit can spend on a flat ridge
# A fit on a few dates can settle on a poor local maximum, and the warm starts then keep it there. So at these shares of
# the dates, both before the half that can raise an alarm, it must also beat a fit from the anchor.
_RESTART_SHARES = (0.25, 0.45)


class SearchSchedule(eqx.Module):
    """What a search settles before it looks at the spreads' values. Simulated searches share it with the real one."""

    blocks: Int[np.ndarray, "block member"]  # the rows of each candidate for the first subset
    sizes: Int[np.ndarray, " step"]  # of the subsets. The last one repeats, to pad them to a standard length
    distance: DistanceKind = eqx.field(static=True)
    criterion: BlockCriterion = eqx.field(static=True)
    complete: bool = eqx.field(static=True)  # whether every date has either all its spreads or none

    @property
    def steps(self) -> int:
        """How many steps are not padding."""
        return int(np.argmax(self.sizes)) + 1


class SearchTrace(NamedTuple):
    """What a search records at each subset size."""

    distances: Float[Array, "step time"]
    subsets: Bool[Array, "step time"]
    minimum: Float[Array, " step"]  # the least distance outside the subset (21); infinite once every date is in
    estimates: Float[Array, "step entry"]
    log_likelihood: Float[Array, " step"]
    status: Int[Array, " step"]  # how the refit ended


class _SubsetState(NamedTuple):
    """What one step hands to the next."""

    point: Coordinates  # where the next refit starts
    subset: DateMask


@cached_jit
def search(anchor: AffineSpreads, spreads: Curves, gaps: Gaps, schedule: SearchSchedule) -> SearchTrace:
    """A whole search. `anchor` is a model near the best fit to all the dates. It serves only as a starting value."""
    objective = _anchored_objective(anchor, spreads, gaps)
    return _grow(objective, _best_block(objective, schedule), schedule)


@cached_jit
def resume(
    anchor: AffineSpreads, model: AffineSpreads, subset: DateMask, spreads: Curves, gaps: Gaps, schedule: SearchSchedule
) -> SearchTrace:
    """Go on from the `model` and `subset` of one step of an earlier search."""
    objective = _anchored_objective(anchor, spreads, gaps)
    return _grow(objective, _SubsetState(objective.parameter_map.encode(model), subset), schedule)


def null_curve(
    key: PRNGKeyArray, model: AffineSpreads, missing: CellMask, gaps: Gaps, schedule: SearchSchedule
) -> Float[Array, " step"]:
    """The minimum distances of a search on a clean simulated series with the real one's gaps and missing cells."""
    spreads = jnp.where(missing, jnp.nan, model._simulate(key, len(missing), gaps, None).spreads)
    return search(model, spreads, gaps, schedule).minimum


def search_simulated(
    key: PRNGKeyArray, truth: AffineSpreads, contamination: Curves, gaps: Gaps, schedule: SearchSchedule
) -> SearchTrace:
    """One replicate of a study. Its anchor is fitted from the data's own first guess, so the truth cannot help it."""
    spreads = truth._simulate(key, len(contamination), gaps, None).spreads + jnp.asarray(contamination)
    objective = build_objective(truth, spreads, gaps)
    optimum = refit(objective, objective.parameter_map.encode(objective.model))
    return search(objective.decode(optimum.point), spreads, gaps, schedule)


def refit(objective: KalmanObjective, start: Coordinates) -> OptimizeResult:
    """Maximise the likelihood as precisely as a search needs."""
    return optimize(start, objective, max_steps=_MAX_STEPS, tolerance=_TOLERANCE)


def _anchored_objective(anchor: AffineSpreads, spreads: Curves, gaps: Gaps) -> KalmanObjective:
    """The objective, with the anchor as its model in place of the first guess."""
    return eqx.tree_at(lambda objective: objective.model, build_objective(anchor, spreads, gaps), anchor)


def _best_block(objective: KalmanObjective, schedule: SearchSchedule) -> _SubsetState:
    """The block whose fit has the least median distance over all dates, or the least sum of the smaller half."""
    spreads, gaps, observed = objective.inputs
    times = jnp.append(0.0, jnp.cumsum(jnp.broadcast_to(gaps, (len(spreads),))))
    anchor = objective.parameter_map.encode(objective.model)
    half = observed.any(axis=1).sum() // 2

    def try_block(rows: Int[Array, " member"]) -> tuple[Scalar, _SubsetState]:
        # Skipping dates is the same as one longer step, so the block is filtered on its own rows.
        block_gaps = jnp.diff(times[rows], append=times[rows[-1] + 1])
        point = refit(objective.with_inputs(spreads[rows], block_gaps, observed[rows]), anchor).point
        subset = (jnp.arange(len(spreads))[:, None] == rows).any(axis=1)
        model = objective.decode(point)
        ordered = jnp.sort(distances(model, spreads, gaps, subset, schedule.distance, schedule.complete))
        if schedule.criterion == "median":
            criterion = ordered[half]
        else:
            criterion = jnp.where(jnp.arange(len(ordered)) <= half, ordered, 0.0).sum()
        return jnp.nan_to_num(criterion, nan=jnp.inf), _SubsetState(point, subset)

    criteria, candidates = lax.map(try_block, schedule.blocks)
    best = jnp.argmin(criteria)
    return _SubsetState(candidates.point[best], candidates.subset[best])


def _grow(objective: KalmanObjective, first: _SubsetState, schedule: SearchSchedule) -> SearchTrace:
    """Steps 2 and 3, for each of the schedule's sizes."""
    spreads, gaps, observed = objective.inputs
    anchor = objective.parameter_map.encode(objective.model)
    sizes = schedule.sizes
    restart_steps = jnp.searchsorted(sizes, sizes[-1] * np.array(_RESTART_SHARES), method="compare_all")
    start_counts = 1 + (jnp.arange(len(sizes))[:, None] == restart_steps).any(axis=1)

    def fit_subset(state: _SubsetState, start_count: Array) -> OptimizeResult:
        """The better of the fits from the last step's estimates and, if there are two starts, from the anchor."""

        def try_start(number: Array, best: OptimizeResult) -> OptimizeResult:
            on_subset = objective.with_inputs(spreads, gaps, observed & state.subset[:, None])
            optimum = refit(on_subset, jnp.where(number == 0, state.point, anchor))
            return tree_where(optimum.value > best.value, optimum, best)

        no_fit = OptimizeResult(
            point=state.point, value=jnp.array(-jnp.inf, float), status=jnp.int32(Status.NOT_FINITE), steps=jnp.int32(0)
        )
        return lax.fori_loop(0, start_count, try_start, no_fit)  # a loop, so that the optimiser is compiled once

    def step(state: _SubsetState, inputs: tuple[Array, Array]) -> tuple[_SubsetState, SearchTrace]:
        start_count, next_size = inputs
        optimum = fit_subset(state, start_count)
        model = objective.decode(optimum.point)
        by_date = distances(model, spreads, gaps, state.subset, schedule.distance, schedule.complete)
        record = SearchTrace(
            distances=by_date,
            subsets=state.subset,
            minimum=jnp.where(state.subset, jnp.inf, by_date).min(),
            estimates=objective.parameter_map.flatten(model),
            log_likelihood=optimum.value,
            status=optimum.status,
        )
        return _SubsetState(optimum.point, _smallest(by_date, next_size)), record

    _, trace = lax.scan(step, first, (start_counts, jnp.roll(sizes, -1)))
    return trace


def _smallest(values: Float[Array, " time"], count: Array) -> DateMask:
    """A mask of the `count` smallest values. Any date may be chosen, so dates can leave the subset too."""
    if len(values) > LONGEST_SHORT_SERIES:
        return jnp.zeros(len(values), bool).at[jnp.argsort(values)].set(jnp.arange(len(values)) < count)
    # Comparing all pairs is quicker than a sort for a short series, and keeps the loop in one kernel.
    earlier = np.tri(len(values), k=-1, dtype=bool)
    ranks_below = (values < values[:, None]) | ((values == values[:, None]) & earlier)
    return ranks_below.sum(axis=1) < count
