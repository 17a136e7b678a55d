"""CDS curves under a time-changed CIR intensity: pricing, posteriors, filters and density forecasts."""

from jaxcredit.cds._compare import ForecastComparison, compare_forecasts
from jaxcredit.cds._discount import Svensson, ZeroCurve
from jaxcredit.cds._estimate import fit
from jaxcredit.cds._filtering import IntensityFilter, particle_filter, quadrature_filter
from jaxcredit.cds._isda import quoted_spread, upfront
from jaxcredit.cds._model import TimeChangedCIR
from jaxcredit.cds._priors import Priors
from jaxcredit.cds._result import IntensityPosterior
from jaxcredit.cds._risk import forecast, kurtosis, value_at_risk
from jaxcredit.cds._sample import sample

__all__ = [
    "ForecastComparison",
    "IntensityFilter",
    "IntensityPosterior",
    "Priors",
    "Svensson",
    "TimeChangedCIR",
    "ZeroCurve",
    "compare_forecasts",
    "fit",
    "forecast",
    "kurtosis",
    "particle_filter",
    "quadrature_filter",
    "quoted_spread",
    "sample",
    "upfront",
    "value_at_risk",
]
