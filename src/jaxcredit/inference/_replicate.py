"""Simulation studies: one function of a random key, run many times."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from jaxcredit._checks import key_from, require_whole
from jaxcredit._config import configure, require_float64
from jaxcredit._types import Array
from jaxcredit.inference._devices import map_batch, on_host
from jaxcredit.inference._objective import as_data

_LEAST_A_CALL = 32  # replicates that a device runs in one call: enough to even out their unequal times


def replicate(
    function: Callable[..., Any],
    replicates: int,
    *args: Any,
    seed: int = 0,
    batch_size: int = 16,
    executor: Executor | None = None,
    progress: bool = False,
) -> Any:
    """Run `function(key, *args)` for many keys, and stack the results along a new first axis.

    Replicate i gets the key `jax.random.fold_in(jax.random.key(seed), i)`, so it depends on the seed and i alone.

    Args:
        function: Any function that `jit` and `vmap` accept. It returns a pytree of arrays, such as a fit.
        replicates: How many times to run it.
        args: Passed to every call. New arrays of the same shapes compile nothing.
        seed: Sets every key.
        batch_size: Replicates that one device holds at a time. It bounds the working memory.
        executor: Runs the chunks elsewhere, such as a process pool or a Dask cluster.
        progress: Show a progress bar on standard error.
    """
    require_float64()
    require_whole(replicates, "replicates", 1, 2**31)
    require_whole(batch_size, "batch_size", 1)
    key_from(seed)
    job = _Job(function, on_host(as_data(args)), seed, batch_size)
    chunks = _chunks(replicates, batch_size * -(-_LEAST_A_CALL // batch_size) * jax.local_device_count())
    results: Any = None
    with tqdm(total=replicates, unit=" replicates", disable=not progress, leave=False) as bar:
        for chunk, result in _finished(job, chunks, executor):
            kept = chunk[chunk < replicates]
            results = _store(results, result, kept, replicates)
            bar.update(len(kept))
    return results


class _Job(eqx.Module):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    seed: int
    batch_size: int

    def run(self, indices: np.ndarray) -> Any:
        if not jax.config.values["jax_enable_x64"]:  # a fresh worker process
            configure()
        return map_batch(_run_one, indices, key_from(self.seed), self.function, self.args, lanes=self.batch_size)


def _run_one(index: Array, key: PRNGKeyArray, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return function(jax.random.fold_in(key, index), *args)


def _chunks(replicates: int, size: int) -> list[np.ndarray]:
    """Equal chunks, so that one program serves them all; the last may run past the end."""
    size = min(size, 1 << (replicates - 1).bit_length())
    return [np.arange(first, first + size) for first in range(0, replicates, size)]


def _finished(job: _Job, chunks: list[np.ndarray], executor: Executor | None) -> Iterator[tuple[np.ndarray, Any]]:
    if executor is None:
        yield from ((chunk, job.run(chunk)) for chunk in chunks)
        return
    pending = {executor.submit(_Job.run, job, chunk): chunk for chunk in chunks}
    try:
        for future in as_completed(list(pending)):
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _store(results: Any, result: Any, indices: np.ndarray, replicates: int) -> Any:
    if results is None:
        results = jax.tree.map(
            lambda leaf: np.empty((replicates, *leaf.shape[1:]), leaf.dtype) if eqx.is_array(leaf) else leaf, result
        )
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(result), strict=True):
        if eqx.is_array(part):
            whole[indices] = part[: len(indices)]
    return results
