"""Which maturity a label names, where that depends on what stands around it.

`split_tenor` reads a label that is clear by itself, such as "5Y" or "Spread60m". Two kinds are not:

- A bare number counts years, unless a heading such as "Maturity (months)" names another unit.
- A code such as DGS10 or ZC5 has no unit, and could be the name of a series, as Bank1 is.

A label's other words are its stem: "spread" for "Spread5y". Columns with one stem are one curve.
"""

import re
from collections import defaultdict

from jaxcredit._base.names import fold_name
from jaxcredit._base.tenors import Tenor, split_tenor
from jaxcredit.io._cells.grid import Cell
from jaxcredit.io._cells.parse_numbers import is_missing
from jaxcredit.io._dated.table import DatedTable
from jaxcredit.io._layout.header import BARE_NUMBER

_PERIODS_A_YEAR = {"month": 12, "week": 52, "day": 365}
_FEWEST_UNKNOWN_CODES = 3  # two numbers show no pattern
_LONGEST_SHORT_END = 3  # years: a curve of unknown codes must start this early

# The patterns meet text that is in lower case.
_TENOR_HEADING = re.compile(r"tenor|maturity|term\b|laufzeit")  # "tenor", "maturity (months)"
_YEARS_OR_MONTHS = re.compile("years|months")  # a heading such as "years", over maturities and not over dates
_SHORT_PERIODS = re.compile("(month|week|day)s")  # "months"; but "month" heads the dates
_CODE = re.compile(r"(?P<stem>[a-z]+)[ _]?(?P<number>\d\d?)")  # dgs10, sveny01, zc_5
_STEM_IN_YEARS = re.compile(  # the Federal Reserve's series, such as dgs10 and sveny01, and plain words: "cds5"
    r"d?gs|dfii|dswp|sven(p?y|f)|tipsy|threefy|yield|y|zero|cds|spread"
)
_DECIMAL_NUMBER = re.compile(r"\d+(\.\d+)?")  # 60, 0.5


def tenor_under(heading: str, label: Cell) -> Tenor | None:
    """The maturity of a label in a column or row with this heading. Codes count only under some heading."""
    code = _CODE.fullmatch(fold_name(label))
    if code and _STEM_IN_YEARS.fullmatch(code["stem"]) and int(code["number"]) > 0:
        return Tenor(code["stem"], float(code["number"])) if heading else None
    if _DECIMAL_NUMBER.fullmatch(str(label)):
        a_year = next((count for period, count in _PERIODS_A_YEAR.items() if period in fold_name(heading)), 1)
        return split_tenor(float(label) / a_year)
    return split_tenor(label)


def find_tenor_column(table: DatedTable) -> str | None:
    """The column that gives each row's tenor. None if there is none, or if the header names several maturities.

    It must mostly hold tenors. If those are bare numbers, its heading must say so. Among several, one with such a
    heading goes first, and then one whose cells have no other words: "5Y" before "ACME 5Y".
    """
    if sum(split_tenor(name) is not None for name in table.numeric_columns) > 1:
        return None
    ranks = {}
    for name, cells in zip(table.names, table.sample.T, strict=True):
        has_heading = bool(_TENOR_HEADING.search(fold_name(name)))
        if not has_heading and name in table.numeric_columns:
            continue
        labels = {cell for cell in cells if not is_missing(cell)}
        tenors = list(filter(None, (tenor_under(name, label) for label in labels)))
        if len(tenors) > len(labels) / 2:
            has_other_words = any(tenor.rest for tenor in tenors)
            ranks[name] = (not has_heading, has_other_words, name)
    return min(ranks, key=ranks.__getitem__, default=None)


def tenors_in_header_row(table: DatedTable, row: int) -> dict[int, Tenor]:
    """By column, the maturities that one row of the header names."""
    heading = fold_name(table.row_headings[row])
    labels = table.header.labels[row]
    # Outside the main row, bare numbers may be anything, such as a vendor's codes.
    numbers_are_tenors = row == 0 or _TENOR_HEADING.search(heading) or _YEARS_OR_MONTHS.search(heading)
    unit_heading = heading if _SHORT_PERIODS.search(heading) else ""

    tenors = {}
    codes_by_stem: dict[str, dict[int, int]] = defaultdict(dict)  # and then by column
    for column, label in enumerate(labels):
        if BARE_NUMBER.fullmatch(label) and not numbers_are_tenors:
            continue
        tenor = tenor_under(unit_heading, label)
        code = _CODE.fullmatch(fold_name(label))
        if tenor:
            tenors[column] = tenor
        elif code and table.names[column] in table.numeric_columns:
            codes_by_stem[code["stem"]][column] = int(code["number"])

    clear_stems = {tenor.rest for tenor in tenors.values()}  # DGS6MO shows that DGS5 is a maturity too
    for stem, numbers in codes_by_stem.items():
        if stem in clear_stems or _count_years(stem, sorted(numbers.values())):
            tenors |= {column: Tenor(stem, float(number)) for column, number in numbers.items()}
    return tenors


def _count_years(stem: str, numbers: list[int]) -> bool:
    """Whether the codes of one stem, with these rising numbers, are maturities in years.

    DGS1, DGS2, DGS3 are, by their stem, and so are ZC1, ZC5, ZC30, by their uneven steps. Bank1, Bank2, Bank3 are no
    curve, and CDS12, CDS36, CDS60 probably count months.
    """
    could_be_months = len(numbers) > 1 and all(number % 3 == 0 for number in numbers)
    if could_be_months or numbers[0] == 0:
        return False
    if _STEM_IN_YEARS.fullmatch(stem):
        return True
    only_numbered = numbers == list(range(1, len(numbers) + 1))
    return len(numbers) >= _FEWEST_UNKNOWN_CODES and numbers[0] <= _LONGEST_SHORT_END and not only_numbered
