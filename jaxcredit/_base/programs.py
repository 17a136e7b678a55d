"""`equinox.filter_jit` whose compiled programs outlast the process.

JAX's own cache skips compilation, but finds a program only after tracing it again, which is most of a warm start. Here
a program is found by its function, the structure of its arguments, and a digest of everything else that shapes it.
Only programs made wholly of the package's own code are kept, since no digest covers a user's.
"""

import copyreg
import hashlib
import io
import os
import pickle
import platform
import sys
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import cache, wraps
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxcredit._base.errors import InputError
from jaxcredit._base.files import write_together
from jaxcredit._base.machine import available_cores, share_of_maps_used
from jaxcredit._base.progress import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_KNOWN_CODE = {"jaxcredit", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision")
_UNUSUAL = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
# These halve the time to compile, and the programs run within about a tenth as fast.
_QUICK_COMPILATION: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
_BRIEF_INPUT = 50_000  # numbers
_CROWDED = 0.6  # of the memory maps allowed
_ARRAYS = (np.ndarray, np.generic, jax.Array)


class _Program(NamedTuple):
    run: Any
    structure: Any
    constants: tuple[Any, ...]  # the result's leaves, with None for each array


_brief: set[Callable[..., Any]] = set()
_loaded: dict[Any, _Program] = {}


def brief_program(function: Function) -> Function:
    """For work of milliseconds. On small inputs it is not optimised, which halves its compile time."""
    _brief.add(function)
    return program(function)


def program(function: Function) -> Function:
    plain = eqx.filter_jit(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        if not _ordinary(arrays):
            return plain(*args, **kwargs)
        constants = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        shapes = tuple((each.shape, str(each.dtype), getattr(each, "weak_type", False)) for each in arrays)
        key = (
            structure,
            constants,
            tuple(type(each).__name__ for each in constants),
            shapes,
            tuple(getattr(jax.config, name) for name in _SETTINGS),
        )
        try:
            found: _Program | None = _loaded[function, key]
        except KeyError:
            found = _find(function, key, arrays)
            if found is not None:  # a user's objects are not held on to
                _loaded[function, key] = found
        except (TypeError, ValueError):  # unhashable, which equinox explains best
            found = None
        if found is None:
            return plain(*args, **kwargs)
        return _filled(found.structure, found.constants, found.run(arrays))

    return cast(Function, call)


def _ordinary(arrays: list[Any]) -> bool:
    """Whether a call is outside any transformation, and on the first CPU device."""
    if any(isinstance(each, jax.core.Tracer) for each in arrays):
        return False
    if any(getattr(jax.config, name) for name in _UNUSUAL) or jax.default_backend() != "cpu":
        return False
    first = {jax.local_devices()[0]}
    return all(each.devices() == first for each in arrays if isinstance(each, jax.Array))


def _filled(structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> Any:
    left = iter(arrays)
    return jax.tree.unflatten(structure, [next(left) if leaf is None else leaf for leaf in constants])


def _find(function: Callable[..., Any], key: tuple[Any, ...], arrays: list[Any]) -> _Program | None:
    if not function.__module__.startswith("jaxcredit.") or "<" in function.__qualname__:  # a closure may hold anything
        return None
    if not _types_survive_pickling():
        return None
    try:
        name = hashlib.sha256(_surroundings() + _pickled((function.__module__, function.__qualname__, key))).hexdigest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    _make_room()
    if not (folder := jax.config.values["jax_compilation_cache_dir"]):
        with compiling():
            return _compile(function, key[0], key[1], arrays)
    path = Path(folder, f"jaxcredit-{name}-cache")
    with suppress(Exception):  # absent or damaged
        (code, inputs, outputs), outline, constants, devices = pickle.loads(zlib.decompress(path.read_bytes()))
        _start_lapack()
        run = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:devices]
        )
        return _Program(run, jax.tree.structure(outline), constants)
    with compiling():
        found = _compile(function, key[0], key[1], arrays)
    with suppress(InputError, pickle.PicklingError, TypeError, AttributeError, ValueError, NotImplementedError):
        devices = len(found.run.runtime_executable().local_devices())
        outline = jax.tree.unflatten(found.structure, range(len(found.constants)))  # a module's structure won't pickle
        content = pickle.dumps((serialize_executable.serialize(found.run), outline, found.constants, devices))
        write_together(path.parent, {path.name: zlib.compress(content, 1)})
    return found


def _make_room() -> None:
    """A program holds hundreds of memory maps, and XLA aborts the process when none is left. Ours reload quickly."""
    if share_of_maps_used() > _CROWDED:
        _loaded.clear()
        if share_of_maps_used() > _CROWDED / 2:
            jax.clear_caches()


def _compile(function: Callable[..., Any], structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> _Program:
    shape: list[Any] = []

    def flat(arrays: list[Any]) -> list[Any]:
        args, kwargs = _filled(structure, constants, arrays)
        leaves, result = jax.tree.flatten(function(*args, **kwargs))
        shape[:] = result, tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]

    # An executable that came from JAX's cache is broken once it is saved again. So the name is one that JAX's cache
    # never holds, and where JAX lets one thread say so, it keeps no copy.
    flat.__name__, options = f"{function.__name__}_{uuid.uuid4().hex}", _compiler_options()
    if function in _brief and sum(each.size for each in arrays) < _BRIEF_INPUT:
        options = {name: 0 if name.endswith("_level") else value for name, value in options.items()}
    worth_keeping = getattr(sys.modules.get("jax._src.config"), "persistent_cache_min_compile_time_secs", nullcontext)
    with worth_keeping(float("inf")):
        return _Program(jax.jit(flat).lower(arrays).compile(options), *shape)


@cache
def _compiler_options() -> dict[str, Any]:
    """Those that this XLA has, and that the user has not set."""
    options, trial = {}, jax.jit(jnp.negative).lower(np.zeros(()))
    for name, value in _QUICK_COMPILATION.items():
        with suppress(Exception):
            if name not in os.environ.get("XLA_FLAGS", "") and trial.compile({name: value}):
                options[name] = value
    return options


class _OwnCodePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        owner = value if isinstance(value, type | FunctionType) else type(value)
        if owner.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _OwnCodePickler(buffer := io.BytesIO())
    pickler.fast = True  # so that equal values give equal bytes, whichever of them are one object
    pickler.dump(value)
    return buffer.getvalue()


@cache
def _surroundings() -> bytes:
    """The package's source, its libraries' versions, the compiler's flags, and the processor."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "equinox", "blackjax", "optax", "numpy", "scipy")]
    processor = [platform.node(), platform.machine()]
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor = [next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())]
    digest.update(
        repr((versions, sys.version, os.environ.get("XLA_FLAGS"), jax.local_device_count(), processor)).encode()
    )
    return digest.digest()


@cache
def _types_survive_pickling() -> bool:
    """A kept program holds its results' types. JAX refuses to differentiate or branch on any that came back altered."""
    kind = jax.typeof(np.zeros(1))
    if repr(layout := getattr(kind, "layout", None)) == "AutoLayout":
        copyreg.pickle(type(layout), repr)  # by name: JAX 0.12 pickles this marker as a copy, and compares by identity
    with suppress(Exception):
        return pickle.loads(pickle.dumps(kind)) == kind
    return False


@cache
def _start_lapack() -> None:
    """JAX binds LAPACK when it lowers a call to it, which a kept program has skipped."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Run independent tasks in threads. The compiler releases the interpreter, so they compile at once."""
    if min(available_cores(), len(tasks)) == 1 or any(
        getattr(jax.config, name) for name in ("jax_default_device", "jax_disable_jit")
    ):
        return [task() for task in tasks]  # those settings would not reach a thread
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        return [tasks[0](), *(future.result() for future in others)]
