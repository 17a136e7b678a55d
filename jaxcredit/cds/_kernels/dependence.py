"""The correlations of many contracts' spreads, from the normal scores of their past changes.

A score is Φ⁻¹ of the probability that a change's own forecast gave to a lower one. It is free of the name's volatility
and of its heavy tails. The changes span the horizon that is forecast, since names move together more over ten dates
than over one.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Scores = Float[np.ndarray, "origin contract"]  # NaN where a name has none

# Half of the weight fades with this half-life in dates, so that the correlations follow the market. The other half is
# spread evenly, since a few months hold few windows.
_HALF_LIFE = 60
_FURTHEST_PROBABILITY = 1e-5  # so that one broken quote cannot set a correlation
_TINY = 1e-300


def normal_scores(probabilities: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probabilities, _FURTHEST_PROBABILITY, 1 - _FURTHEST_PROBABILITY))


def correlation_root(scores: Scores, names: Int[np.ndarray, " contract"]) -> Float[np.ndarray, "factor contract"]:
    """R, such that RᵀR is the weighted correlation of the scores. `names` numbers each contract's name from zero.

    Its rows are the principal components, largest first. They are no more than the origins, so the cost of a scenario
    grows no faster than the contracts.
    """
    fading = 0.5 ** (np.arange(len(scores))[::-1] / _HALF_LIFE)
    weights = (fading / fading.sum() + 1 / len(scores)) / 2
    weighted = np.sqrt(weights)[:, None] * _filled(scores, names, weights)
    weighted[:, ~weighted.any(axis=0)] = 1.0  # a contract with no score at all still needs a variance
    _, singular_values, components = np.linalg.svd(weighted / np.linalg.norm(weighted, axis=0), full_matrices=False)
    signs = np.where(components.sum(axis=1) < 0, -1, 1)  # LAPACK's are arbitrary, and would change the scenarios
    return (signs * singular_values)[:, None] * components


def _filled(scores: Scores, names: Int[np.ndarray, " contract"], weights: Float[np.ndarray, " origin"]) -> Scores:
    """A name that starts late or misses dates would otherwise look less correlated than it is.

    A missing score is the name's regression on the other names' mean score, plus one of its own residuals. Those are
    reused in turn, and for all its contracts at once, so that its maturities keep their correlations.
    """
    known = np.nan_to_num(scores)
    is_observed = ~np.isnan(scores)
    if is_observed.all():
        return scores
    members = names[:, None] == np.arange(names.max() + 1)
    has_score = is_observed @ members
    by_name = known @ (members / np.maximum(members.sum(axis=0), 1))
    others = has_score.sum(axis=1, keepdims=True) - has_score
    market = (by_name.sum(axis=1, keepdims=True) - by_name) / np.maximum(others, 1)

    filled = known.copy()
    for name in np.flatnonzero(has_score.any(axis=0) & ~has_score.all(axis=0)):
        rows = has_score[:, name]
        own = known[np.ix_(rows, members[:, name])]
        regressor = market[rows, name]
        slopes = (weights[rows] * regressor) @ own / (weights[rows] @ regressor**2 + _TINY)
        residuals = own - np.outer(regressor, slopes)
        reused = residuals[np.arange((~rows).sum()) % len(residuals)]
        filled[np.ix_(~rows, members[:, name])] = np.outer(market[~rows, name], slopes) + reused
    return filled
