"""A linear or a nonlinear Gaussian model with its data, behind one interface. `statespace` builds on this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit._base.types import Array
from jaxcredit.filters._extended_kalman import NonlinearGaussian
from jaxcredit.filters._linear_gaussian import FilteredStates, LinearGaussian, System
from jaxcredit.filters._linearized import (
    Linearization,
    LinearizedOutput,
    Measurement,
    filter_linearized,
    linear_system,
)
from jaxcredit.filters._sequential_kalman import Innovations, filter_states, innovations_of
from jaxcredit.filters._sources import Vector
from jaxcredit.filters._starts import LinearStep, Start


class LinearRun(NamedTuple):
    """A `LinearGaussian` model and its checked observations."""

    model: LinearGaussian
    values: Float[Array, "time cell"]

    def start(self) -> Start:
        return self.system().start

    def filtered(self) -> FilteredStates:
        return filter_states(self.system())

    def innovations(self) -> Innovations:
        return innovations_of(self.system())

    def system(self) -> System:
        """What the smoother and the sampler take."""
        return self.model._system(self.values)

    def equations(self) -> Linearization:
        """Each date's equations, which here are the same about any mean."""
        system = self.system()
        offset = jnp.broadcast_to(self.model.offset, self.values.shape)

        def measurement(_: Vector, row: tuple) -> Measurement:
            dated, _drift, offset = row
            matrices = system.matrices.with_date(dated)
            return Measurement(offset, matrices.loadings, matrices.noise_covariance)

        def step(_: Vector, row: tuple) -> LinearStep:
            dated, drift, _offset = row
            matrices = system.matrices.with_date(dated)
            return LinearStep(drift, matrices.transition, matrices.state_covariance)

        return Linearization(measurement, step, dates=(system.matrices.dated(), system.drift, offset))


class NonlinearRun(NamedTuple):
    """The same for a `NonlinearGaussian` model, by the extended filter."""

    model: NonlinearGaussian
    values: Float[Array, "time cell"]

    def start(self) -> Start:
        return self.model._start()

    def filtered(self) -> FilteredStates:
        return self._output().as_filtered_states()

    def innovations(self) -> Innovations:
        return self._output().as_innovations()

    def system(self) -> System:
        return linear_system(self.start(), self._output(), self.values)

    def equations(self) -> Linearization:
        return self.model._linearization(cells=self.values.shape[1])

    def _output(self) -> LinearizedOutput:
        return filter_linearized(self.start(), self.equations(), self.values, ~jnp.isnan(self.values))


GaussianRun = LinearRun | NonlinearRun


def gaussian_run(model: LinearGaussian | NonlinearGaussian, observations: Array) -> GaussianRun:
    """Raises an `InputError` if the model's shapes do not suit the observations."""
    values = model._checked_observations(observations)
    return LinearRun(model, values) if isinstance(model, LinearGaussian) else NonlinearRun(model, values)


def count_cells(model: LinearGaussian | NonlinearGaussian) -> int:
    """How many numbers the model observes at a date."""
    if isinstance(model, LinearGaussian):
        return model.loadings.shape[-2]
    first_row = jax.tree.map(lambda rows: rows[0], model.covariates)
    return jax.eval_shape(lambda: model._evaluate("measurement", model.initial_mean, first_row)).size
