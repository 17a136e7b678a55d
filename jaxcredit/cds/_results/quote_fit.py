"""A fitted quote model: its forecasts, a position's risk, and new quotes."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_fraction, require_whole
from jaxcredit._base.errors import (
    BoundaryWarning,
    DataWarning,
    FitError,
    IdentificationWarning,
    InputError,
    JaxcreditWarning,
    listing,
)
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.filter_types import FilterOutput
from jaxcredit.cds._data.contracts import contract_dates, one_contract
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.quote_arrays import padded, quote_dates
from jaxcredit.cds._data.update import extended
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._kernels.pricing import isda
from jaxcredit.cds._model.quote_model import make_frame
from jaxcredit.cds._model.quote_steps import Frame
from jaxcredit.cds._results.hazard_curve import HazardCurve, Valuation, curve_from
from jaxcredit.inference import Fit
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

_PATHS, _LONGEST_HORIZON = 20_000, 2500
_TAIL_POINTS = 64
_NEAR_DEFAULT = 10.0  # a spread of 100,000 bp


class PositionRisk(Valuation):
    """A `Valuation`, and the position's loss from the move of the quotes alone: without default, coupons or ageing.

    Attributes:
        steps: The horizon, in dates.
        level: Such as 0.99.
        value_at_risk: The loss that is exceeded with probability 1 − level.
        expected_shortfall: The mean loss beyond it.
    """

    steps: int
    level: float
    value_at_risk: float
    expected_shortfall: float

    def _amounts(self) -> dict[str, float]:
        return super()._amounts() | {"value_at_risk": self.value_at_risk, "expected_shortfall": self.expected_shortfall}


class QuoteFit(Fit):
    """A fitted `QuoteModel` with its quotes.

    Standard errors come from the outer product of the dates' scores, with the weak priors' information added.

    Attributes:
        fitted_through: The last date that the estimates used. `update` adds later ones.
    """

    fitted_through: Any
    _market: Market
    _highest: float

    @property
    def spreads(self) -> pd.DataFrame:
        """The quotes in the window and any added since, as spreads on their full calendar."""
        return self._market.spreads

    @property
    def coupon(self) -> float | None:
        """That of the upfronts which were given, or None if the quotes were spreads."""
        return self._market.coupon

    def states(self) -> pd.DataFrame:
        """By date: the predictive `log_likelihood` of its log quotes, and what `QuoteModel.filter` gives."""
        found = self._outlooks(slice(len(self.spreads)))
        columns = {name: getattr(found, name) for name in ("speed", "error_scale", "stale")}
        table = pd.DataFrame(
            {"log_likelihood": found.log_likelihood, "intensity": found.state[:, 0], **columns}, self.spreads.index
        )
        return table.assign(log_likelihood=table["log_likelihood"].iloc[1:].where(self.spreads.notna().any(axis=1)))

    def predictions(self, levels: Sequence[float] = (0.01, 0.5, 0.99)) -> pd.DataFrame:
        """Quantiles of each date's quotes from the dates before it, with columns (maturity, level). In sample."""
        found = self._quantiles(slice(1, len(self.spreads)), _as_levels(levels))
        columns = pd.MultiIndex.from_product([self.spreads.columns, levels], names=["maturity", "level"])
        return pd.DataFrame(found.reshape(len(found), -1), self.spreads.index[1:], columns)

    def forecast(
        self,
        steps: int | Sequence[int] = 1,
        *,
        levels: Sequence[float] = QUANTILE_LEVELS,
        paths: int = _PATHS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Quantiles of the quotes `steps` dates after the last, given no default: a row a maturity, a column a level.

        One step is exact, and more are simulated on `paths` paths. A list of steps gives rows (steps, maturity).
        """
        horizons = np.atleast_1d(steps).tolist()
        found = self._ahead(horizons, _as_levels(levels), paths, seed, rolling=True)
        index = pd.MultiIndex.from_product([horizons, self.spreads.columns], names=["steps", "maturity"])
        table = pd.DataFrame(found.reshape(len(index), -1), index, pd.Index(levels, name="level"))
        if (beyond := (table > _NEAR_DEFAULT).any(axis=1)).any():
            warn(
                IdentificationWarning(
                    f"After {beyond.idxmax()[0]} dates some quantiles pass 100,000 bp. Read those as default, not as "
                    "quotes."
                )
            )
        return table if np.ndim(steps) else table.droplevel("steps")

    def hazard_curve(self) -> HazardCurve:
        """Bootstrapped from the last date's quotes, discount curve and recovery."""
        return self._bootstrap(self.spreads.iloc[-1].dropna())

    def risk(
        self,
        notional: float = 1.0,
        maturity: Any = 5.0,
        coupon: float | None = None,
        *,
        steps: int = 1,
        level: float = 0.99,
        paths: int = _PATHS,
        seed: int = 0,
    ) -> PositionRisk:
        """A position's value, sensitivities, value at risk and expected shortfall. Its terms are `HazardCurve.value`'s.

        The contract is revalued at each quantile of its own par spread, which moves as the nearest quotes do. Its
        annuity moves as under a flat hazard. If the whole curve cannot be bootstrapped, the quotes nearest to the
        contract value it, with a warning.
        """
        require_fraction(level, "level")
        curve, caution = self._curve_for(maturity)
        warn(*map(DataWarning, filter(None, [caution])))
        today = curve.value(notional, maturity, coupon)
        # The tail's mean by the midpoint rule in the root of the tail probability, which crowds the far end.
        roots = (np.arange(_TAIL_POINTS) + 0.5) / _TAIL_POINTS
        tails = (1 - level) * np.r_[1.0, roots**2]
        quoted = self.spreads.iloc[-1].notna().to_numpy()
        ahead = self._ahead([steps], 1 - tails if notional > 0 else tails, paths, seed, rolling=False)[0, quoted]
        changes = np.log(np.minimum(ahead, _NEAR_DEFAULT)) - np.log(self.spreads.iloc[-1].to_numpy()[quoted, None])
        own_end, *quoted_ends = (self._days_to(each) for each in (maturity, *self.spreads.columns[quoted]))
        spreads = today.par_spread * np.exp([0.0, *(np.interp(own_end, quoted_ends, each) for each in changes.T)])
        contract, terms = one_contract(curve.trade_date, maturity, curve.roll, step=30), (curve.rate, curve.recovery)
        annuities = _upfronts(contract, *terms, spreads, 0.0) / spreads
        upfronts = (spreads - today.coupon) * annuities * today.annuity / annuities[0]
        losses = notional * (np.minimum(upfronts[1:], 1 - curve.recovery) - upfronts[0])
        if not np.isfinite(losses).all():
            raise FitError("The forecast reaches spreads that no hazard rate gives. Use fewer steps or a lower level.")
        shortfall = np.average(losses[1:], weights=roots)
        return PositionRisk(
            **vars(today), steps=steps, level=level, value_at_risk=float(losses[0]), expected_shortfall=float(shortfall)
        )

    def update(self, spreads: Any, *, maturities: Any = None, rate: Any = None, recovery: Any = None) -> "QuoteFit":
        """The same estimates with later quotes added, from which forecasts and risk then start.

        Args:
            spreads: One date's quotes or a table, as upfronts if the fit's were. Dates that the fit has are compared:
                a few corrections are taken and named, and another series is refused.
            maturities: Those of its columns, where their names do not give them.
            rate: As for `sample`; by default the last discount curve holds.
            recovery: Likewise.
        """
        market = extended(self._market, spreads, maturities, rate, recovery)
        warn(*(concern for concern in market.concerns() if str(concern) not in self._market.cautions))
        return dataclasses.replace(self, _market=market)

    @property
    def _trade_date(self) -> pd.Timestamp:
        if not calendars.is_dated(self.spreads.index):
            raise InputError(
                "ISDA contracts need a trade date, and these quotes have no dates. Give them an index of dates."
            )
        return calendars.timestamps(self.spreads.index)[-1]

    def _days_to(self, maturity: Any) -> int:
        trade, end = contract_dates(self._trade_date, maturity, self._market.roll)
        return int((end - trade).astype(int))

    def _bootstrap(self, quotes: pd.Series) -> HazardCurve:
        market, date = self._market, self._trade_date
        terms = (market.curve(-1), float(market.recovery.iloc[-1]))
        quotes = quotes.copy()
        if market.coupon is not None:  # the upfronts themselves are the prices; their quoted spreads are not quite par
            for years, spread in quotes.items():
                quotes[years] = _upfronts(one_contract(date, years, market.roll), *terms, spread, market.coupon)
        return curve_from(quotes, date, *terms, market.coupon, market.roll)

    def _curve_for(self, maturity: Any) -> tuple[HazardCurve, str]:
        """The curve that values a contract, and a caution if that is not the whole curve.

        In distress no positive hazards may fit every quote. The market then values each contract from its own.
        """
        quotes = self.spreads.iloc[-1].dropna()
        days_apart = np.array([self._days_to(years) for years in quotes.index]) - self._days_to(maturity)
        try:
            return self._bootstrap(quotes), ""
        except InputError as error:
            failure = error
        either_side = sorted({*np.flatnonzero(days_apart <= 0)[-1:], *np.flatnonzero(days_apart >= 0)[:1]})
        for nearest in (either_side, [np.abs(days_apart).argmin()]):
            with suppress(InputError):
                curve = self._bootstrap(quotes.iloc[nearest])
                tenors = " and ".join(map(tenor_name, curve.hazards.index))
                return curve, (
                    f"The whole curve cannot be bootstrapped, so the position is valued from the {tenors} alone. "
                    f"{failure}"
                )
        raise failure

    @property
    def _frame(self) -> Frame:
        return make_frame(self.spreads.columns.to_numpy(float), self._highest, self._market.dt)

    def _outlooks(self, rows: slice, rolling: bool = True) -> FilterOutput:
        """The row after the last date is the forecast."""
        found = quote_filter.outlooks(
            self.model, self._frame, padded(quote_dates(self._market, self._frame, rolling=rolling)), rows
        )
        if not np.isfinite(found.locations + found.scales).all():
            raise FitError("The filter lost track of the quotes. Check the latest for errors, or fit them again.")
        return found

    def _quantiles(self, rows: slice, levels: np.ndarray, rolling: bool = True) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(quote_filter.laws(self.model, self._outlooks(rows, rolling)).quantiles(levels))

    def _ahead(self, horizons: list[int], levels: np.ndarray, paths: int, seed: int, *, rolling: bool) -> np.ndarray:
        """Quantiles by horizon, maturity and level."""
        for steps in horizons or [0]:
            require_whole(steps, "steps", 1, _LONGEST_HORIZON)
        require_whole(paths, "paths", 100)
        length, found = len(self.spreads), np.empty((len(horizons), self.spreads.shape[1], len(levels)))
        if (longest := max(horizons)) > 1:
            require_memory(24 * paths * (longest + 16) * self.spreads.shape[1], "This forecast", "fewer paths or steps")
            dates = quote_dates(self._market, self._frame, longest, rolling=rolling)
            filter_state = on_host(self.model._run(self._frame, padded(dates, slice(length)))[0])
            drawn = quote_filter.simulate_ahead(
                key_from(seed), self.model, self._frame, filter_state, dates, length, paths
            )
            # A path that overflows has passed any quote.
            kept = np.nan_to_num(drawn[:, np.array(horizons) - 1], nan=np.inf, posinf=np.inf)
            found[:] = np.moveaxis(np.quantile(kept, levels, axis=0, method="inverted_cdf"), 0, -1)
        if 1 in horizons:
            found[np.array(horizons) == 1] = self._quantiles(slice(length, length + 1), levels, rolling)
        return found

    def _title(self) -> str:
        maturities = listing(map(tenor_name, self.spreads.columns), 12)
        return f"Quote model at {maturities}, {calendars.span(self.spreads.index[0], self.fitted_through)}"

    def _concerns(self) -> list[JaxcreditWarning]:
        # On a bound a part of this model is merely off, or never fades, and `flags` says so.
        own = [concern for concern in super()._concerns() if not isinstance(concern, BoundaryWarning)]
        if self.observations < 100:
            own.append(
                IdentificationWarning(
                    f"With {self.observations + 1} dates the quote model's tails rest mostly on its priors. Add dates."
                )
            )
        return [*self._market.concerns(), *own]


def _as_levels(levels: Sequence[float]) -> np.ndarray:
    for level in levels:
        require_fraction(level, "Each level")
    return np.array(levels, dtype=float)


def _upfronts(contract: isda.Contract, rate: Any, recovery: float, spreads: Any, coupon: float) -> Any:
    return np.asarray(
        isda.convert_each(isda.to_upfront, contract, rate, *map(np.asarray, (spreads, recovery, coupon)))
    )[()]
