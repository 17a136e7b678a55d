"""Checks of a fit's residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from jaxcredit.defaults import CountFit
from jaxcredit.numerics.autocorrelation import autocorrelations
from jaxcredit.report._defaults_plots import draw_count_checks
from jaxcredit.report._statespace_plots import MOST_PANELS, own_fit
from jaxcredit.report._style import BLUE, GREY, INK, panels, positions, short_label, styled, time_axis
from jaxcredit.statespace import ForwardSearch, StateSpaceFit
from jaxcredit.statespace.internal import by_series

_NORMAL_95 = 1.96  # standard deviations that hold 95% of a normal law
_LAGS = 10  # the most that the Ljung-Box test sums by default
_ROW_HEIGHT = 1.5  # inches
_LABELS_HEIGHT = 0.8  # inches
_TICKS = 6


@styled
def plot_residual_checks(fit: CountFit | StateSpaceFit | ForwardSearch) -> Figure:
    """Draw three checks of how well the model describes the data.

    Args:
        fit: The result of `jc.defaults.fit`, or of `jc.statespace.fit` or `forward_search`.

    Returns:
        For default counts, a figure with three panels. The first has the Pearson residuals over time, which should show
        no pattern. The second has the squared errors against the fitted count, whose group means lie on the line for
        Poisson counts. The third is the PIT histogram of the one-step predictions, which is flat if they are
        calibrated.

        For a model of your own, a row of three panels for each of up to 16 series: the standardized residuals over
        time, their autocorrelations, and their quantiles against the normal law's. Grey bands should hold 95%.

    Raises:
        InputError: If a regime or particle system has no `observation`.
    """
    if isinstance(fit, CountFit):
        return draw_count_checks(fit)
    residuals = by_series(own_fit(fit).residuals("standardized")).iloc[:, :MOST_PANELS]
    rows = residuals.shape[1]
    figure, grid = panels(rows, 3, height=_LABELS_HEIGHT + _ROW_HEIGHT * rows, width_ratios=[2, 1, 1], sharex="col")
    for row, (name, values) in enumerate(residuals.items()):
        over_time, by_lag, quantiles = grid[3 * row : 3 * row + 3]
        over_time.axhspan(-_NORMAL_95, _NORMAL_95, color=GREY, alpha=0.2, lw=0)
        over_time.plot(positions(residuals.index), values.to_numpy(), ".", color=BLUE, ms=3)
        over_time.set(title=short_label(name), ylabel="residual")
        time_axis(over_time, residuals.index, most_ticks=_TICKS)
        if row < rows - 1:
            over_time.set_xlabel("")
        if values.count() > 1:
            _draw_autocorrelations(by_lag, values.to_numpy())
            _draw_quantiles(quantiles, values.dropna().to_numpy())
    grid[-2].set(xlabel="lag", xticks=range(2, _LAGS + 1, 2))
    grid[-1].set_xlabel("normal quantile")
    return figure


def _draw_autocorrelations(axes: Axes, residuals: np.ndarray) -> None:
    count = np.isfinite(residuals).sum()
    lags = min(_LAGS, count - 1)
    half_width = _NORMAL_95 / np.sqrt(count)
    axes.axhspan(-half_width, half_width, color=GREY, alpha=0.2, lw=0)
    axes.bar(np.arange(1, lags + 1), autocorrelations(residuals, lags), 0.5, color=BLUE)
    axes.set_ylabel("autocorrelation")


def _draw_quantiles(axes: Axes, residuals: np.ndarray) -> None:
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    axes.plot(normal, normal, color=INK, lw=0.8)
    axes.plot(normal, np.sort(residuals), ".", color=BLUE, ms=3)
    axes.set_ylabel("residual")
