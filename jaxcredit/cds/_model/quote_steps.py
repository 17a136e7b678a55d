"""One date of the quote model: how the intensity, its clock and its prices feed the curve filter, and a draw.

The filter is `_curves.curve_filter`, whose letters d, A, Q, ξ, p, H, g and P are used here; F, s, v and τ are this
file's own. Its state is the intensity h, and its curve holds log quotes.

With Δ the years between dates, and s the clock's speed, which the filter adapts:

    h′ = h + (μ / κᴾ − h) (1 − exp(−κᴾ Δ s)) + ξ
    ξ given τ and g ~ N(skew · √v (τ − 1),  g v τ (1 − 2 · tail)),   v = σ² max(h, ε) Δ s

Here v is the variance of a usual day, and τ = χ / Δ is the number of business days that the inverse Gaussian clock
puts into this one. Student's mixing variable g has mean 1 / (1 − 2 · tail), so the last factor keeps the mean variance
at v. Prices are those of max(h, 0), from `default_table`.

The filter holds h ~ N(ĥ, P). It is given, with h⁺ = E[max(h, 0)] and F the log par spreads:

    d = (μ / κᴾ − ĥ) (1 − A)       A = exp(−κᴾ Δ s)       Q = 0, since all of the intensity's noise is in ξ
    p = F(h⁺)                      H = F′(h⁺) Pr(h > 0)
    ξ: one node for each point τₖ of a quadrature over the clock, with v taken at h⁺

Pr(h > 0) is the slope of the regression of max(h, 0) on h. Above the top of the table H is zero.

p and H come twice: for the contracts that were quoted on the date before, and for this date's. The two differ as
contracts age and roll, and that difference must not be taken for a pricing error.

`prepare` does what all dates share. `initial_state` and `filter_step` filter; `draw_hidden_state` and `draw_step`
simulate.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves import curve_filter
from jaxcredit._curves.filter_types import (
    ByNode,
    Curve,
    ErrorConstants,
    FilterOutput,
    FilterState,
    Observation,
    ShockMixture,
    StateTransition,
)
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.default_table import DefaultTable, LegWeights
from jaxcredit.cds._model.local_moments import VARIANCE_FLOOR
from jaxcredit.cds._model.schedule import QUARTER
from jaxcredit.numerics.linalg import correlated_normals
from jaxcredit.numerics.trees import tree_where
from jaxcredit.processes.internal import business_clock

if TYPE_CHECKING:
    from jaxcredit.cds._model.quote_model import QuoteModel

# The rows of a date's two sets of contracts.
_DATE_BEFORE = 0
_THIS_DATE = 1

# More nodes are more exact. Intensity and shock nodes cost time on every date, and pricing nodes once a model.
_INTENSITY_NODES = 20  # of the default table
_PRICING_CLOCK_NODES = 32  # of the mean over business time in that table
_SHOCK_NODES = 12  # the τₖ

_NOISE_TENOR = 5  # years: the maturity at which the errors' shock has the usual scale `noise`
_GAUSS_NEWTON_STEPS = 12  # for the first intensity, which need only be near: the filter starts vague around it
_LEAST_VARIANCE = 1e-16  # of an intensity that is known, since the filter divides by P
_LEAST_PRICED_INTENSITY = 1e-12  # rounding could take h⁺ below zero, where prices have no slope
_JUST_INSIDE = 0.999  # of the top of the table, at which prices have no slope either


class PricingFrame(NamedTuple):
    """What all dates share, whatever the parameters."""

    tenors: Curve  # in years
    times: Float[Array, " node"]  # of the default table
    highest: Scalar  # the highest intensity in that table
    dt: Scalar  # Δ


def make_frame(tenors: np.ndarray, highest: float, dt: float) -> PricingFrame:
    times = default_table.time_nodes(longest=tenors.max() + QUARTER)
    return PricingFrame(tenors=tenors, times=times, highest=np.array(highest), dt=np.array(dt))


class QuoteDate(NamedTuple):
    """One date's quotes and contracts, or many along a first axis."""

    log_quotes: Curve  # zero where missing
    observed: Bool[Array, "*time maturity"]
    tick: Float[Array, " *time"]  # what quotes are rounded to; zero if they are not
    # Two rows: the date before's contracts, and this date's. Both use the date before's discount curve and recovery.
    legs: LegWeights
    first: Bool[Array, " *time"]  # true on the date that only starts the filter
    active: Bool[Array, " *time"]  # false on the padding


class PreparedModel(NamedTuple):
    """A model, with what can be computed from it once for all dates."""

    model: "QuoteModel"
    frame: PricingFrame
    table: DefaultTable
    errors: ErrorConstants
    business_days: ByNode  # the τₖ
    node_weights: ByNode  # their probabilities


def prepare(model: "QuoteModel", frame: PricingFrame) -> PreparedModel:
    usual_scales = model.noise * (frame.tenors / _NOISE_TENOR) ** model.tilt
    elapsed, node_weights = business_clock.quadrature(frame.dt, model.alpha, _SHOCK_NODES)
    return PreparedModel(
        model=model,
        frame=frame,
        table=default_table.table_for(model, frame.times, frame.highest, _INTENSITY_NODES, _PRICING_CLOCK_NODES),
        errors=curve_filter.prepare(model, usual_scales, frame.tenors),
        business_days=elapsed / (node_weights @ elapsed),  # so that even these few nodes have a mean of exactly 1
        node_weights=node_weights,
    )


def _prices_and_slopes(table: DefaultTable, legs: LegWeights, intensity: Scalar) -> tuple[Array, Array]:
    """F(h) and F′(h), for each row of contracts."""
    return jax.jvp(partial(table.log_spreads, legs, floored=True), (intensity,), (jnp.ones(()),))


def _contracts(date: QuoteDate, row: int) -> LegWeights:
    return jax.tree.map(lambda weights: weights[row], date.legs)


def _mean_reversion(prepared: PreparedModel, intensity: Array, speed: Scalar) -> tuple[Array, Scalar]:
    """d and A."""
    model = prepared.model
    share_reverted = -jnp.expm1(-model.kappa_p * prepared.frame.dt * speed)
    return (model.mu / model.kappa_p - intensity) * share_reverted, 1 - share_reverted


def _shock_moments(
    prepared: PreparedModel, intensity: Scalar, speed: Scalar, business_days: Array
) -> tuple[Array, Array]:
    """The mean and variance of ξ given τ, at g = 1."""
    model = prepared.model
    v = model.sigma**2 * jnp.maximum(intensity, VARIANCE_FLOOR) * prepared.frame.dt * speed
    return model.skew * jnp.sqrt(v) * (business_days - 1), v * business_days * (1 - 2 * model.tail)


def initial_state(prepared: PreparedModel, date: QuoteDate, known_intensity: Scalar | None = None) -> FilterState:
    """The filter before the first date.

    Unless the intensity is known, its mean is the one that fits that date's quotes best, and its standard deviation is
    as large as that mean.
    """
    contracts = _contracts(date, _THIS_DATE)
    if known_intensity is None:
        intensity = default_table.fit_intensity(
            partial(prepared.table.log_spreads, contracts, floored=True),
            date.log_quotes,
            date.observed,
            lowest=VARIANCE_FLOOR,
            highest=prepared.table.highest / 2,
            steps=_GAUSS_NEWTON_STEPS,
        )
        variance = intensity**2 + _LEAST_VARIANCE
    else:
        intensity = known_intensity
        variance = jnp.full((), _LEAST_VARIANCE, float)

    prices, slopes = _prices_and_slopes(prepared.table, contracts, intensity)
    return curve_filter.initial_state(
        prepared.errors,
        state=intensity[None],
        variance=variance[None],
        prices=prices,
        slopes=slopes[:, None],
        last_quotes=jnp.where(date.observed, date.log_quotes, prices),
    )


def _positive_part(mean: Scalar, std_dev: Scalar) -> tuple[Scalar, Scalar]:
    """For a normal h: E[max(h, 0)] = mean · Φ(z) + std_dev · φ(z), and Pr(h > 0) = Φ(z), with z = mean / std_dev."""
    z = mean / std_dev
    probability = ndtr(z)
    density = jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return jnp.maximum(mean * probability + std_dev * density, _LEAST_PRICED_INTENSITY), probability


def filter_step(prepared: PreparedModel, last: FilterState, date: QuoteDate) -> tuple[FilterState, FilterOutput]:
    """Take one date's quotes. Gives the filter's state after it, and the filter's report on it."""
    highest = prepared.table.highest
    h_plus, probability_positive = _positive_part(last.state[0], jnp.sqrt(last.state_covariance[0, 0]))
    prices, slopes = _prices_and_slopes(prepared.table, date.legs, jnp.minimum(h_plus, _JUST_INSIDE * highest))

    drift, decay = _mean_reversion(prepared, last.state, last.speed)
    transition = StateTransition(
        drift=drift,
        decay=decay[None],
        variance=jnp.zeros(1),
        prices=prices,
        slopes=slopes[..., None] * probability_positive * (h_plus < highest),  # above the table, prices are flat
    )
    means, variances = _shock_moments(prepared, h_plus, last.speed, prepared.business_days)
    shock = ShockMixture(weights=prepared.node_weights, means=means, variances=variances)

    tick_in_logs = jnp.maximum(date.tick, FINEST_TICK) * jnp.exp(-last.last_quotes)
    observation = Observation(
        values=date.log_quotes, observed=date.observed, rounding_variance=tick_in_logs**2 / 12, scored=~date.first
    )
    after, output = curve_filter.filter_step(
        prepared.errors, last, transition, shock, level_direction=slopes[_THIS_DATE], observation=observation
    )

    # Far below zero H vanishes, and the filter would stop learning. So ĥ is kept at or above −√P.
    state = jnp.maximum(after.state, -jnp.sqrt(after.state_covariance[0]))
    return after._replace(state=state), output._replace(state=state)


class HiddenState(NamedTuple):
    """What a simulation knows, and the filter only estimates."""

    intensity: Scalar  # h
    errors: Curve  # e, the persistent pricing errors


class DrawnDate(NamedTuple):
    hidden: HiddenState
    log_quotes: Curve
    variance_multiplier: Scalar  # all that scaled the intensity's variance: s τ g (1 − 2 · tail)


def draw_hidden_state(key: PRNGKeyArray, prepared: PreparedModel, last: FilterState, date: QuoteDate) -> HiddenState:
    """Draw h and the true curve c from the filter's normal law on the eve of `date`. Then e = c − F(h)."""
    mean = jnp.append(last.state, last.curve)
    covariance = jnp.block(
        [
            [last.state_covariance, last.cross_covariance.T],
            [last.cross_covariance, last.curve_covariance],
        ]
    )
    drawn = mean + correlated_normals(covariance, jr.normal(key, mean.shape))
    intensity = drawn[0]
    curve = drawn[1:]
    prices = prepared.table.log_spreads(_contracts(date, _DATE_BEFORE), intensity, floored=True)
    return HiddenState(intensity=intensity, errors=curve - prices)


def draw_step(
    key: PRNGKeyArray, prepared: PreparedModel, hidden: HiddenState, last: FilterState, date: QuoteDate
) -> DrawnDate:
    """Draw one date from the model itself, with nothing linearised. The filter's state `last` gives the scales."""
    model = prepared.model
    dt = prepared.frame.dt
    clock_key, shock_key, error_key = jr.split(key, 3)
    drawn = curve_filter.draw_errors(error_key, prepared.errors, hidden.errors, last)

    business_days = business_clock.draw(clock_key, dt, model.alpha) / dt
    drift, _ = _mean_reversion(prepared, hidden.intensity, last.speed)
    shock_mean, shock_variance = _shock_moments(prepared, hidden.intensity, last.speed, business_days)
    change = drift + shock_mean + jnp.sqrt(shock_variance * drawn.mixing_variable) * jr.normal(shock_key)
    intensity = hidden.intensity + change

    prices = prepared.table.log_spreads(_contracts(date, _THIS_DATE), intensity, floored=True)
    quotes = jnp.exp(prices + drawn.errors + drawn.white_noise)
    rounded = jnp.maximum(curve_filter.round_to_tick(quotes, date.tick), date.tick)
    moved = DrawnDate(
        hidden=HiddenState(intensity=intensity, errors=drawn.errors),
        log_quotes=jnp.log(rounded),
        variance_multiplier=last.speed * business_days * drawn.mixing_variable * (1 - 2 * model.tail),
    )
    repeated = DrawnDate(hidden=hidden, log_quotes=last.last_quotes, variance_multiplier=0.0)
    return tree_where(drawn.stale & ~date.first, repeated, moved)
