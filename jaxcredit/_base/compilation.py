"""`equinox.filter_jit` for the package's kernels: quicker to compile, and in the command line kept on disk whole.

Outside the command line a kernel is an ordinary jitted function. It is traced from the loaded code in every process,
and again after `jax.clear_caches()`.
"""

import io
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from types import FunctionType
from typing import Any, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit._base import program_store
from jaxcredit._base.checks import inside_transformation
from jaxcredit._base.machine import share_of_maps_used

Function = TypeVar("Function", bound=Callable[..., Any])
Program = Callable[[list[Any]], Any]  # from the arrays among a call's arguments to its whole result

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

_brief: set[Callable[..., Any]] = set()
_loaded: dict[Any, Program] = {}


class _Outline(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    constants: tuple[Any, ...]  # its leaves, with None for each array

    @classmethod
    def split(cls, tree: Any) -> tuple[Self, list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        constants = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        return cls(structure, constants), [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]

    def filled(self, arrays: list[Any]) -> Any:
        left = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(left) if leaf is None else leaf for leaf in self.constants])


def cached_jit_unoptimized(function: Function) -> Function:
    """For work of milliseconds. On small inputs it is not optimised, which halves its compile time."""
    _brief.add(function)
    return cached_jit(function)


def cached_jit(function: Function) -> Function:
    plain = eqx.filter_jit(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments, arrays = _Outline.split((args, kwargs))
        found = _program_for(function, arguments, arrays) if _is_ordinary(arrays) else None
        return plain(*args, **kwargs) if found is None else found(arrays)

    return cast(Function, call)


def _is_ordinary(arrays: list[Any]) -> bool:
    """Whether a call is outside any transformation, and on the first CPU device."""
    if inside_transformation(arrays):
        return False
    if any(getattr(jax.config, name) for name in _UNUSUAL) or jax.default_backend() != "cpu":
        return False
    first = {jax.local_devices()[0]}
    return all(each.devices() == first for each in arrays if isinstance(each, jax.Array))


def _program_for(function: Callable[..., Any], arguments: _Outline, arrays: list[Any]) -> Program | None:
    """None where a user's code is involved. That is compiled with XLA's usual options, and never kept."""
    signature = (
        arguments,
        tuple(type(each).__name__ for each in arguments.constants),  # since 1 == 1.0 == True
        tuple((each.shape, str(each.dtype), getattr(each, "weak_type", False)) for each in arrays),
        tuple(getattr(jax.config, name) for name in _SETTINGS),
    )
    try:
        found = _loaded.get((function, signature))
    except (TypeError, ValueError):  # unhashable, which equinox explains best
        return None
    if found is None and (description := _describe(function, signature)) is not None:
        _make_room()
        found = _loaded[function, signature] = _build(function, arguments, arrays, description)
    return found


def _build(function: Callable[..., Any], arguments: _Outline, arrays: list[Any], description: bytes) -> Program:
    traced: list[_Outline] = []  # the result's outline from each tracing

    def flat(arrays: list[Any]) -> list[Any]:
        args, kwargs = arguments.filled(arrays)
        result, result_arrays = _Outline.split(function(*args, **kwargs))
        traced.append(result)
        return result_arrays

    def picklable_outline() -> tuple[Any, tuple[Any, ...]]:
        """The structure of a module does not pickle, but a module with numbers for leaves does."""
        structure, constants = traced[-1]
        return jax.tree.unflatten(structure, range(len(constants))), constants

    flat.__name__ = function.__name__
    if (path := program_store.path_for(description)) is None:
        run: Any = jax.jit(flat, compiler_options=_options_for(function, arrays))
    else:
        run, (numbered, constants) = program_store.load(path) or program_store.compile_and_save(
            path, flat, arrays, _options_for(function, arrays), picklable_outline
        )
        traced.append(_Outline(jax.tree.structure(numbered), constants))

    def whole(arrays: list[Any]) -> Any:
        result_arrays = run(arrays)
        return traced[-1].filled(result_arrays)

    return whole


def _make_room() -> None:
    """A program holds hundreds of memory maps, and XLA aborts the process when none is left."""
    if share_of_maps_used() > _CROWDED:
        _loaded.clear()
        if share_of_maps_used() > _CROWDED / 2:
            jax.clear_caches()


def _options_for(function: Callable[..., Any], arrays: list[Any]) -> dict[str, Any]:
    options = _compiler_options()
    if function in _brief and sum(each.size for each in arrays) < _BRIEF_INPUT:
        return {name: 0 if name.endswith("_level") else value for name, value in options.items()}
    return options


@cache
def _compiler_options() -> dict[str, Any]:
    """Those that this XLA has, and that the user has not set."""
    trial = jax.jit(jnp.negative).lower(np.zeros(()))
    options = {}
    for name, value in _QUICK_COMPILATION.items():
        with suppress(Exception):
            if name not in os.environ.get("XLA_FLAGS", "") and trial.compile({name: value}):
                options[name] = value
    return options


def _describe(function: Callable[..., Any], signature: tuple[Any, ...]) -> bytes | None:
    """The same bytes in every process for the same call; None if it involves code other than ours."""
    if not function.__module__.startswith("jaxcredit.") or "<" in function.__qualname__:  # a closure may hold anything
        return None
    buffer = io.BytesIO()
    pickler = _OwnCodePickler(buffer)
    pickler.fast = True  # so that equal values give equal bytes, whichever of them are one object
    try:
        pickler.dump((function.__module__, function.__qualname__, signature))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return buffer.getvalue()


class _OwnCodePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        owner = value if isinstance(value, type | FunctionType) else type(value)
        if owner.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented
