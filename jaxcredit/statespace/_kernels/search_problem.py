"""What a forward search is given, and what it records. `subset_growth` runs it."""

from abc import abstractmethod
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference.internal_kernels import Coordinates, Maximization, Objective, OptimizeResult
from jaxcredit.statespace._kernels.distances import CellMask, DateMask, Residuals, distances

BlockCriterion = Literal["median", "trimmed"]

LONGEST_SHORT_SERIES = 150  # padded dates. Up to here a search adds one date a step; its cost grows as their square
_TOLERANCE = 1e-3  # a gain in log-likelihood this small moves no estimate by over a twentieth of its standard error
_MAX_STEPS = 60  # bounds the time that one refit can spend on a flat ridge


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

    def maximization(self, objective: Objective) -> Maximization:
        """Of a likelihood, as precise as a search needs."""
        return Maximization(objective, max_steps=_MAX_STEPS, tolerance=_TOLERANCE, restart=self.lifts_zeros)

    def refit(self, objective: Objective, start: Coordinates) -> OptimizeResult:
        return self.maximization(objective)(start)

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


def mask_of(rows: Int[Array, " member"], dates: int) -> DateMask:
    return (jnp.arange(dates)[:, None] == rows).any(axis=1)
