"""A fitted quote model. `quote_forecasts` and `position_risk` do the work behind its methods."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_fraction
from jaxcredit._base.errors import BoundaryWarning, DataWarning, IdentificationWarning, JaxcreditWarning, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._curves.horizon_forecasts import Method
from jaxcredit.cds._data.contracts import Maturity
from jaxcredit.cds._data.market import Market, QuoteTable, RatesByDate, RecoveriesByDate
from jaxcredit.cds._data.preparation import HIGHEST_SPREAD
from jaxcredit.cds._data.update import updated_market
from jaxcredit.cds._model.quote_steps import make_frame
from jaxcredit.cds._results.hazard_curve import HazardCurve
from jaxcredit.cds._results.position_risk import (
    PositionRisk,
    curves_for_contracts,
    last_curve,
    position_risk,
    tail_levels,
)
from jaxcredit.cds._results.quote_forecasts import QuoteForecaster
from jaxcredit.inference import Fit
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

_PATHS = 20_000  # which puts 20 beyond the furthest default quantile
_FEW_OBSERVATIONS = 100  # fewer are not expected to hold one date in a 1% tail


class QuoteFit(Fit):
    """A fitted `QuoteModel` with its quotes, from the last of which forecasts and risk start.

    This fit has one kind of covariance, "outer_product". It is the inverse of the outer product of the dates' scores,
    with the weak priors' information added. `std_errors`, `cov_params` and `conf_int` all use it, and the kinds
    "hessian" and "sandwich" are refused.

    Attributes:
        model: The `QuoteModel` at the estimates.
        log_likelihood: Of the log quotes in the window after its first date, without the priors.
        status: How the optimiser ended.
        steps: The steps that it took.
        observations: The dates with quotes that count in the likelihood, which are all but the first.
        free_parameters: The number of estimated parameters.
        start_log_likelihoods: The log-likelihood again, in an array of one, since there is one start.
        fitted_through: The last date that the estimates used. `update` adds later ones.
    """

    fitted_through: Hashable
    _market: Market
    _highest: float  # the top of the default table, which an update leaves as it was

    @property
    def spreads(self) -> pd.DataFrame:
        """The quotes in the window and any added since, as decimal spreads by date and maturity in years."""
        return self._market.spreads

    @property
    def coupon(self) -> float | None:
        """That of the upfronts which were given, as a decimal, or None if the quotes were spreads."""
        return self._market.coupon

    def states(self) -> pd.DataFrame:
        """The filtered states. Each date's use the quotes up to and including it.

        Returns:
            One row a date. `log_likelihood` is that of the date's log quotes given the earlier ones, and is NaN on the
            first date and where there are none. `intensity` is the mean default intensity in business time, as a
            decimal a year. `speed` is that of the clock, and `error_scale` the scale of the pricing errors, both as
            expected for the next date and with 1 as usual. `stale` is the probability that the curve was only a repeat.
        """
        outputs = self._forecaster.outputs(slice(len(self.spreads)))
        scored = self._market.quoted.to_numpy() & (np.arange(len(self.spreads)) > 0)
        columns = {
            "log_likelihood": np.where(scored, outputs.log_likelihood, np.nan),
            "intensity": outputs.state[:, 0],
            "speed": outputs.speed,
            "error_scale": outputs.error_scale,
            "stale": outputs.stale_probability,
        }
        return pd.DataFrame(columns, self.spreads.index)

    def predictions(self, levels: Sequence[float] = (0.01, 0.5, 0.99)) -> pd.DataFrame:
        """Quantiles of each date's quotes, given the dates before it. The estimates used these dates too.

        Args:
            levels: The probabilities of the quantiles.

        Returns:
            Spreads as decimals, one row a date from the second on, with the columns (maturity, level).
        """
        quantiles = self._forecaster.one_step_quantiles(slice(1, len(self.spreads)), _as_levels(levels))
        columns = pd.MultiIndex.from_product([self.spreads.columns, levels], names=["maturity", "level"])
        return pd.DataFrame(quantiles.reshape(len(quantiles), -1), self.spreads.index[1:], columns)

    @untraced(USE_METHODS)
    def forecast(
        self,
        steps: int | Sequence[int] = 1,
        *,
        levels: Sequence[float] = QUANTILE_LEVELS,
        paths: int = _PATHS,
        seed: int = 0,
        method: Method = "recommended",
    ) -> pd.DataFrame:
        """Quantiles of the coming quotes, given no default, on the last discount curve and recovery.

        One date ahead they are the quote model's. From 2 to 60 dates they come from the horizon model, which is fitted
        to the same quotes' changes over that horizon. `jc.cds.backtest` tests both. Beyond 60 dates they are simulated
        from the quote model, with a warning.

        Args:
            steps: How many dates after the last, up to 2,500; or a list of such horizons.
            levels: The probabilities of the quantiles.
            paths: How many paths to simulate, where the forecast is simulated.
            seed: Sets every random number.
            method: "model" simulates the quote model at every horizon beyond one date. On real quotes that is too
                narrow.

        Returns:
            Spreads as decimals, one row a maturity in years and one column a level. For a list of horizons the rows
            are (steps, maturity).
        """
        horizons = np.atleast_1d(steps).tolist()
        quantiles = self._forecaster.quantiles_ahead(
            horizons, _as_levels(levels), method=method, paths=paths, seed=seed, rolling=True
        )
        index = pd.MultiIndex.from_product([horizons, self.spreads.columns], names=["steps", "maturity"])
        table = pd.DataFrame(quantiles.reshape(len(index), -1), index, pd.Index(levels, name="level"))

        as_good_as_default = (table > HIGHEST_SPREAD).any(axis=1)
        if as_good_as_default.any():
            horizon, _ = as_good_as_default.idxmax()
            warn(
                IdentificationWarning(
                    f"After {horizon} dates some quantiles pass 100,000 bp. Read those as default, not as quotes."
                )
            )
        return table if np.ndim(steps) else table.droplevel("steps")

    def hazard_curve(self) -> HazardCurve:
        """Bootstrap the last date's quotes, on the conventions of the ISDA standard model.

        Returns:
            The piecewise flat hazard rate that reprices them, with that date's discount curve and recovery.

        Raises:
            InputError: If the quotes have no dates, or if no positive hazard rates fit them all.
        """
        return last_curve(self._market, self.spreads.iloc[-1].dropna())

    @untraced(USE_METHODS)
    def risk(
        self,
        notional: float = 1.0,
        maturity: Maturity = 5.0,
        coupon: float | None = None,
        *,
        steps: int = 1,
        level: float = 0.99,
        paths: int = _PATHS,
        seed: int = 0,
        method: Method = "recommended",
    ) -> PositionRisk:
        """Value a position on the last date, and say what it can lose from a move of the quotes.

        The contract is revalued at each quantile of its own par spread, which moves as the nearest quotes do. Its
        annuity moves as under a flat hazard rate. If the whole curve cannot be bootstrapped, the quotes nearest to the
        contract value it, with a warning.

        Args:
            notional: In any currency. Positive if protection was sold, and negative if it was bought.
            maturity: A tenor such as 5 or "5Y", or the contract's last day.
            coupon: The fixed coupon, as a decimal a year; by default today's par spread.
            steps: The horizon of the losses, in dates, up to 2,500.
            level: The confidence level of the value at risk.
            paths: How many paths to simulate, where the forecast is simulated.
            seed: Sets every random number.
            method: "model" simulates the quote model at every horizon beyond one date. On real quotes that understates
                the risk.

        Returns:
            The position's `value`, `cs01`, `rate_sensitivity`, `jump_to_default`, `value_at_risk` and
            `expected_shortfall`, in the currency of the notional.

        Raises:
            InputError: If the quotes have no dates.
        """
        require_fraction(level, "level")
        [(curve, caution)] = curves_for_contracts(self._market, [maturity])
        if caution:
            warn(DataWarning(caution))
        today = curve.value(notional, maturity, coupon)
        [quantiles] = self._forecaster.quantiles_ahead(
            [steps], tail_levels(today, level), method=method, paths=paths, seed=seed, rolling=False
        )
        return position_risk(self._market, curve, today, quantiles, steps=steps, level=level)

    @untraced(USE_METHODS)
    def update(
        self,
        spreads: QuoteTable,
        *,
        maturities: ArrayLike | None = None,
        rate: RatesByDate | None = None,
        recovery: RecoveriesByDate | None = None,
    ) -> "QuoteFit":
        """Add later quotes, without estimating again.

        Args:
            spreads: One date's quotes or a table of them, as decimals; upfronts if the fit's were. Dates that the fit
                has too are compared, and a few corrections are taken and named.
            maturities: The tenor of each column in years, where the names do not give them.
            rate: For the new dates, and of the same kind as the fit's: a flat rate as a decimal, a `Svensson` curve, a
                `ZeroCurve`, or a series or table by date. By default the last discount curve holds.
            recovery: For the new dates: a share of the notional, or a series by date. By default the last one holds.

        Returns:
            A fit with the same estimates, whose forecasts and risk start from the latest quotes.

        Raises:
            InputError: If there is nothing new, or if the quotes look like another series.
        """
        market = updated_market(self._market, spreads, maturities, rate, recovery)
        warn(*(concern for concern in market.concerns if str(concern) not in self._market.cautions))
        return dataclasses.replace(self, _market=market)

    @property
    def _forecaster(self) -> QuoteForecaster:
        frame = make_frame(self._market.tenors, self._highest, self._market.dt)
        return QuoteForecaster(self.model, self._market, frame, int((self.spreads.index <= self.fitted_through).sum()))

    def _title(self) -> str:
        maturities = listing(map(tenor_name, self.spreads.columns), 12)
        return f"Quote model at {maturities}, {calendars.span(self.spreads.index[0], self.fitted_through)}"

    def _concerns(self) -> list[JaxcreditWarning]:
        # On a bound a part of this model is merely off, or never fades, and `flags` says so.
        concerns = [concern for concern in super()._concerns() if not isinstance(concern, BoundaryWarning)]
        if self.observations < _FEW_OBSERVATIONS:
            concerns.append(
                IdentificationWarning(
                    f"With {self.observations + 1} dates the quote model's tails rest mostly on its priors. Add dates."
                )
            )
        return [*self._market.concerns, *concerns]


def _as_levels(levels: Sequence[float]) -> np.ndarray:
    for level in levels:
        require_fraction(level, "Each level")
    return np.array(levels, dtype=float)
