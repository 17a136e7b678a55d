"""One look for every plot. Figures are made without pyplot, and no global setting changes.

A plot function is decorated with `styled`, and gets its figure from `panels` or `panel_grid`.
"""

import io
import math
import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.errors import InputError

Shade = Sequence[tuple[Any, Any]]  # the first and last date of each period to shade
P = ParamSpec("P")

BASIS_POINTS = 1e4  # in a spread of 1

DRAWING = threading.RLock()  # matplotlib's settings are shared by all threads, so one draws at a time

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
COLOURS = [BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
INK = "#222222"  # for data
GREY = "#8A8A8A"  # for reference lines and bands
PALE = "#E4E4E4"  # for backgrounds

_FIGURE_WIDTH = 9.5  # inches, which a browser shows at about the width of the report's page
_DOTS_PER_INCH = 130  # a little finer than the page shows it. More would swell the HTML, which embeds each picture
_GRID_MARGIN = 0.4  # inches added to the height of a grid of panels, for its legend or labels
_MOST_LEGEND_COLUMNS = 8  # about as many short labels as fit across a figure
_LONGEST_LABEL = 36  # characters: about a third of a figure's width
# A log axis is labelled by the ratio of its top to its bottom, so that it gets a handful of ticks:
_EVEN_TICKS_BELOW = 4  # evenly spaced ticks below this ratio,
_POWERS_OF_TEN_FROM = 300  # powers of ten from this one, and 1, 2, 5, 10, … between the two
_LIGHTEST_CURVE = 0.8  # on the viridis scale, whose last fifth is a yellow too faint on white

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0.01,
    "font.size": 9,
    "grid.color": "#F0F0F0",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "text.parse_math": False,  # a $ in a user's name is text
    "text.usetex": False,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows the figure even if pyplot was never imported."""
        return to_png(self)


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """A decorator that runs a plot function under our settings, and then restores the user's."""

    @wraps(draw)
    def with_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with DRAWING, mpl.rc_context(_SETTINGS):
            return draw(*args, **kwargs)

    return with_style


def panels(rows: int = 1, columns: int = 1, *, height: float = 3.2, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width, and its axes row by row. `height` is in inches; `options` go to `subplots`."""
    figure = _Figure(figsize=(_FIGURE_WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    return figure, list(axes.ravel())


def panel_grid(count: int, columns: int, row_height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in up to `columns` columns, and their axes. `row_height` is in inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure, axes = panels(rows, columns, height=_GRID_MARGIN + row_height * rows, **options)
    for unused in range(count, len(axes)):
        axes[unused - columns].tick_params(labelbottom=True)  # the panel above it becomes the last of its column
        axes[unused].remove()
    return figure, axes[:count]


def positions(index: pd.Index) -> np.ndarray:
    """Where an index's labels go on a time axis: dates and numbers at themselves, and other labels at 0, 1, 2, …"""
    if calendars.is_dated(index) or pd.api.types.is_numeric_dtype(index):
        return calendars.timestamps(index).to_numpy()
    return np.arange(len(index))


def time_axis(axes: Axes, index: pd.Index, shade: Shade = (), *, most_ticks: int = 10) -> None:
    """Label the x axis with dates, and shade the user's periods without widening it. Call it after the plotting."""
    if not calendars.is_dated(index):
        if shade:
            raise InputError("Periods can be shaded only where the data have dates.")
        is_named_number = pd.api.types.is_numeric_dtype(index) and index.name is not None  # such as a year
        axes.set_xlabel(short_label(index.name) if is_named_number else "observation")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=True))
        return
    locator = mdates.AutoDateLocator(minticks=3, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    limits = axes.get_xlim()
    for number, (start, end) in enumerate(shade):
        first, last = date_arguments.window(start, end)
        label = "shaded periods" if number == 0 else None  # one entry in the legend for them all
        axes.axvspan(first, last, color=PALE, zorder=0, lw=0, label=label)  # type: ignore[arg-type]
    axes.set_xlim(limits)


def short_label(name: Any) -> str:
    """A user's name for something, on one line and short enough for a panel."""
    text = " ".join(str(name).split())
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def log_scale(axes: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers as its labels. Call it after the plotting."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    locator: ticker.Locator
    if high < _EVEN_TICKS_BELOW * low:
        locator = ticker.MaxNLocator(nbins=5)
    elif high < _POWERS_OF_TEN_FROM * low:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    else:
        locator = ticker.LogLocator(subs=(1,))
    axes.yaxis.set_major_locator(locator)
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.6g}"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def legend(figure: Figure, *axes: Axes) -> None:
    """One legend for these axes, above the plot, where it hides no data. A label that repeats appears once."""
    handle_by_label: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        handle_by_label.update(zip(labels, handles, strict=True))
    if handle_by_label:
        columns = min(len(handle_by_label), _MOST_LEGEND_COLUMNS)
        figure.legend(list(handle_by_label.values()), list(handle_by_label), loc="outside upper center", ncols=columns)


def colour(position: int) -> str:
    """The palette's colour for a regime, a chain or the like. The palette repeats when it runs out."""
    return COLOURS[position % len(COLOURS)]


def curve_colours(count: int) -> np.ndarray:
    """An RGBA colour for each of `count` maturities, from light for the shortest to dark for the longest."""
    return mpl.colormaps["viridis"](np.linspace(_LIGHTEST_CURVE, 0, count))


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with DRAWING, mpl.rc_context(_SETTINGS):
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()
