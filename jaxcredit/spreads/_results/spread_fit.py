"""A fitted term-structure model."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import BoundaryWarning, IdentificationWarning, JaxcreditWarning, listing, plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._base.types import Array
from jaxcredit._curves.horizon_forecasts import LONGEST_HORIZON, Method, horizon_laws, warn_of_long_horizon
from jaxcredit.inference import Fit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.student import degrees_of_freedom
from jaxcredit.spreads._data.curves import SpreadData
from jaxcredit.spreads._kernels.derived import curves_at, forecast_moments
from jaxcredit.spreads._model.records import FactorLaw, Filtered, Smoothed
from jaxcredit.spreads._model.robust import ErrorsKind, FilterHistory, RobustSpreads

FactorKind = Literal["predicted", "filtered", "smoothed"]
ResidualKind = Literal["smoothed", "one_step"]

_MOST_FORECAST_STEPS = 10_000  # 40 years of trading days
_CLEAR_OF_ZERO = 4  # standard errors of σ. By the delta method that is two standard errors of σ²


class LastCurveState(NamedTuple):
    """Where a forecast of the paper's model starts from."""

    factors: FactorLaw  # their law on the last date
    shift: np.ndarray  # by maturity: the part of a recent move that the factors cannot give


class SpreadFit(Fit):
    """A term-structure model fitted to a history of spreads.

    The parameters are named as the model's fields are, with a number from 1 where there are several: `kappa[2]` is the
    second factor's, and `noise[1]` the shortest maturity's. Spreads, factors and noises are decimals a year.

    Attributes:
        model: The `Vasicek`, `CIR`, `RobustVasicek` or `RobustCIR` at the estimates.
        log_likelihood: Its log-likelihood on the dates of `subset`.
        status: How the best start ended, as a `jc.inference.Status`.
        steps: The number of steps that the optimiser took from that start.
        observations: The number of dates that count in the likelihood.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: The log-likelihood at which each start ended.
        spreads: The spreads by date, with the maturities in years as columns.
        gaps: The T − 1 gaps between their rows, in years.
        subset: For each date, whether the fit uses it.
    """

    spreads: pd.DataFrame
    gaps: np.ndarray
    subset: np.ndarray
    # The first row of a move that reaches the last date. The paper's search leaves such dates out of the fit as
    # outliers, but a forecast must follow them.
    _moved_on: int | None = None

    @property
    def errors(self) -> ErrorsKind:
        """The kind of the model's pricing errors, "paper" (independent and normal) or "robust"."""
        return "robust" if isinstance(self.model, RobustSpreads) else "paper"

    @property
    def floored(self) -> int:
        """On how many dates a filtered CIR factor was negative, and was set to zero."""
        return int(self._filtered().floored[: len(self.spreads)].sum())

    def factors(self, kind: FactorKind = "smoothed") -> pd.DataFrame:
        """The estimated factors. Their sum is the instantaneous spread.

        Args:
            kind: "predicted" from the earlier dates, "filtered" from those and the date itself, or "smoothed" from all.

        Returns:
            A table by date, with the columns "factor 1", "factor 2" and so on, in decimals a year.
        """
        require_choice(kind, "kind", get_args(FactorKind))
        means = self._smoothed().smoothed if kind == "smoothed" else getattr(self._filtered(), kind)
        return self._by_date(means, [f"factor {number + 1}" for number in range(self.model.factors)])

    def predictions(self) -> pd.DataFrame:
        """The model's spreads at the smoothed factors. Under robust errors they include the smoothed pricing errors.

        Returns:
            A table by date, with the maturities in years as columns, in decimals a year. Dates that are missing or
            left out have predictions too.
        """
        return self._by_date(self._smoothed().spreads, self.spreads.columns)

    def residuals(self, kind: ResidualKind = "smoothed") -> pd.DataFrame:
        """The spreads less the model's values for them.

        Args:
            kind: "smoothed" subtracts `predictions()`. "one_step" subtracts the forecast from the earlier dates.

        Returns:
            A table by date, with the maturities in years as columns, in decimals a year; NaN where a spread is missing.
        """
        require_choice(kind, "kind", get_args(ResidualKind))
        if kind == "smoothed":
            return self.spreads - self.predictions()
        return self._by_date(self._filtered().innovations, self.spreads.columns)

    @untraced(USE_METHODS)
    def forecast(self, steps: int = 10, *, alpha: float = 0.05, method: Method = "recommended") -> pd.DataFrame:
        """Forecast the coming quotes, noise included. The parameters are taken as known.

        Under the paper's errors the interval is normal, with the right mean and variance for CIR too. Under robust
        errors it is Student's t on the first date. On dates 2 to 60 it then comes from the horizon model, which is
        fitted to the changes over each horizon. That needs spreads that are all positive.

        Args:
            steps: The number of dates to forecast, each one usual gap after the last.
            alpha: The probability that a quote falls outside its interval.
            method: "model" gives the robust model's own intervals on every date. On real spreads they are too narrow.

        Returns:
            A table by date and maturity (in years), with the columns `mean`, `lower` and `upper`, in decimals a year.
        """
        require_whole(steps, "steps", 1, _MOST_FORECAST_STEPS)
        require_fraction(alpha, "alpha")
        require_choice(method, "method", get_args(Method))
        if self.errors == "robust":
            mean, half_width = self._student_forecast(steps, level=1 - alpha / 2)
        else:
            mean, half_width = self._normal_forecast(steps, level=1 - alpha / 2)
        index = pd.MultiIndex.from_product([calendars.following(self.spreads.index, steps), self.spreads.columns])
        columns = {"mean": mean, "lower": mean - half_width, "upper": mean + half_width}
        if self.errors == "robust" and method == "recommended" and not (self.spreads <= 0).any(axis=None):
            warn_of_long_horizon(method, steps)
            for row in range(1, min(steps, LONGEST_HORIZON)):
                columns["lower"][row], columns["upper"][row] = self._horizon_interval(row + 1, alpha)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _horizon_interval(self, steps: int, alpha: float) -> np.ndarray:
        """The lower and the upper end, by maturity. Dates that the fit left out count as missing."""
        quotes = self.spreads.where(np.broadcast_to(self.subset[:, None], self.spreads.shape))
        changes = horizon_laws(quotes, steps, len(quotes)).at(-1).quantiles(np.array([alpha / 2, 1 - alpha / 2]))
        return quotes.ffill().to_numpy()[-1] * np.exp(changes.T)

    def _normal_forecast(self, steps: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """By date and maturity, the mean and how far the quantile at `level` lies above it."""
        origin = self._forecast_origin()
        horizons = np.median(self.gaps) * np.arange(1, steps + 1)
        mean, std = on_host(forecast_moments(self.model, origin.factors, horizons))
        return mean + origin.shift, special.ndtri(level) * std

    def _student_forecast(self, steps: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The same from the robust filter, which is run on over empty dates."""
        output = self._robust_history(ahead=steps).output
        future = slice(len(self.spreads), len(self.spreads) + steps)
        fresh = 0  # the component of the predictive mixture in which the curve is not stale
        quantile = special.stdtrit(degrees_of_freedom(float(self.model.tail)), level)
        return output.locations[future, :, fresh], quantile * output.scales[future, :, fresh]

    def _forecast_origin(self) -> LastCurveState:
        """The last date's filtered factors. After a move that reaches that date, only the dates since then count."""
        dates = len(self.spreads)
        if self._moved_on is None:
            filtered = self._filtered()
            shift = np.zeros(self.spreads.shape[1])
        else:
            since_move = np.arange(dates) >= self._moved_on
            filtered = on_host(self.model._filter(*self._data.filter_inputs(since_move)))
            fitted = self._by_date(self._curves_at_quoted_maturities(filtered.filtered), self.spreads.columns)
            shift = (self.spreads - fitted)[since_move].mean().fillna(0).to_numpy()
        return LastCurveState(FactorLaw(filtered.filtered[dates - 1], filtered.filtered_covariance[dates - 1]), shift)

    def _curves_at_quoted_maturities(self, factors: np.ndarray) -> np.ndarray:
        return np.asarray(curves_at(self.model, factors, self.spreads.columns.to_numpy()))

    @property
    def _data(self) -> SpreadData:
        return SpreadData(self.spreads, self.gaps)

    def _robust_history(self, ahead: int = 0) -> FilterHistory:
        return on_host(self.model._history(*self._data.robust_inputs(self.subset, ahead)))

    def _filtered(self) -> Filtered:
        """With padding after the last date."""
        if self.errors == "robust":
            return self._robust_history().as_filtered(self._data.robust_inputs().spreads)
        return on_host(self.model._filter(*self._data.filter_inputs(self.subset)))

    def _smoothed(self) -> Smoothed:
        """With padding after the last date."""
        return self.model._smooth(*self._data.filter_inputs(self.subset))

    def _by_date(self, padded: Array, columns: Sequence[str] | pd.Index) -> pd.DataFrame:
        return pd.DataFrame(np.array(padded)[: len(self.spreads)], self.spreads.index, columns)

    def _title(self) -> str:
        dates = calendars.span(self.spreads.index[0], self.spreads.index[-1])
        maturities = listing(map(tenor_name, self.spreads.columns), 12)
        return f"{type(self.model).__name__}, {plural(self.model.factors, 'factor')}, at {maturities}, {dates}"

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(self.model), *super()._concerns()]
        if self.errors == "robust":
            # An extension on its bound is merely switched off, and persistent errors make up for a floored factor.
            return [concern for concern in concerns if not isinstance(concern, BoundaryWarning)]
        floored = self.floored
        if floored:
            concerns.append(
                BoundaryWarning(
                    f"A filtered CIR factor was negative, and set to zero, on {plural(floored, 'date')}. "
                    "The likelihood has kinks there, so the standard errors are rough."
                )
            )
        weak_factors = self._weak_factors()
        if weak_factors:
            concerns.append(
                IdentificationWarning(
                    f"The volatility of factor {listing(weak_factors)} cannot be told from zero, so the data may not "
                    f"hold {self.model.factors} factors. Compare the BIC with fewer factors."
                )
            )
        return concerns

    def _weak_factors(self) -> list[str]:
        """In a model with several factors, the numbers of those whose estimated σ may be zero."""
        if self.model.factors == 1:
            return []
        weak = []
        for number in range(1, self.model.factors + 1):
            name = f"sigma[{number}]"
            clear_of_zero = self.params[name] > _CLEAR_OF_ZERO * self.std_errors[name]  # false without an error
            if self.flags[name] != "fixed" and not clear_of_zero:
                weak.append(str(number))
        return weak
