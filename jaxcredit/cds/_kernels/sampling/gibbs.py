"""The posterior of the paper's model, the state of a chain, and the steps that both samplers share.

On date t, let yₜ be the log quotes, hₜ the intensity, χₜ the business time since the date before, and Fₜ the log par
spreads. With Δ the years between dates, and ε the floor of the variance (equations 6 to 8):

    χₜ ~ inverse Gaussian, with mean Δ and shape α Δ²
    hₜ ~ N(hₜ₋₁ + (μ − κᴾ hₜ₋₁) χₜ,  σ² max(hₜ₋₁, ε) χₜ)
    yₜ ~ N(Fₜ(max(hₜ, 0); θ),  ζ²)   at each maturity that is quoted

The first intensity has a normal prior. The "point" θ = (log μ, κQ, log σ, log α) holds the parameters that prices
depend on; plain CIR has no α, and χₜ = Δ. A sweep of either sampler has three parts:

1. Propose a new path h, in blocks between randomly chosen "cuts", and `accept_blocks`.
2. Move θ by a `random_walk`.
3. Draw ζ, κᴾ and χ from their full conditionals (`conjugate_steps`).

The two differ in the proposal of part 1, and in what part 2 holds fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels, LinearSteps, NormalMoments
from jaxcredit.cds._model.default_table import ByQuote, Coefficients
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.numerics.random import positive_normal
from jaxcredit.numerics.trees import tree_where
from jaxcredit.processes.internal import business_clock

Point = Float[Array, " pricing"]  # θ
DateMask = Bool[Array, " time"]

# Positions in θ.
LOG_MU = 0
KAPPA_Q = 1
LOG_SIGMA = 2
LOG_ALPHA = 3

_WALK_STEPS = 4  # in a sweep. A random walk needs about one step for each dimension of θ to get anywhere
_CERTAIN = 1e40  # a precision so far above any other that it pins a date, and whose products cannot overflow


class ChainState(NamedTuple):
    """One chain's unknowns, with two costly things that follow from them."""

    point: Point  # θ
    kappa_p: Scalar  # κᴾ
    noise: Scalar  # ζ
    path: Path  # h
    elapsed: Path  # χ
    coefficients: Coefficients  # of the default table at θ
    errors: ByQuote  # y − F(h; θ), and zero where a quote is missing

    @property
    def clocked(self) -> bool:
        return has_alpha(self.point)

    def model(self) -> TimeChangedCIR:
        return model_at(self.point, self.kappa_p, self.noise)


class SamplerTuning(NamedTuple):
    """What warm-up learns, and then freezes. It shapes only the proposals, so a chain is valid whatever it holds."""

    walk_factor: Float[Array, "pricing pricing"]  # the Cholesky factor of the covariance of a step in θ
    point: Point  # θ̄, the mean of θ
    path_mean: Path  # h̄, the mean of each intensity
    path_std_dev: Path
    kernels: GaussianKernels  # each date's likelihood at θ̄, as a Gaussian kernel in its intensity
    kernel_slopes: Float[Array, "pricing time"]  # of each kernel's weighted mean, in θ
    cut_probability: Path  # that a date is a cut between short blocks
    step_size: Path  # β, from 0 to 1: how far the guided sampler moves the innovations of a long block


class WalkProposals(NamedTuple):
    """The random walk's proposals, accepted or not. Warm-up learns the curvature of the posterior from them."""

    moves: Float[Array, "*proposal pricing"]
    log_ratios: Float[Array, " *proposal"]  # the log density at the proposal, less that at the current θ


class SweepResult(NamedTuple):
    state: ChainState
    proposals: WalkProposals
    short_accepted: DateMask  # whether each date's block was accepted, in the move of short blocks
    long_accepted: DateMask  # and in that of long blocks


Sweep = Callable[[PRNGKeyArray, ChainState, TabulatedQuotes, SamplerTuning, Priors], SweepResult]


def has_alpha(point: Point) -> bool:
    return point.shape[-1] > LOG_ALPHA


def model_at(point: Point, kappa_p: Scalar, noise: Scalar) -> TimeChangedCIR:
    return TimeChangedCIR(
        mu=jnp.exp(point[LOG_MU]),
        kappa_p=kappa_p,
        kappa_q=point[KAPPA_Q],
        sigma=jnp.exp(point[LOG_SIGMA]),
        alpha=jnp.exp(point[LOG_ALPHA]) if has_alpha(point) else jnp.inf,
        noise=noise,
    )


def with_path(state: ChainState, quotes: TabulatedQuotes, path: Path) -> ChainState:
    """The state at another path, with the errors that follow."""
    return state._replace(path=path, errors=quotes.errors(state.coefficients, path))


def repriced(state: ChainState, quotes: TabulatedQuotes, path: Path) -> ChainState:
    """The same after θ has changed, which needs a new default table."""
    coefficients = quotes.tabulate(state.model(), state.clocked)
    return with_path(state._replace(coefficients=coefficients), quotes, path)


def has_step(quotes: TabulatedQuotes) -> DateMask:
    """The dates that a step leads to: all but the first and the padding."""
    return quotes.dates.active & (jnp.arange(quotes.length) > 0)


def linear_steps(model: TimeChangedCIR, elapsed: Path, quotes: TabulatedQuotes, reference: Path) -> LinearSteps:
    """The law of hₜ given hₜ₋₁, made linear and Gaussian by taking its variance at date t − 1 of `reference`."""
    first = jnp.arange(len(reference)) == 0
    variance = model._local_moments(jnp.roll(reference, 1)).variance * elapsed
    return LinearSteps(
        shift=jnp.where(first, quotes.start_mean, model.mu * elapsed),
        decay=jnp.where(first | ~quotes.dates.active, 0.0, 1 - model.kappa_p * elapsed),  # padding says nothing of h
        variance=jnp.where(first, quotes.start_variance, variance),
    )


def step_moments(state: ChainState, quotes: TabulatedQuotes) -> NormalMoments:
    """The true mean and variance of each hₜ given hₜ₋₁, along the state's path."""
    steps = linear_steps(state.model(), state.elapsed, quotes, reference=state.path)
    return NormalMoments(mean=steps.shift + steps.decay * jnp.roll(state.path, 1), variance=steps.variance)


def log_densities(state: ChainState, quotes: TabulatedQuotes) -> Path:
    """log p(hₜ | hₜ₋₁) + log p(yₜ | hₜ) for each date, without the terms that depend on neither θ, h nor χ."""
    mean, variance = step_moments(state, quotes)
    of_step = jnp.where(quotes.dates.active, jnp.log(variance) + (state.path - mean) ** 2 / variance, 0.0)
    of_quotes = (state.errors**2).sum(axis=0) / state.noise**2
    return -(of_step + of_quotes) / 2


def clock_log_density(state: ChainState, quotes: TabulatedQuotes) -> Scalar:
    """Σ log p(χₜ)."""
    if not state.clocked:
        return jnp.zeros(())
    by_date = business_clock.log_density(state.elapsed, quotes.dt, state.model().alpha)
    return jnp.where(has_step(quotes), by_date, 0.0).sum()


def draw_cuts(key: PRNGKeyArray, probability: Path, quotes: TabulatedQuotes) -> DateMask:
    """Dates whose intensity a path move holds fixed. Given them, the blocks between them are independent."""
    return (jr.uniform(key, (quotes.length,)) < probability) & quotes.dates.active


def pin_cuts(kernels: GaussianKernels, cuts: DateMask, path: Path) -> GaussianKernels:
    """The kernels, with that of each cut replaced by one that is certain of its value on `path`."""
    return GaussianKernels(
        precision=jnp.where(cuts, _CERTAIN, kernels.precision),
        weighted_mean=jnp.where(cuts, _CERTAIN * path, kernels.weighted_mean),
    )


def accept_blocks(
    key: PRNGKeyArray, state: ChainState, proposed: ChainState, log_ratios: Path, cuts: DateMask
) -> tuple[ChainState, DateMask]:
    """Accept each block with probability min(1, exp(the sum of its dates' `log_ratios`)).

    A cut counts with the block that it ends, since the step into it depends on that block's last intensity.

    Returns:
        The new state, and for each date whether its block was accepted.
    """
    block_of_date = jnp.cumsum(cuts) - cuts
    block_log_ratios = jnp.zeros_like(log_ratios).at[block_of_date].add(log_ratios, indices_are_sorted=True)
    accepted = (jr.uniform(key, log_ratios.shape) < jnp.exp(block_log_ratios))[block_of_date]
    path = jnp.where(accepted, proposed.path, state.path)
    errors = jnp.where(accepted, proposed.errors, state.errors)
    return state._replace(path=path, errors=errors), accepted


class WalkState(NamedTuple):
    state: ChainState
    log_density: Scalar


def random_walk(
    key: PRNGKeyArray, start: WalkState, move_to: Callable[[Point], WalkState], walk_factor: Array
) -> tuple[ChainState, WalkProposals]:
    """A few Metropolis steps on θ. `move_to` gives the whole state at a θ, and the target's density there."""
    from blackjax.mcmc import random_walk as metropolis  # importing it starts JAX's backend

    kernel = metropolis.build_additive_step()
    draw_move = metropolis.normal(walk_factor)

    def step(current: WalkState, key: PRNGKeyArray) -> tuple[WalkState, WalkProposals]:
        # BlackJAX asks only for a density. The state behind it is kept here, so that it need not be priced again.
        evaluated: list[WalkState] = []

        def log_density(point: Point) -> Scalar:
            evaluated.append(move_to(point))
            return evaluated[-1].log_density

        _, info = kernel(key, metropolis.RWState(current.state.point, current.log_density), log_density, draw_move)
        proposed = evaluated[-1]
        return tree_where(info.is_accepted, proposed, current), WalkProposals(
            moves=proposed.state.point - current.state.point, log_ratios=proposed.log_density - current.log_density
        )

    end, proposals = lax.scan(step, start, jr.split(key, _WALK_STEPS))
    return end.state, proposals


def conjugate_steps(key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, priors: Priors) -> ChainState:
    noise_key, kappa_key, clock_key = jr.split(key, 3)
    state = state._replace(noise=_draw_noise(noise_key, state, quotes, priors))
    state = state._replace(kappa_p=_draw_kappa_p(kappa_key, state, quotes, priors))
    if state.clocked:
        state = state._replace(elapsed=_draw_clock(clock_key, state, quotes))
    return state


def _draw_noise(key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, priors: Priors) -> Scalar:
    """ζ² is inverse gamma. Its shape grows by half the number of quotes, and its scale by half their squared errors."""
    prior_shape, prior_scale = priors.noise
    shape = prior_shape + quotes.dates.observed.sum() / 2
    scale = prior_scale + (state.errors**2).sum() / 2
    return jnp.sqrt(scale / jr.gamma(key, shape))


def _draw_kappa_p(key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes, priors: Priors) -> Scalar:
    """κᴾ is the slope of a weighted regression, so it is normal, and cut off at zero as its prior is.

    μ χₜ − (hₜ − hₜ₋₁) = κᴾ hₜ₋₁ χₜ + N(0, σ² max(hₜ₋₁, ε) χₜ)
    """
    model = state.model()
    prior_mean, prior_std_dev = priors.kappa_p
    previous = jnp.roll(state.path, 1)
    response = model.mu * state.elapsed - (state.path - previous)
    weighted_regressor = has_step(quotes) * previous / model._local_moments(previous).variance  # χₜ cancels

    precision = prior_std_dev**-2 + (weighted_regressor * previous * state.elapsed).sum()
    weighted_mean = prior_mean / prior_std_dev**2 + (weighted_regressor * response).sum()
    return positive_normal(key, weighted_mean / precision, precision**-0.5)


def _draw_clock(key: PRNGKeyArray, state: ChainState, quotes: TabulatedQuotes) -> Path:
    """Given its step of the intensity, each χₜ is generalised inverse Gaussian."""
    model = state.model()
    previous = jnp.roll(state.path, 1)
    drift, variance = model._local_moments(previous)
    elapsed = business_clock.draw_given_step(key, state.path - previous, drift, variance, quotes.dt, model.alpha)
    return jnp.where(has_step(quotes), elapsed, quotes.dt)
