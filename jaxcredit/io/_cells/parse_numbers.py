"""One cell as a number, as people write it: with a decimal comma, thousands marks, a currency or a unit.

A cell such as 1,234 has two meanings, and `parse_number` returns both. Stage 3 chooses one for the whole file.
"""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from jaxcredit.io._cells.grid import Cell
from jaxcredit.io._options import DecimalMark

WrittenUnit = Literal["", "percent", "bp"]

_MISSING_MARKERS = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "missing"}
    | {"na", "n/a", "n.a.", "n.a", "nd", "n.d."}  # not available, no data
    | {"nan", "nat", "null", "none", "<na>", "\\n"}  # from programs and databases
    | {"#n/a", "#na", "#n/a n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}  # spreadsheets
    | {":", "…", "/", "x", "[x]", "[c]", "[z]", "[u]", "n.v.", "k.a."}  # statistical offices
)
_UNIT_SIGNS: dict[str, WrittenUnit] = {"": "", "%": "percent", "bp": "bp", "bps": "bp"}

# For `str.translate`: typeset minus signs, spaces and apostrophes, and the full-width forms of East Asian text.
_FULL_WIDTH_OFFSET = 0xFEE0  # from a printable ASCII character to its full-width form
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TO_ASCII |= {code + _FULL_WIDTH_OFFSET: chr(code) for code in range(ord("!"), ord("~") + 1)}

_NUMBER = re.compile(
    r"""
    (?P<bracket>\()?\s*                          # (1.5) is an accountant's −1.5
    (?P<sign>[-+]?)\s*
    [$€£¥]?\s*(?P<inner_sign>-?)                 # $-1.5
    (?P<digits>[\d.,](?:[\d.,' ]*\d)?[.,]?)      # with any marks among them, which are checked later
    (?P<exponent>e[-+]?\d+)?
    (?P<trailing_sign>-?)\s*                     # 1.5-
    (?P<unit>%|bps?|)\s*
    [$€£¥]?
    (?(bracket)\))
    """,
    re.ASCII | re.VERBOSE,
)
# Thousands come in groups of three, after the other mark, an apostrophe or a space.
_DIGITS_WITH_POINT = re.compile(r"(?:\d+|[1-9]\d{0,2}(?:[,' ]\d{3})+)(?:\.\d*)?|\.\d+")  # 1234.5, 1,234.5, .5
_DIGITS_WITH_COMMA = re.compile(r"(?:\d+|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,\d*)?|,\d+")  # 1234,5, 1.234,5, ,5
_POINT_TO_PYTHON = str.maketrans("", "", ",' ")
_COMMA_TO_PYTHON = str.maketrans(",", ".", ".' ")


class ParsedNumber(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where the cell rules that mark out.

    1,234 gives 1234 and 1.234, while 1,5 gives None and 1.5. The values are as written, so 1.25% gives 1.25.
    """

    point: float | None
    comma: float | None
    unit: WrittenUnit = ""

    def value(self, mark: DecimalMark) -> float | None:
        return self.point if mark == "point" else self.comma


def is_missing(cell: Cell) -> bool:
    """Whether a cell is blank or a usual marker. Bloomberg adds a reason to its own: "#N/A Invalid Security"."""
    return isinstance(cell, str) and (cell.lower() in _MISSING_MARKERS or cell.upper().startswith("#N/A "))


def is_number(cell: Cell) -> bool:
    return parse_number(cell) is not None


def has_number(cells: Iterable[Cell]) -> bool:
    return any(map(is_number, cells))


def parse_number(cell: Cell) -> ParsedNumber | None:
    """What a cell could mean as a finite number, or None if it is none."""
    if isinstance(cell, float):
        return ParsedNumber(cell, cell) if np.isfinite(cell) else None
    text = cell.translate(_TO_ASCII).lower().removeprefix("'")  # a spreadsheet marks text by an apostrophe
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None
    digits = match["digits"]
    point = _value(match, digits.translate(_POINT_TO_PYTHON)) if _DIGITS_WITH_POINT.fullmatch(digits) else None
    comma = _value(match, digits.translate(_COMMA_TO_PYTHON)) if _DIGITS_WITH_COMMA.fullmatch(digits) else None
    if point is None and comma is None:
        return None
    return ParsedNumber(point, comma, _UNIT_SIGNS[match["unit"]])


def _value(match: re.Match[str], plain_digits: str) -> float | None:
    """The digits with the cell's exponent and sign; None if that overflows."""
    size = float(plain_digits + (match["exponent"] or ""))
    if not np.isfinite(size):
        return None
    negative = match["bracket"] or "-" in (match["sign"], match["inner_sign"], match["trailing_sign"])
    return -size if negative else size
