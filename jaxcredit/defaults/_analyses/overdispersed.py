"""The fits of one overdispersed regime and of two, which the verdicts and the pooled forecast share.

An overdispersed regime is negative binomial, or beta-binomial for binomial counts.

Compiling the optimiser takes longer than most of these fits. So all of them go through one program for one regime and
one for two: from random starts or on a bootstrap's series, with or without a cap on the contagion, roughly or in full.
That is why they do not use `optimize_from_starts`, which has one series for all its starts, and would add two programs.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import key_from
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.objective import TooShortError, build_objective
from jaxcredit.defaults._data.options import distribution_with, term_options_of
from jaxcredit.defaults._kernels.assessment import SPLIT_STARTS, CountsAndPoint, MaximizationFromPoint, split_regime
from jaxcredit.defaults._kernels.estimation import arrays_of, random_starts
from jaxcredit.defaults._model.stability import CONTAGION_RANGE, CappedCoefficient
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import CoreBatchSize, Objective, OptimizeResult, best_result, map_batch

BATCH_SIZE = 24  # optimisations in every call of a program; and so also the number of random starts


class StoppingRule(NamedTuple):
    max_steps: int
    tolerance: float  # on the gain in log-likelihood that can still be expected


FULL = StoppingRule(max_steps=300, tolerance=1e-7)  # for the rival, whose estimates are reported
ROUGH = StoppingRule(max_steps=100, tolerance=1e-2)  # enough for a likelihood ratio, or a member of the pool
BRIEF = StoppingRule(max_steps=20, tolerance=0.05)  # for the bootstrap's many fits of two regimes


class StartResults(NamedTuple):
    """An objective, and where the optimiser ended from each start."""

    objective: Objective
    results: OptimizeResult

    @property
    def best(self) -> OptimizeResult:
        """The highest end that converged, if any did."""
        return best_result(self.results)

    @property
    def highest(self) -> OptimizeResult:
        """The highest end, converged or not. A test that understated its null's maximum would reject too often."""
        return best_result(self.results, eligible=False)

    @property
    def parameters(self) -> int:
        return self.objective.parameter_map.size


class OverdispersedFits:
    """Fits both models when it is made.

    Args:
        data: The series.
        like: A model whose link, lags and seasons they take.
        seed: Sets the random starts, and the bootstrap's series.
        padded_length: The length to pad the data to; by default the next standard one.

    Attributes:
        one_regime: The fit of one overdispersed regime.
        two_regimes: The fit of two; None if the series is too short for it.
    """

    def __init__(self, data: CountData, like: SwitchingCounts, seed: int, padded_length: int | None = None) -> None:
        self.data = data
        self.key = key_from(seed)
        self.observations = int(data.counts.count())
        self._like = like
        self._padded_length = padded_length

        self.one_regime = self._from_random_starts(self._objective(regimes=1), FULL)
        self.two_regimes: StartResults | None = None
        with suppress(TooShortError):
            self.two_regimes = self._fit_two_regimes()

    def rival_model(self) -> SwitchingCounts:
        """One overdispersed regime, at its estimates."""
        return self.one_regime.objective.model_at(self.one_regime.best.point)

    def maximum_without_contagion(self, regimes: int, stopping: StoppingRule) -> float:
        """The highest log-likelihood with a contagion of at most zero in every regime."""
        return self._from_random_starts(self._objective(regimes, highest_contagion=0.0), stopping).highest.value

    def _objective(self, regimes: int, highest_contagion: float = np.inf) -> Objective:
        capped = CappedCoefficient(*CONTAGION_RANGE, partner="persistence", cap=np.array(highest_contagion))
        return build_objective(
            self.data,
            regimes,
            distribution_with(self._like.link, has_dispersion=True),
            padded_length=self._padded_length,
            constraints={"contagion": capped},
            **term_options_of(self._like),
        )

    def _from_random_starts(self, objective: Objective, stopping: StoppingRule) -> StartResults:
        return _from_starts(objective, np.asarray(random_starts(self.key, objective, BATCH_SIZE)), stopping)

    def _fit_two_regimes(self) -> StartResults:
        """From random starts, of which the first few give way to splits of the one regime."""
        objective = self._objective(regimes=2)
        fitted = CountsAndPoint(counts=arrays_of(objective).counts[None], point=self.one_regime.best.point[None])
        starts = np.array(random_starts(self.key, objective, BATCH_SIZE))
        starts[:SPLIT_STARTS] = split_each(fitted, self.one_regime.objective, objective)
        return _from_starts(objective, starts, ROUGH)


def optimize_each(items: CountsAndPoint, objective: Objective, stopping: StoppingRule) -> OptimizeResult:
    """Maximise on each item's counts, from its point. Each field of the result has one row an item."""
    # As arrays, the stopping rule is data and not part of the compiled program.
    max_steps = np.array(stopping.max_steps)
    tolerance = np.array(stopping.tolerance)
    return _in_full_batches(MaximizationFromPoint(objective, max_steps=max_steps, tolerance=tolerance), items)


def split_each(
    fits: CountsAndPoint, one_regime: Objective, two_regimes: Objective
) -> Float[np.ndarray, "start coordinate"]:
    """`SPLIT_STARTS` starts for two regimes from each fit of one regime, fit after fit."""
    return np.concatenate(_in_full_batches(split_regime, fits, one_regime, two_regimes))


def _from_starts(objective: Objective, starts: np.ndarray, stopping: StoppingRule) -> StartResults:
    counts = arrays_of(objective).counts
    items = CountsAndPoint(counts=np.broadcast_to(counts, (len(starts), len(counts))), point=starts)
    return StartResults(objective, optimize_each(items, objective, stopping))


def _in_full_batches(function: Callable[..., Any], items: CountsAndPoint, *args: object) -> Any:
    """`function(item, *args)` for each item, stacked. The last item is repeated to fill the last batch."""
    count = len(items.counts)
    batches = []
    for first in range(0, count, BATCH_SIZE):
        rows = np.minimum(np.arange(first, first + BATCH_SIZE), count - 1)
        batch = CountsAndPoint(items.counts[rows], items.point[rows])
        batches.append(map_batch(function, batch, *args, batch_size=CoreBatchSize(1)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *batches)
