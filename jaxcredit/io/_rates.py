"""Readers for discount curves and recovery rates."""

from typing import Unpack

import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import plain
from jaxcredit.cds._data.market import SVENSSON_COLUMNS
from jaxcredit.io._series import columns_of
from jaxcredit.io._table import ReadOptions, log, read_table
from jaxcredit.io._term_structures import curves_of, in_decimals

_NO_VALUE = -999.99  # the Federal Reserve's marker; real betas can be far more negative


def read_discount_curves(path: PathLike, *, units: str | None = None, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Svensson parameters (BETA0 to TAU2, betas in percent), or else zero yields by maturity in `units`, by date."""
    table = read_table(path, options)
    found = {
        key: name for name in table.names if (key := plain(name).replace(" ", "").replace("_", "")) in SVENSSON_COLUMNS
    }
    if not found:
        try:
            return curves_of(table, None, units, None, noun="yield")
        except InputError as error:
            raise InputError(str(error).replace("--units", "--curve-units")) from None
    needed = SVENSSON_COLUMNS if {"beta3", "tau2"} & set(found) else ["beta0", "beta1", "beta2", "tau1"]
    if absent := [key.upper() for key in needed if key not in found]:
        raise InputError(f"{table.file} has Svensson parameters, but no column {listing(absent)}.")
    frame = columns_of(table, [found[key] for key in needed]).set_axis(needed, axis=1)
    log.info("  Svensson parameters, with the betas in percent")
    return frame.mask(frame == _NO_VALUE)


def read_recoveries(path: PathLike, column: str | None = None, **options: Unpack[ReadOptions]) -> pd.Series | None:
    """The recovery by date, as a share, from the named column or from the only one so called; None if there is none."""
    table = read_table(path, options, again=True)
    names = [table.find(column)] if column else [name for name in table.numeric_columns if "recovery" in plain(name)]
    if len(names) > 1:
        raise InputError(
            f"{table.file} has several recovery columns: {listing(names)}. Give --recovery a number or a name."
        )
    if not names:
        return None
    values = pd.Series(in_decimals(table, names[0], None, "decimal")[0], table.dates.rename("date")).dropna()
    if (values >= 1).any():
        raise InputError(f"{table.file}: {names[0]} reaches {values.max():g}. Write 0.4 or 40%, or give --recovery.")
    log.info(f"  recovery by date from {names[0]}, {values.min():.0%} to {values.max():.0%}")
    return values.groupby(level=0).agg(table.options.get("duplicates") or "median")
