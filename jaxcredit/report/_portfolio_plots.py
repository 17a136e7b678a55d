"""The plots of a CDS portfolio: its losses, where they come from, and its backtest."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base.errors import plural
from jaxcredit.cds import PortfolioBacktest, PortfolioRisk
from jaxcredit.inference.internal import percent
from jaxcredit.report._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    Shade,
    legend,
    panels,
    positions,
    short_label,
    styled,
    time_axis,
)

_BINS = 80
_SHOWN_NAMES = 12
_REACH = 1.3  # of the histogram, in expected shortfalls. The furthest scenarios would squeeze the rest into one bar
_AMOUNTS = "{x:,.0f}"


@styled
def plot_portfolio(risk: PortfolioRisk) -> Figure:
    """Plot the distribution of a portfolio's loss, and the names that its expected shortfall comes from.

    Args:
        risk: The result of `jc.cds.portfolio_risk`.

    Returns:
        A matplotlib figure with two panels. The left one is a histogram of the scenarios' losses, with the value at
        risk and the expected shortfall; its end bars hold all the scenarios beyond them. The right one has the twelve
        largest contributions by name. A hedge's points left.
    """
    figure, (left, right) = panels(1, 2, height=3.6, width_ratios=[3, 2])
    _draw_losses(left, risk)
    _draw_contributions(right, risk)
    for axes in (left, right):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
        axes.xaxis.set_major_formatter(_AMOUNTS)
    legend(figure, left)
    return figure


def _draw_losses(axes: Axes, risk: PortfolioRisk) -> None:
    large_gain = np.quantile(risk.losses, (1 - risk.level) / 2)
    losses = np.clip(risk.losses, min(large_gain, 0), _REACH * abs(risk.expected_shortfall))
    axes.hist(losses, _BINS, weights=np.full(len(losses), 1 / len(losses)), color=BLUE, alpha=0.6)
    axes.axvline(risk.value_at_risk, color=RED, label=f"{percent(risk.level)} value at risk")
    axes.axvline(risk.expected_shortfall, color=RED, ls="--", label="expected shortfall")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.set(xlabel=f"loss over {plural(risk.steps, 'date')}", ylabel="share of the scenarios")


def _draw_contributions(axes: Axes, risk: PortfolioRisk) -> None:
    by_name: pd.Series = risk.contributions.groupby("name", sort=False)["expected_shortfall"].sum()
    largest = by_name.loc[by_name.abs().nlargest(_SHOWN_NAMES).index].sort_values()
    rows = np.arange(len(largest))
    axes.barh(rows, largest, color=[RED if amount > 0 else GREEN for amount in largest], alpha=0.8)
    axes.set_yticks(rows, list(map(short_label, largest.index)))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set_xlabel("contribution to the expected shortfall")


@styled
def plot_portfolio_backtest(backtest: PortfolioBacktest, *, shade: Shade = ()) -> Figure:
    """Plot the losses that a portfolio would have had, against its value at risk and the rival's.

    Args:
        backtest: The result of `jc.cds.portfolio_backtest`.
        shade: Periods to shade, as pairs of a first and a last date.

    Returns:
        A matplotlib figure, with a cross on each loss that passed the portfolio model's value at risk.
    """
    losses = backtest.losses
    (model, own), (rival, rivals) = backtest.value_at_risk.items()
    breached = (losses > own).to_numpy()
    dates = positions(losses.index)

    figure, (axes,) = panels(height=3.4)
    axes.plot(dates, losses, ".", color=INK, ms=2.5, label="loss")
    axes.plot(dates, own, color=BLUE, label=f"{percent(backtest.level)} value at risk of the {model}")
    axes.plot(dates, rivals, color=GREY, lw=1, label=f"of {rival}")
    axes.plot(dates[breached], losses[breached], "x", color=RED, label="breach")
    axes.set_ylabel(f"loss over {plural(backtest.steps, 'date')}")
    axes.yaxis.set_major_formatter(_AMOUNTS)
    time_axis(axes, losses.index, shade)
    legend(figure, axes)
    return figure
