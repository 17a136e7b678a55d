"""Saving a value whole or not at all, and loading it.

A file is a NumPy .npz archive. Its array "manifest" is JSON text: the format's version, and the value as a tree of
nodes (see `nodes`). The nodes refer to the archive's other arrays by name.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import InputError
from jaxcredit._base.files import PathLike, write_together
from jaxcredit._base.version import __version__
from jaxcredit.io._saved.nodes import Reader, UnknownClassError, Writer, attributes_of
from jaxcredit.io._saved.schema import FORMAT_VERSION

_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_ASSERT_SAME = {
    pd.DataFrame: pd.testing.assert_frame_equal,
    pd.Series: pd.testing.assert_series_equal,
    pd.Index: pd.testing.assert_index_equal,
}


def save(value: Any, path: PathLike) -> None:
    """Save a model or a result in a file that every later release can load.

    The file holds the data that were fitted, and no pickle. It is read back and compared before it is written, and an
    existing file is replaced only by a complete one.

    Args:
        value: A model or a result, of this package or your own; or a list, tuple or dictionary of those, of arrays and
            of pandas objects.
        path: The file to write, by convention with the ending .npz.

    Raises:
        InputError: If any part of `value` would not load with the same values and types, as a function would not.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> jc.save(jc.processes.CIR(theta=0.02, kappa=0.5, sigma=0.1), "model.npz")
        >>> float(jc.load("model.npz").kappa)
        0.5
    """
    path = Path(path)
    write_together(path.parent, {path.name: to_bytes(value)})


def load(path: PathLike, *, models: Collection[type] = ()) -> Any:
    """Load a file that `jc.save` or a command wrote, with this release or an earlier one. No code is run from it.

    Args:
        path: The .npz file.
        models: The classes of any models of your own that the file holds.

    Returns:
        The value that was saved. A result forecasts, updates and reports as the original did.

    Raises:
        InputError: If the file is missing or damaged, comes from a newer release, or needs a class that is not among
            `models`.
    """
    require_float64()
    try:
        return _read(Path(path), models)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None
    except _UNREADABLE as error:
        raise InputError(
            f"{path} is truncated, damaged, or was not written by jc.save. Use another copy, or run the analysis again."
        ) from error


def to_bytes(value: Any) -> bytes:
    """The file's content, once it has been read back and found the same."""
    writer = Writer()
    buffer = io.BytesIO()
    try:
        manifest = {"format_version": FORMAT_VERSION, "jaxcredit": __version__, "content": writer.write(value)}
        text = np.frombuffer(json.dumps(manifest, allow_nan=False).encode(), dtype=np.uint8)
        np.savez_compressed(buffer, manifest=text, **writer.arrays)
        copy = _read(io.BytesIO(buffer.getvalue()), writer.models)
        changed = next(_changes(value, copy, type(value).__name__), None)
    except UnknownClassError as error:
        raise InputError(
            f"Cannot save the named tuple {error.name}, which loading could not find again. Define it at the top level "
            "of a module, or declare it as the type of the field that holds it."
        ) from None
    except InputError:
        raise
    except _UNREADABLE as error:
        changed = f"part of the {type(value).__name__} ({error})"
    if changed:
        raise InputError(f"Cannot save {changed}: it would not come back as it is. Convert it to a plainer type first.")
    return buffer.getvalue()


def _read(source: Any, models: Collection[type]) -> Any:
    with np.load(source, allow_pickle=False) as archive:
        manifest = json.loads(archive["manifest"].tobytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{source} was saved by the newer jaxcredit {manifest['jaxcredit']}, in format "
                f"{manifest['format_version']}; this release reads up to format {FORMAT_VERSION}. Upgrade it."
            )
        return Reader(archive, manifest["format_version"], models).read(manifest["content"])


def _changes(value: Any, copy: Any, place: str) -> Iterator[str]:
    """The places at which a copy differs, in value or in type."""
    if type(value) is not type(copy):
        yield f"{place}, a {type(value).__name__}"
    elif isinstance(value, eqx.Module):
        for name in attributes_of(type(value)):
            yield from _changes(getattr(value, name), getattr(copy, name), f"{place}.{name}")
    elif isinstance(value, dict):
        yield from _changes(list(value), list(copy), f"the keys of {place}")
        for (key, item), other in zip(value.items(), copy.values(), strict=True):
            yield from _changes(item, other, f"{place}[{key!r}]")
    elif isinstance(value, list | tuple):
        for position, pair in enumerate(zip(value, copy, strict=True)):
            yield from _changes(*pair, f"{place}[{position}]")
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from _changes(value.tolist(), copy.tolist(), place)
    elif not _same(value, copy):
        yield place


def _same(value: Any, copy: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return (value.dtype, value.shape) == (copy.dtype, copy.shape)  # the archive's checksums cover the numbers
    for kind, assert_same in _ASSERT_SAME.items():
        if isinstance(value, kind):
            try:
                assert_same(value, copy, check_exact=True)
            except AssertionError:
                return False
            return True
    return repr(value) == repr(copy)
