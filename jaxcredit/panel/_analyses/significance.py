"""How surprising each event is, under the tails that the other values show."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcredit.numerics.student import degrees_of_freedom

_TAILS = np.linspace(0, 0.5, 41)  # one over the degrees of freedom
_BINS, _SCALES = 30, np.linspace(-5, 5, 21)
_BODY = 0.85  # of the critical value: the search has taken out values beyond it


class Tails(NamedTuple):
    """The posterior over Student's t laws for the scores, from a prior that is half normal, half flat on the tail."""

    chances: np.ndarray
    tails: np.ndarray
    scales: np.ndarray

    @property
    def freedom(self) -> float:
        return float(degrees_of_freedom(self.chances @ self.tails))

    def beyond(self, t: np.ndarray, concentration: np.ndarray) -> np.ndarray:
        """The chance of a larger |t| by event and law, for statistics that spread over 1 / `concentration` dates."""
        tails = self.tails * concentration[:, None]
        scales = self.scales ** concentration[:, None]
        return 2 * special.stdtr(degrees_of_freedom(tails), -np.abs(t)[:, None] / scales)


def fit_tails(scores: np.ndarray, critical: float) -> Tails:
    sizes, reach = np.abs(scores[~np.isnan(scores)]), max(_BODY * critical, 3.0)
    counts, edges = np.histogram(sizes, _BINS, (0, reach))
    freedom = degrees_of_freedom(_TAILS)[:, None]
    middle = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    scales = middle / special.stdtrit(freedom, 0.75) * np.exp(_SCALES * (1.2 / np.sqrt(counts.sum() + 1) + 0.002))
    below = special.stdtr(freedom[..., None], edges / scales[..., None]) - 0.5
    fits = np.log(np.diff(below) / below[..., -1:] + 1e-300) @ counts
    chances = special.softmax(fits + np.log(np.where(_TAILS == 0, len(_TAILS), 1))[:, None])
    kept = chances > 1e-6
    return Tails(chances[kept] / chances[kept].sum(), np.broadcast_to(_TAILS[:, None], kept.shape)[kept], scales[kept])


def p_values(law: Tails, t: np.ndarray, concentration: np.ndarray, cells: float, tests: float) -> np.ndarray:
    """The chance of as large a statistic anywhere in a panel with no events.

    One wild value lifts all the statistics of its date at once, so the tails count once a cell. The `tests` that are
    left over count as normal.
    """
    expected = cells * law.beyond(t, concentration) + (tests - cells) * 2 * special.ndtr(-np.abs(t))[:, None]
    return -np.expm1(-expected) @ law.chances


def events_by_chance(law: Tails, critical: float, cells: float) -> float:
    return float(cells * law.beyond(np.array([critical]), np.ones(1))[0] @ law.chances)


def shift_concentration(whitening: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Σx⁴ / (Σx²)² of a whitened shift over its shorter side, which has so many `dates`."""
    squares = np.cumsum(whitening) ** 2
    return (np.cumsum(squares**2) / np.cumsum(squares) ** 2)[np.maximum(dates, 1) - 1]
