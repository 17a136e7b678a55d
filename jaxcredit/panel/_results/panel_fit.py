"""A fitted panel regression."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.inference import Fit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import pad
from jaxcredit.panel._data.alignment import AlignedRegressors, RegressorsLike, align_regressors
from jaxcredit.panel._data.seasons import Seasons
from jaxcredit.panel._data.series import PanelData
from jaxcredit.panel._kernels.circulant import circulant_statistics
from jaxcredit.panel._kernels.event_statistics import KINDS, EventStatistics, count_kinds, exact_statistics
from jaxcredit.panel._model.arfima import LARGEST_D, ArmaOrder, largest_inverse_root

CovarianceOption = Literal["exact", "circulant"]

_MOST_STEPS = 10_000

# Signs that the errors are hardly stationary.
_STEEP_SPECTRUM = 0.75  # an apparent d halfway between the edge of stationarity, 0.5, and a random walk's 1
_ON_BOUND = 1e-3  # the distance of d from its limit
_NEAR_UNIT_ROOT = 0.97  # a half-life of 23 dates
_CANCELLING_DISTANCE = 0.05  # an AR root this close to an MA root has little effect


class PanelFit(Fit):
    """A fitted panel regression with ARFIMA errors v and a mean μ for each unit.

        y = xβ + μ + v

    The parameters are `ar`, `d`, `ma`, `sigma` and `slope`, numbered where there are several. Beside the usual kinds,
    `cov_params` and `conf_int` take "paper", for the paper's formulas. The "sandwich" kind allows for correlation
    between units, and is the default under robust errors.

    Attributes:
        model: The errors' `ARFIMA` process. Its `sigma` is the root mean square over the units.
        log_likelihood: Whittle's log-likelihood at the estimates.
        status: How the optimiser ended.
        steps: The optimiser's steps.
        observations: The number of cells that were used. A cell is one unit on one date.
        free_parameters: The number of parameters that AIC and BIC count. The units' means are not among them.
        start_log_likelihoods: The log-likelihood that each start of the optimiser led to.
        series: The series that were fitted, with one row a date and one column a unit.
        regressors: By name, a Series that is common to all the units, or a DataFrame with one column a unit.
        slopes: β, with one row a unit and one column a regressor. The rows are equal if the slopes are common.
        sigma: The standard deviation of each unit's innovations, in the units of the series.
    """

    series: pd.DataFrame
    regressors: AlignedRegressors
    slopes: pd.DataFrame
    sigma: pd.Series
    _power: np.ndarray  # the pooled periodogram of the residuals, each over its unit's sigma
    _cautions: tuple[str, ...]  # about the data
    _seasons: Seasons | None = None
    _volatility: pd.DataFrame | None = None  # None under the paper's errors

    @property
    def errors(self) -> Literal["paper", "robust"]:
        """The errors that the fit assumed: "paper" for a constant variance, or "robust" for local volatilities."""
        return "paper" if self._volatility is None else "robust"

    @property
    def volatility(self) -> pd.DataFrame:
        """The standard deviation of the innovations by date and unit, in the units of the series.

        Under the paper's errors it is `sigma` on every date. It is NaN where the series is missing.
        """
        volatility = self._volatility
        if volatility is None:
            volatility = pd.DataFrame(0.0, self.series.index, self.series.columns) + self.sigma
        return volatility.where(self.series.notna())

    @property
    def seasonal(self) -> pd.DataFrame:
        """The seasonal pattern by date and unit, in the units of the series. It is zero if the fit has none."""
        return self._seasonal_pattern(self.series.index, first_row=0)

    @property
    def order(self) -> ArmaOrder:
        """The numbers (p, q) of AR and MA lags."""
        return len(self.model.ar), len(self.model.ma)

    @property
    def unit_effects(self) -> pd.Series:
        """μ: each unit's mean net of the regressors and of any seasonal pattern, in the units of the series."""
        return (self.series - self.seasonal - self._data.explained(self.slopes)).mean().rename("unit_effect")

    def predictions(self) -> pd.DataFrame:
        """The regression's part of each series: xβ + μ, plus any seasonal pattern.

        Returns:
            One row a date and one column a unit, in the units of the series.
        """
        return self._data.explained(self.slopes) + self.seasonal + self.unit_effects

    def residuals(self) -> pd.DataFrame:
        """The series less the `predictions`. They follow the ARFIMA process, so they are not white noise.

        Returns:
            One row a date and one column a unit, in the units of the series.
        """
        return self.series - self.predictions()

    def spectrum(self) -> pd.DataFrame:
        """The residuals' periodogram, pooled over the units, beside the fitted spectral density.

        Returns:
            One row a Fourier `frequency`, in radians a date. The columns `periodogram` and `fitted` are in the squared
            units of the series. If the process fits, the first scatters around the second.
        """
        frequencies = 2 * np.pi * np.arange(1, len(self._power) + 1) / len(self.series)
        padded_density = self.model.spectral_density(pad(frequencies, 1.0))  # a standard length reuses a program
        columns = {
            "periodogram": self._power * float(self.model.sigma) ** 2 / (2 * np.pi),
            "fitted": np.asarray(padded_density)[: len(frequencies)],
        }
        return pd.DataFrame(columns, pd.Index(frequencies, name="frequency"))

    def statistics(self, *, covariance: CovarianceOption = "exact", temporary_changes: bool = False) -> pd.DataFrame:
        """The size and the t that each type of event would have at every date, if it were the unit's only event.

        Args:
            covariance: "exact" uses the process's own covariance matrix; next to a missing value the statistics are
                then approximate. "circulant" uses the paper's approximation, which joins the two ends of a series.
            temporary_changes: Whether to add temporary changes (TC) to spikes (AO), shocks (IO) and level shifts (LS).

        Returns:
            One row a date. The columns have three levels: the `statistic`, which is "size" in the units of the series,
            or "t"; the `type`; and the `unit`. So `statistics()["t", "LS"]` has one column a unit. NaN marks a missing
            value, or a type that cannot be told from the mean or from a spike on that date.

        Raises:
            InputError: If "circulant" is asked of a fit with robust errors or missing values.
        """
        require_choice(covariance, "covariance", get_args(CovarianceOption))
        kind_count = count_kinds(temporary_changes)
        statistics = on_host(self._event_statistics(covariance, kind_count))

        length = len(self.series)
        t = statistics.scores / self.sigma.to_numpy()[:, None, None]
        by_statistic = np.stack([statistics.sizes, t])[..., :length]  # (statistic, unit, type, date)
        values = by_statistic.transpose(3, 0, 2, 1).reshape(length, -1)
        columns = pd.MultiIndex.from_product(
            [["size", "t"], KINDS[:kind_count], self.series.columns], names=["statistic", "type", "unit"]
        )
        return pd.DataFrame(values, self.series.index, columns).sort_index(axis=1, level=[0, 1], sort_remaining=False)

    @untraced(USE_METHODS)
    def forecast(self, steps: int = 10, regressors: RegressorsLike = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast every unit, given the future values of the regressors.

        The interval is normal, at each unit's latest `volatility`. It takes the estimated parameters as known.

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
        require_whole(steps, "steps", 1, _MOST_STEPS)
        require_fraction(alpha, "alpha")
        future = self._future_data(steps, regressors)
        dates = future.series.index

        by_unit = [on_host(self.model.forecast(column, steps, mean=0.0)) for column in self.residuals().to_numpy().T]
        residual_means = np.column_stack([forecast.mean for forecast in by_unit])
        std_errors = np.column_stack([forecast.std_error for forecast in by_unit])
        seasonal = self._seasonal_pattern(dates, first_row=len(self.series))
        mean = (future.explained(self.slopes) + seasonal + self.unit_effects + residual_means).to_numpy()

        latest_volatility = self.volatility.ffill().to_numpy()[-1]
        half_width = special.ndtri(1 - alpha / 2) * std_errors * latest_volatility / float(self.model.sigma)
        columns = {"mean": mean.ravel(), "lower": (mean - half_width).ravel(), "upper": (mean + half_width).ravel()}
        return pd.DataFrame(columns, pd.MultiIndex.from_product([dates, self.series.columns.rename("unit")]))

    @property
    def _data(self) -> PanelData:
        return PanelData(self.series, self.regressors, self._cautions, self._seasons)

    @property
    def _usual_kind(self) -> str:
        return "hessian" if self.errors == "paper" else "sandwich"

    def _seasonal_pattern(self, index: pd.Index, first_row: int) -> pd.DataFrame:
        pattern = 0.0 if self._seasons is None else self._seasons.at(index, first_row)
        return pd.DataFrame(pattern, index, self.series.columns)

    def _event_statistics(self, covariance: CovarianceOption, kind_count: int) -> EventStatistics:
        residuals = self.residuals()
        panel = PanelData(residuals, regressors={}).arrays()
        if covariance == "circulant":
            if self.errors == "robust":
                raise InputError('The circulant statistics need errors="paper". Use covariance="exact".')
            if panel.observed is not None:
                raise InputError('The circulant statistics need a panel with no missing cells. Use covariance="exact".')
            return circulant_statistics(self.model, residuals.to_numpy().T, kind_count)
        inverse_scales = None if self._volatility is None else pad((self.sigma / self._volatility).to_numpy(), 1.0).T
        return exact_statistics(self.model, panel.values, panel.observed, panel.grid.active, kind_count, inverse_scales)

    def _future_data(self, steps: int, regressors: RegressorsLike) -> PanelData:
        """The next dates, with series of zeros and with the regressors in the fit's order."""
        zeros = pd.DataFrame(0.0, calendars.following(self.series.index, steps), self.series.columns)
        given = align_regressors(regressors, zeros, zeros.index)
        has_no_names = isinstance(regressors, np.ndarray | list)
        if has_no_names and len(given) == len(self.regressors):
            given = dict(zip(self.regressors, given.values(), strict=True))
        if set(given) != set(self.regressors) or any(values.isna().to_numpy().any() for values in given.values()):
            names = listing(self.regressors) or "none"
            raise InputError(f"The forecast needs the fit's regressors ({names}) on all its {steps} dates.")
        return PanelData(zeros, {name: given[name] for name in self.regressors})

    def _set_aside(self) -> str:
        return (
            "It is set aside, because its AR root near one is almost cancelled by an MA root or a negative d, and such "
            "a fit must be clearly better to be chosen. Take d and ar as uncertain."
        )

    def _why_no_influence(self) -> str:
        return (
            "A panel's likelihood has one term a frequency, and none by date. jc.panel.detect finds the dates that "
            "distort the estimates: compare its raw_fit with its fit. For one series, fit an ARFIMA by "
            "jc.inference.maximize, whose influence() is by date."
        )

    def _title(self) -> str:
        p, q = self.order
        title = f"ARFIMA({p}, d, {q}) regression of {plural(len(self.sigma), 'unit')}"
        if self.regressors:
            title += f" on {listing(self.regressors)}"
        if self._seasons is not None:
            title += f" with a seasonal cycle of {self._seasons.period:.4g} dates"
        return f"{title}, {calendars.span(self.series.index[0], self.series.index[-1])}"

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(), *super()._concerns()]
        if self._is_hardly_stationary():
            concerns.append(
                IdentificationWarning(
                    "The fitted errors are at the edge of stationarity, like a random walk. Level shifts can cause "
                    "that; otherwise use differences, or --prices (log_returns) for prices."
                )
            )
        return concerns

    def _is_hardly_stationary(self) -> bool:
        # Long memory has a density in proportion to (2 sin(λ / 2))^(−2d). Solve for d between two frequencies.
        lowest = 2 * np.pi / len(self.series)
        at_lowest, at_middle = np.log(np.asarray(self.model.spectral_density([lowest, np.pi / 2])))
        apparent_d = (at_lowest - at_middle) / (2 * np.log(np.sqrt(2) / lowest))

        ar_root = largest_inverse_root(np.asarray(self.model.ar))
        ma_root = largest_inverse_root(np.asarray(self.model.ma))
        has_unit_root = ar_root > max(_NEAR_UNIT_ROOT, ma_root + _CANCELLING_DISTANCE)
        return bool(apparent_d > _STEEP_SPECTRUM or self.model.d > LARGEST_D - _ON_BOUND or has_unit_root)


def seasonal_period(fit: PanelFit) -> float | None:
    """The number of dates in the fit's seasonal cycle, or None if it has no pattern."""
    return None if fit._seasons is None else fit._seasons.period
