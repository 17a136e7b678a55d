"""A fit beside its simple rival: the verdicts on regimes and contagion, and the pooled forecast."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.future import MAX_STEPS, arrays_with_future
from jaxcredit.defaults._data.options import distribution_of, model_name
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.defaults._results.count_paths import CountPaths, PathSimulator
from jaxcredit.defaults._results.reliability import flag_warnings
from jaxcredit.inference.internal import Result, format_p_value, format_table

RECOMMENDED = "forecast date"  # the name of its index, by which a report knows the recommended forecast

_SAME_BIC = 0.01  # the rival may be the fitted model itself, found again to within the optimiser's tolerance


class Assessment(Result):
    """Whether counts have regimes or contagion, by tests that allow for overdispersion; and the recommended forecast.

    Below, an overdispersed regime is a negative binomial one, or a beta-binomial one if the fit's counts are binomial.
    It has the covariates, lags and seasons of the fit.

    Attributes:
        fit: The fit that was assessed.
        rival: The fit of one overdispersed regime to the same data.
        contagion_p_value: The p-value of no contagion. It is the larger of two: that in one overdispersed regime, and
            that in two.
        regimes_p_value: The p-value of one overdispersed regime against two, by a parametric bootstrap. NaN if the
            series is too short for two.
        alpha: The level of the verdicts, such as 0.05.
        candidates: The models that the recommended forecast pools, indexed by `model`, with the fitted one first. The
            columns are the number of `parameters`; the `log_likelihood`, `aic` and `bic` in sample; and each model's
            `weight` in the pool.
    """

    fit: CountFit
    rival: CountFit
    contagion_p_value: float
    regimes_p_value: float
    alpha: float
    candidates: pd.DataFrame
    _models: tuple[SwitchingCounts, ...]  # one for each row of `candidates`

    @property
    def contagion_found(self) -> bool:
        """Whether `contagion_p_value` is below `alpha`."""
        return bool(self.contagion_p_value < self.alpha)

    @property
    def regimes_found(self) -> bool:
        """Whether `regimes_p_value` is below `alpha`. False if the series is too short for the test."""
        return bool(self.regimes_p_value < self.alpha)

    @property
    def overdispersed(self) -> bool:
        """Whether the counts vary more than Poisson or binomial counts with the rival's intensity would.

        This is the one-sided Wald test, at the level `alpha`, that the inverse of the rival's dispersion is zero.
        """
        # By the delta method 1 / φ has the standard error se(φ) / φ², so its z statistic is φ / se(φ).
        critical_value = -special.ndtri(self.alpha)
        return bool(self.rival.params["dispersion"] > critical_value * self.rival.std_errors["dispersion"])

    @property
    def rival_is_better(self) -> bool:
        """Whether the rival has a lower BIC than the fit."""
        return bool(self.rival.bic < self.fit.bic - _SAME_BIC)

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
    ) -> pd.DataFrame:
        """The recommended forecast of the coming counts.

        It pools paths simulated from the `candidates`, in proportion to their weights. The paths include the
        uncertainty of each model's parameters. A candidate whose own forecast is flagged as not reliable is left out.
        If all are flagged, the forecast is that of the one overdispersed regime, with its flag and a warning.

        Args:
            steps: The number of dates to forecast, up to 1,000.
            covariates: The fit's covariates on those dates: a table with dates, or an array with one row a step. One
                that is not given for a date keeps its last value, with a warning.
            exposure: The exposure on those dates, in the fit's unit. If it is not given it keeps its last value, with
                a warning.
            alpha: The probability outside the interval from `lower` to `upper`. 0.05 gives a 95% interval.
            paths: The number of simulated paths, from 100 up.
            seed: Sets every random number.

        Returns:
            A table indexed by `forecast date`, in defaults on that date: the `mean`; the quantiles `lower`, `median`
            and `upper`; and the tail quantiles `99%` and `99.9%`. Binomial counts also get the `firms` at risk, and the
            `default_probability` of one firm on that date. `attrs["flag"]` says why the forecast is not reliable, or is
            empty. `attrs["weights"]` holds the weight that each model got, by name.

        Raises:
            FitError: If the simulated counts explode under every candidate.
        """
        require_whole(steps, "steps", 1, MAX_STEPS)
        require_fraction(alpha, "alpha")
        link = self.fit.model.link
        future = calendars.following(self.fit.counts.index, steps)
        arrays = arrays_with_future(self.fit._data, future, covariates, exposure, link)

        tasks = [partial(self._simulate, model, arrays, steps, paths, seed) for model in self._models]
        simulated = dict(zip(self.candidates.index, run_in_threads(*tasks), strict=True))
        reliable = [name for name in simulated if not simulated[name].flag]
        weights = self.candidates["weight"][reliable or [model_name(self.rival.model)]]
        weights = weights / weights.sum()
        pooled = _pooled_paths(simulated, weights)
        if not np.isfinite(pooled.intensity).all():
            raise FitError("Simulated counts explode under every candidate, so there is no forecast. Use fewer steps.")

        table = pooled.forecast_table(future.rename(RECOMMENDED), alpha)
        table["99%"], table["99.9%"] = np.quantile(pooled.counts, [0.99, 0.999], axis=0, method="inverted_cdf")
        if link == "logit":
            assert arrays.exposure is not None
            length = len(self.fit.counts)
            table["firms"] = arrays.exposure[length : length + steps]
            table["default_probability"] = table["mean"] / table["firms"]
        table.attrs["weights"] = weights.to_dict()
        warn(*flag_warnings("The recommended forecast", pooled.flag))
        return table

    def _simulate(self, model: SwitchingCounts, arrays: CountArrays, steps: int, paths: int, seed: int) -> CountPaths:
        """One candidate's paths. Only the user's own model has fixed parameters."""
        is_fitted_model = model_name(model) == model_name(self.fit.model)
        fixed = self.fit._fixed_names if is_fitted_model else []
        simulator = PathSimulator(model, fixed, self.fit._data, uncertainty=True, seed=seed)
        return simulator.simulate(arrays, steps, paths)

    def _paragraphs(self) -> list[str]:
        verdicts = f"{contagion_verdict(self)} {regimes_verdict(self)}"
        return [verdicts, rival_comparison(self), format_table(self.candidates)]


def _pooled_paths(simulated: dict[str, CountPaths], weights: pd.Series) -> CountPaths:
    """Each weighted model's first paths, as many as its share. A flagged model is here only if it is the only one."""
    counts = []
    intensity = []
    regimes = []
    for name, weight in weights.items():
        paths = simulated[name]
        taken = round(weight * len(paths.counts))
        counts.append(paths.counts[:taken])
        intensity.append(paths.intensity[:taken])
        regimes.append(paths.regimes[:taken])
    return CountPaths(
        counts=np.concatenate(counts),
        intensity=np.concatenate(intensity),
        regimes=np.concatenate(regimes),
        flag=simulated[weights.index[0]].flag,
    )


def contagion_verdict(assessment: Assessment) -> str:
    p_value = format_p_value(assessment.contagion_p_value)
    if not assessment.contagion_found:
        return (
            f"No contagion is found ({p_value}). To count, it must show both with one overdispersed regime and with "
            "two. So a fitted contagion may still be large, where regimes or overdispersion explain the data as well."
        )
    return (
        f"Contagion is found ({p_value}): more defaults follow a high count than regimes or overdispersion explain. A "
        "slowly moving cause that the model lacks, such as the business cycle, would look the same."
    )


def regimes_verdict(assessment: Assessment) -> str:
    if assessment.regimes_found:
        return f"Regimes are found (p = {assessment.regimes_p_value:.2g})."
    if np.isnan(assessment.regimes_p_value):
        verdict = "The series is too short to test for regimes."
    else:
        verdict = f"No regimes are found (p = {assessment.regimes_p_value:.2g})."
    if assessment.overdispersed:
        plain_law = "Poisson" if assessment.fit.model.link == "log" else "binomial"
        verdict += f" The counts are overdispersed: they vary more than {plain_law} counts would."
    return verdict


def rival_comparison(assessment: Assessment) -> str:
    """Which of the fit and its rival BIC prefers; empty if they are the same kind of model."""
    fit = assessment.fit
    rival = assessment.rival
    fitted_name = model_name(fit.model)
    rival_name = model_name(rival.model)
    if fitted_name == rival_name:
        return ""
    criteria = f"BIC {rival.bic:,.1f} against {fit.bic:,.1f}, and AIC {rival.aic:,.1f} against {fit.aic:,.1f}"
    if not assessment.rival_is_better:
        return f"A model with {rival_name} does worse than the {fitted_name} fitted: {criteria} (lower is better)."
    return (
        f"A model with {rival_name} is better than the {fitted_name} fitted: {criteria} (lower is better). Try "
        f"--regimes 1 --distribution {distribution_of(rival.model)}."
    )
