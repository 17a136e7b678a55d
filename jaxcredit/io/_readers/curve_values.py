"""A curve's values as decimals, by date and maturity, from a wide table, a long one, or a table for each tenor.

    Wide                           Long

    date,1Y,5Y                     date,tenor,spread
    2021-03-01,26.4,59.3           2021-03-01,1Y,26.4
                                   2021-03-01,5Y,59.3

A table is taken as long if it has a column of tenors, and its header does not name several.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note, warn
from jaxcredit._base.tenors import split_tenor, tenor_name
from jaxcredit._curves.tables import UPFRONT, unit_concerns
from jaxcredit.io._dated.duplicates import one_row_a_date
from jaxcredit.io._dated.log import log_columns
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._options import flag
from jaxcredit.io._readers.curve_tables import CurveTables
from jaxcredit.io._readers.quote_kinds import are_prices
from jaxcredit.io._readers.tenor_columns import find_curve_columns, may_be_quotes
from jaxcredit.io._readers.tenor_labels import find_tenor_column, tenor_under
from jaxcredit.io._readers.units import DIVISORS, QuoteUnit, in_decimals

_MATURITIES_LISTED = 20  # all, in any usual curve

Maturities = Sequence[float | str]  # in years, or as labels such as "6M"


class CurveRequest(NamedTuple):
    """Which of a file's values the user wants. None leaves a choice to the file."""

    column: str | None = None
    units: QuoteUnit | None = None
    maturities: Maturities | None = None


class _ParsedCurve(NamedTuple):
    frame: pd.DataFrame  # decimals, by date and maturity
    columns: list[str]  # of the file, that they came from
    written_in: str  # their units there


def curve_values(
    source: CurveTables, request: CurveRequest, *, check_as: Literal["spread", "yield"] | None = None
) -> pd.DataFrame:
    """Decimals by date and maturity, both rising. `check_as` says what they should be plausible as."""
    if not source.maturities:
        return _from_table(source.first, request, check_as)
    table_by_maturity = dict(zip(source.maturities, source.tables, strict=True))
    files = listing(table.file for table in source.tables)
    frames = []
    for years in sorted(_kept_maturities(source.maturities, request.maturities, files)):
        frames.append(_from_table(table_by_maturity[years], request._replace(maturities=[years]), check_as))
    return pd.concat(frames, axis=1, sort=True)


def _from_table(table: DatedTable, request: CurveRequest, check_as: Literal["spread", "yield"] | None) -> pd.DataFrame:
    require_choice(request.units, "units", [None, *DIVISORS])
    tenor_column = find_tenor_column(table)
    curve = _parse_wide(table, request) if tenor_column is None else _parse_long(table, tenor_column, request)
    if check_as == "spread":
        _refuse_upfronts(table, curve.columns)

    frame = _without_empty_maturities(curve.frame, table.file).sort_index(axis=1).rename_axis(columns="maturity")
    log_columns(table, frame, curve.columns, curve.written_in)
    note(f"  maturities {listing(map(tenor_name, frame.columns), _MATURITIES_LISTED)}")

    if check_as == "spread" and curve.written_in == "percent" and are_prices(100 * frame, "percent"):
        warn(DataWarning(f"{table.file} may hold index prices. If so, give their --coupon, and --units price."))
    if check_as is not None:
        warn(*unit_concerns(frame.to_numpy(), check_as))
    return frame


def _parse_wide(table: DatedTable, request: CurveRequest) -> _ParsedCurve:
    names = find_curve_columns(table, request.column, warn_of_strays=request.maturities is None)
    if names is None:
        names = _single_series(table, request)
    kept = _kept_maturities(list(names), request.maturities, table.file)
    columns = {years: in_decimals(table, names[years], request.units) for years in kept}
    by_row = pd.DataFrame({years: column.values for years, column in columns.items()}, index=table.dates)
    units = {column.written_in for column in columns.values() if column.written_in}
    return _ParsedCurve(
        frame=one_row_a_date(table, by_row, used=list(names.values())),
        columns=[names[years] for years in kept],
        written_in=" and ".join(sorted(units)),
    )


def _single_series(table: DatedTable, request: CurveRequest) -> dict[float, str]:
    """Where no column names a maturity, the user must ask for exactly one. It is then that of the column of values."""
    maturities = request.maturities
    tenor = split_tenor(maturities[0]) if maturities is not None and len(maturities) == 1 else None
    if tenor is None:
        raise InputError(
            f"{table.file} has no column named for a maturity among {listing(table.names)}. Name them like 5Y or 60M, "
            "or give the file a column of tenors. For a single series, give its maturity: --maturities 5Y."
        )
    return {tenor.years: _find_value_column(table, request.column)}


def _parse_long(table: DatedTable, tenor_column: str, request: CurveRequest) -> _ParsedCurve:
    name = _find_value_column(table, request.column, tenor_column)
    row_years = _maturity_of_each_row(table, tenor_column)
    available = np.unique(row_years[~np.isnan(row_years)]).tolist()
    series_by_maturity = {}
    written_in = ""
    for years in _kept_maturities(available, request.maturities, table.file):
        rows = table.rows(row_years == years)
        values, written_in = in_decimals(rows, name, request.units)
        by_row = pd.DataFrame({name: values}, index=rows.dates)
        by_date = one_row_a_date(rows, by_row, scope=f" at {tenor_name(years)}", used=[tenor_column])
        series_by_maturity[years] = by_date[name]
    frame = pd.DataFrame(series_by_maturity).sort_index().rename_axis("date")
    return _ParsedCurve(frame=frame, columns=[tenor_column, name], written_in=written_in)


def _maturity_of_each_row(table: DatedTable, tenor_column: str) -> np.ndarray:
    """In years. A row whose tenor is no maturity, such as "Spot", gets NaN and a warning."""
    codes, labels = pd.factorize(table.text(tenor_column))
    tenors = [tenor_under(tenor_column, label) for label in labels]
    label_years = np.array([tenor.years if tenor else np.nan for tenor in tenors])
    row_years = label_years[codes]
    unread_lines = table.lines[np.isnan(row_years)]
    if len(unread_lines):
        warn(
            DataWarning(
                f"{table.file}: left out {plural(len(unread_lines), 'row')} whose tenor is not a maturity "
                f"({listing(map(repr, labels[np.isnan(label_years)]))}), from line {unread_lines[0]}."
            )
        )
    return row_years


def _find_value_column(table: DatedTable, column: str | None, tenor_column: str | None = None) -> str:
    if column is not None:
        return table.find(column)
    candidates = [name for name in table.numeric_columns if name != tenor_column and may_be_quotes(name)]
    if len(candidates) != 1:
        raise InputError(
            f"{table.file} has {plural(len(candidates), 'column')} of values: {listing(candidates)}. "
            f"Choose one with {flag(table.options, 'column')}."
        )
    return candidates[0]


def _kept_maturities(available: list[float], wanted: Maturities | None, file: str) -> list[float]:
    """The `wanted` maturities in years, each of which must be available. By default, all that are."""
    if wanted is None:
        return available
    kept = []
    absent = []
    for label in wanted:
        tenor = split_tenor(label)
        if tenor is None or tenor.years not in available:
            absent.append(label)
        elif tenor.years not in kept:
            kept.append(tenor.years)
    if absent:
        choices = listing(map(tenor_name, sorted(available)), _MATURITIES_LISTED)
        raise InputError(f"{file} has no maturity {listing(absent)}. It has {choices}.")
    return kept


def _refuse_upfronts(table: DatedTable, columns: list[str]) -> None:
    upfronts = [name for name in columns if UPFRONT.search(fold_name(name))]
    if upfronts:
        raise InputError(
            f"{table.file} holds points upfront ({listing(upfronts, 2)}), not spreads. For `jaxcredit cds`, give the "
            "coupon that they are quoted at: --coupon 100bp or --coupon 500bp. In Python, read them with upfronts=True."
        )


def _without_empty_maturities(frame: pd.DataFrame, file: str) -> pd.DataFrame:
    empty = frame.isna().all()
    if empty.all():
        raise InputError(f"{file} has no values on these dates. Change --from and --to.")
    if empty.any():
        warn(DataWarning(f"{file} has no value at {listing(map(tenor_name, frame.columns[empty]))}: left out."))
    return frame.loc[:, ~empty]
