"""The events found in a panel, and the fit without them."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import ConvergenceWarning, DataWarning, IdentificationWarning, JaxcreditWarning, listing
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.inference.internal import CleanedFit, format_table
from jaxcredit.panel._data.alignment import RegressorsLike
from jaxcredit.panel._kernels.event_statistics import KINDS, patterns_of
from jaxcredit.panel._results import findings
from jaxcredit.panel._results.panel_fit import PanelFit

MARKET_COLUMNS = ["date", "type", "size", "t", "p_value", "note"]
FIRST_DATE_NOTE = "first date: a spike here is the same as a shift on the next"
LAST_DATE_NOTE = "last date: the types cannot be told apart"

_ROWS_IN_SUMMARY = 20
# More events than both of these are hardly separate incidents.
_MANY_EVENTS = 20
_MANY_EVENTS_SHARE = 0.005  # of the cells. The paper's simulation plants at most half as many


class Detection(CleanedFit):
    """The events of each unit, and the panel without them.

    `params`, `std_errors` and the other figures of a fit are those of `fit`, the fit without the events.

    Attributes:
        fit: The fit to the cleaned series.
        raw_fit: The same model, fitted to the series as given.
        events: One row an event, by `unit` and `date`. The `type` is "AO" for a spike, "IO" for a shock, "LS" for a
            level shift or "TC" for a temporary change. The `size` is its effect on its own date, in the units of the
            series, and `t` is the size over its standard error. `runner_up` is the type that fits next best on that
            date, and `runner_up_t` is that type's t. A `note` says if the type is in doubt. The `p_value` is the
            probability of so large a t anywhere in a panel that has no events, and whose tails are as heavy as this
            one's.
        effects: What the events add to the series, by date and unit. With `cleaned` it adds up to the series as given.
        critical_value: The least absolute t of an event.
        orders: If the order was chosen automatically, one row for each order (`p`, `q`) fitted to the cleaned series,
            with its `log_likelihood`, `mse`, `aic`, `bic` and whether it `converged`. Otherwise None.
        factors: The number of common factors that the search took out.
    """

    fit: PanelFit
    raw_fit: PanelFit
    events: pd.DataFrame
    effects: pd.DataFrame
    critical_value: float
    orders: pd.DataFrame | None
    _settled: bool  # whether the search's rounds came to agree
    _crowded: tuple[Hashable, ...]  # the units that have more events than the search could hold
    factors: int = 0
    # A detection that was saved in format 1 has neither of the next two.
    _market: pd.DataFrame | None = None
    _tails: tuple[float, float] | None = None  # the innovations' degrees of freedom, and `expected_events`
    _rejection_reason: str = ""  # why a test rejected the paper's errors

    @property
    def errors(self) -> Literal["paper", "robust"]:
        """The errors that the search assumed: "paper" or "robust"."""
        return self.fit.errors

    @property
    def market_events(self) -> pd.DataFrame:
        """The dates on which most units moved, one row each. Only a search under robust errors finds them.

        The columns are `date`, `type`, the median unit's `size` in the units of the series, `t`, `p_value` and `note`.
        These moves are not taken out of `cleaned`.
        """
        if self._market is None:
            return self.events[:0].reindex(columns=MARKET_COLUMNS)
        return self._market

    @property
    def expected_events(self) -> float:
        """How many events chance alone would give, with tails as heavy as this panel's. NaN if saved in format 1."""
        if self._tails is None:
            return np.nan
        _, expected_events = self._tails
        return expected_events

    def ranked(self) -> pd.DataFrame:
        """The events in order of significance.

        Returns:
            The rows and columns of `events`, with the smallest p-value first. Ties go to the largest absolute t.
        """
        keys = self.events.reindex(columns=["p_value"])  # format 1 has no p-values
        keys["minus_absolute_t"] = -self.events["t"].abs()
        return self.events.loc[keys.sort_values(["p_value", "minus_absolute_t"]).index].reset_index(drop=True)

    @property
    def cleaned(self) -> pd.DataFrame:
        """The series less the `effects` of their events, with one row a date and one column a unit."""
        return self.fit.series

    def table(self) -> pd.DataFrame:
        """The estimates without the events, beside those from the series as given.

        Returns:
            One row a `parameter`. The cleaned fit gives the `estimate`, its `std_error`, the `sandwich_error`, which
            allows for correlated units, and a `flag` if the parameter is fixed, on a bound or unidentified. The raw fit
            gives `raw_estimate` and `raw_std_error`.
        """
        raw = self.raw_fit.table()[["estimate", "std_error"]]
        return self.fit.table().join(raw.add_prefix("raw_"))

    @untraced(USE_METHODS)
    def forecast(self, steps: int = 10, regressors: RegressorsLike = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast every unit: the cleaned fit's forecast, plus what remains of each event.

        A level shift remains in full, and a shock fades. The interval is normal, and does not allow for future events.

        Args:
            steps: The number of dates to forecast, up to 10,000.
            regressors: The future values of every regressor of the fit, with one row a step: a Series, a DataFrame, an
                array, or a mapping from each name to its values. None if the fit has no regressors.
            alpha: The interval misses with this probability.

        Returns:
            One row for each future date and `unit`. The columns are the `mean`, and the `lower` and `upper` bounds of
            the interval, all in the units of the series.

        Raises:
            InputError: If a regressor lacks a future value.
        """
        forecast = self.fit.forecast(steps, regressors, alpha=alpha)
        return forecast.add(self._future_effects(steps).ravel(), axis=0)

    def _future_effects(self, steps: int) -> np.ndarray:
        """By step and unit."""
        length, units = self.effects.shape
        patterns = np.asarray(patterns_of(self.model, length + steps, len(KINDS)))
        effects = np.zeros((steps, units))
        for event in self.events.itertuples(index=False):
            first_lag = length - self.effects.index.get_loc(event.date)
            pattern = patterns[KINDS.index(event.type), first_lag : first_lag + steps]
            effects[:, self.effects.columns.get_loc(event.unit)] += event.size * pattern
        return effects

    def _paragraphs(self) -> list[str]:
        paragraphs = [findings.events_finding(self)]
        if len(self.events):
            paragraphs.append(format_table(self.ranked()[:_ROWS_IN_SUMMARY], index=False))
        paragraphs.append(findings.significance_finding(self))
        if len(self.market_events):
            paragraphs.append(f"Market events\n{format_table(self.market_events[:_ROWS_IN_SUMMARY], index=False)}")
        fit_heading, *_ = self.fit._paragraphs()
        return [*paragraphs, findings.errors_finding(self), fit_heading, format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = self.fit._concerns()
        if self._crowded:
            message = f"{listing(self._crowded)}: too many events to list them all. Raise the critical value."
            concerns.append(ConvergenceWarning(message))
        if not self._settled:
            message = "The search did not settle: events near the critical value or of doubtful type may vary."
            concerns.append(ConvergenceWarning(message))
        if len(self.events) > max(_MANY_EVENTS_SHARE * self.fit.observations, _MANY_EVENTS):
            advice = "ranked by their p-values" if self.errors == "robust" else "or use --errors robust"
            message = (
                f"{len(self.events) / self.fit.observations:.1%} of the values are events, which points to heavy tails "
                f"or changing volatility rather than separate incidents. Read them as the largest moves, {advice}."
            )
            concerns.append(DataWarning(message))
        at_ends = self.events[self.events["note"].isin([FIRST_DATE_NOTE, LAST_DATE_NOTE])]
        if len(at_ends):
            places = listing(f"{event.unit} on {calendars.iso(event.date)}" for event in at_ends.itertuples())
            message = f"The type of an event on a unit's first or last date cannot be told: {places}."
            concerns.append(IdentificationWarning(message))
        return concerns
