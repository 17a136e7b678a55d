"""CDS curves under a time-changed CIR intensity: pricing, forecasts, risk, posteriors and filters.

For forecasts of real quotes and a position's risk, start with `fit_quotes` and `backtest`. For many names, use
`portfolio_risk`. For the model of Gordy and Szerszen (2015), start with `sample`. For one date's quotes on ISDA
conventions, use `hazard_curve` and `upfront`.
"""

from jaxcredit.cds._analyses.backtest import backtest
from jaxcredit.cds._analyses.compare import compare_forecasts
from jaxcredit.cds._analyses.filter import particle_filter, quadrature_filter
from jaxcredit.cds._analyses.fit import fit
from jaxcredit.cds._analyses.fit_quotes import fit_quotes
from jaxcredit.cds._analyses.portfolio_backtest import portfolio_backtest
from jaxcredit.cds._analyses.portfolio_risk import portfolio_risk
from jaxcredit.cds._analyses.risk import forecast, kurtosis, value_at_risk
from jaxcredit.cds._analyses.sample import sample
from jaxcredit.cds._analyses.study import study
from jaxcredit.cds._analyses.upfronts import hazard_curve, quoted_spread, upfront
from jaxcredit.cds._model.discount import Svensson, ZeroCurve
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._results.comparison import ForecastComparison
from jaxcredit.cds._results.hazard_curve import HazardCurve, Valuation
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior
from jaxcredit.cds._results.portfolio_backtest import PortfolioBacktest
from jaxcredit.cds._results.portfolio_risk import Hedge, PortfolioRisk
from jaxcredit.cds._results.position_risk import PositionRisk
from jaxcredit.cds._results.quote_fit import QuoteFit

__all__ = [
    "ForecastComparison",
    "HazardCurve",
    "Hedge",
    "IntensityFilter",
    "IntensityPosterior",
    "PortfolioBacktest",
    "PortfolioRisk",
    "PositionRisk",
    "Priors",
    "QuoteFit",
    "QuoteModel",
    "Svensson",
    "TimeChangedCIR",
    "Valuation",
    "ZeroCurve",
    "backtest",
    "compare_forecasts",
    "fit",
    "fit_quotes",
    "forecast",
    "hazard_curve",
    "kurtosis",
    "particle_filter",
    "portfolio_backtest",
    "portfolio_risk",
    "quadrature_filter",
    "quoted_spread",
    "sample",
    "study",
    "upfront",
    "value_at_risk",
]
