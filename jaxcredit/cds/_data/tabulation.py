"""A market as the paper's model takes it, on a default table that is fine enough for the parameters at hand.

A fit or a chain can profit from the table's errors, and wander to where they are large. So its prices are compared with
exact ones as it goes, and where they differ the work starts again on a finer table.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxcredit._base.errors import FitError, listing
from jaxcredit._base.machine import require_memory
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._kernels.pricing.tabulated_quotes import (
    DatedQuotes,
    TabulatedQuotes,
    fitted_spreads,
    implied_intensities,
)
from jaxcredit.cds._model import default_table
from jaxcredit.cds._model.intensity import TimeChangedCIR, exact_par_spreads, has_clock
from jaxcredit.cds._model.intensity_grid import start_variance
from jaxcredit.cds._model.schedule import QUARTER
from jaxcredit.numerics.padding import pad, padded_length

WorkResult = TypeVar("WorkResult")


class _Refinement(NamedTuple):
    extra_times: int
    extra_intensities: int
    bend: float
    reach: int  # multiplies the top of the table


# The first suits all but extreme parameters. The tests draw models for which the later ones are needed.
_REFINEMENTS = (
    _Refinement(extra_times=0, extra_intensities=0, bend=0.1, reach=1),
    _Refinement(extra_times=10, extra_intensities=20, bend=1e-3, reach=3),
    _Refinement(extra_times=28, extra_intensities=44, bend=1e-5, reach=9),
    _Refinement(extra_times=60, extra_intensities=76, bend=1e-7, reach=27),
)
_INTENSITY_NODES = 12

# The top of the table is the first of these, plus the second times the highest intensity that a quote suggests.
_LEAST_TOP = 0.1
_HEADROOM = 4

# At high intensities survival falls steeply, and needs more nodes: so many for each threshold that the top passes.
_DISTRESS_THRESHOLDS = (1.5, 8)
_TIMES_FOR_DISTRESS = 8
_INTENSITIES_FOR_DISTRESS = 6

# The table's relative error may be this share of the quotes' own noise, kept from 0.02% to 0.5%.
_SHARE_OF_NOISE = 1 / 20
_TOLERANCE_RANGE = (2e-4, 5e-3)

# Bytes for each date, by a rough count of the arrays that are alive at once.
_BYTES_A_COUPON = 100
_BYTES_A_WEIGHT = 64


class TableTooCoarseError(Exception):
    """Work that meets this starts again on a finer table."""


def tabulate_market(market: Market, refinement: int = 0) -> TabulatedQuotes:
    extra = _REFINEMENTS[refinement]
    rough_intensities = market.rough_intensities.to_numpy()
    top = _LEAST_TOP + _HEADROOM * np.nanmax(rough_intensities)
    distress = sum(int(top > threshold) for threshold in _DISTRESS_THRESHOLDS)

    longest = market.coupon_schedule.counts.max() * QUARTER
    times = default_table.time_nodes(longest, extra=_TIMES_FOR_DISTRESS * distress + extra.extra_times)
    intensity_count = _INTENSITY_NODES + _INTENSITIES_FOR_DISTRESS * distress + extra.extra_intensities
    first_guess = rough_intensities[~np.isnan(rough_intensities)][0]
    return TabulatedQuotes(
        dates=_dated_quotes(market, times),
        times=times,
        intensities=default_table.intensity_nodes(extra.bend, top * extra.reach, intensity_count),
        bend=np.array(extra.bend),
        dt=np.array(market.dt),
        start_mean=np.array(first_guess),
        start_variance=np.array(start_variance(first_guess)),
    )


def _dated_quotes(market: Market, times: np.ndarray) -> DatedQuotes:
    """Padded to a standard length, with dates on the last axis. The padding repeats the last date's contracts."""
    spreads = market.spreads.to_numpy()
    length, maturities = spreads.shape
    coupons = market.coupon_schedule
    bytes_a_date = _BYTES_A_COUPON * coupons.counts.max() + _BYTES_A_WEIGHT * len(times) * maturities
    require_memory(length * bytes_a_date, "Pricing", "fewer dates")

    weights = default_table.leg_weights(coupons, 1 - market.recovery.to_numpy(), market.zero_yields, times)
    market_rows = np.minimum(np.arange(padded_length(length)), length - 1)
    observed = ~np.isnan(spreads)
    dates_first = DatedQuotes(
        log_quotes=pad(np.log(np.where(observed, spreads, 1.0)), 0.0),
        observed=pad(observed, False),
        legs=jax.tree.map(lambda leaf: leaf[market_rows], weights),
        active=pad(np.ones(length, dtype=bool), False),
    )
    return jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf, 0, -1)), dates_first)


def on_fine_table(
    market: Market, work: Callable[[TabulatedQuotes, int], WorkResult], first_refinement: int = 0
) -> WorkResult:
    """`work(quotes, refinement)`, on the coarsest table for which it raises no `TableTooCoarseError`."""
    for refinement in range(first_refinement, len(_REFINEMENTS)):
        try:
            return work(tabulate_market(market, refinement), refinement)
        except TableTooCoarseError as error:
            last_error = error
    raise FitError(
        f"The prices of so extreme a model cannot be tabulated: {last_error}. Tighten the priors, or use fewer "
        "maturities."
    )


def tabulate_for(market: Market, model: TimeChangedCIR) -> TabulatedQuotes:
    """On the coarsest table that prices this one model well."""

    def checked(quotes: TabulatedQuotes, _: int) -> TabulatedQuotes:
        require_accurate_table(market, quotes, model)
        return quotes

    return on_fine_table(market, checked)


def require_accurate_table(
    market: Market, quotes: TabulatedQuotes, model: TimeChangedCIR, path: np.ndarray | None = None
) -> None:
    """Compare the table with exact prices on the dates of a path's least, median and greatest intensity.

    By default the path is that of the intensities which the quotes imply.
    """
    clocked = has_clock(model)
    if path is None:
        path = implied_intensities(model, quotes, clocked).values
    path = np.maximum(path, 0)
    from_table = np.asarray(fitted_spreads(model, quotes, path, clocked))

    coupons = market.coupon_schedule
    maturities = coupons.maturities()
    tolerance = np.clip(_SHARE_OF_NOISE * float(model.noise), *_TOLERANCE_RANGE)
    quoted_rows = np.flatnonzero(market.quoted)
    ranked_rows = quoted_rows[np.argsort(path[quoted_rows])]
    for row in ranked_rows[[0, len(ranked_rows) // 2, -1]]:
        exact = exact_par_spreads(
            model,
            maturities[row],
            intensity=np.array(path[row]),
            rate=market.curve(row),
            recovery=np.array(market.recovery.iloc[row]),
            most_coupons=int(coupons.counts.max()),
        )
        error = np.abs(from_table[row] / np.asarray(exact) - 1).max()
        if not error < tolerance:  # NaN too
            parameters = listing(f"{name} = {float(value):.3g}" for name, value in vars(model).items())
            raise TableTooCoarseError(f"at {parameters} they are {error:.1%} off")
