"""Regimes and contagion in default counts: the Markov-switching Poisson log-linear autoregression."""

from jaxcredit.defaults._compare import RegimeTest, bootstrap_regimes, compare_covariates, compare_regimes
from jaxcredit.defaults._estimate import fit, sample
from jaxcredit.defaults._model import SwitchingCounts
from jaxcredit.defaults._prepare import count_events, make_covariates
from jaxcredit.defaults._result import CountFit
from jaxcredit.defaults._study import study

__all__ = [
    "CountFit",
    "RegimeTest",
    "SwitchingCounts",
    "bootstrap_regimes",
    "compare_covariates",
    "compare_regimes",
    "count_events",
    "fit",
    "make_covariates",
    "sample",
    "study",
]
