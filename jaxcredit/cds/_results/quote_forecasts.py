"""A fit's forecasts of a market.

One date ahead they come straight from the quote model's filter. Further out, the recommended ones are the horizon
model's. The quote model's own are simulated, and serve beyond the horizon model's reach.
"""

from typing import NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.machine import require_memory
from jaxcredit._curves.filter_types import FilterOutput
from jaxcredit._curves.horizon_forecasts import LONGEST_HORIZON, Method, horizon_laws, warn_of_long_horizon
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._data.quote_arrays import padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._model.quote_steps import PricingFrame
from jaxcredit.numerics.johnson import JohnsonLaw
from jaxcredit.numerics.student import StudentMixture

_LONGEST_SIMULATION = 2500  # dates: ten years of weekdays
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

    def laws_of_changes(self, steps: int, *, rolling: bool) -> StudentMixture | JohnsonLaw:
        """By row and maturity, the recommended law of the change from the last known log quote over `steps` dates."""
        if steps > 1:
            return laws_over(self.market, steps, self.fitted_rows, rolling=rolling)
        outputs = self.outputs(slice(1, len(self.market.spreads) + 1), rolling=rolling)
        last_logs = np.log(self.market.spreads.ffill().to_numpy())
        return quote_filter.predictive_laws(
            self.model, outputs._replace(locations=outputs.locations - last_logs[..., None])
        )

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
        warn_of_long_horizon(method, max(horizons))

        def quantiles_at(steps: int) -> Float[np.ndarray, "maturity level"]:
            if steps == 1:
                return self.one_step_quantiles(slice(length, length + 1), levels, rolling=rolling)[0]
            if steps <= longest_unsimulated:
                laws = self.laws_of_changes(steps, rolling=rolling)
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


def laws_over(market: Market, steps: int, fitted_rows: int, *, rolling: bool) -> JohnsonLaw:
    """The horizon model's laws of the log changes from each row. Unless `rolling`, the last keeps its contracts."""
    years_added = market.years_added(steps)
    years_added[-1] *= rolling
    return horizon_laws(market.spreads, steps, fitted_rows, years_added)
