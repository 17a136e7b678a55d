"""A market as arrays, on a price table that is fine enough for the model at hand."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcredit._base.errors import FitError, listing
from jaxcredit._base.machine import require_memory
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.pricing.price_table import Dates, Quotes
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.schedule import QUARTER
from jaxcredit.numerics.padding import pad, padded_length

Found = TypeVar("Found")

# Each level's further nodes in time and in the intensity, and its bend. The first suits all but extreme parameters.
_LEVELS = ((0, 0, 0.1), (10, 20, 1e-3), (28, 44, 1e-5), (60, 76, 1e-7))


class TableTooCoarseError(Exception):
    """Work that meets this starts again on a finer table."""


def tabulate_market(market: Market, level: int = 0) -> Quotes:
    spreads, loss = market.spreads.to_numpy(), 1 - market.recovery.to_numpy()
    (first, coupons), (more_times, more_intensities, bend) = market.coupon_plan(), _LEVELS[level]
    longest, highest = coupons.max() * QUARTER, 0.1 + 4 * np.nanmax(spreads / loss[:, None])
    demanding = (highest > 1.5) + (highest > 8)
    count = 16 + 10 * (longest > 12) + 8 * demanding + more_times
    require_memory(len(spreads) * (100 * coupons.max() + 64 * count * spreads.shape[1]), "Pricing", "fewer dates")
    weights = default_table.leg_weights(first, coupons, loss, market.zero_yields, longest, count)

    seen, last = ~np.isnan(spreads), np.minimum(np.arange(padded_length(len(spreads))), len(spreads) - 1)
    columns = (
        pad(np.log(np.where(seen, spreads, 1.0)), 0.0),
        pad(seen, False),
        *(part[last] for part in weights),
        pad(np.ones(len(spreads), dtype=bool), False),
    )
    dates = Dates(*(np.ascontiguousarray(np.moveaxis(column, 0, -1)) for column in columns))
    intensities = default_table.intensity_nodes(bend, highest * 3**level, 12 + 6 * demanding + more_intensities)
    # A vague prior for the first intensity, on the scale of the first quote.
    typical = spreads[seen][0] / loss[0]
    start = np.array([typical, (typical + 1e-3) ** 2])
    return Quotes(
        dates, default_table.time_nodes(longest, count), intensities, np.array(bend), np.array(market.dt), start
    )


def on_fine_table(market: Market, work: Callable[[Quotes, int], Found], first_level: int = 0) -> Found:
    """`work(quotes, level)` on the coarsest table that it does not find wanting."""
    for level in range(first_level, len(_LEVELS)):
        try:
            return work(tabulate_market(market, level), level)
        except TableTooCoarseError as error:
            reached = error
    raise FitError(
        f"The prices of so extreme a model cannot be tabulated: {reached}. Tighten the priors, or use fewer maturities."
    )


def tabulate_for(market: Market, model: TimeChangedCIR) -> Quotes:
    def checked(quotes: Quotes, _: int) -> Quotes:
        require_right_prices(market, quotes, model)
        return quotes

    return on_fine_table(market, checked)


def require_right_prices(market: Market, quotes: Quotes, model: TimeChangedCIR, path: Any = None) -> None:
    """Compare the table with exact prices at a path's least, median and greatest intensity, by default the quotes'."""
    clocked, quoted = bool(np.isfinite(model.alpha)), np.flatnonzero(market.spreads.notna().any(axis=1))
    path = np.maximum(price_table.survey(model, quotes, clocked)[0] if path is None else path, 0)
    (first, coupons), order = market.coupon_plan(), quoted[np.argsort(path[quoted])]
    fast = np.asarray(price_table.fitted_spreads(model, quotes, path, clocked))
    for row in order[[0, len(order) // 2, -1]]:
        years = first[row] + (coupons[row] - 1) * QUARTER
        exact = price_table.exact_spreads(
            model,
            years,
            np.array(path[row]),
            market.curve(row),
            np.array(market.recovery.iloc[row]),
            int(coupons.max()),
        )
        if not (error := np.abs(fast[row] / np.asarray(exact) - 1).max()) < np.clip(
            float(model.noise) / 20, 2e-4, 5e-3
        ):
            values = listing(f"{name} = {float(value):.3g}" for name, value in vars(model).items())
            raise TableTooCoarseError(f"at {values} they are {error:.1%} off")
