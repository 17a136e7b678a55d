"""The record of the robust search: one fit, the evidence at each date, and the bad quotes and moves that it found.

This search grows no subsets. Yet its result is a `ForwardSearch`, so `distances`, `subsets` and `estimates` are derived
from the record when they are asked for, by ranking the dates on their evidence.
"""

from typing import ClassVar

import numpy as np
import pandas as pd

from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._results.envelope import EpisodeEnvelope
from jaxcredit.spreads._results.events import EventTables
from jaxcredit.spreads._results.search_record import SearchRecord
from jaxcredit.statespace.internal import default_step, subset_sizes


def ranking_sizes(data: SpreadData) -> np.ndarray:
    """The numbers of dates at which a ranking by evidence is tabulated: from half of them to all."""
    return subset_sizes(data.quoted_count // 2, data.quoted_count, default_step(len(data.spreads)))


class EpisodeRecord(SearchRecord):
    """The fields and tables of an `EpisodeSearch`, whose docstring describes the public fields."""

    envelope: EpisodeEnvelope
    _evidence: pd.Series  # by date, in the envelope's units; NaN on a date with no spread
    _is_outlier: np.ndarray  # by date: part of a bad quote, or of a move whose p-value is at most alpha
    _bad_quotes: pd.DataFrame
    _market_moves: pd.DataFrame
    _rejection_reason: str  # why "auto" gave up the paper's errors; empty if it never tried them

    # Declaring an inherited field as a ClassVar removes it from the dataclass, so that a property can derive it.
    distances: ClassVar[pd.DataFrame]  # type: ignore[misc]
    subsets: ClassVar[pd.DataFrame]  # type: ignore[misc]
    estimates: ClassVar[pd.DataFrame]  # type: ignore[misc]
    _step: ClassVar[None] = None  # type: ignore[assignment, misc]  # this search takes no steps

    @property  # type: ignore[no-redef]
    def distances(self) -> pd.DataFrame:
        """The evidence that each date is part of a bad quote or a move, in the `units` of the envelope.

        There is one column a date, and one row a subset size. All the rows are the same.
        """
        sizes = self._sizes
        return pd.DataFrame(np.tile(self._evidence, (len(sizes), 1)), sizes, self._evidence.index)

    @property  # type: ignore[no-redef]
    def subsets(self) -> pd.DataFrame:
        """For each size m (a row), whether each date (a column) is among the m with the least evidence."""
        sizes = self._sizes
        ranks = self._evidence.rank(method="first").to_numpy()
        return pd.DataFrame(ranks <= sizes.to_numpy()[:, None], sizes, self._evidence.index)

    @property  # type: ignore[no-redef]
    def estimates(self) -> pd.DataFrame:
        """The parameters and the `log_likelihood` of `fit`, repeated in one row for each subset size."""
        sizes = self._sizes
        return pd.DataFrame([self.fit.params] * len(sizes), sizes).assign(log_likelihood=self.fit.log_likelihood)

    @property
    def _sizes(self) -> pd.Index:
        return pd.Index(ranking_sizes(self.fit._data), name="size")

    def _outlier_mask(self) -> np.ndarray:
        return self._is_outlier

    def _event_tables(self) -> EventTables:
        return EventTables(self._bad_quotes, self._market_moves)

    def _subset_curves(self, sizes: pd.Index, years: np.ndarray, row: int | None) -> np.ndarray:
        """The filtered curve at `years`: on one `row`, or else its mean over each subset."""
        dates = len(self._evidence)
        if row is None:
            averaged = self.subsets.loc[sizes].to_numpy()
        else:
            averaged = np.tile(np.arange(dates) == row, (len(sizes), 1))
        weights = averaged / averaged.sum(axis=1, keepdims=True)
        filtered = self.fit._robust_history().filtered
        return self._curves_through(weights @ filtered.state[:dates], weights @ filtered.curve[:dates], years)

    def _opening_paragraphs(self) -> list[str]:
        return [f"Search for bad quotes and market moves: {self._finding()}", self._why_robust()]

    def _why_robust(self) -> str:
        """Why the search did not use the paper's errors; empty if the user chose so."""
        if not self._rejection_reason:
            return ""
        return (
            "The paper's model, whose pricing errors are independent and normal, does not describe these spreads: "
            f"{self._rejection_reason}. So the search uses robust errors, which can persist, have heavy tails and "
            "change in scale."
        )
