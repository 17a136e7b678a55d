"""Plots of the paper's CDS model: the quotes, and the intensity and the clock behind them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.cds import ForecastComparison, IntensityFilter, IntensityPosterior
from jaxcredit.cds.internal import filtered_quotes, model_name
from jaxcredit.report._style import (
    BLUE,
    INK,
    RED,
    Shade,
    colour,
    curve_colours,
    legend,
    log_scale,
    panels,
    positions,
    styled,
    time_axis,
)

_LEAST_SHOWN = 0.1  # bp. An intensity may be zero, which a log scale cannot show
_CLOCK_HEADROOM = 1.3  # over the highest mean. The band reaches far higher, and would flatten the means
_EXAMPLE_DATES = ((0.02, "o"), (0.5, "s"), (0.98, "^"))  # each one's rank by spread, as a share, and its marker

EstimatedStates = IntensityPosterior | IntensityFilter


def _draw_spreads(axes: Axes, spreads: pd.DataFrame) -> None:
    """The shortest maturity, the one nearest to five years, and the longest."""
    tenors = sorted({spreads.columns[0], benchmark_maturity(spreads), spreads.columns[-1]})
    for tenor, line_colour in zip(tenors, curve_colours(len(tenors)), strict=True):
        quotes = spreads[tenor].dropna()
        axes.plot(positions(quotes.index), 1e4 * quotes, color=line_colour, lw=0.9, label=tenor_name(tenor))
    axes.set_ylabel("spread, bp")
    log_scale(axes)


def _shown_bp(intensity: pd.Series) -> pd.Series:
    return (1e4 * intensity).clip(_LEAST_SHOWN)


def _draw_intensity(axes: Axes, result: EstimatedStates, baseline: EstimatedStates | None) -> None:
    x = positions(result.states.index)
    if baseline is not None:
        axes.plot(x, _shown_bp(baseline.states["intensity"]), "--", color=RED, lw=0.7, label=model_name(baseline.model))
    axes.plot(x, _shown_bp(result.states["intensity"]), color=BLUE, lw=0.9, label=model_name(result.model))
    axes.set_ylabel("intensity, bp a year")
    log_scale(axes)


def _draw_clock(axes: Axes, states: pd.DataFrame) -> None:
    axes.plot(positions(states.index), states["clock"], color=BLUE, lw=0.7)
    axes.set_ylabel("business days a day")


@styled
def plot_changes(posterior: IntensityPosterior, *, shade: Shade = ()) -> Figure:
    """The moves of the quotes, in which bursts of volatility show.

    Args:
        posterior: A posterior of the paper's CDS model, whose quotes are drawn.
        shade: Periods to shade, as (start, end) pairs such as ("2007-12", "2009-06").

    Returns:
        One panel, with each change in the log of the spread nearest to five years.
    """
    tenor = benchmark_maturity(posterior.spreads)
    changes = np.log(posterior.spreads[tenor].dropna()).diff()
    figure, (axes,) = panels(height=2.6)
    axes.plot(positions(changes.index), changes, lw=0.6)
    axes.set_ylabel(f"change in log {tenor_name(tenor)} spread")
    time_axis(axes, changes.index, shade)
    return figure


@styled
def plot_intensity(
    posterior: IntensityPosterior, baseline: IntensityPosterior | None = None, *, shade: Shade = ()
) -> Figure:
    """The quotes over time, with the default intensity and the clock behind them.

    Args:
        posterior: A posterior of the paper's CDS model.
        baseline: Another on the same quotes, such as that of plain CIR, whose intensity is added as a dashed line.
        shade: Periods to shade, as (start, end) pairs such as ("2007-12", "2009-06").

    Returns:
        Three panels. They show up to three maturities' spreads, the intensity in calendar time, and the business days
        that passed in each day. The last two are posterior means with 95% bands.
    """
    states = posterior.states
    x = positions(states.index)
    figure, (spreads, intensity, clock) = panels(3, height=6.4, sharex=True)
    _draw_spreads(spreads, posterior.spreads)

    lower = _shown_bp(states["intensity_lower"])
    upper = _shown_bp(states["intensity_upper"])
    intensity.fill_between(x, lower, upper, color=BLUE, alpha=0.25, lw=0, label="95% band")
    _draw_intensity(intensity, posterior, baseline)

    clock.fill_between(x, states["clock_lower"], states["clock_upper"], color=BLUE, alpha=0.2, lw=0)
    _draw_clock(clock, states)
    clock.set_ylim(0, _CLOCK_HEADROOM * states["clock"].max())

    for axes in (spreads, intensity, clock):
        time_axis(axes, states.index, shade)
    legend(figure, spreads, intensity)
    return figure


@styled
def plot_fitted_curves(posterior: IntensityPosterior, baseline: IntensityPosterior | None = None) -> Figure:
    """How well the model fits whole curves, on a calm, a typical and a stressed date.

    Args:
        posterior: A posterior of the paper's CDS model.
        baseline: Another on the same quotes, such as that of plain CIR, whose curves are added as dashed lines.

    Returns:
        One panel of spreads against maturity, with the quotes as points and the model's curves as lines.
    """
    by_line_style = {"-": posterior}
    if baseline is not None:
        by_line_style["--"] = baseline
    fitted = {style: result.predictions() for style, result in by_line_style.items()}
    ranked_dates = posterior.spreads[benchmark_maturity(posterior.spreads)].dropna().sort_values().index

    figure, (axes,) = panels(height=3.6)
    for number, (rank, marker) in enumerate(_EXAMPLE_DATES):
        date = ranked_dates[int(rank * len(ranked_dates))]
        axes.plot(1e4 * posterior.spreads.loc[date], marker, color=colour(number), label=calendars.iso(date))
        for style, curves in fitted.items():
            axes.plot(1e4 * curves.loc[date], style, color=colour(number))
    for style, result in by_line_style.items():
        axes.plot([], style, color=INK, label=model_name(result.model))  # for the legend alone
    axes.set(xlabel="maturity, years", ylabel="spread, bp")
    log_scale(axes)
    legend(figure, axes)
    return figure


@styled
def plot_holdout(comparison: ForecastComparison, *, shade: Shade = ()) -> Figure:
    """Two models' filters over the held-out dates, and where one forecast better than the other.

    Args:
        comparison: The result of `jc.cds.compare_forecasts`.
        shade: Periods to shade, as (start, end) pairs such as ("2007-12", "2009-06").

    Returns:
        Panels of the spreads, both models' filtered intensities, the first model's clock, and its running gain in log
        predictive likelihood. The quadrature filter gives no clock, and so no panel of it.
    """
    states = comparison.filtered.states
    has_clock = "clock" in states
    figure, all_axes = panels(4 if has_clock else 3, height=7.4, sharex=True)
    spreads, intensity, *_, gain = all_axes
    _draw_spreads(spreads, filtered_quotes(comparison.filtered))
    _draw_intensity(intensity, comparison.filtered, comparison.baseline)
    if has_clock:
        _draw_clock(all_axes[2], states)
    gain.plot(positions(comparison.differences.index), comparison.differences.cumsum(), color=INK)
    gain.set_ylabel("log-likelihood gained")
    for axes in all_axes:
        time_axis(axes, states.index, shade)
    legend(figure, spreads, intensity)
    return figure


@styled
def plot_kurtosis(table: pd.DataFrame) -> Figure:
    """How the clock's precision sets the tails of changes in a spread, as in the paper's Figure 2.

    Args:
        table: The result of `jc.cds.kurtosis`, with one row an alpha and one column a horizon in years.

    Returns:
        One panel of kurtosis against alpha on log scales, with a line for each horizon.
    """
    figure, (axes,) = panels()
    for horizon, kurtosis in table.items():
        axes.plot(kurtosis, "o-", ms=3, label=f"horizon {horizon:.3g}, in years")
    axes.set(xscale="log", xlabel="alpha, the precision of the clock", ylabel="kurtosis of the change in spread")
    axes.xaxis.set_major_formatter("{x:g}")
    log_scale(axes)
    legend(figure, axes)
    return figure
