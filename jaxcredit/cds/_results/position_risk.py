"""A position's value at risk and expected shortfall, from quantiles of the coming quotes.

The loss depends on one number, the contract's own par spread s, and moves one way with it. So each quantile of the loss
is the loss at a quantile of s. That spread changes by the same factor as the quotes, interpolated at its maturity.
`revaluation` turns its change into a loss.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.compilation import light_work
from jaxcredit._base.errors import InputError, plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit.cds._data.contracts import COARSE_INTERVAL, Maturity, contract_dates, one_contract, padded_contract
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.preparation import HIGHEST_SPREAD
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._kernels.pricing.revaluation import Terms, annuity_table, seller_losses
from jaxcredit.cds._model.discount import Rate
from jaxcredit.cds._results.hazard_curve import HazardCurve, Valuation, bootstrap_curve

_LOWEST_SPREAD = 1e-300  # a far quantile of a heavy tail may underflow to zero
_TAIL_POINTS = 64  # for the expected shortfall. The tests find it within 2% of a far finer sum
_TAIL_ROOTS = (np.arange(_TAIL_POINTS) + 0.5) / _TAIL_POINTS


class PositionRisk(Valuation):
    """A position's value and sensitivities, with what it can lose from a move of the quotes.

    The losses leave out default, coupons and the ageing of the contract. Amounts are in the currency of the notional.

    Attributes:
        notional: Positive if protection was sold, and negative if it was bought.
        maturity: The contract's last day.
        coupon: Its fixed coupon, as a decimal a year.
        par_spread: The coupon at which it would be worth nothing.
        annuity: The value of a coupon of one a year, for a notional of one.
        value: The clean value to the holder at settlement, without the coupon accrued.
        cs01: By maturity in years, the change in value when that par spread rises by 1 bp and the curve is
            bootstrapped again.
        rate_sensitivity: The change in value when every zero yield rises by 1 bp, at the same spreads.
        jump_to_default: The change in value on a default today.
        steps: The horizon of the losses, in dates.
        level: Their confidence level, such as 0.99.
        value_at_risk: The loss that is exceeded with probability 1 − level. A loss is positive.
        expected_shortfall: The mean loss, given that it exceeds the value at risk.
    """

    steps: int
    level: float
    value_at_risk: float
    expected_shortfall: float

    def _paragraphs(self) -> list[str]:
        horizon = plural(self.steps, "date")
        return [
            *super()._paragraphs(),
            f"The value is clean. The last two rows are losses over {horizon}, at the {100 * self.level:g}% level.",
        ]

    def _amounts(self) -> dict[str, float]:
        return super()._amounts() | {"value_at_risk": self.value_at_risk, "expected_shortfall": self.expected_shortfall}


class ValuationCurve(NamedTuple):
    curve: HazardCurve
    caution: str  # empty, unless the curve comes from only some of the quotes


def last_curve(market: Market, quotes: pd.Series) -> HazardCurve:
    """Bootstrapped from some of the last date's spreads, with its discount curve and recovery."""
    date = _trade_date(market)
    rate = market.curve(-1)
    recovery = float(market.recovery.iloc[-1])
    if market.coupon is not None:  # the upfronts themselves are the prices; their quoted spreads are not quite par
        upfronts = [
            float(_upfronts(one_contract(date, tenor, market.roll), rate, recovery, spread, market.coupon))
            for tenor, spread in quotes.items()
        ]
        quotes = pd.Series(upfronts, quotes.index)
    return bootstrap_curve(quotes, date, rate=rate, recovery=recovery, coupon=market.coupon, roll=market.roll)


def curves_for_contracts(market: Market, maturities: Sequence[Maturity]) -> list[ValuationCurve]:
    """For each, the last date's whole curve if there is one, or else that of the quotes nearest to the contract.

    In distress no positive hazard rates may fit every quote. The market then values each contract from its own.
    """
    quotes = market.spreads.iloc[-1].dropna()
    days = [_days_to(market, maturity) for maturity in maturities]
    try:
        return [ValuationCurve(last_curve(market, quotes), caution="")] * len(maturities)
    except InputError as failure:
        return [_nearest_curve(market, quotes, each, failure) for each in days]


def _nearest_curve(market: Market, quotes: pd.Series, days: int, failure: InputError) -> ValuationCurve:
    days_apart = _days_to_each(market, quotes.index) - days
    next_shorter = np.flatnonzero(days_apart <= 0)[-1:]
    next_longer = np.flatnonzero(days_apart >= 0)[:1]
    either_side = sorted({*next_shorter, *next_longer})
    nearest = [np.abs(days_apart).argmin()]
    for chosen in (either_side, nearest):
        with suppress(InputError):
            curve = last_curve(market, quotes.iloc[chosen])
            tenors = " and ".join(map(tenor_name, curve.hazards.index))
            caution = f"The whole curve cannot be bootstrapped, so the position is valued from the {tenors} alone."
            return ValuationCurve(curve, caution=f"{caution} {failure}")
    raise failure


def tail_levels(position: Valuation, level: float) -> np.ndarray:
    """Those of the quotes' quantiles that `position_risk` needs. The first is that of the value at risk."""
    tail_probabilities = (1 - level) * np.r_[1.0, _TAIL_ROOTS**2]
    return 1 - tail_probabilities if position.notional > 0 else tail_probabilities  # a seller loses as spreads rise


def position_risk(
    market: Market, curve: HazardCurve, today: Valuation, quantiles: np.ndarray, *, steps: int, level: float
) -> PositionRisk:
    """Add the tail of its losses to a position's valuation on `curve`. The `quantiles` are at its `tail_levels`.

    The shortfall is the mean of the loss over tail probabilities p from 0 to 1 − level. With p = (1 − level) r², it is
    a mean over r with the weight r. The midpoint rule in r crowds its points at the far end, where the loss is steep.
    """
    log_changes = _log_changes_at(market, today.maturity, quantiles)
    losses = today.notional * np.asarray(seller_losses(terms_of(curve, today), log_changes))
    return PositionRisk(
        **vars(today),
        steps=steps,
        level=level,
        value_at_risk=float(losses[0]),
        expected_shortfall=float(np.average(losses[1:], weights=_TAIL_ROOTS)),
    )


def _log_changes_at(market: Market, maturity: Maturity, quantiles: np.ndarray) -> np.ndarray:
    """For each level, the log change from the last quotes to their quantiles, interpolated at a contract's end."""
    last = market.spreads.iloc[-1]
    observed = last.notna().to_numpy()
    by_maturity = np.log(np.clip(quantiles[observed], _LOWEST_SPREAD, HIGHEST_SPREAD)) - np.log(
        last.to_numpy()[observed, None]
    )
    days = _days_to(market, maturity)
    quoted_days = _days_to_each(market, last.index[observed])
    return np.array([np.interp(days, quoted_days, changes) for changes in by_maturity.T])


def terms_of(curve: HazardCurve, today: Valuation) -> Terms:
    """What it takes to revalue a position that was valued on `curve`."""
    contract = padded_contract(contract_dates(curve.trade_date, today.maturity), COARSE_INTERVAL)
    return Terms(
        spread=np.array(today.par_spread),
        coupon=np.array(today.coupon),
        annuity=np.array(today.annuity),
        loss_given_default=np.array(1 - curve.recovery),
        table=annuity_table(contract, curve.rate, curve.recovery),
    )


@light_work()
def _upfronts(contract: isda.Contract, rate: Rate, recovery: float, spreads: ArrayLike, coupon: float) -> np.ndarray:
    return np.asarray(
        isda.convert_quotes(
            isda.to_upfront, contract, rate, np.asarray(spreads), np.asarray(recovery), np.asarray(coupon)
        )
    )


def _trade_date(market: Market) -> pd.Timestamp:
    if not calendars.is_dated(market.spreads.index):
        raise InputError(
            "ISDA contracts need a trade date, and these quotes have no dates. Give them an index of dates."
        )
    return calendars.timestamps(market.spreads.index)[-1]


def _days_to(market: Market, maturity: Maturity) -> int:
    return contract_dates(_trade_date(market), maturity, market.roll).days


def _days_to_each(market: Market, tenors: pd.Index) -> np.ndarray:
    return np.array([_days_to(market, tenor) for tenor in tenors])
