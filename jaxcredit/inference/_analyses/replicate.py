"""Simulation studies: one function of a random key, run many times.

The replicates are cut into chunks of one size, so that one compiled program serves them all. A chunk is the unit of the
progress bar, of a checkpoint, and of an executor's tasks. A replicate's key depends on its number alone, so the cut
changes no result.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import DataWarning
from jaxcredit._base.files import PathLike, require_writable
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit._base.transformations import untraced
from jaxcredit._base.types import Array
from jaxcredit.inference._analyses.checkpoint import Checkpoint, fingerprint
from jaxcredit.inference._analyses.workers import run_each
from jaxcredit.inference._kernels.devices import (
    GPU_BATCH_FACTOR,
    CoreBatchSize,
    map_batch,
    on_cpu,
    on_host,
    working_devices,
)
from jaxcredit.inference._kernels.objective import as_data
from jaxcredit.inference._kernels.refill import Iteration
from jaxcredit.inference._results.fit import without_influence

_DEFAULT_BATCH_SIZE = CoreBatchSize(8)  # enough to fill a core's vector registers; more would wait for the slowest
_FIRST_ROUND = 128  # replicates, before `replicate_until` first asks whether they are enough
_LEAST_PER_DEVICE = 32  # replicates in a local chunk: enough to even out their unequal times
_ROUNDS_IF_REFILLED = 32  # replicates in a chunk for each slot, so that the slots stand empty only briefly at its end
_USUAL_TASK_SIZE = 64  # replicates in a remote chunk: enough to be worth the sending
_FEWEST_TASKS = 8  # so that even a small study is shared among workers
_MOST_TASKS = 256  # beyond which the tasks grow, and not their number
_MOST_OVERRUN = 0.05  # the share of extra replicates that the last chunk may compute and throw away
_LEAST_BYTES_PER_REPLICATE = 16  # for a first check of memory, before the size of a result is known
_LARGEST_SEED = 2**63 - 1
_SAME_CODE_TOLERANCE = 1e-6  # relative: other devices or batch sizes may round a kept chunk differently


@untraced("There, use jax.vmap over keys.")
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
    """Run `function(key, *args)` for many random keys, on every device, and stack the results.

    Replicate i gets the key `jax.random.fold_in(jax.random.key(seed), i)`, so it depends on the seed and i alone.

    Args:
        function: Any function that `jit` and `vmap` accept. It returns a pytree of arrays, such as a `Fit`.
        replicates: How many times to run it.
        *args: Passed to every call. Lists of numbers, floats and pandas objects become arrays, and new arrays of the
            same shapes compile nothing. Whole numbers stay as they are, so they can set shapes.
        seed: A whole number, which sets every key.
        batch_size: How many replicates one device works on at once, which bounds the working memory. The default is 8
            on a CPU, where a batch waits for its slowest member. On a GPU it is as many as fit in half its memory, up
            to 2,048.
        executor: A `concurrent.futures.Executor` that runs chunks of replicates elsewhere, such as a process pool with
            the "spawn" start method, or a Dask client's `get_executor(pure=False)`.
        checkpoint: A folder that keeps the finished chunks. The same call resumes from it after an interruption.
        progress: Whether to show a progress bar on standard error.

    Returns:
        What the function returns, with each array as a NumPy array that has a new first axis, the replicate. A `Fit`
        becomes a batch of fits, whose `params` is a table with one row a replicate.

    Raises:
        InputError: If the results would not fit in memory, or a checkpoint's file is damaged.
        ConfigurationError: If the cluster is lost, or a worker has other versions of jaxcredit or JAX.

    Examples:
        How often do 5 or more of 100 independent firms default, if each does with probability 2%?

        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> def count_defaults(key, probability, firms):
        ...     return jax.random.bernoulli(key, probability, (firms,)).sum()
        >>> counts = jc.inference.replicate(count_defaults, 20_000, 0.02, 100)
        >>> counts.shape
        (20000,)
        >>> print(f"{(counts >= 5).mean():.0%}")
        5%
    """
    runner = _compiled_runner(function, replicates, args, seed, batch_size)
    is_remote = executor is not None
    rounds = _rounds_if_refilled(replicates, runner, in_pieces=is_remote or checkpoint is not None)
    size = chunk_size(replicates, runner.batch_size, is_remote, rounds)
    return _run_chunks(runner, replicates, size, executor=executor, checkpoint=checkpoint, progress=progress)


def replicate_until(
    settled: Callable[[np.ndarray], bool],
    function: Callable[..., Array],
    most: int,
    *args: Any,
    seed: int,
    executor: Executor | None,
    progress: bool,
) -> np.ndarray:
    """`replicate` for a function that returns one array, stopped as soon as there are enough replicates.

    It runs 128, and then doubles their number until `settled(results)` is true or there are `most`.
    """
    runner = _compiled_runner(function, most, args, seed, CoreBatchSize(1))
    size = chunk_size(_FIRST_ROUND, runner.batch_size, remote=executor is not None)
    results = _run_chunks(runner, min(_FIRST_ROUND, most), size, executor=executor, progress=progress)
    while len(results) < most and not settled(results):
        done = len(results)
        more = _run_chunks(runner, min(done, most - done), size, executor=executor, progress=progress, start=done)
        results = np.concatenate([results, more])
    return results


def replicate_uncompiled(
    function: Callable[..., Any],
    replicates: int,
    *args: Any,
    seed: int,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> Any:
    """`replicate` for a function with steps that cannot be compiled. Each replicate is a chunk of its own."""
    runner = _ChunkRunner(function=function, args=on_host(args), seed=seed, batch_size=None)
    return _run_chunks(runner, replicates, size=1, executor=executor, checkpoint=checkpoint, progress=progress)


class _ChunkRunner(eqx.Module):
    """Runs the replicates whose numbers it is given. It is what travels to a worker."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    seed: int
    batch_size: int | None  # None for a function that is not compiled, whose chunks hold one replicate

    @property
    def refills(self) -> bool:
        return isinstance(self.function, Iteration)

    @property
    def data(self) -> Any:
        """What the replicates share, by which a checkpoint knows its own work."""
        return self.function if self.refills else self.args

    def __call__(self, chunk: range) -> Any:
        key = key_from(self.seed)
        if self.batch_size is None:
            result = _run_one(chunk[0], key, self.function, self.args)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
        if isinstance(self.function, Iteration):
            return map_batch(_ByNumber(self.function, key), np.array(chunk), batch_size=self.batch_size)
        return map_batch(_run_one, np.array(chunk), key, self.function, self.args, batch_size=self.batch_size)


def _run_one(number: Int[Array, ""], key: PRNGKeyArray, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return without_influence(function(jax.random.fold_in(key, number), *args))


class _ByNumber(Iteration):
    """An iteration whose item is a key, as one whose item is the replicate's number."""

    keyed: Iteration
    key: PRNGKeyArray

    def start(self, item: Int[Array, ""]) -> tuple[Any, Any]:
        return self.keyed.start(jax.random.fold_in(self.key, item))

    def step(self, inputs: Any, state: Any) -> Any:
        return self.keyed.step(inputs, state)

    def step_slots(self, inputs: Any, states: Any) -> Any:
        return self.keyed.step_slots(inputs, states)

    def is_running(self, state: Any) -> Array:
        return self.keyed.is_running(state)

    def finish(self, inputs: Any, state: Any) -> Any:
        return without_influence(self.keyed.finish(inputs, state))


def _compiled_runner(
    function: Callable[..., Any], replicates: int, args: tuple[Any, ...], seed: int, batch_size: int | None
) -> _ChunkRunner:
    """The runner, once the user's arguments have been checked."""
    require_float64()
    require_whole(replicates, "replicates", 1)
    require_memory(_LEAST_BYTES_PER_REPLICATE * replicates, f"A study of {replicates:,} replicates", "fewer")
    batch_size = _DEFAULT_BATCH_SIZE if batch_size is None else batch_size
    require_whole(batch_size, "batch_size", 1)
    return _ChunkRunner(function=on_host(function), args=on_host(as_data(args)), seed=seed, batch_size=batch_size)


def _rounds_if_refilled(replicates: int, runner: _ChunkRunner, in_pieces: bool) -> int:
    """How many replicates a chunk should hold for each slot. Work that is kept or shared out needs several chunks."""
    if not runner.refills or runner.batch_size is None:
        return 0
    most = replicates // (_FEWEST_TASKS * runner.batch_size) if in_pieces else _ROUNDS_IF_REFILLED
    return min(most, _ROUNDS_IF_REFILLED)


def chunk_size(replicates: int, batch_size: Any, remote: bool, rounds: int = 0) -> int:
    """How many replicates each chunk holds. The last chunk may run a little past the end.

    `rounds` is the least number of batches that a chunk should give each device.
    """
    if remote:
        size = _remote_chunk_size(replicates, least=rounds * batch_size)
    else:
        size = _local_chunk_size(replicates, batch_size, rounds)
    overrun = -replicates % size
    # A small local chunk keeps its standard size in any case, since studies of other lengths then share its program.
    if overrun < _MOST_OVERRUN * replicates or (not remote and size <= _USUAL_TASK_SIZE):
        return size
    chunks = math.ceil(replicates / size)
    return math.ceil(replicates / chunks)


def _remote_chunk_size(replicates: int, least: int) -> int:
    """Set by the work alone, since this machine's devices say nothing of the workers'."""
    wanted = max(_USUAL_TASK_SIZE, least, replicates // _MOST_TASKS)
    largest = max(replicates // _FEWEST_TASKS, 1)
    return min(wanted, largest)


def _local_chunk_size(replicates: int, batch_size: int, rounds: int) -> int:
    """A whole number of batches for every device, but no more than the next power of two from `replicates`."""
    if isinstance(batch_size, CoreBatchSize) and not on_cpu():
        batch_size = GPU_BATCH_FACTOR * batch_size
    per_device = batch_size * max(math.ceil(_LEAST_PER_DEVICE / batch_size), rounds)
    next_power_of_two = 1 << int(replicates - 1).bit_length()
    return min(per_device * len(working_devices()), next_power_of_two)


def _run_chunks(
    runner: _ChunkRunner,
    replicates: int,
    size: int,
    *,
    executor: Executor | None,
    progress: bool,
    checkpoint: PathLike | None = None,
    start: int = 0,
) -> Any:
    """The stacked results of so many replicates, numbered from `start`, in chunks of `size`."""
    require_whole(runner.seed, "seed", 0, _LARGEST_SEED)
    chunks = {row: range(start + row, start + row + size) for row in range(0, replicates, size)}  # by first row
    if checkpoint is None:
        finished = _computed(runner, chunks, executor)
    else:
        require_writable(checkpoint)
        finished = _kept_or_computed(runner, chunks, executor, checkpoint)

    results = None
    with progress_bar(None, replicates, "replicates", progress) as bar:
        for row, chunk_results in finished:
            if results is None:
                results = _allocate(chunk_results, replicates)
            count = min(size, replicates - row)
            for stacked, chunk_array in zip(_arrays(results), _arrays(chunk_results), strict=True):
                stacked[row : row + count] = chunk_array[:count]
            bar.update(count)
    return results


def _computed(runner: _ChunkRunner, chunks: dict[int, range], executor: Executor | None) -> Iterator[tuple[int, Any]]:
    """Each chunk's first row and its results, as it finishes."""
    for row, get_result in run_each(runner, chunks, executor):
        yield row, get_result()


def _kept_or_computed(
    runner: _ChunkRunner, chunks: dict[int, range], executor: Executor | None, folder: PathLike
) -> Iterator[tuple[int, Any]]:
    """The same with a checkpoint: first the chunks that the folder has kept, and then the rest, which it keeps too."""
    work = fingerprint((runner.seed, eqx.filter(runner.data, eqx.is_array_like)))
    files = {row: Checkpoint(Path(folder, f"{work}-{row}-{len(chunk)}.npz"), work) for row, chunk in chunks.items()}
    kept_rows = [row for row, file in files.items() if file.exists()]
    to_compute = dict(chunks)

    if kept_rows:
        # No digest can tell whether the function has changed, so one kept chunk is computed again and compared.
        trial_row = kept_rows[0]
        [(_, fresh)] = _computed(runner, {trial_row: chunks[trial_row]}, executor)
        if _agree(_arrays(fresh), files[trial_row].read()):
            for row in kept_rows:
                del to_compute[row]
                yield row, _with_arrays(fresh, files[row].read())
        else:
            warn(DataWarning(f"The chunks kept in {folder} came from other code, so the study starts afresh."))
            for row in kept_rows:
                files[row].remove()

    for row, chunk_results in _computed(runner, to_compute, executor):
        files[row].write(_arrays(chunk_results))
        yield row, chunk_results


def _agree(fresh: list[np.ndarray], kept: list[np.ndarray]) -> bool:
    if [array.shape for array in fresh] != [array.shape for array in kept]:
        return False
    pairs = zip(fresh, kept, strict=True)
    return all(np.allclose(new, old, rtol=_SAME_CODE_TOLERANCE, atol=0, equal_nan=True) for new, old in pairs)


def _arrays(tree: Any) -> list[np.ndarray]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def _with_arrays(tree: Any, arrays: list[np.ndarray]) -> Any:
    """The tree with other arrays in place of those that `_arrays` lists."""
    old_arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(old_arrays), arrays), rest)


def _allocate(chunk_results: Any, replicates: int) -> Any:
    """Empty arrays for all the replicates, in the form of one chunk's results."""
    arrays = _arrays(chunk_results)
    require_memory(replicates * sum(array[0].nbytes for array in arrays), "The result", "fewer replicates")
    return _with_arrays(chunk_results, [np.empty((replicates, *array.shape[1:]), array.dtype) for array in arrays])
