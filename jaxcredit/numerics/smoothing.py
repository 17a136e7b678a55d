"""Two-sided smoothing that leaves each date out of its own estimate."""

import jax.numpy as jnp
from jax import lax

from jaxcredit._base.types import Array


def two_sided_exponential_sum(values: Array, memory: Array | float) -> Array:
    """For each date t, the sum over all other dates u of memory^|t − u| values[u].

    Args:
        values: With dates along the first axis.
        memory: The factor, between 0 and 1, by which a weight shrinks with each date. An array of them broadcasts
            against one date's values.
    """

    def accumulate(total: Array, value: Array) -> tuple[Array, Array]:
        return memory * (total + value), total

    start = jnp.zeros_like(memory * values[0])
    _, from_earlier_dates = lax.scan(accumulate, start, values)
    _, from_later_dates = lax.scan(accumulate, start, values, reverse=True)
    return from_earlier_dates + from_later_dates
