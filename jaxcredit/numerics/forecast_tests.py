"""Tests of forecasts against what came."""

import numpy as np
from scipy import special

from jaxcredit.numerics.autocorrelation import autocorrelations


def usual_lags(count: int) -> int:
    return int(4 * (count / 100) ** (2 / 9))


def hac_error(values: np.ndarray, lags: int) -> float:
    """Newey and West's standard error of a mean."""
    weights = 1 - np.arange(1, lags + 1) / (lags + 1)
    return float(values.std(ddof=1) * np.sqrt((1 + 2 * weights @ autocorrelations(values, lags)) / len(values)))


def pinball_loss(outcomes: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> float:
    """The mean over dates and levels."""
    errors = outcomes[:, None] - quantiles
    return float(np.maximum(levels * errors, (levels - 1) * errors).mean())


def kupiec(breaches: np.ndarray, rate: float) -> float:
    """The p-value of the likelihood ratio test that breaches come at this rate."""
    return float(special.chdtrc(1, max(2 * (_log_likelihood(breaches) - _log_likelihood(breaches, rate)), 0)))


def christoffersen(breaches: np.ndarray) -> float:
    """The p-value of the likelihood ratio test that a breach is no more and no less likely after another."""
    before, after = breaches[:-1], breaches[1:]
    gain = _log_likelihood(after[before]) + _log_likelihood(after[~before]) - _log_likelihood(after)
    return float(special.chdtrc(1, max(2 * gain, 0)))


def _log_likelihood(breaches: np.ndarray, rate: float | None = None) -> float:
    rate = breaches.sum() / max(len(breaches), 1) if rate is None else rate
    return special.xlogy(breaches.sum(), rate) + special.xlog1py((~breaches).sum(), -rate)
