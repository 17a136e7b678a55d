"""Density forecasts of the paper's model out of sample, with the clock and without it."""

from collections.abc import Hashable
from pathlib import Path
from typing import Unpack, get_args

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.files import PathLike
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.cds._analyses.filter import FEWEST_PARTICLES, PARTICLES, filter_by_particles, filter_by_quadrature
from jaxcredit.cds._analyses.fit import ModelName
from jaxcredit.cds._analyses.sample import WARMUP, SamplingSettings, run_chains, warn_of_posterior
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import FEWEST_DATES, prepare
from jaxcredit.cds._kernels.sampling.chain_runs import SamplerName
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._results.comparison import ForecastComparison
from jaxcredit.cds._results.intensity_filter import FilterMethod, IntensityFilter
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior
from jaxcredit.inference.internal import holdout_row

_RUN_IN = 60  # dates with quotes before the holdout, over which a filter forgets its start


@untraced(USE_METHODS)
@document_options(MarketOptions)
def compare_forecasts(
    spreads: QuoteTable,
    model: TimeChangedCIR | None = None,
    baseline: TimeChangedCIR | None = None,
    *,
    holdout_from: Hashable,
    method: FilterMethod = "auxiliary",
    particles: int = PARTICLES,
    seed: int = 0,
    progress: bool = False,
    short_rate: pd.Series | np.ndarray | None = None,
    sampler: SamplerName = "guided",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = WARMUP,
    checkpoint: PathLike | None = None,
    **market: Unpack[MarketOptions],
) -> ForecastComparison:
    """Test whether the time change forecasts better than plain CIR, out of sample.

    Each model is filtered through the held-out dates at fixed parameters, which gives the density of each date's quotes
    from the earlier ones. The test is that of Amisano and Giacomini (2007). The sampling options apply only to a model
    that is not given.

    Args:
        spreads: All the quotes, in and out of sample: par spreads as decimals, one row a date and one column a
            maturity; NaN where missing.
        model: The first model. By default it is the time-changed one, at its posterior means before the holdout.
        baseline: The second model. By default it is plain CIR, at its posterior means before the holdout.
        holdout_from: The first held-out date. Without dates, its label in the index (the row number of an array).
        method: The filter: "auxiliary" or "sir" with particles, or "quadrature" with no simulation noise.
        particles: How many, for a particle filter; at least 100.
        seed: Sets every random number.
        progress: Show a progress bar on standard error while sampling.
        short_rate: A series by date, for the posteriors' residual checks; by default the three-month zero yield.
        sampler: "guided", or "paper" for the paper's much slower scheme.
        chains: How many independent chains, up to 256.
        draws: Draws kept from each chain. By default 1,000, doubled up to 16,000 until the diagnostics pass.
        warmup: Iterations spent on tuning each chain; at least 100.
        checkpoint: A folder that holds the sampling as it goes. The same call resumes from it.
        **market: Any of the following.

    Returns:
        The test's `statistic` and `p_value`, the daily `differences`, both filters, and any `posteriors` drawn here.
    """
    require_choice(method, "method", get_args(FilterMethod))
    if method != "quadrature":
        require_whole(particles, "particles", FEWEST_PARTICLES)
    data = prepare(spreads, market)
    split = holdout_row(data.spreads, holdout_from, FEWEST_DATES)
    warn(*data.concerns)  # before the long wait for the chains

    settings = SamplingSettings(
        priors=Priors(), sampler=sampler, chains=chains, draws=draws, warmup=warmup, seed=seed, progress=progress
    )
    posteriors: list[IntensityPosterior] = []

    def posterior_means(name: ModelName) -> TimeChangedCIR:
        checkpoint_file = None if checkpoint is None else Path(checkpoint, f"{name}.npz")
        posterior = run_chains(data.at(slice(split)), name, short_rate, settings, checkpoint_file)
        warn_of_posterior(posterior)
        posteriors.append(posterior)
        return posterior.model

    if model is None:
        model = posterior_means("time-changed")
    if baseline is None:
        baseline = posterior_means("cir")
    result = ForecastComparison(
        filtered=_filter_holdout(data, split, model, method, particles, seed),
        baseline=_filter_holdout(data, split, baseline, method, particles, seed),
        posteriors=tuple(posteriors),
    )
    warn(*(concern for concern in result._concerns() if str(concern) not in data.cautions))
    return result


def _filter_holdout(
    market: Market, split: int, model: TimeChangedCIR, method: FilterMethod, particles: int, seed: int
) -> IntensityFilter:
    """The filter over the rows from `split` on, after a run-in."""
    earlier_quoted_rows = np.flatnonzero(market.quoted.to_numpy()[:split])
    first = int(earlier_quoted_rows[-_RUN_IN:][0])
    with_run_in = market.at(slice(first, None))
    if method == "quadrature":
        filtered = filter_by_quadrature(with_run_in, model, nodes=None)
    else:
        filtered = filter_by_particles(with_run_in, model, method, particles, seed)
    return IntensityFilter(
        model=model, method=method, states=filtered.states.iloc[split - first :], _market=market.at(slice(split, None))
    )
