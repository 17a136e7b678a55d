"""From a user's quotes to a checked market."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._curves.tables import UPFRONT, as_curves, unit_concerns
from jaxcredit.cds._data import by_date
from jaxcredit.cds._data.contracts import contract_dates, make_contracts
from jaxcredit.cds._data.market import MAX_DATES, Market, MarketOptions
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._model import schedule

_LEAP = 5.0  # a ratio of one day's spreads to the last
_CONVERTED_AT_ONCE = 256
_IMPLAUSIBLE_RATE = 0.6


class _Cleaned(NamedTuple):
    spreads: pd.DataFrame
    cautions: list[str]


def prepare(spreads: Any, options: MarketOptions) -> Market:
    if unknown := set(options) - set(MarketOptions.__annotations__):
        raise TypeError(f"Unknown option {listing(unknown)}.")
    given = as_curves(spreads, options.get("maturities"), "spreads", MAX_DATES)
    calendars.require_rows_correspond(spreads, rate=options.get("rate"), recovery=options.get("recovery"))
    schedule.require_tenors(given.columns.to_numpy())
    rate, recovery, coupon = options.get("rate", 0.03), options.get("recovery", 0.4), options.get("coupon")
    roll = calendars.is_dated(given.index) and options.get("roll", True)
    if coupon is not None:
        given = from_upfronts(on_terms(given, given.index, rate, recovery, roll, 1.0, coupon))
    elif labelled := [label for label in getattr(spreads, "columns", ()) if UPFRONT.search(fold_name(label))]:
        raise InputError(
            f"{listing(labelled)}: these look like upfronts, not spreads. Give their coupon, as coupon=0.01."
        )
    quotes, cautions = on_calendar(given)
    if (dt := options.get("dt")) is None:
        gaps = calendars.gaps_in_years(quotes.index)
        if gaps.max() > 1.5 * gaps.min():
            raise InputError("The dates follow no daily, weekly or monthly calendar. Resample them, or give dt=.")
        dt = float(np.median(gaps))
    if not 0 < dt <= 1:
        raise InputError(f"dt must be the years between rows, above 0 and up to 1, not {dt}.")
    return on_terms(quotes, given.index, rate, recovery, roll, dt, coupon, cautions)


def on_calendar(given: pd.DataFrame) -> _Cleaned:
    quotes, cautions = _clean(calendars.without_empty_weekends(given))
    quotes = quotes.reindex(calendars.full_calendar(quotes.index, daily=True))
    if len(quotes) > MAX_DATES:
        raise InputError(f"The quotes span {len(quotes):,} dates; the limit is {MAX_DATES:,}.")
    return _Cleaned(quotes, cautions)


def on_terms(
    quotes: pd.DataFrame,
    given: pd.Index,
    rate: Any,
    recovery: Any,
    roll: bool,
    dt: float,
    coupon: float | None,
    cautions: Sequence[str] = (),
) -> Market:
    quoted = quotes.notna().any(axis=1)
    shares, filled = by_date.recoveries(recovery, quoted, given)
    market = Market(
        quotes, by_date.discount_curves(rate, quoted, given), shares, roll, dt, (*cautions, *filled), coupon
    )
    yields = market.zero_yields(np.tile([0.25, quotes.columns[-1]], (len(quotes), 1)))
    if (wrong := ~((yields > -0.1) & (yields < 1)).all(axis=1)).any():
        raise InputError(
            f"The discount rate on {calendars.iso(quotes.index[wrong][0])} is not between -10% and 100%. "
            "Rates and zero yields are decimals, and Svensson betas are in percent. Read discount factors with "
            "--curve-units factor."
        )
    if (typical := np.median(yields[:, 0])) > _IMPLAUSIBLE_RATE:
        return market.cautioned(
            f"The short rate is typically {typical:.0%}. If those values are discount factors, give zero yields: "
            "−log(factor) / maturity."
        )
    return market


def from_upfronts(market: Market) -> pd.DataFrame:
    """The quoted spreads of a market that holds clean upfronts."""
    upfronts = market.spreads
    if market.coupon is None or not 0 <= market.coupon < 1 or not calendars.is_dated(upfronts.index):
        raise InputError(f"Upfronts need dates, and a coupon that is a decimal such as 0.01; it is {market.coupon}.")
    dates, spreads = calendars.timestamps(upfronts.index), np.full(upfronts.shape, np.nan)
    for column, (years, values) in enumerate(upfronts.items()):
        quoted = np.flatnonzero(values.notna())
        for first in range(0, len(quoted), _CONVERTED_AT_ONCE):
            rows = np.resize(quoted[first : first + _CONVERTED_AT_ONCE], _CONVERTED_AT_ONCE)
            contracts = make_contracts([contract_dates(date, years, market.roll) for date in dates[rows]], step=30)
            terms = (values.to_numpy()[rows], market.recovery.to_numpy()[rows], np.full(len(rows), market.coupon))
            spreads[rows, column] = isda.convert_rows(isda.to_spread, contracts, market.curve_batch(rows), *terms)
    if (impossible := (upfronts.notna() & np.isnan(spreads)).any(axis=1)).any():
        raise InputError(
            f"No hazard rate gives the upfronts of {calendars.name_dates(upfronts.index[impossible])} at a coupon of "
            f"{market.coupon * 1e4:g} bp. Check the coupon, and the units: 2.5 points are 2.5%, or 0.025. If these "
            "are prices, the upfront is 100 less the price: read them with --units price."
        )
    return pd.DataFrame(spreads, upfronts.index, upfronts.columns)


def _clean(given: pd.DataFrame) -> _Cleaned:
    spreads, cautions = given.where(given > 0), []
    if (unusable := (given <= 0).any(axis=1)).any():
        dates = calendars.name_dates(given.index[unusable])
        cautions.append(f"Quotes are zero or negative on {dates}. They have no logarithm, and are taken as missing.")
    quoted = np.flatnonzero(spreads.notna().any(axis=1))
    if len(quoted) < 2:
        raise InputError("Too few dates have a positive quote: at least 2 must. Widen the window.")
    for empty in (spreads.index[: quoted[0]], spreads.index[quoted[-1] + 1 :]):
        if len(empty):
            cautions.append(
                f"{plural(len(empty), 'empty date')} at an end, {calendars.span(empty[0], empty[-1])}, left out."
            )
    spreads = spreads.iloc[quoted[0] : quoted[-1] + 1]
    if (huge := (spreads > 10).any(axis=1)).any():
        raise InputError(
            f"A spread is above 100,000 bp on {calendars.name_dates(spreads.index[huge])}. Check the units: --units on "
            "the command line, and decimals (0.01 is 100 bp) in Python."
        )
    leaps = np.log(spreads).ffill().diff().where(spreads.notna()).mean(axis=1).abs() > np.log(_LEAP)
    extremes = {
        f"Spreads jump by a factor of over {_LEAP:g}": (leaps, "Check those quotes: they will drive the fit"),
        "Spreads are 10,000 bp or more": (
            (spreads >= 1).any(axis=1),
            "So near default, accrual matters and is left out",
        ),
        "Spreads are 1 bp or less": ((spreads <= 1e-4).any(axis=1), "Rounding is then large beside the quote"),
    }
    for what, (dates, advice) in extremes.items():
        if dates.any():
            cautions.append(f"{what} on {calendars.name_dates(spreads.index[dates])}. {advice}.")
    if spreads.shape[1] == 1:
        cautions.append("A single maturity shows no term structure, so mu and kappa_q are barely identified.")
    # Rounded quotes often repeat, so only long stretches of a whole unchanged curve count as stale.
    frozen = (spreads.dropna(how="all").diff().abs().max(axis=1) == 0).to_numpy()
    if sum(last - first + 1 for first, last in calendars.runs(frozen) if last - first >= 3) > 0.2 * len(frozen):
        cautions.append("Quotes are stale, unchanged for days on end. The paper's model takes that for a bursty clock.")
    return _Cleaned(spreads, cautions + [str(each) for each in unit_concerns(spreads.to_numpy(), "spread")])
