"""Operations on whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit._base.checks import is_traced
from jaxcredit._base.types import Array

Tree = TypeVar("Tree")


def tree_where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on each pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stop_gradient(tree: Tree) -> Tree:
    """`lax.stop_gradient` on each traced leaf. The other leaves, which may be of any type, stay as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
