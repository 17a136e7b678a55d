"""Notes on what was read, and warnings, sent to whoever is listening in this thread.

Python's logging and warnings are shared by all threads, so they cannot tell which analysis a message belongs to.
"""

import logging
import os
import warnings
from contextvars import ContextVar, Token
from pathlib import Path
from sys import _getframe
from typing import Self

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"

_listener: ContextVar["Notes | None"] = ContextVar("listener", default=None)


class Notes:
    """A context that collects what jaxcredit notes and warns of inside it, in this thread alone.

    Args:
        echo: Also pass each message on, as if nobody were collecting: notes to the `jaxcredit` logger, and warnings to
            Python's `warnings`.

    Attributes:
        inputs: The notes on what was read and what was left out, in order.
        warnings: The text of each warning, once.
    """

    inputs: list[str]
    warnings: list[str]

    def __init__(self, *, echo: bool = False) -> None:
        self.inputs = []
        self.warnings = []
        self._echo = echo
        self._outer: Notes | None = None
        self._tokens: list[Token[Notes | None]] = []

    def note(self, text: str) -> None:
        """Add a note of your own."""
        self.inputs.append(text)
        if self._echo:
            _send_note(self._outer, text)

    def warn(self, warning: Warning | str) -> None:
        """Add a warning of your own."""
        if str(warning) not in self.warnings:
            self.warnings.append(str(warning))
        if self._echo:
            _send_warning(self._outer, warning)

    def __enter__(self) -> Self:
        self._outer = _listener.get()
        self._tokens.append(_listener.set(self))
        return self

    def __exit__(self, *_: object) -> None:
        _listener.reset(self._tokens.pop())


def note(text: str) -> None:
    """Say what was read or chosen."""
    _send_note(_listener.get(), text)


def warn(*issued: Warning) -> None:
    for warning in issued:
        _send_warning(_listener.get(), warning)


def _send_note(listener: Notes | None, text: str) -> None:
    if listener is None:
        logging.getLogger("jaxcredit").info(text)
    else:
        listener.note(text)


def _send_warning(listener: Notes | None, warning: Warning | str) -> None:
    if listener is None:
        warnings.warn(warning, stacklevel=_first_outside_caller())
    else:
        listener.warn(warning)


def _first_outside_caller() -> int:
    """The stack level, counted from this function's caller, of the first code that is not ours."""
    frame = _getframe(1)
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    return level
