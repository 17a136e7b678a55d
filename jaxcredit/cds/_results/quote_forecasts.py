"""The quote model's forecasts of a market: exact one date ahead, and simulated further out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.filter_types import FilterOutput
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.quote_arrays import padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._model.quote_steps import PricingFrame

_LONGEST_HORIZON = 2500  # dates: ten years of weekdays
_FEWEST_PATHS = 100
_BYTES_A_QUOTE = 24  # three copies of each simulated number
_PADDING = 16  # dates, about, that a short simulation is padded by


class QuoteForecaster(NamedTuple):
    """A model with the market that it filters.

    Where a method takes `rolling`, it says whether later dates have the contracts that will then be quoted. If not,
    they keep the last date's, as a position does.
    """

    model: QuoteModel
    market: Market
    frame: PricingFrame

    def outputs(self, rows: slice, *, rolling: bool = True) -> FilterOutput:
        """The filter's reports on some of the market's rows. The row after its last is the forecast."""
        dates = padded(quote_dates(self.market, self.frame, ahead=1, rolling=rolling))
        outputs = quote_filter.outputs_at(self.model, self.frame, dates, rows)
        if not np.isfinite(outputs.locations + outputs.scales).all():
            raise FitError("The filter lost track of the quotes. Check the latest for errors, or fit them again.")
        return outputs

    def one_step_quantiles(
        self, rows: slice, levels: np.ndarray, *, rolling: bool = True
    ) -> Float[np.ndarray, "time maturity level"]:
        """Of each row's quotes, given the rows before it."""
        laws = quote_filter.predictive_laws(self.model, self.outputs(rows, rolling=rolling))
        with np.errstate(over="ignore"):  # a far quantile of a heavy tail may be infinite
            return np.exp(laws.quantiles(levels))

    def quantiles_ahead(
        self, horizons: list[int], levels: np.ndarray, *, paths: int, seed: int, rolling: bool
    ) -> Float[np.ndarray, "horizon maturity level"]:
        """Of the quotes so many dates after the last."""
        for steps in horizons or [0]:  # no horizon at all is refused as zero is
            require_whole(steps, "steps", 1, _LONGEST_HORIZON)
        require_whole(paths, "paths", _FEWEST_PATHS)
        length, maturities = self.market.spreads.shape
        quantiles = np.empty((len(horizons), maturities, len(levels)))
        if max(horizons) > 1:
            simulated = self._simulate(max(horizons), paths, seed, rolling)[:, np.array(horizons) - 1]
            simulated = np.nan_to_num(
                simulated, nan=np.inf, posinf=np.inf
            )  # a path that overflows has passed any quote
            quantiles[:] = np.moveaxis(np.quantile(simulated, levels, axis=0, method="inverted_cdf"), 0, -1)
        if 1 in horizons:
            next_row = slice(length, length + 1)
            quantiles[np.array(horizons) == 1] = self.one_step_quantiles(next_row, levels, rolling=rolling)
        return quantiles

    def _simulate(self, steps: int, paths: int, seed: int, rolling: bool) -> Float[np.ndarray, "path time maturity"]:
        length, maturities = self.market.spreads.shape
        simulated_quotes = paths * (steps + _PADDING) * maturities
        require_memory(_BYTES_A_QUOTE * simulated_quotes, "This forecast", "fewer paths or steps")
        dates = quote_dates(self.market, self.frame, ahead=steps, rolling=rolling)
        filter_state = quote_filter.last_state(self.model, self.frame, padded(dates, slice(length)))
        future = jax.tree.map(lambda leaf: leaf[length:], dates)
        return quote_filter.simulate_ahead(key_from(seed), self.model, self.frame, filter_state, future, paths)
