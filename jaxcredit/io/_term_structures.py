"""Readers for term structures: spreads, yields and CDS quotes, wide or long."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import Notes, note, warn
from jaxcredit._base.tenors import split_tenor, tenor_name
from jaxcredit._curves.tables import UPFRONT, unit_concerns
from jaxcredit.io import _quote_kinds
from jaxcredit.io._layout import SeveralTablesError, Source, lay_out
from jaxcredit.io._options import ReadOptions, flag
from jaxcredit.io._parse_numbers import UNIT_SIZES
from jaxcredit.io._table import Table, read_table
from jaxcredit.io._tenors import NO_DATA, tenor_column, tenor_under, wide_curve

_UNIT_WORDS = {"percent": re.compile(r"%|\b(per ?cent|pct)\b"), "bp": re.compile(r"(?<![a-z])(bps?|basis points)\b")}
_LEAST_FACTOR_IN_PERCENT = 30.0


def read_curves(
    path: Source | Sequence[Source],
    column: str | None = None,
    *,
    units: str | None = None,
    maturities: Sequence[float | str] | None = None,
    riskfree: PathLike | None = None,
    upfronts: bool = False,
    riskfree_column: str | None = None,
    riskfree_where: Mapping[str, Any] | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """A term structure as decimals, one row a date and one column a maturity in years.

    Args:
        path: A wide file with columns such as `5Y`, `60M` or `Spread5y`, or a long one with a column of tenors. It may
            have a sheet for each tenor, or be a list of files that are named for theirs.
        column: The column of values in a long file, or in a wide one a label or the shared part of the names.
        units: "bp", "percent" or "decimal". Needed unless the cells or the headers say. With `upfronts` it may be
            "price", for prices per 100, whose upfront is 100 less the price. Those near 100 are recognised.
        maturities: Those to keep; by default all. For a single series whose name has none, its maturity.
        riskfree: A file of risk-free yields, subtracted on the dates and maturities that both files have.
        upfronts: Whether the values are points upfront, for the `coupon` option of `jc.cds`. Columns named as
            upfronts are refused without it.
        riskfree_column: The `column` of the risk-free file, and `riskfree_where` is its `where`.
    """
    tables = tenors_apart(path, options)
    if upfronts:
        curves = _upfront_curves(tables, column, units, maturities)
    elif units == "price":
        raise InputError("Prices stand for upfronts, so they need their coupon: --coupon 500bp, or upfronts=True.")
    else:
        curves = joined_curves(tables, column, units, maturities, "spread")
    if riskfree is None:
        return curves
    second = tenors_apart(riskfree, options | {"second_file": "riskfree", "where": riskfree_where})
    files = (next(iter(each.values())).file for each in (tables, second))
    return _subtract(curves, yield_curves(second, riskfree_column, units), *files)


def tenors_apart(
    path: Source | Sequence[Source], options: ReadOptions, again: bool = False
) -> dict[float | None, Table]:
    """A table for each tenor where they have a file, a sheet or a table each; and otherwise one, under None."""
    if isinstance(path, list | tuple):
        titled = {Path(each).stem: each for each in path}
        if len(path) == 1:
            return tenors_apart(path[0], options, again)
        if len(titled) < len(path) or not (tenors := _one_curve(titled)):
            raise InputError(
                "The files of one curve must be named alike but for their tenors, such as acme-1Y.csv and acme-5Y.csv."
            )
        return {years: read_table(each, options, again=again) for years, each in zip(tenors, path, strict=True)}
    try:
        return {None: read_table(path, options, again=again)}  # type: ignore[arg-type]
    except SeveralTablesError as several:
        if all(map(str.isdigit, several.tables)) or not (tenors := _one_curve(several.tables)):
            raise
        parts = (
            lay_out(grid, f"{Path(str(path)).name}, {title}", options, False) for title, grid in several.tables.items()
        )
        return {years: read_table(part, options, again=again) for years, part in zip(tenors, parts, strict=True)}


def is_one_curve(paths: Sequence[PathLike]) -> bool:
    """Whether files are named alike but for their tenors, so that `read_curves` joins them."""
    return bool(_one_curve([Path(each).stem for each in paths]))


def _one_curve(titles: Iterable[str]) -> list[float]:
    """The tenors of titles that differ in nothing else; empty if they do."""
    found = [tenor for title in titles for tenor in [split_tenor(title)]]
    tenors = [tenor for tenor in found if tenor]
    alike = len(set(tenors)) == len(found) and len({stem for stem, _ in tenors}) == 1
    return [years for _, years in tenors] if alike else []


def yield_curves(tables: dict[float | None, Table], column: str | None, units: str | None) -> pd.DataFrame:
    """Yields as decimals, from a file that may hold discount factors instead."""
    file = next(iter(tables.values())).file
    written = _as_written(tables, column, None)
    scale = "percent" if written is not None and np.nanmedian(written) > _LEAST_FACTOR_IN_PERCENT else "decimal"
    factors = None if written is None else written * UNIT_SIZES[scale]
    if units != "factor":
        named = factors is not None and _quote_kinds.named_as_factors(_labels(tables, column))
        if factors is None or not (
            _quote_kinds.are_factors(factors) or (named and _quote_kinds.could_be_factors(factors))
        ):
            return joined_curves(tables, column, units, None, "yield")
        if not named:
            warn(
                DataWarning(
                    f"{file} holds discount factors, and is read so. If the values are yields after all, put their "
                    "unit in the headers, as in 5Y (%)."
                )
            )
    factors = joined_curves(tables, column, scale, None, "discount factor")
    if (factors <= 0).any(axis=None):
        raise InputError(
            f"{file}: a discount factor is not positive on {calendars.iso((factors <= 0).any(axis=1).idxmax())}."
        )
    note("  discount factors, converted to continuously compounded zero yields")
    return _quote_kinds.zero_yields(factors)


def _upfront_curves(
    tables: dict[float | None, Table], column: str | None, units: str | None, maturities: Sequence[float | str] | None
) -> pd.DataFrame:
    """Upfronts as shares of the notional, from a file that may hold prices per 100 instead."""
    if units != "price":
        named = any(UPFRONT.search(fold_name(label)) for label in _labels(tables, column))
        written = None if named else _as_written(tables, column, maturities)
        if written is None or not _quote_kinds.are_prices(written, units):
            return joined_curves(tables, column, units, maturities, "upfront")
        warn(
            DataWarning(
                f"{next(iter(tables.values())).file} holds prices, and is read so: the upfront is 100 less the price. "
                "Confirm that with --units price. If they are upfronts after all, put that word in the headers."
            )
        )
    prices = joined_curves(tables, column, "percent", maturities, "price")
    note("  prices per 100, converted to upfronts")
    return 1 - prices


def _as_written(
    tables: dict[float | None, Table], column: str | None, maturities: Sequence[float | str] | None
) -> pd.DataFrame | None:
    """A quiet first look at the numbers. None if the file states their unit, or has a fault that will be named."""
    with Notes(), suppress(InputError):
        written, in_percent = (
            joined_curves(tables, column, unit, maturities, "value") for unit in ("decimal", "percent")
        )
        return None if written.equals(in_percent) else written
    return None


def _labels(tables: dict[float | None, Table], column: str | None) -> list[str]:
    """What names the chosen values: the choice, or else the whole header."""
    return [column] if column else [label for table in tables.values() for label in table.header.labels.ravel()]


def joined_curves(
    tables: dict[float | None, Table],
    column: str | None,
    units: str | None,
    maturities: Sequence[float | str] | None,
    noun: str,
) -> pd.DataFrame:
    if None in tables:
        return _curves_of(tables[None], column, units, maturities, noun)
    wanted = _chosen([years for years in tables if years], maturities, listing(table.file for table in tables.values()))
    return pd.concat(
        [_curves_of(tables[years], column, units, [years], noun) for years in sorted(wanted)], axis=1, sort=True
    )


def _curves_of(
    table: Table, column: str | None, units: str | None, maturities: Sequence[float | str] | None, noun: str
) -> pd.DataFrame:
    require_choice(units, "units", [None, *UNIT_SIZES])
    tenors = tenor_column(table)
    frame, used, unit = (
        _long(table, tenors, column, units, maturities) if tenors else _wide(table, column, units, maturities)
    )
    if noun == "spread" and (named := [name for name in used if UPFRONT.search(fold_name(name))]):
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
    note(f"  maturities {listing(map(tenor_name, frame.columns), 20)}")
    if noun == "spread" and unit == "percent" and _quote_kinds.are_prices(100 * frame, unit):
        warn(DataWarning(f"{table.file} may hold index prices. If so, give their --coupon, and --units price."))
    if noun in ("spread", "yield"):
        warn(*unit_concerns(frame.to_numpy(), noun))
    return frame


def in_decimals(table: Table, name: str, units: str | None, otherwise: str | None = None) -> tuple[np.ndarray, str]:
    """A column as decimals, and its unit. A unit written in a cell or the header must agree with the stated one."""
    values, written = table.numbers(name)
    header = next(filter(None, map(_unit_in, [name, *table.labels(name)])), None)
    for label in (other for other in table.names if fold_name(other) in ("unit", "units")):
        codes, texts = pd.factorize(table.text(label))
        written = np.where(written == "", np.array([_unit_in(text) or "" for text in texts])[codes], written)
    bare = (written == "") & np.isfinite(values) & (values != 0)
    if header and units and header != units and bare.any():
        raise InputError(f"{table.file}: the column {name!r} says it is in {header}, but --units says {units}.")
    default = header or units or otherwise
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
    return next((unit for unit, pattern in _UNIT_WORDS.items() if pattern.search(fold_name(text))), None)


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
    names = wide_curve(table, column, maturities is None) or _single_series(table, column, maturities)
    read = {years: in_decimals(table, names[years], units) for years in _chosen(list(names), maturities, table.file)}
    frame, used = (
        pd.DataFrame({years: values for years, (values, _) in read.items()}, table.dates),
        [names[years] for years in read],
    )
    return (
        table.one_row_a_date(frame, used=list(names.values())),
        used,
        " and ".join(sorted({unit for _, unit in read.values() if unit})),
    )


def _single_series(table: Table, column: str | None, maturities: Sequence[float | str] | None) -> dict[float, str]:
    if maturities is None or len(maturities) != 1 or not (tenor := split_tenor(maturities[0])):
        raise InputError(
            f"{table.file} has no column named for a maturity among {listing(table.names)}. Name them like 5Y or 60M, "
            "or give the file a column of tenors. For a single series, give its maturity: --maturities 5Y."
        )
    return {tenor[1]: _value_column(table, column, "")}


def _value_column(table: Table, column: str | None, tenors: str) -> str:
    candidates = [name for name in table.numeric_columns if name != tenors and not NO_DATA.search(fold_name(name))]
    if column is None and len(candidates) != 1:
        raise InputError(
            f"{table.file} has {plural(len(candidates), 'column')} of values: {listing(candidates)}. "
            f"Choose one with {flag(table.options, 'column')}."
        )
    return candidates[0] if column is None else table.find(column)


def _long(
    table: Table, key: str, column: str | None, units: str | None, maturities: Sequence[float | str] | None
) -> tuple[pd.DataFrame, list[str], str]:
    name = _value_column(table, column, key)
    labels = pd.Series(table.text(key))
    tenors = {label: tenor_under(key, label) for label in labels.unique()}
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
        columns[maturity] = rows.one_row_a_date(
            pd.DataFrame(values, rows.dates), f" at {tenor_name(maturity)}", [name, key]
        )[0]
    return pd.DataFrame(columns).sort_index().rename_axis("date"), [key, name], unit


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
    note(f"Spreads are {file} less {other}, on {plural(len(dates), 'date')}")
    return yields.loc[dates, maturities] - riskfree.loc[dates, maturities]
