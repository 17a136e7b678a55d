"""How good one-step predictions are: PIT and proper scores (Czado, Gneiting and Held, 2009)."""

from typing import NamedTuple

import numpy as np
from scipy import special

_GRID = 400


class Mixture(NamedTuple):
    """A date's predictive law (3.7): Poisson or negative binomial components along the last axis."""

    weights: np.ndarray
    means: np.ndarray
    dispersion: np.ndarray | None

    def variance(self) -> np.ndarray:
        mean = (self.weights * self.means).sum(axis=-1, keepdims=True)
        return (self.weights * (self.component_variances() + (self.means - mean) ** 2)).sum(axis=-1)

    def component_variances(self) -> np.ndarray:
        return self.means if self.dispersion is None else self.means + self.means**2 / self.dispersion

    def cdf(self, count: np.ndarray) -> np.ndarray:
        return (self.weights * self._component_cdf(count)).sum(axis=-1)

    def mass(self, count: np.ndarray) -> np.ndarray:
        return self.cdf(count) - self.cdf(count - 1)

    def mean_distance(self, count: np.ndarray) -> np.ndarray:
        """E|Y − count|."""
        partial = (self.weights * self.means * self._component_cdf(count - 1, size_biased=True)).sum(axis=-1)
        return count * (2 * self.cdf(count) - 1) + (self.weights * self.means).sum(axis=-1) - 2 * partial

    def _component_cdf(self, count: np.ndarray, size_biased: bool = False) -> np.ndarray:
        count = np.asarray(count)[..., None]
        shape = np.maximum(count, 0) + 1
        if self.dispersion is None:
            values = special.gammaincc(shape, self.means)
        else:
            values = special.betainc(
                self.dispersion + size_biased, shape, self.dispersion / (self.dispersion + self.means)
            )
        return np.where(count >= 0, values, 0.0)


def pit_heights(law: Mixture, counts: np.ndarray, bins: int) -> np.ndarray:
    """The non-randomised PIT histogram, as a density: 1 in every bin for calibrated predictions."""
    below, up_to = law.cdf(counts - 1)[:, None], law.cdf(counts)[:, None]
    inner = np.linspace(0, 1, bins + 1)[1:-1]
    share = np.clip((inner - below) / np.maximum(up_to - below, 1e-300), 0, 1).mean(axis=0)
    return np.diff(share, prepend=0, append=1) * bins


def quadratic_and_ranked(law: Mixture, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quadratic (Brier) and ranked probability scores of each date."""
    squares, spreads = np.empty((2, len(counts)))
    for date, (weights, means) in enumerate(zip(law.weights, law.means, strict=True)):
        kept = weights > 1e-12
        one = Mixture(weights[kept], means[kept], None if law.dispersion is None else law.dispersion[kept])
        reach = 12 * np.sqrt(one.component_variances()) + 12
        # Every count where the components are narrow; an even grid over each where they are wide.
        support = np.unique(np.linspace(np.maximum(one.means - reach, 0), one.means + reach, _GRID).round())
        widths, cumulative = np.gradient(support), one.cdf(support)
        squares[date] = widths @ (cumulative - one.cdf(support - 1)) ** 2
        spreads[date] = widths @ (cumulative * (1 - cumulative))
    return squares - 2 * law.mass(counts), law.mean_distance(counts) - spreads
