"""Plots of a default-count fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit.defaults import CountFit, StressTest
from jaxcredit.report._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE,
    RED,
    Shade,
    colour,
    legend,
    panel_grid,
    panels,
    positions,
    styled,
    time_axis,
)


def _count_label(fit: CountFit) -> str:
    return f"count a {calendars.period_name(fit.counts.index)}"


@styled
def plot_counts(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """The counts, coloured by their most likely regime, with the fitted intensity."""
    figure, (axes,) = panels(height=3.6)
    x, likeliest = positions(fit.counts.index), fit.probabilities().to_numpy().argmax(axis=1)
    for regime in range(fit.model.regimes):
        own = likeliest == regime
        axes.vlines(x[own], 0, fit.counts[own], color=colour(regime), lw=0.8, alpha=0.35)
        marker = "o^sDvP*X"[regime]
        axes.plot(x[own], fit.counts[own], marker, ms=2.5, color=colour(regime), label=f"regime {regime + 1}")
    axes.plot(x, fit.predictions()["smoothed"], color=INK, label="fitted intensity")
    axes.set_ylabel(_count_label(fit))
    time_axis(axes, fit.counts.index, shade)
    legend(figure, axes)
    return figure


@styled
def plot_probabilities(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Smoothed and filtered regime probabilities."""
    figure, axes = panel_grid(fit.model.regimes, 1, 1.4, sharex=True)
    x, smoothed, filtered = positions(fit.counts.index), fit.probabilities(), fit.probabilities("filtered")
    for regime, (panel, name) in enumerate(zip(axes, smoothed, strict=True)):
        panel.fill_between(x, smoothed[name], color=colour(regime), alpha=0.5, lw=0, label=f"smoothed, {name}")
        panel.plot(x, filtered[name], color=INK, lw=0.6, label="filtered")
        panel.set(ylabel=f"P({name})", ylim=(0, 1.02))
        time_axis(panel, fit.counts.index, shade)
    legend(figure, *axes)
    return figure


@styled
def plot_count_forecast(fit: CountFit, forecast: pd.DataFrame | None = None) -> Figure:
    """Recent counts and a forecast from `fit.forecast`, with its regime probabilities."""
    forecast = fit.forecast() if forecast is None else forecast
    recent = fit.counts.tail(max(36, 3 * len(forecast)))
    figure, (top, bottom) = panels(2, height=4.2, sharex=True, height_ratios=[2.2, 1])
    past, future = positions(recent.index), positions(forecast.index)
    if forecast.index.name == "step":
        past = np.arange(1 - len(recent), 1)
    top.plot(past, recent, "o", ms=3, color=INK, label="count")
    top.plot(past, fit.predictions()["one_step"].tail(len(recent)), color=GREY, label="one-step prediction")
    top.vlines(future, forecast["lower"], forecast["upper"], color=BLUE, alpha=0.3, lw=5, label="forecast interval")
    top.plot(future, forecast["mean"], ".-", color=BLUE, label="forecast mean")
    top.set_ylabel(_count_label(fit))
    for regime, (name, values) in enumerate(fit.probabilities("filtered").tail(len(recent)).items()):
        bottom.plot(past, values, color=colour(regime), label=str(name))
        bottom.plot(future, forecast[name], "--", color=colour(regime))
    bottom.set(ylabel="probability", ylim=(0, 1.02))
    time_axis(bottom, forecast.index)
    legend(figure, top, bottom)
    return figure


@styled
def plot_decomposition(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """The baseline, systematic and contagion parts of the log intensity."""
    figure, (axes,) = panels()
    parts, x = fit.decomposition(), positions(fit.counts.index)
    for name, line in zip(parts, ("--", "-.", "-"), strict=True):
        if name != "systematic" or fit.covariates is not None:
            axes.plot(x, parts[name], line, lw=1, label=name)
    axes.plot(x, parts.sum(axis=1), color=INK, label="total")
    axes.set_ylabel("log intensity")
    time_axis(axes, fit.counts.index, shade)
    legend(figure, axes)
    return figure


@styled
def plot_effects(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Each covariate's effect on the log intensity over time."""
    effects = fit.effects()
    figure, axes = panel_grid(effects.shape[1], 2, 2.0, sharex=True)
    for panel, (name, values) in zip(axes, effects.items(), strict=True):
        panel.plot(positions(effects.index), values)
        panel.axhline(0, color=GREY, lw=0.8)
        panel.set(title=name, ylabel="effect of one unit")
        time_axis(panel, effects.index, shade)
    return figure


def _correlogram(axes: Axes, fit: CountFit, column: str, title: str) -> None:
    values = fit.autocorrelations(min(36, len(fit.counts) // 3))[column]
    band = 1.96 / np.sqrt(fit.observations)
    axes.axhspan(-band, band, color=PALE, lw=0)
    axes.bar(values.index, values, 0.6, color=BLUE, zorder=2)
    axes.set(title=title, xlabel=f"lag in {calendars.period_name(fit.counts.index)}s", ylabel="autocorrelation")


@styled
def plot_autocorrelations(fit: CountFit) -> Figure:
    """Autocorrelations of the counts and of the residuals, with the 95% band of white noise."""
    figure, axes = panels(1, 3, height=2.8, sharey=True)
    titles = {"counts": "Counts", "smoothed": "Pearson residuals", "one_step": "One-step residuals"}
    for panel, (column, title) in zip(axes, titles.items(), strict=True):
        _correlogram(panel, fit, column, title)
        panel.label_outer()
    return figure


@styled
def plot_residual_checks(fit: CountFit) -> Figure:
    """Pearson residuals, squared errors against the prediction, and the PIT histogram."""
    figure, (series, spread, pit) = panels(1, 3, height=3.0, width_ratios=[1.5, 1, 1])
    series.plot(positions(fit.counts.index), fit.residuals(), ".", ms=3)
    series.axhline(0, color=GREY, lw=0.8)
    series.set(title="Pearson residuals", ylabel="standard deviations")
    time_axis(series, fit.counts.index)

    predictions = fit.predictions().dropna()
    fitted, squares = predictions["smoothed"], (predictions["count"] - predictions["smoothed"]) ** 2
    groups = pd.DataFrame({"x": fitted, "y": squares}).groupby(pd.qcut(fitted.rank(method="first"), 8, labels=False))
    spread.plot(fitted, squares, ".", ms=3, alpha=0.5)
    spread.plot(groups.mean()["x"], groups.mean()["y"], "s", ms=4, color=RED, label="group means")
    spread.plot([0, fitted.max()], [0, fitted.max()], color=INK, label="Poisson variance")
    spread.set(title="Variance", xlabel="fitted count", ylabel="squared error")
    spread.legend(loc="upper left")

    heights = fit.pit()
    pit.bar(heights.index, heights, 0.095, alpha=0.6)
    pit.axhline(1, color=INK)
    pit.set(title="PIT of one-step predictions", xlabel="probability", ylabel="density")
    return figure


@styled
def plot_scenarios(stress: StressTest) -> Figure:
    """A fan chart of the cumulative defaults in each scenario, up to twelve, and in their mix."""
    names = [*stress.totals.index[:-1][:11], stress.totals.index[-1]]
    figure, axes = panel_grid(
        len(names), 2 if len(names) == 4 else 3, 2.6, sharex=True, sharey=not stress.totals["flag"].any()
    )
    for panel, name in zip(axes, names, strict=True):
        path, flagged = stress.paths.loc[name], bool(stress.totals.loc[name, "flag"])
        x, shade = positions(path.index), GREY if flagged else BLUE
        for low, high, strength in (("5%", "95%", 0.2), ("25%", "75%", 0.4)):
            panel.fill_between(
                x,
                path[low],
                path[high],
                color=shade,
                alpha=strength,
                lw=0,
                label=None if flagged else f"{low} to {high}",
            )
        panel.plot(x, path["50%"], ".-" if len(x) < 3 else "-", color=INK, label="median")
        if "baseline_median" in path:
            panel.plot(x, path["baseline_median"], "-.", color=GREEN, label="the baseline's median")
        for level, line in (("99%", "--"), ("99.9%", ":")):
            panel.plot(x, path[level], line, color=RED, lw=1, label=level)
        panel.set_title(f"{name[:30]}{': not reliable' * flagged}")
        time_axis(panel, path.index)
    axes[0].set_ylabel("cumulative defaults")
    legend(figure, *axes)
    return figure
