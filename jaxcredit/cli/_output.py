"""Running an analysis for the command line: its notes and warnings, its files, and what is printed."""

import argparse
import json
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

import jaxcredit as jc

# A command's analysis. It gets the parsed options, to which these have been added:
#   notes       the `Notes` that take its notes and warnings
#   checkpoint  a folder to keep its progress in, or None
#   file        for a command that reads data: one name's file or files, or its part of a file
#   in_book     for the same commands: whether that name is one of many
Analyse = Callable[[argparse.Namespace], "jc.report.Report"]
Part = TypeVar("Part")

_CHECKPOINT_FOLDER = ".jaxcredit-checkpoint"  # inside --out


def publish(analyse: Analyse, options: argparse.Namespace) -> None:
    """Run the analysis, write its files if there is an `--out`, and print its findings."""
    jc.configure()
    options.checkpoint = None
    if options.out is not None:
        jc.report.require_writable(options.out)
        options.checkpoint = options.out / _CHECKPOINT_FOLDER

    with printed_notes(options.quiet) as notes, jc.report.show_compilation(not options.quiet):
        report = report_with_notes(analyse, options, notes)
        if options.out is not None:
            report.write(options.out)
            shutil.rmtree(options.checkpoint, ignore_errors=True)  # there is nothing left to resume
    _print_report(report, options)


def _print_report(report: "jc.report.Report", options: argparse.Namespace) -> None:
    if options.json:
        print(json.dumps(report.summary(), indent=2, allow_nan=False))
    elif not options.quiet:
        print(f"\n{report.reading()}")
        if options.out is not None:
            print(f"\nReport: {options.out / 'report.html'}")
    sys.stdout.flush()  # so that a closed pipe raises here, where the caller handles it


def report_with_notes(analyse: Analyse, options: argparse.Namespace, notes: "jc.report.Notes") -> "jc.report.Report":
    """The analysis's report, with all the notes and warnings that `notes` has collected."""
    options.notes = notes
    report = analyse(options)
    for text in report.warnings:
        notes.warn(text)
    report.inputs = notes.inputs
    report.warnings = notes.warnings
    return report


@contextmanager
def in_background(
    part: Callable[[argparse.Namespace], Part], options: argparse.Namespace
) -> Iterator[Callable[[], Part]]:
    """Run a part of an analysis in a second thread, so that it compiles while the block does.

    The block gets a function that waits for the part's result. The part's warnings are held back until then, so that
    their order does not depend on the threads' speed.
    """
    own_options = argparse.Namespace(**vars(options) | {"notes": jc.report.Notes()})

    def run() -> Part:
        with own_options.notes:
            return part(own_options)

    def result() -> Part:
        finished = future.result()
        for text in own_options.notes.inputs:
            options.notes.note(text)
        for text in own_options.notes.warnings:
            options.notes.warn(text)
        return finished

    pool = ThreadPoolExecutor(1)
    future = pool.submit(copy_context().run, run)
    try:
        yield result
    finally:
        pool.shutdown(wait=False)  # an error or an interruption is reported at once


@contextmanager
def optional(options: argparse.Namespace, part: str, failure: type[Exception] = jc.JaxcreditError) -> Iterator[None]:
    """A block whose failure is only a warning, for a part of a report that the user did not ask for by name.

    Args:
        options: The command's, with its `notes`.
        part: The subject of the warning, such as "The backtest".
        failure: The class of error to catch.
    """
    try:
        yield
    except failure as error:
        options.notes.warn(f"{part} is left out. {error}")


def printed_notes(quiet: bool) -> "jc.report.Notes":
    """Notes that also go to standard error as they come. `quiet` prints the warnings alone."""

    class PrintedNotes(jc.report.Notes):  # defined here, since `jc.report` imports JAX
        def note(self, text: str) -> None:
            super().note(text)
            if not quiet:
                print(text, file=sys.stderr)

        def warn(self, warning: Warning | str) -> None:
            if str(warning) not in self.warnings:
                print(f"warning: {warning}", file=sys.stderr)
            super().warn(warning)

    return PrintedNotes()
