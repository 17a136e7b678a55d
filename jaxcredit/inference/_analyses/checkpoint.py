"""Work in progress, kept on disk so that an interrupted run can go on."""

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

_SECONDS_BETWEEN_WRITES = 10.0


def fingerprint(tree: Any) -> str:
    """A digest of a tree's arrays and plain values, and of this release."""
    digest = hashlib.sha256(__version__.encode())
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        digest.update(
            np.asarray(leaf).tobytes() + repr(leaf.shape).encode() if eqx.is_array(leaf) else repr(leaf).encode()
        )
    return digest.hexdigest()[:24]


class Checkpoint:
    """One file of nested arrays, valid only for the `work` that it was written for. With no path it keeps nothing."""

    def __init__(self, path: PathLike | None, work: Any) -> None:
        self.path = None if path is None else Path(path)
        self.work = "" if path is None else fingerprint(work)
        self.written = time.monotonic()

    def exists(self) -> bool:
        return self.path is not None and self.path.exists()

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)

    def read(self) -> Any:
        """What was written, with tuples as lists; None if there is nothing to go on from."""
        if self.path is None or not self.exists():
            return None
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                work, shape = json.loads(archive["checkpoint"].tobytes())
                if work == self.work:
                    return jax.tree.map(archive.__getitem__, shape)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged. Remove it, or name another file."
            ) from None
        warn(DataWarning(f"The checkpoint {self.path.name} is for other data or settings, so the run starts afresh."))
        return None

    def write(self, tree: Any) -> None:
        if self.path is None:
            return
        leaves, structure = jax.tree.flatten(tree)
        arrays = {f"array{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}
        text, buffer = json.dumps([self.work, jax.tree.unflatten(structure, list(arrays))]), io.BytesIO()
        np.savez(buffer, checkpoint=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
        write_together(self.path.parent, {self.path.name: buffer.getvalue()})
        self.written = time.monotonic()

    def write_now_and_then(self, tree: Any) -> None:
        if time.monotonic() - self.written >= _SECONDS_BETWEEN_WRITES:
            self.write(tree)
