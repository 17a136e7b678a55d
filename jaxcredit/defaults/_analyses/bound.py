"""The most prudent estimate of a default probability, after Pluto and Tasche (2005).

The bound is the probability p at which so few defaults as were seen have probability 1 − level.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction
from jaxcredit._base.errors import InputError
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._results.probability_bound import ProbabilityBound

MOST_DEFAULTS = 1000

_FACTOR = np.linspace(-8, 8, 801)  # values of the standard normal factor, for the trapezoidal rule
_FACTOR_WEIGHTS = special.softmax(-(_FACTOR**2) / 2)


def probability_bound(
    counts: Any, exposure: Any, *, level: float = 0.95, correlation: float = 0.12
) -> ProbabilityBound:
    """An upper confidence bound on the default probability of a book with few defaults, or none.

    The probability is taken to be the same on every date.

    Args:
        counts: The defaults on each date, up to 1,000 in all; NaN where unknown.
        exposure: The firms at risk on each date.
        level: The confidence, such as 0.95.
        correlation: The correlation of any two firms' asset values, from 0 to 0.9. The default is the lowest that the
            Basel rules give to firms.

    Returns:
        The bound for independent defaults, and the one for correlated defaults.
    """
    require_fraction(level, "level")
    if not 0 <= correlation <= 0.9:
        raise InputError(f"correlation must be from 0 to 0.9, not {correlation!r}.")
    if exposure is None:
        raise InputError("A bound on the default probability needs the firms at risk on each date: give --exposure.")
    data = prepare(counts, None, exposure, allow_none=True)
    assert data.exposure is not None
    defaults = data.counts.dropna()
    firms = data.exposure[defaults.index]
    if (defaults > firms).any() or not defaults.sum() < firms.sum():
        raise InputError("The exposure must be the number of firms at risk, and so above the number of defaults.")
    if defaults.sum() > MOST_DEFAULTS:
        raise InputError(f"The bound is for up to {MOST_DEFAULTS:,} defaults, not {defaults.sum():,.0f}. Use `fit`.")

    seen = int(defaults.sum())
    independent = float(special.betaincinv(seen + 1, firms.sum() - seen, level))  # Clopper and Pearson's
    dated = calendars.is_dated(firms.index)
    by_year = firms.groupby(firms.index.year).sum() if dated else firms
    correlated = _correlated_bound(seen, by_year, level, correlation)
    return ProbabilityBound(defaults, firms, float(level), float(correlation), independent, correlated)


def _correlated_bound(seen: int, trials: pd.Series, level: float, correlation: float) -> float:
    from scipy.optimize import brentq

    def surplus(threshold: float) -> float:
        return _probability_of_at_most(seen, trials, threshold, correlation) - (1 - level)

    return float(special.ndtr(brentq(surplus, -10, 10, xtol=1e-9)))


def _probability_of_at_most(seen: int, trials: pd.Series, threshold: float, correlation: float) -> float:
    """P(defaults ≤ seen) over independent years. Given its year's factor Z, each trial defaults with probability

    Φ((threshold − √ρ Z) / √(1 − ρ)), where threshold = Φ⁻¹(p).
    """
    scores = (threshold - np.sqrt(correlation) * _FACTOR) / np.sqrt(1 - correlation)
    log_default, log_survival = special.log_ndtr(scores), special.log_ndtr(-scores)
    total = np.ones(1)  # the probabilities of 0, 1, 2, … defaults so far
    for size in trials:
        counts = np.arange(min(seen, int(size)) + 1)[:, None]
        log_choices = -np.log1p(size) - special.betaln(counts + 1, size - counts + 1)
        year = np.exp(log_choices + counts * log_default + (size - counts) * log_survival) @ _FACTOR_WEIGHTS
        total = np.convolve(total, year)[: seen + 1]
    return float(total.sum())
