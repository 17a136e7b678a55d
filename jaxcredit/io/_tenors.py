"""Which columns or rows of a table hold which maturity."""

import difflib
import re
from collections import defaultdict

import numpy as np

from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._header import gives_tenors
from jaxcredit.io._options import flag
from jaxcredit.io._parse_numbers import is_missing
from jaxcredit.io._table import Table

NO_DATA = re.compile(r"rating|recovery")

_TENOR_HEADER = re.compile(r"tenor|maturity|term\b|laufzeit")
_TENOR_UNITS = {"month": 12, "week": 52, "day": 365}
_CODE = re.compile(r"([a-z]+)[ _]?(\d\d?)")
_IN_YEARS = re.compile(r"d?gs|dfii|dswp|sven(p?y|f)|tipsy|threefy|yield|y|zero|cds|spread")
_CONTRASTS = re.compile(r"bid|ask|mid|offer|high|low|open|close|snr|sen(ior)?|sub\w*")

Curves = dict[str, list[tuple[float, str]]]  # each one's maturities and columns, by the shared part of their names


def wide_curve(table: Table, column: str | None, everything: bool) -> dict[float, str] | None:
    """The chosen curve's columns by maturity; None if they name no maturity. `everything` asks for all it has."""
    groups = _curves(table)
    own = set(table.matching(column)) if column and fold_name(column) not in groups else set()
    if own:
        groups = {
            stem: kept for stem, members in groups.items() if (kept := [each for each in members if each[1] in own])
        }
    stems = [stem for stem, found in groups.items() if any(name in table.numeric_columns for _, name in found)]
    stems = [stem for stem in stems if not NO_DATA.search(stem)]
    if not stems:
        return None
    if column is None:  # a lone CompositeDepth5y beside a whole curve is no rival to it
        stems = [stem for stem in stems if len(groups[stem]) > 1] or stems
    elif not own and fold_name(column) not in stems:
        words = set(_words(column))
        stems = [stem for stem in stems if words <= set(stem.split())] or [
            find_name(column, stems, "set of maturities")
        ]
        stems = [stem for stem in stems if len(groups[stem]) > 1] or stems
    elif not own:
        stems = [fold_name(column)]
    if len(stems) > 1:
        examples = listing(f"{stem!r} ({groups[stem][0][1]})" for stem in stems)
        raise InputError(
            f"{table.file} has several sets of maturities: {examples}. Choose one with {flag(table.options, 'column')}."
        )
    members = groups[stems[0]]
    if len(names := dict(members)) < len(members):
        raise InputError(f"{table.file} has two columns for one maturity among {listing(n for _, n in members)}.")
    lone = {
        stem: each[0]
        for stem, each in groups.items()
        if len(each) == 1 and not NO_DATA.search(stem) and each[0][0] not in names
    }
    for stem, (years, name) in lone.items():
        if (
            len(members) > 1
            and (_spelt_otherwise(stem, stems[0]) or _renamed(table, name, members[0][1]))
            and [each[0] for each in lone.values()].count(years) == 1
        ):
            names[years] = name
            warn(
                DataWarning(f"{table.file}: {name} is named unlike the rest of its curve, and is taken as part of it.")
            )
    odd = {name for _, name in lone.values()} - set(names.values())
    strays = [
        name
        for name in table.numeric_columns
        if name in odd or (re.fullmatch(r"\d+ ?[a-z]+", fold_name(name)) and not split_tenor(name))
    ]
    if everything and strays:
        warn(DataWarning(f"{table.file}: left out {listing(strays)}. If a maturity, name it like {members[0][1]}."))
    return names


def _curves(table: Table) -> Curves:
    """By the row of the header that names the most maturities. Other rows part curves that it does not."""
    rows = [_in_row(table, row) for row in range(len(table.headings))]
    row = int(np.argmax([len(each) for each in rows]))
    groups: Curves = defaultdict(list)
    others = [other for other in range(len(rows)) if other != row]
    labels = table.header.labels
    shared = [other for other in others if 1 < len(set(labels[other, list(rows[row])])) < len(rows[row])]
    twice = len(set(rows[row].values())) < len(rows[row])
    for position, (stem, years) in rows[row].items():
        extra = [word for other in (shared or others) * twice for word in _words(labels[other, position])]
        groups[" ".join(filter(None, [*extra, stem]))].append((years, table.names[position]))
    return groups


def _in_row(table: Table, row: int) -> dict[int, tuple[str, float]]:
    heading, labels = table.headings[row], table.header.labels[row]
    counted = row == 0 or _TENOR_HEADER.search(fold_name(heading)) or re.search("years|months", fold_name(heading))
    unit = heading if re.search(r"(month|week|day)s", fold_name(heading)) else ""
    found = {
        i: tenor_under(unit, label) for i, label in enumerate(labels) if counted or not re.fullmatch(r"[\d.,]+", label)
    }
    tenors = {i: tenor for i, tenor in found.items() if tenor}
    codes = defaultdict(list)
    for position, label in enumerate(labels):
        if (
            position not in tenors
            and (code := _CODE.fullmatch(fold_name(label)))
            and table.names[position] in table.numeric_columns
        ):
            codes[code[1]].append((position, code[2]))
    for stem, members in codes.items():
        numbers = sorted(int(digits) for _, digits in members)
        # Firm1, Firm2, Firm3 are no curve, and CDS12, CDS36, CDS60 count months.
        uneven, monthly = (
            len(members) > 2 and numbers != list(range(1, len(numbers) + 1)) and numbers[0] < 4,
            len(members) > 1 and not any(n % 3 for n in numbers),
        )
        if any(stem == own for own, _ in tenors.values()) or (
            not monthly and numbers[0] > 0 and (_IN_YEARS.fullmatch(stem) or uneven)
        ):
            tenors |= {position: (stem, float(digits)) for position, digits in members}
    return tenors


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|%", fold_name(text))


def _spelt_otherwise(stem: str, usual: str) -> bool:
    """Whether two long names start and end alike, and differ in no word that tells quotes or debts apart."""
    own, other = stem.split(), usual.split()
    if min(len(own), len(other)) < 4 or own[:2] != other[:2] or own[-1] != other[-1]:
        return False
    return (
        not any(map(_CONTRASTS.fullmatch, set(own) ^ set(other)))
        and difflib.SequenceMatcher(None, stem, usual).ratio() > 0.7
    )


def _renamed(table: Table, name: str, usual: str) -> bool:
    """Whether a column is its curve's under an abbreviated name, where a row of the header gives every maturity."""
    if not any(gives_tenors(row, table.header.labels) for row in table.header.labels):
        return False
    for labels in zip(table.labels(name), table.labels(usual), strict=True):
        own_text, usual_text = map(fold_name, labels)
        own, other = ([word for word in _words(label) if word != "the"] for label in labels)
        if min(len(own), len(other)) > 1 and own[0][:3] == other[0][:3] and split_tenor(labels[0]):
            contrasts = any(map(_CONTRASTS.fullmatch, set(own) ^ set(other)))
            return not contrasts and difflib.SequenceMatcher(None, own_text, usual_text).ratio() > 0.6
    return False


def tenor_column(table: Table) -> str | None:
    """The column of tenors, if the table is long."""
    found = []
    for name, cells in zip(table.names, table.sample.T, strict=True):
        labels = {cell for cell in cells if not is_missing(cell)}
        tenors = [tenor_under(name, label) for label in labels]
        named = _TENOR_HEADER.search(fold_name(name))
        if labels and np.mean([t is not None for t in tenors]) > 0.5 and (named or name not in table.numeric_columns):
            found.append((not named, any(tenor and tenor[0] for tenor in tenors), name))
    wide = sum(split_tenor(name) is not None for name in table.numeric_columns) > 1
    return min(found)[2] if found and not wide else None


def tenor_under(header: str, label: str | float) -> tuple[str, float] | None:
    """A bare number counts years, unless its header names another unit."""
    in_a_year = next((count for word, count in _TENOR_UNITS.items() if word in fold_name(header)), 1)
    if (code := _CODE.fullmatch(fold_name(label))) and _IN_YEARS.fullmatch(code[1]) and int(code[2]):
        return (code[1], float(code[2])) if header else None
    return split_tenor(float(label) / in_a_year if re.fullmatch(r"\d+(\.\d+)?", str(label)) else label)
