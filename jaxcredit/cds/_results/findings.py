"""What reports need of the results, beyond their public attributes."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.tenors import benchmark_maturity
from jaxcredit.cds._data.contracts import Maturity
from jaxcredit.cds._model.discount import Rate
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior
from jaxcredit.cds._results.position_risk import ValuationCurve, curves_for_contracts
from jaxcredit.cds._results.quote_fit import QuoteFit


class NextContract(NamedTuple):
    """The contract nearest to five years, as it will be quoted on the date after a result's last."""

    last_date: Hashable
    tenor: float
    maturity: float  # the years that it will have to run
    horizon: float  # the years to that date
    rate: Rate
    recovery: float


def next_contract(result: IntensityPosterior | IntensityFilter) -> NextContract:
    market = result._market
    tenor = benchmark_maturity(market.spreads)
    return NextContract(
        last_date=market.spreads.index[-1],
        tenor=tenor,
        maturity=market.maturities_after(1)[market.spreads.columns.get_loc(tenor)],
        horizon=market.dt,
        rate=market.curve(-1),
        recovery=market.recovery.iloc[-1],
    )


def filtered_quotes(filtered: IntensityFilter) -> pd.DataFrame:
    return filtered._market.spreads


def dates_in_tails(fit: QuoteFit, tenor: float, first_row: int, tail: float) -> pd.Index:
    """From `first_row` on, the dates whose quote fell in either `tail` of its forecast from the date before."""
    rows = slice(first_row, len(fit.spreads))
    quantiles = fit._forecaster.one_step_quantiles(rows, np.array([tail, 1 - tail]))
    low, high = quantiles[:, fit.spreads.columns.get_loc(tenor)].T
    quotes = fit.spreads[tenor].iloc[rows]
    return quotes.index[(quotes < low) | (quotes > high)]


def valuation_curve(fit: QuoteFit, maturity: Maturity) -> ValuationCurve:
    """The hazard curve on which `fit.risk` values a contract."""
    return curves_for_contracts(fit._market, [maturity])[0]
