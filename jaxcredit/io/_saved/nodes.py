"""Values as a tree of JSON nodes beside a set of arrays, and back.

A node is a plain JSON value, or a dictionary whose "type" says how to read its other entries. A model or a result is a
node of the type "module", with its kind's name from `schema` and a node for each field. An array's node holds only the
key under which the archive keeps it.
"""

import dataclasses
import math
import sys
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcredit._base.checks import as_array
from jaxcredit._base.errors import InputError
from jaxcredit.inference import Status
from jaxcredit.io._saved import tables
from jaxcredit.io._saved.schema import SCHEMAS, Schema, StoredRecord, migrated

KIND_NAMES = {schema.kind: name for name, schema in SCHEMAS.items()}


def is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")


def attributes_of(kind: Any) -> list[str]:
    return list(kind._fields) if is_named_tuple(kind) else [field.name for field in dataclasses.fields(kind)]


def _user_schema(kind: type) -> Schema:
    """A class of the user's is stored as its fields stand."""
    return Schema(kind, {name.lstrip("_"): name for name in attributes_of(kind)})


class Writer:
    """Turns a value into nodes, and collects its arrays on the way."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.models: list[type] = []  # the user's own

    def write(self, value: Any) -> Any:
        if isinstance(value, Status):
            return {"type": "status", "name": value.name}
        if isinstance(value, np.generic):
            plain = value.item() if value.dtype.kind in "fiubU" else str(value)
            return {"type": "scalar", "dtype": value.dtype.str, "value": self.write(plain)}
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, eqx.Module) or is_named_tuple(type(value)):
            return self._record(value)
        if isinstance(value, list | tuple):
            return {"type": "list" if isinstance(value, list) else "tuple", "items": list(map(self.write, value))}
        if isinstance(value, dict):
            return {"type": "dict", "items": [[self.write(key), self.write(item)] for key, item in value.items()]}
        if isinstance(value, Path):  # a book of files is keyed by them
            return {"type": "path", "text": value.as_posix()}
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value)
        parts = tables.to_parts(value)
        if parts is not None:
            return {name: self.write(part) for name, part in parts.items()}
        raise InputError(f"Cannot save a {type(value).__name__}: only models, results, arrays and tables can be saved.")

    def _record(self, value: Any) -> dict[str, Any]:
        kind = type(value)
        name = KIND_NAMES.get(kind)
        schema = SCHEMAS[name] if name else _user_schema(kind)
        fields = {stored: self.write(getattr(value, attribute)) for stored, attribute in schema.attributes.items()}
        node = {"type": "module", "kind": name or f"user.{kind.__name__}", "fields": fields}
        if name is None and is_named_tuple(kind):
            node["defined_in"] = kind.__module__
        elif name is None:
            self.models.append(kind)
        return node

    def _array(self, value: Any) -> dict[str, Any]:
        if value.dtype == object:
            return {"type": "objects", "items": list(map(self.write, value.flat)), "shape": list(value.shape)}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {
                "type": "key",
                "data": self._array(jax.random.key_data(value)),
                "kind": str(jax.random.key_impl(value)),
            }
        key = f"array{len(self.arrays)}"
        self.arrays[key] = np.asarray(value)
        return {"type": "array", "key": key, "jax": isinstance(value, jax.Array)}


class Reader:
    """Turns the nodes of a file in the format `version` back into values. `models` are the user's own classes."""

    def __init__(self, arrays: Mapping[str, np.ndarray], version: int, models: Iterable[type]) -> None:
        self.arrays = arrays
        self.version = version
        self.user_classes = {kind.__name__: kind for model in models for kind in (*_annotated_tuples(model), model)}

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return list(map(self.read, node))
        if not isinstance(node, dict):
            return node
        if node["type"] == "module":
            return self._record(node)
        part = {name: self.read(value) for name, value in node.items()}
        match part["type"]:
            case "status":
                return Status[part["name"]]
            case "path":
                return Path(part["text"])
            case "float":
                return float(part["text"])
            case "scalar":
                return np.array(part["value"], part["dtype"])[()]
            case "list":
                return part["items"]
            case "tuple":
                return tuple(part["items"])
            case "dict":
                return dict(part["items"])
            case "objects":
                return np.fromiter(part["items"], object).reshape(part.get("shape", -1))
            case "key":
                return jax.random.wrap_key_data(part["data"], impl=part["kind"])
            case "array":
                array = self.arrays[part["key"]]
                if not part["jax"]:
                    return array
                return as_array(array) if array.dtype == float else jax.device_put(array)
        return tables.from_parts(part)

    def _record(self, node: dict[str, Any]) -> Any:
        as_saved = StoredRecord(node["kind"], {stored: self.read(value) for stored, value in node["fields"].items()})
        name, fields = migrated(as_saved, self.version)
        kind, attributes = SCHEMAS.get(name) or _user_schema(self._user_class(node))
        if set(fields) != set(attributes):
            raise InputError(f"The saved {name} has the fields {', '.join(fields)}, which its class no longer matches.")
        values = {attribute: fields[stored] for stored, attribute in attributes.items()}
        if is_named_tuple(kind):
            return tuple.__new__(kind, [values[attribute] for attribute in attributes_of(kind)])
        # As JAX rebuilds a pytree: a batch of models is valid, though no constructor would take it.
        module: Any = object.__new__(kind)
        for attribute, value in values.items():
            object.__setattr__(module, attribute, value)
        return module

    def _user_class(self, node: dict[str, Any]) -> type:
        """A named tuple is also looked for in the module that defined it, if that is loaded. Nothing is imported."""
        name = node["kind"].removeprefix("user.")
        if name == node["kind"]:
            raise InputError(f"The file holds a {name}, which needs a newer jaxcredit.")
        if name in self.user_classes:
            return self.user_classes[name]
        module = sys.modules.get(node.get("defined_in", ""))
        candidate = getattr(module, "__dict__", {}).get(name)
        if is_named_tuple(candidate):
            return typing.cast(type, candidate)
        raise UnknownClassError(name)


class UnknownClassError(InputError):
    """A file holds a class of the user's that `load` was not given."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return f"The file holds your own class {self.name}. Load it with jc.load(path, models=[{self.name}])."


def _annotated_tuples(annotation: Any) -> Iterator[type]:
    """The named tuples that a class declares its fields to be, at any depth."""
    inner = list(typing.get_args(annotation))
    if is_named_tuple(annotation):
        yield annotation
        inner = list(getattr(annotation, "__annotations__", {}).values())
    elif isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        inner = [field.type for field in dataclasses.fields(annotation)]
    for each in inner:
        yield from _annotated_tuples(each)
