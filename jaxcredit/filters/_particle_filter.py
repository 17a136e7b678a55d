"""Bootstrap, guided and auxiliary particle filters for a model that is written for one particle.

This file maps the user's functions over a cloud of particles. `_particles` has the filter's loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxcredit._base.checks import is_traced, require_whole
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.types import Scalar
from jaxcredit.filters._inputs import as_dated_arrays
from jaxcredit.filters._laws import Law, log_density_at, require_one_density
from jaxcredit.filters._particle_keys import key_of_run
from jaxcredit.filters._particles import FilteredParticles, Particles, ParticleSteps, run_particle_filter


class ParticleModel(eqx.Module):
    """Any state-space model, written as functions of one particle.

        x[−1] = start(key)
        x[t]  = move(key, x[t − 1], date)
        log p(y[t] | x[t]) = log_density(x[t], date)

    A state x is a number, an array, or a tuple or dict of them. `date` is row t of the data that the filter is given,
    so it may hold covariates as well as the observation y[t]. JAX must be able to trace the functions.

    In place of `log_density` the model may have an `observation`, which gives the whole law of y[t]. The data are then
    the observations, with NaN where a cell is missing, or a pair of the observations and the covariates.
    `jc.statespace` needs that law for residuals, forecasts and simulation.

    The first three functions make a bootstrap filter, in which `move` draws from the model's own transition p. In a
    guided filter `move` draws from a proposal q that also looks at y[t], and `log_ratio` corrects for that. Adding
    `look_ahead` makes an auxiliary filter.

    Attributes:
        start: `start(key)` draws the state before the first date.
        move: `move(key, state, date)` draws the date's state from the one before.
        log_density: `log_density(state, date)` gives the log density of the date's observation, as one number. It
            should give zero for a missing date.
        log_ratio: For a guided filter, `log_ratio(state, moved, date)` gives log p − log q for the move from `state` to
            `moved`, as one number.
        look_ahead: For an auxiliary filter, `look_ahead(state, date)` guesses the log density of the date's observation
            from the state before the move, as one number. Any finite guess is valid, and a good one lowers the noise.
        log_transition: For the smoother, `log_transition(state, moved, date)` gives log p for the move from `state` to
            `moved`, as one number. It is the model's own transition, even in a guided filter. The filter does not use
            it.
        observation: `observation(state)` gives a law, such as `Poisson(jnp.exp(state))`. If the data have covariates,
            it gets their row as a second argument.
    """

    start: Callable[[PRNGKeyArray], PyTree]
    move: Callable[[PRNGKeyArray, PyTree, PyTree], PyTree]
    log_density: Callable[[PyTree, PyTree], Scalar] | None = None
    log_ratio: Callable[[PyTree, PyTree, PyTree], Scalar] | None = None
    look_ahead: Callable[[PyTree, PyTree], Scalar] | None = None
    log_transition: Callable[[PyTree, PyTree, PyTree], Scalar] | None = None
    observation: Callable[..., Law] | None = None

    def __check_init__(self) -> None:
        require_one_density(self.log_density, self.observation)
        if self.log_density is None and self.observation is None:
            raise InputError("A ParticleModel needs its log_density, or an observation.")

    def _log_density(self, state: PyTree, date: PyTree) -> Scalar:
        if self.observation is not None:
            return log_density_at(self.observation, state, date)
        assert self.log_density is not None
        return self.log_density(state, date)


def particle_filter(
    key: PRNGKeyArray,
    model: ParticleModel,
    data: PyTree,
    *,
    particles: int = 1000,
    resample_below: float = 0.5,
    summary: Callable[[PyTree], PyTree] | None = None,
) -> FilteredParticles:
    """Run a particle filter: estimates of the state's mean given the observations so far, and of their likelihood.

    At each date every particle x is moved, and its weight w is updated. The weights of the date before sum to 1:

        w ← w exp(log_ratio + log_density)       likelihood of the date = Σ w
        w ← w / Σ w                              filtered mean = Σ w x,   effective sample size = 1 / Σ w²

    When the effective sample size is small, systematic resampling replaces the particles by equally weighted copies. An
    auxiliary filter resamples before the move instead, by w exp(look_ahead).

    The estimate of the likelihood is unbiased, though its log is not. The gradient of `log_likelihood` estimates the
    true score, by Ścibior and Wood's (2021) correction for resampling. That needs `start` and `move` to be
    differentiable at a fixed key, as `mean + scale * jax.random.normal(key)` is. `jc.inference.maximize` fits a
    likelihood that calls this filter by that gradient.

    Args:
        key: A JAX random key, which sets every random number.
        model: The state's transition and the observation's density.
        data: An array, a list or a pandas object with one row a date, or a tuple or dict of them. The model's functions
            get one row at a time.
        particles: The number of particles, at least 2. Four times as many halve the estimates' noise.
        resample_below: Resample when the effective sample size falls under this share of the particles. 0 is never, and
            1 is always.
        summary: A function of one state, whose filtered mean to report. By default it is the state itself.

    Returns:
        A named tuple. `filtered` is the filtered mean and `ess` the effective sample size, each with one row a date.
        `log_likelihood_terms` holds the log of each date's likelihood, and `log_likelihood` their sum.

    Raises:
        InputError: If an option is out of range, the data's arrays differ in length, or one of the model's log
            densities is not a single number.
        FitError: If a date's density is zero at every particle, or NaN at any. Under `jit`, `grad` or `vmap` that gives
            a log-likelihood that is not finite instead.

    Examples:
        Default counts, whose log intensity is a random walk. The filtered intensity follows them upward.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import poisson
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.filters.ParticleModel(
        ...     start=lambda key: 1.0 + jax.random.normal(key),
        ...     move=lambda key, state, count: state + 0.3 * jax.random.normal(key),
        ...     log_density=lambda state, count: poisson.logpmf(count, jnp.exp(state)),
        ... )
        >>> result = jc.filters.particle_filter(jax.random.key(0), model, [2, 3, 1, 8, 12], summary=jnp.exp)
        >>> result.filtered.shape
        (5,)
        >>> print(result.filtered[2] < 4 < result.filtered[4])
        True
    """
    steps = steps_for_cloud(model, particles, resample_below, summary)
    return filter_model(key, model, data, particles, steps)


def filter_model(
    key: PRNGKeyArray,
    model: ParticleModel,
    data: PyTree,
    particles: int,
    steps: ParticleSteps,
    wrap: Callable[[PyTree], PyTree] = lambda states: states,
) -> FilteredParticles:
    """Draw the first states, `wrap` them as the cloud that the `steps` take, and run those steps."""
    arrays, length = as_dated_arrays(data)
    start_key, move_key, resample_key = jr.split(key_of_run(key), 3)
    result = run_particle_filter(
        method=steps,
        cloud=wrap(jax.vmap(model.start)(jr.split(start_key, particles))),
        dates=_KeyedDate(key=jr.split(move_key, length), data=arrays),
        uniforms=jr.uniform(resample_key, (length, 2)),
    )

    if not is_traced(result):
        finite = np.isfinite(result.log_likelihood_terms)
        if not finite.all():
            raise FitError(
                f"No particle explains row {np.argmin(finite)}, or its log density is NaN. Give a missing date a log "
                "density of zero; otherwise use more particles, or a guided filter."
            )
    return result


class _KeyedDate(NamedTuple):
    key: PRNGKeyArray  # for the date's moves
    data: PyTree  # the user's row


def steps_for_cloud(
    model: ParticleModel, particles: int, resample_below: float, summary: Callable[[PyTree], PyTree] | None
) -> ParticleSteps:
    """The model's functions of one particle, as functions of the whole cloud."""
    require_whole(particles, "particles", 2)
    if not 0 <= resample_below <= 1:
        raise InputError(f"resample_below must be a share from 0 to 1, not {resample_below!r}.")

    def for_each_particle(function: Callable[..., Scalar], *clouds: PyTree, date: _KeyedDate) -> Particles:
        values = jax.vmap(lambda *states: function(*states, date.data))(*clouds)
        if jnp.shape(values) != (particles,):
            raise InputError("log_density, log_ratio and look_ahead must each give one number. Sum over the cells.")
        return values

    def move(cloud: PyTree, date: _KeyedDate) -> tuple[PyTree, Particles]:
        moved = jax.vmap(model.move, in_axes=(0, 0, None))(jr.split(date.key, particles), cloud, date.data)
        if model.log_ratio is None:
            return moved, 0.0
        return moved, for_each_particle(model.log_ratio, cloud, moved, date=date)

    def weigh(cloud: PyTree, date: _KeyedDate) -> Particles:
        return for_each_particle(model._log_density, cloud, date=date)

    def weighted_mean(cloud: PyTree, weights: Particles, _: _KeyedDate) -> PyTree:
        values = cloud if summary is None else jax.vmap(summary)(cloud)
        return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, axes=1), values)

    guess = model.look_ahead
    if guess is None:
        return ParticleSteps(move, weigh, weighted_mean, resample_below=(0.0, resample_below))

    def look_ahead(cloud: PyTree, date: _KeyedDate) -> tuple[PyTree, Particles]:
        return cloud, for_each_particle(guess, cloud, date=date)

    # The next date's first stage follows at once, so resampling in the second stage too would only add noise.
    return ParticleSteps(move, weigh, weighted_mean, look_ahead, resample_below=(resample_below, 0.0))
