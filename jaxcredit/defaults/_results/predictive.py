"""How good one-step predictions are: PIT and proper scores (Czado, Gneiting and Held, 2009)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_GRID = 400


class Mixture(NamedTuple):
    """A date's predictive law (3.7): components along the last axis, which are binomial if there are `trials`."""

    weights: np.ndarray
    means: np.ndarray
    dispersion: np.ndarray | None
    trials: np.ndarray | None = None

    def variance(self) -> np.ndarray:
        mean = (self.weights * self.means).sum(axis=-1, keepdims=True)
        return (self.weights * (self.component_variances() + (self.means - mean) ** 2)).sum(axis=-1)

    def component_variances(self) -> np.ndarray:
        if self.trials is not None:
            chance, others = self.means / self.trials[..., None], self.trials[..., None] - 1
            together = 0 if self.dispersion is None else chance / (self.dispersion + chance)
            return self.means * (1 - chance) * (1 + others * together)
        return self.means if self.dispersion is None else self.means + self.means**2 / self.dispersion

    def cdf(self, count: np.ndarray) -> np.ndarray:
        if self.trials is None:
            return (self.weights * self._component_cdf(count)).sum(axis=-1)
        wanted = np.minimum(count, self.trials).astype(int)
        found = np.empty(wanted.shape)
        for date in range(len(self.trials)):
            found[..., date] = np.r_[0, self.masses(date, wanted[..., date].max()).cumsum()][wanted[..., date] + 1]
        return found

    def masses(self, date: int, most: int) -> np.ndarray:
        """Of 0 to `most` binomial defaults."""
        assert self.trials is not None
        counts, firms = np.arange(most + 1)[:, None], self.trials[date]
        chance = np.clip(self.means[date] / firms, 1e-300, 1 - 1e-16)
        if self.dispersion is None:
            logs = counts * np.log(chance) + (firms - counts) * np.log1p(-chance)
        else:
            other = self.dispersion * (1 - chance) / chance
            logs = special.betaln(counts + self.dispersion, firms - counts + other) - special.betaln(
                self.dispersion, other
            )
        return np.exp(logs - np.log1p(firms) - special.betaln(counts + 1, firms - counts + 1)) @ self.weights[date]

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


def mixture_of(model: Any, weights: np.ndarray, means: np.ndarray, exposure: Any, rows: Any) -> Mixture:
    """From the weights and the means of each date's pairs of regimes."""
    shares, means = (each[rows].reshape(-1, model.regimes**2) for each in (weights, means))
    by_pair = None if model.dispersion is None else np.tile(np.asarray(model.dispersion), model.regimes)
    return Mixture(shares, np.where(shares > 0, means, 0.5), by_pair, exposure[rows] if model.link == "logit" else None)


def pit_heights(law: Mixture, counts: np.ndarray, bins: int) -> np.ndarray:
    """The non-randomised PIT histogram, as a density: 1 in every bin for calibrated predictions."""
    below, up_to = law.cdf(counts - 1)[:, None], law.cdf(counts)[:, None]
    inner = np.linspace(0, 1, bins + 1)[1:-1]
    share = np.clip((inner - below) / np.maximum(up_to - below, 1e-300), 0, 1).mean(axis=0)
    return np.diff(share, prepend=0, append=1) * bins


def quadratic_and_ranked(law: Mixture, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quadratic (Brier) and ranked probability scores of each date."""
    squares, spreads = np.empty((2, len(counts)))
    if law.trials is not None:
        ends = np.maximum((law.means + 12 * np.sqrt(law.component_variances())).max(axis=1) + 12, counts)
        for date, count in enumerate(counts.astype(int)):
            masses = law.masses(date, int(min(ends[date], law.trials[date])))
            squares[date] = masses @ masses - 2 * masses[count]
            spreads[date] = ((masses.cumsum() - (np.arange(len(masses)) >= count)) ** 2).sum()
        return squares, spreads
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
