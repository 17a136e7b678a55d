"""Work in progress, kept on disk so that an interrupted run can go on.

A checkpoint is an .npz archive with no pickles. It holds the arrays of a tree as array0, array1 and so on, and a JSON
header: the fingerprint of the work, and the tree with each array's name in its place.
"""

import hashlib
import io
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.files import PathLike, write_together
from jaxcredit._base.notes import warn
from jaxcredit._base.version import __version__

_SECONDS_BETWEEN_WRITES = 10.0  # an interruption loses little, and writing takes a small share of the time
_FINGERPRINT_DIGITS = 24  # hexadecimal: too many to match by accident, and few enough for a file's name
_HEADER = "checkpoint"


def fingerprint(tree: Any) -> str:
    """A digest of a tree's arrays and plain values, and of this release."""
    digest = hashlib.sha256(__version__.encode())
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if eqx.is_array(leaf):
            digest.update(np.asarray(leaf).tobytes())
            digest.update(repr(leaf.shape).encode())
        else:
            digest.update(repr(leaf).encode())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


class Checkpoint:
    """One file of nested arrays, which is valid only for the work that it was written for.

    Args:
        path: The file. With None nothing is kept, so a caller needs no second branch.
        work: A pytree of all the data and settings that determine the run.
    """

    def __init__(self, path: PathLike | None, work: Any) -> None:
        self.path = None if path is None else Path(path)
        self.work = "" if path is None else fingerprint(work)
        self.written = time.monotonic()  # when it was last written, or else made

    def exists(self) -> bool:
        return self.path is not None and self.path.exists()

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)

    def read(self) -> Any:
        """What was written, with tuples as lists. None if there is no file, or if it is for other work, which warns."""
        if self.path is None or not self.exists():
            return None
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                work, array_names = json.loads(archive[_HEADER].tobytes())
                if work == self.work:
                    return jax.tree.map(lambda name: archive[name], array_names)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged. Remove it, or name another file."
            ) from None
        warn(DataWarning(f"The checkpoint {self.path.name} is for other data or settings, so the run starts afresh."))
        return None

    def write(self, tree: Any) -> None:
        """Replace the file in one step, with arrays or numbers nested in tuples, lists and dictionaries."""
        if self.path is None:
            return
        leaves, structure = jax.tree.flatten(tree)
        arrays = {f"array{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}
        array_names = jax.tree.unflatten(structure, list(arrays))
        header = np.frombuffer(json.dumps([self.work, array_names]).encode(), np.uint8)
        buffer = io.BytesIO()
        np.savez(buffer, **{_HEADER: header}, **arrays)  # type: ignore[arg-type]
        write_together(self.path.parent, {self.path.name: buffer.getvalue()})
        self.written = time.monotonic()

    def write_now_and_then(self, tree: Any) -> None:
        """`write`, unless the last write was under ten seconds ago."""
        if time.monotonic() - self.written >= _SECONDS_BETWEEN_WRITES:
            self.write(tree)
