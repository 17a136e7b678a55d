"""New quotes set against saved ones: later dates are added, a few corrections taken, and another series refused."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.notes import note
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.ticks import known_ticks

_SAME = 1e-9  # a relative difference that reading and converting can leave
_FEW_SHARE = 0.2  # of the shared dates, how many may be corrected...
_FEW_AT_LEAST = 3  # ...but always this many,
_FEW_AT_MOST = 20  # and never more than this
_OTHER_LEVEL = 1.5  # a ratio between two curves that a day seldom brings
_OTHER_LEVEL_ON_ONE_DATE = 1.1  # where a single shared date is all the evidence, and it disagrees


class Revision(NamedTuple):
    """What an update makes of the saved quotes and the given ones."""

    history: pd.DataFrame  # the saved quotes, with any corrections
    later: pd.DataFrame  # the given rows after them; perhaps none
    cautions: list[str]


def revise(saved: pd.DataFrame, given: pd.DataFrame) -> Revision:
    """Compare two dated tables that have the same maturities. At least one date must be later, or corrected."""
    if given.index.dtype.kind != saved.index.dtype.kind or _time_zone(given.index) != _time_zone(saved.index):
        raise InputError(
            f"The new dates must be of the same kind as the saved ones, {saved.index.dtype}, not {given.index.dtype}."
        )
    given = _on_saved_dates(given, saved.index)
    later = given[given.index > saved.index[-1]]
    shared = given[given.index.isin(saved.index)].dropna(how="all")
    saved_shared = saved.loc[shared.index]
    _require_same_series(saved_shared, shared, has_later=len(later) > 0)

    changed = shared.notna() & ~np.isclose(shared, saved_shared, rtol=_SAME, atol=0)
    if later.empty and not changed.any(axis=None):
        raise InputError(
            f"There is no date after {calendars.iso(saved.index[-1])}, where the saved quotes end, and no correction "
            "to them. An update needs dates after that one."
        )
    earlier = int((given.index < saved.index[0]).sum())
    if earlier:
        note(f"The update leaves out {plural(earlier, 'date')} before the saved quotes start")
    cautions = [
        _corrections(saved_shared, shared.where(changed)),
        _blanks(saved_shared, shared),
        _extra_dates(saved, given),
        "" if len(shared) else _unchecked_jump(saved, later),
    ]
    corrections = shared.where(changed).reindex(saved.index)
    return Revision(saved.mask(corrections.notna(), corrections), later, list(filter(None, cautions)))


def _time_zone(index: pd.Index) -> object:
    return getattr(index, "tz", None)


def _on_saved_dates(given: pd.DataFrame, saved: pd.Index) -> pd.DataFrame:
    """One file may date a month by its first day and another by its last, or a day by its closing time."""
    code = calendars.frequency(saved)
    if code is None or not isinstance(saved, pd.DatetimeIndex):
        return given
    periods = calendars.periods(given.index, code)
    if not periods.is_unique:
        return given
    rows = calendars.periods(saved, code).get_indexer(periods)
    return given.set_axis(given.index.where(rows < 0, saved[rows]))


def _require_same_series(saved_shared: pd.DataFrame, shared: pd.DataFrame, has_later: bool) -> None:
    """Refuse quotes that differ from the saved ones, beyond rounding, on more than a few of the shared dates."""
    comparable = (saved_shared.notna() & shared.notna()).any(axis=1)
    if not comparable.any():
        return
    saved_shared = saved_shared[comparable]
    shared = shared[comparable]
    rounding = max(known_ticks(quotes.to_numpy())[-1] for quotes in (saved_shared, shared)) / 2
    disagree = ((shared - saved_shared).abs() > 1.001 * rounding).any(axis=1)
    ratio = _typical_ratio(shared[disagree], saved_shared[disagree])
    if len(shared) == 1:  # sent alone, such a row can only be meant as a correction
        is_other_series = disagree.all() and has_later and _is_beyond(ratio, _OTHER_LEVEL_ON_ONE_DATE)
    else:
        is_other_series = disagree.all() or disagree.sum() > np.clip(
            _FEW_SHARE * len(shared), _FEW_AT_LEAST, _FEW_AT_MOST
        )
    if is_other_series:
        level = f", where they are typically {ratio:.3g} times the saved ones" if np.isfinite(ratio) else ""
        raise InputError(
            f"The new quotes disagree with the saved ones on {disagree.sum():,} of "
            f"{plural(len(shared), 'shared date')} ({calendars.name_dates(shared.index[disagree], 3)}){level}. They "
            "look like another series: check the name and the units. If the history was revised, fit it again."
        )


def _typical_ratio(new: pd.DataFrame, old: pd.DataFrame) -> float:
    ratios = (new.to_numpy() / np.where(old == 0, np.nan, old)).ravel()
    return float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else np.nan


def _is_beyond(ratio: float, limit: float) -> bool:
    return ratio > limit or ratio < 1 / limit


def _corrections(saved_shared: pd.DataFrame, corrected: pd.DataFrame) -> str:
    """This and the functions below give a caution, or "" if there is nothing to say."""
    dates = corrected.dropna(how="all").index
    if dates.empty:
        return ""

    def largest_change(date: object) -> str:
        new = corrected.loc[date].dropna()
        old = saved_shared.loc[date, new.index]
        years = (new - old).abs().fillna(0).idxmax()
        was = "no quote" if np.isnan(old[years]) else f"{1e4 * old[years]:,.6g}"
        return f"{calendars.iso(date)} ({tenor_name(years)} from {was} to {1e4 * new[years]:,.6g} bp)"

    changes = listing(map(largest_change, dates), _FEW_AT_MOST)
    return f"The saved quotes are corrected on {plural(len(dates), 'date')}: {changes}."


def _blanks(saved_shared: pd.DataFrame, shared: pd.DataFrame) -> str:
    withdrawn = (saved_shared.notna() & shared.isna() & shared.notna().any()).any(axis=1)
    if not withdrawn.any():
        return ""
    return f"Some quotes of {calendars.name_dates(shared.index[withdrawn])} are now blank. The saved ones are kept."


def _extra_dates(saved: pd.DataFrame, given: pd.DataFrame) -> str:
    dates = given.dropna(how="all").index
    extra = dates[(dates > saved.index[0]) & (dates < saved.index[-1]) & ~dates.isin(saved.index)]
    if extra.empty:
        return ""
    return (
        f"The saved quotes have no row for {calendars.name_dates(extra)}, so those are not used. Fit again to add them."
    )


def _unchecked_jump(saved: pd.DataFrame, later: pd.DataFrame) -> str:
    ratio = _typical_ratio(later.bfill().head(1), saved.ffill().tail(1))
    if not _is_beyond(ratio, _OTHER_LEVEL):
        return ""
    return (
        f"The new quotes start at {ratio:.3g} times the last saved ones, and share no date with them to compare. Check "
        "that they are the same name, in the same units."
    )
