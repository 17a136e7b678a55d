"""Filtering the intensity at given parameters."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import ConvergenceWarning, FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit.cds._analyses.fit import fit
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import tabulate_for
from jaxcredit.cds._kernels.filtering import particle_filters, quadrature
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.cds._results.intensity_posterior import calendar_intensities
from jaxcredit.inference.internal_kernels import on_host

PARTICLE_FILTERS = {"auxiliary": particle_filters.auxiliary_filter, "sir": particle_filters.sir_filter}
PARTICLES = 20_000


def particle_filter(
    spreads: Any,
    model: TimeChangedCIR | None = None,
    *,
    method: str = "auxiliary",
    particles: int = PARTICLES,
    seed: int = 0,
    **market: Unpack[MarketOptions],
) -> IntensityFilter:
    """Filter the intensity and the clock, and give each date's predictive likelihood.

    Args:
        spreads: As for `sample`, and so is `market`.
        model: The parameters, such as a posterior's `model`. By default they come from `fit`.
        method: "auxiliary" adapts to each date's quotes; "sir" is the plain filter.
        particles: How many.
        seed: Sets every random number.
    """
    require_choice(method, "method", PARTICLE_FILTERS)
    result = run_filter(prepare(spreads, market), _given(model, spreads, market), method, particles, seed)
    warn(*result._concerns())
    return result


def quadrature_filter(
    spreads: Any, model: TimeChangedCIR | None = None, *, nodes: int | None = None, **market: Unpack[MarketOptions]
) -> IntensityFilter:
    """The same on a grid of intensities, with no simulation noise. By default `nodes` suits the model and the data."""
    result = run_filter(prepare(spreads, market), _given(model, spreads, market), "quadrature", nodes, 0)
    warn(*result._concerns())
    return result


def _given(model: Any, spreads: Any, market: MarketOptions) -> Any:
    return fit(spreads, **market).model if model is None else model


def run_filter(market: Market, model: TimeChangedCIR, method: str, size: Any, seed: int) -> IntensityFilter:
    if not isinstance(model, TimeChangedCIR) or not model.noise > 0:
        raise InputError("model must be a TimeChangedCIR with a positive noise, such as a posterior's .model.")
    clocked = bool(np.isfinite(model.alpha))
    if method == "quadrature":
        if size is not None:
            require_whole(size, "nodes", 32, 2 * quadrature.MOST_NODES)
        quotes = tabulate_for(market, model)
        grid, wanted = quadrature.make_grid(model, quotes, clocked, size)
        if size is None and wanted > len(grid.nodes):
            warn(
                ConvergenceWarning(
                    f"These quotes want {wanted:,} nodes, more than the grid's. Use the particle filter."
                )
            )
        steps = on_host(quadrature.run_filter(model, quotes, grid, clocked))
    else:
        require_whole(size, "particles", 100)
        require_memory(600 * size, "This filter", "fewer particles")
        steps = on_host(PARTICLE_FILTERS[method](key_from(seed), model, tabulate_for(market, model), size, clocked))

    length = len(market.spreads)
    if not (finite := np.isfinite(steps.log_likelihood + steps.intensity)[:length]).all():
        date = calendars.iso(market.spreads.index[~finite][0])
        raise FitError(f"The filter lost the intensity on {date}. Check that date's quotes, and the model.")
    columns = {
        "log_likelihood": np.where(market.spreads.notna().any(axis=1), steps.log_likelihood[:length], np.nan),
        "intensity": calendar_intensities(model, steps.intensity[:length]),
        "business_intensity": steps.intensity[:length],
    }
    if steps.ess is not None:
        columns |= {"clock": steps.clock[:length] / market.dt, "ess": steps.ess[:length]}
    return IntensityFilter(model, method, pd.DataFrame(columns, market.spreads.index), market)
