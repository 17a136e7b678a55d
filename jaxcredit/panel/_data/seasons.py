"""Seasonal patterns: a test for them, and an estimate of each unit's own.

With a period of P dates, unit k's pattern on date t is a sum over the harmonics m = 1, 2, …:

    Σₘ aₖₘ cos(2π m t / P) + bₖₘ sin(2π m t / P)

Both the test and the estimate use Huber's regression on the changes of the series. A level shift is one outlier among
the changes, so no type of event bends the pattern.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit.panel._data.robust_scale import MEDIAN_ABSOLUTE_NORMAL, median_nonzero_size

SeasonalOption = float | Literal["auto"] | None
DesignArray = Float[np.ndarray, "unit regressor time"]

_DATES_PER_YEAR = {"Q": 4.0, "M": 12.0, "W": 365.25 / 7}
_WEEKDAYS = 5.0
_DAYS_PER_WEEK = 7.0
_FEWEST_CYCLES = 3  # with fewer, an event cannot be told from the season that it falls in
_LONGEST_FREE_PERIOD = 24  # up to this many dates, each date of the cycle gets its own level
_MOST_HARMONICS = 6  # for a longer period. That is the detail of a monthly pattern within a year

_HUBER_THRESHOLD = 3.5  # standard deviations: high, so that only events lose weight
_HUBER_STEPS = 8
_RANK_TOLERANCE = 1e-10  # relative. A wave that a unit's gaps leave unidentified gets a coefficient of zero

_TEST_LEVEL = 0.001  # low, since a pattern costs many parameters for each unit
_MOST_NEIGHBOURS = 4  # the frequencies on each side of a harmonic that it is compared with


class Seasons(NamedTuple):
    """Each unit's seasonal pattern, as a sum of cosines and sines of a period and its harmonics.

    Attributes:
        period: The number of dates in a cycle.
        coefficients: One column a unit, in the units of its series. The rows are the cosines of the harmonics, and then
            their sines.
    """

    period: float
    coefficients: np.ndarray

    def at(self, index: pd.Index, first_row: int = 0) -> np.ndarray:
        """The pattern on some consecutive dates.

        Args:
            index: The dates.
            first_row: The position of the first of them among the fitted dates. For a forecast it is their number.

        Returns:
            One row a date and one column a unit.
        """
        return _waves(_cycle_times(index, self.period, first_row), self.period) @ self.coefficients


def usual_period(index: pd.Index) -> float | None:
    """The dates in a year, or in a week for daily dates. None if there is no such cycle, or too few of them."""
    frequency = calendars.frequency(index)
    if frequency == "D":
        period = _WEEKDAYS if calendars.on_weekdays(index) else _DAYS_PER_WEEK
    elif frequency is not None and frequency in _DATES_PER_YEAR:
        period = _DATES_PER_YEAR[frequency]
    else:
        return None
    return period if len(index) >= _FEWEST_CYCLES * period + 1 else None


def checked_period(period: float | str, length: int) -> float:
    if isinstance(period, bool | str) or not 2 <= period <= length / _FEWEST_CYCLES:
        raise InputError(
            'seasonal must be "auto", None, or the number of dates in a cycle, such as 12 for months. That number must '
            f"lie between 2 and a third of the {length} dates; got {period!r}."
        )
    return float(period)


def _cycle_times(index: pd.Index, period: float, first_row: int = 0) -> np.ndarray:
    """t. For a weekly cycle it is the day of the week, which stays right when holidays have no rows."""
    if period in (_WEEKDAYS, _DAYS_PER_WEEK) and calendars.frequency(index) == "D":
        return calendars.timestamps(index).day_of_week.to_numpy()
    return first_row + np.arange(len(index))


def _harmonic_frequencies(period: float) -> np.ndarray:
    """m / P, in cycles a date."""
    count = period // 2 if period <= _LONGEST_FREE_PERIOD else _MOST_HARMONICS
    return np.arange(1, count + 1) / period


def _waves(times: np.ndarray, period: float) -> Float[np.ndarray, "time wave"]:
    """The cosines and then the sines. At half a cycle a date the sine is always zero, and is left out."""
    frequencies = _harmonic_frequencies(period)
    angles = 2 * np.pi * times[:, None] * frequencies
    return np.column_stack([np.cos(angles), np.sin(angles[:, frequencies < 0.5])])


class _HuberFit(NamedTuple):
    slopes: Float[np.ndarray, "unit regressor"]
    capped_residuals: Float[np.ndarray, "unit change"]  # in standard deviations; zero where a change is unknown


def _regress_changes(series: pd.DataFrame, design: DesignArray) -> _HuberFit:
    """Huber's regression of each unit's changes on those of the design, by iteratively reweighted least squares."""
    y = np.diff(series.to_numpy().T)
    x = np.diff(design)
    observed = ~np.isnan(y) & ~np.isnan(x).any(axis=1)
    y = np.where(observed, y, 0.0)
    x = np.where(observed[:, None], x, 0.0)
    norms = np.sqrt((x**2).sum(axis=2, keepdims=True)) + 1e-300
    x = x / norms  # so that the rank does not depend on the regressors' units

    weights = 1.0 * observed
    for _ in range(_HUBER_STEPS):
        weighted_x = x * weights[:, None]
        slopes = np.linalg.pinv(weighted_x @ x.mT, _RANK_TOLERANCE, hermitian=True) @ (weighted_x @ y[..., None])
        residuals = y - (slopes * x).sum(axis=1)  # zero where a change is unknown
        median_sizes = median_nonzero_size(pd.DataFrame(residuals.T)).fillna(1).to_numpy()
        standardised = residuals / (median_sizes[:, None] / MEDIAN_ABSOLUTE_NORMAL)
        weights = observed * _HUBER_THRESHOLD / np.maximum(np.abs(standardised), _HUBER_THRESHOLD)
    return _HuberFit(slopes=(slopes / norms)[..., 0], capped_residuals=weights * standardised)


def is_seasonal(series: pd.DataFrame, design: DesignArray, period: float) -> bool:
    """Whether the changes have more power at the harmonics than at the frequencies beside them.

    For N independent units with no pattern, the pooled power at a harmonic over the mean power at its 2r neighbours is
    F(2N, 4rN). Fisher's method combines the harmonics' p-values.
    """
    residuals = _regress_changes(series, design).capped_residuals
    length = residuals.shape[1]
    neighbours = int(np.clip(length / period // 2, 1, _MOST_NEIGHBOURS))  # r; at most halfway to the next harmonic
    harmonics = _harmonic_frequencies(period)
    harmonics = harmonics[harmonics + neighbours / length < 0.5]

    # Phases in cycles, with the axes (change, harmonic, offset).
    harmonic_phases = _cycle_times(series.index, period)[1:, None, None] * harmonics[:, None]
    offset_phases = np.arange(length)[:, None, None] * np.arange(-neighbours, neighbours + 1) / length
    transforms = np.tensordot(residuals, np.exp(2j * np.pi * (harmonic_phases + offset_phases)), 1)
    power = (np.abs(transforms) ** 2).mean(axis=0)
    at_harmonics = power[:, neighbours]
    beside_harmonics = np.delete(power, neighbours, axis=1).mean(axis=1)

    units = _effective_units(residuals)
    p_values = special.fdtrc(2 * units, 4 * neighbours * units, at_harmonics / (beside_harmonics + 1e-300))
    fisher_statistic = -2 * np.log(p_values + 1e-300).sum()
    return bool(special.chdtrc(2 * len(p_values), fisher_statistic) < _TEST_LEVEL)


def _effective_units(residuals: Float[np.ndarray, "unit change"]) -> float:
    """Correlated units count as fewer, by the factor that correlation raises the variance of their sum."""
    variance_of_sum = (residuals.sum(axis=0) ** 2).mean()
    sum_of_variances = (residuals**2).sum(axis=0).mean()
    return len(residuals) / max(variance_of_sum / max(sum_of_variances, 1e-300), 1.0)


def estimate_seasons(series: pd.DataFrame, design: DesignArray, period: float) -> Seasons:
    """Each unit's pattern, estimated together with its slopes on the regressors in `design`."""
    waves = _waves(_cycle_times(series.index, period), period).T
    waves_by_unit = np.broadcast_to(waves, (len(design), *waves.shape))
    slopes = _regress_changes(series, np.concatenate([waves_by_unit, design], axis=1)).slopes
    return Seasons(period, coefficients=slopes[:, : len(waves)].T)
