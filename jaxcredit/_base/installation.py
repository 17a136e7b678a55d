"""A record of the code that was on disk when a process started.

`program_store` names each compiled program after the source files. If they were upgraded or edited while the process
ran, it would store the old code's program under the new code's name. This record lets it notice such a change.
"""

import hashlib
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, Self

LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "optax", "numpy", "scipy")  # those that affect a compiled program


class FileState(NamedTuple):
    """What the file system says of a file, which is enough to notice a change without reading it."""

    size: int  # in bytes
    modified: int  # mtime, in nanoseconds. An installer may set it back to the time in its archive
    changed: int  # ctime, in nanoseconds, which an installer cannot set back

    @classmethod
    def of(cls, path: Path) -> Self:
        stat = path.stat()
        return cls(size=stat.st_size, modified=stat.st_mtime_ns, changed=stat.st_ctime_ns)


class Installation(NamedTuple):
    """The state of every source file of the package, and of each library's `__init__.py`."""

    files: dict[Path, FileState]

    @classmethod
    def before_import(cls) -> Self | None:
        """The files as they are now, or None where they may not be the code that the process will run.

        That is so if JAX is loaded already, since whatever loaded it may have patched it or us; and if the package is
        not a folder of source files, as in a zip archive.
        """
        runs_from_source = __file__.endswith(".py") and Path(__file__).is_file()
        if "jax" in sys.modules or not runs_from_source:
            return None
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        libraries = [_top_file(name) for name in LIBRARIES]
        try:
            return cls({path: FileState.of(path) for path in [*sources, *libraries]})
        except OSError:
            return None

    def is_unchanged(self) -> bool:
        """Whether every file is still as it was recorded."""
        try:
            return all(FileState.of(path) == state for path, state in self.files.items())
        except OSError:
            return False

    def digest(self) -> bytes:
        """A hash of the files' content and times. It describes the loaded code only while `is_unchanged` holds."""
        digest = hashlib.sha256()
        for path, state in self.files.items():
            digest.update(path.read_bytes())
            digest.update(str(state.modified).encode())  # Python finds its bytecode by this time, not by the content
        return digest.digest()


def _top_file(library: str) -> Path:
    """A library's `__init__.py`, found without importing it. For a missing library, a path that leads nowhere."""
    spec = find_spec(library)
    if spec is None or not spec.origin:
        return Path(library)
    return Path(spec.origin)
