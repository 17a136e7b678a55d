"""Plots of a default-count fit, and of its scenarios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit.defaults import CountFit, StressTest
from jaxcredit.defaults.internal import interval_name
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

_REGIME_MARKERS = "o^sDvP*X"  # one for each possible regime, so that colour is not the only cue

# A forecast is drawn after this many past dates, or after three times its own length if that is more.
_FEWEST_RECENT_DATES = 36

_LONGEST_LAG = 36  # three years of months, which shows any seasonal pattern
_NORMAL_95 = 1.96  # 95% of a normal law is within so many standard deviations
_VARIANCE_GROUPS = 8  # few enough that each group's mean squared error is steady
_MOST_SCENARIO_PANELS = 12  # four rows of three
_LONGEST_TITLE = 30  # characters of a scenario's name that fit over its panel


@styled
def plot_counts(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Draw the counts in the colour of their most probable regime, with the fitted intensity.

    Args:
        fit: The result of `jc.defaults.fit`.
        shade: Periods to shade, as (start, end) pairs such as `[("2007-12", "2009-06")]`.

    Returns:
        A figure with one panel. The regimes and the intensity both use the smoothed probabilities.
    """
    figure, (axes,) = panels(height=3.6)
    x = positions(fit.counts.index)
    most_probable = fit.probabilities().to_numpy().argmax(axis=1)
    for regime in range(fit.model.regimes):
        in_regime = most_probable == regime
        counts = fit.counts[in_regime]
        axes.vlines(x[in_regime], 0, counts, color=colour(regime), lw=0.8, alpha=0.35)
        marker = _REGIME_MARKERS[regime]
        axes.plot(x[in_regime], counts, marker, ms=2.5, color=colour(regime), label=f"regime {regime + 1}")
    axes.plot(x, fit.predictions()["smoothed"], color=INK, label="fitted intensity")
    axes.set_ylabel(_count_label(fit))
    time_axis(axes, fit.counts.index, shade)
    legend(figure, axes)
    return figure


@styled
def plot_probabilities(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Draw each regime's probability over time.

    Args:
        fit: The result of `jc.defaults.fit`.
        shade: Periods to shade, as (start, end) pairs such as `[("2007-12", "2009-06")]`.

    Returns:
        A figure with one panel a regime. The area is the smoothed probability, from the whole series. The line is the
        filtered one, from the counts up to each date.
    """
    figure, axes = panel_grid(fit.model.regimes, 1, 1.4, sharex=True)
    x = positions(fit.counts.index)
    smoothed = fit.probabilities("smoothed")
    filtered = fit.probabilities("filtered")
    for regime, (panel, name) in enumerate(zip(axes, smoothed, strict=True)):
        panel.fill_between(x, smoothed[name], color=colour(regime), alpha=0.5, lw=0, label=f"smoothed, {name}")
        panel.plot(x, filtered[name], color=INK, lw=0.6, label="filtered")
        panel.set(ylabel=f"P({name})", ylim=(0, 1.02))
        time_axis(panel, fit.counts.index, shade)
    legend(figure, *axes)
    return figure


@styled
def plot_count_forecast(fit: CountFit, forecast: pd.DataFrame | None = None) -> Figure:
    """Draw the recent counts and a forecast of the coming ones.

    Args:
        fit: The result of `jc.defaults.fit`.
        forecast: A table that `fit.forecast` returned. By default it is the forecast of the next 12 dates.

    Returns:
        A figure with two panels. The top one has the counts with their one-step predictions, and then the forecast's
        mean and interval. The bottom one has the regimes' filtered probabilities, and then their forecast as dashes.
    """
    if forecast is None:
        forecast = fit.forecast()
    recent = fit.counts.tail(max(_FEWEST_RECENT_DATES, 3 * len(forecast)))
    future_x = positions(forecast.index)
    counts_steps = forecast.index.name == "step"  # from 1, since the counts have no calendar to continue
    past_x = np.arange(1 - len(recent), 1) if counts_steps else positions(recent.index)
    figure, (top, bottom) = panels(2, height=4.2, sharex=True, height_ratios=[2.2, 1])

    top.plot(past_x, recent, "o", ms=3, color=INK, label="count")
    top.plot(past_x, fit.predictions()["one_step"].tail(len(recent)), color=GREY, label="one-step prediction")
    top.vlines(
        future_x, forecast["lower"], forecast["upper"], color=BLUE, alpha=0.3, lw=5, label=interval_name(forecast)
    )
    top.plot(future_x, forecast["mean"], ".-", color=BLUE, label="forecast mean")
    top.set_ylabel(_count_label(fit))

    filtered = fit.probabilities("filtered").tail(len(recent))
    for regime, name in enumerate(filtered.columns):
        bottom.plot(past_x, filtered[name], color=colour(regime), label=name)
        bottom.plot(future_x, forecast[name], "--", color=colour(regime))
    bottom.set(ylabel="probability", ylim=(0, 1.02))
    time_axis(bottom, forecast.index)
    legend(figure, top, bottom)
    return figure


@styled
def plot_decomposition(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Draw what each cause adds to the log intensity over time.

    Args:
        fit: The result of `jc.defaults.fit`.
        shade: Periods to shade, as (start, end) pairs such as `[("2007-12", "2009-06")]`.

    Returns:
        A figure with one panel. Its lines are the baseline, from the intercepts; the systematic part, from any
        covariates and seasonal terms; the contagion, from past counts; and their total.
    """
    figure, (axes,) = panels()
    x = positions(fit.counts.index)
    parts = fit.decomposition()
    axes.plot(x, parts["baseline"], "--", lw=1, label="baseline")
    if fit.covariates is not None or fit.model.seasonal is not None:
        axes.plot(x, parts["systematic"], "-.", lw=1, label="systematic")
    axes.plot(x, parts["contagion"], "-", lw=1, label="contagion")
    axes.plot(x, parts.sum(axis=1), color=INK, label="total")
    axes.set_ylabel("log intensity" if fit.model.link == "log" else "log odds of a default")
    time_axis(axes, fit.counts.index, shade)
    legend(figure, axes)
    return figure


@styled
def plot_effects(fit: CountFit, *, shade: Shade = ()) -> Figure:
    """Draw each covariate's effect on the log intensity over time.

    Args:
        fit: The result of `jc.defaults.fit`, with covariates.
        shade: Periods to shade, as (start, end) pairs such as `[("2007-12", "2009-06")]`.

    Returns:
        A figure with one panel a covariate: the regimes' effects, weighted by their smoothed probabilities.

    Raises:
        InputError: If the fit has no covariates.
    """
    effects = fit.effects()
    figure, axes = panel_grid(effects.shape[1], 2, 2.0, sharex=True)
    for panel, name in zip(axes, effects.columns, strict=True):
        panel.plot(positions(effects.index), effects[name])
        panel.axhline(0, color=GREY, lw=0.8)
        panel.set(title=name, ylabel="effect of one unit")
        time_axis(panel, effects.index, shade)
    return figure


@styled
def plot_autocorrelations(fit: CountFit) -> Figure:
    """Draw the autocorrelations of the counts and of the residuals.

    Args:
        fit: The result of `jc.defaults.fit`.

    Returns:
        A figure with three panels: the counts, the smoothed residuals, and the one-step residuals. The lags go up to 36
        dates, or a third of the series. The grey band holds 95% of the autocorrelations of white noise.
    """
    autocorrelations = fit.autocorrelations(min(_LONGEST_LAG, len(fit.counts) // 3))
    band = _NORMAL_95 / np.sqrt(fit.observations)
    lag_label = f"lag in {calendars.period_name(fit.counts.index)}s"
    titles = {"counts": "Counts", "smoothed": "Pearson residuals", "one_step": "One-step residuals"}
    figure, axes = panels(1, len(titles), height=2.8, sharey=True)
    for panel, (column, title) in zip(axes, titles.items(), strict=True):
        panel.axhspan(-band, band, color=PALE, lw=0)
        panel.bar(autocorrelations.index, autocorrelations[column], 0.6, color=BLUE, zorder=2)
        panel.set(title=title, xlabel=lag_label, ylabel="autocorrelation")
        panel.label_outer()
    return figure


def draw_count_checks(fit: CountFit) -> Figure:
    """The figure of `plot_residual_checks`."""
    figure, (over_time, variance, calibration) = panels(1, 3, height=3.0, width_ratios=[1.5, 1, 1])
    over_time.plot(positions(fit.counts.index), fit.residuals(), ".", ms=3)
    over_time.axhline(0, color=GREY, lw=0.8)
    over_time.set(title="Pearson residuals", ylabel="standard deviations")
    time_axis(over_time, fit.counts.index)

    _draw_variance(variance, fit.predictions().dropna())

    heights = fit.pit()
    calibration.bar(heights.index, heights, 0.095, alpha=0.6)
    calibration.axhline(1, color=INK)
    calibration.set(title="PIT of one-step predictions", xlabel="probability of a lower count", ylabel="density")
    return figure


def _draw_variance(axes: Axes, predictions: pd.DataFrame) -> None:
    """Squared errors against the fitted count, and their means in equal groups from the lowest fit to the highest."""
    fitted = predictions["smoothed"]
    squared_errors = (predictions["count"] - fitted) ** 2
    groups = pd.qcut(fitted.rank(method="first"), _VARIANCE_GROUPS, labels=False)
    mean_fitted = fitted.groupby(groups).mean()
    mean_squared_errors = squared_errors.groupby(groups).mean()
    axes.plot(fitted, squared_errors, ".", ms=3, alpha=0.5)
    axes.plot(mean_fitted, mean_squared_errors, "s", ms=4, color=RED, label="group means")
    axes.plot([0, fitted.max()], [0, fitted.max()], color=INK, label="Poisson variance")
    axes.set(title="Variance", xlabel="fitted count", ylabel="squared error")
    axes.legend(loc="upper left")


@styled
def plot_scenarios(stress: StressTest) -> Figure:
    """Draw a fan chart of the cumulative defaults under each scenario.

    Args:
        stress: The result of a fit's `stress`.

    Returns:
        A figure with a panel for each of the first eleven scenarios, and one for their mix. Each has the median, the
        50% and 90% intervals, the 99% and 99.9% points, and the baseline's median. A flagged scenario is grey.
    """
    *scenarios, last = stress.totals.index  # the last is the mix, if there is one
    names = [*scenarios[: _MOST_SCENARIO_PANELS - 1], last]
    flagged = stress.totals["flag"] != ""
    columns = 2 if len(names) == 4 else 3  # so that a fourth panel does not stand alone
    # A flagged scenario may be so large that it would flatten the others on a common scale.
    figure, axes = panel_grid(len(names), columns, 2.6, sharex=True, sharey=not flagged.any())
    for panel, name in zip(axes, names, strict=True):
        _draw_fan(panel, stress.paths.loc[name], flagged=flagged[name])
        title = name[:_LONGEST_TITLE]
        panel.set_title(f"{title}: not reliable" if flagged[name] else title)
    for panel in axes[::columns]:
        panel.set_ylabel("cumulative defaults")
    legend(figure, *axes)
    return figure


def _draw_fan(axes: Axes, path: pd.DataFrame, *, flagged: bool) -> None:
    x = positions(path.index)
    for low, high, opacity in (("5%", "95%", 0.2), ("25%", "75%", 0.4)):
        label = None if flagged else f"{low} to {high}"  # the legend shows the blue bands
        axes.fill_between(x, path[low], path[high], color=GREY if flagged else BLUE, alpha=opacity, lw=0, label=label)
    axes.plot(x, path["50%"], ".-" if len(x) < 3 else "-", color=INK, label="median")
    if "baseline_median" in path:  # a result that was saved in format 2 has none
        axes.plot(x, path["baseline_median"], "-.", color=GREEN, label="the baseline's median")
    axes.plot(x, path["99%"], "--", color=RED, lw=1, label="99%")
    axes.plot(x, path["99.9%"], ":", color=RED, lw=1, label="99.9%")
    time_axis(axes, path.index)


def _count_label(fit: CountFit) -> str:
    return f"defaults per {calendars.period_name(fit.counts.index)}"
