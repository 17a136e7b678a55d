"""Plots of the states and the forecasts of a user's model."""

import contextlib

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import InputError
from jaxcredit.inference import Posterior
from jaxcredit.report._statespace_tables import Band, StateBand, continues, fitted_states, forecast_band, sampled_states
from jaxcredit.report._style import (
    BLUE,
    GREEN,
    INK,
    RED,
    Shade,
    legend,
    panel_grid,
    positions,
    short_label,
    styled,
    time_axis,
)
from jaxcredit.statespace import ForwardSearch, Model, StateSpaceFit
from jaxcredit.statespace.internal import StateKind, by_series

MOST_PANELS = 16  # series or states in a figure. The CSV files have the rest

_MOST_IN_ONE_COLUMN = 4
_ROW_HEIGHT = 1.7  # inches
_LONE_HEIGHT = 2.8  # inches, for a figure of one panel
_NARROW_TICKS = 6  # on a time axis of half the figure's width
_VAGUE_WIDTH = 10  # a first date's band that is so many times the usual width shows only a vague start
_MARGIN = 0.05  # of the y axis
_MOST_DOTS = 150  # dates. More observations are drawn as a line


@styled
def plot_states(
    fit: StateSpaceFit | ForwardSearch | Posterior, kind: StateKind = "smoothed", *, shade: Shade = ()
) -> Figure:
    """Plot the hidden states of a model of your own over time. For a regime model, each regime's probability.

    Args:
        fit: The result of `jc.statespace.fit`, `forward_search` or `sample`.
        kind: "predicted" from the earlier dates, "filtered" from those and the date itself, or "smoothed" from all.
            A posterior has only the last.
        shade: Periods to shade, as (start, end) pairs of dates or of text such as "2020-03".

    Returns:
        A matplotlib figure with one panel a state, for up to 16. A fit's band is two standard errors on each side, with
        the parameters taken as known. A posterior's holds 95% of its draws.

    Raises:
        InputError: If `fit` is none of those results.
    """
    states = _states_of(fit, kind)
    mean, lower, upper = states.band
    figure, grid = _panels_for(mean.columns)
    x = positions(mean.index)
    for number, axes in enumerate(grid):
        low = lower.iloc[:, number].to_numpy()
        high = upper.iloc[:, number].to_numpy()
        axes.plot(x, mean.iloc[:, number].to_numpy(), color=BLUE, label=kind)
        if states.label:
            axes.fill_between(x, low, high, color=BLUE, alpha=0.2, lw=0, label=states.label)
        if states.are_regimes:
            axes.set(ylim=(-_MARGIN, 1 + _MARGIN), ylabel="probability")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            _ignore_vague_start(axes, low, high)
    _finish(figure, grid, mean.index, shade)
    return figure


def _states_of(result: StateSpaceFit | ForwardSearch | Posterior, kind: StateKind) -> StateBand:
    if not isinstance(result, Posterior):
        return fitted_states(own_fit(result), kind)
    require_choice(kind, "A posterior's kind", ["smoothed"])
    states = sampled_states(result) if isinstance(result.model, Model) else None
    if states is None:
        raise InputError("This plot needs the states that jc.statespace.sample draws. Use plot_posterior instead.")
    return states


def _ignore_vague_start(axes: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """Let the first dates run off the y axis, if their band would flatten all the others."""
    width = np.where(np.isfinite(high - low), high - low, np.inf)
    first = np.argmax(width <= _VAGUE_WIDTH * np.median(width))
    if first > 0 and np.nanmax(high[first:]) > np.nanmin(low[first:]):
        bottom = np.nanmin(low[first:])
        top = np.nanmax(high[first:])
        margin = _MARGIN * (top - bottom)
        axes.set_ylim(bottom - margin, top + margin)


@styled
def plot_forecast(
    fit: StateSpaceFit | ForwardSearch, forecast: pd.DataFrame | None = None, *, shade: Shade = ()
) -> Figure:
    """Plot the data of a model of your own, each date's prediction from the earlier ones, and the forecast.

    Args:
        fit: The result of `jc.statespace.fit`, whose excluded dates are marked with crosses; or of `forward_search`,
            whose outliers are.
        forecast: A table from the fit's `forecast`. The default is 10 dates, with 95% intervals. A model with
            covariates has no default, since it needs their future values, so without this only its history is drawn.
        shade: Periods to shade, as (start, end) pairs of dates or of text such as "2020-03".

    Returns:
        A matplotlib figure with one panel a series, for up to 16. A regime or particle system with no `observation`
        predicts nothing, so it shows only the data.

    Raises:
        InputError: If `forecast` is not this fit's.
    """
    left_out = "outliers" if isinstance(fit, ForwardSearch) else "left out"
    fit = own_fit(fit)
    data = by_series(fit.data)
    predictions = data * np.nan
    label = "forecast and its 95% interval" if forecast is None else "forecast and its interval"
    with contextlib.suppress(InputError):  # the model has no predictions, or no forecast
        predictions = by_series(fit.predictions())
        if forecast is None and fit.covariates is None:
            forecast = fit.forecast()
    band = None if forecast is None else forecast_band(fit, forecast)
    # Until a series has been seen, its prediction is only the start's mean, which may be far off the scale.
    predictions = predictions.where(data.notna().cummax().shift(fill_value=False).to_numpy())

    figure, grid = _panels_for(data.columns)
    x = positions(data.index)
    for number, axes in enumerate(grid):
        values = data.iloc[:, number].to_numpy()
        axes.plot(x, values, ".-", color=INK, lw=0.7, ms=3 if len(x) <= _MOST_DOTS else 1, label="data")
        if predictions.iloc[:, number].notna().any():
            axes.plot(x, predictions.iloc[:, number].to_numpy(), color=GREEN, lw=1, label="one-step prediction")
        if not fit.subset.all():
            axes.plot(x[~fit.subset], values[~fit.subset], "x", color=RED, ms=5, label=left_out)
        if band is not None:
            _draw_forecast(axes, _future_positions(data.index, band.mean.index), band, number, label)
    _finish(figure, grid, data.index, shade)
    return figure


def _draw_forecast(axes: Axes, x: np.ndarray, band: Band, series: int, label: str) -> None:
    mean, lower, upper = (table.iloc[:, series].to_numpy() for table in band)
    axes.plot(x, mean, ".-", color=BLUE, ms=3, label=label)
    if len(x) > 1:
        axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0)
    else:
        axes.vlines(x, lower, upper, color=BLUE, alpha=0.3, lw=4)


def _future_positions(index: pd.Index, future: pd.Index) -> np.ndarray:
    """Steps that have no dates of their own follow at the data's mean spacing."""
    if continues(index, future):
        return positions(future)
    past = positions(index)
    spacing = (past[-1] - past[0]) / (len(past) - 1)
    return past[-1] + spacing * np.arange(1, len(future) + 1)


def own_fit(result: StateSpaceFit | ForwardSearch) -> StateSpaceFit:
    """The fit itself, or a search's fit without the outliers."""
    fit = result.fit if isinstance(result, ForwardSearch) else result
    if not isinstance(fit, StateSpaceFit):
        raise InputError(f"This plot cannot show a {type(result).__name__}. Pass the result of jc.statespace.fit.")
    return fit


def _panels_for(names: pd.Index) -> tuple[Figure, list[Axes]]:
    shown = names[:MOST_PANELS]
    columns = 1 if len(shown) <= _MOST_IN_ONE_COLUMN else 2
    figure, grid = panel_grid(len(shown), columns, _LONE_HEIGHT if len(shown) == 1 else _ROW_HEIGHT, sharex=True)
    for axes, name in zip(grid, shown, strict=True):
        axes.set_title(short_label(name))
    return figure, grid


def _finish(figure: Figure, grid: list[Axes], index: pd.Index, shade: Shade) -> None:
    is_one_column = len(grid) <= _MOST_IN_ONE_COLUMN
    for axes in grid:
        if is_one_column:
            time_axis(axes, index, shade)
        else:
            time_axis(axes, index, shade, most_ticks=_NARROW_TICKS)
    for axes in grid[: -1 if is_one_column else -2]:
        axes.set_xlabel("")
    legend(figure, *grid)
