"""Sums and products of numbers that are too small for a float, and may be exactly zero.

Logarithms would do for the values. But log 0 has no derivative, whereas a probability of zero does.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxcredit._base.types import Array

# Only a zero can have a scale far above that of a sum that it is in. The sum's relative derivative in that zero is then
# beyond 10⁶⁰, and is held there, so that a Hessian's products of four such factors stay finite and 0 × ∞ cannot arise.
_LARGEST_LOG_FACTOR = 140.0
_MANTISSA_BITS = 52  # of a float64. The exponent's bits lie above them
_EXPONENT_BIAS = 1023


def binary_exponent(values: Array) -> Array:
    """⌊log₂ x⌋ for a positive float64 x, read from its bits."""
    return (lax.bitcast_convert_type(values, jnp.int64) >> _MANTISSA_BITS) - _EXPONENT_BIAS


def power_of_two(exponent: Array) -> Array:
    """2ᵏ for a whole k from −1022 to 1023, written as its bits."""
    return lax.bitcast_convert_type((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


class Scaled(eqx.Module):
    """An array of numbers x ≥ 0, each held as x = unit × exp(log_scale).

    The unit is about 1, or exactly 0, and carries all the derivatives. The scale is a constant to autodiff.
    """

    unit: Array
    log_scale: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        scale = lax.stop_gradient(jnp.where(values > 0, values, 1.0))
        return cls(values / scale, jnp.log(scale))

    @classmethod
    def exp(cls, logs: Array) -> Self:
        log_scale = lax.stop_gradient(jnp.where(logs == -jnp.inf, 0.0, logs))
        return cls(jnp.exp(logs - log_scale), log_scale)

    @property
    def ndim(self) -> int:
        return self.unit.ndim

    @property
    def T(self) -> "Scaled":
        return Scaled(self.unit.T, self.log_scale.T)

    def __getitem__(self, index: Any) -> "Scaled":
        return Scaled(self.unit[index], self.log_scale[index])

    def __mul__(self, other: "Scaled") -> "Scaled":
        return Scaled(self.unit * other.unit, self.log_scale + other.log_scale)

    def __matmul__(self, matrix: "Scaled") -> "Scaled":
        return (self[:, None] * matrix).sum(axis=0)

    def sum(self, axis: int | None = None) -> "Scaled":
        """The sum, taken at the scale of its largest term that is not zero; or of its largest, if all are zero."""
        largest = jnp.where(self.unit > 0, self.log_scale, -jnp.inf).max(axis, keepdims=True)
        largest = jnp.where(largest == -jnp.inf, self.log_scale.max(axis, keepdims=True), largest)
        total = Scaled.of(Scaled(self.unit, self.log_scale - largest).to_floats().sum(axis))
        return Scaled(total.unit, total.log_scale + largest.squeeze(axis))

    def to_floats(self) -> Array:
        return self.unit * jnp.exp(jnp.minimum(self.log_scale, _LARGEST_LOG_FACTOR))
