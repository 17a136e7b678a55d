"""Sending work to an executor's workers, which may be fresh processes on other machines."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle

from jaxcredit._base.config import configure_once

Name = TypeVar("Name", bound=Hashable)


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
