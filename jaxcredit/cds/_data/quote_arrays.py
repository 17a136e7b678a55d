"""A market as the quote model takes it. A date's row holds its quotes, and otherwise only what was known before."""

import jax
import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._model import default_table, schedule
from jaxcredit.cds._model.default_table import LegWeights
from jaxcredit.cds._model.quote_model import make_frame
from jaxcredit.cds._model.quote_steps import Frame, QuoteDate
from jaxcredit.numerics.padding import padded_capacity


def frame_for(market: Market) -> Frame:
    """With a price table that reaches far above these quotes. Beyond it the errors carry any further rise."""
    highest = 1 + 4 * market.spreads.div(1 - market.recovery, axis=0).max().max()
    return make_frame(market.spreads.columns.to_numpy(float), highest, market.dt)


def quote_dates(market: Market, frame: Frame, ahead: int = 1, *, rolling: bool = True) -> QuoteDate:
    """The market's dates, and `ahead` empty ones on its last curve and recovery. Only if `rolling` do those roll."""
    spreads, length = market.spreads.to_numpy(), len(market.spreads)
    require_memory((length + ahead) * 600 * len(frame.times) * (len(frame.tenors) + 2), "Pricing", "fewer dates")
    known, future = (
        np.minimum(np.arange(length + ahead), length - 1),
        calendars.following(market.spreads.index, ahead or 1),
    )
    first, coupons = (part[known] for part in market.coupon_plan())
    if ahead and rolling and market.roll and calendars.is_dated(future):
        first[length:], coupons[length:] = schedule.coupon_plan(calendars.timestamps(future), frame.tenors)
    before = np.maximum(np.arange(length + ahead) - 1, 0)
    eve = market.part(known[before])
    terms = (1 - eve.recovery.to_numpy(), eve.zero_yields, frame.times[-1], len(frame.times) + 1)
    both = (default_table.leg_weights(first[rows], coupons[rows], *terms) for rows in (before, slice(None)))
    legs = LegWeights(*(np.stack(pair, axis=1) for pair in zip(*both, strict=True)))
    seen = ~np.isnan(spreads[known]) & (np.arange(length + ahead) < length)[:, None]
    ticks = known_ticks(spreads)[known[before]]
    rows = np.arange(length + ahead)
    return QuoteDate(np.log(np.where(seen, spreads[known], 1.0)), seen, ticks, legs, rows == 0, rows >= 0)


def padded(dates: QuoteDate, rows: slice = slice(None)) -> QuoteDate:
    """Some rows as a series of their own, at a standard length."""
    chosen = np.arange(len(dates.live))[rows]
    room = np.arange(padded_capacity(len(chosen)))
    filled = jax.tree.map(lambda leaf: leaf[chosen[np.minimum(room, len(chosen) - 1)]], dates)
    return filled._replace(first=room == 0, live=room < len(chosen))
