"""Readers for discount curves and recovery rates."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import note
from jaxcredit._base.tenors import split_tenor
from jaxcredit.cds.internal import SVENSSON_COLUMNS
from jaxcredit.io._layout import Source
from jaxcredit.io._options import ReadOptions, flag
from jaxcredit.io._series import as_written, columns_of
from jaxcredit.io._table import Table
from jaxcredit.io._term_structures import in_decimals, tenors_apart, yield_curves

_NO_VALUE = -999.99  # the Federal Reserve's marker; real betas can be far more negative


_PARAMETER = re.compile(r"(?<![^\W_])(?:(beta|b|β)[ _]?([0-4])|(?:tau|t|τ)[ _]?([12]))(?![^\W_])")
_VALUES = re.compile(r"(obs[ _]?)?value|wert|valeur|valor")


def read_discount_curves(
    path: Source, *, units: str | None = None, column: str | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Svensson parameters (BETA0 to TAU2, betas in percent), or else zero yields by maturity in `units`, by date.

    Discount factors are recognised, or named by `units="factor"`, and become zero yields. `column` is as for
    `read_curves`.
    """
    tables = tenors_apart(path, options)
    table = next(iter(tables.values()))
    wide = (
        _parameters({name: [name, *table.labels(name)] for name in dict.fromkeys(table.numeric_columns)}, table)
        if column is None
        else {}
    )
    keys = {name: _parameters({label: [label] for label in set(table.text(name))}, None) for name in _worded(table)}
    key = next((name for name, found in keys.items() if found), None)
    if not wide and key is None:
        try:
            return yield_curves(tables, column, units)
        except InputError as error:
            _refuse_lone_parameters(table)
            advice = " For discount factors, give --curve-units factor." * ("has no unit" in str(error))
            raise InputError(str(error).replace("--units", "--curve-units") + advice) from None
    found = wide or keys[key or ""]
    needed = SVENSSON_COLUMNS if {"beta3", "tau2"} & set(found) else ["beta0", "beta1", "beta2", "tau1"]
    if absent := [key.upper() for key in needed if key not in found]:
        raise InputError(f"{table.file} has Svensson parameters, but no column {listing(absent)}.")
    table = dataclasses.replace(table, options=table.options | {"missing": []})  # real betas can look like markers
    frame = (
        columns_of(table, [found[name][0] for name in needed])
        if wide
        else _long(table, key or "", [found[name] for name in needed], column)
    )
    note("  Svensson parameters, with the betas in percent")
    return frame.set_axis(needed, axis=1).mask(lambda values: values == _NO_VALUE)


def _refuse_lone_parameters(table: Table) -> None:
    """For a file that is no curve of yields: say so if it has too few of Svensson's parameters to be recognised."""
    labels = [
        *table.names,
        *table.header.labels.ravel(),
        *(cell for name in _worded(table) for cell in set(table.text(name))),
    ]
    if any(map(split_tenor, table.numeric_columns)):
        return
    found = {_parameter_in(match) for label in labels if (match := _PARAMETER.search(fold_name(label)))}
    if found and (absent := [name.upper() for name in SVENSSON_COLUMNS if name not in found]):
        raise InputError(
            f"{table.file} has only {listing(sorted(name.upper() for name in found))} of Svensson's six parameters: "
            f"{len(absent)} are missing, {listing(absent)}. Put them all in one file."
        )


def _parameter_in(match: re.Match[str]) -> str:
    return f"beta{match[2]}" if match[1] else f"tau{match[3]}"


def _worded(table: Table) -> list[str]:
    return [name for name in table.names if name not in table.numeric_columns and table.names.count(name) == 1]


def _parameters(labels: dict[str, list[str]], table: Table | None) -> dict[str, list[str]]:
    """Which names hold each parameter, under labels such as BETA0, "Beta 0", b0, or a code with .B0. in it."""
    found = defaultdict(list)
    for name, own in labels.items():
        if match := next(filter(None, (_PARAMETER.search(fold_name(label)) for label in own)), None):
            found[_parameter_in(match)].append(name)
    if "beta0" not in found and {"beta1", "beta2", "beta3"} <= set(found):  # numbered from one
        found = defaultdict(
            list, {f"beta{int(key[4]) - 1}" if key.startswith("beta") else key: names for key, names in found.items()}
        )
    if table is not None and len(found) > 2 and (twice := [names for names in found.values() if len(names) > 1]):
        raise InputError(
            f"{table.file} has several curves: {listing(twice[0])}. Choose one with {flag(table.options, 'where')} "
            "column=LABEL."
        )
    # B1, B2 and B3 alone are ratings.
    spelt_out = any("beta" in fold_name(name) for names in found.values() for name in names)
    return dict(found) if len(found) > 2 and "beta0" in found and ("tau1" in found or spelt_out) else {}


def _long(table: Table, key: str, labels: list[list[str]], column: str | None) -> pd.DataFrame:
    candidates = [name for name in table.numeric_columns if _VALUES.fullmatch(fold_name(name))] or table.numeric_columns
    if column is None and len(candidates) != 1:
        raise InputError(
            f"{table.file} could have its values in {listing(candidates)}. Choose one with --curve-column."
        )
    name, texts = table.find(column or candidates[0]), table.text(key)
    parts = [table.rows(np.isin(texts, own)) for own in labels]
    frames = [
        rows.one_row_a_date(pd.DataFrame({name: as_written(rows, name)}, rows.dates), used=[key]) for rows in parts
    ]
    frame = pd.concat(frames, axis=1, sort=True)
    table.report(frame, [key, name])
    return frame


def read_recoveries(
    path: Source | Sequence[Source], column: str | None = None, **options: Unpack[ReadOptions]
) -> pd.Series | None:
    """The recovery by date, as a share, from the named column or from the only one so called; None if there is none."""
    table = next(iter(tenors_apart(path, options, again=True).values()))
    names = (
        [table.find(column)] if column else [name for name in table.numeric_columns if "recovery" in fold_name(name)]
    )
    if len(names) > 1:
        raise InputError(
            f"{table.file} has several recovery columns: {listing(names)}. Give --recovery a number or a name."
        )
    if not names:
        return None
    values = pd.Series(in_decimals(table, names[0], None, "decimal")[0], table.dates.rename("date")).dropna()
    if (values >= 1).any():
        raise InputError(f"{table.file}: {names[0]} reaches {values.max():g}. Write 0.4 or 40%, or give --recovery.")
    note(f"  recovery by date from {names[0]}, {values.min():.0%} to {values.max():.0%}")
    return values.groupby(level=0).agg(table.options.get("duplicates") or "median")
