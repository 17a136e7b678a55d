"""A report for each name of a book, and an index that ranks them.

A run can be resumed. Each name's files are written together with a small record: the name's row of the index, and a
fingerprint of all that its result depends on. A later run reuses the row of each name whose fingerprint is the same.
"""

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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.errors import InputError, JaxcreditError
from jaxcredit._base.files import PathLike, require_writable, write_together
from jaxcredit._base.notes import Notes
from jaxcredit._base.progress import progress_bar
from jaxcredit._base.version import __version__
from jaxcredit.inference.internal import local_pool, run_each
from jaxcredit.report._book_index import TOTAL_FOLDER, IndexRow, failed_row, finished_row, index_files, rank
from jaxcredit.report._render import to_files
from jaxcredit.report._report import Report, current_page

_MAX_NAMES = 100_000  # each gets a folder, and a row on one page. More suggests a split by the wrong column
_RECORD_FILE = ".row.json"  # written last of a name's files, so its presence shows that they are whole
_RESERVED_ON_WINDOWS = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")  # no folder may have these names there
_LONGEST_FOLDER_NAME = 40  # characters before any hash, which keeps paths short for Windows
_HASH_DIGITS = 10  # hexadecimal: 40 bits, to tell apart the few names that are otherwise alike

FileDigest = Callable[[str | Path], bytes]


@dataclasses.dataclass(frozen=True)
class _NameText:
    """A name on its way to a worker. A plain string would be sent as a file, if a file had that name."""

    text: str


class _NameOutput(NamedTuple):
    """What a worker sends back for one name."""

    files: dict[str, bytes]
    row: IndexRow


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
    total: Callable[[dict[str, Path]], Any] | None = None,
) -> pd.DataFrame:
    """Run one analysis for each of many names, and write their reports with an index that ranks them.

    Each name's files go into a folder of its own under `names/`, with the notes and warnings of that name alone. Beside
    `names/` go `index.html`, and the same table as `book.csv` and `summary.json`.

    A name that fails stops no other, even if its worker dies. If you call this again with the same folder, it skips
    each name that is already there and whose item and `settings` are unchanged. It does not notice a change to the code
    of `analysis`, so change `settings` when you edit that.

    Args:
        analysis: A function from one item to a result or a `Report`.
        book: A mapping from names to items, with up to 100,000 names. An item is whatever `analysis` takes: a path, a
            table, or one of the parts that `jc.io.split_file` returns. A file that an item names is sent to the worker
            with its content. A file that `analysis` opens by itself must exist on the worker's machine.
        folder: Where to write, as text or a `Path`. It is made if need be.
        executor: A `concurrent.futures.Executor` to run the names on, such as a Dask client's. By default they run in
            processes on this machine.
        workers: How many such processes to start, if there is no `executor`. The default is one for each core, or fewer
            if memory is short. With 1 the names run in this process.
        settings: Whatever else the results depend on, as text or plain values. It serves only to decide whether a
            finished name must be run again.
        notes: Warnings to show on the index page.
        progress: Whether to show a progress bar on standard error.
        total: A function that gives a result or a `Report` for the book as a whole, such as a portfolio's risk. It is
            called last, with the folder of each name that finished. Its findings and plots lead the index, and its
            files go into `total/`. If it raises an error, the index is written without it first.

    Returns:
        A table indexed by `name`. Failed names come first. Then come stale names, whose data end before the book's
        do; names with news on their last five dates; names with earlier findings; and names with warnings.

        - `status`: "done" or "failed".
        - `attention`: the main reason to look at this name, or the error that stopped it. Empty if there is none.
        - `warnings`: how many warnings its report has.
        - `last_date`: where its data end, as YYYY-MM-DD, if they have dates.
        - `report`: the path of its `report.html` within `folder`. Missing for a name that failed.

        The other columns depend on the analysis.

        - Default counts: `contagion` and `regimes`, whether each was found; `last`, the last count; `next` and
          `next_99%`, the mean and the 99% quantile of the next count; and, with an exposure, `default_probability` and
          `probability_bound`, for one firm and one period.
        - A forward search: its `verdict` and `p_value`; the model of the `errors`; and the numbers of `bad_quotes` and
          `market_moves`.
        - CDS quotes: the quoted `maturity` nearest to five years; its last quote `last_bp` and the quantiles `next_1%`
          and `next_99%` of the next one, in basis points; and a position's `value_at_risk`, in its own currency.
        - A panel: the model of the `errors`; the number of `events`; and `expected_events`, the number that would be
          found by chance.

    Raises:
        InputError: If the book is empty or too large, if two names are the same as text, or if `folder` cannot be
            written to.
        ConfigurationError: If the cluster is lost, or a worker has another version of jaxcredit or JAX.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> def bound(counts):
        ...     return jc.defaults.probability_bound(counts, exposure=[500, 500, 500])
        >>> book = {"AA": [0, 0, 0], "A": [0, 1, 0], "mistyped": [0, -1, 0]}
        >>> table = jc.report.write_book(bound, book, "book", workers=1)
        >>> table["status"].to_dict()
        {'mistyped': 'failed', 'AA': 'done', 'A': 'done'}
        >>> table.loc["A", "report"]
        'names/A/report.html'
    """
    require_writable(folder)
    items = {str(name): item for name, item in book.items()}
    if len(items) != len(book) or not 1 <= len(book) <= _MAX_NAMES:
        raise InputError(f"A book needs 1 to {_MAX_NAMES:,} names that differ as text; this one has {len(book):,}.")
    subfolders = _subfolders(list(items))
    fingerprints = _fingerprints(analysis, settings, items)

    rows = {}
    unfinished = {}
    for name, item in items.items():
        row = _recorded_row(Path(folder, subfolders[name]), fingerprints[name])
        if row is None:
            unfinished[name] = (_NameText(name), item)
        else:
            rows[name] = row

    with ExitStack() as stack:
        executor = executor or stack.enter_context(local_pool(workers, len(unfinished)))
        outcomes = run_each(partial(_run_name, analysis), unfinished, executor)
        for name, get_output in progress_bar(outcomes, len(unfinished), "names", progress):
            try:
                output = get_output()
            except Exception as error:
                rows[name] = failed_row(_reason_for(error))
            else:
                rows[name] = output.row
                _write_name(Path(folder, subfolders[name]), output, fingerprints[name])

    rows_in_order = {name: rows[name] for name in items}
    links = {name: f"{subfolders[name]}/report.html" for name in items}
    table, common_warnings = rank(rows_in_order, links)
    warnings = [*notes, *(f"For every name: {warning}" for warning in common_warnings)]
    total_page = None
    try:
        if total is not None:
            finished = {name: Path(folder, subfolders[name]) for name in items if rows[name]["status"] == "done"}
            total_page = current_page(_as_report(total(finished)))
            write_together(Path(folder, TOTAL_FOLDER), to_files(total_page))
    except Exception as error:
        write_together(folder, index_files(table, [f"There is no total. {_reason_for(error)}", *warnings]))
        raise
    write_together(folder, index_files(table, warnings, total_page))
    return table.drop(columns="urgency")


def _run_name(analysis: Callable[[Any], Any], named_item: tuple[_NameText, Any]) -> _NameOutput:
    """What a worker runs. It writes nothing, since it may be on another machine."""
    name, item = named_item
    with Notes(echo=True) as notes:
        report = _as_report(analysis(item))
    page = dataclasses.replace(
        current_page(report),
        title=f"{name.text}: {report.title}",
        inputs=report.inputs or notes.inputs,
        warnings=list(dict.fromkeys([*notes.warnings, *report.warnings])),
    )
    return _NameOutput(files=to_files(page), row=finished_row(page))


def _as_report(result: Any) -> Report:
    return result if isinstance(result, Report) else Report(result)


def _reason_for(error: Exception) -> str:
    """Our own messages stand by themselves. Others may mean little without their class."""
    return str(error) if isinstance(error, JaxcreditError) else f"{type(error).__name__}: {error}"


def _write_name(folder: Path, output: _NameOutput, fingerprint: str) -> None:
    record = json.dumps([fingerprint, output.row]).encode()
    write_together(folder, output.files | {_RECORD_FILE: record})


def _recorded_row(folder: Path, fingerprint: str) -> IndexRow | None:
    """The row that an earlier run left in a name's folder, if it has this fingerprint and its report is still there."""
    with suppress(OSError, ValueError):
        recorded_fingerprint, row = json.loads((folder / _RECORD_FILE).read_bytes())
        if recorded_fingerprint == fingerprint and (folder / "report.html").exists():
            return row
    return None


def _subfolders(names: list[str]) -> dict[str, str]:
    """A folder for each name that is safe on any file system, and that no other name shares.

    It is the name itself where that will do. Otherwise it is the name's safe characters, with a hash of the whole name.
    """
    slugs = {name: re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:_LONGEST_FOLDER_NAME] for name in names}
    slug_counts = Counter(slug.lower() for slug in slugs.values())  # Windows and macOS ignore letter case
    subfolders = {}
    for name, slug in slugs.items():
        is_safe = slug != "" and slug == name and not _RESERVED_ON_WINDOWS.fullmatch(slug)
        if is_safe and slug_counts[slug.lower()] == 1:
            subfolders[name] = f"names/{slug}"
        else:
            name_hash = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:_HASH_DIGITS]
            subfolders[name] = f"names/{slug or 'name'}~{name_hash}"
    return subfolders


def _fingerprints(analysis: Callable[[Any], Any], settings: Any, items: dict[str, Any]) -> dict[str, str]:
    """For each name, a hash of our version, the analysis's name, the settings and the item."""
    analysis_name = getattr(analysis, "__qualname__", "")
    file_digest = cache(_file_digest)  # names may share a large second file
    fingerprints = {}
    for name, item in items.items():
        digest = hashlib.sha256()
        for chunk in _content((__version__, analysis_name, settings, item), file_digest):
            digest.update(hashlib.sha256(chunk).digest())  # each by itself, so that "ab", "c" differs from "a", "bc"
        fingerprints[name] = digest.hexdigest()
    return fingerprints


def _content(value: Any, file_digest: FileDigest) -> Iterator[bytes]:
    """The bytes that stand for a value in a fingerprint.

    A file counts by what it holds, and not by where it is. Text counts as itself, and also as any file that it names. A
    part from `split_file` counts by its cells, whichever lines of the file they stand on.
    """
    if isinstance(value, str | Path):
        yield value.encode(errors="replace") if isinstance(value, str) else b""
        yield file_digest(value)
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield value.to_csv().encode()
    elif isinstance(value, dict):
        yield from _content(list(value.items()), file_digest)
    elif isinstance(value, list | tuple):
        for element in value:
            yield from _content(element, file_digest)
    elif hasattr(value, "content"):  # a part from `split_file`
        yield from _content(value.content(), file_digest)
    elif hasattr(value, "shape"):  # as a list, since an array's own repr leaves out its middle
        yield repr(np.asarray(value).tolist()).encode(errors="replace")
    else:
        yield repr(value).encode(errors="replace")


def _file_digest(path: str | Path) -> bytes:
    """A hash of a file's content. Empty if there is no such file."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""
