"""The filtered intensity of the paper's model."""

from typing import Literal

import equinox as eqx
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._model.intensity import TimeChangedCIR, model_name
from jaxcredit.inference.internal import Result

ParticleMethod = Literal["auxiliary", "sir"]
FilterMethod = Literal[ParticleMethod, "quadrature"]

_FEWEST_EFFECTIVE = 10  # particles. With fewer, a date's likelihood may well be off by a third or more
_BEYOND_THE_GRID = -300.0  # a date's log-likelihood, below which the quadrature's weights begin to underflow


class IntensityFilter(Result):
    """The intensity on each date, from the quotes up to and including that date.

    Attributes:
        model: The `TimeChangedCIR` that was filtered.
        method: The filter, which is "auxiliary", "sir" or "quadrature".
        states: A table by date. `log_likelihood` is that of the date's log quotes given the earlier ones, and is NaN
            where there are none. `intensity` is the default intensity in calendar time, and `business_intensity` its
            mean in business time, both as decimals a year. A particle filter adds `clock`, the mean number of business
            days in that day, and `ess`, the effective number of particles. For the auxiliary filter that is the
            smaller of its two stages'.
    """

    model: TimeChangedCIR
    method: FilterMethod = eqx.field(static=True)
    states: pd.DataFrame
    _market: Market

    @property
    def log_likelihood(self) -> float:
        """Of the log quotes of all the dates."""
        return float(self.states["log_likelihood"].sum())

    @property
    def observations(self) -> int:
        """The number of dates that have a quote."""
        return int(self.states["log_likelihood"].count())

    def _paragraphs(self) -> list[str]:
        return [describe_filter(self)]

    def _concerns(self) -> list[JaxcreditWarning]:
        if "ess" in self.states:
            rough = self.states["ess"] < _FEWEST_EFFECTIVE
        else:
            rough = self.states["log_likelihood"] < _BEYOND_THE_GRID
        if not rough.any():
            return self._market.concerns
        warning = ConvergenceWarning(
            f"The quotes of {calendars.name_dates(self.states.index[rough])} are so unlikely under "
            f"{model_name(self.model)} that the {self.method} filter's likelihood is rough there. Check those quotes."
        )
        return [*self._market.concerns, warning]


def describe_filter(filtered: IntensityFilter) -> str:
    text = (
        f"{model_name(filtered.model)} by the {filtered.method} filter: {filtered.observations:,} dates, "
        f"log-likelihood {filtered.log_likelihood:.3f}"
    )
    if "ess" in filtered.states:
        text += f"; least effective sample size {filtered.states['ess'].min():,.0f}"
    return text
