"""Alarm lines and p-values from simulated clean series.

A pointwise band is not a test, since a clean curve has many steps at which to cross it. So each series is reduced to
one number, the maximum of its statistic, and the real series' maximum is ranked among the simulated ones.
"""

import numpy as np
from scipy import special

from jaxcredit._base.errors import InputError
from jaxcredit.spreads._results.order_statistics import order_statistic_quantile, order_statistic_score

_ROUNDING = 1e-9  # so that a product such as 0.05 × 20 counts as a whole number, and a variance stays positive


def fewest_replicates(alpha: float) -> int:
    """With fewer simulated series than this, no p-value can be as small as alpha."""
    return int(np.ceil(1 / alpha)) - 1


def critical_value(maxima: np.ndarray, alpha: float) -> float:
    """The value that a clean series' maximum exceeds with probability at most alpha, given simulated `maxima`."""
    rank = int(alpha * (len(maxima) + 1) + _ROUNDING)
    if rank < 1:
        raise InputError(f"alpha = {alpha:g} needs at least {fewest_replicates(alpha)} replicates. Use more.")
    return float(np.sort(maxima)[-rank])


def simulated_p_value(maxima: np.ndarray, maximum: float) -> float:
    """The share of all the series, the real one among them, whose maximum is at least the real one's."""
    return float((1 + np.sum(maxima >= maximum)) / (1 + len(maxima)))


def monitored(sizes: np.ndarray, dates: int) -> np.ndarray:
    """The steps of a forward search that can raise an alarm: the second half. Before that the subset is settling."""
    return (sizes >= dates // 2) & (sizes < dates)


class CurveCalibration:
    """Scores a forward search's minimum distances, so that every step of a clean search is about standard normal.

    At subset size m, let r(m) be the distance's normal score under the order-statistic law. That takes out the effect
    of the number of dates. The simulated searches correct what is left:

        score(m) = (r(m) − the simulated mean of r(m)) / the simulated standard deviation of r(m)

    So one simulation serves shorter and longer samples too. The test statistic is the greatest monitored score.

    Attributes:
        scores: Those of the simulated searches, one row a search and one column a size.
    """

    def __init__(self, curves: np.ndarray, sizes: np.ndarray, dates: int, maturities: int) -> None:
        """`curves` are the simulated minimum distances at the subset `sizes`, in series of `dates` dates."""
        self._sizes = sizes
        self._dates = dates
        self._maturities = maturities
        raw_scores = order_statistic_score(curves, sizes, dates, maturities)
        self._mean = raw_scores.mean(axis=0)
        self._std = raw_scores.std(axis=0, ddof=1)
        self.scores = (raw_scores - self._mean) / self._std
        self._maxima = _leave_one_out(self.scores)[:, monitored(sizes, dates)].max(axis=1)

    def threshold(self, alpha: float) -> float:
        """The score that a clean search exceeds somewhere with probability at most alpha."""
        return critical_value(self._maxima, alpha)

    def p_value(self, greatest_score: float) -> float:
        return simulated_p_value(self._maxima, greatest_score)

    def score(self, curve: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """The scores of the minimum distances at these `sizes`, in a search of `dates` dates."""
        raw_scores = order_statistic_score(curve, sizes, dates, self._maturities)
        return (raw_scores - self.at_sizes(self._mean, sizes, dates)) / self.at_sizes(self._std, sizes, dates)

    def distance(self, score: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """The inverse of `score`."""
        raw_scores = self.at_sizes(self._mean, sizes, dates) + score * self.at_sizes(self._std, sizes, dates)
        return order_statistic_quantile(special.ndtr(raw_scores), sizes, dates, self._maturities)

    def at_sizes(self, values: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """Values by simulated step, interpolated for a search of another length so that the last steps correspond."""
        return np.interp(sizes * (self._dates - 1) / (dates - 1), self._sizes, values)


def _leave_one_out(scores: np.ndarray) -> np.ndarray:
    """Each of n searches' scores by the mean and variance of the other n − 1, which is how a new series is scored.

    Without a search of score z, the others have the mean −z / (n − 1), and the sum of squares n − 1 − z² n / (n − 1).
    """
    n = len(scores)
    others_variance = np.maximum((n - 1) - scores**2 * n / (n - 1), _ROUNDING) / (n - 2)
    return scores * n / (n - 1) / np.sqrt(others_variance)
