"""A report for each name of a book, and an index that ranks them."""

import dataclasses
import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, JaxcreditError, plural
from jaxcredit._base.files import PathLike, require_writable, write_together
from jaxcredit._base.progress import bar
from jaxcredit._base.version import __version__
from jaxcredit.inference._analyses.workers import local_pool, run_each
from jaxcredit.report._page import DOUBT, FINDING, Page, Table, strict
from jaxcredit.report._render import render, shown, to_csv, to_files, to_json
from jaxcredit.report._report import Report

MAX_NAMES = 100_000

_DONE = ".row.json"  # written with a name's files, so that it shows them to be whole
_FAILED = 9.0  # an urgency above all others
_RESERVED = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")  # on Windows


def write_book(
    analysis: Callable[[Any], Any],
    book: Mapping[Any, Any],
    folder: PathLike,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    settings: Any = "",
    notes: Sequence[str] = (),
    progress: bool = False,
) -> pd.DataFrame:
    """Write each name's report under `folder`/names, and `index.html`, `book.csv` and `summary.json` beside that.

    A name that fails stops no other. The table that is returned has what needs attention first.

    Args:
        analysis: From one item to a result or a `Report`.
        book: From names to items, such as files, tables, or the parts of `jc.io.split_file`.
        folder: Where to write. A name that is already there, from the same item and `settings`, is not run again.
        executor: Runs the names elsewhere, such as a Dask cluster.
        workers: Otherwise, the processes to start: by default one a core, as memory allows. With 1 none is started.
        settings: Whatever else the results depend on, as text or plain values.
        notes: Warnings to show on the index.
        progress: Show a progress bar on standard error.
    """
    require_writable(folder)
    items = {str(name): item for name, item in book.items()}
    if not 1 <= len(book) == len(items) <= MAX_NAMES:
        raise InputError(f"A book needs 1 to {MAX_NAMES:,} names that differ as text; this one has {len(book):,}.")
    places, work = _places(list(items)), getattr(analysis, "__qualname__", "")
    stamps = {name: _digest((__version__, work, settings, item)) for name, item in items.items()}
    rows = {name: row for name in items if (row := _finished(Path(folder, places[name]), stamps[name]))}
    left = {name: (name, item) for name, item in items.items() if name not in rows}
    with ExitStack() as stack:
        executor = executor or stack.enter_context(local_pool(workers, len(left)))
        for name, outcome in bar(run_each(partial(_one_name, analysis), left, executor), len(left), "names", progress):
            try:
                files, rows[name] = outcome()
            except Exception as error:
                reason = str(error) if isinstance(error, JaxcreditError) else f"{type(error).__name__}: {error}"
                rows[name] = {"status": "failed", "attention": reason, "urgency": _FAILED}
                continue
            write_together(Path(folder, places[name]), files | {_DONE: json.dumps([stamps[name], rows[name]]).encode()})
    common = _common_warnings(list(rows.values()))
    table = pd.DataFrame([_with_doubts(rows[name], common) for name in items], pd.Index(list(items), name="name"))
    table["report"] = [None if rows[name]["status"] == "failed" else f"{places[name]}/report.html" for name in items]
    table = table.sort_values("urgency", ascending=False, kind="stable")
    write_together(folder, _index(table, [*notes, *(f"For every name: {each}" for each in common)]))
    return table.drop(columns="urgency")


def _one_name(analysis: Callable[[Any], Any], named: tuple[str, Any]) -> tuple[dict[str, bytes], dict[str, Any]]:
    report = found if isinstance(found := analysis(named[1]), Report) else Report(found)
    page = dataclasses.replace(report._page, title=f"{named[0]}: {report.title}")
    urgency, reason = max(page.alerts, default=(0.0, ""))
    row = {"status": "done", "attention": reason, "urgency": urgency, **page.figures, "warnings": page.warnings}
    return to_files(page), strict(row)


def _common_warnings(rows: list[dict[str, Any]]) -> list[str]:
    lists = [row["warnings"] for row in rows if "warnings" in row]
    return [each for each in lists[0] if all(each in other for other in lists)] if len(lists) > 2 else []


def _with_doubts(row: dict[str, Any], common: list[str]) -> dict[str, Any]:
    """A name's own warnings ask for attention, where it has no finding."""
    if "warnings" not in row:
        return row
    own = [each for each in row["warnings"] if each not in common]
    doubt = {"attention": own[0], "urgency": DOUBT + 1 - 1 / len(own)} if own and not row["urgency"] else {}
    return row | doubt | {"warnings": len(row["warnings"])}


def _places(names: list[str]) -> dict[str, str]:
    """A folder for each name, which is safe and its own on any file system."""
    slugs = {name: re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:40] for name in names}
    counts = Counter(slug.lower() for slug in slugs.values())

    def place(name: str, slug: str) -> str:
        plain = slug and slug == name and counts[slug.lower()] == 1 and not _RESERVED.fullmatch(slug)
        return slug if plain else f"{slug or 'name'}~{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:10]}"

    return {name: f"names/{place(name, slug)}" for name, slug in slugs.items()}


def _finished(place: Path, stamp: str) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        written, row = json.loads((place / _DONE).read_bytes())
        return row if written == stamp and (place / "report.html").exists() else None
    return None


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _content(value):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _content(value: Any) -> Iterator[bytes]:
    """A file counts by what it holds, and a part of one by its cells, whichever lines they stand on."""
    if isinstance(value, str | Path):
        yield str(value).encode(errors="replace") * isinstance(value, str)
        with suppress(OSError, ValueError):
            yield Path(value).read_bytes() if Path(value).is_file() else b""
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield value.to_csv().encode()
    elif isinstance(value, list | tuple | dict):
        yield from (part for each in (value.items() if isinstance(value, dict) else value) for part in _content(each))
    elif hasattr(value, "content"):
        yield from _content(value.content())
    else:
        yield repr(np.asarray(value).tolist() if hasattr(value, "shape") else value).encode(errors="replace")


def _index(table: pd.DataFrame, notes: Sequence[str]) -> dict[str, bytes]:
    failed, urgent = (
        table["status"].eq("failed").sum(),
        table["urgency"].between(FINDING, _FAILED, inclusive="left").sum(),
    )
    finding = (
        f"{plural(len(table), 'name')}: {failed:,} failed, and {urgent:,} of the rest "
        f"{'has' if urgent == 1 else 'have'} a finding. Failures come first, then news of the latest dates, earlier "
        "findings, and warnings."
    )
    table = table.drop(columns="urgency")
    page = Page(
        "A book of names", None, [finding], {"names": table.reset_index().to_dict("records")}, [], [], list(notes)
    )
    listed = shown(Table("book", table.drop(columns="report")), len(table))
    html = render("book.html", page=page, table=listed, links=table["report"].fillna("").tolist())
    return {"index.html": html.encode(), "book.csv": to_csv(table), "summary.json": to_json(page).encode()}
