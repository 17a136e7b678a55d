"""Batches spread over every device."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcredit._base.checks import inside_transformation
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import ConfigurationError, InputError
from jaxcredit._base.machine import available_bytes
from jaxcredit._base.notes import note

_GPU_LANES, _SHARE_OF_MEMORY, _MOST_PADDING = 256, 0.5, 0.05

_fitted: dict[Any, int] = {}


class CoreBatchSize(int):
    """How many items a core does best to work on at once: few, since all wait for the slowest.

    A GPU takes up to 256 times as many, as its memory allows. The device that does the work makes that choice.
    """


def working_devices() -> list[Any]:
    """Those of the default device's platform."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


@contextmanager
def sequential_work(name: str) -> Iterator[None]:
    """For long recursions over few numbers, where a GPU would pay for a kernel launch at every step."""
    if (choice := os.environ.get("JAXCREDIT_SEQUENTIAL") or "cpu") not in ("cpu", "gpu"):
        raise ConfigurationError(f"JAXCREDIT_SEQUENTIAL must be cpu or gpu, not {choice!r}.")
    if on_cpu():
        yield
    elif choice == "gpu":
        note(f"{name} runs on the GPU, as JAXCREDIT_SEQUENTIAL asks")
        yield
    else:
        note(f"{name} runs on the CPU, since its steps are sequential; JAXCREDIT_SEQUENTIAL=gpu overrides that")
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            yield


def device_bytes() -> float:
    return (working_devices()[0].memory_stats() or {}).get("bytes_limit") or available_bytes()


def planned_bytes(function: Callable[..., Any], *args: Any) -> float:
    """What the compiler plans for a call: its arguments, its results and its scratch space."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    compiled = jax.jit(lambda own: eqx.filter(function(*eqx.combine(own, rest)), eqx.is_array)).lower(arrays).compile()
    plan: Any = compiled.memory_analysis()
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def choose_batch_size(wanted: CoreBatchSize, count: int, work: Callable[[int], tuple[Any, ...]]) -> int:
    """How many of `count` items to batch on this device. `work` gives the function and its arguments for so many."""
    if on_cpu():
        return int(wanted)
    leaves, structure = jax.tree.flatten(work(1))
    key = (structure, count, wanted, device_bytes(), *(each.shape if eqx.is_array(each) else each for each in leaves))
    if key not in _fitted:
        budget = _SHARE_OF_MEMORY * device_bytes()
        # Two at once take every branch of a switch, as any batch does.
        batch_size = int(min(_GPU_LANES * wanted, count, 2 * budget // planned_bytes(*work(min(count, 2)))))
        while batch_size > 2 and (planned := planned_bytes(*work(batch_size))) > budget:
            batch_size = int(0.9 * batch_size * budget / planned)
        if batch_size < 2 and (planned := planned_bytes(*work(1))) > device_bytes():
            raise InputError(
                f"This work needs {planned / 1e9:,.1f} GB, which the GPU lacks. Run it with JAX_PLATFORMS=cpu."
            )
        _fitted[key] = max(batch_size, 1)
    return _fitted[key]


def map_batch(function: Callable[..., Any], batch: Any, *args: Any, batch_size: int) -> Any:
    """`function(item, *args)` for each item along the first axis of `batch`, `lanes` at a time on each device.

    Results come back as NumPy arrays. Under a transformation this is a plain `vmap`, and the caller owns the devices.
    """
    if inside_transformation(batch, args):
        return eqx.filter_vmap(lambda item: function(item, *args))(batch)
    count, args = len(jax.tree.leaves(batch)[0]), on_host(args)

    def taken(index: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[np.minimum(index, count - 1)], batch)

    if isinstance(batch_size, CoreBatchSize):
        batch_size = choose_batch_size(
            batch_size, count, lambda size: (_sharded, function, taken(np.arange(size)[None]), args, 1)
        )
    devices, rounds, batch_size = spread(count, len(working_devices()), batch_size)
    results = _sharded(function, taken(np.arange(devices * rounds * batch_size).reshape(-1, batch_size)), args, devices)

    def unbatch(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return np.asarray(leaf).reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count]

    return jax.tree.map(unbatch, results)


def spread(count: int, devices: int, batch_size: int) -> tuple[int, int, int]:
    """Devices, rounds and lanes that hold the items with little padding, and are as wide as that allows."""
    for each in range(-(-count // devices), count + 1):
        for rounds in range(-(-each // batch_size), each + 1):
            shape = (-(-count // each), rounds, -(-each // rounds))
            if math.prod(shape) <= (1 + _MOST_PADDING) * count or (devices <= 4 and math.prod(shape) - count < devices):
                return shape
    return 1, count, 1


def on_host(tree: Any) -> Any:
    """NumPy copies of a tree's arrays, which belong to no device and cost no compilation to slice."""

    def fetch(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(fetch, tree)


@cached_jit
def _sharded(function: Callable[..., Any], batch: Any, args: tuple[Any, ...], devices: int) -> Any:
    arrays, rest = eqx.partition((function, args), eqx.is_array)
    constants = []

    def on_device(batch: Any, arrays: Any) -> Any:
        function, args = eqx.combine(arrays, rest)

        def one(item: Any) -> Any:
            result, constant = eqx.partition(function(item, *args), eqx.is_array_like)
            constants.append(constant)
            return result

        if jax.tree.leaves(batch)[0].shape[1] > 1:
            return lax.map(jax.vmap(one), batch)
        # Under vmap even a single item would take every branch of a switch.
        return jax.tree.map(lambda leaf: leaf[:, None], lax.map(one, jax.tree.map(lambda leaf: leaf[:, 0], batch)))

    if devices > 1:
        split, whole = PartitionSpec("device"), PartitionSpec()
        mesh = Mesh(np.array(working_devices()[:devices]), ("device",))
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return eqx.combine(on_device(batch, arrays), constants[0])
