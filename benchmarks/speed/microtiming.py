"""Timing calls that take microseconds or milliseconds, side by side in one process. Linux only.

A shared machine's speed drifts. So the callables take turns, and each is credited with its best turn.
"""

import math
import os
import platform
import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

import jaxcredit as jc

_TURN_SECONDS = 0.01  # a turn repeats its call for about this long, far above the clock's resolution


class Compiled(NamedTuple):
    call: Callable[[], Any]  # runs the program on the arguments that it was compiled for
    seconds: float  # to trace, lower and compile it
    megabytes: float  # of working memory, by XLA's plan


def use_one_core() -> str:
    """Pin every thread to one core, and configure JAX with no cache on disk. Call it before any JAX work.

    Returns:
        A line that describes the machine.
    """
    core = max(os.sched_getaffinity(0))
    for thread in Path("/proc/self/task").iterdir():  # NumPy's threads have started already
        os.sched_setaffinity(int(thread.name), {core})
    threadpool_limits(1)  # several BLAS threads on one core would wait for each other, and slow the peers
    jc.configure(devices=1, cache=False)
    jax.jit(jax.numpy.negative)(0.0)  # starts the compiler, which the first program would otherwise pay for
    return f"{platform.machine()}, 1 core, Python {platform.python_version()}, jax {metadata.version('jax')}"


def compile_timed(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """Compile `jax.jit(function)` from nothing. The arguments stay arguments, so XLA cannot fold them away."""
    arguments = jax.device_put(arguments)
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    return Compiled(partial(program, *arguments), seconds, program.memory_analysis().temp_size_in_bytes / 1e6)


def best_seconds(calls: Mapping[str, Callable[[], Any]], turns: int = 15) -> dict[str, float]:
    """The seconds that one call of each takes, in the best of its turns. A first call of each is not counted."""
    repeats = {}
    for name, call in calls.items():
        _mean_seconds(call, 1)
        repeats[name] = math.ceil(_TURN_SECONDS / _mean_seconds(call, 1))

    best = dict.fromkeys(calls, math.inf)
    for _ in range(turns):
        for name, call in calls.items():
            best[name] = min(best[name], _mean_seconds(call, repeats[name]))
    return best


def _mean_seconds(call: Callable[[], Any], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats
