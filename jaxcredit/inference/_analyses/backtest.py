"""Judging forecasts out of sample: the holdout, the refits, and the rival."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.checks import require_whole
from jaxcredit._base.curves import known_ticks
from jaxcredit._base.errors import FitError, InputError
from jaxcredit._base.types import Array
from jaxcredit._base.units import LEVELS
from jaxcredit.inference._kernels.climb import starting_point
from jaxcredit.inference._kernels.devices import on_host
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._kernels.stepwise import Penalty, climb_stepwise
from jaxcredit.inference._model.layout import lay_out
from jaxcredit.inference._model.random_walk import Changes, RandomWalk
from jaxcredit.inference._results.backtest import Backtest
from jaxcredit.numerics.padding import pad, roomy_length
from jaxcredit.numerics.student import StudentMixture

RANDOM_WALK = "random walk"
FEWEST_HELD_OUT, WINDOW = 10, 1250

_FIRST_CHANGES = 60  # that start the rival's covariance


class Forecasts(NamedTuple):
    """One forecaster's, for some dates."""

    log_scores: np.ndarray
    quantiles: np.ndarray  # by date, series and level
    pit: np.ndarray  # by date and series


Forecaster = Callable[[slice], Forecasts]
"""Fits on the rows before a slice, and forecasts each of its rows from the rows before that one."""


def holdout_row(table: pd.DataFrame, holdout_from: Any, fewest_fitted: int) -> int:
    index, present = table.index, table.notna().any(axis=1).to_numpy()
    if calendars.is_dated(index):
        split = int((~date_arguments.within(index, holdout_from, None)).sum())
    else:
        if holdout_from not in index:
            raise InputError(f"holdout_from must be a label from {index[0]!r} to {index[-1]!r}, not {holdout_from!r}.")
        split = int(np.argmax(index == holdout_from))
    if present[:split].sum() < fewest_fitted or present[split:].sum() < FEWEST_HELD_OUT:
        raise InputError(
            f"A holdout from {calendars.iso(holdout_from)} leaves {present[:split].sum()} dates to fit and "
            f"{present[split:].sum()} to test, where {fewest_fitted} and {FEWEST_HELD_OUT} are the least. The data run "
            f"from {calendars.span(index[0], index[-1])}."
        )
    return split


def window_before(table: pd.DataFrame, stop: int, window: int | None) -> slice:
    """The rows of the last `window` dates with values before row `stop`."""
    present = np.flatnonzero(table.iloc[:stop].notna().any(axis=1))
    return slice(int(present[-(window or len(present)) :][0]), stop)


def run_backtest(
    table: pd.DataFrame,
    split: int,
    refit_every: int | None,
    forecasters: Mapping[str, Forecaster],
    cautions: tuple[str, ...],
    levels: tuple[float, ...] = LEVELS,
) -> Backtest:
    """The first forecaster is the recommended one, and the last the rival."""
    held_out, parts = table.iloc[split:], list(stretches(split, len(table), refit_every))
    present = held_out.notna().any(axis=1).to_numpy()
    outcomes, scores, quantiles, pit = held_out[present].rename_axis("date"), {}, {}, {}
    columns = pd.MultiIndex.from_product([table.columns, levels], names=[table.columns.name, "level"])
    for name, forecaster in forecasters.items():
        found = Forecasts(*(np.concatenate(each)[present] for each in zip(*map(forecaster, parts), strict=True)))
        if (lost := np.isnan(found.log_scores + found.quantiles.sum(axis=(1, 2)))).any():
            raise FitError(
                f"The {name} has no forecast for {calendars.iso(outcomes.index[lost][0])}. Check the dates before."
            )
        scores[name] = found.log_scores
        quantiles[name] = pd.DataFrame(found.quantiles.reshape(len(outcomes), -1), outcomes.index, columns)
        pit[name] = pd.DataFrame(found.pit, outcomes.index, table.columns).where(outcomes.notna())
    log_scores = pd.DataFrame(scores, outcomes.index).rename_axis(columns="forecaster")
    return Backtest(log_scores, outcomes, len(parts), quantiles, pit, cautions)


def stretches(split: int, length: int, refit_every: int | None) -> Iterator[slice]:
    if refit_every is not None:
        require_whole(refit_every, "refit_every", 1)
    step = refit_every or length
    return (slice(first, min(first + step, length)) for first in range(split, length, step))


def in_logs(log_scores: np.ndarray, law: StudentMixture, log_values: np.ndarray) -> Forecasts:
    """Forecasts of positive values from the laws of their logs."""
    with np.errstate(over="ignore"):
        return Forecasts(log_scores, np.exp(law.quantiles(np.array(LEVELS))), law.cdf(log_values))


def random_walk(table: pd.DataFrame, window: int | None, in_log: bool = True) -> Forecaster:
    """The rival, tuned by maximum likelihood on the window before each stretch."""
    ticks, layout_and_guess = known_ticks(table.to_numpy()), lay_out(RandomWalk(0.95, 0.3, 0.5))
    start = np.asarray(starting_point(*layout_and_guess))

    def forecast(stretch: slice) -> Forecasts:
        rows = slice(window_before(table, stretch.start, window).start, stretch.stop)
        logs, fitted = np.log(table.iloc[rows]) if in_log else table.iloc[rows], stretch.start - rows.start
        last, changes = logs.ffill().shift().to_numpy(), _changes(logs, ticks[rows], in_log)
        training = Changes(*(pad(part[:fitted], 0, roomy_length(fitted)) for part in changes))
        covariance = _first_covariance(training)
        objective = Objective(*layout_and_guess, (covariance, training), _walk_terms)
        model = objective.model_at(climb_stepwise(objective, start, fitted, Penalty(start, 0 * start), 0.005).point)
        whole = Changes(*(pad(part, 0, roomy_length(len(logs))) for part in changes))
        scores, scales = (each[fitted : len(logs)] for each in on_host(model.run(covariance, whole)))
        law = StudentMixture(np.ones(1), last[fitted:, :, None], scales[..., None], float(model.tail))
        came = logs.to_numpy()[fitted:]
        return (
            in_logs(scores, law, came) if in_log else Forecasts(scores, law.quantiles(np.array(LEVELS)), law.cdf(came))
        )

    return forecast


def _changes(logs: pd.DataFrame, ticks: np.ndarray, in_log: bool) -> Changes:
    rows = np.arange(len(logs))[:, None]
    last, seen_on = (each.ffill().shift().to_numpy() for each in (logs, 0 * logs + rows))
    values, rounding = logs.to_numpy() - last, (np.roll(ticks, 1)[:, None] * np.exp(-last * in_log)) ** 2 / 6
    gaps, rounding = (np.nan_to_num(each, nan=1.0) for each in (rows - seen_on, rounding))
    return Changes(np.nan_to_num(values), ~np.isnan(values), gaps, rounding, np.ones(len(logs), bool))


def _first_covariance(changes: Changes) -> np.ndarray:
    """Of each series' first changes. One that never moved takes the others' mean variance."""
    early = changes.seen & (changes.seen.cumsum(axis=0) <= _FIRST_CHANGES)
    scaled = early * changes.values / np.sqrt(np.maximum(changes.gaps * early.sum(axis=0), 1))
    covariance = scaled.T @ scaled
    return covariance + np.diag(~scaled.any(axis=0) * np.diagonal(covariance).mean())


def _walk_terms(model: RandomWalk, covariance: Array, changes: Changes) -> Array:
    return model.run(covariance, changes)[0]
