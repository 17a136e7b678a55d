"""Constraints that keep a regime's autoregression from exploding.

With persistence a, contagion b, and later contagion c₁, c₂, …, each of these sums lies strictly between −1 and 1:

    a,   a + b,   a + b + c₁,   a + b + c₁ + c₂,   …

The fields are decoded in that order. Each maps its coordinate, from 0 to 1, onto the interval that the fields before it
leave. A field that all regimes share must suit every regime, so it gets the intersection of their intervals.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Context, Interval

PERSISTENCE_RANGE = (-1.0, 1.0)
CONTAGION_RANGE = (-2.0, 2.0)  # what |a| < 1 and |a + b| < 1 leave for b
SUM_RANGE = (-1.0, 1.0)

ByLag = Float[Array, "regime lag"]


class StableCoefficient(Interval):
    """For a or b: between `low` and `high`, and such that its sum with the field `partner` is between −1 and 1."""

    partner: str = eqx.field(static=True)

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        # The partner restricts this field only where it is settled: held fixed, or decoded already.
        partner, settled = context.fields[self.partner]
        low = jnp.where(settled, jnp.maximum(self.low, -1 - partner), self.low)
        high = jnp.where(settled, jnp.minimum(self.high, 1 - partner), self.high)
        return _intersected_if_shared(low, high, context)


class CappedCoefficient(StableCoefficient):
    """Also at most `cap`. That is an array, so a test's null and its alternative share one compiled program."""

    cap: ArrayLike

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        low, high = super().ends(context)
        return low, jnp.minimum(high, self.cap)


class StableLags(Interval):
    """For c₁, c₂, …: each keeps the sum of the coefficients so far between `low` and `high`."""

    def decode(self, coordinates: ByLag, context: Context) -> ByLag:
        total = _first_lag_total(context)
        values = []
        for lag, coordinate in enumerate(coordinates.T):
            low, high = self._ends_after(total, context)
            value = low + coordinate * (high - low)
            values.append(value)
            total += jnp.where(context.fixed[:, lag], context.held[:, lag], value)
        return jnp.stack(values, axis=1)

    def encode(self, value: ByLag, context: Context) -> ByLag:
        total = _first_lag_total(context)
        coordinates = []
        for lag, coefficient in enumerate(value.T):
            low, high = self._ends_after(total, context)
            coordinates.append((coefficient - low) / (high - low))
            total += jnp.where(context.fixed[:, lag], context.held[:, lag], coefficient)
        return jnp.stack(coordinates, axis=1)

    def _ends_after(self, total: Array, context: Context) -> tuple[Array, Array]:
        """The interval that is left for the next coefficient, after those that sum to `total`."""
        return _intersected_if_shared(self.low - total, self.high - total, context)


def _first_lag_total(context: Context) -> Float[Array, " regime"]:
    """a + b."""
    persistence, _ = context.fields["persistence"]
    contagion, _ = context.fields["contagion"]
    return persistence + contagion


def _intersected_if_shared(low: Array, high: Array, context: Context) -> tuple[Array, Array]:
    if context.shared:
        return low.max(), high.min()
    return low, high
