"""The result of a maximum-likelihood fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import is_traced, require_choice, require_fraction
from jaxcredit._base.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    JaxcreditWarning,
    listing,
)
from jaxcredit.inference._kernels.covariance import KINDS, Flag
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._results.result import Result, format_table

SAME_MAXIMUM = 0.01  # log-likelihoods this close count as one maximum


class _Usual(str):
    """The kind of covariance that `std_errors` uses: the Hessian's, wherever that applies."""

    __slots__ = ()


USUAL = _Usual("hessian")

_FLAG_WORDS = np.array(["", "fixed", "on bound", "unidentified"])
_ADVICE = {
    Status.STEP_LIMIT: "it reached the step limit. Try more starts or steps, or a smaller model.",
    Status.STALLED: "no step improves the likelihood, though its slope is not zero. "
    "Try more starts or a smaller model.",
    Status.NOT_FINITE: "the likelihood is not finite at the start. Check the data and the starting values.",
}


class Fit(Result):
    """Estimates with their uncertainty.

    A fit is a pytree. Inside compiled code `params` and `std_errors` are dictionaries; a batch of fits from
    `replicate` gives them as tables with one row a fit.

    Attributes:
        model: The model at the estimates.
        log_likelihood: Its log-likelihood.
        status: How the best start ended.
        steps: The steps that it took.
        observations: The observations that count in the likelihood.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: Where each start ended.
    """

    model: Any
    log_likelihood: Any
    status: Any
    steps: Any
    observations: Any
    free_parameters: int = eqx.field(static=True)
    start_log_likelihoods: Any
    _names: tuple[str, ...] = eqx.field(static=True)
    _estimates: Any
    _flags: Any
    _covariances: dict[str, Any]

    @property
    def params(self) -> pd.Series:
        return self._labelled(self._estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """From the exact Hessian, or without one the scores' outer product; NaN where `flags` gives a reason."""
        return self._labelled(self._errors(self._usual_kind), "std_error")

    @property
    def flags(self) -> pd.Series:
        """For each parameter: "", "fixed", "on bound" or "unidentified"."""
        return self._labelled(_FLAG_WORDS[np.asarray(self._flags)], "flag")

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.free_parameters * self._xp.log(self.observations) - 2 * self.log_likelihood

    @property
    def starts_at_best(self) -> int:
        """How many starts ended at this log-likelihood."""
        gap = self.start_log_likelihoods - self._xp.expand_dims(self.log_likelihood, -1)
        return (abs(gap) < SAME_MAXIMUM).sum(axis=-1)

    def cov_params(self, kind: str = USUAL) -> pd.DataFrame:
        """The covariance of the estimates: "hessian", "outer_product" or "sandwich".

        By default it is the kind of `std_errors`, and so are the intervals of `conf_int`.
        """
        sound = self._flags == Flag.NONE
        matrix = self._xp.where(sound[..., :, None] & sound[..., None, :], self._covariance(kind), np.nan)
        return matrix if is_traced(matrix) or matrix.ndim > 2 else pd.DataFrame(matrix, self._index, self._index)

    def conf_int(self, alpha: float = 0.05, *, kind: str = USUAL) -> pd.DataFrame:
        """Wald intervals that cover with probability 1 − alpha."""
        require_fraction(alpha, "alpha")
        reach = special.ndtri(1 - alpha / 2) * self._errors(kind)
        lower, upper = self._labelled(self._estimates - reach, ""), self._labelled(self._estimates + reach, "")
        return pd.concat({"lower": lower, "upper": upper}, axis=1)

    def table(self) -> pd.DataFrame:
        """Each estimate with its standard errors and its flag."""
        columns = {"estimate": self.params, "std_error": self.std_errors}
        if "sandwich" in self._covariances:
            columns["sandwich_error"] = self._labelled(self._errors("sandwich"), "")
        return pd.concat({**columns, "flag": self.flags}, axis=1)

    @property
    def _usual_kind(self) -> str:
        return "hessian" if "hessian" in self._covariances else "outer_product"

    @property
    def _xp(self) -> Any:
        return jnp if is_traced((self._flags, self.log_likelihood)) else np

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="parameter")

    def _labelled(self, values: Any, name: str) -> Any:
        if is_traced(values):
            return {label: values[..., position] for position, label in enumerate(self._names)}
        values = np.array(values)
        return (
            pd.Series(values, self._index, name=name) if values.ndim == 1 else pd.DataFrame(values, None, self._index)
        )

    def _covariance(self, kind: str) -> Any:
        kind = self._usual_kind if kind is USUAL else kind
        require_choice(kind, "kind", dict.fromkeys([*KINDS, *self._covariances]))
        require_choice(kind, "kind", self._covariances if "hessian" not in self._covariances else [kind])
        if kind not in self._covariances:
            raise InputError(
                f"The {kind} covariance needs one term an observation. "
                "Give the model a method log_likelihood_terms(*data) that returns them."
            )
        return self._covariances[kind]

    def _errors(self, kind: str) -> Any:
        variances = self._xp.diagonal(self._covariance(kind), axis1=-2, axis2=-1)
        return self._xp.sqrt(self._xp.where((self._flags == Flag.NONE) & (variances > 0), variances, np.nan))

    def _delta_errors(self, jacobian: np.ndarray, kind: str = USUAL) -> np.ndarray:
        """Standard errors of functions of the parameters; NaN for those that rest on an unidentified one."""
        variances = np.einsum("ij,jk,ik->i", jacobian, self._covariance(kind), jacobian)
        unsound = (jacobian[:, self._flags == Flag.UNIDENTIFIED] != 0).any(axis=1)
        return np.sqrt(np.where(unsound | ~(variances > 0), np.nan, variances))

    def _extended(self, kind: Callable[..., Any], **more: Any) -> Any:
        """This fit as a family's own result."""
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Fit)} | more)

    def _set_aside(self) -> str:
        """Why a higher start may not be the one reported."""
        return "It did not converge, or moved a fixed value to another label, so it is set aside. Try more starts."

    def _title(self) -> str:
        return f"{type(self.model).__name__}, by maximum likelihood"

    def _paragraphs(self) -> list[str]:
        if np.ndim(self.log_likelihood):
            return [
                f"{np.size(self.status)} fits, {np.sum(self.converged)} converged",
                format_table(self.params.describe().T),
            ]
        starts = len(self.start_log_likelihoods)
        heading = (
            f"{self._title()}\n"
            f"{self.observations} observations, {self.free_parameters} free parameters; "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}\n"
            f"{'Converged' if self.converged else 'Not converged'}"
            + (f"; {self.starts_at_best} of {starts} starts reached this value" if starts > 1 else "")
        )
        return [heading, format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        if np.ndim(self.log_likelihood):
            return []
        concerns: list[JaxcreditWarning] = []
        if not self.converged:
            concerns.append(ConvergenceWarning(f"The fit did not converge: {_ADVICE[Status(int(self.status))]}"))
        elif len(self.start_log_likelihoods) >= 10 and self.starts_at_best == 1:
            concerns.append(
                ConvergenceWarning("Only one start reached this maximum, so a higher one may exist. Try more starts.")
            )
        if (gain := np.max(self.start_log_likelihoods) - self.log_likelihood) > 0.5:
            concerns.append(
                ConvergenceWarning(f"Another start ended {gain:.1f} higher in log-likelihood. {self._set_aside()}")
            )
        names, flags = np.array(self._names), np.asarray(self._flags)
        if (bound := flags == Flag.ON_BOUND).any():
            values = listing(f"{n} = {v:.4g}" for n, v in zip(names[bound], self._estimates[bound], strict=True))
            concerns.append(
                BoundaryWarning(
                    f"{values} {'is on its bound' if bound.sum() == 1 else 'are each on a bound'}, where no standard "
                    "error applies. The other standard errors take that as given."
                )
            )
        if (flat := flags == Flag.UNIDENTIFIED).any():
            concerns.append(
                IdentificationWarning(
                    f"The data leave {listing(names[flat])} unidentified: the likelihood is flat there, so no "
                    "standard error is given. Fix a parameter, use a smaller model, or add data."
                )
            )
        return concerns


class CleanedFit(Result):
    """A result that finds what to leave out, and answers for the `fit` without it."""

    fit: eqx.AbstractVar[Any]

    @property
    def model(self) -> Any:
        return self.fit.model

    @property
    def params(self) -> pd.Series:
        return self.fit.params

    @property
    def std_errors(self) -> pd.Series:
        return self.fit.std_errors

    @property
    def log_likelihood(self) -> float:
        return self.fit.log_likelihood

    @property
    def aic(self) -> float:
        return self.fit.aic

    @property
    def bic(self) -> float:
        return self.fit.bic

    @property
    def converged(self) -> bool:
        return self.fit.converged

    def cov_params(self, kind: str = USUAL) -> pd.DataFrame:
        return self.fit.cov_params(kind)

    def conf_int(self, alpha: float = 0.05, *, kind: str = USUAL) -> pd.DataFrame:
        return self.fit.conf_int(alpha, kind=kind)

    def table(self) -> pd.DataFrame:
        return self.fit.table()
