"""Batches spread over every device."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcredit._base.checks import is_traced
from jaxcredit._base.programs import program


def inside_transformation(*trees: Any) -> bool:
    """Whether the caller runs under `jit`, `vmap` or the like, where no value can be looked at."""
    return is_traced((trees, jax.device_put(0.0)))


def lanes_for(on_cpu: int) -> int:
    """How many items a device works on at once. A core does best with few: all wait for the slowest."""
    return on_cpu if jax.default_backend() == "cpu" else 256 * on_cpu


def map_batch(function: Callable[..., Any], batch: Any, *args: Any, lanes: int) -> Any:
    """`function(item, *args)` for each item along the first axis of `batch`, `lanes` at a time on each device.

    Results come back as NumPy arrays. Under a transformation this is a plain `vmap`, and the caller owns the devices.
    """
    if inside_transformation(batch, args):
        return eqx.filter_vmap(lambda item: function(item, *args))(batch)
    count = len(jax.tree.leaves(batch)[0])
    devices = min(jax.local_device_count(), count)
    rounds = -(-count // (devices * lanes))
    lanes = -(-count // (devices * rounds))
    index = np.minimum(np.arange(devices * rounds * lanes), count - 1).reshape(devices * rounds, lanes)
    results = _sharded(function, jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch), on_host(args), devices)

    def unbatch(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return np.asarray(leaf).reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count]

    return jax.tree.map(unbatch, results)


def on_host(tree: Any) -> Any:
    """NumPy copies of a tree's arrays, which belong to no device and cost no compilation to slice."""

    def fetch(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(fetch, tree)


@program
def _sharded(function: Callable[..., Any], batch: Any, args: tuple[Any, ...], devices: int) -> Any:
    arrays, rest = eqx.partition((function, args), eqx.is_array)
    constants = []

    def on_device(batch: Any, arrays: Any) -> Any:
        function, args = eqx.combine(arrays, rest)

        def one(item: Any) -> Any:
            result, constant = eqx.partition(function(item, *args), eqx.is_array_like)
            constants.append(constant)
            return result

        return lax.map(jax.vmap(one), batch)

    if devices > 1:
        split, whole = PartitionSpec("device"), PartitionSpec()
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("device",))
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return eqx.combine(on_device(batch, arrays), constants[0])
