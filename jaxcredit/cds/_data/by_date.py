"""Discount curves, recoveries and short rates, aligned with the quotes.

Each is first made a table by date or, if it is the same on every date, a series that is one such row. `_align` then
gives each date of the quotes its row. Throughout, `quoted` says for each date of the market's calendar whether it has a
quote, and `given_index` is the index of the quotes as the user gave them.
"""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import InputError, plural
from jaxcredit._base.names import fold_name
from jaxcredit._curves.tables import as_curves
from jaxcredit.cds._data.market import MAX_DATES, SVENSSON_COLUMNS, Market, RatesByDate, RecoveriesByDate
from jaxcredit.cds._model.discount import Svensson, ZeroCurve

_MOST_CURVES = 10 * MAX_DATES  # a file of curves may well reach far beyond the quotes
_MOST_YIELDS = 1200  # in one curve: monthly, for a hundred years
_LONGEST_HOLIDAY = np.timedelta64(5, "D")  # with its weekend
_ONE_DAY = np.timedelta64(1, "D")
_SHORT_RATE_MATURITY = 0.25  # years
_FLAT = 1.0  # the label of a table's only column. As a curve, one yield at any maturity is flat
_NELSON_SIEGEL_COLUMNS = {"beta0", "beta1", "beta2", "tau1"}  # Svensson's without the second hump


def discount_curves(rate: RatesByDate, quoted: pd.Series, given_index: pd.Index) -> pd.DataFrame:
    return _align(_curve_table(rate), quoted, given_index, "discount curve", expires=True)


def recoveries(recovery: RecoveriesByDate, quoted: pd.Series, given_index: pd.Index) -> tuple[pd.Series, list[str]]:
    """Each date takes the latest value. Dates before the first value take that one, with a caution."""
    table = _one_column_table(recovery)
    cautions: list[str] = []
    if isinstance(table, pd.DataFrame) and not table.dropna().empty:
        table, cautions = _extend_recovery_back(table, quoted.index)
    aligned = _align(table, quoted, given_index, "recovery", expires=False).iloc[:, 0].rename("recovery")
    invalid = ~aligned.between(0, 1, inclusive="left")
    if invalid.any():
        raise InputError(
            f"The recovery is {aligned[invalid].iloc[0]:g} on {calendars.iso(invalid.idxmax())}; it must lie in [0, 1)."
        )
    return aligned, cautions


def short_rate_changes(market: Market, short_rate: pd.Series | np.ndarray | None) -> np.ndarray:
    """Into each date, of the user's short rate or else of the curve's three-month yield. The first is zero."""
    if short_rate is None:
        rates = market.zero_yields(np.full((len(market.spreads), 1), _SHORT_RATE_MATURITY))[:, 0]
    else:
        if not isinstance(short_rate, pd.Series) and calendars.is_dated(market.spreads.index):
            raise InputError("short_rate must be a series with dates, like the spreads.")
        table = _align(_one_column_table(short_rate), market.quoted, market.spreads.index, "short rate", expires=True)
        rates = table.to_numpy()[:, 0]
    return np.diff(rates, prepend=rates[0])


def _extend_recovery_back(table: pd.DataFrame, index: pd.Index) -> tuple[pd.DataFrame, list[str]]:
    known = table.dropna()
    if calendars.is_dated(table.index) and calendars.is_dated(index):
        known_dates = calendars.timestamps(known.index)
        quote_dates = calendars.timestamps(index)
        too_early = quote_dates.normalize() < known_dates[0].normalize()
        if too_early.any():
            table = pd.concat([known.iloc[:1].set_axis(quote_dates[:1]), known.set_axis(known_dates)])
    else:
        too_early = table.ffill().isna().any(axis=1).to_numpy()
        table = table.bfill()
    if not too_early.any():
        return table, []
    return table, [
        f"The recovery starts only on {calendars.iso(known.index[0])}. The {plural(int(too_early.sum()), 'date')} "
        f"before take that nearest value, {known.iat[0, 0]:.0%}; give --recovery a number to use another."
    ]


def _one_column_table(values: RecoveriesByDate) -> pd.DataFrame | pd.Series:
    if isinstance(values, pd.Series):
        return calendars.in_order(values.astype(float).to_frame(_FLAT), "a series")
    array = as_floats(values, "rate and recovery")
    if array.ndim == 0:
        return pd.Series([float(array)], index=[_FLAT])
    return pd.DataFrame(array.reshape(-1, 1), columns=[_FLAT])


def _curve_table(rate: RatesByDate) -> pd.DataFrame | pd.Series:
    """With Svensson's parameters as the columns, or else maturities."""
    if isinstance(rate, Svensson):
        return pd.Series(np.r_[rate.betas, rate.taus], index=SVENSSON_COLUMNS)
    if isinstance(rate, ZeroCurve):
        return pd.Series(np.asarray(rate.yields), index=np.asarray(rate.maturities))
    if not isinstance(rate, pd.DataFrame):
        return _one_column_table(rate)
    named = calendars.in_order(rate, "rate").rename(columns=fold_name)
    if _NELSON_SIEGEL_COLUMNS.issubset(named.columns):
        return _svensson_table(named)
    yields = as_curves(rate, None, "rate", _MOST_CURVES, most=_MOST_YIELDS)
    return yields.interpolate(method="index", axis=1, limit_direction="both")


def _svensson_table(named: pd.DataFrame) -> pd.DataFrame:
    """A tau that is not positive makes its row missing, unless it only says that there is no second hump."""
    table = named.reindex(columns=SVENSSON_COLUMNS).astype(float)
    one_hump = ~(table["tau2"] > 0) & (table["beta3"].fillna(0) == 0)
    table[["tau1", "tau2"]] = table[["tau1", "tau2"]].where(lambda taus: taus > 0)
    table.loc[one_hump, ["beta3", "tau2"]] = [0.0, -1.0]
    return table


def _align(
    table: pd.DataFrame | pd.Series, quoted: pd.Series, given_index: pd.Index, name: str, *, expires: bool
) -> pd.DataFrame:
    """The latest row at each date. If the rows `expire`, one lasts only over a holiday.

    A date without a quote needs no row of its own, and takes a neighbour's.
    """
    index = quoted.index
    if isinstance(table, pd.Series):
        return pd.DataFrame(np.tile(table.to_numpy(), (len(index), 1)), index, table.index)

    both_dated = calendars.is_dated(table.index) and calendars.is_dated(index)
    if not both_dated and not index.isin(table.index).all():  # then the rows go by position
        if len(table) != len(given_index):
            raise InputError(
                f"The {name} needs dates like the spreads', or one row for each of their {len(given_index)}."
            )
        table = table.set_axis(given_index)
    table = table.dropna()

    aligned = _latest_rows(table, index, expires)
    absent = aligned.isna().any(axis=1) & quoted
    if absent.any():
        coverage = f"It runs from {calendars.span(table.index[0], table.index[-1])}" if len(table) else "It is empty"
        if expires:
            coverage += ", and carries forward only over holidays"
        raise InputError(
            f"The {name} has no value for {calendars.name_dates(index[absent])}. {coverage}. Extend it, or narrow the "
            "window."
        )
    return aligned.ffill().bfill()


def _latest_rows(table: pd.DataFrame, index: pd.Index, expires: bool) -> pd.DataFrame:
    """NaN where a date has none."""
    if not calendars.is_dated(index):
        return table.reindex(index) if expires else table.reindex(index).ffill()

    if expires:
        frequency = calendars.frequency(index)
        if frequency not in (None, "D") and frequency == calendars.frequency(table.index):
            # Both are weekly, say, or monthly. They match by period, whichever of its days each is dated by.
            by_period = table.set_axis(calendars.periods(table.index, frequency))
            return by_period.reindex(calendars.periods(index, frequency)).set_axis(index)

    days = _as_days(index)
    known_days = _as_days(table.index)
    latest = np.searchsorted(known_days, days, side="right") - 1
    usable = latest >= 0
    if expires and usable.any():
        usable &= days - known_days[latest] <= _LONGEST_HOLIDAY
        # Past the last row nothing shows that a gap is a holiday, so only one weekday is allowed.
        usable &= np.busday_count(known_days[-1] + _ONE_DAY, days + _ONE_DAY) <= 1
    return table.reset_index(drop=True).reindex(np.where(usable, latest, -1)).set_axis(index)


def _as_days(index: pd.Index) -> np.ndarray:
    return calendars.timestamps(index).to_numpy().astype("datetime64[D]")
