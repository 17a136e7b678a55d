"""One Markov chain over a model's declared parameters, by blackjax.

There are three chains. Each takes its number first, so that `map_batch` can spread several over the devices.

- `nuts_chain` is the No-U-Turn sampler, for a likelihood with derivatives.
- `pseudo_marginal_chain` is a random walk for a likelihood that can only be estimated.
- `random_walk_from_maximum` is a short random walk that carries a fit's uncertainty into a forecast.

The first two move in the unconstrained coordinates u, where the posterior of the entries θ has the log density

    log-likelihood(θ) + log prior(θ) + log |∂θ/∂u|

The two random walks share `_adaptive_random_walk`, and differ in the rule that tunes their steps. blackjax is imported
inside the functions, because importing it starts JAX's backend.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Matrix
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.fields import replace_fields
from jaxcredit.inference._model.parameter_map import Coordinates, Entries

LogPrior = Callable[[Any], Scalar]  # of a model
LogDensity = Callable[[Coordinates], Scalar]

_START_INSET = 0.01  # a chain starts at least this share of the width inside the box, since an edge has no finite u
_START_SPREAD = 0.1  # in u, of the starts of NUTS and of a walk's first steps: small, as the start is usually a fit
_WARMUP_PER_COORDINATE = 20  # with fewer warm-up steps a dense mass matrix would be too noisy, so it is diagonal

# For a normal posterior in d dimensions, a random walk mixes best with steps of 2.38 / √d posterior standard
# deviations, and then accepts about a quarter of them (Roberts, Gelman and Gilks, 1997).
_OPTIMAL_STEP = 2.38
_TARGET_ACCEPTANCE = 0.25
_SCALE_TUNING_RATE = 0.1  # a run of rejections halves the steps in 28 tries
_TUNING_DELAY = 20  # steps. It keeps the first draws from wiping out the covariance that a walk starts with

_WIDE_PRIOR_SCALE = 10.0  # vague for a coordinate of order one, but it stops a walk from drifting off along a ridge
_STATES_STREAM = 2**31  # folded into the key for latent states, where no chain's number can give the same key


class ChainDraws(NamedTuple):
    """One chain, after its warm-up."""

    entries: Float[Array, "draw entry"]
    diverging: Bool[Array, " draw"]
    finite: Bool[Array, ""]  # whether the log density is finite at the last draw. If not, the chain is worthless


def nuts_chain(
    chain: Int[Array, ""],
    key: PRNGKeyArray,
    start: Coordinates,
    objective: Objective,
    log_prior: LogPrior | None,
    draws: int,
    warmup: int,
    target_acceptance: float,
) -> ChainDraws:
    """NUTS (Hoffman and Gelman, 2014), from a random point near `start`. Warm-up tunes its step and mass matrix."""
    import blackjax

    parameter_map = objective.parameter_map
    start_key, warmup_key, draw_key = jr.split(jr.fold_in(key, chain), 3)
    log_density = partial(_log_posterior, objective, log_prior)

    centre = parameter_map.to_unconstrained(start, inset=_START_INSET)
    jittered = centre + _START_SPREAD * jr.normal(start_key, centre.shape)
    first_position = jnp.where(jnp.isfinite(log_density(jittered)), jittered, centre)

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=parameter_map.size > warmup // _WARMUP_PER_COORDINATE,
        target_acceptance_rate=target_acceptance,
        adaptation_info_fn=lambda *_: None,  # keep no record of the warm-up
    )
    adapted, _ = adaptation.run(warmup_key, first_position, warmup)
    kernel = blackjax.nuts(log_density, **adapted.parameters)

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Entries, Bool[Array, ""]]]:
        state, info = kernel.step(key, state)
        return state, (_reported_entries(objective, state.position), info.is_divergent)

    last, (entries, diverging) = lax.scan(step, adapted.state, jr.split(draw_key, draws))
    return ChainDraws(entries, diverging, finite=jnp.isfinite(last.logdensity))


def pseudo_marginal_chain(
    chain: Int[Array, ""],
    key: PRNGKeyArray,
    start: Coordinates,
    objective: Objective,
    log_prior: LogPrior | None,
    draws: int,
    warmup: int,
    target_acceptance: float,
) -> ChainDraws:
    """A random walk on an unbiased estimate of the likelihood (Andrieu and Roberts, 2009).

    The likelihood takes a key before its data. Each proposal gets a fresh estimate, and the current point keeps the one
    that it was accepted with. That makes the posterior exact, however noisy the estimate.

    Noise lowers the acceptance rate whatever the steps' size, so `target_acceptance` is not used. Warm-up learns the
    steps' covariance from the draws instead, at the rate 2 / (t + 20) in step t, which weighs later draws more.
    """
    first_key, steps_key = jr.split(jr.fold_in(key, chain))

    def estimated_log_density(key: PRNGKeyArray) -> LogDensity:
        return partial(_log_posterior, dataclasses.replace(objective, data=(key, *objective.data)), log_prior)

    def prepare_step(key: PRNGKeyArray) -> tuple[PRNGKeyArray, LogDensity]:
        walk_key, estimate_key = jr.split(key)
        return walk_key, estimated_log_density(estimate_key)

    centre = objective.parameter_map.to_unconstrained(start, inset=_START_INSET)
    steps = np.arange(warmup + draws)
    entries, last_log_density = _adaptive_random_walk(
        steps_key,
        centre,
        first_log_density=estimated_log_density(first_key),
        prepare_step=prepare_step,
        tuning=_CovarianceTuning(mean=centre, covariance=_START_SPREAD**2 * jnp.eye(len(centre))),
        rates=np.where(steps < warmup, 2 / (steps + _TUNING_DELAY), 0.0),
        record=partial(_reported_entries, objective),
    )
    return ChainDraws(entries[warmup:], diverging=jnp.zeros(draws, bool), finite=jnp.isfinite(last_log_density))


def random_walk_from_maximum(
    chain: Int[Array, ""], key: PRNGKeyArray, maximum: Coordinates, objective: Objective, draws: int, thin: int
) -> Float[Array, "draw coordinate"]:
    """A short random walk in the box, from the likelihood's `maximum`, for a forecast's uncertainty.

    Unlike a normal law around the maximum, the walk respects bounds and follows ridges. The prior is flat on bounded
    coordinates and N(0, 10²) on the others. The steps have the shape of the inverse of the information plus the prior's
    precision. The first half of the walk tunes their size, and every `thin`th point of the second half is returned.
    """
    low, high = objective.parameter_map.box
    bounded = np.isfinite(high - low)

    def log_density(point: Coordinates) -> Scalar:
        log_prior = -jnp.sum(~bounded * (point / _WIDE_PRIOR_SCALE) ** 2) / 2
        value = objective.value(point) + log_prior
        in_box = ((point >= low) & (point <= high)).all()
        return jnp.where(in_box & jnp.isfinite(value), value, -jnp.inf)

    uniform_precision = 12 / (high - low) ** 2  # a uniform law's variance is its squared width over 12
    prior_precision = np.where(bounded, uniform_precision, 1 / _WIDE_PRIOR_SCALE**2)
    precision = objective.evaluate(maximum).information + np.diag(prior_precision)
    covariance_root = jnp.linalg.inv(jnp.linalg.cholesky(precision)).T

    warmup = draws * thin
    points, _ = _adaptive_random_walk(
        jr.fold_in(key, chain),
        maximum,
        first_log_density=log_density,
        prepare_step=lambda key: (key, log_density),
        tuning=_ScaleTuning(log_scale=jnp.zeros(()), first_root=_optimally_scaled(covariance_root)),
        rates=np.where(np.arange(2 * warmup) < warmup, _SCALE_TUNING_RATE, 0.0),
        record=lambda point: point,
    )
    return points[warmup::thin]


class _CovarianceTuning(NamedTuple):
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001): the steps follow the draws' own covariance.

    After a draw x, at the rate γ:

        Σ ← Σ + γ ((x − μ)(x − μ)ᵀ − Σ)
        μ ← μ + γ (x − μ)
    """

    mean: Coordinates  # μ
    covariance: Matrix  # Σ

    def step_root(self) -> Matrix:
        return _optimally_scaled(jnp.linalg.cholesky(self.covariance))

    def updated(self, rate: Scalar, position: Coordinates, acceptance: Scalar) -> Self:
        gap = position - self.mean
        return self._replace(
            mean=self.mean + rate * gap,
            covariance=self.covariance + rate * (jnp.outer(gap, gap) - self.covariance),
        )


class _ScaleTuning(NamedTuple):
    """A Robbins-Monro rule: the steps keep their shape, and their scale c is tuned until a quarter are accepted.

    After a proposal whose probability of acceptance was α, at the rate γ:

        log c ← log c + γ (α − 1/4)
    """

    log_scale: Scalar  # log c
    first_root: Matrix  # the steps' root at c = 1

    def step_root(self) -> Matrix:
        return jnp.exp(self.log_scale) * self.first_root

    def updated(self, rate: Scalar, position: Coordinates, acceptance: Scalar) -> Self:
        return self._replace(log_scale=self.log_scale + rate * (acceptance - _TARGET_ACCEPTANCE))


TuningRule = TypeVar("TuningRule", _CovarianceTuning, _ScaleTuning)


def _optimally_scaled(covariance_root: Matrix) -> Matrix:
    """The root of the steps' covariance, from a root of the posterior's."""
    return covariance_root * _OPTIMAL_STEP / len(covariance_root) ** 0.5


def _adaptive_random_walk(
    key: PRNGKeyArray,
    start: Coordinates,
    *,
    first_log_density: LogDensity,
    prepare_step: Callable[[PRNGKeyArray], tuple[PRNGKeyArray, LogDensity]],
    tuning: TuningRule,
    rates: Float[np.ndarray, " step"],
    record: Callable[[Coordinates], Array],
) -> tuple[Array, Scalar]:
    """Random-walk Metropolis. From x it proposes x + L z, with z standard normal and L the tuning's `step_root`.

    Args:
        key: Split into one key a step.
        start: The first position.
        first_log_density: Gives the log density at the start.
        prepare_step: From a step's key, the key of its proposal and the log density that judges the proposal.
        tuning: The rule that sets L, in its first state.
        rates: One a step: how fast the tuning learns. Zero after warm-up, so that the rest is a true Markov chain.
        record: What to keep of each position.

    Returns:
        The records, with one row a step, and the log density at the last position.
    """
    from blackjax.mcmc import random_walk

    kernel = random_walk.build_additive_step()

    def step(
        carry: tuple[random_walk.RWState, TuningRule], inputs: tuple[PRNGKeyArray, Scalar]
    ) -> tuple[tuple[random_walk.RWState, TuningRule], Array]:
        state, tuning = carry
        step_key, rate = inputs
        walk_key, log_density = prepare_step(step_key)
        state, info = kernel(walk_key, state, log_density, random_walk.normal(tuning.step_root()))
        tuning = tuning.updated(rate, state.position, info.acceptance_rate)
        return (state, tuning), record(state.position)

    first = random_walk.init(start, first_log_density)
    (last, _), records = lax.scan(step, (first, tuning), (jr.split(key, len(rates)), rates))
    return records, last.logdensity


def _log_posterior(objective: Objective, log_prior: LogPrior | None, unconstrained: Coordinates) -> Scalar:
    """The log density of u, up to a constant. With no `log_prior`, the prior is flat in the entries."""
    parameter_map = objective.parameter_map
    point = parameter_map.from_unconstrained(unconstrained)
    prior = 0.0 if log_prior is None else log_prior(objective.decode(point))
    return objective.value(point) + prior + parameter_map.log_jacobian(unconstrained, objective.model)


def _reported_entries(objective: Objective, unconstrained: Coordinates) -> Entries:
    """A draw in natural units. A model that has `relabel` is put in its standard order, to undo label switching."""
    parameter_map = objective.parameter_map
    model = objective.decode(parameter_map.from_unconstrained(unconstrained))
    if hasattr(model, "relabel"):
        model = parameter_map.relabelled(model, model.relabel(*objective.data))
    return parameter_map.flatten(model)


def states_of_draw(
    draw: tuple[Int[Array, ""], dict[str, Array]],
    key: PRNGKeyArray,
    states: Callable[..., dict[str, Array]],
    model: Any,
    data: tuple[Any, ...],
) -> dict[str, Array]:
    """`states(key, model, *data)` at one draw, which is given as its number and its fields."""
    number, fields = draw
    draw_key = jr.fold_in(jr.fold_in(key, _STATES_STREAM), number)
    return states(draw_key, replace_fields(model, fields), *data)
