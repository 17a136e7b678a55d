"""Johnson's (1949) unbounded law: a normal score z, bent so as to have heavy tails and skew.

    x = median + scale · (sinh(τ z + ε) − sinh ε) / (τ cosh ε)

`scale` is the slope at the median. The law tends to the normal as τ falls to zero, and a positive ε lengthens its upper
tail. Its quantiles, distribution function and density all have closed forms.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit._base.checks import is_traced
from jaxcredit._base.types import Array, Scalar

ByCell = Float[Array, "*cell"]


class JohnsonLaw(NamedTuple):
    """One law for each cell."""

    median: ByCell
    scale: ByCell
    tail: Scalar  # τ
    skew: Scalar  # ε

    def at(self, cells: Any) -> "JohnsonLaw":
        """Those of some cells, by any NumPy index."""
        return self._replace(median=self.median[cells], scale=self.scale[cells])

    def quantiles(self, levels: Float[np.ndarray, " level"]) -> Float[np.ndarray, "*cell level"]:
        bent = np.sinh(self.tail * special.ndtri(levels) + self.skew) - np.sinh(self.skew)
        return self.median[..., None] + self.scale[..., None] * bent / (self.tail * np.cosh(self.skew))

    def cdf(self, values: ByCell) -> ByCell:
        return special.ndtr((np.arcsinh(self._sinh_at(values, np)) - self.skew) / self.tail)

    def log_density(self, values: ByCell) -> ByCell:
        """With u = sinh(τ z + ε), the density is φ(z) cosh ε / (scale √(1 + u²))."""
        xp: Any = jnp if is_traced((self, values)) else np  # on the host, NumPy compiles nothing
        u = self._sinh_at(values, xp)
        z = (xp.arcsinh(u) - self.skew) / self.tail
        return xp.log(xp.cosh(self.skew)) - (z**2 + xp.log(2 * np.pi * self.scale**2 * (1 + u**2))) / 2

    def _sinh_at(self, values: ByCell, xp: Any) -> ByCell:
        return (values - self.median) / self.scale * self.tail * xp.cosh(self.skew) + xp.sinh(self.skew)
