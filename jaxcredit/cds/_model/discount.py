"""Discount curves for one date. Yields are continuously compounded decimals."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import as_array, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array


class Svensson(eqx.Module):
    """Svensson's yield curve.

    Attributes:
        betas: β₀ to β₃ in percent, as central banks publish them.
        taus: τ₁ and τ₂ in years. A τ₂ that is not positive means that there is no second hump.
    """

    betas: Float[Array, " 4"] = eqx.field(converter=as_array)
    taus: Float[Array, " 2"] = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        if (self.betas.shape, self.taus.shape) != ((4,), (2,)):
            raise InputError("A Svensson curve takes four betas and two taus.")
        require(self.taus, lambda taus: taus[0] > 0, "The first tau must be positive")

    def zero_yield(self, time: Any) -> Array:
        scaled = jnp.maximum(as_array(time, "time"), 1e-9)[..., None] / jnp.where(self.taus > 0, self.taus, 1.0)
        slope = -jnp.expm1(-scaled) / scaled
        humps = jnp.where(self.taus > 0, self.betas[2:] * (slope - jnp.exp(-scaled)), 0.0).sum(axis=-1)
        return (self.betas[0] + self.betas[1] * slope[..., 0] + humps) / 100


class ZeroCurve(eqx.Module):
    """Zero yields at increasing maturities in years, with flat forward rates between them and flat yields outside."""

    maturities: Float[Array, " node"] = eqx.field(converter=as_array)
    yields: Float[Array, " node"] = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        if self.maturities.ndim != 1 or self.maturities.shape != self.yields.shape:
            raise InputError("A ZeroCurve takes two lists of one length: maturities and yields.")
        require(
            self.maturities, lambda years: np.diff(years, prepend=0) > 0, "maturities must be positive and increase"
        )

    def zero_yield(self, time: Any) -> Array:
        inside = jnp.clip(as_array(time, "time"), self.maturities[0], self.maturities[-1])
        return jnp.interp(inside, self.maturities, self.maturities * self.yields) / inside


def as_rate(rate: Any) -> Any:
    """A curve as it is, or a flat rate as an array."""
    if isinstance(rate, Svensson | ZeroCurve):
        return rate
    rate = as_array(rate, "rate")
    require(rate, lambda values: abs(values) < 1, "rate must be a decimal, such as 0.03")
    if rate.ndim:
        raise InputError("rate must be one number, a Svensson curve or a ZeroCurve. Use vmap for many.")
    return rate


def zero_yield(rate: Any, time: Array) -> Array:
    return rate.zero_yield(time) if isinstance(rate, Svensson | ZeroCurve) else rate


def discount(rate: Any, time: Array) -> Array:
    return jnp.exp(-time * zero_yield(rate, time))
