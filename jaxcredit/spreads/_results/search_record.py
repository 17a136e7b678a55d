"""What can be read from a finished forward search."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import IdentificationWarning, InputError, JaxcreditWarning, plural
from jaxcredit.inference._results.fit import CleanedFit
from jaxcredit.inference._results.result import as_text
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._kernels.description import curves_along
from jaxcredit.spreads._results.envelope import Envelope
from jaxcredit.spreads._results.spread_fit import SpreadFit
from jaxcredit.spreads._results.verdict import MISFIT, NONE

_YEARS = tuple(range(1, 11))


class SearchRecord(CleanedFit):
    """The fields and tables of a `ForwardSearch`."""

    fit: SpreadFit
    verdict: str
    p_value: float
    alpha: float
    envelope: Envelope
    distances: pd.DataFrame
    subsets: pd.DataFrame
    estimates: pd.DataFrame
    _step: int
    _seed: int

    @property
    def outliers(self) -> pd.Index:
        """The dates declared outliers; none unless the verdict is "outliers"."""
        return self.fit.spreads.index[~self.fit.subset]

    @property
    def minimum_distance(self) -> pd.Series:
        """The least distance outside each subset (21)."""
        return self.distances.mask(self.subsets).iloc[:-1].min(axis=1).rename("minimum_distance")

    def entry_order(self) -> pd.DataFrame:
        """The dates in the order in which they joined the subset for good, with their distance just before."""
        inside = self.subsets.loc[:, self.subsets.iloc[-1]]
        step = len(inside) - np.cumprod(inside.to_numpy()[::-1], axis=0).sum(axis=0)
        before = self.distances[inside.columns].to_numpy()[np.maximum(step - 1, 0), np.arange(inside.shape[1])]
        columns = {"size": inside.index[step], "distance": before, "outlier": inside.columns.isin(self.outliers)}
        return pd.DataFrame(columns, inside.columns.rename("date")).sort_values(["size", "distance"])

    def episodes(self) -> pd.DataFrame:
        """Runs of consecutive outliers. A lasting jump shows as a run: leaving out its day hands it to the next."""
        quoted = self.fit._data.quoted
        dates, distance = self.fit.spreads.index[quoted], self.distances.loc[self._clean_size].to_numpy()[quoted]
        rows = [
            (dates[first], dates[last], last - first + 1, distance[first : last + 1].max())
            for first, last in calendars.runs(~self.fit.subset[quoted])
        ]
        return pd.DataFrame(rows, columns=["start", "end", "dates", "largest_distance"])

    def intensity_curves(self, maturities: Any = _YEARS, *, recovery: float = 0.0, date: Any = None) -> pd.DataFrame:
        """The mean intensity to each maturity, one row for each subset from half the dates up to the clean sample.

        Each row is that subset's model at the mean of its smoothed factors, or at those of `date`. The intensity is
        the spread over 1 − recovery; the paper has no recovery.
        """
        years = np.atleast_1d(as_floats(maturities, "maturities"))
        if not 0 <= recovery < 1 or not (years > 0).all():
            raise InputError(f"recovery must be from 0 to below 1, and maturities positive; got {recovery}, {years}.")
        index, sizes = self.fit.spreads.index, self.subsets.index
        steps = sizes[(sizes >= min(sizes[-1] // 2, self._clean_size)) & (sizes <= self._clean_size)]
        spreads, gaps = self.fit._data.arrays()
        subsets = pad(self.subsets.loc[steps].to_numpy().T, False).T
        weights = subsets / subsets.sum(axis=1, keepdims=True)
        if date is not None:
            if (position := index.get_indexer([date])[0]) < 0:
                raise InputError(
                    f"{date} is not a date of the spreads, which run {calendars.span(index[0], index[-1])}."
                )
            subsets = np.broadcast_to(pad(self.fit.subset, False), subsets.shape)  # so that the date's own quotes count
            weights = np.broadcast_to(np.arange(len(spreads)) == position, subsets.shape).astype(float)
        rows = np.minimum(np.arange(padded_length(len(steps))), len(steps) - 1)
        along = (self.estimates.loc[steps].to_numpy()[rows], subsets[rows], weights[rows])
        curves = np.asarray(curves_along(self.model, along, spreads, gaps, years))[: len(steps)]
        return pd.DataFrame(curves / (1 - recovery), steps, pd.Index(years, name="maturity"))

    def term_structure(self, maturities: Any = _YEARS, *, recovery: float = 0.0, date: Any = None) -> pd.DataFrame:
        """The lowest, median and highest of `intensity_curves`, and the default probabilities that they give."""
        curves = self.intensity_curves(maturities, recovery=recovery, date=date)
        table = pd.DataFrame({"lower": curves.min(), "median": curves.median(), "upper": curves.max()})
        return table.join(-np.expm1(-table.mul(table.index, axis=0)).add_prefix("default_probability_"))

    @property
    def _clean_size(self) -> int:
        """The last subset size before the outliers."""
        sizes = self.subsets.index
        return int(sizes[max(sizes.searchsorted(sizes[-1] - len(self.outliers), side="right") - 1, 0)])

    def _finding(self) -> str:
        dates, level = self.subsets.index[-1], f"p = {self.p_value:.2g}, at a false-alarm rate of {self.alpha:.3g}"
        if self.verdict == NONE:
            return f"No outliers among the {dates:,} dates ({level})."
        if self.verdict == MISFIT:
            upper = self.envelope.bands(self.alpha, dates=int(dates))["upper"]
            above = (
                self.minimum_distance.loc[dates // 2 :] > upper.reindex(self.subsets.index[:-1]).loc[dates // 2 :]
            ).mean()
            return (
                f"The model does not fit ({level}). The minimum distance is above its band in {above:.0%} of the "
                "second half of the search, and no small set of dates explains that."
            )
        episodes = plural(len(self.episodes()), "episode")
        return f"{plural(len(self.outliers), 'outlier')} among the {dates:,} dates, in {episodes} ({level})."

    def _paragraphs(self) -> list[str]:
        episodes = as_text(self.episodes(), index=False) if len(self.outliers) else ""
        return [f"Forward search: {self._finding()}", episodes, *self.fit._paragraphs()]

    def _concerns(self) -> list[JaxcreditWarning]:
        misfit = IdentificationWarning(
            "The model does not fit these spreads, so no date is declared an outlier and the estimates use them all. "
            "Try more factors, the other model, or a shorter window."
        )
        return [*([misfit] if self.verdict == MISFIT else []), *self.fit._concerns()]
