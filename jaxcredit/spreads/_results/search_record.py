"""The record of the paper's forward search, and the tables that are read from it.

`ForwardSearch` adds `update`, which needs the analyses. The robust search keeps a record of its own (`EpisodeRecord`),
and shares this one's public methods.
"""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.date_arguments import read_date
from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._curves.horizon_forecasts import Method
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.spreads._kernels.derived import SubsetFits, curves_along_search, curves_at
from jaxcredit.spreads._model.robust import ErrorsKind, ErrorsOption
from jaxcredit.spreads._results.envelope import Envelope
from jaxcredit.spreads._results.events import TOO_EARLY, EventTables
from jaxcredit.spreads._results.outlier_kinds import sort_outliers
from jaxcredit.spreads._results.spread_fit import SpreadFit
from jaxcredit.statespace.internal import SubsetHistory

_YEARS = tuple(range(1, 11))  # the maturities of the paper's intensity curves


class SearchRecord(SubsetHistory):
    """The fields and tables of a `ForwardSearch`, whose docstring describes the public fields."""

    fit: SpreadFit
    envelope: Envelope
    # The options that an update needs again.
    _step: int
    _seed: int
    _requested_errors: ErrorsOption

    _if_none: ClassVar[str] = " No quote looks wrong, so take the changes as real."
    _if_misfit: ClassVar[str] = (
        "The model does not fit these spreads, so no date is declared an outlier and the estimates use them all. "
        "Try --errors robust, more factors, the other model, or a shorter window."
    )

    @property
    def errors(self) -> ErrorsKind:
        """The pricing errors that the search used, "paper" (independent and normal) or "robust"."""
        return self.fit.errors

    @property
    def bad_quotes(self) -> pd.DataFrame:
        """The quotes that left the curve and came back, one row a quote.

        The columns are `date`; `maturity`, in years; `size`, the estimated error; `suggested`, the quote less that
        error; and `quote`, as it was given. The last three are decimals a year.
        """
        return self._event_tables().bad_quotes

    @property
    def market_moves(self) -> pd.DataFrame:
        """The unusual moves that are real, one row a move.

        The columns are:

        - `start` and `end`, its first and last dates.
        - `size`, the change from the date before `start`, averaged over the maturities, as a decimal a year.
        - `maturity`, the one that moved most, in years; and `largest`, its change.
        - `p_value`, the probability of so strong a move anywhere in a clean series. Under robust errors a large jump is
          listed even where heavy tails explain it, so this can be large. The paper's search gives its own p-value.
        - `status`, which is "lasting"; or "reversed" for a surge that rose and fell back, whose size is that at its
          peak; or "too early to tell" for a jump in the last five dates, which may yet prove to be a bad quote.
        """
        return self._event_tables().market_moves

    @property
    def cleaned(self) -> pd.DataFrame:
        """The spreads by date and maturity, in decimals a year, with each bad quote at its suggested value."""
        suggested = self.bad_quotes.pivot(index="date", columns="maturity", values="suggested")
        return suggested.reindex_like(self.fit.spreads).fillna(self.fit.spreads)

    @untraced(USE_METHODS)
    def forecast(
        self, steps: int = 10, *, alpha: float = 0.05, lasting: bool = True, method: Method = "recommended"
    ) -> pd.DataFrame:
        """Forecast the coming quotes, noise included, from the fit without the bad quotes.

        The forecast follows a market move. Only with `errors="paper"` does it ignore every outlier, as the paper does.

        Args:
            steps: The number of dates to forecast, each one usual gap after the last.
            alpha: The probability that a quote falls outside its interval.
            lasting: How to treat a jump whose status is "too early to tell". True takes it as real. False takes it as
                a bad quote, and forecasts from the dates before it.
            method: "model" gives the robust model's own intervals on every date. On real spreads they are too narrow.

        Returns:
            A table by date and maturity (in years), with the columns `mean`, `lower` and `upper`, in decimals a year.
        """
        fit = self.fit if lasting else self._fit_before_late_jump()
        return fit.forecast(steps, alpha=alpha, method=method)

    @untraced(USE_METHODS)
    def intensity_curves(
        self, maturities: ArrayLike = _YEARS, *, recovery: float = 0.0, date: Hashable | None = None
    ) -> pd.DataFrame:
        """The mean default intensity to each maturity, as each subset of the dates estimates it.

        The intensity is the model's spread over 1 − recovery. In the paper's search each subset has its own parameters,
        and the curve is at the mean of its smoothed factors. Under robust errors there is one model, and the curve is
        the mean of the subset's filtered curves, with their persistent errors interpolated between the maturities.

        Args:
            maturities: In years. They need not be the quoted ones.
            recovery: The share of face value recovered at default, from 0 to below 1. The paper has none.
            date: Use this date's factors in place of their mean. It is a label of the spreads, or text such as
                "2024-03-01".

        Returns:
            A table in decimals a year, with one column a `maturity`, and one row for each subset `size` from half the
            dates to the last subset before the outliers join.

        Raises:
            InputError: If `date` is not one of the spreads' dates.
        """
        years = np.atleast_1d(as_floats(maturities, "maturities"))
        if not 0 <= recovery < 1 or not (years > 0).all():
            raise InputError(f"recovery must be from 0 to below 1, and maturities positive; got {recovery}, {years}.")
        smallest = min(self._date_count // 2, self._clean_size)
        sizes = self._sizes[(self._sizes >= smallest) & (self._sizes <= self._clean_size)]
        row = None if date is None else _row_of(date, self.fit.spreads.index)
        spreads = self._subset_curves(sizes, years, row)
        return pd.DataFrame(spreads / (1 - recovery), sizes, pd.Index(years, name="maturity"))

    @untraced(USE_METHODS)
    def term_structure(
        self, maturities: ArrayLike = _YEARS, *, recovery: float = 0.0, date: Hashable | None = None
    ) -> pd.DataFrame:
        """The range of the `intensity_curves` along the search, and the default probabilities that they give.

        The range shows how much the curve depends on which dates are used. It is not a confidence interval.

        Args:
            maturities: In years. They need not be the quoted ones.
            recovery: The share of face value recovered at default, from 0 to below 1. The paper has none.
            date: Give this date's curve in place of the typical one. It is a label of the spreads, or text such as
                "2024-03-01".

        Returns:
            A table by `maturity`. `lower`, `median` and `upper` are the least, the median and the greatest mean
            intensity, in decimals a year. `default_probability_lower`, `default_probability_median` and
            `default_probability_upper` are 1 − exp(−maturity × intensity), the risk-neutral probability of default by
            that maturity.

        Raises:
            InputError: If `date` is not one of the spreads' dates.
        """
        curves = self.intensity_curves(maturities, recovery=recovery, date=date)
        intensities = pd.DataFrame({"lower": curves.min(), "median": curves.median(), "upper": curves.max()})
        negative = intensities.index[intensities["median"] < 0]
        if len(negative):
            which = "typical" if date is None else calendars.iso(date)
            warn(
                DataWarning(
                    f"The {which} intensity is negative at {listing(map(tenor_name, negative), 10)}, so those default "
                    "probabilities are negative too, and mean nothing."
                )
            )
        probabilities = -np.expm1(-intensities.mul(intensities.index, axis=0))
        return intensities.join(probabilities.add_prefix("default_probability_"))

    # The robust search replaces the next two.

    def _event_tables(self) -> EventTables:
        return sort_outliers(self.fit, self.p_value)

    def _subset_curves(self, sizes: pd.Index, years: np.ndarray, row: int | None) -> np.ndarray:
        """The spreads at `years` for the subsets of these sizes: on one `row`, or else their mean over the subset."""
        moved_on = self.fit._moved_on
        if row is None or moved_on is None or row < moved_on:
            return self._smoothed_curves(sizes, years, row)
        # No subset has seen this move, so each takes the curve that the forecast starts from.
        origin = self.fit._forecast_origin()
        factors = np.tile(origin.factors.mean, (len(sizes), 1))
        return self._curves_through(factors, self.fit._curves_at_quoted_maturities(factors) + origin.shift, years)

    def _smoothed_curves(self, sizes: pd.Index, years: np.ndarray, row: int | None) -> np.ndarray:
        spreads, gaps = self.fit._data.arrays()
        subsets = pad(self.subsets.loc[sizes].to_numpy().T, False).T
        if row is None:
            weights = subsets / subsets.sum(axis=1, keepdims=True)
        else:
            subsets = np.broadcast_to(pad(self.fit.subset, False), subsets.shape)  # so that the date's own quotes count
            weights = np.broadcast_to(np.arange(len(spreads)) == row, subsets.shape).astype(float)
        steps = np.minimum(np.arange(padded_length(len(sizes))), len(sizes) - 1)  # the last repeats, as padding
        fits = SubsetFits(self.estimates.loc[sizes].to_numpy()[steps], subsets[steps], weights[steps])
        return np.asarray(curves_along_search(self.model, fits, spreads, gaps, years))[: len(sizes)]

    def _curves_through(self, factors: np.ndarray, quoted_curves: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The model's curves at `years`, moved so as to pass through `quoted_curves` at the quoted maturities."""
        quoted_years = self.fit.spreads.columns.to_numpy()
        errors = quoted_curves - self.fit._curves_at_quoted_maturities(factors)
        interpolated_errors = [np.interp(years, quoted_years, curve) for curve in errors]
        return np.asarray(curves_at(self.model, factors, years)) + interpolated_errors

    def _late_jump_date(self) -> Hashable | None:
        """The date of the first jump whose status is "too early to tell", if there is one."""
        moves = self.market_moves
        starts = moves.loc[moves["status"] == TOO_EARLY, "start"]
        return starts.iloc[0] if len(starts) else None

    def _fit_before_late_jump(self) -> SpreadFit:
        """The same model, filtered only through the dates before such a jump."""
        date = self._late_jump_date()
        if date is None:
            return self.fit
        dates = self.fit.spreads.index
        before_jump = np.arange(len(dates)) < dates.get_loc(date)
        return dataclasses.replace(self.fit, subset=self.fit.subset & before_jump, _moved_on=None)

    @property
    def _has_data(self) -> pd.Series:
        return pd.Series(self.fit._data.quoted, self.fit.spreads.index)


def _row_of(date: Hashable, dates: pd.Index) -> int:
    if isinstance(date, str | int) and calendars.is_dated(dates):
        timestamp = read_date(date)
        date = timestamp.to_period(dates.freq) if isinstance(dates, pd.PeriodIndex) else timestamp.tz_localize(dates.tz)
    (row,) = dates.get_indexer([date])
    if row < 0:
        raise InputError(f"{date} is not a date of the spreads, which run {calendars.span(dates[0], dates[-1])}.")
    return row
