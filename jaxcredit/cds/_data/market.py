"""CDS quotes with their discount curves and recoveries, aligned by date and checked."""

import dataclasses
from typing import TypeAlias, TypedDict

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import DataWarning, JaxcreditWarning
from jaxcredit._base.types import Array
from jaxcredit.cds._model import schedule
from jaxcredit.cds._model.discount import Rate, Svensson, ZeroCurve
from jaxcredit.cds._model.schedule import CouponSchedule
from jaxcredit.numerics.padding import pad

MAX_DATES = 30_000  # 120 years of weekdays: more is surely a mistake, and would fill the memory
SVENSSON_COLUMNS = ["beta0", "beta1", "beta2", "beta3", "tau1", "tau2"]

QuoteTable: TypeAlias = pd.DataFrame | pd.Series | ArrayLike
RatesByDate: TypeAlias = Rate | pd.Series | pd.DataFrame | np.ndarray
RecoveriesByDate: TypeAlias = float | pd.Series | np.ndarray


class MarketOptions(TypedDict, total=False):
    """How quotes are to be understood. Every analysis of a history of quotes takes these.

    Attributes:
        maturities: The tenor of each column, in years and whole quarters, from 0.5 to 40. By default they are read
            from column names such as "5Y" or "6M".
        rate: What discounts; by default a flat 0.03. It may be a flat rate as a decimal, a `Svensson` curve, a
            `ZeroCurve`, a series of flat rates by date, or a table by date of Svensson parameters or of zero yields by
            maturity. A curve carries forward over gaps of up to 5 days.
        recovery: The share of the notional recovered on default; by default 0.4. It may be a series by date, of which
            each date takes the latest value.
        roll: True (the default) if dated contracts end on the standard quarterly dates. With False, or without dates,
            they end exactly after their tenors.
        dt: The years from row to row. By default it comes from the dates, and is 1/250 for weekdays or without dates.
        coupon: If given, the quotes are not spreads but clean upfronts at this coupon, as shares of the notional. Both
            are decimals: a coupon of 100 bp is 0.01, and 2.5 points are 0.025.
    """

    maturities: ArrayLike | None
    rate: RatesByDate
    recovery: RecoveriesByDate
    roll: bool
    dt: float | None
    coupon: float | None


class Market(eqx.Module):
    """The data behind a result, with one row for each step of the calendar from the first quote to the last.

    Attributes:
        spreads: Par spreads as decimals, with maturities in years as the columns; NaN where missing.
        curves: Each date's discount curve, as Svensson parameters or as zero yields by maturity.
        recovery: Each date's share of the notional recovered on default.
        roll: Whether contracts end on the standard quarterly dates.
        dt: The years from row to row.
        cautions: What in the data deserves a warning.
        coupon: That of the upfronts which the spreads were converted from, or None if they were given as spreads.
    """

    spreads: pd.DataFrame
    curves: pd.DataFrame
    recovery: pd.Series
    roll: bool
    dt: float
    cautions: tuple[str, ...]
    coupon: float | None = None

    @property
    def quoted(self) -> pd.Series:
        """For each date, whether it has any quote."""
        return self.spreads.notna().any(axis=1)

    @property
    def tenors(self) -> np.ndarray:
        """The maturities of the columns, in years."""
        return self.spreads.columns.to_numpy(float)

    @property
    def rough_intensities(self) -> pd.DataFrame:
        """Each spread over 1 − recovery, which is about the flat hazard rate that gives it."""
        return self.spreads.div(1 - self.recovery, axis=0)

    @property
    def concerns(self) -> list[JaxcreditWarning]:
        """The cautions, as warnings."""
        return [DataWarning(text) for text in self.cautions]

    @property
    def coupon_schedule(self) -> CouponSchedule:
        """The coupons of each date's contracts."""
        if self.roll:
            return schedule.standard_coupons(calendars.timestamps(self.spreads.index), self.tenors)
        return schedule.exact_coupons(len(self.spreads), self.tenors)

    def at(self, rows: slice | np.ndarray) -> "Market":
        """Select dates.

        Args:
            rows: Their positions.

        Returns:
            The market on those dates alone.
        """
        return dataclasses.replace(
            self, spreads=self.spreads.iloc[rows], curves=self.curves.iloc[rows], recovery=self.recovery.iloc[rows]
        )

    def with_caution(self, caution: str) -> "Market":
        """Add a caution.

        Args:
            caution: Its text.

        Returns:
            The same market, with that caution after its others.
        """
        return dataclasses.replace(self, cautions=(*self.cautions, caution))

    def maturities_after(self, steps: int) -> np.ndarray:
        """The contracts that will be quoted on a later date.

        Args:
            steps: How many dates after the last.

        Returns:
            The years that each tenor's contract will then have to run.
        """
        future = calendars.following(self.spreads.index, steps)
        if not (self.roll and calendars.is_dated(future)):
            return self.tenors
        return schedule.standard_coupons(calendars.timestamps(future[-1:]), self.tenors).maturities()[0]

    def years_added(self, steps: int) -> np.ndarray:
        """How the quoted contracts lengthen as they roll.

        Args:
            steps: A number of dates.

        Returns:
            For each date, how many years later than its own the contracts end that are quoted `steps` dates on.
        """
        index = self.spreads.index
        future = calendars.following(index, steps)
        if not (self.roll and calendars.is_dated(future)):
            return np.zeros(len(index))
        days = np.concatenate([np.asarray(calendars.timestamps(part), "datetime64[D]") for part in (index, future)])
        quarters = schedule.roll_quarter(days)
        return schedule.QUARTER * (quarters[steps:] - quarters[:-steps])

    def curve(self, row: int) -> Svensson | ZeroCurve:
        """One date's discount curve.

        Args:
            row: The date's position.

        Returns:
            The curve. A flat rate is a `ZeroCurve` with one maturity.
        """
        return _as_curve(self.curves.to_numpy()[row], self._curve_maturities())

    def curve_batch(self, rows: np.ndarray) -> Svensson | ZeroCurve:
        """Many dates' discount curves, for `vmap`.

        Args:
            rows: The dates' positions.

        Returns:
            One curve whose arrays have the dates along a first axis.
        """
        return jax.vmap(lambda values: _as_curve(values, self._curve_maturities()))(self.curves.to_numpy()[rows])

    def zero_yields(self, times: np.ndarray) -> np.ndarray:
        """Each date's zero yields.

        Args:
            times: In years, with one row for each date.

        Returns:
            Continuously compounded yields as decimals, in the shape of `times`.
        """
        yields = _zero_yields(pad(self.curves.to_numpy(), 1.0), self._curve_maturities(), pad(times, 1.0))
        return np.asarray(yields)[: len(times)]

    def _curve_maturities(self) -> np.ndarray | None:
        """None for Svensson's curves."""
        return None if list(self.curves.columns) == SVENSSON_COLUMNS else self.curves.columns.to_numpy(float)


def _as_curve(values: Array, maturities: Array | None) -> Svensson | ZeroCurve:
    if maturities is None:
        return Svensson(betas=values[:4], taus=values[4:])
    return ZeroCurve(maturities, yields=values)


@cached_jit
def _zero_yields(curves: Array, maturities: Array | None, times: Array) -> Array:
    def of_one_date(values: Array, times: Array) -> Array:
        return _as_curve(values, maturities).zero_yield(times)

    return jax.vmap(of_one_date)(curves, times)
