"""A model of CDS quotes as they are: the time-changed intensity, with errors that persist and scales that change."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.checks import as_array, as_floats, require, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import DAY
from jaxcredit._curves.error_model import CurveErrors, extension
from jaxcredit._curves.filter_types import FilterOutput, FilterState
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.cds._model import default_table, quote_steps
from jaxcredit.cds._model.default_table import LegWeights
from jaxcredit.cds._model.discount import as_rate, zero_yield
from jaxcredit.cds._model.intensity import PAPER_MATURITIES, Simulated, TimeChangedCIR
from jaxcredit.cds._model.quote_steps import Frame, QuoteDate
from jaxcredit.cds._model.schedule import QUARTER, require_tenors
from jaxcredit.inference.internal_kernels import Interval, Power, parameter
from jaxcredit.numerics.padding import masked_scan

_PAPERS = ("mu", "kappa_p", "kappa_q", "sigma", "alpha", "noise")
_HIGHEST_WITHOUT_DATA = 5.0


class FilteredQuotes(NamedTuple):
    """The state after each date's quotes."""

    intensity: Float[Array, " time"]  # in business time
    speed: Float[Array, " time"]  # of the clock, expected for the next date
    error_scale: Float[Array, " time"]  # of the errors' next shock, relative to its usual size
    stale: Float[Array, " time"]  # the chance that the curve was a repeat
    log_likelihood: Scalar


class _PaperParameters(eqx.Module):
    mu: Scalar = parameter(Power(0.0, 1e-6, 10.0))
    kappa_p: Scalar = parameter(Power(0.0, 1e-3, 50.0))
    kappa_q: Scalar = parameter(Interval(-1.5, 2.5))
    sigma: Scalar = parameter(Power(0.0, 2e-3, 5.0))
    alpha: Scalar = parameter(Power(0.0, 1.0, 1e5))
    noise: Scalar = parameter(Power(0.0, 1e-5, 5.0))


class QuoteModel(CurveErrors, _PaperParameters):
    """Log quotes around the log prices of a `TimeChangedCIR` intensity h. The defaults give exactly the paper's model.

        h′ = h + drift + σ √(max(h, ε) χ) · N(0, 1) + skew · (a day's deviation) · (business days − 1)

    The errors and the clock's changing speed are those of `CurveErrors`, whose parameters this model has too.

    In the methods, `maturities` are exact tenors in years, `rate` is a flat rate or one curve, and `tick` is what the
    quotes are rounded to. Those and `recovery` are plain numbers, not traced ones.

    Attributes:
        mu: As in `TimeChangedCIR`, and so are `kappa_p`, `kappa_q`, `sigma` and `alpha`.
        noise: The usual scale of the errors' shock at five years.
        tilt: The power of the maturity in that scale.
        skew: Positive if a fast clock tends to raise the intensity.
    """

    tilt: Scalar = extension(Interval(-2.0, 2.0))
    skew: Scalar = extension(Interval(-1.0, 1.0))

    def __check_init__(self) -> None:
        self.intensity_model()
        require(self.noise, lambda x: x > 0, "noise must be positive")
        require(self.tilt + self.skew, lambda x: np.isfinite(x) & (x.ndim == 0), "tilt and skew must be single numbers")

    def intensity_model(self) -> TimeChangedCIR:
        """The part that prices contracts."""
        return TimeChangedCIR(*(getattr(self, name) for name in _PAPERS))

    def log_likelihood(
        self,
        spreads: Any,
        maturities: Any = PAPER_MATURITIES,
        *,
        rate: Any = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> Scalar:
        """Of the log spreads after the first date, given that date's. NaN is a missing quote."""
        return self.filter(spreads, maturities, rate=rate, recovery=recovery, dt=dt, tick=tick).log_likelihood

    def filter(
        self,
        spreads: Any,
        maturities: Any = PAPER_MATURITIES,
        *,
        rate: Any = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> FilteredQuotes:
        spreads = as_array(spreads, "spreads")
        frame, dates = _undated(len(spreads), maturities, rate, recovery, dt, tick)
        if spreads.shape != dates.seen.shape:
            raise InputError(f"spreads must have a row a date and a column a maturity, not shape {spreads.shape}.")
        require(spreads, lambda values: ~(values <= 0) & ~np.isinf(values), "spreads must be positive, or NaN")
        require(spreads[0], lambda values: ~np.isnan(values).all(), "The first date must have a quote")
        seen = ~jnp.isnan(spreads)
        found = self._run(frame, dates._replace(log_quotes=jnp.log(jnp.where(seen, spreads, 1.0)), seen=seen))[1]
        return FilteredQuotes(
            found.state[:, 0], found.speed, found.error_scale, found.stale_probability, found.log_likelihood.sum()
        )

    def simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        maturities: Any = PAPER_MATURITIES,
        *,
        start: Any = None,
        rate: Any = 0.03,
        recovery: float = 0.4,
        dt: float = DAY,
        tick: float = 0.0,
    ) -> Simulated:
        """Draw quotes from the intensity `start`, by default μ / κᴾ, with the errors in their usual long-run law."""
        require_whole(length, "length", 1)
        require(start, lambda level: level >= 0, "start must not be negative")
        start = self.mu / self.kappa_p if start is None else as_array(start, "start")
        return self._simulate(key, *_undated(length, maturities, rate, recovery, dt, tick), start)

    @cached_jit
    def _run(self, frame: Frame, dates: QuoteDate) -> tuple[FilterState, FilterOutput]:
        prepared = quote_steps.prepare(self, frame)
        start = quote_steps.first_belief(prepared, jax.tree.map(lambda leaf: leaf[0], dates))
        return masked_scan(
            lambda filter_state, date: quote_steps.filter_step(prepared, filter_state, date), start, dates, dates.live
        )

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, frame: Frame, dates: QuoteDate, start: Scalar) -> Simulated:
        prepared, first = quote_steps.prepare(self, frame), jax.tree.map(lambda leaf: leaf[0], dates)
        return continue_from(key, prepared, quote_steps.first_belief(prepared, first, start), dates)


def continue_from(
    key: PRNGKeyArray, prepared: quote_steps.Prepared, filter_state: FilterState, dates: QuoteDate
) -> Simulated:
    """One path. The filter runs beside it, since the scales follow its surprises."""

    def step(
        carry: tuple[quote_steps.Truth, FilterState], inputs: tuple[PRNGKeyArray, QuoteDate]
    ) -> tuple[Any, Simulated]:
        (truth, filter_state), (key, date) = carry, inputs
        truth, log_quotes, days = quote_steps.draw_step(key, prepared, truth, filter_state, date)
        filter_state = quote_steps.filter_step(prepared, filter_state, date._replace(log_quotes=log_quotes))[0]
        return (truth, filter_state), Simulated(jnp.exp(log_quotes), truth.intensity, days * prepared.frame.dt)

    start_key, key = jr.split(key)
    truth = quote_steps.draw_truth(start_key, prepared, filter_state, jax.tree.map(lambda leaf: leaf[0], dates))
    return masked_scan(step, (truth, filter_state), (jr.split(key, len(dates.live)), dates), dates.live)[1]


def make_frame(tenors: np.ndarray, highest: float, dt: float) -> Frame:
    longest = tenors.max() + QUARTER
    return Frame(tenors, default_table.time_nodes(longest, 16 + 10 * (longest > 12)), np.array(highest), np.array(dt))


def _undated(
    length: int, maturities: Any, rate: Any, recovery: float, dt: float, tick: float
) -> tuple[Frame, QuoteDate]:
    tenors = require_tenors(np.atleast_1d(as_floats(maturities, "maturities")))
    if not (0 <= recovery < 1 and 0 < dt <= 1 and 0 <= tick < 1):
        raise InputError(f"recovery and tick must be from 0 to below 1, and dt up to 1; got {recovery}, {tick}, {dt}.")
    frame, coupons = make_frame(tenors, _HIGHEST_WITHOUT_DATA, dt), np.round(4 * tenors).astype(int)[None]

    def yields(times: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.broadcast_to(zero_yield(as_rate(rate), times), times.shape)

    terms = (np.array([QUARTER]), coupons, np.array([1 - recovery]), yields, frame.times[-1], len(frame.times) + 1)
    legs = LegWeights(
        *(jnp.broadcast_to(each, (length, 2, *each.shape[1:])) for each in default_table.leg_weights(*terms))
    )
    cells, live = (length, len(tenors)), np.ones(length, bool)
    ticks = np.full(length, max(tick, FINEST_TICK))
    return frame, QuoteDate(np.zeros(cells), np.ones(cells, bool), ticks, legs, np.arange(length) == 0, live)
