"""Vasicek and CIR spreads with pricing errors that persist, have heavy tails and change in scale.

`_curves.curve_filter` has the errors' model and its filter. This file connects them to the affine models. In the
letters of that file, the state x is the factors, and the prices p(x) = offset + loadings · x are exactly linear. The
errors are in the spreads' own units, and the clock's speed scales the variance Q of the factors' step. There is no
further shock ξ. The filter and the simulation both take a factor's step as normal given the mixing variable, with the
process's exact mean and variance.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.checks import as_array
from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves import curve_filter
from jaxcredit._curves.error_model import ROUNDED_QUOTES, CurveErrors
from jaxcredit._curves.filter_types import (
    ErrorConstants,
    FilterOutput,
    FilterState,
    Observation,
    ShockMixture,
    StateTransition,
)
from jaxcredit._curves.units import FINEST_TICK
from jaxcredit.filters import LinearGaussian, kalman_smoother
from jaxcredit.numerics.linalg import correlated_normals, fused_dot
from jaxcredit.numerics.padding import masked_scan
from jaxcredit.numerics.refusal import refuse_derivative
from jaxcredit.numerics.trees import tree_where
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, Vasicek
from jaxcredit.spreads._model.records import (
    ByFactor,
    ByMaturity,
    CellMask,
    Curves,
    DateMask,
    Filtered,
    Gaps,
    Simulated,
    Smoothed,
)

ErrorsKind = Literal["paper", "robust"]
ErrorsOption = Literal["auto", "paper", "robust"]

_NO_SHOCK = ShockMixture(weights=np.ones(1), means=np.zeros(1), variances=np.zeros(1))
_LARGE_ERROR = 0.01  # 100 bp. The filter gives a missing cell a noise far above this
_KNOWN_STATE_VARIANCE = 1e-30  # all but zero, since the filter divides by the state's variance
_PROBABLY_STALE = 0.5  # the smoother skips the dates that are more likely repeats than not


class RobustInputs(NamedTuple):
    """The arguments of the robust filter, in order."""

    spreads: Curves  # NaN where missing
    gaps: Gaps
    used: CellMask  # the cells that are observed, on the dates of the subset
    active: DateMask  # false on padding


class FilterHistory(NamedTuple):
    """What the robust filter records at each date."""

    output: FilterOutput  # the date's predictive law and log-likelihood
    previous: FilterState  # after the date before
    predicted: FilterState  # before the date's quotes
    filtered: FilterState  # after them
    floored: DateMask  # whether a negative CIR factor was set to zero

    def as_filtered(self, spreads: Curves) -> Filtered:
        return Filtered(
            predicted=self.predicted.state,
            predicted_covariance=self.predicted.state_covariance,
            filtered=self.filtered.state,
            filtered_covariance=self.filtered.state_covariance,
            innovations=spreads - self.predicted.curve,
            floored=self.floored,
            log_likelihood=self.output.log_likelihood.sum(),
        )


class QuotedCurve(NamedTuple):
    """One date's input to the filter."""

    spreads: ByMaturity
    used: Bool[Array, " maturity"]
    gap: Scalar  # the years since the date before


class _FactorStep(NamedTuple):
    drift: ByFactor  # d, the expected change
    decay: ByFactor  # the diagonal of A
    variance: ByFactor  # the diagonal of Q


class _TrueState(NamedTuple):
    """What a simulation knows and the filter does not."""

    factors: ByFactor
    errors: ByMaturity


class _DateToDraw(NamedTuple):
    key: PRNGKeyArray
    gap: Scalar  # the years since the date before
    is_first: Bool[Array, ""]


_FilterStep = Callable[[FilterState, QuotedCurve], tuple[FilterState, FilterHistory]]


class RobustSpreads(CurveErrors, AffineSpreads):
    """What `RobustVasicek` and `RobustCIR` share. At the defaults of `CurveErrors` it is the paper's model."""

    tick: Scalar = eqx.field(default=0.0, kw_only=True, converter=as_array)

    def _error_constants(self) -> ErrorConstants:
        return curve_filter.prepare(self, self.noise, lax.stop_gradient(self.maturities), _LARGE_ERROR)

    def _rounding_variance(self) -> Scalar:
        """That of a uniform error one tick wide."""
        return jnp.maximum(lax.stop_gradient(self.tick), FINEST_TICK) ** 2 / 12

    def _floor(self, factors: ByFactor) -> ByFactor:
        return jnp.maximum(factors, 0.0) if self._is_cir else factors

    def _factor_step(self, factors: ByFactor, speed: Scalar, gap: Scalar) -> _FactorStep:
        step = self._process.step(gap, self.theta, self.kappa, self.sigma)
        return _FactorStep(
            drift=step.shift + (step.decay - 1) * factors,
            decay=step.decay,
            variance=speed * (step.variance + step.variance_slope * factors),
        )

    def _initial_state(self, constants: ErrorConstants, start: ByFactor | None = None) -> FilterState:
        """The factors are at `start`, or else follow their stationary law."""
        if start is None:
            factors = self.theta
            variance = self._process.stationary_variance(self.theta, self.kappa, self.sigma)
        else:
            factors = start
            variance = jnp.zeros_like(self.theta)
        offset, loadings, _ = self._measurement()
        prices = offset + loadings @ factors
        variance = variance + _KNOWN_STATE_VARIANCE
        return curve_filter.initial_state(constants, factors, variance, prices, loadings, last_quotes=offset)

    def _make_filter_step(self, constants: ErrorConstants) -> _FilterStep:
        """The filter's step for one date, with what all dates share computed beforehand."""
        offset, loadings, _ = self._measurement()
        rounding_variance = jnp.full_like(offset, self._rounding_variance())
        level_direction = loadings[:, 0]

        def step(previous: FilterState, date: QuotedCurve) -> tuple[FilterState, FilterHistory]:
            factor_step = self._factor_step(previous.state, previous.speed, date.gap)
            prices = offset + fused_dot(loadings, previous.state)
            transition = StateTransition(
                drift=factor_step.drift,
                decay=factor_step.decay,
                variance=factor_step.variance,
                prices=jnp.stack([prices, prices]),  # the maturities are constant, so both dates price alike
                slopes=jnp.stack([loadings, loadings]),
            )
            observation = Observation(
                values=date.spreads, observed=date.used, rounding_variance=rounding_variance, scored=True
            )
            filtered, output = curve_filter.filter_step(
                constants, previous, transition, _NO_SHOCK, level_direction, observation
            )
            floored = (filtered.state < 0) & self._is_cir
            filtered = filtered._replace(state=jnp.where(floored, 0.0, filtered.state))
            return filtered, FilterHistory(
                output=output,
                previous=previous,
                predicted=curve_filter.predict(constants, previous, transition),
                filtered=filtered,
                floored=floored.any(),
            )

        return step

    @cached_jit_unoptimized
    def _history(self, spreads: Curves, gaps: Gaps, used: CellMask, active: DateMask | bool = True) -> FilterHistory:
        """Run the filter. Rows that are not `active` are padding, and cost nothing."""
        constants = self._error_constants()
        dates = QuotedCurve(jnp.where(used, spreads, 0.0), used, _gaps_before(gaps, len(spreads)))
        active = jnp.broadcast_to(active, len(spreads))
        _, history = masked_scan(self._make_filter_step(constants), self._initial_state(constants), dates, active)
        return history

    @cached_jit
    def _terms(
        self, spreads: Curves, gaps: Gaps, used: CellMask, active: DateMask | bool = True
    ) -> Float[Array, " time"]:
        return self._history(spreads, gaps, used, active).output.log_likelihood

    def _filter(self, spreads: Curves, gaps: Gaps, used: CellMask) -> Filtered:
        return self._history(spreads, gaps, used).as_filtered(spreads)

    @cached_jit_unoptimized
    def _smooth(self, spreads: Curves, gaps: Gaps, used: CellMask) -> Smoothed:
        """Kalman's smoother on the normal model that has the filter's scales. The curves include the errors e."""
        history = self._history(spreads, gaps, used)
        normal_model = self._as_linear_gaussian(history, jnp.broadcast_to(gaps, len(spreads)))
        fresh = history.output.stale_probability < _PROBABLY_STALE
        mean, covariance = kalman_smoother(normal_model, jnp.where(used & fresh[:, None], spreads, jnp.nan))
        return Smoothed(
            smoothed=mean[:, : self.factors],
            smoothed_covariance=covariance[:, : self.factors, : self.factors],
            spreads=normal_model.offset + mean @ normal_model.loadings.T,
        )

    def _as_linear_gaussian(self, history: FilterHistory, gaps: Gaps) -> LinearGaussian:
        """The model with the state (x, e), normal shocks, and each date's scales fixed at the filter's values."""
        offset, loadings, _ = self._measurement()
        previous = history.previous
        filtered = history.filtered
        initial = jax.tree.map(lambda by_date: by_date[0], previous)
        diagonal_matrices = jax.vmap(jnp.diag)

        steps = jax.vmap(self._factor_step)(filtered.state, filtered.speed, gaps)
        factor_intercepts = steps.drift + (1 - steps.decay) * filtered.state
        error_decay = jnp.broadcast_to(self.persistence, filtered.curve.shape)
        shock_covariance = jnp.exp(filtered.log_scale)[:, None, None] * filtered.shock_shape
        noise_variance = jnp.exp(previous.log_scale)[:, None] * previous.white_variance + self._rounding_variance()
        return LinearGaussian(
            initial_mean=jnp.append(self.theta, jnp.zeros_like(offset)),
            initial_covariance=block_diag(initial.state_covariance, _initial_error_covariance(initial, loadings)),
            transition=diagonal_matrices(jnp.column_stack([steps.decay, error_decay])),
            state_covariance=jax.vmap(block_diag)(diagonal_matrices(steps.variance), shock_covariance),
            loadings=jnp.column_stack([loadings, jnp.eye(len(offset))]),
            noise_covariance=diagonal_matrices(noise_variance),
            drift=jnp.column_stack([factor_intercepts, filtered.momentum_shift]),
            offset=offset,
        )

    def _simulate(self, key: PRNGKeyArray, length: int, gaps: Gaps, start: ByFactor | None) -> Simulated:
        inputs = (self._for_simulation(), gaps, start)
        model, gaps, start = refuse_derivative(inputs, ROUNDED_QUOTES, unless_zero=self.tick)
        return model._draw_history(key, length, gaps, start)

    @cached_jit
    def _draw_history(self, key: PRNGKeyArray, length: int, gaps: Gaps, start: ByFactor | None) -> Simulated:
        simulated, _ = self._simulate_with_scales(key, length, gaps, start)
        return simulated

    def _simulate_with_scales(
        self, key: PRNGKeyArray, length: int, gaps: Gaps, start: ByFactor | None
    ) -> tuple[Simulated, Float[Array, " time"]]:
        """A history, and after each date the scale of the errors' next shock over its usual scale.

        The scales follow the filter's innovations, so the filter runs beside the draws.
        """
        constants = self._error_constants()
        offset, loadings, _ = self._measurement()
        filter_step = self._make_filter_step(constants)

        def step(
            carry: tuple[_TrueState, FilterState], date: _DateToDraw
        ) -> tuple[tuple[_TrueState, FilterState], tuple[Simulated, Scalar]]:
            truth, filter_state = carry
            error_key, factor_key = jr.split(date.key)
            drawn = curve_filter.draw_errors(error_key, constants, truth.errors, filter_state)

            factor_step = self._factor_step(truth.factors, filter_state.speed, date.gap)
            shock = jnp.sqrt(factor_step.variance * drawn.mixing_variable) * jr.normal(factor_key, truth.factors.shape)
            factors = jnp.where(date.is_first, truth.factors, self._floor(truth.factors + factor_step.drift + shock))
            unrounded = offset + fused_dot(loadings, factors) + drawn.errors + drawn.white_noise

            stale = drawn.stale & ~date.is_first
            truth = tree_where(stale, truth, _TrueState(factors, drawn.errors))
            quotes = jnp.where(stale, filter_state.last_quotes, curve_filter.round_to_tick(unrounded, self.tick))
            quoted = QuotedCurve(quotes, jnp.ones(len(quotes), bool), date.gap)
            filter_state, history = filter_step(filter_state, quoted)
            return (truth, filter_state), (Simulated(quotes, truth.factors), history.output.error_scale)

        factor_key, error_key, dates_key = jr.split(key, 3)
        initial = self._initial_state(constants, start)
        factor_shock = correlated_normals(initial.state_covariance, jr.normal(factor_key, initial.state.shape))
        truth = _TrueState(
            factors=self._floor(initial.state + factor_shock),
            errors=correlated_normals(_initial_error_covariance(initial, loadings), jr.normal(error_key, offset.shape)),
        )
        dates = _DateToDraw(jr.split(dates_key, length), _gaps_before(gaps, length), np.arange(length) == 0)
        _, simulated_and_scales = lax.scan(step, (truth, initial), dates)
        return simulated_and_scales


def _gaps_before(gaps: Gaps, length: int) -> Float[Array, " time"]:
    """The gap before each date, from the gap after it. The first date starts from a stationary law, so any will do."""
    return jnp.roll(jnp.broadcast_to(gaps, length), 1)


def _initial_error_covariance(initial: FilterState, loadings: Array) -> Float[Array, "maturity maturity"]:
    """cov(e) = V − H Cᵀ, since at the start e is independent of x."""
    return initial.curve_covariance - loadings @ initial.cross_covariance.T


class RobustVasicek(RobustSpreads, Vasicek):
    """Vasicek spreads as markets quote them, with errors that persist, have heavy tails and change in scale.

    The factors x and the model's spread y at a maturity of τ years follow the paper's model, with Vasicek's A and B:

        dx = κ (θ − x) dt + σ dW
        y(τ) = Σ (B(τ) x − A(τ)) / τ, summed over the factors
        e′ = persistence · e + momentum · (the last innovation in the curve's level) + u
        quote = y(τ) + e + white noise, rounded to the tick; or on a stale date, the last quote

    Here e is the pricing error, and a prime marks the next date. The shock u, the white noise and the factors' shocks
    are jointly Student's t. Their scales follow the past innovations; that of the factors is the speed of a clock.
    The fields from `persistence` on are given by keyword, and each is off at its default of zero. The manual's page on
    the quote filter has the full equations.

    Attributes:
        theta: θ, each factor's long-run mean, as a decimal a year.
        kappa: κ, its speed of mean reversion, per year. Positive.
        sigma: σ, its usual volatility, in decimals per root year. Positive.
        risk_premium: ν, its market price of risk. The long-run mean under the pricing measure is θ − σν/κ.
        noise: The usual scale of the errors' shock u at each maturity, as a decimal. Positive.
        maturities: In years. They are not estimated.
        persistence: The share of a pricing error that is left after one date, from 0 to 1.
        correlation: The usual correlation of u between a maturity and its double, from 0 to below 1.
        white: The white noise's usual scale, as a multiple of `noise`.
        momentum: The share of an innovation in the curve's level that comes again on the next date, from −1 to 1.
        tail: One over the degrees of freedom of Student's t, from 0 (normal) to below 0.5.
        scale_response: How strongly the common scale of u and the white noise follows the latest innovation.
        scale_memory: The share of that scale's logarithm that is left after one date, from 0 to below 1.
        shape_response: How strongly the covariance of u across maturities follows it, from 0 to below 1.
        white_response: How strongly each maturity's white noise follows it, from 0 to below 1.
        shape_memory: The share of those two's distance from their usual values that is left after one date.
        clock_response: How strongly the speed of the factors' clock follows the latest innovation, from 0 to below 1.
        clock_memory: The share of that speed's distance from 1 that is left after one date, from 0 to below 1.
        staleness: The usual probability that a date only repeats the last quotes, from 0 to below 1.
        stale_response: How far that probability moves toward 1 after a repeat, and toward 0 otherwise, as a share.
        stale_memory: The share of its distance from `staleness` that is left after one date, from 0 to below 1.
        tick: What the quotes are rounded to, as a decimal: 1e-4 for whole basis points. It is not estimated.
    """


class RobustCIR(RobustSpreads, CIR):
    """CIR spreads as markets quote them, with errors that persist, have heavy tails and change in scale.

    The factors x and the model's spread y at a maturity of τ years follow the paper's model, with CIR's A and B:

        dx = κ (θ − x) dt + σ √x dW
        y(τ) = Σ (B(τ) x − A(τ)) / τ, summed over the factors
        e′ = persistence · e + momentum · (the last innovation in the curve's level) + u
        quote = y(τ) + e + white noise, rounded to the tick; or on a stale date, the last quote

    Here e is the pricing error, and a prime marks the next date. The shock u, the white noise and the factors' shocks
    are jointly Student's t. Their scales follow the past innovations; that of the factors is the speed of a clock.
    The fields from `persistence` on are given by keyword, and each is off at its default of zero. The manual's page on
    the quote filter has the full equations.

    Attributes:
        theta: θ, each factor's long-run mean, as a decimal a year. Positive.
        kappa: κ, its speed of mean reversion, per year. Positive.
        sigma: σ, its usual volatility as a multiple of √x, per root year. Positive.
        risk_premium: ν, per year. The speed of mean reversion under the pricing measure is κ + ν.
        noise: The usual scale of the errors' shock u at each maturity, as a decimal. Positive.
        maturities: In years. They are not estimated.
        persistence: The share of a pricing error that is left after one date, from 0 to 1.
        correlation: The usual correlation of u between a maturity and its double, from 0 to below 1.
        white: The white noise's usual scale, as a multiple of `noise`.
        momentum: The share of an innovation in the curve's level that comes again on the next date, from −1 to 1.
        tail: One over the degrees of freedom of Student's t, from 0 (normal) to below 0.5.
        scale_response: How strongly the common scale of u and the white noise follows the latest innovation.
        scale_memory: The share of that scale's logarithm that is left after one date, from 0 to below 1.
        shape_response: How strongly the covariance of u across maturities follows it, from 0 to below 1.
        white_response: How strongly each maturity's white noise follows it, from 0 to below 1.
        shape_memory: The share of those two's distance from their usual values that is left after one date.
        clock_response: How strongly the speed of the factors' clock follows the latest innovation, from 0 to below 1.
        clock_memory: The share of that speed's distance from 1 that is left after one date, from 0 to below 1.
        staleness: The usual probability that a date only repeats the last quotes, from 0 to below 1.
        stale_response: How far that probability moves toward 1 after a repeat, and toward 0 otherwise, as a share.
        stale_memory: The share of its distance from `staleness` that is left after one date, from 0 to below 1.
        tick: What the quotes are rounded to, as a decimal: 1e-4 for whole basis points. It is not estimated.
    """


def robust_class(model: AffineSpreads) -> type[RobustVasicek] | type[RobustCIR]:
    """The robust model that has the same factors as this one."""
    return RobustCIR if isinstance(model, CIR) else RobustVasicek
