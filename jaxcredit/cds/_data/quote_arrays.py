"""A market as the quote model takes it.

A date's row holds its quotes, and otherwise only what was known on the date before: that date's discount curve,
recovery and tick. So each row's forecast is one that could have been made at the time.
"""

import jax
import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._model import default_table, schedule
from jaxcredit.cds._model.default_table import LegWeights
from jaxcredit.cds._model.quote_steps import PricingFrame, QuoteDate, make_frame
from jaxcredit.cds._model.schedule import CouponSchedule
from jaxcredit.numerics.padding import padded_capacity

# The top of the default table is the first of these, plus the second times the highest intensity that a quote suggests.
_LEAST_TOP = 1
_HEADROOM = 4
_BYTES_A_WEIGHT = 600  # a generous allowance for each date, node and maturity, with the work of making it


def frame_for(market: Market) -> PricingFrame:
    """With a default table that reaches far above these quotes. Beyond it the errors carry any further rise."""
    highest = _LEAST_TOP + _HEADROOM * market.rough_intensities.max().max()
    return make_frame(market.tenors, highest, market.dt)


def quote_dates(market: Market, frame: PricingFrame, ahead: int = 1, *, rolling: bool = True) -> QuoteDate:
    """The market's dates, and then `ahead` dates without quotes, on its last discount curve and recovery.

    If `rolling`, those later dates have the contracts that will then be quoted. If not, they keep the last date's.
    """
    spreads = market.spreads.to_numpy()
    length = len(spreads)
    rows = np.arange(length + ahead)
    require_memory(_BYTES_A_WEIGHT * len(rows) * len(frame.times) * (len(frame.tenors) + 2), "Pricing", "fewer dates")
    market_rows = np.minimum(rows, length - 1)  # the market's latest at each row
    rows_before = np.maximum(rows - 1, 0)

    coupons = market.coupon_schedule.at(market_rows)
    if ahead and rolling and market.roll:
        _roll_future_contracts(coupons, market, ahead)

    eve = market.at(market_rows[rows_before])

    def weights_of(contracts: CouponSchedule) -> LegWeights:
        return default_table.leg_weights(contracts, 1 - eve.recovery.to_numpy(), eve.zero_yields, frame.times)

    observed = ~np.isnan(spreads[market_rows]) & (rows < length)[:, None]
    return QuoteDate(
        log_quotes=np.log(np.where(observed, spreads[market_rows], 1.0)),
        observed=observed,
        tick=known_ticks(spreads)[market_rows[rows_before]],
        legs=jax.tree.map(
            lambda before, now: np.stack([before, now], axis=1),
            weights_of(coupons.at(rows_before)),
            weights_of(coupons),
        ),
        first=rows == 0,
        active=np.ones(len(rows), bool),
    )


def _roll_future_contracts(coupons: CouponSchedule, market: Market, ahead: int) -> None:
    """Overwrite the last `ahead` rows, if the market's calendar can be continued."""
    future = calendars.following(market.spreads.index, ahead)
    if calendars.is_dated(future):
        rolled = schedule.standard_coupons(calendars.timestamps(future), market.tenors)
        coupons.first[-ahead:] = rolled.first
        coupons.counts[-ahead:] = rolled.counts


def padded(dates: QuoteDate, rows: slice = slice(None)) -> QuoteDate:
    """Some rows as a series of their own, at a standard length. The padding repeats the last of them."""
    chosen = np.arange(len(dates.active))[rows]
    positions = np.arange(padded_capacity(len(chosen)))
    sources = chosen[np.minimum(positions, len(chosen) - 1)]
    filled = jax.tree.map(lambda leaf: leaf[sources], dates)
    return filled._replace(first=positions == 0, active=positions < len(chosen))
