"""A fit's market with later quotes added, and corrections taken."""

import dataclasses
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.revisions import revise
from jaxcredit._curves.tables import as_curves
from jaxcredit.cds._data import by_date
from jaxcredit.cds._data.market import MAX_DATES, Market
from jaxcredit.cds._data.preparation import from_upfronts, on_calendar, on_terms


def extended(market: Market, spreads: Any, maturities: Any, rate: Any, recovery: Any) -> Market:
    """The market with later quotes, and corrections. A rate or a recovery that is not given stays as it last was."""
    given, cautions = _as_new_quotes(market.spreads, spreads, maturities)
    history, later = market.spreads, given
    if calendars.is_dated(history.index):
        history, later, revised = revise(history, _comparable(market, given))
        cautions += revised + _unused_terms(market, given.index, rate, recovery)
    if later.empty:
        quotes, concerns = on_calendar(history)
        return dataclasses.replace(market, spreads=quotes, cautions=(*concerns, *cautions))

    for name, value, table in (("discount curve", rate, market.curves), ("recovery", recovery, market.recovery)):
        if value is None and len(table.drop_duplicates()) > 1:
            cautions.append(
                f"The new dates take the {name} of {calendars.iso(history.index[-1])}, since none was given."
            )
    rate = market.curve(-1) if rate is None else rate
    recovery = market.recovery.iloc[-1] if recovery is None else recovery
    added = on_terms(later, later.index, rate, recovery, market.roll, market.dt, market.coupon)
    if not added.curves.columns.equals(market.curves.columns):
        raise InputError(
            "The new discount curve must be of the fit's kind: a flat rate, Svensson's, or the same maturities."
        )
    quotes, concerns = on_calendar(pd.concat([history, later if market.coupon is None else from_upfronts(added)]))
    if len(quotes) <= len(history) and history.equals(market.spreads):
        raise InputError(f"There is no positive quote after {calendars.iso(history.index[-1])}, where the fit's end.")
    joined = {
        name: pd.concat([getattr(market, name), getattr(added, name)]).reindex(quotes.index).ffill()
        for name in ("curves", "recovery")
    }
    return dataclasses.replace(market, spreads=quotes, **joined, cautions=(*concerns, *cautions, *added.cautions))


def _as_new_quotes(old: pd.DataFrame, spreads: Any, maturities: Any) -> tuple[pd.DataFrame, list[str]]:
    """At the fit's maturities. Rows without dates follow the fit's last."""
    if isinstance(spreads, pd.Series):  # one date's row
        spreads = spreads.to_frame().T.infer_objects()
    if not isinstance(spreads, pd.DataFrame):
        spreads, maturities = np.atleast_2d(spreads), old.columns if maturities is None else maturities
    new, cautions = as_curves(spreads, maturities, "spreads", MAX_DATES, allow_empty=True), []
    if len(others := new.columns.difference(old.columns)):
        cautions.append(f"The fit has no {listing(map(tenor_name, others))}, so those new quotes are left out.")
    new = new.reindex(columns=old.columns)
    if calendars.is_dated(old.index) and calendars.is_dated(new.index):
        return new, cautions
    if calendars.is_dated(old.index) and len(new) > 1:
        raise InputError("Several new rows need their dates as an index.")
    return new.set_axis(calendars.following(old.index, len(new))), cautions


def _comparable(market: Market, given: pd.DataFrame) -> pd.DataFrame:
    """The quotes of the saved dates as the market holds them: positive spreads. Later rows stay as they are given."""
    rows = (
        market.spreads.index.get_indexer(given.index)
        if given.index.dtype.kind == market.spreads.index.dtype.kind
        else []
    )
    shared = np.flatnonzero(np.asarray(rows) >= 0)
    if not len(shared):
        return given
    quotes = given.iloc[shared]
    if market.coupon is not None:
        quotes = from_upfronts(dataclasses.replace(market.part(np.asarray(rows)[shared]), spreads=quotes))
    given = given.copy()
    given.iloc[shared] = quotes.where(quotes > 0).to_numpy()
    return given


def _unused_terms(market: Market, dates: pd.Index, rate: Any, recovery: Any) -> list[str]:
    """Name the saved dates for which another rate or recovery is given. One number is meant for the later dates."""
    quoted = market.spreads.notna().any(axis=1) & market.spreads.index.isin(dates)
    only_corrections = dates[-1] <= market.spreads.index[-1]
    readers: dict[str, Any] = {
        "discount curve": (rate, market.curves, by_date.discount_curves),
        "recovery": (recovery, market.recovery, lambda *terms: by_date.recoveries(*terms)[0]),
    }
    cautions = []
    for name, (value, saved, read) in readers.items():
        if value is None or not (only_corrections or isinstance(value, pd.Series | pd.DataFrame)):
            continue
        covered = quoted.copy()
        if isinstance(value, pd.Series | pd.DataFrame):
            covered &= quoted.index.isin(value.index)
        if not covered.any():
            continue
        with suppress(InputError):  # what is wrong with it shows on the later dates
            new, old = (pd.DataFrame(each)[covered] for each in (read(value, covered, quoted.index), saved))
            same = np.isclose(new, old).all(axis=1) if new.shape == old.shape else np.zeros(len(old), bool)
            if not same.all():
                cautions.append(
                    f"The {name} differs from the saved one on {calendars.name_dates(old.index[~same])}. An update "
                    "keeps the saved one there; fit again to use the new one."
                )
    return cautions
