"""The posterior of the paper's model, with its smoothed states and the checks of its assumptions."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import IdentificationWarning, JaxcreditWarning, listing
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.tabulation import tabulate_for
from jaxcredit.cds._kernels.pricing.future_intensity import intensity_quantiles
from jaxcredit.cds._kernels.pricing.tabulated_quotes import fitted_spreads
from jaxcredit.cds._model.intensity import TimeChangedCIR, model_name
from jaxcredit.inference import Posterior
from jaxcredit.numerics.padding import pad
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

_INTERPOLATION_NODES = 256  # for the calendar intensity, which is nearly linear in the business one
_LEAST_RANGE = 1e-6  # of those nodes, since every intensity may be zero

_POOR_FIT = 0.5  # a noise above this misses the typical quote by two thirds
_PERSISTENT = 0.5  # an autocorrelation of the pricing errors, which the model takes to be zero
_INVERTED = 0.1  # the log of the shortest spread over the longest
_OFTEN = 0.25  # a share of the dates

# The clock's mean speed is questioned if it is off by the first factor, or by the second where that is significant.
_FAR_OFF = 2
_SOMEWHAT_OFF = 1.25
_SIGNIFICANT = 10.8  # the 0.1% point of χ² with one degree of freedom
_AS_GOOD_AS_INFINITE = 1e9  # for α


def calendar_intensities(model: TimeChangedCIR, intensities: np.ndarray) -> np.ndarray:
    """`model.calendar_intensity` by interpolation, so that arrays of every size share one compiled program."""
    nodes = np.linspace(0, max(intensities.max(), _LEAST_RANGE), _INTERPOLATION_NODES)
    return np.interp(intensities, nodes, np.asarray(model.calendar_intensity(nodes)))


class IntensityPosterior(Posterior):
    """The posterior of a `TimeChangedCIR`, with the intensity and the clock behind the quotes.

    Attributes:
        model: The `TimeChangedCIR` at the posterior means.
        draws: For each parameter, an array with axes (chain, draw).
        diverging: An array with those axes. It is all false, since these samplers have no trajectories.
        ess: The bulk effective sample size of each parameter; NaN for alpha under plain CIR.
        r_hat: The rank-normalised split R-hat of each parameter; NaN for alpha under plain CIR.
        states: A table by date, given all the quotes. `business_intensity` is the mean default intensity in business
            time, and `intensity` the same in calendar time, as decimals a year. `clock` is the mean number of business
            days in that day. `intensity_lower`, `intensity_upper`, `clock_lower` and `clock_upper` are 95% bands.
        residual_checks: A table by (residual, statistic), with each one's posterior `mean` and `std_dev`. It has four
            moments of the pricing errors and of the intensity's innovations, which should be 0, 1, 0 and 3. It also
            has the innovations' correlations with the clock and with changes in the short rate, where those vary.
    """

    states: pd.DataFrame
    residual_checks: pd.DataFrame
    _market: Market
    _error_persistence: float | None = None  # the pricing errors' autocorrelation

    @property
    def spreads(self) -> pd.DataFrame:
        """The quotes used, as decimals by date and maturity in years, on their full calendar."""
        return self._market.spreads

    @property
    def observations(self) -> int:
        """The number of dates that have a quote."""
        return int(self._market.quoted.sum())

    def predictions(self) -> pd.DataFrame:
        """The fitted curves, at the posterior means of the parameters and of each date's intensity.

        Returns:
            Par spreads as decimals, one row a date and one column a maturity in years.
        """
        quotes = tabulate_for(self._market, self.model)
        path = pad(self.states["business_intensity"].to_numpy(), 0.0)
        fitted = np.array(fitted_spreads(self.model, quotes, path))[: len(self.spreads)]
        return pd.DataFrame(fitted, self.spreads.index, self.spreads.columns)

    @untraced(USE_METHODS)
    def forecast(self, steps: int = 1, *, levels: Sequence[float] = QUANTILE_LEVELS) -> pd.DataFrame:
        """Quantiles of the model's later par spreads, given no default.

        They start from the last date's mean intensity, discount curve and recovery, at the posterior means of the
        parameters. They leave out the pricing errors, and so do not start from the last quotes.

        Args:
            steps: How many dates after the last.
            levels: The probabilities of the quantiles.

        Returns:
            Par spreads as decimals, one row a maturity in years and one column a level.
        """
        require_whole(steps, "steps", 1)
        market = self._market
        start = self.states["business_intensity"].iloc[-1]
        intensities = intensity_quantiles(self.model, start, steps * market.dt, levels)
        maturities = market.maturities_after(steps)[:, None]
        spreads = self.model.par_spread(maturities, intensities, market.curve(-1), market.recovery.iloc[-1])
        return pd.DataFrame(np.array(spreads), self.spreads.columns, pd.Index(levels, name="level"))

    def _states(self, xarray: ModuleType) -> Any:
        if self._paths is None:  # format 1 kept only the means and bands
            return xarray.Dataset(self.states.set_axis(calendars.timestamps(self.states.index).rename("date")))
        paths = super()._states(xarray)
        business = paths["business_intensity"]
        return paths.assign(intensity=(business.dims, calendar_intensities(self.model, business.to_numpy())))

    def _title(self) -> str:
        index = self.spreads.index
        maturities = listing(map(tenor_name, self.spreads.columns), 12)
        return f"Posterior of {model_name(self.model)} at {maturities}, {calendars.span(index[0], index[-1])}"

    def _concerns(self) -> list[JaxcreditWarning]:
        name = model_name(self.model)
        concerns = [*self._market.concerns, *(_under_model(concern, name) for concern in super()._concerns())]
        if self.model.noise > _POOR_FIT:
            concerns.append(
                IdentificationWarning(
                    f"Under {name} the noise is {float(self.model.noise):.2f} in logs, so one intensity does not "
                    "explain these curves. Use fewer maturities or a shorter window."
                )
            )
        for broken in broken_assumptions(self):
            concerns.append(IdentificationWarning(f"{broken.finding} {broken.consequence}"))

        inverted = np.log(self.spreads.iloc[:, 0] / self.spreads.iloc[:, -1]).dropna() > _INVERTED
        if inverted.sum() > _OFTEN * len(inverted):
            concerns.append(
                IdentificationWarning(
                    f"The curve is inverted on {inverted.mean():.0%} of the dates, from "
                    f"{calendars.iso(inverted.idxmax())}. The model can explain that only by a positive kappa_q or a "
                    "very high intensity."
                )
            )
        return concerns


def _under_model(concern: JaxcreditWarning, name: str) -> JaxcreditWarning:
    """The same warning with the model named, since a report may show two posteriors."""
    text = str(concern)
    return type(concern)(f"Under {name}: {text[0].lower()}{text[1:]}")


class BrokenAssumption(NamedTuple):
    finding: str
    consequence: str


def broken_assumptions(posterior: IntensityPosterior) -> list[BrokenAssumption]:
    """The paper's assumptions that these quotes break."""
    name = model_name(posterior.model)
    broken = []
    persistence = posterior._error_persistence
    if persistence is not None and persistence > _PERSISTENT:
        broken.append(
            BrokenAssumption(
                f"Under {name} the pricing errors persist (autocorrelation {persistence:.2f}), where the model draws "
                "them afresh on each date.",
                "Its intervals are too narrow, and its forecasts do not start from the last quote: take those from the "
                "quote model (jc.cds.fit_quotes).",
            )
        )
    speed = posterior.states["clock"].iloc[1:].mean()
    years = len(posterior.states) * posterior._market.dt
    if _is_unlikely_speed(speed, float(posterior.model.alpha), years):
        broken.append(
            BrokenAssumption(
                f"Under {name} the clock averages {speed:.2f} business days a day, where the model says 1.",
                "So sigma and alpha have been set by the shape of the curves and not by their moves, and neither "
                "measures volatility.",
            )
        )
    return broken


def _is_unlikely_speed(speed: float, alpha: float, years: float) -> bool:
    """The mean speed is inverse Gaussian, so α · years · (speed − 1)² / speed is χ² with one degree of freedom."""
    if not 1 / _FAR_OFF < speed < _FAR_OFF:
        return True
    statistic = min(alpha, _AS_GOOD_AS_INFINITE) * years * (speed - 1) ** 2 / speed
    return statistic > _SIGNIFICANT and not 1 / _SOMEWHAT_OFF < speed < _SOMEWHAT_OFF
