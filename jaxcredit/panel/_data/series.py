"""A panel and its regressors, checked. `prepare` makes a `PanelData`, which gives the kernels their arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.machine import require_memory
from jaxcredit.numerics.collinearity import require_independent
from jaxcredit.numerics.fourier import make_fourier_grid
from jaxcredit.numerics.padding import pad
from jaxcredit.panel._data.alignment import AlignedRegressors, RegressorsLike, TableLike, align_regressors, as_frame
from jaxcredit.panel._data.robust_scale import MEDIAN_ABSOLUTE_NORMAL, median_nonzero_size
from jaxcredit.panel._data.seasons import DesignArray, Seasons
from jaxcredit.panel._kernels.panel_arrays import PanelArrays

_FEWEST_DATES = 20  # which give ten Fourier frequencies
# Limits that catch a table read the wrong way round, or one too large for any machine.
_MOST_DATES = 200_000
_MOST_UNITS = 100_000
_MOST_REGRESSORS = 50

# Shares of a unit's values that repeat the one before.
_STALE_SHARE_TO_WARN = 0.2
_STALE_SHARE_TO_DROP = 0.5  # the median change is then zero

_BYTES_PER_CELL = 200  # a rough count of the working arrays
_BYTES_PER_CROSS_PRODUCT = 16  # one complex number, for each cell and each pair of variables
_EXACT_FIT = 1e-8  # the residuals' norm over the series' own, below which they are only rounding

_EQUAL_SCALES_LEVEL = 0.001
# Roughly n times the variance of the log of a median of n absolute changes. For independent values it would be 1.36.
_LOG_SCALE_VARIANCE = 1.7


class PanelData(NamedTuple):
    """Labelled series with their regressors, all on one index."""

    series: pd.DataFrame  # one row a date and one column a unit
    regressors: AlignedRegressors
    cautions: tuple[str, ...] = ()  # what to tell the user about the data
    seasons: Seasons | None = None

    @property
    def seasonally_adjusted(self) -> pd.DataFrame:
        return self.series if self.seasons is None else self.series - self.seasons.at(self.series.index)

    def concerns(self) -> list[JaxcreditWarning]:
        return [DataWarning(text) for text in self.cautions]

    def design(self) -> DesignArray:
        """The regressors as one array. A common one is repeated for each unit."""
        length, units = self.series.shape
        design = np.empty((units, len(self.regressors), length))
        for position, values in enumerate(self.regressors.values()):
            design[:, position] = values.to_numpy().T
        return design

    def explained(self, slopes: np.ndarray | pd.DataFrame) -> pd.DataFrame:
        """xᵀβ by date and unit, for slopes with one row a unit."""
        return pd.DataFrame(np.einsum("krt,kr->tk", self.design(), slopes), self.series.index, self.series.columns)

    def arrays(self) -> PanelArrays:
        """The seasonally adjusted panel, padded to a standard length. A cell is observed if its regressors are too."""
        length = len(self.series)
        values = pad(self.seasonally_adjusted.to_numpy(), np.nan).T
        design = pad(self.design().T, np.nan).T
        observed = ~np.isnan(values) & ~np.isnan(design).any(axis=1)
        has_gaps = not observed[:, :length].all()
        return PanelArrays(
            values=np.where(observed, values, 0.0),
            regressors=np.where(observed[:, None], design, 0.0),
            observed=observed if has_gaps else None,
            cells=observed.sum(axis=1) * 1.0,
            grid=make_fourier_grid(length, values.shape[1]),
        )

    def change_scales(self) -> pd.Series:
        """A robust standard deviation of each unit's changes, which neither spikes nor shifts inflate."""
        return median_nonzero_size(self.seasonally_adjusted.diff()) / MEDIAN_ABSOLUTE_NORMAL

    def variances_differ(self) -> bool:
        """Whether a χ² test on the logs of `change_scales` rejects that they are all equal."""
        log_scales = np.log(self.change_scales().to_numpy())
        usable = np.isfinite(log_scales)
        if usable.sum() < 2:
            return False
        log_scales = log_scales[usable]
        counts = self.series.count().to_numpy()[usable]
        statistic = counts @ (log_scales - np.average(log_scales, weights=counts)) ** 2 / _LOG_SCALE_VARIANCE
        return bool(special.chdtrc(len(counts) - 1, statistic) < _EQUAL_SCALES_LEVEL)


def prepare(series: TableLike, regressors: RegressorsLike, unit_slopes: bool, keep_stale: bool = True) -> PanelData:
    """Check and align a user's data, and leave out the units that cannot be fitted.

    Args:
        series: One row a date and one column a unit.
        regressors: In any form that `fit` takes.
        unit_slopes: Whether the regressors must identify slopes in each unit by itself.
        keep_stale: Whether to keep a unit in which most values repeat the one before.
    """
    calendars.require_rows_correspond(series, regressors=regressors)
    given = as_frame(series, "series", "unit {}")
    _require_size(given)
    frame = given.reindex(calendars.full_calendar(given.index))
    cautions = []
    skipped_dates = frame.index.difference(given.index)
    if len(skipped_dates):
        cautions.append(f"The series skip {calendars.name_dates(skipped_dates)}, taken as missing.")

    aligned = align_regressors(regressors, given, frame.index)
    if len(aligned) > _MOST_REGRESSORS:
        raise InputError(f"There are {len(aligned)} regressors; the limit is {_MOST_REGRESSORS}.")
    bytes_per_cell = _BYTES_PER_CELL + _BYTES_PER_CROSS_PRODUCT * (len(aligned) + 2) ** 2
    require_memory(frame.size * bytes_per_cell, "This panel", "fewer units or regressors")

    usable_values, regressor_cautions = _where_regressors_known(frame, aligned)
    units, unit_cautions = _units_to_keep(usable_values, keep_stale)
    frame = frame.loc[:, units]
    data = PanelData(
        series=frame,
        regressors={name: values.loc[:, units] if values.ndim == 2 else values for name, values in aligned.items()},
        cautions=(*cautions, *regressor_cautions, *unit_cautions, *_stale_cautions(frame)),
    )
    _check_regressors(data, unit_slopes)
    return data


def _require_size(series: pd.DataFrame) -> None:
    length, units = series.shape
    if not (_FEWEST_DATES <= length <= _MOST_DATES and 1 <= units <= _MOST_UNITS):
        raise InputError(
            f"The panel has {plural(length, 'date')} and {plural(units, 'unit')}. It needs from {_FEWEST_DATES} to "
            f"{_MOST_DATES:,} dates, one to a row, and up to {_MOST_UNITS:,} units."
        )


def _where_regressors_known(series: pd.DataFrame, regressors: AlignedRegressors) -> tuple[pd.DataFrame, list[str]]:
    """The series with NaN wherever a regressor is missing, and a caution for each regressor that costs some values."""
    usable = series.notna()
    cautions = []
    for name, values in regressors.items():
        known = values.notna() if values.ndim == 2 else values.notna().to_numpy()[:, None]
        affected = (usable & ~known).any(axis=1)
        if affected.any():
            dates = calendars.name_dates(series.index[affected])
            cautions.append(f"{name} is missing on {dates}, so those values are not used.")
        usable &= known
    return series.where(usable), cautions


def _units_to_keep(series: pd.DataFrame, keep_stale: bool) -> tuple[np.ndarray, list[str]]:
    """A mask of the units that can be fitted, and a caution for each reason that others are left out."""
    too_short = series.count() < _FEWEST_DATES
    constant = series.max() == series.min()
    faults = {f"fewer than {_FEWEST_DATES} values": too_short, "a constant value": constant}
    if not keep_stale:
        stale = _repeated_shares(series) > _STALE_SHARE_TO_DROP
        if not (stale | too_short | constant).all():  # stale units are better than none
            faults["stale values, mostly the same as the one before"] = stale

    kept = np.ones(series.shape[1], bool)
    cautions = []
    for fault, has_fault in faults.items():
        dropped = kept & has_fault.to_numpy()
        kept &= ~dropped
        names = listing(series.columns[dropped])
        if not kept.any():
            raise InputError(f"{names}: {fault}, so there is nothing to fit.")
        if dropped.any():
            cautions.append(f"Left out for having {fault}: {names}.")
    return kept, cautions


def _repeated_shares(series: pd.DataFrame) -> pd.Series:
    """The share of each unit's values that repeat the one before."""
    return (series.diff() == 0).sum() / series.count()


def _stale_cautions(series: pd.DataFrame) -> list[str]:
    shares = _repeated_shares(series)
    stale = shares[shares > _STALE_SHARE_TO_WARN]
    if stale.empty:
        return []
    units = listing(f"{unit} ({share:.0%})" for unit, share in stale.items())
    return [
        f"Values are stale, often the same as the one before, in {units}. Ordinary moves there may pass for events."
    ]


def _check_regressors(data: PanelData, unit_slopes: bool) -> None:
    """Refuse regressors that are constant or collinear, or that explain a unit exactly."""
    if not data.regressors:
        return
    panel = data.arrays()
    observed = panel.observed_mask()
    names = list(data.regressors)
    designs = []
    for position, unit in enumerate(data.series.columns):
        x = panel.regressors[position].T[observed[position]]
        y = panel.values[position][observed[position]]
        if unit_slopes:
            require_independent(x, [f"{name} of {unit}" for name in names], "regressor")
        if _fits_exactly(x, y):
            raise InputError(
                f"The regressors explain {unit} exactly. Leave it out of the units, or drop the regressor."
            )
        designs.append(x)

    # Each unit has its own mean, so only the variation within units counts. All are moved to the first unit's level.
    level = designs[0].mean(axis=0)
    require_independent(np.concatenate([x - x.mean(axis=0) + level for x in designs]), names, "regressor")


def _fits_exactly(x: np.ndarray, y: np.ndarray) -> bool:
    centred_x = x - x.mean(axis=0)
    centred_y = y - y.mean()
    slopes, *_ = np.linalg.lstsq(centred_x, centred_y)
    return bool(np.linalg.norm(centred_y - centred_x @ slopes) < _EXACT_FIT * np.linalg.norm(centred_y))
