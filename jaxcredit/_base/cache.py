"""The folder of compiled programs: where it is, and its upkeep.

The folder holds two kinds of entry: those of JAX's compilation cache, and those of `program_store`. JAX's own upkeep is
not enough for it. JAX never replaces an entry, so a program whose entry was cut short would be compiled again in every
run. And JAX's size limit is slow, since it reads a file for every entry at every write. So we sweep the folder
ourselves, once, when JAX is configured.
"""

import os
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

PROGRAM_SUFFIX = ".program"  # unlike JAX's "-cache", so that JAX's size limit does not take these files for its own

_SUBFOLDER = "jaxcredit-compiled"
# The name of an entry of either kind. Each has a SHA-256 digest in it.
_ENTRY = re.compile(rf".+-[0-9a-f]{{64}}-cache|[0-9a-f]{{64}}{re.escape(PROGRAM_SUFFIX)}")
_SWEPT = ".swept"  # entries that have not changed since this file did are known to be whole
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"  # the first bytes of every Zstandard file


class _CacheEntry(NamedTuple):
    last_used: float  # first, so that entries sort by it
    size: int  # in bytes
    path: Path


def own_folder(given: str | os.PathLike[str] | None) -> Path:
    """The folder that jaxcredit alone writes to: a subfolder of the one given, or else the user's cache folder."""
    from platformdirs import user_cache_dir

    return Path(given, _SUBFOLDER).absolute() if given else Path(user_cache_dir("jaxcredit"))


def sweep(folder: Path, limit: float) -> None:
    """Remove damaged entries, and then those longest unused until the rest fit in `limit` bytes.

    Only files that are named like entries are looked at.
    """
    stamp = folder / _SWEPT
    next_stamp = (
        folder / f"{_SWEPT}.next"
    )  # made first, so that an entry written during this sweep is checked next time
    with suppress(OSError):  # on a full disk the stamp may fail, and then every entry is checked
        next_stamp.touch()
    last_sweep = stamp.stat().st_mtime_ns if stamp.exists() else 0

    entries = _remove_damaged(folder, last_sweep)
    _remove_least_recently_used(entries, limit)
    with suppress(OSError):
        next_stamp.replace(stamp)


def _remove_damaged(folder: Path, last_sweep: int) -> list[_CacheEntry]:
    """Check the entries that changed since `last_sweep`, a time in nanoseconds. Returns all the entries that stay."""
    entries = []
    for path in folder.iterdir():
        if not _ENTRY.fullmatch(path.name):
            continue
        with suppress(OSError):  # another process may be sweeping too
            stat = path.stat()
            is_new = max(stat.st_ctime_ns, stat.st_mtime_ns) >= last_sweep
            if is_new and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                entries.append(_CacheEntry(last_used=max(stat.st_atime, stat.st_mtime), size=stat.st_size, path=path))
    return entries


def _remove_least_recently_used(entries: list[_CacheEntry], limit: float) -> None:
    total = 0
    for entry in sorted(entries, reverse=True):
        total += entry.size
        if total > limit:
            with suppress(OSError):
                entry.path.unlink()


def _is_whole(content: bytes) -> bool:
    """Whether an entry decompresses. JAX uses Zstandard where Python has it, and otherwise zlib."""
    codecs = ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MAGIC) else ("zlib",)
    for name in codecs:
        try:
            codec = import_module(name)
        except ImportError:
            continue
        try:
            codec.decompress(content)
        except Exception:  # each codec has its own class of error
            return False
    return True  # also where this Python lacks the codec, and so cannot tell
