"""The particle smoother. It keeps the filter's clouds, and gives each date's particles new weights.

With the transition's density it simulates paths backward (Godsill, Doucet and West, 2004), by the Metropolis steps of
Bunch and Godsill (2013). Without, it is the fixed-lag smoother of Kitagawa and Sato (2001).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxcredit._base.checks import is_traced, require_whole
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.filters._particle_filter import ParticleModel, filter_model, steps_for_cloud
from jaxcredit.filters._particles import FilteredParticles, Indices, Particles, ParticleSteps
from jaxcredit.numerics.refusal import refuse_derivative

Weights = Float[Array, "time particle"]  # each date's sum to 1

_METROPOLIS_STEPS = 8  # for each path and date. Any number is valid, and more of them part the paths sooner
_NO_DERIVATIVE = (
    "Backward simulation has no derivative. Leave out log_transition, since the fixed-lag smoother has one."
)


class SmoothedParticles(NamedTuple):
    """What the particle smoother returns. Every number is a Monte Carlo estimate.

    Attributes:
        smoothed: The mean of the state, or of its `summary`, given all the observations. It has the structure of one
            state or summary, with a new first axis for the dates.
        smoothed_variance: The variance of each of those numbers, given all the observations.
        ess: The effective number of distinct particles behind each date's estimates. If it falls to a handful, they
            are poor.
    """

    smoothed: PyTree
    smoothed_variance: PyTree
    ess: Float[Array, " time"]


class _Lineage(NamedTuple):
    """A cloud whose particles know where they came from."""

    states: PyTree
    rows: Indices  # in the cloud as it was last reported. Resampling copies them
    parents: Indices  # the rows of the date before


class ParticleHistory(NamedTuple):
    """The filter's weighted clouds, with the date as each array's first axis."""

    states: PyTree
    weights: Weights
    parents: Int[Array, "time particle"]


def particle_smoother(
    key: PRNGKeyArray,
    model: ParticleModel,
    data: PyTree,
    *,
    particles: int = 1000,
    resample_below: float = 0.5,
    summary: Callable[[PyTree], PyTree] | None = None,
    lag: int | None = None,
) -> SmoothedParticles:
    """Estimate the state's mean and variance at each date, given all the observations, earlier and later.

    It runs the particle filter, and keeps every date's particles x with their weights w. If the model has a
    `log_transition`, it then draws as many paths as there are particles, from the last date back:

        P(a path takes particle i at date t) ∝ w[t, i] p(the path's state at t + 1 | x[t, i])

    Otherwise each particle gets the weight of its descendants `lag` dates later, so the estimates use the observations
    up to then. A longer lag leaves out less, but fewer particles still have descendants.

    Either way the estimates tend to the exact ones as the particles grow in number. Time and memory grow with dates ×
    particles, and without a `log_transition` the time grows with the lag too.

    Args:
        key: A JAX random key, which sets every random number.
        model: The state's transition and the observation's density.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's functions
            get one row at a time.
        particles: The number of particles, at least 2.
        resample_below: The filter resamples when the effective sample size falls under this share of the particles.
        summary: A function of one state, whose mean and variance to report. By default it is the state itself.
        lag: For a model with no `log_transition`, how many later dates each estimate uses. By default it is the
            square root of `particles`, or less if so few particles would have descendants that the estimates are noisy.

    Returns:
        A named tuple of the mean `smoothed`, the variance `smoothed_variance` and the effective sample size `ess`, each
        with one row a date.

    Raises:
        InputError: If an option is out of range, the data's arrays differ in length, or one of the model's log
            densities is not a single number; or if backward simulation is differentiated, since its choices are
            discrete.
        FitError: If a date's density is zero at every particle, a density is NaN, or `log_transition` rules out a move
            that has weight. Under `jit` or `vmap` that gives NaN instead.

    Examples:
        A random walk that is seen with noise. The later observations raise the estimate for the first date above 0.

        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.filters.ParticleModel(
        ...     start=jax.random.normal,
        ...     move=lambda key, state, value: state + jax.random.normal(key),
        ...     log_density=lambda state, value: norm.logpdf(value, state),
        ...     log_transition=lambda state, moved, value: norm.logpdf(moved, state),
        ... )
        >>> result = jc.filters.particle_smoother(jax.random.key(0), model, [0.0, 3.0, 3.0])
        >>> print(result.smoothed[0] > 0.5)
        True
    """
    if lag is not None:
        require_whole(lag, "lag", 0)
        if model.log_transition is not None:
            raise InputError("lag is for a model with no log_transition. Backward simulation uses all the dates.")
    history = smoothed_history(key, model, data, particles, resample_below, lag)
    values = history.states if summary is None else jax.vmap(jax.vmap(summary))(history.states)
    return jax.vmap(_moments)(values, history.weights)


def smoothed_history(
    key: PRNGKeyArray,
    model: ParticleModel,
    data: PyTree,
    particles: int,
    resample_below: float = 0.5,
    lag: int | None = None,
) -> ParticleHistory:
    """The filter's clouds, with the smoother's weights."""
    arrays, _ = as_dated_arrays(data)
    filter_key, backward_key = jr.split(key)
    filtered = filter_with_history(filter_key, model, arrays, particles, resample_below)
    history = filtered.filtered
    if model.log_transition is None:
        weights = _fixed_lag_weights(history, lag)
    else:
        weights = _backward_weights(backward_key, model.log_transition, history, arrays)
        _require_possible_moves(weights)
    return history._replace(weights=jnp.where(jnp.isfinite(filtered.log_likelihood), weights, jnp.nan))


def filter_with_history(
    key: PRNGKeyArray, model: ParticleModel, data: PyTree, particles: int, resample_below: float = 0.5
) -> FilteredParticles:
    """The filter, whose `filtered` is the whole `ParticleHistory`."""

    def first_lineage(states: PyTree) -> _Lineage:
        return _Lineage(states, rows=_every_row(particles), parents=_every_row(particles))

    steps = steps_for_cloud(model, particles, resample_below, summary=None)
    return filter_model(key, model, data, particles, _keeping_history(steps), wrap=first_lineage)


def _every_row(count: int) -> Indices:
    return jnp.arange(count, dtype=jnp.int32)


def _keeping_history(steps: ParticleSteps) -> ParticleSteps:
    """The same steps on a `_Lineage`, which they report whole."""

    def move(cloud: _Lineage, date: PyTree) -> tuple[_Lineage, Particles]:
        states, log_ratio = steps.move(cloud.states, date)
        return _Lineage(states, rows=_every_row(len(cloud.rows)), parents=cloud.rows), log_ratio

    def weigh(cloud: _Lineage, date: PyTree) -> Particles:
        return steps.weigh(cloud.states, date)

    def report(cloud: _Lineage, weights: Particles, _: PyTree) -> ParticleHistory:
        return ParticleHistory(cloud.states, weights, cloud.parents)

    guess = steps.look_ahead
    if guess is None:
        return steps._replace(move=move, weigh=weigh, report=report)

    def look_ahead(cloud: _Lineage, date: PyTree) -> tuple[_Lineage, Particles]:
        states, log_guess = guess(cloud.states, date)
        return cloud._replace(states=states), log_guess

    return steps._replace(move=move, weigh=weigh, report=report, look_ahead=look_ahead)


def _fixed_lag_weights(history: ParticleHistory, lag: int | None) -> Weights:
    """Each particle's weight is the sum of its descendants', `lag` dates later or at the last date.

    By default the lag grows while the mean effective sample size is over E^(2/3), where E is the filter's, and up to
    the square root of the particles. So with more particles both the lag and that size grow without limit.
    """
    dates, count = history.weights.shape
    least_size = _mean_size(history.weights) ** (2 / 3) if lag is None else 0.0
    longest_lag = math.isqrt(count) if lag is None else lag

    def one_date_further(weights: Weights) -> Weights:
        from_children = jax.vmap(_sum_by_row)(weights[1:], history.parents[1:])
        return jnp.concatenate([from_children, weights[-1:]])

    def step(weights: Weights, _: None) -> tuple[Weights, None]:
        return lax.cond(_mean_size(weights) > least_size, one_date_further, lambda same: same, weights), None

    weights, _ = lax.scan(step, history.weights, length=min(longest_lag, dates - 1))
    return weights


def _mean_size(weights: Weights) -> Scalar:
    return jnp.mean(1 / (weights**2).sum(axis=1))


def _backward_weights(
    key: PRNGKeyArray, log_transition: Callable[..., Array], history: ParticleHistory, data: PyTree
) -> Weights:
    """The share of the paths that take each particle. It is NaN if a path makes a move that has no density.

    A path starts each step back at its particle's parent, which is already a draw from the right law. Each Metropolis
    step then proposes a particle x′ by the weights w, and takes it in place of x with the probability

        min(1, p(next state | x′) / p(next state | x))
    """
    dates, count = history.weights.shape

    def step_back(rows: Indices, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Indices, Particles]:
        date_key, date = inputs
        next_states = jax.tree.map(lambda leaf: leaf[date + 1, rows], history.states)
        next_data = jax.tree.map(lambda leaf: leaf[date + 1], data)

        def log_density_from(candidates: Indices) -> Particles:
            states = jax.tree.map(lambda leaf: leaf[date, candidates], history.states)
            values = jax.vmap(log_transition, in_axes=(0, 0, None))(states, next_states, next_data)
            if jnp.shape(values) != (count,):
                raise InputError("log_transition must give one number. Sum over the state's entries.")
            return refuse_derivative(jnp.asarray(values, dtype=float), _NO_DERIVATIVE)

        def metropolis(current: tuple[Indices, Particles], step_key: PRNGKeyArray) -> tuple[PyTree, None]:
            chosen, log_density = current
            proposal_key, acceptance_key = jr.split(step_key)
            proposed = _draw_rows(proposal_key, history.weights[date])
            proposed_log_density = log_density_from(proposed)
            accepted = jnp.log(jr.uniform(acceptance_key, (count,))) < proposed_log_density - log_density
            return (jnp.where(accepted, proposed, chosen), jnp.where(accepted, proposed_log_density, log_density)), None

        parents = history.parents[date + 1, rows]
        from_parents = log_density_from(parents)
        (chosen, _), _ = lax.scan(metropolis, (parents, from_parents), jr.split(date_key, _METROPOLIS_STEPS))
        shares = _sum_by_row(jnp.full(count, 1 / count), chosen)
        return chosen, jnp.where((from_parents > -jnp.inf).all(), shares, jnp.nan)

    history = history._replace(weights=refuse_derivative(history.weights, _NO_DERIVATIVE))
    keys = jr.split(key, dates)
    last_rows = _draw_rows(keys[-1], history.weights[-1])
    _, earlier = lax.scan(step_back, last_rows, (keys[:-1], jnp.arange(dates - 1)), reverse=True)
    return jnp.concatenate([earlier, history.weights[-1:]])


def _draw_rows(key: PRNGKeyArray, weights: Particles) -> Indices:
    return jr.choice(key, _every_row(len(weights)), weights.shape, p=weights)


def _sum_by_row(weights: Particles, rows: Indices) -> Particles:
    return jnp.zeros_like(weights).at[rows].add(weights)


def _require_possible_moves(weights: Weights) -> None:
    if is_traced(weights):
        return
    possible = np.isfinite(weights).all(axis=1)
    if not possible.all():
        raise FitError(
            f"log_transition is −∞ or NaN for a move that was made into row {np.argmin(possible) + 1}. It must be the "
            "log density of the model's transition from `state` to `moved`. If there is none, leave it out."
        )


def _moments(values: PyTree, weights: Particles) -> SmoothedParticles:
    """Of one date's weighted particles."""

    def mean(leaf: Array) -> Array:
        return jnp.tensordot(weights, leaf, axes=1)

    return SmoothedParticles(
        smoothed=jax.tree.map(mean, values),
        smoothed_variance=jax.tree.map(lambda leaf: mean((leaf - mean(leaf)) ** 2), values),
        ess=1 / (weights @ weights),
    )
