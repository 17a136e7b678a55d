"""The time-changed CIR intensity of Gordy and Szerszen (2015): its law from date to date, and its exact prices.

Each public method checks its arguments, and then calls a compiled private one.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_array, as_floats, is_traced, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit.cds._model import grid_likelihood, schedule, survival
from jaxcredit.cds._model.discount import Rate, as_rate
from jaxcredit.cds._model.intensity_grid import FEWEST_NODES, MOST_NODES
from jaxcredit.cds._model.legs import Legs, unit_legs
from jaxcredit.cds._model.local_moments import VARIANCE_FLOOR, LocalMoments
from jaxcredit.inference.internal_kernels import Power, Real, parameter
from jaxcredit.processes.internal import business_clock

PAPER_MATURITIES = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0)

_LONGEST_CONTRACT = 40.25  # years: the longest tenor, and up to a quarter more to its standard date
_GRID_NODES = 512  # of the likelihood: twice the default of `fit`, whose grid is placed anew as it goes
_HIGHEST_ORDER = 20  # of the paper's series, which diverges
_NEWTON_STEPS = 25  # for an implied intensity. A fixed number, so that vmap keeps all spreads in step
_LOG_SPREAD_ROUNDING = 1e-12  # by which a spread may fall short of the lowest possible one


class Simulated(NamedTuple):
    """Simulated CDS quotes, with the states behind them.

    Attributes:
        spreads: Par spreads as decimals, one row a date and one column a maturity.
        intensity: Each date's default intensity in business time, a year. Prices take a negative one as zero.
        clock: The business time since the date before, in years.
    """

    spreads: Float[Array, "time maturity"]
    intensity: Float[Array, " time"]
    clock: Float[Array, " time"]


class ContractTerms(NamedTuple):
    maturity: Array
    rate: Rate
    recovery: Array
    most_coupons: int  # a plain number, since it sets the shapes of compiled code


class TimeChangedCIR(eqx.Module):
    """The model of Gordy and Szerszen (2015): a CIR default intensity h that runs on a random business clock.

    In business time, dh = (μ − κ h) dt + σ √h dW. In a calendar step of Δ years the business time χ passes. It is
    inverse Gaussian, with mean Δ and variance Δ / α. From one date to the next (the paper's equations 6 to 8):

        h′ = h + (μ − κᴾ h) χ + σ √(max(h, ε) χ) · N(0, 1)
        log quote = log par spread at max(h, 0) + ζ · N(0, 1)

    The floor ε is 0.00001. In the methods, times, maturities and intensities broadcast against each other.

    Attributes:
        mu: μ, the drift at zero intensity. Positive.
        kappa_p: κᴾ, the speed of mean reversion in the real world, a year. Positive.
        kappa_q: κ in prices, a year. Of either sign; a negative one makes curves rise.
        sigma: σ, the volatility. Positive.
        alpha: α, the precision of the clock. The lower, the burstier; infinity gives plain CIR.
        noise: ζ, the standard deviation of a log quote around the model's.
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
            if name != "alpha":
                require(value, np.isfinite, f"{name} must be finite")
        for name in ("mu", "kappa_p", "sigma", "alpha"):
            require(getattr(self, name), lambda x: x > 0, f"{name} must be positive")
        require(self.noise, lambda x: x >= 0, "noise must not be negative")

    def survival(self, time: ArrayLike, intensity: ArrayLike, *, order: int | None = None) -> Array:
        """The risk-neutral probability of no default.

        Args:
            time: The horizon, in calendar years.
            intensity: Today's, in business time, as a decimal a year.
            order: None for the exact value, or the order from 0 to 20 of the paper's series (its equation 3).

        Returns:
            The probabilities, in the shape that `time` and `intensity` broadcast to.
        """
        time = as_array(time, "time")
        require(time, lambda years: ~(years < 0), "time must not be negative")
        return 1 - self._default_probability(time, _as_intensity(intensity), _as_order(order))

    def calendar_intensity(self, intensity: ArrayLike) -> Array:
        """The rate of default in calendar time, which is the slope of the default probability at a horizon of zero.

        Args:
            intensity: In business time, as a decimal a year.

        Returns:
            Decimals a year, in the shape of `intensity`.
        """
        return self._calendar_intensity(_as_intensity(intensity))

    def legs(
        self,
        maturity: ArrayLike,
        intensity: ArrayLike,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        *,
        accrual: bool = False,
        order: int | None = None,
    ) -> Legs:
        """The present values of a contract's two sides.

        Args:
            maturity: In years, up to 40. Coupons fall every quarter back from it, so the first period may be short.
            intensity: Today's, in business time, as a decimal a year.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
            recovery: The share of the notional recovered on default.
            accrual: Whether the coupon accrued is paid on default. The paper leaves it out.
            order: None for exact survival probabilities, or the order from 0 to 20 of the paper's series.

        Returns:
            The `protection` leg, and the `premium` leg of a coupon of one a year, for a notional of one.
        """
        terms = _checked_terms(maturity, rate, recovery)
        return self._legs(terms, _as_intensity(intensity), accrual, _as_order(order))

    def par_spread(
        self,
        maturity: ArrayLike,
        intensity: ArrayLike,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        *,
        accrual: bool = False,
        order: int | None = None,
    ) -> Array:
        """The coupon at which a contract is worth nothing.

        Args:
            maturity: In years, up to 40. Coupons fall every quarter back from it, so the first period may be short.
            intensity: Today's, in business time, as a decimal a year.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
            recovery: The share of the notional recovered on default.
            accrual: Whether the coupon accrued is paid on default. The paper leaves it out.
            order: None for exact survival probabilities, or the order from 0 to 20 of the paper's series.

        Returns:
            Decimals a year (0.01 is 100 bp), in the shape that `maturity` and `intensity` broadcast to.
        """
        protection, premium = self.legs(maturity, intensity, rate, recovery, accrual=accrual, order=order)
        return protection / premium

    def implied_intensity(
        self,
        maturity: ArrayLike,
        spread: ArrayLike,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        *,
        accrual: bool = False,
    ) -> Array:
        """The intensity at which a contract has a given par spread.

        Args:
            maturity: In years, up to 40.
            spread: The par spread, as a decimal a year.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
            recovery: The share of the notional recovered on default.
            accrual: Whether the coupon accrued is paid on default. The paper leaves it out.

        Returns:
            Intensities in business time, as decimals a year.

        Raises:
            InputError: If a spread is below the model's at zero intensity. Inside compiled code that gives NaN.
        """
        terms = _checked_terms(maturity, rate, recovery)
        spreads = as_array(spread, "spread")
        intensity = self._implied_intensity(terms, spreads, accrual)
        if not is_traced(intensity) and (np.isnan(intensity) & ~np.isnan(spreads)).any():
            lowest = np.array2string(np.asarray(self.par_spread(maturity, 0.0, rate, recovery, accrual=accrual)))
            raise InputError(f"No intensity gives that spread: at zero intensity the par spread is already {lowest}.")
        return intensity

    def log_likelihood(
        self,
        spreads: ArrayLike,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        dt: ArrayLike = DAY,
        nodes: int = _GRID_NODES,
    ) -> Scalar:
        """The log-likelihood of some quotes, with the clock integrated out and the intensity summed over a grid.

        The first intensity is normal around the first quote over 1 − recovery, with that plus 10 bp as its standard
        deviation. The model and every argument but `nodes` may be traced.

        Args:
            spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
            maturities: The tenors, in years. Contracts end exactly after them.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, for every date.
            recovery: The share of the notional recovered on default.
            dt: The years from date to date.
            nodes: The size of the grid of intensities, from 32 to 4,096. The cost grows with its square.

        Returns:
            The log density of the log quotes of all the dates.

        Raises:
            InputError: If the model and the quotes call for over twice as many `nodes`. Inside compiled code that
                gives NaN.
        """
        return self.log_likelihood_terms(spreads, maturities, rate=rate, recovery=recovery, dt=dt, nodes=nodes).sum()

    def log_likelihood_terms(
        self,
        spreads: ArrayLike,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        dt: ArrayLike = DAY,
        nodes: int = _GRID_NODES,
    ) -> Float[Array, " time"]:
        """Each date's term of `log_likelihood`.

        Args:
            spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
            maturities: The tenors, in years. Contracts end exactly after them.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, for every date.
            recovery: The share of the notional recovered on default.
            dt: The years from date to date.
            nodes: The size of the grid of intensities, from 32 to 4,096. The cost grows with its square.

        Returns:
            For each date, the log density of its log quotes given the earlier ones; zero if it has none.

        Raises:
            InputError: If the model and the quotes call for over twice as many `nodes`. Inside compiled code that
                gives NaN.
        """
        require_whole(nodes, "nodes", FEWEST_NODES, 2 * MOST_NODES)
        require(self.noise, lambda noise: noise > 0, "Quotes have a density only if noise is positive")
        years = as_array(maturities, "maturities") if is_traced(maturities) else as_floats(maturities, "maturities")
        contracts = _checked_terms(years.reshape(-1), rate, recovery)
        quotes = _checked_quotes(spreads, len(contracts.maturity))
        gap = as_array(dt, "dt")
        if gap.ndim or contracts.recovery.ndim:
            raise InputError("dt and recovery must each be one number. jc.cds.quadrature_filter takes dated quotes.")
        require(gap, lambda years: (years > 0) & (years <= 1), "dt must be above 0, up to 1")

        terms, nodes_needed = grid_likelihood.log_likelihood_terms(self, quotes, contracts, gap, nodes)
        if not is_traced(nodes_needed) and float(nodes_needed) > grid_likelihood.MOST_COARSENING * nodes:
            raise InputError(
                f"At these parameters the quotes need about {float(nodes_needed):,.0f} nodes, and the grid has "
                f"{nodes:,}. Raise nodes, check noise and sigma, or use jc.cds.particle_filter."
            )
        return terms

    def simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        start: float | None = None,
        rate: Rate = 0.03,
        recovery: ArrayLike = 0.4,
        dt: float | None = None,
        dates: ArrayLike | None = None,
    ) -> Simulated:
        """Draw quotes from the law that the samplers and filters assume.

        Args:
            key: A JAX random key.
            length: The number of dates.
            maturities: The tenors, in years.
            start: The first intensity, in business time; by default its long-run mean μ / κᴾ.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`.
            recovery: The share of the notional recovered on default; one number, or one a date.
            dt: The years from date to date; by default from `dates`, or else 1/250.
            dates: If given, `length` dates. Contracts then end on the standard quarterly dates, as the analyses take
                dated quotes to. Otherwise they end exactly after their tenors.

        Returns:
            The `spreads` by date and maturity, with each date's `intensity` and `clock`.
        """
        require_whole(length, "length", 1)
        years: Array = maturities if is_traced(maturities) else np.atleast_1d(maturities)
        if dates is not None:
            given = len(np.atleast_1d(dates))
            if given != length:
                raise InputError(f"dates must have {length} entries, not {given}.")
            index = calendars.timestamps(calendars.as_dated(dates, "dates"))
            years = schedule.standard_coupons(index, np.asarray(years, dtype=float)).maturities()
            if dt is None and length > 1:
                dt = np.median(calendars.gaps_in_years(index))
        terms = _checked_terms(years, rate, recovery)
        first_intensity = None if start is None else as_array(start, "start")
        return self._simulate(key, length, terms, first_intensity, as_array(DAY if dt is None else dt, "dt"))

    def _local_moments(self, intensity: Array) -> LocalMoments:
        return LocalMoments(
            drift=self.mu - self.kappa_p * intensity,
            variance=self.sigma**2 * jnp.maximum(intensity, VARIANCE_FLOOR),
        )

    def _euler_step(self, intensity: Array, elapsed: Array, normal: Array) -> Array:
        """Equation 8, over the business time `elapsed`."""
        drift, variance = self._local_moments(intensity)
        return intensity + drift * elapsed + jnp.sqrt(variance * elapsed) * normal

    @cached_jit
    def _default_probability(self, time: Array, intensity: Array, order: int | None) -> Array:
        if order is None:
            return survival.exact_default(self, time, intensity)
        return survival.series_default(self, time, intensity, order)

    @cached_jit
    def _calendar_intensity(self, intensity: Array) -> Array:
        """The clock moves by jumps alone. So this is the sum, over their sizes, of rate × probability of default."""
        jump_sizes, jump_rates = business_clock.jump_quadrature(self.alpha)
        return (jump_rates * survival.business_default(self, jump_sizes, intensity[..., None])).sum(axis=-1)

    @cached_jit
    def _legs(self, terms: ContractTerms, intensity: Array, accrual: bool, order: int | None) -> Legs:
        def price_one(contract: tuple[Scalar, Scalar]) -> Legs:
            maturity, intensity = contract

            def default_probability(time: Array) -> Array:
                return self._default_probability(time, intensity, order)

            return unit_legs(default_probability, maturity, terms.rate, terms.most_coupons, accrual)

        maturities, intensities = jnp.broadcast_arrays(terms.maturity, intensity)
        flat = lax.map(price_one, (maturities.ravel(), intensities.ravel()))  # one at a time, to bound the memory
        return Legs(
            protection=(1 - terms.recovery) * flat.protection.reshape(maturities.shape),
            premium=flat.premium.reshape(maturities.shape),
        )

    @cached_jit
    def _implied_intensity(self, terms: ContractTerms, spread: Array, accrual: bool) -> Array:
        def log_spread(intensity: Array) -> Array:
            protection, premium = self._legs(terms, intensity, accrual, None)
            return jnp.log(protection / premium)

        def newton_step(_: int, intensity: Array) -> Array:
            value, slope = jax.jvp(log_spread, (intensity,), (jnp.ones_like(intensity),))
            return intensity + (jnp.log(spread) - value) / slope

        # The log spread is concave in the intensity but for extreme ones, so Newton's steps rise from zero to the root.
        zeros = jnp.zeros(jnp.broadcast_shapes(terms.maturity.shape, spread.shape, terms.recovery.shape))
        root = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton_step, zeros))
        root = newton_step(0, root)  # this last step carries the derivatives of the implicit function
        attainable = jnp.log(spread) >= log_spread(zeros) - _LOG_SPREAD_ROUNDING
        return jnp.where(attainable, jnp.where(root < 0, 0.0, root), jnp.nan)

    def _draw_path(self, key: PRNGKeyArray, length: int, start: Scalar, dt: Scalar) -> tuple[Array, Array]:
        """Each date's intensity, and the business time since the date before. The first date is given `dt`."""
        clock_key, shock_key = jr.split(key)
        elapsed = jax.vmap(business_clock.draw, (0, None, None))(jr.split(clock_key, length), dt, self.alpha)
        normals = jr.normal(shock_key, (length,))

        def step(intensity: Scalar, shocks: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            return self._euler_step(intensity, *shocks), intensity

        _, path = lax.scan(step, start, (elapsed, normals))
        return path, jnp.append(dt, elapsed[:-1])

    @cached_jit
    def _simulate(
        self, key: PRNGKeyArray, length: int, terms: ContractTerms, start: Scalar | None, dt: Scalar
    ) -> Simulated:
        path_key, noise_key = jr.split(key)
        if start is None:
            start = self.mu / self.kappa_p
        path, elapsed = self._draw_path(path_key, length, start, dt)

        if terms.recovery.ndim == 1:  # one a date
            terms = terms._replace(recovery=terms.recovery[:, None])
        protection, premium = self._legs(terms, jnp.maximum(path, 0)[:, None], False, None)
        pricing_errors = self.noise * jr.normal(noise_key, premium.shape)
        return Simulated(spreads=protection / premium * jnp.exp(pricing_errors), intensity=path, clock=elapsed)


def has_clock(model: TimeChangedCIR) -> bool:
    """False for plain CIR. Compiled kernels take this as their argument `clocked`."""
    return bool(np.isfinite(model.alpha))


def model_name(model: TimeChangedCIR) -> str:
    return "time-changed CIR" if has_clock(model) else "CIR"


@cached_jit
def exact_par_spreads(
    model: TimeChangedCIR, maturity: Array, intensity: Array, rate: Rate, recovery: Array, most_coupons: int
) -> Array:
    """`model.par_spread` without its checks. A fixed `most_coupons` lets all dates share one compiled program."""
    protection, premium = model._legs(ContractTerms(maturity, rate, recovery, most_coupons), intensity, False, None)
    return protection / premium


def require_recovery(recovery: ArrayLike) -> None:
    require(recovery, lambda shares: (shares >= 0) & (shares < 1), "recovery must be from 0 to below 1")


def _as_intensity(intensity: ArrayLike) -> Array:
    checked = as_array(intensity, "intensity")
    require(checked, lambda values: ~(values < 0), "intensity must not be negative")
    return checked


def _checked_quotes(spreads: ArrayLike, maturities: int) -> Float[Array, "time maturity"]:
    quotes = as_array(spreads, "spreads")
    if quotes.ndim == 1:
        quotes = quotes[:, None]
    if quotes.shape[1:] != (maturities,) or not len(quotes):
        raise InputError(
            f"spreads must have a row a date and a column for each of the {maturities} maturities, not shape "
            f"{quotes.shape}. Give the maturities after the spreads."
        )
    require(quotes, lambda values: ~(values <= 0) & ~np.isinf(values), "spreads must be positive, or NaN")
    require(quotes, lambda values: ~np.isnan(values).all(), "spreads must hold at least one quote")
    return quotes


def _as_order(order: int | None) -> int | None:
    if order is not None:
        require_whole(order, "order", 0, _HIGHEST_ORDER)
    return order


def _checked_terms(maturity: Array, rate: Rate, recovery: ArrayLike) -> ContractTerms:
    require(
        maturity, lambda years: (years > 0) & (years <= _LONGEST_CONTRACT), "maturity must be above 0, up to 40 years"
    )
    require_recovery(recovery)
    longest = _LONGEST_CONTRACT if is_traced(maturity) else float(np.max(maturity))
    return ContractTerms(
        maturity=as_array(maturity, "maturity"),
        rate=as_rate(rate),
        recovery=as_array(recovery, "recovery"),
        most_coupons=int(np.ceil(longest / schedule.QUARTER)),
    )
