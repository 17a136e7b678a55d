"""One replicate of the simulation study, and one of the bootstrap test. Each draws a series and fits it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._kernels.estimation import (
    MaximizationOnCounts,
    Starts,
    arrays_of,
    random_starts,
    regime_order,
    terms_without_gaps,
)
from jaxcredit.defaults._model import simulation
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference.internal_kernels import (
    Coordinates,
    Flag,
    Objective,
    OptimizeResult,
    ParameterMap,
    Status,
    estimate_covariances,
    map_parameters,
)

Reported = Float[Array, " reported"]

_STUDY_TOLERANCE = 1e-7  # of the log-likelihood, which leaves an estimate within 0.0005 standard errors of the maximum


class CountReplicate(NamedTuple):
    """The fit of one simulated series."""

    estimates: Reported
    std_errors: Reported  # NaN for a value that depends on a flagged parameter
    outcomes: dict[str, Array]  # one row of `Study.outcomes`


def reported_values(parameter_map: ParameterMap, model: SwitchingCounts) -> Reported:
    """What the paper's Table 2 reports: every parameter, and then the stationary distribution."""
    return jnp.concatenate([parameter_map.flatten(model), model.stationary_distribution()])


class SimulatedCountFit(MaximizationOnCounts):
    """Draw a series from the objective's model, and fit it from those true values, as the paper's section 4.1 does.

    An item is a key. The objective's counts give only the length.
    """

    def prepare(self, item: PRNGKeyArray) -> tuple[CountArrays, Coordinates]:
        truth = self.objective.model
        length = len(arrays_of(self.objective).counts)
        counts = simulation.simulate_series(truth, item, length, None, None).counts
        return self.with_counts(counts), self.objective.parameter_map.encode(truth)

    def conclude(self, objective: Objective, result: OptimizeResult) -> CountReplicate:
        parameter_map = objective.parameter_map
        model = objective.decode(result.point)._permuted(regime_order(objective, result.point))
        ordered_point = jnp.clip(parameter_map.encode(model), *parameter_map.box)
        covariances, flags, *_ = estimate_covariances(objective, ordered_point)
        return CountReplicate(
            estimates=reported_values(parameter_map, model),
            std_errors=_delta_method_errors(parameter_map, model, covariances["hessian"], flags != Flag.NONE),
            outcomes={
                "converged": (result.status == Status.CONVERGED) & (flags != Flag.UNIDENTIFIED).all(),
                "on_bound": (flags == Flag.ON_BOUND).any(),
                "log_likelihood": result.value,
            },
        )


def simulated_count_fit(truth: SwitchingCounts, length: int) -> SimulatedCountFit:
    parameter_map, truth = map_parameters(truth)
    objective = Objective(parameter_map, truth, CountArrays(np.zeros(length), None, None), terms_without_gaps)
    return SimulatedCountFit(objective, tolerance=_STUDY_TOLERANCE, quasi_newton=True)


def _delta_method_errors(
    parameter_map: ParameterMap,
    model: SwitchingCounts,
    covariance: Float[Array, "entry entry"],
    flagged: Bool[Array, " entry"],
) -> Reported:
    """The roots of the diagonal of J Σ Jᵀ: Σ is the parameters' covariance, and J the reported values' Jacobian."""
    _, model_from_entries = ravel_pytree(model)

    def reported_from_entries(entries: Float[Array, " entry"]) -> Reported:
        return reported_values(parameter_map, model_from_entries(entries))

    jacobian = jax.jacfwd(reported_from_entries)(parameter_map.flatten(model))
    errors = jnp.sqrt(jnp.diagonal(jacobian @ covariance @ jacobian.T))
    depends_on_flagged = ((jacobian != 0) & flagged).any(axis=1)
    return jnp.where(depends_on_flagged, jnp.nan, errors)


class BootstrapMaximum(MaximizationOnCounts):
    """The objective's highest log-likelihood on a series drawn from `null`, for `BestOfStarts`. An item is a key."""

    null: SwitchingCounts
    starts: int

    def prepare(self, item: PRNGKeyArray) -> tuple[CountArrays, Starts]:
        series_key, start_key = jr.split(item)
        arrays = self.with_counts(simulation.simulate_like(self.null, series_key, arrays_of(self.objective)))
        return arrays, random_starts(start_key, self.objective_for(arrays), self.starts)

    def conclude(self, objective: Objective, result: OptimizeResult) -> Scalar:
        return result.value
