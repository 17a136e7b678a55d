"""Two-sided smoothing that leaves each date out of its own estimate."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxcredit._base.types import Array


def two_sided_exponential_sum(values: Array, memory: Any) -> Array:
    """The sum over the other dates of the first axis, with weights that shrink by `memory` a date both ways."""

    def step(total: Array, value: Array) -> tuple[Array, Array]:
        return memory * (total + value), total

    start = jnp.zeros_like(memory * values[0])
    return sum(lax.scan(step, start, values, reverse=reverse)[1] for reverse in (False, True))
