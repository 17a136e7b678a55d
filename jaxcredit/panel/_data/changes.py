"""From levels or prices to the changes that the model describes."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, plural
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import untraced

_BLOCK_LENGTH = 12  # dates: whole years of months or of quarters
_FEWEST_BLOCKS = 4  # for a slope with a standard error
_LEAST_GROWTH = 1.5  # the highest level over the lowest. Over a smaller range, taking logs changes little
_LEAST_ELASTICITY = 0.5  # halfway between changes of constant size and proportional ones
_LEAST_STD_ERRORS = 3


@untraced("There, use jax.numpy.diff.", uses_jax=False)
def differences(levels: pd.DataFrame | pd.Series | ArrayLike) -> pd.DataFrame | pd.Series:
    """Each value less the one before, for series such as rates and spreads.

    It warns if the changes grow with the level, since `log_returns` then suits the series better.

    Args:
        levels: One row a date and one column a unit, or a single series. NaN marks a missing value.

    Returns:
        The changes, in the units of the levels, from the second date on. A Series gives a Series, and anything else a
        DataFrame. A date that the calendar skips gets a row. No change is taken across a missing value: it is NaN
        there.
    """
    on_calendar = _on_full_calendar(levels, "levels")
    if _changes_grow_with_level(pd.DataFrame(on_calendar)):
        warn(
            DataWarning(
                "The changes grow with the level of the series, so ordinary ones at a high level, such as a seasonal "
                "peak, may pass for events. Take logs: use --prices (log_returns) in place of --differences."
            )
        )
    return on_calendar.diff().iloc[1:]


@untraced("There, use jax.numpy.diff of the logs.", uses_jax=False)
def log_returns(prices: pd.DataFrame | pd.Series | ArrayLike) -> pd.DataFrame | pd.Series:
    """Returns in percent: 100 times the change in the log of each price.

    It warns of a price of zero or less, which counts as missing, and of the largest move across a gap.

    Args:
        prices: One row a date and one column a unit, or a single series. NaN marks a missing price.

    Returns:
        The returns, in percent, from the second date on. A Series gives a Series, and anything else a DataFrame. A date
        that the calendar skips gets a row. No return is taken across a missing price: it is NaN there.
    """
    on_calendar = _on_full_calendar(prices, "prices")
    _warn_of_prices_not_positive(pd.DataFrame(on_calendar))
    log_prices = 100 * np.log(on_calendar.where(on_calendar > 0))
    _warn_of_moves_across_gaps(pd.DataFrame(log_prices))
    return log_prices.diff().iloc[1:]


def _on_full_calendar(values: pd.DataFrame | pd.Series | ArrayLike, name: str) -> pd.DataFrame | pd.Series:
    """In order of date, with a row of NaN for each date that the values skip."""
    given = calendars.in_order(values, name) if isinstance(values, pd.Series | pd.DataFrame) else pd.DataFrame(values)
    return given.reindex(calendars.full_calendar(given.index)).astype(float)


def _changes_grow_with_level(levels: pd.DataFrame) -> bool:
    """By the slope of ln |change| on ln level, within units. That elasticity is 1 if changes are proportional.

    Both are averaged over blocks of dates, which takes out most of any seasonal pattern.
    """
    positive = levels.loc[:, levels.min() > 0]
    sizes = positive.diff().abs()
    log_sizes = np.log(sizes.where(sizes > 0))
    log_levels = np.log(positive).where(log_sizes.notna())
    blocks = np.arange(len(levels))[::-1] // _BLOCK_LENGTH  # counted back from the last date
    if blocks.max(initial=0) < _FEWEST_BLOCKS:
        return False

    def centred_block_means(table: pd.DataFrame) -> np.ndarray:
        means = table.groupby(blocks).mean().iloc[:-1]  # the earliest block may be short
        return np.nan_to_num((means - means.mean()).to_numpy())

    x = centred_block_means(log_levels)
    y = centred_block_means(log_sizes)
    if not x.any() or np.ptp(x, axis=0).mean() < np.log(_LEAST_GROWTH):
        return False
    elasticity = (x * y).sum() / (x**2).sum()
    # Units may move together, so the standard error takes each block as one observation.
    std_error = np.linalg.norm((x * (y - elasticity * x)).sum(axis=1)) / (x**2).sum()
    return bool(elasticity > max(_LEAST_ELASTICITY, _LEAST_STD_ERRORS * std_error))


def _warn_of_prices_not_positive(prices: pd.DataFrame) -> None:
    for unit, column in prices.items():
        unusable = column <= 0
        if unusable.any():
            warn(
                DataWarning(
                    f"The price of {unit} is zero or negative on {plural(int(unusable.sum()), 'date')}, from "
                    f"{calendars.iso(unusable.idxmax())}. It has no return there, so that fall is not among the events."
                )
            )


def _warn_of_moves_across_gaps(log_prices: pd.DataFrame) -> None:
    first_after_gap = log_prices.notna() & log_prices.diff().isna()
    moves = log_prices.ffill().diff().where(first_after_gap).abs()
    gap_count = int(moves.count().sum())
    if gap_count:
        unit = moves.max().idxmax()
        warn(
            DataWarning(
                f"No return is taken across {plural(gap_count, 'gap')} in the prices. The largest such "
                f"move is {moves[unit].max():.1f}% in logs, of {unit} up to {calendars.iso(moves[unit].idxmax())}."
            )
        )
