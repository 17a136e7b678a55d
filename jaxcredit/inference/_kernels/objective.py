"""A model's log-likelihood as a function of coordinates, with the derivatives that the optimiser needs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Evaluation
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap

Terms = Float[Array, " *observation"]  # of the log-likelihood: one an observation, or only their total


def model_terms(model: Any, *data: Any) -> Terms:
    """The model's `log_likelihood_terms` if it has that method, and otherwise its `log_likelihood`."""
    method = getattr(model, "log_likelihood_terms", None) or getattr(model, "log_likelihood", None)
    if method is None:
        raise InputError(f"{type(model).__name__} needs a method log_likelihood(*data).")
    return jnp.asarray(method(*data))


def as_data(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """Lists, pandas objects and floats as arrays, so that new values of the same shape compile nothing."""

    def is_number(leaf: Any) -> bool:
        return np.isscalar(leaf) or (is_traced(leaf) and leaf.ndim == 0)

    def convert(item: Any) -> Any:
        is_plain_list = isinstance(item, list) and all(map(is_number, jax.tree.leaves(item)))
        is_pandas = hasattr(item, "iloc")
        if is_plain_list or is_pandas or isinstance(item, float):
            return as_array(item, "The data")
        return item

    return tuple(convert(item) for item in data)


def with_derivatives(function: Callable[[Coordinates], Any], point: Coordinates) -> tuple[Any, Any]:
    """A function's value, and its forward-mode derivatives by each coordinate along a new first axis."""

    def along(direction: Coordinates) -> tuple[Any, Any]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(point.size))


class Objective(eqx.Module):
    """A likelihood with its data. Arrays are leaves, so one compiled program serves every data set of a shape.

    Attributes:
        parameter_map: Turns a point into a model.
        model: Supplies the fixed values and the fields that are not parameters.
        data: The likelihood's arguments after the model.
        likelihood: `likelihood(model, *data)` gives the terms of the log-likelihood, or their total.
    """

    parameter_map: ParameterMap
    model: Any
    data: tuple[Any, ...]
    likelihood: Callable[..., Array] = model_terms

    def decode(self, point: Coordinates) -> Any:
        """The model at a point."""
        return self.parameter_map.decode(point, self.model)

    @cached_jit
    def model_at(self, point: Coordinates) -> Any:
        """`decode`, compiled for use outside other compiled code."""
        return self.decode(point)

    def terms(self, point: Coordinates) -> Terms:
        """The terms ℓₜ. The likelihood's first axis is the observation, and any further axes are summed."""
        terms = self.likelihood(self.decode(point), *self.data)
        if terms.ndim > 1:
            return terms.reshape(len(terms), -1).sum(axis=1)
        return terms

    def value(self, point: Coordinates) -> Scalar:
        """The log-likelihood f = Σ ℓₜ."""
        return self.terms(point).sum()

    def scores(self, point: Coordinates) -> tuple[Terms, Float[Array, "coordinate *observation"]]:
        """The terms ℓₜ and their gradients sₜ, in one forward pass."""
        return with_derivatives(self.terms, point)

    def evaluate(self, point: Coordinates) -> Evaluation:
        """f, its gradient Σ sₜ, and the information Σ sₜ sₜᵀ; or minus the exact Hessian, if there is only a total."""
        terms, scores = self.scores(point)
        if terms.ndim == 0:
            return Evaluation(value=terms, gradient=scores, information=-jax.hessian(self.value)(point))
        return Evaluation(value=terms.sum(), gradient=scores.sum(axis=1), information=scores @ scores.T)
