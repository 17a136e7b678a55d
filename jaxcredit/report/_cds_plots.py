"""Plots of CDS quotes and of the intensity behind them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.cds import ForecastComparison, IntensityPosterior
from jaxcredit.cds.internal import model_name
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

_LEAST_SHOWN = 0.1  # bp, on a log scale


def _draw_spreads(axes: Axes, spreads: pd.DataFrame) -> None:
    shown = sorted({spreads.columns[0], benchmark_maturity(spreads), spreads.columns[-1]})
    for maturity, shade in zip(shown, curve_colours(len(shown)), strict=True):
        quoted = spreads[maturity].dropna()
        axes.plot(positions(quoted.index), 1e4 * quoted, color=shade, lw=0.9, label=tenor_name(maturity))
    axes.set_ylabel("spread, bp")
    log_scale(axes)


def _draw_states(intensity: Axes, clock: Axes, states: pd.DataFrame, name: str, baseline: pd.DataFrame | None) -> None:
    x = positions(states.index)
    if baseline is not None:
        intensity.plot(x, (1e4 * baseline["intensity"]).clip(_LEAST_SHOWN), "--", color=RED, lw=0.7, label="CIR")
    intensity.plot(x, (1e4 * states["intensity"]).clip(_LEAST_SHOWN), color=BLUE, lw=0.9, label=name)
    intensity.set_ylabel("intensity, bp a year")
    log_scale(intensity)
    if "clock" in states:
        clock.plot(x, states["clock"], color=BLUE, lw=0.7)
    clock.set_ylabel("business time ÷ calendar")


@styled
def plot_changes(posterior: IntensityPosterior, *, shade: Shade = ()) -> Figure:
    """Changes in the log of the five-year spread."""
    figure, (axes,) = panels(height=2.6)
    maturity = benchmark_maturity(posterior.spreads)
    changes = np.log(posterior.spreads[maturity].dropna()).diff()
    axes.plot(positions(changes.index), changes, lw=0.6)
    axes.set_ylabel(f"change in log {tenor_name(maturity)} spread")
    time_axis(axes, changes.index, shade)
    return figure


@styled
def plot_intensity(
    posterior: IntensityPosterior, baseline: IntensityPosterior | None = None, *, shade: Shade = ()
) -> Figure:
    """Spreads, the smoothed intensity with its 95% band, and the clock. `baseline` adds the intensity under CIR."""
    figure, (top, middle, bottom) = panels(3, height=6.4, sharex=True)
    states, x = posterior.states, positions(posterior.states.index)
    _draw_spreads(top, posterior.spreads)
    band = (1e4 * states[["intensity_lower", "intensity_upper"]]).clip(_LEAST_SHOWN).to_numpy().T
    middle.fill_between(x, *band, color=BLUE, alpha=0.25, lw=0, label="95% band")
    bottom.fill_between(x, states["clock_lower"], states["clock_upper"], color=BLUE, alpha=0.2, lw=0)
    _draw_states(middle, bottom, states, model_name(posterior.model), baseline and baseline.states)
    bottom.set_ylim(0, 1.3 * states["clock"].max())
    for axes in (top, middle, bottom):
        time_axis(axes, states.index, shade)
    legend(figure, top, middle)
    return figure


@styled
def plot_fitted_curves(posterior: IntensityPosterior, baseline: IntensityPosterior | None = None) -> Figure:
    """Quotes and model curves on a calm, a typical and a stressed date."""
    figure, (axes,) = panels(height=3.6)
    ranked = posterior.spreads[benchmark_maturity(posterior.spreads)].dropna().sort_values().index
    fitted = [(each.predictions(), line) for each, line in ((posterior, "-"), (baseline, "--")) if each is not None]
    for position, share in enumerate((0.02, 0.5, 0.98)):
        date = ranked[int(share * len(ranked))]
        axes.plot(1e4 * posterior.spreads.loc[date], "os^"[position], color=colour(position), label=calendars.iso(date))
        for curves, line in fitted:
            axes.plot(1e4 * curves.loc[date], line, color=colour(position))
    for (_, line), name in zip(fitted, (model_name(posterior.model), "CIR"), strict=False):
        axes.plot([], line, color=INK, label=name)
    axes.set(xlabel="maturity, years", ylabel="spread, bp")
    log_scale(axes)
    legend(figure, axes)
    return figure


@styled
def plot_holdout(comparison: ForecastComparison, *, shade: Shade = ()) -> Figure:
    """Held-out spreads, the filtered intensity and clock, and the running gain in log predictive likelihood."""
    figure, (top, middle, clock, gain) = panels(4, height=7.4, sharex=True)
    states = comparison.filtered.states
    _draw_spreads(top, comparison.filtered._market.spreads)
    _draw_states(middle, clock, states, model_name(comparison.filtered.model), comparison.baseline.states)
    gain.plot(positions(comparison.differences.index), comparison.differences.cumsum(), color=INK)
    gain.set_ylabel("log-likelihood gained")
    for axes in (top, middle, clock, gain):
        time_axis(axes, states.index, shade)
    legend(figure, top, middle)
    return figure


@styled
def plot_kurtosis(table: pd.DataFrame) -> Figure:
    """The curves of `jc.cds.kurtosis`."""
    figure, (axes,) = panels()
    for horizon, values in table.items():
        axes.plot(values, "o-", ms=3, label=f"horizon {horizon:.3g}, in years")
    axes.set(xscale="log", xlabel="alpha", ylabel="kurtosis of the change in spread")
    axes.xaxis.set_major_formatter("{x:g}")
    log_scale(axes)
    legend(figure, axes)
    return figure
