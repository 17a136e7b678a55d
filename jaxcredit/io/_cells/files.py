"""Opening a file. Its first bytes tell its format, so its name's extension does not matter."""

import io
from pathlib import Path

import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import MAX_FILE_BYTES
from jaxcredit.io._cells.grid import CellGrid, as_cell, make_grid, require_few_enough_cells
from jaxcredit.io._cells.text import read_text
from jaxcredit.io._cells.workbooks import read_sheets

UNTITLED = ""  # the title of a file's only grid, where it has no sheets or no stacked tables

_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\x03\x04"  # .xlsx, .xlsb and .ods are zip archives
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_grids(path: Path, sheet: str | None, *, sheet_is_optional: bool) -> dict[str, CellGrid]:
    """A file's grids, by the title of their sheet.

    Args:
        path: The file.
        sheet: The only sheet to read. By default, all that have data.
        sheet_is_optional: Whether to ignore `sheet` where the workbook has none of that name.
    """
    content = _read_bytes(path)
    if content.startswith(_PARQUET_SIGNATURE):
        grids = {UNTITLED: _read_parquet(content, path.name)}
    elif content.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE)):
        grids = read_sheets(content, path.name, sheet, sheet_is_optional=sheet_is_optional)
    else:
        grids = {UNTITLED: read_text(content, path.name)}
    if any(grid.cells.size == 0 for grid in grids.values()):
        raise InputError(f"{path.name} is empty.")
    return grids


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size until it is read, so the limit is checked both before and after.
            content = file.read(MAX_FILE_BYTES + 1) if path.stat().st_size <= MAX_FILE_BYTES else None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the file's name.") from None
    if content is None or len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_FILE_BYTES // 2**20} MB. Keep only the columns that you need."
        )
    return content


def _read_parquet(content: bytes, file: str) -> CellGrid:
    """The columns' names become the first row. The index becomes a column, unless it only numbers the rows."""
    import pyarrow
    from pyarrow import parquet

    try:
        parquet_file = parquet.ParquetFile(io.BytesIO(content))
        require_few_enough_cells(parquet_file.metadata.num_rows * parquet_file.metadata.num_columns, file)
        frame = parquet_file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{file} is cut short or damaged: it is not valid Parquet. Save it again.") from None
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name is not None:
        frame = frame.reset_index()
    header = tuple(map(str, frame.columns))
    body = [tuple(map(as_cell, row)) for row in frame.itertuples(index=False)]
    rows = [header, *body]
    return make_grid(rows, range(1, len(rows) + 1), file=file, description="Parquet")
