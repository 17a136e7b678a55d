"""Refusing work that cannot fit in memory before it starts."""

import os
from pathlib import Path

from jaxcredit._base.errors import InputError


def available_bytes() -> float:
    """The machine's memory, or its container's limit if that is less. Infinite where neither is known."""
    limits = [float("inf")]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(needed: float, work: str, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and this machine has {available / 1e9:,.1f} GB. "
            f"Use {remedy}."
        )
