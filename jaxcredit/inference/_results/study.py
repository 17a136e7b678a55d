"""The result of a paper's simulation study."""

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning
from jaxcredit.inference._results.result import Result, format_number, format_table

_CRITICAL_VALUE = 1.959964  # of a two-sided normal test at 5%


class Study(Result):
    """Estimates from many simulated data sets, beside the truth. Summaries leave out the replicates that failed.

    Attributes:
        title: What was simulated.
        truth: A Series of the parameters that the data came from, in the model's own units.
        estimates: A table with one row a replicate, and one column a parameter.
        reported_errors: A table of the same shape, with the standard errors that each replicate reported; NaN where it
            gave none.
        outcomes: A table with one row a replicate. Its column `converged` is false for a replicate that failed. The
            other columns are the family's own, such as `on_bound`: whether any estimate was on a bound.
    """

    title: str = eqx.field(static=True)
    truth: pd.Series
    estimates: pd.DataFrame
    reported_errors: pd.DataFrame
    outcomes: pd.DataFrame

    @property
    def replicates(self) -> int:
        """How many data sets were simulated, counting those that failed."""
        return len(self.estimates)

    @property
    def failed(self) -> int:
        """How many replicates did not reach a maximum that determines their parameters."""
        return int((~self._converged).sum())

    @property
    def params(self) -> pd.Series:
        """The mean of the estimates, as a Series by parameter."""
        return self.estimates[self._converged].mean().rename("estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the estimates over the replicates, as a Series by parameter."""
        return self.estimates[self._converged].std().rename("std_error")

    def standardized(self) -> pd.DataFrame:
        """Each estimate less the truth, over its own standard error. Ideally these are standard normal.

        Returns:
            A table with one row for each replicate that converged, and one column a parameter. It is NaN where a
            replicate reported no standard error.
        """
        return ((self.estimates - self.truth) / self.reported_errors)[self._converged]

    def rates(self) -> pd.Series:
        """The mean of each outcome over the replicates that converged.

        Returns:
            A Series by the columns of `outcomes`, without `converged`. The mean of a true-or-false outcome is the share
            of replicates where it was true.
        """
        return self.outcomes[self._converged].drop(columns="converged").astype(float).mean().rename("mean")

    def table(self) -> pd.DataFrame:
        """How close the estimates came to the truth, and whether their standard errors were honest.

        Returns:
            A table by parameter. In the model's own units it has `truth`; the estimates' `mean`, their `bias` (the mean
            less the truth) and their `std_dev`; and `mean_error`, the mean reported standard error, which should be
            near `std_dev`. Last is `rejected`, the share of replicates where a 5% test rejects the true value, which
            should be near 0.05. A study that reports no standard errors lacks the last two.
        """
        columns = {
            "truth": self.truth,
            "mean": self.params,
            "bias": self.params - self.truth,
            "std_dev": self.std_errors,
        }
        if self.reported_errors.notna().any(axis=None):
            distances = self.standardized().abs()
            tests = distances.count().replace(0, np.nan)
            columns["mean_error"] = self.reported_errors[self._converged].mean()
            columns["rejected"] = (distances > _CRITICAL_VALUE).sum() / tests
        return pd.DataFrame(columns).rename_axis("parameter")

    @property
    def _converged(self) -> pd.Series:
        return self.outcomes["converged"]

    def _paragraphs(self) -> list[str]:
        heading = f"{self.title}\n{self.replicates:,} replicates, {self.failed:,} failed"
        rates = [f"Mean {name.replace('_', ' ')}: {format_number(rate)}" for name, rate in self.rates().items()]
        return [heading, format_table(self.table()), "\n".join(rates)]

    def _concerns(self) -> list[JaxcreditWarning]:
        if self.failed == 0:
            return []
        return [
            ConvergenceWarning(
                f"{self.failed} of {self.replicates} replicates found no proper maximum, and are left out of the means."
            )
        ]
