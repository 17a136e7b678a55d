"""`cached_jit`, the decorator that compiles the package's kernels.

It acts as `equinox.filter_jit` does: array arguments are traced, and all others are static. It adds two things.

- It gives XLA options that compile more quickly, and more quickly still for `light_work`.
- In the `jaxcredit` command it keeps each compiled program on disk whole, through `program_store`. Elsewhere a kernel
  is traced from the loaded code in every process, and again after `jax.clear_caches()`.

Both apply only to a direct call on the CPU, and the second only if no code of the user's is involved. Any other call
goes to `equinox.filter_jit`. A direct call of our own code takes these steps:

1. The arguments are split into their arrays and their static part.
2. The static part and the arrays' shapes make a signature, by which the program is looked up in this process.
3. If it is not there, it is loaded from disk or compiled. It maps a flat list of arrays to a flat list of arrays.
4. The program's output is joined to the static part of the result, which was recorded when the kernel was traced.
"""

import gc
import io
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from types import FunctionType
from typing import Any, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcredit._base import program_store
from jaxcredit._base.checks import inside_transformation
from jaxcredit._base.machine import share_of_maps_used
from jaxcredit._base.program_store import CompilerOptions
from jaxcredit._base.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Program = Callable[[list[Array]], Any]  # from the arrays among a call's arguments to its whole result

# A class or function from any other package is the user's code, whose changes we could not notice.
_KNOWN_PACKAGES = {"jaxcredit", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}
# JAX's settings that change what a kernel computes, and so belong to its signature.
_SIGNATURE_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
# JAX's settings that a stored program would ignore. While any is set, calls go to `equinox.filter_jit`.
_BYPASS_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")

_OPTIMIZATION_LEVEL = "xla_backend_optimization_level"
_COMPILER_OPTIONS: CompilerOptions = {
    # The first three halve the time to compile. The programs' speed stays within about a tenth of what it was.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    _OPTIMIZATION_LEVEL: 1,
    "xla_cpu_prefer_vector_width": 512,  # in bits, where the processor has such registers. A batch then fills them
}
_SMALL_INPUT = 50_000  # numbers in all the arguments. On fewer, optimising a light kernel costs more than it saves
_MOST_MAPS_SHARE = 0.6  # of the allowed memory maps, at which programs are dropped. The rest is a safety margin
_ARRAY_TYPES = (np.ndarray, np.generic, jax.Array)


class _StaticPart(NamedTuple):
    """A pytree without its arrays."""

    structure: Any  # JAX's PyTreeDef
    constants: tuple[Any, ...]  # the leaves, with None in place of each array. JAX never takes None for a leaf

    @classmethod
    def split(cls, tree: Any) -> tuple[Self, list[Array]]:
        """A pytree's static part, and its arrays."""
        leaves, structure = jax.tree.flatten(tree)
        constants = tuple(None if isinstance(leaf, _ARRAY_TYPES) else leaf for leaf in leaves)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAY_TYPES)]
        return cls(structure, constants), arrays

    def combine(self, arrays: list[Array]) -> Any:
        """The pytree, with these arrays put back."""
        remaining = iter(arrays)
        leaves = [next(remaining) if constant is None else constant for constant in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    def to_picklable(self) -> tuple[Any, tuple[Any, ...]]:
        """The structure of a module does not pickle, but a module with numbers for leaves does."""
        numbered_tree = jax.tree.unflatten(self.structure, range(len(self.constants)))
        return numbered_tree, self.constants

    @classmethod
    def from_picklable(cls, picklable: tuple[Any, tuple[Any, ...]]) -> Self:
        numbered_tree, constants = picklable
        return cls(jax.tree.structure(numbered_tree), constants)


class _CallSignature(NamedTuple):
    """All that decides which program a call of a given kernel needs."""

    arguments: _StaticPart
    constant_types: tuple[str, ...]  # since 1, 1.0 and True are equal, but trace differently
    array_types: tuple[tuple[tuple[int, ...], str, bool], ...]  # each array's shape, dtype and weak type
    settings: tuple[Any, ...]  # the values of `_SIGNATURE_SETTINGS`
    is_light_work: bool


_is_light_work: ContextVar[bool] = ContextVar("is_light_work", default=False)
_loaded: dict[tuple[Callable[..., Any], _CallSignature], Program] = {}


def cached_jit(function: Function) -> Function:
    """Compile a kernel. Its array arguments are traced, and all others are static."""
    filter_jitted = eqx.filter_jit(function)

    @cache
    def with_options(options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
        return eqx.filter_jit(function, compiler_options=dict(options))  # type: ignore[call-overload]  # passed to jax.jit

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments, arrays = _StaticPart.split((args, kwargs))
        if not _is_direct_call(arrays):
            return filter_jitted(*args, **kwargs)
        program = _program_for(function, arguments, arrays)
        with _collector_paused():
            if program is not None:
                return program(arrays)
            if not _at_top_level():  # the user's code may close over a tracer, and then JAX refuses compiler options
                return filter_jitted(*args, **kwargs)
            return with_options(tuple(_options().items()))(*args, **kwargs)

    return cast(Function, call)


def cached_jit_unoptimized(function: Function) -> Function:
    """`cached_jit` for a kernel that runs for only milliseconds on small inputs. Such a call is `light_work`."""
    compiled = cached_jit(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        _, arrays = _StaticPart.split((args, kwargs))
        with light_work(_is_light_work.get() or sum(array.size for array in arrays) < _SMALL_INPUT):
            return compiled(*args, **kwargs)

    return cast(Function, call)


@contextmanager
def light_work(is_light: bool = True) -> Iterator[None]:
    """Compile the kernels that are called inside without optimisation.

    That nearly halves the time to compile, and makes them two to four times slower.
    """
    token = _is_light_work.set(is_light)
    try:
        yield
    finally:
        _is_light_work.reset(token)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that all stay alive. Searching them for garbage would take a quarter of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _is_direct_call(arrays: list[Array]) -> bool:
    """Whether a call is outside any transformation or debugging mode, and on the first CPU device."""
    if inside_transformation(arrays):
        return False
    if any(getattr(jax.config, name) for name in _BYPASS_SETTINGS) or jax.default_backend() != "cpu":
        return False
    first_device = {jax.local_devices()[0]}
    return all(array.devices() == first_device for array in arrays if isinstance(array, jax.Array))


def _at_top_level() -> bool:
    """Whether no transformation is running, not even a `grad` or `vmap` that traces none of the call's arguments."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def _program_for(function: Callable[..., Any], arguments: _StaticPart, arrays: list[Array]) -> Program | None:
    """The program for a call, built if need be.

    None where a user's code is involved, so that we keep no reference to it.
    """
    signature = _CallSignature(
        arguments=arguments,
        constant_types=tuple(type(constant).__name__ for constant in arguments.constants),
        array_types=tuple((array.shape, str(array.dtype), getattr(array, "weak_type", False)) for array in arrays),
        settings=tuple(getattr(jax.config, name) for name in _SIGNATURE_SETTINGS),
        is_light_work=_is_light_work.get(),
    )
    try:
        program = _loaded.get((function, signature))
    except (TypeError, ValueError):  # a static argument is unhashable, which equinox explains best
        return None
    if program is not None:
        return program

    description = _describe(function, signature)
    if description is None:
        return None
    _release_memory_maps()
    program = _build(function, arguments, arrays, description)
    _loaded[function, signature] = program
    return program


def _build(function: Callable[..., Any], arguments: _StaticPart, arrays: list[Array], description: bytes) -> Program:
    """Load or compile the program that `description` names. Where the store is off, `jax.jit` compiles it."""
    static_results: list[_StaticPart] = []  # each tracing appends one, and the last is in use

    def flat_function(inputs: list[Array]) -> list[Array]:
        args, kwargs = arguments.combine(inputs)
        static_result, outputs = _StaticPart.split(function(*args, **kwargs))
        static_results.append(static_result)
        return outputs

    flat_function.__name__ = function.__name__  # JAX names the program after it, in its cache and its profiles

    run: Callable[[list[Array]], list[Array]]
    path = program_store.path_for(description)
    if path is None:
        run = jax.jit(flat_function, compiler_options=_options())
    else:
        executable = program_store.load(path)
        if executable is None:
            executable = program_store.compile_and_save(
                path,
                flat_function,
                arrays,
                options=_options(),
                get_static_result=lambda: static_results[-1].to_picklable(),
            )
        run = executable.run
        static_results.append(_StaticPart.from_picklable(executable.static_result))

    def program(inputs: list[Array]) -> Any:
        outputs = run(inputs)  # first, since `jax.jit` traces only when it is called
        return static_results[-1].combine(outputs)

    return program


def _release_memory_maps() -> None:
    """Drop compiled programs when memory maps run short: ours first, and JAX's too if that frees too few.

    An analysis's programs hold hundreds of maps, and XLA aborts the process when none is left.
    """
    if share_of_maps_used() > _MOST_MAPS_SHARE:
        _loaded.clear()
        if share_of_maps_used() > _MOST_MAPS_SHARE / 2:
            jax.clear_caches()


def _options() -> CompilerOptions:
    options = _usable_options()
    if _is_light_work.get() and _OPTIMIZATION_LEVEL in options:
        return options | {_OPTIMIZATION_LEVEL: 0}
    return options


@cache
def _usable_options() -> CompilerOptions:
    """The options of `_COMPILER_OPTIONS` that this version of XLA accepts, and that the user has not set."""
    trial = jax.jit(jnp.negative).lower(np.zeros(()))
    options = {}
    for name, value in _COMPILER_OPTIONS.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        with suppress(Exception):  # XLA refuses an option that it does not know
            trial.compile({name: value})
            options[name] = value
    return options


def _describe(function: Callable[..., Any], signature: _CallSignature) -> bytes | None:
    """Bytes that are the same for the same call in every process; None if the call involves code other than ours."""
    is_ours = function.__module__.startswith("jaxcredit.")
    may_be_closure = "<" in function.__qualname__  # as in <lambda> and <locals>. Its name does not say what it holds
    if not is_ours or may_be_closure:
        return None
    buffer = io.BytesIO()
    pickler = _KnownCodePickler(buffer)
    pickler.fast = True  # no back-references, so that equal values give equal bytes, whichever of them are one object
    try:
        pickler.dump((function.__module__, function.__qualname__, signature))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return buffer.getvalue()


class _KnownCodePickler(pickle.Pickler):
    """Refuses any class, function or instance that comes from outside `_KNOWN_PACKAGES`."""

    def reducer_override(self, value: Any) -> Any:
        definition = value if isinstance(value, type | FunctionType) else type(value)
        package, _, _ = definition.__module__.partition(".")
        if package not in _KNOWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented  # which tells pickle to go on as usual
