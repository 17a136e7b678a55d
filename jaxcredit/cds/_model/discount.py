"""Discount curves for one date. Yields are continuously compounded decimals."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array

_SHORTEST_TIME = 1e-9  # years. Svensson's formula is 0 / 0 at time zero


class Svensson(eqx.Module):
    """The yield curve of Svensson (1994), in the form that central banks publish.

    At t years, with L(x) = (1 − exp(−x)) / x and M(x) = L(x) − exp(−x), the zero yield in percent is

        β₀ + β₁ L(t / τ₁) + β₂ M(t / τ₁) + β₃ M(t / τ₂)

    Attributes:
        betas: β₀ to β₃, in percent.
        taus: τ₁ and τ₂, in years. A τ₂ that is not positive means that there is no second hump.
    """

    betas: Float[Array, " 4"] = eqx.field(converter=as_array)
    taus: Float[Array, " 2"] = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        if self.betas.shape != (4,) or self.taus.shape != (2,):
            raise InputError("A Svensson curve takes four betas and two taus.")
        require(self.taus, lambda taus: taus[0] > 0, "The first tau must be positive")

    def zero_yield(self, time: ArrayLike) -> Array:
        """The curve's zero yields.

        Args:
            time: In years, of any shape.

        Returns:
            Continuously compounded yields as decimals, in the shape of `time`.
        """
        has_hump = self.taus > 0
        time = jnp.maximum(as_array(time, "time"), _SHORTEST_TIME)
        x = time[..., None] / jnp.where(has_hump, self.taus, 1.0)
        L = -jnp.expm1(-x) / x
        humps = jnp.where(has_hump, self.betas[2:] * (L - jnp.exp(-x)), 0.0).sum(axis=-1)
        return (self.betas[0] + self.betas[1] * L[..., 0] + humps) / 100


class ZeroCurve(eqx.Module):
    """Zero yields at some maturities, with flat forward rates between them and flat yields outside.

    Attributes:
        maturities: In years, positive and increasing.
        yields: The continuously compounded zero yield at each, as a decimal.
    """

    maturities: Float[Array, " node"] = eqx.field(converter=as_array)
    yields: Float[Array, " node"] = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        if self.maturities.ndim != 1 or self.maturities.shape != self.yields.shape:
            raise InputError("A ZeroCurve takes two lists of one length: maturities and yields.")
        require(
            self.maturities, lambda years: np.diff(years, prepend=0) > 0, "maturities must be positive and increase"
        )

    def zero_yield(self, time: ArrayLike) -> Array:
        """The curve's zero yields.

        Args:
            time: In years, of any shape.

        Returns:
            Continuously compounded yields as decimals, in the shape of `time`.
        """
        inside = jnp.clip(as_array(time, "time"), self.maturities[0], self.maturities[-1])
        return jnp.interp(inside, self.maturities, self.maturities * self.yields) / inside


Rate = float | Svensson | ZeroCurve  # what discounts on one date: a flat rate, or a curve


def as_rate(rate: Rate) -> Rate:
    """A curve as it is, or a flat rate as a checked array."""
    if isinstance(rate, Svensson | ZeroCurve):
        return rate
    flat_rate = as_array(rate, "rate")
    require(flat_rate, lambda values: abs(values) < 1, "rate must be a decimal, such as 0.03")
    if flat_rate.ndim:
        raise InputError("rate must be one number, a Svensson curve or a ZeroCurve. Use vmap for many.")
    return flat_rate


def zero_yield(rate: Rate, time: Array) -> Array:
    return rate.zero_yield(time) if isinstance(rate, Svensson | ZeroCurve) else rate


def discount_factor(rate: Rate, time: Array) -> Array:
    return jnp.exp(-time * zero_yield(rate, time))
