"""Notes on what was read, and warnings, sent to whoever is listening in this thread.

Python's logging and warnings are shared by all threads, so they cannot tell which analysis a message belongs to. The
package therefore calls `note` and `warn`. These hand each message to the innermost `Notes` context of the calling
thread, and use logging and warnings only where there is none.
"""

import logging
import os
import warnings
from contextvars import ContextVar, Token
from pathlib import Path
from sys import _getframe
from types import FrameType
from typing import Self

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"  # how the path of each of our source files starts

_listener: ContextVar["Notes | None"] = ContextVar("listener", default=None)


class Notes:
    """A context manager that collects jaxcredit's notes and warnings, in this thread alone.

    A note says what was read or chosen, such as the dates and columns of a file. Outside this context, notes go to the
    `jaxcredit` logger at the level INFO, and warnings go to Python's `warnings`.

    Args:
        echo: Whether to pass each message on as well, to where it would have gone without this context.

    Attributes:
        inputs: The notes on what was read and what was left out, in order.
        warnings: The text of each warning, in order and without repeats.

    Examples:
        >>> from pathlib import Path
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> _ = Path("counts.csv").write_text("year,defaults\\n2001,3\\n2002,5\\n2003,2\\n2004,4\\n")
        >>> with jc.report.Notes() as notes:
        ...     counts = jc.io.read_counts("counts.csv")
        >>> "counts.csv" in notes.inputs[0]
        True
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
        """Add a note of your own.

        Args:
            text: The note, which is appended to `inputs`.
        """
        self.inputs.append(text)
        if self._echo:
            _send_note(self._outer, text)

    def warn(self, warning: Warning | str) -> None:
        """Add a warning of your own.

        Args:
            warning: A warning or its text. The text is appended to `warnings`, unless it is there already.
        """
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
    """Issue each warning. Python then attributes it to the user's line of code, not to ours."""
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


def _is_ours(frame: FrameType) -> bool:
    """equinox counts too, since it stands between a user and any method of a result."""
    return frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__", "").startswith("equinox.")


def _first_outside_caller() -> int:
    """The stack level, counted from this function's caller, of the first code that is not ours."""
    frame = _getframe(1)
    level = 1
    while frame.f_back is not None and _is_ours(frame):
        frame = frame.f_back
        level += 1
    return level
