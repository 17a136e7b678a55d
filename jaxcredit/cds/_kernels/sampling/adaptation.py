"""Where chains start, and how warm-up tunes them. `gibbs` has the letters, and says what a `SamplerTuning` holds.

All chains share one tuning. Nothing here can bias the draws: the tuning is frozen before any is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes, implied_from_table
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels, draw_path
from jaxcredit.cds._kernels.sampling.gibbs import ChainState, Point, SamplerTuning, WalkProposals
from jaxcredit.cds._model.default_table import ByQuote, Coefficients
from jaxcredit.cds._model.intensity import TimeChangedCIR

# The start. A rough fit may put α or κᴾ on a bound, far out in the prior's tail, so each is brought in.
_START_SCATTER = 0.03  # the standard deviation of each entry of θ across the chains
_HIGHEST_START_ALPHA = 1e3
_LOWEST_START_KAPPA_P = 0.1
_BASIS_POINT = 1e-4  # added to first guesses, so that an intensity of zero can still move

# The first tuning is a guess, which lasts for one chunk of sweeps.
_FIRST_RELATIVE_STD_DEV = 0.05  # of an intensity
_FIRST_WALK_SCALE = 0.3  # over the root of the number of dates, as a posterior's width falls
_FIRST_CUT_PROBABILITY = 0.15
_FIRST_STEP_SIZE = 0.3

# A date that never moved in a window would get a standard deviation of zero, and would never move again.
_LEAST_RELATIVE_STD_DEV = 1e-3
_LEAST_STD_DEV = 1e-6

# Each date's cut probability and step size are multiplied by exp(± this rate × the miss of their target acceptance).
_ADAPTATION_RATE = 2
_SHORT_ACCEPTANCE = 0.5
_LONG_ACCEPTANCE = 0.35  # lower, since like a random walk this move gains from bolder steps
_CUT_PROBABILITY_RANGE = (0.02, 0.5)  # short blocks of 50 down to 2 dates
_STEP_SIZE_RANGE = (0.01, 1.0)

_HERMITE_NODES = 8  # for a mean over the posterior of one intensity
_OPTIMAL_WALK_SCALE = 2.38  # for a random walk on a normal target (Roberts, Gelman and Gilks, 1997)
_MOST_WALK_GROWTH = 2  # of the step along any direction, in one retuning
_LARGEST_LOG_RATIO = 200.0  # so that a few wild proposals, or failed ones, cannot decide the fit of the curvature


class WarmupMeans(NamedTuple):
    """Means over all chains, and over a stretch of warm-up."""

    point: Point
    noise: Scalar
    path: Path
    path_squared: Path
    short_acceptance: Path
    long_acceptance: Path


@cached_jit
def start_chains(
    key: PRNGKeyArray, model: TimeChangedCIR, quotes: TabulatedQuotes, chains: int, clocked: bool
) -> ChainState:
    """States along a first axis: θ scattered around a rough fit, and a path drawn near the implied intensities."""
    log_alpha = jnp.log(jnp.minimum(model.alpha, _HIGHEST_START_ALPHA))
    centre = jnp.stack([jnp.log(model.mu), model.kappa_q, jnp.log(model.sigma), log_alpha])
    kappa_p = jnp.maximum(model.kappa_p, _LOWEST_START_KAPPA_P)

    def start_one(key: PRNGKeyArray) -> ChainState:
        point_key, path_key = jr.split(key)
        point = centre + _START_SCATTER * jr.normal(point_key, centre.shape)
        if not clocked:
            point = point[: gibbs.LOG_ALPHA]
        start_model = gibbs.model_at(point, kappa_p, model.noise)
        coefficients = quotes.tabulate(start_model, clocked)
        elapsed = jnp.full(quotes.length, quotes.dt)
        path = _draw_first_path(path_key, start_model, quotes, coefficients, elapsed)
        return ChainState(
            point=point,
            kappa_p=kappa_p,
            noise=model.noise,
            path=path,
            elapsed=elapsed,
            coefficients=coefficients,
            errors=quotes.errors(coefficients, path),
        )

    return lax.map(start_one, jr.split(key, chains))


def _draw_first_path(
    key: PRNGKeyArray, model: TimeChangedCIR, quotes: TabulatedQuotes, coefficients: Coefficients, elapsed: Path
) -> Path:
    """Each step takes its variance at the higher of the implied intensities at its ends, so that it can make a rise."""
    implied = implied_from_table(quotes, coefficients, model.noise)
    last_quoted = lax.cummax(jnp.where(implied.precisions > 0, jnp.arange(quotes.length), 0))
    filled = implied.values[last_quoted]
    reference = jnp.maximum(filled, jnp.roll(filled, -1)) + _BASIS_POINT
    steps = gibbs.linear_steps(model, elapsed, quotes, reference)
    kernels = GaussianKernels(precision=implied.precisions, weighted_mean=implied.precisions * implied.values)
    return draw_path(steps, kernels, jr.normal(key, (quotes.length,)))


def first_tuning(states: ChainState, quotes: TabulatedQuotes) -> SamplerTuning:
    point = states.point.mean(axis=0)
    path_mean = states.path.mean(axis=0)
    path_std_dev = _FIRST_RELATIVE_STD_DEV * np.abs(path_mean) + _BASIS_POINT
    kernels, kernel_slopes = summarize_quotes(point, states.noise.mean(), path_mean, path_std_dev, quotes)
    return SamplerTuning(
        walk_factor=np.eye(len(point)) * _FIRST_WALK_SCALE / np.sqrt(quotes.dates.active.sum()),
        point=point,
        path_mean=path_mean,
        path_std_dev=path_std_dev,
        kernels=kernels,
        kernel_slopes=kernel_slopes,
        cut_probability=np.full_like(path_mean, _FIRST_CUT_PROBABILITY),
        step_size=np.full_like(path_mean, _FIRST_STEP_SIZE),
    )


def retune(
    tuning: SamplerTuning, means: WarmupMeans, proposals: WalkProposals, quotes: TabulatedQuotes
) -> SamplerTuning:
    """The next tuning, from what the chains did under this one.

    Where short blocks were seldom accepted, cuts become more frequent. Where long ones were, their steps shrink.
    """
    path_std_dev = np.sqrt(np.maximum(means.path_squared - means.path**2, 0.0))
    path_std_dev = path_std_dev + _LEAST_RELATIVE_STD_DEV * np.abs(means.path) + _LEAST_STD_DEV
    kernels, kernel_slopes = summarize_quotes(means.point, means.noise, means.path, path_std_dev, quotes)
    cut_probability = tuning.cut_probability * np.exp(-_ADAPTATION_RATE * (means.short_acceptance - _SHORT_ACCEPTANCE))
    step_size = tuning.step_size * np.exp(_ADAPTATION_RATE * (means.long_acceptance - _LONG_ACCEPTANCE))
    return SamplerTuning(
        walk_factor=_fit_walk_factor(tuning.walk_factor, proposals),
        point=means.point,
        path_mean=means.path,
        path_std_dev=path_std_dev,
        kernels=kernels,
        kernel_slopes=kernel_slopes,
        cut_probability=np.clip(cut_probability, *_CUT_PROBABILITY_RANGE),
        step_size=np.clip(step_size, *_STEP_SIZE_RANGE),
    )


class _LikelihoodSlopes(NamedTuple):
    """Derivatives of each date's log-likelihood ℓ, times ζ². With the errors e = y − F, and sums over maturities:"""

    score: Path  # Σ e F′, which is ∂ℓ/∂h
    curvature: Path  # Σ F′², which is −∂²ℓ/∂h² as Gauss and Newton approximate it
    score_by_point: Float[Array, "pricing time"]  # Σ (∂e/∂θ) F′, which is ∂²ℓ/∂h∂θ likewise


@cached_jit
def summarize_quotes(
    point: Point, noise: Scalar, path_mean: Path, path_std_dev: Path, quotes: TabulatedQuotes
) -> tuple[GaussianKernels, Float[Array, "pricing time"]]:
    """The kernel exp(b h − a h² / 2) that stands in for each date's likelihood, and the slope of b in θ.

    Its log has the same mean slope and curvature as ℓ, over h = h̄ + x · std_dev with x standard normal:

        a = max(E[Σ F′²] / ζ²,  −E[x ℓ′] / std_dev),   b = E[ℓ′] + a h̄

    Both terms of a stand for −E[ℓ″]. Prices are flat below h = 0, so ℓ has a kink there, and averaging matters near it.
    The first term, Gauss and Newton's curvature, misses that kink. The second, from Stein's identity, does not, but may
    be negative.
    """

    def tabulate_at(point: Point) -> Coefficients:
        model = gibbs.model_at(point, kappa_p=jnp.ones(()), noise=noise)  # prices do not depend on κᴾ
        return quotes.tabulate(model, gibbs.has_alpha(point))

    coefficients = tabulate_at(point)
    coefficients_by_point = jnp.moveaxis(jax.jacfwd(tabulate_at)(point), -1, 0)

    def slopes_at(x: Scalar) -> _LikelihoodSlopes:
        path = path_mean + x * path_std_dev

        def error_change(direction: Coefficients) -> ByQuote:
            _, change = jax.jvp(lambda table: quotes.errors(table, path), (coefficients,), (direction,))
            return change

        errors, slopes = quotes.linearize(coefficients, path)
        errors_by_point = lax.map(error_change, coefficients_by_point)
        return _LikelihoodSlopes(
            score=(errors * slopes).sum(axis=0),
            curvature=(slopes**2).sum(axis=0),
            score_by_point=(errors_by_point * slopes).sum(axis=1),
        )

    x, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    weights = weights / weights.sum()
    at_nodes = jax.tree.map(lambda values: jnp.nan_to_num(values) / noise**2, lax.map(slopes_at, x))
    precision = jnp.maximum(weights @ at_nodes.curvature, -(weights * x) @ at_nodes.score / path_std_dev)
    kernels = GaussianKernels(precision=precision, weighted_mean=weights @ at_nodes.score + precision * path_mean)
    return kernels, jnp.tensordot(weights, at_nodes.score_by_point, 1)


def _fit_walk_factor(factor: np.ndarray, proposals: WalkProposals) -> np.ndarray:
    """The Cholesky factor of 2.38² H⁻¹ / dimension, where H is the curvature of the walk's target.

    That target is conditional on the rest of the state, so the covariance of the draws would give steps too wide for
    it. H comes from the proposals instead: a move v has a log ratio whose mean is −vᵀ H v / 2, which is linear in H.
    The regression is in units of the present `factor`, and is weighted since the ratio's scatter grows with the move.
    """
    size = len(factor)
    moves = np.linalg.solve(factor, proposals.moves.reshape(-1, size).T).T
    log_ratios = np.nan_to_num(proposals.log_ratios.ravel(), nan=-_LARGEST_LOG_RATIO)
    log_ratios = np.clip(log_ratios, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)

    regressors = -(moves[:, :, None] * moves[:, None, :]).reshape(len(moves), -1) / 2
    weights = 1 / np.sqrt((moves**2).sum(axis=1))
    entries, *_ = np.linalg.lstsq(regressors * weights[:, None], log_ratios * weights)
    curvatures, directions = np.linalg.eigh(entries.reshape(size, size))

    ideal_curvature = _OPTIMAL_WALK_SCALE**2 / size  # that at which the present factor would be the best
    curvatures = np.maximum(curvatures, ideal_curvature / _MOST_WALK_GROWTH**2)
    root = factor @ directions * np.sqrt(ideal_curvature / curvatures)
    return np.linalg.cholesky(root @ root.T)
