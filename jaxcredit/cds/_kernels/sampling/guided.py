"""The default sampler, which moves the parameters, the path and the clock together. `gibbs` has the model's letters.

Given the path h, the quotes fix θ far more tightly than the posterior does, so a walk on θ at a fixed h creeps. This
sampler writes the path in other coordinates z, whose posterior is close to standard normal whatever θ is.

Warm-up sums up each date's quotes as a Gaussian kernel in hₜ. A backward pass turns these into messages Mₜ(hₜ): what
the quotes of date t and later say about hₜ. The true step from hₜ₋₁, times that message, is a normal:

    p(hₜ | hₜ₋₁) Mₜ(hₜ) ∝ N(hₜ; mₜ, sₜ²)        the "guided step"
    zₜ = (hₜ − mₜ) / sₜ                         its "innovation"

mₜ and sₜ depend on no later intensity. So z gives h one date at a time, with the Jacobian Π sₜ, and

    posterior of (θ, z) = posterior of (θ, h) · Π sₜ

This holds exactly for any messages. Poor ones cost acceptances, but bias nothing. There are two moves:

- `_move_path` draws a new z at a fixed θ, and accepts it block by block.
- `_move_point` walks θ at a fixed z. The path is carried along, nearly as if it had been integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Bool, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels, backward_messages, combine
from jaxcredit.cds._kernels.sampling.gibbs import (
    LOG_ALPHA,
    LOG_SIGMA,
    ChainState,
    DateMask,
    Point,
    SamplerTuning,
    SweepResult,
    WalkProposals,
    WalkState,
)
from jaxcredit.cds._model.local_moments import VARIANCE_FLOOR
from jaxcredit.cds._model.priors import Priors

_LONG_BLOCK = 100  # dates, on average. Longer blocks move slower swings of the path, but by smaller steps


class _PathMove(NamedTuple):
    key: PRNGKeyArray
    cut_probability: Path
    step_size: Path  # β. At 1 the new innovations are independent of the old


class _GuidedPath(NamedTuple):
    """A path in both coordinates."""

    intensities: Path  # h
    innovations: Path  # z
    log_scales: Path  # log s; zero on the padding


def sweep(
    key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning, priors: Priors
) -> SweepResult:
    """One iteration of a chain."""
    path_key, walk_key, conjugate_key = jr.split(key, 3)

    # Short blocks get fresh innovations. Then long ones, which would seldom accept those, get a step toward fresh ones.
    ones = jnp.ones_like(state.path)
    moves = _PathMove(
        key=jr.split(path_key),
        cut_probability=jnp.stack([tuning.cut_probability, ones / _LONG_BLOCK]),
        step_size=jnp.stack([ones, tuning.step_size]),
    )
    state, accepted = lax.scan(lambda state, move: _move_path(move, state, quotes, tuning), state, moves)
    short_accepted, long_accepted = accepted

    state, proposals = _move_point(walk_key, state, quotes, tuning, priors)
    state = gibbs.conjugate_steps(conjugate_key, state, quotes, priors)
    return SweepResult(state, proposals, short_accepted=short_accepted, long_accepted=long_accepted)


def _messages(
    state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning, cuts: DateMask | None = None
) -> GaussianKernels:
    """M, at the state's θ, κᴾ and χ.

    It must not depend on the intensities that are about to move. So the steps take their variances at warm-up's mean
    path h̄, and the kernels are warm-up's, shifted to first order in θ − θ̄.
    """
    shift = (state.point - tuning.point) @ tuning.kernel_slopes
    kernels = tuning.kernels._replace(weighted_mean=tuning.kernels.weighted_mean + shift)
    if cuts is not None:
        kernels = gibbs.pin_cuts(kernels, cuts, state.path)
    steps = gibbs.linear_steps(state.model(), state.elapsed, quotes, reference=tuning.path_mean)
    return backward_messages(steps, kernels)


def _from_intensities(state: ChainState, quotes: TabulatedQuotes, messages: GaussianKernels) -> _GuidedPath:
    """From the state's h to z. Every hₜ₋₁ is known, so all dates go at once."""
    true_step = gibbs.step_moments(state, quotes)
    mean, variance = combine(true_step.mean, true_step.variance, messages)
    active = quotes.dates.active
    return _GuidedPath(
        intensities=state.path,
        innovations=jnp.where(active, (state.path - mean) / jnp.sqrt(variance), 0.0),
        log_scales=jnp.where(active, jnp.log(variance) / 2, 0.0),
    )


class _GuidedDate(NamedTuple):
    first: Bool[Array, ""]
    shift: Scalar  # μ χₜ
    decay: Scalar  # 1 − κᴾ χₜ
    variance_rate: Scalar  # σ² χₜ
    message: GaussianKernels
    innovation: Scalar


def _from_innovations(
    state: ChainState, quotes: TabulatedQuotes, messages: GaussianKernels, innovations: Path
) -> _GuidedPath:
    """From z to h, at the state's parameters and clock: hₜ = mₜ + sₜ zₜ, one date after another."""

    def step(previous: Scalar, date: _GuidedDate) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        step_variance = date.variance_rate * jnp.maximum(previous, VARIANCE_FLOOR)
        step_variance = jnp.where(date.first, quotes.start_variance, step_variance)
        mean, variance = combine(date.shift + date.decay * previous, step_variance, date.message)
        intensity = mean + jnp.sqrt(variance) * date.innovation
        return intensity, (intensity, variance)

    model = state.model()
    steps = gibbs.linear_steps(model, state.elapsed, quotes, reference=state.path)  # only its variances use that path
    dates = _GuidedDate(
        first=jnp.arange(quotes.length) == 0,
        shift=steps.shift,
        decay=steps.decay,
        variance_rate=model.sigma**2 * state.elapsed,
        message=messages,
        innovation=innovations,
    )
    _, (intensities, variances) = lax.scan(step, jnp.zeros(()), dates)
    log_scales = jnp.where(quotes.dates.active, jnp.log(variances) / 2, 0.0)
    return _GuidedPath(intensities=intensities, innovations=innovations, log_scales=log_scales)


def _move_path(
    move: _PathMove, state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning
) -> tuple[ChainState, DateMask]:
    """Propose z′ = √(1 − β²) z + β N(0, 1) on every date but the cuts.

    That proposal is reversible for a standard normal z, of density φ. So a block is accepted on the ratio, new over
    old, of the product over its dates of

        weightₜ = p(hₜ | hₜ₋₁) p(yₜ | hₜ) sₜ / φ(zₜ)

    A cut has no innovation, and so has only the first two factors.
    """
    cut_key, normal_key, accept_key = jr.split(move.key, 3)
    cuts = gibbs.draw_cuts(cut_key, move.cut_probability, quotes)
    moving = quotes.dates.active & ~cuts
    messages = _messages(state, quotes, tuning, cuts)

    def log_weights(state: ChainState, path: _GuidedPath) -> Path:
        return gibbs.log_densities(state, quotes) + jnp.where(moving, path.log_scales + path.innovations**2 / 2, 0.0)

    old = _from_intensities(state, quotes, messages)
    beta = move.step_size
    innovations = jnp.sqrt(1 - beta**2) * old.innovations + beta * jr.normal(normal_key, (quotes.length,))
    new = _from_innovations(state, quotes, messages, jnp.where(moving, innovations, 0.0))
    proposed = gibbs.with_path(state, quotes, jnp.where(moving, new.intensities, state.path))

    log_ratios = log_weights(proposed, new) - log_weights(state, old)
    return gibbs.accept_blocks(accept_key, state, proposed, log_ratios, cuts)


def _move_point(
    key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, tuning: SamplerTuning, priors: Priors
) -> tuple[ChainState, WalkProposals]:
    """Walk θ, at a fixed z and a fixed u − log α.

    The clock needs other coordinates too, since the χₜ fix α tightly. Most of them are far too short for the quotes to
    see, and under the prior those scale with α. A long one explains a jump in the quotes, and must stay. With rₜ the
    shortest business time that the quotes can see:

        uₜ = log(exp(χₜ / rₜ) − 1),   so that   χₜ = rₜ log(1 + exp(uₜ))   and   dχₜ / duₜ = rₜ (1 − exp(−χₜ / rₜ))

    Adding the change in log α to uₜ then scales a short χₜ, and hardly moves a long one. The walk's target is

        prior(θ) Π p(χₜ) p(hₜ | hₜ₋₁) p(yₜ | hₜ) · sₜ · dχₜ / duₜ
    """
    current = _from_intensities(state, quotes, _messages(state, quotes, tuning))
    r = _visible_time(tuning)
    relative_elapsed = state.elapsed / r
    u = relative_elapsed + jnp.log(-jnp.expm1(-relative_elapsed))  # in a form that cannot overflow

    def log_target(state: ChainState, path: _GuidedPath) -> Scalar:
        total = priors._log_density(state.point) + (gibbs.log_densities(state, quotes) + path.log_scales).sum()
        if not state.clocked:
            return total
        clock_log_jacobians = jnp.where(gibbs.has_step(quotes), jnp.log(-jnp.expm1(-state.elapsed / r)), 0.0)
        return total + gibbs.clock_log_density(state, quotes) + clock_log_jacobians.sum()

    def move_to(point: Point) -> WalkState:
        moved = state._replace(point=point)
        if state.clocked:
            moved = moved._replace(elapsed=r * jnp.logaddexp(0.0, u + point[LOG_ALPHA] - state.point[LOG_ALPHA]))
        path = _from_innovations(moved, quotes, _messages(moved, quotes, tuning), current.innovations)
        moved = gibbs.repriced(moved, quotes, path.intensities)
        return WalkState(moved, log_target(moved, path))

    return gibbs.random_walk(key, WalkState(state, log_target(state, current)), move_to, tuning.walk_factor)


def _visible_time(tuning: SamplerTuning) -> Path:
    """r: the business time over which a step's variance equals the posterior variance of that date's intensity."""
    sigma_squared = jnp.exp(2 * tuning.point[LOG_SIGMA])
    return tuning.path_std_dev**2 / (sigma_squared * jnp.maximum(tuning.path_mean, VARIANCE_FLOOR))
