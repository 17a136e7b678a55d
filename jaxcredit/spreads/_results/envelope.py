"""What clean simulated series give: `Envelope` for the paper's search, and `EpisodeEnvelope` for the robust one."""

from typing import ClassVar, Literal, get_args

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import InputError, plural
from jaxcredit.inference.internal import Result
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.spreads._results.alarm import CurveCalibration, critical_value, monitored, simulated_p_value
from jaxcredit.spreads._results.order_statistics import order_statistic_quantile

BandKind = Literal["simulated", "order-statistics"]
_Columns = dict[str, np.ndarray]

EPISODES = "episodes"  # the `distance` of a robust search's envelope

# An envelope is reused only within these ratios, since the alarm line rises with the number of chances to cross it.
_DATES_RATIO = (2 / 3, 3 / 2)
_MONITORED_STEPS_RATIO = (0.6, 1.6)  # a little wider, so that the same step passes wherever the dates do


class Envelope(Result):
    """The minimum distances of forward searches on clean simulated series.

    To skip the simulation, pass it as `envelope=` to another `forward_search` that has the same kind of model, number
    of factors and of maturities, `distance` and `step`, and between two thirds and one and a half times as many dates.

    A search under robust errors gives a subclass, whose own docstring says what these attributes then hold.

    Attributes:
        model: The model that the series were drawn from.
        dates: The number of dates with a spread in each series.
        sizes: The subset sizes, up to `dates` − 1.
        curves: The least squared distance outside the subset, one row a series and one column a size.
        distance: The kind of distance, "standardized" or "paper"; or "episodes" under robust errors.
        units: Empty, except under robust errors.
    """

    model: AffineSpreads
    dates: int = eqx.field(static=True)
    sizes: np.ndarray
    curves: np.ndarray
    distance: str = eqx.field(static=True)
    units: tuple[float, ...] = ()

    def bands(self, alpha: float = 0.05, *, dates: int | None = None, kind: BandKind = "simulated") -> pd.DataFrame:
        """Where the minimum distance of a clean series lies, at each subset size.

        Args:
            alpha: The probability of lying outside a band, and of crossing the alarm line.
            dates: Redraw the bands for a sample of this many dates. By default it is the simulated number.
            kind: "simulated"; or "order-statistics" for the approximation that treats the dates as independent, which
                does not exist under robust errors.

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

    def _calibration(self) -> CurveCalibration:
        return CurveCalibration(self.curves, self.sizes, self.dates, len(self.model.maturities))

    def _simulated_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> _Columns:
        calibration = self._calibration()
        scores = {
            name: calibration.at_sizes(np.quantile(calibration.scores, level, axis=0), sizes, dates)
            for name, level in _band_levels(alpha).items()
        }
        scores["alarm"] = np.where(monitored(sizes, dates), calibration.threshold(alpha), np.nan)
        return {name: calibration.distance(score, sizes, dates) for name, score in scores.items()}

    def _order_statistic_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> _Columns:
        maturities = len(self.model.maturities)
        levels = _band_levels(alpha)
        return {name: order_statistic_quantile(level, sizes, dates, maturities) for name, level in levels.items()}

    def _require_suits(self, model: AffineSpreads, distance: str, dates: int) -> None:
        """Refuse a search that has another kind of model or distance, or a very different number of dates."""
        simulated = _describe_search(self.model, self.distance)
        requested = _describe_search(model, distance)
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


class EpisodeEnvelope(Envelope):
    """The evidence for bad quotes and market moves in clean simulated series, which sets a robust search's alarm line.

    For each series it keeps the greatest evidence at any date, and lesser ranks of it down to the median. The greatest
    alone sets the alarm line and the p-values. `sizes` and `curves` present the ranks in the form of a forward search:
    once the m dates with the least evidence are set aside, the least that remains is that of rank `dates` − m.

    To skip the simulation, pass it as `envelope=` to another `forward_search` that has the same kind of model, number
    of factors and of maturities, and between two thirds and one and a half times as many dates.

    Attributes:
        model: The robust model that the series were drawn from.
        dates: The number of dates with a spread in each series.
        units: The gains in log-likelihood that count as an evidence of 1, for a bad quote and for a move. Each is the
            95% quantile of a clean series' greatest gain of that kind.
    """

    _ranks: np.ndarray = eqx.field(kw_only=True)  # in falling order, down to 1 for the greatest evidence
    _evidence: np.ndarray = eqx.field(kw_only=True)  # one row a series and one column a rank

    # Declaring an inherited field as a ClassVar removes it from the dataclass, so that a property can derive it.
    sizes: ClassVar[np.ndarray]  # type: ignore[misc]
    curves: ClassVar[np.ndarray]  # type: ignore[misc]
    distance: ClassVar[str]  # type: ignore[misc]

    @property  # type: ignore[no-redef]
    def sizes(self) -> np.ndarray:  # type: ignore[override]
        """For each column of `curves`, `dates` less its rank."""
        return self.dates - self._ranks

    @property  # type: ignore[no-redef]
    def curves(self) -> np.ndarray:  # type: ignore[override]
        """The evidence in `units`, one row a series and one column a rank. The last column is the greatest."""
        return self._evidence

    @property  # type: ignore[no-redef]
    def distance(self) -> str:  # type: ignore[override]
        """Always "episodes"."""
        return EPISODES

    def _alarm_line(self, alpha: float) -> float:
        return critical_value(self._evidence[:, -1], alpha)

    def _p_value(self, evidence: float) -> float:
        """The probability that a clean series has this much evidence at some date."""
        return simulated_p_value(self._evidence[:, -1], evidence)

    def _simulated_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> _Columns:
        ranks = dates - sizes
        columns = {
            name: np.interp(-ranks, -self._ranks, np.quantile(self._evidence, level, axis=0))
            for name, level in _band_levels(alpha).items()
        }
        return columns | {"alarm": np.full(len(sizes), self._alarm_line(alpha))}

    def _order_statistic_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> _Columns:
        raise InputError("Under robust errors the distances have no order-statistic law. Use the simulated bands.")

    def _paragraphs(self) -> list[str]:
        name = type(self.model).__name__
        return [f"Envelope of {len(self._evidence):,} robust searches on {self.dates} dates simulated from {name}"]


def _band_levels(alpha: float) -> dict[str, float]:
    return {"lower": alpha / 2, "median": 0.5, "upper": 1 - alpha / 2}


def _describe_search(model: AffineSpreads, distance: str) -> str:
    name = type(model).__name__.removeprefix("Robust")
    statistic = "robust errors" if distance == EPISODES else f"the {distance} distance"
    return f"{name} with {plural(model.factors, 'factor')}, {len(model.maturities)} maturities and {statistic}"
