"""Running chains in compiled chunks, with warm-up, progress and checkpoints between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.price_table import Quotes
from jaxcredit.cds._kernels.sampling import adaptation, gibbs, guided, mixture
from jaxcredit.cds._kernels.sampling.gibbs import State, Tuning
from jaxcredit.cds._model.priors import Priors
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_batch, on_host

SAMPLERS = {"guided": guided.sweep, "paper": mixture.sweep}
CHUNK = 50
MOMENTS = ("mean", "std_dev", "skewness", "kurtosis")

LOOK_EVERY = 5  # draws between looks at the path and its residuals
_KEPT_PATHS = 500
_LONGEST_WINDOW = 4  # chunks between retunings


class Run(NamedTuple):
    """All that a run needs to go on. Only `draws` and `checks` grow, by a few numbers a draw."""

    chunks: np.ndarray
    states: State
    tuning: Tuning
    window: list[Any]  # the chunks since the last retuning
    draws: list[np.ndarray]
    checks: list[np.ndarray]
    sums: np.ndarray  # of the path and the clock, over the looks
    paths: np.ndarray  # evenly thinned looks, with axes (look, path or clock, time)
    thinning: np.ndarray


class Job(NamedTuple):
    key: PRNGKeyArray
    quotes: Quotes
    priors: Priors
    rate_changes: np.ndarray
    sampler: str
    warmup_chunks: int


def begin(states: State, quotes: Quotes) -> Run:
    states, length = on_host(states), len(quotes.dates.live)
    tuning = on_host(adaptation.first_tuning(states, quotes))
    return Run(np.array(0), states, tuning, [], [], [], np.zeros((2, length)), np.zeros((0, 2, length)), np.array(1))


def advance(run: Run, job: Job) -> Run:
    """One more chunk of every chain. Its random numbers depend on the seed, the chain and the chunk's number alone."""
    chains, number = len(run.states.path), int(run.chunks) + 1
    arguments = (job.key, run.chunks, job.quotes, run.tuning, job.priors, job.rate_changes, SAMPLERS[job.sampler])
    states, (draws, walked, accepted), (paths, checks) = map_batch(
        _chunk, (np.arange(chains), run.states), *arguments, batch_size=CoreBatchSize(1)
    )
    run = run._replace(chunks=np.array(number), states=states)
    if number <= job.warmup_chunks:
        means = {
            "path": paths[:, :, 0].mean(axis=(0, 1)),
            "path_squared": (paths[:, :, 0] ** 2).mean(axis=(0, 1)),
            "accepted": accepted.mean(axis=(0, 1)),
            "point": states.point.mean(axis=0),
            "noise": states.noise.mean(),
        }
        return _tuned(run._replace(window=[*run.window, (means, tuple(walked))]), job, number)

    kept, thinning = run.paths, run.thinning
    looks = len(run.draws) * paths.shape[1] + np.arange(paths.shape[1])
    kept = np.concatenate([kept, paths.swapaxes(0, 1)[looks % thinning == 0].reshape(-1, *kept.shape[1:])])
    while len(kept) > max(_KEPT_PATHS, 2 * chains):
        kept, thinning = kept.reshape(-1, chains, *kept.shape[1:])[::2].reshape(-1, *kept.shape[1:]), 2 * thinning
    return run._replace(
        draws=[*run.draws, draws.reshape(chains, CHUNK, -1)],
        checks=[*run.checks, checks],
        sums=run.sums + np.maximum(paths, 0).sum(axis=(0, 1)),
        paths=kept,
        thinning=np.asarray(thinning),
    )


def _tuned(run: Run, job: Job, number: int) -> Run:
    """Retune after every chunk at first, while the chains still travel, and then over longer windows."""
    left = job.warmup_chunks - number
    if left and (len(run.window) < min(1 + number // 5, _LONGEST_WINDOW) or left == 1 < len(run.window)):
        return run
    means = jax.tree.map(lambda *each: np.mean(each, axis=0), *(means for means, _ in run.window))
    walked = gibbs.Walked(*map(np.stack, zip(*(walked for _, walked in run.window), strict=True)))
    return run._replace(tuning=on_host(adaptation.retune(run.tuning, means, walked, job.quotes)), window=[])


def _chunk(
    item: tuple[Array, State],
    key: PRNGKeyArray,
    number: Array,
    quotes: Quotes,
    tuning: Tuning,
    priors: Priors,
    rate_changes: Array,
    sweep: Callable[..., Any],
) -> tuple[State, Any, Any]:
    def draw(state: State, key: PRNGKeyArray) -> tuple[State, Any]:
        state, walked, accepted = sweep(key, state, quotes, tuning, priors)
        return state, (jnp.stack(jax.tree.leaves(state.model())), walked, accepted)

    def look(state: State, keys: PRNGKeyArray) -> tuple[State, Any]:
        state, (draws, walked, accepted) = lax.scan(draw, state, keys)
        seen = (jnp.stack([state.path, state.elapsed]), _checks(state, quotes, rate_changes))
        return state, ((draws, walked, accepted.mean(axis=0)), seen)

    keys = jr.split(jr.fold_in(jr.fold_in(key, item[0]), number), (CHUNK // LOOK_EVERY, LOOK_EVERY))
    state, (drawn, seen) = lax.scan(look, item[1], keys)
    return state, drawn, seen


def _checks(state: State, quotes: Quotes, rate_changes: Array) -> Array:
    """The moments of the pricing errors and of the innovations, and the latter's two correlations: Tables 3, 4, 6."""
    mean, variance = gibbs.step_moments(state, quotes)
    stepped, innovations = gibbs.stepped(quotes), (state.path - mean) / jnp.sqrt(variance)

    def standardized(values: Array, used: Array) -> tuple[Array, Scalar, Scalar]:
        centre, deviation = values.mean(where=used), values.std(where=used)
        return jnp.where(used, (values - centre) / deviation, 0.0), centre, deviation

    found = []
    for values, used in ((state.errors / state.noise, quotes.dates.seen), (innovations, stepped)):
        scores, centre, deviation = standardized(values, used)
        found += [centre, deviation, (scores**3).mean(where=used), (scores**4).mean(where=used)]
    others = (standardized(other, stepped)[0] for other in (state.elapsed, rate_changes))
    return jnp.stack([*found, *((scores * other).mean(where=stepped) for other in others)])
