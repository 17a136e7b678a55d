"""The result of a maximum-likelihood fit.

One class serves three cases. A single fit holds plain numbers and gives pandas objects. A batch of fits, from
`replicate` or `vmap`, has a first axis on every array. Inside compiled code the arrays are traced, and pandas cannot
hold them. `_xp` and `_labelled` keep the methods the same for all three.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from jaxcredit._base.checks import is_traced, require_fraction
from jaxcredit._base.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    JaxcreditWarning,
    listing,
)
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.covariance import Flag
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._results.influence import ADD_TERMS, Influence, influence_by_leaving_out
from jaxcredit.inference._results.result import Result, format_table

CovarianceKind = Literal["hessian", "outer_product", "sandwich", "paper"]
FamilyFit = TypeVar("FamilyFit", bound="Fit")

SAME_MAXIMUM = 0.01  # log-likelihoods this close count as one maximum: their likelihoods differ by 1%
_NOTABLY_HIGHER = 0.5  # in log-likelihood, which is what a move of one standard error costs
_MANY_STARTS = 10  # with fewer, it is no surprise if only one reaches the best maximum
_MOST_ROWS_LEFT_OUT = 2000  # for a report, unasked. The work grows with the square of their number

_KINDS_FROM_SCORES = ("outer_product", "sandwich")
_FLAG_WORDS = np.array(["", "fixed", "on bound", "unidentified"])  # by `Flag`
_ADVICE = {
    Status.STEP_LIMIT: "it reached the step limit. Try more starts or steps, or a smaller model.",
    Status.STALLED: (
        "no step improves the likelihood, though its slope is not zero. Try more starts or a smaller model."
    ),
    Status.NOT_FINITE: "the likelihood is not finite at the start. Check the data and the starting values.",
}


class Fit(Result):
    """Maximum-likelihood estimates with their uncertainty.

    A fit is a pytree. Inside compiled code `params` and `std_errors` are dictionaries by parameter. In a batch of fits
    from `replicate` they are tables with one row a fit, and each number below is an array with one entry a fit.

    Attributes:
        model: The model at the estimates.
        log_likelihood: Its log-likelihood.
        status: How the reported start ended, as a `Status`.
        steps: The optimiser's steps from that start.
        observations: The sample size that BIC uses. For a model of your own it is the number of log-likelihood terms
            that are not zero, or without terms the length of the first array in the data.
        free_parameters: The number of estimated parameters, as AIC and BIC count them.
        start_log_likelihoods: An array of the log-likelihood at which each start ended.
    """

    model: Any
    log_likelihood: Float[Array, "*fit"]
    status: Int[Array, "*fit"]
    steps: Int[Array, "*fit"]
    observations: Int[Array, "*fit"]
    free_parameters: int = eqx.field(static=True)
    start_log_likelihoods: Float[Array, "*fit start"]
    _names: tuple[str, ...] = eqx.field(static=True)
    _estimates: Float[Array, "*fit entry"]
    _flags: Int[Array, "*fit entry"]
    _covariances: dict[str, Float[Array, "*fit entry entry"]]  # by kind
    _influence: Influence | None = eqx.field(default=None, kw_only=True)

    _advice: ClassVar[dict[Status, str]] = _ADVICE  # for a fit that did not converge

    @property
    def params(self) -> pd.Series:
        """The estimates in the model's own units, as a Series by parameter. Fixed parameters are included."""
        return self._labelled(self._estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, as a Series by parameter. They are NaN where `flags` gives a reason.

        They come from the exact Hessian, with two exceptions. Fits of CDS quotes and robust fits of spreads have no
        Hessian, and use the outer product of the scores. A panel's fit with robust errors uses the sandwich.
        """
        return self._labelled(self._errors(), "std_error")

    @property
    def flags(self) -> pd.Series:
        """A Series by parameter of why it has no standard error: "fixed", "on bound", "unidentified" or ""."""
        return self._labelled(_FLAG_WORDS[np.asarray(self._flags)], "flag")

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum. If it did not, `status` says why."""
        return self.status == Status.CONVERGED

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 k − 2 log-likelihood for k free parameters. Lower is better."""
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log n − 2 log-likelihood for k free parameters and n observations. Lower is better."""
        return self.free_parameters * self._xp.log(self.observations) - 2 * self.log_likelihood

    @property
    def starts_at_best(self) -> int:
        """How many starts ended within 0.01 of this log-likelihood. If only one of many did, a higher one may exist."""
        gaps = self.start_log_likelihoods - self._xp.expand_dims(self.log_likelihood, -1)
        return (abs(gaps) < SAME_MAXIMUM).sum(axis=-1)

    def cov_params(self, kind: CovarianceKind | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: None for the kind that `std_errors` uses. Otherwise "hessian", the inverse of minus the Hessian;
                "outer_product", the inverse of the scores' outer product; "sandwich", which combines those two and
                holds even if the model's distribution is wrong; or for a panel "paper", the paper's formula.

        Returns:
            A square table with the parameters as its index and its columns, in the model's own units. A flagged
            parameter's row and column are NaN. For a batch of fits, or inside compiled code, it is a plain array.

        Raises:
            InputError: If this fit has no covariance of that kind. The message lists the kinds that it has.
        """
        unflagged = self._flags == Flag.NONE
        matrix = self._xp.where(unflagged[..., :, None] & unflagged[..., None, :], self._covariance(kind), np.nan)
        if is_traced(matrix) or matrix.ndim > 2:
            return matrix
        return pd.DataFrame(matrix, index=self._index, columns=self._index)

    def conf_int(self, alpha: float = 0.05, *, kind: CovarianceKind | None = None) -> pd.DataFrame:
        """Wald intervals: each estimate, plus and minus a normal quantile times its standard error.

        They are symmetric, so near a bound they may cross it.

        Args:
            alpha: The probability that an interval misses the true value: 0.05 gives 95% intervals.
            kind: The covariance to use: None for the kind that `std_errors` uses, "hessian", "outer_product",
                "sandwich", or for a panel "paper".

        Returns:
            A table by parameter with the columns `lower` and `upper`, in the model's own units; NaN for a flagged
            parameter. A batch of fits gives one row a fit, and the columns ("lower" or "upper", parameter). Inside
            compiled code it is a dictionary of dictionaries, with the same keys.

        Raises:
            InputError: If `alpha` is not between 0 and 1, or this fit has no covariance of that kind.
        """
        require_fraction(alpha, "alpha")
        half_width = special.ndtri(1 - alpha / 2) * self._errors(kind)
        lower = self._labelled(self._estimates - half_width, "lower")
        upper = self._labelled(self._estimates + half_width, "upper")
        return _side_by_side({"lower": lower, "upper": upper})

    def table(self) -> pd.DataFrame:
        """Each estimate with its standard errors and its flag.

        Returns:
            A table by parameter, in the model's own units, with the columns `estimate`; `std_error`; `sandwich_error`,
            which holds even if the model's distribution is wrong, where the fit has it; and `flag`, which says why a
            standard error is missing.
        """
        columns = {"estimate": self.params, "std_error": self.std_errors}
        if "sandwich" in self._covariances:
            columns["sandwich_error"] = self._labelled(self._errors("sandwich"), "sandwich_error")
        columns["flag"] = self.flags
        return pd.concat(columns, axis=1)

    def influence(self) -> pd.DataFrame:
        """Each observation's effect on each estimate: to first order, the estimate less what it would be without it.

        A positive value means that the observation pulls the estimate up. It is the estimate's derivative in the weight
        of that observation's term of the log-likelihood. In a time series the term is the date's density given the
        earlier dates, so a jump counts on the date that it happens, and a spike again on the date after.

        If the model has only a total `log_likelihood`, each row of the data is left out in turn. That needs rows that
        are independent or may be missing, and takes one gradient of the likelihood for each.

        Returns:
            A table with one row a date and one column a parameter, in the model's own units. Data without a pandas
            index give row numbers. It is zero for a date that the fit did not use, and for a parameter that is fixed
            or on its bound. It is NaN for an unidentified parameter, and for a fit that did not converge. Inside
            compiled code it is a dictionary by parameter, and for a batch from `vmap` a plain array.

        Raises:
            InputError: If the fit has no terms by date and its rows cannot be left out; or if it comes from
                `replicate`, or from a file of an earlier release.
        """
        kept = self._influence
        if kept is None:
            raise InputError(self._why_no_influence())
        values = kept.values
        if values is None:
            values = influence_by_leaving_out(kept, self.model, self._names, self._covariance("hessian"))

        xp = self._xp
        flags = self._flags[..., None, :]
        failed = xp.expand_dims(self.status != Status.CONVERGED, (-1, -2))
        values = xp.where((flags == Flag.FIXED) | (flags == Flag.ON_BOUND), 0.0, values)
        values = xp.where((flags == Flag.UNIDENTIFIED) | (failed & (flags != Flag.FIXED)), np.nan, values)
        if is_traced(values):
            return self._labelled(values, "influence")
        if _is_batch(self):
            return values
        if not self.converged:
            warn(ConvergenceWarning("The fit did not converge, so the influence on its estimates is NaN."))
        return pd.DataFrame(values, index=kept.rows.labels, columns=self._index)

    def _why_no_influence(self) -> str:
        if _is_batch(self):
            return (
                "Fits from replicate do not keep their influence, which would fill the memory. Call influence() inside "
                "the replicated function, and return what you need of it."
            )
        return "This fit was saved by a release that did not keep its influence. Fit the data again."

    @property
    def _usual_kind(self) -> str:
        """The kind of covariance that `std_errors` uses."""
        return "hessian" if "hessian" in self._covariances else "outer_product"

    @property
    def _xp(self) -> ModuleType:
        """JAX's NumPy inside compiled code, and otherwise NumPy itself, which compiles nothing."""
        return jnp if is_traced((self._flags, self.log_likelihood, self._covariances)) else np

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="parameter")

    def _labelled(self, values: Array, name: str) -> Any:
        """Values by parameter: a Series called `name`, a table for a batch of fits, or a dictionary if traced."""
        if is_traced(values):
            return {label: values[..., position] for position, label in enumerate(self._names)}
        values = np.array(values)
        if values.ndim == 1:
            return pd.Series(values, index=self._index, name=name)
        return pd.DataFrame(values, columns=self._index)

    def _covariance(self, kind: str | None = None) -> Array:
        """The covariance as it was computed, with no regard to the flags."""
        kind = self._usual_kind if kind is None else kind
        if kind in self._covariances:
            return self._covariances[kind]
        kinds = listing(map(repr, self._covariances))
        message = f"This fit has no {kind!r} covariance, so kind must be one of {kinds}."
        if kind in _KINDS_FROM_SCORES and list(self._covariances) == ["hessian"]:
            message += f" The {kind} covariance needs the likelihood's terms. {ADD_TERMS}"
        raise InputError(message)

    def _errors(self, kind: str | None = None) -> Array:
        """Standard errors, which are NaN for a flagged parameter."""
        xp = self._xp
        variances = xp.diagonal(self._covariance(kind), axis1=-2, axis2=-1)
        return xp.sqrt(xp.where((self._flags == Flag.NONE) & (variances > 0), variances, np.nan))

    def _delta_errors(self, jacobian: Float[np.ndarray, "function entry"], kind: str | None = None) -> np.ndarray:
        """Standard errors of functions of the parameters, by the delta method; NaN if one used is unidentified."""
        variances = np.einsum("ij,jk,ik->i", jacobian, self._covariance(kind), jacobian)
        uses_unidentified = (jacobian[:, self._flags == Flag.UNIDENTIFIED] != 0).any(axis=1)
        return np.sqrt(np.where(~uses_unidentified & (variances > 0), variances, np.nan))

    def _extended(self, kind: Callable[..., FamilyFit], **more: Any) -> FamilyFit:
        """This fit as the subclass `kind`, with `more` for its further fields, or to replace some of these."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Fit)}
        return kind(**(fields | more))

    def _set_aside(self) -> str:
        """For a warning: why a start that ended higher is not the one reported."""
        return (
            "It is set aside because it did not converge, or because it gave a fixed value to another regime or "
            "factor. Try more starts."
        )

    def _title(self) -> str:
        return f"{type(self.model).__name__}, by maximum likelihood"

    def _paragraphs(self) -> list[str]:
        if _is_batch(self):
            counts = f"{np.size(self.status)} fits, {np.sum(self.converged)} converged"
            return [counts, format_table(self.params.describe().T)]
        heading = "\n".join([self._title(), *fit_findings(self)])
        return [heading, format_table(self.table())]

    def _concerns(self) -> list[JaxcreditWarning]:
        if _is_batch(self):
            return []
        return [*_search_concerns(self), *_flag_concerns(self)]


def _side_by_side(columns: dict[str, Any]) -> Any:
    """Labelled values as one table, unless they are traced."""
    return columns if is_traced(columns) else pd.concat(columns, axis=1)


def _is_batch(fit: Fit) -> bool:
    return np.ndim(fit.log_likelihood) > 0


def without_influence(results: Any) -> Any:
    """The results, in which no fit keeps an array as long as its data."""

    def is_fit(node: Any) -> bool:
        return isinstance(node, Fit)

    def stripped(node: Any) -> Any:
        return dataclasses.replace(node, _influence=None) if is_fit(node) else node

    return jax.tree.map(stripped, results, is_leaf=is_fit)


def influence_to_report(fit: Fit) -> pd.DataFrame | None:
    """The influence on the estimates that have a standard error; None if there is none, or it would take long."""
    kept = fit._influence
    if kept is None or _is_batch(fit) or not fit.converged:
        return None
    if kept.values is None and len(kept.rows.labels) > _MOST_ROWS_LEFT_OUT:
        return None
    try:
        influence = fit.influence().loc[:, fit.std_errors.notna()]
    except InputError:
        return None
    return None if influence.empty else influence


def fit_findings(fit: Fit) -> list[str]:
    """The lines under a fit's title: its size and likelihood, and how the search ended. A batch of fits has none."""
    if _is_batch(fit):
        return []
    size = f"{fit.observations} observations, {fit.free_parameters} free parameters"
    quality = f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    search = "Converged" if fit.converged else "Not converged"
    starts = len(fit.start_log_likelihoods)
    if starts > 1:
        search += f"; {fit.starts_at_best} of {starts} starts reached this value"
    return [f"{size}; {quality}", search]


def _search_concerns(fit: Fit) -> list[JaxcreditWarning]:
    """Reasons to doubt that this is the highest maximum."""
    messages = []
    if not fit.converged:
        messages.append(f"The fit did not converge: {fit._advice[Status(int(fit.status))]}")
    elif len(fit.start_log_likelihoods) >= _MANY_STARTS and fit.starts_at_best == 1:
        messages.append("Only one start reached this maximum, so a higher one may exist. Try more starts.")
    gain = np.max(fit.start_log_likelihoods) - fit.log_likelihood
    if gain > _NOTABLY_HIGHER:
        messages.append(f"Another start ended {gain:.1f} higher in log-likelihood. {fit._set_aside()}")
    return [ConvergenceWarning(message) for message in messages]


def _flag_concerns(fit: Fit) -> list[JaxcreditWarning]:
    """The estimated parameters that have no standard error."""
    concerns: list[JaxcreditWarning] = []
    flags = np.asarray(fit._flags)
    on_bound = [f"{fit._names[i]} = {fit._estimates[i]:.4g}" for i in np.flatnonzero(flags == Flag.ON_BOUND)]
    if on_bound:
        where = "is on its bound" if len(on_bound) == 1 else "are each on a bound"
        concerns.append(
            BoundaryWarning(
                f"{listing(on_bound)} {where}, where no standard error applies. "
                "The other standard errors take that as given."
            )
        )
    unidentified = [fit._names[i] for i in np.flatnonzero(flags == Flag.UNIDENTIFIED)]
    if unidentified:
        concerns.append(
            IdentificationWarning(
                f"The data leave {listing(unidentified)} unidentified: the likelihood is flat there, so no "
                "standard error is given. Fix a parameter, use a smaller model, or add data."
            )
        )
    return concerns
