"""The check on the data of the regime and particle filters, which pass each date's row to the user's own functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxcredit._base.checks import as_array
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array


def as_dated_arrays(data: PyTree) -> tuple[PyTree, int]:
    """The data as a pytree of JAX arrays with one row a date, and the number of dates.

    Tuples and dicts keep their structure. A list is read as one array.
    """
    require_float64()
    arrays = jax.tree.map(_as_jax_array, data, is_leaf=lambda leaf: isinstance(leaf, list))
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"data must be arrays of the same length, with one row a date; the shapes are {shapes}.")
    return arrays, lengths.pop()


def _as_jax_array(leaf: Any) -> Array:
    """An array keeps its dtype, so that integers can serve as indices. Lists and pandas objects become floats."""
    is_pandas = hasattr(leaf, "iloc")
    if hasattr(leaf, "dtype") and not is_pandas:
        return jnp.asarray(leaf)
    return as_array(leaf, "data")
