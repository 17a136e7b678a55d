"""Numbers as people write them: decimal commas, thousands marks, units and markers for missing values."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "na", "n/a", "n.a.", "n.a", "nan", "nat", "nd", "n.d.", "null", "none"}
    | {"<na>", "#n/a", "#na", "#n/a n/a", "#nv", "\\n", "missing"}
    | {"#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
    | {":", "…", "/", "x", "[x]", "[c]", "[z]", "[u]", "n.v.", "k.a."}  # statistical offices' marks
)
_NUMBER = re.compile(
    r"(?P<open>\()?\s*(?P<sign>[-+]?)\s*[$€£¥]?\s*(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*\d)?[.,]?)(?P<power>e[-+]?\d+)?"
    r"(?P<trailing>-?)\s*(?P<unit>%|bps?|)\s*[$€£¥]?(?(open)\))",
    re.ASCII,
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_FORMS = {
    mark: re.compile(rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+")
    for mark, other in (".,", ",.")
}

DASHES = ("-", "–", "—")
UNIT_SIZES = {"decimal": 1.0, "percent": 1e-2, "bp": 1e-4}


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where that reading is impossible."""

    point: float | None
    comma: float | None
    unit: str | None = None


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.lower() in _MISSING or cell.upper().startswith("#N/A "))


def parse(cell: Any) -> Number | None:
    """None if the cell is no finite number."""
    if isinstance(cell, float):
        return Number(cell, cell) if np.isfinite(cell) else None
    match = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY).lower().removeprefix("'"))
    if match is None:
        return None
    sign = -1.0 if match["open"] or "-" in match["sign"] + match["inner"] + match["trailing"] else 1.0

    def value(mark: str) -> float | None:
        if not _FORMS[mark].fullmatch(match["digits"]):
            return None
        number = float(re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".") + (match["power"] or ""))
        return sign * number if np.isfinite(number) else None

    point, comma = value("."), value(",")
    unit = {"": None, "%": "percent"}.get(match["unit"], "bp")
    return None if point is None and comma is None else Number(point, comma, unit)


def decimal_mark(cells: Iterable[Any], separator: str | None) -> str | None:
    """ "point" or "comma", by the cells that can be read only one way; None if that leaves a cell in doubt."""
    votes, doubtful = {"point": 0, "comma": 0}, []
    for cell in cells:
        number = parse(cell)
        if number is not None and (number.point is None or number.comma is None):
            votes["comma" if number.point is None else "point"] += 1
        elif number is not None and number.point != number.comma:
            doubtful.append(cell)
    if any(votes.values()):
        return "comma" if votes["comma"] > votes["point"] else "point"
    # With no sign of a continental file, 1.234 means what it says.
    return "point" if not doubtful or (separator != ";" and not any("," in cell for cell in doubtful)) else None
