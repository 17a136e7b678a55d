"""Judging forecasts out of sample: the holdout, the refits, and the rival."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import FitError, InputError
from jaxcredit.inference._results.backtest import Backtest
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

FEWEST_HELD_OUT = 10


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


def run_backtest(
    table: pd.DataFrame,
    split: int,
    refit_every: int | None,
    forecasters: Mapping[str, Forecaster],
    cautions: tuple[str, ...],
    levels: tuple[float, ...] = QUANTILE_LEVELS,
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
