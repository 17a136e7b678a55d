"""Seasonal patterns: a test for them, and each unit's own, estimated so that events do not bend it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError

_PERIODS = {"Q": 4.0, "M": 12.0, "W": 365.25 / 7}
_FEWEST_CYCLES, _MOST_HARMONICS, _NEIGHBOURS = 3, 6, 4
_TEST_LEVEL, _CAP = 0.001, 3.5


class Seasons(NamedTuple):
    """Sines and cosines of a period and its harmonics, with a column of coefficients for each unit."""

    period: float
    coefficients: np.ndarray

    def at(self, index: pd.Index, first_row: int = 0) -> np.ndarray:
        return _waves(_clock(index, self.period, first_row), self.period) @ self.coefficients


def usual_period(index: pd.Index) -> float | None:
    """A year, or a week for daily dates, if the dates hold enough of them."""
    code = calendars.frequency(index)
    period = (5.0 if calendars.on_weekdays(index) else 7.0) if code == "D" else _PERIODS.get(code or "")
    return period if period and len(index) >= _FEWEST_CYCLES * period + 1 else None


def require_period(period: Any, length: int) -> float:
    if isinstance(period, bool | str) or not 2 <= period <= length / _FEWEST_CYCLES:
        raise InputError(
            f'seasonal must be "auto", None, or the dates in a cycle, such as 12 for months: from 2 to a third of the '
            f"{length} dates. Got {period!r}."
        )
    return float(period)


def _clock(index: pd.Index, period: float, first_row: int = 0) -> np.ndarray:
    """Days of the week keep their place when holidays have no rows."""
    if period in (5, 7) and calendars.frequency(index) == "D":
        return calendars.timestamps(index).day_of_week.to_numpy()
    return first_row + np.arange(len(index))


def _harmonics(period: float) -> np.ndarray:
    most = period // 2 if period <= 24 else _MOST_HARMONICS
    return np.arange(1, most + 1) / period


def _waves(clock: np.ndarray, period: float) -> np.ndarray:
    cycles = _harmonics(period)
    angles = 2 * np.pi * clock[:, None] * cycles
    return np.column_stack([np.cos(angles), np.sin(angles[:, cycles < 0.5])])


def _regress_changes(series: pd.DataFrame, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Huber's regression of each unit's changes, in which a shift is one outlier. Also the capped, scaled residuals.

    `design` has axes (unit, regressor, time).
    """
    changes, design = np.diff(series.to_numpy().T), np.diff(design)
    seen = ~np.isnan(changes) & ~np.isnan(design).any(axis=1)
    changes, design = np.where(seen, changes, 0.0), np.where(seen[:, None], design, 0.0)
    sizes = np.sqrt((design**2).sum(axis=2, keepdims=True)) + 1e-300
    design, weights = design / sizes, 1.0 * seen
    for _ in range(8):
        weighted = design * weights[:, None]
        slopes = np.linalg.pinv(weighted @ design.mT, 1e-10, hermitian=True) @ (weighted @ changes[..., None])
        residuals = changes - (slopes * design).sum(axis=1)
        typical = pd.DataFrame(np.abs(residuals)).where(seen & (residuals != 0)).median(axis=1).fillna(1)
        scores = residuals / (typical.to_numpy()[:, None] / 0.6745)
        weights = seen * _CAP / np.maximum(np.abs(scores), _CAP)
    return (slopes / sizes)[..., 0], weights * scores


def is_seasonal(series: pd.DataFrame, design: np.ndarray, period: float) -> bool:
    """Whether the pooled spectrum of the changes peaks at the harmonics, against the frequencies beside each."""
    scores, length = _regress_changes(series, design)[1], len(series) - 1
    reach = int(np.clip(length / period // 2, 1, _NEIGHBOURS))
    offsets, cycles = np.arange(-reach, reach + 1), _harmonics(period)
    cycles = cycles[cycles + reach / length < 0.5]
    turns = (
        _clock(series.index, period)[1:, None, None] * cycles[:, None]
        + np.arange(length)[:, None, None] * offsets / length
    )
    power = (np.abs(np.tensordot(scores, np.exp(2j * np.pi * turns), 1)) ** 2).mean(axis=0)
    # Correlated units count as fewer, as the variance of their mean shows.
    together = (scores.sum(axis=0) ** 2).mean() / max((scores**2).sum(axis=0).mean(), 1e-300)
    units = len(scores) / max(together, 1.0)
    ratios = power[:, reach] / (np.delete(power, reach, axis=1).mean(axis=1) + 1e-300)
    chances = special.fdtrc(2 * units, 4 * reach * units, ratios)
    return bool(special.chdtrc(2 * len(chances), -2 * np.log(chances + 1e-300).sum()) < _TEST_LEVEL)


def estimate_seasons(series: pd.DataFrame, design: np.ndarray, period: float) -> Seasons:
    waves = _waves(_clock(series.index, period), period).T
    both = np.concatenate([np.broadcast_to(waves, (len(design), *waves.shape)), design], axis=1)
    return Seasons(period, _regress_changes(series, both)[0][:, : len(waves)].T)
