"""Statistics that judge forecasts against their outcomes.

A breach is a date on which the outcome fell beyond a forecast quantile. If the forecasts are right, breaches come at
the quantile's rate (`kupiec`) and independently of each other (`christoffersen`).

Forecasts of h steps from successive dates overlap, so one large move breaches up to h of them. The tests allow for that
by counting h such dates as one. That is exact for a move in one step, and cautious otherwise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxcredit.numerics.autocorrelation import autocorrelations

Breaches = Bool[np.ndarray, " time"]

WINNER_LEVEL = 0.05  # of the test that names a winner

_LEVEL_DECIMALS = 12
_YELLOW_FROM = 0.95
_RED_FROM = 0.9999


def tail_probability(level: float) -> float:
    """1 − level, rounded so that it can label a quantile: 0.99 gives exactly 0.01."""
    return round(1 - level, _LEVEL_DECIMALS)


def usual_lags(count: int, steps: int = 1) -> int:
    """The lags for `hac_error` on n = `count` values, by Newey and West's (1994) rule of thumb ⌊4 (n / 100)^(2/9)⌋.

    Twice the overlap of forecasts of several `steps` is added, since Bartlett's weights fade out the longer lags.
    """
    return min(int(4 * (count / 100) ** (2 / 9)) + 2 * (steps - 1), count - 1)


def hac_error(values: Float[np.ndarray, " time"], lags: int) -> float:
    """The standard error of the mean of an autocorrelated series (Newey and West, 1987).

    For n values of standard deviation s and autocorrelations r[k], with L = `lags`:

        error² = s² / n × (1 + 2 Σ (1 − k / (L + 1)) r[k]),   summed over k = 1 to L
    """
    bartlett_weights = 1 - np.arange(1, lags + 1) / (lags + 1)
    variance_inflation = 1 + 2 * bartlett_weights @ autocorrelations(values, lags)
    return float(values.std(ddof=1) * np.sqrt(variance_inflation / len(values)))


class GapTest(NamedTuple):
    error: float  # the standard error of the mean gap
    p_value: float  # two-sided, of no gap


def diebold_mariano(gaps: Float[np.ndarray, " time"], steps: int) -> GapTest:
    """The test of Diebold and Mariano (1995) on the gaps between two forecasters' scores. NaN if they never differ."""
    if not np.ptp(gaps):
        return GapTest(np.nan, np.nan)
    error = hac_error(gaps, usual_lags(len(gaps), steps))
    return GapTest(error, 2 * special.ndtr(-abs(gaps.mean() / error)))


def pinball_losses(
    outcomes: Float[np.ndarray, " time"],
    quantiles: Float[np.ndarray, "time level"],
    levels: Float[np.ndarray, " level"],
) -> Float[np.ndarray, " time"]:
    """Each date's mean over the levels τ of max(τ e, (τ − 1) e), where e = outcome − quantile.

    The true quantiles have the least expected loss.
    """
    errors = outcomes[:, None] - quantiles
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)


def kupiec(breaches: Breaches, rate: float, steps: int = 1) -> float:
    """The p-value of Kupiec's (1995) likelihood ratio test that each date is a breach with probability `rate`."""
    return _likelihood_ratio_p_value(
        _maximized_log_likelihood(breaches), _bernoulli_log_likelihood(breaches, rate), steps
    )


def christoffersen(breaches: Breaches, steps: int = 1) -> float:
    """The p-value of Christoffersen's (1998) likelihood ratio test that breaches are independent.

    The alternative has one breach rate for the dates that come `steps` after a breach, and another for the other dates.
    """
    previous = breaches[:-steps]
    current = breaches[steps:]
    with_two_rates = _maximized_log_likelihood(current[previous]) + _maximized_log_likelihood(current[~previous])
    return _likelihood_ratio_p_value(with_two_rates, _maximized_log_likelihood(current), steps)


def traffic_light(breaches: Breaches, rate: float, steps: int = 1) -> str:
    """The zone of the Basel Committee (1996), by the probability of no more breaches if their `rate` were right.

    Up to 95% it is "green", up to 99.99% "yellow", and then "red". The incomplete beta function is the binomial law,
    which it extends to the fractional counts of overlapping windows.
    """
    windows = len(breaches) / steps
    count = breaches.sum() / steps
    probability = 1.0 if breaches.all() else special.betainc(windows - count, count + 1, 1 - rate)
    if count <= rate * windows or probability < _YELLOW_FROM:
        return "green"
    return "yellow" if probability < _RED_FROM else "red"


def _likelihood_ratio_p_value(unrestricted: float, restricted: float, steps: int) -> float:
    """From two maximised log-likelihoods. Under one restriction, twice their difference is asymptotically χ²(1)."""
    statistic = max(2 * (unrestricted - restricted), 0)  # rounding can leave it just below zero
    return float(special.chdtrc(1, statistic / steps))


def _maximized_log_likelihood(breaches: Breaches) -> float:
    """At the observed rate of breaches. It is zero if there are no dates."""
    observed_rate = breaches.sum() / max(len(breaches), 1)
    return _bernoulli_log_likelihood(breaches, observed_rate)


def _bernoulli_log_likelihood(breaches: Breaches, rate: float) -> float:
    return special.xlogy(breaches.sum(), rate) + special.xlog1py((~breaches).sum(), -rate)
