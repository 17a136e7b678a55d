"""A file as a grid of cells, whatever its format, encoding or separator."""

import codecs
import csv
import io
import re
import sys
from pathlib import Path

import pandas as pd

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import MAX_FILE_BYTES
from jaxcredit._base.parse_dates import readings
from jaxcredit.io._grid import INVISIBLE, MAX_CELLS, Grid, make_grid, native, too_large
from jaxcredit.io._workbooks import read_sheets

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "cp949", "cp950"]


def read_grids(path: Path, sheet: str | None, *, optional_sheet: bool) -> dict[str, Grid]:
    """By sheet."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1) if path.stat().st_size <= MAX_FILE_BYTES else None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the file's name.") from None
    if raw is None or len(raw) > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_FILE_BYTES >> 20} MB. Keep only the columns that you need."
        )
    if raw.startswith(b"PAR1"):
        grids = {"": _parquet(raw, path.name)}
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grids = read_sheets(raw, path.name, sheet, optional_sheet)
    else:
        grids = {"": _text(raw, path.name)}
    if not all(grid.cells.size for grid in grids.values()):
        raise InputError(f"{path.name} is empty.")
    return grids


def _text(raw: bytes, name: str) -> Grid:
    text, encoding = _decode(raw, name)
    text = text if text.isascii() and "\x1a" not in text else text.translate(INVISIBLE)
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    separator = declared[1] if declared else _separator(text[:200_000])
    if text.count(separator) > MAX_CELLS:
        raise too_large(name)
    text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text) if separator == " " else text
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
    form = f"{encoding} text, separated by {(_SEPARATORS | {' ': 'spaces'}).get(separator, repr(separator))}"
    return make_grid(rows, lines, separator, form, name)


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
    # Rows that were added from another program may be in UTF-8 where the rest are not.
    lines = raw.splitlines(keepends=True)
    others = [line for line in lines if not _is_utf8(line)]
    page = _code_page(others, name)
    if page in _CODE_PAGES[:6] and len(others) < sum(not line.isascii() for line in lines):
        return "".join(line.decode("utf-8" if _is_utf8(line) else page) for line in lines), f"mixed UTF-8 and {page}"
    return raw.decode(page), page


def _is_utf8(line: bytes) -> bool:
    return line.isascii() or line.decode(errors="ignore").encode() == line


def _code_page(lines: list[bytes], name: str) -> str:
    import charset_normalizer

    # A table has little text to judge by, so the commonest code page wins whenever its letters look like words.
    western = (words := b"".join(lines)).decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f\xa0]{3}", western):
        return "cp1252"
    match = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if match is None:
        raise InputError(f"Cannot tell the encoding of {name}. Save it as UTF-8.")
    return match.encoding


def _separator(sample: str) -> str:
    """The separator that splits the most lines. A comma loses ties: it may be a decimal mark."""
    lines = [line for line in sample.splitlines()[:500] if line.strip()]

    def agreement(separator: str) -> int:
        split = sum(len(next(csv.reader([line[:100_000]], delimiter=separator))) > 1 for line in lines)
        return split if split >= len(lines) / 2 else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    marked = next(separator for separator, score in scores.items() if score >= 0.8 * best) if best else ","

    def dated(separator: str) -> int:
        rows = (next(csv.reader([line[:100_000].strip()], delimiter=separator)) for line in lines)
        return sum(any(readings(cell.strip()) for cell in row[:3]) for row in rows if len(row) > (separator == " "))

    # Spaces part the columns only if nothing else leaves a date in a cell of its own, or if each word has a header.
    words = [len(line.split()) for line in lines]
    headed = not best and words.count(max(set(words), key=words.count, default=0)) > sum(
        bool(re.match(r"\s*\d", line)) for line in lines
    )
    return (
        " " if marked == "," and dated(" ") > len(lines) / 2 and (headed or dated(marked) < len(lines) / 4) else marked
    )


def _parquet(raw: bytes, name: str) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise too_large(name)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{name} is cut short or damaged: it is not valid Parquet. Save it again.") from None
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name is not None:
        frame = frame.reset_index()
    rows = [tuple(map(str, frame.columns)), *(tuple(map(native, row)) for row in frame.itertuples(index=False))]
    return make_grid(rows, list(range(1, len(rows) + 1)), None, "Parquet", name)
