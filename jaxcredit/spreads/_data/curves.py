"""A user's spreads: checked, padded for the kernels, and searched for what deserves a warning."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats, require_model_name, require_whole
from jaxcredit._base.errors import DataWarning, IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.tables import as_curves, stale_concerns, unit_concerns
from jaxcredit.numerics.padding import pad, padded_capacity, padded_length
from jaxcredit.spreads._model.affine import CIR, FACTOR_FIELDS, MODELS, AffineSpreads, ModelName
from jaxcredit.spreads._model.records import FilterInputs
from jaxcredit.spreads._model.robust import RobustInputs, RobustSpreads

SpreadsLike: TypeAlias = pd.DataFrame | pd.Series | ArrayLike

MAX_DATES = 20_000  # 80 years of daily quotes
MAX_FACTORS = 5  # each factor multiplies the likelihood's local maxima, and no curve determines more
_SAME_GAP = 1e-12  # gaps that differ by less than this share differ only by rounding
_QUOTES_PER_PARAMETER = 2  # the least that a fit accepts


class PaddedSpreads(NamedTuple):
    """The spreads at a standard length, so that series of similar lengths share compiled programs."""

    spreads: np.ndarray  # NaN where missing, and on the padding
    gaps: np.ndarray  # the years after each date, or one number if they are all the same


class SpreadData(NamedTuple):
    """Checked spreads."""

    spreads: pd.DataFrame  # in date order, with maturities in years as columns, shortest first
    gaps: np.ndarray  # the T − 1 gaps between the rows, in years

    @property
    def quoted(self) -> np.ndarray:
        """Which dates have any spread."""
        return self.spreads.notna().any(axis=1).to_numpy()

    @property
    def quoted_count(self) -> int:
        return int(self.quoted.sum())

    def arrays(self, length: int | None = None) -> PaddedSpreads:
        """The spreads and gaps, padded to `length`, by default the next standard one."""
        length = length or padded_length(len(self.spreads))
        if np.ptp(self.gaps) <= _SAME_GAP * self.gaps[0]:
            gaps = np.array(self.gaps[0])
        else:
            gaps = pad(self.gaps, float(np.median(self.gaps)), length)
        return PaddedSpreads(pad(self.spreads.to_numpy(), np.nan, length), gaps)

    def filter_inputs(self, subset: np.ndarray) -> FilterInputs:
        """For a model's filter, which is to use the dates of `subset`."""
        spreads, gaps = self.arrays()
        return FilterInputs(spreads, gaps, ~np.isnan(spreads) & pad(subset, False)[:, None])

    def robust_inputs(self, subset: np.ndarray | bool = True, ahead: int = 0) -> RobustInputs:
        """For the robust filter, with `ahead` empty dates to forecast. It skips padding, so it can be given plenty."""
        length = len(self.spreads) + ahead
        capacity = padded_capacity(length)
        spreads, gaps = self.arrays(capacity)
        in_subset = pad(np.broadcast_to(subset, len(self.spreads)), False, capacity)
        return RobustInputs(
            spreads=spreads,
            gaps=np.broadcast_to(gaps, capacity),
            used=~np.isnan(spreads) & in_subset[:, None],
            active=np.arange(capacity) < length,
        )

    def window(self, rows: slice) -> "SpreadData":
        return SpreadData(self.spreads.iloc[rows], self.gaps[rows.start : rows.stop - 1])

    def concerns(self, model: AffineSpreads) -> list[JaxcreditWarning]:
        """What to know before relying on a fit of this model to these spreads."""
        spreads = self.spreads
        concerns = unit_concerns(spreads.to_numpy(), "spread")
        if not isinstance(model, RobustSpreads):  # a robust model allows for stale quotes
            concerns += stale_concerns(spreads)
        if not self.quoted.all():
            dates = calendars.name_dates(spreads.index[~self.quoted])
            concerns.append(DataWarning(f"There is no spread on {dates}; an empty date is skipped."))
        negative = (spreads < 0).any(axis=1)
        if negative.any():
            concerns.append(_negative_spreads_warning(spreads.index[negative], model))
        if spreads.shape[1] == 1:
            concerns.append(
                IdentificationWarning(
                    "A single maturity shows no term structure: the risk premium is not identified, and the curve "
                    "at other maturities is a guess. Add maturities."
                )
            )
        return concerns


def _negative_spreads_warning(dates: pd.Index, model: AffineSpreads) -> DataWarning:
    fact = f"Spreads are negative on {calendars.name_dates(dates)}"
    if isinstance(model, CIR):
        return DataWarning(f"{fact}, which CIR can explain only as noise. Vasicek allows negative spreads.")
    return DataWarning(
        f"{fact}. An intensity or a default probability from them is negative too, and means nothing: check the "
        "risk-free curve."
    )


def prepare(
    spreads: SpreadsLike, maturities: ArrayLike | None, dt: ArrayLike | None, *, allow_empty: bool = False
) -> SpreadData:
    """Check the arguments that every analysis takes. `allow_empty` lets a maturity have no value at all."""
    curves = as_curves(spreads, maturities, "spreads", MAX_DATES, allow_empty=allow_empty)
    calendars.require_rows_correspond(spreads, dt=dt)
    if dt is None:
        curves = calendars.without_empty_weekends(curves)
        gaps = calendars.gaps_in_years(curves.index)
    else:
        gaps = as_floats(dt, "dt")
    gap_count = len(curves) - 1
    if gaps.shape not in ((), (gap_count,)) or not (np.isfinite(gaps) & (gaps > 0)).all():
        raise InputError(f"dt must be one positive number of years, or the {gap_count} gaps between rows.")
    return SpreadData(curves, np.broadcast_to(gaps, (gap_count,)).copy())


def template_for(data: SpreadData, model: ModelName, factors: int, least_dates: int) -> AffineSpreads:
    """A model of the right class and shape, whose values mean nothing. Data that cannot support it are refused."""
    require_model_name(model, MODELS)
    require_whole(factors, "factors", 1, MAX_FACTORS)
    spreads = data.spreads
    maturities = spreads.shape[1]
    if factors > maturities:
        raise InputError(f"{factors} factors need at least {factors} maturities, not {maturities}. Use fewer.")

    parameters = len(FACTOR_FIELDS) * factors + maturities
    dates_needed = max(least_dates, _QUOTES_PER_PARAMETER * parameters // maturities)
    if data.quoted_count < dates_needed:
        raise InputError(
            f"Too few dates: {plural(data.quoted_count, 'date')} with a spread, where at least {dates_needed} are "
            "needed. Widen the window."
        )
    _require_usable_maturities(spreads, least_values=dates_needed // 2)

    not_positive = spreads.median() <= 0
    if model == "cir" and not_positive.any():
        names = listing(map(tenor_name, spreads.columns[not_positive]))
        raise InputError(f"The spreads at {names} are mostly negative or zero, which CIR cannot produce. Use Vasicek.")
    ones = np.ones(factors)
    return MODELS[model](
        theta=ones,
        kappa=ones,
        sigma=ones,
        risk_premium=ones,
        noise=np.ones(maturities),
        maturities=spreads.columns.to_numpy(),
    )


def _require_usable_maturities(spreads: pd.DataFrame, least_values: int) -> None:
    faults = {
        "has too few values": spreads.count() < least_values,
        "is constant": spreads.nunique() == 1,
        "repeats another maturity": spreads.T.duplicated(),
    }
    for fault, columns in faults.items():
        if columns.any():
            names = listing(map(tenor_name, spreads.columns[columns]))
            raise InputError(
                f"The spread at {names} {fault}, so its noise cannot be estimated. Leave that maturity out."
            )
