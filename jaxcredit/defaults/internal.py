"""What `defaults` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.defaults._data.covariates import by_period, continue_covariate, parse_request
from jaxcredit.defaults._data.options import distribution_of, regimes_in_words
from jaxcredit.defaults._data.scenarios import MIX, require_frequent_enough
from jaxcredit.defaults._model.records import Filtered, Simulated, Smoothed
from jaxcredit.defaults._results.assessment import RECOMMENDED, contagion_verdict, regimes_verdict, rival_comparison
from jaxcredit.defaults._results.count_fit import covariate_key, last_count_caution
from jaxcredit.defaults._results.count_paths import interval_name
from jaxcredit.defaults._results.probability_bound import bound_finding
from jaxcredit.defaults._results.regime_test import regime_test_finding
from jaxcredit.defaults._results.stress_test import (
    is_more_than_noise,
    scenario_answer,
    scenario_difference,
    scenario_total,
    stress_horizon,
    stressed_scenarios,
)
from jaxcredit.defaults._results.wording import count_words, probability_words

__all__ = [
    "MIX",
    "RECOMMENDED",
    "Filtered",
    "Simulated",
    "Smoothed",
    "bound_finding",
    "by_period",
    "contagion_verdict",
    "continue_covariate",
    "count_words",
    "covariate_key",
    "distribution_of",
    "interval_name",
    "is_more_than_noise",
    "last_count_caution",
    "parse_request",
    "probability_words",
    "regime_test_finding",
    "regimes_in_words",
    "regimes_verdict",
    "require_frequent_enough",
    "rival_comparison",
    "scenario_answer",
    "scenario_difference",
    "scenario_total",
    "stress_horizon",
    "stressed_scenarios",
]
