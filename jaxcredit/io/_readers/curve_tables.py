"""The tables that hold one curve. That is one table, or a file, a sheet or a stacked table for each tenor."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._dated.load import load_dated_table
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.load import SeveralTablesError, make_raw_table
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions


class CurveTables(NamedTuple):
    tables: list[DatedTable]
    maturities: list[float]  # in years, one for each table; empty where one table holds the whole curve

    @property
    def first(self) -> DatedTable:
        return self.tables[0]


def is_one_curve(paths: Sequence[PathLike]) -> bool:
    """Whether files are named alike but for their tenors, so that `read_curves` joins them into one curve.

    Args:
        paths: The files. Only their names are looked at, without folders or extensions.

    Returns:
        True for acme-1Y.csv and acme-5Y.csv. False if a name has no tenor, if a tenor repeats, or if the names differ
        in anything else.
    """
    return bool(_maturities_of_one_curve(Path(path).stem for path in paths))


def load_curve_tables(source: Source | Sequence[PathLike], options: ReadOptions, *, quiet: bool = False) -> CurveTables:
    """They are logged, unless `quiet`."""
    if isinstance(source, Sequence) and not isinstance(source, str):
        if len(source) == 1:
            return load_curve_tables(source[0], options, quiet=quiet)
        maturities = _maturities_of_one_curve(Path(path).stem for path in source)
        if not maturities:
            raise InputError(
                "The files of one curve must be named alike but for their tenors, such as acme-1Y.csv and acme-5Y.csv."
            )
        return CurveTables([load_dated_table(path, options, quiet=quiet) for path in source], maturities)

    try:
        return CurveTables([load_dated_table(source, options, quiet=quiet)], maturities=[])
    except SeveralTablesError as several:
        only_numbered = all(title.isdigit() for title in several.grids)  # 1 and 2 are then no years
        maturities = _maturities_of_one_curve(several.grids)
        if only_numbered or not maturities:
            raise
        tables = []
        for title, grid in several.grids.items():
            raw = make_raw_table(grid, f"{several.file}, {title}", options)
            tables.append(load_dated_table(raw, options, quiet=quiet))
        return CurveTables(tables, maturities)


def _maturities_of_one_curve(titles: Iterable[str]) -> list[float]:
    """The maturity in each title, if the titles differ in that and in nothing else. Otherwise the list is empty."""
    tenors = []
    for title in titles:
        tenor = split_tenor(title)
        if tenor is None or tenor in tenors:
            return []
        tenors.append(tenor)
    alike = len({tenor.rest for tenor in tenors}) == 1
    return [tenor.years for tenor in tenors] if alike else []
