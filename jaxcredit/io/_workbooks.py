"""The sheets of a workbook, with cells that are formatted as percentages at the value that they show."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from jaxcredit._base.errors import InputError
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.parse_dates import readings
from jaxcredit.io._grid import MAX_CELLS, Grid, make_grid, native, too_large

_LITERAL = re.compile(r'"[^"]*"|\\.|_.')  # in a number format, where a % scales nothing
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def read_sheets(raw: bytes, name: str, sheet: str | None, optional_sheet: bool) -> dict[str, Grid]:
    """The one that is asked for, or else those with data."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if optional_sheet and fold_name(sheet) not in map(fold_name, book.sheet_names):
            sheet = None
        titles = book.sheet_names if sheet is None else [find_name(sheet, book.sheet_names, "sheet")]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
    except CalamineError as error:
        raise InputError(f"{name} is not a readable workbook ({error}). Unzip it, or save it again.") from None
    if any((each.total_height + 1) * (each.total_width + 1) > MAX_CELLS for each in sheets.values()):
        raise too_large(name)
    # A cover or notes sheet beside one sheet of data leaves no doubt.
    dated = [title for title, each in sheets.items() if _has_dates(each.to_python(nrows=200))]
    chosen = dated or [title for title in titles if sheets[title].height] or titles[:1]
    rows = {
        title: [list(map(native, row)) for row in sheets[title].to_python(skip_empty_area=False)] for title in chosen
    }
    for title, row, column in _percentages(raw, chosen):
        if row < len(rows[title]) and column < len(cells := rows[title][row]) and isinstance(cells[column], float):
            cells[column] = f"{100 * cells[column]:.14e}%"  # with an exponent, its point can only be a decimal one
    grids = {}
    for title, own in rows.items():
        lines = [number for number, row in enumerate(own, 1) if any(cell != "" for cell in row)]
        grids[title] = make_grid([own[number - 1] for number in lines], lines, None, f"workbook, sheet {title!r}", name)
    return grids


def _has_dates(rows: list[list[Any]]) -> bool:
    return any(
        sum(readings(native(cell)) is not None for cell in line) >= 3 for line in zip(*rows, strict=True)
    ) or any(
        sum(not isinstance(cell, float) and readings(native(cell)) is not None for cell in line) >= 3
        for line in rows[:20]
    )


def _percentages(raw: bytes, titles: list[str]) -> Iterator[tuple[str, int, int]]:
    """Their sheets, rows and columns. calamine reads no formats, and the old binary workbooks' stay unknown."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "content.xml" in archive.namelist():
            yield from (cell for cell in _in_open_document(archive.read("content.xml")) if cell[0] in titles)
        elif "xl/styles.xml" in archive.namelist() and re.search(
            rb'%|numFmtId="(9|10)"', archive.read("xl/styles.xml")
        ):
            import openpyxl

            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about parts of the workbook that are not read
                book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
                for title in titles:
                    book[title].reset_dimensions()
                    for cell in (cell for row in book[title].iter_rows() for cell in row if cell.value is not None):
                        if "%" in cell.number_format and "%" in _LITERAL.sub("", cell.number_format):
                            yield title, cell.row - 1, cell.column - 1


def _in_open_document(content: bytes) -> Iterator[tuple[str, int, int]]:
    for table in ElementTree.fromstring(content).iter(f"{_TABLE}table") if b'"percentage"' in content else ():
        top = 0
        for row in table.iter(f"{_TABLE}table-row"):
            left, height = 0, int(row.get(f"{_TABLE}number-rows-repeated", 1))
            for cell in row:
                width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if cell.get(_VALUE_TYPE) == "percentage":
                    yield from (
                        (table.get(f"{_TABLE}name", ""), top + i, left + j) for i in range(height) for j in range(width)
                    )
                left += width
            top += height
