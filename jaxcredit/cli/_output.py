"""Running an analysis for the command line: its notes and warnings, its files, and what is printed."""

import argparse
import logging
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from jaxcredit._base.config import configure
from jaxcredit._base.errors import JaxcreditWarning
from jaxcredit._base.files import require_writable

if TYPE_CHECKING:
    from jaxcredit.report._page import Page


def publish(analyse: Callable[[argparse.Namespace], "Page"], options: argparse.Namespace) -> None:
    if options.out is not None:
        require_writable(options.out)
    configure()
    from jaxcredit.inference._results.result import as_text
    from jaxcredit.report._render import to_json, write_page

    with listening(options.quiet) as heard:
        page = analyse(options)
        for text in page.warnings:
            heard.warn(text)
        page.inputs, page.warnings = heard.notes, heard.warnings
        if options.out is not None:
            write_page(page, options.out)
    if options.json:
        print(to_json(page), end="")
    elif not options.quiet:
        print("", *(textwrap.fill(finding, 100) for finding in page.findings), sep="\n")
        for table in page.tables:
            if table.printed and len(table.frame):
                print(f"\n{table.title}\n{as_text(table.frame.head(30), index=table.frame.index.name is not None)}")
        if options.out is not None:
            print(f"\nReport: {options.out / 'report.html'}")
    sys.stdout.flush()


class Heard(logging.Handler):
    """Keeps what the library logs and warns, and passes it on to standard error as it comes."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())
        if not self.quiet:
            print(record.getMessage(), file=sys.stderr)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            print(f"warning: {text}", file=sys.stderr)

    def show_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, JaxcreditWarning):
            self.warn(str(message))
        else:
            print(f"warning: {message}", file=sys.stderr)


@contextmanager
def listening(quiet: bool) -> Iterator[Heard]:
    heard, logger = Heard(quiet), logging.getLogger("jaxcredit")
    level, propagate = logger.level, logger.propagate
    logger.addHandler(heard)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxcreditWarning)
            warnings.showwarning = heard.show_warning  # type: ignore[assignment]
            yield heard
    finally:
        logger.removeHandler(heard)
        logger.setLevel(level)
        logger.propagate = propagate
