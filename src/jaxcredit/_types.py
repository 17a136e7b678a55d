"""Array types."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    Array: TypeAlias = Any  # kernels take NumPy arrays and lists too, which jax.Array would rule out
else:
    from jax import Array

__all__ = ["Array"]
