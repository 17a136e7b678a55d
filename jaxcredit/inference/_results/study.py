"""The result of a paper's simulation study."""

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning
from jaxcredit.inference._results.result import Result, format_number, format_table


class Study(Result):
    """Estimates from many simulated data sets, beside the truth. Summaries leave out the replicates that failed.

    Attributes:
        title: What was simulated.
        truth: The parameters that the data came from.
        estimates: One row a replicate.
        reported_errors: The standard errors that each replicate reported; NaN where it gave none.
        outcomes: Other results of each replicate, `converged` among them.
    """

    title: str = eqx.field(static=True)
    truth: pd.Series
    estimates: pd.DataFrame
    reported_errors: pd.DataFrame
    outcomes: pd.DataFrame

    @property
    def replicates(self) -> int:
        return len(self.estimates)

    @property
    def failed(self) -> int:
        """How many replicates did not reach a maximum that determines their parameters."""
        return int((~self._kept).sum())

    @property
    def params(self) -> pd.Series:
        """The mean of the estimates."""
        return self.estimates[self._kept].mean().rename("estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the estimates."""
        return self.estimates[self._kept].std().rename("std_error")

    def standardized(self) -> pd.DataFrame:
        """Each estimate's distance from the truth, in its own standard errors."""
        return ((self.estimates - self.truth) / self.reported_errors)[self._kept]

    def rates(self) -> pd.Series:
        """The mean of each outcome."""
        return self.outcomes[self._kept].drop(columns="converged").astype(float).mean().rename("mean")

    def table(self) -> pd.DataFrame:
        """Bias, spread, mean reported error, and how often a 5% test rejects the true value."""
        distance = self.standardized().abs()
        columns = {
            "truth": self.truth,
            "mean": self.params,
            "bias": self.params - self.truth,
            "std_dev": self.std_errors,
            "mean_error": self.reported_errors[self._kept].mean(),
            "rejected": (distance > 1.959964).sum() / distance.count().replace(0, np.nan),
        }
        table = pd.DataFrame(columns).rename_axis("parameter")
        return table if self.reported_errors.notna().any().any() else table.drop(columns=["mean_error", "rejected"])

    @property
    def _kept(self) -> pd.Series:
        return self.outcomes["converged"]

    def _paragraphs(self) -> list[str]:
        rates = "\n".join(
            f"Mean {name.replace('_', ' ')}: {format_number(rate)}" for name, rate in self.rates().items()
        )
        return [
            f"{self.title}\n{self.replicates:,} replicates, {self.failed:,} failed",
            format_table(self.table()),
            rates,
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        message = (
            f"{self.failed} of {self.replicates} replicates found no proper maximum, and are left out of the means."
        )
        return [ConvergenceWarning(message)] if self.failed else []
