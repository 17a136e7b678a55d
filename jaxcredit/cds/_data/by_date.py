"""Discount curves, recoveries and short rates, aligned with the quotes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import InputError, plural
from jaxcredit._base.names import fold_name
from jaxcredit._curves.tables import as_curves
from jaxcredit.cds._data.market import MAX_DATES, SVENSSON_COLUMNS, Market
from jaxcredit.cds._model.discount import Svensson, ZeroCurve

_MOST_YIELDS = 1200
_LONGEST_HOLIDAY = 5  # days, weekend included


def discount_curves(rate: Any, quoted: pd.Series, given: pd.Index) -> pd.DataFrame:
    return _by_date(_curve_table(rate), quoted, given, "discount curve", _LONGEST_HOLIDAY)


def recoveries(recovery: Any, quoted: pd.Series, given: pd.Index) -> tuple[pd.Series, list[str]]:
    """Each date takes the latest value. Dates before the first take that one, with a caution."""
    table, cautions = _as_table(recovery), []
    if isinstance(table, pd.DataFrame) and len(known := table.dropna()):
        if calendars.is_dated(table.index) and calendars.is_dated(quoted.index):
            days, dates = calendars.timestamps(known.index), calendars.timestamps(quoted.index)
            if (early := dates.normalize() < days[0].normalize()).any():
                table = pd.concat([known.iloc[:1].set_axis(dates[:1]), known.set_axis(days)])
        else:
            table, early = table.bfill(), table.ffill().isna().any(axis=1).to_numpy()
        if early.any():
            cautions.append(
                f"The recovery starts only on {calendars.iso(known.index[0])}. The {plural(int(early.sum()), 'date')} "
                f"before take that nearest value, {known.iat[0, 0]:.0%}; give --recovery a number to use another."
            )
    found = _by_date(table, quoted, given, "recovery", None).iloc[:, 0].rename("recovery")
    if (wrong := ~found.between(0, 1, inclusive="left")).any():
        raise InputError(
            f"The recovery is {found[wrong].iloc[0]:g} on {calendars.iso(wrong.idxmax())}; it must lie in [0, 1)."
        )
    return found, cautions


def _as_table(values: Any) -> pd.DataFrame | pd.Series:
    """A table by date, or one row that holds on every date."""
    if isinstance(values, pd.Series):
        return calendars.in_order(values.astype(float).to_frame(1.0), "a series")
    array = as_floats(values, "rate and recovery")
    return pd.Series([float(array)], [1.0]) if array.ndim == 0 else pd.DataFrame(array.reshape(-1, 1), columns=[1.0])


def _curve_table(rate: Any) -> pd.DataFrame | pd.Series:
    if isinstance(rate, Svensson):
        return pd.Series(np.r_[rate.betas, rate.taus], SVENSSON_COLUMNS)
    if isinstance(rate, ZeroCurve):
        return pd.Series(np.asarray(rate.yields), np.asarray(rate.maturities))
    if not isinstance(rate, pd.DataFrame):
        return _as_table(rate)
    named = calendars.in_order(rate, "rate").rename(columns=fold_name)
    if set(SVENSSON_COLUMNS[:3]) | {"tau1"} <= set(named.columns):
        table = named.reindex(columns=SVENSSON_COLUMNS).astype(float)
        one_hump = ~(table["tau2"] > 0) & (table["beta3"].fillna(0) == 0)
        table[["tau1", "tau2"]] = table[["tau1", "tau2"]].where(lambda taus: taus > 0)
        table.loc[one_hump, ["beta3", "tau2"]] = [0.0, -1.0]
        return table
    yields = as_curves(rate, None, "rate", 10 * MAX_DATES, most=_MOST_YIELDS)
    return yields.interpolate(method="index", axis=1, limit_direction="both")


def _by_date(
    table: pd.DataFrame | pd.Series, quoted: pd.Series, given: pd.Index, name: str, longest_gap: int | None
) -> pd.DataFrame:
    """The latest row at each date. Dates without a quote need none, and take a neighbour's."""
    index = quoted.index
    if isinstance(table, pd.Series):
        return pd.DataFrame(np.tile(table.to_numpy(), (len(index), 1)), index, table.index)
    if not (calendars.is_dated(table.index) and calendars.is_dated(index)) and not index.isin(table.index).all():
        if len(table) != len(given):
            raise InputError(f"The {name} needs dates like the spreads', or one row for each of their {len(given)}.")
        table = table.set_axis(given)
    table = table.dropna()
    if not calendars.is_dated(index):
        found = table.reindex(index) if longest_gap else table.reindex(index).ffill()
    elif (
        longest_gap
        and (code := calendars.frequency(index)) not in (None, "D")
        and code == calendars.frequency(table.index)
    ):
        found = (
            table.set_axis(calendars.periods(table.index, code)).reindex(calendars.periods(index, code)).set_axis(index)
        )
    else:
        days, known = (calendars.timestamps(each).to_numpy().astype("datetime64[D]") for each in (index, table.index))
        latest = np.searchsorted(known, days, side="right") - 1
        fresh = latest >= 0
        if longest_gap and fresh.any():
            # Past the last row nothing shows that a gap is a holiday, so only one weekday is allowed.
            day = np.timedelta64(1, "D")
            fresh &= (days - known[latest] <= longest_gap * day) & (np.busday_count(known[-1] + day, days + day) <= 1)
        found = table.reset_index(drop=True).reindex(np.where(fresh, latest, -1)).set_axis(index)
    if (absent := found.isna().any(axis=1) & quoted).any():
        covers = f"It runs from {calendars.span(table.index[0], table.index[-1])}" if len(table) else "It is empty"
        raise InputError(
            f"The {name} has no value for {calendars.name_dates(index[absent])}. {covers}"
            f"{', and carries forward only over holidays' if longest_gap else ''}. Extend it, or narrow the window."
        )
    return found.ffill().bfill()


def short_rate_changes(market: Market, short_rate: Any) -> np.ndarray:
    """From each date to the next, of the user's short rate or else of the curve's three-month yield."""
    if short_rate is None:
        rates = market.zero_yields(np.full((len(market.spreads), 1), 0.25))[:, 0]
    else:
        if not isinstance(short_rate, pd.Series) and calendars.is_dated(market.spreads.index):
            raise InputError("short_rate must be a series with dates, like the spreads.")
        quoted = market.spreads.notna().any(axis=1)
        rates = _by_date(_as_table(short_rate), quoted, quoted.index, "short rate", _LONGEST_HOLIDAY).to_numpy()[:, 0]
    return np.diff(rates, prepend=rates[0])
