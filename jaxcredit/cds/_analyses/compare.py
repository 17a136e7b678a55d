"""Density forecasts out of sample, compared by the test of Amisano and Giacomini."""

from typing import Any, Unpack

import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import InputError, warn
from jaxcredit.cds._analyses.filter import PARTICLE_FILTERS, PARTICLES, run_filter
from jaxcredit.cds._analyses.fit import FEWEST_DATES, MODELS
from jaxcredit.cds._analyses.sample import WARMUP, run_chains
from jaxcredit.cds._data.market import Market, MarketOptions, prepare
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._results.comparison import ForecastComparison
from jaxcredit.cds._results.intensity_filter import IntensityFilter

_RUN_IN = 60  # dates before the holdout, over which a filter forgets its start
_FEWEST_HELD_OUT = 10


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
    """
    require_choice(method, "method", [*PARTICLE_FILTERS, "quadrature"])
    data = prepare(spreads, market)
    split, models = holdout_row(data, holdout_from), []
    for given, name in zip((model, baseline), MODELS, strict=True):
        if given is None:
            settings = (Priors(), "guided", 4, None, WARMUP, seed)
            posterior = run_chains(data.part(slice(split)), name, None, *settings, checkpoint=None, progress=progress)
            warn(*posterior._concerns())
        models.append(posterior.model if given is None else given)
    result = compare(data, split, models[0], models[1], method, particles, seed)
    warn(*result._concerns())
    return result


def holdout_row(market: Market, holdout_from: Any) -> int:
    index, quoted = market.spreads.index, market.spreads.notna().any(axis=1).to_numpy()
    if calendars.is_dated(index):
        split = int((~calendars.within(index, holdout_from, None)).sum())
    else:
        if holdout_from not in index:
            raise InputError(f"holdout_from must be a label from {index[0]!r} to {index[-1]!r}, not {holdout_from!r}.")
        split = int(np.argmax(index == holdout_from))
    if quoted[:split].sum() < FEWEST_DATES or quoted[split:].sum() < _FEWEST_HELD_OUT:
        raise InputError(
            f"A holdout from {holdout_from} leaves {quoted[:split].sum()} dates to fit and {quoted[split:].sum()} to "
            f"test, where {FEWEST_DATES} and {_FEWEST_HELD_OUT} are the least. The quotes run from "
            f"{calendars.span(index[0], index[-1])}."
        )
    return split


def compare(
    market: Market, split: int, model: TimeChangedCIR, baseline: TimeChangedCIR, method: str, particles: int, seed: int
) -> ForecastComparison:
    first = int(np.flatnonzero(market.spreads.notna().any(axis=1).to_numpy()[:split])[-_RUN_IN:][0])

    def held_out(model: TimeChangedCIR) -> IntensityFilter:
        found = run_filter(
            market.part(slice(first, None)), model, method, None if method == "quadrature" else particles, seed
        )
        return IntensityFilter(model, method, found.states.iloc[split - first :], market.part(slice(split, None)))

    return ForecastComparison(held_out(model), held_out(baseline))
