"""The posterior of an intensity model, with its smoothed states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import IdentificationWarning, JaxcreditWarning, listing
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.tabulation import tabulate_for
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.future_intensity import intensity_quantiles
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.inference import Posterior
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

_POOR_FIT = 0.5  # a noise above this misses the typical quote by two thirds
_PERSISTENT = 0.5


def calendar_intensities(model: TimeChangedCIR, intensities: np.ndarray) -> np.ndarray:
    """`model.calendar_intensity` for arrays of any size, from a table."""
    nodes = np.linspace(0, max(intensities.max(), 1e-6), 256)
    return np.interp(intensities, nodes, np.asarray(model.calendar_intensity(nodes)))


def model_name(model: TimeChangedCIR) -> str:
    return "time-changed CIR" if np.isfinite(model.alpha) else "CIR"


class IntensityPosterior(Posterior):
    """The posterior of a `TimeChangedCIR`.

    Attributes:
        states: By date, the posterior mean and 95% band of the calendar-time `intensity` and of the `clock`, as
            business days that pass in a day; and the mean `business_intensity`.
        residual_checks: The posterior mean and deviation of the residuals' moments and correlations.
    """

    states: pd.DataFrame
    residual_checks: pd.DataFrame
    _market: Market
    _error_persistence: float | None = None  # the pricing errors' autocorrelation

    @property
    def spreads(self) -> pd.DataFrame:
        """The quotes used, on their full calendar."""
        return self._market.spreads

    @property
    def observations(self) -> int:
        return int(self.spreads.notna().any(axis=1).sum())

    def predictions(self) -> pd.DataFrame:
        """The model's spreads at the posterior means of the parameters and of each date's intensity."""
        quotes, path = tabulate_for(self._market, self.model), pad(self.states["business_intensity"].to_numpy(), 0.0)
        fitted = np.asarray(price_table.fitted_spreads(self.model, quotes, path))[: len(self.spreads)]
        return pd.DataFrame(fitted.copy(), self.spreads.index, self.spreads.columns)

    def forecast(self, steps: int = 1, *, levels: Sequence[float] = QUANTILE_LEVELS) -> pd.DataFrame:
        """Quantiles of each par spread `steps` dates after the last, from its mean intensity, curve and recovery."""
        require_whole(steps, "steps", 1)
        market, start = self._market, self.states["business_intensity"].iloc[-1]
        intensities = intensity_quantiles(self.model, start, steps * market.dt, levels)
        terms = (market.curve(-1), market.recovery.iloc[-1])
        spreads = self.model.par_spread(market.maturities_after(steps)[:, None], intensities, *terms)
        return pd.DataFrame(np.array(spreads), self.spreads.columns, pd.Index(levels, name="level"))

    def _states(self, xarray: Any) -> Any:
        if self._paths is None:  # format 1 kept only the means and bands
            return xarray.Dataset(self.states.set_axis(calendars.timestamps(self.states.index).rename("date")))
        paths = super()._states(xarray)
        business = paths["business_intensity"]
        return paths.assign(intensity=(business.dims, calendar_intensities(self.model, business.to_numpy())))

    def _title(self) -> str:
        index, maturities = self.spreads.index, listing(map(tenor_name, self.spreads.columns), 12)
        return f"Posterior of {model_name(self.model)} at {maturities}, {calendars.span(index[0], index[-1])}"

    def _misfits(self) -> list[str]:
        """The paper's assumptions that these quotes break."""
        name, speed, broken = model_name(self.model), self.states["clock"].iloc[1:].mean(), []
        if (self._error_persistence or 0) > _PERSISTENT:
            broken.append(
                f"Under {name} the pricing errors persist (autocorrelation {self._error_persistence:.2f}), where the "
                "model draws them afresh on each date. Its intervals are too narrow, and its forecasts do not start "
                "from the last quote: take those from the quote model (jc.cds.fit_quotes)."
            )
        # The mean speed over s years is inverse Gaussian, which makes this χ² with one degree of freedom.
        precision = min(float(self.model.alpha), 1e9) * len(self.states) * self._market.dt
        if not 0.5 < speed < 2 or (precision * (speed - 1) ** 2 / speed > 10.8 and not 0.8 < speed < 1.25):
            broken.append(
                f"Under {name} the clock averages {speed:.2f} business days a day, where the model says 1. The shape "
                "of the curves has set sigma and alpha, not their moves, so neither measures volatility."
            )
        return broken

    def _concerns(self) -> list[JaxcreditWarning]:
        name = model_name(self.model)
        own = [type(each)(f"Under {name}: {str(each)[0].lower()}{str(each)[1:]}") for each in super()._concerns()]
        if self.model.noise > _POOR_FIT:
            own.append(
                IdentificationWarning(
                    f"Under {name} the noise is {float(self.model.noise):.2f} in logs, so one intensity does not "
                    "explain these curves. Use fewer maturities or a shorter window."
                )
            )
        own += [IdentificationWarning(text) for text in self._misfits()]
        slopes = np.log(self.spreads.iloc[:, 0] / self.spreads.iloc[:, -1]).dropna()
        if (inverted := slopes > 0.1).sum() > len(slopes) / 4:
            own.append(
                IdentificationWarning(
                    f"The curve is inverted on {inverted.mean():.0%} of the dates, "
                    f"from {calendars.iso(inverted.idxmax())}. "
                    "The model can explain that only by a positive kappa_q or a very high intensity."
                )
            )
        return [*self._market.concerns(), *own]
