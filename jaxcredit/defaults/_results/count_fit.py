"""A fitted count model, and what can be read from it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_choice, require_fraction, require_whole
from jaxcredit._base.errors import (
    DataWarning,
    FitError,
    IdentificationWarning,
    InputError,
    JaxcreditWarning,
    listing,
    plural,
    warn,
)
from jaxcredit._base.names import find_name
from jaxcredit.defaults._data.counts import CountData, align, align_exposure
from jaxcredit.defaults._kernels import description
from jaxcredit.defaults._results import predictive
from jaxcredit.inference._kernels.devices import on_host
from jaxcredit.inference._model.layout import entry_names
from jaxcredit.inference._results.fit import Fit
from jaxcredit.inference._results.result import as_text
from jaxcredit.numerics.autocorrelation import autocorrelations

_FEWEST_DATES_IN_REGIME = 5


class CountFit(Fit):
    """A fitted `SwitchingCounts` with its data. Regimes are numbered from one, in order of mean fitted count.

    Attributes:
        counts: The counts, on their full calendar.
        covariates: The covariates on those dates, if any.
        exposure: The exposure on those dates, if any. The model takes it divided by its mean.
    """

    counts: pd.Series
    covariates: pd.DataFrame | None
    exposure: pd.Series | None

    @property
    def mse(self) -> float:
        """The paper's mean square of the Pearson residuals. It uses smoothed predictions, which flatter the fit."""
        return float((self.residuals() ** 2).sum() / (self.observations - self.free_parameters))

    def probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """Regime probabilities by date: "predicted" before the date's count, "filtered" after it, or "smoothed"."""
        require_choice(kind, "kind", ("predicted", "filtered", "smoothed"))
        values = getattr(self._describe()["smooth" if kind == "smoothed" else "filter"], kind)
        return self._by_date(values, [f"regime {regime}" for regime in self._regimes])

    def regimes(self) -> pd.DataFrame:
        """Each regime's mean fitted count, stationary probability and expected duration, with standard errors."""
        m = self.model.regimes
        facts, derivatives = on_host(description.chain_facts(self.model.transition))
        jacobian = np.zeros((2 * m, len(self._names)))
        jacobian[:, self._index.get_indexer(entry_names("transition", (m, m)))] = derivatives.reshape(2 * m, -1)
        errors = self._delta_errors(np.nan_to_num(jacobian, posinf=0, neginf=0)).reshape(2, m)
        columns = {
            "mean_count": self._describe()["smooth"].regime_means,
            "stationary": facts[0],
            "stationary_error": errors[0],
            "duration": facts[1],
            "duration_error": errors[1],
        }
        return pd.DataFrame(columns, self._regimes)

    def contagion_test(self, kind: str = "hessian") -> pd.DataFrame:
        """In each regime, the one-sided Wald test of no contagion against a positive one.

        Where a + b is on its bound, b moves only with a, and takes its standard error from it.
        """
        rows = self._index.get_indexer(entry_names("contagion", (self.model.regimes,)))
        errors = self._delta_errors(np.eye(len(self._names))[rows], kind)
        errors[errors < 1e-7] = np.nan
        z = self._estimates[rows] / errors
        columns = {"contagion": self._estimates[rows], "std_error": errors, "z": z, "p_value": special.ndtr(-z)}
        return pd.DataFrame(columns, self._regimes)

    def effects(self) -> pd.DataFrame:
        """Each covariate's effect by date: its regimes' effects weighted by the smoothed probabilities."""
        if self.covariates is None:
            raise InputError("This fit has no covariates, and so no effects.")
        return self._by_date(
            self._describe()["smooth"].smoothed @ np.asarray(self.model.effects), self.covariates.columns
        )

    def decomposition(self) -> pd.DataFrame:
        """The baseline, systematic and contagion parts of the smoothed log intensity (2.3), before any exposure."""
        return self._by_date(self._describe()["parts"], ["baseline", "systematic", "contagion"])

    def predictions(self) -> pd.DataFrame:
        """Each count beside its one-step prediction (3.14) and its smoothed one (3.15)."""
        found = self._describe()
        table = self._by_date(np.c_[found["filter"].intensity, found["smooth"].intensity], ["one_step", "smoothed"])
        return pd.concat([self.counts.rename("count"), table], axis=1)

    def residuals(self, kind: str = "smoothed") -> pd.Series:
        """Pearson residuals: the paper's "smoothed" ones (3.16), or "one_step" errors over their own deviation."""
        require_choice(kind, "kind", ("smoothed", "one_step"))
        law = self._mixture("smoothed_pairs" if kind == "smoothed" else "predicted_pairs")
        mean = (law.weights * law.means).sum(axis=1)
        variance = (law.weights * law.component_variances()).sum(axis=1) if kind == "smoothed" else law.variance()
        return ((self.counts - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))).rename("residual")

    def autocorrelations(self, lags: int = 24) -> pd.DataFrame:
        """Of the counts and of both kinds of residual."""
        require_whole(lags, "lags", 1, len(self.counts) - 1)
        series = {"counts": self.counts, "smoothed": self.residuals(), "one_step": self.residuals("one_step")}
        columns = {name: autocorrelations(values.to_numpy(), lags) for name, values in series.items()}
        return pd.DataFrame(columns, pd.RangeIndex(1, lags + 1, name="lag"))

    def pit(self, bins: int = 10) -> pd.Series:
        """The PIT histogram of the one-step predictions, as a density. It is near 1 if they are calibrated."""
        require_whole(bins, "bins", 2, 1000)
        heights = predictive.pit_heights(
            self._mixture("predicted_pairs", seen=True), self.counts.dropna().to_numpy(), bins
        )
        return pd.Series(heights, pd.Index((np.arange(bins) + 0.5) / bins, name="pit"), name="density")

    def scores(self) -> pd.DataFrame:
        """Proper scores of each date's one-step prediction. Lower is better."""
        seen = self.counts.dropna()
        quadratic, ranked = predictive.quadratic_and_ranked(
            self._mixture("predicted_pairs", seen=True), seen.to_numpy()
        )
        logarithmic = -self._describe()["terms"][: len(self.counts)][self.counts.notna()]
        return pd.DataFrame({"logarithmic": logarithmic, "quadratic": quadratic, "ranked": ranked}, seen.index)

    def forecast(
        self,
        steps: int = 12,
        covariates: Any = None,
        *,
        exposure: Any = None,
        alpha: float = 0.05,
        paths: int = 10_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The coming counts by simulation, with intervals and regime probabilities, at the estimated parameters.

        `plug_in` is the paper's forecast, which puts each prediction in place of its count. Covariates and exposure
        that are not given for a date keep their last value, with a warning.
        """
        require_whole(steps, "steps", 1, 1000)
        require_whole(paths, "paths", 100, 50_000_000 // steps)
        require_fraction(alpha, "alpha")
        future, length = calendars.following(self.counts.index, steps), len(self.counts)
        ahead = self._extended_data(future, covariates, exposure)
        found = on_host(description.describe(self.model, *ahead))
        last = (found["filter"].filtered[length - 1], found["regime_signal"][length - 1], found["feedback"][length - 1])
        inputs = [None if values is None else values[length : length + steps] for values in ahead[1:]]
        counts, _, intensity = on_host(
            description.simulate_ahead(self.model, key_from(seed), last, steps, paths, *inputs)
        )
        if not np.isfinite(intensity).all():
            raise FitError(
                "Simulated counts explode under this fit, so it has no forecast. Use fewer steps or regimes."
            )
        lower, median, upper = np.quantile(counts, [alpha / 2, 0.5, 1 - alpha / 2], axis=0, method="inverted_cdf")
        columns = {"mean": intensity.mean(axis=0), "lower": lower, "median": median, "upper": upper}
        columns["plug_in"] = found["filter"].intensity[length : length + steps]
        for regime in self._regimes:
            columns[f"regime {regime}"] = found["filter"].predicted[length : length + steps, regime - 1]
        return pd.DataFrame(columns, future)

    @property
    def _data(self) -> CountData:
        return CountData(self.counts, self.covariates, self.exposure)

    @property
    def _regimes(self) -> pd.Index:
        return pd.RangeIndex(1, self.model.regimes + 1, name="regime")

    def _describe(self) -> dict[str, Any]:
        return on_host(description.describe(self.model, *self._data.arrays()))

    def _by_date(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values[: len(self.counts)].copy(), self.counts.index, columns)

    def _mixture(self, weights: str, seen: bool = False) -> predictive.Mixture:
        found, dispersion = self._describe(), self.model.dispersion
        rows = np.flatnonzero(self.counts.notna() | (not seen))
        shares, means = (found[name][rows].reshape(len(rows), -1) for name in (weights, "pair_means"))
        by_pair = None if dispersion is None else np.tile(np.asarray(dispersion), self.model.regimes)
        return predictive.Mixture(shares, np.where(shares > 0, means, 1.0), by_pair)

    def _extended_data(self, future: pd.Index, covariates: Any, exposure: Any) -> tuple[Any, ...]:
        """The model's arrays, continued over the future dates with missing counts."""
        if (covariates is not None and self.covariates is None) or (exposure is not None and self.exposure is None):
            raise InputError("This fit was made without covariates or exposure, so its forecast cannot take them.")
        counts = pd.Series(np.r_[self.counts.to_numpy(), np.full(len(future), np.nan)])
        table = None if self.covariates is None else _continued(self.covariates, covariates, future, "covariates")
        arrays = CountData(counts, table, None).arrays()
        if self.exposure is None:
            return arrays
        sizes = _continued(self.exposure.to_frame(), exposure, future, "exposure")
        relative = align_exposure(sizes, counts.index).to_numpy() / self.exposure.mean()
        return arrays[0], arrays[1], np.r_[relative, np.ones(len(arrays[0]) - len(relative))]

    def _title(self) -> str:
        law = "Poisson" if self.model.dispersion is None else "negative binomial"
        dates = calendars.span(self.counts.index[0], self.counts.index[-1])
        return f"Markov-switching {law} autoregression, {plural(self.model.regimes, 'regime')}, {dates}"

    def _paragraphs(self) -> list[str]:
        paragraphs = super()._paragraphs()
        if self.covariates is not None:
            names = ", ".join(f"{number} = {name}" for number, name in enumerate(self.covariates.columns, 1))
            paragraphs.append(f"effects[regime,covariate], with covariates {names}")
        tests = self.contagion_test()[["z", "p_value"]].add_prefix("contagion_")
        return [*paragraphs, as_text(pd.concat([self.regimes(), tests], axis=1).rename(index="regime {}".format))]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(), *super()._concerns()]
        dates = self.probabilities()[self.counts.notna()].sum().to_numpy()
        if (rare := dates < _FEWEST_DATES_IN_REGIME).any():
            concerns.append(
                IdentificationWarning(
                    f"Regime {listing(self._regimes[rare])} holds fewer than {_FEWEST_DATES_IN_REGIME} dates, "
                    "so its estimates mean little. Use fewer regimes."
                )
            )
        total = np.asarray(self.model.persistence) + np.asarray(self.model.contagion)
        if (edge := abs(1 - total) < 1e-3).any():
            concerns.append(
                IdentificationWarning(
                    f"In regime {listing(self._regimes[edge])} persistence + contagion is at 1, so shocks do not fade "
                    "there. The regime has no long-run level, and its intercept only sets the start."
                )
            )
        return concerns


def _continued(past: pd.DataFrame, given: Any, future: pd.Index, name: str) -> pd.DataFrame:
    """Past and future values in one table, numbered by row."""
    coming = pd.DataFrame(np.nan, future, past.columns)
    if isinstance(given, pd.DataFrame):
        given = given[[find_name(column, given.columns, "column") for column in past.columns]]
    if given is not None:
        values = align(given, future, name, complete=False)
        if values.shape[1] != past.shape[1]:
            raise InputError(f"The fit has {past.shape[1]} columns of {name}, but {values.shape[1]} are given.")
        coming = values.set_axis(past.columns, axis=1)
    if (unknown := coming.isna().any(axis=1)).any():
        warn(
            DataWarning(
                f"The forecast holds the {name} at the last known value from {calendars.iso(unknown.idxmax())}."
            )
        )
    return pd.concat([past, coming], ignore_index=True).ffill()
