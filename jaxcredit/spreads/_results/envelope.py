"""Envelopes for the minimum distance: simulated, by order statistics, and calibrated over the whole curve."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import InputError, plural
from jaxcredit.inference.internal import Result
from jaxcredit.spreads._model.affine import AffineSpreads

EPISODES = "episodes"  # the distance of a search under robust errors

_DOUBT = 0.002


def _unit(sizes: np.ndarray, dates: int, maturities: int) -> np.ndarray:
    """The distance that stands for one unit of an F variable (Riani, Atkinson and Cerioli, 2009)."""
    share = sizes / dates
    consistency = special.chdtr(maturities + 2, special.chdtri(maturities, 1 - share)) / share
    return maturities * (sizes**2 - 1) / (sizes * (sizes - maturities)) / consistency


def order_statistic_quantile(level: Any, sizes: np.ndarray, dates: int, maturities: int) -> np.ndarray:
    """A quantile of the minimum distance outside subsets of these sizes, were the dates independent."""
    place = special.betaincinv(sizes + 1, dates - sizes, level)
    return _unit(sizes, dates, maturities) * special.fdtri(maturities, sizes - maturities, place)


def order_statistic_score(curve: np.ndarray, sizes: np.ndarray, dates: int, maturities: int) -> np.ndarray:
    """The inverse of that, on the standard normal scale."""
    beyond = special.fdtrc(maturities, sizes - maturities, curve / _unit(sizes, dates, maturities))
    above, below = special.betainc(dates - sizes, sizes + 1, beyond), special.betaincc(dates - sizes, sizes + 1, beyond)
    return np.where(above < 0.5, -1, 1) * special.ndtri(np.maximum(np.minimum(above, below), 1e-300))


class Calibration:
    """Scores a curve so that every step of a clean search is about standard normal, and knows how high they get.

    The order-statistic law takes out the effect of the number of dates, and the simulated searches correct what is
    left. So one simulation serves shorter and longer samples too.
    """

    def __init__(self, envelope: "Envelope") -> None:
        self.dates, self.maturities, self.sizes = envelope.dates, len(envelope.model.maturities), envelope.sizes
        scores = order_statistic_score(envelope.curves, self.sizes, self.dates, self.maturities)
        self.mean, self.deviation = scores.mean(axis=0), scores.std(axis=0, ddof=1)
        self.scores = (scores - self.mean) / self.deviation
        # Each replicate is judged by the others' moments, as a new series is.
        count = len(scores)
        left = np.maximum((count - 1) - self.scores**2 * count / (count - 1), 1e-9) / (count - 2)
        held_out = self.scores * count / (count - 1) / np.sqrt(left)
        self.peaks = np.sort(held_out[:, monitored(self.sizes, self.dates)].max(axis=1))

    def threshold(self, alpha: float) -> float:
        """The score that a clean search passes somewhere with probability at most alpha."""
        return _threshold(self.peaks, alpha)

    def p_value(self, peak: float) -> float:
        return _p_value(self.peaks, peak)

    def score(self, curve: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        raw = order_statistic_score(curve, sizes, dates, self.maturities)
        return (raw - self.carry(self.mean, sizes, dates)) / self.carry(self.deviation, sizes, dates)

    def distance(self, score: Any, sizes: np.ndarray, dates: int) -> np.ndarray:
        raw = self.carry(self.mean, sizes, dates) + score * self.carry(self.deviation, sizes, dates)
        return order_statistic_quantile(special.ndtr(raw), sizes, dates, self.maturities)

    def carry(self, values: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """Values by step, moved to a search of another length so that the last steps correspond."""
        return np.interp(sizes * (self.dates - 1) / (dates - 1), self.sizes, values)


def _threshold(peaks: np.ndarray, alpha: float) -> float:
    exceeding = int(alpha * (len(peaks) + 1) + 1e-9)
    if exceeding < 1:
        raise InputError(f"alpha = {alpha:g} needs at least {int(np.ceil(1 / alpha)) - 1} replicates. Use more.")
    return float(peaks[-exceeding])


def _p_value(peaks: np.ndarray, peak: float) -> float:
    return float((1 + np.sum(peaks >= peak)) / (1 + len(peaks)))


def monitored(sizes: np.ndarray, dates: int) -> np.ndarray:
    """The steps that can raise an alarm: the second half. Before that the subset is still settling."""
    return (sizes >= dates // 2) & (sizes < dates)


class Envelope(Result):
    """The minimum distances of forward searches on clean simulated series.

    Pass it to another `forward_search` with the same model, maturities and distance, and between two thirds and one
    and a half times as many dates.

    Attributes:
        model: The model that the series came from.
        dates: Their length.
        sizes: The subset sizes.
        curves: The minimum distance outside the subset, one row a series and one column a size.
        distance: The kind of distance.
        units: Under robust errors, the evidence of a bad quote and of a move that each count as a distance of one.
    """

    model: AffineSpreads
    dates: int = eqx.field(static=True)
    sizes: np.ndarray
    curves: np.ndarray
    distance: str = eqx.field(static=True)
    units: tuple[float, ...] = ()

    def bands(self, alpha: float = 0.05, *, dates: int | None = None, kind: str = "simulated") -> pd.DataFrame:
        """Pointwise 1 − alpha bands by subset size, "simulated" or by "order-statistics".

        Simulated bands also have `alarm`, which a clean curve crosses anywhere with probability alpha. `dates`
        redraws the bands for a sample of another length.
        """
        require_fraction(alpha, "alpha")
        require_choice(kind, "kind", ("simulated", "order-statistics"))
        dates = self.dates if dates is None else dates
        require_whole(dates, "dates", int(self.sizes[0]) + 1)
        sizes, levels = np.arange(self.sizes[0], dates), {"lower": alpha / 2, "median": 0.5, "upper": 1 - alpha / 2}
        if self.distance == EPISODES:
            if kind != "simulated":
                raise InputError(
                    "Under robust errors the distances have no order-statistic law. Use the simulated bands."
                )
            quantiles = {name: np.quantile(self.curves, level, axis=0) for name, level in levels.items()}
            columns = {
                name: np.interp(sizes - dates, self.sizes - self.dates, each) for name, each in quantiles.items()
            }
            columns["alarm"] = np.full(len(sizes), self._line(alpha))
        elif kind == "order-statistics":
            count = len(self.model.maturities)
            columns = {name: order_statistic_quantile(level, sizes, dates, count) for name, level in levels.items()}
        else:
            law = Calibration(self)
            scores = {
                name: law.carry(np.quantile(law.scores, level, axis=0), sizes, dates) for name, level in levels.items()
            }
            scores["alarm"] = np.where(monitored(sizes, dates), law.threshold(alpha), np.nan)
            columns = {name: law.distance(score, sizes, dates) for name, score in scores.items()}
        return pd.DataFrame(columns, pd.Index(sizes, name="size"))

    def _line(self, alpha: float) -> float:
        """The alarm line under robust errors, where the largest distance alone decides."""
        return _threshold(np.sort(self.curves[:, -1]), alpha)

    def _p_value(self, distance: float) -> float:
        return _p_value(self.curves[:, -1], distance)

    def _require_suits(self, model: AffineSpreads, sizes: np.ndarray, distance: str) -> None:
        def design(each: AffineSpreads, kind: str) -> str:
            shape = f"{plural(each.factors, 'factor')}, {len(each.maturities)} maturities"
            return f"{type(each).__name__.removeprefix('Robust')} with {shape} and the {kind} distance"

        if design(self.model, self.distance) != design(model, distance):
            raise InputError(
                f"The envelope is for {design(self.model, self.distance)}, but this search is for "
                f"{design(model, distance)}. Simulate a new one."
            )
        dates = int(sizes[-1])
        if not 2 / 3 <= dates / self.dates <= 3 / 2:
            raise InputError(f"The envelope is for {self.dates} dates, too far from {dates}. Run a new search.")
        if (
            distance != EPISODES
            and not 0.6 <= monitored(sizes, dates).sum() / monitored(self.sizes, self.dates).sum() <= 1.6
        ):
            raise InputError(
                "The envelope was made with another step, so its alarm line does not apply. Use that step."
            )

    def _paragraphs(self) -> list[str]:
        name = type(self.model).__name__
        return [f"Envelope of {len(self.curves):,} forward searches on {self.dates} dates simulated from {name}"]


def is_settled(verdict_at: Callable[[float], Any], replicates: int, alpha: float) -> bool:
    """Whether a verdict is the same at both ends of a confidence interval for the simulated alarm line.

    The true line lies beyond either end with a chance of 0.2%, which bounds what each look adds to the level.
    """
    below = special.bdtr(np.arange(replicates + 1), replicates, alpha)
    low, high = np.searchsorted(below, [_DOUBT, 1 - _DOUBT]) + np.array([0, 1])
    return bool(
        low >= 1
        and high <= replicates
        and np.array_equal(*(verdict_at(rank / (replicates + 1)) for rank in (low, high)))
    )
