"""The reader for periods to shade in a plot, such as recessions."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Unpack

import pandas as pd

from jaxcredit._base import calendars, date_arguments
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit.io._options import ReadOptions
from jaxcredit.io._readers.columns import read_columns

_START_AND_END = re.compile(r"(?P<start>[^:]*\d[^:]*):(?P<end>[^:]+)")  # 2007-12:2009-06, but not C:\recessions.csv


@document_options(ReadOptions)
def read_periods(
    sources: PathLike | Iterable[PathLike], **options: Unpack[ReadOptions]
) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """Periods for the `shade` argument of a plot.

    Args:
        sources: One source or a list of them. Each is text such as "2007-12:2009-06", or a file with dates and one
            column that is 1 on the dates to shade and 0 on the others.
        **options: Any of the following. They apply to the files, and `date_order` to the text too.

    Returns:
        The start and end of each period. One from text ends on the last day that the text names. One from a file ends
        on the date after its last 1, or with the file.

    Raises:
        InputError: If a source is neither such text nor such a file.
    """
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    periods = []
    for text in map(str, sources):
        if Path(text).exists():
            periods += _periods_in_file(text, options)
        elif ends := _START_AND_END.fullmatch(text):
            periods.append(date_arguments.window(ends["start"], ends["end"], options.get("date_order")))
        else:
            raise InputError(f"--shade takes START:END, as in 2007-12:2009-06, or a file; {text!r} is neither.")
    return periods


def _periods_in_file(path: str, options: ReadOptions) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    indicator = read_columns(path, **options)
    if indicator.shape[1] != 1 or not indicator.dropna().isin([0, 1]).to_numpy().all():
        raise InputError(f"{path} must have one column of numbers, 1 on the dates to shade and 0 elsewhere.")
    dates = indicator.index
    periods = []
    for first, last in calendars.runs(indicator.iloc[:, 0] == 1):
        after = min(last + 1, len(dates) - 1)
        periods.append((dates[first], dates[after]))
    return periods
