"""The names of a portfolio: their markets, and the laws of their contracts' changes."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, JaxcreditError, listing
from jaxcredit._base.names import find_name
from jaxcredit._curves.historical import changes_over
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.positions import PositionTable, as_positions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._kernels.dependence import normal_scores
from jaxcredit.cds._results.quote_fit import QuoteFit
from jaxcredit.numerics.johnson import JohnsonLaw
from jaxcredit.numerics.student import StudentMixture

QuotesByName: TypeAlias = Mapping[Any, QuoteTable | QuoteFit]
Weights = Float[np.ndarray, "contract maturity"]  # that interpolate a contract between the quoted maturities

_SAME_STEP = 0.1  # the share by which two names' time steps may differ


@contextmanager
def naming(name: Hashable) -> Iterator[None]:
    """Put the name before the message of any error of ours."""
    try:
        yield
    except JaxcreditError as error:
        raise type(error)(f"{name}: {error}") from None


def positions_and_recoveries(
    quotes: QuotesByName, positions: PositionTable, defaulted: Mapping[Any, float] | None
) -> tuple[pd.DataFrame, dict[Hashable, float]]:
    """The checked positions, and the defaulted names' final recoveries. Every name has quotes or a recovery."""
    if not isinstance(quotes, Mapping) or not quotes:
        raise InputError("quotes must map each name to its table of curves, or to its fit from fit_quotes.")
    recoveries = _final_recoveries(defaulted, quotes)
    return as_positions(positions, [*quotes, *(name for name in recoveries if name not in quotes)]), recoveries


def _final_recoveries(defaulted: Mapping[Any, float] | None, quotes: QuotesByName) -> dict[Hashable, float]:
    """By name as `quotes` spells it, where it is there."""
    recoveries = {}
    for name, recovery in (defaulted or {}).items():
        if not 0 <= recovery <= 1:
            raise InputError(f"The final recovery of {name} must be a share from 0 to 1, not {recovery}.")
        try:
            recoveries[find_name(name, quotes, "name")] = float(recovery)
        except InputError:
            recoveries[name] = float(recovery)
    return recoveries


def market_of(name: Hashable, given: QuoteTable | QuoteFit, options: MarketOptions) -> Market:
    """A fit brings its own market. An option that is a mapping gives each name its own value."""
    with naming(name):
        if isinstance(given, QuoteFit):
            market = given._market
        else:
            own_options: Any = {option: _own_value(name, option, value) for option, value in options.items()}
            market = prepare(given, own_options)
        if not calendars.is_dated(market.spreads.index):
            raise InputError("A portfolio's quotes need dates, so that the names can be set side by side.")
    return market


def _own_value(name: Hashable, option: str, value: Any) -> Any:
    return value[find_name(name, value, f"{option} for the name")] if isinstance(value, Mapping) else value


def dates_of(market: Market) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(calendars.timestamps(market.spreads.index)).normalize()


def common_calendar(markets: Mapping[Hashable, Market]) -> pd.DatetimeIndex:
    """Every date that any of the names has."""
    steps = pd.Series({name: market.dt for name, market in markets.items()})
    if steps.max() > (1 + _SAME_STEP) * steps.min():
        raise InputError(
            f"{listing([steps.idxmin(), steps.idxmax()])} are quoted at different frequencies. Resample them alike."
        )
    return pd.DatetimeIndex(np.unique(np.concatenate([dates_of(market) for market in markets.values()])))


def interpolation_weights(wanted: np.ndarray, quoted: np.ndarray, is_used: np.ndarray) -> Weights:
    """Linear between the `quoted` maturities that are used, and flat beyond them. Both are in the same unit."""
    indicators = np.eye(len(quoted))[:, is_used]
    return np.column_stack([np.interp(wanted, quoted[is_used], indicator) for indicator in indicators])


class NameForecasts(NamedTuple):
    """From each of a market's rows, the laws of the changes in its log quotes over `steps` dates."""

    market: Market
    laws: StudentMixture | JohnsonLaw
    steps: int

    def quantiles(self, rows: slice, weights: Weights, levels: np.ndarray) -> Float[np.ndarray, "origin contract node"]:
        """Of the contracts' log changes. A contract moves as the quotes on either side of it do, at the same level."""
        is_needed = weights.any(axis=0)
        return weights[:, is_needed] @ self.laws.at((rows, is_needed)).quantiles(levels)

    def scores(self, weights: Weights) -> pd.DataFrame:
        """By origin and contract, the normal score of the change that came; NaN where the name has none.

        A maturity that was not quoted takes its score from those beside it.
        """
        spreads = self.market.spreads
        changes = changes_over(np.log(spreads), self.steps)
        by_maturity = normal_scores(self.laws.cdf(changes))
        by_maturity[~self.market.quoted.to_numpy()] = np.nan
        observed = ~np.isnan(by_maturity)
        for row in np.flatnonzero(observed.any(axis=1) & ~observed.all(axis=1)):
            tenors = self.market.tenors
            by_maturity[row] = np.interp(tenors, tenors[observed[row]], by_maturity[row, observed[row]])
        return pd.DataFrame(by_maturity @ weights.T, dates_of(self.market))
