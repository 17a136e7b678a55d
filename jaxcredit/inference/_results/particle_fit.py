"""The result of maximising a likelihood that a particle filter estimates."""

from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._base.errors import ConvergenceWarning, JaxcreditWarning, listing
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._results.fit import SAME_MAXIMUM, Fit

_SAME_MAXIMUM_ERRORS = 4.0  # about three standard errors of the difference between two starts' log-likelihoods
_NOISY_RUN = 2.0  # beyond this standard deviation, a run's log-likelihood is too skewed for the correction of its bias
_NOTABLE_SHARE = 0.5  # of a standard error. A Monte Carlo error so large adds a quarter to the estimate's variance
_MORE_PARTICLES = "Four times the particles would halve that."


class ParticleFit(Fit):
    """A `Fit` of a likelihood that calls a particle filter, with its Monte Carlo errors.

    The estimates and `log_likelihood` are those of the exact likelihood, up to those errors. The standard errors leave
    them out, and are themselves uncertain by some percent.

    Attributes:
        model: The model at the estimates.
        log_likelihood: An estimate of its exact log-likelihood.
        status: How the reported start ended, as a `Status`.
        steps: The Newton steps from that start.
        observations: The sample size that BIC uses: the number of log-likelihood terms that are not zero, or without
            terms the length of the first array in the data.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: An array of the log-likelihood at which each start ended.
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`, which comes from many runs.
        filter_noise: The standard deviation of one run's log-likelihood, at the estimates. About 1 or less is good.
    """

    log_likelihood_error: Float[Array, "*fit"]
    filter_noise: Float[Array, "*fit"]

    _advice: ClassVar[dict[Status, str]] = Fit._advice | {
        Status.STALLED: (
            "the particle filter's gradient does not match its values. `start` and `move` must be differentiable at a "
            "fixed key, so a parameter may not set the probabilities of a discrete draw. If one must, use "
            "jc.inference.sample with sampler='pseudo-marginal'. Otherwise try more particles, or another start."
        ),
        Status.STEP_LIMIT: "it reached the step limit. Try more particles or steps, or another start.",
    }

    @property
    def monte_carlo_errors(self) -> pd.Series:
        """How far the filter's noise moves each estimate from the exact maximum, as a Series of standard deviations.

        They are in the model's own units, and NaN where `flags` gives a reason.
        """
        return self._labelled(self._errors("monte_carlo"), "monte_carlo_error")

    @property
    def starts_at_best(self) -> int:
        """How many starts ended within Monte Carlo error of this log-likelihood."""
        gaps = self.start_log_likelihoods - self._xp.expand_dims(self.log_likelihood, -1)
        allowed = SAME_MAXIMUM + _SAME_MAXIMUM_ERRORS * self._xp.expand_dims(self.log_likelihood_error, -1)
        return (abs(gaps) < allowed).sum(axis=-1)

    def table(self) -> pd.DataFrame:
        """Each estimate with its standard errors, its Monte Carlo error and its flag.

        Returns:
            The table of any `Fit`, with the column `monte_carlo_error` too.
        """
        table = super().table()
        if np.ndim(self.log_likelihood) > 0:
            return table.join(pd.concat({"monte_carlo_error": self.monte_carlo_errors}, axis=1))
        table.insert(table.columns.get_loc("flag"), "monte_carlo_error", self.monte_carlo_errors)
        return table

    def _title(self) -> str:
        return f"{super()._title()} with a particle filter"

    def _paragraphs(self) -> list[str]:
        if np.ndim(self.log_likelihood) > 0:
            return super()._paragraphs()
        noise = (
            f"The log-likelihood's Monte Carlo error is {self.log_likelihood_error:.3f}; "
            f"one run of the filter has {self.filter_noise:.2f}."
        )
        return [*super()._paragraphs(), noise]

    def _concerns(self) -> list[JaxcreditWarning]:
        concerns = super()._concerns()
        if np.ndim(self.log_likelihood) > 0 or not self.converged:
            return concerns
        noisy = self._index[self._errors("monte_carlo") > _NOTABLE_SHARE * self._errors()]
        if self.filter_noise > _NOISY_RUN:
            message = (
                f"The particle filter's log-likelihood has a standard deviation of {self.filter_noise:.1f}, so the "
                f"estimates may be biased by more than their Monte Carlo errors. {_MORE_PARTICLES}"
            )
            concerns.append(ConvergenceWarning(message))
        elif len(noisy) > 0:
            message = f"The Monte Carlo error of {listing(noisy)} is over half its standard error. {_MORE_PARTICLES}"
            concerns.append(ConvergenceWarning(message))
        return concerns
