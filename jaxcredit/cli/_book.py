"""Running a command for one name, or for every name of a book.

A book is many names at once: several files, or the parts of a file that `--each` splits. `jc.report.write_book` runs
it, perhaps on other machines, and skips the names that an earlier run has finished. So the options are divided in two.
The files go into each name's item, since an item's files travel to the worker with their content. The other options are
the settings, which all names share. A name is run again if either has changed.
"""

import argparse
import json
import sys
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._output import Analyse, printed_notes, publish, report_with_notes

if TYPE_CHECKING:
    import pandas as pd

# The report of a book as a whole, from the folders of the names that finished and from the options.
Total = Callable[[dict[str, Path], argparse.Namespace], "jc.report.Report"]
PrepareTotal = Callable[[argparse.Namespace, dict[str, Any]], Total]  # from the options and each name's data

# These say where and how the book runs, are replaced for each name, or belong to the total. Changing them runs no
# finished name again.
_NOT_SETTINGS = (
    *("files", "out", "json", "quiet", "workers", "scheduler", "run", "update"),
    *("positions", "positions_where", "defaulted"),
)
_CONNECT_SECONDS = 15  # enough for a busy scheduler to answer, and short enough to wait for after a mistyped address
_PRINTED_NAMES = 20  # the most urgent, which fit one screen. The index has them all
_TERMINAL_WIDTH = 100  # characters
_LEAST_REASON_WIDTH = 40  # characters for why a name needs attention, however long the names are


def run_for_names(
    analyse: Analyse, options: argparse.Namespace, curves: bool = False, prepare_total: PrepareTotal | None = None
) -> None:
    """Run an analysis once, or as a book if there are several files or an `--each`.

    Args:
        analyse: The command's analysis.
        options: The parsed command line.
        curves: Whether the command reads term structures. Several files may then be the tenors of one name.
        prepare_total: For a book that has a total. It is called before any name runs, so that it can refuse early.
    """
    several_files = len(options.files) > 1
    is_one_curve = several_files and curves and jc.io.is_one_curve(options.files)
    options.in_book = bool(options.each) or (several_files and not is_one_curve)
    if options.in_book:
        _publish_book(analyse, options, prepare_total)
    elif prepare_total is not None:
        raise jc.InputError("--positions needs a book of names. Add --each, or give a file for each name.")
    elif options.scheduler or options.workers:
        raise jc.InputError("--scheduler and --workers share out the names of a book. Add --each, or further files.")
    else:
        options.file = options.files if several_files else options.files[0]
        publish(analyse, options)


def updated(options: argparse.Namespace, saved: Any, *new: Any, **terms: Any) -> Any:
    """`saved.update(*new, **terms)`.

    Data with nothing new are an error for a single name. In a book that name keeps its saved result, with a warning, so
    that the next update has a result to start from.
    """
    try:
        return saved.update(*new, **terms)
    except jc.InputError as error:
        has_nothing_new = str(error).startswith("There is no date after")
        if not (options.in_book and has_nothing_new):
            raise
        options.notes.warn(f"The saved result stands. {error}")
        return saved


def _publish_book(analyse: Analyse, options: argparse.Namespace, prepare_total: PrepareTotal | None) -> None:
    if options.out is None:
        raise jc.InputError("A book writes a report for each name, and an index. Name their folder with --out.")
    jc.configure()
    jc.report.require_writable(options.out)
    settings, second_files = _settings_and_files(options)

    with printed_notes(options.quiet) as notes:
        options.notes = notes
        if options.scheduler:
            _options.warn_unused(options, "workers", "the cluster has its own")
        sources = _sources(options)
        notes.note(f"The book has {len(sources):,} names")
        total = None if prepare_total is None else prepare_total(options, sources)
        earlier_book = getattr(options, "update", None)  # only some commands have --update
        saved_fits = {} if earlier_book is None else _saved_fits(earlier_book, list(sources), notes)

    book = {name: {"file": source, "update": saved_fits.get(name), **second_files} for name, source in sources.items()}
    with cluster(options.scheduler, notes) as executor:
        table = jc.report.write_book(
            partial(_report_for_name, analyse, settings),
            book,
            options.out,
            executor=executor,
            workers=options.workers,
            settings=repr([analyse.__module__, settings]),
            notes=notes.warnings,
            progress=not options.quiet,
            total=None if total is None else partial(_report_for_total, total, options),
        )
    _print_book(table, options)
    _report_failures(table)


def _settings_and_files(options: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that a name's result depends on: those that are plain values, and those that name further files."""
    settings = {}
    second_files = {}
    for option, value in vars(options).items():
        if option in _NOT_SETTINGS:
            continue
        if _may_name_files(option, value):
            second_files[option] = value
        else:
            settings[option] = value
    settings["given"] = [option for option in options.given if option not in _NOT_SETTINGS]
    return settings, second_files


def _may_name_files(option: str, value: Any) -> bool:
    if option == "shade":  # each of its values is text, which is either a period or a path
        return True
    values = value if isinstance(value, list) else [value]
    return any(isinstance(item, Path) for item in values)


def _sources(options: argparse.Namespace) -> dict[str, Any]:
    """Each name's data: a file, or with `--each` a part of one."""
    stem_counts = Counter(path.stem for path in options.files)
    files = {path.stem if stem_counts[path.stem] == 1 else str(path): path for path in options.files}
    if options.each is None:
        return files

    read_options = _options.read_options(options)
    sources = {}
    for file_name, path in files.items():
        for value, rows in jc.io.split_file(path, options.each, **read_options).items():
            name = value if len(files) == 1 else f"{file_name}: {value}"
            sources[name] = rows
    return sources


def _saved_fits(earlier_book: Path, names: list[str], notes: "jc.report.Notes") -> dict[str, Path]:
    """Each name's saved result in an earlier book.

    A name that was not in that book gets a path where there is no file. It then fails by itself, and stops no other.
    """
    try:
        rows = json.loads((earlier_book / "summary.json").read_text(encoding="utf-8"))["names"]
    except (OSError, ValueError, KeyError):
        raise jc.InputError(
            f"For a book, --update takes the folder of an earlier one, which {earlier_book} is not."
        ) from None
    folders = {row["name"]: (earlier_book / row["report"]).parent for row in rows if row["report"]}
    dropped = sorted(set(folders) - set(names))
    if dropped:
        notes.warn(f"These names are in {earlier_book} but have no data now, and are left out: {', '.join(dropped)}.")
    return {name: updatable_file(folders.get(name, earlier_book / "names" / name)) for name in names}


def updatable_file(folder: Path) -> Path:
    """A CDS run's fit.npz may be a posterior, which takes no update. Its quote model does."""
    quote_model = folder / "quotes.npz"
    return quote_model if quote_model.exists() else folder / "fit.npz"


def _report_for_name(analyse: Analyse, settings: dict[str, Any], files: dict[str, Any]) -> "jc.report.Report":
    """What a worker runs: the analysis, with the options put together again from the settings and one name's item."""
    options = argparse.Namespace(**settings, **files, quiet=True, out=None, checkpoint=None)
    with jc.report.Notes() as notes:
        return report_with_notes(analyse, options, notes)


def _report_for_total(total: Total, options: argparse.Namespace, folders: dict[str, Path]) -> "jc.report.Report":
    """It is printed here, so that it comes before the names."""
    with options.notes, jc.report.show_compilation(not options.quiet):
        report = report_with_notes(partial(total, folders), options, options.notes)
    if not (options.json or options.quiet):
        print(f"\n{report.reading()}")
    return report


def _print_book(table: "pd.DataFrame", options: argparse.Namespace) -> None:
    if options.json:
        print((options.out / "summary.json").read_text(encoding="utf-8"), end="")
    elif not options.quiet:
        print("", *_book_lines(table), sep="\n")
        print(f"\nIndex: {options.out / 'index.html'}")


def _book_lines(table: "pd.DataFrame") -> list[str]:
    """The most urgent names, each with its status and the reason to look at it."""
    rows = [("name", "status", "needs attention because")]
    rows += table[["status", "attention"]].head(_PRINTED_NAMES).itertuples()
    name_width = max(len(name) for name, _, _ in rows)
    status_width = max(len(status) for _, status, _ in rows)
    lines = []
    for name, status, reason in rows:
        start = f"{name.ljust(name_width)}  {status.ljust(status_width)}  "
        reason_width = max(_TERMINAL_WIDTH - len(start), _LEAST_REASON_WIDTH)
        reason_lines = textwrap.wrap(reason, reason_width, break_on_hyphens=False, max_lines=2, placeholder=" ...")
        next_line = "\n" + " " * len(start)
        lines.append((start + next_line.join(reason_lines)).rstrip())
    if len(table) > _PRINTED_NAMES:
        lines.append(f"and {len(table) - _PRINTED_NAMES:,} more")
    return lines


def _report_failures(table: "pd.DataFrame") -> None:
    """Warn of failed and stale names. Only the failure of every name is an error."""
    failed = table[table["status"] == "failed"]
    if len(failed) == len(table):
        raise jc.InputError(f"Every name failed. {failed.index[0]}: {failed['attention'].iloc[0]}")
    if len(failed):
        print(f"warning: {len(failed)} of {len(table)} names failed; the index says why.", file=sys.stderr)
    stale_count = table["attention"].str.startswith("Stale:").sum()
    if stale_count:
        print(f"warning: {stale_count} of {len(table)} names are stale; the index says why.", file=sys.stderr)


@contextmanager
def cluster(address: str | None, notes: "jc.report.Notes") -> Iterator[Executor | None]:
    """An executor for the Dask cluster whose scheduler is at `address`. None if there is no address."""
    if address is None:
        yield None
        return

    try:
        from distributed import Client
    except ImportError:
        raise jc.InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise jc.InputError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
    with client:
        if not client.nthreads():
            notes.note(f"Waiting for workers: start them with `dask worker {address}`")
        yield client.get_executor(pure=False)
