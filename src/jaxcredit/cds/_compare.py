"""Density forecasts out of sample, compared by the test of Amisano and Giacomini."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit import _dates
from jaxcredit._checks import require_choice, require_whole
from jaxcredit._errors import InputError, JaxcreditWarning, warn
from jaxcredit.cds._data import Market, MarketOptions, prepare
from jaxcredit.cds._estimate import FEWEST_DATES, MODELS
from jaxcredit.cds._filtering import PARTICLE_FILTERS, PARTICLES, IntensityFilter, run_filter
from jaxcredit.cds._model import TimeChangedCIR
from jaxcredit.cds._priors import Priors
from jaxcredit.cds._result import model_name
from jaxcredit.cds._sample import WARMUP, run_chains
from jaxcredit.inference._result import Result
from jaxcredit.numerics.autocorrelation import autocorrelations

_RUN_IN = 60  # dates before the holdout, over which a filter forgets its start
_FEWEST_HELD_OUT = 10


class ForecastComparison(Result):
    """Two models' day-ahead density forecasts on held-out dates. A positive statistic favours the first.

    Attributes:
        filtered: The first model's filter over the held-out dates.
        baseline: The second model's.
    """

    filtered: IntensityFilter
    baseline: IntensityFilter

    @property
    def differences(self) -> pd.Series:
        """Each date's gain in log predictive likelihood."""
        return (self.filtered.states["log_likelihood"] - self.baseline.states["log_likelihood"]).dropna()

    @property
    def statistic(self) -> float:
        """The paper's U (15), standard normal if the models forecast equally well."""
        gains = self.differences
        return float(gains.mean() / gains.sem()) if gains.any() else 0.0

    @property
    def p_value(self) -> float:
        """Two-sided."""
        return float(2 * special.ndtr(-abs(self.statistic)))

    def hac_statistic(self, lags: int | None = None) -> float:
        """U with Newey and West's variance, which allows for autocorrelated gains; by default 4 (n/100)^(2/9) lags."""
        gains = self.differences.to_numpy()
        lags = int(4 * (len(gains) / 100) ** (2 / 9)) if lags is None else lags
        require_whole(lags, "lags", 0, len(gains) - 1)
        weights = 1 - np.arange(1, lags + 1) / (lags + 1)
        return float(self.statistic / np.sqrt(1 + 2 * weights @ autocorrelations(gains, lags)))

    def _paragraphs(self) -> list[str]:
        gains, robust = self.differences, self.hac_statistic()
        first, second = model_name(self.filtered.model), model_name(self.baseline.model)
        better, worse = (first, second) if robust > 0 else (second, first)
        verdict = f"{better} forecasts significantly better than {worse}"
        return [
            f"On the {len(gains):,} held-out dates from {_dates.iso(gains.index[0])}, "
            f"{verdict if abs(robust) > 1.96 else 'neither model forecasts significantly better'}. The gain of {first} "
            f"is {gains.mean():.3f} in log-likelihood a date: U = {self.statistic:.2f}, or {robust:.2f} allowing for "
            "autocorrelation."
        ]

    def _concerns(self) -> list[JaxcreditWarning]:
        both = [*self.filtered._concerns(), *self.baseline._concerns()]
        return list({str(concern): concern for concern in both}.values())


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
    if _dates.is_dated(index):
        split = int((~_dates.within(index, holdout_from, None)).sum())
    else:
        if holdout_from not in index:
            raise InputError(f"holdout_from must be a label from {index[0]!r} to {index[-1]!r}, not {holdout_from!r}.")
        split = int(np.argmax(index == holdout_from))
    if quoted[:split].sum() < FEWEST_DATES or quoted[split:].sum() < _FEWEST_HELD_OUT:
        raise InputError(
            f"A holdout from {holdout_from} leaves {quoted[:split].sum()} dates to fit and {quoted[split:].sum()} to "
            f"test, where {FEWEST_DATES} and {_FEWEST_HELD_OUT} are the least. The quotes run from "
            f"{_dates.span(index[0], index[-1])}."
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
