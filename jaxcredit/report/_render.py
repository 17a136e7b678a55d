"""A page as text for the terminal, and as files: the HTML report, the summary, the CSV tables and the saved results."""

import base64
import json
import textwrap
import warnings
from typing import Any

import jinja2
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import plural
from jaxcredit._base.version import __version__
from jaxcredit.io.internal import to_bytes
from jaxcredit.report._page import Page, Plot
from jaxcredit.report._style import DRAWING, to_png
from jaxcredit.report._tables import ShownTable, as_shown, with_index_as_columns

_SHOWN_ROWS = 60  # of a table on the HTML page, about one screen. The CSV file has them all
_PRINTED_ROWS = 30  # of a table in the terminal, where the findings above it should stay in view
_TERMINAL_WIDTH = 100  # characters
_MOST_HEADING_LINES = 3  # a table that is still too wide needs fewer columns: see `Table.view`
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run text that starts so as a formula


def to_files(page: Page) -> dict[str, bytes]:
    """The content of each file of a report, by its name."""
    files = {f"{table.name}.csv": to_csv(table.frame) for table in page.tables}
    results = {"fit.npz": page.result} | page.saved  # `saved` may put another result in fit.npz
    files |= {name: to_bytes(result) for name, result in results.items()}
    files["report.html"] = to_html(page).encode()
    files["summary.json"] = to_json(page).encode()
    return files


def to_text(page: Page) -> str:
    """What the terminal shows: the findings, and then the main tables."""
    findings = "\n".join(textwrap.fill(finding, _TERMINAL_WIDTH) for finding in page.findings)
    printed = [table for table in page.tables if table.printed and len(table.frame)]
    return "\n\n".join([findings, *(table_as_text(as_shown(table, _PRINTED_ROWS)) for table in printed)])


def table_as_text(table: ShownTable) -> str:
    """A table under its title. Its headings take as few lines as let it fit the terminal."""
    for heading_lines in range(1, _MOST_HEADING_LINES + 1):
        lines = _aligned_lines([*_heading_rows(table, heading_lines), *table.rows])
        if max(map(len, lines)) <= _TERMINAL_WIDTH:
            break
    if table.more:
        lines.append(f"and {plural(table.more, 'more row')}")
    return "\n".join([table.title, *lines])


def _heading_rows(table: ShownTable, most_lines: int) -> list[list[str]]:
    """The headings as rows of cells. Each heading ends on the last row."""
    headings = []
    for position, heading in enumerate(table.header):
        cell_width = max((len(row[position]) for row in table.rows), default=0)
        headings.append(_wrap_heading(heading, cell_width, most_lines))
    height = max(map(len, headings))
    padded = [[""] * (height - len(lines)) + lines for lines in headings]
    return [list(row) for row in zip(*padded, strict=True)]


def _wrap_heading(heading: str, cell_width: int, most_lines: int) -> list[str]:
    """The narrowest wrapping in at most `most_lines` lines. Nothing is gained by being narrower than the cells."""
    for width in range(max(cell_width, 1), len(heading)):
        lines = textwrap.wrap(heading, width, break_long_words=False, break_on_hyphens=False)
        if len(lines) <= most_lines and all(len(line) <= width for line in lines):
            return lines
    return [heading]


def _aligned_lines(rows: list[list[str]]) -> list[str]:
    """The first column is set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    return lines


def to_json(page: Page) -> str:
    return json.dumps(page.full_summary(), indent=2, allow_nan=False) + "\n"


def to_csv(frame: pd.DataFrame) -> bytes:
    """A table with its index, its field names and every digit."""
    flat = with_index_as_columns(frame)
    columns = []
    for _, values in flat.items():  # not by name, since two columns may share one
        is_numeric = values.dtype.kind in "fib"  # float, integer or boolean
        columns.append(values if is_numeric else values.astype(object).map(_csv_cell))
    header = [_csv_cell(name) for name in flat.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n").encode()


def _csv_cell(value: Any) -> Any:
    """A date as ISO text, and text with a leading quote if a spreadsheet would otherwise run it."""
    if isinstance(value, pd.Timestamp | pd.Period):
        return calendars.iso(value)
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def to_html(page: Page, template: str = "report.html", **further: Any) -> str:
    """The report as one page that needs no other file. It shows the tables that have a title and any rows."""
    return _render(
        template,
        page=page,
        plots=[(plot, _base64_png(plot)) for plot in page.plots],
        tables=[as_shown(table, _SHOWN_ROWS) for table in page.tables if table.title and len(table.frame)],
        **further,
    )


def _render(template: str, **values: Any) -> str:
    """Fill in one of this package's HTML templates. Every value is escaped, since names come from users' files."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcredit.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template(template).render(version=__version__, **values)


def _base64_png(plot: Plot) -> str:
    with DRAWING, warnings.catch_warnings():
        # The plots' font lacks some scripts. The page's own text shows such names in full.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return base64.b64encode(to_png(plot.draw())).decode()
