"""Matching a name that a user typed to the names in their data."""

import difflib
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from jaxcredit._base.errors import InputError, listing


def fold_name(name: Any) -> str:
    """A name without its letter case or spacing."""
    return spelling(name).casefold()


def spelling(name: Any) -> str:
    """A name with plain spaces, and repaired if it was UTF-8 read as a Windows code page."""
    text = str(name)
    with suppress(UnicodeError):
        text = text if text.isascii() else text.encode("cp1252").decode()
    return " ".join(unicodedata.normalize("NFKC", text).split())


def find_name(wanted: Any, names: Iterable[Any], noun: str) -> Any:
    """The one name that matches, exactly or else apart from case and spacing."""
    names = list(names)
    matches = [name for name in names if name == wanted] or [
        name for name in names if fold_name(name) == fold_name(wanted)
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"More than one {noun} is called {wanted!r}. Give them different names.")
    by_plain = {fold_name(name): name for name in names}
    close = [by_plain[each] for each in difflib.get_close_matches(fold_name(wanted), by_plain)]
    hint = f"Did you mean {listing(close)}? " if close else ""
    raise InputError(f"There is no {noun} {wanted!r}. {hint}The choices are {listing(names, 15)}.")
