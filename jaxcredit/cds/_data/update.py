"""A fit's market with later quotes added, and corrections taken. `_curves.revisions` decides which is which."""

import dataclasses
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.revisions import revise
from jaxcredit._curves.tables import as_curves
from jaxcredit.cds._data import by_date
from jaxcredit.cds._data.market import MAX_DATES, Market, QuoteTable, RatesByDate, RecoveriesByDate
from jaxcredit.cds._data.preparation import clean_on_calendar, make_market, spreads_from_upfronts


def updated_market(
    market: Market,
    spreads: QuoteTable,
    maturities: ArrayLike | None,
    rate: RatesByDate | None,
    recovery: RecoveriesByDate | None,
) -> Market:
    """The market with later quotes, and corrections. A rate or a recovery that is not given stays as it last was."""
    given, cautions = _as_new_quotes(market.spreads, spreads, maturities)
    history = market.spreads
    later = given
    if calendars.is_dated(history.index):
        history, later, revision_cautions = revise(history, _with_shared_dates_as_spreads(market, given))
        cautions += revision_cautions
        cautions += _unused_value_cautions(market, given.index, "discount curve", rate)
        cautions += _unused_value_cautions(market, given.index, "recovery", recovery)
    if later.empty:
        quotes, quote_cautions = clean_on_calendar(history)
        return dataclasses.replace(market, spreads=quotes, cautions=(*quote_cautions, *cautions))

    if rate is None:
        rate = market.curve(-1)
        cautions += _carried_value_cautions("discount curve", market.curves)
    if recovery is None:
        recovery = market.recovery.iloc[-1]
        cautions += _carried_value_cautions("recovery", market.recovery)
    added = make_market(
        later, later.index, rate=rate, recovery=recovery, roll=market.roll, dt=market.dt, coupon=market.coupon
    )
    if not added.curves.columns.equals(market.curves.columns):
        raise InputError(
            "The new discount curve must be of the fit's kind: a flat rate, Svensson's, or the same maturities."
        )

    later_spreads = later if market.coupon is None else spreads_from_upfronts(added)
    quotes, quote_cautions = clean_on_calendar(pd.concat([history, later_spreads]))
    if len(quotes) <= len(history) and history.equals(market.spreads):
        raise InputError(
            f"There is no positive quote after {calendars.iso(history.index[-1])}, where the fit's quotes end."
        )
    return dataclasses.replace(
        market,
        spreads=quotes,
        curves=pd.concat([market.curves, added.curves]).reindex(quotes.index).ffill(),
        recovery=pd.concat([market.recovery, added.recovery]).reindex(quotes.index).ffill(),
        cautions=(*quote_cautions, *cautions, *added.cautions),
    )


def _as_new_quotes(
    saved: pd.DataFrame, spreads: QuoteTable, maturities: ArrayLike | None
) -> tuple[pd.DataFrame, list[str]]:
    """At the fit's maturities, with cautions. Rows without dates follow the fit's last."""
    if isinstance(spreads, pd.Series):  # one date's row
        spreads = spreads.to_frame().T.infer_objects()
    if not isinstance(spreads, pd.DataFrame):
        spreads = np.atleast_2d(spreads)
        if maturities is None:
            maturities = saved.columns
    new = as_curves(spreads, maturities, "spreads", MAX_DATES, allow_empty=True)

    cautions = []
    unknown = new.columns.difference(saved.columns)
    if len(unknown):
        cautions.append(f"The fit has no {listing(map(tenor_name, unknown))}, so those new quotes are left out.")
    new = new.reindex(columns=saved.columns)

    if calendars.is_dated(saved.index) and calendars.is_dated(new.index):
        return new, cautions
    if calendars.is_dated(saved.index) and len(new) > 1:
        raise InputError("Several new rows need their dates as an index.")
    return new.set_axis(calendars.following(saved.index, len(new))), cautions


def _with_shared_dates_as_spreads(market: Market, given: pd.DataFrame) -> pd.DataFrame:
    """On the dates that the market has too, the quotes as it would hold them: as positive spreads."""
    if given.index.dtype.kind != market.spreads.index.dtype.kind:  # which `revise` refuses
        return given
    market_rows = market.spreads.index.get_indexer(given.index)
    shared = np.flatnonzero(market_rows >= 0)
    if not len(shared):
        return given
    quotes = given.iloc[shared]
    if market.coupon is not None:
        quotes = spreads_from_upfronts(dataclasses.replace(market.at(market_rows[shared]), spreads=quotes))
    converted = given.copy()
    converted.iloc[shared] = quotes.where(quotes > 0).to_numpy()
    return converted


def _carried_value_cautions(name: str, saved: pd.DataFrame | pd.Series) -> list[str]:
    """Carrying the last value on deserves a word only if the value has been changing."""
    if len(saved.drop_duplicates()) == 1:
        return []
    return [f"The new dates take the {name} of {calendars.iso(saved.index[-1])}, since none was given."]


def _unused_value_cautions(
    market: Market, given_dates: pd.Index, name: Literal["discount curve", "recovery"], value: RatesByDate | None
) -> list[str]:
    """Name the saved dates for which another discount curve or recovery is given."""
    is_by_date = isinstance(value, pd.Series | pd.DataFrame)
    has_later_dates = given_dates[-1] > market.spreads.index[-1]
    if value is None or (has_later_dates and not is_by_date):  # one number is then meant for the later dates
        return []
    index = market.spreads.index
    covered = market.quoted & index.isin(given_dates)
    if isinstance(value, pd.Series | pd.DataFrame):
        covered &= index.isin(value.index)
    if not covered.any():
        return []

    try:
        if name == "recovery":
            saved = market.recovery.to_frame()
            given, _ = by_date.recoveries(value, covered, index)
        else:
            saved = market.curves
            given = by_date.discount_curves(value, covered, index)
    except InputError:  # what is wrong with it shows on the later dates
        return []
    saved = saved[covered]
    given = pd.DataFrame(given)[covered]
    same = np.isclose(given, saved).all(axis=1) if given.shape == saved.shape else np.zeros(len(saved), bool)
    if same.all():
        return []
    return [
        f"The {name} differs from the saved one on {calendars.name_dates(saved.index[~same])}. An update keeps the "
        "saved one there; fit again to use the new one."
    ]
