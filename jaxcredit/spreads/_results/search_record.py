"""What can be read from a finished forward search."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.date_arguments import read_date
from jaxcredit._base.errors import DataWarning, IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit.inference.internal import CleanedFit, format_table
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._kernels.description import curves_along, curves_at
from jaxcredit.spreads._results.envelope import Envelope
from jaxcredit.spreads._results.events import TOO_EARLY, sort_outliers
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
    _events: tuple[pd.DataFrame, pd.DataFrame, np.ndarray] | None = None  # of a search under robust errors
    _asked: str = "paper"  # its option `errors`
    _objection: str = ""  # to the paper's errors

    @property
    def errors(self) -> str:
        """The errors that the search used: "paper" or "robust"."""
        return self.fit.errors

    @property
    def bad_quotes(self) -> pd.DataFrame:
        """Quotes that came and left: `date`, `maturity`, `size`, a `suggested` value, and the `quote`."""
        return (self._events or sort_outliers(self.fit, self.p_value))[0]

    @property
    def market_moves(self) -> pd.DataFrame:
        """Real moves: `start`, `end`, the mean `size`, the `maturity` that moved most and its `largest` move.

        `p_value` is the chance of one as strong anywhere in a clean series; under robust errors large jumps are listed
        even where heavy tails explain them. `status` is "lasting"; "reversed" for a surge that rose and fell back,
        whose size is that of its peak; or "too early to tell" for a jump in the last five dates, which is followed but
        may yet prove a bad quote.
        """
        return (self._events or sort_outliers(self.fit, self.p_value))[1]

    @property
    def cleaned(self) -> pd.DataFrame:
        """The spreads with each bad quote at its suggested value."""
        suggested = self.bad_quotes.pivot(index="date", columns="maturity", values="suggested")
        return suggested.reindex_like(self.fit.spreads).fillna(self.fit.spreads)

    def forecast(self, steps: int = 10, *, alpha: float = 0.05, lasting: bool = True) -> pd.DataFrame:
        """The fit's forecast. `lasting=False` gives the other reading of a jump that it is too early to tell."""
        return (self.fit if lasting else self._before_doubt()).forecast(steps, alpha=alpha)

    @property
    def outliers(self) -> pd.Index:
        """The dates declared outliers; none unless the verdict is "outliers"."""
        return self.fit.spreads.index[self._outlying]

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
            for first, last in calendars.runs(self._outlying[quoted])
        ]
        return pd.DataFrame(rows, columns=["start", "end", "dates", "largest_distance"])

    def intensity_curves(self, maturities: Any = _YEARS, *, recovery: float = 0.0, date: Any = None) -> pd.DataFrame:
        """The mean intensity to each maturity, one row for each subset from half the dates up to the clean sample.

        Each row is that subset's model at the mean of its smoothed factors, or at those of `date`. The intensity is
        the spread over 1 − recovery; the paper has no recovery. Errors that persist are part of the curve, interpolated
        between maturities.
        """
        years = np.atleast_1d(as_floats(maturities, "maturities"))
        if not 0 <= recovery < 1 or not (years > 0).all():
            raise InputError(f"recovery must be from 0 to below 1, and maturities positive; got {recovery}, {years}.")
        index, sizes = self.fit.spreads.index, self.subsets.index
        steps = sizes[(sizes >= min(sizes[-1] // 2, self._clean_size)) & (sizes <= self._clean_size)]
        if isinstance(date, str | int) and calendars.is_dated(index):
            date = read_date(date)
            date = date.to_period(index.freq) if isinstance(index, pd.PeriodIndex) else date.tz_localize(index.tz)
        if date is not None and (position := index.get_indexer([date])[0]) < 0:
            raise InputError(f"{date} is not a date of the spreads, which run {calendars.span(index[0], index[-1])}.")
        if self.errors == "robust":
            used = (
                self.subsets.loc[steps].to_numpy()
                if date is None
                else np.tile(np.arange(len(index)) == position, (len(steps), 1))
            )
            found, weights = self.fit._followed().after, used / used.sum(axis=1, keepdims=True)
            factors, curves = (weights @ each[: len(index)] for each in (found.state, found.curve))
            curves = self._through(factors, curves, years)
        elif date is not None and self.fit._moved_on is not None and position >= self.fit._moved_on:
            state, shift = self.fit._last_state()
            factors = np.tile(state.mean, (len(steps), 1))
            curves = self._through(
                factors, curves_at(self.model, factors, self.fit.spreads.columns.to_numpy()) + shift, years
            )
        else:
            curves = self._curves_along(steps, years, None if date is None else position)
        return pd.DataFrame(curves / (1 - recovery), steps, pd.Index(years, name="maturity"))

    def _through(self, factors: np.ndarray, curves: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The model's curves at `years`, moved so as to pass through the given ones at the quoted maturities."""
        quoted = self.fit.spreads.columns.to_numpy()
        errors = np.asarray(curves) - np.asarray(curves_at(self.model, factors, quoted))
        return np.asarray(curves_at(self.model, factors, years)) + [np.interp(years, quoted, row) for row in errors]

    def _curves_along(self, steps: pd.Index, years: np.ndarray, position: int | None) -> np.ndarray:
        spreads, gaps = self.fit._data.arrays()
        subsets = pad(self.subsets.loc[steps].to_numpy().T, False).T
        weights = subsets / subsets.sum(axis=1, keepdims=True)
        if position is not None:
            subsets = np.broadcast_to(pad(self.fit.subset, False), subsets.shape)  # so that the date's own quotes count
            weights = np.broadcast_to(np.arange(len(spreads)) == position, subsets.shape).astype(float)
        rows = np.minimum(np.arange(padded_length(len(steps))), len(steps) - 1)
        along = (self.estimates.loc[steps].to_numpy()[rows], subsets[rows], weights[rows])
        return np.asarray(curves_along(self.model, along, spreads, gaps, years))[: len(steps)]

    def term_structure(self, maturities: Any = _YEARS, *, recovery: float = 0.0, date: Any = None) -> pd.DataFrame:
        """The lowest, median and highest of `intensity_curves`, and the default probabilities that they give."""
        curves = self.intensity_curves(maturities, recovery=recovery, date=date)
        table = pd.DataFrame({"lower": curves.min(), "median": curves.median(), "upper": curves.max()})
        if (negative := table["median"] < 0).any():
            warn(
                DataWarning(
                    f"The {'typical' if date is None else calendars.iso(date)} intensity is negative at "
                    f"{listing(map(tenor_name, table.index[negative]), 10)}, so those default probabilities are "
                    "negative too, and mean nothing."
                )
            )
        return table.join(-np.expm1(-table.mul(table.index, axis=0)).add_prefix("default_probability_"))

    @property
    def _outlying(self) -> np.ndarray:
        return ~self.fit.subset if self._events is None else self._events[2]

    def _doubtful_from(self) -> int | None:
        """The row of a jump that it is too early to tell."""
        starts = self.market_moves.loc[lambda moves: moves["status"] == TOO_EARLY, "start"]
        return self.fit.spreads.index.get_loc(starts.iloc[0]) if len(starts) else None

    def _before_doubt(self) -> SpreadFit:
        if (row := self._doubtful_from()) is None:
            return self.fit
        return dataclasses.replace(
            self.fit, subset=self.fit.subset & (np.arange(len(self.fit.subset)) < row), _moved_on=None
        )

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

    def _choice(self) -> str:
        if not self._objection:
            return ""
        return (
            f"The paper's model does not describe these spreads: {self._objection}. The search allows for errors that "
            "persist, heavy tails and changing volatility instead."
        )

    def _paragraphs(self) -> list[str]:
        episodes = format_table(self.episodes(), index=False) if len(self.outliers) else ""
        return [f"Forward search: {self._finding()}", self._choice(), episodes, *self.fit._paragraphs()]

    def _concerns(self) -> list[JaxcreditWarning]:
        misfit = IdentificationWarning(
            "The model does not fit these spreads, so no date is declared an outlier and the estimates use them all. "
            "Try --errors robust, more factors, the other model, or a shorter window."
        )
        return [*([misfit] if self.verdict == MISFIT else []), *self.fit._concerns()]
