"""A fit's forecasts of a market.

One date ahead they come straight from the quote model's filter. Further out, the recommended ones are the horizon
model's. The quote model's own are simulated, and serve beyond the horizon model's reach.
"""

from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import FitError, IdentificationWarning
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._curves.filter_types import FilterOutput
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.quote_arrays import padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._model.quote_steps import PricingFrame
from jaxcredit.cds._results.horizon_forecasts import LONGEST_HORIZON, horizon_laws

Method = Literal["recommended", "model"]

_LONGEST_SIMULATION = 2500  # dates: ten years of weekdays
_BEYOND_THE_HORIZON_MODEL = (
    f"Beyond {LONGEST_HORIZON} dates the forecast is the quote model's own simulation. No backtest covers it, and on "
    "real quotes it tends to be too narrow."
)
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
    fitted_rows: int  # the market's first rows, which the estimates may use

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
        self, horizons: list[int], levels: np.ndarray, *, method: Method, paths: int, seed: int, rolling: bool
    ) -> Float[np.ndarray, "horizon maturity level"]:
        """Of the quotes so many dates after the last."""
        for steps in horizons or [0]:  # no horizon at all is refused as zero is
            require_whole(steps, "steps", 1, _LONGEST_SIMULATION)
        require_choice(method, "method", get_args(Method))
        require_whole(paths, "paths", _FEWEST_PATHS)
        length = len(self.market.spreads)
        longest_unsimulated = LONGEST_HORIZON if method == "recommended" else 1
        if max(horizons) > longest_unsimulated:
            simulated = self._simulate(max(horizons), paths, seed, rolling)
        if method == "recommended" and max(horizons) > LONGEST_HORIZON:
            warn(IdentificationWarning(_BEYOND_THE_HORIZON_MODEL))

        def quantiles_at(steps: int) -> Float[np.ndarray, "maturity level"]:
            if steps == 1:
                return self.one_step_quantiles(slice(length, length + 1), levels, rolling=rolling)[0]
            if steps <= longest_unsimulated:
                laws = horizon_laws(self.market, steps, self.fitted_rows, rolling=rolling)
                last_quotes = self.market.spreads.ffill().to_numpy()[-1]
                return last_quotes[:, None] * np.exp(laws.at(-1).quantiles(levels))
            # A path that overflows has passed any quote.
            quotes = np.nan_to_num(simulated[:, steps - 1], nan=np.inf, posinf=np.inf)
            return np.quantile(quotes, levels, axis=0, method="inverted_cdf").T

        return np.stack([quantiles_at(steps) for steps in horizons])

    def _simulate(self, steps: int, paths: int, seed: int, rolling: bool) -> Float[np.ndarray, "path time maturity"]:
        length, maturities = self.market.spreads.shape
        simulated_quotes = paths * (steps + _PADDING) * maturities
        require_memory(_BYTES_A_QUOTE * simulated_quotes, "This forecast", "fewer paths or steps")
        dates = quote_dates(self.market, self.frame, ahead=steps, rolling=rolling)
        filter_state = quote_filter.last_state(self.model, self.frame, padded(dates, slice(length)))
        future = jax.tree.map(lambda leaf: leaf[length:], dates)
        return quote_filter.simulate_ahead(key_from(seed), self.model, self.frame, filter_state, future, paths)
