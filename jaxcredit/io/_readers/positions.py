"""The reader for a table of CDS positions. Its rows have no dates, so it takes its cells straight from stage 1."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import find_name, fold_name, spelling
from jaxcredit._base.notes import note
from jaxcredit._base.parse_dates import is_date, parse_date
from jaxcredit._base.resolve_dates import resolve_dates
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io._cells.grid import Cell, CellGrid, as_text
from jaxcredit.io._cells.parse_numbers import ParsedNumber, is_missing, is_number, parse_number
from jaxcredit.io._dated.number_format import mark_shown_by
from jaxcredit.io._layout.load import load_sheet
from jaxcredit.io._options import DecimalMark, ReadOptions, flag, is_second_file
from jaxcredit.io._readers.units import DIVISORS, unit_in

# Each column's usual headings, the likeliest first. Brackets and what they hold are ignored.
_HEADINGS = {
    "name": ("name", "ticker", "reference entity", "entity", "issuer", "obligor", "credit"),
    "notional": ("notional", "nominal", "notional amount", "amount"),
    "maturity": ("maturity", "maturity date", "end date", "tenor", "term"),
    "coupon": ("coupon", "fixed coupon", "running coupon", "fixed rate"),
    "side": ("side", "direction", "buy/sell", "protection"),
}
_REQUIRED = ("name", "notional", "maturity", "coupon")
_SIGNS = {"sell": 1, "sold": 1, "seller": 1, "s": 1, "buy": -1, "bought": -1, "buyer": -1, "b": -1}
_MULTIPLES = {"k": 1e3, "thousands": 1e3, "000": 1e3, "m": 1e6, "mm": 1e6, "mn": 1e6, "millions": 1e6, "bn": 1e9}
_WITH_MULTIPLE = re.compile(r"(?P<before>.*\d)\s*(?P<multiple>k|mm|mn|m|bn)(?P<after>\)?)", re.IGNORECASE)  # 10mm
_DECORATION = re.compile(r"[(\[].*?[)\]]|\b(in )?(bps?|percent|pct|usd|eur|gbp|jpy|years)\b|[%$€£]")
_FOOTER = re.compile(r"(grand |sub ?)?totals?\b|sum$|net$")
_HIGHEST_BARE_COUPON = 0.1  # 1,000 bp. A larger number with no unit is surely in percent or basis points


class _Rows(NamedTuple):
    """The file's positions, a column at a time."""

    file: str
    headings: dict[str, str]  # the file's own, by our name for the column
    cells: dict[str, np.ndarray]
    lines: np.ndarray
    decimal_mark: DecimalMark | None

    def error(self, column: str, row: int, problem: str) -> InputError:
        cell = as_text(self.cells[column][row])
        return InputError(f"{self.file}, line {self.lines[row]}, column {self.headings[column]}: {cell!r} {problem}.")

    def number(self, column: str, row: int, parsed: ParsedNumber | None) -> float:
        if parsed is None:
            raise self.error(column, row, "is not a number. Correct it")
        if self.decimal_mark is None and parsed.point != parsed.comma:
            problem = "could have a decimal point or a decimal comma. Say which with --decimal point or --decimal comma"
            raise self.error(column, row, problem)
        value = parsed.value(self.decimal_mark or "point")
        if value is None:
            raise self.error(column, row, f"does not fit the decimal {self.decimal_mark} of the other cells")
        return value


@document_options(ReadOptions)
def read_positions(
    path: PathLike, *, names: Iterable[str] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """A table of CDS positions, for `jc.cds.portfolio_risk`.

    The file has one row a position, under a header with these columns. Titles, footers and other columns are left out.

    - `name`, or `ticker`: as in the file of quotes.
    - `notional`: positive for protection sold and negative for bought, such as -5000000, (5,000,000) or -5mm. With a
      column `side` that says "sell" or "buy", the notionals are positive and that gives their signs.
    - `maturity`, or `tenor`: a tenor such as 5Y or 5, or the contract's last day.
    - `coupon`: 100bp, 1% or 0.01; or 100 under a header such as "coupon (bp)". "par" means today's par spread.

    Args:
        path: A text, Excel, OpenDocument or Parquet file.
        names: The names that have quotes. If given, a position in any other is an error, and the table spells each name
            as it is spelt here.
        **options: Any of the following. Only `sheet`, `where`, `decimal`, `date_order`, `date_origin` and `second_file`
            act here.

    Returns:
        A table indexed by the file's `line`, with the columns `name`, `notional`, `maturity` and `coupon`. A maturity
        is years or a `Timestamp`. A coupon is a decimal, or NaN for par.

    Raises:
        InputError: If a column is missing, or a cell cannot be read or can be read in two ways. It names the line.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> _ = Path("positions.csv").write_text("Ticker,Notional,Tenor,Coupon\\nACME,10mm,5Y,100bp\\n")
        >>> jc.io.read_positions("positions.csv").to_dict("records")
        [{'name': 'ACME', 'notional': 10000000.0, 'maturity': 5.0, 'coupon': 0.01}]
    """
    grid, file, where = load_sheet(path, options)
    rows = _position_rows(grid, file, where, options)
    columns = {
        "name": _names(rows, names),
        "notional": _notionals(rows),
        "maturity": _maturities(rows, options),
        "coupon": _coupons(rows),
    }
    table = pd.DataFrame(columns, pd.Index(rows.lines, name="line"))
    notionals = table["notional"]
    note(
        f"  {plural(len(table), 'position')} in {plural(table['name'].nunique(), 'name')}: protection sold for "
        f"{notionals[notionals > 0].sum():,.0f}, and bought for {abs(notionals[notionals < 0].sum()):,.0f}"
    )
    return table


def _plain_heading(cell: Cell) -> str:
    return " ".join(_DECORATION.sub(" ", fold_name(as_text(cell)).replace("_", " ")).split())


def _columns_in(header: np.ndarray) -> dict[str, list[int]]:
    """For each of our columns that the row has, where its likeliest heading stands."""
    plain = list(map(_plain_heading, header))
    likeliest = {name: next((each for each in usual if each in plain), None) for name, usual in _HEADINGS.items()}
    return {
        name: [column for column, heading in enumerate(plain) if heading == found]
        for name, found in likeliest.items()
        if found
    }


def _find_header(grid: CellGrid, file: str) -> tuple[int, dict[str, int]]:
    """The header's row, and the place of each of our columns."""
    found = [_columns_in(row) for row in grid.cells[:100]]
    row = int(np.argmax([len(columns) for columns in found]))
    missing = [name for name in _REQUIRED if name not in found[row]]
    if missing:
        headings = listing(filter(None, map(as_text, grid.cells[row])), 12)
        raise InputError(
            f"{file} needs a header with the columns {listing(_REQUIRED)}, but has no {listing(missing)}. Line "
            f"{grid.lines[row]} has {headings}."
        )
    for name, columns in found[row].items():
        if len(columns) > 1:
            raise InputError(f"{file} has {len(columns)} columns for the {name}. Rename or remove all but one.")
    return row, {name: columns[0] for name, columns in found[row].items()}


def _position_rows(grid: CellGrid, file: str, where: dict[str, Any], options: ReadOptions) -> _Rows:
    header_row, columns = _find_header(grid, file)
    headings = list(map(as_text, grid.cells[header_row]))
    body = grid.rows(slice(header_row + 1, None))
    too_long = (body.cells[:, grid.widths[header_row] :] != "").any(axis=1)
    is_position = np.array([_is_position(row, columns) for row in body.cells], bool)
    if (too_long & is_position).any():
        raise InputError(
            f"{file}, line {body.lines[too_long & is_position][0]} has more cells than the header. Put numbers such as "
            "1,000,000 in quotes, or write them without commas."
        )
    note(f"{file}: {grid.description}")
    if not is_position.all():
        note(f"  left out, as no positions: lines {listing(body.lines[~is_position])}")
    for key, value in where.items():
        texts = [as_text(cell) for cell in body.cells[:, headings.index(find_name(key, headings, "column"))]]
        is_position &= np.array(texts) == find_name(value, dict.fromkeys(texts), f"{key} in {file}")
    if not is_position.any():
        raise InputError(f"{file} has a header but no positions.")
    unused = [heading for column, heading in enumerate(headings) if heading and column not in columns.values()]
    if unused:
        note(f"  columns not used: {listing(unused)}; {flag(options, 'where')} COLUMN=VALUE would choose rows by one")

    cells = {name: body.cells[is_position, column] for name, column in columns.items()}
    numbers = [*map(_without_multiple, cells["notional"]), *cells["coupon"]]
    given_mark = options.get("decimal")
    shown_mark = mark_shown_by(numbers, grid.separator)
    rows = _Rows(
        file=file,
        headings={name: headings[column] for name, column in columns.items()},
        cells=cells,
        lines=body.lines[is_position],
        decimal_mark=(shown_mark or given_mark) if is_second_file(options) else (given_mark or shown_mark),
    )
    for name in ("name", "notional", "maturity"):
        blank = np.flatnonzero([cell == "" or (name != "name" and is_missing(cell)) for cell in cells[name]])
        if len(blank):
            raise rows.error(name, blank[0], f"is no {name}. Fill it in, or remove the position")
    return rows


def _is_position(row: np.ndarray, columns: dict[str, int]) -> bool:
    """Not a note, a total or a repeated header. A row that only lacks a cell is a position, and is refused later."""
    name, notional, maturity, coupon = (row[columns[column]] for column in _REQUIRED)
    if _plain_heading(notional) in _HEADINGS["notional"]:
        return False
    if is_missing(maturity) and _FOOTER.fullmatch(fold_name(name)):  # a spreadsheet sums the coupons too
        return False
    if is_missing(maturity) and is_missing(coupon):
        is_total = name == "" or any(_FOOTER.match(fold_name(cell)) for cell in row)
        return is_number(_without_multiple(notional)) and not is_total
    looks_like_terms = is_number(coupon) or split_tenor(maturity) is not None or is_date(maturity)
    return looks_like_terms or is_number(_without_multiple(notional))


def _names(rows: _Rows, known: Iterable[str] | None) -> list[str]:
    written = [spelling(as_text(cell)) for cell in rows.cells["name"]]
    if known is None:
        return written
    choices = list(known)
    folded = set(map(fold_name, choices))
    unknown = [name for name in dict.fromkeys(written) if fold_name(name) not in folded]
    if unknown:
        raise InputError(
            f"{rows.file} has positions in {listing(map(repr, unknown))}, but there are no quotes for that. Add the "
            f"quotes, or remove those positions. The names with quotes are {listing(choices)}."
        )
    matches = {name: find_name(name, choices, "name") for name in set(written)}
    return [matches[name] for name in written]


def _without_multiple(cell: Cell) -> Cell:
    match = _WITH_MULTIPLE.fullmatch(cell) if isinstance(cell, str) else None
    return match["before"] + match["after"] if match else cell


def _notionals(rows: _Rows) -> list[float]:
    in_heading = [word for word in re.findall(r"\w+", fold_name(rows.headings["notional"])) if word in _MULTIPLES]
    notionals = []
    for row, cell in enumerate(rows.cells["notional"]):
        match = _WITH_MULTIPLE.fullmatch(cell) if isinstance(cell, str) else None
        multiples = [match["multiple"].lower()] if match else in_heading
        parsed = parse_number(_without_multiple(cell))
        if parsed is not None and parsed.unit:
            raise rows.error("notional", row, "is no amount of money")
        notional = rows.number("notional", row, parsed) * (_MULTIPLES[multiples[0]] if multiples else 1)
        notionals.append(_signed(rows, row, notional) if "side" in rows.cells else notional)
    return notionals


def _signed(rows: _Rows, row: int, notional: float) -> float:
    """The words "long" and "short" are refused, since some desks mean the credit and others the protection."""
    sign = _SIGNS.get(fold_name(as_text(rows.cells["side"][row])).replace("protection", "").strip())
    if sign is None:
        raise rows.error("side", row, 'does not say whether protection was bought or sold. Write "buy" or "sell"')
    if notional < 0 and sign > 0:
        raise rows.error("notional", row, "is negative, but its protection is sold. Correct the one or the other")
    return sign * abs(notional)


def _maturities(rows: _Rows, options: ReadOptions) -> np.ndarray:
    cells = rows.cells["maturity"]
    maturities = np.empty(len(cells), object)
    for row, cell in enumerate(cells):
        tenor = split_tenor(cell)
        if tenor is not None and not tenor.rest:
            maturities[row] = tenor.years
        elif not is_date(cell):
            raise rows.error("maturity", row, "is neither a tenor such as 5Y nor a date")
    are_dates = pd.isna(maturities)
    if are_dates.any():
        resolved = resolve_dates(
            cells[are_dates],
            rows.lines[are_dates],
            rows.file,
            order=options.get("date_order"),
            origin=options.get("date_origin"),
            calendar_first=is_second_file(options),
        )
        maturities[are_dates] = list(map(_in_this_century, cells[are_dates], resolved.dates))
    return maturities


def _in_this_century(cell: Cell, date: pd.Timestamp) -> pd.Timestamp:
    """In a history the year 56 is 1956, but no contract ends then."""
    parsed = parse_date(cell)
    parts = parsed and (parsed.dmy or parsed.mdy)
    return date.replace(year=2000 + date.year % 100) if parts and parts.two_digit_year else date


def _coupons(rows: _Rows) -> list[float]:
    heading_unit = unit_in(rows.headings["coupon"])
    coupons = []
    for row, cell in enumerate(rows.cells["coupon"]):
        if fold_name(cell) == "par":
            coupons.append(np.nan)
            continue
        if is_missing(cell):
            raise rows.error("coupon", row, 'is no coupon. Fill it in, or write "par" for today\'s par spread')
        parsed = parse_number(cell)
        value = rows.number("coupon", row, parsed)
        unit = (parsed.unit if parsed else "") or heading_unit
        if unit is None and value > _HIGHEST_BARE_COUPON:
            raise rows.error("coupon", row, 'has no unit. Write 100bp, 1% or 0.01, or call the column "coupon (bp)"')
        coupons.append(value / DIVISORS[unit or "decimal"])
    return coupons
