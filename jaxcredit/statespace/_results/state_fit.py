"""A user's model fitted to dated data."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_choice, require_fraction, require_whole
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.machine import require_memory
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.inference import Fit, ParticleFit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics import residual_tests
from jaxcredit.statespace._data.series import CovariatesLike, DataLike, DatedData, Table
from jaxcredit.statespace._kernels import predictions
from jaxcredit.statespace._model.model import Gaussian, likelihood_arguments, system_of
from jaxcredit.statespace._model.recursions import Prediction, StateKind

ResidualKind = Literal["one_step", "smoothed", "standardized"]

_MOST_STEPS = 10_000  # 40 years of trading days
_MOST_LAGS = 10  # of the Ljung-Box test, by default
_DATES_PER_LAG = 5  # with fewer, its χ² law would not hold
_FEWEST_TESTED = 10  # residuals
_LEAST_PROBABILITY = 1e-16  # a probability nearer than this to 1 has no digits left, so a normal score stops at ±8.2
_BYTES_PER_DRAW = 40  # the draw, its state, its random numbers and its place in the index


class StateSpaceFit(Fit):
    """A model of your own, fitted to a history. Its methods take the parameters as known.

    Attributes:
        model: Your model, at the estimates.
        log_likelihood: Its log-likelihood, on the dates of `subset` up to `fitted_through`.
        status: How the reported start ended, as a `jc.inference.Status`.
        steps: The optimiser's steps from that start.
        observations: The number of dates that count in the likelihood.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: The log-likelihood at which each start ended.
        data: The observations by date, as a Series or a table.
        covariates: Their covariates, or None.
        subset: For each date, whether the fit uses it. A date that is left out counts as missing.
        fitted_through: The last date that the estimates used. After `update` there are later ones.
    """

    data: Table
    covariates: Any
    subset: np.ndarray
    fitted_through: Hashable
    _seed: int  # of the particles, and of a count's randomised residuals

    def states(self, kind: StateKind = "smoothed") -> pd.DataFrame:
        """The hidden state's mean at each date. For a regime model, each regime's probability.

        Args:
            kind: "predicted" from the earlier dates, "filtered" from those and the date itself, or "smoothed" from all.

        Returns:
            A table by date. Its columns are the model's `state_names`, or else "state 1" or "regime 1" and so on. A
            diffuse state is NaN until the data determine it.
        """
        mean, variance = self._state_moments(kind)
        return mean.where(np.isfinite(variance))

    def state_errors(self, kind: StateKind = "smoothed") -> pd.DataFrame:
        """The standard deviation of each number in `states`, given the same data.

        Args:
            kind: "predicted" from the earlier dates, "filtered" from those and the date itself, or "smoothed" from all.

        Returns:
            A table with the index and the columns of `states`.
        """
        _, variance = self._state_moments(kind)
        return np.sqrt(variance.clip(lower=0))  # rounding can leave an exactly known state just under zero

    def predictions(self, kind: StateKind = "predicted") -> Table:
        """The mean that the model gives each observation.

        Args:
            kind: "predicted" for the forecast from the earlier dates. "filtered" or "smoothed" for the mean at that
                estimate of the state, which leaves out the noise.

        Returns:
            A Series or a table like `data`, with a value on the missing dates too. It is NaN while a diffuse state
            leaves it undetermined.

        Raises:
            InputError: If a regime or particle system has no `observation`.
        """
        require_choice(kind, "kind", get_args(StateKind))
        return self._dated.like_table(self._predict_each_date(kind).mean)

    def residuals(self, kind: ResidualKind = "one_step") -> Table:
        """The observations less the model's values for them.

        Args:
            kind: "one_step" subtracts the forecast from the earlier dates, and "smoothed" the smoothed prediction.
                "standardized" residuals are standard normal and independent over time, if the model is right. In a
                Gaussian system each is a one-step error over its standard deviation, given the date's earlier columns
                too. In any other it is the normal score of the forecast probability of a lower value, which for a
                count includes a random share of the count's own probability.

        Returns:
            A Series or a table like `data`; NaN where an observation is missing.

        Raises:
            InputError: If a regime or particle system has no `observation`.
        """
        require_choice(kind, "kind", get_args(ResidualKind))
        if kind != "standardized":
            return self.data - self.predictions("smoothed" if kind == "smoothed" else "predicted")
        values, covariates = self._arrays()
        if isinstance(system_of(self.model, covariates), Gaussian):
            return self._dated.like_table(predictions.standardized_innovations(self.model, values, covariates))
        levels = randomized_pit(self._predict_each_date("predicted"), np.arange(len(values)), self._seed)
        return self._dated.like_table(special.ndtri(np.clip(levels, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))

    def residual_tests(self, lags: int | None = None) -> pd.DataFrame:
        """Test each series' standardized residuals. A small p-value says that the model misses something.

        Args:
            lags: How many autocorrelations the Ljung-Box test sums. By default 10, or a fifth of the dates if fewer.

        Returns:
            A table by (series, test), with the columns `statistic` and `p_value`. The tests are "autocorrelation"
            (Ljung-Box), "normality" (Jarque-Bera) and "constant variance" (the last third's over the first third's).

        Raises:
            InputError: If a series has fewer than 10 residuals, or a regime or particle system has no `observation`.
        """
        rows = {}
        for series, column in DatedData(self.residuals("standardized"), None).frame.items():
            count = int(column.count())
            if count < _FEWEST_TESTED:
                raise InputError(f"The tests need {_FEWEST_TESTED} residuals, but {series} has only {count}.")
            series_lags = min(_MOST_LAGS, count // _DATES_PER_LAG) if lags is None else lags
            require_whole(series_lags, "lags", 1, count - 1)
            residuals = column.to_numpy()
            rows[series, "autocorrelation"] = residual_tests.ljung_box(residuals, series_lags)
            rows[series, "normality"] = residual_tests.jarque_bera(residuals)
            rows[series, "constant variance"] = residual_tests.variance_ratio(residuals)
        index = pd.MultiIndex.from_tuples(rows, names=["series", "test"])
        return pd.DataFrame(rows.values(), index, ["statistic", "p_value"])

    @untraced(USE_METHODS)
    def forecast(self, steps: int = 10, *, alpha: float = 0.05, covariates: CovariatesLike = None) -> pd.DataFrame:
        """Forecast the coming observations, noise included.

        Args:
            steps: The number of dates to forecast.
            alpha: The probability that an observation falls outside its interval.
            covariates: For a model that has them, their values on those dates.

        Returns:
            A table with the columns `mean`, `std_dev`, `lower` and `upper`. Its index is the date; or (date, series) if
            `data` is a table. The ends of the interval are the quantiles at alpha / 2 and 1 − alpha / 2.

        Raises:
            InputError: If the covariates are lacking, or a regime or particle system has no `observation`.
        """
        require_fraction(alpha, "alpha")
        extended, arrays = self._extended_data(steps, covariates)
        rows = np.arange(len(self.data), len(extended.table))
        levels = np.array([alpha / 2, 1 - alpha / 2])
        law = on_host(predictions.predict(key_from(self._seed), self.model, *arrays, rows, levels, np.array(1)))
        if np.isnan(law.mean).any():
            raise InputError("The model has no forecast: its state is undetermined, or a function of it gives NaN.")

        index = extended.dates[rows].rename(self.data.index.name or "date")
        if isinstance(self.data, pd.DataFrame):
            index = pd.MultiIndex.from_product([index, self.data.columns.rename(self.data.columns.name or "series")])
        lower, upper = np.moveaxis(law.quantiles, -1, 0)
        columns = {"mean": law.mean, "std_dev": np.sqrt(law.variance), "lower": lower, "upper": upper}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @untraced(USE_METHODS)
    def forecast_paths(
        self, steps: int = 10, *, paths: int = 10_000, covariates: CovariatesLike = None, seed: int = 0
    ) -> Table:
        """Draw whole futures, for anything that depends on several series or dates at once, such as a total loss.

        Args:
            steps: The number of dates in a path.
            paths: The number of paths.
            covariates: For a model that has them, their values on those dates.
            seed: Sets the draws.

        Returns:
            A Series or a table with the columns of `data`, indexed by (path, date).

        Raises:
            InputError: If the covariates are lacking, or a regime or particle system has no `observation`.
        """
        require_whole(paths, "paths", 1)
        extended, arrays = self._extended_data(steps, covariates)
        require_memory(_BYTES_PER_DRAW * paths * steps * extended.frame.shape[1], "These paths", "fewer")
        draws = predictions.future_paths(key_from(seed), self.model, *arrays, len(self.data), paths).observations
        index = pd.MultiIndex.from_product([range(paths), extended.dates[-steps:]], names=["path", "date"])
        frame = pd.DataFrame(np.array(draws).reshape(len(index), -1), index, extended.frame.columns)
        return frame if isinstance(self.data, pd.DataFrame) else frame.iloc[:, 0].rename(self.data.name)

    @untraced(USE_METHODS)
    def update(self, new: DataLike, *, covariates: CovariatesLike = None) -> Self:
        """Add later observations, without estimating again. To do that too, fit the result's `model` to its `data`.

        Args:
            new: The later rows, or one date's. Rows without dates follow on. Dates that the fit has already may be
                given again, with the same values.
            covariates: For a model that has them, their values on the new dates.

        Returns:
            A fit with the same estimates, whose states and forecasts use the new dates too. This one is unchanged.

        Raises:
            InputError: If the rows add no date, change an earlier one, or have other columns.
        """
        joined = self._dated.with_new_rows(new, covariates)
        subset = np.append(self.subset, np.ones(len(joined.table) - len(self.data), dtype=bool))
        updated = dataclasses.replace(self, data=joined.table, covariates=joined.covariates, subset=subset)
        self.model.log_likelihood(*likelihood_arguments(*updated._arrays()))  # refuses rows that the model rules out
        return updated

    @property
    def _dated(self) -> DatedData:
        return DatedData(self.data, self.covariates)

    def _arrays(self) -> tuple[np.ndarray, Any]:
        return self._dated.values(self.subset), self._dated.covariate_arrays()

    def _extended_data(self, steps: int, covariates: CovariatesLike) -> tuple[DatedData, tuple[np.ndarray, Any]]:
        """The data with empty dates after them, and their arrays."""
        require_whole(steps, "steps", 1, _MOST_STEPS)
        extended = self._dated.with_empty_dates(steps, covariates)
        subset = np.append(self.subset, np.zeros(steps, dtype=bool))
        return extended, (extended.values(subset), extended.covariate_arrays())

    def _state_moments(self, kind: StateKind) -> tuple[pd.DataFrame, pd.DataFrame]:
        require_choice(kind, "kind", get_args(StateKind))
        moments, default_names = predictions.state_moments(key_from(self._seed), self.model, *self._arrays(), kind)
        if np.isnan(moments.mean).any():
            raise InputError("The data do not determine every state. Drop a redundant one, or give it a known start.")
        names = list(self.model.state_names) or default_names
        if len(names) != len(default_names):
            raise InputError(
                f"state_names needs a label for each of {listing(default_names)}, not {len(names)} labels."
            )
        mean, variance = (pd.DataFrame(np.array(values), self.data.index, names) for values in moments)
        return mean, variance

    def _predict_each_date(self, kind: StateKind) -> Prediction:
        rows = np.arange(len(self.data))
        no_levels = np.zeros(0)
        key = key_from(self._seed)
        return on_host(predictions.predict(key, self.model, *self._arrays(), rows, no_levels, np.array(1), kind))

    def _title(self) -> str:
        title = f"{super()._title()}, {calendars.span(self.data.index[0], self.fitted_through)}"
        last = self.data.index[-1]
        return title if last == self.fitted_through else f"{title}, updated to {calendars.iso(last)}"


class ParticleStateSpaceFit(StateSpaceFit, ParticleFit):
    """The fit of a particle system, which has the Monte Carlo errors of a `ParticleFit` too.

    Attributes:
        model: Your model, at the estimates.
        log_likelihood: Its log-likelihood, on the dates of `subset` up to `fitted_through`.
        status: How the reported start ended, as a `jc.inference.Status`.
        steps: The optimiser's steps from that start.
        observations: The number of dates that count in the likelihood.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: The log-likelihood at which each start ended.
        data: The observations by date, as a Series or a table.
        covariates: Their covariates, or None.
        subset: For each date, whether the fit uses it. A date that is left out counts as missing.
        fitted_through: The last date that the estimates used. After `update` there are later ones.
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`.
        filter_noise: The standard deviation of one run's log-likelihood, at the estimates. About 1 or less is good.
    """


def randomized_pit(prediction: Prediction, rows: np.ndarray, seed: int) -> np.ndarray:
    """P(Y < y) + u P(Y = y), which is uniform for a count too. A row's uniforms u depend on no later row."""
    uniforms = np.random.default_rng(seed).random((rows.max() + 1, prediction.below.shape[1]))[rows]
    return prediction.below + uniforms * (prediction.at_most - prediction.below)
