"""Plots of how a forward search went, whatever its model."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit import spreads, statespace
from jaxcredit.report._page import Plot
from jaxcredit.report._search_parts import date_count
from jaxcredit.report._style import (
    BASIS_POINTS,
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    legend,
    log_scale,
    panel_grid,
    panels,
    positions,
    styled,
    time_axis,
)
from jaxcredit.spreads.internal import DatedEvidence, dated_evidence
from jaxcredit.statespace.internal import clean_subset_size

Search = spreads.ForwardSearch | statespace.ForwardSearch

_SIZE_LABEL = "dates in the subset"
_MOST_LINES = 400  # more would be a solid block, and slow to draw
_LEAST_DISTANCE_SHOWN = 0.5  # so that the many small distances do not take up most of a log scale


def _draw_envelope(axes: Axes, search: Search, dates: int, first_size: int) -> None:
    """The minimum distance from `first_size` on, with the bands for a sample of this many dates."""
    simulated = search.envelope.bands(search.alpha, dates=dates).loc[first_size:]
    label = f"simulated {1 - search.alpha:.0%} band"
    axes.fill_between(simulated.index, simulated["lower"], simulated["upper"], color=BLUE, alpha=0.2, lw=0, label=label)
    errors = search.errors if isinstance(search, spreads.ForwardSearch) else None
    if errors == "paper":
        approximate = search.envelope.bands(search.alpha, dates=dates, kind="order-statistics").loc[first_size:]
        axes.plot(approximate["lower"], ":", color=GREEN, label="order-statistic band")
        axes.plot(approximate["upper"], ":", color=GREEN)
    axes.plot(simulated["alarm"], "--", color=RED, label="alarm")
    axes.plot(search.minimum_distance.loc[first_size : dates - 1], ".-", ms=3, color=INK, label="minimum distance")
    axes.set(xlabel=_SIZE_LABEL, ylabel="evidence" if errors == "robust" else "squared distance")
    log_scale(axes)


@styled
def plot_envelope(search: Search) -> Figure:
    """Plot the distance of the nearest date outside the subset as the subset grows, with its bands and alarm line.

    The curve jumps above the line when the first outlier is about to join. Under robust errors it is the dates'
    evidence in rising order.

    Args:
        search: The result of `jc.spreads.forward_search` or `jc.statespace.forward_search`.

    Returns:
        A matplotlib figure with one panel, on a log scale, from a quarter of the dates on.
    """
    figure, (axes,) = panels(height=3.6)
    dates = date_count(search)
    _draw_envelope(axes, search, dates, first_size=max(dates // 4, search.subsets.index[0]))
    legend(figure, axes)
    return figure


@styled
def plot_redrawn_envelopes(search: Search) -> Figure:
    """Plot how the paper's search counts its outliers, by redrawing the bands as if the sample were shorter.

    Args:
        search: The result of `jc.spreads.forward_search` or `jc.statespace.forward_search`.

    Returns:
        A matplotlib figure with two panels. The right one is for the sample without the outliers, where the curve stays
        below the alarm line. The left one is for one date more, where it crosses the line. The search of a model of
        your own counts by a laxer rule once it has raised the alarm, so its left curve may stay below the line too.
    """
    figure, (left, right) = panels(1, 2, sharey=True)
    dates = date_count(search)
    clean_dates = dates - max(len(search.outliers), 1)
    for axes, sample_size in ((left, clean_dates + 1), (right, clean_dates)):
        _draw_envelope(axes, search, sample_size, first_size=dates // 3)
        axes.set_title(f"Envelopes for {sample_size} dates")
    right.set_ylabel("")
    legend(figure, left)
    return figure


@styled
def plot_distances(search: Search) -> Figure:
    """Plot how outlying each date is, with the outliers in orange.

    Args:
        search: The result of `jc.spreads.forward_search` or `jc.statespace.forward_search`.

    Returns:
        A matplotlib figure with one panel. Each date's distance is a line over the subset sizes; of a long series only
        the last 400 dates to join are drawn. For the robust search of spreads, the evidence is drawn by date instead,
        with the alarm line.
    """
    evidence = dated_evidence(search) if isinstance(search, spreads.ForwardSearch) else None
    if evidence is not None:
        return _plot_evidence(evidence, search.outliers)

    figure, (axes,) = panels(height=3.6)
    last_to_join = search.entry_order().index[-_MOST_LINES:]
    distances = search.distances.loc[date_count(search) // 4 :, last_to_join]
    is_outlier = distances.columns.isin(search.outliers)
    for chosen, colour, label in ((~is_outlier, GREY, "other dates"), (is_outlier, RED, "outliers")):
        if chosen.any():
            lines = axes.plot(distances.index, distances.loc[:, chosen].to_numpy(), color=colour, lw=0.6)
            lines[0].set_label(label)
    axes.set(xlabel=_SIZE_LABEL, ylabel="squared distance", ylim=(_LEAST_DISTANCE_SHOWN, 1.3 * np.nanmax(distances)))
    log_scale(axes)
    legend(figure, axes)
    return figure


def _plot_evidence(dated: DatedEvidence, outliers: pd.Index) -> Figure:
    figure, (axes,) = panels()
    evidence = dated.evidence
    x = positions(evidence.index)
    is_outlier = evidence.index.isin(outliers)
    axes.plot(x, evidence, color=GREY, lw=0.7, label="evidence")
    if is_outlier.any():
        axes.plot(x[is_outlier], evidence[is_outlier], ".", color=RED, label="outliers")
    axes.axhline(dated.alarm_line, ls="--", color=RED, label="alarm")
    axes.set_ylabel("evidence")
    time_axis(axes, evidence.index)
    legend(figure, axes)
    return figure


@styled
def plot_estimates(search: Search) -> Figure:
    """Plot each parameter's estimate as the subset grows, to show what the outliers do to it.

    The robust search of spreads has one fit, so its lines are flat.

    Args:
        search: The result of `jc.spreads.forward_search` or `jc.statespace.forward_search`.

    Returns:
        A matplotlib figure with one panel a parameter, from half the dates on. The noises of spreads are in basis
        points. A dashed line marks the last subset before the outliers join. Your own model's fixed parameters
        are left out.
    """
    estimates = search.estimates.loc[date_count(search) // 2 :].drop(columns="log_likelihood")
    is_fixed = search.fit.flags.reindex(estimates.columns) == "fixed"
    if isinstance(search, statespace.ForwardSearch) and not is_fixed.all():
        estimates = estimates.loc[:, ~is_fixed]
    clean_size = clean_subset_size(search)
    figure, grid = panel_grid(estimates.shape[1], 4, 1.6, sharex=True)
    for axes, name in zip(grid, estimates.columns, strict=True):
        if isinstance(search, spreads.ForwardSearch) and name.startswith("noise"):
            axes.plot(BASIS_POINTS * estimates[name])
            axes.set_title(f"{name}, bp")
        else:
            axes.plot(estimates[name])
            axes.set_title(name)
        axes.axvline(clean_size, color=RED, ls="--", lw=0.8)
    figure.supxlabel(_SIZE_LABEL, fontsize=9)
    return figure


def envelope_plot(search: Search) -> Plot:
    caption = (
        "The search fits the model to a growing subset of the dates. This is the distance of the nearest date still "
        f"outside it, against {len(search.envelope.curves):,} searches on clean simulated series. Only "
        f"{search.alpha:.0%} of those cross the alarm line anywhere."
    )
    return Plot("Minimum distance", caption, lambda: plot_envelope(search))


def distances_plot(search: Search) -> Plot:
    caption = (
        "One line for each date. Outliers that mask each other stand apart until they join the subset, and then blend "
        "in."
    )
    return Plot("Every date's distance", caption, lambda: plot_distances(search))
