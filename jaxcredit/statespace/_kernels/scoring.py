"""A model's likelihood as an objective for the optimiser. A Gaussian system's has Fisher's information."""

from collections.abc import Callable, Collection, Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import LinearGaussian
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
        has_diffuse_start: Whether some cells have an infinite variance, and so no precision.
    """

    innovations: Callable[..., Innovations] = eqx.field(kw_only=True)
    has_diffuse_start: bool = eqx.field(default=False, static=True, kw_only=True)

    def evaluate(self, point: Coordinates) -> Evaluation:
        """The value, its gradient and Fisher's information, which unlike the outer product is good on a few dates.

        The filter takes one cell at a time, and gives it an innovation v with the precision p. With ∂ for the
        derivative by the coordinates, and sums over the cells that are used:

            value = −Σ (log(2π / p) + p v²) / 2
            gradient = Σ (∂p / p) (1 − p v²) / 2 − p v ∂v
            information = Σ p ∂v ∂vᵀ + ∂p ∂pᵀ / (2 p²)
        """

        def filtered(point: Coordinates) -> tuple[Scalar, Array, Array]:
            values, law = self.innovations(self.decode(point), *self.data)
            return law.log_determinant.sum(), values.T.ravel(), law.precision.T.ravel()

        (log_determinant, v, p), (determinant_slope, dv, dp) = with_derivatives(filtered, point)
        scaled_dv = dv * jnp.sqrt(p)
        scaled_dp = dp * (1 / jnp.where(p > 0, p, 1.0))
        squares = p * v**2
        # The determinant's slope is −Σ ∂p / p, which is far quicker, unless a diffuse cell adds to it.
        variance_part = (
            -determinant_slope - scaled_dp @ squares if self.has_diffuse_start else scaled_dp @ (1 - squares)
        )
        return Evaluation(
            value=-(log_determinant + squares.sum()) / 2,
            gradient=variance_part / 2 - scaled_dv @ (v * jnp.sqrt(p)),
            information=scaled_dv @ scaled_dv.T + scaled_dp @ scaled_dp.T / 2,
        )


def objective_of(
    model: Model,
    values: Observations,
    covariates: PyTree,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
) -> Objective:
    """The model's own likelihood of the data."""
    system = system_of(model, covariates)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    data = likelihood_arguments(values, covariates)
    if isinstance(system, Gaussian) and not overrides_likelihood(model):
        is_diffuse = isinstance(system, LinearGaussian) and "diffuse" in system.start
        return FisherObjective(parameter_map, model, data, innovations=_innovations, has_diffuse_start=is_diffuse)
    return Objective(parameter_map, model, data)


def with_values(objective: Objective, values: Observations) -> Objective:
    """The same likelihood, of other observations."""
    return eqx.tree_at(lambda tree: tree.data[0], objective, values)


def _innovations(model: Model, values: Observations, covariates: PyTree = None) -> Innovations:
    system = system_of(model, covariates)
    assert isinstance(system, Gaussian)
    return gaussian_run(system, values).innovations()
