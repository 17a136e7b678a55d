"""A portfolio's value at risk out of sample, beside that of joint filtered historical simulation."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, IdentificationWarning, JaxcreditWarning, plural
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.inference.internal import Result, format_p_value, format_table, percent
from jaxcredit.numerics import forecast_tests

_BASEL_DATES = 250  # the latest, on which the traffic light is judged


class PortfolioBacktest(Result):
    """On each held-out date, what the positions would have lost, and the value at risk that was forecast for it.

    The positions keep their notionals, their coupons and their years to maturity throughout.

    Attributes:
        losses: The loss over the `steps` dates that end on each date. A gain is negative.
        value_at_risk: A table by the same dates, with one column a forecaster. The first is that of `portfolio_risk`,
            and the last is the rival.
        steps: The horizon of the losses, in dates.
        level: The confidence level, such as 0.99.
    """

    losses: pd.Series
    value_at_risk: pd.DataFrame
    steps: int
    level: float
    _holdout_from: pd.Timestamp
    _models: dict[Hashable, QuoteModel]  # by name, those that were fitted before the holdout, if it had one stretch
    _cautions: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """The measures that judge each forecaster. The tests allow for the overlap of windows of several dates.

        Returns:
            A table with one row a forecaster, and these columns.

            - `breaches`, `breach_rate`: the number and the share of dates whose loss was above the value at risk.
            - `kupiec`, `christoffersen`: the p-values of the tests that this share is 1 − level, and that a breach
              makes one in the next period no more and no less likely.
            - `quantile_loss`: the mean pinball loss of the value at risk. Lower is better.
            - `p_value`: the two-sided p-value of no gap to the rival's quantile loss.
            - `traffic_light`: the Basel Committee's zone for the last 250 dates: "green", "yellow" or "red". At 99%
              and one date, yellow begins at 5 breaches and red at 10.
        """
        tail = 1 - self.level
        rows = {}
        for forecaster, forecasts in self.value_at_risk.items():
            breaches = (self.losses > forecasts).to_numpy()
            own_losses = self._quantile_losses(forecaster)
            gaps = own_losses - self._quantile_losses(self.value_at_risk.columns[-1])
            rows[forecaster] = {
                "breaches": int(breaches.sum()),
                "breach_rate": breaches.mean(),
                "kupiec": forecast_tests.kupiec(breaches, tail, self.steps),
                "christoffersen": forecast_tests.christoffersen(breaches, self.steps),
                "quantile_loss": own_losses.mean(),
                "p_value": forecast_tests.diebold_mariano(gaps, self.steps).p_value,
                "traffic_light": forecast_tests.traffic_light(breaches[-_BASEL_DATES:], tail, self.steps),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def _quantile_losses(self, forecaster: Hashable) -> np.ndarray:
        forecasts = self.value_at_risk[[forecaster]].to_numpy()
        return forecast_tests.pinball_losses(self.losses.to_numpy(), forecasts, np.array([self.level]))

    def _paragraphs(self) -> list[str]:
        return [portfolio_backtest_finding(self), format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns: list[JaxcreditWarning] = [DataWarning(text) for text in self._cautions]
        light = self.table()["traffic_light"].iloc[0]
        if light != "green":
            concerns.append(
                IdentificationWarning(
                    f"The portfolio's value at risk is in the {light} zone: it was passed too often on the last "
                    f"{min(len(self.losses), _BASEL_DATES)} dates. It may understate the risk."
                )
            )
        return concerns


def portfolio_winner(backtest: PortfolioBacktest) -> str | None:
    """The forecaster with the lower quantile loss; None if the gap is not significant at 5%."""
    table = backtest.table()
    return table["quantile_loss"].idxmin() if table["p_value"].iloc[0] < forecast_tests.WINNER_LEVEL else None


def portfolio_backtest_finding(backtest: PortfolioBacktest) -> str:
    table = backtest.table()
    own = table.iloc[0]
    rival = table.iloc[-1]
    dates = backtest.losses.index
    passed = (
        f"In a backtest on {len(dates):,} dates from {calendars.iso(dates[0])}, the loss over "
        f"{plural(backtest.steps, 'date')} passed its {percent(backtest.level)} value at risk "
        f"{plural(own['breaches'], 'time')} ({own['breach_rate']:.1%}), and that of {rival.name} "
        f"{plural(rival['breaches'], 'time')}. The Basel traffic light is {own['traffic_light']}."
    )
    if not rival["quantile_loss"]:  # the positions cancel
        return passed
    winner = portfolio_winner(backtest)
    verdict = "The two forecasters did about equally well" if winner is None else f"The {winner} did better"
    ratio = own["quantile_loss"] / rival["quantile_loss"]
    p_value = format_p_value(np.nan_to_num(own["p_value"], nan=1.0))
    return f"{passed} {verdict}: the {own.name}'s quantile loss was {ratio:.2f} times the rival's ({p_value})."
