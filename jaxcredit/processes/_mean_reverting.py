"""Vasicek and CIR processes as modules."""

from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import as_array, as_years, require, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.processes import _cir, _vasicek
from jaxcredit.processes._affine import FOREVER, Step


class MeanReverting(eqx.Module):
    """A process that is pulled toward `theta` at the speed `kappa`. Parameters, states and times broadcast."""

    theta: Array = eqx.field(converter=as_array)
    kappa: Array = eqx.field(converter=as_array)
    sigma: Array = eqx.field(converter=as_array)
    _law: ClassVar[ModuleType]

    def __check_init__(self) -> None:
        require(self.theta, np.isfinite, "theta must be finite")
        for name in ("kappa", "sigma", *(["theta"] if self._law is _cir else [])):
            require(getattr(self, name), lambda x: np.isfinite(x) & (x > 0), f"{name} must be positive")

    def step(self, dt: Any) -> Step:
        """After `dt` years from x, the mean is `shift + decay * x` and the variance `variance + variance_slope * x`."""
        return self._law.step(as_years(dt, "dt"), self.theta, self.kappa, self.sigma)

    def stationary_variance(self) -> Array:
        return self._law.stationary_variance(self.theta, self.kappa, self.sigma)

    def survival(self, time: Any, start: Any) -> Array:
        """E exp(−∫x ds): a survival probability if x is an intensity, and a bond's price if it is a short rate."""
        constant, loading = self._law.bond(as_years(time, "time"), self.kappa * self.theta, self.kappa, self.sigma)
        return jnp.exp(constant - loading * self._state(start))

    def draw(self, key: PRNGKeyArray, start: Any, dt: Any) -> Array:
        """An exact draw after `dt` years. CIR's has no exact derivative, since it passes through a Poisson count."""
        return self._draw(key, self._state(start), as_years(dt, "dt"))

    def simulate(self, key: PRNGKeyArray, length: int, dt: Any, start: Any = None) -> Array:
        """An exact path from `start`, or from the stationary law. `dt` is one number, or the gaps between dates."""
        require_whole(length, "length", 1)
        if (gaps := as_years(dt, "dt")).shape not in ((), (length - 1,)):
            raise InputError(f"dt must be one number or the {length - 1} gaps between dates, not shape {gaps.shape}.")
        first_key, key = jr.split(key)
        first = self._draw(first_key, self.theta, FOREVER) if start is None else self._state(start)
        first = jnp.broadcast_arrays(first, self.theta, self.kappa, self.sigma)[0]
        dates = (jr.split(key, length - 1), jnp.broadcast_to(gaps, length - 1))
        rest = lax.scan(lambda state, date: (self._draw(date[0], state, date[1]),) * 2, first, dates)[1]
        return jnp.concatenate([first[None], rest])

    def _state(self, start: Any) -> Array:
        start = as_array(start, "start")
        require(start, lambda x: (x >= 0) | (self._law is not _cir), "A CIR process cannot start below zero")
        return start

    @jax.jit
    def _draw(self, key: PRNGKeyArray, start: Array, dt: Array) -> Array:
        parts = jnp.broadcast_arrays(start, jnp.where(dt > 0, dt, 1.0), self.theta, self.kappa, self.sigma)
        drawn = jax.vmap(self._law.draw)(jr.split(key, parts[0].size), *(part.ravel() for part in parts))
        return jnp.where(dt > 0, drawn.reshape(parts[0].shape), start)


class Vasicek(MeanReverting):
    """dx = kappa (theta − x) dt + sigma dW, with time in years."""

    _law: ClassVar[ModuleType] = _vasicek


class CIR(MeanReverting):
    """dx = kappa (theta − x) dt + sigma √x dW, with time in years."""

    _law: ClassVar[ModuleType] = _cir
