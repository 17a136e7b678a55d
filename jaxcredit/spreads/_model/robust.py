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
from jaxcredit._base.programs import brief_program, program
from jaxcredit._base.types import Array, Scalar
from jaxcredit._base.units import FINEST_TICK
from jaxcredit.filters import LinearGaussian, _noisy_curves, kalman_smoother
from jaxcredit.filters._noisy_curves import Belief, Errors, Move, Outlook, Quoted, Shock
from jaxcredit.inference._model.curve_errors import CurveErrors
from jaxcredit.numerics.linalg import correlate, product
from jaxcredit.numerics.padding import scan_live
from jaxcredit.processes import _cir
from jaxcredit.spreads._model.affine import CIR, AffineSpreads, ByFactor, Curves, Filtered, Simulated, Smoothed, Vasicek

_NO_SHOCK = Shock(np.ones(1), np.zeros(1), np.zeros(1))
_LARGE_ERROR = 0.01


class Followed(NamedTuple):
    outlook: Outlook
    before: Belief
    ahead: Belief
    after: Belief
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

    def _errors(self) -> Errors:
        return _noisy_curves.prepare(self, self.noise, lax.stop_gradient(self.maturities), _LARGE_ERROR)

    def _first_belief(self, errors: Errors, start: ByFactor | None = None) -> Belief:
        variance = self._process.stationary_variance(self.theta, self.kappa, self.sigma) * (start is None) + 1e-30
        state, (offset, loadings, _) = self.theta if start is None else start, self._measurement()
        return _noisy_curves.first_belief(errors, state, variance, offset + loadings @ state, loadings, offset)

    def _stepper(self, errors: Errors) -> Any:
        offset, loadings, _ = self._measurement()
        rounding = jnp.full_like(offset, jnp.maximum(lax.stop_gradient(self.tick), FINEST_TICK) ** 2 / 12)

        def step(belief: Belief, date: tuple[Curves, Array, Scalar]) -> tuple[Belief, Followed]:
            values, used, gap = date
            drift, kept, variance = self._factor_step(belief.state, belief.speed, gap)
            prices = jnp.stack([offset + product(loadings, belief.state)] * 2)
            move, quoted = (
                Move(drift, kept, variance, prices, jnp.stack([loadings] * 2)),
                Quoted(values, used, rounding, True),
            )
            after, outlook = _noisy_curves.filter_step(errors, belief, move, _NO_SHOCK, loadings[:, 0], quoted)
            floored = (after.state < 0) & (self._process is _cir)
            after = after._replace(state=jnp.where(floored, 0.0, after.state))
            return after, Followed(outlook, belief, _noisy_curves.predict(errors, belief, move), after, floored.any())

        return step

    def _factor_step(self, state: ByFactor, speed: Scalar, gap: Scalar) -> tuple[ByFactor, ByFactor, ByFactor]:
        shift, kept, variance, slope = self._process.step(gap, self.theta, self.kappa, self.sigma)
        return shift + (kept - 1) * state, kept, speed * (variance + slope * state)

    @program
    def _follow(self, spreads: Curves, gaps: Array, used: Array, live: Any = True) -> Followed:
        errors, before = self._errors(), jnp.roll(jnp.broadcast_to(gaps, len(spreads)), 1)
        dates, live = (jnp.where(used, spreads, 0.0), used, before), jnp.broadcast_to(live, len(spreads))
        return scan_live(self._stepper(errors), self._first_belief(errors), dates, live)[1]

    @program
    def _terms(self, spreads: Curves, gaps: Array, used: Array, live: Any = True) -> Float[Array, " time"]:
        return self._follow(spreads, gaps, used, live).outlook.log_likelihood

    def _filter(self, spreads: Curves, gaps: Array, used: Array) -> Filtered:
        return self._follow(spreads, gaps, used).filtered(spreads)

    @brief_program
    def _smooth(self, spreads: Curves, gaps: Array, used: Array) -> Smoothed:
        """Of the normal model that has the filter's changing scales. The curves include the persistent errors."""
        outlook, before, _, after, _ = self._follow(spreads, gaps, used)
        (offset, loadings, _), count, scale = self._measurement(), self.factors, jnp.exp(after.log_scale)[:, None]
        drift, kept, variance = jax.vmap(self._factor_step)(
            after.state, after.speed, jnp.broadcast_to(gaps, len(spreads))
        )
        first, blocks = jax.tree.map(lambda leaf: leaf[0], before), jax.vmap(jax.scipy.linalg.block_diag)
        settled = first.curve_covariance - loadings @ first.cross.T
        noise = jnp.exp(before.log_scale)[:, None] * before.white + jnp.maximum(self.tick, FINEST_TICK) ** 2 / 12
        linear = LinearGaussian(
            jnp.append(self.theta, 0 * offset),
            jax.scipy.linalg.block_diag(first.state_covariance, settled),
            jax.vmap(lambda own: jnp.diag(jnp.append(own, self.persistence + 0 * offset)))(kept),
            blocks(jax.vmap(jnp.diag)(variance), scale[..., None] * after.shape),
            jnp.column_stack([loadings, jnp.eye(len(offset))]),
            jax.vmap(jnp.diag)(noise),
            jnp.column_stack([drift + (1 - kept) * after.state, after.push]),
            offset,
        )
        mean, covariance = kalman_smoother(linear, jnp.where(used & (outlook.stale < 0.5)[:, None], spreads, jnp.nan))
        return Smoothed(mean[:, :count], covariance[:, :count, :count], offset + mean @ linear.loadings.T)

    @program
    def _simulate(self, key: PRNGKeyArray, length: int, gaps: Array, start: ByFactor | None) -> Simulated:
        return self._draw(key, length, gaps, start)[0]

    def _draw(self, key: PRNGKeyArray, length: int, gaps: Array, start: ByFactor | None) -> tuple[Simulated, Array]:
        """With the errors' scale. The filter runs beside the draws, since the scales follow its surprises."""
        errors, (offset, loadings, _) = self._errors(), self._measurement()
        follow, belief, tick = self._stepper(errors), self._first_belief(errors, start), jnp.maximum(self.tick, 1e-15)

        def positive(state: ByFactor) -> ByFactor:
            return jnp.maximum(state, 0.0) if self._process is _cir else state

        def step(carry: tuple[Any, Belief], date: tuple[PRNGKeyArray, Scalar, Array]) -> tuple[Any, Any]:
            ((state, lasting), belief), (_, gap, first), (error_key, factor_key) = carry, date, jr.split(date[0])
            moved, white, wildness, stale = _noisy_curves.draw_errors(error_key, errors, lasting, belief)
            drift, _, variance = self._factor_step(state, belief.speed, gap)
            later = jnp.where(
                first,
                state,
                positive(state + drift + jnp.sqrt(variance * wildness) * jr.normal(factor_key, state.shape)),
            )
            quotes = jnp.round((offset + product(loadings, later) + moved + white) / tick) * tick
            truth, quotes = jax.tree.map(
                lambda old, new: jnp.where(stale & ~first, old, new),
                ((state, lasting), belief.last),
                ((later, moved), quotes),
            )
            belief, found = follow(belief, (quotes, jnp.ones(len(quotes), bool), gap))
            return (truth, belief), (Simulated(quotes, truth[0]), found.outlook.error_scale)

        state_key, error_key, key = jr.split(key, 3)
        state = positive(belief.state + correlate(belief.state_covariance, jr.normal(state_key, belief.state.shape)))
        lasting = correlate(belief.curve_covariance - loadings @ belief.cross.T, jr.normal(error_key, offset.shape))
        dates = (jr.split(key, length), jnp.roll(jnp.broadcast_to(gaps, length), 1), np.arange(length) == 0)
        return lax.scan(step, ((state, lasting), belief), dates)[1]


class RobustVasicek(RobustSpreads, Vasicek):
    """`Vasicek` spreads, with the further parameters of `CurveErrors` and a `tick` given by keyword."""


class RobustCIR(RobustSpreads, CIR):
    """`CIR` spreads, with the further parameters of `CurveErrors` and a `tick` given by keyword."""


def robust_kind(model: AffineSpreads) -> Any:
    return RobustCIR if isinstance(model, CIR) else RobustVasicek
