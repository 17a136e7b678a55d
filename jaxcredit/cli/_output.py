"""Running an analysis for the command line: its notes and warnings, its files, and what is printed."""

import argparse
import json
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jaxcredit as jc

# It gets the command's options, with `notes` and `checkpoint` added, and for a command that reads one, `file`.
Analyse = Callable[[argparse.Namespace], "jc.report.Report"]


def publish(analyse: Analyse, options: argparse.Namespace) -> None:
    """Run the analysis, write its files and print its findings. Its checkpoints are of no use after that."""
    jc.configure()
    if options.out is not None:
        jc.report.require_writable(options.out)
    options.checkpoint = options.out and options.out / ".jaxcredit-checkpoint"
    with printed_notes(options.quiet) as notes, jc.report.show_compilation(not options.quiet):
        report = report_with_notes(analyse, options, notes)
        if options.out is not None:
            report.write(options.out)
            shutil.rmtree(options.checkpoint, ignore_errors=True)
    if options.json:
        print(json.dumps(report.summary(), indent=2, allow_nan=False))
    elif not options.quiet:
        print(f"\n{report.reading()}" + (f"\n\nReport: {options.out / 'report.html'}" if options.out else ""))
    sys.stdout.flush()


def report_with_notes(analyse: Analyse, options: argparse.Namespace, notes: "jc.report.Notes") -> "jc.report.Report":
    options.notes = notes
    report = analyse(options)
    for text in report.warnings:
        notes.warn(text)
    report.inputs = notes.inputs
    report.warnings = notes.warnings
    return report


@contextmanager
def optional(options: argparse.Namespace, part: str, failure: type[Exception] = jc.JaxcreditError) -> Iterator[None]:
    """For a part of a report that nobody asked for by name: its failure is a warning."""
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

        def warn(self, warning: Any) -> None:
            if str(warning) not in self.warnings:
                print(f"warning: {warning}", file=sys.stderr)
            super().warn(warning)

    return PrintedNotes()
