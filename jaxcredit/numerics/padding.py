"""Series are padded to a few standard lengths, so that a slightly longer one reuses a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit._base.types import Array


def padded_length(length: int) -> int:
    """The next standard length: at most an eighth longer, or 15 more for a short series."""
    unit = max(16, 1 << max(length.bit_length() - 4, 0))
    return -(-length // unit) * unit


def pad(values: np.ndarray, fill: float, length: int | None = None) -> np.ndarray:
    """Extend the first axis with `fill`, by default to its standard length."""
    extra = (padded_length(len(values)) if length is None else length) - len(values)
    return np.concatenate([values, np.full((extra, *values.shape[1:]), fill, dtype=values.dtype)])


def padded_capacity(length: int) -> int:
    """One of very few lengths, for a scan that skips its padding."""
    return max(2048, 1 << (length - 1).bit_length())


def masked_scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any, live: Array) -> tuple[Any, Any]:
    """`lax.scan`, but a row that is not `live` costs nothing, changes nothing, and gives zeros."""
    step = jax.jit(step)  # traced once, for its shapes and for its use
    shapes = step.eval_shape(start, jax.tree.map(lambda leaf: leaf[0], inputs))[1]  # type: ignore[attr-defined]

    def skip(carry: Any, _: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return lax.scan(lambda carry, row: lax.cond(row[0], step, skip, carry, row[1]), start, (live, inputs))
