"""What a contract's seller loses when its par spread moves from s to s′.

    upfront(s) = (s − coupon) · annuity(s)
    loss = min(upfront(s′), 1 − recovery) − upfront(s)

No contract is worth more than a default pays. The annuity is today's, scaled as it would be under a flat hazard rate.
That scaling is tabulated once for a contract, so any number of scenarios can be revalued in one batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._model.discount import Rate

AnnuityTable = Float[Array, "*contract node"]  # the log of the flat hazard's annuity, at `_LOG_SPREADS`

_LOG_SPREADS = np.linspace(np.log(1e-6), np.log(10.0), 1024)  # 0.01 to 100,000 bp. Interpolation is good to about 1e-5
_HAZARD_RATES = np.geomspace(1e-7, 1e3, 128)  # wide enough to give those spreads at any usual recovery


class Terms(NamedTuple):
    """All that revaluing a contract needs.

    Attributes:
        spread: Today's par spread, s.
        coupon: The fixed coupon, as a decimal a year.
        annuity: Today's annuity, at s.
        loss_given_default: One less the recovery.
        table: The log of a flat hazard rate's annuity, over a grid of log spreads.
    """

    spread: Float[Array, " *contract"]
    coupon: Float[Array, " *contract"]
    annuity: Float[Array, " *contract"]
    loss_given_default: Float[Array, " *contract"]
    table: AnnuityTable


def annuity_table(contract: isda.Contract, rate: Rate, recovery: float) -> AnnuityTable:
    """Each flat hazard rate gives a par spread and an annuity, and a spline joins the two."""
    protection, annuities = map(np.asarray, _flat_legs(contract, rate))
    spreads = (1 - recovery) * protection / annuities
    return CubicSpline(np.log(spreads), np.log(annuities))(_LOG_SPREADS)


@cached_jit_unoptimized
def _flat_legs(contract: isda.Contract, rate: Rate) -> tuple[Array, Array]:
    legs = jax.vmap(lambda hazard: isda.legs(contract, rate, isda.PiecewiseHazard(np.zeros(1), hazard[None])))
    return tuple(legs(_HAZARD_RATES))


@cached_jit_unoptimized
def flat_terms(log_spreads: Array, coupons: Array, loss_given_default: Array, tables: AnnuityTable) -> Terms:
    """Of many contracts, each on the flat hazard rate of its own spread. A coupon of NaN is that spread."""
    spreads = jnp.exp(log_spreads)
    annuities = jax.vmap(_flat_annuity)(tables, log_spreads)
    return Terms(spreads, jnp.where(jnp.isnan(coupons), spreads, coupons), annuities, loss_given_default, tables)


def _flat_annuity(table: AnnuityTable, log_spreads: Array) -> Array:
    return jnp.exp(interpolate_evenly(table, log_spreads, _LOG_SPREADS[0], _LOG_SPREADS[-1]))


@cached_jit_unoptimized
def seller_losses(terms: Terms, log_changes: Float[Array, " scenario"]) -> Float[Array, " scenario"]:
    """Of one contract, for a notional of one. A spread stops at 100,000 bp, which is as good as a default."""
    log_spread = jnp.log(terms.spread)
    later = jnp.minimum(log_spread + log_changes, _LOG_SPREADS[-1])
    annuities = terms.annuity * _flat_annuity(terms.table, later) / _flat_annuity(terms.table, log_spread)
    later_upfronts = jnp.minimum((jnp.exp(later) - terms.coupon) * annuities, terms.loss_given_default)
    return later_upfronts - (terms.spread - terms.coupon) * terms.annuity


def interpolate_evenly(table: Float[Array, " node"], points: Array, first: Array | float, last: Array | float) -> Array:
    """Linearly between nodes that are evenly spaced from `first` to `last`. Beyond them the table is flat."""
    intervals = len(table) - 1
    positions = jnp.clip((points - first) / (last - first), 0, 1) * intervals
    below = jnp.minimum(positions.astype(int), intervals - 1)
    return table[below] + (positions - below) * (table[below + 1] - table[below])
