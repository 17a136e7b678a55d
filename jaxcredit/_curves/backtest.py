"""What backtests of curves share: the window that a model is fitted on, the rivals, and the test at a horizon.

A forecast belongs to the row of its first step, so one that is h steps ahead from row t is for row t + h − 1.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_fraction, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._curves import historical
from jaxcredit._curves.historical import HISTORICAL_SIMULATION, History, changes_over
from jaxcredit._curves.horizon_forecasts import LONGEST_HORIZON, horizon_laws
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import FEWEST_HELD_OUT, PINBALL, Forecaster, Forecasts, run_backtest
from jaxcredit.numerics.forecast_tests import tail_probability
from jaxcredit.numerics.johnson import JohnsonLaw
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.numerics.student import StudentMixture
from jaxcredit.statespace.internal import RANDOM_WALK, last_values, walk_forecasts

WINDOW = 1250  # the dates that a fit uses by default: five years


def window_before(table: pd.DataFrame, stop: int, window: int | None) -> slice:
    """The rows before `stop` that hold the last `window` dates with values; all of them for None."""
    rows_with_values = np.flatnonzero(table.iloc[:stop].notna().any(axis=1))
    kept = rows_with_values[-window:] if window else rows_with_values
    return slice(int(kept[0]), stop)


class CurveBacktest(NamedTuple):
    """The terms of a backtest of curves.

    Attributes:
        table: The quotes, with one row a date.
        split: The position of the first held-out row.
        refit_every: The rows between fits, or None to fit once.
        window: The latest dates that a fit uses, or None for all.
        level: The confidence level whose two tails are judged.
        in_log: Whether the rivals and the scores are in the logs of the quotes, and not the quotes themselves.
    """

    table: pd.DataFrame
    split: int
    refit_every: int | None
    window: int | None
    level: float
    in_log: bool = True

    @property
    def levels(self) -> np.ndarray:
        """Of the forecasters' quantiles."""
        return np.array(sorted({*QUANTILE_LEVELS, self.level, tail_probability(self.level)}))

    def run(
        self,
        one_step: Mapping[str, Forecaster],
        further: Mapping[str, Forecaster],
        horizon: int,
        cautions: Callable[[], tuple[str, ...]],
    ) -> Backtest:
        """Each family's forecasters beside the rivals. `cautions` is asked once they have all run."""
        result = self._against(one_step, RANDOM_WALK, self._random_walk, steps=1)
        obstacle = self._obstacle_at(horizon) if horizon > 1 else ""
        if horizon > 1 and not obstacle:
            rival = self._historical_simulation(horizon)
            at_horizon = self._against(further, HISTORICAL_SIMULATION, rival, horizon)
            result = dataclasses.replace(result, at_horizon=dataclasses.replace(at_horizon, _criterion=PINBALL))
        not_tested = (f"The forecasts {horizon} dates ahead are not backtested: {obstacle}.",) if obstacle else ()
        return dataclasses.replace(result, _cautions=(*cautions(), *not_tested))

    def rows_seen(self, held_out: slice, steps: int = 1) -> slice:
        """The window that is fitted before these rows, and the rows on to their last outcome."""
        return slice(window_before(self.table, held_out.start, self.window).start, held_out.stop + steps - 1)

    def of_logs(self, log_scores: np.ndarray, law: StudentMixture | JohnsonLaw, log_outcomes: np.ndarray) -> Forecasts:
        """Forecasts of positive values, from the laws of their logs."""
        with np.errstate(over="ignore"):  # a far quantile of a heavy tail may be infinite
            return Forecasts(log_scores, np.exp(law.quantiles(self.levels)), law.cdf(log_outcomes))

    def horizon_model(self, steps: int, years_added: np.ndarray) -> Forecaster:
        """The recommended forecaster beyond one date. `horizon_laws` explains `years_added`."""

        def forecast(held_out: slice) -> Forecasts:
            seen = self.rows_seen(held_out, steps)
            quotes = self.table.iloc[seen]
            fitted_rows = held_out.start - seen.start
            origins = slice(fitted_rows - 1, held_out.stop - seen.start - 1)
            of_changes = horizon_laws(quotes, steps, fitted_rows, years_added[seen]).at(origins)
            laws = of_changes._replace(median=of_changes.median + np.log(quotes.ffill().to_numpy()[origins]))
            outcomes = np.log(quotes.shift(-steps).to_numpy()[origins])
            return self.of_logs(mean_log_score(laws.log_density(outcomes)), laws, outcomes)

        return forecast

    def _against(self, forecasters: Mapping[str, Forecaster], name: str, rival: Forecaster, steps: int) -> Backtest:
        by_origin = self.table.iloc[steps - 1 :]  # so that each outcome is in the row of its forecast
        levels = tuple(self.levels.tolist())
        result = run_backtest(by_origin, self.split, self.refit_every, {**forecasters, name: rival}, (), levels)
        return dataclasses.replace(result, steps=steps, level=self.level)

    def _obstacle_at(self, horizon: int) -> str:
        """Why the quotes are too few to test this horizon on; empty if they are not."""
        quoted = self.table.notna().any(axis=1)
        if quoted.iloc[self.split + horizon - 1 :].sum() < FEWEST_HELD_OUT:
            return f"the holdout needs at least {FEWEST_HELD_OUT + horizon - 1} dates for that"
        history = self._history(window_before(self.table, self.split, self.window), horizon)
        if np.isfinite(history.standardized).any(axis=1).sum() < historical.FEWEST_CHANGES:
            needed = historical.BURN_IN + historical.FEWEST_CHANGES + horizon
            return f"the rival needs at least {needed} dates before the holdout for that"
        return ""

    def _levels_and_ticks(self, rows: slice) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows as the rivals take them, and the tick known on each. In logs it is that share of the last quote."""
        quotes = self.table.iloc[rows]
        ticks = known_ticks(self.table.to_numpy()[: rows.stop])[rows, None]
        if not self.in_log:
            return quotes, ticks
        return np.log(quotes), ticks / quotes.ffill().to_numpy()

    def _history(self, rows: slice, steps: int) -> History:
        return History.of(*self._levels_and_ticks(rows), steps)

    def _random_walk(self, held_out: slice) -> Forecasts:
        """Tuned by maximum likelihood on the window before the held-out rows."""
        rows = self.rows_seen(held_out)
        levels, ticks = self._levels_and_ticks(rows)
        training_rows = held_out.start - rows.start
        ticks_the_day_before = np.roll(ticks, 1, axis=0)
        log_scores, law = walk_forecasts(levels, ticks_the_day_before, training_rows, repeats=True)
        outcomes = levels.to_numpy()[training_rows:]
        if self.in_log:
            return self.of_logs(log_scores, law, outcomes)
        return Forecasts(log_scores, law.quantiles(self.levels), law.cdf(outcomes))

    def _historical_simulation(self, steps: int) -> Forecaster:
        def forecast(held_out: slice) -> Forecasts:
            rows = self.rows_seen(held_out, steps)
            levels, ticks = self._levels_and_ticks(rows)
            history = History.of(levels, ticks, steps)
            changes = changes_over(levels, steps)
            first_rows = np.arange(held_out.start, held_out.stop) - rows.start
            by_origin = [
                historical.forecast_from(history, row - 1, changes[row - 1], self.levels) for row in first_rows
            ]
            log_densities, quantiles, pit = map(np.array, zip(*by_origin, strict=True))
            quantiles = quantiles + last_values(levels)[first_rows, :, None]
            return Forecasts(mean_log_score(log_densities), np.exp(quantiles) if self.in_log else quantiles, pit)

        return forecast


def mean_log_score(log_densities: np.ndarray) -> np.ndarray:
    """A horizon's log score: the mean over the maturities that were quoted. The rival has no joint density."""
    return np.nansum(log_densities, axis=1) / np.maximum((~np.isnan(log_densities)).sum(axis=1), 1)


def require_horizon_and_level(horizon: int, level: float, name: str = "horizon") -> None:
    require_whole(horizon, name, 1, LONGEST_HORIZON)
    require_fraction(level, "level")
    if level <= 0.5:
        raise InputError(f"level is a confidence level, so it must be above 0.5, as 0.99 is; not {level}.")
