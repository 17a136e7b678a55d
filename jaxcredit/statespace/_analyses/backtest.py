"""Judging a user's model out of sample.

The holdout is cut into stretches, and each model is fitted again before each. Within a stretch its parameters stay as
they are, while its filter takes in each new date. A forecast belongs to the row of its first step, so one that is h
steps ahead from row t is for row t + h − 1.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.errors import InputError
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit.inference import Backtest, Status
from jaxcredit.inference.internal import FEWEST_HELD_OUT, Forecaster, Forecasts, holdout_row, run_backtest, stretches
from jaxcredit.inference.internal_kernels import Constraint, Fixed, Objective, OptimizeResult, on_host
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS, count_quantiles
from jaxcredit.statespace._analyses.fit import Starts
from jaxcredit.statespace._analyses.refits import fits_before
from jaxcredit.statespace._analyses.rivals import RANDOM_WALK, NegativeBinomial, count_walk, walk_forecasts
from jaxcredit.statespace._data.series import CovariatesLike, DataLike, DatedData, prepare
from jaxcredit.statespace._kernels import predictions
from jaxcredit.statespace._kernels.scoring import objective_of
from jaxcredit.statespace._model.model import Model, takes_covariates
from jaxcredit.statespace._results.state_fit import randomized_pit

_LEVELS = tuple(sorted({*QUANTILE_LEVELS, 0.05, 0.95}))  # the usual ones, and the ends of a 90% interval
_FEWEST_FITTED = 8  # dates, beyond the horizon: the random walk has three parameters to tune


@untraced(USE_METHODS)
def backtest(
    model: Model,
    data: DataLike,
    *,
    holdout_from: str | pd.Timestamp | int,
    horizon: int = 1,
    refit_every: int | None = None,
    rivals: Mapping[str, Model] | Sequence[Model] | Model = (),
    covariates: CovariatesLike = None,
    starts: Starts = None,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    seed: int = 0,
) -> Backtest:
    """Forecast each held-out date from the dates before it, and score the forecasts against a rival's.

    The default rival is a random walk, tuned on the same dates as the model and for the same horizon. Its changes are
    Student's t, with a covariance that follows the recent ones. For counts it is instead negative binomial, around each
    series' exponentially weighted mean.

    A date's covariates count as known when it is forecast, at any horizon. Start from plain values, and not from a fit
    to all the dates.

    Args:
        model: An instance of your subclass of `Model`. Its values are the first start.
        data: A Series, a table or an array with one row a date, in and out of sample; NaN where missing.
        holdout_from: The first held-out date, such as "2008" or "2008-07". For data without dates it is a label of
            their index, which for an array is the row number.
        horizon: If it is over 1, forecasts this many dates ahead are scored too.
        refit_every: The number of dates after which the models are fitted again. By default they are fitted once, on
            the dates before the holdout.
        rivals: Other models of the same data, to use in place of the random walk: one, a list, or a dictionary by name.
            All their parameters are fitted. The verdict is against the one with the best log score.
        covariates: For a `system` that takes them: a pandas object, which is joined by date; an array with the data's
            rows; or a dictionary of those.
        starts: How many starts each fit of `model` has, or a list of further models to start from. The default is 8, or
            1 for a particle system.
        fixed: Parameters of `model` to hold, as whole fields or single entries. Give a dictionary of their values, such
            as `{"noise[1]": 0.1}`, or just their names to keep the model's values.
        shared: The names of its fields whose entries along the first axis are tied to be equal.
        constraints: By field name, a constraint to use in place of its declared one.
        seed: Sets every random number.

    Returns:
        A `jc.inference.Backtest` of the forecasts one date ahead, with the data's column names as text. Its
        `at_horizon` holds the same for `horizon` dates ahead, or None.

    Raises:
        InputError: If too few dates are left to fit or to test, or a regime or particle system has no `observation`.
    """
    require_whole(horizon, "horizon", 1)
    dated = prepare(data, covariates)
    outcomes = dated.frame.set_axis([str(name) for name in dated.frame], axis=1)
    split = holdout_row(outcomes, holdout_from, _FEWEST_FITTED + horizon - 1)
    _require_enough(outcomes, split, horizon)

    named_rivals = _by_name(rivals, taken=type(model).__name__)
    uses_covariates = any(map(takes_covariates, named_rivals.values()))
    own_covariates = None if uses_covariates and not takes_covariates(model) else dated.covariate_arrays()
    objective = objective_of(model, dated.values(), own_covariates, fixed, shared, constraints)
    first_rows = [stretch.start for stretch in stretches(split, len(outcomes), refit_every)]
    models = {type(model).__name__: _RefittedModel(objective, starts, first_rows, seed)}
    for name, rival in named_rivals.items():
        rival_covariates = dated.covariate_arrays() if takes_covariates(rival) else None
        models[name] = _RefittedModel(objective_of(rival, dated.values(), rival_covariates), None, first_rows, seed)
    are_counts = {each.is_discrete() for each in models.values()}
    if len(are_counts) > 1:
        raise InputError("A probability and a density cannot be compared. Use rivals that all model counts, or none.")
    walk = _count_walk_forecasts if are_counts.pop() else _walk_forecasts

    def score(steps: int) -> Backtest:
        forecasters: dict[str, Forecaster] = {name: partial(each.forecast, steps) for name, each in models.items()}
        if not named_rivals:
            forecasters[RANDOM_WALK] = partial(walk, outcomes, steps, seed)
        by_origin = outcomes.iloc[steps - 1 :]  # so that each outcome is in the row of its forecast
        result = run_backtest(by_origin, split, refit_every, forecasters, (), _LEVELS)
        return dataclasses.replace(result, steps=steps, log_scores=_best_rival_last(result.log_scores))

    result = score(1)
    at_horizon = score(horizon) if horizon > 1 else None
    result = dataclasses.replace(result, at_horizon=at_horizon, _cautions=_cautions(models, dated, horizon))
    warn(*result._concerns())
    return result


class _RefittedModel:
    """A model's forecasts, from its fit before each stretch. Every horizon uses the same fits."""

    def __init__(self, objective: Objective, starts: Starts, first_rows: list[int], seed: int) -> None:
        self._objective = objective
        self._seed = seed
        self._fit = partial(fits_before, objective, starts, first_rows, seed)
        values, *covariates = objective.data
        self._arrays = (values, covariates[0] if covariates else None)

    @cached_property
    def _maxima(self) -> dict[int, OptimizeResult]:
        return self._fit()

    @property
    def failures(self) -> list[int]:
        """The first rows of the stretches whose fits did not converge."""
        return [row for row, maximum in self._maxima.items() if maximum.status != Status.CONVERGED]

    def is_discrete(self) -> bool:
        return predictions.is_discrete(self._objective.model, *self._arrays)

    def forecast(self, steps: int, origins: slice) -> Forecasts:
        rows = np.arange(origins.start, origins.stop)
        model = self._objective.model_at(self._maxima[origins.start].point)
        options = (rows, np.array(_LEVELS), np.array(steps))
        law = on_host(predictions.predict(key_from(self._seed), model, *self._arrays, *options))
        return Forecasts(law.log_density, law.quantiles, randomized_pit(law, rows, self._seed))


def _walk_forecasts(outcomes: pd.DataFrame, steps: int, seed: int, origins: slice) -> Forecasts:
    levels = outcomes.iloc[: origins.stop + steps - 1]
    changes = levels.iloc[: origins.start].ffill().diff().abs()
    ticks = changes.where(changes > 0).min().fillna(0).to_numpy()  # nothing finer has been seen
    log_scores, law = walk_forecasts(levels, ticks, origins.start, steps)
    actual = levels.to_numpy()[origins.start + steps - 1 :]
    return Forecasts(log_scores, law.quantiles(np.array(_LEVELS)), law.cdf(actual))


def _count_walk_forecasts(outcomes: pd.DataFrame, steps: int, seed: int, origins: slice) -> Forecasts:
    by_row = count_walk(outcomes.iloc[: origins.stop + steps - 1], origins.start, steps)
    law = NegativeBinomial(by_row.mean[origins], by_row.dispersion)
    actual = outcomes.to_numpy()[steps - 1 :][origins]
    quantiles = count_quantiles(law.cdf, np.array(_LEVELS)[:, None, None], (len(_LEVELS), *actual.shape))
    below = law.cdf(actual - 1)
    uniforms = np.random.default_rng(seed).random((origins.stop, actual.shape[1]))[origins]
    pit = below + uniforms * (law.cdf(actual) - below)
    return Forecasts(np.nansum(law.log_probability(actual), axis=1), np.moveaxis(quantiles, 0, -1), pit)


def _require_enough(outcomes: pd.DataFrame, split: int, horizon: int) -> None:
    tested = outcomes.iloc[split + horizon - 1 :].notna().any(axis=1).sum()
    if tested < FEWEST_HELD_OUT:
        raise InputError(
            f"A horizon of {horizon} leaves {tested} dates to test, but it needs at least {FEWEST_HELD_OUT}. Start the "
            "holdout earlier, or shorten the horizon."
        )
    is_unseen = outcomes.iloc[:split].count() < 2
    if is_unseen.any():
        raise InputError(
            f"{is_unseen.idxmax()} has under 2 values before the holdout. Start it later, or drop that column."
        )


def _by_name(rivals: Any, taken: str) -> dict[str, Model]:
    """Unnamed rivals are called after their classes, with a number where that is taken."""
    if isinstance(rivals, Mapping):
        if taken in rivals:
            raise InputError(f"The name {taken!r} is the model's own. Call that rival something else.")
        return {str(name): rival for name, rival in rivals.items()}
    named: dict[str, Model] = {}
    for number, rival in enumerate(rivals if isinstance(rivals, list | tuple) else [rivals], start=2):
        name = type(rival).__name__
        named[f"{name} {number}" if name == taken or name in named else name] = rival
    return named


def _best_rival_last(log_scores: pd.DataFrame) -> pd.DataFrame:
    own, *rivals = log_scores.columns
    return log_scores[[own, *log_scores[rivals].mean().sort_values().index]]


def _cautions(models: dict[str, _RefittedModel], dated: DatedData, horizon: int) -> tuple[str, ...]:
    cautions = [
        f"The {name} did not converge on the dates before {calendars.name_dates(dated.dates[model.failures])}."
        for name, model in models.items()
        if model.failures
    ]
    if horizon > 1 and dated.covariates is not None:
        cautions.append(
            f"The forecasts {horizon} dates ahead took the covariates of all those dates as known. If they were not, "
            "as lags of the data are not, those forecasts look better than they could be."
        )
    return tuple(cautions)
