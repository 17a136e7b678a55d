"""Sending work to an executor's workers, which may be fresh processes on other machines."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from jaxcredit._base.config import configure_once
from jaxcredit._base.errors import ConfigurationError, JaxcreditError
from jaxcredit.inference._analyses import sent_files

Name = TypeVar("Name", bound=Hashable)
Versions = dict[str, str]

_BYTES_IN_FLIGHT = 1e9  # of the tasks that are sent and not yet done. Further ones wait here, unpacked
_TASKS_IN_FLIGHT = 2048
_LOST = (
    "The cluster stopped before the work was done: its scheduler was lost, or the tasks were cancelled there. Start "
    "it again, and give the same command: what was written or checkpointed is not done twice."
)
_DIED = (
    "The worker died while running this, perhaps for lack of memory. Run it again, with fewer workers if it dies again."
)


class WorkerDiedError(JaxcreditError):
    """One task's process ended before the task did."""


class _Sent(NamedTuple):
    name: Any
    size: int


def run_each(
    task: Callable[[Any], Any], items: Mapping[Name, Any], executor: Executor | None
) -> Iterator[tuple[Name, Callable[[], Any]]]:
    """Each item's name as it finishes, with a call that gives its result or raises its error.

    A fault of the cluster is no item's own, so the iteration itself raises it, as a `ConfigurationError`.
    """
    if executor is None:
        for name, item in items.items():
            yield name, partial(task, item)
        return
    # Packed here and unpacked only once the worker has float64 on: before that, JAX would round arrays to float32.
    packed_task = cloudpickle.dumps(task)
    own_versions, entry = _version_checked_entry()
    waiting = list(items)[::-1]
    pending: dict[Future[Any], _Sent] = {}
    try:
        while waiting or pending:
            in_flight = sum(each.size for each in pending.values())
            while waiting and in_flight < _BYTES_IN_FLIGHT and len(pending) < _TASKS_IN_FLIGHT:
                name = waiting.pop()
                packed_item = cloudpickle.dumps(sent_files.with_contents(items[name]))
                sent = _Sent(name, len(packed_task) + len(packed_item))
                pending[_submit(executor, entry, packed_task, packed_item)] = sent
                in_flight += sent.size
            done = wait(pending, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=Future.cancelled):  # results first, so that a lost cluster loses none
                _require_sound_cluster(future, own_versions)
                yield pending.pop(future).name, partial(_result_of, future)
    finally:
        for future in pending:
            future.cancel()


def work(task: bytes, item: bytes) -> Any:
    """What a worker runs."""
    configure_once()
    with sent_files.on_disk(cloudpickle.loads(item)) as unpacked_item:
        return _unpacked(task)(unpacked_item)


@lru_cache(maxsize=2)
def _unpacked(task: bytes) -> Any:
    """One copy of a task in each worker, so that it compiles once."""
    return cloudpickle.loads(task)


def _version_checked_entry() -> tuple[Versions, Callable[[bytes, bytes], tuple[Versions, Any]]]:
    """This process's versions, and a function that gives a worker's, with the result of `work` if they are the same.

    The functions are nested so that they travel as code. A worker with another release, or none, can then run them.
    """
    from loky import wrap_non_picklable_objects

    work_module = __name__

    def versions() -> dict[str, str]:
        from importlib import import_module

        found = {}
        for package in ("jaxcredit", "jax"):
            try:
                found[package] = import_module(package).__version__
            except ImportError:
                found[package] = "none"
        return found

    own = versions()

    def entry(task: bytes, item: bytes) -> tuple[dict[str, str], Any]:
        from importlib import import_module

        if (found := versions()) != own:
            return found, None
        return found, import_module(work_module).work(task, item)

    return own, wrap_non_picklable_objects(entry, keep_wrapper=False)


def _submit(executor: Executor, *call: Any) -> Future[Any]:
    try:
        return executor.submit(*call)
    except BrokenExecutor as error:  # a user's own process pool, which one dead worker ends
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed
    except Exception as error:  # Dask raises a plain Exception once its client is closed
        raise ConfigurationError(f"{_LOST} ({error})") from error


def _require_sound_cluster(future: Future[Any], own: Versions) -> None:
    if future.cancelled() or isinstance(future.exception(), CancelledError):
        raise ConfigurationError(_LOST)
    if future.exception() is None and (found := future.result()[0]) != own:
        differences = (
            f"{name} {found[name]} where this process has {own[name]}" for name in own if found[name] != own[name]
        )
        raise ConfigurationError(
            f"A worker has {', and '.join(differences)}. Their answers could differ. Install the same versions on "
            "every machine, and start the workers again."
        )


def _result_of(future: Future[Any]) -> Any:
    error = future.exception()
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":  # the second is Dask's
        raise WorkerDiedError(_DIED) from error
    return future.result()[1]
