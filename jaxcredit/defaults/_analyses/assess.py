"""Tests for regimes and contagion that hold their level when there are no regimes, or the counts are overdispersed."""

from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import key_from, require_fraction
from jaxcredit._base.errors import InputError
from jaxcredit._base.threads import run_in_threads
from jaxcredit.defaults._data.counts import CountData
from jaxcredit.defaults._data.design import TooShortError, distribution_of, name_of, pose, terms_of
from jaxcredit.defaults._kernels import verdicts
from jaxcredit.defaults._kernels.estimation import random_starts
from jaxcredit.defaults._model.stability import Capped
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.assessment import Assessment, pool_weights
from jaxcredit.defaults._results.count_fit import CountFit
from jaxcredit.inference.internal import make_fit
from jaxcredit.inference.internal_kernels import CoreBatchSize, Objective, OptimizeResult, best_result, map_batch

_BATCH = 24  # climbs, so that starts and simulated series share one program
_FULL, _ROUGH, _BRIEF = (300, 1e-7), (100, 1e-2), (20, 0.05)  # the most steps, and the tolerance
_ENOUGH_EXCEEDING = 10


def assess(fit: CountFit, *, alpha: float = 0.05, seed: int = 0) -> Assessment:
    """Test a fit's counts for regimes and for contagion, and set the fit beside one negative binomial regime.

    The tests use its covariates, lags and seasons, but not its regimes, its dispersion or what it held fixed. Contagion
    is that of the first lag.
    """
    if not isinstance(fit, CountFit):
        raise InputError(f"assess takes the result of jc.defaults.fit, not a {type(fit).__name__}.")
    require_fraction(alpha, "alpha")
    models = Overdispersed(fit._data, fit.model, seed)
    regimes, contagion, rival = run_in_threads(
        lambda: models.regimes_p_value(alpha),
        models.contagion_p_value,
        lambda: make_fit(models.single, best_result(models.one), models.one)._extended(CountFit, **fit._data._asdict()),
    )
    members = models.candidates(fit.model, fit.free_parameters)
    table = weigh_candidates(members, fit._arrays())
    return Assessment(fit, rival, contagion, regimes, alpha, table, tuple(model for model, _ in members))


class _Two(NamedTuple):
    objective: Objective
    peak: OptimizeResult


class Overdispersed:
    """The fits of one overdispersed regime and of two, which the tests and the pooled forecast share."""

    def __init__(self, data: CountData, like: SwitchingCounts, seed: int, room: int | None = None) -> None:
        self.data, self.key, self.observations = data, key_from(seed), data.observed
        self.options: dict[str, Any] = terms_of(like) | {
            "distribution": distribution_of(like, dispersed=True),
            "room": room,
        }
        self.single = self._pose(1)
        self.one, self.two = self._from_random_starts(self.single, _FULL), None
        with suppress(TooShortError):
            double, best = self._pose(2), best_result(self.one).point
            starts = np.array(random_starts(self.key, double, _BATCH))
            starts[:3] = self._split(self.single.data[0][None], best[None], double)[0]
            self.two = _Two(double, _top(_climb(double, double.data[0], starts, _ROUGH)))

    def candidates(self, fitted: SwitchingCounts, parameters: int) -> list[tuple[SwitchingCounts, int]]:
        """With their sizes: the fitted model, the rival, and two such regimes where BIC prefers them to one."""
        one = best_result(self.one)
        found = [(self.single.model_at(one.point), self.single.parameter_map.size)]
        if self.two is not None:
            extra = self.two.objective.parameter_map.size - self.single.parameter_map.size
            if 2 * (self.two.peak.value - one.value) > extra * np.log(self.observations):
                found.append((self.two.objective.model_at(self.two.peak.point), self.two.objective.parameter_map.size))
        return [(fitted, parameters), *(each for each in found if name_of(each[0]) != name_of(fitted))]

    def contagion_p_value(self) -> float:
        """Of likelihood ratios against a contagion of at most zero. Regimes alone would pass the first test."""
        without = self._from_random_starts(self._pose(1, cap=0.0), _FULL)
        largest = _largest_scores(self.observations)
        ratio = 2 * (_top(self.one).value - _top(without).value)
        alone = (1 + np.sum(largest >= ratio - 1e-3)) / (1 + len(largest))
        if self.two is None or alone > 0.5:  # the second could only raise a p-value that is large already
            return float(alone)
        ratio = 2 * (self.two.peak.value - _top(self._from_random_starts(self._pose(2, cap=0.0), _ROUGH)).value)
        return float(max(alone, special.chdtrc(1, ratio) / 2 + special.chdtrc(2, ratio) / 4 if ratio > 0.05 else 1.0))

    def regimes_p_value(self, alpha: float) -> float:
        """By the sequential bootstrap of Besag and Clifford (1991), which stops once the answer is plain."""
        if self.two is None:
            return np.nan
        null, double = best_result(self.one).point, self.two.objective

        def ratios(series: np.ndarray) -> np.ndarray:
            single = _climb(self.single, series, np.tile(null, (len(series), 1)), _ROUGH)
            starts = self._split(series, single.point, double)
            peaks = _climb(double, np.repeat(series, starts.shape[1], axis=0), np.concatenate(starts), _BRIEF)
            with np.errstate(invalid="ignore"):
                return 2 * (peaks.value.reshape(len(series), -1).max(axis=1) - single.value)

        observed, simulated = ratios(self.single.data[0][None])[0], np.zeros(0)
        while True:
            numbers = len(simulated) + np.arange(_BATCH)
            series = map_batch(
                verdicts.simulate_like, numbers, self.key, null, self.single, batch_size=CoreBatchSize(1)
            )
            simulated = np.r_[simulated, ratios(series)]
            exceeding = np.sum(~(simulated < observed))  # a series that cannot be fitted counts against the claim
            if exceeding >= _ENOUGH_EXCEEDING or len(simulated) * alpha >= (9.6 if exceeding else 4.8):
                return float((1 + exceeding) / (1 + len(simulated)))

    def _pose(self, regimes: int, cap: float = np.inf) -> Objective:
        capped = Capped(-2.0, 2.0, "persistence", np.array(cap))
        return pose(self.data, regimes, constraints={"contagion": capped}, **self.options)

    def _from_random_starts(self, objective: Objective, effort: tuple[int, float]) -> OptimizeResult:
        return _climb(objective, objective.data[0], np.asarray(random_starts(self.key, objective, _BATCH)), effort)

    def _split(self, series: np.ndarray, points: np.ndarray, double: Objective) -> np.ndarray:
        return _in_batches(verdicts.split, (series, points), self.single, double)


def _climb(objective: Objective, series: np.ndarray, starts: np.ndarray, effort: tuple[int, float]) -> OptimizeResult:
    items = (np.broadcast_to(series, (len(starts), series.shape[-1])), starts)
    return _in_batches(verdicts.climb_on, items, objective, *map(np.array, effort))


def _in_batches(function: Any, items: tuple[np.ndarray, ...], *args: Any) -> Any:
    count = len(items[0])
    batches = np.minimum(np.arange(-(-count // _BATCH) * _BATCH), count - 1).reshape(-1, _BATCH)
    found = [
        map_batch(function, tuple(each[rows] for each in items), *args, batch_size=CoreBatchSize(1)) for rows in batches
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _top(peaks: OptimizeResult) -> OptimizeResult:
    """The highest, converged or not: a null's likelihood must not be understated."""
    return jax.tree.map(lambda part: part[np.argmax(peaks.value)], peaks)


@cache
def _largest_scores(length: int) -> np.ndarray:
    """Draws of the likelihood ratio for contagion when there is none (Davies, 1987).

    The persistence a is then unidentified. For each a the ratio is the squared positive part of a normal score, which
    weighs the autocorrelation at lag k by aᵏ.
    """
    powers = np.tanh(np.linspace(-4, 4, 41))[:, None] ** np.arange(min(length, 2000))
    weights = powers / np.linalg.norm(powers, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(weights @ weights.T)
    scores = np.random.default_rng(0).normal(size=(20_000, len(values))) @ (vectors * np.sqrt(np.abs(values))).T
    return np.maximum(scores.max(axis=1), 0) ** 2


def weigh_candidates(members: list[tuple[SwitchingCounts, int]], arrays: tuple[Any, ...]) -> pd.DataFrame:
    """By their one-step log scores, each less the BIC penalty spread over the dates, since those are in sample."""
    terms = np.array([np.asarray(model._run(*arrays).log_likelihood) for model, _ in members]).T
    scored = ~np.isnan(arrays[0]) & (np.arange(len(terms)) >= members[0][0]._burn_in)
    terms, sizes = terms[scored], np.array([size for _, size in members])
    penalty, total = sizes * np.log(len(terms)), terms.sum(axis=0)
    weights = pool_weights(terms - penalty / 2 / len(terms), np.full(len(members), 1 / len(members)))[-1]
    columns = {"parameters": sizes, "log_likelihood": total, "aic": 2 * (sizes - total), "bic": penalty - 2 * total}
    return pd.DataFrame(columns | {"weight": weights}, pd.Index([name_of(model) for model, _ in members], name="model"))
