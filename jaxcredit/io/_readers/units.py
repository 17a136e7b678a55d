"""A column of spreads, yields or rates as decimals. Its unit is never guessed from the size of the numbers.

A cell's unit is the first of these that exists:

1. The one in the cell, as in 125bp or 1.25%.
2. The one in the same row of a column called "unit" or "units".
3. The one in the column's header, as in "5Y (bp)", or else in the argument `units`. Those two must agree.
"""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.names import fold_name
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._dated.values import parse_column

QuoteUnit = Literal["decimal", "percent", "bp"]

# To divide by. That gives 125 bp and 1.25% the same double as 0.0125, which multiplying by 0.0001 would not always do.
DIVISORS: dict[QuoteUnit, float] = {"decimal": 1.0, "percent": 100.0, "bp": 10_000.0}

_UNIT_PATTERNS: dict[QuoteUnit, re.Pattern[str]] = {
    "percent": re.compile(r"%|\b(per ?cent|pct)\b"),  # "5y (%)", "per cent"
    "bp": re.compile(r"(?<![a-z])(bps?|basis points)\b"),  # "spread_bp", but not "gbp"
}


class DecimalColumn(NamedTuple):
    values: np.ndarray  # 0.01 is 100 bp. NaN where missing
    written_in: str  # for the log: "bp", or "bp and percent"


def in_decimals(
    table: DatedTable, name: str, units: QuoteUnit | None, *, default: QuoteUnit | None = None
) -> DecimalColumn:
    """`units` is the user's statement. `default` applies where nothing states a unit; without it, that is an error."""
    values, cell_units = parse_column(table, name)
    cell_units = _with_unit_columns(table, cell_units)
    needs_unit = (cell_units == "") & np.isfinite(values) & (values != 0)
    header_unit = _unit_in_header(table, name)
    column_unit = header_unit or units or default

    units_used = set(np.unique(cell_units[cell_units != ""]).tolist())
    if needs_unit.any():
        if header_unit and units and header_unit != units:
            raise InputError(
                f"{table.file}: the column {name!r} says it is in {header_unit}, but --units says {units}."
            )
        if column_unit is None:
            row = int(np.argmax(needs_unit))
            raise InputError(
                f"{table.file}, line {table.lines[row]}, column {name}: {values[row]:g} has no unit. "
                "Say which with --units bp, --units percent or --units decimal."
            )
        units_used.add(column_unit)

    divisors = np.full(len(values), DIVISORS[column_unit or "decimal"])
    for unit, divisor in DIVISORS.items():
        divisors[cell_units == unit] = divisor
    return DecimalColumn(values / divisors, " and ".join(sorted(units_used)))


def _with_unit_columns(table: DatedTable, cell_units: np.ndarray) -> np.ndarray:
    """Each cell's own unit, or else the one that a column of units gives its row."""
    for name in table.names:
        if fold_name(name) in ("unit", "units"):
            codes, texts = pd.factorize(table.text(name))
            row_units = np.array([unit_in(text) or "" for text in texts])[codes]
            cell_units = np.where(cell_units == "", row_units, cell_units)
    return cell_units


def _unit_in_header(table: DatedTable, name: str) -> QuoteUnit | None:
    for label in [name, *table.labels(name)]:
        if unit := unit_in(label):
            return unit
    return None


def unit_in(text: str) -> QuoteUnit | None:
    return next((unit for unit, pattern in _UNIT_PATTERNS.items() if pattern.search(fold_name(text))), None)
