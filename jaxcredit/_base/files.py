"""Writing a set of files whole or not at all, so that a failed or interrupted run leaves the earlier results intact.

`write_together` works in three steps:

1. It writes each new file under a scratch name in the same folder. A full disk shows here.
2. It copies the files that are about to be replaced.
3. It renames each scratch file to its real name. Each rename is atomic; if one fails, the copies are put back.
"""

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

MAX_FILE_BYTES = 256 * 2**20  # the largest input file. A file is held in memory whole, to be parsed or sent to a worker


def require_writable(folder: PathLike) -> None:
    """Check that results could be written to a folder, before the work that produces them starts.

    The check makes no folder and leaves no file behind.

    Args:
        folder: A path, as text or a `Path`. It need not exist yet.

    Raises:
        InputError: If the folder can be neither written to nor made. The message gives the system's reason.
    """
    path = Path(folder).absolute()
    try:
        existing = next(ancestor for ancestor in (path, *path.parents) if ancestor.exists())
        if not existing.is_dir():
            raise InputError(f"Cannot write to {folder}: {existing} is a file, not a folder. Choose another folder.")
        try_writing(existing)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None


def try_writing(folder: Path) -> None:
    """Raise the system's `OSError` if no file can be made here.

    This does not use `tempfile`, which on Windows answers a refusal by trying other names for hours.
    """
    probe = _scratch_name(folder)
    probe.touch(exist_ok=False)
    probe.unlink()


def write_together(folder: PathLike, contents: Mapping[str, bytes]) -> None:
    """Put files in a folder: all of them, or none.

    Earlier files are replaced only once every new one is safely on the disk. If one then cannot be replaced, as while
    Excel has it open on Windows, the others are put back.

    Args:
        folder: It is made if need be.
        contents: Each file's bytes, by its name.
    """
    folder = Path(folder)
    staged = {folder / name: _scratch_name(folder) for name in contents}  # by target, where its new content waits
    backups: dict[Path, Path] = {}  # by target, the copy of its earlier content
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            target = folder / name
            if target.is_dir():
                raise InputError(f"Cannot write {target}: it is a folder. Move it, or choose another name.")
            _write_to_disk(staged[target], content)
        for target in list(staged)[:-1]:  # the last needs no copy: once it is replaced, nothing is left to fail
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
    """Return only once the content has left the system's buffers."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _back_up(target: Path, backup: Path) -> None:
    try:
        shutil.copy2(target, backup)
    except PermissionError as error:
        raise _in_use_error(target, error, still_new=[]) from None


def _replace_all(staged: dict[Path, Path], backups: dict[Path, Path]) -> None:
    """Rename each staged file to its target. If one fails, undo those before it."""
    replaced: list[Path] = []
    for target, scratch in staged.items():
        try:
            scratch.replace(target)
        except OSError as error:
            still_new = []
            for path in replaced:
                if not _restore(path, backups.get(path)):
                    still_new.append(path)
            raise _in_use_error(target, error, still_new) from None
        replaced.append(target)


def _restore(target: Path, backup: Path | None) -> bool:
    """Put back the earlier file, or remove one that had none. Returns whether that worked."""
    try:
        if backup is None:
            target.unlink()
        else:
            backup.replace(target)
    except OSError:
        return False
    return True


def _in_use_error(target: Path, error: OSError, still_new: list[Path]) -> InputError:
    """`still_new` lists the files that were replaced and could not be put back."""
    state = "Earlier files are unchanged."
    if still_new:
        state = f"These files are new already, and the rest are not: {listing(path.name for path in still_new)}."
    return InputError(
        f"Cannot replace {target}: {error.strerror or error}. If another program, such as Excel, has it open, close "
        f"it there and run again. {state}"
    )


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends."""
    if threading.current_thread() is not threading.main_thread():  # only the main thread receives signals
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
