"""Forecasts out of sample, beside a simple rival's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, IdentificationWarning, JaxcreditWarning
from jaxcredit._base.tenors import benchmark_maturity, split_tenor, tenor_name
from jaxcredit.inference._results.result import Result, format_table
from jaxcredit.numerics import forecast_tests

_TAIL = 0.01
_ENOUGH_DATES = 100  # to expect one breach of each tail


class Backtest(Result):
    """Forecasts of each held-out date, made from the dates before it.

    Attributes:
        log_scores: The log density that each forecaster gave to what came; higher is better. For a curve it is that of
            all the date's log quotes. The recommended forecaster is the first column, and the rival the last.
        outcomes: What came.
        fits: How many times each forecaster was fitted.
        steps: How many dates ahead the forecasts are.
        at_horizon: The same for a longer horizon, where the family gives one.
    """

    log_scores: pd.DataFrame
    outcomes: pd.DataFrame
    fits: int
    _quantiles: dict[str, pd.DataFrame]
    _pit: dict[str, pd.DataFrame]
    _cautions: tuple[str, ...]
    steps: int = 1
    at_horizon: "Backtest | None" = None

    @property
    def recommended(self) -> str:
        return self.log_scores.columns[0]

    @property
    def rival(self) -> str:
        return self.log_scores.columns[-1]

    @property
    def quantiles(self) -> pd.DataFrame:
        """The recommended forecaster's, in the units of the data, with columns (maturity, level)."""
        return self.quantiles_of(self.recommended)

    def quantiles_of(self, forecaster: str) -> pd.DataFrame:
        require_choice(forecaster, "forecaster", self._quantiles)
        return self._quantiles[forecaster]

    def pit(self, forecaster: str | None = None) -> pd.DataFrame:
        """Where each outcome fell in its forecast's distribution. Calibrated forecasts make this uniform."""
        require_choice(forecaster := forecaster or self.recommended, "forecaster", self._pit)
        return self._pit[forecaster]

    def table(self, maturity: Any = None) -> pd.DataFrame:
        """One row a forecaster: its mean log score, and its `gap` to the rival's with a HAC error and a p-value.

        `gap_when_changed` leaves out the dates that repeat the one before, whose density depends on the tick.

        The rest is for one `maturity`, by default the nearest to five years: the mean pinball loss over the levels
        from 1% to 99%; the share of PIT values in the middle 90%; and for each 1% tail the share of breaches, with the
        p-values of Kupiec's test of that share and Christoffersen's of their independence.
        """
        column, rows = self._column(maturity), {}
        outcomes, changed = self.outcomes[column].dropna(), self._changed()
        for name, scores in self.log_scores.items():
            gaps, quantiles = (
                (scores - self.log_scores[self.rival]).to_numpy(),
                self._quantiles[name][column].loc[outcomes.index, _TAIL : 1 - _TAIL],
            )
            error = forecast_tests.hac_error(gaps, forecast_tests.usual_lags(len(gaps)) + self.steps - 1) or np.nan
            row = {"log_score": scores.mean(), "gap": gaps.mean(), "gap_error": error}
            row["p_value"] = 2 * special.ndtr(-abs(gaps.mean() / error))
            row["gap_when_changed"] = gaps[changed].mean() if changed.any() and isinstance(column, float) else np.nan
            row["pinball"] = forecast_tests.pinball_loss(
                outcomes.to_numpy(), quantiles.to_numpy(), quantiles.columns.to_numpy()
            )
            row["coverage_90"] = self._pit[name][column].dropna().between(0.05, 0.95).mean()
            for side, breaches in (("lower", outcomes < quantiles[_TAIL]), ("upper", outcomes > quantiles[1 - _TAIL])):
                row[f"{side}_breaches"] = breaches.mean()
                row[f"{side}_kupiec"] = forecast_tests.kupiec(breaches.to_numpy(), _TAIL)
                row[f"{side}_christoffersen"] = forecast_tests.christoffersen(breaches.to_numpy())
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def _changed(self) -> np.ndarray:
        return ~(self.outcomes.ffill().diff().abs().max(axis=1) == 0).to_numpy()

    def _column(self, maturity: Any = None) -> Any:
        present = self.outcomes.dropna(axis=1, how="all")
        if maturity is None:
            return benchmark_maturity(present) if present.shape[1] > 1 else present.columns[0]
        column = (split_tenor(maturity) or ("", maturity))[1]
        require_choice(column, "maturity", present.columns.tolist())
        return column

    def _column_name(self, column: Any) -> str:
        return tenor_name(column) if isinstance(column, float) else str(column)

    def _winner(self) -> str | None:
        """None if the gap is within 1.96 standard errors of zero."""
        own = self.table().iloc[0]
        return None if not own["p_value"] < 0.05 else self.recommended if own["gap"] > 0 else self.rival

    def _finding(self) -> str:
        (_, own), *_, (_, rival) = self.table().iterrows()
        ours, theirs, index = f"the {self.recommended}", f"the {self.rival}", self.outcomes.index
        verdicts = {self.recommended: f"{ours} beat {theirs}", self.rival: f"{theirs} beat {ours}"}
        verdict = verdicts.get(self._winner() or "", f"{ours} and {theirs} did about equally well")
        stale = ""
        if isinstance(self._column(), float) and 0 < self._changed().mean() < 0.95:
            stale = (
                f", or {own['gap_when_changed']:+.2f} on the {self._changed().mean():.0%} of dates when a quote changed"
            )
        where = f"At {self._column_name(self._column())} the" if isinstance(self._column(), float) else "The"
        ahead, digits = f", {self.steps} dates ahead" * (self.steps > 1), 2 + (own["gap_error"] < 0.05)
        return (
            f"In a backtest on {len(index):,} dates from {calendars.iso(index[0])}{ahead}, {verdict}: the gap in log "
            f"score is {own['gap']:+.{digits}f} a date (standard error "
            f"{np.nan_to_num(own['gap_error']):.{digits}f}){stale}. "
            f"{where} {self.recommended}'s pinball loss was {own['pinball'] / rival['pinball']:.2f} times {theirs}'s. "
            "Its 90% "
            f"intervals covered {own['coverage_90']:.0%}, and its 1% tails were breached on "
            f"{own['lower_breaches']:.1%} of the dates below and {own['upper_breaches']:.1%} above."
        )

    def _paragraphs(self) -> list[str]:
        return [
            self._finding(),
            format_table(self.table().T),
            *(self.at_horizon._paragraphs() if self.at_horizon else []),
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns: list[JaxcreditWarning] = [DataWarning(text) for text in self._cautions]
        own = self.table().iloc[0]
        if len(self.outcomes) < _ENOUGH_DATES:
            concerns.append(
                DataWarning(
                    f"The holdout has only {len(self.outcomes)} dates, too few to judge 1% tails, and its standard "
                    "errors are rough. Start it earlier."
                )
            )
        if self._winner() == self.rival:
            concerns.append(
                IdentificationWarning(
                    f"The {self.rival} forecast these data better than the {self.recommended}. Prefer its quantiles, "
                    "or refit more often."
                )
            )
        for side in ("lower", "upper"):
            if own[f"{side}_breaches"] > _TAIL and own[f"{side}_kupiec"] < 0.01:
                concerns.append(
                    IdentificationWarning(
                        f"The {side} 1% tail was breached on {own[f'{side}_breaches']:.1%} of the held-out dates, so "
                        "the forecasts understate that risk."
                    )
                )
        return concerns
