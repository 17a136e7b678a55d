"""The memory and cores that this process may use, which in a container are fewer than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from jaxcredit._base.errors import InputError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def available_bytes() -> float:
    import psutil

    limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def available_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _control_groups("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def share_of_maps_used() -> float:
    """Of the memory maps that Linux allows a process. Zero where the system does not say."""
    with suppress(OSError, IndexError):
        return _MAPS.read_bytes().count(b"\n") / _numbers(_MOST_MAPS)[0]
    return 0.0


def require_memory(needed: float, work: str, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and this machine has {available / 1e9:,.1f} GB. "
            f"Use {remedy}."
        )


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of those above them, under either version of Linux's cgroups."""
    own = {Path()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    return (root / path for root in (_GROUPS, _GROUPS / controller) for path in own)


def _numbers(*paths: Path) -> list[int]:
    """What these files hold; nothing if one is absent, or says "max" or −1 for no limit."""
    try:
        words = [word for path in paths for word in path.read_text().split()]
    except OSError:
        return []
    return list(map(int, words)) if all(word.isdigit() for word in words) else []
