"""A file as a grid of cells, whatever its format, encoding or separator."""

import codecs
import csv
import datetime
import io
import re
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.names import find_name, plain
from jaxcredit.io._parse_dates import readings

MAX_BYTES, MAX_CELLS = 256 * 2**20, 30_000_000

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "cp949", "cp950"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


class Grid(NamedTuple):
    """The rows that are not blank. A cell is trimmed text, a float where the format has numbers, or ""."""

    cells: np.ndarray
    lines: np.ndarray  # each row's number in the file
    widths: np.ndarray  # how many cells each row really had
    separator: str | None
    form: str


def read_grid(path: Path, sheet: str | None, *, optional_sheet: bool) -> Grid:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the file's name.") from None
    if raw is None or len(raw) > MAX_BYTES:
        raise InputError(f"{path.name} is over the limit of {MAX_BYTES >> 20} MB. Keep only the columns that you need.")
    if raw.startswith(b"PAR1"):
        grid = _parquet(raw, path.name)
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid = _workbook(raw, path.name, sheet, optional_sheet)
    else:
        grid = _text(raw, path.name)
    if not grid.cells.size:
        raise InputError(f"{path.name} is empty.")
    return grid


def _text(raw: bytes, name: str) -> Grid:
    text, encoding = _decode(raw, name)
    text = text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    separator = declared[1] if declared else _separator(text[:200_000])
    if text.count(separator) > MAX_CELLS:
        raise _too_large(name)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            if reader.line_num - line > 10:
                raise csv.Error
            cells = tuple(sys.intern(cell) if len(row) < 8 else cell for cell in map(str.strip, row))
            if any(cells) and not (declared and line == 1):
                rows.append(cells)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, line {line}: a quotation mark is never closed. Remove or close it.") from None
    form = f"{encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}"
    return _grid(rows, lines, separator, form, name)


def _decode(raw: bytes, name: str) -> tuple[str, str]:
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    if encoding is None and b"\0" in raw.rstrip(b"\0"):
        raise InputError(
            f"{name} holds NUL bytes, so it is damaged or is not text. Save it as CSV, TSV, Excel or Parquet."
        )
    try:
        return raw.decode(encoding or "utf-8").rstrip("\0"), (encoding or "utf-8").upper()
    except UnicodeDecodeError as error:
        if encoding is not None or raw.startswith(codecs.BOM_UTF8):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: not valid {error.encoding.upper()}. Save the file again.") from None
    import charset_normalizer

    # A table has little text to judge by, so the commonest code page wins whenever its letters look like words.
    western = raw.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f\xa0]{3}", western):
        return western, "cp1252"
    words = b"\n".join(line for line in raw.splitlines() if not line.isascii())
    match = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if match is None:
        raise InputError(f"Cannot tell the encoding of {name}. Save it as UTF-8.")
    return raw.decode(match.encoding), match.encoding


def _separator(sample: str) -> str:
    """The separator that splits the most lines. A comma loses ties: it may be a decimal mark."""
    lines = [line for line in sample.splitlines()[:500] if line.strip()]

    def agreement(separator: str) -> int:
        split = sum(len(next(csv.reader([line[:100_000]], delimiter=separator))) > 1 for line in lines)
        return split if split >= len(lines) / 2 else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    return next(separator for separator, score in scores.items() if score >= 0.8 * best) if best else ","


def _workbook(raw: bytes, name: str, sheet: str | None, optional_sheet: bool) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if optional_sheet and plain(sheet) not in map(plain, book.sheet_names):
            sheet = None
        titles = book.sheet_names if sheet is None else [find_name(sheet, book.sheet_names, "sheet")]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
    except CalamineError as error:
        raise InputError(f"{name} is not a readable workbook ({error}). Unzip it, or save it again.") from None
    if any((each.total_height + 1) * (each.total_width + 1) > MAX_CELLS for each in sheets.values()):
        raise _too_large(name)
    # A cover or notes sheet beside one sheet of data leaves no doubt.
    tables = [title for title, each in sheets.items() if _has_dates(each.to_python(nrows=200))] or [
        t for t in titles if sheets[t].height
    ]
    if len(tables) > 1:
        raise InputError(f"{name} has several sheets with data: {listing(tables)}. Choose one with --sheet.")
    chosen = sheets[(tables or titles)[0]]
    rows = [tuple(map(_native, row)) for row in chosen.to_python(skip_empty_area=False)]
    lines = [number for number, row in enumerate(rows, 1) if any(cell != "" for cell in row)]
    return _grid([rows[number - 1] for number in lines], lines, None, f"workbook, sheet {chosen.name!r}", name)


def _has_dates(rows: list[list[Any]]) -> bool:
    return any(sum(readings(_native(cell)) is not None for cell in column) >= 3 for column in zip(*rows, strict=True))


def _parquet(raw: bytes, name: str) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise _too_large(name)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{name} is cut short or damaged: it is not valid Parquet. Save it again.") from None
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name is not None:
        frame = frame.reset_index()
    rows = [tuple(map(str, frame.columns)), *(tuple(map(_native, row)) for row in frame.itertuples(index=False))]
    return _grid(rows, list(range(1, len(rows) + 1)), None, "Parquet", name)


def _native(value: Any) -> str | float:
    if isinstance(value, str):
        return value.translate(_INVISIBLE).strip()
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _grid(rows: list[tuple[Any, ...]], lines: list[int], separator: str | None, form: str, name: str) -> Grid:
    widths = np.array([len(row) for row in rows], dtype=int)
    if len(rows) * widths.max(initial=0) > MAX_CELLS:
        raise _too_large(name)
    cells = np.full((len(rows), widths.max(initial=0)), "", dtype=object)
    for target, row in zip(cells, rows, strict=True):
        target[: len(row)] = row
    return Grid(cells, np.array(lines), widths, separator, form)


def _too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of {MAX_CELLS:,} cells. Keep only the rows and columns that you need.")
