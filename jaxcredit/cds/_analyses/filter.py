"""Filtering the intensity of the paper's model, at given parameters."""

from typing import Unpack, get_args

import jax
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import ConvergenceWarning, FitError, InputError
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.cds._analyses.fit import fit
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import tabulate_for
from jaxcredit.cds._kernels.filtering import particle_filters, quadrature
from jaxcredit.cds._kernels.filtering.output import IntensityFilterOutput
from jaxcredit.cds._model.intensity import TimeChangedCIR, has_clock
from jaxcredit.cds._model.intensity_grid import FEWEST_NODES, MOST_NODES
from jaxcredit.cds._results.intensity_filter import FilterMethod, IntensityFilter, ParticleMethod
from jaxcredit.cds._results.intensity_posterior import calendar_intensities
from jaxcredit.inference.internal import warn_of_unused_likelihood
from jaxcredit.inference.internal_kernels import on_host

PARTICLES = 20_000  # the noise of the log-likelihood falls with the root of this, and the time grows with it
FEWEST_PARTICLES = 100

_PARTICLE_FILTERS = {"auxiliary": particle_filters.auxiliary_filter, "sir": particle_filters.sir_filter}
_BYTES_A_PARTICLE = 600  # some 75 numbers: its default probabilities, prices and proposal


@untraced("There, use jc.filters.particle_filter.")
@document_options(MarketOptions)
def particle_filter(
    spreads: QuoteTable,
    model: TimeChangedCIR | None = None,
    *,
    method: ParticleMethod = "auxiliary",
    particles: int = PARTICLES,
    seed: int = 0,
    **market: Unpack[MarketOptions],
) -> IntensityFilter:
    """Filter the intensity and the clock with particles, and give each date's predictive likelihood.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: The parameters, such as a posterior's `model`. By default they are estimated by maximum likelihood.
        method: "auxiliary" proposes particles that suit each date's quotes. "sir" proposes them blindly, and loses
            most of them when the quotes jump.
        particles: How many; at least 100.
        seed: Sets every random number.
        **market: Any of the following.

    Returns:
        The `log_likelihood`, and in `states` each date's part of it, intensity, clock and effective sample size.

    Raises:
        FitError: If a date's quotes have no likelihood at all under the model.
    """
    require_choice(method, "method", get_args(ParticleMethod))
    data = prepare(spreads, market)
    if model is None:
        model = fit(spreads, **market).model
    result = filter_by_particles(data, model, method, particles, seed)
    warn(*result._concerns())
    return result


@untraced(USE_METHODS)
@document_options(MarketOptions)
def quadrature_filter(
    spreads: QuoteTable,
    model: TimeChangedCIR | None = None,
    *,
    nodes: int | None = None,
    **market: Unpack[MarketOptions],
) -> IntensityFilter:
    """Filter the intensity on a grid, and give each date's predictive likelihood with no simulation noise.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: The parameters, such as a posterior's `model`. By default they are estimated by maximum likelihood.
        nodes: The size of the grid of intensities, from 32 to 4,096. By default it suits the model and the quotes, up
            to 2,048. The cost grows with its square.
        **market: Any of the following.

    Returns:
        The `log_likelihood`, and in `states` each date's part of it and intensity. The clock is integrated out.

    Raises:
        FitError: If a date's quotes have no likelihood at all under the model.
    """
    data = prepare(spreads, market)
    if model is None:
        model = fit(spreads, **market).model
    result = filter_by_quadrature(data, model, nodes)
    warn(*result._concerns())
    return result


def filter_by_particles(
    market: Market, model: TimeChangedCIR, method: ParticleMethod, particles: int, seed: int
) -> IntensityFilter:
    _check_model(model)
    require_whole(particles, "particles", FEWEST_PARTICLES)
    require_memory(_BYTES_A_PARTICLE * particles, "This filter", "fewer particles")
    output = _PARTICLE_FILTERS[method](key_from(seed), model, tabulate_for(market, model), particles, has_clock(model))
    return _make_result(market, model, method, output)


def filter_by_quadrature(market: Market, model: TimeChangedCIR, nodes: int | None) -> IntensityFilter:
    _check_model(model)
    if nodes is not None:
        require_whole(nodes, "nodes", FEWEST_NODES, 2 * MOST_NODES)
    clocked = has_clock(model)
    quotes = tabulate_for(market, model)
    grid, nodes_needed = quadrature.make_grid(model, quotes, clocked, nodes)
    if nodes is None and nodes_needed > len(grid.nodes):
        warn(
            ConvergenceWarning(
                f"These quotes need {nodes_needed:,} nodes, and the grid has only {len(grid.nodes):,}, so the "
                "likelihood may be inexact. Use the particle filter."
            )
        )
    return _make_result(market, model, "quadrature", quadrature.run_filter(model, quotes, grid, clocked))


def _check_model(model: TimeChangedCIR) -> None:
    if not isinstance(model, TimeChangedCIR) or not model.noise > 0:
        raise InputError("model must be a TimeChangedCIR with a positive noise, such as a posterior's .model.")
    warn_of_unused_likelihood(model, "The filter")


def _make_result(
    market: Market, model: TimeChangedCIR, method: FilterMethod, padded_output: IntensityFilterOutput
) -> IntensityFilter:
    index = market.spreads.index
    output = jax.tree.map(lambda by_date: by_date[: len(index)], on_host(padded_output))
    lost = ~np.isfinite(output.log_likelihood + output.intensity)
    if lost.any():
        date = calendars.iso(index[lost][0])
        raise FitError(f"The filter lost the intensity on {date}. Check that date's quotes, and the model.")

    columns = {
        "log_likelihood": np.where(market.quoted, output.log_likelihood, np.nan),
        "intensity": calendar_intensities(model, output.intensity),
        "business_intensity": output.intensity,
    }
    if output.ess is not None:
        columns["clock"] = output.clock / market.dt
        columns["ess"] = output.ess
    return IntensityFilter(model=model, method=method, states=pd.DataFrame(columns, index), _market=market)
