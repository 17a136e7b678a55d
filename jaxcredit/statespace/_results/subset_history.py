"""The record of any forward search, and the tables that are read from it."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import IdentificationWarning, JaxcreditWarning, plural
from jaxcredit.inference.internal import CleanedFit, format_table
from jaxcredit.statespace._kernels.search_problem import SearchTrace
from jaxcredit.statespace._results.envelope import SimulatedSearches
from jaxcredit.statespace._results.verdict import MISFIT, NONE, Verdict, VerdictKind


class SubsetHistory(CleanedFit):
    """The fields and tables of a `ForwardSearch`, whose docstring describes them. Its `fit` has a mask `subset`."""

    fit: Any
    verdict: VerdictKind
    p_value: float
    alpha: float
    envelope: SimulatedSearches
    distances: pd.DataFrame
    subsets: pd.DataFrame
    estimates: pd.DataFrame

    _if_none: ClassVar[str] = ""  # ends the finding when there are no outliers
    _if_misfit: ClassVar[str]  # the warning

    @property
    def outliers(self) -> pd.Index:
        """The dates that are declared outliers. There are none unless the verdict is "outliers"."""
        return self._has_data.index[self._outlier_mask()]

    @property
    def minimum_distance(self) -> pd.Series:
        """The least of the `distances` outside each subset, by subset size (equation 21 of Bellini and Riani)."""
        return self.distances.mask(self.subsets).iloc[:-1].min(axis=1).rename("minimum_distance")

    def entry_order(self) -> pd.DataFrame:
        """The dates in the order in which they joined the subset for good, so that the most outlying come last.

        In a robust search of spreads this is the order of their evidence.

        Returns:
            A table by `date`. `size` is the size of the subset from which the date stays in, `distance` is its entry in
            `distances` at the step before, and `outlier` says whether it is declared one.
        """
        subsets = self.subsets
        in_subset = subsets.loc[:, subsets.iloc[-1]]  # a date with no data never joins
        dates = in_subset.columns
        final_run_lengths = np.cumprod(in_subset.to_numpy()[::-1], axis=0).sum(axis=0)
        entry_steps = len(in_subset) - final_run_lengths
        distances = self.distances[dates].to_numpy()[np.maximum(entry_steps - 1, 0), np.arange(len(dates))]
        columns = {"size": in_subset.index[entry_steps], "distance": distances, "outlier": dates.isin(self.outliers)}
        return pd.DataFrame(columns, dates.rename("date")).sort_values(["size", "distance"])

    def episodes(self) -> pd.DataFrame:
        """The runs of consecutive outliers.

        One lasting jump can show as a long run. When the date of the jump is left out, the model still cannot explain
        the new level, so the next date looks like an outlier too.

        Returns:
            A table with one row a run. `start` and `end` are its first and last dates, `dates` is their number, and
            `largest_distance` is the greatest of their `distances` from the last subset before the outliers join.
        """
        has_data = self._has_data.to_numpy()
        dates = self._has_data.index[has_data]
        distances = self.distances.loc[self._clean_size].to_numpy()[has_data]
        rows = [
            (dates[first], dates[last], last - first + 1, distances[first : last + 1].max())
            for first, last in calendars.runs(self._outlier_mask()[has_data])
        ]
        return pd.DataFrame(rows, columns=["start", "end", "dates", "largest_distance"])

    @property
    @abstractmethod
    def _has_data(self) -> pd.Series:
        """Whether each date has any observation."""

    @property
    def _sizes(self) -> pd.Index:
        return self.subsets.index

    def _outlier_mask(self) -> np.ndarray:
        return ~self.fit.subset

    @property
    def _date_count(self) -> int:
        return int(self._has_data.sum())

    @property
    def _clean_size(self) -> int:
        """The last subset size before the outliers join."""
        return int(self._sizes[last_step_within(self._sizes, self._date_count - len(self.outliers))])

    def _finding(self) -> str:
        """The verdict in a sentence."""
        dates = self._date_count
        level = f"p = {self.p_value:.2g}, at a false-alarm rate of {self.alpha:.3g}"
        if self.verdict == NONE:
            return f"No outliers among the {dates:,} dates ({level}).{self._if_none}"
        if self.verdict == MISFIT:
            second_half = self.minimum_distance.loc[dates // 2 :]
            upper = self.envelope.bands(self.alpha, dates=dates)["upper"]
            share_above = (second_half > upper.reindex(second_half.index)).mean()
            return (
                f"The model does not fit ({level}). The minimum distance is above its band in {share_above:.0%} of the "
                "second half of the search, and no small set of dates explains that."
            )
        episodes = plural(len(self.episodes()), "episode")
        return f"{plural(len(self.outliers), 'outlier')} among the {dates:,} dates, in {episodes} ({level})."

    def _opening_paragraphs(self) -> list[str]:
        return [f"Forward search: {self._finding()}"]

    def _paragraphs(self) -> list[str]:
        episodes = format_table(self.episodes(), index=False) if len(self.outliers) else ""
        return [*self._opening_paragraphs(), episodes, *self.fit._paragraphs()]

    def _concerns(self) -> list[JaxcreditWarning]:
        misfit = [IdentificationWarning(self._if_misfit)] if self.verdict == MISFIT else []
        return [*misfit, *self.fit._concerns()]


def history_fields(trace: SearchTrace, verdict: Verdict, has_data: pd.Series, parameters: pd.Index) -> dict[str, Any]:
    """The fields of a `SubsetHistory` that a finished trace and its verdict give."""
    sizes = pd.Index(trace.subsets.sum(axis=1), name="size")
    return {
        "verdict": verdict.kind,
        "p_value": verdict.p_value,
        "distances": pd.DataFrame(np.where(has_data, trace.distances, np.nan), sizes, has_data.index),
        "subsets": pd.DataFrame(trace.subsets, sizes, has_data.index),
        "estimates": pd.DataFrame(trace.estimates, sizes, parameters).assign(log_likelihood=trace.log_likelihood),
    }


def last_step_within(sizes: np.ndarray | pd.Index, dates: float) -> int:
    """The last step whose subset has no more than this many dates; or the first step, if all have more."""
    return max(int(np.searchsorted(sizes, dates, side="right")) - 1, 0)
