"""The time-changed CIR intensity (Gordy and Szerszen, FEDS 2015-002): its law and its prices."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_array, is_traced, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit.cds._model import schedule, survival
from jaxcredit.cds._model.discount import as_rate, discount
from jaxcredit.inference.internal_kernels import Power, Real, parameter
from jaxcredit.processes.internal import business_clock

VARIANCE_FLOOR = 1e-5  # ε, as an intensity: a tenth of a basis point
PAPER_MATURITIES = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0)
LONGEST_CONTRACT = 40.25


class Legs(NamedTuple):
    """The values of a contract's two sides, for a notional of one."""

    protection: Array
    premium: Array  # of a coupon of one a year


class Simulated(NamedTuple):
    spreads: Float[Array, "time maturity"]
    intensity: Float[Array, " time"]  # in business time; prices take it as zero where it is negative
    clock: Float[Array, " time"]  # the business time since the date before


class TimeChangedCIR(eqx.Module):
    """A default intensity dλ = (μ − κλ) dt + σ√λ dW that runs on a random business clock.

    From date to date, with χ the business time that passes in a calendar step Δ (equations 6 to 8):

        χ ~ IG(Δ, αΔ²),   h′ = h + (μ − κᴾ h) χ + σ √(max(h, ε) χ) · N(0, 1),
        log spread = log par spread at max(h, 0) + ζ · N(0, 1)

    Times, maturities and intensities broadcast against each other in the methods.

    Attributes:
        mu: μ, the drift at zero.
        kappa_p: κ in the real world.
        kappa_q: κ in prices, of either sign.
        sigma: σ.
        alpha: α, the precision of the clock. Infinity gives plain CIR.
        noise: ζ.
    """

    mu: Scalar = parameter(Power(0.0, 1e-7, 10.0))
    kappa_p: Scalar = parameter(Power(1.0, 1e-4, 50.0))
    kappa_q: Scalar = parameter(Real())
    sigma: Scalar = parameter(Power(0.0, 1e-3, 10.0))
    alpha: Scalar = parameter(Power(0.0, 0.05, 1e5))
    noise: Scalar = parameter(Power(0.0, 1e-4, 5.0))

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or value.ndim:
                raise InputError(f"{name} must be one number. Use vmap for many models.")
            require(value, lambda x, name=name: np.isfinite(x) | (name == "alpha"), f"{name} must be finite")  # type: ignore[misc]
        for name in ("mu", "kappa_p", "sigma", "alpha"):
            require(getattr(self, name), lambda x: x > 0, f"{name} must be positive")
        require(self.noise, lambda x: x >= 0, "noise must not be negative")

    def survival(self, time: Any, intensity: Any, *, order: int | None = None) -> Array:
        """The risk-neutral probability of surviving a calendar time: exact, or the paper's series (3) to `order`."""
        time = as_array(time, "time")
        require(time, lambda years: ~(years < 0), "time must not be negative")
        return 1 - self._default(time, _as_intensity(intensity), _as_order(order))

    def calendar_intensity(self, intensity: Any) -> Array:
        """The default intensity in calendar time, given that in business time."""
        return self._calendar_intensity(_as_intensity(intensity))

    def legs(
        self,
        maturity: Any,
        intensity: Any,
        rate: Any = 0.03,
        recovery: Any = 0.4,
        *,
        accrual: bool = False,
        order: int | None = None,
    ) -> Legs:
        """Both legs. Coupons fall every quarter back from `maturity`, so the first period may be short.

        Args:
            maturity: In years, up to 40.
            intensity: In business time.
            rate: A flat rate, a `Svensson` curve or a `ZeroCurve`.
            recovery: The share of the notional recovered on default.
            accrual: Whether the coupon accrued is paid on default. The paper leaves it out.
            order: As for `survival`.
        """
        maturity, quarters, rate, recovery = _as_contract(maturity, rate, recovery)
        return self._legs(maturity, _as_intensity(intensity), rate, recovery, quarters, accrual, _as_order(order))

    def par_spread(
        self,
        maturity: Any,
        intensity: Any,
        rate: Any = 0.03,
        recovery: Any = 0.4,
        *,
        accrual: bool = False,
        order: int | None = None,
    ) -> Array:
        """The coupon, as a decimal a year, that makes the two `legs` equal."""
        protection, premium = self.legs(maturity, intensity, rate, recovery, accrual=accrual, order=order)
        return protection / premium

    def implied_intensity(
        self, maturity: Any, spread: Any, rate: Any = 0.03, recovery: Any = 0.4, *, accrual: bool = False
    ) -> Array:
        """The business-time intensity that gives a par spread.

        A spread below that at zero intensity has none: it raises an error, or gives NaN inside compiled code.
        """
        maturity, quarters, rate, recovery = _as_contract(maturity, rate, recovery)
        spread = as_array(spread, "spread")
        found = self._implied(maturity, spread, rate, recovery, quarters, accrual)
        if not is_traced(found) and (np.isnan(found) & ~np.isnan(spread)).any():
            least = np.array2string(np.asarray(self.par_spread(maturity, 0.0, rate, recovery, accrual=accrual)))
            raise InputError(f"No intensity gives that spread: at zero intensity the par spread is already {least}.")
        return found

    def simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        maturities: Any = PAPER_MATURITIES,
        *,
        start: Any = None,
        rate: Any = 0.03,
        recovery: Any = 0.4,
        dt: Any = None,
        dates: Any = None,
    ) -> Simulated:
        """Draw from the law that the samplers and filters assume, from the intensity `start` (by default μ / κᴾ).

        With `dates`, contracts mature on the standard quarterly dates, as they are taken to in dated quotes.
        `dt` is the years a step: by default from the dates, or 1/250.
        """
        require_whole(length, "length", 1)
        years = np.atleast_1d(maturities) if not is_traced(maturities) else maturities
        if dates is not None:
            if len(dates) != length:
                raise InputError(f"dates must have {length} entries, not {len(dates)}.")
            index = calendars.timestamps(calendars.as_dated(dates, "dates"))
            years = schedule.actual_maturities(index, np.asarray(years, dtype=float))
            dt = np.median(calendars.gaps_in_years(index)) if dt is None and length > 1 else dt
        dt = DAY if dt is None else dt
        years, quarters, rate, recovery = _as_contract(years, rate, recovery)
        start = None if start is None else as_array(start, "start")
        return self._simulate(key, length, years, start, rate, recovery, as_array(dt, "dt"), quarters)

    def _local(self, intensity: Array) -> tuple[Array, Array]:
        """The drift and the variance for each unit of business time."""
        return self.mu - self.kappa_p * intensity, self.sigma**2 * jnp.maximum(intensity, VARIANCE_FLOOR)

    @cached_jit
    def _default(self, time: Array, intensity: Array, order: int | None) -> Array:
        if order is None:
            return survival.exact_default(self, time, intensity)
        return survival.series_default(self, time, intensity, order)

    @cached_jit
    def _calendar_intensity(self, intensity: Array) -> Array:
        sizes, rates = business_clock.jump_quadrature(self.alpha)
        return (rates * survival.business_default(self, sizes, intensity[..., None])).sum(axis=-1)

    @cached_jit
    def _legs(
        self,
        maturity: Array,
        intensity: Array,
        rate: Any,
        recovery: Array,
        quarters: int,
        accrual: bool,
        order: int | None,
    ) -> Legs:
        def one(maturity: Scalar, intensity: Scalar) -> tuple[Scalar, Scalar]:
            ends = jnp.maximum(maturity - schedule.QUARTER * np.arange(quarters), 0.0)
            periods = jnp.minimum(ends, schedule.QUARTER)
            accrued = periods[:, None] * schedule.GAUSS_NODES
            times = (ends - periods)[:, None] + accrued
            density = jax.jvp(lambda s: self._default(s, intensity, order), (times,), (jnp.ones_like(times),))[1]
            defaults = periods[:, None] * schedule.GAUSS_WEIGHTS * discount(rate, times) * density
            coupons = periods * discount(rate, ends) * (1 - self._default(ends, intensity, order))
            return defaults.sum(), coupons.sum() + ((defaults * accrued).sum() if accrual else 0.0)

        maturity, intensity = jnp.broadcast_arrays(maturity, intensity)
        legs = lax.map(lambda pair: one(*pair), (maturity.ravel(), intensity.ravel()))
        return Legs((1 - recovery) * legs[0].reshape(maturity.shape), legs[1].reshape(maturity.shape))

    @cached_jit
    def _implied(
        self, maturity: Array, spread: Array, rate: Any, recovery: Array, quarters: int, accrual: bool
    ) -> Array:
        def log_spread(intensity: Array) -> Array:
            protection, premium = self._legs(maturity, intensity, rate, recovery, quarters, accrual, None)
            return jnp.log(protection / premium)

        def newton(_: int, intensity: Array) -> Array:
            value, slope = jax.jvp(log_spread, (intensity,), (jnp.ones_like(intensity),))
            return intensity + (jnp.log(spread) - value) / slope

        # The log spread is concave in the intensity but for extreme ones, so Newton's steps rise from zero to the root.
        zeros = jnp.zeros(jnp.broadcast_shapes(maturity.shape, spread.shape, recovery.shape))
        found = newton(0, lax.stop_gradient(lax.fori_loop(0, 25, newton, zeros)))
        return jnp.where(jnp.log(spread) >= log_spread(zeros) - 1e-12, jnp.where(found < 0, 0.0, found), jnp.nan)

    def _path(self, key: PRNGKeyArray, length: int, start: Scalar, dt: Scalar) -> tuple[Array, Array]:
        clock_key, shock_key = jr.split(key)
        elapsed = jax.vmap(business_clock.draw, (0, None, None))(jr.split(clock_key, length), dt, self.alpha)

        def step(intensity: Scalar, date: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            drift, variance = self._local(intensity)
            return intensity + drift * date[0] + jnp.sqrt(variance * date[0]) * date[1], intensity

        return lax.scan(step, start, (elapsed, jr.normal(shock_key, (length,))))[1], jnp.append(dt, elapsed[:-1])

    @cached_jit
    def _simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        years: Array,
        start: Scalar | None,
        rate: Any,
        recovery: Array,
        dt: Scalar,
        quarters: int,
    ) -> Simulated:
        path_key, noise_key = jr.split(key)
        intensity, elapsed = self._path(path_key, length, self.mu / self.kappa_p if start is None else start, dt)
        recovery = recovery[:, None] if recovery.ndim == 1 else recovery
        protection, premium = self._legs(
            years, jnp.maximum(intensity, 0)[:, None], rate, recovery, quarters, False, None
        )
        return Simulated(
            protection / premium * jnp.exp(self.noise * jr.normal(noise_key, premium.shape)), intensity, elapsed
        )


def _as_intensity(intensity: Any) -> Array:
    intensity = as_array(intensity, "intensity")
    require(intensity, lambda values: ~(values < 0), "intensity must not be negative")
    return intensity


def _as_order(order: int | None) -> int | None:
    if order is not None:
        require_whole(order, "order", 0, 20)
    return order


def _as_contract(maturity: Any, rate: Any, recovery: Any) -> tuple[Array, int, Any, Array]:
    """The maturity, a bound on its number of coupons, the rate and the recovery."""
    require(
        maturity, lambda years: (years > 0) & (years <= LONGEST_CONTRACT), "maturity must be above 0, up to 40 years"
    )
    require(recovery, lambda shares: (shares >= 0) & (shares < 1), "recovery must be from 0 to below 1")
    longest = LONGEST_CONTRACT if is_traced(maturity) else float(np.max(maturity))
    return as_array(maturity, "maturity"), int(np.ceil(longest * 4)), as_rate(rate), as_array(recovery, "recovery")
