"""A model's log-likelihood as a function of coordinates, with the derivatives that the optimiser needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Evaluation, Matrix
from jaxcredit.inference._kernels.likelihood import Terms, model_terms
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap

# Forward mode twice compiles a filter's Hessian in a third of the time that forward over reverse takes. But its work
# grows with the square of the coordinates. So it is used for up to this many, if the Hessian is needed often or only
# once.
_FORWARD_COORDINATES_IF_OFTEN = 6
_FORWARD_COORDINATES_IF_ONCE = 30
_MOST_FORWARD_WORK = 4_000_000  # coordinates² × numbers in the data. An array of that size takes 32 MB


class SecondOrder(NamedTuple):
    """The log-likelihood's derivatives at a point."""

    terms: Terms  # ℓₜ
    scores: Float[Array, "coordinate *observation"]  # their gradients sₜ
    gradient: Coordinates
    hessian: Matrix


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
        forward_hessian: Whether to take the Hessian by forward mode twice, and not by forward over reverse.
    """

    parameter_map: ParameterMap
    model: Any
    data: tuple[Any, ...]
    likelihood: Callable[..., Array] = model_terms
    forward_hessian: bool = eqx.field(default=False, static=True)

    @property
    def forward_work(self) -> int:
        """A measure of the cost of a Hessian by forward mode twice."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.data) if eqx.is_array(leaf))
        return self.parameter_map.size**2 * numbers

    def with_quickest_hessian(self, *, once: bool) -> Self:
        """The objective with the mode that is likely to take the least time, counting the time to compile."""
        most_coordinates = _FORWARD_COORDINATES_IF_ONCE if once else _FORWARD_COORDINATES_IF_OFTEN
        forward = self.parameter_map.size <= most_coordinates and self.forward_work <= _MOST_FORWARD_WORK
        return self if forward == self.forward_hessian else dataclasses.replace(self, forward_hessian=forward)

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

    def second_order(self, point: Coordinates) -> SecondOrder:
        """The terms, their scores, and the gradient and Hessian of f."""
        if not self.forward_hessian:
            terms, scores = self.scores(point)
            gradient, hessian = with_derivatives(jax.grad(self.value), point)
            return SecondOrder(terms, scores, gradient, hessian)

        def first_order(point: Coordinates) -> tuple[Terms, Array, Coordinates]:
            terms, scores = self.scores(point)
            return terms, scores, scores.reshape(point.size, -1).sum(axis=1)

        (terms, scores, gradient), (_, _, hessian) = with_derivatives(first_order, point)
        return SecondOrder(terms, scores, gradient, hessian)

    def evaluate(self, point: Coordinates) -> Evaluation:
        """f, its gradient Σ sₜ, and the information Σ sₜ sₜᵀ; or minus the exact Hessian, if there is only a total."""
        terms, scores = self.scores(point)
        if terms.ndim == 0:
            exact = self.second_order(point)
            return Evaluation(value=exact.terms, gradient=exact.gradient, information=-exact.hessian)
        return Evaluation(value=terms.sum(), gradient=scores.sum(axis=1), information=scores @ scores.T)
