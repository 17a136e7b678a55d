"""Plots of a term-structure fit and of a search for outliers."""

import numpy as np
import pandas as pd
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
from jaxcredit.spreads.internal import DatedEvidence, clean_subset_size, dated_evidence

BASIS_POINTS = 1e4  # in a spread of 1

_SIZE_LABEL = "dates in the subset"
_MOST_LINES = 400  # more would be a solid block, and slow to draw
_LEAST_DISTANCE_SHOWN = 0.5  # so that the many small distances do not take up most of a log scale


@styled
def plot_spreads(result: SpreadFit | ForwardSearch, *, shade: Shade = ()) -> Figure:
    """Plot the spreads over time, and below them their errors against the model's one-step forecasts.

    Args:
        result: A fit, whose excluded dates are marked with crosses; or a search, whose bad quotes are marked with
            crosses and whose market moves are shaded orange.
        shade: Periods to shade grey, as (start, end) pairs of dates or of text such as "2020-03".

    Returns:
        A matplotlib figure with two panels, both in basis points.
    """
    fit = result.fit if isinstance(result, ForwardSearch) else result
    figure, (top, bottom) = panels(2, height=4.8, sharex=True, height_ratios=[2, 1])
    x = positions(fit.spreads.index)
    errors = fit.residuals("one_step")
    for maturity, colour in zip(fit.spreads, curve_colours(fit.spreads.shape[1]), strict=True):
        top.plot(x, BASIS_POINTS * fit.spreads[maturity], color=colour, lw=1, label=tenor_name(maturity))
        bottom.plot(x, BASIS_POINTS * errors[maturity], color=colour, lw=0.7)
    if isinstance(result, ForwardSearch):
        _mark_events(top, result)
    elif not fit.subset.all():
        _mark_excluded_dates(top, fit)
    top.set_ylabel("spread, bp")
    bottom.set_ylabel("one-step error, bp")
    for axes in (top, bottom):
        time_axis(axes, fit.spreads.index, shade)
    legend(figure, top)
    return figure


def _mark_excluded_dates(axes: Axes, fit: SpreadFit) -> None:
    quotes = BASIS_POINTS * fit.spreads[~fit.subset].to_numpy()
    x = np.repeat(positions(fit.spreads.index)[~fit.subset], quotes.shape[1])
    axes.plot(x, quotes.ravel(), "x", color=RED, ms=4, label="left out")


def _mark_events(axes: Axes, search: ForwardSearch) -> None:
    dates = search.fit.spreads.index
    x = positions(dates)
    bad_quotes = search.bad_quotes
    if len(bad_quotes):
        rows = dates.get_indexer(bad_quotes["date"])
        axes.plot(x[rows], BASIS_POINTS * bad_quotes["quote"], "x", color=RED, ms=5, label="bad quotes")
    for start, end in search.market_moves[["start", "end"]].to_numpy():
        row_before = max(dates.get_loc(start) - 1, 0)  # a move starts from the quote before its first date
        axes.axvspan(x[row_before], x[dates.get_loc(end)], color=RED, alpha=0.15, lw=1, label="market moves")


def _date_count(search: ForwardSearch) -> int:
    return int(search.subsets.index[-1])


def _draw_envelope(axes: Axes, search: ForwardSearch, dates: int, first_size: int) -> None:
    """The minimum distance from `first_size` on, with the bands for a sample of this many dates."""
    simulated = search.envelope.bands(search.alpha, dates=dates).loc[first_size:]
    label = f"simulated {1 - search.alpha:.0%} band"
    axes.fill_between(simulated.index, simulated["lower"], simulated["upper"], color=BLUE, alpha=0.2, lw=0, label=label)
    if search.errors == "paper":
        approximate = search.envelope.bands(search.alpha, dates=dates, kind="order-statistics").loc[first_size:]
        axes.plot(approximate["lower"], ":", color=GREEN, label="order-statistic band")
        axes.plot(approximate["upper"], ":", color=GREEN)
    axes.plot(simulated["alarm"], "--", color=RED, label="alarm")
    axes.plot(search.minimum_distance.loc[first_size : dates - 1], ".-", ms=3, color=INK, label="minimum distance")
    axes.set(xlabel=_SIZE_LABEL, ylabel="squared distance" if search.errors == "paper" else "evidence")
    log_scale(axes)


@styled
def plot_envelope(search: ForwardSearch) -> Figure:
    """Plot the distance of the nearest date outside the subset as the subset grows, with its bands and alarm line.

    The curve jumps above the line when the first outlier is about to join. Under robust errors it is the dates'
    evidence in rising order.

    Args:
        search: The result of `jc.spreads.forward_search`.

    Returns:
        A matplotlib figure with one panel, on a log scale, from a quarter of the dates on.
    """
    figure, (axes,) = panels(height=3.6)
    dates = _date_count(search)
    _draw_envelope(axes, search, dates, first_size=max(dates // 4, search.subsets.index[0]))
    legend(figure, axes)
    return figure


@styled
def plot_redrawn_envelopes(search: ForwardSearch) -> Figure:
    """Plot how the paper's search counts its outliers, by redrawing the bands as if the sample were shorter.

    Args:
        search: The result of `jc.spreads.forward_search`.

    Returns:
        A matplotlib figure with two panels. The right one is for the sample without the outliers, where the curve stays
        below the alarm line. The left one is for one date more, where it crosses the line.
    """
    figure, (left, right) = panels(1, 2, sharey=True)
    dates = _date_count(search)
    clean_dates = dates - max(len(search.outliers), 1)
    for axes, sample_size in ((left, clean_dates + 1), (right, clean_dates)):
        _draw_envelope(axes, search, sample_size, first_size=dates // 3)
        axes.set_title(f"Envelopes for {sample_size} dates")
    right.set_ylabel("")
    legend(figure, left)
    return figure


@styled
def plot_distances(search: ForwardSearch) -> Figure:
    """Plot how outlying each date is, with the outliers in orange.

    Args:
        search: The result of `jc.spreads.forward_search`.

    Returns:
        A matplotlib figure with one panel. For the paper's search, each date's distance is a line over the subset
        sizes; of a long series only the last 400 dates to join are drawn. For the robust search, the evidence is drawn
        by date, with the alarm line.
    """
    evidence = dated_evidence(search)
    if evidence is not None:
        return _plot_evidence(evidence, search.outliers)

    figure, (axes,) = panels(height=3.6)
    last_to_join = search.entry_order().index[-_MOST_LINES:]
    distances = search.distances.loc[_date_count(search) // 4 :, last_to_join]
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
def plot_estimates(search: ForwardSearch) -> Figure:
    """Plot each parameter's estimate as the subset grows, to show what the outliers do to it.

    The robust search has one fit, so its lines are flat.

    Args:
        search: The result of `jc.spreads.forward_search`.

    Returns:
        A matplotlib figure with one panel a parameter, from half the dates on. The noises are in basis points. A dashed
        line marks the last subset before the outliers join.
    """
    estimates = search.estimates.loc[_date_count(search) // 2 :].drop(columns="log_likelihood")
    clean_size = clean_subset_size(search)
    figure, grid = panel_grid(estimates.shape[1], 4, 1.6, sharex=True)
    for axes, name in zip(grid, estimates.columns, strict=True):
        if name.startswith("noise"):
            axes.plot(BASIS_POINTS * estimates[name])
            axes.set_title(f"{name}, bp")
        else:
            axes.plot(estimates[name])
            axes.set_title(name)
        axes.axvline(clean_size, color=RED, ls="--", lw=0.8)
    figure.supxlabel(_SIZE_LABEL, fontsize=9)
    return figure


@styled
def plot_term_structure(search: ForwardSearch, *, recovery: float = 0.0) -> Figure:
    """Plot the mean default intensity to maturities of 1 to 10 years, as the search's subsets estimate it.

    Args:
        search: The result of `jc.spreads.forward_search`.
        recovery: The share of face value recovered at default, from 0 to below 1.

    Returns:
        A matplotlib figure in basis points a year. The left panel has the median of `search.intensity_curves()` and
        their range, and the right one their box plots.
    """
    figure, (band, boxes) = panels(1, 2, sharey=True)
    curves = BASIS_POINTS * search.intensity_curves(recovery=recovery)
    band.fill_between(
        curves.columns, curves.min(), curves.max(), color=BLUE, alpha=0.2, lw=0, label="lowest to highest"
    )
    band.plot(curves.median(), "o-", ms=3, label="median")
    boxes.boxplot(curves.to_numpy(), medianprops={"color": BLUE}, flierprops={"markersize": 2})
    band.set(xlabel="maturity, years", ylabel="mean intensity, bp a year")
    boxes.set_xlabel("maturity, years")
    legend(figure, band)
    return figure
