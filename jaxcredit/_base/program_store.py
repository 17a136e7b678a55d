"""Whole executables on disk, which spare a new process the tracing as well as the compiling.

JAX's own cache finds a program by its traced computation, which is always safe, but tracing is most of a warm start.
This store finds one by its function, its arguments' shapes and the source files. That is safe only while the files are
the code that runs. So it serves the `jaxcredit` command and its local workers alone, which nobody can patch, and it
stops as soon as a file changes. JAX is imported only once a program is asked for, so that `--help` stays quick.
"""

import copyreg
import hashlib
import os
import pickle
import platform
import sys
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxcredit._base.cache import PROGRAM_SUFFIX
from jaxcredit._base.config import cache_folder
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import write_together
from jaxcredit._base.installation import LIBRARIES, Installation
from jaxcredit._base.progress import compiling

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_UNSAVEABLE = (InputError, pickle.PicklingError, TypeError, AttributeError, ValueError, NotImplementedError)

_installation: Installation | None = None  # None while the store is off


class Executable(NamedTuple):
    run: Callable[[list[Any]], list[Any]]  # from the arguments' arrays to the result's
    outline: Any  # whatever its owner needs to rebuild the result from those arrays


def turn_on(installation: Installation | None) -> None:
    """Use the store for the code of `installation`, which must have been noted before that code was imported."""
    global _installation
    _installation = installation


def installation_in_use() -> Installation | None:
    return _installation


def path_for(description: bytes) -> Path | None:
    """Where the program so described is kept; None if the store cannot be used now."""
    folder = cache_folder()
    if _installation is None or folder is None or not _types_survive_pickling():
        return None
    try:
        name = hashlib.sha256(_surroundings() + _jax_settings() + description).hexdigest()
    except (OSError, ImportError):  # in the middle of an upgrade
        return None
    return folder / f"{name}{PROGRAM_SUFFIX}" if _installation.is_unchanged() else None


def load(path: Path) -> Executable | None:
    """None if the file is absent or damaged."""
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        (code, inputs, outputs), outline, devices = pickle.loads(zlib.decompress(path.read_bytes()))
        _start_lapack()
        run = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:devices])
        return Executable(run, outline)
    return None


def compile_and_save(
    path: Path, function: Callable[..., Any], arrays: list[Any], options: dict[str, Any], outline: Callable[[], Any]
) -> Executable:
    """Compile `function(arrays)` with the compiler's `options`. `outline` is called once the function is traced."""
    import jax
    from jax.experimental.serialize_executable import serialize

    # An executable that came from JAX's cache is broken once it is saved again, so this one has a name that is new.
    function.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    with compiling():
        lowered = jax.jit(function).lower(arrays)
        with _jax_cache.paused():
            compiled: Any = lowered.compile(options)
    executable = Executable(compiled, outline())
    if _installation is not None and _installation.is_unchanged():  # tracing may have imported further modules
        with suppress(*_UNSAVEABLE):
            devices = len(compiled.runtime_executable().local_devices())
            content = pickle.dumps((serialize(compiled), executable.outline, devices))
            write_together(path.parent, {path.name: zlib.compress(content, 1)})
    return executable


class _JaxCache:
    """Keeps JAX from writing a second copy of a program while any thread compiles one for the store."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._compiling = 0
        self._usual_seconds = 0.0

    @contextmanager
    def paused(self) -> Iterator[None]:
        import jax

        with self._lock:
            if not self._compiling:
                self._usual_seconds = jax.config.values[_LEAST_SECONDS]
                jax.config.update(_LEAST_SECONDS, float("inf"))
            self._compiling += 1
        try:
            yield
        finally:
            with self._lock:
                self._compiling -= 1
                if not self._compiling:
                    jax.config.update(_LEAST_SECONDS, self._usual_seconds)


_jax_cache = _JaxCache()


def _jax_settings() -> bytes:
    """All that the environment gives, since any may shape a program. The caller describes those that our code sets."""
    given = {name: value for name, value in os.environ.items() if name.startswith("JAX_") and "CACHE" not in name}
    return repr(sorted(given.items())).encode()


@cache
def _surroundings() -> bytes:
    """The source, the libraries' versions, the compiler's flags, and the processor."""
    from importlib import metadata

    import jax

    assert _installation is not None
    versions = [metadata.version(name) for name in LIBRARIES]
    facts = (versions, sys.version, os.environ.get("XLA_FLAGS"), jax.local_device_count(), _processor())
    return hashlib.sha256(_installation.digest() + repr(facts).encode()).digest()


def _processor() -> str:
    """Its instruction sets where the system lists them, and otherwise the machine's name."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"


@cache
def _types_survive_pickling() -> bool:
    """A kept program holds its results' types. JAX refuses to differentiate or branch on any that came back altered."""
    import jax
    import numpy as np

    kind = jax.typeof(np.zeros(1))
    if repr(parameter_map := getattr(kind, "layout", None)) == "AutoLayout":
        copyreg.pickle(
            type(parameter_map), repr
        )  # by name: JAX 0.12 pickles this marker as a copy, and compares by identity
    with suppress(Exception):
        return pickle.loads(pickle.dumps(kind)) == kind
    return False


@cache
def _start_lapack() -> None:
    """JAX binds LAPACK when it lowers a call to it, which a kept program has skipped."""
    import jax
    import numpy as np

    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
