"""Array types. To mypy they are Any, since kernels take NumPy arrays and plain numbers too."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    Array: TypeAlias = Any
    Scalar: TypeAlias = Any
else:
    from jax import Array
    from jaxtyping import Scalar

__all__ = ["Array", "Scalar"]
