"""Timing one side of a comparison in a fresh process, pinned to given cores."""

import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

_STARTED = time.perf_counter()


class Measured(NamedTuple):
    compile_seconds: float
    run_seconds: float
    peak_mb: float
    answer: Any


class Row(NamedTuple):
    """One comparison. Times are for the same work: a peer that ran a share of it is scaled up."""

    work: str
    peer_name: str
    ours: Measured
    peer: Measured
    agrees: bool
    agreement: str
    rated: bool = True  # false where the peer's figure is too rough for a ratio


def isolated(function, *args, cores):
    """Run `function`, which returns (compile seconds, run seconds, answer), and add its peak memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), os.sched_setaffinity, (0, cores)) as pool:
        return pool.submit(_with_memory, function, *args).result()


def _with_memory(function, *args):
    compile_seconds, run_seconds, answer = function(*args)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return Measured(compile_seconds, run_seconds, int(peak[1]) / 1024, answer)


def timed(work):
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer


def cold_and_warm(work, repeats=1):
    """Run JAX work with no cache on disk, and again. Set-up is the process's start and the first run's extra."""
    import jaxcredit as jc

    jc.configure(cache=False)
    warnings.simplefilter("ignore", jc.JaxcreditWarning)  # failures are counted in the answers
    work()
    cold = time.perf_counter() - _STARTED
    warm, answer = min((timed(work) for _ in range(repeats)), key=lambda run: run[0])
    return max(cold - warm, 0.0), warm, answer


def scaled(measured, factor):
    return measured._replace(run_seconds=measured.run_seconds * factor)
