"""Which columns of a wide table make up the curve that the user wants.

    date,Spread1y,Spread5y,Rating1y,Rating5y,CompositeDepth5y

Columns are grouped by their stem, which is their name without its tenor. Here "rating" holds no quotes, and a lone
"compositedepth" is no rival to a whole curve, so "spread" is chosen. Two whole curves, such as "bid" and "ask", need
the argument `column`.

A vendor may name one maturity unlike the others, and leave it alone under a stem of its own. It is taken into the curve
if the names are much alike:

    ACME BANK CORP SNR XR 1Y - CDS MID, ACME BANK CORP SNR XR 3Y - CDS MID, ACME BANK SNR XR14 5Y - CDS MID
"""

import difflib
import re
from collections import Counter, defaultdict
from typing import NamedTuple

from jaxcredit._base.errors import DataWarning, InputError, listing
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.header import is_row_of_tenors
from jaxcredit.io._options import flag
from jaxcredit.io._readers.tenor_labels import tenors_in_header_row

# Two names are of one curve if they are this similar, by difflib's ratio: 1 for equal texts, and 0 for nothing shared.
_LEAST_SIMILARITY = 0.7
_LEAST_SIMILARITY_WITH_TENOR_ROW = 0.6  # lower, since a row of tenors already suggests that the columns belong together
_FEWEST_WORDS = 4  # in a stem. In a shorter one, a single other word makes another series
_ABBREVIATION = 3  # the letters that a name's first word keeps when it is shortened

# The patterns meet text that is in lower case.
_NOT_QUOTES = re.compile(r"rating|recovery")  # "rating5y", "recovery rate"
_SIDE_OR_SENIORITY = re.compile(r"bid|ask|mid|offer|high|low|open|close|snr|sen(ior)?|sub\w*")  # "ask", "subordinated"
_NUMBER_AND_UNIT = re.compile(r"\d+ ?[a-z]+")  # "1j", a year in German, which we do not read
_WORD = re.compile(r"[^\W_]+|%")  # "cds_mid (%)" has three


class _TenorColumn(NamedTuple):
    years: float
    name: str


_ColumnsByStem = dict[str, list[_TenorColumn]]


def find_curve_columns(table: DatedTable, column: str | None, *, warn_of_strays: bool) -> dict[float, str] | None:
    """The names of the chosen curve's columns, by maturity in years. None if no column of quotes names a maturity.

    Args:
        table: A wide table.
        column: The user's choice: a stem, some of its words, or a name or label in the header.
        warn_of_strays: Whether to name the columns that look like further maturities, but are left out.
    """
    curves = _group_by_stem(table)
    labelled = set(table.matching(column)) if column and fold_name(column) not in curves else set()
    if labelled:
        curves = _restricted(curves, labelled)
    stems = [stem for stem, members in curves.items() if _holds_quotes(table, stem, members)]
    if not stems:
        return None
    if column is None:
        stems = _whole_curves_first(stems, curves)
    elif not labelled:
        stems = _stems_called(column, stems, curves)
    if len(stems) > 1:
        examples = listing(f"{stem!r} ({curves[stem][0].name})" for stem in stems)
        raise InputError(
            f"{table.file} has several sets of maturities: {examples}. Choose one with {flag(table.options, 'column')}."
        )

    stem = stems[0]
    members = curves[stem]
    names = {member.years: member.name for member in members}
    if len(names) < len(members):
        all_names = listing(member.name for member in members)
        raise InputError(f"{table.file} has two columns for one maturity among {all_names}.")

    lone_columns = _lone_columns(curves, lacking_from=names)
    if len(members) > 1:
        names |= _adopt_lone_columns(table, lone_columns, stem, usual_name=members[0].name)
    if warn_of_strays:
        left_out = {lone.name for lone in lone_columns.values()} - set(names.values())
        _warn_of_strays(table, left_out, usual_name=members[0].name)
    return names


def may_be_quotes(name: str) -> bool:
    """Vendors put ratings and recoveries beside the quotes, often with a tenor in their names."""
    return not _NOT_QUOTES.search(fold_name(name))


def _group_by_stem(table: DatedTable) -> _ColumnsByStem:
    """By the row of the header that names the most maturities. If its labels repeat, other rows add to the stems."""
    tenors_by_row = [tenors_in_header_row(table, row) for row in range(len(table.row_headings))]
    tenors = max(tenors_by_row, key=len)
    labels = table.header.labels

    naming_rows = []
    if len(set(tenors.values())) < len(tenors):
        tenor_row = tenors_by_row.index(tenors)
        other_rows = [row for row in range(len(labels)) if row != tenor_row]
        # A row of firms' names groups the columns. A row of codes differs in every column, and one of units in none.
        grouping_rows = [row for row in other_rows if 1 < len(set(labels[row, list(tenors)])) < len(tenors)]
        naming_rows = grouping_rows or other_rows

    curves = defaultdict(list)
    for column, tenor in tenors.items():
        words = [word for row in naming_rows for word in _words(labels[row, column])]
        stem = " ".join(filter(None, [*words, tenor.rest]))
        curves[stem].append(_TenorColumn(tenor.years, table.names[column]))
    return dict(curves)


def _restricted(curves: _ColumnsByStem, names: set[str]) -> _ColumnsByStem:
    restricted = {stem: [member for member in members if member.name in names] for stem, members in curves.items()}
    return {stem: members for stem, members in restricted.items() if members}


def _holds_quotes(table: DatedTable, stem: str, members: list[_TenorColumn]) -> bool:
    return may_be_quotes(stem) and any(member.name in table.numeric_columns for member in members)


def _whole_curves_first(stems: list[str], curves: _ColumnsByStem) -> list[str]:
    """The stems with several maturities; or all, if none has."""
    return [stem for stem in stems if len(curves[stem]) > 1] or stems


def _stems_called(column: str, stems: list[str], curves: _ColumnsByStem) -> list[str]:
    """The stem that is `column`, or else those that have all its words."""
    if fold_name(column) in stems:
        return [fold_name(column)]
    words = set(_words(column))
    with_words = [stem for stem in stems if words <= set(stem.split())]
    if not with_words:
        return [find_name(column, stems, "set of maturities")]  # for its error, which lists the choices
    return _whole_curves_first(with_words, curves)


def _lone_columns(curves: _ColumnsByStem, lacking_from: dict[float, str]) -> dict[str, _TenorColumn]:
    """By stem, the columns that are alone under theirs, and have a maturity that the chosen curve lacks."""
    return {
        stem: members[0]
        for stem, members in curves.items()
        if len(members) == 1 and may_be_quotes(stem) and members[0].years not in lacking_from
    }


def _adopt_lone_columns(
    table: DatedTable, lone_columns: dict[str, _TenorColumn], usual_stem: str, usual_name: str
) -> dict[float, str]:
    """Those that are named much like the curve, and have no rival for their maturity."""
    rivals = Counter(lone.years for lone in lone_columns.values())
    adopted = {}
    for stem, lone in lone_columns.items():
        alike = _is_respelt(stem, usual_stem) or _is_abbreviated(table, lone.name, usual_name)
        if alike and rivals[lone.years] == 1:
            adopted[lone.years] = lone.name
            warn(
                DataWarning(
                    f"{table.file}: {lone.name} is named unlike the rest of its curve, and is taken as part of it."
                )
            )
    return adopted


def _warn_of_strays(table: DatedTable, left_out: set[str], usual_name: str) -> None:
    strays = []
    for name in table.numeric_columns:
        has_unknown_unit = _NUMBER_AND_UNIT.fullmatch(fold_name(name)) and split_tenor(name) is None
        if name in left_out or has_unknown_unit:
            strays.append(name)
    if strays:
        advice = f"To add a column to the curve, name it like {usual_name}."
        warn(DataWarning(f"{table.file}: left out {listing(strays)}. {advice}"))


def _is_respelt(stem: str, usual_stem: str) -> bool:
    """Whether two long stems share their first two words and their last, and are much alike in between."""
    words = stem.split()
    usual_words = usual_stem.split()
    if min(len(words), len(usual_words)) < _FEWEST_WORDS:
        return False
    same_ends = words[:2] == usual_words[:2] and words[-1] == usual_words[-1]
    return same_ends and _is_same_quote(words, usual_words) and _similarity(stem, usual_stem) > _LEAST_SIMILARITY


def _is_abbreviated(table: DatedTable, name: str, usual_name: str) -> bool:
    """Whether "ACME HLD SNR MM14 7Y" goes with "ACME HOLDINGS SNR MM 2Y", say. The header needs a row of tenors."""
    if not any(is_row_of_tenors(row, table.header.labels) for row in table.header.labels):
        return False
    for label, usual_label in zip(table.labels(name), table.labels(usual_name), strict=True):
        words = [word for word in _words(label) if word != "the"]
        usual_words = [word for word in _words(usual_label) if word != "the"]
        if len(words) < 2 or len(usual_words) < 2 or split_tenor(label) is None:
            continue
        if words[0][:_ABBREVIATION] == usual_words[0][:_ABBREVIATION]:
            similar = _similarity(fold_name(label), fold_name(usual_label)) > _LEAST_SIMILARITY_WITH_TENOR_ROW
            return similar and _is_same_quote(words, usual_words)
    return False


def _is_same_quote(words: list[str], other_words: list[str]) -> bool:
    """Whether two names differ in no word that tells bid from ask, or senior debt from subordinated."""
    return not any(map(_SIDE_OR_SENIORITY.fullmatch, set(words) ^ set(other_words)))


def _similarity(text: str, other: str) -> float:
    return difflib.SequenceMatcher(None, text, other).ratio()


def _words(text: str) -> list[str]:
    return _WORD.findall(fold_name(text))
