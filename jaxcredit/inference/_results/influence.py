"""What a fit keeps, so that it can say how each observation moved its estimates.

Give observation t's term of the log-likelihood the weight wₜ, which is 1 in the fit. With sₜ its score, and H and J as
in `covariance`, the implicit function theorem gives its influence, which is the infinitesimal jackknife:

    ∂θ̂/∂wₜ = J (−H)⁻¹ sₜ  ≈  θ̂ − θ̂ without observation t

A likelihood with terms has computed the scores for its covariances, so the fit keeps that product. One with only a
total keeps its data instead, and `left_out` finds the scores if they are asked for.
"""

from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.left_out import scores_by_field
from jaxcredit.inference._model.fields import entry_names

ADD_TERMS = "Give the model a method log_likelihood_terms(*data) that returns one term an observation."


class RowLabels(NamedTuple):
    """An index that can be a static field, so that a fit on dated data still passes through `jit`.

    Attributes:
        labels: One for each observation.
    """

    labels: pd.Index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowLabels) and self.labels.equals(other.labels)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return len(self.labels)


class Influence(eqx.Module):
    """The observations' labels, with either their influence or the data that it can be found from, or with neither.

    Attributes:
        rows: The observations' labels.
        values: Each observation's effect on each estimate, or None.
        data: The likelihood's arguments, or None.
    """

    rows: RowLabels = eqx.field(static=True)
    values: Float[Array, "*fit observation entry"] | None
    data: tuple[Any, ...] | None


def influence_of_terms(values: Float[Array, "term entry"], dates: pd.Index) -> Influence:
    """Any terms beyond the dates are padding."""
    return Influence(RowLabels(dates), values[: len(dates)], data=None)


def influence_from_data(data: tuple[Any, ...] | None, dates: pd.Index) -> Influence:
    """The data are kept only if they are plain numbers, since a fit must still pass through `jit` and `save`."""
    leaves = jax.tree.leaves(data, is_leaf=lambda node: type(node) not in (tuple, list, dict, type(None)))
    if not all(eqx.is_array(leaf) or isinstance(leaf, Number) for leaf in leaves):
        return Influence(RowLabels(dates), values=None, data=None)
    copies = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, data)
    return Influence(RowLabels(dates), values=None, data=copies)


def observation_labels(given: Sequence[Any], converted: tuple[Any, ...], terms: int | None) -> pd.Index:
    """The labels of the terms, or without terms those of the data's rows.

    They are the index of a pandas object among the data, or else the row numbers. A likelihood with somewhat fewer
    terms than rows takes its first rows as given, as an autoregression does, so its terms are the last rows'.

    Args:
        given: The data as the user gave them.
        converted: The same, as arrays.
        terms: How many terms the likelihood has; None if it has only a total.
    """
    indexes = [item.index for item in given if hasattr(item, "iloc")]
    arrays = [leaf for leaf in jax.tree.leaves(converted) if eqx.is_array(leaf) and leaf.ndim > 0]
    candidates = indexes + [pd.RangeIndex(len(array), name="observation") for array in arrays]
    if terms is None:
        terms = len(arrays[0]) if arrays else 0
        candidates = [index for index in candidates if len(index) == terms]
    for index in candidates:
        if len(index) / 2 < terms <= len(index):
            return index[len(index) - terms :]
    return pd.RangeIndex(terms, name="observation")


def influence_by_leaving_out(
    kept: Influence, model: Any, names: Sequence[str], covariance: Float[np.ndarray, "entry entry"]
) -> Float[np.ndarray, "observation entry"]:
    """The influence from scores in the entries θ, by which the covariance J (−H)⁻¹ Jᵀ is multiplied."""
    refusal = InputError(
        f"The influence cannot be found from {type(model).__name__}'s total log-likelihood. That needs a fit made "
        "outside compiled code, on arrays with one row an observation, whose rows are either independent or may be "
        f"missing (NaN). {ADD_TERMS}"
    )
    rows = len(kept.rows.labels)
    if kept.data is None or rows < 2:
        raise refusal
    try:
        by_field = scores_by_field(model, kept.data, rows)
    except (TypeError, ValueError, IndexError) as error:  # such as a field of the model that has one value a row
        raise refusal from error

    moves = np.diagonal(covariance) > 0  # a fixed entry's score need not be finite
    scores = _by_entry(by_field, names)[:, moves]
    if not np.isfinite(scores).all():
        raise refusal
    return scores @ covariance[moves]


def _by_entry(by_field: dict[str, np.ndarray], names: Sequence[str]) -> Float[np.ndarray, "observation entry"]:
    columns: dict[str, np.ndarray] = {}
    for field, scores in by_field.items():
        names_in_field = entry_names(field, scores.shape[1:])
        if not set(names_in_field) <= set(names):  # a symmetric matrix, where an entry moves its mirror image too
            scores = scores + np.tril(scores.swapaxes(-1, -2), -1)
        columns.update(zip(names_in_field, scores.reshape(len(scores), -1).T, strict=True))
    return np.column_stack([columns[name] for name in names])
