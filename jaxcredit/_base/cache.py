"""The folder of compiled programs: where it is, and its upkeep.

JAX writes an entry in place and never replaces it, so one cut short would be compiled again for ever. Its own size
limit reads a file for every entry at every write. So the folder is swept instead, once, when JAX is configured.
"""

import os
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

PROGRAM_SUFFIX = ".program"  # unlike JAX's "-cache", so that JAX's size limit does not take these files for its own

_SUBFOLDER = "jaxcredit-compiled"
_ENTRY = re.compile(rf".+-[0-9a-f]{{64}}-cache|[0-9a-f]{{64}}{re.escape(PROGRAM_SUFFIX)}")
_SWEPT = ".swept"  # entries that have not changed since this file did are known to be whole
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def own_folder(given: str | os.PathLike[str] | None) -> Path:
    """The folder that jaxcredit alone writes to: a subfolder of the one given, or else the user's cache folder."""
    from platformdirs import user_cache_dir

    return Path(given, _SUBFOLDER).absolute() if given else Path(user_cache_dir("jaxcredit"))


def sweep(folder: Path, limit: float) -> None:
    """Remove damaged entries, and then those longest unused until the rest fit in `limit` bytes.

    Only files that are named like entries are looked at.
    """
    stamp = folder / _SWEPT
    next_stamp = folder / f"{_SWEPT}.next"
    with suppress(OSError):  # on a full disk the stamp may fail, and then every entry is checked
        next_stamp.touch()
    last_sweep = stamp.stat().st_mtime_ns if stamp.exists() else 0

    entries = []
    for path in folder.iterdir():
        if not _ENTRY.fullmatch(path.name):
            continue
        with suppress(OSError):  # another process may be sweeping too
            facts = path.stat()
            is_new = max(facts.st_ctime_ns, facts.st_mtime_ns) >= last_sweep
            if is_new and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                last_used = max(facts.st_atime, facts.st_mtime)
                entries.append((last_used, facts.st_size, path))

    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            with suppress(OSError):
                path.unlink()
    with suppress(OSError):
        next_stamp.replace(stamp)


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
