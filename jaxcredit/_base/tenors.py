"""Lengths of time in labels such as 5Y or 60M.

They are here, and not in `_curves`, because a `Backtest` of any family takes a maturity in this form.
"""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.names import fold_name

LONGEST_MATURITY = 100.0  # years. A larger number in a header is a calendar year or a code
_BENCHMARK = 5.0  # years: the most traded maturity
_TENOR = re.compile(
    r"""
    (?<![\d.,]) (?P<number> \d+ (?:[.,]\d+)? )  # all of a number, with a decimal point or comma
    [ _-]*
    (?P<unit> y(?:ea)?rs? | y | m(?:on)?ths? | mos? | m | w(?:ee)?ks? | w | 年 )
    (?![a-z])  # so that the "m" of "5 march" is no unit
    """,
    re.VERBOSE,
)
_WORD = re.compile(r"[^\W_]+|%")
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_ENDS_IN_OTHER_TENOR = re.compile(r"\d\s*[-_/x]\s*$")  # as "10-" does in "10-2Y", which is a slope
_PER_YEAR = {"y": 1, "m": 12, "w": 52, "年": 1}  # by the unit's first letter


class Tenor(NamedTuple):
    """A label, split in two."""

    rest: str  # the label's other words, in lower case
    years: float


def split_tenor(label: Any) -> Tenor | None:
    """The one maturity that a label names: "Spread5y" gives ("spread", 5). None for "bid", and for "7Y_5Y"."""
    if isinstance(label, Real):
        return _if_in_range(Tenor("", float(label)))
    text = fold_name(label)
    if _PLAIN_NUMBER.fullmatch(text):
        return split_tenor(float(text.replace(",", ".")))
    matches = list(_TENOR.finditer(text))
    if len(matches) != 1 or _ENDS_IN_OTHER_TENOR.search(text[: matches[0].start()]):
        return None
    number = float(matches[0]["number"].replace(",", "."))
    unit = matches[0]["unit"]
    years = number / _PER_YEAR[unit[0]]
    other_words = _WORD.findall(_TENOR.sub(" ", text))
    return _if_in_range(Tenor(" ".join(other_words), years))


def _if_in_range(tenor: Tenor) -> Tenor | None:
    return tenor if 0 < tenor.years <= LONGEST_MATURITY else None


def tenor_name(years: float) -> str:
    """The usual label: "6M" for whole months under a year, and otherwise "5Y"."""
    months = round(years * 12, 6)  # so that 1/12 of a year, as a float, is a whole month
    return f"{months:g}M" if years < 1 and months.is_integer() else f"{years:g}Y"


def benchmark_maturity(curves: pd.DataFrame) -> float:
    """Of the maturities that have a quote, the nearest to five years."""
    quoted = curves.columns[curves.notna().any()]
    return float(quoted[np.argmin(abs(quoted - _BENCHMARK))])
