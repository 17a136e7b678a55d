"""Two density forecasts, compared by the test of Amisano and Giacomini."""

import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import JaxcreditWarning
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior, model_name
from jaxcredit.inference.internal import Result
from jaxcredit.numerics.forecast_tests import hac_error, usual_lags


class ForecastComparison(Result):
    """Two models' day-ahead density forecasts on held-out dates. A positive statistic favours the first.

    Attributes:
        filtered: The first model's filter over the held-out dates.
        baseline: The second model's.
        posteriors: Of the models that the comparison fitted itself, on the dates before the holdout.
    """

    filtered: IntensityFilter
    baseline: IntensityFilter
    posteriors: tuple[IntensityPosterior, ...] = ()

    @property
    def differences(self) -> pd.Series:
        """Each date's gain in log predictive likelihood."""
        return (self.filtered.states["log_likelihood"] - self.baseline.states["log_likelihood"]).dropna()

    @property
    def statistic(self) -> float:
        """The paper's U (15), standard normal if the models forecast equally well."""
        gains = self.differences
        return float(gains.mean() / gains.sem()) if gains.any() else 0.0

    @property
    def p_value(self) -> float:
        """Two-sided."""
        return float(2 * special.ndtr(-abs(self.statistic)))

    def hac_statistic(self, lags: int | None = None) -> float:
        """U with Newey and West's variance, which allows for autocorrelated gains; by default 4 (n/100)^(2/9) lags."""
        gains = self.differences.to_numpy()
        lags = usual_lags(len(gains)) if lags is None else lags
        require_whole(lags, "lags", 0, len(gains) - 1)
        return float(gains.mean() / hac_error(gains, lags)) if gains.any() else 0.0

    def _paragraphs(self) -> list[str]:
        gains, robust = self.differences, self.hac_statistic()
        first, second = model_name(self.filtered.model), model_name(self.baseline.model)
        better, worse = (first, second) if robust > 0 else (second, first)
        verdict = f"{better} forecasts significantly better than {worse}"
        return [
            f"On the {len(gains):,} held-out dates from {calendars.iso(gains.index[0])}, "
            f"{verdict if abs(robust) > 1.96 else 'neither model forecasts significantly better'}. The gain of {first} "
            f"is {gains.mean():.3f} in log-likelihood a date: U = {self.statistic:.2f}, or {robust:.2f} allowing for "
            "autocorrelation."
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        both = [*self.filtered._concerns(), *self.baseline._concerns()]
        return list({str(concern): concern for concern in both}.values())
