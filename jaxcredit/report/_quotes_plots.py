"""Plots of a fitted quote model."""

import pandas as pd
from matplotlib.figure import Figure

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit._base.tenors import benchmark_maturity, tenor_name
from jaxcredit.cds import QuoteFit
from jaxcredit.report._style import BLUE, INK, Shade, legend, log_scale, panels, positions, styled, time_axis

_SHOWN_DATES = 60  # about a quarter, or more for a long horizon
_RANGES = ((0.01, 0.99, 1.5), (0.1, 0.9, 4.5))  # the two levels of each bar, and its width in points
_NEEDED_LEVELS = {0.01, 0.1, 0.5, 0.9, 0.99}


def forecast_to_show(fit: QuoteFit, forecast: pd.DataFrame | None) -> pd.DataFrame:
    """The user's forecast, checked, or else that of the next date."""
    if forecast is None:
        return fit.forecast([1])
    if forecast.index.names != ["steps", "maturity"] or not _NEEDED_LEVELS.issubset(forecast.columns):
        raise InputError("Give the forecast of a list of steps at the default levels, such as fit.forecast([1, 10]).")
    return forecast


def main_tenor(fit: QuoteFit) -> float:
    """Of the last date's quotes, the one nearest to five years."""
    return benchmark_maturity(fit.spreads.tail(1))


@styled
def plot_quotes(fit: QuoteFit, forecast: pd.DataFrame | None = None) -> Figure:
    """The latest quotes, with the ranges of those to come.

    Args:
        fit: A fitted quote model.
        forecast: What `fit.forecast` gives for a list of steps, at the default levels. By default it is the next
            date's.

    Returns:
        Two panels, in basis points. On the left is the maturity nearest to five years over time, with an 80% and a 98%
        range at each horizon. On the right is the last curve, with each maturity's ranges at the first horizon.
    """
    forecast_bp = 1e4 * forecast_to_show(fit, forecast)
    tenor = main_tenor(fit)
    horizons = forecast_bp.index.unique("steps")
    recent = 1e4 * fit.spreads[tenor].tail(max(_SHOWN_DATES, 2 * horizons.max())).dropna()
    future_dates = calendars.following(fit.spreads.index, horizons.max())[horizons - 1]
    by_horizon = forecast_bp.xs(tenor, level="maturity")
    by_maturity = forecast_bp.loc[horizons[0]]

    figure, (history, curve) = panels(1, 2, height=3.4, width_ratios=[3, 2])
    history.plot(positions(recent.index), recent, color=INK, lw=1, label="quotes")
    for low, high, width in _RANGES:
        label = f"forecast, {low:.0%} to {high:.0%}"
        history.vlines(positions(future_dates), by_horizon[low], by_horizon[high], color=BLUE, lw=width, label=label)
        curve.vlines(by_maturity.index, by_maturity[low], by_maturity[high], color=BLUE, lw=width)
    curve.plot(1e4 * fit.spreads.iloc[-1].dropna(), "o-", color=INK, lw=1, ms=3)
    history.set_ylabel(f"{tenor_name(tenor)} spread, bp")
    curve.set(xlabel="maturity, years", ylabel="spread, bp", xmargin=0.04)
    time_axis(history, recent.index)
    legend(figure, history)
    return figure


@styled
def plot_quote_states(states: pd.DataFrame, shade: Shade) -> Figure:
    """The clock's speed and the errors' scale, from `QuoteFit.states`."""
    figure, (clock, errors) = panels(2, height=3.8, sharex=True)
    for axes, name, label in ((clock, "speed", "speed of the clock"), (errors, "error_scale", "scale of the errors")):
        axes.plot(positions(states.index), states[name], lw=0.8)
        axes.set_ylabel(label)
        log_scale(axes)
        time_axis(axes, states.index, shade)
    return figure
