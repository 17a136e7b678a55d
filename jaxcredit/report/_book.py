"""A report for each name of a book, and an index that ranks them."""

import dataclasses
import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, JaxcreditError
from jaxcredit._base.files import PathLike, require_writable, write_together
from jaxcredit._base.notes import Notes
from jaxcredit._base.progress import progress_bar
from jaxcredit._base.version import __version__
from jaxcredit.inference.internal import local_pool, run_each
from jaxcredit.report._book_index import FAILED, Row, index_files, rank
from jaxcredit.report._page import strict
from jaxcredit.report._render import to_files
from jaxcredit.report._report import Report

MAX_NAMES = 100_000

_DONE = ".row.json"  # written with a name's files, so that it shows them to be whole
_RESERVED = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")  # on Windows


@dataclasses.dataclass(frozen=True)
class _Name:
    """Not a plain string, which would be sent as a file if one had that name."""

    text: str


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

    A name that fails stops no other, even if its worker dies. Each report has the notes and warnings of its own name.
    The table that is returned has what needs attention first.

    Args:
        analysis: From one item to a result or a `Report`.
        book: From names to items, such as files, tables, or the parts of `jc.io.split_file`. A file in an item
            travels to the worker with its content. One that `analysis` names itself does not.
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
    file_digest = cache(_file_digest)  # names may share a large second file
    stamps = {name: _digest((__version__, work, settings, item), file_digest) for name, item in items.items()}
    rows = {name: row for name in items if (row := _finished(Path(folder, places[name]), stamps[name]))}
    left = {name: (_Name(name), item) for name, item in items.items() if name not in rows}
    with ExitStack() as stack:
        executor = executor or stack.enter_context(local_pool(workers, len(left)))
        for name, outcome in progress_bar(
            run_each(partial(_one_name, analysis), left, executor), len(left), "names", progress
        ):
            try:
                files, rows[name] = outcome()
            except Exception as error:
                reason = str(error) if isinstance(error, JaxcreditError) else f"{type(error).__name__}: {error}"
                rows[name] = {"status": "failed", "attention": reason, "urgency": FAILED}
                continue
            write_together(Path(folder, places[name]), files | {_DONE: json.dumps([stamps[name], rows[name]]).encode()})
    table, common = rank({name: rows[name] for name in items}, {name: f"{places[name]}/report.html" for name in items})
    write_together(folder, index_files(table, [*notes, *(f"For every name: {each}" for each in common)]))
    return table.drop(columns="urgency")


def _one_name(analysis: Callable[[Any], Any], named: tuple[_Name, Any]) -> tuple[dict[str, bytes], Row]:
    name, item = named
    with Notes(echo=True) as notes:
        found = analysis(item)
        report = found if isinstance(found, Report) else Report(found)
    page = dataclasses.replace(
        report._page,
        title=f"{name.text}: {report.title}",
        inputs=report.inputs or notes.inputs,
        warnings=list(dict.fromkeys([*notes.warnings, *report.warnings])),
    )
    urgency, reason = max(page.alerts, default=(0.0, ""))
    row = {"status": "done", "attention": reason, "urgency": urgency, **page.figures, "warnings": page.warnings}
    return to_files(page), strict(row | _last_date(page.dates))


def _last_date(dates: pd.Index | None) -> Row:
    """Where a name's data end, and the period by which to measure how early that is."""
    if dates is None or not calendars.is_dated(dates):
        return {}
    period = calendars.period_name(dates)
    if period in ("day", "period"):
        period = "weekday" if calendars.on_weekdays(dates) else "day"
    return {"last_date": dates[-1], "period": period}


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


def _digest(value: Any, file_digest: Callable[[str | Path], bytes]) -> str:
    digest = hashlib.sha256()
    for part in _content(value, file_digest):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _file_digest(path: str | Path) -> bytes:
    """Empty if there is no such file."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""


def _content(value: Any, file_digest: Callable[[str | Path], bytes]) -> Iterator[bytes]:
    """A file counts by what it holds, and a part of one by its cells, whichever lines they stand on."""
    if isinstance(value, str | Path):
        yield value.encode(errors="replace") if isinstance(value, str) else b""
        yield file_digest(value)
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield value.to_csv().encode()
    elif isinstance(value, list | tuple | dict):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _content(each, file_digest)
    elif hasattr(value, "content"):
        yield from _content(value.content(), file_digest)
    else:
        yield repr(np.asarray(value).tolist() if hasattr(value, "shape") else value).encode(errors="replace")
