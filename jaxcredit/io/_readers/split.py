"""A file of many names, split into a part for each. It stops at stage 2, and leaves the rest to a reader."""

from typing import Unpack

from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import DataWarning, plural
from jaxcredit._base.files import PathLike
from jaxcredit._base.names import fold_name
from jaxcredit._base.notes import warn
from jaxcredit._base.parse_dates import is_date
from jaxcredit.io._cells.parse_numbers import has_number
from jaxcredit.io._layout.load import SeveralTablesError, load_raw_table, make_raw_table
from jaxcredit.io._layout.raw_table import RawTable
from jaxcredit.io._layout.selection import KeyGroups, group_by_key, take_group, warn_of_case_variants
from jaxcredit.io._options import ReadOptions

# So many rows with no date are too many for a footer. They count as a name, so that its reader reports the fault.
_FEWEST_UNDATED_ROWS = 10


@document_options(ReadOptions)
def split_file(path: PathLike, key: str, **options: Unpack[ReadOptions]) -> dict[str, RawTable]:
    """Open a file of many names once, and give a part for each name. A reader takes a part in place of a path.

    Args:
        path: A text, Excel, OpenDocument or Parquet file.
        key: What tells the names apart. It is the name of a column, such as "ticker"; or the first cell of a row of
            the header; or "sheet"; or "table", for tables that stand one under another; or "column", for columns such
            as "ACME 1Y" and "ACME 5Y" that share a name apart from their tenor.
        **options: Any of the following. Only `where`, `sheet`, `date_column` and `second_file` act here. Give the
            others to the reader of each part.

    Returns:
        The parts by name, in the file's order. A part is only for passing to a reader, and can be sent to another
        process.

    Raises:
        InputError: If the file cannot be read, or has no such key.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> lines = ["date,ticker,5Y", "2024-03-01,ACME,60", "2024-03-01,ZENITH,140"]
        >>> _ = Path("book.csv").write_text("\\n".join(lines))
        >>> parts = jc.io.split_file("book.csv", "ticker")
        >>> list(parts)
        ['ACME', 'ZENITH']
        >>> jc.io.read_curves(parts["ZENITH"], units="bp").to_numpy().tolist()
        [[0.014]]
    """
    try:
        table = load_raw_table(path, options)
    except SeveralTablesError as several:
        if several.kind != fold_name(key):
            raise
        parts = {}
        for title, grid in several.grids.items():
            part = make_raw_table(grid, several.file, options)
            parts[title] = load_raw_table(part, options)  # which applies the rest of `where`
        return parts

    groups = group_by_key(table, key)
    if groups.by_row:
        warn_of_case_variants(table, groups)
        _warn_of_unnamed_rows(table, groups)
    return {name: take_group(table, groups, name) for name in groups.positions if _is_name(name, table, groups)}


def _is_name(value: str, table: RawTable, groups: KeyGroups) -> bool:
    """Whether one of the key's values is a name, and not a blank, a repeated header or a footer."""
    if value == "" or fold_name(value) == fold_name(groups.key):
        return False
    if not groups.by_row:
        return True
    rows = groups.positions[value]
    return len(rows) >= _FEWEST_UNDATED_ROWS or any(map(is_date, table.date_cells[rows]))


def _warn_of_unnamed_rows(table: RawTable, groups: KeyGroups) -> None:
    rows = [row for row in groups.positions.get("", ()) if has_number(table.body[row])]
    if rows:
        warn(
            DataWarning(
                f"{table.file}: left out {plural(len(rows), 'row')} with no {groups.key}, from line "
                f"{table.lines[rows[0]]}."
            )
        )
