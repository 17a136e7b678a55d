"""Constraints that keep a regime's autoregression from exploding."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Context, Interval


class Stable(Interval):
    """An interval for a coefficient whose sum with `partner` must also lie between −1 and 1."""

    partner: str = eqx.field(static=True)

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        other, settled = context.fields[self.partner]
        low = jnp.where(settled, jnp.maximum(self.low, -1 - other), self.low)
        high = jnp.where(settled, jnp.minimum(self.high, 1 - other), self.high)
        return (low.max(), high.min()) if context.shared else (low, high)


class Capped(Stable):
    """Also at most `cap`. That is data, so a null and its alternative share one compiled program."""

    cap: ArrayLike

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        low, high = super().ends(context)
        return low, jnp.minimum(high, self.cap)


class StableLags(Interval):
    """For later lags, by regime: each keeps the sum of the coefficients so far between `low` and `high`."""

    def decode(self, coordinates: Array, context: Context) -> Array:
        return self._walk(coordinates, context, decoding=True)

    def encode(self, value: Array, context: Context) -> Array:
        return self._walk(value, context, decoding=False)

    def _walk(self, given: Array, context: Context, decoding: bool) -> Array:
        total, found = context.fields["persistence"][0] + context.fields["contagion"][0], []
        for lag, column in enumerate(given.T):
            low, high = self.low - total, self.high - total
            low, high = (low.max(), high.min()) if context.shared else (low, high)
            value = low + column * (high - low) if decoding else column
            found.append(value if decoding else (column - low) / (high - low))
            total += jnp.where(context.fixed[:, lag], context.held[:, lag], value)
        return jnp.stack(found, axis=1)
