"""Maximum likelihood: `maximize` for any model, and the parts of it that the families use for their own fits."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import inside_transformation, is_traced, key_from, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import DataWarning, FitError
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.covariance import ExaminedMaximum, examine_information, examine_maximum
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._kernels.devices import on_host
from jaxcredit.inference._kernels.host_loop import NormalPrior, optimize_from_host
from jaxcredit.inference._kernels.implicit import (
    differentiable_result,
    differentiable_values,
    mark_undefined,
    with_explicit_inputs,
)
from jaxcredit.inference._kernels.likelihood import overrides_likelihood
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._kernels.optimization import (
    MAX_STEPS,
    TOLERANCE,
    OptimizeResult,
    best_result,
    optimize_from_starts,
    random_starts,
    starting_point,
)
from jaxcredit.inference._kernels.particle_likelihood import (
    ParticleMaximum,
    is_particle_likelihood,
    optimize_particle_likelihood,
    with_key,
)
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.fields import Fixed
from jaxcredit.inference._model.parameter_map import ParameterMap, map_parameters
from jaxcredit.inference._results.fit import Fit
from jaxcredit.inference._results.influence import (
    Influence,
    influence_from_data,
    influence_of_terms,
    observation_labels,
)
from jaxcredit.inference._results.particle_fit import ParticleFit
from jaxcredit.numerics.trees import stop_gradient

_RAW_KEY = ((2,), np.uint32)  # the shape and type of what `jax.random.PRNGKey` gives
_MOST_STARTS = 100_000  # more is surely a slip
_DEFAULT_PRIOR_SCALE = 1.5  # weak for a coordinate of order one: on a log scale it is a factor of 4.5


def maximize(
    model: Any,
    *data: Any,
    starts: int | Sequence[Any] = 1,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    seed: int | PRNGKeyArray = 0,
) -> Fit:
    """Maximise `model.log_likelihood(*data)` over the model's declared parameters.

    The model may have a method `log_likelihood_terms(*data)`, with one term an observation, instead or as well. The
    steps then need no Hessian, and the fit has outer-product and sandwich covariances too. A subclass may override
    either method. If it overrides only `log_likelihood`, the terms that it inherits are not used.

    It also runs under `jit`, `vmap`, `grad` and `replicate`. There a failed fit raises no error and gives no warning:
    read its `status`.

    The fit can be differentiated, in either mode and to any order, in the data and in whatever the model holds fixed.
    The derivatives are those of the exact maximum, by the implicit function theorem, so they are zero in the starting
    values. An estimate on a bound stays there. The derivative is NaN for an unidentified estimate, and for a fit that
    did not converge.

    A likelihood that calls `jc.filters.particle_filter` is run thousands of times with fresh random numbers, and is
    fitted by its mean gradient. Its key may be among the data, a field or a constant; a method `log_likelihood(key,
    *data)` that is given none gets one. The result is a `ParticleFit`, with Monte Carlo errors. Those set its
    precision, in place of `tolerance`, and it cannot be differentiated.

    Args:
        model: An equinox module whose parameters are declared by `parameter`. Its values are the first start.
        *data: The arguments of its likelihood. Lists of numbers, floats and pandas objects become float64 arrays.
        starts: How many starts, all but the first drawn at random around the model's values; or a list of further
            models to start from.
        fixed: Parameters to hold, as whole fields or single entries. Give a dictionary of their values in the model's
            own units, such as `{"contagion[1]": 0}`, or just their names to keep the model's values.
        shared: The names of fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of the declared one.
        optimizer: An optax optimiser, such as `optax.lbfgs()`, to run first from each start. The default optimiser,
            damped scoring, then finishes its work.
        max_steps: The most steps from one start, for each optimiser.
        tolerance: The fit has converged when the log-likelihood can be expected to gain less than this.
        seed: A whole number or a JAX key, which sets the random starts, and the runs of a particle likelihood.

    Returns:
        A `Fit` from the start that converged to the highest likelihood, or from the highest of all if none converged.
        It holds the fitted `model`, the `params` with their `std_errors` and `flags`, and the `log_likelihood`.

    Raises:
        InputError: If a name is not one of the model's parameters, or a starting value breaks its constraint.
        FitError: If the log-likelihood or its derivatives are not finite at any start.

    Examples:
        >>> import equinox as eqx
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Losses(eqx.Module):
        ...     mean: jax.Array = jc.inference.parameter()
        ...     scale: jax.Array = jc.inference.parameter(jc.inference.Positive())
        ...
        ...     def log_likelihood_terms(self, losses):
        ...         return jax.scipy.stats.norm.logpdf(losses, self.mean, self.scale)
        >>> fit = jc.inference.maximize(Losses(mean=0.0, scale=1.0), [1.0, 2.0, 4.0, 9.0])
        >>> fit.converged
        True
        >>> fit.params.round(2).to_dict()
        {'mean': 4.0, 'scale': 3.08}
        >>> fit.std_errors.round(2).to_dict()
        {'mean': 1.54, 'scale': 1.09}
    """
    require_float64()
    require_whole(max_steps, "max_steps", 1)
    parameter_map, model = map_parameters(model, fixed, shared, constraints)
    data = with_key(model, data, seed)
    objective = Objective(parameter_map, model, as_data(data))
    results = find_maxima(objective, starts, seed, optimizer=optimizer, max_steps=max_steps, tolerance=tolerance)
    fit = fit_from_maxima(objective, best_result(results), results, given=data)
    if not inside_transformation(objective, fit):
        warn(*fit._concerns())
    return fit


def find_maxima(
    objective: Objective,
    starts: int | Sequence[Any],
    seed: int | PRNGKeyArray,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
) -> OptimizeResult:
    """The first half of `maximize`: where each start ends, with one row a start."""
    objective = objective.with_quickest_hessian(once=False)
    constant = stop_gradient(objective)  # the search is not differentiated: `make_fit` differentiates its end
    points = starting_points(constant, stop_gradient(starts), seed)
    search = partial(optimize_from_starts, constant, optimizer=optimizer, max_steps=max_steps, tolerance=tolerance)
    if not is_particle_likelihood(constant):
        return search(points, restart=True)
    points = points if optimizer is None else search(points).point
    return optimize_particle_likelihood(objective, points, key_from(seed), max_steps)


def fit_from_maxima(objective: Objective, best: OptimizeResult, results: OptimizeResult, given: Sequence[Any]) -> Fit:
    """The second half: the fit at the `best` of those `results`. `given` are the data with their labels."""
    if isinstance(best.description, ParticleMaximum):
        return _particle_fit(objective, best, results, given)
    objective = objective.with_quickest_hessian(once=not inside_transformation(objective))
    return make_fit(objective, best, results, given=given)


def warn_of_unused_likelihood(model: Any, verb: str) -> None:
    """For a family's verb that takes a model's values, but always computes the family's own likelihood."""
    if overrides_likelihood(model):
        warn(
            DataWarning(
                f"{verb} takes only the values of this {type(model).__name__}, and does not use the likelihood that "
                "its class defines. To fit that likelihood, use jc.inference.maximize."
            )
        )


def starting_points(objective: Objective, starts: int | Sequence[Any], seed: int | PRNGKeyArray) -> Array:
    """The coordinates of the objective's model, and then those of the further starts."""
    parameter_map = objective.parameter_map
    if isinstance(starts, Sequence):
        return jnp.stack([starting_point(parameter_map, start) for start in (objective.model, *starts)])
    require_whole(starts, "starts", 1, _MOST_STARTS)
    key = key_from(seed)
    first = starting_point(parameter_map, objective.model)
    return on_host(first)[None] if starts == 1 else random_starts(parameter_map, first, key, starts)


def make_fit(
    objective: Objective,
    best: OptimizeResult,
    start_results: OptimizeResult,
    *,
    dates: pd.Index | None = None,
    given: Sequence[Any] = (),
) -> Fit:
    """The fit, with its covariances. Outside compiled code its numbers are plain, and a failure raises an error.

    Args:
        objective: What was maximised.
        best: The result of the start to report.
        start_results: The results of all the starts, with one row each.
        dates: A family's labels for the likelihood's terms. Any further terms are padding.
        given: Without `dates`, the data as the user gave them, which may have labels.
    """
    start_values = start_results.value
    transformed = inside_transformation(objective, best)
    if transformed:  # the values are the same, and have the derivatives that `implicit` states
        objective = with_explicit_inputs(objective, best.point)
        start_values = differentiable_values(objective, start_results, best)
        best = differentiable_result(objective, best)
        examined = mark_undefined(objective.parameter_map, examine_maximum(objective, best.point), best.status)
    else:
        examined = examine_maximum(objective, best.point)
        examined = examined._replace(uncertainty=on_host(examined.uncertainty))
    observations = _count_observations(objective, examined)
    fit = _assemble(objective.parameter_map, examined, best, observations, start_log_likelihoods=start_values)
    if not transformed:
        fit = _with_plain_numbers(fit)
    return dataclasses.replace(fit, _influence=_influence(objective, examined, dates, given, transformed))


def fit_at_maximum(objective: Objective, result: OptimizeResult) -> Fit:
    """One fit of a batch, inside compiled code. It has no derivatives of its own, and keeps no influence.

    The result's `description`, if it has one, holds the log-likelihood at which each start ended.
    """
    examined = examine_maximum(objective, result.point)
    start_values = result.value[None] if result.description is None else result.description
    return _assemble(objective.parameter_map, examined, result, _count_observations(objective, examined), start_values)


def _particle_fit(
    objective: Objective, best: OptimizeResult, results: OptimizeResult, given: Sequence[Any]
) -> ParticleFit:
    """The same for a particle likelihood, whose search has examined each start's end already."""
    examined = best.description.examined._replace(model=objective.model_at(best.point))
    observations = _count_observations(objective, examined)
    fit = _assemble(objective.parameter_map, examined, best, observations, start_log_likelihoods=results.value)
    fit = fit._extended(
        ParticleFit, log_likelihood_error=best.description.value_error, filter_noise=best.description.run_noise
    )
    if not inside_transformation(objective, best):
        fit = cast(ParticleFit, _with_plain_numbers(fit))
    # As for a transformed fit, the data are not kept: the filter's noise would drown the effect of leaving out a row.
    return dataclasses.replace(fit, _influence=_influence(objective, examined, None, given, transformed=True))


def _influence(
    objective: Objective, examined: ExaminedMaximum, dates: pd.Index | None, given: Sequence[Any], transformed: bool
) -> Influence:
    """What the fit keeps for `influence`. A model whose terms are not by date says so, in `_terms_by_frequency`."""
    values = examined.uncertainty.influence
    if values is None or hasattr(examined.model, "_terms_by_frequency"):
        labels = observation_labels(given, objective.data, terms=None)
        return influence_from_data(None if transformed else objective.data, labels)
    if dates is None:
        dates = observation_labels(given, objective.data, terms=len(values))
    return influence_of_terms(values, dates)


def maximize_with_prior(
    objective: Objective, dates: pd.Index, observations: int, *, prior: tuple[Any, Any], tolerance: float
) -> Fit:
    """The posterior mode of a long recursion, under independent normal priors on the coordinates.

    The fit's `log_likelihood` leaves the prior out. Its covariance, "outer_product", includes the prior's precision.

    Args:
        objective: A likelihood with one term a date. Its model is the only start.
        dates: Those of the first terms, which are all that count.
        observations: The sample size to report.
        prior: Two models: one at the priors' centre, and one that is a standard deviation away in every coordinate. A
            coordinate in which they agree has the standard deviation 1.5.
        tolerance: The search has converged when the log posterior can be expected to gain less than this.
    """
    parameter_map = objective.parameter_map
    central_model, shifted_model = prior
    start = np.asarray(starting_point(parameter_map, objective.model))
    centre = np.asarray(starting_point(parameter_map, central_model))
    shifted = np.asarray(starting_point(parameter_map, shifted_model))
    scales = np.where(shifted == centre, _DEFAULT_PRIOR_SCALE, shifted - centre)
    normal_prior = NormalPrior(centre, precision=scales**-2.0)

    end, scores = optimize_from_host(objective, start, len(dates), normal_prior, tolerance)
    log_likelihood = end.evaluation.value + normal_prior.penalty_at(end.point)
    result = OptimizeResult(point=end.point, value=log_likelihood, status=end.status, steps=end.steps)
    examined = examine_information(parameter_map, objective.model, end.point, end.evaluation.information, scores)
    fit = _assemble(parameter_map, examined, result, observations, start_log_likelihoods=np.array([log_likelihood]))
    influence = influence_of_terms(np.asarray(examined.uncertainty.influence), dates)
    return dataclasses.replace(_with_plain_numbers(fit), _influence=influence)


def _count_observations(objective: Objective, examined: ExaminedMaximum) -> Scalar:
    """The sample size. A model whose terms are not its observations counts them itself, in `_observations(*data)`."""
    if hasattr(examined.model, "_observations"):
        return examined.model._observations(*objective.data)
    terms = examined.uncertainty.terms
    if terms.ndim > 0:
        # Padding and missing dates have terms of exactly zero.
        return jnp.count_nonzero(terms) if is_traced(terms) else np.count_nonzero(terms)
    arrays = [leaf for leaf in jax.tree.leaves(objective.data) if np.ndim(leaf) > 0]
    lengths = [len(array) for array in arrays if (array.shape, array.dtype) != _RAW_KEY]
    return lengths[0] if lengths else 1


def _assemble(
    parameter_map: ParameterMap,
    examined: ExaminedMaximum,
    result: OptimizeResult,
    observations: Scalar,
    start_log_likelihoods: Array,
) -> Fit:
    return Fit(
        model=examined.model,
        log_likelihood=result.value,
        status=result.status,
        steps=result.steps,
        observations=observations,
        free_parameters=parameter_map.size,
        start_log_likelihoods=start_log_likelihoods,
        _names=parameter_map.names,
        _estimates=examined.estimates,
        _flags=examined.uncertainty.flags,
        _covariances=examined.uncertainty.covariances,
    )


def _with_plain_numbers(fit: Fit) -> Fit:
    """The fit with Python numbers, NumPy arrays and a `Status`; or an error, if no start gave a likelihood."""
    if fit.status == Status.NOT_FINITE:
        raise FitError(
            "The log-likelihood or its derivatives are not finite at any start. "
            "Check the data for extreme values, and any starting or fixed values."
        )

    def unwrap_scalar(leaf: Any) -> Any:
        return leaf.item() if eqx.is_array(leaf) and leaf.ndim == 0 else leaf

    plain = jax.tree.map(unwrap_scalar, on_host(fit))
    # The model keeps its JAX arrays, so that compiled code takes them as data.
    return eqx.tree_at(lambda tree: (tree.model, tree.status), plain, (fit.model, Status(plain.status)))
