"""The batch driver: one function applied to many items, spread over every device.

`map_batch` lays the items out as devices × rounds × batch size (`spread`). The devices work side by side, each takes
its rounds one after another, and a round's items are vectorised by `vmap`. On a CPU each core is a device and the batch
is small. On a GPU the batch is as large as memory allows (`choose_batch_size`).

Work that is an `Iteration`, as a fit is, does not wait for the slowest item of a round. `refill` keeps its batch full.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcredit._base.checks import inside_transformation, is_traced
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import ConfigurationError, InputError
from jaxcredit._base.machine import available_bytes
from jaxcredit._base.notes import note
from jaxcredit.inference._kernels.refill import Iteration, map_refilling, map_rounds

GPU_BATCH_FACTOR = 256  # a GPU's batch over a core's, at most: it needs hundreds of items at once to be kept busy
_ITEMS_A_SLOT = 16  # at least, in a GPU's batch that refills. With fewer, most of its rounds would be half empty
_SHARE_OF_MEMORY = 0.5  # of a GPU's, that a batch may plan to use. The rest is for other arrays and for fragmentation
_SHRINK_MARGIN = 0.9  # a batch that is too large shrinks a little more than in proportion, so that few tries are needed
_MOST_PADDING = 0.05  # the share of extra items that may be computed and thrown away, to fill the last round
_UNPLANNED_FACTOR = 1000  # scratch space over data. A filter's derivatives keep hundreds of numbers a date
_FEW_DEVICES = 4  # with so few, an idle device costs more than padding does, so each may be padded by one item

_chosen_batch_sizes: dict[Any, int] = {}  # remembered, since each choice compiles the work at least once


class CoreBatchSize(int):
    """How many items a core does best to work on at once: few, so that their arrays stay in its cache.

    A GPU takes up to 256 times as many, as its memory allows. The device that does the work makes that choice.
    """


def working_devices() -> list[jax.Device]:
    """This machine's devices on the default device's platform."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    """Whether work that starts here runs on the CPU."""
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


@contextmanager
def sequential_work(name: str) -> Iterator[None]:
    """Keep a long recursion over few numbers on the CPU, since a GPU would pay for a kernel launch at every step.

    Where there is a GPU, a note that begins with `name` says which was used. JAXCREDIT_SEQUENTIAL=gpu overrides it.
    """
    if (choice := os.environ.get("JAXCREDIT_SEQUENTIAL") or "cpu") not in ("cpu", "gpu"):
        raise ConfigurationError(f"JAXCREDIT_SEQUENTIAL must be cpu or gpu, not {choice!r}.")
    if on_cpu():
        yield
    elif choice == "gpu":
        note(f"{name} runs on the GPU, as JAXCREDIT_SEQUENTIAL asks")
        yield
    elif (cpu := _cpu_device()) is None:
        note(f"{name} runs on the GPU, since JAX_PLATFORMS leaves out the CPU, which would be faster")
        yield
    else:
        note(f"{name} runs on the CPU, since its steps are sequential; JAXCREDIT_SEQUENTIAL=gpu overrides that")
        with jax.default_device(cpu):
            yield


def _cpu_device() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def device_bytes() -> float:
    """The memory of one device; for a CPU, that which the machine has free."""
    return (working_devices()[0].memory_stats() or {}).get("bytes_limit") or available_bytes()


def planned_bytes(function: Callable[..., Any], *args: Any) -> float:
    """The memory that a call needs, by the compiler's count: its arguments, its results and its scratch space."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    compiled = jax.jit(lambda own: eqx.filter(function(*eqx.combine(own, rest)), eqx.is_array)).lower(arrays).compile()
    plan: Any = compiled.memory_analysis()
    if plan is None:  # a backend need not give its plan
        return _unplanned_bytes(compiled)
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def _unplanned_bytes(compiled: Any) -> float:
    """A cautious guess from the sizes of the arguments and the results, since the scratch space is not known."""
    arrays = jax.tree.leaves((compiled.in_avals, compiled.out_info))
    return _UNPLANNED_FACTOR * sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def choose_batch_size(wanted: CoreBatchSize, count: int, work: Callable[[int], tuple[Any, ...]]) -> int:
    """How many items to work on at once on this device.

    A CPU takes what is `wanted`. A GPU takes up to 256 times that, as far as the work fits in half its memory.

    Args:
        wanted: The batch size that suits one core.
        count: The most items that there are to work on at once.
        work: From a batch size, the function and then its arguments. They are compiled to measure their memory.

    Raises:
        InputError: If even one item needs more memory than the GPU has.
    """
    if on_cpu():
        return int(wanted)
    leaves, structure = jax.tree.flatten(work(1))
    key = (structure, count, wanted, device_bytes(), *(each.shape if eqx.is_array(each) else each for each in leaves))
    if key not in _chosen_batch_sizes:
        budget = _SHARE_OF_MEMORY * device_bytes()
        # Two at once take every branch of a switch, as any batch does.
        batch_size = int(min(GPU_BATCH_FACTOR * wanted, count, 2 * budget // planned_bytes(*work(min(count, 2)))))
        while batch_size > 2 and (planned := planned_bytes(*work(batch_size))) > budget:
            batch_size = int(_SHRINK_MARGIN * batch_size * budget / planned)
        if batch_size < 2 and (planned := planned_bytes(*work(1))) > device_bytes():
            raise InputError(
                f"This work needs {planned / 1e9:,.1f} GB, which the GPU lacks. Run it with JAX_PLATFORMS=cpu."
            )
        _chosen_batch_sizes[key] = max(batch_size, 1)
    return _chosen_batch_sizes[key]


def map_batch(function: Callable[..., Any], batch: Any, *args: Any, batch_size: int) -> Any:
    """`function(item, *args)` for each item of a batch, spread over the devices.

    Under `jit`, `vmap` or the like this is a plain `vmap`, and the caller chooses the devices.

    Args:
        function: Any function that `jit` and `vmap` accept; or an `Iteration`, which takes no `args`.
        batch: A pytree of arrays whose first axis is the item.
        *args: Passed to every call. Their arrays are data, and their other values are compiled in.
        batch_size: The most items that a device works on at once. A `CoreBatchSize` grows on a GPU.

    Returns:
        The function's results as NumPy arrays, stacked along a new first axis.
    """
    if inside_transformation(batch, args):
        return eqx.filter_vmap(lambda item: function(item, *args))(batch)
    count = len(jax.tree.leaves(batch)[0])
    function, args = on_host((function, args))
    refills = isinstance(function, Iteration)

    def taken(items: int, width: int) -> Any:
        """So many items in rounds of this width. The last is repeated as padding."""
        index = np.minimum(np.arange(items), count - 1).reshape(-1, width)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)

    def trial(size: int) -> tuple[Any, ...]:
        items = count + -count % size if refills else size  # an iteration keeps every item's state
        return _sharded, function, taken(items, size), args, 1, size

    if isinstance(batch_size, CoreBatchSize):
        most = max(GPU_BATCH_FACTOR, count // _ITEMS_A_SLOT) if refills else count
        batch_size = choose_batch_size(batch_size, min(count, most), trial)
    devices, rounds, width = spread(count, len(working_devices()), batch_size)
    slots = batch_size if refills and on_cpu() else width
    results = _sharded(function, taken(devices * rounds * width, width), args, devices, slots)

    def unbatch(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count]

    return jax.tree.map(unbatch, on_host(results))


def spread(count: int, devices: int, batch_size: int) -> tuple[int, int, int]:
    """The devices, rounds and batch size that hold `count` items with little padding.

    It prefers more devices, and then fewer rounds. `devices` and `batch_size` are upper limits.
    """
    for each in range(-(-count // devices), count + 1):
        for rounds in range(-(-each // batch_size), each + 1):
            shape = (-(-count // each), rounds, -(-each // rounds))
            slots = math.prod(shape)
            if slots <= (1 + _MOST_PADDING) * count or (devices <= _FEW_DEVICES and slots - count < devices):
                return shape
    return 1, count, 1


def on_host(tree: Any) -> Any:
    """NumPy copies of a tree's arrays, which belong to no device and cost no compilation to slice. Tracers stay."""

    def fetch(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if plain and not is_traced(leaf) else leaf

    return jax.tree.map(fetch, tree)


@cached_jit
def _sharded(function: Callable[..., Any], batch: Any, args: tuple[Any, ...], devices: int, slots: int) -> Any:
    """The compiled map. `batch` has axes (round, item), and its rounds are divided equally among the devices.

    An `Iteration` steps `slots` items at once on each.
    """
    arrays, rest = eqx.partition((function, args), eqx.is_array)
    constants = []

    def on_device(batch: Any, arrays: Any) -> Any:
        function, args = eqx.combine(arrays, rest)

        def arrays_of(result: Any) -> Any:
            arrays, constant = eqx.partition(result, eqx.is_array_like)
            constants.append(constant)
            return arrays

        if isinstance(function, Iteration) and slots > 1:
            # One Hessian fills a core's cache and its registers, so a core finishes the items singly.
            return map_refilling(function, lambda ended: arrays_of(function.finish(*ended)), batch, slots, on_cpu())
        return map_rounds(lambda item: arrays_of(function(item, *args)), batch)

    if devices > 1:
        split, whole = PartitionSpec("device"), PartitionSpec()
        mesh = Mesh(np.array(working_devices()[:devices]), ("device",))
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return eqx.combine(on_device(batch, arrays), constants[0])
