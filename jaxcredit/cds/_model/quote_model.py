"""A model of CDS quotes as they are: the time-changed intensity, with errors that persist and scales that change.

This file has the parameters, the public methods and the loops over dates. `quote_steps` has the work of one date.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, as_floats, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit._curves.error_model import ROUNDED_QUOTES, CurveErrors, extension
from jaxcredit._curves.filter_types import FilterOutput, FilterState
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.cds._model import default_table, quote_steps, schedule
from jaxcredit.cds._model.discount import Rate, as_rate, zero_yield
from jaxcredit.cds._model.intensity import PAPER_MATURITIES, Simulated, TimeChangedCIR
from jaxcredit.cds._model.quote_steps import HiddenState, PreparedModel, PricingFrame, QuoteDate
from jaxcredit.inference.internal_kernels import Interval, Power, parameter
from jaxcredit.numerics.padding import masked_scan
from jaxcredit.numerics.refusal import refuse_derivative

# The top of the default table where the quotes may be traced, and so cannot set it: an expected life of ten weeks.
_HIGHEST_INTENSITY = 5.0


class FilteredQuotes(NamedTuple):
    """The quote model's filtered states. Each date's use the quotes up to and including it.

    Attributes:
        intensity: By date, the mean default intensity in business time, a year. Prices take a negative one as zero.
        speed: By date, the speed of the clock that is expected for the next date; 1 is usual.
        error_scale: By date, the scale of the pricing errors' next shock, over its usual scale.
        stale: By date, the probability that the curve was only a repeat of the one before.
        log_likelihood: Of the log quotes of all dates after the first, given the first.
    """

    intensity: Float[Array, " time"]
    speed: Float[Array, " time"]
    error_scale: Float[Array, " time"]
    stale: Float[Array, " time"]
    log_likelihood: Scalar


class QuoteFilterRun(NamedTuple):
    last: FilterState  # after the last date
    outputs: FilterOutput  # by date


class _PaperParameters(eqx.Module):
    """`TimeChangedCIR`'s parameters, with bounds of their own. As a base class they come first, and by position."""

    mu: Scalar = parameter(Power(0.0, 1e-6, 10.0))
    kappa_p: Scalar = parameter(Power(0.0, 1e-3, 50.0))
    kappa_q: Scalar = parameter(Interval(-1.5, 2.5))
    sigma: Scalar = parameter(Power(0.0, 2e-3, 5.0))
    alpha: Scalar = parameter(Power(0.0, 1.0, 1e5))
    noise: Scalar = parameter(Power(0.0, 1e-5, 5.0))


class QuoteModel(CurveErrors, _PaperParameters):
    """CDS quotes around the prices of a time-changed CIR intensity h, with errors that persist.

    Let Δ be the years between dates, s the clock's present speed, and τ the inverse Gaussian number of business days
    in a day, of mean 1 and variance 1 / (α Δ). With a prime for the next date:

        h′ = h + (μ / κᴾ − h) (1 − exp(−κᴾ Δ s)) + skew · √v (τ − 1) + √(v τ) · shock,   v = σ² max(h, ε) Δ s
        e′ = persistence · e + momentum · (the last innovation in the curve's level) + u
        log quotes = log par spreads at max(h, 0) + e + white noise

    The floor ε is 0.00001. The shock, of variance 1, is jointly Student's t with u and the white noise. Quotes are
    rounded to a tick, and with some probability a whole curve is stale: it repeats the last one, and nothing moves.

    Four things follow the past innovations: the scale of u and the white noise, their shape across maturities, the
    speed s, and the probability of a stale curve. For each, a response says how strongly, and a memory how much of a
    departure from the usual value is left after one date.

    The first six parameters may be given by position. The others are given by keyword, and are off at their default of
    zero. With all of them off this is the paper's model, `TimeChangedCIR`, except that its mean reversion is taken
    over calendar time.

    Attributes:
        mu: μ, the intensity's drift at zero. Positive.
        kappa_p: κᴾ, its speed of mean reversion in the real world, a year. Positive.
        kappa_q: Its speed of mean reversion in prices, a year. Of either sign.
        sigma: σ, its volatility. Positive.
        alpha: α, the precision of the clock. The lower, the burstier; infinity turns the bursts off.
        noise: The usual scale of u at five years, in logs: 0.01 is about 1% of the quote.
        persistence: The share of an error that is left on the next date, from 0 to 1.
        correlation: The usual correlation of u between a maturity and its double, from 0 to below 1.
        white: The white noise's usual scale, as a multiple of the usual scale of u.
        momentum: The share of an innovation in the curve's level that comes again on the next date, from −1 to 1.
        tail: One over Student's degrees of freedom, from 0 (normal) to 0.499.
        scale_response: How strongly the common scale of u and the white noise follows the innovations; 0 or more.
        scale_memory: The memory of that scale, from 0 to below 1.
        shape_response: How strongly the covariance of u across maturities follows them, from 0 to below 1.
        white_response: How strongly each maturity's white noise follows them, from 0 to below 1.
        shape_memory: The memory of that covariance and of the white noise, from 0 to below 1.
        clock_response: How strongly the speed s follows the innovations, from 0 to below 1.
        clock_memory: The memory of that speed, from 0 to below 1.
        staleness: The usual probability of a stale curve, from 0 to below 1.
        stale_response: How far that probability moves toward each date's evidence of a repeat, from 0 to below 1.
        stale_memory: The memory of that probability, from 0 to below 1.
        tilt: The usual scale of u at T years is `noise` times (T / 5) to this power.
        skew: Positive if a fast clock tends to raise the intensity.
    """

    tilt: Scalar = extension(Interval(-2.0, 2.0))
    skew: Scalar = extension(Interval(-1.0, 1.0))

    def __check_init__(self) -> None:
        self.intensity_model()  # which checks the first six parameters
        require(self.noise, lambda x: x > 0, "noise must be positive")
        require(self.tilt + self.skew, lambda x: np.isfinite(x) & (x.ndim == 0), "tilt and skew must be single numbers")

    def intensity_model(self) -> TimeChangedCIR:
        """The part of the model that prices contracts.

        Returns:
            The paper's model with this one's first six parameters.
        """
        return TimeChangedCIR(
            mu=self.mu, kappa_p=self.kappa_p, kappa_q=self.kappa_q, sigma=self.sigma, alpha=self.alpha, noise=self.noise
        )

    def log_likelihood(
        self,
        spreads: ArrayLike,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        rate: Rate = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> Scalar:
        """The log-likelihood of some quotes. The model and `spreads` may be traced; the other arguments may not.

        Args:
            spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
            maturities: The tenors in years, in whole quarters. Contracts end exactly after them.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, for every date.
            recovery: The share of the notional recovered on default.
            dt: The years from date to date.
            tick: What the quotes are rounded to, as a decimal. It is never taken to be finer than 0.01 bp.

        Returns:
            The log density of the log quotes of all dates after the first, given the first.
        """
        return self.filter(spreads, maturities, rate=rate, recovery=recovery, dt=dt, tick=tick).log_likelihood

    def filter(
        self,
        spreads: ArrayLike,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        rate: Rate = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> FilteredQuotes:
        """Filter the states from some quotes. The model and `spreads` may be traced; the other arguments may not.

        Args:
            spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing. The first
                date must have a quote.
            maturities: The tenors in years, in whole quarters. Contracts end exactly after them.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, for every date.
            recovery: The share of the notional recovered on default.
            dt: The years from date to date.
            tick: What the quotes are rounded to, as a decimal. It is never taken to be finer than 0.01 bp.

        Returns:
            Each date's `intensity`, `speed`, `error_scale` and probability of being `stale`, and the `log_likelihood`.
        """
        quotes = as_array(spreads, "spreads")
        frame, dates = _blank_dates(len(quotes), maturities, rate=rate, recovery=recovery, dt=dt, tick=tick)
        if quotes.shape != dates.observed.shape:
            raise InputError(f"spreads must have a row a date and a column a maturity, not shape {quotes.shape}.")
        require(quotes, lambda values: ~(values <= 0) & ~np.isinf(values), "spreads must be positive, or NaN")
        require(quotes[0], lambda values: ~np.isnan(values).all(), "The first date must have a quote")

        observed = ~jnp.isnan(quotes)
        dates = dates._replace(log_quotes=jnp.log(jnp.where(observed, quotes, 1.0)), observed=observed)
        outputs = self._run(frame, dates).outputs
        return FilteredQuotes(
            intensity=outputs.state[:, 0],
            speed=outputs.speed,
            error_scale=outputs.error_scale,
            stale=outputs.stale_probability,
            log_likelihood=outputs.log_likelihood.sum(),
        )

    def simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        maturities: ArrayLike = PAPER_MATURITIES,
        *,
        start: float | None = None,
        rate: Rate = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> Simulated:
        """Draw quotes. The errors start in their long-run law, and every scale at its usual value.

        Args:
            key: A JAX random key.
            length: The number of dates.
            maturities: The tenors in years, in whole quarters. Contracts end exactly after them.
            start: The intensity on the eve of the first date; by default its long-run mean μ / κᴾ.
            rate: A flat rate as a decimal, a `Svensson` curve or a `ZeroCurve`, for every date.
            recovery: The share of the notional recovered on default.
            dt: The years from date to date.
            tick: What to round the quotes to, as a decimal. Zero leaves them unrounded, and any other tick is
                at least 0.01 bp.

        Returns:
            The `spreads` by date and maturity, with each date's `intensity` and `clock`. A stale date has a clock of 0.

        Raises:
            InputError: If it is differentiated with a `tick`, or in the probability of a stale curve if that is not 0.
        """
        require_whole(length, "length", 1)
        require(start, lambda intensity: intensity >= 0, "start must not be negative")
        first_intensity = self.mu / self.kappa_p if start is None else as_array(start, "start")
        frame, dates = _blank_dates(length, maturities, rate=rate, recovery=recovery, dt=dt, tick=tick)
        inputs = (self._for_simulation(), first_intensity)
        model, first_intensity = refuse_derivative(inputs, ROUNDED_QUOTES, unless_zero=tick)
        return model._simulate(key, frame, dates, first_intensity)

    @cached_jit
    def _run(self, frame: PricingFrame, dates: QuoteDate) -> QuoteFilterRun:
        prepared = quote_steps.prepare(self, frame)
        start = quote_steps.initial_state(prepared, _first_of(dates))
        last, outputs = masked_scan(partial(quote_steps.filter_step, prepared), start, dates, dates.active)
        return QuoteFilterRun(last, outputs)

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, frame: PricingFrame, dates: QuoteDate, start: Scalar) -> Simulated:
        prepared = quote_steps.prepare(self, frame)
        filter_state = quote_steps.initial_state(prepared, _first_of(dates), known_intensity=start)
        return simulate_from(key, prepared, filter_state, dates)


class _SimulationState(NamedTuple):
    hidden: HiddenState
    filter_state: FilterState


def simulate_from(key: PRNGKeyArray, prepared: PreparedModel, filter_state: FilterState, dates: QuoteDate) -> Simulated:
    """One path over `dates`, from the filter's state on their eve.

    The filter runs beside the path, since the model's scales follow the filter's innovations.
    """

    def step(last: _SimulationState, inputs: tuple[PRNGKeyArray, QuoteDate]) -> tuple[_SimulationState, Simulated]:
        key, date = inputs
        drawn = quote_steps.draw_step(key, prepared, last.hidden, last.filter_state, date)
        after, _ = quote_steps.filter_step(prepared, last.filter_state, date._replace(log_quotes=drawn.log_quotes))
        return _SimulationState(drawn.hidden, after), Simulated(
            spreads=jnp.exp(drawn.log_quotes),
            intensity=drawn.hidden.intensity,
            clock=drawn.variance_multiplier * prepared.frame.dt,
        )

    start_key, path_key = jr.split(key)
    hidden = quote_steps.draw_hidden_state(start_key, prepared, filter_state, _first_of(dates))
    keys = jr.split(path_key, len(dates.active))
    _, path = masked_scan(step, _SimulationState(hidden, filter_state), (keys, dates), dates.active)
    return path


def _first_of(dates: QuoteDate) -> QuoteDate:
    return jax.tree.map(lambda leaf: leaf[0], dates)


def _blank_dates(
    length: int, maturities: ArrayLike, *, rate: Rate, recovery: float, dt: float, tick: float
) -> tuple[PricingFrame, QuoteDate]:
    """Dates that all have the same contracts and discount curve, and whose quotes are yet to be filled in."""
    tenors = schedule.require_tenors(np.atleast_1d(as_floats(maturities, "maturities")))
    if not (0 <= recovery < 1 and 0 < dt <= 1 and 0 <= tick < 1):
        raise InputError(f"recovery and tick must be from 0 to below 1, and dt up to 1; got {recovery}, {tick}, {dt}.")
    frame = quote_steps.make_frame(tenors, _HIGHEST_INTENSITY, dt)

    def zero_yields(times: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():  # the weights are made in NumPy, even under the user's jit
            return np.broadcast_to(zero_yield(as_rate(rate), times), times.shape)

    coupons = schedule.exact_coupons(1, tenors)
    one_date = default_table.leg_weights(coupons, np.array([1 - recovery]), zero_yields, frame.times)
    return frame, QuoteDate(
        log_quotes=np.zeros((length, len(tenors))),
        observed=np.ones((length, len(tenors)), bool),
        tick=np.full(length, max(tick, FINEST_TICK) if tick > 0 else 0.0),
        legs=jax.tree.map(lambda weights: jnp.broadcast_to(weights, (length, 2, *weights.shape[1:])), one_date),
        first=np.arange(length) == 0,
        active=np.ones(length, bool),
    )
