"""Running a command for one name, or for every name of a book."""

import argparse
import hashlib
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
from jaxcredit.cli._output import Analyse, heard_report, listening, log, publish_resumable

_CONNECT_SECONDS = 15
_NO_SAY = ("files", "out", "json", "quiet", "workers", "scheduler", "run")  # in a name's result


def run_for_names(analyse: Analyse, options: argparse.Namespace, curves: bool = False) -> None:
    """For a command on `curves`, several files may be the tenors of one name."""
    several = len(options.files) > 1 and not (curves and jc.io.is_one_curve(options.files))
    if several or options.each:
        _publish_book(analyse, options)
    elif options.scheduler or options.workers:
        raise jc.InputError("--scheduler and --workers share out the names of a book. Add --each, or further files.")
    else:
        options.file = options.files if len(options.files) > 1 else options.files[0]
        publish_resumable(analyse, options)


def _publish_book(analyse: Analyse, options: argparse.Namespace) -> None:
    if options.out is None:
        raise jc.InputError("A book writes a report for each name, and an index. Name their folder with --out.")
    jc.configure()
    jc.report.require_writable(options.out)
    settings = {name: value for name, value in vars(options).items() if name not in _NO_SAY}
    with listening(options.quiet) as heard:
        sources, saved = _sources(options), _saved_fits(getattr(options, "update", None))
        log.info(f"The book has {len(sources):,} names")
    book = {
        name: (source, None if saved is None else saved.get(name, options.update / name))
        for name, source in sources.items()
    }
    own = argparse.Namespace(**settings, quiet=True, out=None, checkpoint=None)
    # A second file's content counts too, so that a run resumes only where nothing has changed.
    paths = [
        value
        for value in [*settings.values(), *map(Path, options.shade)]
        if isinstance(value, Path) and value.is_file()
    ]
    stamp = repr([analyse.__module__, settings, [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]])
    with cluster(options.scheduler) as executor:
        running = {"executor": executor, "workers": options.workers, "progress": not options.quiet}
        table = jc.report.write_book(
            partial(_report_of, analyse, own), book, options.out, settings=stamp, notes=heard.warnings, **running
        )
    if options.json:
        print((options.out / "summary.json").read_text(encoding="utf-8"), end="")
    elif not options.quiet:
        print(
            f"\n{table[['status', 'attention']].head(20).to_string(max_colwidth=80, index_names=False)}\n\nIndex: "
            f"{options.out / 'index.html'}"
        )
    if len(failed := table[table["status"] == "failed"]) == len(table):
        raise jc.InputError(f"Every name failed. {failed.index[0]}: {failed['attention'].iloc[0]}")
    if len(failed):
        print(f"warning: {len(failed)} of {len(table)} names failed; the index says why.", file=sys.stderr)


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


def _saved_fits(folder: Path | None) -> dict[str, Path] | None:
    if folder is None:
        return None
    try:
        names = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["names"]
    except (OSError, ValueError, KeyError):
        raise jc.InputError(
            f"For a book, --update takes the folder of an earlier one, which {folder} is not."
        ) from None
    return {row["name"]: (folder / row["report"]).with_name("fit.npz") for row in names if row["report"]}


def _report_of(analyse: Analyse, options: argparse.Namespace, item: tuple[Any, Path | None]) -> "jc.report.Report":
    own = argparse.Namespace(**vars(options) | {"file": item[0], "update": item[1]})
    with listening(quiet=True, echo=False) as heard:
        return heard_report(analyse, own, heard)


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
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
            log.info(f"Waiting for workers: start them with `dask worker {address}`")
        yield client.get_executor(pure=False)
