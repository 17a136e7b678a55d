"""Starting chains, and tuning them from what they have done so far."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Quotes
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels, Path, draw_path
from jaxcredit.cds._kernels.sampling.gibbs import Point, State, Tuning, Walked
from jaxcredit.cds._model.intensity import TimeChangedCIR

_START_SPREAD = 0.03
_TARGET_ACCEPTANCE = 0.5


@cached_jit
def start_chains(key: PRNGKeyArray, model: TimeChangedCIR, quotes: Quotes, chains: int, clocked: bool) -> State:
    """Scattered around a rough fit, each with a path drawn near the dates' best intensities."""
    centre = jnp.stack([jnp.log(model.mu), model.kappa_q, jnp.log(model.sigma), jnp.log(jnp.minimum(model.alpha, 1e3))])

    def one(key: PRNGKeyArray) -> State:
        point_key, path_key = jr.split(key)
        point = (centre + _START_SPREAD * jr.normal(point_key, (4,)))[: 3 + clocked]
        elapsed = jnp.full(quotes.dates.live.shape, quotes.dt)
        state = State(point, jnp.maximum(model.kappa_p, 0.1), model.noise, None, elapsed, None, None)
        table = price_table.tabulate_model(state.model(), quotes, clocked)
        best = price_table.best_intensities(table, quotes)
        precision = (price_table.errors_and_slopes(table, quotes, best)[1] ** 2).sum(axis=0) / model.noise**2
        levels = best[lax.cummax(jnp.where(precision > 0, jnp.arange(len(best)), 0))]
        chain = gibbs.linear_chain(state, quotes, jnp.maximum(levels, jnp.roll(levels, -1)) + 1e-4)
        path = draw_path(chain, Kernels(precision, precision * best), jr.normal(path_key, best.shape))
        return state._replace(path=path, table=table, errors=price_table.path_errors(table, quotes, path))

    return lax.map(one, jr.split(key, chains))


def first_tuning(states: State, quotes: Quotes) -> Tuning:
    path, size = states.path.mean(axis=0), states.point.shape[1]
    deviation = 0.05 * np.abs(path) + 1e-4
    point = states.point.mean(axis=0)
    kernels, slopes = summarize_quotes(point, states.noise.mean(), path, deviation, quotes)
    proposal = np.eye(size) * 0.3 / np.sqrt(quotes.dates.live.sum())
    return Tuning(proposal, point, path, deviation, kernels, slopes, np.full_like(path, 0.15), np.full_like(path, 0.3))


def retune(tuning: Tuning, window: dict[str, np.ndarray], walked: Walked, quotes: Quotes) -> Tuning:
    """`window` holds means over the last stretch of all chains."""
    path = window["path"]
    deviation = np.sqrt(np.maximum(window["path_squared"] - path**2, 0.0)) + 1e-3 * np.abs(path) + 1e-6
    kernels, slopes = summarize_quotes(window["point"], window["noise"], path, deviation, quotes)
    short, long = window["accepted"] - _TARGET_ACCEPTANCE
    return Tuning(
        _learn_proposal(tuning.proposal, walked),
        window["point"],
        path,
        deviation,
        kernels,
        slopes,
        np.clip(tuning.cut_chance * np.exp(-2 * short), 0.02, 0.5),
        np.clip(tuning.stride * np.exp(2 * (long + 0.15)), 0.01, 1.0),
    )


@cached_jit
def summarize_quotes(point: Point, noise: Scalar, path: Path, deviation: Path, quotes: Quotes) -> tuple[Kernels, Array]:
    """The Gaussian kernel with the same mean slope and curvature as each date's log-likelihood, over its posterior.

    Averaging matters at zero, where the likelihood has a kink.
    """
    blank = State(point, jnp.ones(()), noise, None, None, None, None)

    def table_at(point: Point) -> Array:
        return price_table.tabulate_model(blank._replace(point=point).model(), quotes, blank.clocked)

    table, table_slopes = table_at(point), jnp.moveaxis(jax.jacfwd(table_at)(point), -1, 0)

    def at(place: Scalar) -> tuple[Path, Path, Array]:
        intensity = path + place * deviation
        errors, slopes = price_table.errors_and_slopes(table, quotes, intensity)
        moves = lax.map(
            lambda d: jax.jvp(lambda t: price_table.path_errors(t, quotes, intensity), (table,), (d,))[1], table_slopes
        )
        return (errors * slopes).sum(axis=0), (slopes**2).sum(axis=0), (moves * slopes).sum(axis=1)

    places, weights = np.polynomial.hermite_e.hermegauss(8)
    weights = weights / weights.sum()
    score, curvature, crossed = (jnp.nan_to_num(each) / noise**2 for each in lax.map(at, places))
    precision = jnp.maximum(weights @ curvature, -(weights * places) @ score / deviation)
    return Kernels(precision, weights @ score + precision * path), jnp.tensordot(weights, crossed, 1)


def _learn_proposal(proposal: np.ndarray, walked: Walked) -> np.ndarray:
    """Fit the curvature to the gains of past proposals, whose mean is −½ moveᵀ H move.

    A random walk within Gibbs must suit this conditional curvature; the spread of the draws would be too wide.
    """
    size = len(proposal)
    moves = np.linalg.solve(proposal, walked.moves.reshape(-1, size).T).T
    gains = np.clip(np.nan_to_num(walked.gains.ravel(), nan=-200.0), -200.0, 200.0)
    products = -(moves[:, :, None] * moves[:, None, :]).reshape(len(moves), -1) / 2
    weights = 1 / np.sqrt((moves**2).sum(axis=1))
    curvature = np.linalg.lstsq(products * weights[:, None], gains * weights)[0].reshape(size, size)
    values, vectors = np.linalg.eigh(curvature)
    ideal = 2.38**2 / size
    root = proposal @ vectors * np.sqrt(ideal / np.clip(values, ideal / 4, None))
    return np.linalg.cholesky(root @ root.T)
