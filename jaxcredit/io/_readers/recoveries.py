"""The reader for the recovery rates that vendors give beside CDS quotes."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._readers.curve_tables import load_curve_tables
from jaxcredit.io._readers.units import in_decimals


@document_options(ReadOptions)
def read_recoveries(
    path: Source | Sequence[PathLike], column: str | None = None, **options: Unpack[ReadOptions]
) -> pd.Series | None:
    """The recovery rate by date, from a file of CDS quotes, for the `recovery` option of `jc.cds`.

    Args:
        path: A text, Excel, OpenDocument or Parquet file; or a part from `split_file`. Where each tenor has a file or
            a sheet of its own, the first is read.
        column: The name of the column. By default, the one with "recovery" in its name. Its cells are written like
            0.4 or 40%, or like 40 under a header that says "%".
        **options: Any of the following.

    Returns:
        The share of the notional that is recovered, such as 0.4, indexed by `date` in rising order. Dates without one
        are left out. A date with several rows, as in a long file, gets their median, unless `duplicates` chooses one.
        None if no column is given and none is named for the recovery.

    Raises:
        InputError: If the file cannot be read, has several such columns, or has a recovery of 1 or more.
    """
    table = load_curve_tables(path, options, quiet=True).first  # `read_curves` logs the same file
    if column:
        names = [table.find(column)]
    else:
        names = [name for name in table.numeric_columns if "recovery" in fold_name(name)]
    if not names:
        return None
    if len(names) > 1:
        raise InputError(
            f"{table.file} has several recovery columns: {listing(names)}. Give --recovery a number or a name."
        )

    name = names[0]
    shares = in_decimals(table, name, units=None, default="decimal").values
    recoveries = pd.Series(shares, index=table.dates.rename("date")).dropna()
    if (recoveries >= 1).any():
        raise InputError(f"{table.file}: {name} reaches {recoveries.max():g}. Write 0.4 or 40%, or give --recovery.")
    note(f"  recovery by date from {name}, {recoveries.min():.0%} to {recoveries.max():.0%}")
    return recoveries.groupby(level=0).agg(options.get("duplicates") or "median")
