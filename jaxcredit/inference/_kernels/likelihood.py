"""Which of a model's two methods, `log_likelihood` and `log_likelihood_terms`, states its likelihood.

A subclass may override either and inherit the other. The one that was defined last is the model's own word, and is
never ignored. If one class defines both, `log_likelihood` decides, and the terms say how it divides among observations.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar

Terms = Float[Array, " *observation"]  # of the log-likelihood: one an observation, or only their total

_TOTAL = "log_likelihood"
_TERMS = "log_likelihood_terms"


def model_total(model: Any, *data: Any) -> Scalar:
    """The model's log-likelihood."""
    method = model.log_likelihood if _total_decides(model) else model.log_likelihood_terms
    return jnp.sum(jnp.asarray(method(*data)))


def model_terms(model: Any, *data: Any) -> Terms:
    """Terms that add up to `model_total`; or that total alone, if the model has no terms that belong to it."""
    if not _total_decides(model):
        return jnp.asarray(model.log_likelihood_terms(*data))
    total = jnp.asarray(model.log_likelihood(*data))
    if _depth(model, _TERMS) > _depth(model, _TOTAL):
        return total
    terms = jnp.asarray(model.log_likelihood_terms(*data))
    # Whatever the total adds to the terms, such as a penalty, is shared equally. A missing date's term stays zero.
    counted = (terms != 0) | ~terms.any()
    return terms + (total.sum() - terms.sum()) * counted / counted.sum()


def overrides_likelihood(model: Any) -> bool:
    """Whether a class of the user's gives the model either method."""
    return any(not _is_ours(method) for name in (_TOTAL, _TERMS) for method in _definitions(model, name))


def _total_decides(model: Any) -> bool:
    """Whether `log_likelihood` must be called, since it may be more than the sum of the terms."""
    if not hasattr(model, _TERMS):
        if not hasattr(model, _TOTAL):
            raise InputError(f"{type(model).__name__} needs a method log_likelihood(*data).")
        return True
    totals = _definitions(model, _TOTAL)
    if _depth(model, _TOTAL) < _depth(model, _TERMS):
        return True
    if all(map(_is_ours, totals)):  # the package's own totals are plain sums
        return False
    # An inherited total knows of newer terms only if it calls them.
    return _depth(model, _TOTAL) == _depth(model, _TERMS) or any(map(_calls_terms, totals))


def _definitions(model: Any, name: str) -> list[Callable[..., Any]]:
    """The method as each of the model's classes defines it, the latest first."""
    return [vars(kind)[name] for kind in type(model).__mro__ if name in vars(kind)]


def _depth(model: Any, name: str) -> float:
    """How many classes up the method was last defined: 0 for the model itself, and infinite if it has none."""
    if not hasattr(model, name):
        return float("inf")
    return next((depth for depth, kind in enumerate(type(model).__mro__) if name in vars(kind)), 0)


def _is_ours(method: Callable[..., Any]) -> bool:
    return getattr(method, "__module__", "").startswith("jaxcredit.")


def _calls_terms(method: Callable[..., Any]) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    return code is not None and _TERMS in code.co_names
