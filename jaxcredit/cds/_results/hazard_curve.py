"""A hazard curve bootstrapped from one date's quotes, and the positions that it values."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import InputError
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds._data.contracts import contract_dates, make_contracts, one_contract
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._kernels.pricing.isda import Hazards, Quoted
from jaxcredit.inference.internal import Result, format_table
from jaxcredit.inference.internal_kernels import on_host


class Valuation(Result):
    """A position on one date. A positive notional has sold protection, and every amount is the holder's gain.

    Attributes:
        notional: As given.
        maturity: The contract's last day.
        coupon: Its fixed coupon.
        par_spread: The coupon at which it would be worth nothing.
        annuity: The value of a coupon of one a year, for a notional of one.
        value: The clean value at settlement, without the coupon accrued.
        cs01: The change in value when one maturity's par spread rises by 1 bp and the curve is bootstrapped again.
        rate_sensitivity: The change when every zero yield rises by 1 bp, at the same spreads.
        jump_to_default: The change on a default today.
    """

    notional: float
    maturity: pd.Timestamp
    coupon: float
    par_spread: float
    annuity: float
    value: float
    cs01: pd.Series
    rate_sensitivity: float
    jump_to_default: float

    def table(self) -> pd.DataFrame:
        return pd.Series(self._amounts()).to_frame("amount").rename_axis("measure")

    def _amounts(self) -> dict[str, float]:
        by_maturity = {f"cs01 {tenor_name(years)}": change for years, change in self.cs01.items()}
        others = {"rate_sensitivity": self.rate_sensitivity, "jump_to_default": self.jump_to_default}
        return {"value": self.value, "cs01": float(self.cs01.sum()), **by_maturity, **others}

    def _description(self) -> str:
        side = "sold" if self.notional > 0 else "bought"
        terms = f"to {calendars.iso(self.maturity)} at {1e4 * self.coupon:,.4g} bp"
        return f"{amount(abs(self.notional))} of protection {side} {terms}"

    def _paragraphs(self) -> list[str]:
        return [self._description(), format_table(self.table())]


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 7) + 0.0:.3g}"


class HazardCurve(Result):
    """A piecewise flat hazard rate that reprices one date's quotes on the conventions of the ISDA standard model.

    Attributes:
        trade_date: The date of the quotes.
        hazards: By maturity, the rate a year from the maturity before it. The last one holds on.
        rate: The flat rate or the curve that discounts.
        recovery: The share of the notional recovered on default.
        roll: Whether a tenor ends on a standard date.
    """

    trade_date: pd.Timestamp
    hazards: pd.Series
    rate: Any
    recovery: float
    roll: bool

    def survival(self, years: Any) -> np.ndarray:
        """The probability of no default within these years of 365 days."""
        if ((years := as_floats(years, "years")) < 0).any():
            raise InputError("years must not be negative.")
        return np.exp(-np.asarray(self._pieces().integrated(365 * years)))

    def par_spread(self, maturity: Any) -> float:
        """Of a tenor such as 4 or "4Y", or of a contract that ends on a date."""
        contract = one_contract(self.trade_date, maturity, self.roll)
        return float(isda.par_spread(contract, self.rate, self._pieces(), np.array(self.recovery)))

    def value(self, notional: float = 1.0, maturity: Any = 5.0, coupon: float | None = None) -> Valuation:
        """A position's value and sensitivities, by autodiff. A positive notional has sold protection.

        Args:
            notional: In any currency.
            maturity: A tenor, or the contract's last day.
            coupon: As a decimal; by default today's par spread.
        """
        if not (np.isfinite(notional) and notional and (coupon is None or 0 <= coupon < 1)):
            raise InputError(
                f"notional must not be zero, and coupon must be a decimal such as 0.01; got {notional}, {coupon}."
            )
        quoted, recovery = contracts_of(self.trade_date, self.hazards.index, self.roll), np.array(self.recovery)
        contract, par = one_contract(self.trade_date, maturity, self.roll), self.par_spread(maturity)
        coupon = par if coupon is None else float(coupon)
        found = isda.sensitivities(contract, np.array(coupon), quoted, self.rate, self._pieces(), recovery)
        upfront, by_spread, by_rate, annuity = on_host(found)
        # Rounding leaves dust where the true figure is zero, as at the other maturities of a par contract.
        value, by_spread, by_rate = (-notional * np.round(each, 14) + 0.0 for each in (upfront, by_spread, by_rate))
        return Valuation(
            float(notional),
            pd.Timestamp(contract_dates(self.trade_date, maturity, self.roll)[1]),
            coupon,
            par,
            float(annuity),
            float(value),
            pd.Series(by_spread, self.hazards.index, name="cs01"),
            float(by_rate),
            float(-notional * (1 - self.recovery) - value),
        )

    def table(self) -> pd.DataFrame:
        """Each maturity's last day, hazard rate, and probability of default by then."""
        ends = pd.DatetimeIndex([contract_dates(self.trade_date, years, self.roll)[1] for years in self.hazards.index])
        defaults = 1 - self.survival((ends - self.trade_date).days / 365)
        return pd.DataFrame({"ends": ends, "hazard": self.hazards, "default_probability": defaults}, self.hazards.index)

    def _pieces(self) -> Hazards:
        return Hazards(contracts_of(self.trade_date, self.hazards.index, self.roll).starts, self.hazards.to_numpy())

    def _paragraphs(self) -> list[str]:
        return [
            f"Hazard curve of {calendars.iso(self.trade_date)}, with {self.recovery:.0%} recovery",
            format_table(self.table()),
        ]


def contracts_of(trade_date: Any, tenors: pd.Index, roll: bool) -> Quoted:
    """Each piece ends a day after its contract's last payment, so that no contract depends on a later piece."""
    contracts = make_contracts([contract_dates(trade_date, years, roll) for years in tenors])
    return Quoted(contracts, None, None, np.r_[0.0, contracts.paid_on.max(axis=1)[:-1] + 1])


def curve_from(
    quotes: pd.Series, trade_date: Any, rate: Any, recovery: float, coupon: float | None, roll: bool
) -> HazardCurve:
    """From par spreads by maturity, or from upfronts at `coupon`."""
    values, date = quotes.to_numpy(), pd.Timestamp(contract_dates(trade_date, 1)[0])
    coupons, upfronts = (values, 0 * values) if coupon is None else (0 * values + coupon, values)
    quoted = contracts_of(date, quotes.index, roll)._replace(coupons=coupons, upfronts=upfronts)
    hazards = np.asarray(isda.bootstrap(quoted, rate, np.array(recovery)).rates)
    if not (hazards >= 0).all():
        for count in range(1, len(values) + 1):  # a failure spoils every piece, so find the first that fails alone
            shorter = jax.tree.map(lambda leaf, count=count: leaf[:count], quoted)
            if not (last := float(isda.bootstrap(shorter, rate, np.array(recovery)).rates[-1])) >= 0:
                break
        raise InputError(
            f"No hazard rate prices the {tenor_name(quotes.index[count - 1])} quote of {calendars.iso(date)}: it is "
            f"too {'low' if last < 0 else 'far off'} for the shorter maturities and a recovery of {recovery:.0%}. "
            "Check that quote, or leave it out."
        )
    return HazardCurve(date, pd.Series(hazards, quotes.index.rename("maturity"), name="hazard"), rate, recovery, roll)
