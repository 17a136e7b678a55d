"""Tests of the paper's errors, which are normal, independent across units and of constant variance.

Each uses capped values or quantiles, so that the events themselves reject nothing.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, linalg, special

from jaxcredit.panel._kernels.volatility import FEWEST_FOR_A_MARKET

_TEST_LEVEL, _CAP, _CAPPED_MEAN = 0.001, 3.0, 0.995
_LAGS, _WINDOWS, _SPECTRUM_LAGS = range(3, 26), (16, 32, 64, 128), 8
_MOST_FACTORS, _TRACY_WIDOM = 3, 3.3  # its 99.9% point


def whitening(model: Any, length: int) -> np.ndarray:
    lags = np.arange(1, length)
    differencing = np.r_[1.0, np.cumprod((lags - 1 - float(model.d)) / lags)]
    bands = np.tile(np.r_[1, -np.asarray(model.ma)][:, None], length)
    return linalg.solve_banded(
        (len(bands) - 1, 0), bands, np.convolve(differencing, np.r_[1, -np.asarray(model.ar)])[:length]
    )


def _convolved(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    room = fft.next_fast_len(len(columns) + len(weights), real=True)
    return fft.irfft(fft.rfft(columns, room, axis=0) * fft.rfft(weights, room)[:, None], room, axis=0)[: len(columns)]


def innovations(model: Any, residuals: pd.DataFrame) -> np.ndarray:
    """By date and unit. NaN at a gap, and at the start and after a gap, where the past is unknown."""
    centred = (residuals - residuals.median()).reset_index(drop=True)
    filled = centred.interpolate(limit_area="inside").fillna(0).to_numpy()
    found = _convolved(filled, whitening(model, len(filled)))
    return np.where(centred.notna() & centred.shift().notna(), found, np.nan)


def _largest_by_chance(columns: np.ndarray, dates: float) -> float:
    """The 99.9% point of the top eigenvalue of the correlations of independent units, which have unit norm here.

    Memory from date to date raises it, by El Karoui's (2007) formulas on the units' pooled spectrum.
    """
    units, lags = columns.shape[1], np.arange(1, np.clip(len(columns) // 40, 1, _SPECTRUM_LAGS) + 1)
    correlations = np.array([np.sum(columns[lag:] * columns[:-lag]) for lag in lags]) / units
    spectrum = np.maximum(1 + 2 * np.cos(np.pi * (np.arange(128)[:, None] + 0.5) / 128 * lags) @ correlations, 0)
    points = special.expit(np.linspace(-8, 8, 400)) / spectrum.max()
    odds = 1 / (1 - points[:, None] * spectrum) - 1
    edges = (units + dates * odds.mean(axis=1)) / points
    least = edges.argmin()
    spread = np.cbrt(units + dates * np.mean(odds[least] ** 3)) / points[least]
    return float(edges[least] + _TRACY_WIDOM * spread) / max(dates, 1)


class Scores(NamedTuple):
    """Innovations in robust deviations. Their changes serve before the search, since a shift does not last in those."""

    values: np.ndarray
    deviations: np.ndarray
    dependence: float  # by which it widens a sum of products

    @classmethod
    def of(cls, innovations: np.ndarray, changes: bool) -> "Scores":
        table = pd.DataFrame(innovations).diff() if changes else pd.DataFrame(innovations)
        table = table - table.median()
        deviations = table.abs().where(table != 0).median().fillna(1) / 0.6745
        for _ in range(3):
            deviations *= np.sqrt(((table / deviations).clip(-_CAP, _CAP) ** 2).mean().fillna(1) / _CAPPED_MEAN)
        return cls((table / deviations).to_numpy(), deviations.to_numpy(), 1.5 if changes else 1.0)

    @property
    def capped(self) -> np.ndarray:
        return np.clip(self.values, -_CAP, _CAP)

    def objection(self) -> str:
        """The first assumption that fails, in words; empty if none does."""
        tests = {
            "their volatility changes": lambda: self._clusters() or self._bursts(),
            "the units move together": lambda: self.loadings().size,
            "they have heavy tails": self._heavy,
        }
        return next((fault for fault, fails in tests.items() if fails()), "")

    def loadings(self) -> np.ndarray:
        """By unit and factor: the principal components that are too large for chance, or one for a market-wide jump."""
        capped, units = np.nan_to_num(self.capped), self.values.shape[1]
        if units < 2:
            return np.zeros((1, 0))
        capped /= np.linalg.norm(capped, axis=0) + 1e-300
        few = capped if units <= len(capped) else capped.T
        most = min(_MOST_FACTORS, max((units - 1) // 3, 1))
        sizes, vectors = linalg.eigh(few.T @ few, subset_by_index=(few.shape[1] - most, few.shape[1] - 1))
        vectors = vectors * np.sqrt(np.abs(sizes)) if few is capped else few @ vectors
        line = _largest_by_chance(capped, np.median((~np.isnan(self.values)).sum(axis=0)))
        left = (units - np.r_[0, np.cumsum(sizes[::-1])[:-1]]) / (units - np.arange(most))
        count = int(np.cumprod(sizes[::-1] > line * left).sum())
        shares = np.ones((units, 1)) if not count and self._jump_together() else vectors[:, ::-1][:, :count]
        return shares * self.deviations[:, None]

    def _jump_together(self) -> bool:
        seen, large = (~np.isnan(self.values)).sum(axis=1), (np.abs(self.values) > 2.5).sum(axis=1)
        rare = special.bdtrc(large - 1, seen, 2 * special.ndtr(-2.5)) < _TEST_LEVEL / len(seen)
        return bool((rare & (2 * large > seen) & (seen >= FEWEST_FOR_A_MARKET)).any())

    def _clusters(self) -> bool:
        """By the autocorrelations of the sizes, summed over lags and units."""
        sizes = pd.DataFrame(np.abs(self.capped))
        sizes = ((sizes - sizes.mean()) / sizes.std()).fillna(0).to_numpy()
        kernel = np.isin(np.arange(_LAGS.stop), _LAGS)
        products = sizes * _convolved(sizes, 1.0 * kernel)
        spread = np.sqrt(len(_LAGS) * (sizes**2).sum()) * self.dependence
        # In a short panel the sum is skewed to the right, which the larger line allows for.
        return bool(products.sum() > 4 * spread)

    def _bursts(self) -> bool:
        """By one unit's mean square over a stretch of dates."""
        squares = pd.DataFrame(self.capped**2)
        for window in _WINDOWS:
            largest, freedom = squares.rolling(window).mean().max().max(), window / self.dependence
            tries = squares.count().sum() * len(_WINDOWS) * 4 / window
            if special.chdtrc(freedom, freedom * largest) < _TEST_LEVEL / max(tries, 1):
                return True
        return False

    def _heavy(self) -> bool:
        """By the 95% point of the sizes over their median, whose log has a variance of 1.68 / n if they are normal."""
        sizes = np.abs(self.values[~np.isnan(self.values)])
        if len(sizes) < 100:
            return False
        middle, high = np.quantile(sizes, [0.5, 0.95])
        line = 2.906 * np.exp(-special.ndtri(_TEST_LEVEL) * np.sqrt(1.68 * self.dependence / len(sizes)))
        return bool(high > middle * max(line, 3.05))  # in a very large panel, less than this would not matter
