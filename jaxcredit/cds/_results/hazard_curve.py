"""A hazard curve bootstrapped from one date's quotes, and the positions that it values."""

from functools import lru_cache

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.compilation import light_work
from jaxcredit._base.date_arguments import read_date
from jaxcredit._base.errors import InputError
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds._data.contracts import (
    ContractDates,
    DateLike,
    Maturity,
    contract_dates,
    make_contracts,
    one_contract,
    padded_contract,
)
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._kernels.pricing.isda import DAYS_IN_YEAR, CurveContracts, PiecewiseHazard
from jaxcredit.cds._model.discount import Rate
from jaxcredit.inference.internal import Result, format_table
from jaxcredit.inference.internal_kernels import on_host

_EXACT_DECIMALS = 14  # of a value for a notional of one. Beyond them is rounding error
_REMEMBERED_CURVES = 16  # their contracts, which a portfolio's names share
_WHOLE_AMOUNTS_FROM = 100
_SHOWN_DECIMALS = 7  # at most, of a smaller amount


class Valuation(Result):
    """A CDS position on one date. Every amount is the holder's gain, in the currency of the notional.

    Attributes:
        notional: Positive if protection was sold, and negative if it was bought.
        maturity: The contract's last day.
        coupon: Its fixed coupon, as a decimal a year.
        par_spread: The coupon at which it would be worth nothing.
        annuity: The value of a coupon of one a year, for a notional of one.
        value: The clean value at settlement, without the coupon accrued.
        cs01: By maturity in years, the change in value when that par spread rises by 1 bp and the curve is
            bootstrapped again.
        rate_sensitivity: The change in value when every zero yield rises by 1 bp, at the same spreads.
        jump_to_default: The change in value on a default today.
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
        """The position's figures.

        Returns:
            One column, `amount`, in the currency of the notional. The rows are `value`, the total `cs01`, that of each
            maturity (such as `cs01 5Y`), `rate_sensitivity` and `jump_to_default`. A `PositionRisk` adds
            `value_at_risk` and `expected_shortfall`.
        """
        return pd.Series(self._amounts()).to_frame("amount").rename_axis("measure")

    def _amounts(self) -> dict[str, float]:
        return {
            "value": self.value,
            "cs01": float(self.cs01.sum()),
            **{f"cs01 {tenor_name(years)}": change for years, change in self.cs01.items()},
            "rate_sensitivity": self.rate_sensitivity,
            "jump_to_default": self.jump_to_default,
        }

    def _paragraphs(self) -> list[str]:
        return [describe_position(self), format_table(self.table())]


def format_amount(value: float) -> str:
    """Whole units for a real notional, and three digits for a notional of one."""
    if abs(value) >= _WHOLE_AMOUNTS_FROM:
        return f"{value:,.0f}"
    return f"{round(value, _SHOWN_DECIMALS) + 0.0:.3g}"  # adding zero turns −0 into 0


def describe_position(position: Valuation) -> str:
    side = "sold" if position.notional > 0 else "bought"
    terms = f"to {calendars.iso(position.maturity)} at {1e4 * position.coupon:,.4g} bp"
    return f"{format_amount(abs(position.notional))} of protection {side} {terms}"


class HazardCurve(Result):
    """A piecewise flat hazard rate that reprices one date's quotes, on the conventions of the ISDA standard model.

    Attributes:
        trade_date: The date of the quotes.
        hazards: By maturity in years, the hazard rate from the maturity before it, as a decimal a year. The last one
            also holds beyond its maturity.
        rate: The flat rate, `Svensson` curve or `ZeroCurve` that discounts.
        recovery: The share of the notional recovered on default.
        roll: Whether a tenor ends on a standard quarterly date, and not exactly that long after the trade.
    """

    trade_date: pd.Timestamp
    hazards: pd.Series
    rate: Rate
    recovery: float
    roll: bool

    def survival(self, years: ArrayLike) -> np.ndarray:
        """The risk-neutral probability of no default.

        Args:
            years: Horizons from the trade date, in years of 365 days.

        Returns:
            The probabilities, in the shape of `years`.
        """
        horizons = as_floats(years, "years")
        if (horizons < 0).any():
            raise InputError("years must not be negative.")
        return np.exp(-np.asarray(self._hazard().integrated(DAYS_IN_YEAR * horizons)))

    @light_work()
    def par_spread(self, maturity: Maturity) -> float:
        """The coupon at which a contract is worth nothing.

        Args:
            maturity: A tenor such as 4 or "4Y", or the contract's last day.

        Returns:
            A decimal a year.
        """
        contract = one_contract(self.trade_date, maturity, self.roll)
        return float(isda.par_spread(contract, self.rate, self._hazard(), np.array(self.recovery)))

    @light_work()
    def value(self, notional: float = 1.0, maturity: Maturity = 5.0, coupon: float | None = None) -> Valuation:
        """Value a position. Its sensitivities are exact derivatives, scaled to 1 bp.

        Args:
            notional: In any currency. Positive if protection was sold, and negative if it was bought.
            maturity: A tenor such as 5 or "5Y", or the contract's last day.
            coupon: The fixed coupon, as a decimal a year; by default today's par spread.

        Returns:
            The position's `value`, `cs01` by maturity, `rate_sensitivity` and `jump_to_default`.
        """
        if not (np.isfinite(notional) and notional != 0 and (coupon is None or 0 <= coupon < 1)):
            raise InputError(
                f"notional must not be zero, and coupon must be a decimal such as 0.01; got {notional}, {coupon}."
            )
        return self._value(notional, contract_dates(self.trade_date, maturity, self.roll), coupon)

    def _value(self, notional: float, dates: ContractDates, coupon: float | None) -> Valuation:
        contract = padded_contract(dates)
        coupon_or_par = np.array(np.nan if coupon is None else coupon, float)
        recovery = np.array(self.recovery)
        to_buyer = on_host(
            isda.sensitivities(contract, coupon_or_par, self._contracts(), self.rate, self._hazard(), recovery)
        )
        par_spread = float(to_buyer.par_spread)

        def to_holder(amount: np.ndarray) -> np.ndarray:
            """Rounded, so that a true zero shows as one: the CS01 of a par contract at other maturities, say."""
            return -notional * np.round(amount, _EXACT_DECIMALS) + 0.0

        value = float(to_holder(to_buyer.upfront))
        return Valuation(
            notional=float(notional),
            maturity=pd.Timestamp(dates.end),
            coupon=par_spread if coupon is None else float(coupon),
            par_spread=par_spread,
            annuity=float(to_buyer.annuity),
            value=value,
            cs01=pd.Series(to_holder(to_buyer.by_spread), self.hazards.index, name="cs01"),
            rate_sensitivity=float(to_holder(to_buyer.by_yields)),
            jump_to_default=float(-notional * (1 - self.recovery) - value),
        )

    def table(self) -> pd.DataFrame:
        """The curve at its maturities.

        Returns:
            One row a maturity in years, with the day that its contract `ends`, the `hazard` rate up to it as a
            decimal a year, and the risk-neutral `default_probability` by then.
        """
        tenors = self.hazards.index
        ends = pd.DatetimeIndex([contract_dates(self.trade_date, tenor, self.roll).end for tenor in tenors])
        defaults = 1 - self.survival((ends - self.trade_date).days / DAYS_IN_YEAR)
        return pd.DataFrame({"ends": ends, "hazard": self.hazards, "default_probability": defaults}, tenors)

    def _contracts(self) -> CurveContracts:
        return _curve_contracts(self.trade_date, tuple(self.hazards.index), self.roll)

    def _hazard(self) -> PiecewiseHazard:
        return PiecewiseHazard(starts=self._contracts().starts, rates=self.hazards.to_numpy())

    def _paragraphs(self) -> list[str]:
        return [
            f"Hazard curve of {calendars.iso(self.trade_date)}, with {self.recovery:.0%} recovery",
            format_table(self.table()),
        ]


@lru_cache(_REMEMBERED_CURVES)
def _curve_contracts(trade_date: pd.Timestamp, tenors: tuple[float, ...], roll: bool) -> CurveContracts:
    """Each piece ends a day after its contract's last payment, so that no contract depends on a later piece."""
    contracts = make_contracts([contract_dates(trade_date, tenor, roll) for tenor in tenors])
    last_payments = contracts.paid_on.max(axis=1)
    return CurveContracts(contracts, starts=np.r_[0.0, last_payments[:-1] + 1])


def bootstrap_curve(
    quotes: pd.Series, trade_date: DateLike, *, rate: Rate, recovery: float, coupon: float | None, roll: bool
) -> HazardCurve:
    """From par spreads by maturity, or from upfronts at `coupon`."""
    date = pd.Timestamp(np.datetime64(read_date(trade_date).date()))
    contracts = _curve_contracts(date, tuple(quotes.index), roll)
    if coupon is None:
        coupons = quotes.to_numpy()
        upfronts = np.zeros(len(quotes))
    else:
        coupons = np.full(len(quotes), float(coupon))
        upfronts = quotes.to_numpy()

    @light_work()
    def hazards_of_first(count: int) -> np.ndarray:
        shortest = jax.tree.map(lambda leaf: leaf[:count], contracts)
        return np.asarray(isda.bootstrap(shortest, coupons[:count], upfronts[:count], rate, np.array(recovery)).rates)

    hazards = hazards_of_first(len(quotes))
    if not (hazards >= 0).all():
        for count in range(1, len(quotes) + 1):  # a failure spoils every piece, so find the first that fails
            last_hazard = hazards_of_first(count)[-1]
            if not last_hazard >= 0:
                break
        fault = "low" if last_hazard < 0 else "far off"
        raise InputError(
            f"No hazard rate prices the {tenor_name(quotes.index[count - 1])} quote of {calendars.iso(date)}: it is "
            f"too {fault} for the shorter maturities and a recovery of {recovery:.0%}. Check that quote, or leave "
            "it out."
        )
    return HazardCurve(
        trade_date=date,
        hazards=pd.Series(hazards, quotes.index.rename("maturity"), name="hazard"),
        rate=rate,
        recovery=recovery,
        roll=roll,
    )
