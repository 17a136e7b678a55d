"""A dated contract's legs in the ISDA standard model, and the hazard rates that quotes imply.

The buyer of protection pays a fixed coupon, and at settlement the clean upfront

    upfront = (1 − recovery) · protection leg − coupon · premium leg

The market quotes that upfront as a spread: the par spread of the flat hazard rate that gives it. A whole curve of
quotes gives a hazard rate that is flat between their maturities. Time is in days from the trade date. Rates are for
years of 365 days, and coupons for years of 360.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model.discount import Rate, discount_factor
from jaxcredit.cds._model.legs import Legs

DAYS_IN_YEAR = 365  # of hazard rates and yields: Actual/365

_DAYS_IN_COUPON_YEAR = 360  # Actual/360
_BASIS_POINT = 1e-4
_SERIES_BELOW = 1e-3  # there four terms are good to 1e-14, and the closed forms begin to cancel

# Newton's method ends when a step is this small. It has failed if an upfront then misses by more than the second.
_STEP_TOLERANCE = 1e-11
_UPFRONT_TOLERANCE = 1e-10
_MOST_NEWTON_STEPS = 60  # reached only where there is no root


class Contract(NamedTuple):
    """A contract's days. Its life is cut into intervals, within which the hazard and the forward rate are flat."""

    paid_on: Float[np.ndarray, "*contract coupon"]
    coupon_days: Float[np.ndarray, "*contract coupon"]  # that each coupon pays for
    edges: Float[np.ndarray, "*contract edge"]  # of the intervals
    protected: Float[np.ndarray, "*contract interval"]  # 1 up to maturity, and 0 after it
    accrued: Float[
        np.ndarray, "*contract interval"
    ]  # days of coupon owed on a default at its start; NaN if none can be
    rebate: Float[np.ndarray, " *contract"]  # days of coupon that the seller pays back at settlement
    settled_on: Float[np.ndarray, " *contract"]


class PiecewiseHazard(NamedTuple):
    """Each rate holds from its start, in days, to the next one's."""

    starts: Float[Array, " piece"]
    rates: Float[Array, " piece"]

    def integrated(self, days: Array) -> Array:
        """Λ, for which survival is exp(−Λ)."""
        return jnp.maximum(days[..., None] - self.starts, 0) @ jnp.diff(self.rates, prepend=0.0) / DAYS_IN_YEAR


class CurveContracts(NamedTuple):
    """The contracts that a hazard curve is built from, shortest first."""

    contracts: Contract  # along a first axis
    starts: Float[Array, " contract"]  # of the piece that each one adds to the curve


def legs(contract: Contract, rate: Rate, hazard: PiecewiseHazard, shift: Scalar = 0.0) -> Legs:
    """The value at settlement of a unit paid on default, and of a unit coupon less its rebate.

    Let P be the discount factor, with `shift` added to every zero yield. Over an interval, Λ grows by ΔΛ, and
    P exp(−Λ) falls by the factor exp(−x). At the share u of the way through it, the discounted density of default is

        P exp(−Λ) at its start · ΔΛ · exp(−x u)

    Protection integrates that over u. So does the accrued coupon, weighted by the days owed, which are linear in u.
    """

    def discount(days: Array) -> Array:
        return discount_factor(rate, days / DAYS_IN_YEAR) * jnp.exp(-shift * days / DAYS_IN_YEAR)

    integrated = hazard.integrated(contract.edges)
    discounts = discount(contract.edges)
    mean_decay, first_moment = _decay_integrals(jnp.diff(integrated - jnp.log(discounts)))
    density_at_start = (discounts * jnp.exp(-integrated))[:-1] * jnp.diff(integrated)
    protection = (contract.protected * density_at_start * mean_decay).sum()

    accrues = ~jnp.isnan(contract.accrued)
    days_owed = accrues * (first_moment * jnp.diff(contract.edges) + jnp.nan_to_num(contract.accrued) * mean_decay)
    survival_to_payment = jnp.exp(-hazard.integrated(contract.paid_on - 1))
    coupons = contract.coupon_days * discount(contract.paid_on) * survival_to_payment

    settlement = discount(contract.settled_on)
    premium_days = (coupons.sum() + (density_at_start * days_owed).sum()) / settlement - contract.rebate
    return Legs(protection=protection / settlement, premium=premium_days / _DAYS_IN_COUPON_YEAR)


def _decay_integrals(x: Array) -> tuple[Array, Array]:
    """∫ exp(−x u) du and ∫ u exp(−x u) du, over u from 0 to 1."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    zeroth = jnp.where(small, 1 - x / 2 + x**2 / 6 - x**3 / 24, -jnp.expm1(-safe) / safe)
    first = jnp.where(small, 1 / 2 - x / 3 + x**2 / 8 - x**3 / 30, (zeroth - jnp.exp(-safe)) / safe)
    return zeroth, first


def _upfront(
    contract: Contract, rate: Rate, hazard: PiecewiseHazard, recovery: Scalar, coupon: Scalar, shift: Scalar = 0.0
) -> Scalar:
    protection, premium = legs(contract, rate, hazard, shift)
    return (1 - recovery) * protection - coupon * premium


@cached_jit
def par_spread(contract: Contract, rate: Rate, hazard: PiecewiseHazard, recovery: Scalar) -> Scalar:
    protection, premium = legs(contract, rate, hazard)
    return (1 - recovery) * protection / premium


class _NewtonState(NamedTuple):
    rates: Array
    previous: Array
    steps: Array


def _solve_rates(errors: Callable[[Array], Array], size: int) -> Array:
    """The hazard rates at which the errors are zero; NaN if there are none.

    An upfront rises with a hazard rate and is concave in it, so Newton's steps from zero do not overshoot.
    """

    def newton_step(rates: Array) -> Array:
        slopes = jax.jacfwd(errors)(rates)
        if size == 1:
            return rates - errors(rates) / slopes[0]
        return rates - jnp.linalg.solve(slopes, errors(rates))

    def unsettled(state: _NewtonState) -> Array:
        return (jnp.abs(state.rates - state.previous).max() > _STEP_TOLERANCE) & (state.steps < _MOST_NEWTON_STEPS)

    def advance(state: _NewtonState) -> _NewtonState:
        return _NewtonState(lax.stop_gradient(newton_step(state.rates)), previous=state.rates, steps=state.steps + 1)

    start = _NewtonState(rates=jnp.zeros(size), previous=jnp.ones(size), steps=jnp.int32(0))
    rates = lax.while_loop(unsettled, advance, start).rates
    rates = newton_step(rates)  # this last step carries the derivatives of the implicit function
    return jnp.where(jnp.abs(errors(rates)) < _UPFRONT_TOLERANCE, rates, jnp.nan)


def _flat_hazard(contract: Contract, rate: Rate, recovery: Scalar, coupon: Scalar, upfront: Scalar) -> PiecewiseHazard:
    """The one positive rate at which the contract is worth `upfront`; NaN if there is none."""
    starts = np.zeros(1)

    def errors(rates: Array) -> Array:
        return _upfront(contract, rate, PiecewiseHazard(starts, rates), recovery, coupon)[None] - upfront

    rates = _solve_rates(errors, size=1)
    return PiecewiseHazard(starts, jnp.where(rates > 0, rates, jnp.nan))


def to_upfront(contract: Contract, rate: Rate, spread: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _flat_hazard(contract, rate, recovery, coupon=spread, upfront=0.0)
    return _upfront(contract, rate, hazard, recovery, coupon)


def to_spread(contract: Contract, rate: Rate, upfront: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _flat_hazard(contract, rate, recovery, coupon=coupon, upfront=upfront)
    return par_spread(contract, rate, hazard, recovery)


Conversion = Callable[[Contract, Rate, Scalar, Scalar, Scalar], Scalar]  # `to_upfront` or `to_spread`


@cached_jit
def convert_quotes(
    conversion: Conversion, contract: Contract, rate: Rate, quotes: Array, recovery: Array, coupon: Array
) -> Array:
    """Many quotes of one contract. The last three arguments broadcast."""
    return jnp.vectorize(lambda *scalars: conversion(contract, rate, *scalars))(quotes, recovery, coupon)


@cached_jit
def spreads_by_row(contracts: Contract, rates: Rate, upfronts: Array, recoveries: Array, coupons: Array) -> Array:
    """One upfront each of many contracts, each on its own curve. Every argument has them along its first axis."""
    return jax.vmap(to_spread)(contracts, rates, upfronts, recoveries, coupons)


@cached_jit
def bootstrap(curve: CurveContracts, coupons: Array, upfronts: Array, rate: Rate, recovery: Scalar) -> PiecewiseHazard:
    """The hazard at which each contract, at its coupon, is worth its upfront. A par spread has an upfront of zero."""

    def errors(rates: Array) -> Array:
        def value(contract: Contract, coupon: Scalar) -> Scalar:
            return _upfront(contract, rate, PiecewiseHazard(curve.starts, rates), recovery, coupon)

        return jax.vmap(value)(curve.contracts, coupons) - upfronts

    return PiecewiseHazard(curve.starts, _solve_rates(errors, len(curve.starts)))


class Sensitivities(NamedTuple):
    """Of one contract, to the buyer of protection, for a notional of one."""

    par_spread: Scalar
    upfront: Scalar
    by_spread: Float[Array, " contract"]  # its change for a basis point on each of the curve's par spreads
    by_yields: Scalar  # its change for a basis point on all zero yields, at the same par spreads
    annuity: Scalar  # the premium leg


@cached_jit
def sensitivities(
    contract: Contract, coupon: Scalar, curve: CurveContracts, rate: Rate, hazard: PiecewiseHazard, recovery: Scalar
) -> Sensitivities:
    """The curve's par spreads s and the contract's upfront U are functions of the hazard rates λ and the shift y.

    λ moves so as to keep repricing s. By the implicit function theorem:

        dU/ds = ∂U/∂λ (∂s/∂λ)⁻¹
        dU/dy = ∂U/∂y − dU/ds · ∂s/∂y

    A `coupon` of NaN stands for the contract's par spread.
    """
    own_spread = par_spread(contract, rate, hazard, recovery)
    coupon = jnp.where(jnp.isnan(coupon), own_spread, coupon)

    def spreads_and_upfront(rates: Array, shift: Scalar) -> tuple[Array, Scalar]:
        moved = hazard._replace(rates=rates)
        protection, premium = jax.vmap(lambda quoted: legs(quoted, rate, moved, shift))(curve.contracts)
        return (1 - recovery) * protection / premium, _upfront(contract, rate, moved, recovery, coupon, shift)

    spread_slopes, upfront_slopes = jax.jacfwd(spreads_and_upfront, argnums=(0, 1))(hazard.rates, 0.0)
    spreads_by_rates, spreads_by_shift = spread_slopes
    upfront_by_rates, upfront_by_shift = upfront_slopes
    upfront_by_spreads = jnp.linalg.solve(spreads_by_rates.T, upfront_by_rates)
    return Sensitivities(
        par_spread=own_spread,
        upfront=_upfront(contract, rate, hazard, recovery, coupon),
        by_spread=_BASIS_POINT * upfront_by_spreads,
        by_yields=_BASIS_POINT * (upfront_by_shift - upfront_by_spreads @ spreads_by_shift),
        annuity=legs(contract, rate, hazard).premium,
    )
