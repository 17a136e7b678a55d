"""The base of results that search for outliers, and hold a fit that is free of them."""

from typing import Any

import equinox as eqx
import pandas as pd

from jaxcredit.inference._results.fit import CovarianceKind
from jaxcredit.inference._results.result import Result


class CleanedFit(Result):
    """A result with a field `fit`, the fit without the outliers. It offers that fit's main members as its own."""

    fit: eqx.AbstractVar[Any]  # a subclass declares which kind of `Fit`

    @property
    def model(self) -> Any:
        """The model, estimated without the outliers."""
        return self.fit.model

    @property
    def params(self) -> pd.Series:
        """The estimates without the outliers, in the model's own units, as a Series by parameter."""
        return self.fit.params

    @property
    def std_errors(self) -> pd.Series:
        """The estimates' standard errors, as a Series by parameter. They are NaN where `fit.flags` gives a reason."""
        return self.fit.std_errors

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the fit without the outliers."""
        return self.fit.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion of the fit without the outliers. Lower is better, on the same data."""
        return self.fit.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of the fit without the outliers. Lower is better, on the same data."""
        return self.fit.bic

    @property
    def converged(self) -> bool:
        """Whether the fit without the outliers reached a maximum."""
        return self.fit.converged

    def cov_params(self, kind: CovarianceKind | None = None) -> pd.DataFrame:
        """The covariance of the estimates without the outliers.

        Args:
            kind: None for the kind that `std_errors` uses. Otherwise "hessian", the inverse of minus the Hessian;
                "outer_product", the inverse of the scores' outer product; "sandwich", which combines those two and
                holds even if the model's distribution is wrong; or for a panel "paper", the paper's formula.

        Returns:
            A square table with the parameters as its index and its columns, in the model's own units. A flagged
            parameter's row and column are NaN.

        Raises:
            InputError: If the fit has no covariance of that kind. The message lists the kinds that it has.
        """
        return self.fit.cov_params(kind)

    def conf_int(self, alpha: float = 0.05, *, kind: CovarianceKind | None = None) -> pd.DataFrame:
        """Wald intervals for the estimates without the outliers. They take the choice of outliers as given.

        Args:
            alpha: The probability that an interval misses the true value: 0.05 gives 95% intervals.
            kind: The covariance to use: None for the kind that `std_errors` uses, "hessian", "outer_product",
                "sandwich", or for a panel "paper".

        Returns:
            A table by parameter with the columns `lower` and `upper`, in the model's own units; NaN for a flagged
            parameter.

        Raises:
            InputError: If `alpha` is not between 0 and 1, or the fit has no covariance of that kind.
        """
        return self.fit.conf_int(alpha, kind=kind)

    def table(self) -> pd.DataFrame:
        """Each estimate without the outliers, with its standard errors and its flag.

        Returns:
            A table by parameter, in the model's own units, with the columns `estimate`; `std_error`; `sandwich_error`,
            which holds even if the model's distribution is wrong, where the fit has it; and `flag`, which says why a
            standard error is missing.
        """
        return self.fit.table()

    def influence(self) -> pd.DataFrame:
        """Each date's effect on each estimate without the outliers, as `fit.influence()` gives it.

        Returns:
            A table with one row a date and one column a parameter, in the model's own units: to first order, the
            estimate less what it would be without that date's term of the likelihood. It is zero on the dates left out.

        Raises:
            InputError: For a panel, whose likelihood has no terms by date; or for a file of an earlier release.
        """
        return self.fit.influence()
