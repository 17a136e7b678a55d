"""CDS quotes with their discount curves and recoveries, aligned by date and checked."""

import dataclasses
from typing import Any, NamedTuple, TypedDict

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.curves import as_curves, unit_concerns
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.names import plain
from jaxcredit._base.types import Array
from jaxcredit.cds._model import schedule
from jaxcredit.cds._model.discount import Svensson, ZeroCurve
from jaxcredit.numerics.padding import pad

MAX_DATES = 30_000
SVENSSON_COLUMNS = ["beta0", "beta1", "beta2", "beta3", "tau1", "tau2"]

_LONGEST_HOLIDAY = 5  # days, weekend included
_LEAP = 5.0  # a ratio of one day's spreads to the last


class MarketOptions(TypedDict, total=False):
    """How quotes are to be understood; every analysis of this family takes these."""

    maturities: Any  # in years; by default read from the column names
    rate: Any  # a flat rate (default 0.03), a curve, a series of flat rates, or a table of curves by date
    recovery: Any  # a share (default 0.4), or a series of them by date
    roll: bool  # whether dated contracts end on the standard quarterly dates (default), or exactly after their tenor
    dt: float | None  # the years between rows; by default from the dates, and 1/250 without dates


class Market(eqx.Module):
    """One row a step of the calendar, from the first quote to the last."""

    spreads: pd.DataFrame
    curves: pd.DataFrame  # Svensson parameters, or zero yields by maturity
    recovery: pd.Series
    roll: bool
    dt: float
    cautions: tuple[str, ...]

    def part(self, rows: slice) -> "Market":
        tables = {name: getattr(self, name).iloc[rows] for name in ("spreads", "curves", "recovery")}
        return dataclasses.replace(self, **tables)

    def cautioned(self, *cautions: str) -> "Market":
        return dataclasses.replace(self, cautions=(*self.cautions, *cautions))

    def concerns(self) -> list[JaxcreditWarning]:
        return [DataWarning(text) for text in self.cautions]

    def coupon_plan(self) -> tuple[np.ndarray, np.ndarray]:
        tenors, length = self.spreads.columns.to_numpy(), len(self.spreads)
        if self.roll:
            return schedule.coupon_plan(calendars.timestamps(self.spreads.index), tenors)
        return np.full(length, schedule.QUARTER), np.tile(np.round(4 * tenors).astype(int), (length, 1))

    def maturities_after(self, steps: int) -> np.ndarray:
        """The years left on the contracts that will be quoted `steps` dates after the last."""
        tenors = self.spreads.columns.to_numpy()
        future = calendars.following(self.spreads.index, steps)
        if not (self.roll and calendars.is_dated(future)):
            return tenors
        return schedule.actual_maturities(calendars.timestamps(future[-1:]), tenors)[0]

    def curve(self, position: int) -> Svensson | ZeroCurve:
        return _curve(self.curves.to_numpy()[position], self._nodes())

    def zero_yields(self, times: np.ndarray) -> np.ndarray:
        """Each date's yields at its own row of times."""
        return np.asarray(_zero_yields(pad(self.curves.to_numpy(), 1.0), self._nodes(), pad(times, 1.0)))[: len(times)]

    def _nodes(self) -> np.ndarray | None:
        return None if list(self.curves.columns) == SVENSSON_COLUMNS else self.curves.columns.to_numpy(float)


def _curve(row: Array, nodes: Array | None) -> Svensson | ZeroCurve:
    return Svensson(row[:4], row[4:]) if nodes is None else ZeroCurve(nodes, row)


@jax.jit
def _zero_yields(rows: Array, nodes: Array | None, times: Array) -> Array:
    return jax.vmap(lambda row, own: _curve(row, nodes).zero_yield(own))(rows, times)


class _Cleaned(NamedTuple):
    spreads: pd.DataFrame
    cautions: list[str]


def prepare(spreads: Any, options: MarketOptions) -> Market:
    if unknown := set(options) - set(MarketOptions.__annotations__):
        raise TypeError(f"Unknown option {listing(unknown)}.")
    given = as_curves(spreads, options.get("maturities"), "spreads", MAX_DATES)
    calendars.require_rows_correspond(spreads, rate=options.get("rate"), recovery=options.get("recovery"))
    if odd := [tenor for tenor in given.columns if not (4 * tenor).is_integer() or not 0.5 <= tenor <= 40]:
        raise InputError(f"CDS maturities are whole quarters from 6M to 40Y, not {listing(odd)}. Leave those out.")
    quotes, cautions = _clean(calendars.without_empty_weekends(given))
    dated, dt = calendars.is_dated(quotes.index), options.get("dt")
    quotes = quotes.reindex(calendars.full_calendar(quotes.index, daily=True))
    if len(quotes) > MAX_DATES:
        raise InputError(f"The quotes span {len(quotes):,} dates; the limit is {MAX_DATES:,}.")
    if dt is None:
        gaps = calendars.gaps_in_years(quotes.index)
        if gaps.max() > 1.5 * gaps.min():
            raise InputError("The dates follow no daily, weekly or monthly calendar. Resample them, or give dt=.")
        dt = float(np.median(gaps))
    if not 0 < dt <= 1:
        raise InputError(f"dt must be the years between rows, above 0 and up to 1, not {dt}.")
    quoted = quotes.notna().any(axis=1)
    curves = _by_date(_curve_table(options.get("rate", 0.03)), quoted, given.index, "discount curve", _LONGEST_HOLIDAY)
    recovery = _by_date(_as_table(options.get("recovery", 0.4)), quoted, given.index, "recovery", None).iloc[:, 0]
    if (wrong := ~recovery.between(0, 1, inclusive="left")).any():
        raise InputError(
            f"The recovery is {recovery[wrong].iloc[0]:g} on {calendars.iso(wrong.idxmax())}; it must lie in [0, 1)."
        )
    market = Market(
        quotes, curves, recovery.rename("recovery"), dated and options.get("roll", True), dt, tuple(cautions)
    )
    yields = market.zero_yields(np.tile([0.25, quotes.columns[-1]], (len(quotes), 1)))
    if (wrong := ~((yields > -0.1) & (yields < 1)).all(axis=1)).any():
        raise InputError(
            f"The discount rate on {calendars.iso(quotes.index[wrong][0])} is not between -10% and 100%. "
            "Rates and zero yields are decimals, and Svensson betas are in percent."
        )
    return market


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
        cautions.append("Quotes are stale, unchanged for days on end. That can pass for a bursty clock: blank them.")
    return _Cleaned(spreads, cautions + [str(each) for each in unit_concerns(spreads.to_numpy(), "spread")])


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
    named = calendars.in_order(rate, "rate").rename(columns=plain)
    if set(SVENSSON_COLUMNS[:3]) | {"tau1"} <= set(named.columns):
        table = named.reindex(columns=SVENSSON_COLUMNS).astype(float)
        one_hump = ~(table["tau2"] > 0) & (table["beta3"].fillna(0) == 0)
        table[["tau1", "tau2"]] = table[["tau1", "tau2"]].where(lambda taus: taus > 0)
        table.loc[one_hump, ["beta3", "tau2"]] = [0.0, -1.0]
        return table
    yields = as_curves(rate, None, "rate", 10 * MAX_DATES)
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
