"""CDS quotes with their discount curves and recoveries, aligned by date and checked."""

import dataclasses
from typing import Any, TypedDict

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import DataWarning, JaxcreditWarning
from jaxcredit._base.types import Array
from jaxcredit.cds._model import schedule
from jaxcredit.cds._model.discount import Svensson, ZeroCurve
from jaxcredit.numerics.padding import pad

MAX_DATES = 30_000
SVENSSON_COLUMNS = ["beta0", "beta1", "beta2", "beta3", "tau1", "tau2"]


class MarketOptions(TypedDict, total=False):
    """How quotes are to be understood; every analysis of this family takes these."""

    maturities: Any  # in years; by default read from the column names
    rate: Any  # a flat rate (default 0.03), a curve, a series of flat rates, or a table of curves by date
    recovery: Any  # a share (default 0.4), or a series of them by date
    roll: bool  # whether dated contracts end on the standard quarterly dates (default), or exactly after their tenor
    dt: float | None  # the years between rows; by default from the dates, and 1/250 without dates
    coupon: float | None  # if given, the quotes are clean upfronts at this coupon, as shares of the notional


class Market(eqx.Module):
    """One row a step of the calendar, from the first quote to the last."""

    spreads: pd.DataFrame
    curves: pd.DataFrame  # Svensson parameters, or zero yields by maturity
    recovery: pd.Series
    roll: bool
    dt: float
    cautions: tuple[str, ...]
    coupon: float | None = None  # of the upfronts that the spreads were converted from

    def part(self, rows: slice | np.ndarray) -> "Market":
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

    def curve_batch(self, rows: np.ndarray) -> Svensson | ZeroCurve:
        return jax.vmap(lambda row: _curve(row, self._nodes()))(self.curves.to_numpy()[rows])

    def zero_yields(self, times: np.ndarray) -> np.ndarray:
        """Each date's yields at its own row of times."""
        return np.asarray(_zero_yields(pad(self.curves.to_numpy(), 1.0), self._nodes(), pad(times, 1.0)))[: len(times)]

    def _nodes(self) -> np.ndarray | None:
        return None if list(self.curves.columns) == SVENSSON_COLUMNS else self.curves.columns.to_numpy(float)


def _curve(row: Array, nodes: Array | None) -> Svensson | ZeroCurve:
    return Svensson(row[:4], row[4:]) if nodes is None else ZeroCurve(nodes, row)


@cached_jit
def _zero_yields(rows: Array, nodes: Array | None, times: Array) -> Array:
    return jax.vmap(lambda row, own: _curve(row, nodes).zero_yield(own))(rows, times)
