"""A page as files: the HTML report, the summary, the CSV tables and the saved result."""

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

_SHOWN_ROWS, _PRINTED_ROWS = 60, 30


def to_files(page: Page) -> dict[str, bytes]:
    files = {f"{table.name}.csv": to_csv(table.frame) for table in page.tables}
    files |= {name: to_bytes(value) for name, value in {"fit.npz": page.result, **page.saved}.items()}
    return files | {"report.html": to_html(page).encode(), "summary.json": to_json(page).encode()}


def to_text(page: Page) -> str:
    tables = [_as_text(as_shown(table, _PRINTED_ROWS)) for table in page.tables if table.printed and len(table.frame)]
    return "\n\n".join(["\n".join(textwrap.fill(finding, 100) for finding in page.findings), *tables])


def _as_text(table: ShownTable) -> str:
    """The first column is set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = [table.title]
    for first, *others in [table.header, *table.rows]:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    if table.more:
        lines.append(f"and {plural(table.more, 'more row')}")
    return "\n".join(lines)


def to_json(page: Page) -> str:
    return json.dumps(page.full_summary(), indent=2, allow_nan=False) + "\n"


def to_csv(frame: pd.DataFrame) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, pd.Timestamp | pd.Period):
            return calendars.iso(value)
        # A spreadsheet would run these as formulas.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    flat = with_index_as_columns(frame)
    columns = [values if values.dtype.kind in "fib" else values.astype(object).map(cell) for _, values in flat.items()]
    header = [cell(name) for name in flat.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n").encode()


def to_html(page: Page) -> str:
    return render(
        "report.html",
        page=page,
        plots=[(plot, _picture(plot)) for plot in page.plots],
        tables=[as_shown(table, _SHOWN_ROWS) for table in page.tables if table.title and len(table.frame)],
    )


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("jaxcredit.report", "."), autoescape=True)
    return environment.get_template(template).render(version=__version__, **values)


def _picture(plot: Plot) -> str:
    with DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page's own text shows such names in full
        return base64.b64encode(to_png(plot.draw())).decode()
