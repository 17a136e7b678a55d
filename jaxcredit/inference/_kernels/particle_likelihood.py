"""The maximum of a likelihood that calls a particle filter, with its covariances.

This runs the user's likelihood for `evolution` and then for `noisy_newton`, each time with fresh random numbers. With
the last stencil's directions d, curvatures λ and slopes s, and V the Monte Carlo covariance of those slopes:

    estimate       u + Σ d s / λ
    hessian        J (Σ d dᵀ / λ) Jᵀ,      where J = ∂θ/∂u
    monte_carlo    J D V Dᵀ Jᵀ,            where D has the columns d / λ

The sums leave out the flat directions, whose curvature cannot be told from zero.
"""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.checks import inside_transformation, key_from
from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters.internal import calls_particle_filter, independent_run
from jaxcredit.inference._kernels import noisy_newton
from jaxcredit.inference._kernels.covariance import ExaminedMaximum, Flag, Uncertainty
from jaxcredit.inference._kernels.damped_scoring import RUNNING, Status
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch
from jaxcredit.inference._kernels.evolution import evolve
from jaxcredit.inference._kernels.implicit import with_explicit_inputs
from jaxcredit.inference._kernels.likelihood import Terms
from jaxcredit.inference._kernels.noisy_newton import BLOCK, NewtonState
from jaxcredit.inference._kernels.objective import Objective, with_derivatives
from jaxcredit.inference._kernels.optimization import OptimizeResult
from jaxcredit.inference._kernels.stencil import CENTRE_RUNS, Measurement
from jaxcredit.inference._model.constraints import Real
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap
from jaxcredit.numerics.refusal import refuse_derivative

# A direction is flat if its curvature is under either of these. An axis of full length has 2.25.
_FLAT_CURVATURE = 0.1  # on a log or logit scale, this is a standard error of 3 or more
_FLAT_ERRORS = 2.0  # times the curvature's Monte Carlo error
_FLAT_LOADING = 0.3  # the share of an entry's gradient, by length, that noise may turn into the flat directions

_NO_DERIVATIVE = (
    "A fit of a particle likelihood cannot be differentiated, since the filter's second derivatives are too noisy. "
    "Refit with the changed input instead."
)


class _Run(NamedTuple):
    """One estimate of the likelihood; or the mean of several."""

    terms: Terms
    scores: Float[Array, "coordinate *observation"]  # in the unconstrained coordinates


class _Search(NamedTuple):
    newton: NewtonState
    at_centre: _Run  # the mean of the runs at the centre of the latest stencil
    key: PRNGKeyArray


class ParticleMaximum(NamedTuple):
    """Where a start ended, beyond its `OptimizeResult`, whose `description` this is."""

    examined: ExaminedMaximum
    value_error: Scalar
    run_noise: Scalar


def with_key(model: Any, data: tuple[Any, ...], seed: int | PRNGKeyArray) -> tuple[Any, ...]:
    """The data, with a key in front if the likelihood is `log_likelihood(key, *data)` and was given none."""
    method = getattr(model, "log_likelihood", None) or getattr(model, "log_likelihood_terms", None)
    if not callable(method):
        return data
    parameters = inspect.signature(method).parameters.values()
    required = [each.name for each in parameters if each.default is each.empty and each.kind < each.VAR_POSITIONAL]
    lacks_key = len(required) == len(data) + 1 and ("key" in required[0] or "rng" in required[0])
    return (key_from(seed), *data) if lacks_key else data


@cached_jit_unoptimized
def is_particle_likelihood(objective: Objective) -> bool:
    """Whether the likelihood calls a particle filter. Compiling this remembers the answer."""
    return calls_particle_filter(lambda: objective.terms(jnp.zeros(objective.parameter_map.size)))


def optimize_particle_likelihood(
    objective: Objective, starts: Float[Array, "start coordinate"], key: PRNGKeyArray, max_steps: int
) -> OptimizeResult:
    """Maximise from each start in turn. Each field of the result has one row a start."""
    keys = jr.split(key, len(starts))
    if inside_transformation(objective, starts, key):
        inputs = eqx.filter(with_explicit_inputs(objective, starts[0]), eqx.is_inexact_array)
        _, starts = refuse_derivative((inputs, starts), _NO_DERIVATIVE)
        return eqx.filter_vmap(lambda start, key: _optimize(objective, start, key, max_steps))(starts, keys)
    results = [_optimize(objective, start, key, max_steps) for start, key in zip(starts, keys, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _optimize(objective: Objective, start: Coordinates, key: PRNGKeyArray, max_steps: int) -> OptimizeResult:
    """Outside compiled code the loop is Python's, so that each block's runs are spread over the devices."""

    def is_running(search: _Search) -> Bool[Array, ""]:
        return search.newton.status == RUNNING

    def run_block(search: _Search) -> _Search:
        runs = map_batch(_run, _block(search), objective, batch_size=CoreBatchSize(1))
        return _advance(search, runs, objective.parameter_map, np.array(max_steps))

    search = _start_search(objective, start, key)
    if inside_transformation(search):
        search = lax.while_loop(is_running, run_block, search)
    else:
        while is_running(search):
            search = run_block(search)
    return _conclude(objective, search)


@cached_jit
def _start_search(objective: Objective, start: Coordinates, key: PRNGKeyArray) -> _Search:
    """Newton's method, about to begin where the rough search ends."""
    parameter_map = objective.parameter_map

    def estimate_one(point_and_number: tuple[Coordinates, Array]) -> Scalar:
        point, number = point_and_number
        with independent_run(number):
            return objective.terms(parameter_map.from_unconstrained(point)).sum()

    def estimate(key: PRNGKeyArray, points: Float[Array, "run coordinate"]) -> Float[Array, " run"]:
        return lax.map(estimate_one, (points, jr.bits(key, (len(points),), jnp.uint32)))

    rough_key, newton_key = jr.split(key)
    is_linear = _is_linear(parameter_map)
    point, covariance = evolve(estimate, parameter_map.to_unconstrained(start), is_linear, rough_key)
    shape = jax.eval_shape(lambda: objective.terms(start)).shape
    no_runs = _Run(jnp.zeros(shape), jnp.zeros((len(start), *shape)))
    return _Search(noisy_newton.initial_state(point, covariance, is_linear), no_runs, newton_key)


def _is_linear(parameter_map: ParameterMap) -> Bool[np.ndarray, " coordinate"]:
    by_entry = [np.full(block.listed.sum(), isinstance(block.constraint, Real)) for block in parameter_map.blocks]
    return np.concatenate(by_entry)[parameter_map.owners]


@cached_jit_unoptimized
def _block(search: _Search) -> tuple[Float[Array, "run coordinate"], Int[Array, " run"]]:
    """The next runs' points, and the numbers that make them independent."""
    points = jnp.tile(search.newton.trial.points(), (BLOCK, 1))
    key = jr.fold_in(jr.fold_in(search.key, search.newton.steps), search.newton.runs.count)
    return points, jr.bits(key, (len(points),), jnp.uint32)


def _run(point_and_number: tuple[Coordinates, Array], objective: Objective) -> _Run:
    """Forward mode, whose memory does not grow with the dates."""
    point, number = point_and_number
    from_unconstrained = objective.parameter_map.from_unconstrained
    with independent_run(number):
        terms, scores = with_derivatives(lambda moved: objective.terms(from_unconstrained(moved)), point)
    return _Run(terms, scores)


@cached_jit
def _advance(search: _Search, runs: _Run, parameter_map: ParameterMap, max_steps: Array) -> _Search:
    runs = jax.tree.map(lambda leaf: leaf.reshape(BLOCK, -1, *leaf.shape[1:]), runs)  # by replicate and point
    values = runs.terms.reshape(*runs.terms.shape[:2], -1).sum(axis=-1)
    gradients = runs.scores.reshape(*runs.scores.shape[:3], -1).sum(axis=-1)
    newton = noisy_newton.add_block(search.newton, values, gradients, _is_linear(parameter_map), max_steps)

    earlier = search.newton.runs.count

    def running_mean(so_far: Array, block: Array) -> Array:
        total = jnp.where(earlier > 0, earlier * so_far, 0.0) + BLOCK * block[:, :CENTRE_RUNS].mean(axis=(0, 1))
        return total / (earlier + BLOCK)

    return _Search(newton, jax.tree.map(running_mean, search.at_centre, runs), search.key)


@cached_jit_unoptimized
def _conclude(objective: Objective, search: _Search) -> OptimizeResult:
    """The last Newton step, if the search converged, and the covariances."""
    parameter_map = objective.parameter_map
    newton = search.newton
    measured = newton.measured
    curved = measured.curvature > jnp.maximum(_FLAT_CURVATURE, _FLAT_ERRORS * jnp.diagonal(measured.curvature_errors))
    inverse_curvature = jnp.where(curved, 1 / measured.curvature, 0.0)
    step = jnp.where(newton.status == Status.CONVERGED, inverse_curvature * measured.slope, 0.0)
    position = newton.point + measured.directions @ step

    def entries_at(position: Coordinates) -> Array:
        return parameter_map.flatten(objective.decode(parameter_map.from_unconstrained(position)))

    loadings = jax.jacfwd(entries_at)(position) @ measured.directions  # J d, by entry and direction
    uncertainty = _uncertainty(parameter_map, measured, search.at_centre, loadings, inverse_curvature, step)
    examined = ExaminedMaximum(model=None, estimates=entries_at(position), uncertainty=uncertainty)
    value_error = jnp.sqrt(measured.value_error**2 + step @ measured.slope_covariance @ step)
    return OptimizeResult(
        point=parameter_map.from_unconstrained(position),
        value=measured.value + measured.slope @ step / 2,
        status=newton.status,
        steps=newton.steps,
        description=ParticleMaximum(examined, value_error, measured.run_noise),
    )


def _uncertainty(
    parameter_map: ParameterMap,
    measured: Measurement,
    at_centre: _Run,
    loadings: Float[Array, "entry direction"],
    inverse_curvature: Coordinates,
    step: Coordinates,
) -> Uncertainty:
    responses = loadings * inverse_curvature  # of each entry to each direction's slope
    # The last step's length is uncertain too, because the curvature is.
    slope_covariance = measured.slope_covariance + jnp.diag(measured.curvature_errors**2 @ step**2)
    covariances = {"hessian": responses @ loadings.T, "monte_carlo": responses @ slope_covariance @ responses.T}

    curved = inverse_curvature > 0
    influence = None
    if at_centre.terms.ndim > 0:
        scores = measured.directions.T @ at_centre.scores
        influence = (responses @ scores).T
        both_curved = curved[:, None] & curved
        outer_product = jnp.where(both_curved, scores @ scores.T, jnp.eye(len(curved)))
        covariances["outer_product"] = (loadings * curved) @ jnp.linalg.solve(outer_product, (loadings * curved).T)
        covariances["sandwich"] = influence.T @ influence

    squared = loadings**2
    moves_along_flat = squared @ ~curved >= _FLAT_LOADING**2 * squared.sum(axis=1)
    flags = jnp.select([parameter_map.fixed, moves_along_flat], [Flag.FIXED, Flag.UNIDENTIFIED], Flag.NONE)
    return Uncertainty(covariances, flags, at_centre.terms, influence)
