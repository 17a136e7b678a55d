"""A page as files: the HTML report, the summary, the CSV tables and the saved result."""

import base64
import json
import textwrap
import warnings
from typing import Any

import jinja2
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.version import __version__
from jaxcredit.inference._results.result import as_text, number
from jaxcredit.io._saved.archive import to_bytes
from jaxcredit.report._page import Page, Plot, Table
from jaxcredit.report._style import DRAWING, to_png

_SHOWN_ROWS, _PRINTED_ROWS = 60, 30


def to_files(page: Page) -> dict[str, bytes]:
    files = {f"{table.name}.csv": to_csv(table.frame) for table in page.tables}
    files |= {name: to_bytes(value) for name, value in {"fit.npz": page.result, **page.saved}.items()}
    return files | {"report.html": to_html(page).encode(), "summary.json": to_json(page).encode()}


def to_text(page: Page) -> str:
    tables = [
        f"{table.title}\n{as_text(table.frame.head(_PRINTED_ROWS), index=any(table.frame.index.names))}"
        for table in page.tables
        if table.printed and len(table.frame)
    ]
    return "\n\n".join(["\n".join(textwrap.fill(finding, 100) for finding in page.findings), *tables])


def to_json(page: Page) -> str:
    return json.dumps(page.full_summary(), indent=2, allow_nan=False) + "\n"


def to_csv(frame: pd.DataFrame) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, pd.Timestamp | pd.Period):
            return calendars.iso(value)
        # A spreadsheet would run these as formulas.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    flat = _flat(frame)
    columns = [values if values.dtype.kind in "fib" else values.astype(object).map(cell) for _, values in flat.items()]
    header = [cell(name) for name in flat.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n").encode()


def to_html(page: Page) -> str:
    return render(
        "report.html",
        page=page,
        plots=[(plot, _picture(plot)) for plot in page.plots],
        tables=[shown(table) for table in page.tables if table.title and len(table.frame)],
    )


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("jaxcredit.report", "."), autoescape=True)
    return environment.get_template(template).render(version=__version__, **values)


def _picture(plot: Plot) -> str:
    with DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page's own text shows such names in full
        return base64.b64encode(to_png(plot.draw())).decode()


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    if any(name is not None for name in frame.index.names):
        return frame.reset_index(allow_duplicates=True)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.rename_axis("date" if calendars.is_dated(frame.index) else "row").reset_index(allow_duplicates=True)


def shown(table: Table, most: int = _SHOWN_ROWS) -> dict[str, Any]:
    def cell(value: Any) -> str:
        return "–" if pd.isna(value) else number(value) if isinstance(value, float) else calendars.iso(value)

    flat = _flat(table.frame)
    return {
        "title": table.title,
        "name": table.name,
        "header": [str(name) for name in flat.columns],
        "rows": [[cell(value) for value in row] for row in flat.head(most).itertuples(index=False)],
        "more": len(flat) - most,
    }
