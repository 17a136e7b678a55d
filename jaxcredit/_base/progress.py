"""Progress on standard error, drawn only where that is a terminal or a notebook."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_lines: list[Any] = []


def progress_bar(items: Iterable[Any] | None, total: int | None, unit: str, wanted: bool, **style: Any) -> Any:
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(items, total=total, unit=f" {unit}", disable=not (wanted and watched), leave=False, **style)


@contextmanager
def compiling() -> Iterator[None]:
    """Counts the programs that are compiled, on a line that `show_compilation` has asked for."""
    for line in _lines:
        line.set_description_str(f"Compiling program {line.n + 1}; later runs reuse it")
    try:
        yield
    finally:
        for line in _lines:
            line.update()
            line.set_description_str("")


@contextmanager
def show_compilation(wanted: bool = True) -> Iterator[None]:
    """Within it, a line on a terminal says when the wait is for the compiler."""
    with progress_bar(None, None, "", wanted, bar_format="{desc}") as line:
        _lines.append(line)
        try:
            yield
        finally:
            _lines.remove(line)
