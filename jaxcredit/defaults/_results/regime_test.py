"""The bootstrap test of the number of regimes."""

import equinox as eqx
import numpy as np

from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning, plural
from jaxcredit.inference.internal import Result


class RegimeTest(Result):
    """A parametric bootstrap test of a model against the same one with one more regime.

    Attributes:
        regimes: The number of regimes under the alternative. The null hypothesis has one fewer.
        statistic: The likelihood ratio: twice the gain in log-likelihood from the extra regime.
        simulated: That ratio on each series simulated from the smaller model; NaN where it could not be fitted.
    """

    regimes: int = eqx.field(static=True)
    statistic: float
    simulated: np.ndarray

    @property
    def p_value(self) -> float:
        """(1 + k) / (1 + n), where k of the n simulated ratios reach `statistic`. A low value favours the extra regime.

        Series that could not be fitted are left out of n.
        """
        ratios = self.simulated[np.isfinite(self.simulated)]
        return float((1 + np.sum(ratios >= self.statistic)) / (1 + len(ratios)))

    def _paragraphs(self) -> list[str]:
        return [regime_test_finding(self)]

    def _concerns(self) -> list[JaxcreditWarning]:
        failures = int(np.sum(~np.isfinite(self.simulated)))
        if failures == 0:
            return []
        return [ConvergenceWarning(f"{failures} simulated series could not be fitted, and are left out.")]


def regime_test_finding(test: RegimeTest) -> str:
    return (
        f"Bootstrap test of {plural(test.regimes - 1, 'regime')} against {test.regimes}: likelihood ratio "
        f"{test.statistic:.2f}, p-value {test.p_value:.3f} from {len(test.simulated)} simulated series."
    )
