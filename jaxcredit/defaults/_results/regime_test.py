"""The bootstrap test of the number of regimes."""

import equinox as eqx
import numpy as np

from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning, plural
from jaxcredit.inference.internal import Result


class RegimeTest(Result):
    """A parametric bootstrap test of one regime fewer against `regimes`.

    Attributes:
        regimes: The number of regimes under the alternative.
        statistic: Twice the gain in log-likelihood from the extra regime.
        simulated: The same on each series simulated from the smaller model; NaN where it could not be fitted.
    """

    regimes: int = eqx.field(static=True)
    statistic: float
    simulated: np.ndarray

    @property
    def p_value(self) -> float:
        usable = self.simulated[np.isfinite(self.simulated)]
        return float((1 + np.sum(usable >= self.statistic)) / (1 + len(usable)))

    def _paragraphs(self) -> list[str]:
        return [
            f"Bootstrap test of {plural(self.regimes - 1, 'regime')} against {self.regimes}: likelihood ratio "
            f"{self.statistic:.2f}, p-value {self.p_value:.3f} from {len(self.simulated)} simulated series."
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        failed = int(np.sum(~np.isfinite(self.simulated)))
        return (
            [ConvergenceWarning(f"{failed} simulated series could not be fitted, and are left out.")] if failed else []
        )
