"""The sheets of an Excel or OpenDocument workbook, as grids of cells.

calamine reads the values, but not their formats. A cell that shows 1.25% holds 0.0125, which under a heading such as
"5Y (%)" would be taken for 1.25 bp. So we find the cells that are formatted as percentages, and give them as text with
a percent sign. The formats of the binary workbooks, .xls and .xlsb, stay unknown.
"""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxcredit._base.errors import InputError
from jaxcredit._base.names import find_name, fold_name
from jaxcredit._base.parse_dates import is_date
from jaxcredit.io._cells.grid import Cell, CellGrid, as_cell, make_grid, require_few_enough_cells

# A sheet has data if a few dates stand in one column near its top, or across one of its very first rows.
_FEWEST_DATES = 3  # a cover sheet may have a date or two
_ROWS_FOR_DATES_DOWN = 200
_ROWS_FOR_DATES_ACROSS = 20

_PERCENT_STYLE = re.compile(rb'%|numFmtId="(9|10)"')  # a format of the user's own, or Excel's 0% (9) or 0.00% (10)
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.|_.')  # "%" in quotes, \% or _%, which show a sign and scale nothing

# OpenDocument's XML namespaces
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class _CellAddress(NamedTuple):
    sheet: str
    row: int  # from 0
    column: int  # from 0


def read_sheets(content: bytes, file: str, sheet: str | None, *, sheet_is_optional: bool) -> dict[str, CellGrid]:
    """By title: the sheet that is asked for, or else those with data."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet_is_optional and fold_name(sheet) not in map(fold_name, workbook.sheet_names):
            sheet = None
        titles = workbook.sheet_names if sheet is None else [find_name(sheet, workbook.sheet_names, "sheet")]
        sheets = {title: workbook.get_sheet_by_name(title) for title in titles}
    except CalamineError as error:
        raise InputError(f"{file} is not a readable workbook ({error}). Unzip it, or save it again.") from None
    for worksheet in sheets.values():
        require_few_enough_cells((worksheet.total_height + 1) * (worksheet.total_width + 1), file)

    # A cover or a sheet of notes is passed over, so that one sheet of data beside it needs no option.
    with_dates = [title for title in titles if _has_dates(sheets[title].to_python(nrows=_ROWS_FOR_DATES_DOWN))]
    not_empty = [title for title in titles if sheets[title].height]
    rows_by_title = {}
    for title in with_dates or not_empty or titles[:1]:
        rows_by_title[title] = [list(map(as_cell, row)) for row in sheets[title].to_python(skip_empty_area=False)]

    for address in _percent_cells(content, list(rows_by_title)):
        _write_as_percent(rows_by_title[address.sheet], address)
    return {title: _grid_of(rows, title, file) for title, rows in rows_by_title.items()}


def _has_dates(rows: list[list[Any]]) -> bool:
    for column in zip(*rows, strict=True):
        if sum(is_date(as_cell(value)) for value in column) >= _FEWEST_DATES:
            return True
    for row in rows[:_ROWS_FOR_DATES_ACROSS]:
        if sum(is_date(as_cell(value)) for value in row if not isinstance(value, float)) >= _FEWEST_DATES:
            return True
    return False


def _grid_of(rows: list[list[Cell]], title: str, file: str) -> CellGrid:
    by_line = {line: row for line, row in enumerate(rows, 1) if any(cell != "" for cell in row)}
    return make_grid(list(by_line.values()), list(by_line), file=file, description=f"workbook, sheet {title!r}")


def _write_as_percent(rows: list[list[Cell]], address: _CellAddress) -> None:
    """Replace 0.0125 by the text 1.25e+00%. With an exponent, its point cannot be taken for a thousands mark."""
    if address.row >= len(rows) or address.column >= len(rows[address.row]):
        return
    value = rows[address.row][address.column]
    if isinstance(value, float):
        rows[address.row][address.column] = f"{100 * value:.14e}%"


def _percent_cells(content: bytes, titles: list[str]) -> Iterator[_CellAddress]:
    """The cells of these sheets that are formatted as percentages."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.namelist()
        if "content.xml" in members:
            yield from _percent_cells_of_ods(archive.read("content.xml"), titles)
        elif "xl/styles.xml" in members and _PERCENT_STYLE.search(archive.read("xl/styles.xml")):
            yield from _percent_cells_of_xlsx(content, titles)


def _percent_cells_of_xlsx(content: bytes, titles: list[str]) -> Iterator[_CellAddress]:
    """openpyxl is slow, so it is called only for a workbook that has a percent style."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about parts of the workbook that are not read
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for title in titles:
            worksheet = workbook[title]
            worksheet.reset_dimensions()  # some programs state a sheet's size wrongly
            for cell in itertools.chain.from_iterable(worksheet.iter_rows()):
                if cell.value is not None and _scales_by_100(cell.number_format):
                    yield _CellAddress(title, cell.row - 1, cell.column - 1)


def _scales_by_100(number_format: str) -> bool:
    return "%" in number_format and "%" in _LITERAL_IN_FORMAT.sub("", number_format)


def _percent_cells_of_ods(xml: bytes, titles: list[str]) -> Iterator[_CellAddress]:
    """OpenDocument writes a run of equal rows or cells once, with the length of the run."""
    if b'"percentage"' not in xml:
        return
    for table in ElementTree.fromstring(xml).iter(f"{_TABLE}table"):
        title = table.get(f"{_TABLE}name", "")
        if title not in titles:
            continue
        top = 0
        for row in table.iter(f"{_TABLE}table-row"):
            height = int(row.get(f"{_TABLE}number-rows-repeated", 1))
            left = 0
            for cell in row:
                width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if cell.get(f"{_OFFICE}value-type") == "percentage":
                    for down, across in itertools.product(range(height), range(width)):
                        yield _CellAddress(title, top + down, left + across)
                left += width
            top += height
