"""A fit beside its simple rival: the verdicts on regimes and contagion, and the pooled forecast."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.notes import warn
from jaxcredit._base.threads import run_in_threads
from jaxcredit.defaults._data.design import name_of
from jaxcredit.defaults._data.future import MAX_STEPS, extended
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.defaults._results.outlook import Forecaster, Paths, flagged
from jaxcredit.inference.internal import Result, format_p_value, format_table

RECOMMENDED = "forecast date"  # the name of its index, by which a report knows the recommended forecast

_FORGETTING = 0.01  # the chance, on each date, that the best candidate changes


def pool_weights(log_scores: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The candidates' weights before each date and after the last, by Bayes' rule with fixed share.

    One whose `first` weight is zero stays out.
    """
    even, weights = (first > 0) / np.sum(first > 0), [first]
    for scores in np.nan_to_num(log_scores, nan=0.0, neginf=-1e300):
        after = special.softmax(np.where(first > 0, np.log(weights[-1] + 1e-300) + scores, -np.inf))
        weights.append(after + _FORGETTING * (even - after))
    return np.array(weights)


class Assessment(Result):
    """Whether the counts have regimes or contagion, by tests that allow for overdispersion.

    Attributes:
        fit: The fit that was assessed.
        rival: One negative binomial regime with the same covariates, lags and seasons; beta-binomial if the fit's
            counts are binomial.
        contagion_p_value: The larger of two: for no contagion in one such regime, and for none in two.
        regimes_p_value: For one such regime against two, by a parametric bootstrap. NaN if the series is too short.
        alpha: The level of both verdicts.
        candidates: The models in the recommended forecast, with their criteria and their `weight`.
    """

    fit: CountFit
    rival: CountFit
    contagion_p_value: float
    regimes_p_value: float
    alpha: float
    candidates: pd.DataFrame
    _models: tuple[Any, ...]

    @property
    def contagion_found(self) -> bool:
        return bool(self.contagion_p_value < self.alpha)

    @property
    def regimes_found(self) -> bool:
        return bool(self.regimes_p_value < self.alpha)

    @property
    def overdispersed(self) -> bool:
        """Whether the rival's dispersion is finite, by the one-sided Wald test of its inverse."""
        return bool(self.rival.params["dispersion"] > -special.ndtri(self.alpha) * self.rival.std_errors["dispersion"])

    @property
    def rival_is_better(self) -> bool:
        """By BIC."""
        return bool(self.rival.bic < self.fit.bic - 0.01)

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
        """The recommended forecast: the candidates' paths by their weights, with the uncertainty of the parameters.

        It has the `mean`, an interval, and the `99%` and `99.9%` points. Arguments and `attrs["flag"]` are as for a
        fit's forecast. A flagged candidate is left out, unless all are; `attrs["weights"]` has the weights used.
        """
        require_whole(steps, "steps", 1, MAX_STEPS)
        require_fraction(alpha, "alpha")
        data, link, future = self.fit._data, self.fit.model.link, calendars.following(self.fit.counts.index, steps)
        ahead, own = extended(data, future, covariates, exposure, link), name_of(self.fit.model)

        def simulate(model: Any) -> Paths:
            held = list(self.fit.flags.index[self.fit.flags == "fixed"]) if name_of(model) == own else []
            return Forecaster(model, held, data, True, seed).simulate(ahead, steps, paths)

        drawn = dict(
            zip(self.candidates.index, run_in_threads(*(partial(simulate, each) for each in self._models)), strict=True)
        )
        weights = self.candidates["weight"][
            [name for name in drawn if not drawn[name].flag] or [name_of(self.rival.model)]
        ]
        weights, flag = weights / weights.sum(), drawn[weights.index[0]].flag
        parts = [[part[: round(weight * paths)] for part in drawn[name][:3]] for name, weight in weights.items()]
        pooled = Paths._make([*map(np.concatenate, zip(*parts, strict=True)), flag])
        if not np.isfinite(pooled.intensity).all():
            raise FitError("Simulated counts explode under every candidate, so there is no forecast. Use fewer steps.")
        table = pooled.table(future.rename(RECOMMENDED), alpha)
        table["99%"], table["99.9%"] = np.quantile(pooled.counts, [0.99, 0.999], axis=0, method="inverted_cdf")
        if link == "logit":
            firms = ahead[2][len(data.counts) :][:steps]
            table = table.assign(firms=firms, default_probability=table["mean"] / firms)
        table.attrs = {"flag": flag, "weights": weights.to_dict()}
        warn(*flagged("The recommended forecast", flag))
        return table

    def _verdicts(self) -> list[str]:
        contagion = (
            f"Contagion is found ({format_p_value(self.contagion_p_value)}): more defaults follow a high count than "
            "regimes or overdispersion explain. A slow cause that the model lacks would look the same."
            if self.contagion_found
            else f"No contagion is found ({format_p_value(self.contagion_p_value)})."
        )
        regimes = f"{'Regimes are' if self.regimes_found else 'No regimes are'} found (p = {self.regimes_p_value:.2g})."
        if np.isnan(self.regimes_p_value):
            regimes = "The series is too short to test for regimes."
        return [contagion, regimes + " The counts are overdispersed." * (self.overdispersed and not self.regimes_found)]

    def _comparison(self) -> str:
        own, rival = name_of(self.fit.model), name_of(self.rival.model)
        if own == rival:
            return ""
        criteria = (
            f"BIC {self.rival.bic:,.1f} against {self.fit.bic:,.1f}, and AIC {self.rival.aic:,.1f} against "
            f"{self.fit.aic:,.1f}"
        )
        law = "negative-binomial" if self.fit.model.link == "log" else "beta-binomial"
        if self.rival_is_better:
            return (
                f"A model with {rival} is better than the {own} fitted: {criteria}. Try --regimes 1 --distribution "
                f"{law}."
            )
        return f"A model with {rival} is no better than the {own} fitted: {criteria}."

    def _paragraphs(self) -> list[str]:
        return [" ".join(self._verdicts()), self._comparison(), format_table(self.candidates)]
