"""Running independent tasks in threads. XLA's compiler releases Python's global lock, so they compile in parallel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import jax

from jaxcredit._base.machine import available_cores

_THREAD_LOCAL_SETTINGS = ("jax_default_device", "jax_disable_jit")  # these would not reach a new thread


def run_in_threads(*tasks: Callable[[], Any]) -> list[Any]:
    """Call each task, and return their results in order. Their notes and warnings go where the caller's do.

    The first task runs in the caller's thread. They all do, one after another, where threads would gain nothing or
    would lose one of the caller's JAX settings.
    """
    nothing_to_gain = available_cores() == 1 or len(tasks) == 1
    if nothing_to_gain or any(getattr(jax.config, name) for name in _THREAD_LOCAL_SETTINGS):
        return [task() for task in tasks]
    first_task, *other_tasks = tasks
    with ThreadPoolExecutor(len(other_tasks)) as pool:
        futures = [pool.submit(copy_context().run, task) for task in other_tasks]
        first_result = first_task()
        return [first_result, *(future.result() for future in futures)]
