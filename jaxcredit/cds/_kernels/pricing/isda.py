"""A dated contract's legs in the ISDA standard model, and the hazard rate that a quote implies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model.discount import discount


class Contract(NamedTuple):
    """Days are counted from the trade date."""

    paid_on: np.ndarray
    coupon_days: np.ndarray
    protected: np.ndarray  # 1 for each day up to maturity
    accrued: np.ndarray  # days of coupon owed on a default at the start of each day; NaN once none can be owed
    rebate: np.ndarray  # days of coupon that the seller pays back at settlement
    settled_on: np.ndarray


@eqx.filter_jit
def convert_each(kernel: Any, contract: Contract, rate: Any, *values: Array) -> Array:
    return jnp.vectorize(lambda *one: kernel(contract, rate, *one))(*values)


def _legs(contract: Contract, rate: Any, hazard: Scalar) -> tuple[Scalar, Scalar]:
    """The value at settlement of a unit paid on default, and of a unit coupon less its rebate. Exact day by day."""
    times = np.arange(len(contract.protected) + 1) / 365
    alive = discount(rate, times) * jnp.exp(-hazard * times)
    decay = -jnp.diff(jnp.log(discount(rate, times))) + hazard / 365
    small = jnp.abs(decay) < 1e-3
    safe = jnp.where(small, 1.0, decay)
    whole = jnp.where(small, 1 - decay / 2 + decay**2 / 6 - decay**3 / 24, -jnp.expm1(-safe) / safe)
    late = jnp.where(small, 1 / 2 - decay / 3 + decay**2 / 8 - decay**3 / 30, (whole - jnp.exp(-safe)) / safe)
    defaults, owed = alive[:-1] * hazard / 365, ~jnp.isnan(contract.accrued)
    on_default = (owed * defaults * (late + jnp.nan_to_num(contract.accrued) * whole)).sum()
    coupons = (
        contract.coupon_days * discount(rate, contract.paid_on / 365) * jnp.exp(-hazard * (contract.paid_on - 1) / 365)
    )
    settlement = discount(rate, contract.settled_on / 365)
    premium = (coupons.sum() + on_default) / settlement - contract.rebate
    return (contract.protected * defaults * whole).sum() / settlement, premium / 360


def _root(value: Callable[[Scalar], Scalar]) -> Scalar:
    """The hazard at which a rising, concave value is zero; NaN if there is none. One last step carries derivatives."""

    def newton(_: int, hazard: Scalar) -> Scalar:
        level, slope = jax.value_and_grad(value)(hazard)
        return hazard - level / slope

    hazard = newton(0, lax.stop_gradient(lax.fori_loop(0, 40, newton, jnp.zeros(()))))
    return jnp.where((hazard > 0) & (jnp.abs(value(hazard)) < 1e-10), hazard, jnp.nan)


def _value(contract: Contract, rate: Any, hazard: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    protection, premium = _legs(contract, rate, hazard)
    return (1 - recovery) * protection - coupon * premium


def to_upfront(contract: Contract, rate: Any, spread: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _root(lambda hazard: _value(contract, rate, hazard, recovery, spread))
    return _value(contract, rate, hazard, recovery, coupon)


def to_spread(contract: Contract, rate: Any, upfront: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    hazard = _root(lambda hazard: _value(contract, rate, hazard, recovery, coupon) - upfront)
    protection, premium = _legs(contract, rate, hazard)
    return (1 - recovery) * protection / premium
