"""Plots of a panel's events and spectrum."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base.names import find_name
from jaxcredit.panel import Detection, PanelFit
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

_MARKS = {
    "AO": ("o", "spike (AO)"),
    "IO": ("^", "shock (IO)"),
    "LS": ("s", "level shift (LS)"),
    "TC": ("D", "temporary change (TC)"),
}
_MOST_NAMED, _MOST_SERIES, _MOST_POINTS = 40, 12, 200


def _draw_events(axes: Axes, events: pd.DataFrame, index: pd.Index, heights: np.ndarray, sizes: np.ndarray) -> None:
    x = positions(index)[index.get_indexer(events["date"])]
    for number, (kind, (marker, label)) in enumerate(_MARKS.items()):
        if (own := (events["type"] == kind).to_numpy()).any():
            axes.scatter(
                x[own], heights[own], sizes[own], colour(number), marker=marker, alpha=0.75, lw=0, label=label, zorder=3
            )


@styled
def plot_events(detection: Detection, *, shade: Shade = ()) -> Figure:
    """A map of the events by unit and date. A larger mark has a larger |t|."""
    events, index, units = detection.events, detection.effects.index, detection.effects.columns
    figure, (axes,) = panels(height=min(1.4 + 0.22 * len(units), 8))
    sizes = np.minimum(18 * events["t"].abs().to_numpy(float) / detection.critical_value, 120)
    _draw_events(axes, events, index, units.get_indexer(events["unit"]) + 1, sizes / (1 + len(units) / 200))
    for date in index.get_indexer(detection.market_events["date"]):
        axes.axvline(positions(index)[date], color=GREY, ls="--", lw=1, label="market event")
    axes.plot(positions(index)[[0, -1]], [1, 1], alpha=0)  # the axis spans the whole sample
    axes.set(ylim=(len(units) + 0.6, 0.4), ylabel="unit")
    if len(units) <= _MOST_NAMED:
        axes.set_yticks(np.arange(1, len(units) + 1), [str(name)[:30] for name in units])
    time_axis(axes, index, shade)
    legend(figure, axes)
    return figure


@styled
def plot_series(detection: Detection, units: Sequence[str] | None = None, *, shade: Shade = ()) -> Figure:
    """Series as given and cleaned, with their events; by default the twelve units with the largest."""
    events, raw = detection.events, detection.raw_fit.series
    largest = events["t"].abs().groupby(events["unit"]).max().reindex(raw.columns).fillna(0)
    chosen = (
        largest.nlargest(_MOST_SERIES).index
        if units is None
        else [find_name(name, raw.columns, "unit") for name in units]
    )
    figure, axes = panel_grid(len(chosen), 2, 1.7 if len(chosen) > 2 else 2.8, sharex=True)
    for panel, unit in zip(axes, chosen, strict=True):
        own = events[events["unit"] == unit]
        panel.plot(positions(raw.index), raw[unit], color=GREY, lw=0.7, label="as given")
        panel.plot(positions(raw.index), detection.cleaned[unit], color=INK, lw=0.5, label="cleaned")
        _draw_events(panel, own, raw.index, raw[unit].loc[own["date"]].to_numpy(), np.full(len(own), 20))
        panel.set_title(str(unit)[:60])
        time_axis(panel, raw.index, shade)
    legend(figure, *axes)
    return figure


@styled
def plot_spectrum(result: PanelFit | Detection) -> Figure:
    """The pooled periodogram of the residuals and the fitted spectral density; of a detection, raw and cleaned."""
    figure, (axes,) = panels()
    fits = {"raw ": result.raw_fit, "cleaned ": result.fit} if isinstance(result, Detection) else {"": result}
    for (name, fit), shade in zip(fits.items(), (RED, BLUE)[-len(fits) :], strict=True):
        spectrum = fit.spectrum()
        cycles, group = spectrum.index / (2 * np.pi), np.arange(len(spectrum)) // -(-len(spectrum) // _MOST_POINTS)
        points = spectrum.assign(cycles=cycles).groupby(group).mean()
        axes.plot(
            points["cycles"], points["periodogram"], ".", ms=3, color=shade, alpha=0.6, label=f"{name}periodogram"
        )
        axes.plot(cycles, spectrum["fitted"], "--" if name == "raw " else "-", color=shade, label=f"{name}fit")
    axes.set(xlabel="cycles a date", ylabel="spectral density")
    log_scale(axes)
    legend(figure, axes)
    return figure
