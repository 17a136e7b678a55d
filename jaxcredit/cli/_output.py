"""Running an analysis for the command line: its notes and warnings, its files, and what is printed."""

import argparse
import json
import logging
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jaxcredit as jc

log = logging.getLogger("jaxcredit")

Analyse = Callable[[argparse.Namespace], "jc.report.Report"]


def publish(analyse: Analyse, options: argparse.Namespace) -> None:
    jc.configure()
    if options.out is not None:
        jc.report.require_writable(options.out)
    with listening(options.quiet) as heard, jc.report.show_compilation(not options.quiet):
        report = heard_report(analyse, options, heard)
        if options.out is not None:
            report.write(options.out)
    if options.json:
        print(json.dumps(report.summary(), indent=2, allow_nan=False))
    elif not options.quiet:
        print(f"\n{report.reading()}" + (f"\n\nReport: {options.out / 'report.html'}" if options.out else ""))
    sys.stdout.flush()


def heard_report(analyse: Analyse, options: argparse.Namespace, heard: "Heard") -> "jc.report.Report":
    report = analyse(options)
    for text in report.warnings:
        heard.warn(text)
    report.inputs, report.warnings = heard.notes, heard.warnings
    return report


def publish_resumable(analyse: Analyse, options: argparse.Namespace) -> None:
    """The same for an analysis that keeps checkpoints, which are of no use once its report is written."""
    options.checkpoint = options.out and options.out / ".jaxcredit-checkpoint"
    publish(analyse, options)
    if options.checkpoint:
        shutil.rmtree(options.checkpoint, ignore_errors=True)


@contextmanager
def optional(part: str, failure: type[Exception] = jc.JaxcreditError) -> Iterator[None]:
    """For a part of a report that nobody asked for by name: its failure is a warning."""
    try:
        yield
    except failure as error:
        warnings.warn(f"{part} is left out. {error}", jc.DataWarning, stacklevel=1)


class Heard(logging.Handler):
    """Keeps what the library logs and warns, and passes it on to standard error as it comes."""

    def __init__(self, quiet: bool, echo: bool) -> None:
        super().__init__()
        self.quiet, self.echo = quiet, echo
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())
        if not self.quiet:
            print(record.getMessage(), file=sys.stderr)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            if self.echo:
                print(f"warning: {text}", file=sys.stderr)

    def show_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, jc.JaxcreditWarning):
            self.warn(str(message))
        else:
            print(f"warning: {message}", file=sys.stderr)


@contextmanager
def listening(quiet: bool, echo: bool = True) -> Iterator[Heard]:
    heard = Heard(quiet, echo)
    level, propagate = log.level, log.propagate
    log.addHandler(heard)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jc.JaxcreditWarning)
            warnings.showwarning = heard.show_warning  # type: ignore[assignment]
            yield heard
    finally:
        log.removeHandler(heard)
        log.setLevel(level)
        log.propagate = propagate
