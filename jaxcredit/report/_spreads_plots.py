"""Plots of a term-structure fit and of a forward search."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base.tenors import tenor_name
from jaxcredit.report._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    Shade,
    curve_colours,
    legend,
    log_scale,
    panel_grid,
    panels,
    positions,
    styled,
    time_axis,
)
from jaxcredit.spreads import ForwardSearch, SpreadFit

_SIZE = "dates in the subset"
_MOST_PATHS = 400


@styled
def plot_spreads(result: SpreadFit | ForwardSearch, *, shade: Shade = ()) -> Figure:
    """The spreads with any bad quotes, moves or dates left out, and the one-step errors below them."""
    fit = result.fit if isinstance(result, ForwardSearch) else result
    figure, (top, bottom) = panels(2, height=4.8, sharex=True, height_ratios=[2, 1])
    x, errors = positions(fit.spreads.index), fit.residuals("one_step")
    for maturity, colour in zip(fit.spreads, curve_colours(fit.spreads.shape[1]), strict=True):
        top.plot(x, 1e4 * fit.spreads[maturity], color=colour, lw=1, label=tenor_name(maturity))
        bottom.plot(x, 1e4 * errors[maturity], color=colour, lw=0.7)
    if isinstance(result, ForwardSearch):
        _mark_events(top, result)
    elif not fit.subset.all():
        left_out = 1e4 * fit.spreads[~fit.subset]
        top.plot(
            np.repeat(x[~fit.subset], left_out.shape[1]),
            left_out.to_numpy().ravel(),
            "x",
            color=RED,
            ms=4,
            label="left out",
        )
    top.set_ylabel("spread, bp")
    bottom.set_ylabel("one-step error, bp")
    for axes in (top, bottom):
        time_axis(axes, fit.spreads.index, shade)
    legend(figure, top)
    return figure


def _mark_events(axes: Axes, search: ForwardSearch) -> None:
    index, bad = search.fit.spreads.index, search.bad_quotes
    x = positions(index)
    if len(bad):
        axes.plot(x[index.get_indexer(bad["date"])], 1e4 * bad["quote"], "x", color=RED, ms=5, label="bad quotes")
    for start, end in search.market_moves[["start", "end"]].to_numpy():
        span = x[max(index.get_loc(start) - 1, 0)], x[index.get_loc(end)]
        axes.axvspan(*span, color=RED, alpha=0.15, lw=1, label="market moves")


def _draw_envelope(axes: Axes, search: ForwardSearch, dates: int, first: int) -> None:
    simulated = search.envelope.bands(search.alpha, dates=dates).loc[first:]
    level = f"{1 - search.alpha:.0%}"
    axes.fill_between(
        simulated.index,
        simulated["lower"],
        simulated["upper"],
        color=BLUE,
        alpha=0.2,
        lw=0,
        label=f"simulated {level} band",
    )
    if search.errors == "paper":
        ordered = search.envelope.bands(search.alpha, dates=dates, kind="order-statistics").loc[first:]
        axes.plot(ordered["lower"], ":", color=GREEN, label="order-statistic band")
        axes.plot(ordered["upper"], ":", color=GREEN)
    axes.plot(simulated["alarm"], "--", color=RED, label="alarm")
    axes.plot(search.minimum_distance.loc[first : dates - 1], ".-", ms=3, color=INK, label="minimum distance")
    axes.set(xlabel=_SIZE, ylabel="squared distance")
    log_scale(axes)


@styled
def plot_envelope(search: ForwardSearch) -> Figure:
    """The minimum distance outside the subset, with its envelopes."""
    figure, (axes,) = panels(height=3.6)
    dates = int(search.subsets.index[-1])
    _draw_envelope(axes, search, dates, max(dates // 4, search.subsets.index[0]))
    legend(figure, axes)
    return figure


@styled
def plot_redrawn_envelopes(search: ForwardSearch) -> Figure:
    """The envelopes for the largest sample that passes, and for one date more."""
    figure, axes = panels(1, 2, sharey=True)
    dates = int(search.subsets.index[-1])
    clean = min(dates - len(search.outliers), dates - 1)
    for panel, sample in zip(axes, (clean + 1, clean), strict=True):
        _draw_envelope(panel, search, sample, dates // 3)
        panel.set_title(f"Envelopes for {sample} dates")
    axes[1].set_ylabel("")
    legend(figure, axes[0])
    return figure


@styled
def plot_distances(search: ForwardSearch) -> Figure:
    """Each date's distance along the search; of a long series, the last 400 dates to enter.

    Under robust errors a date has one distance, which is drawn by date.
    """
    if search.errors == "robust":
        return _distances_by_date(search)
    figure, (axes,) = panels(height=3.6)
    distances = search.distances.loc[search.subsets.index[-1] // 4 :, search.entry_order().index[-_MOST_PATHS:]]
    outlier = distances.columns.isin(search.outliers)
    for chosen, colour, label in ((~outlier, GREY, "other dates"), (outlier, RED, "outliers")):
        if chosen.any():
            axes.plot(distances.index, distances.loc[:, chosen].to_numpy(), color=colour, lw=0.6)[0].set_label(label)
    axes.set(xlabel=_SIZE, ylabel="squared distance", ylim=(0.5, 1.3 * np.nanmax(distances)))
    log_scale(axes)
    legend(figure, axes)
    return figure


def _distances_by_date(search: ForwardSearch) -> Figure:
    figure, (axes,) = panels()
    distances = search.distances.iloc[-1]
    x, outlier = positions(distances.index), distances.index.isin(search.outliers)
    axes.plot(x, distances, color=GREY, lw=0.7, label="distance")
    if outlier.any():
        axes.plot(x[outlier], distances[outlier], ".", color=RED, label="outliers")
    axes.axhline(search.envelope._line(search.alpha), ls="--", color=RED, label="alarm")
    axes.set_ylabel("evidence, in units of its clean 95% point")
    time_axis(axes, distances.index)
    legend(figure, axes)
    return figure


@styled
def plot_estimates(search: ForwardSearch) -> Figure:
    """Each parameter along the second half of the search."""
    estimates = search.estimates.loc[search.subsets.index[-1] // 2 :].drop(columns="log_likelihood")
    figure, axes = panel_grid(estimates.shape[1], 4, 1.6, sharex=True)
    for panel, (name, values) in zip(axes, estimates.items(), strict=True):
        noise = str(name).startswith("noise")
        panel.plot(values * (1e4 if noise else 1))
        panel.axvline(search._clean_size, color=RED, ls="--", lw=0.8)
        panel.set_title(f"{name}, bp" if noise else str(name))
    figure.supxlabel(_SIZE, fontsize=9)
    return figure


@styled
def plot_term_structure(search: ForwardSearch, *, recovery: float = 0.0) -> Figure:
    """The lowest, median and highest intensity curves along the search, and their box plots."""
    figure, (band, boxes) = panels(1, 2, sharey=True)
    curves = 1e4 * search.intensity_curves(recovery=recovery)
    band.fill_between(curves.columns, curves.min(), curves.max(), color=BLUE, alpha=0.2, lw=0, label="lower to upper")
    band.plot(curves.median(), "o-", ms=3, label="median")
    boxes.boxplot(curves.to_numpy(), medianprops={"color": BLUE}, flierprops={"markersize": 2})
    band.set(xlabel="maturity, years", ylabel="mean intensity, bp a year")
    boxes.set_xlabel("maturity, years")
    legend(figure, band)
    return figure
