"""The forward search as one compiled program: section 3 of Bellini and Riani.

1. Of several short blocks of dates, keep one that is free of outliers.
2. Fit the model to the current subset, and measure every date's distance from it (`distances`).
3. Take the nearest dates as the next, larger subset, and go back to 2 until every date is in.

Outliers join last. A subset is a mask over the dates, so that all steps have the same shapes.
"""

from abc import abstractmethod
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Coordinates, Objective, OptimizeResult, Status, optimize
from jaxcredit.numerics.trees import tree_where
from jaxcredit.statespace._kernels.distances import CellMask, DateMask, Residuals, distances

BlockCriterion = Literal["median", "trimmed"]

LONGEST_SHORT_SERIES = 150  # padded dates. Up to here a search adds one date a step; its cost grows as their square
_TOLERANCE = 1e-3  # a gain in log-likelihood this small moves no estimate by over a twentieth of its standard error
_MAX_STEPS = 60  # bounds the time that one refit can spend on a flat ridge
# A fit on a few dates can settle on a poor local maximum, and the warm starts then keep it there. So at these shares of
# the dates, both before the half that can raise an alarm, it must also beat a fit from the anchor.
_RESTART_SHARES = (0.25, 0.45)


class SearchSchedule(eqx.Module):
    """What a search settles before it looks at the data's values. Simulated searches share it with the real one."""

    blocks: Int[np.ndarray, "block member"]  # the rows of each candidate for the first subset
    sizes: Int[np.ndarray, " step"]  # of the subsets. The last one repeats, to pad them to a standard length
    distance: str = eqx.field(static=True)  # the kind of residual, which the `SearchProblem` interprets
    criterion: BlockCriterion = eqx.field(static=True)
    complete: bool = eqx.field(static=True)  # whether every date has either all its cells or none

    @property
    def steps(self) -> int:
        """How many steps are not padding."""
        return int(np.argmax(self.sizes)) + 1


class SearchTrace(NamedTuple):
    """What a search records at each subset size."""

    distances: Float[Array, "step time"]
    subsets: Bool[Array, "step time"]
    minimum: Float[Array, " step"]  # the `SearchProblem`'s statistic; infinite once every date is in
    estimates: Float[Array, "step entry"]
    log_likelihood: Float[Array, " step"]
    status: Int[Array, " step"]  # how the refit ended


class SubsetState(NamedTuple):
    """What one step hands to the next."""

    point: Coordinates  # where the next refit starts
    subset: DateMask


class SearchProblem(eqx.Module):
    """A model and its data, as a search needs them.

    Attributes:
        objective: The likelihood of all the dates. Its model is the anchor: one near the best fit, to start from.
    """

    objective: Objective

    # Whether a refit frees a parameter on a log scale that a small subset has left at zero.
    lifts_zeros: ClassVar[bool] = False

    @property
    def anchor(self) -> Coordinates:
        return self.objective.parameter_map.encode(self.objective.model)

    def refit(self, objective: Objective, start: Coordinates) -> OptimizeResult:
        """Maximise a likelihood as precisely as a search needs."""
        return optimize(start, objective, max_steps=_MAX_STEPS, tolerance=_TOLERANCE, restart=self.lifts_zeros)

    def anchored_at_maximum(self) -> Self:
        """The same problem, whose anchor is now the fit to all the dates from the old one."""
        optimum = self.refit(self.objective, self.anchor)
        return eqx.tree_at(lambda problem: problem.objective.model, self, self.objective.decode(optimum.point))

    @abstractmethod
    def observed(self) -> CellMask:
        """The cells that have data."""

    @abstractmethod
    def on_subset(self, subset: DateMask) -> Objective:
        """The likelihood of some of the dates."""

    @abstractmethod
    def first_subset(self, schedule: SearchSchedule) -> SubsetState:
        """The one of the schedule's blocks that is the least likely to hold an outlier."""

    @abstractmethod
    def residuals(self, model: eqx.Module, subset: DateMask, kind: str) -> Residuals:
        """Each date's residual, from a model that learns from the subset alone."""

    def minimum(self, by_date: Float[Array, " time"], subset: DateMask) -> Scalar:
        """The statistic that the search monitors: in the paper, the least distance outside the subset (21)."""
        return jnp.where(subset, jnp.inf, by_date).min()

    def distances(self, model: eqx.Module, subset: DateMask, schedule: SearchSchedule) -> Float[Array, " time"]:
        return distances(self.residuals(model, subset, schedule.distance), self.observed(), subset, schedule.complete)


def search(problem: SearchProblem, schedule: SearchSchedule) -> SearchTrace:
    """A whole search."""
    return _grow(problem, problem.first_subset(schedule), schedule)


def resume(problem: SearchProblem, model: eqx.Module, subset: DateMask, schedule: SearchSchedule) -> SearchTrace:
    """Go on from the `model` and `subset` of one step of an earlier search."""
    return _grow(problem, SubsetState(problem.objective.parameter_map.encode(model), subset), schedule)


def _grow(problem: SearchProblem, first: SubsetState, schedule: SearchSchedule) -> SearchTrace:
    """Steps 2 and 3, for each of the schedule's sizes."""
    objective = problem.objective
    anchor = problem.anchor
    sizes = schedule.sizes
    restart_steps = jnp.searchsorted(sizes, sizes[-1] * np.array(_RESTART_SHARES), method="compare_all")
    start_counts = 1 + (jnp.arange(len(sizes))[:, None] == restart_steps).any(axis=1)

    def fit_subset(state: SubsetState, start_count: Array) -> OptimizeResult:
        """The better of the fits from the last step's estimates and, if there are two starts, from the anchor."""

        def try_start(number: Array, best: OptimizeResult) -> OptimizeResult:
            optimum = problem.refit(problem.on_subset(state.subset), jnp.where(number == 0, state.point, anchor))
            return tree_where(optimum.value > best.value, optimum, best)

        no_fit = OptimizeResult(
            point=state.point, value=jnp.array(-jnp.inf, float), status=jnp.int32(Status.NOT_FINITE), steps=jnp.int32(0)
        )
        return lax.fori_loop(0, start_count, try_start, no_fit)  # a loop, so that the optimiser is compiled once

    def step(state: SubsetState, inputs: tuple[Array, Array]) -> tuple[SubsetState, SearchTrace]:
        start_count, next_size = inputs
        optimum = fit_subset(state, start_count)
        model = objective.decode(optimum.point)
        by_date = problem.distances(model, state.subset, schedule)
        record = SearchTrace(
            distances=by_date,
            subsets=state.subset,
            minimum=problem.minimum(by_date, state.subset),
            estimates=objective.parameter_map.flatten(model),
            log_likelihood=optimum.value,
            status=optimum.status,
        )
        return SubsetState(optimum.point, _smallest(by_date, next_size)), record

    _, trace = lax.scan(step, first, (start_counts, jnp.roll(sizes, -1)))
    return trace


def mask_of(rows: Int[Array, " member"], dates: int) -> DateMask:
    return (jnp.arange(dates)[:, None] == rows).any(axis=1)


def _smallest(values: Float[Array, " time"], count: Array) -> DateMask:
    """A mask of the `count` smallest values. Any date may be chosen, so dates can leave the subset too."""
    if len(values) > LONGEST_SHORT_SERIES:
        return jnp.zeros(len(values), bool).at[jnp.argsort(values)].set(jnp.arange(len(values)) < count)
    # Comparing all pairs is quicker than a sort for a short series, and keeps the loop in one kernel.
    earlier = np.tri(len(values), k=-1, dtype=bool)
    ranks_below = (values < values[:, None]) | ((values == values[:, None]) & earlier)
    return ranks_below.sum(axis=1) < count
