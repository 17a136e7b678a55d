"""A model's likelihood as an objective for the optimiser. A Gaussian system's has Fisher's information."""

from collections.abc import Callable, Collection, Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters.internal import Innovations, gaussian_run
from jaxcredit.inference.internal_kernels import (
    Constraint,
    Coordinates,
    Evaluation,
    Fixed,
    Objective,
    map_parameters,
    overrides_likelihood,
    with_derivatives,
)
from jaxcredit.statespace._model.model import Gaussian, Model, likelihood_arguments, system_of
from jaxcredit.statespace._model.recursions import Observations


class FisherObjective(Objective):
    """A likelihood from a Kalman filter.

    Attributes:
        innovations: `innovations(model, *data)` runs the filter. It must agree with `likelihood`.
    """

    innovations: Callable[..., Innovations] = eqx.field(kw_only=True)

    def evaluate(self, point: Coordinates) -> Evaluation:
        """The value, its gradient and Fisher's information, which unlike the outer product is good on a few dates.

        The filter takes one cell at a time, and gives it an innovation v with the precision p. With ∂ for the
        derivative by the coordinates, and sums over the cells that are used:

            value = −Σ (log(2π / p) + p v²) / 2
            information = Σ p ∂v ∂vᵀ + ∂p ∂pᵀ / (2 p²)
        """

        def filtered(point: Coordinates) -> tuple[Scalar, Array, Array]:
            innovations = self.innovations(self.decode(point), *self.data)
            value = innovations.log_likelihood_terms().sum()
            return value, innovations.values.T.ravel(), innovations.law.precision.T.ravel()

        (value, _, p), (gradient, dv, dp) = with_derivatives(filtered, point)
        scaled_dv = dv * jnp.sqrt(p)
        scaled_dp = dp / jnp.where(p > 0, p, 1.0)
        return Evaluation(value, gradient, information=scaled_dv @ scaled_dv.T + scaled_dp @ scaled_dp.T / 2)


def objective_of(
    model: Model,
    values: Observations,
    covariates: PyTree,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
) -> Objective:
    """The model's own likelihood of the data."""
    is_gaussian = isinstance(system_of(model, covariates), Gaussian)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    data = likelihood_arguments(values, covariates)
    if is_gaussian and not overrides_likelihood(model):
        return FisherObjective(parameter_map, model, data, innovations=_innovations)
    return Objective(parameter_map, model, data)


def with_values(objective: Objective, values: Observations) -> Objective:
    """The same likelihood, of other observations."""
    return eqx.tree_at(lambda tree: tree.data[0], objective, values)


def _innovations(model: Model, values: Observations, covariates: PyTree = None) -> Innovations:
    system = system_of(model, covariates)
    assert isinstance(system, Gaussian)
    return gaussian_run(system, values).innovations()
