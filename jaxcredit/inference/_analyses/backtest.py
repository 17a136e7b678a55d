"""Judging forecasts out of sample: where the holdout starts, when to refit, and the record of each forecaster.

A family supplies the forecasters. `run_backtest` calls each on every stretch of held-out rows, and labels the results.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import FitError, InputError
from jaxcredit.inference._results.backtest import Backtest
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS

FEWEST_HELD_OUT = 10  # dates. With fewer, a mean score's standard error would mean nothing


class Forecasts(NamedTuple):
    """One forecaster's forecasts of some dates, set against what happened."""

    log_scores: Float[np.ndarray, " date"]  # the log density of each date's outcomes
    quantiles: Float[np.ndarray, "date series level"]
    pit: Float[np.ndarray, "date series"]  # the forecast's probability of a lower outcome


Forecaster = Callable[[slice], Forecasts]
"""Fits on the rows before a slice, and forecasts each of its rows from the rows before that one."""


def holdout_row(table: pd.DataFrame, holdout_from: Any, fewest_fitted: int) -> int:
    """The position of the first held-out row.

    Args:
        table: The data, with one row a date.
        holdout_from: The user's date; or, if the rows have no dates, one of their labels.
        fewest_fitted: The fewest dates with values that the family needs for a fit.

    Raises:
        InputError: If that leaves too few dates on either side.
    """
    index = table.index
    if calendars.is_dated(index):
        split = int((~date_arguments.within(index, holdout_from, None)).sum())
    elif holdout_from in index:
        split = int(np.argmax(index == holdout_from))
    else:
        raise InputError(f"holdout_from must be a label from {index[0]!r} to {index[-1]!r}, not {holdout_from!r}.")

    observed = _observed_rows(table)
    fitted = observed[:split].sum()
    tested = observed[split:].sum()
    if fitted < fewest_fitted or tested < FEWEST_HELD_OUT:
        raise InputError(
            f"A holdout from {calendars.iso(holdout_from)} leaves {fitted} dates to fit and {tested} to test, but it "
            f"needs at least {fewest_fitted} and {FEWEST_HELD_OUT}. The data run from "
            f"{calendars.span(index[0], index[-1])}."
        )
    return split


def stretches(split: int, length: int, refit_every: int | None) -> Iterator[slice]:
    """The rows from `split` to `length`, cut into the stretches that one fit serves: a single one for None."""
    if refit_every is not None:
        require_whole(refit_every, "refit_every", 1)
    step = refit_every or length
    return (slice(first, min(first + step, length)) for first in range(split, length, step))


def run_backtest(
    table: pd.DataFrame,
    split: int,
    refit_every: int | None,
    forecasters: Mapping[str, Forecaster],
    cautions: tuple[str, ...],
    levels: tuple[float, ...] = QUANTILE_LEVELS,
) -> Backtest:
    """Run each forecaster over the holdout. Dates with no value at all are left out of the result.

    Args:
        table: The data, with one row a date and one column a series.
        split: The position of the first held-out row.
        refit_every: The rows between fits, or None to fit once.
        forecasters: By name. The first is the recommended one, and the last the rival.
        cautions: Warnings for the result to carry.
        levels: The levels of the forecasters' quantiles.

    Raises:
        FitError: If a forecast is NaN.
    """
    held_out = table.iloc[split:]
    observed = _observed_rows(held_out)
    outcomes = held_out[observed].rename_axis("date")
    dates = outcomes.index
    fit_stretches = list(stretches(split, len(table), refit_every))
    quantile_columns = pd.MultiIndex.from_product([table.columns, levels], names=[table.columns.name, "level"])

    log_scores = {}
    quantiles = {}
    pit = {}
    for name, forecaster in forecasters.items():
        forecasts = _joined([forecaster(stretch) for stretch in fit_stretches], observed)
        failed = np.isnan(forecasts.log_scores + forecasts.quantiles.sum(axis=(1, 2)))
        if failed.any():
            raise FitError(
                f"The {name} has no forecast for {calendars.iso(dates[failed][0])}. "
                "Check the dates before it for extreme values."
            )
        log_scores[name] = forecasts.log_scores
        quantiles[name] = pd.DataFrame(forecasts.quantiles.reshape(len(dates), -1), dates, quantile_columns)
        pit[name] = pd.DataFrame(forecasts.pit, dates, table.columns).where(outcomes.notna())
    return Backtest(
        log_scores=pd.DataFrame(log_scores, dates).rename_axis(columns="forecaster"),
        outcomes=outcomes,
        fits=len(fit_stretches),
        _quantiles=quantiles,
        _pit=pit,
        _cautions=cautions,
    )


def _observed_rows(table: pd.DataFrame) -> Bool[np.ndarray, " date"]:
    return table.notna().any(axis=1).to_numpy()


def _joined(by_stretch: list[Forecasts], observed: Bool[np.ndarray, " date"]) -> Forecasts:
    """The stretches' forecasts end to end, on the observed dates."""
    return Forecasts(
        log_scores=np.concatenate([stretch.log_scores for stretch in by_stretch])[observed],
        quantiles=np.concatenate([stretch.quantiles for stretch in by_stretch])[observed],
        pit=np.concatenate([stretch.pit for stretch in by_stretch])[observed],
    )
