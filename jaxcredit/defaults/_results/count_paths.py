"""Simulated paths of the coming counts, at a fit's estimates or over their uncertainty."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.compilation import light_work
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.objective import objective_of_fitted
from jaxcredit.defaults._kernels import forecasting
from jaxcredit.defaults._kernels.estimation import encode_within_bounds
from jaxcredit.defaults._kernels.forecasting import ANY_REGIME, ForecastOrigin, ParameterDraw
from jaxcredit.defaults._model.records import CountArrays, Simulated
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.reliability import ByPath, forecast_flag
from jaxcredit.inference.internal_kernels import (
    CoreBatchSize,
    Objective,
    map_batch,
    on_host,
    random_walk_from_maximum,
)

# The parameters' uncertainty comes from 8 × 25 = 200 draws. That is enough for a 95% interval, and far cheaper than a
# full posterior.
_CHAINS = 8
_DRAWS_A_CHAIN = 25
_THINNING = 24  # steps of the random walk between two draws, to make them less dependent

_FEWEST_PATHS = 100  # so that the highest 1% of them is at least one path
_MOST_SIMULATED_DATES = 50_000_000  # paths times steps: 400 MB for each array
_MOST_LIGHT_DATES = 300_000  # over all the paths. So few take less time to simulate than to optimise the program

_COVERAGE = "_coverage"  # the key, in a forecast's `attrs`, of the probability between `lower` and `upper`


class CountPaths(NamedTuple):
    """Simulated paths, with one row a path and one column a coming date. One that exploded is infinite from then on."""

    counts: ByPath
    intensity: ByPath  # the mean of each count's law. Averaging it gives a forecast's mean with less noise
    regimes: np.ndarray  # from zero
    flag: str  # why their figures cannot be relied on; empty if they can

    def forecast_table(self, future: pd.Index, alpha: float) -> pd.DataFrame:
        """The columns and `attrs` that every forecast of counts has."""
        levels = [alpha / 2, 0.5, 1 - alpha / 2]
        lower, median, upper = np.quantile(self.counts, levels, axis=0, method="inverted_cdf")
        columns = {"mean": self.intensity.mean(axis=0), "lower": lower, "median": median, "upper": upper}
        table = pd.DataFrame(columns, future)
        table.attrs = {"flag": self.flag, _COVERAGE: 1 - alpha}
        return table


def interval_name(forecast: pd.DataFrame) -> str:
    """What to call a forecast's `lower` to `upper`. A table that the user has rebuilt may have lost its level."""
    if _COVERAGE in forecast.attrs:
        return f"{100 * forecast.attrs[_COVERAGE]:g}% interval"
    return "interval"


class _ParameterDraws(NamedTuple):
    objective: Objective
    points: Float[np.ndarray, "draw coordinate"]  # in that objective's coordinates


class PathSimulator:
    """A fitted model, ready to simulate. Every call uses the same random numbers, so scenarios differ by little noise.

    Args:
        model: The model at its estimates.
        fixed: The names of the parameters that its fit held fixed.
        data: What it was fitted to.
        uncertainty: Whether to spread the paths over draws of the parameters, or keep those at their estimates.
        seed: Sets every random number.
    """

    def __init__(
        self, model: SwitchingCounts, fixed: Collection[str], data: CountData, *, uncertainty: bool, seed: int
    ) -> None:
        self.model = model
        self.data = data
        self.key = key_from(seed)
        self.draws = _draw_parameters(model, fixed, data, self.key) if uncertainty else None

    @property
    def number_of_draws(self) -> int:
        """Of the parameters; 1 if they stay at their estimates. Path i is simulated at draw i modulo this number."""
        return 1 if self.draws is None else len(self.draws.points)

    def simulate(self, arrays: CountArrays, steps: int, paths: int, regime: int | None = None) -> CountPaths:
        """Paths over the `steps` dates after the last count.

        Args:
            arrays: The data, continued over those dates.
            steps: The number of dates.
            paths: The number of paths.
            regime: The regime on the last count's date, from 1. By default each path draws it from the filter.
        """
        require_whole(paths, "paths", _FEWEST_PATHS, _MOST_SIMULATED_DATES // steps)
        if regime is not None:
            require_whole(regime, "regime", 1, self.model.regimes)
        origin = ForecastOrigin(
            first_row=np.array(len(self.data.counts)),
            last_regime=np.array(ANY_REGIME if regime is None else regime - 1),
        )
        if self.draws is None:
            simulated = on_host(forecasting.simulate_ahead(self.model, self.key, arrays, origin, steps, paths))
        else:
            simulated = self._simulate_over_draws(self.draws, arrays, origin, steps, paths)

        simulated = simulated._replace(
            counts=_overflow_as_infinity(simulated.counts), intensity=_overflow_as_infinity(simulated.intensity)
        )
        flag = forecast_flag(self.model, self.data, arrays, simulated)
        return CountPaths(counts=simulated.counts, intensity=simulated.intensity, regimes=simulated.regimes, flag=flag)

    def _simulate_over_draws(
        self, draws: _ParameterDraws, arrays: CountArrays, origin: ForecastOrigin, steps: int, paths: int
    ) -> Simulated:
        # The numbers below _CHAINS have been folded into the key for the random walks.
        numbered = ParameterDraw(number=_CHAINS + np.arange(len(draws.points)), point=draws.points)
        paths_a_draw = math.ceil(paths / len(draws.points))
        arguments = (draws.objective, self.key, arrays, origin, steps, paths_a_draw)
        with light_work(steps * paths <= _MOST_LIGHT_DATES):
            by_draw = map_batch(forecasting.simulate_at_draw, numbered, *arguments, batch_size=CoreBatchSize(1))

        def interleaved(values: Float[np.ndarray, "draw path step"]) -> ByPath:
            """The draws take turns, so that the first paths, however few, are spread evenly over them."""
            return values.swapaxes(0, 1).reshape(-1, steps)[:paths]

        return Simulated(interleaved(by_draw.counts), interleaved(by_draw.regimes), interleaved(by_draw.intensity))


def _draw_parameters(
    model: SwitchingCounts, fixed: Collection[str], data: CountData, key: PRNGKeyArray
) -> _ParameterDraws:
    """By short Metropolis walks from the estimates. Unlike a normal law around those, they respect the bounds."""
    objective = objective_of_fitted(model, fixed, data)
    estimates = encode_within_bounds(objective.parameter_map, model)
    arguments = (key, estimates, objective, _DRAWS_A_CHAIN, _THINNING)
    by_chain = map_batch(random_walk_from_maximum, np.arange(_CHAINS), *arguments, batch_size=CoreBatchSize(1))
    return _ParameterDraws(objective, np.concatenate(by_chain))


def _overflow_as_infinity(values: ByPath) -> ByPath:
    """After a path overflows, its arithmetic gives NaN. Infinity keeps such a path at the top of the quantiles."""
    return np.where(np.isnan(values), np.inf, values)
