"""A dated contract's legs in the ISDA standard model, and the hazard rates that quotes imply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxcredit._base.compilation import cached_jit, cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model.discount import discount

_BASIS_POINT = 1e-4


class Contract(NamedTuple):
    """Days are counted from the trade date. Between two edges the hazard and the forward rate are flat."""

    paid_on: np.ndarray
    coupon_days: np.ndarray
    edges: np.ndarray
    protected: np.ndarray  # 1 for each interval up to maturity
    accrued: np.ndarray  # days of coupon owed on a default at the start of each; NaN once none can be owed
    rebate: np.ndarray  # days of coupon that the seller pays back at settlement
    settled_on: np.ndarray


class Hazards(NamedTuple):
    """Each rate holds from its start, in days, to the next one's."""

    starts: Float[Array, " piece"]
    rates: Float[Array, " piece"]

    def integrated(self, days: Array) -> Array:
        return jnp.maximum(days[..., None] - self.starts, 0) @ jnp.diff(self.rates, prepend=0.0) / 365


class Quoted(NamedTuple):
    """Contracts, along a first axis, that are worth these upfronts at these coupons. A par spread has no upfront."""

    contracts: Contract
    coupons: Float[Array, " contract"]
    upfronts: Float[Array, " contract"]
    starts: Float[Array, " contract"]  # of the piece that each one adds to the curve


def legs(contract: Contract, rate: Any, hazards: Hazards, shift: Scalar = 0.0) -> tuple[Scalar, Scalar]:
    """The value at settlement of a unit paid on default, and of a unit coupon less its rebate.

    `shift` is added to every zero yield.
    """

    def worth(days: Array) -> Array:
        return discount(rate, days / 365) * jnp.exp(-shift * days / 365)

    integrated = hazards.integrated(contract.edges)
    decay = jnp.diff(integrated - jnp.log(worth(contract.edges)))
    small = jnp.abs(decay) < 1e-3
    safe = jnp.where(small, 1.0, decay)
    whole = jnp.where(small, 1 - decay / 2 + decay**2 / 6 - decay**3 / 24, -jnp.expm1(-safe) / safe)
    late = jnp.where(small, 1 / 2 - decay / 3 + decay**2 / 8 - decay**3 / 30, (whole - jnp.exp(-safe)) / safe)
    defaults = (worth(contract.edges) * jnp.exp(-integrated))[:-1] * jnp.diff(integrated)
    owed = ~jnp.isnan(contract.accrued) * (late * jnp.diff(contract.edges) + jnp.nan_to_num(contract.accrued) * whole)
    coupons = contract.coupon_days * worth(contract.paid_on) * jnp.exp(-hazards.integrated(contract.paid_on - 1))
    settlement = worth(contract.settled_on)
    premium = (coupons.sum() + (defaults * owed).sum()) / settlement - contract.rebate
    return (contract.protected * defaults * whole).sum() / settlement, premium / 360


def _upfront(
    contract: Contract, rate: Any, hazards: Hazards, recovery: Scalar, coupon: Scalar, shift: Scalar = 0.0
) -> Scalar:
    protection, premium = legs(contract, rate, hazards, shift)
    return (1 - recovery) * protection - coupon * premium


@cached_jit
def par_spread(contract: Contract, rate: Any, hazards: Hazards, recovery: Scalar) -> Scalar:
    protection, premium = legs(contract, rate, hazards)
    return (1 - recovery) * protection / premium


def _root(errors: Callable[[Array], Array], size: int) -> Array:
    """The rates at which rising, concave errors are zero; NaN if there are none. One last step carries derivatives."""

    def newton(rates: Array) -> Array:
        slopes = jax.jacfwd(errors)(rates)
        return rates - (errors(rates) / slopes[0] if size == 1 else jnp.linalg.solve(slopes, errors(rates)))

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(state[0] - state[1]).max() > 1e-11) & (state[2] < 60)

    start = (jnp.zeros(size), jnp.ones(size), jnp.int32(0))
    near = lax.while_loop(
        unsettled, lambda state: (lax.stop_gradient(newton(state[0])), state[0], state[2] + 1), start
    )[0]
    rates = newton(near)
    return jnp.where(jnp.abs(errors(rates)) < 1e-10, rates, jnp.nan)


def _flat(contract: Contract, rate: Any, recovery: Scalar, coupon: Scalar, upfront: Scalar) -> Hazards:
    found = _root(
        lambda rates: _upfront(contract, rate, Hazards(np.zeros(1), rates), recovery, coupon)[None] - upfront, 1
    )
    return Hazards(np.zeros(1), jnp.where(found > 0, found, jnp.nan))


def to_upfront(contract: Contract, rate: Any, spread: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    return _upfront(contract, rate, _flat(contract, rate, recovery, spread, 0.0), recovery, coupon)


def to_spread(contract: Contract, rate: Any, upfront: Scalar, recovery: Scalar, coupon: Scalar) -> Scalar:
    return par_spread(contract, rate, _flat(contract, rate, recovery, coupon, upfront), recovery)


@cached_jit
def convert_each(kernel: Any, contract: Contract, rate: Any, *values: Array) -> Array:
    """Many quotes of one contract."""
    return jnp.vectorize(lambda *one: kernel(contract, rate, *one))(*values)


@cached_jit
def convert_rows(kernel: Any, *rows: Any) -> Array:
    """One quote each of many contracts, each on its own curve."""
    return jax.vmap(kernel)(*rows)


@cached_jit_unoptimized
def bootstrap(quoted: Quoted, rate: Any, recovery: Scalar, shift: Scalar = 0.0) -> Hazards:
    def errors(rates: Array) -> Array:
        def value(contract: Contract, coupon: Scalar) -> Scalar:
            return _upfront(contract, rate, Hazards(quoted.starts, rates), recovery, coupon, shift)

        return jax.vmap(value)(quoted.contracts, quoted.coupons) - quoted.upfronts

    return Hazards(quoted.starts, _root(errors, len(quoted.starts)))


@cached_jit_unoptimized
def sensitivities(
    contract: Contract, coupon: Scalar, quoted: Quoted, rate: Any, hazards: Hazards, recovery: Scalar
) -> tuple[Scalar, Array, Scalar, Scalar]:
    """A contract's upfront; its change for a basis point on each par spread, and on all yields; and its annuity.

    The hazards move with both so as to keep repricing the spreads, which the implicit function theorem gives.
    """

    def spreads_and_upfront(rates: Array, shift: Scalar) -> tuple[Array, Scalar]:
        moved = hazards._replace(rates=rates)
        protection, premium = jax.vmap(lambda each: legs(each, rate, moved, shift))(quoted.contracts)
        return (1 - recovery) * protection / premium, _upfront(contract, rate, moved, recovery, coupon, shift)

    (by_hazards, by_shift), (own_by_hazards, own_by_shift) = jax.jacfwd(spreads_and_upfront, (0, 1))(hazards.rates, 0.0)
    by_spreads = jnp.linalg.solve(by_hazards.T, own_by_hazards)
    changes = (_BASIS_POINT * by_spreads, _BASIS_POINT * (own_by_shift - by_spreads @ by_shift))
    return _upfront(contract, rate, hazards, recovery, coupon), *changes, legs(contract, rate, hazards)[1]
