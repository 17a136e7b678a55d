"""Worker processes on this machine, of which one can die without harming the others."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from jaxcredit._base import program_store
from jaxcredit._base.checks import require_whole
from jaxcredit._base.config import CacheSettings, cache_settings, configure_local_worker
from jaxcredit._base.installation import Installation
from jaxcredit._base.machine import available_bytes, available_cores

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

_BYTES_PER_WORKER = 2e9  # a generous allowance for one process with JAX and an analysis' compiled programs
_SECONDS_BETWEEN_CHECKS = 0.5  # of whether a worker's parent is still alive
_GPU_SHARE = 0.75  # of a GPU's memory, which JAX gives one process by default
_SHARE_VARIABLES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX takes either, but not both


@contextmanager
def local_pool(workers: int | None, tasks: int) -> Iterator[Executor | None]:
    """Processes that share this machine's cores, or None where one process is enough.

    Args:
        workers: How many processes. The default is one a core, as far as memory allows.
        tasks: How many tasks there are. No more processes than that are started.
    """
    if workers is not None:
        require_whole(workers, "workers", 1)
    affordable = int(min(available_cores(), available_bytes() / _BYTES_PER_WORKER))
    workers = min(workers or affordable, tasks)
    if workers <= 1:
        yield None
        return
    pool = _SeparateProcesses(workers)
    try:
        yield pool
    finally:
        pool.shutdown()


class _SeparateProcesses(Executor):
    """Each worker is a pool of one, fed by a thread of its own, because a pool fails all its tasks if any worker dies.

    That also avoids Windows' limit of 61 workers a pool. The pools are loky's, which do not import the user's script
    again, so it needs no `__main__` guard.
    """

    def __init__(self, workers: int) -> None:
        devices = max(available_cores() // workers, 1)
        self._worker_arguments = (os.getpid(), devices, cache_settings(), program_store.installation_in_use())
        self._environment = _gpu_environment(workers)
        self._threads = ThreadPoolExecutor(workers)
        self._pools: dict[int, ProcessPoolExecutor] = {}  # by the thread that feeds each
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(lambda: self._hand_over(function, *args, **kwargs).result())

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Stop every worker at once, busy or not."""
        self._threads.shutdown(wait=False, cancel_futures=cancel_futures)
        with self._lock:
            self._closed = True
        for pool in self._pools.values():
            pool.shutdown(wait=wait, kill_workers=True)

    def _hand_over(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Future[Any]:
        """Submit a task to this thread's worker. One that has died since its last task is replaced first."""
        from loky import ProcessPoolExecutor

        thread = threading.get_ident()
        with self._lock:
            if self._closed:
                raise BrokenExecutor
            with suppress(KeyError, BrokenExecutor):  # the thread has no worker yet, or a dead one
                return self._pools[thread].submit(function, *args, **kwargs)
            self._pools[thread] = ProcessPoolExecutor(
                max_workers=1, initializer=_start_worker, initargs=self._worker_arguments, env=self._environment
            )
            return self._pools[thread].submit(function, *args, **kwargs)


def _gpu_environment(workers: int) -> dict[str, str]:
    """Environment variables under which the workers together use no more of a GPU's memory than one process would."""
    set_by_user = [name for name in _SHARE_VARIABLES if os.environ.get(name)]
    name = set_by_user[0] if set_by_user else _SHARE_VARIABLES[-1]
    share = float(os.environ.get(name) or _GPU_SHARE) / workers
    preallocate = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return {name: f"{share:.4g}", "XLA_PYTHON_CLIENT_PREALLOCATE": preallocate}


def _start_worker(parent: int, devices: int, cache: CacheSettings, installation: Installation | None) -> None:
    """Runs first in each worker, to give it its share of the cores and its parent's caches."""
    threading.Thread(target=_exit_with_parent, args=[parent], daemon=True).start()
    configure_local_worker(devices, cache)
    program_store.turn_on(installation)


def _exit_with_parent(parent: int) -> None:
    """End this worker when the process `parent` ends, so that a run that is killed leaves no workers behind."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)
