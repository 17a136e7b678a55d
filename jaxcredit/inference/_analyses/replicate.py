"""Simulation studies: one function of a random key, run many times."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import DataWarning
from jaxcredit._base.files import PathLike, require_writable
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit._base.types import Array
from jaxcredit.inference._analyses.checkpoint import Checkpoint, fingerprint
from jaxcredit.inference._analyses.workers import run_each
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch, on_cpu, on_host, working_devices
from jaxcredit.inference._kernels.objective import as_data

FIRST_LOOK = 128

_LEAST_A_CALL = 32  # replicates that a device runs in one call: enough to even out their unequal times
_A_TASK, _FEWEST_TASKS, _MOST_TASKS = 64, 8, 256


def replicate(
    function: Callable[..., Any],
    replicates: int,
    *args: Any,
    seed: int = 0,
    batch_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Any:
    """Run `function(key, *args)` for many keys, and stack the results along a new first axis.

    Replicate i gets the key `jax.random.fold_in(jax.random.key(seed), i)`, so it depends on the seed and i alone.

    Args:
        function: Any function that `jit` and `vmap` accept. It returns a pytree of arrays, such as a fit.
        replicates: How many times to run it.
        args: Passed to every call. New arrays of the same shapes compile nothing.
        seed: Sets every key.
        batch_size: Replicates that one device holds at a time. It bounds the working memory. The default is 8 on
            a CPU, where a batch waits for its slowest member, and on a GPU as many as half its memory holds, up to
            2,048.
        executor: Runs the chunks elsewhere, such as a process pool or a Dask cluster.
        checkpoint: A folder that keeps finished chunks. The same call resumes from it.
        progress: Show a progress bar on standard error.
    """
    job = _job(function, replicates, args, seed, batch_size)
    return _gather(
        job, replicates, chunk_size(replicates, job.batch_size, executor is not None), executor, checkpoint, progress
    )


def replicate_until(
    settled: Callable[[Any], bool],
    function: Callable[..., Any],
    most: int,
    *args: Any,
    seed: int,
    executor: Executor | None,
    progress: bool,
) -> np.ndarray:
    """The first replicates of an array: 128, and then twice as many, until they have `settled` the question."""
    job, found = _job(function, most, args, seed, CoreBatchSize(1)), list[np.ndarray]()
    size = chunk_size(FIRST_LOOK, job.batch_size, executor is not None)
    while (done := sum(map(len, found))) < most and not (done and settled(np.concatenate(found))):
        found.append(_gather(job, min(done or FIRST_LOOK, most - done), size, executor, None, progress, done))
    return np.concatenate(found)


def chunk_size(replicates: int, batch_size: Any, remote: bool) -> int:
    """Equal chunks, so that one program serves them all. The last may run a little past the end.

    Remote ones are sized by the work alone, since this machine's devices say nothing of the workers'.
    """
    if remote:
        size = min(max(_A_TASK, replicates // _MOST_TASKS), max(replicates // _FEWEST_TASKS, 1))
    else:
        at_once = batch_size if on_cpu() or not isinstance(batch_size, CoreBatchSize) else 256 * batch_size
        size = min(at_once * -(-_LEAST_A_CALL // at_once) * len(working_devices()), 1 << (replicates - 1).bit_length())
    return (
        size
        if -replicates % size < 0.05 * replicates or (size <= _A_TASK and not remote)
        else -(-replicates // -(-replicates // size))
    )


def _job(
    function: Callable[..., Any], replicates: int, args: tuple[Any, ...], seed: int, batch_size: int | None
) -> "_Job":
    require_float64()
    require_whole(replicates, "replicates", 1)
    require_memory(16 * replicates, f"A study of {replicates:,} replicates", "fewer")
    batch_size = CoreBatchSize(8) if batch_size is None else batch_size
    require_whole(batch_size, "batch_size", 1)
    return _Job(function, on_host(as_data(args)), seed, batch_size)


def replicate_uncompiled(
    function: Callable[..., Any],
    replicates: int,
    *args: Any,
    seed: int,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> Any:
    """`replicate` for a function with steps that cannot be compiled, one replicate a task."""
    return _gather(_Job(function, on_host(args), seed, None), replicates, 1, executor, checkpoint, progress)


def _gather(
    job: "_Job",
    replicates: int,
    size: int,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
    start: int = 0,
) -> Any:
    require_whole(job.seed, "seed", 0, 2**63 - 1)
    if checkpoint is not None:
        require_writable(checkpoint)
    chunks = {first: range(start + first, start + first + size) for first in range(0, replicates, size)}
    results: Any = None
    with progress_bar(None, replicates, "replicates", progress) as shown:
        for first, result in _finished(job, chunks, executor, checkpoint):
            results = _empty(result, replicates) if results is None else results
            for whole, part in zip(_arrays(results), _arrays(result), strict=True):
                whole[first : first + size] = part[: replicates - first]
            shown.update(min(size, replicates - first))
    return results


class _Job(eqx.Module):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    seed: int
    batch_size: int | None  # None for one call, uncompiled

    def __call__(self, chunk: range) -> Any:
        key = key_from(self.seed)
        if self.batch_size is None:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], _run_one(chunk[0], key, self.function, self.args))
        return map_batch(_run_one, np.array(chunk), key, self.function, self.args, batch_size=self.batch_size)


def _run_one(index: Array, key: PRNGKeyArray, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return function(jax.random.fold_in(key, index), *args)


def _finished(
    job: _Job, chunks: dict[int, range], executor: Executor | None, folder: PathLike | None
) -> Iterator[tuple[int, Any]]:
    """Each chunk's first replicate and its results: those kept from before, and then the rest as they finish."""
    if folder is None:
        yield from ((first, outcome()) for first, outcome in run_each(job, chunks, executor))
        return
    work = fingerprint((job.seed, eqx.filter(job.args, eqx.is_array_like)))
    files = {
        first: Checkpoint(Path(folder, f"{work}-{first}-{len(chunk)}.npz"), work) for first, chunk in chunks.items()
    }
    left = dict(chunks)
    if kept := [first for first, file in files.items() if file.exists()]:
        # No digest can tell whether the function has changed, so one kept chunk is computed again and compared.
        (_, outcome), *_ = run_each(job, {kept[0]: chunks[kept[0]]}, executor)
        arrays, rest = eqx.partition(outcome(), eqx.is_array)
        if _same(_arrays(arrays), files[kept[0]].read()):
            for first in kept:
                del left[first]
                yield first, eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), files[first].read()), rest)
        else:
            warn(DataWarning(f"The chunks kept in {folder} came from other code, so the study starts afresh."))
            for first in kept:
                files[first].remove()
    for first, outcome in run_each(job, left, executor):
        result = outcome()
        files[first].write(_arrays(result))
        yield first, result


def _same(fresh: list[np.ndarray], kept: list[np.ndarray]) -> bool:
    return [each.shape for each in fresh] == [each.shape for each in kept] and all(
        np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in zip(fresh, kept, strict=True)
    )


def _arrays(tree: Any) -> list[np.ndarray]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def _empty(result: Any, replicates: int) -> Any:
    require_memory(replicates * sum(each[0].nbytes for each in _arrays(result)), "The result", "fewer replicates")
    return jax.tree.map(
        lambda leaf: np.empty((replicates, *leaf.shape[1:]), leaf.dtype) if eqx.is_array(leaf) else leaf, result
    )
