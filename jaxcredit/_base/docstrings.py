"""Options that many functions share are documented once, and shown in each function's `help()`."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
_CATCH_ALL_ENTRY = re.compile(r"^( +)\*\*\w+: .*\n", re.MULTILINE)


def document_options(*option_sets: type) -> Callable[[Function], Function]:
    """A decorator that spells out a function's `**options` in its docstring.

    The docstring's `Args` must have a one-line entry such as `**options: Any of the following.` After it come the
    entries of each option set: a TypedDict whose docstring ends with an `Attributes` section.
    """

    def decorate(function: Function) -> Function:
        text = function.__doc__
        if text is None:  # under python -OO
            return function
        entry = _CATCH_ALL_ENTRY.search(text)
        if entry is None:
            raise TypeError(f"The docstring of {function.__qualname__} needs an entry for its ** argument.")
        added = textwrap.indent("".join(map(_attributes, option_sets)), entry[1])
        function.__doc__ = text[: entry.end()] + added + text[entry.end() :]
        return function

    return decorate


def _attributes(option_set: type) -> str:
    _, _, entries = inspect.cleandoc(option_set.__doc__ or "").partition("Attributes:\n")
    return textwrap.dedent(entries) + "\n"
