"""One look for every plot. Figures are made without pyplot, and no global setting changes."""

import io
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

Shade = Sequence[tuple[Any, Any]]
P = ParamSpec("P")

DRAWING = threading.RLock()  # matplotlib's settings are shared by all threads, so one draws at a time

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
BLUE, RED, GREEN = COLOURS[:3]
INK, GREY, PALE = "#222222", "#8A8A8A", "#E4E4E4"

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
    @wraps(draw)
    def with_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with DRAWING, mpl.rc_context(_SETTINGS):
            return draw(*args, **kwargs)

    return with_style


def panels(rows: int = 1, columns: int = 1, *, height: float = 3.2, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = _Figure(figsize=(9.5, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def panel_grid(count: int, columns: int, row_height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = panels(rows, columns, height=0.4 + row_height * rows, **options)
    for unused in axes[count:]:
        axes[axes.index(unused) - columns].tick_params(labelbottom=True)
        unused.remove()
    return figure, axes[:count]


def positions(index: pd.Index) -> np.ndarray:
    """Where an index's labels go on a time axis."""
    if calendars.is_dated(index) or pd.api.types.is_numeric_dtype(index):
        return calendars.timestamps(index).to_numpy()
    return np.arange(len(index))


def time_axis(axes: Axes, index: pd.Index, shade: Shade = ()) -> None:
    """Label the x axis with dates, and shade the user's periods without widening it."""
    if not calendars.is_dated(index):
        if shade:
            raise InputError("Periods can be shaded only where the data have dates.")
        axes.set_xlabel("observation")
        return
    locator = mdates.AutoDateLocator(minticks=3, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    limits = axes.get_xlim()
    for number, (start, end) in enumerate(shade):
        first, last = date_arguments.window(start, end)
        axes.axvspan(first, last, color=PALE, zorder=0, lw=0, label=None if number else "shaded periods")  # type: ignore[arg-type]
    axes.set_xlim(limits)


def log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    if high < 4 * low:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5))
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.6g}"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def legend(figure: Figure, *axes: Axes) -> None:
    """One legend above the plot, where it hides no data."""
    entries = {label: handle for each in axes for handle, label in zip(*each.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=min(len(entries), 8))


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def curve_colours(count: int) -> np.ndarray:
    """Maturities run from light to dark."""
    return mpl.colormaps["viridis"](np.linspace(0.8, 0, count))


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with DRAWING, mpl.rc_context(_SETTINGS):
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()
