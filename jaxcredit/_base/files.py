"""Writing files whole or not at all."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxcredit._base.errors import InputError, listing

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20  # of any file that is read


def require_writable(folder: PathLike) -> None:
    """Refuse a folder that cannot be made or written to, and leave nothing behind."""
    path = Path(folder).absolute()
    try:
        existing = next(each for each in (path, *path.parents) if each.exists())
        if not existing.is_dir():
            raise InputError(f"Cannot write to {folder}: {existing} is a file, not a folder. Choose another folder.")
        try_writing(existing)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None


def try_writing(folder: Path) -> None:
    """Raise the system's error if no file can be made here. On Windows `tempfile` would retry for hours instead."""
    probe = _scratch_name(folder)
    probe.touch(exist_ok=False)
    probe.unlink()


def write_together(folder: PathLike, contents: Mapping[str, bytes]) -> None:
    """Put files in a folder: all of them, or none.

    Earlier files are replaced only once every new one is safely on the disk. If one then cannot be replaced, as while
    Excel has it open on Windows, the others are put back.
    """
    folder = Path(folder)
    staged = {folder / name: _scratch_name(folder) for name in contents}
    backups: dict[Path, Path] = {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for (target, temporary), content in zip(staged.items(), contents.values(), strict=True):
            if target.is_dir():
                raise InputError(f"Cannot write {target}: it is a folder. Move it, or choose another name.")
            _write_to_disk(temporary, content)
        for target in list(staged)[:-1]:  # nothing can fail after the last
            if target.exists():
                backups[target] = _scratch_name(folder)
                _back_up(target, backups[target])
        with _interrupts_deferred():
            _replace_all(staged, backups)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Earlier files are unchanged. "
            "Free some space or choose another folder."
        ) from None
    finally:
        for scratch in [*staged.values(), *backups.values()]:
            with suppress(OSError):
                scratch.unlink()


def _scratch_name(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.part"


def _write_to_disk(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _back_up(target: Path, backup: Path) -> None:
    try:
        shutil.copy2(target, backup)
    except PermissionError as error:
        raise _in_use(target, error, []) from None


def _replace_all(staged: dict[Path, Path], backups: dict[Path, Path]) -> None:
    replaced: list[Path] = []
    for target, temporary in staged.items():
        try:
            temporary.replace(target)
        except OSError as error:
            still_new = [each for each in replaced if not _restore(each, backups.get(each))]
            raise _in_use(target, error, still_new) from None
        replaced.append(target)


def _restore(target: Path, backup: Path | None) -> bool:
    """Put back the earlier file, or remove one that had none. Says whether that worked."""
    try:
        if backup is None:
            target.unlink()
        else:
            backup.replace(target)
    except OSError:
        return False
    return True


def _in_use(target: Path, error: OSError, still_new: list[Path]) -> InputError:
    state = "Earlier files are unchanged."
    if still_new:
        state = f"These files are new already, and the rest are not: {listing(each.name for each in still_new)}."
    return InputError(
        f"Cannot replace {target}: {error.strerror or error}. If another program, such as Excel, has it open, close "
        f"it there and run again. {state}"
    )


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)
