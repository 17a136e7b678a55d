"""Files that travel to a worker with their content, since the same path may mean another file there."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxcredit._base.files import MAX_FILE_BYTES


@dataclass(frozen=True)
class SentFile:
    """What stands for a path while an item travels."""

    given: str | Path  # the path as the user wrote it
    absolute: str  # the same in full, on the sender's machine
    name: str  # the file's name, which a copy keeps, since readers go by its extension
    content: bytes


def with_contents(item: Any) -> Any:
    """The item, with a `SentFile` for each path to a file in it, within any plain tuples, lists and dictionaries."""

    def attach(value: Any) -> Any:
        if not isinstance(value, str | Path):
            return value
        with suppress(OSError, ValueError):
            path = Path(value)
            if path.is_file() and path.stat().st_size <= MAX_FILE_BYTES:
                return SentFile(given=value, absolute=str(path.absolute()), name=path.name, content=path.read_bytes())
        # It is no file, or too large to send. In full, a path cannot name another file in the worker's own folder.
        return value.absolute() if isinstance(value, Path) else value

    return _map_leaves(attach, item)


@contextmanager
def on_disk(item: Any) -> Iterator[Any]:
    """The item with paths again. Each leads to the content that was sent: to the original, or else to a copy."""
    with ExitStack() as copies:

        def place(value: Any) -> Any:
            if not isinstance(value, SentFile):
                return value
            if _has_content(value.given, value.content):
                path = value.given
            elif _has_content(value.absolute, value.content):
                path = value.absolute
            else:
                path = Path(copies.enter_context(tempfile.TemporaryDirectory()), value.name)
                path.write_bytes(value.content)
            return os.fspath(path) if isinstance(value.given, str) else Path(path)

        yield _map_leaves(place, item)


def _has_content(path: str | Path, content: bytes) -> bool:
    with suppress(OSError, ValueError):
        return Path(path).stat().st_size == len(content) and Path(path).read_bytes() == content
    return False


def _map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply `change` within plain containers only, since a subclass may need other arguments to be rebuilt."""
    if type(value) is dict:
        return {key: _map_leaves(change, member) for key, member in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(change, member) for member in value)
    return change(value)
