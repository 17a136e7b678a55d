"""A model's log-likelihood as a function of coordinates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import as_array
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Evaluation
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap


def model_terms(model: Any, *data: Any) -> Array:
    """One log-likelihood term an observation where the model offers them, else the total."""
    method = getattr(model, "log_likelihood_terms", None) or getattr(model, "log_likelihood", None)
    if method is None:
        raise InputError(f"{type(model).__name__} needs a method log_likelihood(*data).")
    return jnp.asarray(method(*data))


def as_data(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """Lists, pandas objects and floats as arrays, so that new values of the same shape compile nothing."""

    def convert(item: Any) -> Any:
        numeric_list = isinstance(item, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(item))
        return as_array(item, "The data") if numeric_list or isinstance(item, float) or hasattr(item, "iloc") else item

    return tuple(convert(item) for item in data)


def with_derivatives(function: Callable[[Coordinates], Any], point: Coordinates) -> tuple[Any, Any]:
    """A function's value, and its derivatives by each coordinate along a new first axis."""
    directions = jnp.eye(point.size)
    return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))(directions)


class Objective(eqx.Module):
    """A likelihood with its data. Arrays are leaves, so one compiled program serves every data set of a shape."""

    parameter_map: ParameterMap
    model: Any
    data: tuple[Any, ...]
    likelihood: Callable[..., Array] = model_terms

    def decode(self, point: Coordinates) -> Any:
        return self.parameter_map.decode(point, self.model)

    @cached_jit
    def model_at(self, point: Coordinates) -> Any:
        """`decode`, compiled for use outside other compiled code."""
        return self.decode(point)

    def terms(self, point: Coordinates) -> Float[Array, " *observation"]:
        terms = self.likelihood(self.decode(point), *self.data)
        return terms.reshape(len(terms), -1).sum(axis=1) if terms.ndim > 1 else terms

    def value(self, point: Coordinates) -> Scalar:
        return self.terms(point).sum()

    def scores(self, point: Coordinates) -> tuple[Array, Float[Array, "coordinate *observation"]]:
        """The terms and their derivatives, in one forward pass."""
        return with_derivatives(self.terms, point)

    def evaluate(self, point: Coordinates) -> Evaluation:
        """With the outer product of the scores as information, or the exact Hessian if there is only a total."""
        terms, scores = self.scores(point)
        if terms.ndim == 0:
            return Evaluation(terms, scores, -jax.hessian(self.value)(point))
        return Evaluation(terms.sum(), scores.sum(axis=1), scores @ scores.T)
