"""Two density forecasts, compared by the test of Amisano and Giacomini (2007)."""

import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import JaxcreditWarning
from jaxcredit.cds._model.intensity import model_name
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior
from jaxcredit.inference.internal import Result
from jaxcredit.numerics.forecast_tests import hac_error, usual_lags

_CRITICAL_VALUE = 1.96  # of a standard normal, for a two-sided test at 5%


class ForecastComparison(Result):
    """Two models' density forecasts one date ahead, on held-out dates. A positive statistic favours the first.

    With dₜ the first model's log predictive likelihood less the second's, on n dates (the paper's equation 15):

        U = √n · mean(d) / standard deviation(d)

    Attributes:
        filtered: The first model's filter over the held-out dates.
        baseline: The second model's filter over the same dates.
        posteriors: Of the models that the comparison fitted itself, on the dates before the holdout.
    """

    filtered: IntensityFilter
    baseline: IntensityFilter
    posteriors: tuple[IntensityPosterior, ...] = ()

    @property
    def differences(self) -> pd.Series:
        """For each held-out date with quotes, the first model's gain in log predictive likelihood."""
        return (self.filtered.states["log_likelihood"] - self.baseline.states["log_likelihood"]).dropna()

    @property
    def statistic(self) -> float:
        """U, which is standard normal if the models forecast equally well and the gains are uncorrelated."""
        gains = self.differences
        return float(gains.mean() / gains.sem()) if gains.any() else 0.0

    @property
    def p_value(self) -> float:
        """The two-sided p-value of U."""
        return float(2 * special.ndtr(-abs(self.statistic)))

    def hac_statistic(self, lags: int | None = None) -> float:
        """U with the variance of Newey and West, which allows for autocorrelated gains. The verdict uses this one.

        Args:
            lags: How many dates of autocorrelation to allow for; by default 4 (n / 100)^(2/9).

        Returns:
            A statistic that is standard normal if the models forecast equally well.
        """
        gains = self.differences.to_numpy()
        if lags is None:
            lags = usual_lags(len(gains))
        require_whole(lags, "lags", 0, len(gains) - 1)
        return float(gains.mean() / hac_error(gains, lags)) if gains.any() else 0.0

    def _paragraphs(self) -> list[str]:
        return [comparison_verdict(self)]

    def _concerns(self) -> list[JaxcreditWarning]:
        by_text = {str(concern): concern for concern in [*self.filtered._concerns(), *self.baseline._concerns()]}
        return list(by_text.values())


def comparison_verdict(comparison: ForecastComparison) -> str:
    gains = comparison.differences
    robust = comparison.hac_statistic()
    first = model_name(comparison.filtered.model)
    second = model_name(comparison.baseline.model)
    if robust > _CRITICAL_VALUE:
        verdict = f"{first} forecasts significantly better than {second}"
    elif robust < -_CRITICAL_VALUE:
        verdict = f"{second} forecasts significantly better than {first}"
    else:
        verdict = "neither model forecasts significantly better"
    return (
        f"On the {len(gains):,} held-out dates from {calendars.iso(gains.index[0])}, {verdict}. The gain of {first} is "
        f"{gains.mean():.3f} in log-likelihood a date. The test statistic is U = {comparison.statistic:.2f}, or "
        f"{robust:.2f} allowing for autocorrelation; beyond ±{_CRITICAL_VALUE} it is significant at 5%."
    )
