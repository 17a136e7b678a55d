"""The reader for plain columns of numbers."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError
from jaxcredit.io._dated.duplicates import one_row_a_date
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.log import log_columns
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._dated.values import values_as_written
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions


@document_options(ReadOptions)
def read_columns(
    path: Source, columns: str | Sequence[str] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Columns of numbers by date, such as covariates, exposures or short rates.

    Args:
        path: A text, Excel, OpenDocument or Parquet file with one row a date; or a part from `split_file`.
        columns: The name of a column, or a list of names, in any letter case. A label that several columns share in a
            header of several rows gives them all. By default, every column of numbers.
        **options: Any of the following.

    Returns:
        A table indexed by `date` in rising order, with the columns under the file's names, and NaN where a value is
        missing. No unit is applied: a cell that says 1.25% gives 1.25.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the option to give.
    """
    table = load_dated_table(path, options)
    return columns_by_date(table, table.numeric_columns if columns is None else as_list(columns))


def columns_by_date(table: DatedTable, labels: Sequence[str], *, quiet: bool = False) -> pd.DataFrame:
    """The columns that have these names or labels, with one row a date. They are logged, unless `quiet`."""
    names = list(dict.fromkeys(name for label in labels for name in table.find_all(label)))
    if not names:
        raise InputError(f"{table.file} has no column of numbers beside its dates.")
    frame = one_row_a_date(table, columns_by_row(table, names))
    if not quiet:
        log_columns(table, frame, names)
    return frame


def columns_by_row(table: DatedTable, names: Sequence[str]) -> pd.DataFrame:
    """The columns' numbers as written, with a row for each of the table's. So a date may repeat in the index."""
    return pd.DataFrame({name: values_as_written(table, name) for name in names}, index=table.dates)


def as_list(names: str | Sequence[str] | None) -> list[str]:
    """An argument that takes no name, one, or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)
