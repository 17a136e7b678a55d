"""The events found in a panel, and the fit without them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    JaxcreditWarning,
    listing,
    plural,
)
from jaxcredit.inference.internal import CleanedFit, format_table
from jaxcredit.panel._kernels.event_statistics import KINDS, patterns_of
from jaxcredit.panel._results.panel_fit import PanelFit

MARKET_COLUMNS = ["date", "type", "size", "t", "p_value", "note"]

_MANY_EVENTS = 0.005  # of the cells


class Detection(CleanedFit):
    """Events by unit and date, and the panel without them.

    Attributes:
        fit: The fit to the cleaned series.
        raw_fit: The same model fitted to the series as given.
        events: One row an event: `unit`, `date`, `type`, `size`, `t`, the `runner_up` type with its t, a `note`, and
            the `p_value`: the chance of one as large anywhere in a panel with no events and the fitted tails.
        effects: What the events add to each series. With `cleaned` it adds up to the input.
        critical_value: The least |t| of an event.
        orders: The criteria of each order on the cleaned series, if the order was chosen.
        factors: The number of common factors that the search took out.
    """

    fit: PanelFit
    raw_fit: PanelFit
    events: pd.DataFrame
    effects: pd.DataFrame
    critical_value: float
    orders: pd.DataFrame | None
    _settled: bool
    _crowded: tuple[Any, ...]
    factors: int = 0
    _market: pd.DataFrame | None = None
    _tails: tuple[float, float] | None = None  # the degrees of freedom, and the events that they would give
    _objection: str = ""  # to the paper's errors

    @property
    def errors(self) -> str:
        """The errors that the search used: "paper" or "robust"."""
        return self.fit.errors

    @property
    def market_events(self) -> pd.DataFrame:
        """Dates on which most units moved, once each, with the median unit's `size`. `cleaned` keeps them."""
        return self._market if self._market is not None else self.events[:0].reindex(columns=MARKET_COLUMNS)

    @property
    def expected_events(self) -> float:
        """How many events the fitted tails alone would give. NaN for a detection saved in format 1."""
        return np.nan if self._tails is None else self._tails[1]

    def ranked(self) -> pd.DataFrame:
        """The events, most surprising first."""
        keys = self.events.reindex(columns=["p_value"]).assign(size=-self.events["t"].abs())
        return self.events.loc[keys.sort_values(["p_value", "size"]).index].reset_index(drop=True)

    @property
    def cleaned(self) -> pd.DataFrame:
        return self.fit.series

    def table(self) -> pd.DataFrame:
        """The cleaned and the raw estimates side by side."""
        return self.fit.table().join(self.raw_fit.table()[["estimate", "std_error"]].add_prefix("raw_"))

    def forecast(self, steps: int = 10, regressors: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cleaned fit's forecast, plus what is left of each event. Future events are not in the interval."""
        forecast, (length, units) = self.fit.forecast(steps, regressors, alpha=alpha), self.effects.shape
        patterns, lasting = np.asarray(patterns_of(self.model, length + steps, len(KINDS))), np.zeros((steps, units))
        for unit, date, kind, size in self.events[["unit", "date", "type", "size"]].itertuples(index=False):
            age = length - self.effects.index.get_loc(date)
            lasting[:, self.effects.columns.get_loc(unit)] += size * patterns[KINDS.index(kind), age : age + steps]
        return forecast.add(lasting.ravel(), axis=0)

    def _finding(self) -> str:
        units = plural(self.effects.shape[1], "unit")
        if self.events.empty:
            return f"No event in the {units} reaches the critical value {self.critical_value:.2f}."
        words = {"AO": "spike", "IO": "shock", "LS": "level shift", "TC": "temporary change"}
        counts = self.events["type"].value_counts()
        kinds = ", ".join(f"{plural(counts[kind], word)} ({kind})" for kind, word in words.items() if kind in counts)
        return (
            f"{plural(len(self.events), 'event')} in {self.events['unit'].nunique()} of {units}, at the critical value "
            f"{self.critical_value:.2f}: {kinds}."
        )

    def _by_chance(self) -> str:
        if self._tails is None or self.events.empty:
            return ""
        (freedom, expected), beyond = self._tails, (self.events["p_value"] < 0.05).sum()
        tails = (
            "The other values are about normal"
            if freedom > 30
            else f"The other values have {freedom:.1f} degrees of freedom"
        )
        return (
            f"{tails}, so their tails alone would give about {expected:,.{0 if expected >= 9.5 else 1}f} such events. "
            f"{beyond:,} of the {len(self.events):,} found {'goes' if beyond == 1 else 'go'} beyond that, at p < 0.05."
        )

    def _choice(self) -> str:
        if self.errors == "paper":
            return ""
        why = f"The paper's errors do not describe these series: {self._objection}. " if self._objection else ""
        common = f", after taking out {plural(self.factors, 'common factor')}" if self.factors else ""
        return (
            f"{why}Each statistic is scaled by its unit's local volatility{common}. Standard errors allow for "
            "correlated units."
        )

    def _paragraphs(self) -> list[str]:
        events, market = (
            format_table(each, index=False) if len(each) else ""
            for each in (self.ranked()[:20], self.market_events[:20])
        )
        notes = [self._by_chance(), market and f"Market events\n{market}", self._choice()]
        return [self._finding(), events, *notes, self.fit._paragraphs()[0], format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = self.fit._concerns()
        if self._crowded:
            concerns.append(
                ConvergenceWarning(
                    f"{listing(self._crowded)}: too many events to list them all. Raise the critical value."
                )
            )
        if not self._settled:
            concerns.append(
                ConvergenceWarning(
                    "The search did not settle: events near the critical value or of doubtful type may vary."
                )
            )
        if len(self.events) > max(_MANY_EVENTS * self.fit.observations, 20):
            concerns.append(
                DataWarning(
                    f"{len(self.events) / self.fit.observations:.1%} of the values are events, which points to heavy "
                    "tails or changing volatility rather than separate incidents. Read them as the largest moves"
                    + (", by their p-values." if self.errors == "robust" else ", or use --errors robust.")
                )
            )
        if len(ends := self.events[self.events["note"].str.contains("date:")]):
            places = listing(f"{unit} on {calendars.iso(date)}" for unit, date in ends[["unit", "date"]].to_numpy())
            concerns.append(
                IdentificationWarning(f"The type of an event on a unit's first or last date cannot be told: {places}.")
            )
        return concerns
