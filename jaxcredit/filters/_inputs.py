"""Data for a filter that calls the user's own functions."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcredit._base.checks import as_array
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError


def as_dates(data: Any) -> tuple[Any, int]:
    """The data as a tree of arrays with one row a date, and the number of dates. Lists and tables become arrays."""
    require_float64()

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf) if hasattr(leaf, "dtype") and not hasattr(leaf, "iloc") else as_array(leaf, "data")

    data = jax.tree.map(convert, data, is_leaf=lambda leaf: isinstance(leaf, list))
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise InputError(f"data must be arrays with one row a date, and so of one length; the shapes are {shapes}.")
    return data, shapes[0][0]
