"""A text file as a grid of cells, split by whichever separator it has."""

import csv
import io
import re
import sys
from collections import Counter

from jaxcredit._base.errors import InputError
from jaxcredit._base.parse_dates import is_date
from jaxcredit.io._cells.encodings import decode
from jaxcredit.io._cells.grid import INVISIBLE, CellGrid, make_grid, require_few_enough_cells

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_PUNCTUATION = ("\t", ";", ",", "|")  # by preference. A comma yields to a tab or semicolon, as it may be a decimal mark
_NEAR_TIE = 0.8  # the share of the best separator's lines that a preferred one must split. Titles may hold commas

# The separator is judged on the start of the file.
_SNIFFED_CHARACTERS = 200_000
_SNIFFED_LINES = 500
_SNIFFED_LINE_LENGTH = 100_000  # within the csv module's limit on one cell
_SNIFFED_COLUMNS = 3  # in which a row's date is looked for

_MOST_BREAKS_IN_A_ROW = 10  # line breaks in quoted cells. More than a heading needs, so a quotation mark is unclosed
_NARROW_ROW = 8  # cells. A file of narrower rows is likely to be long, and to repeat its dates and names

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's first line, "sep=;"
_SPACES_AT_LINE_ENDS = re.compile(r"^ +| +(?=\r?$)", re.MULTILINE)  # as right-aligned columns have
_STARTS_WITH_DIGIT = re.compile(r"\s*\d")  # as "2019 1 7" does, and "year month n" does not


def read_text(content: bytes, file: str) -> CellGrid:
    text, encoding = decode(content, file)
    if not text.isascii() or "\x1a" in text:  # translating is slow, and other text has nothing invisible
        text = text.translate(INVISIBLE)
    declared = _DECLARED_SEPARATOR.match(text)
    separator = declared[1] if declared else _find_separator(text)
    require_few_enough_cells(text.count(separator), file)
    if separator == " ":
        text = _SPACES_AT_LINE_ENDS.sub("", text)

    rows, lines = _split_rows(text, separator, file, first_line=2 if declared else 1)
    description = f"{encoding} text, separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}"
    return make_grid(rows, lines, file=file, description=description, separator=separator)


def _split_rows(text: str, separator: str, file: str, first_line: int) -> tuple[list[tuple[str, ...]], list[int]]:
    """The rows from `first_line` on that are not blank, and the line on which each starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = []
    lines = []
    line = 1
    try:
        for row in reader:
            if reader.line_num - line > _MOST_BREAKS_IN_A_ROW:
                raise csv.Error
            trimmed = map(str.strip, row)
            if len(row) < _NARROW_ROW:
                trimmed = map(sys.intern, trimmed)  # one copy of each repeated text saves memory
            cells = tuple(trimmed)
            if any(cells) and line >= first_line:
                rows.append(cells)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{file}, line {line}: a quotation mark is never closed. Remove or close it.") from None
    return rows, lines


def _find_separator(text: str) -> str:
    """The punctuation that splits the most lines, if it splits at least half. Spaces and commas are what remains."""
    lines = [line for line in text[:_SNIFFED_CHARACTERS].splitlines()[:_SNIFFED_LINES] if line.strip()]
    split_counts = {}
    for separator in _PUNCTUATION:
        count = sum(len(_split(line[:_SNIFFED_LINE_LENGTH], separator)) > 1 for line in lines)
        if count > 0 and count >= len(lines) / 2:
            split_counts[separator] = count

    most = max(split_counts.values(), default=0)
    best = next((separator for separator, count in split_counts.items() if count >= _NEAR_TIE * most), None)
    if best is not None and best != ",":
        return best
    if split_counts.get("|", 0) > split_counts.get(",", 0):  # commas in "Sep 30, 2017" or 1,5 do not split the header
        return "|"
    return " " if _is_split_by_spaces(lines, has_commas=best == ",") else ","


def _is_split_by_spaces(lines: list[str], has_commas: bool) -> bool:
    """Spaces also stand inside cells, so they must leave a date in a cell of its own, and one of two things must hold.

    Either commas do not leave such a date, as in "2019-01 1,5"; or there are no commas and each word has a heading.
    The heading tells "2019 1 7" under "year month n" from a lone column of dates such as "2019 Jan 7".
    """
    if _count_lines_with_date(lines, " ") <= len(lines) / 2:
        return False
    if not has_commas and _has_heading_for_each_word(lines):
        return True
    return _count_lines_with_date(lines, ",") < len(lines) / 4


def _has_heading_for_each_word(lines: list[str]) -> bool:
    """Whether more lines have the commonest number of words than start with a digit. The extra one is a header."""
    lines_by_word_count = Counter(len(line.split()) for line in lines)
    lines_of_data = sum(bool(_STARTS_WITH_DIGIT.match(line)) for line in lines)
    return max(lines_by_word_count.values()) > lines_of_data


def _count_lines_with_date(lines: list[str], separator: str) -> int:
    """How many lines have a date among their first cells. Spaces must also split the line."""
    fewest_cells = 2 if separator == " " else 1
    count = 0
    for line in lines:
        cells = _split(line[:_SNIFFED_LINE_LENGTH].strip(), separator)
        if len(cells) >= fewest_cells and any(is_date(cell.strip()) for cell in cells[:_SNIFFED_COLUMNS]):
            count += 1
    return count


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator))
