"""The reader for discount curves: the parameters of Svensson's curve, zero yields, or discount factors.

Svensson's parameters may stand in a column each, or in a row each:

    Date,BETA0,BETA1,BETA2,BETA3,TAU1,TAU2         TIME_PERIOD,KEY,OBS_VALUE
    2020-01-13,4.5,-2,1,3,2,9                      2020-01-13,YC.B0,4.5
                                                   2020-01-13,YC.B1,-2
"""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note
from jaxcredit._base.tenors import split_tenor
from jaxcredit.cds.internal import SVENSSON_COLUMNS
from jaxcredit.io._dated.duplicates import one_row_a_date
from jaxcredit.io._dated.log import log_columns
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.raw_table import Source
from jaxcredit.io._options import ReadOptions, flag
from jaxcredit.io._readers.columns import columns_by_date, columns_by_row
from jaxcredit.io._readers.conversions import yield_curves
from jaxcredit.io._readers.curve_tables import CurveTables, load_curve_tables
from jaxcredit.io._readers.units import QuoteUnit

_NELSON_SIEGEL_COLUMNS = ["beta0", "beta1", "beta2", "tau1"]  # Svensson's curve without its second hump
_NUMBERED_FROM_ZERO = {"beta1": "beta0", "beta2": "beta1", "beta3": "beta2", "beta4": "beta3"}
_FEWEST_PARAMETERS = 3  # one or two labels such as B1 and T2 could be anything
_NO_VALUE = -999.99  # the Federal Reserve's marker. Real betas can be far more negative

# The patterns meet text that is in lower case.
_PARAMETER = re.compile(  # "beta0", "beta 0", "β1", "tau_1", or a code with ".b0." in it
    r"(?<![^\W_])(?:(?:beta|b|β)[ _]?(?P<beta>[0-4])|(?:tau|t|τ)[ _]?(?P<tau>[12]))(?![^\W_])"
)
_VALUE_HEADING = re.compile(r"(obs[ _]?)?value|wert|valeur|valor")  # "obs_value", as the ECB has it

# For each parameter, such as "beta0": the columns that hold it, or in a long file the values of the key that name it.
_ParameterNames = dict[str, list[str]]


@document_options(ReadOptions)
def read_discount_curves(
    path: Source,
    *,
    units: QuoteUnit | Literal["factor"] | None = None,
    column: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Risk-free curves by date, for the `rate` option of `jc.cds`.

    Args:
        path: A text, Excel, OpenDocument or Parquet file, wide or long; or a part from `split_file`. It holds the
            parameters of Svensson's curve, under names such as BETA0, B0 or β0 and with the betas in percent. Or it
            holds continuously compounded zero yields, or discount factors, by maturity.
        units: Of zero yields: "bp", "percent" or "decimal". Needed unless the cells or the headers say. Give "factor"
            for discount factors, though most are recognised without it.
        column: Which values to take, where there is a choice. In a long file it is the name of their column. In a
            wide file of yields it is what their names share, such as "SVENY" for SVENY01 and SVENY02.
        **options: Any of the following.

    Returns:
        A table indexed by `date` in rising order, with NaN where a value is missing. For Svensson's curve, the columns
        are `beta0` to `beta3` in percent, and `tau1` and `tau2` in years; a file with no second hump gives no `beta3`
        or `tau2`. Otherwise there is a column for each `maturity` in years, of continuously compounded zero yields as
        decimals.

    Raises:
        InputError: If the file cannot be read, can be read in two ways, lacks some of the parameters, or has yields
            whose unit nothing states.
    """
    source = load_curve_tables(path, options)
    # Real betas can look like sentinels such as −999. An empty list of markers keeps them.
    table = dataclasses.replace(source.first, options=source.first.options | {"missing": []})
    parameters = _read_wide_parameters(table) if column is None else None
    if parameters is None:
        parameters = _read_long_parameters(table, column)
    if parameters is None:
        return _read_yields(source, column, units)
    note("  Svensson parameters, with the betas in percent")
    return parameters.mask(parameters == _NO_VALUE)


def _read_yields(source: CurveTables, column: str | None, units: QuoteUnit | Literal["factor"] | None) -> pd.DataFrame:
    """Errors advise `--curve-units`, which is this file's flag for its units."""
    try:
        return yield_curves(source, column, units)
    except InputError as error:
        _refuse_lone_parameters(source.first)
        message = str(error).replace("--units", "--curve-units")
        if "has no unit" in message:
            message += " For discount factors, give --curve-units factor."
        raise InputError(message) from None


def _read_wide_parameters(table: DatedTable) -> pd.DataFrame | None:
    """None if the columns are not named for Svensson's parameters."""
    names = _match_parameters({name: [name, *table.labels(name)] for name in table.numeric_columns})
    repeated = [columns for columns in names.values() if len(columns) > 1]
    if repeated and len(names) >= _FEWEST_PARAMETERS:
        raise InputError(
            f"{table.file} has several curves: {listing(repeated[0])}. Choose one with {flag(table.options, 'where')} "
            "column=LABEL."
        )
    if not _is_svensson(names):
        return None
    parameters = _required_parameters(names, table.file)
    frame = columns_by_date(table, [names[parameter][0] for parameter in parameters])
    return frame.set_axis(parameters, axis=1)


def _read_long_parameters(table: DatedTable, column: str | None) -> pd.DataFrame | None:
    """None if no column of text names Svensson's parameters."""
    for key in table.text_columns:
        row_labels = table.text(key)
        names = _match_parameters({label: [label] for label in set(row_labels)})
        if _is_svensson(names):
            break
    else:
        return None

    parameters = _required_parameters(names, table.file)
    value_column = _find_value_column(table, column)
    frames = []
    for parameter in parameters:
        rows = table.rows(np.isin(row_labels, names[parameter]))
        frames.append(one_row_a_date(rows, columns_by_row(rows, [value_column]), used=[key]))
    frame = pd.concat(frames, axis=1, sort=True).set_axis(parameters, axis=1)
    log_columns(table, frame, [key, value_column])
    return frame


def _find_value_column(table: DatedTable, column: str | None) -> str:
    if column is not None:
        return table.find(column)
    headed = [name for name in table.numeric_columns if _VALUE_HEADING.fullmatch(fold_name(name))]
    candidates = headed or table.numeric_columns
    if len(candidates) != 1:
        raise InputError(
            f"{table.file} could have its values in {listing(candidates)}. Choose one with --curve-column."
        )
    return candidates[0]


def _match_parameters(labels_by_name: dict[str, list[str]]) -> _ParameterNames:
    """Each name goes under the first parameter that its labels mention. Betas from 1 to 4 are numbered from 0."""
    names = defaultdict(list)
    for name, labels in labels_by_name.items():
        mentioned = _parameters_in(labels)
        if mentioned:
            names[mentioned[0]].append(name)
    if "beta0" not in names and {"beta1", "beta2", "beta3"} <= set(names):
        return {_NUMBERED_FROM_ZERO.get(parameter, parameter): holders for parameter, holders in names.items()}
    return dict(names)


def _parameters_in(labels: Iterable[str]) -> list[str]:
    """For each label that mentions a parameter, its name here: "ECB.B0" gives "beta0"."""
    parameters = []
    for label in labels:
        if match := _PARAMETER.search(fold_name(label)):
            parameters.append(f"beta{match['beta']}" if match["beta"] else f"tau{match['tau']}")
    return parameters


def _is_svensson(names: _ParameterNames) -> bool:
    """B1, B2 and B3 alone are ratings. So there must be a tau as well, or the word "beta" in full."""
    spelt_out = any("beta" in fold_name(name) for holders in names.values() for name in holders)
    return len(names) >= _FEWEST_PARAMETERS and "beta0" in names and ("tau1" in names or spelt_out)


def _required_parameters(names: _ParameterNames, file: str) -> list[str]:
    """All six, or four where the file has no sign of a second hump. It must have each of them."""
    has_second_hump = "beta3" in names or "tau2" in names
    required = SVENSSON_COLUMNS if has_second_hump else _NELSON_SIEGEL_COLUMNS
    absent = [parameter.upper() for parameter in required if parameter not in names]
    if absent:
        raise InputError(f"{file} has Svensson parameters, but no column {listing(absent)}.")
    return required


def _refuse_lone_parameters(table: DatedTable) -> None:
    """For a file that is no curve of yields: say so if it has too few of Svensson's parameters to be recognised."""
    if any(map(split_tenor, table.numeric_columns)):
        return
    labels = [*table.names, *table.header.labels.ravel()]
    for name in table.text_columns:
        labels += set(table.text(name))
    present = set(_parameters_in(labels))
    absent = [parameter.upper() for parameter in SVENSSON_COLUMNS if parameter not in present]
    if present and absent:
        raise InputError(
            f"{table.file} has only {listing(sorted(map(str.upper, present)))} of Svensson's six parameters: "
            f"{len(absent)} are missing, {listing(absent)}. Put them all in one file."
        )
