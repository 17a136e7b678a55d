"""Progress on standard error, drawn only where that is a terminal or a notebook."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

_compilation_lines: list["tqdm"] = []  # one for each `show_compilation` that is open


def progress_bar(items: Iterable[Any] | None, total: int | None, unit: str, wanted: bool, **style: Any) -> "tqdm":
    """A progress bar that disappears when it is done.

    Args:
        items: What to iterate over, or None for a bar that the caller advances with `update`.
        total: How many steps there are, if that is known.
        unit: What is counted, in the plural.
        wanted: False gives a bar that draws nothing.
        **style: Further arguments of `tqdm`.
    """
    if find_spec("ipywidgets") is None:  # without it, tqdm.auto would warn in a notebook
        from tqdm import tqdm
    else:
        from tqdm.auto import tqdm

    is_drawn = wanted and _is_interactive()
    return tqdm(items, total=total, unit=f" {unit}", disable=not is_drawn, leave=False, **style)


def _is_interactive() -> bool:
    in_notebook = "ipykernel" in sys.modules
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()  # with no console, `sys.stderr` is None
    return in_notebook or on_terminal


@contextmanager
def compiling() -> Iterator[None]:
    """Mark the compilation of one program, so that any open `show_compilation` can show and count it."""
    for line in _compilation_lines:
        line.set_description_str(f"Compiling program {line.n + 1}; later runs reuse it")
    try:
        yield
    finally:
        for line in _compilation_lines:
            line.update()
            line.set_description_str("")


@contextmanager
def show_compilation(wanted: bool = True) -> Iterator[None]:
    """Say on standard error when the `jaxcredit` command is waiting for the compiler.

    The line reads "Compiling program 3; later runs reuse it", and is drawn only on a terminal. It counts the programs
    that the command keeps on disk whole. A script or a notebook keeps none that way, so there the line stays empty.

    Args:
        wanted: Whether to draw the line. False suits a quiet run.

    Returns:
        A context manager. The line is shown within its `with` block, and removed at the end.
    """
    with progress_bar(items=None, total=None, unit="", wanted=wanted, bar_format="{desc}") as line:
        _compilation_lines.append(line)
        try:
            yield
        finally:
            _compilation_lines.remove(line)
