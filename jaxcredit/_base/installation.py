"""The code on disk when a process started, so that a later upgrade or edit is noticed."""

import hashlib
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, Self

LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "optax", "numpy", "scipy")  # those that shape a program


class FileState(NamedTuple):
    size: int
    modified: int  # in nanoseconds. An installer may set this time back, but not the next
    changed: int

    @classmethod
    def of(cls, path: Path) -> Self:
        facts = path.stat()
        return cls(facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)


class Installation(NamedTuple):
    """Every source file of the package, and the first file of each library."""

    files: dict[Path, FileState]

    @classmethod
    def before_import(cls) -> Self | None:
        """The files as they are now, or None where they may not be the code that the process will run.

        That is so if JAX is loaded already, since whatever loaded it may have patched it or us; and if the package is
        not a folder of source files, as in a zip archive.
        """
        if "jax" in sys.modules or not __file__.endswith(".py") or not Path(__file__).is_file():
            return None
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        libraries = [Path(getattr(find_spec(name), "origin", None) or name) for name in LIBRARIES]
        try:
            return cls({path: FileState.of(path) for path in [*sources, *libraries]})
        except OSError:
            return None

    def is_unchanged(self) -> bool:
        try:
            return all(FileState.of(path) == state for path, state in self.files.items())
        except OSError:
            return False

    def digest(self) -> bytes:
        """Of the files' content and times. It describes the loaded code only while `is_unchanged` holds."""
        digest = hashlib.sha256()
        for path, state in self.files.items():
            digest.update(path.read_bytes())
            digest.update(str(state.modified).encode())  # Python finds its bytecode by this time, not by the content
        return digest.digest()
