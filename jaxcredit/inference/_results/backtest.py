"""Forecasts out of sample, beside a simple rival's: the measures that judge them, and the verdict in words.

A backtest has one or more series: the maturities of a curve, which are labelled by floats, or any others, which are
labelled by text. The log score is that of a whole date. The other measures are for one series.
"""

from collections.abc import Hashable
from typing import TypeGuard

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, IdentificationWarning, JaxcreditWarning, plural
from jaxcredit._base.tenors import benchmark_maturity, split_tenor, tenor_name
from jaxcredit.inference._results.result import Result, format_p_value, format_table
from jaxcredit.numerics import forecast_tests

# What a verdict may rest on.
LOG_SCORE = "log score"
PINBALL = "pinball loss"

_PINBALL_LEVELS = slice(0.01, 0.99)  # further quantiles rest on too few outcomes
_MIDDLE_90 = (0.05, 0.95)
_BREACH_WARNING_LEVEL = 0.01  # of Kupiec's test: stricter, so that a sound forecaster is seldom warned about
_RARELY_STALE = 0.95  # if quotes change on this share of the dates, the finding leaves the stale dates unmentioned
_SMALL_ERROR = 0.05  # a smaller standard error is printed with a third decimal


class Backtest(Result):
    """Forecasts of each held-out date, each made from the dates before it, by a model and by a simple rival.

    Attributes:
        log_scores: A table by date, with one column a forecaster: the log of the probability or density that it gave to
            what happened. Higher is better. For a curve it is the joint density of the logs of all the date's quotes;
            or, more than one date ahead, the mean of each log quote's own. The recommended forecaster is the first
            column, and the rival the last.
        outcomes: What happened: a table by date, with one column a maturity in years, the one column `defaults`,
            or the columns of your own model's data. Spreads are decimals.
        fits: How many times each forecaster was fitted.
        steps: How many dates ahead the forecasts are.
        at_horizon: A `Backtest` of forecasts further ahead, where the family gives one; otherwise None.
        level: The confidence level whose two tails are judged. At 0.99 each should hold 1% of the outcomes.
    """

    log_scores: pd.DataFrame
    outcomes: pd.DataFrame
    fits: int
    _quantiles: dict[str, pd.DataFrame]  # by forecaster
    _pit: dict[str, pd.DataFrame]  # by forecaster
    _cautions: tuple[str, ...]  # warnings about the data or the fits
    steps: int = 1
    at_horizon: "Backtest | None" = None
    level: float = 0.99
    _criterion: str = LOG_SCORE  # of the verdict

    @property
    def recommended(self) -> str:
        """The name of the forecaster that the family recommends, which is the one on trial."""
        return self.log_scores.columns[0]

    @property
    def rival(self) -> str:
        """The name of the simple forecaster that the others are measured against."""
        return self.log_scores.columns[-1]

    @property
    def quantiles(self) -> pd.DataFrame:
        """The recommended forecaster's quantiles, in the data's units: by date, with columns (maturity, level)."""
        return self.quantiles_of(self.recommended)

    def quantiles_of(self, forecaster: str) -> pd.DataFrame:
        """Any forecaster's quantiles.

        Args:
            forecaster: One of the columns of `log_scores`.

        Returns:
            A table by date, in the data's units. Its columns are (maturity in years, level), or ("defaults", level) for
            counts, with levels from 0.001 to 0.999.
        """
        require_choice(forecaster, "forecaster", self._quantiles)
        return self._quantiles[forecaster]

    def pit(self, forecaster: str | None = None) -> pd.DataFrame:
        """The probability integral transform: the probability that each forecast gave to a lower outcome.

        If the forecasts are calibrated, these values are uniform between 0 and 1. For counts, a random share of the
        probability of the outcome itself is added, which keeps that true.

        Args:
            forecaster: One of the columns of `log_scores`. The default is the recommended one.

        Returns:
            A table with the index and the columns of `outcomes`; NaN where an outcome is missing.
        """
        forecaster = forecaster or self.recommended
        require_choice(forecaster, "forecaster", self._pit)
        return self._pit[forecaster]

    def table(self, maturity: float | str | None = None) -> pd.DataFrame:
        """The measures that judge each forecaster.

        Args:
            maturity: For a curve, the maturity whose quantiles are judged: years, or a label such as "5Y". The default
                is the nearest to five years. For a model of your own it is a column's name, by default the first. The
                log scores are always those of whole dates.

        Returns:
            A table with one row a forecaster, and these columns.

            - `log_score`: the mean log score a date. Higher is better.
            - `gap`, `gap_error`, `p_value`: that mean less the rival's, its Newey-West standard error, and the
              two-sided p-value of no gap.
            - `gap_when_changed`: the gap without the dates that repeat the curve before, whose density depends on the
              quotes' rounding. It is NaN for counts.
            - `pinball`: the mean pinball loss of the quantiles from 1% to 99%, in the data's units. Lower is better.
            - `pinball_p_value`: the two-sided p-value of no gap to the rival's pinball loss.
            - `coverage_90`: the share of outcomes within the middle 90% of their forecasts.
            - `lower_breaches`, `upper_breaches`: the shares of outcomes below the 1% and above the 99% quantile, or
              beyond those of another `level`.
            - `lower_kupiec`, `upper_kupiec`: the p-values of Kupiec's test that such a share is as stated.
            - `lower_christoffersen`, `upper_christoffersen`: the p-values of Christoffersen's test that a breach makes
              one in the next period no more and no less likely.

            All the tests allow for the overlap of forecasts that are several dates ahead.
        """
        series = series_of(self, maturity)
        rows = {
            forecaster: _score_measures(self, forecaster, series) | _quantile_measures(self, forecaster, series)
            for forecaster in self.log_scores.columns
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def _paragraphs(self) -> list[str]:
        paragraphs = [backtest_finding(self), format_table(self.table().T)]
        if self.at_horizon is not None:
            paragraphs += self.at_horizon._paragraphs()
        return paragraphs

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns: list[JaxcreditWarning] = [DataWarning(text) for text in self._cautions]
        if len(self.outcomes) * tail_of(self) < 1:
            concerns.append(
                DataWarning(
                    f"The holdout has only {len(self.outcomes)} dates, too few to judge {percent(tail_of(self))} "
                    "tails, and its standard errors are rough. Start it earlier."
                )
            )
        return [*concerns, *_forecast_concerns(self)]


def _forecast_concerns(backtest: Backtest) -> list[JaxcreditWarning]:
    """That the rival won, or that a tail was breached too often: at this horizon, and at any further one."""
    concerns: list[JaxcreditWarning] = []
    if backtest_winner(backtest) == backtest.rival:
        concerns.append(
            IdentificationWarning(
                f"The {backtest.rival} forecast these data{_how_far(backtest)} better than the {backtest.recommended}. "
                "Prefer its quantiles, or refit more often."
            )
        )
    further = [] if backtest.at_horizon is None else _forecast_concerns(backtest.at_horizon)
    return [*concerns, *_breach_concerns(backtest), *further]


def _how_far(backtest: Backtest) -> str:
    return f" {backtest.steps} dates ahead" if backtest.steps > 1 else ""


def tail_of(backtest: Backtest) -> float:
    """The probability of each tail whose breaches are counted."""
    return forecast_tests.tail_probability(backtest.level)


def percent(share: float) -> str:
    """Such as "1%" or "99.5%"."""
    return f"{100 * share:.10g}%"


def _breach_concerns(backtest: Backtest) -> list[JaxcreditWarning]:
    """For a curve, those of its benchmark maturity. For other data, those of every series, at a stricter level."""
    usual = series_of(backtest)
    judged = [usual] if is_maturity(usual) else backtest.outcomes.dropna(axis=1, how="all").columns.tolist()
    concerns: list[JaxcreditWarning] = []
    for series in judged:
        measures = _quantile_measures(backtest, backtest.recommended, series)
        of_series = f" of {series}" if len(judged) > 1 else ""
        for side in ("lower", "upper"):
            share = measures[f"{side}_breaches"]
            if share > tail_of(backtest) and measures[f"{side}_kupiec"] < _BREACH_WARNING_LEVEL / len(judged):
                concerns.append(
                    IdentificationWarning(
                        f"The {side} {percent(tail_of(backtest))} tail{of_series} was breached on {share:.1%} of the "
                        f"held-out dates, so the forecasts{_how_far(backtest)} understate that risk."
                    )
                )
    return concerns


def series_of(backtest: Backtest, maturity: float | str | None = None) -> Hashable:
    """The column of the outcomes that the user means: by default the first, or a curve's nearest to five years."""
    observed = backtest.outcomes.dropna(axis=1, how="all")
    if not is_maturity(observed.columns[0]):
        series = observed.columns[0] if maturity is None else str(maturity)
        require_choice(series, "The series", observed.columns.tolist())
        return series
    if maturity is None:
        return benchmark_maturity(observed)
    tenor = split_tenor(maturity)
    years = maturity if tenor is None else tenor.years
    require_choice(years, "maturity", observed.columns.tolist())
    return years


def is_maturity(series: Hashable) -> TypeGuard[float]:
    """Whether a column of the outcomes is a curve's maturity."""
    return isinstance(series, float)


def series_name(series: Hashable) -> str:
    """Such as "5Y" or "defaults"."""
    return tenor_name(series) if is_maturity(series) else str(series)


def _changed_dates(backtest: Backtest) -> np.ndarray:
    """Which dates do not just repeat each series' last value. The first date counts as changed."""
    largest_change = backtest.outcomes.ffill().diff().abs().max(axis=1)
    return (largest_change != 0).to_numpy()


def _score_measures(backtest: Backtest, forecaster: str, series: Hashable) -> dict[str, float]:
    scores = backtest.log_scores[forecaster]
    gaps = (scores - backtest.log_scores[backtest.rival]).to_numpy()
    error, p_value = forecast_tests.diebold_mariano(gaps, backtest.steps)
    changed = _changed_dates(backtest)
    return {
        "log_score": scores.mean(),
        "gap": gaps.mean(),
        "gap_error": error,
        "p_value": p_value,
        "gap_when_changed": gaps[changed].mean() if is_maturity(series) and changed.any() else np.nan,
    }


def _pinball_losses(backtest: Backtest, forecaster: str, series: Hashable) -> pd.Series:
    """By date, where the series was observed."""
    outcomes = backtest.outcomes[series].dropna()
    quantiles = backtest.quantiles_of(forecaster)[series].loc[outcomes.index, _PINBALL_LEVELS]
    losses = forecast_tests.pinball_losses(outcomes.to_numpy(), quantiles.to_numpy(), quantiles.columns.to_numpy())
    return pd.Series(losses, outcomes.index)


def _quantile_measures(backtest: Backtest, forecaster: str, series: Hashable) -> dict[str, float]:
    """How well one series' quantiles did, on the dates when it was observed."""
    outcomes = backtest.outcomes[series].dropna()
    quantiles = backtest.quantiles_of(forecaster)[series].loc[outcomes.index]
    losses = _pinball_losses(backtest, forecaster, series)
    _, p_value = forecast_tests.diebold_mariano(
        (losses - _pinball_losses(backtest, backtest.rival, series)).to_numpy(), backtest.steps
    )
    measures = {
        "pinball": losses.mean(),
        "pinball_p_value": p_value,
        "coverage_90": backtest.pit(forecaster)[series].dropna().between(*_MIDDLE_90).mean(),
    }
    tail = tail_of(backtest)
    breaches_by_side = {"lower": outcomes < quantiles[tail], "upper": outcomes > quantiles[backtest.level]}
    for side, breaches in breaches_by_side.items():
        measures[f"{side}_breaches"] = breaches.mean()
        measures[f"{side}_kupiec"] = forecast_tests.kupiec(breaches.to_numpy(), tail, backtest.steps)
        measures[f"{side}_christoffersen"] = forecast_tests.christoffersen(breaches.to_numpy(), backtest.steps)
    return measures


def backtest_winner(backtest: Backtest) -> str | None:
    """The recommended forecaster or the rival; None if the gap between them is not significant at 5%."""
    table = backtest.table()
    own = table.loc[backtest.recommended]
    if backtest._criterion == PINBALL:
        p_value = own["pinball_p_value"]
        is_better = own["pinball"] < table.loc[backtest.rival, "pinball"]
    else:
        p_value = own["p_value"]
        is_better = own["gap"] > 0
    if p_value < forecast_tests.WINNER_LEVEL:
        return backtest.recommended if is_better else backtest.rival
    return None


def backtest_finding(backtest: Backtest) -> str:
    """Who won, whether the recommended forecaster's intervals held, and the evidence for the verdict."""
    table = backtest.table()
    evidence = _on_pinball if backtest._criterion == PINBALL else _on_log_scores
    return " ".join([_verdict(backtest), _on_quantiles(backtest, table), evidence(backtest, table)])


def _verdict(backtest: Backtest) -> str:
    dates = backtest.outcomes.index
    setting = f"In a backtest on {len(dates):,} dates from {calendars.iso(dates[0])}"
    if backtest.steps > 1:
        setting += f", forecasting {backtest.steps} dates ahead"
    winner = backtest_winner(backtest)
    if winner is None:
        return f"{setting}, the {backtest.recommended} and the {backtest.rival} did about equally well."
    loser = backtest.rival if winner == backtest.recommended else backtest.recommended
    return f"{setting}, the {winner} beat the {loser}."


def _on_quantiles(backtest: Backtest, table: pd.DataFrame) -> str:
    measures = table.loc[backtest.recommended]
    series = series_of(backtest)
    outcomes = f"{series_name(series)} quotes" if is_maturity(series) else "outcomes"
    if not is_maturity(series) and backtest.outcomes.shape[1] > 1:
        outcomes = f"values of {series}"
    loss_ratio = measures["pinball"] / table.loc[backtest.rival, "pinball"]
    return (
        f"The {backtest.recommended}'s 90% intervals held {measures['coverage_90']:.0%} of the {outcomes}; "
        f"{measures['lower_breaches']:.1%} fell below its {percent(tail_of(backtest))} quantile, and "
        f"{measures['upper_breaches']:.1%} above its {percent(backtest.level)} quantile. The error of its quantiles "
        f"(pinball loss) was {loss_ratio:.2f} times the {backtest.rival}'s."
    )


def _on_pinball(backtest: Backtest, table: pd.DataFrame) -> str:
    p_value = np.nan_to_num(table.loc[backtest.recommended, "pinball_p_value"], nan=1.0)
    windows = plural(len(backtest.outcomes) // backtest.steps, "separate window")
    return (
        f"The verdict rests on that loss ({format_p_value(p_value)}). The forecasts overlap, and amount to {windows}."
    )


def _on_log_scores(backtest: Backtest, table: pd.DataFrame) -> str:
    measures = table.loc[backtest.recommended]
    decimals = 3 if measures["gap_error"] < _SMALL_ERROR else 2
    sentence = (
        "The verdict rests on the log score, which rewards giving a high probability to what then happens: the "
        f"{backtest.recommended}'s was {_higher_or_lower(measures['gap'], decimals)} on the average date "
        f"(standard error {np.nan_to_num(measures['gap_error']):.{decimals}f})"
    )
    share_changed = _changed_dates(backtest).mean()
    if is_maturity(series_of(backtest)) and 0 < share_changed < _RARELY_STALE:
        gap = _higher_or_lower(measures["gap_when_changed"], decimals)
        sentence += f", and {gap} on the {share_changed:.0%} of dates when a quote changed"
    return f"{sentence}."


def _higher_or_lower(gap: float, decimals: int) -> str:
    direction = "lower" if gap < 0 else "higher"
    return f"{abs(gap):.{decimals}f} {direction}"
