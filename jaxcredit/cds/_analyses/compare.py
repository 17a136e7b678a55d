"""Density forecasts out of sample, compared by the test of Amisano and Giacomini."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.files import PathLike
from jaxcredit._base.notes import warn
from jaxcredit.cds._analyses.filter import PARTICLE_FILTERS, PARTICLES, run_filter
from jaxcredit.cds._analyses.fit import FEWEST_DATES, MODELS
from jaxcredit.cds._analyses.sample import WARMUP, run_chains
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._results.comparison import ForecastComparison
from jaxcredit.cds._results.intensity_filter import IntensityFilter
from jaxcredit.inference.internal import holdout_row

_RUN_IN = 60  # dates before the holdout, over which a filter forgets its start


def compare_forecasts(
    spreads: Any,
    model: TimeChangedCIR | None = None,
    baseline: TimeChangedCIR | None = None,
    *,
    holdout_from: Any,
    method: str = "auxiliary",
    particles: int = PARTICLES,
    seed: int = 0,
    progress: bool = False,
    short_rate: Any = None,
    sampler: str = "guided",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = WARMUP,
    checkpoint: PathLike | None = None,
    **market: Unpack[MarketOptions],
) -> ForecastComparison:
    """Test whether the time change beats plain CIR out of sample.

    Args:
        spreads: All the quotes, in and out of sample. As for `sample`, and so is `market`.
        model: By default the time-changed model at its posterior means on the dates before the holdout.
        baseline: By default CIR, likewise.
        holdout_from: The first held-out date; without dates, its label in the index (the row number of an array).
        method: The filter: "auxiliary", "sir" or "quadrature".
        particles: For a particle filter.
        seed: Sets every random number.
        progress: Show a progress bar while sampling.
        short_rate: As for `sample`, and so are `sampler`, `chains`, `draws` and `warmup`.
        checkpoint: A folder that holds the sampling as it goes. The same call resumes from it.
    """
    require_choice(method, "method", [*PARTICLE_FILTERS, "quadrature"])
    if method != "quadrature":
        require_whole(particles, "particles", 100)
    data = prepare(spreads, market)
    split, models, posteriors = holdout_row(data.spreads, holdout_from, FEWEST_DATES), [], []
    warn(*data.concerns())  # now, not after minutes of sampling
    for given, name in zip((model, baseline), MODELS, strict=True):
        if given is None:
            settings = (data.part(slice(split)), name, short_rate, Priors(), sampler, chains, draws, warmup, seed)
            kept = None if checkpoint is None else Path(checkpoint, f"{name}.npz")
            posteriors.append(run_chains(*settings, checkpoint=kept, progress=progress))
            warn(*posteriors[-1]._concerns()[len(data.cautions) :])
        models.append(posteriors[-1].model if given is None else given)
    first, second = (held_out_filter(data, split, each, method, particles, seed) for each in models)
    result = ForecastComparison(first, second, tuple(posteriors))
    warn(*(concern for concern in result._concerns() if str(concern) not in data.cautions))
    return result


def held_out_filter(
    market: Market, split: int, model: TimeChangedCIR, method: str, particles: int, seed: int
) -> IntensityFilter:
    first = int(np.flatnonzero(market.spreads.notna().any(axis=1).to_numpy()[:split])[-_RUN_IN:][0])
    found = run_filter(
        market.part(slice(first, None)), model, method, None if method == "quadrature" else particles, seed
    )
    return IntensityFilter(model, method, found.states.iloc[split - first :], market.part(slice(split, None)))
