"""Independent tasks in threads. The compiler releases the interpreter, so they compile at once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import jax

from jaxcredit._base.machine import available_cores

_THREAD_LOCAL_SETTINGS = ("jax_default_device", "jax_disable_jit")  # these would not reach a new thread


def run_in_threads(*tasks: Callable[[], Any]) -> list[Any]:
    """Each task's result. Their notes and warnings go where the caller's do."""
    if min(available_cores(), len(tasks)) == 1 or any(getattr(jax.config, name) for name in _THREAD_LOCAL_SETTINGS):
        return [task() for task in tasks]
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        others = [pool.submit(copy_context().run, task) for task in tasks[1:]]
        return [tasks[0](), *(future.result() for future in others)]
