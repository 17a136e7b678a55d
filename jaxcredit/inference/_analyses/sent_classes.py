"""Pickling that carries a model's class from a script or a notebook to a worker.

cloudpickle rebuilds such a class empty, and then sets its attributes. But equinox reads a module's fields as the class
is made, so that copy would have none. Here a class is made with its fields, and gets its methods afterwards, since
those may refer to the class itself.
"""

import abc
import dataclasses
import inspect
import io
import uuid
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import cloudpickle
import equinox as eqx

FieldOptions = dict[str, dict[str, Any]]  # by field: the arguments of `dataclasses.field`

_FIELD_OPTIONS = ("default", "default_factory", "init", "kw_only")

# A token names a class in every process, so that one that travels back in a result is the sender's own again.
_tokens: WeakKeyDictionary[type, str] = WeakKeyDictionary()
_classes: WeakValueDictionary[str, type] = WeakValueDictionary()
_has_methods: WeakKeyDictionary[type, bool] = WeakKeyDictionary()  # of the classes that were rebuilt in this process


def dumps(value: Any) -> bytes:
    """As `cloudpickle.dumps`. `cloudpickle.loads` reads the result."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def for_sender(result: Any) -> Any:
    """A worker's result, in a form that any executor can send back even if it holds a rebuilt class."""
    return _Pickled(dumps(result)) if _has_methods else result


@dataclasses.dataclass
class _Pickled:
    """Unpickles as the value that it holds."""

    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (self.content,)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_module = isinstance(value, type) and issubclass(value, eqx.Module)
        if not is_module or not (value.__module__ == "__main__" or "<locals>" in value.__qualname__):
            return super().reducer_override(value)
        token = _tokens.setdefault(value, uuid.uuid4().hex)
        _classes[token] = value
        arguments = (token, value.__module__, value.__qualname__, value.__bases__, _own_fields(value))
        return _make_class, arguments, _own_attributes(value), None, None, _add_attributes


def _own_fields(kind: type) -> FieldOptions:
    def options(field: dataclasses.Field[Any]) -> dict[str, Any]:
        given = {name: getattr(field, name) for name in _FIELD_OPTIONS}
        present = {name: value for name, value in given.items() if value is not dataclasses.MISSING}
        return present | {"metadata": dict(field.metadata)}

    return {
        field.name: options(field) for field in dataclasses.fields(kind) if field.name in inspect.get_annotations(kind)
    }


def _own_attributes(kind: type) -> dict[str, Any]:
    """What the class's body defined, other than its fields."""

    def is_written(name: str, value: Any) -> bool:
        if name.startswith("__"):  # those that dataclasses generates have no file
            return inspect.isfunction(value) and inspect.unwrap(value).__code__.co_filename != "<string>"
        return name != "_abc_impl" and name not in _own_fields(kind)

    return {name: value for name, value in vars(kind).items() if is_written(name, value)}


def _make_class(token: str, module: str, qualified_name: str, bases: tuple[type, ...], fields: FieldOptions) -> type:
    if token in _classes:
        return _classes[token]
    body: dict[str, Any] = {name: dataclasses.field(**options) for name, options in fields.items()}
    body |= {"__annotations__": dict.fromkeys(fields, Any), "__module__": module, "__qualname__": qualified_name}
    metaclass: Any = type(eqx.Module)
    kind = metaclass(qualified_name.rpartition(".")[2], bases, body)
    _classes[token] = kind
    _tokens[kind] = token
    _has_methods[kind] = False
    return kind


def _add_attributes(kind: type, attributes: dict[str, Any]) -> None:
    """The sender's own class is left alone."""
    if _has_methods.get(kind, True):
        return
    for name, value in attributes.items():
        setattr(kind, name, value)
    abc.update_abstractmethods(kind)
    _has_methods[kind] = True
