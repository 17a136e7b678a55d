"""The reader for term structures: credit spreads, CDS quotes, or yields less risk-free yields."""

from collections.abc import Sequence
from typing import Literal, Unpack

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import DataWarning, InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.notes import note, warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions, Where
from jaxcredit.io._readers.conversions import upfront_curves, yield_curves
from jaxcredit.io._readers.curve_tables import load_curve_tables
from jaxcredit.io._readers.curve_values import CurveRequest, Maturities, curve_values
from jaxcredit.io._readers.units import QuoteUnit


@document_options(ReadOptions)
def read_curves(
    path: Source | Sequence[PathLike],
    column: str | None = None,
    *,
    units: QuoteUnit | Literal["price"] | None = None,
    maturities: Maturities | None = None,
    riskfree: PathLike | None = None,
    upfronts: bool = False,
    riskfree_column: str | None = None,
    riskfree_where: Where | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """A term structure of spreads or upfronts by date, for `jc.spreads` and `jc.cds`.

    Args:
        path: A text, Excel, OpenDocument or Parquet file; or a part from `split_file`. A wide file has columns such as
            5Y, 60M or Spread5y. A long one has a column of tenors and a column of values. A workbook may have a sheet
            for each tenor. Or give a list of files that are named for theirs, such as acme-1Y.csv and acme-5Y.csv.
        column: Which values to take, where there is a choice. In a long file it is the name of their column. In a
            wide one it is what their names share, such as "Bid" for Bid1Y and Bid5Y, or a label in the header.
        units: "bp", "percent" or "decimal". Needed unless the cells or the headers say. With `upfronts` it may be
            "price", for prices per 100, whose upfront is 100 less the price. Prices near 100 are recognised without it.
        maturities: Those to keep, in years or as labels: `[1, 5]` or `["6M", "5Y"]`. By default, all. For a single
            series whose name has no tenor, give a list of its one maturity.
        riskfree: A second file, of risk-free yields to subtract. `units` applies to it too. Only the dates and
            maturities that both files have are kept.
        upfronts: Whether the values are points upfront, for the `coupon` option of `jc.cds`. Without it, columns
            that are named as upfronts are refused.
        riskfree_column: Which values to take from the risk-free file, where there is a choice.
        riskfree_where: The part of the risk-free file to read, such as `{"country": "DE"}`.
        **options: Any of the following.

    Returns:
        A table indexed by `date`, with a column for each `maturity` in years, both in rising order. The values are
        decimals, so 0.01 is a spread of 100 bp, or an upfront of 1% of the notional. A missing value is NaN.

    Raises:
        InputError: If a file cannot be read, can be read in two ways, or has values whose unit nothing states. The
            message names the option to give.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> lines = ["Date,Spread6m,Spread5y,Rating5y", "15-Mar-24,41,NA,BBB", "14-Mar-24,40,125,BBB"]
        >>> _ = Path("quotes.csv").write_text("\\n".join(lines))
        >>> jc.io.read_curves("quotes.csv", units="bp")
        maturity       0.5     5.0
        date
        2024-03-14  0.0040  0.0125
        2024-03-15  0.0041     NaN
    """
    source = load_curve_tables(path, options)
    if upfronts:
        curves = upfront_curves(source, column, units, maturities)
    elif units == "price":
        raise InputError("Prices stand for upfronts, so they need their coupon: --coupon 500bp, or upfronts=True.")
    else:
        curves = curve_values(source, CurveRequest(column, units, maturities), check_as="spread")
    if riskfree is None:
        return curves

    riskfree_source = load_curve_tables(riskfree, options | {"second_file": "riskfree", "where": riskfree_where})
    riskfree_yields = yield_curves(riskfree_source, riskfree_column, units)  # type: ignore[arg-type]  # refuses "price"
    return _subtract(curves, riskfree_yields, source.first.file, riskfree_source.first.file)


def _subtract(yields: pd.DataFrame, riskfree: pd.DataFrame, file: str, riskfree_file: str) -> pd.DataFrame:
    riskfree = _dated_alike(riskfree, yields.index)
    dates = yields.index.intersection(riskfree.index)
    maturities = yields.columns.intersection(riskfree.columns)
    if dates.empty or maturities.empty:
        raise InputError(f"{file} and {riskfree_file} have no {'date' if dates.empty else 'maturity'} in common.")

    lost_dates = yields.index.difference(dates)
    if len(lost_dates):
        warn(
            DataWarning(
                f"{riskfree_file} has no yields on {calendars.name_dates(lost_dates)}; those dates are left out."
            )
        )
    lost_maturities = yields.columns.difference(maturities)
    if len(lost_maturities):
        warn(DataWarning(f"{riskfree_file} has no yields at {listing(map(tenor_name, lost_maturities))}; left out."))
    note(f"Spreads are {file} less {riskfree_file}, on {plural(len(dates), 'date')}")
    return yields.loc[dates, maturities] - riskfree.loc[dates, maturities]


def _dated_alike(riskfree: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Files of one frequency are matched by period: one may date a month by its first day, and one by its last."""
    code = calendars.frequency(dates)
    if code is None or code != calendars.frequency(riskfree.index):
        return riskfree
    by_period = riskfree.set_axis(calendars.periods(riskfree.index, code))
    return by_period.reindex(calendars.periods(dates, code)).set_axis(dates).dropna(how="all")
