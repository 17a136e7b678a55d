"""A panel and its regressors, aligned and checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit.numerics.collinearity import require_independent
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.numerics.padding import pad
from jaxcredit.panel._data.seasons import Seasons
from jaxcredit.panel._kernels.whittle import Panel

FEWEST_DATES, MAX_DATES, MAX_UNITS, MAX_REGRESSORS = 20, 200_000, 100_000, 50

_STALE_UNIT = 0.5  # of its values
_BLOCK, _FEWEST_BLOCKS = 12, 4  # whole years of months or quarters
_LEAST_GROWTH = 1.5  # over a smaller range of levels, logs change little


class PanelData(NamedTuple):
    series: pd.DataFrame
    regressors: dict[str, pd.DataFrame | pd.Series]  # a series is common to all units
    cautions: tuple[str, ...]
    seasons: Seasons | None = None

    @property
    def adjusted(self) -> pd.DataFrame:
        """Without the seasonal pattern."""
        return self.series if self.seasons is None else self.series - self.seasons.at(self.series.index)

    def concerns(self) -> list[JaxcreditWarning]:
        return [DataWarning(text) for text in self.cautions]

    def design(self) -> np.ndarray:
        """The regressors, with axes (unit, regressor, time)."""
        units, length = self.series.shape[::-1]
        design = np.empty((units, len(self.regressors), length))
        for position, values in enumerate(self.regressors.values()):
            design[:, position] = values.to_numpy().T
        return design

    def arrays(self) -> Panel:
        """Padded to a standard length."""
        length = len(self.series)
        values, design = (pad(each.T, np.nan).T for each in (self.adjusted.to_numpy().T, self.design()))
        seen = ~np.isnan(values) & ~np.isnan(design).any(axis=1)
        gaps, grid = None if seen[:, :length].all() else seen, make_fourier_grid(length, values.shape[1])
        return Panel(
            np.where(seen, values, 0.0), np.where(seen[:, None], design, 0.0), gaps, seen.sum(axis=1) * 1.0, grid
        )

    def robust_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's changes over their robust deviation, and that deviation."""
        changes = self.adjusted.diff().abs()
        scale = changes.where(changes > 0).median().to_numpy() / 0.6745
        return (changes / scale).to_numpy(), scale

    def variances_differ(self) -> bool:
        """Whether the units' robust scales differ at the 0.1% level. Their logs have variance about 1.7 / n."""
        logs, counts = np.log(self.robust_scores()[1]), self.series.count().to_numpy()
        usable = np.isfinite(logs)
        if usable.sum() < 2:
            return False
        spread = counts[usable] @ (logs[usable] - np.average(logs[usable], weights=counts[usable])) ** 2 / 1.7
        return bool(special.chdtrc(usable.sum() - 1, spread) < 0.001)


def _on_calendar(values: Any, name: str) -> Any:
    given = calendars.in_order(values, name) if isinstance(values, pd.Series | pd.DataFrame) else pd.DataFrame(values)
    return given.reindex(calendars.full_calendar(given.index)).astype(float)


def differences(levels: Any) -> Any:
    """Each value less the one before, for rates and spreads. None is taken across a missing or skipped date."""
    given = _on_calendar(levels, "levels")
    if _changes_grow_with_level(pd.DataFrame(given)):
        warn(
            DataWarning(
                "The changes grow with the level of the series, so ordinary ones at a high level, such as a seasonal "
                "peak, may pass for events. Take logs: use --prices (log_returns) in place of --differences."
            )
        )
    return given.diff().iloc[1:]


def _changes_grow_with_level(levels: pd.DataFrame) -> bool:
    """By the slope of log |change| on the log level, within units. It is 1 if changes are proportional.

    Both are averaged over blocks of dates, which takes out most of any seasonal pattern.
    """
    positive = levels.loc[:, levels.min() > 0]
    log_sizes = np.log(positive.diff().abs().where(lambda changes: changes > 0))
    log_levels = np.log(positive).where(log_sizes.notna())
    blocks = np.arange(len(levels))[::-1] // _BLOCK
    if blocks.max(initial=0) < _FEWEST_BLOCKS:
        return False
    by_block = (each.groupby(blocks).mean().iloc[:-1] for each in (log_sizes, log_levels))  # the first may be short
    y, x = (np.nan_to_num((each - each.mean()).to_numpy()) for each in by_block)
    if not x.any() or np.ptp(x, axis=0).mean() < np.log(_LEAST_GROWTH):
        return False
    slope = (x * y).sum() / (x**2).sum()
    # Units may move together, so the standard error takes each block as one observation.
    error = np.linalg.norm((x * (y - slope * x)).sum(axis=1)) / (x**2).sum()
    return bool(slope > max(0.5, 3 * error))


def log_returns(prices: Any) -> Any:
    """100 times the change in the log of prices. A price of zero or less gives no return, and a warning."""
    given = _on_calendar(prices, "prices")
    for name, column in pd.DataFrame(given).items():
        if (unusable := column <= 0).any():
            warn(
                DataWarning(
                    f"The price of {name} is zero or negative on {plural(int(unusable.sum()), 'date')}, from "
                    f"{calendars.iso(unusable.idxmax())}. It has no return there, so that fall is not among the events."
                )
            )
    logs = 100 * np.log(given.where(given > 0))
    across = pd.DataFrame(logs.ffill().diff().where(logs.notna() & logs.diff().isna())).abs()
    if across.notna().any().any():
        unit = across.max().idxmax()
        warn(
            DataWarning(
                f"No return is taken across {plural(int(across.count().sum()), 'gap')} in the prices. The largest such "
                f"move is {across[unit].max():.1f}% in logs, of {unit} up to {calendars.iso(across[unit].idxmax())}."
            )
        )
    return logs.diff().iloc[1:]


def prepare(series: Any, regressors: Any, unit_slopes: bool, keep_stale: bool = True) -> PanelData:
    calendars.require_rows_correspond(series, regressors=regressors)
    given = _as_frame(series, "series", "unit {}")
    length, units = given.shape
    if not (FEWEST_DATES <= length <= MAX_DATES and 1 <= units <= MAX_UNITS):
        raise InputError(
            f"The panel has {plural(length, 'date')} and {plural(units, 'unit')}. It needs from {FEWEST_DATES} to "
            f"{MAX_DATES:,} dates, one to a row, and up to {MAX_UNITS:,} units."
        )
    frame, cautions = given.reindex(calendars.full_calendar(given.index)), []
    if len(skipped := frame.index.difference(given.index)):
        cautions.append(f"The series skip {calendars.name_dates(skipped)}, taken as missing.")
    aligned = aligned_regressors(regressors, given, frame.index)
    if len(aligned) > MAX_REGRESSORS:
        raise InputError(f"There are {len(aligned)} regressors; the limit is {MAX_REGRESSORS}.")
    require_memory(frame.size * (200 + 16 * (len(aligned) + 2) ** 2), "This panel", "fewer units or regressors")

    usable = frame.notna()
    for name, values in aligned.items():
        known = values.notna() if values.ndim == 2 else values.notna().to_numpy()[:, None]
        if (lost := (usable & ~known).any(axis=1)).any():
            cautions.append(
                f"{name} is missing on {calendars.name_dates(frame.index[lost])}, so those values are not used."
            )
        usable &= known
    used = frame.where(usable)
    faults = {
        f"fewer than {FEWEST_DATES} values": used.count() < FEWEST_DATES,
        "a constant value": used.max() == used.min(),
    }
    if not keep_stale and not ((stale := _repeats(used) > _STALE_UNIT) | np.any(list(faults.values()), axis=0)).all():
        faults["stale values, mostly the same as the one before"] = stale
    for fault, dropped in faults.items():
        if dropped[frame.columns].all():
            raise InputError(f"{listing(frame.columns)}: {fault}, so there is nothing to fit.")
        if dropped[frame.columns].any():
            cautions.append(f"Left out for having {fault}: {listing(frame.columns[dropped[frame.columns]])}.")
            frame = frame.loc[:, ~dropped[frame.columns]]
    aligned = {name: values[frame.columns] if values.ndim == 2 else values for name, values in aligned.items()}
    data = PanelData(frame, aligned, (*cautions, *_stale(frame)))
    _check_regressors(data, unit_slopes)
    return data


def _as_frame(values: Any, name: str, label: str) -> pd.DataFrame:
    if isinstance(values, pd.Series | pd.DataFrame):
        named = values.to_frame(label.format(1)) if values.ndim == 1 and values.name is None else pd.DataFrame(values)
        named = calendars.in_order(named, name)
        frame = pd.DataFrame(as_floats(named, name), named.index, named.columns.to_flat_index().rename(None))
    else:
        array = np.atleast_1d(as_floats(values, name))
        if array.ndim > 2:
            raise InputError(f"{name} must have one row a date and one column a series, not shape {array.shape}.")
        frame = pd.DataFrame(array).rename(columns=lambda position: label.format(position + 1))
    if frame.columns.has_duplicates:
        raise InputError(f"Two columns of {name} are called {listing(frame.columns[frame.columns.duplicated()])}.")
    if (infinite := np.isinf(frame)).any().any():
        column = infinite.any().idxmax()
        raise InputError(
            f"{column} is infinite on {calendars.name_dates(frame.index[infinite[column]])}. Use NaN there."
        )
    return frame


def aligned_regressors(regressors: Any, series: pd.DataFrame, index: pd.Index) -> dict[str, pd.DataFrame | pd.Series]:
    """By name, on `index`: joined by date where they and `series` have dates, and otherwise row for row."""
    return {name: _aligned(name, values, series, index) for name, values in _named(regressors, series).items()}


def _named(regressors: Any, series: pd.DataFrame) -> dict[str, Any]:
    if regressors is None or isinstance(regressors, Mapping):
        return {str(name): values for name, values in (regressors or {}).items()}
    if np.ndim(regressors) == 3:
        return {f"x{number}": layer for number, layer in enumerate(np.moveaxis(regressors, 2, 0), 1)}
    frame = _as_frame(regressors, "regressors", "x{}")
    labelled = isinstance(regressors, pd.Series | pd.DataFrame)
    if not labelled and frame.shape == series.shape and series.shape[1] > 1:
        raise InputError(
            "regressors has the panel's shape, so it could be one regressor with a column a unit, or several common "
            'ones. Pass {"x": values} for the first, or a DataFrame for the second.'
        )
    return {str(name): column if labelled else column.to_numpy() for name, column in frame.items()}


def _aligned(name: str, values: Any, series: pd.DataFrame, index: pd.Index) -> pd.DataFrame | pd.Series:
    frame = _as_frame(values, name, "{}")
    if calendars.is_dated(frame.index) and calendars.is_dated(series.index):
        code = calendars.frequency(index)
        # One source may date a month by its first day, and another by its last.
        alike = code is not None and code == calendars.frequency(frame.index)
        own, wanted = (
            calendars.periods(each, code) if alike else calendars.timestamps(each) for each in (frame.index, index)
        )
        frame = frame.set_axis(own).reindex(wanted).set_axis(index)
    elif calendars.labels_conflict(values, series.index) and frame.index.isin(index).any():
        frame = frame.reindex(index)
    elif len(frame) == len(series):
        frame = frame.set_axis(series.index).reindex(index)
    else:
        raise InputError(f"The regressor {name} has {len(frame)} rows, and the panel {len(series)}.")
    if np.ndim(values) == 1:
        return frame.iloc[:, 0].rename(name)
    if not isinstance(values, pd.DataFrame) and frame.shape[1] == series.shape[1]:
        return frame.set_axis(series.columns, axis=1)
    if len(absent := series.columns.difference(frame.columns)):
        raise InputError(f"The regressor {name} has no column for {listing(absent)}.")
    return frame[series.columns]


def _repeats(frame: pd.DataFrame) -> pd.Series:
    return (frame.diff() == 0).sum() / frame.count()


def _stale(frame: pd.DataFrame) -> list[str]:
    repeats = _repeats(frame)
    if not (stale := repeats > 0.2).any():
        return []
    shares = listing(f"{name} ({share:.0%})" for name, share in repeats[stale].items())
    return [
        f"Values are stale, often the same as the one before, in {shares}. Ordinary moves there may pass for events."
    ]


def _check_regressors(data: PanelData, unit_slopes: bool) -> None:
    if not data.regressors:
        return
    panel, names = data.arrays(), list(data.regressors)
    seen = panel.seen_cells()
    blocks = [np.c_[x.T, y][own] for x, y, own in zip(panel.regressors, panel.values, seen, strict=True)]
    for unit, block in zip(data.series.columns, blocks, strict=True):
        if unit_slopes:
            require_independent(block[:, :-1], [f"{name} of {unit}" for name in names], "regressor")
        centred = block - block.mean(axis=0)
        left = centred[:, -1] - centred[:, :-1] @ np.linalg.lstsq(centred[:, :-1], centred[:, -1])[0]
        if np.linalg.norm(left) < 1e-8 * np.linalg.norm(centred[:, -1]):
            raise InputError(
                f"The regressors explain {unit} exactly. Leave it out of the units, or drop the regressor."
            )
    # Each unit's level is its own, so only the variation within units counts.
    within = [block[:, :-1] - block[:, :-1].mean(axis=0) + blocks[0][:, :-1].mean(axis=0) for block in blocks]
    require_independent(np.concatenate(within), names, "regressor")
