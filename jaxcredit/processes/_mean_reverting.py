"""The public Vasicek and CIR classes. They check and broadcast arguments; `_vasicek` and `_cir` hold the formulas."""

from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, as_years, require, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.processes import _cir, _vasicek
from jaxcredit.processes._affine import FOREVER, Step


class MeanReverting(eqx.Module):
    """A process x that is pulled toward `theta` at the speed `kappa`. Parameters, states and times broadcast."""

    theta: Array = eqx.field(converter=as_array)
    kappa: Array = eqx.field(converter=as_array)
    sigma: Array = eqx.field(converter=as_array)
    _formulas: ClassVar[ModuleType]
    _is_nonnegative: ClassVar[bool]

    def __check_init__(self) -> None:
        require(self.theta, np.isfinite, "theta must be finite")
        require(self.kappa, _is_positive, "kappa must be positive")
        require(self.sigma, _is_positive, "sigma must be positive")
        if self._is_nonnegative:
            require(self.theta, _is_positive, "theta must be positive")

    def step(self, dt: ArrayLike) -> Step:
        """The exact mean and variance of the process one step ahead, as linear functions of its current value x.

        Args:
            dt: The length of the step, in years: a number or an array, not negative.

        Returns:
            A named tuple of `shift`, `decay`, `variance` and `variance_slope`. After the step the mean is
            `shift + decay * x`, and the variance is `variance + variance_slope * x`.
        """
        return self._formulas.step(as_years(dt, "dt"), self.theta, self.kappa, self.sigma)

    def stationary_variance(self) -> Array:
        """The variance of x in the long run, when its mean is `theta`.

        Returns:
            sigma² / (2 kappa) for a Vasicek process, and theta sigma² / (2 kappa) for a CIR process.
        """
        return self._formulas.stationary_variance(self.theta, self.kappa, self.sigma)

    def survival(self, time: ArrayLike, start: ArrayLike) -> Array:
        """The probability of no default by `time`, if x is a default intensity.

            E exp(−∫ x(s) ds),   with the integral from 0 to time, and x(0) = start

        If x is a short rate, this is the price of a zero-coupon bond that pays 1. The expectation is under the
        process's own parameters, with no risk premium. A Vasicek process can go below zero, so its result can exceed 1.

        Args:
            time: The horizon in years: a number or an array, not negative.
            start: The value of x today, as a decimal rate per year (0.01 is 100 bp): a number or an array.

        Returns:
            The expectation, in the shape to which `time`, `start` and the parameters broadcast.
        """
        bond = self._formulas.bond(as_years(time, "time"), self.kappa * self.theta, self.kappa, self.sigma)
        return jnp.exp(bond.constant - bond.loading * self._checked_start(start))

    def draw(self, key: PRNGKeyArray, start: ArrayLike, dt: ArrayLike) -> Array:
        """Draw the value of the process after one step, from its exact law.

        A Vasicek draw is normal, and is smooth at a fixed key. A CIR draw is a scaled noncentral χ², which passes
        through a Poisson count, so differences at one key mislead. Its derivative allows for the count, and is
        unbiased: its mean over keys is the derivative of the mean. A second derivative is refused.

        Args:
            key: A JAX random key.
            start: The value before the step: a number or an array. For a CIR process it must not be negative.
            dt: The length of the step, in years: a number or an array. A step of zero returns `start`.

        Returns:
            Independent draws, in the shape to which `start`, `dt` and the parameters broadcast.
        """
        return self._draw(key, self._checked_start(start), as_years(dt, "dt"))

    def simulate(
        self, key: PRNGKeyArray, length: int, dt: ArrayLike, start: ArrayLike | None = None
    ) -> Float[Array, "time ..."]:
        """Draw a path. Each step comes from its exact law, so there is no discretisation error.

        Args:
            key: A JAX random key.
            length: The number of dates, counting the first.
            dt: The years between dates: one number, or the `length - 1` gaps.
            start: The value at the first date. By default it is drawn from the stationary law.

        Returns:
            The path, with dates along the first axis. If `start` or the parameters are arrays, further axes hold an
            independent path for each of their entries.
        """
        require_whole(length, "length", 1)
        gaps = as_years(dt, "dt")
        if gaps.shape not in ((), (length - 1,)):
            raise InputError(f"dt must be one number or the {length - 1} gaps between dates, not shape {gaps.shape}.")

        start_key, path_key = jr.split(key)
        first = self._draw(start_key, self.theta, FOREVER) if start is None else self._checked_start(start)
        shape = jnp.broadcast_shapes(first.shape, self.theta.shape, self.kappa.shape, self.sigma.shape)
        first = jnp.broadcast_to(first, shape)

        def advance(value: Array, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
            step_key, gap = inputs
            next_value = self._draw(step_key, value, gap)
            return next_value, next_value

        _, later = lax.scan(advance, first, (jr.split(path_key, length - 1), jnp.broadcast_to(gaps, length - 1)))
        return jnp.concatenate([first[None], later])

    def _checked_start(self, start: ArrayLike) -> Array:
        values = as_array(start, "start")
        if self._is_nonnegative:
            require(values, lambda x: x >= 0, "A CIR process cannot start below zero")
        return values

    @jax.jit
    def _draw(self, key: PRNGKeyArray, start: Array, dt: Array) -> Array:
        """The formulas draw one number from one key, so they are mapped over the flattened arguments."""
        positive_dt = jnp.where(dt > 0, dt, 1.0)  # a step of zero would divide by zero; its draw is not used
        arguments = jnp.broadcast_arrays(start, positive_dt, self.theta, self.kappa, self.sigma)
        shape = arguments[0].shape
        keys = jr.split(key, arguments[0].size)
        draws = jax.vmap(self._formulas.draw)(keys, *(argument.ravel() for argument in arguments))
        return jnp.where(dt > 0, draws.reshape(shape), start)


def _is_positive(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


class Vasicek(MeanReverting):
    """The Vasicek, or Ornstein-Uhlenbeck, process: mean-reverting, with normal shocks of a constant size.

        dx = kappa (theta − x) dt + sigma dW

    Time is in years, and W is a Brownian motion. The process can go below zero. Each parameter is a number or an array.
    Arrays broadcast against each other, and against the states and times that the methods take.

    Attributes:
        theta: The long-run mean, in the units of x.
        kappa: The speed of mean reversion, per year. It is positive. A shock's half-life is log(2) / kappa years.
        sigma: The volatility, in units of x per square root of a year. It is positive.
    """

    _formulas: ClassVar[ModuleType] = _vasicek
    _is_nonnegative: ClassVar[bool] = False


class CIR(MeanReverting):
    """The Cox-Ingersoll-Ross process: mean-reverting, with shocks that shrink near zero, so that it never goes below.

        dx = kappa (theta − x) dt + sigma √x dW

    Time is in years, and W is a Brownian motion. The process can touch zero if 2 kappa theta < sigma², that is, if
    Feller's condition fails; every method holds then too. Each parameter is a number or an array. Arrays broadcast
    against each other, and against the states and times that the methods take.

    Attributes:
        theta: The long-run mean, in the units of x. It is positive.
        kappa: The speed of mean reversion, per year. It is positive. A shock's half-life is log(2) / kappa years.
        sigma: The volatility's scale: over a short time dt the variance of x is sigma² x dt. It is positive.
    """

    _formulas: ClassVar[ModuleType] = _cir
    _is_nonnegative: ClassVar[bool] = True
