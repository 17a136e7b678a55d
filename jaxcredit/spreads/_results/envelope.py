"""What clean simulated series give: `Envelope` for the paper's search, and `EpisodeEnvelope` for the robust one."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxcredit._base.errors import InputError, plural
from jaxcredit.spreads._model.affine import AffineSpreads
from jaxcredit.statespace.internal import BandColumns, SimulatedSearches, band_levels, critical_value, simulated_p_value

EPISODES = "episodes"  # the `distance` of a robust search's envelope


class Envelope(SimulatedSearches):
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
    units: tuple[float, ...] = ()

    def _count_cells(self) -> int:
        return len(self.model.maturities)

    def _describe_search(self, model: AffineSpreads, distance: str) -> str:
        name = type(model).__name__.removeprefix("Robust")
        statistic = "robust errors" if distance == EPISODES else f"the {distance} distance"
        return f"{name} with {plural(model.factors, 'factor')}, {len(model.maturities)} maturities and {statistic}"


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

    def _simulated_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> BandColumns:
        ranks = dates - sizes
        columns = {
            name: np.interp(-ranks, -self._ranks, np.quantile(self._evidence, level, axis=0))
            for name, level in band_levels(alpha).items()
        }
        return columns | {"alarm": np.full(len(sizes), self._alarm_line(alpha))}

    def _order_statistic_bands(self, alpha: float, sizes: np.ndarray, dates: int) -> BandColumns:
        raise InputError("Under robust errors the distances have no order-statistic law. Use the simulated bands.")

    def _paragraphs(self) -> list[str]:
        name = type(self.model).__name__
        return [f"Envelope of {len(self._evidence):,} robust searches on {self.dates} dates simulated from {name}"]
