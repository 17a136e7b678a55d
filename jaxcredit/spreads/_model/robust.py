"""Vasicek and CIR spreads with errors that persist, have heavy tails and change in scale."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcredit._base.checks import as_array
from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves import curve_filter
from jaxcredit._curves.error_model import CurveErrors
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
from jaxcredit.processes.internal import cir
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, ByFactor, Curves, Filtered, Simulated, Smoothed, Vasicek

_NO_SHOCK = ShockMixture(np.ones(1), np.zeros(1), np.zeros(1))
_LARGE_ERROR = 0.01


class Followed(NamedTuple):
    outlook: FilterOutput
    before: FilterState
    ahead: FilterState
    after: FilterState
    floored: Bool[Array, " time"]

    def filtered(self, spreads: Curves) -> Filtered:
        states = (self.ahead.state, self.ahead.state_covariance, self.after.state, self.after.state_covariance)
        return Filtered(*states, spreads - self.ahead.curve, self.floored, self.outlook.log_likelihood.sum())


class RobustSpreads(CurveErrors, AffineSpreads):
    """The errors are those of `CurveErrors`, in the spreads' own units, and its clock scales the factors' variance.

    `noise` is then the usual scale of the errors' shock, and `tick` is what the quotes are rounded to. The defaults
    give the paper's model. The filter and the draws take a factor's step as normal, with its exact mean and variance.
    """

    tick: Scalar = eqx.field(default=0.0, kw_only=True, converter=as_array)

    def _errors(self) -> ErrorConstants:
        return curve_filter.prepare(self, self.noise, lax.stop_gradient(self.maturities), _LARGE_ERROR)

    def _first_belief(self, errors: ErrorConstants, start: ByFactor | None = None) -> FilterState:
        variance = self._process.stationary_variance(self.theta, self.kappa, self.sigma) * (start is None) + 1e-30
        state, (offset, loadings, _) = self.theta if start is None else start, self._measurement()
        return curve_filter.initial_state(errors, state, variance, offset + loadings @ state, loadings, offset)

    def _stepper(self, errors: ErrorConstants) -> Any:
        offset, loadings, _ = self._measurement()
        rounding = jnp.full_like(offset, jnp.maximum(lax.stop_gradient(self.tick), FINEST_TICK) ** 2 / 12)

        def step(filter_state: FilterState, date: tuple[Curves, Array, Scalar]) -> tuple[FilterState, Followed]:
            values, used, gap = date
            drift, kept, variance = self._factor_step(filter_state.state, filter_state.speed, gap)
            prices = jnp.stack([offset + fused_dot(loadings, filter_state.state)] * 2)
            move, quoted = (
                StateTransition(drift, kept, variance, prices, jnp.stack([loadings] * 2)),
                Observation(values, used, rounding, True),
            )
            after, outlook = curve_filter.filter_step(errors, filter_state, move, _NO_SHOCK, loadings[:, 0], quoted)
            floored = (after.state < 0) & (self._process is cir)
            after = after._replace(state=jnp.where(floored, 0.0, after.state))
            return after, Followed(
                outlook, filter_state, curve_filter.predict(errors, filter_state, move), after, floored.any()
            )

        return step

    def _factor_step(self, state: ByFactor, speed: Scalar, gap: Scalar) -> tuple[ByFactor, ByFactor, ByFactor]:
        shift, kept, variance, slope = self._process.step(gap, self.theta, self.kappa, self.sigma)
        return shift + (kept - 1) * state, kept, speed * (variance + slope * state)

    @cached_jit
    def _follow(self, spreads: Curves, gaps: Array, used: Array, live: Any = True) -> Followed:
        errors, before = self._errors(), jnp.roll(jnp.broadcast_to(gaps, len(spreads)), 1)
        dates, live = (jnp.where(used, spreads, 0.0), used, before), jnp.broadcast_to(live, len(spreads))
        return masked_scan(self._stepper(errors), self._first_belief(errors), dates, live)[1]

    @cached_jit
    def _terms(self, spreads: Curves, gaps: Array, used: Array, live: Any = True) -> Float[Array, " time"]:
        return self._follow(spreads, gaps, used, live).outlook.log_likelihood

    def _filter(self, spreads: Curves, gaps: Array, used: Array) -> Filtered:
        return self._follow(spreads, gaps, used).filtered(spreads)

    @cached_jit_unoptimized
    def _smooth(self, spreads: Curves, gaps: Array, used: Array) -> Smoothed:
        """Of the normal model that has the filter's changing scales. The curves include the persistent errors."""
        outlook, before, _, after, _ = self._follow(spreads, gaps, used)
        (offset, loadings, _), count, scale = self._measurement(), self.factors, jnp.exp(after.log_scale)[:, None]
        drift, kept, variance = jax.vmap(self._factor_step)(
            after.state, after.speed, jnp.broadcast_to(gaps, len(spreads))
        )
        first, blocks = jax.tree.map(lambda leaf: leaf[0], before), jax.vmap(jax.scipy.linalg.block_diag)
        settled = first.curve_covariance - loadings @ first.cross_covariance.T
        noise = (
            jnp.exp(before.log_scale)[:, None] * before.white_variance + jnp.maximum(self.tick, FINEST_TICK) ** 2 / 12
        )
        linear = LinearGaussian(
            jnp.append(self.theta, 0 * offset),
            jax.scipy.linalg.block_diag(first.state_covariance, settled),
            jax.vmap(lambda own: jnp.diag(jnp.append(own, self.persistence + 0 * offset)))(kept),
            blocks(jax.vmap(jnp.diag)(variance), scale[..., None] * after.shock_shape),
            jnp.column_stack([loadings, jnp.eye(len(offset))]),
            jax.vmap(jnp.diag)(noise),
            jnp.column_stack([drift + (1 - kept) * after.state, after.momentum_shift]),
            offset,
        )
        mean, covariance = kalman_smoother(
            linear, jnp.where(used & (outlook.stale_probability < 0.5)[:, None], spreads, jnp.nan)
        )
        return Smoothed(mean[:, :count], covariance[:, :count, :count], offset + mean @ linear.loadings.T)

    @cached_jit
    def _simulate(self, key: PRNGKeyArray, length: int, gaps: Array, start: ByFactor | None) -> Simulated:
        return self._draw(key, length, gaps, start)[0]

    def _draw(self, key: PRNGKeyArray, length: int, gaps: Array, start: ByFactor | None) -> tuple[Simulated, Array]:
        """With the errors' scale. The filter runs beside the draws, since the scales follow its surprises."""
        errors, (offset, loadings, _) = self._errors(), self._measurement()
        follow, filter_state, tick = (
            self._stepper(errors),
            self._first_belief(errors, start),
            jnp.maximum(self.tick, 1e-15),
        )

        def positive(state: ByFactor) -> ByFactor:
            return jnp.maximum(state, 0.0) if self._process is cir else state

        def step(carry: tuple[Any, FilterState], date: tuple[PRNGKeyArray, Scalar, Array]) -> tuple[Any, Any]:
            ((state, lasting), filter_state), (_, gap, first), (error_key, factor_key) = carry, date, jr.split(date[0])
            moved, white, wildness, stale = curve_filter.draw_errors(error_key, errors, lasting, filter_state)
            drift, _, variance = self._factor_step(state, filter_state.speed, gap)
            later = jnp.where(
                first,
                state,
                positive(state + drift + jnp.sqrt(variance * wildness) * jr.normal(factor_key, state.shape)),
            )
            quotes = jnp.round((offset + fused_dot(loadings, later) + moved + white) / tick) * tick
            truth, quotes = jax.tree.map(
                lambda old, new: jnp.where(stale & ~first, old, new),
                ((state, lasting), filter_state.last_quotes),
                ((later, moved), quotes),
            )
            filter_state, found = follow(filter_state, (quotes, jnp.ones(len(quotes), bool), gap))
            return (truth, filter_state), (Simulated(quotes, truth[0]), found.outlook.error_scale)

        state_key, error_key, key = jr.split(key, 3)
        state = positive(
            filter_state.state
            + correlated_normals(filter_state.state_covariance, jr.normal(state_key, filter_state.state.shape))
        )
        lasting = correlated_normals(
            filter_state.curve_covariance - loadings @ filter_state.cross_covariance.T,
            jr.normal(error_key, offset.shape),
        )
        dates = (jr.split(key, length), jnp.roll(jnp.broadcast_to(gaps, length), 1), np.arange(length) == 0)
        return lax.scan(step, ((state, lasting), filter_state), dates)[1]


class RobustVasicek(RobustSpreads, Vasicek):
    """`Vasicek` spreads, with the further parameters of `CurveErrors` and a `tick` given by keyword."""


class RobustCIR(RobustSpreads, CIR):
    """`CIR` spreads, with the further parameters of `CurveErrors` and a `tick` given by keyword."""


def robust_kind(model: AffineSpreads) -> Any:
    return RobustCIR if isinstance(model, CIR) else RobustVasicek
