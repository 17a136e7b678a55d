"""From a user's quotes to a checked `Market`.

`prepare` reads the table, converts any upfronts to spreads, cleans the spreads and puts them on their full calendar,
and gives each date its discount curve and recovery.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._curves.tables import UPFRONT, as_curves, unit_concerns
from jaxcredit.cds._data import by_date
from jaxcredit.cds._data.contracts import COARSE_INTERVAL, contract_dates, make_contracts
from jaxcredit.cds._data.market import MAX_DATES, Market, MarketOptions, QuoteTable, RatesByDate, RecoveriesByDate
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._model import schedule

FEWEST_DATES = 20  # to fit any model: a month of quotes
HIGHEST_SPREAD = 10.0  # 100,000 bp, which is an expected life of weeks. Beyond it a quote is a default or a mistake

_DEFAULT_RATE = 0.03
_DEFAULT_RECOVERY = 0.4  # the market's convention for senior debt
_MOST_UNEVEN_GAPS = 1.5  # the longest gap between dates over the shortest, which months stay well within
_CONVERTED_AT_ONCE = 256  # upfronts. One size of batch means few programs to compile

# Yields outside the first two are refused. A typical one above the third looks like a discount factor.
_LOWEST_YIELD = -0.1
_HIGHEST_YIELD = 1.0
_IMPLAUSIBLE_RATE = 0.6

# What deserves a caution.
_JUMP_FACTOR = 5.0  # between one date's spreads and the next's
_DISTRESSED_SPREAD = 1.0  # 10,000 bp
_TINY_SPREAD = 1e-4  # 1 bp
_SHORTEST_STALE_RUN = 4  # unchanged curves in a row. Rounded quotes often repeat once or twice
_STALE_SHARE = 0.2  # of the dates, in such runs


class CleanQuotes(NamedTuple):
    spreads: pd.DataFrame
    cautions: list[str]


def prepare(spreads: QuoteTable, options: MarketOptions) -> Market:
    unknown = set(options) - set(MarketOptions.__annotations__)
    if unknown:
        raise TypeError(f"Unknown option {listing(unknown)}.")
    given = as_curves(spreads, options.get("maturities"), "spreads", MAX_DATES)
    calendars.require_rows_correspond(spreads, rate=options.get("rate"), recovery=options.get("recovery"))
    schedule.require_tenors(given.columns.to_numpy())
    rate = options.get("rate", _DEFAULT_RATE)
    recovery = options.get("recovery", _DEFAULT_RECOVERY)
    coupon = options.get("coupon")
    roll = calendars.is_dated(given.index) and options.get("roll", True)

    if coupon is None:
        _refuse_upfront_labels(spreads)
    else:
        # The conversion takes each date on its own, so any dt will do.
        upfronts = make_market(given, given.index, rate=rate, recovery=recovery, roll=roll, dt=1.0, coupon=coupon)
        given = spreads_from_upfronts(upfronts)

    quotes, cautions = clean_on_calendar(given)
    dt = _time_step(quotes.index, options.get("dt"))
    return make_market(
        quotes, given.index, rate=rate, recovery=recovery, roll=roll, dt=dt, coupon=coupon, cautions=cautions
    )


def require_enough_to_fit(market: Market) -> None:
    dates = int(market.quoted.sum())
    if dates < FEWEST_DATES:
        raise InputError(f"Too few dates: {dates} have quotes, and {FEWEST_DATES} is the least. Widen the window.")
    if (market.spreads.nunique() <= 1).all():
        raise InputError("The spreads are constant, so they show no volatility. Widen the window.")


def _refuse_upfront_labels(spreads: QuoteTable) -> None:
    labels = [label for label in getattr(spreads, "columns", ()) if UPFRONT.search(fold_name(label))]
    if labels:
        raise InputError(
            f"{listing(labels)}: these look like upfronts, not spreads. Give their coupon, as coupon=0.01."
        )


def _time_step(index: pd.Index, dt: float | None) -> float:
    if dt is None:
        gaps = calendars.gaps_in_years(index)
        if gaps.max() > _MOST_UNEVEN_GAPS * gaps.min():
            raise InputError("The dates follow no daily, weekly or monthly calendar. Resample them, or give dt=.")
        dt = float(np.median(gaps))
    if not 0 < dt <= 1:
        raise InputError(f"dt must be the years between rows, above 0 and up to 1, not {dt}.")
    return dt


def make_market(
    quotes: pd.DataFrame,
    given_index: pd.Index,
    *,
    rate: RatesByDate,
    recovery: RecoveriesByDate,
    roll: bool,
    dt: float,
    coupon: float | None,
    cautions: Sequence[str] = (),
) -> Market:
    """Give each date its discount curve and recovery. Those that have no dates follow the rows of `given_index`."""
    quoted = quotes.notna().any(axis=1)
    recoveries, recovery_cautions = by_date.recoveries(recovery, quoted, given_index)
    market = Market(
        spreads=quotes,
        curves=by_date.discount_curves(rate, quoted, given_index),
        recovery=recoveries,
        roll=roll,
        dt=dt,
        cautions=(*cautions, *recovery_cautions),
        coupon=coupon,
    )
    return _with_checked_yields(market)


def _with_checked_yields(market: Market) -> Market:
    """Look at each curve's two ends: three months, and the longest tenor."""
    index = market.spreads.index
    yields = market.zero_yields(np.tile([schedule.QUARTER, market.tenors[-1]], (len(index), 1)))
    impossible = ~((yields > _LOWEST_YIELD) & (yields < _HIGHEST_YIELD)).all(axis=1)
    if impossible.any():
        raise InputError(
            f"The discount rate on {calendars.iso(index[impossible][0])} is not between -10% and 100%. "
            "Rates and zero yields are decimals, and Svensson betas are in percent. Read discount factors with "
            "--curve-units factor."
        )
    typical = np.median(yields[:, 0])
    if typical > _IMPLAUSIBLE_RATE:
        return market.with_caution(
            f"The short rate is typically {typical:.0%}. If those values are discount factors, give zero yields: "
            "−log(factor) / maturity."
        )
    return market


def spreads_from_upfronts(market: Market) -> pd.DataFrame:
    """The quoted spreads of a market whose table holds clean upfronts."""
    upfronts = market.spreads
    if market.coupon is None or not 0 <= market.coupon < 1 or not calendars.is_dated(upfronts.index):
        raise InputError(f"Upfronts need dates, and a coupon that is a decimal such as 0.01; it is {market.coupon}.")
    dates = calendars.timestamps(upfronts.index)
    spreads = np.full(upfronts.shape, np.nan)
    for column, (tenor, values) in enumerate(upfronts.items()):
        quoted_rows = np.flatnonzero(values.notna())
        for first in range(0, len(quoted_rows), _CONVERTED_AT_ONCE):
            batch = quoted_rows[first : first + _CONVERTED_AT_ONCE]
            rows = np.resize(batch, _CONVERTED_AT_ONCE)  # a short batch is filled with repeats
            ends = [contract_dates(date, tenor, market.roll) for date in dates[rows]]
            spreads[rows, column] = isda.spreads_by_row(
                contracts=make_contracts(ends, COARSE_INTERVAL),
                rates=market.curve_batch(rows),
                upfronts=values.to_numpy()[rows],
                recoveries=market.recovery.to_numpy()[rows],
                coupons=np.full(len(rows), market.coupon),
            )

    impossible = (upfronts.notna() & np.isnan(spreads)).any(axis=1)
    if impossible.any():
        raise InputError(
            f"No hazard rate gives the upfronts of {calendars.name_dates(upfronts.index[impossible])} at a coupon of "
            f"{market.coupon * 1e4:g} bp. Check the coupon, and the units: 2.5 points are 2.5%, or 0.025. If these "
            "are prices, the upfront is 100 less the price: read them with --units price."
        )
    return pd.DataFrame(spreads, upfronts.index, upfronts.columns)


def clean_on_calendar(given: pd.DataFrame) -> CleanQuotes:
    """The positive spreads, with a row for every step of their calendar from the first quote to the last."""
    spreads, cautions = _positive_quotes(calendars.without_empty_weekends(given))
    too_high = (spreads > HIGHEST_SPREAD).any(axis=1)
    if too_high.any():
        raise InputError(
            f"A spread is above 100,000 bp on {calendars.name_dates(spreads.index[too_high])}. Check the units: "
            "--units on the command line, and decimals (0.01 is 100 bp) in Python."
        )
    cautions += _extreme_quote_cautions(spreads)
    if spreads.shape[1] == 1:
        cautions.append("A single maturity shows no term structure, so mu and kappa_q are barely identified.")
    if _is_stale(spreads):
        cautions.append("Quotes are stale, unchanged for days on end. The paper's model takes that for a bursty clock.")
    cautions += [str(concern) for concern in unit_concerns(spreads.to_numpy(), "spread")]

    spreads = spreads.reindex(calendars.full_calendar(spreads.index, daily=True))
    if len(spreads) > MAX_DATES:
        raise InputError(f"The quotes span {len(spreads):,} dates; the limit is {MAX_DATES:,}.")
    return CleanQuotes(spreads, cautions)


def _positive_quotes(given: pd.DataFrame) -> CleanQuotes:
    """Other quotes become missing, and dates without any are dropped from both ends."""
    cautions = []
    not_positive = (given <= 0).any(axis=1)
    if not_positive.any():
        dates = calendars.name_dates(given.index[not_positive])
        cautions.append(f"Quotes are zero or negative on {dates}. They have no logarithm, and are taken as missing.")

    spreads = given.where(given > 0)
    quoted_rows = np.flatnonzero(spreads.notna().any(axis=1))
    if len(quoted_rows) < 2:
        raise InputError("Too few dates have a positive quote: at least 2 must. Widen the window.")
    start = quoted_rows[0]
    stop = quoted_rows[-1] + 1
    for empty in (spreads.index[:start], spreads.index[stop:]):
        if len(empty):
            span = calendars.span(empty[0], empty[-1])
            cautions.append(f"The analysis leaves out {plural(len(empty), 'empty date')} at an end, {span}.")
    return CleanQuotes(spreads.iloc[start:stop], cautions)


def _extreme_quote_cautions(spreads: pd.DataFrame) -> list[str]:
    cautions = []
    log_changes = np.log(spreads).ffill().diff().where(spreads.notna())
    jumps = log_changes.mean(axis=1).abs() > np.log(_JUMP_FACTOR)
    if jumps.any():
        cautions.append(
            f"Spreads jump by a factor of over {_JUMP_FACTOR:g} on {calendars.name_dates(spreads.index[jumps])}. Check "
            "those quotes: they will drive the fit."
        )
    distressed = (spreads >= _DISTRESSED_SPREAD).any(axis=1)
    if distressed.any():
        cautions.append(
            f"Spreads are 10,000 bp or more on {calendars.name_dates(spreads.index[distressed])}. So near to default, "
            "the coupon accrued at default matters, and the model's prices leave it out."
        )
    tiny = (spreads <= _TINY_SPREAD).any(axis=1)
    if tiny.any():
        cautions.append(
            f"Spreads are 1 bp or less on {calendars.name_dates(spreads.index[tiny])}. Rounding is then large beside "
            "the quote."
        )
    return cautions


def _is_stale(spreads: pd.DataFrame) -> bool:
    unchanged = (spreads.dropna(how="all").diff().abs().max(axis=1) == 0).to_numpy()
    run_lengths = [last - first + 1 for first, last in calendars.runs(unchanged)]
    stale_dates = sum(length for length in run_lengths if length >= _SHORTEST_STALE_RUN)
    return stale_dates > _STALE_SHARE * len(unchanged)
