"""Whole executables on disk, which spare a new process the tracing as well as the compiling.

JAX's own cache finds a program by its traced computation. That is always safe, but the function must first be traced,
and tracing is most of the time that a command takes to start once its programs are compiled.

This store finds a program without tracing. A file's name is a hash of three things: the call (the function, its static
arguments and its arrays' shapes), JAX's environment variables, and the software and processor. The software includes
the package's source files, so the name is right only while those files are the code that runs. The store therefore
serves the `jaxcredit` command and its local workers alone, where no user's code can have patched ours, and it stops as
soon as a file changes.

JAX is imported only once a program is asked for, so that `--help` stays quick.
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

CompilerOptions = dict[str, Any]  # XLA's, by name. Each is a switch or a number
FlatFunction = Callable[[list[Any]], list[Any]]  # from the arguments' arrays to the result's

_MIN_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs"  # JAX's cache keeps no program that compiled faster
# What a full disk, or a program or result that cannot be pickled, may raise. The program is then used but not kept.
_SAVING_ERRORS = (InputError, pickle.PicklingError, TypeError, AttributeError, ValueError, NotImplementedError)
_COMPRESSION_LEVEL = 1  # zlib's fastest. Its checksum also shows whether a file is whole

_installation: Installation | None = None  # None while the store is off


class Executable(NamedTuple):
    """A compiled program."""

    run: FlatFunction
    static_result: Any  # whatever its owner needs to rebuild the result from the arrays that `run` returns


class _ProgramFile(NamedTuple):
    """What a file of the store holds, once it is decompressed and unpickled."""

    serialized: tuple[Any, ...]  # as JAX's `serialize` returns it: the code, and the trees of its inputs and outputs
    static_result: Any
    device_count: int  # the devices that the program was compiled for


def turn_on(installation: Installation | None) -> None:
    """Use the store for the code of `installation`, which must have been recorded before that code was imported.

    None leaves the store off.
    """
    global _installation
    _installation = installation


def installation_in_use() -> Installation | None:
    """What `turn_on` was given, to be passed on to a local worker."""
    return _installation


def path_for(description: bytes) -> Path | None:
    """The file for the program of the call so described, which may not exist yet. None if the store cannot be used."""
    folder = cache_folder()
    if _installation is None or folder is None or not _array_types_survive_pickling():
        return None
    try:
        name = hashlib.sha256(_platform_digest() + _jax_variables() + description).hexdigest()
    except (OSError, ImportError):  # in the middle of an upgrade
        return None
    if not _installation.is_unchanged():  # asked last, so that the digest was read from the recorded files
        return None
    return folder / f"{name}{PROGRAM_SUFFIX}"


def load(path: Path) -> Executable | None:
    """The program in a file. None if the file is absent or damaged."""
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        stored: _ProgramFile = pickle.loads(zlib.decompress(path.read_bytes()))
        code, input_tree, output_tree = stored.serialized
        _bind_lapack()
        devices = jax.local_devices()[: stored.device_count]
        run = deserialize_and_load(code, input_tree, output_tree, execution_devices=devices)
        return Executable(run, stored.static_result)
    return None


def compile_and_save(
    path: Path,
    function: FlatFunction,
    arrays: list[Any],
    options: CompilerOptions,
    get_static_result: Callable[[], Any],
) -> Executable:
    """Compile a function, and keep the program if that is possible.

    Args:
        path: Where to keep it, from `path_for`.
        function: What to compile. It is renamed.
        arrays: Its argument.
        options: For the compiler.
        get_static_result: Called once the function has been traced. It returns the executable's `static_result`.
    """
    import jax

    # An executable that came from JAX's cache is broken if it is saved again. That cache never has a new name.
    function.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    with compiling():
        lowered = jax.jit(function).lower(arrays)
        with _jax_cache.paused():
            compiled = lowered.compile(options)
    static_result = get_static_result()
    if _installation is not None and _installation.is_unchanged():  # tracing may have imported further modules
        with suppress(*_SAVING_ERRORS):
            _save(path, compiled, static_result)
    return Executable(compiled, static_result)


def _save(path: Path, compiled: Any, static_result: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    stored = _ProgramFile(
        serialized=serialize(compiled),
        static_result=static_result,
        device_count=len(compiled.runtime_executable().local_devices()),
    )
    write_together(path.parent, {path.name: zlib.compress(pickle.dumps(stored), _COMPRESSION_LEVEL)})


class _JaxCache:
    """Keeps JAX from writing a second copy of a program while any thread compiles one for the store.

    The setting that does so is shared by all threads. So the first thread to pause changes it, and the last to finish
    restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads_compiling = 0
        self._usual_min_compile_time = 0.0

    @contextmanager
    def paused(self) -> Iterator[None]:
        import jax

        with self._lock:
            if self._threads_compiling == 0:
                self._usual_min_compile_time = jax.config.values[_MIN_COMPILE_TIME]
                jax.config.update(_MIN_COMPILE_TIME, float("inf"))
            self._threads_compiling += 1
        try:
            yield
        finally:
            with self._lock:
                self._threads_compiling -= 1
                if self._threads_compiling == 0:
                    jax.config.update(_MIN_COMPILE_TIME, self._usual_min_compile_time)


_jax_cache = _JaxCache()


def _jax_variables() -> bytes:
    """JAX's environment variables, since any but those of its cache may change a program.

    The settings that our own code changes are in each call's description.
    """
    variables = {name: value for name, value in os.environ.items() if name.startswith("JAX_") and "CACHE" not in name}
    return repr(sorted(variables.items())).encode()


@cache
def _platform_digest() -> bytes:
    """A hash of the source files, the versions of Python and the libraries, XLA's flags, and the processor."""
    from importlib import metadata

    import jax

    assert _installation is not None
    versions = [metadata.version(name) for name in LIBRARIES]
    details = (versions, sys.version, os.environ.get("XLA_FLAGS"), jax.local_device_count(), _processor())
    return hashlib.sha256(_installation.digest() + repr(details).encode()).digest()


def _processor() -> str:
    """The processor's instruction sets where the system lists them, and otherwise the machine's name.

    Machines may share a cache folder, and a program compiled for one may use instructions that another lacks.
    """
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))  # on x86 and on ARM
    return f"{platform.node()} {platform.machine()}"


@cache
def _array_types_survive_pickling() -> bool:
    """Whether this version of JAX unpickles an array's type as an equal one.

    A stored program holds the types of its results. If they came back altered, JAX would refuse to differentiate those
    results or to branch on them.
    """
    import jax
    import numpy as np

    array_type = jax.typeof(np.zeros(1))
    layout = getattr(array_type, "layout", None)
    if repr(layout) == "AutoLayout":
        # JAX 0.12 pickles this marker as a copy, but compares it by identity. This has it pickled by its name instead.
        copyreg.pickle(type(layout), repr)
    with suppress(Exception):
        return pickle.loads(pickle.dumps(array_type)) == array_type
    return False


@cache
def _bind_lapack() -> None:
    """JAX binds LAPACK's routines when it first lowers a call to one. A stored program skips that step."""
    import jax
    import numpy as np

    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
