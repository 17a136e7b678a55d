"""What `defaults` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.defaults._data.covariates import by_period, continue_covariate, parse_request
from jaxcredit.defaults._data.design import distribution_of
from jaxcredit.defaults._data.scenarios import MIX, require_frequent_enough
from jaxcredit.defaults._model.switching_counts import Filtered, Simulated, Smoothed
from jaxcredit.defaults._results.assessment import RECOMMENDED
from jaxcredit.defaults._results.wording import count_words, probability_words

__all__ = [
    "MIX",
    "RECOMMENDED",
    "Filtered",
    "Simulated",
    "Smoothed",
    "by_period",
    "continue_covariate",
    "count_words",
    "distribution_of",
    "parse_request",
    "probability_words",
    "require_frequent_enough",
]
