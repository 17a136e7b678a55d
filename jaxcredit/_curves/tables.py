"""A table of curves over time: its checks, and what in it deserves a warning."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, listing
from jaxcredit._base.tenors import LONGEST_MATURITY, split_tenor, tenor_name

MAX_MATURITIES = 40
UPFRONT = re.compile(r"up.?front|\bpuf\b|^(points|pts)\b")  # in a header, once that is in lower case
_LOWEST_PLAUSIBLE = 5e-5  # 0.5 bp. A typical spread outside these two is more likely a wrong unit
_HIGHEST_PLAUSIBLE = 0.5  # 5,000 bp
_STALE_SHARE = 0.3  # of a maturity's quotes that repeat the one before, above which we warn


def as_curves(
    values: Any, maturities: Any, name: str, max_dates: int, *, allow_empty: bool = False, most: int = MAX_MATURITIES
) -> pd.DataFrame:
    """Check a user's curves.

    Args:
        values: A pandas object or an array, with one row a date and one column a maturity.
        maturities: In years, or None to read them from the column names.
        name: What messages call the table.
        max_dates: The most rows allowed.
        allow_empty: Whether a maturity may have no value at all.
        most: The most columns allowed.

    Returns:
        The table sorted by date, with maturities in years as its columns, shortest first.
    """
    frame = calendars.in_order(pd.DataFrame(values), name) if isinstance(values, pd.Series | pd.DataFrame) else None
    array = as_floats(values if frame is None else frame, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not (1 <= len(array) <= max_dates and 1 <= array.shape[1] <= most):
        raise InputError(
            f"{name} must have one row a date and one column a maturity, up to {max_dates:,} and {most}; "
            f"the shape is {array.shape}."
        )
    if maturities is None:
        maturities = [] if frame is None else _maturities_in(frame.columns)
    years = _checked_maturities(maturities, array.shape[1], name)
    curves = pd.DataFrame(array, None if frame is None else frame.index, pd.Index(years, name="maturity"))

    infinite = np.isinf(array).any(axis=1)
    if infinite.any():
        raise InputError(f"{name} is infinite on {calendars.name_dates(curves.index[infinite])}. Use NaN for no value.")
    empty = curves.isna().all()
    if empty.any() and not allow_empty:
        raise InputError(f"{name} has no value at {listing(map(tenor_name, curves.columns[empty]))}. Leave it out.")
    return curves.sort_index(axis=1)


def _maturities_in(labels: pd.Index) -> list[float]:
    tenors = [split_tenor(label) for label in labels]
    unread = [label for label, tenor in zip(labels, tenors, strict=True) if tenor is None]
    if unread:
        raise InputError(f"Cannot read {listing(unread)} as a maturity. Name it like 5Y or 6M, or give maturities=.")
    return [tenor.years for tenor in tenors if tenor is not None]


def _checked_maturities(maturities: Any, columns: int, name: str) -> np.ndarray:
    years = np.atleast_1d(as_floats(maturities, "maturities"))
    if years.shape != (columns,) or not ((years > 0) & (years <= LONGEST_MATURITY)).all():
        raise InputError(f"Give maturities= one time in years, up to 100, for each of the {columns} columns.")
    if len(set(years)) < len(years):
        raise InputError(f"Two columns of {name} have the same maturity: {listing(map(tenor_name, years), 20)}.")
    return years


def unit_concerns(values: np.ndarray, name: str) -> list[JaxcreditWarning]:
    """A warning if the values, read as decimals, are of a size that no market quotes."""
    typical = np.nanmedian(np.abs(values))
    if _LOWEST_PLAUSIBLE <= typical <= _HIGHEST_PLAUSIBLE or typical == 0:
        return []
    return [
        DataWarning(
            f"The typical {name} is {round(typical * 1e4, 4):,.10g} bp, which is implausible. Check the units: "
            "--units on the command line, and decimals (0.01 is 100 bp) in Python."
        )
    ]


def stale_concerns(curves: pd.DataFrame) -> list[JaxcreditWarning]:
    """A warning that names the maturities whose quotes often repeat the one before."""
    repeated_share = curves.apply(lambda column: (column.dropna().diff() == 0).mean())
    stale = repeated_share[repeated_share > _STALE_SHARE]
    if stale.empty:
        return []
    shares = listing(f"{tenor_name(maturity)} ({share:.0%})" for maturity, share in stale.items())
    return [DataWarning(f"Quotes are stale, often the same as the one before, at {shares}. Noise is understated.")]
