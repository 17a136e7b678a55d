"""Padding series to a few standard lengths.

JAX compiles a program for each shape of its inputs. Once padded, a series that has grown by a few dates usually keeps
its shape, and reuses the compiled program. There are two sets of lengths:

- `padded_length` adds little, for code that computes the padding like any other row.
- `padded_capacity` may double the length or more, for `masked_scan`, which skips the padding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxcredit._base.types import Array

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_LENGTHS_PER_DOUBLING = 8  # more would waste less work on padding, and compile more often
_SMALLEST_SPACING = 16  # between standard lengths. A short series costs far more to compile than to run
_SMALLEST_CAPACITY = 2048  # up to about eight years of daily data share one program


def padded_length(length: int) -> int:
    """The next standard length: at most an eighth longer, or 15 more for a short series."""
    power_of_two_below = 2 ** length.bit_length() // 2
    spacing = max(_SMALLEST_SPACING, power_of_two_below // _LENGTHS_PER_DOUBLING)
    shortfall = -length % spacing
    return length + shortfall


def padded_capacity(length: int) -> int:
    """The next power of two, and at least 2,048: one of very few lengths, for a scan that skips its padding."""
    power_of_two_above = 2 ** (length - 1).bit_length()
    return max(_SMALLEST_CAPACITY, power_of_two_above)


def pad(values: np.ndarray, fill: float, length: int | None = None) -> np.ndarray:
    """Extend the first axis with `fill`, to `length` or by default to its `padded_length`."""
    if length is None:
        length = padded_length(len(values))
    padding = np.full((length - len(values), *values.shape[1:]), fill, dtype=values.dtype)
    return np.concatenate([values, padding])


def masked_scan(
    step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any, active: Bool[Array, " row"]
) -> tuple[Carry, Output]:
    """`lax.scan(step, start, inputs)`, which skips the rows that are not `active`.

    A skipped row leaves the carry as it was, and its output is zeros. Its step is not computed, unless `vmap` batches
    `active` itself.
    """
    jitted_step = jax.jit(step)  # so that it is traced once, both for its shapes and for the scan
    first_row = jax.tree.map(lambda leaf: leaf[0], inputs)
    _, output_shapes = jitted_step.eval_shape(start, first_row)

    def skip(carry: Carry, _: Any) -> tuple[Carry, Output]:
        return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output_shapes)

    def step_or_skip(carry: Carry, flagged_row: tuple[Array, Any]) -> tuple[Carry, Output]:
        is_active, row = flagged_row
        return lax.cond(is_active, jitted_step, skip, carry, row)

    return lax.scan(step_or_skip, start, (active, inputs))
