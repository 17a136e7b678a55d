"""A user's table of positions, checked."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcredit._base.checks import as_floats
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import note

PositionTable: TypeAlias = pd.DataFrame | Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]

MAX_POSITIONS = 100_000

_COLUMNS = ("name", "notional", "maturity", "coupon")


def as_positions(positions: PositionTable, names: Collection[Hashable]) -> pd.DataFrame:
    """The four columns, under the table's own index. Each name is one of `names`, and a par coupon is NaN."""
    try:
        table = pd.DataFrame(positions)
    except (TypeError, ValueError):
        raise InputError(
            f"positions must be a table with the columns {listing(_COLUMNS)}. To read a file, use jc.io.read_positions."
        ) from None
    if fold_name(table.index.name) == "name" and "name" not in map(fold_name, table.columns):
        table = table.reset_index()
    table = table.rename(columns=fold_name)
    missing = [column for column in _COLUMNS[:-1] if column not in table]
    if missing or table.columns.has_duplicates:
        raise InputError(f"positions needs one column each for {listing(_COLUMNS)}; it has {listing(table.columns)}.")
    if not 1 <= len(table) <= MAX_POSITIONS:
        raise InputError(f"A portfolio needs 1 to {MAX_POSITIONS:,} positions; this one has {len(table):,}.")
    unused = [column for column in table if column not in _COLUMNS]
    if unused:
        note(f"Columns of the positions that are not used: {listing(unused)}")
    if "coupon" not in table:
        note("The positions have no coupon, so each is taken at today's par spread")

    checked = pd.DataFrame(
        {
            "name": _known_names(table["name"], names),
            "notional": as_floats(table["notional"], "The positions' notionals"),
            "maturity": table["maturity"].to_numpy(object),
            "coupon": as_floats(table["coupon"], "The positions' coupons") if "coupon" in table else np.nan,
        },
        index=table.index.rename(table.index.name or "position"),
    )
    _require(checked, np.isfinite(checked["notional"]), "has no notional")
    _require(checked, checked["maturity"].notna(), "has no maturity")
    is_decimal = checked["coupon"].isna() | checked["coupon"].between(0, 1, inclusive="left")
    _require(checked, is_decimal, "needs its coupon as a decimal, such as 0.01 for 100 bp")
    return checked


def _known_names(given: pd.Series, names: Collection[Hashable]) -> list[Hashable]:
    """Letter case and spacing do not matter."""
    folded = set(map(fold_name, names))
    unknown = [name for name in given.unique() if fold_name(name) not in folded]
    if unknown:
        raise InputError(
            f"There are positions in {listing(map(repr, map(str, unknown)))}, but no quotes. Add the quotes, or remove "
            f"those positions. The names with quotes are {listing(names)}."
        )
    matches = {name: find_name(name, names, "name") for name in given.unique()}
    return [matches[name] for name in given]


def _require(positions: pd.DataFrame, holds: pd.Series, fault: str) -> None:
    if not holds.all():
        row = int(np.argmin(holds.to_numpy()))
        raise InputError(f"The position {positions.index[row]}, in {positions['name'].iloc[row]}, {fault}.")
