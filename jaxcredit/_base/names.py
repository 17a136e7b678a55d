"""Matching a name that a user typed to the names in their data."""

import difflib
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from jaxcredit._base.errors import InputError, listing

_MOST_LISTED_CHOICES = 15  # in a message, which should stay a few lines long


def fold_name(name: Any) -> str:
    """The form in which names are compared: their `spelling`, in lower case."""
    return spelling(name).casefold()


def spelling(name: Any) -> str:
    """A name as it was meant to be written.

    Any run of white space becomes one plain space, and variants such as full-width letters become the usual ones. UTF-8
    that was misread as Windows-1252 is repaired, so "SociÃ©tÃ©" becomes "Société".
    """
    text = str(name)
    if not text.isascii():
        with suppress(UnicodeError):  # a name that was read rightly is almost never valid UTF-8 in this way
            text = text.encode("cp1252").decode()
    return " ".join(unicodedata.normalize("NFKC", text).split())


def find_name(wanted: Any, names: Iterable[Any], noun: str) -> Any:
    """The one name that matches, exactly or else apart from case and spacing.

    Args:
        wanted: What the user typed.
        names: The names in the data.
        noun: What a message calls one of them, such as "column".

    Raises:
        InputError: If several match, or none does. The message then suggests the nearest.
    """
    names = list(names)
    matches = [name for name in names if name == wanted]
    if not matches:
        matches = [name for name in names if fold_name(name) == fold_name(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"More than one {noun} is called {wanted!r}. Give them different names.")

    by_folded = {fold_name(name): name for name in names}
    nearest = [by_folded[folded] for folded in difflib.get_close_matches(fold_name(wanted), by_folded)]
    hint = f"Did you mean {listing(nearest)}? " if nearest else ""
    raise InputError(f"There is no {noun} {wanted!r}. {hint}The choices are {listing(names, _MOST_LISTED_CHOICES)}.")
