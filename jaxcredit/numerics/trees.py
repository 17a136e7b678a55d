"""Operations on whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxcredit._base.types import Array

Tree = TypeVar("Tree")


def tree_where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on each pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
