"""Spreads, checked and laid out for the kernels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats, require_choice, require_whole
from jaxcredit._base.errors import DataWarning, IdentificationWarning, InputError, JaxcreditWarning, listing, plural
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.tables import as_curves, stale_concerns, unit_concerns
from jaxcredit.numerics.padding import pad, padded_capacity, padded_length
from jaxcredit.spreads._model.affine import CIR, MODELS, AffineSpreads
from jaxcredit.spreads._model.robust import RobustSpreads

MAX_DATES, MAX_FACTORS = 20_000, 5


class SpreadData(NamedTuple):
    spreads: pd.DataFrame
    gaps: np.ndarray

    @property
    def quoted(self) -> np.ndarray:
        """Which dates have any spread."""
        return self.spreads.notna().any(axis=1).to_numpy()

    def arrays(self, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The spreads, padded with missing dates, and the gap after each date; one number if all are equal."""
        length = length or padded_length(len(self.spreads))
        even = np.ptp(self.gaps) <= 1e-12 * self.gaps[0]
        gaps = np.array(self.gaps[0]) if even else pad(self.gaps, float(np.median(self.gaps)), length)
        return pad(self.spreads.to_numpy(), np.nan, length), gaps

    def roomy_arrays(self, subset: Any = True, ahead: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For the robust filter, which skips its padding: also the cells to use, and the rows that are not padding."""
        length = len(self.spreads) + ahead
        spreads, gaps = self.arrays(room := padded_capacity(length))
        used = ~np.isnan(spreads) & pad(np.broadcast_to(subset, len(self.spreads)), False, room)[:, None]
        return spreads, np.broadcast_to(gaps, room), used, np.arange(room) < length

    def part(self, rows: slice) -> "SpreadData":
        return SpreadData(self.spreads.iloc[rows], self.gaps[rows.start : rows.stop - 1])

    def concerns(self, model: AffineSpreads) -> list[JaxcreditWarning]:
        spreads = self.spreads
        stale = [] if isinstance(model, RobustSpreads) else stale_concerns(spreads)
        concerns = [*unit_concerns(spreads.to_numpy(), "spread"), *stale]
        if not self.quoted.all():
            dates = calendars.name_dates(spreads.index[~self.quoted])
            concerns.append(DataWarning(f"There is no spread on {dates}; an empty date is skipped."))
        if isinstance(model, CIR) and (negative := (spreads < 0).any(axis=1)).any():
            concerns.append(
                DataWarning(
                    f"Spreads are negative on {calendars.name_dates(spreads.index[negative])}, which CIR can explain "
                    "only as noise. Vasicek allows negative spreads."
                )
            )
        elif (negative := (spreads < 0).any(axis=1)).any():
            concerns.append(
                DataWarning(
                    f"Spreads are negative on {calendars.name_dates(spreads.index[negative])}. An intensity or a "
                    "default probability from them is negative too, and means nothing: check the risk-free curve."
                )
            )
        if spreads.shape[1] == 1:
            concerns.append(
                IdentificationWarning(
                    "A single maturity shows no term structure: the risk premium is not identified, and the curve "
                    "at other maturities is a guess. Add maturities."
                )
            )
        return concerns


def prepare(spreads: Any, maturities: Any, dt: Any, *, allow_empty: bool = False) -> SpreadData:
    curves = as_curves(spreads, maturities, "spreads", MAX_DATES, allow_empty=allow_empty)
    calendars.require_rows_correspond(spreads, dt=dt)
    curves = calendars.without_empty_weekends(curves) if dt is None else curves
    gaps = calendars.gaps_in_years(curves.index) if dt is None else as_floats(dt, "dt")
    if gaps.shape not in ((), (len(curves) - 1,)) or not (np.isfinite(gaps) & (gaps > 0)).all():
        raise InputError(f"dt must be one positive number of years, or the {len(curves) - 1} gaps between rows.")
    return SpreadData(curves, np.broadcast_to(gaps, (len(curves) - 1,)).copy())


def template_for(data: SpreadData, model: str, factors: int, least_dates: int) -> AffineSpreads:
    """A model of the right shape, once the data are known to support it."""
    require_choice(model, "model", MODELS)
    require_whole(factors, "factors", 1, MAX_FACTORS)
    spreads = data.spreads
    if factors > spreads.shape[1]:
        raise InputError(f"{factors} factors need at least {factors} maturities, not {spreads.shape[1]}. Use fewer.")
    needed = max(least_dates, 2 * (4 * factors + spreads.shape[1]) // spreads.shape[1])
    if data.quoted.sum() < needed:
        raise InputError(
            f"Too few dates: {plural(int(data.quoted.sum()), 'date')} where {needed} is the least. Widen the window."
        )
    faults = {
        "has too few values": spreads.count() < needed // 2,
        "is constant": spreads.nunique() == 1,
        "repeats another maturity": spreads.T.duplicated(),
    }
    for fault, columns in faults.items():
        if columns.any():
            names = listing(map(tenor_name, spreads.columns[columns]))
            raise InputError(
                f"The spread at {names} {fault}, so its noise cannot be estimated. Leave that maturity out."
            )
    if model == "cir" and (negative := spreads.median() <= 0).any():
        names = listing(map(tenor_name, spreads.columns[negative]))
        raise InputError(f"The spreads at {names} are mostly negative or zero, which CIR cannot produce. Use Vasicek.")
    ones = np.ones(factors)
    return MODELS[model](ones, ones, ones, ones, np.ones(spreads.shape[1]), spreads.columns.to_numpy())
