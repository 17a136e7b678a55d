"""Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999): the rival at any horizon.

Every past change over h dates is divided by the volatility at its start, and multiplied by today's. The variance is
half an exponentially weighted mean of the squared daily changes, and half their mean so far.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit.numerics.student import StudentMixture

ByOrigin = Float[np.ndarray, "origin series"]

HISTORICAL_SIMULATION = "filtered historical simulation"
BURN_IN = 20  # dates, before which a volatility rests on too few changes to divide by
FEWEST_CHANGES = 20  # to simulate from

_DECAY = 0.94  # RiskMetrics' for daily data
_KERNEL_TAIL = 0.25  # of the kernel that gives a density: a t law, so that a record change has one too
_SILVERMAN = 0.9 / 1.34  # his bandwidth is this times the interquartile range, over the fifth root of the count


def changes_over(levels: pd.DataFrame, steps: int) -> ByOrigin:
    """From the last value known on each row, to that `steps` rows later; NaN where that one is missing."""
    return (levels.shift(-steps) - levels.ffill()).to_numpy()


class History(NamedTuple):
    """A table's changes over one horizon. Row t is the change from row t, and is known on row t + `steps`."""

    standardized: ByOrigin  # NaN where there is none
    volatility: ByOrigin  # of a daily change, given the rows up to this one
    rounding: ByOrigin  # the standard deviation that rounding at both ends gives a change
    steps: int

    @staticmethod
    def of(levels: pd.DataFrame, ticks: np.ndarray, steps: int) -> "History":
        """`ticks` are what the levels are rounded to, as far as is known on each row. They broadcast."""
        rounding = np.broadcast_to(ticks / np.sqrt(6), levels.shape)
        squares = (levels - levels.ffill().shift()) ** 2
        variance = (squares.ewm(alpha=1 - _DECAY).mean() + squares.expanding().mean()) / 2
        volatility = np.fmax(np.sqrt(variance.to_numpy()), rounding)  # quotes that have not moved still can
        is_burnt_in = (levels.notna().cumsum() > BURN_IN).to_numpy()
        standardized = np.where(is_burnt_in, changes_over(levels, steps) / volatility, np.nan)
        return History(standardized, volatility, rounding, steps)

    def scenarios(self, origin: int) -> Float[np.ndarray, "scenario series"]:
        """The changes that are known on the row `origin`, at its volatility; NaN where a series has none."""
        return self.standardized[: max(origin - self.steps + 1, 0)] * self.volatility[origin]


class SimulatedForecast(NamedTuple):
    """Of one origin's changes, set against those that came."""

    log_densities: Float[np.ndarray, " series"]
    quantiles: Float[np.ndarray, "series level"]
    pit: Float[np.ndarray, " series"]


def forecast_from(history: History, origin: int, outcomes: np.ndarray, levels: np.ndarray) -> SimulatedForecast:
    """The scenarios' own quantiles. Only the density needs them smoothed.

    A series with too few changes of its own borrows those of the others, at its own volatility.
    """
    scenarios = history.scenarios(origin)
    by_series = []
    for series, outcome in enumerate(outcomes):
        own = scenarios[:, series]
        if np.isfinite(own).sum() < FEWEST_CHANGES:
            own = scenarios / history.volatility[origin] * history.volatility[origin, series]
        own = own[np.isfinite(own)]
        *quantiles, lower_quartile, upper_quartile = np.quantile(own, [*levels, 0.25, 0.75])
        bandwidth = max(
            _SILVERMAN * (upper_quartile - lower_quartile) / len(own) ** 0.2, history.rounding[origin, series]
        )
        smoothed = StudentMixture(np.array(1 / len(own)), own, np.array(bandwidth), _KERNEL_TAIL)
        pit = ((own < outcome).mean() + (own <= outcome).mean()) / 2
        by_series.append((smoothed.log_density(np.array(outcome)), quantiles, pit))
    return SimulatedForecast(*map(np.array, zip(*by_series, strict=True)))
