"""The memory and cores that this process may use, which in a container are fewer than the machine has.

Linux limits a container through control groups (cgroups). Each group is a folder of small files that state its limits,
and a process is bound by its own group and by every group above that. Versions 1 and 2 of cgroups name those files
differently, and both are read. On other systems the files are absent, and the machine's own figures apply.
"""

import math
import os
from contextlib import suppress
from pathlib import Path

from jaxcredit._base.errors import InputError

_GROUPS = Path("/sys/fs/cgroup")  # the root of the groups' folders
_MEMBERSHIP = Path("/proc/self/cgroup")  # lines of "number:controllers:path", one for each group of this process
_MAPS = Path("/proc/self/maps")  # a line for each memory map of this process
_MOST_MAPS = Path("/proc/sys/vm/max_map_count")  # how many it may have


def available_bytes() -> float:
    """The memory that this process may use in all, whether or not it is free at present."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory"):
        limits += _read_numbers(folder / "memory.max")  # version 2
        limits += _read_numbers(folder / "memory.limit_in_bytes")  # version 1
    return min(limits)


def available_cores() -> int:
    """The cores that this process may run on, or fewer where a quota of CPU time would not keep them all busy."""
    limits = [_visible_cores()]
    for folder in _control_groups("cpu"):
        version_2 = _read_numbers(folder / "cpu.max")
        numbers = version_2 or _read_numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quota, period = numbers  # the group may use `quota` microseconds of CPU time in each `period`
            limits.append(math.ceil(quota / period))
    return min(limits)


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # Windows and macOS lack it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def share_of_maps_used() -> float:
    """The share that this process uses of the memory maps that Linux allows it. Zero where the system does not say."""
    with suppress(OSError, ValueError):
        (allowed,) = _read_numbers(_MOST_MAPS)
        return _MAPS.read_bytes().count(b"\n") / allowed
    return 0.0


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory, before it starts.

    Args:
        needed: An estimate, in bytes.
        work: The subject of the message, such as "This study".
        remedy: What to use instead, such as "fewer replicates".
    """
    available = available_bytes()
    if needed > available:
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and this machine has {available / 1e9:,.1f} GB. "
            f"Use {remedy}."
        )


def _control_groups(controller: str) -> list[Path]:
    """The folders that may hold this process's limits on "cpu" or "memory". Some of them will not exist."""
    groups = {Path()}  # relative to the root
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 lists no controllers
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    roots = (_GROUPS, _GROUPS / controller)  # of versions 2 and 1
    return [root / group for root in roots for group in groups]


def _read_numbers(*paths: Path) -> list[int]:
    """The numbers in these files; none at all if a file is absent, or says "max" or −1 for no limit."""
    try:
        words = [word for path in paths for word in path.read_text().split()]
    except OSError:
        return []
    return list(map(int, words)) if all(word.isdigit() for word in words) else []
