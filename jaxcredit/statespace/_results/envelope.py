"""What forward searches on clean simulated series give."""

from abc import abstractmethod
from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit.inference.internal import Result
from jaxcredit.statespace._results.alarm import CurveCalibration, TaperedCalibration, monitored
from jaxcredit.statespace._results.order_statistics import order_statistic_quantile

BandKind = Literal["simulated", "order-statistics"]
BandColumns = dict[str, np.ndarray]

# An envelope is reused only within these ratios, since the alarm line rises with the number of chances to cross it.
_DATES_RATIO = (2 / 3, 3 / 2)
_MONITORED_STEPS_RATIO = (0.6, 1.6)  # a little wider, so that the same step passes wherever the dates do


class SimulatedSearches(Result):
    """The fields and methods of any envelope. `Envelope` describes the fields."""

    model: Any
    dates: int = eqx.field(static=True)
    sizes: np.ndarray
    curves: np.ndarray
    distance: str = eqx.field(static=True)

    def bands(self, alpha: float = 0.05, *, dates: int | None = None, kind: BandKind = "simulated") -> pd.DataFrame:
        """Where the minimum distance of a clean series lies, at each subset size.

        Args:
            alpha: The probability of lying outside a band, and of crossing the alarm line.
            dates: Redraw the bands for a sample of this many dates. By default it is the simulated number.
            kind: "simulated"; or "order-statistics" for the approximation that treats the dates as independent. A
                robust search of spreads has none.

        Returns:
            A table by subset `size`, in the units of `curves`. `lower`, `median` and `upper` are the pointwise
            quantiles at alpha / 2, 1/2 and 1 − alpha / 2. Simulated bands also have `alarm`, the line that a clean
            curve crosses anywhere with probability alpha. It is NaN before half the dates, where no alarm is raised.

        Raises:
            InputError: If there are too few simulated series for this alpha, or no bands of this kind.
        """
        require_fraction(alpha, "alpha")
        require_choice(kind, "kind", get_args(BandKind))
        dates = self.dates if dates is None else dates
        require_whole(dates, "dates", int(self.sizes[0]) + 1)
        sizes = np.arange(self.sizes[0], dates)
        if kind == "simulated":
            columns = self._simulated_bands(alpha, sizes, dates)
        else:
            columns = self._order_statistic_bands(alpha, sizes, dates)
        return pd.DataFrame(columns, pd.Index(sizes, name="size"))

    @abstractmethod
    def _count_cells(self) -> int:
        """The number of columns in the data."""

    @abstractmethod
    def _describe_search(self, model: Any, distance: str) -> str:
        """All that two searches must have in common to share an envelope, in words."""

    def _calibration(self) -> CurveCalibration:
        return CurveCalibration(self.curves, self.sizes, self.dates, self._count_cells())

    def _simulated_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> BandColumns:
        calibration = self._calibration()
        scores = {
            name: calibration.at_sizes(np.quantile(calibration.scores, level, axis=0), sizes, dates)
            for name, level in band_levels(alpha).items()
        }
        alarm_line = calibration.threshold(alpha) + calibration.handicap(sizes, dates)
        scores["alarm"] = np.where(monitored(sizes, dates), alarm_line, np.nan)
        return {name: calibration.distance(score, sizes, dates) for name, score in scores.items()}

    def _order_statistic_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> BandColumns:
        cells = self._count_cells()
        levels = band_levels(alpha)
        return {name: order_statistic_quantile(level, sizes, dates, cells) for name, level in levels.items()}

    def _require_suits(self, model: Any, distance: str, dates: int) -> None:
        """Refuse a search that has another kind of model or distance, or a very different number of dates."""
        simulated = self._describe_search(self.model, self.distance)
        requested = self._describe_search(model, distance)
        if simulated != requested:
            raise InputError(
                f"The envelope is for {simulated}, but this search is for {requested}. Simulate a new one."
            )
        low, high = _DATES_RATIO
        if not low <= dates / self.dates <= high:
            raise InputError(f"The envelope is for {self.dates} dates, too far from {dates}. Run a new search.")

    def _require_similar_steps(self, sizes: np.ndarray) -> None:
        """Refuse a forward search whose subset `sizes` are much closer together, or further apart."""
        low, high = _MONITORED_STEPS_RATIO
        if not low <= monitored(sizes, int(sizes[-1])).sum() / monitored(self.sizes, self.dates).sum() <= high:
            raise InputError(
                "The envelope was made with another step, so its alarm line does not apply. Use that step."
            )

    def _paragraphs(self) -> list[str]:
        name = type(self.model).__name__
        return [f"Envelope of {len(self.curves):,} forward searches on {self.dates} dates simulated from {name}"]


class Envelope(SimulatedSearches):
    """The minimum distances of forward searches on clean series, simulated from a model of your own.

    To skip the simulation, pass it as `envelope=` to another `forward_search` that has the same class of model, number
    of columns and `step`, and between two thirds and one and a half times as many dates. Its alarm holds its rate only
    if the model's parameters are similar too.

    Attributes:
        model: The model that the series were drawn from.
        dates: The number of dates with an observation in each series.
        sizes: The subset sizes, up to `dates` − 1.
        curves: The squared distance of the next date to join, one row a series and one column a size.
        distance: Always "deletion": a date is compared with its prediction from the subset's other dates.
    """

    _cells: int = eqx.field(static=True, kw_only=True)

    def _count_cells(self) -> int:
        return self._cells

    def _describe_search(self, model: Any, distance: str) -> str:
        return f"the model {type(model).__name__}"

    def _calibration(self) -> CurveCalibration:
        return TaperedCalibration(self.curves, self.sizes, self.dates, self._count_cells())


def band_levels(alpha: float) -> dict[str, float]:
    return {"lower": alpha / 2, "median": 0.5, "upper": 1 - alpha / 2}
