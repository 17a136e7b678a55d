"""Tests for regimes and for contagion that are not fooled by overdispersion, or by each other's alternative.

Both are likelihood-ratio tests between overdispersed models, and neither ratio has the usual χ² law. Without a second
regime, the transition probabilities are not identified. Without contagion, the persistence is not.
"""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit._base.compilation import light_work
from jaxcredit.defaults._analyses.overdispersed import (
    BATCH_SIZE,
    BRIEF,
    FULL,
    ROUGH,
    OverdispersedFits,
    StartResults,
    optimize_each,
    split_each,
)
from jaxcredit.defaults._kernels.assessment import SPLIT_STARTS, CountsAndPoint, bootstrap_series
from jaxcredit.defaults._kernels.estimation import arrays_of
from jaxcredit.inference.internal_kernels import CoreBatchSize, Objective, map_batch

# The null law of the ratio for contagion in one regime is simulated on a grid of persistences.
_PERSISTENCE_GRID = np.tanh(np.linspace(-4, 4, 41))  # from −0.9993 to 0.9993, and densest near the ends
_NULL_DRAWS = 20_000  # the smallest p-value is one over this
_LONGEST_LAG = 2000  # later lags have almost no weight, but for the persistences at the very ends of the grid

# Both null laws have an atom at zero. A ratio below these counts as zero, given how precise its maxima are.
_ZERO_RATIO_IN_ONE_REGIME = 1e-3
_ZERO_RATIO_IN_TWO_REGIMES = 0.05
_PLAINLY_LARGE_P_VALUE = 0.5

# The bootstrap for regimes stops once this many simulated ratios reach the observed one.
_ENOUGH_EXCEEDANCES = 10
# Or once a p-value of α would have led us to expect about that many, or half as many if there has been none. At α = 5%
# these are 192 and 96 series, which are whole batches.
_ENOUGH_EXPECTED = 9.6
_ENOUGH_EXPECTED_IF_NONE = 4.8


def contagion_p_value(fits: OverdispersedFits) -> float:
    """The p-value of a contagion of at most zero: the larger of that in one regime and that in two.

    Regimes alone make counts persist, so they would pass the first test.
    """
    in_one_regime = _contagion_p_value_in_one_regime(fits)
    if fits.two_regimes is None or in_one_regime > _PLAINLY_LARGE_P_VALUE:  # the second test could only raise it
        return in_one_regime
    ratio = 2 * (fits.two_regimes.highest.value - fits.maximum_without_contagion(regimes=2, stopping=ROUGH))
    return max(in_one_regime, _two_sign_constraints_p_value(ratio))


def _contagion_p_value_in_one_regime(fits: OverdispersedFits) -> float:
    ratio = 2 * (fits.one_regime.highest.value - fits.maximum_without_contagion(regimes=1, stopping=FULL))
    null_ratios = _null_contagion_ratios(fits.observations)
    exceedances = np.sum(null_ratios >= ratio - _ZERO_RATIO_IN_ONE_REGIME)
    return float((1 + exceedances) / (1 + len(null_ratios)))


@cache
def _null_contagion_ratios(length: int) -> Float[np.ndarray, " draw"]:
    """Draws from the large-sample law of the ratio for contagion in one regime, when there is none (Davies, 1987).

    At a given persistence a, the score of the contagion b at zero weighs the counts' autocorrelation at lag k + 1 by
    aᵏ. Under the null those autocorrelations, scaled, are independent standard normals Zₖ. The fit picks the best a:

        T(a) = Σₖ aᵏ Zₖ / √(Σₖ a²ᵏ)
        ratio = max(0, maxₐ T(a))²

    The T(a) on the grid are jointly normal, and are drawn through a square root of their correlation matrix.
    """
    powers = _PERSISTENCE_GRID[:, None] ** np.arange(min(length, _LONGEST_LAG))
    weights = powers / np.linalg.norm(powers, axis=1, keepdims=True)
    eigenvalues, eigenvectors = np.linalg.eigh(weights @ weights.T)
    square_root = eigenvectors * np.sqrt(np.abs(eigenvalues))  # rounding leaves the smallest just below zero
    scores = np.random.default_rng(0).normal(size=(_NULL_DRAWS, len(eigenvalues))) @ square_root.T
    return np.maximum(scores.max(axis=1), 0) ** 2


def _two_sign_constraints_p_value(ratio: float) -> float:
    """For b₁ ≤ 0 and b₂ ≤ 0, with the two estimates taken as independent.

    Each is then positive half of the time, so the ratio is 0, χ²(1) or χ²(2) with the probabilities ¼, ½ and ¼.
    """
    if ratio > _ZERO_RATIO_IN_TWO_REGIMES:
        return float(special.chdtrc(1, ratio) / 2 + special.chdtrc(2, ratio) / 4)
    return 1.0


def regimes_p_value(fits: OverdispersedFits, alpha: float) -> float:
    """The p-value of one regime against two; NaN if the series is too short for two.

    Series are simulated from the fit of one regime, a batch at a time. As in Besag and Clifford (1991), that stops
    early once enough of their ratios reach the observed one, since the p-value is then plainly large.
    """
    if fits.two_regimes is None:
        return np.nan
    null = fits.one_regime
    alternative = fits.two_regimes.objective

    # The data get the same brief search as the simulated series. A better one would bias the test toward regimes.
    (observed,) = _regime_ratios(arrays_of(alternative).counts[None], null, alternative)
    simulated = 0
    exceedances = 0
    while not _bootstrap_is_settled(simulated, exceedances, alpha):
        numbers = simulated + np.arange(BATCH_SIZE)
        with light_work():  # the series take far less time to draw than to fit
            series = map_batch(
                bootstrap_series, numbers, fits.key, null.best.point, null.objective, batch_size=CoreBatchSize(1)
            )
        ratios = _regime_ratios(series, null, alternative)
        simulated += BATCH_SIZE
        exceedances += int(np.sum(~(ratios < observed)))  # a series that cannot be fitted counts against regimes
    return (1 + exceedances) / (1 + simulated)


def _bootstrap_is_settled(simulated: int, exceedances: int, alpha: float) -> bool:
    enough_expected = _ENOUGH_EXPECTED if exceedances else _ENOUGH_EXPECTED_IF_NONE
    return exceedances >= _ENOUGH_EXCEEDANCES or simulated * alpha >= enough_expected


def _regime_ratios(
    series: Float[np.ndarray, "series time"], null: StartResults, alternative: Objective
) -> Float[np.ndarray, " series"]:
    """Each series' likelihood ratio. One regime starts at the data's estimates, and two at splits of that fit."""
    null_starts = np.tile(null.best.point, (len(series), 1))
    one_regime = optimize_each(CountsAndPoint(series, null_starts), null.objective, ROUGH)

    starts = split_each(CountsAndPoint(series, one_regime.point), null.objective, alternative)
    two_regimes = optimize_each(CountsAndPoint(np.repeat(series, SPLIT_STARTS, axis=0), starts), alternative, BRIEF)
    best_of_starts = two_regimes.value.reshape(len(series), SPLIT_STARTS).max(axis=1)
    with np.errstate(invalid="ignore"):  # both are −∞ for a series that cannot be fitted
        return 2 * (best_of_starts - one_regime.value)
