"""A backtest's plots, and its part of a report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcredit.inference import Backtest
from jaxcredit.report._page import Page, Plot, records
from jaxcredit.report._style import BLUE, GREY, INK, RED, Shade, legend, panels, positions, styled, time_axis
from jaxcredit.report._tables import Table


@styled
def plot_pit(backtest: Backtest, maturity: Any = None) -> Figure:
    """Each forecaster's histogram of where the outcomes fell in its forecasts, which should be flat."""
    column, names, bins = backtest._column(maturity), backtest.log_scores.columns, 20
    figure, axes = panels(1, len(names), height=2.8, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        values = backtest.pit(name)[column].dropna()
        reach = 1.96 * np.sqrt((bins - 1) / len(values))
        panel.axhspan(max(1 - reach, 0), 1 + reach, color=GREY, alpha=0.25, lw=0, label="95% of flat histograms' bars")
        panel.hist(values, bins, range=(0, 1), density=True, color=BLUE, alpha=0.6)
        panel.set(title=f"{name}, {backtest._column_name(column)}", xlabel="probability of a lower outcome")
    axes[0].set_ylabel("density")
    legend(figure, axes[0])
    return figure


@styled
def plot_breaches(backtest: Backtest, maturity: Any = None, *, shade: Shade = ()) -> Figure:
    """Each outcome's distance from the median forecast, inside its 1% tails, and the running gap to the rival."""
    column = backtest._column(maturity)
    figure, (top, bottom) = panels(2, height=5.2, sharex=True, height_ratios=[2, 1])
    outcomes, quantiles = backtest.outcomes[column], backtest.quantiles[column]
    size, unit = (1e4, ", bp") if isinstance(column, float) else (1, "")
    x, errors = positions(outcomes.index), size * (outcomes - quantiles[0.5])
    low, high = (size * (quantiles[level] - quantiles[0.5]) for level in (0.01, 0.99))
    breached = ((errors < low) | (errors > high)).to_numpy()
    top.fill_between(x, low, high, color=BLUE, alpha=0.2, lw=0, step="mid", label="1% to 99%")
    top.plot(x, errors, ".", color=INK, ms=2.5, label="outcome")
    top.plot(x[breached], errors[breached], "x", color=RED, label="breach")
    top.set_ylabel(f"{backtest._column_name(column)} less its median forecast{unit}")
    bottom.plot(
        x, (backtest.log_scores[backtest.recommended] - backtest.log_scores[backtest.rival]).cumsum(), color=INK
    )
    bottom.set_ylabel("log score gained")
    for axes in (top, bottom):
        time_axis(axes, outcomes.index, shade)
    legend(figure, top)
    return figure


def backtest_page(backtest: Backtest, shade: Shade) -> Page:
    table, name = backtest.table(), backtest._column_name(backtest._column())
    summary = {
        "holdout_from": backtest.outcomes.index[0],
        "observations": len(backtest.outcomes),
        "recommended": backtest.recommended,
        "rival": backtest.rival,
        "winner": backtest._winner(),
        "forecasters": records(table),
    }
    caption = f"Each date is forecast from the dates before it. Below, the gain over the {backtest.rival} adds up."
    plots = [
        Plot("Backtest", caption, lambda: plot_breaches(backtest, shade=shade)),
        Plot(
            "Calibration",
            "A hump means forecasts that are too wide; high ends, too narrow.",
            lambda: plot_pit(backtest),
        ),
    ]
    labels = [f"{backtest._column_name(column)} {level:.1%}" for column, level in backtest.quantiles.columns]
    tables = [
        Table("backtest", table, f"Backtest: log scores, and the pinball loss and 1% tails of {name}"),
        Table("backtest-forecasts", backtest.log_scores.join(backtest.quantiles.set_axis(labels, axis=1))),
    ]
    findings = [backtest._finding()]
    if (further := backtest.at_horizon) is not None:
        summary["at_horizon"] = {
            "steps": further.steps,
            "winner": further._winner(),
            "forecasters": records(further.table()),
        }
        tables.append(Table("backtest-horizon", further.table(), f"The same, {further.steps} dates ahead"))
        findings.append(further._finding())
    return Page(
        "Forecasts out of sample", backtest, findings, {"backtest": summary}, plots, tables, list(backtest.warnings)
    )
