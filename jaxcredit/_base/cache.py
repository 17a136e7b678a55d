"""Upkeep of the folder of compiled programs.

JAX writes an entry in place and never replaces it, so one cut short would be compiled again for ever. Its own size
limit reads a file for every entry at every write. So the folder is swept instead, once, when JAX is configured.
"""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

_SWEPT = ".swept"  # entries that have not changed since this file did are known to be whole
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def sweep(folder: Path, limit: float) -> None:
    """Remove damaged entries, and then those longest unused until the rest fit in `limit` bytes."""
    stamp, upcoming, entries = folder / _SWEPT, folder / f"{_SWEPT}.next", []
    with suppress(OSError):  # on a full disk the stamp may fail, and then every entry is checked
        upcoming.touch()
    since = stamp.stat().st_mtime_ns if stamp.exists() else 0
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another process may be sweeping too
            facts = path.stat()
            if facts.st_ctime_ns >= since and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > limit:
            with suppress(OSError):
                path.unlink()
    with suppress(OSError):
        upcoming.replace(stamp)


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    codecs = ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MARK) else ("zlib",)
    for name in codecs:
        try:
            codec = import_module(name)
        except ImportError:
            continue
        try:
            codec.decompress(content)
        except Exception:  # each codec has its own
            return False
    return True  # or written by a Python that has a codec which this one lacks
