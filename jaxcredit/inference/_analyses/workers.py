"""Sending work to an executor's workers, which may be fresh processes on other machines."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import jax

from jaxcredit._base.checks import require_whole
from jaxcredit._base.config import configure, configure_once
from jaxcredit._base.machine import available_bytes, available_cores

Name = TypeVar("Name", bound=Hashable)

_BYTES_A_WORKER = 2e9


@contextmanager
def local_pool(workers: int | None, tasks: int) -> Iterator[Executor | None]:
    """Processes that share this machine's cores; None where one is enough."""
    if workers is not None:
        require_whole(workers, "workers", 1)
    workers = min(workers or int(min(available_cores(), available_bytes() / _BYTES_A_WORKER)), tasks)
    if workers <= 1:
        yield None
        return
    settings = (max(available_cores() // workers, 1), jax.config.values["jax_compilation_cache_dir"] or False)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, settings)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _start_worker(devices: int, cache: Any) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()  # a killed run must leave no workers behind
    configure(devices=devices, cache=cache)


def run_each(
    task: Callable[[Any], Any], items: Mapping[Name, Any], executor: Executor | None
) -> Iterator[tuple[Name, Callable[[], Any]]]:
    """Each item's name as it finishes, with a call that gives its result or raises its error."""
    if executor is None:
        for name, item in items.items():
            yield name, lambda item=item: task(item)  # type: ignore[misc]
        return
    # Packed here and unpacked only once the worker has float64 on: before that, JAX would round arrays to float32.
    packed = cloudpickle.dumps(task)
    pending: dict[Future[Any], Name] = {
        executor.submit(_work, packed, cloudpickle.dumps(item)): name for name, item in items.items()
    }
    try:
        for future in as_completed(list(pending)):
            yield pending.pop(future), future.result
    finally:
        for future in pending:
            future.cancel()


def _work(task: bytes, item: bytes) -> Any:
    configure_once()
    return _unpacked(task)(cloudpickle.loads(item))


@lru_cache(maxsize=2)
def _unpacked(task: bytes) -> Any:
    """One copy of a task in each worker, so that it compiles once."""
    return cloudpickle.loads(task)
