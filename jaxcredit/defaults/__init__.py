"""Regimes and contagion in default counts: the Markov-switching Poisson log-linear autoregression.

Start with `fit`. Then `assess` tests for regimes and contagion and gives the recommended forecast, the fit's `stress`
runs scenarios, and `backtest` judges the forecasts out of sample. "The paper" is Berentsen, Bulla, Maruotti and Støve.
"""

from jaxcredit.defaults._analyses.assess import assess
from jaxcredit.defaults._analyses.backtest import backtest
from jaxcredit.defaults._analyses.bootstrap import bootstrap_regimes
from jaxcredit.defaults._analyses.bound import probability_bound
from jaxcredit.defaults._analyses.compare import compare_covariates, compare_models, compare_regimes
from jaxcredit.defaults._analyses.fit import fit
from jaxcredit.defaults._analyses.sample import sample
from jaxcredit.defaults._analyses.selection import select_covariates
from jaxcredit.defaults._analyses.study import study
from jaxcredit.defaults._data.covariates import count_events, make_covariates
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.assessment import Assessment
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.defaults._results.probability_bound import ProbabilityBound
from jaxcredit.defaults._results.regime_test import RegimeTest
from jaxcredit.defaults._results.stress_test import StressTest

__all__ = [
    "Assessment",
    "CountFit",
    "ProbabilityBound",
    "RegimeTest",
    "StressTest",
    "SwitchingCounts",
    "assess",
    "backtest",
    "bootstrap_regimes",
    "compare_covariates",
    "compare_models",
    "compare_regimes",
    "count_events",
    "fit",
    "make_covariates",
    "probability_bound",
    "sample",
    "select_covariates",
    "study",
]
