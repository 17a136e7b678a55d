"""Sending work to an executor's workers, which may be fresh processes on other machines.

`run_each` pickles the task once, and each item with the content of its files (`sent_files`). On the worker, an entry
function compares the versions of jaxcredit and JAX with the sender's. If they match it calls `work`, which configures
JAX, unpickles both, and runs the task.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from jaxcredit._base.config import configure_once
from jaxcredit._base.errors import ConfigurationError, JaxcreditError
from jaxcredit.inference._analyses import sent_classes, sent_files

Name = TypeVar("Name", bound=Hashable)
Versions = dict[str, str]  # by package
Reply = tuple[Versions, Any]  # a worker's versions and its result: a plain tuple, which any release can send
Entry = Callable[[bytes, bytes], Reply]  # takes the pickled task and item

# Limits on the tasks that are sent and not yet done, so that a large book floods neither memory nor the scheduler.
_MOST_BYTES_IN_FLIGHT = 1e9
_MOST_TASKS_IN_FLIGHT = 2048

_CLUSTER_LOST = (
    "The cluster stopped before the work was done: its scheduler was lost, or the tasks were cancelled there. Start "
    "it again, and give the same command: what was written or checkpointed is not done twice."
)
_WORKER_DIED = (
    "The worker died while running this, perhaps for lack of memory. Run it again, with fewer workers if it dies again."
)


class WorkerDiedError(JaxcreditError):
    """One task's process ended before the task did."""


class _TaskInFlight(NamedTuple):
    name: Any  # of its item
    size: int  # in bytes


def run_each(
    task: Callable[[Any], Any], items: Mapping[Name, Any], executor: Executor | None
) -> Iterator[tuple[Name, Callable[[], Any]]]:
    """Run `task(item)` for each item, by an executor or else here.

    Yields:
        Each item's name as it finishes, with a function that returns its result or raises its error. Without an
        executor, calling that function is what runs the task.

    Raises:
        ConfigurationError: From the iteration itself, for a fault of the cluster, which is no item's own.
    """
    if executor is None:
        for name, item in items.items():
            yield name, partial(task, item)
        return

    # Pickled here and unpickled only once the worker has float64 on: before that, JAX would round arrays to float32.
    pickled_task = sent_classes.dumps(task)
    local_versions, entry = _version_checked_entry()
    unsent = list(items)[::-1]  # so that `pop` takes them in order
    in_flight: dict[Future[Reply], _TaskInFlight] = {}
    try:
        while unsent or in_flight:
            bytes_in_flight = sum(sent.size for sent in in_flight.values())
            while unsent and bytes_in_flight < _MOST_BYTES_IN_FLIGHT and len(in_flight) < _MOST_TASKS_IN_FLIGHT:
                name = unsent.pop()
                pickled_item = cloudpickle.dumps(sent_files.with_contents(items[name]))
                size = len(pickled_task) + len(pickled_item)
                future = _submit(executor, entry, pickled_task, pickled_item)
                in_flight[future] = _TaskInFlight(name, size)
                bytes_in_flight += size
            done = wait(in_flight, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=Future.cancelled):  # results first, so that a lost cluster loses none
                _require_sound_cluster(future, local_versions)
                yield in_flight.pop(future).name, partial(_result_of, future)
    finally:
        for future in in_flight:
            future.cancel()


def work(pickled_task: bytes, pickled_item: bytes) -> Any:
    """What a worker runs."""
    configure_once()
    with sent_files.on_disk(cloudpickle.loads(pickled_item)) as item:
        return sent_classes.for_sender(_unpickled_task(pickled_task)(item))


@lru_cache(maxsize=2)
def _unpickled_task(pickled_task: bytes) -> Callable[[Any], Any]:
    """One copy of a task in each worker, so that it compiles once."""
    return cloudpickle.loads(pickled_task)


def _version_checked_entry() -> tuple[Versions, Entry]:
    """This process's versions, and a function that replies with a worker's, and with `work`'s result if they match.

    The functions are nested so that they travel as code. A worker with another release, or none, can then run them.
    """
    from loky import wrap_non_picklable_objects

    work_module = __name__

    def installed_versions() -> dict[str, str]:
        from importlib import import_module

        versions = {}
        for package in ("jaxcredit", "jax"):
            try:
                versions[package] = import_module(package).__version__
            except ImportError:
                versions[package] = "none"
        return versions

    local_versions = installed_versions()

    def entry(pickled_task: bytes, pickled_item: bytes) -> tuple[dict[str, str], Any]:
        from importlib import import_module

        worker_versions = installed_versions()
        if worker_versions != local_versions:
            return worker_versions, None
        return worker_versions, import_module(work_module).work(pickled_task, pickled_item)

    return local_versions, wrap_non_picklable_objects(entry, keep_wrapper=False)


def _submit(executor: Executor, entry: Entry, pickled_task: bytes, pickled_item: bytes) -> Future[Reply]:
    try:
        return executor.submit(entry, pickled_task, pickled_item)
    except BrokenExecutor as error:  # a user's own process pool, which one dead worker ends
        failed: Future[Reply] = Future()
        failed.set_exception(error)
        return failed
    except Exception as error:  # Dask raises a plain Exception once its client is closed
        raise ConfigurationError(f"{_CLUSTER_LOST} ({error})") from error


def _require_sound_cluster(future: Future[Reply], local_versions: Versions) -> None:
    """Raise if a finished task shows that the cluster is lost, or that its worker has other versions."""
    if future.cancelled() or isinstance(future.exception(), CancelledError):
        raise ConfigurationError(_CLUSTER_LOST)
    if future.exception() is not None:
        return
    worker_versions, _ = future.result()
    differences = [
        f"{package} {worker_versions[package]} where this process has {version}"
        for package, version in local_versions.items()
        if worker_versions[package] != version
    ]
    if differences:
        raise ConfigurationError(
            f"A worker has {', and '.join(differences)}. Their answers could differ. Install the same versions on "
            "every machine, and start the workers again."
        )


def _result_of(future: Future[Reply]) -> Any:
    error = future.exception()
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":  # the second is Dask's
        raise WorkerDiedError(_WORKER_DIED) from error
    _, result = future.result()
    return result
