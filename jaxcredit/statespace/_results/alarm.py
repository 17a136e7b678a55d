"""Alarm lines and p-values from simulated clean series.

A pointwise band is not a test, since a clean curve has many steps at which to cross it. So each series is reduced to
one number, the maximum of its statistic, and the real series' maximum is ranked among the simulated ones.
"""

import numpy as np
from scipy import special

from jaxcredit._base.errors import InputError
from jaxcredit.statespace._results.order_statistics import order_statistic_at_score, order_statistic_score

_ROUNDING = 1e-9  # so that a product such as 0.05 × 20 counts as a whole number, and a variance stays positive
_TAPER = 0.5
_LAXEST_LEVEL = 0.5  # an outlier must at least be further out than a clean sample's typical largest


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

    def __init__(self, curves: np.ndarray, sizes: np.ndarray, dates: int, cells: int) -> None:
        """`curves` are the simulated minimum distances at the subset `sizes`, in series of `dates` dates."""
        self._sizes = sizes
        self._dates = dates
        self._cells = cells
        raw_scores = order_statistic_score(curves, sizes, dates, cells)
        self._mean = raw_scores.mean(axis=0)
        self._std = raw_scores.std(axis=0, ddof=1)
        self.scores = (raw_scores - self._mean) / self._std
        statistics = _leave_one_out(self.scores) - self.handicap(sizes, dates)
        self._maxima = statistics[:, monitored(sizes, dates)].max(axis=1)

    def handicap(self, sizes: np.ndarray, dates: int) -> np.ndarray:
        """What is taken from each step's score before the greatest is found. In the paper every step counts alike."""
        return np.zeros(len(sizes))

    def threshold(self, alpha: float) -> float:
        """The score, less its handicap, that a clean search exceeds somewhere with probability at most alpha."""
        return critical_value(self._maxima, alpha)

    def p_value(self, greatest_score: float) -> float:
        return simulated_p_value(self._maxima, greatest_score)

    def confirms(self, redrawn_scores: np.ndarray, outliers: int, alpha: float) -> bool:
        """After an alarm, whether there are so many outliers. The scores are of a sample that ends in the first.

        As in section 4 of Bellini and Riani, that shorter sample must raise an alarm of its own.
        """
        return bool(redrawn_scores.max() > self.threshold(alpha))

    def score(self, curve: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """The scores of the minimum distances at these `sizes`, in a search of `dates` dates."""
        raw_scores = order_statistic_score(curve, sizes, dates, self._cells)
        return (raw_scores - self.at_sizes(self._mean, sizes, dates)) / self.at_sizes(self._std, sizes, dates)

    def distance(self, score: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """The inverse of `score`."""
        raw_scores = self.at_sizes(self._mean, sizes, dates) + score * self.at_sizes(self._std, sizes, dates)
        return order_statistic_at_score(raw_scores, sizes, dates, self._cells)

    def at_sizes(self, values: np.ndarray, sizes: np.ndarray, dates: int) -> np.ndarray:
        """Values by simulated step, interpolated for a search of another length so that the last steps correspond."""
        return np.interp(sizes * (self._dates - 1) / (dates - 1), self._sizes, values)


class TaperedCalibration(CurveCalibration):
    """A calibration that spends its false alarms where they buy the most power: on the last steps.

    A group of many outliers scores far above any line, while one or two need a low one. So with r dates outside the
    subset, the line is higher by ½ log r. Each step's own level then falls about as 1 / r^1.5.
    """

    def handicap(self, sizes: np.ndarray, dates: int) -> np.ndarray:
        return _TAPER * np.log(dates - sizes)

    def confirms(self, redrawn_scores: np.ndarray, outliers: int, alpha: float) -> bool:
        """The least of r outliers must be the largest of its sample at the level r alpha.

        That is the rule of Benjamini and Hochberg (1995), by which about the share alpha of the outliers are false.
        """
        level = min(outliers * alpha, _LAXEST_LEVEL)
        return bool(redrawn_scores[-1] > special.ndtri(1 - level))


def _leave_one_out(scores: np.ndarray) -> np.ndarray:
    """Each of n searches' scores by the mean and variance of the other n − 1, which is how a new series is scored.

    Without a search of score z, the others have the mean −z / (n − 1), and the sum of squares n − 1 − z² n / (n − 1).
    """
    n = len(scores)
    others_variance = np.maximum((n - 1) - scores**2 * n / (n - 1), _ROUNDING) / (n - 2)
    return scores * n / (n - 1) / np.sqrt(others_variance)
