"""A fitted count model, and what can be read from it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import FitError, IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.design import distribution_of, name_of
from jaxcredit.defaults._data.future import MAX_STEPS, extended
from jaxcredit.defaults._data.scenarios import UNCHANGED, Scenario, split_scenarios, unchanged_path
from jaxcredit.defaults._kernels import description
from jaxcredit.defaults._results import predictive
from jaxcredit.defaults._results.outlook import Forecaster, flagged
from jaxcredit.defaults._results.stress_test import StressTest, summarise
from jaxcredit.inference import Fit
from jaxcredit.inference.internal import format_table
from jaxcredit.inference.internal_kernels import entry_names, on_host
from jaxcredit.numerics.autocorrelation import autocorrelations

_FEWEST_DATES_IN_REGIME = 5
FEW_DEFAULTS = 20  # up to this many in all, supervisors speak of a low-default book


class CountFit(Fit):
    """A fitted `SwitchingCounts` with its data. Regimes are numbered from one, in order of mean fitted count.

    Attributes:
        counts: The counts, on their full calendar.
        covariates: The covariates on those dates, if any.
        exposure: The exposure on those dates, if any. The log link takes it divided by its mean.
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

        It takes the regimes and the distribution as given; `jc.defaults.assess` has the test that does not. Where a + b
        is on its bound, b moves only with a, and takes its standard error from it.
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
        """Each count beside its one-step prediction (3.14) and its smoothed one (3.15).

        Binomial counts also get the one-step `default_probability`.
        """
        found = self._describe()
        table = self._by_date(np.c_[found["filter"].intensity, found["smooth"].intensity], ["one_step", "smoothed"])
        if self.model.link == "logit":
            table["default_probability"] = table["one_step"] / self.exposure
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
            self._mixture("predicted_pairs", seen=True), self._scored.dropna().to_numpy(), bins
        )
        return pd.Series(heights, pd.Index((np.arange(bins) + 0.5) / bins, name="pit"), name="density")

    def scores(self) -> pd.DataFrame:
        """Proper scores of each date's one-step prediction, in sample. Lower is better."""
        seen = self._scored.dropna()
        quadratic, ranked = predictive.quadratic_and_ranked(
            self._mixture("predicted_pairs", seen=True), seen.to_numpy()
        )
        logarithmic = -self._describe()["terms"][: len(self.counts)][self._scored.notna()]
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
        regime: int | None = None,
        uncertainty: bool = False,
    ) -> pd.DataFrame:
        """The coming counts by simulation, with intervals and regime probabilities.

        `plug_in` is the paper's forecast, which puts each prediction in place of its count. Covariates and exposure
        that are not given for a date keep their last value, with a warning. A forecast that cannot be relied on draws
        a warning too, and has the reason in `attrs["flag"]`.

        `regime` is the one to take the last date to be in; `plug_in` ignores it. `uncertainty` adds that of the
        parameters, which otherwise stay at their estimates.
        """
        require_whole(steps, "steps", 1, MAX_STEPS)
        require_fraction(alpha, "alpha")
        future, rows = calendars.following(self.counts.index, steps), slice(len(self.counts), len(self.counts) + steps)
        ahead = extended(self._data, future, covariates, exposure, self.model.link)
        drawn = self._forecaster(uncertainty, seed).simulate(ahead, steps, paths, regime)
        if not np.isfinite(drawn.intensity).all():
            raise FitError(
                "Simulated counts explode under this fit, so it has no forecast. Use fewer steps or regimes."
            )
        found = on_host(description.describe(self.model, *ahead))["filter"]
        table = drawn.table(future, alpha).assign(plug_in=found.intensity[rows])
        for each in self._regimes:
            table[f"regime {each}"] = (
                found.predicted[rows, each - 1] if regime is None else (drawn.regimes == each - 1).mean(axis=0)
            )
        if self.model.link == "logit":
            table["default_probability"] = table["mean"] / ahead[2][rows]
        table.attrs["flag"] = drawn.flag
        warn(*flagged("The fitted model's forecast", drawn.flag))
        return table

    def stress(
        self,
        scenarios: Any,
        weights: Any = None,
        *,
        regime: int | None = None,
        uncertainty: bool = True,
        paths: int = 40_000,
        seed: int = 0,
        replay: bool = False,
    ) -> StressTest:
        """Cumulative defaults under named paths of the covariates, each beside a baseline, and under their mix.

        Args:
            scenarios: A mapping from names to tables, or one table indexed by (scenario, date). Each has the fit's
                covariates, and perhaps an `exposure` and a `weight`, from the date after the last count. One dated in
                the past is replayed from there. Dates that already have a count are left out, and named.
            weights: By name, in place of that column. By default the scenarios weigh the same.
            regime: As for `forecast`, and so is `uncertainty`.
            paths: Simulated for each scenario, from the same random numbers.
            seed: Sets those.
            replay: Start every path on the date after the last count, whatever its own dates.
        """
        given, shares = split_scenarios(self._data, scenarios, weights, replay)
        future = next(iter(given.values())).path.index
        given[UNCHANGED] = Scenario(unchanged_path(self._data, future), "")
        forecaster = self._forecaster(uncertainty, seed)
        drawn = {}
        for name, (path, flag) in given.items():
            covariates = None if self.covariates is None else path
            ahead = extended(self._data, future, covariates, path.get("exposure"), self.model.link)
            simulated = forecaster.simulate(ahead, len(future), paths, regime)
            drawn[name] = simulated._replace(flag="; ".join(filter(None, [simulated.flag, flag])))
        result = summarise(drawn, shares, future, name_of(self.model), forecaster.draws)
        warn(*result._concerns())
        return result

    @property
    def _scored(self) -> pd.Series:
        """The counts that are in the likelihood."""
        return self.counts.where(np.arange(len(self.counts)) >= self.model._burn_in)

    def _arrays(self) -> tuple[Any, ...]:
        return self._data.arrays(self.model.link)

    @property
    def _data(self) -> CountData:
        return CountData(self.counts, self.covariates, self.exposure)

    @property
    def _regimes(self) -> pd.Index:
        return pd.RangeIndex(1, self.model.regimes + 1, name="regime")

    def _describe(self) -> dict[str, Any]:
        return on_host(description.describe(self.model, *self._arrays()))

    def _by_date(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values[: len(self.counts)].copy(), self.counts.index, columns)

    def _mixture(self, weights: str, seen: bool = False) -> predictive.Mixture:
        found, rows = self._describe(), np.flatnonzero(self._scored.notna() | (not seen))
        return predictive.mixture_of(self.model, found[weights], found["pair_means"], self._arrays()[2], rows)

    def _forecaster(self, uncertainty: bool, seed: int) -> Forecaster:
        return Forecaster(self.model, list(self.flags.index[self.flags == "fixed"]), self._data, uncertainty, seed)

    def _title(self) -> str:
        law = distribution_of(self.model).replace("poisson", "Poisson").replace("negative-", "negative ")
        dates = calendars.span(self.counts.index[0], self.counts.index[-1])
        return f"Markov-switching {law} autoregression, {plural(self.model.regimes, 'regime')}, {dates}"

    def _paragraphs(self) -> list[str]:
        paragraphs = super()._paragraphs()
        if self.covariates is not None:
            names = ", ".join(f"{number} = {name}" for number, name in enumerate(self.covariates.columns, 1))
            paragraphs.append(f"effects[regime,covariate], with covariates {names}")
        tests = self.contagion_test()[["z", "p_value"]].add_prefix("contagion_")
        conditional = "These Wald tests are conditional on the model. For a verdict, see jc.defaults.assess."
        return [
            *paragraphs,
            conditional,
            format_table(pd.concat([self.regimes(), tests], axis=1).rename(index="regime {}".format)),
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = [*self._data.concerns(), *super()._concerns()]
        if (defaults := int(self.counts.sum())) <= FEW_DEFAULTS:
            concerns.append(
                IdentificationWarning(
                    f"With {plural(defaults, 'default')} in all, the data say little about persistence or contagion, "
                    "or about how the risk differs between dates."
                )
            )
        dates = self.probabilities()[self.counts.notna()].sum().to_numpy()
        if (rare := dates < _FEWEST_DATES_IN_REGIME).any():
            concerns.append(
                IdentificationWarning(
                    f"Regime {listing(self._regimes[rare])} holds fewer than {_FEWEST_DATES_IN_REGIME} dates, "
                    "so its estimates mean little. Use fewer regimes."
                )
            )
        total = np.asarray(self.model.persistence) + np.asarray(self.model.contagion)
        total += 0 if self.model.later_contagion is None else np.asarray(self.model.later_contagion).sum(axis=1)
        if (edge := abs(1 - total) < 1e-3).any():
            concerns.append(
                IdentificationWarning(
                    f"In regime {listing(self._regimes[edge])} persistence + contagion is at 1, so shocks do not fade "
                    "there. The regime has no long-run level, and its intercept only sets the start."
                )
            )
        return concerns
