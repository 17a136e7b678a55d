"""Running a command for one name, or for every name of a book."""

import argparse
import json
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._output import Analyse, printed_notes, publish, report_with_notes

_CONNECT_SECONDS = 15
_NO_SAY = ("files", "out", "json", "quiet", "workers", "scheduler", "run", "update")  # in a name's result


def run_for_names(analyse: Analyse, options: argparse.Namespace, curves: bool = False) -> None:
    """For a command on `curves`, several files may be the tenors of one name."""
    several = len(options.files) > 1 and not (curves and jc.io.is_one_curve(options.files))
    options.in_book = bool(several or options.each)
    if options.in_book:
        _publish_book(analyse, options)
    elif options.scheduler or options.workers:
        raise jc.InputError("--scheduler and --workers share out the names of a book. Add --each, or further files.")
    else:
        options.file = options.files if len(options.files) > 1 else options.files[0]
        publish(analyse, options)


def updated(options: argparse.Namespace, saved: Any, *new: Any, **terms: Any) -> Any:
    """A saved result's update. In a book, a name with nothing new keeps its result, so that it has one tomorrow."""
    try:
        return saved.update(*new, **terms)
    except jc.InputError as error:
        if not (options.in_book and str(error).startswith("There is no date after")):
            raise
        options.notes.warn(f"The saved result stands. {error}")
        return saved


def _publish_book(analyse: Analyse, options: argparse.Namespace) -> None:
    if options.out is None:
        raise jc.InputError("A book writes a report for each name, and an index. Name their folder with --out.")
    jc.configure()
    jc.report.require_writable(options.out)
    settings = {name: value for name, value in vars(options).items() if name not in _NO_SAY}
    settings["given"] = [name for name in options.given if name not in _NO_SAY]
    # Files go into each name's item, whose files reach a worker with their content, and count when a run resumes.
    second_files = {name: settings.pop(name) for name in list(settings) if _names_files(name, settings[name])}
    with printed_notes(options.quiet) as notes:
        options.notes = notes
        if options.scheduler:
            _options.name_unused(options, "workers", "the cluster has its own")
        sources = _sources(options)
        notes.note(f"The book has {len(sources):,} names")
        saved = _saved_fits(getattr(options, "update", None), list(sources), notes)
    book = {name: {"file": source, "update": saved.get(name), **second_files} for name, source in sources.items()}
    with cluster(options.scheduler, notes) as executor:
        table = jc.report.write_book(
            partial(_report_of, analyse, settings),
            book,
            options.out,
            executor=executor,
            workers=options.workers,
            settings=repr([analyse.__module__, settings]),
            notes=notes.warnings,
            progress=not options.quiet,
        )
    _print_book(table, options)


def _print_book(table: Any, options: argparse.Namespace) -> None:
    if options.json:
        print((options.out / "summary.json").read_text(encoding="utf-8"), end="")
    elif not options.quiet:
        first = table[["status", "attention"]].head(20).to_string(max_colwidth=100, index_names=False)
        print(f"\n{first}\n\nIndex: {options.out / 'index.html'}")
    failed = table[table["status"] == "failed"]
    if len(failed) == len(table):
        raise jc.InputError(f"Every name failed. {failed.index[0]}: {failed['attention'].iloc[0]}")
    stale = table[table["attention"].str.startswith("Stale:")]
    for rows, fault in ((failed, "failed"), (stale, "are stale")):
        if len(rows):
            print(f"warning: {len(rows)} of {len(table)} names {fault}; the index says why.", file=sys.stderr)


def _names_files(option: str, value: Any) -> bool:
    return option == "shade" or any(isinstance(each, Path) for each in (value if isinstance(value, list) else [value]))


def _sources(options: argparse.Namespace) -> dict[str, Any]:
    stems = [path.stem for path in options.files]
    files = {
        stem if stems.count(stem) == 1 else str(path): path for stem, path in zip(stems, options.files, strict=True)
    }
    if options.each is None:
        return files
    reading = _options.read_options(options)
    return {
        name if len(files) == 1 else f"{title}: {name}": part
        for title, path in files.items()
        for name, part in jc.io.split_file(path, options.each, **reading).items()
    }


def _saved_fits(folder: Path | None, names: list[str], notes: "jc.report.Notes") -> dict[str, Path]:
    """Each name's file in an earlier book. One that was not there gets a path that leads nowhere, and so fails."""
    if folder is None:
        return {}
    try:
        rows = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["names"]
    except (OSError, ValueError, KeyError):
        raise jc.InputError(
            f"For a book, --update takes the folder of an earlier one, which {folder} is not."
        ) from None
    places = {row["name"]: (folder / row["report"]).parent for row in rows if row["report"]}
    if dropped := sorted(set(places) - set(names)):
        notes.warn(f"These names are in {folder} but have no data now, and are left out: {', '.join(dropped)}.")

    def saved_fit(place: Path) -> Path:
        """Beside a CDS posterior, it is the quote model that takes updates."""
        return place / ("quotes.npz" if (place / "quotes.npz").exists() else "fit.npz")

    return {name: saved_fit(places.get(name, folder / "names" / name)) for name in names}


def _report_of(analyse: Analyse, settings: dict[str, Any], files: dict[str, Any]) -> "jc.report.Report":
    options = argparse.Namespace(**settings, **files, quiet=True, out=None, checkpoint=None)
    with jc.report.Notes() as notes:
        return report_with_notes(analyse, options, notes)


@contextmanager
def cluster(address: str | None, notes: "jc.report.Notes") -> Iterator[Executor | None]:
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
