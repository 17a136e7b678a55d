"""A model's declared fields: finding them, naming their entries, and fixing some at the user's values."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array
from jaxcredit.inference._model.constraints import Constraint

Model = TypeVar("Model")
Fixed = Mapping[str, Any] | Collection[str]
"""The fields or entries to hold: with their values, or by name alone to keep the model's values."""


def declared_constraints(model: object) -> dict[str, Constraint]:
    """The constraint of each field that `parameter` declared, leaving out those that are None or empty."""
    fields = dataclasses.fields(model) if isinstance(model, eqx.Module) else ()
    declared = {}
    for field in fields:
        if "constraint" not in field.metadata:
            continue
        value = getattr(model, field.name)
        if value is not None and value.size > 0:
            declared[field.name] = field.metadata["constraint"]
    if not declared:
        raise InputError(
            f"{type(model).__name__} declares no parameters. Pass an instance of an equinox module, with each "
            "parameter declared as `name: jax.Array = jc.inference.parameter(constraint)`."
        )
    return declared


def entry_names(field: str, shape: tuple[int, ...]) -> list[str]:
    """`alpha` for a single value; `contagion[2]` and `transition[1,2]` where there are several."""
    if np.prod(shape) == 1:
        return [field]
    subscripts = [",".join(str(position + 1) for position in index) for index in np.ndindex(shape)]
    return [f"{field}[{subscript}]" for subscript in subscripts]


def replace_fields(model: Model, values: Mapping[str, Any]) -> Model:
    """A copy with new values in some fields. It skips the model's converters and checks, so values may be traced."""
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in values], model, list(values.values()))


def require_fixed_values(fixed: Fixed) -> bool:
    """Whether anything is fixed, for an analysis that has no model of the user's to take the values from."""
    if fixed and not isinstance(fixed, Mapping):
        raise InputError('fixed must give a value for each name, as in {"name": 0.5}.')
    return bool(fixed)


def fix_entries(model: Model, declared: Mapping[str, Constraint], fixed: Fixed) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with the fixed values put in, and for each declared field the mask of its fixed entries."""
    values = {name: getattr(model, name) for name in declared}
    shapes = {name: value.shape for name, value in values.items()}
    masks = {name: np.zeros(shape, dtype=bool) for name, shape in shapes.items()}
    labels = [fixed] if isinstance(fixed, str) else fixed
    for label in labels:
        field, chosen = _entries_named_by(label, shapes)
        if declared[field]._symmetric and chosen.ndim > 1 and chosen.shape[-1] == chosen.shape[-2]:
            # An image that is fixed already keeps its value, so that the constraint can refuse two that disagree.
            chosen = chosen | (chosen.swapaxes(-1, -2) & ~masks[field])
        masks[field] = masks[field] | chosen
        if isinstance(fixed, Mapping):
            values[field] = _with_fixed_value(values[field], chosen, fixed[label], label)
    return replace_fields(model, values), masks


def _entries_named_by(label: str, shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, np.ndarray]:
    """The field that a label such as "contagion" or "transition[1, 2]" names, and the mask of the entries meant."""
    entry = label.replace(" ", "")
    field = entry.partition("[")[0]
    if field in shapes:
        names = entry_names(field, shapes[field])
        # A single entry has no subscript in its name, but contagion[1] of a model with one regime is clear enough.
        only_entry = len(names) == 1 and set(entry.removeprefix(field)) <= set("[1,]")
        if entry == field or only_entry:
            return field, np.ones(shapes[field], dtype=bool)
        if entry in names:
            return field, np.array([name == entry for name in names]).reshape(shapes[field])
    known = [name for other_field, shape in shapes.items() for name in entry_names(other_field, shape)]
    raise InputError(f"Cannot fix {label!r}: the parameters are {listing(known, 30)}.")


def _with_fixed_value(field: Array, chosen: np.ndarray, given: ArrayLike, label: str) -> Array:
    value = as_array(given, f"The fixed value of {label}")
    if value.size == 1:
        value = value.reshape(())
    elif not chosen.all() or value.shape != field.shape:
        raise InputError(f"The fixed value of {label} must be one number, or an array of the field's shape.")
    if not is_traced(value) and np.isnan(value).any():
        raise InputError(f"The fixed value of {label} is NaN.")
    return jnp.where(chosen, value, field)
