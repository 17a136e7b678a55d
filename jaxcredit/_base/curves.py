"""Term structures over time: tenors from column names, and the checks that spreads and CDS quotes share."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import DataWarning, InputError, JaxcreditWarning, listing
from jaxcredit._base.names import plain
from jaxcredit._base.units import FINEST_TICK

MAX_MATURITIES, LONGEST_MATURITY = 40, 100.0

_TENOR = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _-]*(y(?:ea)?rs?|y|m(?:on)?ths?|mos?|m|w(?:ee)?ks?|w|年)(?![a-z])")
UPFRONT = re.compile(r"up.?front|\bpuf\b|^(points|pts)\b")  # in a header without its letter case
_IN_A_YEAR = {"y": 1, "m": 12, "w": 52, "年": 1}


def split_tenor(label: Any) -> tuple[str, float] | None:
    """The rest of a label, and its maturity in years: "Spread5y" gives ("spread", 5). None for "7Y_5Y"."""
    if isinstance(label, Real):
        return ("", float(label)) if 0 < float(label) <= LONGEST_MATURITY else None
    text = plain(label)
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return split_tenor(float(text.replace(",", ".")))
    found = list(_TENOR.finditer(text))
    if len(found) != 1 or re.search(r"\d\s*[-_/x]\s*$", text[: found[0].start()]):  # "10-2Y" is a slope
        return None
    years = float(found[0][1].replace(",", ".")) / _IN_A_YEAR[found[0][2][0]]
    rest = " ".join(re.findall(r"[^\W_]+|%", _TENOR.sub(" ", text)))
    return (rest, years) if 0 < years <= LONGEST_MATURITY else None


def tenor_name(years: float) -> str:
    months = round(years * 12, 6)
    return f"{months:g}M" if years < 1 and months.is_integer() else f"{years:g}Y"


def benchmark_maturity(spreads: pd.DataFrame) -> float:
    """Five years, or the nearest to it."""
    quoted = spreads.columns[spreads.notna().any()]
    return float(quoted[np.argmin(abs(quoted - 5))])


def known_ticks(values: np.ndarray) -> np.ndarray:
    """After each date, what the last 60 curves were rounded to: the largest usual tick, up to 1 bp, that most fit."""
    ticks, quoted = np.array([FINEST_TICK, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4]), ~np.isnan(values).all(axis=1)
    counts = values[quoted, :, None] / ticks
    misses = pd.DataFrame((np.abs(counts - counts.round()) > 1e-4).any(axis=1)).rolling(60, min_periods=1).mean()
    return (ticks * (misses.to_numpy() < 0.2)).max(axis=1, initial=FINEST_TICK)[np.maximum(quoted.cumsum() - 1, 0)]


def as_curves(
    values: Any, maturities: Any, name: str, max_dates: int, *, allow_empty: bool = False, most: int = MAX_MATURITIES
) -> pd.DataFrame:
    """A table sorted by date, with maturities in years as its columns, shortest first."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    frame = calendars.in_order(pd.DataFrame(values), name) if labelled else None
    array = as_floats(values if frame is None else frame, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not (1 <= len(array) <= max_dates and 1 <= array.shape[1] <= most):
        raise InputError(
            f"{name} must have one row a date and one column a maturity, up to {max_dates:,} and {most}; "
            f"the shape is {array.shape}."
        )
    if maturities is None and frame is not None:
        tenors = [split_tenor(label) for label in frame.columns]
        if unread := [label for label, tenor in zip(frame.columns, tenors, strict=True) if tenor is None]:
            raise InputError(
                f"Cannot read {listing(unread)} as a maturity. Name it like 5Y or 6M, or give maturities=."
            )
        maturities = [tenor[1] for tenor in tenors if tenor is not None]
    years = np.atleast_1d(as_floats([] if maturities is None else maturities, "maturities"))
    if years.shape != array.shape[1:] or not ((years > 0) & (years <= LONGEST_MATURITY)).all():
        raise InputError(f"Give maturities= one time in years, up to 100, for each of the {array.shape[1]} columns.")
    if len(set(years)) < len(years):
        raise InputError(f"Two columns of {name} have the same maturity: {listing(map(tenor_name, years), 20)}.")
    curves = pd.DataFrame(array, None if frame is None else frame.index, pd.Index(years, name="maturity"))
    if (infinite := np.isinf(array).any(axis=1)).any():
        raise InputError(f"{name} is infinite on {calendars.name_dates(curves.index[infinite])}. Use NaN for no value.")
    if (empty := curves.isna().all()).any() and not allow_empty:
        raise InputError(f"{name} has no value at {listing(map(tenor_name, curves.columns[empty]))}. Leave it out.")
    return curves.sort_index(axis=1)


def unit_concerns(values: np.ndarray, name: str) -> list[JaxcreditWarning]:
    """Values, as decimals, that no market quotes."""
    typical = np.nanmedian(np.abs(values))
    if 5e-5 <= typical <= 0.5 or typical == 0:
        return []
    return [
        DataWarning(
            f"The typical {name} is {round(typical * 1e4, 4):,.10g} bp, which is implausible. Check the units: "
            "--units on the command line, and decimals (0.01 is 100 bp) in Python."
        )
    ]


def stale_concerns(curves: pd.DataFrame) -> list[JaxcreditWarning]:
    unchanged = curves.apply(lambda column: (column.dropna().diff() == 0).mean())
    if (stale := unchanged > 0.3).any():
        shares = listing(f"{tenor_name(maturity)} ({share:.0%})" for maturity, share in unchanged[stale].items())
        return [DataWarning(f"Quotes are stale, often the same as the one before, at {shares}. Noise is understated.")]
    return []
