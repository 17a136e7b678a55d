"""Judging forecasts of default counts out of sample.

The holdout is cut into stretches, and the models are fitted again before each. Within a stretch their parameters stay
as they are, while their filters and the pool's weights take in each new count. A forecast belongs to the row of its
first step, so one that is h steps ahead from row t is for the count on row t + h − 1.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._base.types import Array
from jaxcredit.defaults._analyses import pool
from jaxcredit.defaults._analyses.fit import fit_lowest_bic
from jaxcredit.defaults._analyses.overdispersed import OverdispersedFits
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.future import MAX_STEPS
from jaxcredit.defaults._data.options import DISTRIBUTIONS, Distribution, ModelOptions, TermOptions, distribution_of
from jaxcredit.defaults._kernels import forecasting
from jaxcredit.defaults._kernels.estimation import arrays_of
from jaxcredit.defaults._model import filtering
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.defaults._results.predictive import mixture_of_pairs
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import FEWEST_HELD_OUT, Forecasts, holdout_row, run_backtest, stretches
from jaxcredit.inference.internal_kernels import on_host
from jaxcredit.numerics.padding import padded_length
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS, Cdf, count_quantiles

_LEVELS = tuple(sorted({*QUANTILE_LEVELS, 0.05, 0.95}))  # the usual ones, and the ends of a 90% interval
_FEWEST_FITTED = 16  # counts: four for each parameter of the simplest rival
_PATHS = 2000  # for each forecast beyond one step. That puts 20 paths in each 1% tail
_LARGEST_SIGNAL = 600  # keeps exp(η) finite


class _HeldOutLaw(NamedTuple):
    """One forecaster's predictive distributions over a stretch."""

    log_scores: Float[np.ndarray, " time"]
    cdf: Cdf  # of counts whose last axis is the date


_ByForecaster = dict[str, _HeldOutLaw]


class _StretchModels(NamedTuple):
    """The models that forecast a stretch, fitted to the rows before it."""

    members: list[SwitchingCounts]  # of the pool, with the user's model first
    rival: SwitchingCounts


@untraced(USE_MAXIMIZE)
@document_options(ModelOptions, TermOptions)
def backtest(
    counts: pd.Series | Array,
    covariates: pd.DataFrame | Array | None = None,
    *,
    holdout_from: str | pd.Timestamp | int,
    refit_every: int | None = None,
    horizon: int = 12,
    regimes: int | Literal["auto"] = 2,
    distribution: Distribution | Literal["auto"] = "poisson",
    exposure: pd.Series | Array | None = None,
    starts: int | None = None,
    seed: int = 0,
    **options: Unpack[ModelOptions],
) -> Backtest:
    """Forecast each held-out count from the counts before it, and score the forecasts.

    There are three forecasters. The "pooled forecast" is the recommended one, and the "fitted model" is the model that
    the arguments describe. The rival is a single negative binomial regime, or a beta-binomial one for binomial counts.
    All keep their parameters at the estimates.

    A date's own covariates and exposure count as known before that date, so lag any that are published later. Beyond
    one step the covariates stay at the first step's values. PIT values are randomised, as those of counts must be.

    Args:
        counts: The defaults on each date, in and out of sample, as a pandas Series or an array; NaN where missing.
        covariates: One column a covariate, with a value on every date. They are joined by date if they have dates.
        holdout_from: The first held-out date, such as "2008" or "2008-07". For counts without dates it is a label of
            their index, which for an array is the row number.
        refit_every: The number of dates after which the models are fitted again. By default they are fitted once, on
            the dates before the holdout.
        horizon: How many dates ahead the further forecast is. There is none if this is 1, or if the holdout is too
            short for it.
        regimes: The fitted model's number of regimes, or "auto" for the one from 1 to 3 with the lowest BIC.
        distribution: The fitted model's law of a count: "poisson", "negative-binomial", or "auto" for the one of those
            with the lower BIC. Or "binomial" or "beta-binomial", which need the number of firms as the exposure.
        exposure: The size of the population at risk on each date, in any unit. For binomial counts it is the firms.
        starts: The number of random starting points in each fit, by default 40 for each regime.
        seed: Sets every random number.
        **options: Any of the following.

    Returns:
        The log scores, quantiles and PIT values of the forecasts one date ahead. Its `at_horizon` holds the same for
        `horizon` dates ahead, or None.

    Raises:
        InputError: If `holdout_from` leaves fewer than 16 counts to fit, or fewer than 10 to test.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.defaults.SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]])
        >>> counts = truth.simulate(jax.random.key(0), 390).counts
        >>> result = jc.defaults.backtest(counts, holdout_from=200, horizon=1)
        >>> list(result.log_scores.columns)
        ['pooled forecast', 'fitted model', 'single negative binomial regime']
        >>> bool(result.table().loc["pooled forecast", "gap"] > 0)  # its mean log score, less the rival's
        True
    """
    require_whole(horizon, "horizon", 1, MAX_STEPS)
    data = prepare(counts, covariates, exposure)
    outcomes = data.counts.to_frame("defaults")
    length = len(outcomes)
    split = holdout_row(outcomes, holdout_from, _FEWEST_FITTED)
    has_horizon = horizon > 1 and data.observations_after(split + horizon - 1) >= FEWEST_HELD_OUT
    common_length = padded_length(length)  # every fit is padded to it, so that a refit compiles nothing

    one_step: dict[int, _ByForecaster] = {}  # by the first row of the stretch
    at_horizon: dict[int, _ByForecaster] = {}
    last_weights = pd.Series(dtype=float)
    for rows in stretches(split, length, refit_every):
        training = prepare(*data.before(rows.start))
        fit = fit_lowest_bic(
            training, regimes, distribution, options, starts=starts, seed=seed, padded_length=common_length
        )
        overdispersed = OverdispersedFits(training, fit.model, seed, common_length)
        members = pool.pool_members(fit, overdispersed)
        models = _StretchModels([member.model for member in members], overdispersed.rival_model())
        arrays = data.arrays(fit.model.link, common_length, fitted_on=training)

        # A member that was in the pool before keeps its weight, which it earned out of sample.
        in_sample = pool.weigh_in_sample(members, arrays_of(overdispersed.one_regime.objective))["weight"]
        first_weights = last_weights.reindex(in_sample.index).fillna(in_sample)
        one_step[rows.start], weights = _one_step_laws(models, arrays, rows, first_weights / first_weights.sum())
        last_weights = pd.Series(weights[-1], in_sample.index)

        origins = slice(rows.start, min(rows.stop, length - horizon + 1))  # later ones forecast beyond the data
        if has_horizon and origins.start < origins.stop:
            at_horizon[rows.start] = _horizon_laws(models, arrays, origins, weights, horizon=horizon, seed=seed)

    score = partial(_score, outcomes, split=split, refit_every=refit_every, seed=seed)
    result = score(one_step, steps=1)
    if has_horizon:
        result = dataclasses.replace(result, at_horizon=score(at_horizon, steps=horizon))
    warn(*result._concerns())
    return result


def _one_step_laws(
    models: _StretchModels, arrays: CountArrays, rows: slice, first_weights: pd.Series
) -> tuple[_ByForecaster, Float[np.ndarray, "time+1 member"]]:
    """Each forecaster's exact laws on these rows; and the pool's weights before each row, and after the last."""
    members = [_one_step_law(model, arrays, rows) for model in models.members]
    log_scores = np.column_stack([member.log_scores for member in members])
    weights = pool.weights_over_time(log_scores, first_weights.to_numpy())
    return _by_forecaster(members, weights, _one_step_law(models.rival, arrays, rows), models.rival), weights


def _horizon_laws(
    models: _StretchModels, arrays: CountArrays, origins: slice, weights: np.ndarray, *, horizon: int, seed: int
) -> _ByForecaster:
    """Each forecaster's simulated laws from these rows. The pool has the weights that were known at each origin."""
    members = [_simulated_law(model, arrays, origins, horizon, seed) for model in models.members]
    rival = _simulated_law(models.rival, arrays, origins, horizon, seed)
    return _by_forecaster(members, weights, rival, models.rival)


def _one_step_law(model: SwitchingCounts, arrays: CountArrays, rows: slice) -> _HeldOutLaw:
    output = on_host(filtering.run_filter(model, arrays))
    # The means of `filtering.pair_means`, in NumPy so that nothing is compiled for them.
    signal = np.minimum(output.signal, _LARGEST_SIGNAL)
    rates = np.exp(signal) if model.link == "log" else special.expit(signal)
    means = rates if arrays.exposure is None else rates * arrays.exposure[:, None, None]
    mixture = mixture_of_pairs(model, np.exp(output.log_predicted), means, arrays.exposure, rows)
    return _HeldOutLaw(output.log_likelihood[rows], mixture.cdf)


def _simulated_law(model: SwitchingCounts, arrays: CountArrays, origins: slice, steps: int, seed: int) -> _HeldOutLaw:
    start = np.array(origins.start)
    stop = np.array(origins.stop)
    forecasts = on_host(forecasting.forecast_at_horizon(model, key_from(seed), arrays, start, stop, steps, _PATHS))
    draws = forecasts.draws[origins]

    def share_at_most(counts: np.ndarray) -> np.ndarray:
        return (draws <= counts[..., None]).mean(axis=-1)

    return _HeldOutLaw(forecasts.log_scores[origins], share_at_most)


def _by_forecaster(
    members: list[_HeldOutLaw], weights: np.ndarray, rival: _HeldOutLaw, rival_model: SwitchingCounts
) -> _ByForecaster:
    """The three forecasters by name, in the order that `run_backtest` wants: the recommended first, the rival last."""
    dates = len(rival.log_scores)
    weights_by_member = weights[:dates].T

    def pooled_cdf(counts: np.ndarray) -> np.ndarray:
        terms = [weight * member.cdf(counts) for weight, member in zip(weights_by_member, members, strict=True)]
        return np.sum(terms, axis=0)

    pooled_scores = special.logsumexp([member.log_scores for member in members], b=weights_by_member, axis=0)
    return {
        "pooled forecast": _HeldOutLaw(pooled_scores, pooled_cdf),
        "fitted model": members[0],
        f"single {DISTRIBUTIONS[distribution_of(rival_model)].in_words} regime": rival,
    }


def _score(
    outcomes: pd.DataFrame,
    laws: dict[int, _ByForecaster],
    *,
    steps: int,
    split: int,
    refit_every: int | None,
    seed: int,
) -> Backtest:
    """Set forecasts that are `steps` ahead beside the counts that came."""
    outcomes = outcomes.iloc[steps - 1 :]  # so that each count is in the row of its forecast
    counts = outcomes["defaults"].to_numpy()
    uniforms = np.random.default_rng(seed).random(len(counts))

    def forecaster(name: str) -> Callable[[slice], Forecasts]:
        return lambda rows: _forecasts(laws[rows.start][name], counts[rows], uniforms[rows])

    forecasters = {name: forecaster(name) for name in laws[split]}
    result = run_backtest(outcomes, split, refit_every, forecasters, (), _LEVELS)
    return dataclasses.replace(result, steps=steps)


def _forecasts(law: _HeldOutLaw, counts: np.ndarray, uniforms: np.ndarray) -> Forecasts:
    """A law's quantiles, and the randomised PIT of each count y: F(y − 1) + u (F(y) − F(y − 1)), with u uniform."""
    quantiles = count_quantiles(law.cdf, np.array(_LEVELS)[:, None], (len(_LEVELS), len(counts)))
    counts = np.nan_to_num(counts)  # `run_backtest` drops the dates of missing counts
    lower = law.cdf(counts - 1)
    upper = law.cdf(counts)
    pit = lower + uniforms * (upper - lower)
    return Forecasts(log_scores=law.log_scores, quantiles=quantiles.T[:, None], pit=pit[:, None])
