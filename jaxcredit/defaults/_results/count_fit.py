"""A fitted count model, and what can be read from it.

Equation numbers are those of Berentsen, Bulla, Maruotti and Støve.
"""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice, require_fraction, require_whole
from jaxcredit._base.errors import FitError, IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.future import MAX_STEPS, arrays_with_future
from jaxcredit.defaults._data.options import DISTRIBUTIONS, distribution_of, model_name
from jaxcredit.defaults._data.plausibility import data_concerns, incomplete_last_count
from jaxcredit.defaults._data.scenarios import (
    UNCHANGED,
    Scenarios,
    ScenarioWeights,
    prepare_scenarios,
    unchanged_scenario,
)
from jaxcredit.defaults._kernels import description
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._results import predictive
from jaxcredit.defaults._results.count_paths import PathSimulator
from jaxcredit.defaults._results.reliability import flag_warnings, join_reasons
from jaxcredit.defaults._results.scenario_totals import summarize_scenarios
from jaxcredit.defaults._results.stress_test import StressTest
from jaxcredit.inference import Fit
from jaxcredit.inference.internal import format_table
from jaxcredit.inference.internal_kernels import entry_names, on_host
from jaxcredit.numerics.autocorrelation import autocorrelations

ProbabilityKind = Literal["predicted", "filtered", "smoothed"]
ResidualKind = Literal["smoothed", "one_step"]

_FEW_DEFAULTS = 20  # up to this many in all, supervisors speak of a low-default book
_FEWEST_DATES_IN_REGIME = 5  # barely more than the three coefficients that a regime has
_UNIT_ROOT_DISTANCE = 1e-3  # of a + b from 1. Within it, a shock takes over a thousand dates to fade
_NEGLIGIBLE_ERROR = 1e-7  # a standard error below this is the rounding left in a coefficient that cannot move
_MAX_BINS = 1000


class CountFit(Fit):
    """A `SwitchingCounts` model fitted to counts, with the data.

    Regimes are numbered from one, in order of their mean fitted count. So `contagion[2]` is the contagion in the second
    regime, and `effects[2,1]` the effect of the first covariate there.

    Attributes:
        model: The `SwitchingCounts` at the estimates.
        log_likelihood: Its quasi-log-likelihood.
        status: How the optimisation ended, from the start that gave these estimates.
        steps: The number of steps that it took.
        observations: The number of counts in the likelihood. That leaves out the missing ones, and the first ones if
            they only supply later lags.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: The log-likelihood that the optimisation reached from each start.
        counts: The counts on their full calendar, with NaN where one is missing.
        covariates: The covariates on those dates, or None.
        exposure: The exposure on those dates, or None. The log link takes it divided by its mean.
    """

    counts: pd.Series
    covariates: pd.DataFrame | None
    exposure: pd.Series | None

    @property
    def mse(self) -> float:
        """The paper's mean square of the Pearson residuals: their sum of squares over the degrees of freedom.

        It is near 1 for a good fit. It uses smoothed predictions, which have seen each count and so flatter the fit.
        """
        return float((self.residuals() ** 2).sum() / (self.observations - self.free_parameters))

    def probabilities(self, kind: ProbabilityKind = "smoothed") -> pd.DataFrame:
        """The probability of each regime on each date.

        Args:
            kind: Which counts to condition on. "predicted" uses those before the date, "filtered" those up to and
                including it, and "smoothed" all of them.

        Returns:
            A table on the counts' dates, with the columns `regime 1`, `regime 2` and so on. Each row sums to 1.
        """
        require_choice(kind, "kind", get_args(ProbabilityKind))
        described = self._describe()
        by_kind = {
            "predicted": described.filtered.predicted,
            "filtered": described.filtered.filtered,
            "smoothed": described.smoothed.smoothed,
        }
        return self._by_date(by_kind[kind], [f"regime {regime}" for regime in self._regime_index])

    def regimes(self) -> pd.DataFrame:
        """How many defaults each regime brings, how often it holds, and how long it lasts.

        If covariates move the transitions, the last two are for covariates of zero.

        Returns:
            A table indexed by `regime`, from 1. `mean_count` is the mean fitted count on a date in that regime,
            `stationary` the long-run share of dates in it, and `duration` the mean number of dates that it lasts.
            `stationary_error` and `duration_error` are their standard errors by the delta method; NaN where none
            applies.
        """
        regimes = self.model.regimes
        values, derivatives = on_host(description.stationary_and_durations(self.model.transition))
        stationary, durations = values

        # One row for each of those values, and one column a parameter. Only the transition probabilities move them.
        jacobian = np.zeros((values.size, len(self._names)))
        jacobian[:, self._positions_of("transition", (regimes, regimes))] = derivatives.reshape(values.size, -1)
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)  # a regime that never ends has an infinite duration
        stationary_errors, duration_errors = self._delta_errors(jacobian).reshape(values.shape)
        columns = {
            "mean_count": self._describe().smoothed.regime_means,
            "stationary": stationary,
            "stationary_error": stationary_errors,
            "duration": durations,
            "duration_error": duration_errors,
        }
        return pd.DataFrame(columns, self._regime_index)

    def contagion_test(self, kind: Literal["hessian", "outer_product", "sandwich"] = "hessian") -> pd.DataFrame:
        """In each regime, the one-sided Wald test of no contagion against positive contagion.

        The test takes the regimes and the distribution as given, and so it often finds contagion in counts that are
        merely overdispersed. Use it to see where the contagion lies, and `jc.defaults.assess` to decide whether there
        is any. If persistence + contagion is on its bound, the contagion can move only with the persistence, and takes
        its standard error from it.

        Args:
            kind: The covariance to use: from the "hessian", from the "outer_product" of the scores, or their
                "sandwich", which is robust to a wrong distribution.

        Returns:
            A table indexed by `regime`, from 1: the estimate of `contagion`, its `std_error`, their ratio `z`, and the
            one-sided `p_value`. The last three are NaN if the contagion is fixed or is not identified.
        """
        positions = self._positions_of("contagion", (self.model.regimes,))
        estimates = self._estimates[positions]
        errors = self._delta_errors(np.eye(len(self._names))[positions], kind)
        errors[errors < _NEGLIGIBLE_ERROR] = np.nan
        z = estimates / errors
        columns = {"contagion": estimates, "std_error": errors, "z": z, "p_value": special.ndtr(-z)}
        return pd.DataFrame(columns, self._regime_index)

    def effects(self) -> pd.DataFrame:
        """Each covariate's effect over time: the regimes' effects, weighted by their smoothed probabilities.

        Returns:
            A table on the counts' dates, with one column a covariate: the immediate change in the log intensity (for
            binomial counts, the log odds) from one more unit of that covariate.

        Raises:
            InputError: If the fit has no covariates.
        """
        if self.covariates is None:
            raise InputError("This fit has no covariates, and so no effects.")
        probabilities = self._describe().smoothed.smoothed
        return self._by_date(probabilities @ np.asarray(self.model.effects), self.covariates.columns)

    def decomposition(self) -> pd.DataFrame:
        """Split the smoothed log intensity by its causes, as the paper's equation 2.3 does for one regime.

        Each part includes what persists of it from earlier dates.

        Returns:
            A table on the counts' dates. `baseline` comes from the intercepts and the starting value, `systematic` from
            the covariates and seasonal terms, and `contagion` from past counts. They add up to the log intensity before
            any exposure, or for binomial counts to the log odds of a default.
        """
        return self._by_date(self._describe().signal_parts, description.SIGNAL_PARTS)

    def predictions(self) -> pd.DataFrame:
        """Each count beside what the model expected.

        Returns:
            A table on the counts' dates, in defaults. `count` is the observed one. `one_step` is its mean given the
            earlier counts (the paper's equation 3.14). `smoothed` weights the regimes by their probabilities given all
            the counts (3.15). Binomial counts also get the `default_probability`: `one_step` divided by the firms.
        """
        described = self._describe()
        intensities = np.column_stack([described.filtered.intensity, described.smoothed.intensity])
        table = self._by_date(intensities, ["one_step", "smoothed"])
        if self.model.link == "logit":
            table["default_probability"] = table["one_step"] / self.exposure
        return pd.concat([self.counts.rename("count"), table], axis=1)

    def residuals(self, kind: ResidualKind = "smoothed") -> pd.Series:
        """Pearson residuals: each count less its prediction, divided by a standard deviation.

        Args:
            kind: "smoothed" gives the paper's (equation 3.16): the smoothed prediction, and the standard deviation
                within a regime. "one_step" uses the mean and the standard deviation of the count given the earlier
                ones, so it has not seen the count.

        Returns:
            A series on the counts' dates, in standard deviations; NaN where the count is missing.
        """
        require_choice(kind, "kind", get_args(ResidualKind))
        law = self._count_law(kind, rows=np.arange(len(self.counts)))
        if kind == "smoothed":
            variance = predictive.variance_within_components(law)
        else:
            variance = predictive.mixture_variance(law)
        std_dev = np.sqrt(np.maximum(variance, np.finfo(float).tiny))
        return ((self.counts - predictive.mixture_mean(law)) / std_dev).rename("residual")

    def autocorrelations(self, lags: int = 24) -> pd.DataFrame:
        """The autocorrelations of the counts and of the residuals. A good model leaves none in its residuals.

        Args:
            lags: The longest lag, in dates.

        Returns:
            A table indexed by `lag`, from 1, with a column for the `counts`, one for the `smoothed` residuals, and one
            for the `one_step` residuals.
        """
        require_whole(lags, "lags", 1, len(self.counts) - 1)
        series = {"counts": self.counts, "smoothed": self.residuals(), "one_step": self.residuals("one_step")}
        columns = {name: autocorrelations(values.to_numpy(), lags) for name, values in series.items()}
        return pd.DataFrame(columns, pd.RangeIndex(1, lags + 1, name="lag"))

    def pit(self, bins: int = 10) -> pd.Series:
        """The histogram of the probability integral transform (PIT): where each count fell in its one-step prediction.

        Calibrated predictions give a flat histogram. High ends mean that they are too narrow, and a hump that they are
        too wide. This is the non-randomised version for counts, of Czado, Gneiting and Held (2009).

        Args:
            bins: The number of equal bins from 0 to 1.

        Returns:
            Each bin's density, which averages 1. The index, `pit`, holds the middle of each bin.
        """
        require_whole(bins, "bins", 2, _MAX_BINS)
        rows = self._scored_rows
        heights = predictive.pit_heights(self._count_law("one_step", rows), self.counts.to_numpy()[rows], bins)
        middles = (np.arange(bins) + 0.5) / bins
        return pd.Series(heights, pd.Index(middles, name="pit"), name="density")

    def scores(self) -> pd.DataFrame:
        """Proper scores of each date's one-step prediction, in sample. Lower is better.

        With p and F the predicted probabilities and distribution function, and y the count that came:

            logarithmic = −log p(y)
            quadratic   = Σₖ p(k)² − 2 p(y)
            ranked      = Σₖ (F(k) − 1{y ≤ k})²

        Returns:
            A table on the dates whose counts are in the likelihood, with the columns `logarithmic`, `quadratic` and
            `ranked`.
        """
        rows = self._scored_rows
        counts = self.counts.iloc[rows]
        quadratic, ranked = self._count_law("one_step", rows).quadratic_and_ranked_scores(counts.to_numpy())
        logarithmic = -self._describe().log_likelihood_terms[rows]
        return pd.DataFrame({"logarithmic": logarithmic, "quadratic": quadratic, "ranked": ranked}, counts.index)

    @untraced(USE_METHODS)
    def forecast(
        self,
        steps: int = 12,
        covariates: pd.DataFrame | Array | None = None,
        *,
        exposure: pd.Series | Array | None = None,
        alpha: float = 0.05,
        paths: int = 10_000,
        seed: int = 0,
        regime: int | None = None,
        uncertainty: bool = False,
    ) -> pd.DataFrame:
        """Forecast the coming counts by simulating this model.

        The recommended forecast, `jc.defaults.assess(fit).forecast()`, pools this one with a simpler model's.

        Args:
            steps: The number of dates to forecast, up to 1,000.
            covariates: The fit's covariates on those dates: a table with dates, or an array with one row a step. One
                that is not given for a date keeps its last value, with a warning.
            exposure: The exposure on those dates, in the fit's unit. If it is not given it keeps its last value, with
                a warning.
            alpha: The probability outside the interval from `lower` to `upper`. 0.05 gives a 95% interval.
            paths: The number of simulated paths, from 100 up.
            seed: Sets every random number.
            regime: The regime to assume on the date of the last count, from 1. By default each path draws it from the
                filtered probabilities. `plug_in` ignores it.
            uncertainty: Whether to include the uncertainty of the parameters, which otherwise stay at their estimates.

        Returns:
            A table on the coming dates, in defaults on that date: the `mean`, and the quantiles `lower`, `median` and
            `upper`. `plug_in` is the paper's forecast, which puts each prediction in place of its count. `regime 1`,
            `regime 2` and so on are the regimes' probabilities. Binomial counts also get the `default_probability` of
            one firm on that date. `attrs["flag"]` is empty, or says why the forecast is not reliable; there is then a
            warning too.

        Raises:
            FitError: If the simulated counts explode.
        """
        require_whole(steps, "steps", 1, MAX_STEPS)
        require_fraction(alpha, "alpha")
        future = calendars.following(self.counts.index, steps)
        future_rows = slice(len(self.counts), len(self.counts) + steps)
        arrays = arrays_with_future(self._data, future, covariates, exposure, self.model.link)
        simulated = self._simulator(uncertainty, seed).simulate(arrays, steps, paths, regime)
        if not np.isfinite(simulated.intensity).all():
            raise FitError(
                "Simulated counts explode under this fit, so it has no forecast. Use fewer steps or regimes."
            )

        table = simulated.forecast_table(future, alpha)
        # The future counts are missing, so the filter puts their predictions in their place.
        filtered = on_host(description.describe(self.model, arrays)).filtered
        table["plug_in"] = filtered.intensity[future_rows]
        for position, number in enumerate(self._regime_index):
            if regime is None:
                table[f"regime {number}"] = filtered.predicted[future_rows, position]
            else:
                table[f"regime {number}"] = (simulated.regimes == position).mean(axis=0)
        if self.model.link == "logit":
            assert arrays.exposure is not None
            table["default_probability"] = table["mean"] / arrays.exposure[future_rows]
        warn(*flag_warnings("The fitted model's forecast", simulated.flag))
        return table

    @untraced(USE_METHODS)
    def stress(
        self,
        scenarios: Scenarios,
        weights: ScenarioWeights | None = None,
        *,
        regime: int | None = None,
        uncertainty: bool = True,
        paths: int = 40_000,
        seed: int = 0,
        replay: bool = False,
    ) -> StressTest:
        """Simulate the total defaults under named paths of the covariates, and compare each with a baseline.

        The baseline is the scenario with "base", "baseline" or "central" in its name, or else a path on which the
        covariates keep their last values.

        Args:
            scenarios: A mapping from names to tables; one table indexed by (scenario, date), which is what
                `jc.io.read_scenarios` returns; or the table of a single scenario. Each has the fit's covariates as
                columns, and perhaps an `exposure` and a `weight`. Its rows are the dates that follow the last count. A
                path that lies wholly in the past is replayed from there. Otherwise, dates that already have a count are
                left out, with a warning.
            weights: The scenarios' probabilities in their mix, by name, in place of the `weight` columns. They are
                scaled to sum to 1. By default they are equal.
            regime: The regime to assume on the date of the last count, from 1. By default each path draws it from the
                filtered probabilities.
            uncertainty: Whether to include the uncertainty of the parameters. Without it, the result does not say
                whether a scenario's effect is more than noise.
            paths: The number of simulated paths for each scenario. All scenarios use the same random numbers.
            seed: Sets every random number.
            replay: Whether to start every path on the date after the last count, whatever its own dates.

        Returns:
            The cumulative defaults under each scenario and under their mix, each beside its baseline.

        Raises:
            InputError: If a scenario lacks a covariate or a date, or the scenarios differ in length.
        """
        prepared, mix_weights = prepare_scenarios(self._data, scenarios, weights, replay)
        future = next(iter(prepared.values())).path.index
        prepared[UNCHANGED] = unchanged_scenario(self._data, future)
        simulator = self._simulator(uncertainty, seed)

        simulated = {}
        for name, scenario in prepared.items():
            covariates = None if self.covariates is None else scenario.path
            exposure = scenario.path.get("exposure")
            arrays = arrays_with_future(self._data, future, covariates, exposure, self.model.link)
            outcomes = simulator.simulate(arrays, len(future), paths, regime)
            simulated[name] = outcomes._replace(flag=join_reasons(outcomes.flag, scenario.flag))
        result = summarize_scenarios(simulated, mix_weights, future, model_name(self.model), simulator.number_of_draws)
        warn(*result._concerns())
        return result

    @property
    def _data(self) -> CountData:
        return CountData(self.counts, self.covariates, self.exposure)

    @property
    def _arrays(self) -> CountArrays:
        return self._data.arrays(self.model.link)

    @property
    def _scored_rows(self) -> np.ndarray:
        """The positions of the counts that are in the likelihood."""
        rows = np.flatnonzero(self.counts.notna())
        return rows[rows >= self.model._presample]

    @property
    def _fixed_names(self) -> list[str]:
        return list(self.flags.index[self.flags == "fixed"])

    @property
    def _regime_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.model.regimes + 1, name="regime")

    def _positions_of(self, field: str, shape: tuple[int, ...]) -> np.ndarray:
        """Where a field's entries stand among all the parameters."""
        return self._index.get_indexer(entry_names(field, shape))

    def _describe(self) -> description.SeriesDescription:
        return on_host(description.describe(self.model, self._arrays))

    def _by_date(self, values: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
        """A kernel's rows as a table, without their padding."""
        return pd.DataFrame(values[: len(self.counts)].copy(), self.counts.index, list(columns))

    def _count_law(self, kind: ResidualKind, rows: np.ndarray) -> predictive.CountMixture:
        """The law of the count on these rows, with the regimes' smoothed or predicted probabilities."""
        described = self._describe()
        probabilities = described.smoothed_pairs if kind == "smoothed" else described.predicted_pairs
        return predictive.mixture_of_pairs(self.model, probabilities, described.pair_means, self._arrays.exposure, rows)

    def _simulator(self, uncertainty: bool, seed: int) -> PathSimulator:
        return PathSimulator(self.model, self._fixed_names, self._data, uncertainty=uncertainty, seed=seed)

    def _title(self) -> str:
        law = DISTRIBUTIONS[distribution_of(self.model)].in_words
        dates = calendars.span(self.counts.index[0], self.counts.index[-1])
        return f"Markov-switching {law} autoregression, {plural(self.model.regimes, 'regime')}, {dates}"

    def _paragraphs(self) -> list[str]:
        tests = self.contagion_test()[["z", "p_value"]].add_prefix("contagion_")
        by_regime = pd.concat([self.regimes(), tests], axis=1).rename(index="regime {}".format)
        return [
            *super()._paragraphs(),
            covariate_key(self),
            "The Wald tests of contagion below take this model as given. For a verdict, use jc.defaults.assess.",
            format_table(by_regime),
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        messages = [_few_defaults(self), _rare_regimes(self), _unit_roots(self)]
        weak_estimates = [IdentificationWarning(message) for message in messages if message]
        return [*data_concerns(self._data), *super()._concerns(), *weak_estimates]


def covariate_key(fit: CountFit) -> str:
    """Which covariate each number in the parameters' names stands for; empty if there are none."""
    if fit.covariates is None:
        return ""
    names = fit.covariates.columns
    if fit.model.effects.size == 1:  # a single parameter has no numbers in its name
        return f"The parameter named effects is the effect of {names[0]}."
    numbered = ", ".join(f"{number} is {name}" for number, name in enumerate(names, 1))
    return f"In the parameters effects[regime,covariate], covariate {numbered}."


def last_count_caution(fit: CountFit) -> str:
    """The fit's warning that its last count looks incomplete; empty if it has none."""
    return incomplete_last_count(fit._data)


def _few_defaults(fit: CountFit) -> str:
    defaults = int(fit.counts.sum())
    if defaults > _FEW_DEFAULTS:
        return ""
    return (
        f"With {plural(defaults, 'default')} in all, the data say little about persistence or contagion, or about how "
        "the risk differs between dates."
    )


def _rare_regimes(fit: CountFit) -> str:
    expected_dates = fit.probabilities()[fit.counts.notna()].sum().to_numpy()
    rare = fit._regime_index[expected_dates < _FEWEST_DATES_IN_REGIME]
    if rare.empty:
        return ""
    return (
        f"Regime {listing(rare)} holds fewer than {_FEWEST_DATES_IN_REGIME} dates, so its estimates mean little. Use "
        "fewer regimes."
    )


def _unit_roots(fit: CountFit) -> str:
    model = fit.model
    total = np.asarray(model.persistence) + np.asarray(model.contagion)
    if model.later_contagion is not None:
        total += np.asarray(model.later_contagion).sum(axis=1)
    with_unit_root = fit._regime_index[abs(1 - total) < _UNIT_ROOT_DISTANCE]
    if with_unit_root.empty:
        return ""
    return (
        f"In regime {listing(with_unit_root)} persistence + contagion is at 1, so shocks do not fade there. The regime "
        "has no long-run level, and its intercept only sets the start."
    )
