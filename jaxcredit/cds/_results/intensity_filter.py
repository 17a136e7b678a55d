"""The filtered intensity."""

import equinox as eqx
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._results.intensity_posterior import model_name
from jaxcredit.inference.internal import Result

_FEWEST_EFFECTIVE = 10
_BEYOND_THE_GRID = -300.0  # a date's log-likelihood, below which the quadrature's weights underflow


class IntensityFilter(Result):
    """The intensity at each date from the quotes up to it.

    Attributes:
        model: The model that was filtered.
        method: "auxiliary", "sir" or "quadrature".
        states: By date: the predictive `log_likelihood` of the log spreads; the mean `intensity` in calendar time and
            `business_intensity`; and for a particle filter the mean `clock` and the effective sample size `ess`,
            which for the auxiliary filter is the smaller of its two stages'.
    """

    model: TimeChangedCIR
    method: str = eqx.field(static=True)
    states: pd.DataFrame
    _market: Market

    @property
    def log_likelihood(self) -> float:
        return float(self.states["log_likelihood"].sum())

    @property
    def observations(self) -> int:
        return int(self.states["log_likelihood"].count())

    def _paragraphs(self) -> list[str]:
        least = f"; least effective sample size {self.states['ess'].min():,.0f}" if "ess" in self.states else ""
        return [
            f"{model_name(self.model)} by the {self.method} filter: {self.observations:,} dates, log-likelihood "
            f"{self.log_likelihood:.3f}{least}"
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        rough = (
            self.states["ess"] < _FEWEST_EFFECTIVE
            if "ess" in self.states
            else self.states["log_likelihood"] < _BEYOND_THE_GRID
        )
        message = (
            f"The quotes of {calendars.name_dates(self.states.index[rough])} are so unlikely under "
            f"{model_name(self.model)} that the {self.method} filter's likelihood is rough there. Check those quotes."
        )
        return [*self._market.concerns(), *([ConvergenceWarning(message)] if rough.any() else [])]
