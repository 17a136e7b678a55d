"""Running chains in compiled chunks of sweeps. Between chunks come retuning, progress and checkpoints.

Every sweep gives a draw of the parameters. Every few sweeps there is also a "snapshot": the path, the clock and the
residual checks. All snapshots count in the means, and an evenly thinned few are kept whole.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.types import Array
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path, TabulatedQuotes
from jaxcredit.cds._kernels.sampling import adaptation, guided, mixture
from jaxcredit.cds._kernels.sampling.adaptation import WarmupMeans
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels
from jaxcredit.cds._kernels.sampling.gibbs import ChainState, SamplerTuning, Sweep, WalkProposals
from jaxcredit.cds._kernels.sampling.residual_checks import residual_checks
from jaxcredit.cds._model.priors import Priors
from jaxcredit.inference.internal_kernels import CoreBatchSize, map_batch, on_host

SamplerName = Literal["guided", "paper"]
SAMPLERS: dict[SamplerName, Sweep] = {"guided": guided.sweep, "paper": mixture.sweep}

CHUNK = 50  # sweeps: enough to hide the cost of a call, and few enough for warm-up to retune often
SNAPSHOT_EVERY = 5  # sweeps. Successive paths are alike, so more snapshots would add little

_MOST_KEPT_PATHS = 500  # enough for a 95% band, and it bounds the memory however long the run
_CHUNKS_TO_WIDEN = 5  # after each so many chunks of warm-up, a retuning waits for one chunk more...
_LONGEST_WINDOW = 4  # ...up to this many


class LatentStates(NamedTuple):
    path: Float[Array, "... time"]  # h
    elapsed: Float[Array, "... time"]  # χ


class WarmupChunk(NamedTuple):
    means: WarmupMeans
    proposals: WalkProposals


class ChainRun(NamedTuple):
    """All that a run needs to go on. Only `draws` and `checks` keep growing, by a few numbers a draw."""

    chunks: np.ndarray  # how many are done
    states: ChainState  # one a chain
    tuning: SamplerTuning
    window: list[WarmupChunk]  # the chunks since the last retuning
    draws: list[Float[np.ndarray, "chain sweep parameter"]]  # for each chunk after warm-up
    checks: list[Float[np.ndarray, "chain snapshot check"]]  # likewise
    sums: LatentStates  # of max(h, 0) and of χ, over the snapshots of all chains
    kept: LatentStates  # with axes (snapshot, chain, time)
    thinning: np.ndarray  # one snapshot in this many is kept


class SamplingJob(NamedTuple):
    """What stays the same throughout a run."""

    key: PRNGKeyArray
    quotes: TabulatedQuotes
    priors: Priors
    rate_changes: Path  # of the short rate, for the residual checks
    sampler: SamplerName
    warmup_chunks: int


class _ChunkOutput(NamedTuple):
    """By snapshot, and where there is one for each sweep, by sweep within it. `map_batch` puts the chain first."""

    parameters: Float[Array, "... snapshot sweep parameter"]  # in the order of `TimeChangedCIR`'s fields
    proposals: WalkProposals
    short_acceptance: Float[Array, "... snapshot time"]
    long_acceptance: Float[Array, "... snapshot time"]
    latent: LatentStates
    checks: Float[Array, "... snapshot check"]


def begin(states: ChainState, quotes: TabulatedQuotes) -> ChainRun:
    states = on_host(states)
    none_kept = np.zeros((0, *states.path.shape))
    return ChainRun(
        chunks=np.array(0),
        states=states,
        tuning=on_host(adaptation.first_tuning(states, quotes)),
        window=[],
        draws=[],
        checks=[],
        sums=LatentStates(path=np.zeros(quotes.length), elapsed=np.zeros(quotes.length)),
        kept=LatentStates(path=none_kept, elapsed=none_kept),
        thinning=np.array(1),
    )


def restore(saved: list) -> ChainRun:
    """A run from a checkpoint, which holds each record as a plain list."""
    run = ChainRun(*saved)
    tuning = SamplerTuning(*run.tuning)
    return run._replace(
        states=ChainState(*run.states),
        tuning=tuning._replace(kernels=GaussianKernels(*tuning.kernels)),
        window=[WarmupChunk(WarmupMeans(*means), WalkProposals(*proposals)) for means, proposals in run.window],
        sums=LatentStates(*run.sums),
        kept=LatentStates(*run.kept),
    )


def advance(run: ChainRun, job: SamplingJob) -> ChainRun:
    """One more chunk of every chain. Its random numbers depend on the seed, the chain and the chunk's number alone."""
    chain_numbers = np.arange(len(run.states.path))
    states, output = map_batch(
        _run_chunk,
        (chain_numbers, run.states),
        job.key,
        run.chunks,
        job.quotes,
        run.tuning,
        job.priors,
        job.rate_changes,
        SAMPLERS[job.sampler],
        batch_size=CoreBatchSize(1),
    )
    run = run._replace(chunks=np.array(int(run.chunks) + 1), states=states)
    if run.chunks <= job.warmup_chunks:
        return _warm_up(run, job, output)
    return _record(run, output)


def _warm_up(run: ChainRun, job: SamplingJob, output: _ChunkOutput) -> ChainRun:
    """Add a chunk to the window, and retune if the window is complete."""
    chains_and_snapshots = (0, 1)
    means = WarmupMeans(
        point=run.states.point.mean(axis=0),
        noise=run.states.noise.mean(),
        path=output.latent.path.mean(axis=chains_and_snapshots),
        path_squared=(output.latent.path**2).mean(axis=chains_and_snapshots),
        short_acceptance=output.short_acceptance.mean(axis=chains_and_snapshots),
        long_acceptance=output.long_acceptance.mean(axis=chains_and_snapshots),
    )
    window = [*run.window, WarmupChunk(means, output.proposals)]
    if not _is_time_to_retune(len(window), int(run.chunks), job.warmup_chunks):
        return run._replace(window=window)

    stacked = jax.tree.map(lambda *by_chunk: np.stack(by_chunk), *window)
    window_means = jax.tree.map(lambda by_chunk: by_chunk.mean(axis=0), stacked.means)
    tuning = adaptation.retune(run.tuning, window_means, stacked.proposals, job.quotes)
    return run._replace(tuning=on_host(tuning), window=[])


def _is_time_to_retune(window_length: int, chunks_done: int, warmup_chunks: int) -> bool:
    """After every chunk at first, while the chains still travel; then over longer windows; and at the very end."""
    chunks_to_go = warmup_chunks - chunks_done
    if chunks_to_go == 0:
        return True
    if chunks_to_go == 1 and window_length > 1:  # or else the final tuning would rest on one chunk
        return False
    return window_length >= min(1 + chunks_done // _CHUNKS_TO_WIDEN, _LONGEST_WINDOW)


def _record(run: ChainRun, output: _ChunkOutput) -> ChainRun:
    """Keep a chunk that comes after warm-up. When too many paths are kept, every other one is dropped."""
    chains, snapshots, _ = output.checks.shape
    snapshot_numbers = len(run.draws) * snapshots + np.arange(snapshots)
    is_kept = snapshot_numbers % run.thinning == 0
    kept = jax.tree.map(lambda old, new: np.concatenate([old, new.swapaxes(0, 1)[is_kept]]), run.kept, output.latent)
    thinning = int(run.thinning)
    while len(kept.path) > 2 and len(kept.path) * chains > _MOST_KEPT_PATHS:
        kept = LatentStates(path=kept.path[::2], elapsed=kept.elapsed[::2])
        thinning *= 2
    return run._replace(
        draws=[*run.draws, output.parameters.reshape(chains, CHUNK, -1)],
        checks=[*run.checks, output.checks],
        sums=jax.tree.map(lambda total, new: total + np.maximum(new, 0).sum(axis=(0, 1)), run.sums, output.latent),
        kept=kept,
        thinning=np.array(thinning),
    )


class _SweepOutput(NamedTuple):
    parameters: Array
    proposals: WalkProposals
    short_accepted: Array
    long_accepted: Array


def _run_chunk(
    chain: tuple[Array, ChainState],
    key: PRNGKeyArray,
    chunk_number: Array,
    quotes: TabulatedQuotes,
    tuning: SamplerTuning,
    priors: Priors,
    rate_changes: Path,
    sweep: Sweep,
) -> tuple[ChainState, _ChunkOutput]:
    """One chunk of one chain, which is given as its number and its state."""
    chain_number, state = chain

    def sweep_once(state: ChainState, key: PRNGKeyArray) -> tuple[ChainState, _SweepOutput]:
        result = sweep(key, state, quotes, tuning, priors)
        parameters = jnp.stack(jax.tree.leaves(result.state.model()))
        return result.state, _SweepOutput(parameters, result.proposals, result.short_accepted, result.long_accepted)

    def sweep_to_snapshot(state: ChainState, keys: PRNGKeyArray) -> tuple[ChainState, _ChunkOutput]:
        state, sweeps = lax.scan(sweep_once, state, keys)
        return state, _ChunkOutput(
            parameters=sweeps.parameters,
            proposals=sweeps.proposals,
            short_acceptance=sweeps.short_accepted.mean(axis=0),
            long_acceptance=sweeps.long_accepted.mean(axis=0),
            latent=LatentStates(path=state.path, elapsed=state.elapsed),
            checks=residual_checks(state, quotes, rate_changes),
        )

    chunk_key = jr.fold_in(jr.fold_in(key, chain_number), chunk_number)
    keys = jr.split(chunk_key, (CHUNK // SNAPSHOT_EVERY, SNAPSHOT_EVERY))
    return lax.scan(sweep_to_snapshot, state, keys)
