"""Readers for term structures: spreads, yields and CDS quotes, wide or long."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.curves import UPFRONT, split_tenor, tenor_name, unit_concerns
from jaxcredit._base.errors import DataWarning, InputError, listing, plural, warn
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import find_name, plain
from jaxcredit.io._parse_numbers import UNIT_SIZES, is_missing
from jaxcredit.io._table import ReadOptions, Table, log, read_table

_TENOR_HEADER = re.compile(r"tenor|maturity|term\b")
_UNIT_WORDS = {"percent": re.compile(r"%|\b(per ?cent|pct)\b"), "bp": re.compile(r"(?<![a-z])(bps?|basis points)\b")}
_TENOR_UNITS = {"month": 12, "week": 52, "day": 365}
_NO_DATA = re.compile(r"rating|recovery")


def read_curves(
    path: PathLike,
    column: str | None = None,
    *,
    units: str | None = None,
    maturities: Sequence[float | str] | None = None,
    riskfree: PathLike | None = None,
    upfronts: bool = False,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """A term structure as decimals, one row a date and one column a maturity in years.

    Args:
        path: A wide file with columns such as `5Y`, `60M` or `Spread5y`, or a long one with a column of tenors.
        column: The column of values in a long file, or the shared part of the names in a wide one.
        units: "bp", "percent" or "decimal". Needed unless the cells or the headers say.
        maturities: Those to keep; by default all.
        riskfree: A file of risk-free yields, subtracted on the dates and maturities that both files have.
        upfronts: Whether the values are points upfront, for the `coupon` option of `jc.cds`. Columns named as
            upfronts are refused without it.
    """
    table = read_table(path, options)
    curves = curves_of(table, column, units, maturities, "upfront" if upfronts else "spread")
    if riskfree is None:
        return curves
    second = read_table(riskfree, options | {"second_file": True})
    return _subtract(curves, curves_of(second, None, units, None, noun="yield"), table.file, second.file)


def curves_of(
    table: Table, column: str | None, units: str | None, maturities: Sequence[float | str] | None, noun: str = "spread"
) -> pd.DataFrame:
    require_choice(units, "units", [None, *UNIT_SIZES])
    tenors = _tenor_column(table)
    frame, used, unit = (
        _long(table, tenors, column, units, maturities) if tenors else _wide(table, column, units, maturities)
    )
    if noun == "spread" and (named := [name for name in used if UPFRONT.search(plain(name))]):
        raise InputError(
            f"{table.file} holds points upfront ({listing(named, 2)}), not spreads. For `jaxcredit cds`, give the "
            "coupon that they are quoted at: --coupon 100bp or --coupon 500bp. In Python, read them with upfronts=True."
        )
    if (empty := frame.isna().all()).all():
        raise InputError(f"{table.file} has no values on these dates. Change --from and --to.")
    if empty.any():
        warn(DataWarning(f"{table.file} has no value at {listing(map(tenor_name, frame.columns[empty]))}: left out."))
    frame = frame.loc[:, ~empty].sort_index(axis=1).rename_axis(columns="maturity")
    table.report(frame, used, unit)
    log.info(f"  maturities {listing(map(tenor_name, frame.columns), 20)}")
    if noun != "upfront":
        warn(*unit_concerns(frame.to_numpy(), noun))
    return frame


def in_decimals(table: Table, name: str, units: str | None, otherwise: str | None = None) -> tuple[np.ndarray, str]:
    """A column as decimals, and its unit. A unit written in a cell or the header must agree with the stated one."""
    values, written = table.numbers(name)
    header = _unit_in(name) or _unit_in(table.captions[name])
    for label in (other for other in table.names if plain(other) in ("unit", "units")):
        codes, texts = pd.factorize(table.text(label))
        written = np.where(written == "", np.array([_unit_in(text) or "" for text in texts])[codes], written)
    if header and units and header != units:
        raise InputError(f"{table.file}: the column {name!r} says it is in {header}, but --units says {units}.")
    bare, default = (written == "") & np.isfinite(values) & (values != 0), header or units or otherwise
    if bare.any() and default is None:
        row = int(np.argmax(bare))
        raise InputError(
            f"{table.file}, line {table.lines[row]}, column {name}: {values[row]:g} has no unit. "
            "Say which with --units bp, --units percent or --units decimal."
        )
    sizes = np.select(
        [written == unit for unit in UNIT_SIZES], list(UNIT_SIZES.values()), UNIT_SIZES[default or "decimal"]
    )
    found = sorted({*np.unique(written[written != ""]).tolist(), *([default] if default and bare.any() else [])})
    # Dividing by a whole number gives 125 bp and 1.25% the same double as 0.0125.
    return values / np.round(1 / sizes), " and ".join(found)


def _unit_in(text: str) -> str | None:
    return next((unit for unit, pattern in _UNIT_WORDS.items() if pattern.search(plain(text))), None)


def _chosen(found: Sequence[float], maturities: Sequence[float | str] | None, file: str) -> list[float]:
    if maturities is None:
        return list(found)
    tenors = [split_tenor(each) for each in maturities]
    if absent := [each for each, tenor in zip(maturities, tenors, strict=True) if not tenor or tenor[1] not in found]:
        raise InputError(
            f"{file} has no maturity {listing(absent)}. It has {listing(map(tenor_name, sorted(found)), 20)}."
        )
    return list(dict.fromkeys(tenor[1] for tenor in tenors if tenor))


def _wide(
    table: Table, column: str | None, units: str | None, maturities: Sequence[float | str] | None
) -> tuple[pd.DataFrame, list[str], str]:
    groups: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for name in table.names:
        if tenor := split_tenor(name):
            groups[tenor[0]].append((tenor[1], name))
    for name in table.numeric_columns:  # beside DGS6MO, DGS10 counts years
        if (bare := re.fullmatch(r"([a-z]+)[ _]?(\d\d?)", plain(name))) and bare[1] in groups:
            groups[bare[1]].append((float(bare[2]), name))
    stems = [s for s, found in groups.items() if any(name in table.numeric_columns for _, name in found)]
    stems = [stem for stem in stems if not _NO_DATA.search(stem)]
    if column is None:  # a lone CompositeDepth5y beside a whole curve is no rival to it
        stems = [stem for stem in stems if len(groups[stem]) > 1] or stems
    if not stems:
        raise InputError(
            f"{table.file} has no column named for a maturity among {listing(table.names)}. Name them like 5Y or 60M, "
            "or give the file a column of tenors."
        )
    if column is None and len(stems) > 1:
        examples = listing(f"{stem!r} ({groups[stem][0][1]})" for stem in stems)
        raise InputError(f"{table.file} has several sets of maturities: {examples}. Choose one with --column.")
    members = groups[stems[0] if column is None else find_name(column, stems, "set of maturities")]
    names = dict(members)
    if len(names) < len(members):
        raise InputError(f"{table.file} has two columns for one maturity among {listing(n for _, n in members)}.")
    if maturities is None and (strays := _strays(table, groups, names)):
        warn(DataWarning(f"{table.file}: left out {listing(strays)}. If a maturity, name it like {members[0][1]}."))
    read = {years: in_decimals(table, names[years], units) for years in _chosen(list(names), maturities, table.file)}
    frame = table.one_row_a_date(pd.DataFrame({years: values for years, (values, _) in read.items()}, table.dates))
    return frame, [names[years] for years in read], " and ".join(sorted({unit for _, unit in read.values() if unit}))


def _strays(table: Table, groups: dict[str, list[tuple[float, str]]], curve: dict[float, str]) -> list[str]:
    """Columns that seem to hold a maturity which the curve lacks."""
    lone = [each[0] for stem, each in groups.items() if len(each) == 1 and not _NO_DATA.search(stem)]
    named = {name for years, name in lone if years not in curve}
    return [
        name
        for name in table.numeric_columns
        if name in named or (re.fullmatch(r"\d+ ?[a-z]+", plain(name)) and not split_tenor(name))
    ]


def _tenor_column(table: Table) -> str | None:
    """The column of tenors, if the table is long."""
    found = []
    for name, cells in zip(table.names, table.sample.T, strict=True):
        labels = {cell for cell in cells if not is_missing(cell)}
        tenors = [_tenor_under(name, label) for label in labels]
        named = _TENOR_HEADER.search(plain(name))
        if labels and np.mean([t is not None for t in tenors]) > 0.5 and (named or name not in table.numeric_columns):
            found.append((not named, any(tenor and tenor[0] for tenor in tenors), name))
    wide = sum(split_tenor(name) is not None for name in table.numeric_columns) > 1
    return min(found)[2] if found and not wide else None


def _tenor_under(header: str, label: str | float) -> tuple[str, float] | None:
    """A bare number counts years, unless its header names another unit."""
    in_a_year = next((count for word, count in _TENOR_UNITS.items() if word in plain(header)), 1)
    return split_tenor(float(label) / in_a_year if re.fullmatch(r"\d+(\.\d+)?", str(label)) else label)


def _long(
    table: Table, tenor_column: str, column: str | None, units: str | None, maturities: Sequence[float | str] | None
) -> tuple[pd.DataFrame, list[str], str]:
    candidates = [name for name in table.numeric_columns if name != tenor_column and not _NO_DATA.search(plain(name))]
    if column is None and len(candidates) != 1:
        raise InputError(
            f"{table.file} has {plural(len(candidates), 'column')} of values: {listing(candidates)}. "
            "Choose one with --column."
        )
    name = candidates[0] if column is None else table.find(column)
    labels = pd.Series(table.text(tenor_column))
    tenors = {label: _tenor_under(tenor_column, label) for label in labels.unique()}
    years = labels.map({label: tenor[1] if tenor else np.nan for label, tenor in tenors.items()}).to_numpy(float)
    if np.isnan(years).any():
        unread = np.isnan(years)
        warn(
            DataWarning(
                f"{table.file}: left out {plural(int(unread.sum()), 'row')} whose tenor is not a maturity "
                f"({listing(map(repr, labels[unread].unique()))}), from line {table.lines[unread][0]}."
            )
        )
    columns, unit = {}, ""
    for maturity in _chosen(np.unique(years[~np.isnan(years)]).tolist(), maturities, table.file):
        rows = table.rows(years == maturity)
        values, unit = in_decimals(rows, name, units)
        columns[maturity] = rows.one_row_a_date(pd.DataFrame(values, rows.dates), f" at {tenor_name(maturity)}")[0]
    return pd.DataFrame(columns).sort_index().rename_axis("date"), [tenor_column, name], unit


def _subtract(yields: pd.DataFrame, riskfree: pd.DataFrame, file: str, other: str) -> pd.DataFrame:
    code = calendars.frequency(yields.index)
    if code and code == calendars.frequency(
        riskfree.index
    ):  # one file may date a month by its first day, one by its last
        by_period = riskfree.set_axis(calendars.periods(riskfree.index, code))
        riskfree = by_period.reindex(calendars.periods(yields.index, code)).set_axis(yields.index).dropna(how="all")
    dates, maturities = yields.index.intersection(riskfree.index), yields.columns.intersection(riskfree.columns)
    if dates.empty or maturities.empty:
        raise InputError(f"{file} and {other} have no {'date' if dates.empty else 'maturity'} in common.")
    if len(lost := yields.index.difference(dates)):
        warn(DataWarning(f"{other} has no yields on {calendars.name_dates(lost)}; those dates are left out."))
    if len(lost := yields.columns.difference(maturities)):
        warn(DataWarning(f"{other} has no yields at {listing(map(tenor_name, lost))}; left out."))
    log.info(f"Spreads are {file} less {other}, on {plural(len(dates), 'date')}")
    return yields.loc[dates, maturities] - riskfree.loc[dates, maturities]
