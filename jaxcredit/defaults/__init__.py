"""Regimes and contagion in default counts: the Markov-switching Poisson log-linear autoregression."""

from jaxcredit.defaults._analyses.assess import assess
from jaxcredit.defaults._analyses.backtest import backtest
from jaxcredit.defaults._analyses.bound import probability_bound
from jaxcredit.defaults._analyses.compare import (
    bootstrap_regimes,
    compare_covariates,
    compare_models,
    compare_regimes,
    select_covariates,
)
from jaxcredit.defaults._analyses.fit import fit
from jaxcredit.defaults._analyses.sample import sample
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
