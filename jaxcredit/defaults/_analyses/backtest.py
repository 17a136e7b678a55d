"""Judging forecasts of default counts out of sample."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.notes import warn
from jaxcredit.defaults._analyses.assess import Overdispersed, weigh_candidates
from jaxcredit.defaults._analyses.fit import best_of
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.design import name_of
from jaxcredit.defaults._kernels import outlook
from jaxcredit.defaults._results.assessment import pool_weights
from jaxcredit.defaults._results.predictive import Mixture, mixture_of
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import FEWEST_HELD_OUT, Forecasts, holdout_row, run_backtest, stretches
from jaxcredit.inference.internal_kernels import best_result, on_host
from jaxcredit.numerics.padding import padded_length
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS, count_quantiles

_LEVELS = tuple(sorted({*QUANTILE_LEVELS, 0.05, 0.95}))
_FEWEST_FITTED, _PATHS = 16, 2000

Cdf = Callable[[np.ndarray], Any]


def backtest(
    counts: Any,
    covariates: Any = None,
    *,
    holdout_from: Any,
    refit_every: int | None = None,
    horizon: int = 12,
    regimes: int | str = 2,
    distribution: str = "poisson",
    exposure: Any = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Backtest:
    """Forecast each held-out count by the recommended pool, by the model of `fit`, and by one negative binomial regime.

    The result is one step ahead, and its `at_horizon` is `horizon` steps ahead. Parameters stay at their estimates.
    A date's own covariates and exposure count as known before it, so lag those that are published later. Beyond one
    step the covariates are held. PIT values are randomised, as counts need.

    Args:
        counts: As for `fit`, and so are the other `options`.
        holdout_from: As for `jc.cds.backtest`, and so is `refit_every`.
        horizon: The further forecast's steps. There is none if that is 1, or if the holdout is too short for it.
    """
    require_whole(horizon, "horizon", 1, 1000)
    data = prepare(counts, covariates, exposure)
    table, room = data.counts.to_frame("defaults"), padded_length(len(data.counts))
    split, seen = holdout_row(table, holdout_from, _FEWEST_FITTED), np.flatnonzero(data.counts.notna())
    further = horizon > 1 and np.sum(seen >= split + horizon - 1) >= FEWEST_HELD_OUT
    laws: dict[tuple[int, int], dict[str, _Law]] = {}
    weights: dict[str, float] = {}
    for rows in stretches(split, len(table), refit_every):
        training = prepare(*data.before(rows.start))
        fit = best_of(training, regimes, distribution, starts, seed, options | {"room": room})
        simple, link = Overdispersed(training, fit.model, seed, room), fit.model.link
        members, rival = (
            simple.candidates(fit.model, fit.free_parameters),
            simple.single.model_at(best_result(simple.one).point),
        )
        first = weigh_candidates(members, simple.single.data)["weight"]
        # The scores so far were out of sample, so they keep their say over a refit.
        first = first if not weights else pd.Series(weights).reindex(first.index).fillna(first)
        arrays = data.arrays(link, room, None if training.exposure is None else training.exposure.mean())
        models = [*(model for model, _ in members), rival]
        own = [_one_step(model, arrays, rows) for model in models]
        path = pool_weights(np.array([law.log_scores for law in own[:-1]]).T, (first / first.sum()).to_numpy())
        weights = dict(zip(first.index, path[-1], strict=True))
        laws[1, rows.start] = _forecasters(own, path, rival)
        if further and (ahead := slice(rows.start, min(rows.stop, len(table) - horizon + 1))).stop > rows.start:
            laws[horizon, rows.start] = _forecasters(
                [_simulated(model, arrays, ahead, horizon, seed) for model in models], path, rival
            )

    def judged(steps: int) -> Backtest:
        outcomes = table.iloc[steps - 1 :]
        values, uniforms = outcomes.to_numpy()[:, 0], np.random.default_rng(seed).random(len(outcomes))
        forecasters = {
            name: lambda rows, name=name: laws[steps, rows.start][name].forecasts(values[rows], uniforms[rows])
            for name in laws[1, split]
        }
        result = run_backtest(outcomes, split, refit_every, forecasters, (), _LEVELS)
        return dataclasses.replace(result, steps=steps)

    result = dataclasses.replace(judged(1), at_horizon=judged(horizon) if further else None)
    warn(*result._concerns())
    return result


class _Law(NamedTuple):
    log_scores: np.ndarray
    cdf: Cdf  # of counts whose last axis is the date

    def forecasts(self, outcomes: np.ndarray, uniforms: np.ndarray) -> Forecasts:
        quantiles = count_quantiles(self.cdf, np.array(_LEVELS)[:, None], (len(_LEVELS), len(outcomes)))
        below, up_to = (self.cdf(np.nan_to_num(outcomes) - less) for less in (1, 0))
        return Forecasts(self.log_scores, quantiles.T[:, None], (below + uniforms * (up_to - below))[:, None])


def _one_step(model: Any, arrays: tuple[Any, ...], rows: slice) -> _Law:
    steps = on_host(model._run(*arrays))
    means = np.exp(np.minimum(steps.signal, 600)) if model.link == "log" else special.expit(steps.signal)
    means = means * (1.0 if arrays[2] is None else arrays[2][:, None, None])
    law: Mixture = mixture_of(model, np.exp(steps.log_predicted), means, arrays[2], rows)
    return _Law(steps.log_likelihood[rows], law.cdf)


def _simulated(model: Any, arrays: tuple[Any, ...], rows: slice, steps: int, seed: int) -> _Law:
    ends = np.array(rows.start), np.array(rows.stop)
    scores, drawn = (
        part[rows] for part in on_host(outlook.at_horizon(model, key_from(seed), arrays, *ends, steps, _PATHS))
    )
    return _Law(scores, lambda counts: (drawn <= counts[..., None]).mean(axis=-1))


def _forecasters(laws: list[_Law], path: np.ndarray, rival: Any) -> dict[str, _Law]:
    """`laws` are the candidates', the fitted model's first, and then the rival's."""
    weights = path[: len(laws[0].log_scores)].T
    scores = special.logsumexp([law.log_scores for law in laws[:-1]], b=weights, axis=0)
    pool = _Law(
        scores, lambda counts: sum(weight * law.cdf(counts) for weight, law in zip(weights, laws, strict=False))
    )
    return {"pooled forecast": pool, "fitted model": laws[0], name_of(rival).replace("1", "single"): laws[-1]}
