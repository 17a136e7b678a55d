"""Plots of a panel's events and spectrum."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base.names import find_name
from jaxcredit.panel import Detection, PanelFit
from jaxcredit.panel.internal import TYPE_WORDS
from jaxcredit.report._style import (
    BLUE,
    GREY,
    INK,
    RED,
    Shade,
    colour,
    legend,
    log_scale,
    panel_grid,
    panels,
    positions,
    styled,
    time_axis,
)

_MARKERS = {"AO": "o", "IO": "^", "LS": "s", "TC": "D"}

# The areas of marks, in square points.
_AREA_AT_CRITICAL_VALUE = 18
_LARGEST_AREA = 120
_UNITS_THAT_HALVE_THE_AREA = 200  # many units have thin rows
_AREA_ON_A_SERIES = 20

# Limits that keep a figure legible.
_MOST_NAMED_UNITS = 40
_MOST_SERIES = 12
_MOST_PERIODOGRAM_POINTS = 200
_LONGEST_TICK_LABEL = 30  # characters
_LONGEST_TITLE = 60


@styled
def plot_events(detection: Detection, *, shade: Shade = ()) -> Figure:
    """A map of the events, with one row a unit and the dates along the bottom.

    A mark's shape and colour give the event's type, and a larger mark has a larger absolute t. A dashed line is a
    market event.

    Args:
        detection: The result of `jc.panel.detect`.
        shade: Periods to shade, as (start, end) pairs such as ("2007-12", "2009-06").

    Returns:
        A matplotlib figure.
    """
    events = detection.events
    dates = detection.effects.index
    units = detection.effects.columns
    x = positions(dates)
    figure, (axes,) = panels(height=min(1.4 + 0.22 * len(units), 8))

    relative_t = events["t"].abs().to_numpy(float) / detection.critical_value
    areas = np.minimum(_AREA_AT_CRITICAL_VALUE * relative_t, _LARGEST_AREA)
    areas /= 1 + len(units) / _UNITS_THAT_HALVE_THE_AREA
    _mark_events(axes, events, dates, heights=units.get_indexer(events["unit"]) + 1, areas=areas)
    for position in dates.get_indexer(detection.market_events["date"]):
        axes.axvline(x[position], color=GREY, ls="--", lw=1, label="market event")

    axes.plot(x[[0, -1]], [1, 1], alpha=0)  # an invisible line makes the axis span the whole sample
    axes.set(ylim=(len(units) + 0.6, 0.4), ylabel="unit")
    if len(units) <= _MOST_NAMED_UNITS:
        axes.set_yticks(np.arange(1, len(units) + 1), [str(name)[:_LONGEST_TICK_LABEL] for name in units])
    time_axis(axes, dates, shade)
    legend(figure, axes)
    return figure


@styled
def plot_series(detection: Detection, units: Sequence[str] | None = None, *, shade: Shade = ()) -> Figure:
    """Each unit's series as given and without its events, with a mark on each event.

    Args:
        detection: The result of `jc.panel.detect`.
        units: The names of the units to draw. By default they are the twelve whose events have the largest absolute t.
        shade: Periods to shade, as (start, end) pairs such as ("2007-12", "2009-06").

    Returns:
        A matplotlib figure with one plot a unit, in the units of the series.

    Raises:
        InputError: If the panel has no unit of a given name.
    """
    events = detection.events
    given = detection.raw_fit.series
    if units is None:
        largest_t = events["t"].abs().groupby(events["unit"]).max().reindex(given.columns).fillna(0)
        chosen = list(largest_t.nlargest(_MOST_SERIES).index)
    else:
        chosen = [find_name(name, given.columns, "unit") for name in units]

    x = positions(given.index)
    row_height = 1.7 if len(chosen) > 2 else 2.8
    figure, all_axes = panel_grid(len(chosen), 2, row_height, sharex=True)
    for axes, unit in zip(all_axes, chosen, strict=True):
        axes.plot(x, given[unit], color=GREY, lw=0.7, label="as given")
        axes.plot(x, detection.cleaned[unit], color=INK, lw=0.5, label="cleaned")
        unit_events = events[events["unit"] == unit]
        heights = given[unit].loc[unit_events["date"]].to_numpy()
        _mark_events(axes, unit_events, given.index, heights, areas=np.full(len(unit_events), _AREA_ON_A_SERIES))
        axes.set_title(str(unit)[:_LONGEST_TITLE])
        time_axis(axes, given.index, shade)
    for axes in all_axes[::2]:
        axes.set_ylabel("value")
    legend(figure, *all_axes)
    return figure


def _mark_events(axes: Axes, events: pd.DataFrame, dates: pd.Index, heights: np.ndarray, areas: np.ndarray) -> None:
    """One scatter for each type that occurs. A type keeps its colour whichever others occur."""
    x = positions(dates)[dates.get_indexer(events["date"])]
    for number, (event_type, marker) in enumerate(_MARKERS.items()):
        of_type = (events["type"] == event_type).to_numpy()
        if of_type.any():
            axes.scatter(
                x[of_type],
                heights[of_type],
                s=areas[of_type],
                c=colour(number),
                marker=marker,
                alpha=0.75,
                lw=0,
                label=f"{TYPE_WORDS[event_type]} ({event_type})",
                zorder=3,
            )


@styled
def plot_spectrum(result: PanelFit | Detection) -> Figure:
    """The residuals' periodogram, pooled over the units, with the fitted spectral density, on a log scale.

    If the process fits, the dots scatter around the line. In a long series each dot is a mean over nearby frequencies.

    Args:
        result: A fit; or a detection, for which both the raw and the cleaned fit are drawn.

    Returns:
        A matplotlib figure. The frequencies are in cycles a date.
    """
    figure, (axes,) = panels()
    if isinstance(result, Detection):
        _draw_spectrum(axes, result.raw_fit, prefix="raw ", color=RED, linestyle="--")
        _draw_spectrum(axes, result.fit, prefix="cleaned ", color=BLUE, linestyle="-")
    else:
        _draw_spectrum(axes, result, prefix="", color=BLUE, linestyle="-")
    axes.set(xlabel="frequency (cycles a date)", ylabel="spectral density")
    log_scale(axes)
    legend(figure, axes)
    return figure


def _draw_spectrum(axes: Axes, fit: PanelFit, *, prefix: str, color: str, linestyle: str) -> None:
    spectrum = fit.spectrum()
    spectrum["cycles"] = spectrum.index / (2 * np.pi)
    frequencies_per_point = math.ceil(len(spectrum) / _MOST_PERIODOGRAM_POINTS)
    points = spectrum.groupby(np.arange(len(spectrum)) // frequencies_per_point).mean()
    axes.plot(points["cycles"], points["periodogram"], ".", ms=3, color=color, alpha=0.6, label=f"{prefix}periodogram")
    axes.plot(spectrum["cycles"], spectrum["fitted"], linestyle, color=color, label=f"{prefix}fit")
