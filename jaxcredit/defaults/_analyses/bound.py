"""The most prudent estimate of a default probability, after Pluto and Tasche (2005).

With D defaults seen, the bound is the probability p that solves P(at most D defaults | p) = 1 − level.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction
from jaxcredit._base.errors import InputError
from jaxcredit._base.transformations import untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._results.predictive import log_binomial_coefficient
from jaxcredit.defaults._results.probability_bound import ProbabilityBound

_MOST_DEFAULTS = 1000  # the work grows with the square of the number, and a book with more can be fitted
_HIGHEST_CORRELATION = 0.9  # nearer 1, the default probability is too steep in the factor for the grid below

# The standard normal factor is integrated out by the trapezoidal rule, on these values and with these weights.
_FACTOR = np.linspace(-8, 8, 801)
_FACTOR_WEIGHTS = special.softmax(-(_FACTOR**2) / 2)

_THRESHOLD_RANGE = (-10, 10)  # of Φ⁻¹(p): from p = 1e-23 to 1
_THRESHOLD_TOLERANCE = 1e-9


@untraced()
def probability_bound(
    counts: pd.Series | Array, exposure: pd.Series | Array, *, level: float = 0.95, correlation: float = 0.12
) -> ProbabilityBound:
    """An upper confidence bound on the default probability of a book with few defaults, or none.

    It is the largest probability under which so few defaults as were seen still have the probability 1 − `level`. The
    default probability is taken to be the same on every date.

    Args:
        counts: The defaults on each date, up to 1,000 in all, as a pandas Series or an array; NaN where unknown.
        exposure: The number of firms at risk on each date.
        level: The confidence, such as 0.95.
        correlation: The correlation of any two firms' asset values, from 0 to 0.9, for the second bound. Their common
            factor is drawn afresh each calendar year, or for each count if there are no dates. The default is the
            lowest correlation that the Basel rules give to large firms.

    Returns:
        The bound for independent defaults, and the one for correlated defaults. Both are for one firm and one period.

    Raises:
        InputError: If a count is above its exposure, or there are more than 1,000 defaults.

    Examples:
        >>> import jaxcredit as jc
        >>> bound = jc.defaults.probability_bound([0, 0, 0], exposure=[100, 100, 100])
        >>> round(bound.independent, 3)
        0.01
    """
    require_fraction(level, "level")
    if not 0 <= correlation <= _HIGHEST_CORRELATION:
        raise InputError(f"correlation must be from 0 to {_HIGHEST_CORRELATION}, not {correlation!r}.")
    if exposure is None:
        raise InputError("A bound on the default probability needs the firms at risk on each date: give --exposure.")
    data = prepare(counts, None, exposure, allow_all_zero=True)
    assert data.exposure is not None
    defaults = data.counts.dropna()
    firms = data.exposure[defaults.index]
    if (defaults > firms).any() or not defaults.sum() < firms.sum():
        raise InputError("The exposure must be the number of firms at risk, and so above the number of defaults.")
    total = int(defaults.sum())
    if total > _MOST_DEFAULTS:
        raise InputError(f"The bound is for up to {_MOST_DEFAULTS:,} defaults, not {total:,}. Use `fit`.")

    trials_by_year = firms.groupby(firms.index.year).sum() if calendars.is_dated(firms.index) else firms
    return ProbabilityBound(
        counts=defaults,
        exposure=firms,
        level=float(level),
        correlation=float(correlation),
        independent=_independent_bound(total, firms.sum(), level),
        correlated=_correlated_bound(total, trials_by_year, level, correlation),
    )


def _independent_bound(defaults: int, trials: float, level: float) -> float:
    """Clopper and Pearson's: the `level` quantile of Beta(D + 1, N − D). A trial is one firm in one period."""
    return float(special.betaincinv(defaults + 1, trials - defaults, level))


def _correlated_bound(defaults: int, trials_by_year: pd.Series, level: float, correlation: float) -> float:
    from scipy.optimize import brentq  # slow to import, and seldom needed

    def excess_probability(threshold: float) -> float:
        return _probability_of_at_most(defaults, trials_by_year, threshold, correlation) - (1 - level)

    threshold = brentq(excess_probability, *_THRESHOLD_RANGE, xtol=_THRESHOLD_TOLERANCE)
    return float(special.ndtr(threshold))


def _probability_of_at_most(defaults: int, trials_by_year: pd.Series, threshold: float, correlation: float) -> float:
    """P(at most so many defaults in all), where threshold = Φ⁻¹(p) and ρ is the correlation.

    Given its year's factor Z, each trial defaults independently with the probability

        Φ((threshold − √ρ Z) / √(1 − ρ))

    So a year's count is a mixture of binomials. The years are independent, and their laws are convolved.
    """
    conditional_thresholds = (threshold - np.sqrt(correlation) * _FACTOR) / np.sqrt(1 - correlation)
    log_default = special.log_ndtr(conditional_thresholds)
    log_survival = special.log_ndtr(-conditional_thresholds)
    law_so_far = np.ones(1)  # the probabilities of 0, 1, 2, … defaults
    for trials in trials_by_year:
        counts = np.arange(min(defaults, int(trials)) + 1)[:, None]
        log_binomials = (
            log_binomial_coefficient(trials, counts) + counts * log_default + (trials - counts) * log_survival
        )
        law_of_year = np.exp(log_binomials) @ _FACTOR_WEIGHTS
        law_so_far = np.convolve(law_so_far, law_of_year)[: defaults + 1]
    return float(law_so_far.sum())
