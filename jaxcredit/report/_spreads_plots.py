"""Plots of a term-structure fit, and of what a search for outliers finds in the spreads."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit._base.tenors import tenor_name
from jaxcredit.report._style import (
    BASIS_POINTS,
    BLUE,
    RED,
    Shade,
    curve_colours,
    legend,
    panels,
    positions,
    styled,
    time_axis,
)
from jaxcredit.spreads import ForwardSearch, SpreadFit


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
