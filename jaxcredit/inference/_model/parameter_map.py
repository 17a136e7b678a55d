"""The map between a model's declared parameters and one flat vector of coordinates."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcredit._base.checks import as_array, is_traced
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array
from jaxcredit.inference._model.constraints import Constraint, Context
from jaxcredit.numerics.linalg import gauss_jordan

Model = TypeVar("Model")
Coordinates = Float[Array, " coordinate"]
Fixed = Mapping[str, Any] | Collection[str]


class ParameterBlock(eqx.Module):
    """One declared field."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    held: tuple[bool, ...] = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)  # each entry's coordinate, or -1
    constraint: Constraint

    @property
    def fixed(self) -> np.ndarray:
        return np.array(self.held, dtype=bool).reshape(self.shape)

    def gather(self, vector: Array) -> Array:
        return jnp.append(vector, jnp.ones(1, vector.dtype))[np.array(self.positions)].reshape(self.shape)


class ParameterMap(eqx.Module):
    """Turns coordinates into a model and back. Fixed values come from the model that it is given."""

    blocks: tuple[ParameterBlock, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in entry_names(block.name, block.shape))

    @property
    def positions(self) -> np.ndarray:
        return np.array([position for block in self.blocks for position in block.positions], dtype=int)

    @property
    def fixed(self) -> np.ndarray:
        """Entries that cannot move: those held, and a probability that they leave no choice for."""
        return np.concatenate([_immobile(block).ravel() for block in self.blocks])

    @property
    def size(self) -> int:
        return int(self.positions.max(initial=-1)) + 1

    @property
    def owners(self) -> np.ndarray:
        """For each coordinate, the first entry that uses it."""
        return np.array([np.argmax(self.positions == position) for position in range(self.size)], dtype=int)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        ends = np.array([block.constraint.box(block.fixed) for block in self.blocks for _ in block.positions])
        return ends[self.owners, 0], ends[self.owners, 1]

    def relabelled(self, model: Model, candidate: Model) -> Model:
        """The candidate, unless it has moved a fixed value: those give the labels a meaning."""
        same = ((self.flatten(model) == self.flatten(candidate)) | ~self.fixed).all()
        return jax.tree.map(lambda new, old: jnp.where(same, new, old) if eqx.is_array(new) else new, candidate, model)

    def flatten(self, model: Any) -> Float[Array, " entry"]:
        return jnp.concatenate([getattr(model, block.name).ravel() for block in self.blocks])

    def decode(self, coordinates: Coordinates, model: Model) -> Model:
        def decode_block(block: ParameterBlock, context: Context) -> Array:
            return jnp.where(block.fixed, context.held, block.constraint.decode(block.gather(coordinates), context))

        return replace_fields(model, self._in_order(model, decode_block))

    def encode(self, model: Any) -> Coordinates:
        """A model's coordinates, which lie outside the box if it breaks a constraint."""
        parts = []

        def encode_block(block: ParameterBlock, context: Context) -> Array:
            parts.append(block.constraint.encode(context.held, context).ravel())
            return context.held

        self._in_order(model, encode_block)
        return jnp.concatenate(parts)[self.owners]

    def on_bound(self, model: Any, on_edge: Bool[Array, " coordinate"]) -> Bool[Array, " entry"]:
        flags = [b.constraint.on_bound(getattr(model, b.name), ~b.gather(~on_edge)).ravel() for b in self.blocks]
        return jnp.concatenate(flags) & ~self.fixed

    def to_unconstrained(self, coordinates: Coordinates, inset: float = 1e-3) -> Coordinates:
        """Unbounded coordinates, for NUTS and optax. A point on an edge moves `inset` of the width inside."""
        bounded, wide, low, width = self._sides()
        share = jnp.clip((jnp.where(wide, jnp.log(jnp.abs(coordinates)), coordinates) - low) / width, inset, 1 - inset)
        return jnp.where(bounded, jnp.log(share) - jnp.log1p(-share), coordinates)

    def from_unconstrained(self, line: Coordinates) -> Coordinates:
        bounded, wide, low, width = self._sides()
        inside = low + width * jax.nn.sigmoid(line)
        return jnp.where(bounded, jnp.where(wide, jnp.exp(inside), inside), line)

    def log_jacobian(self, line: Coordinates, model: Any) -> Array:
        """The log Jacobian from unbounded coordinates to natural parameters, up to a constant."""
        jacobian = jax.jacfwd(lambda line: self.flatten(self.decode(self.from_unconstrained(line), model)))(line)
        return jnp.log(gauss_jordan(jacobian.T @ jacobian, jnp.zeros((self.size, 0)))[1]).sum() / 2

    def _sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Which coordinates are bounded; which span so many powers of ten that they go by logs; and their ranges."""
        low, high = self.box
        bounded = np.isfinite(low) & np.isfinite(high)
        wide = bounded & (low > 0) & (high > 1)
        low, high = (np.where(wide, np.log(np.where(wide, end, 1.0)), end) for end in (low, high))
        return bounded, wide, np.where(bounded, low, 0.0), np.where(bounded, high - low, 1.0)

    def _in_order(self, model: Any, visit: Callable[[ParameterBlock, Context], Array]) -> dict[str, Array]:
        fields = {block.name: (getattr(model, block.name), block.fixed) for block in self.blocks}
        for block in self.blocks:
            value = visit(block, Context(block.fixed, fields[block.name][0], block.shared, dict(fields)))
            fields[block.name] = (value, np.ones(block.shape, dtype=bool))
        return {name: value for name, (value, _) in fields.items()}


def entry_names(field: str, shape: tuple[int, ...]) -> list[str]:
    """`alpha` for a single value; `contagion[2]` and `transition[1,2]` where there are several."""
    if np.prod(shape) == 1:
        return [field]
    return [f"{field}[{','.join(str(i + 1) for i in index)}]" for index in np.ndindex(shape)]


def replace_fields(model: Model, values: Mapping[str, Any]) -> Model:
    return eqx.tree_at(lambda m: [getattr(m, name) for name in values], model, list(values.values()))


def declared_constraints(model: Any) -> dict[str, Constraint]:
    fields = dataclasses.fields(model) if isinstance(model, eqx.Module) else ()
    declared = {
        field.name: field.metadata["constraint"]
        for field in fields
        if "constraint" in field.metadata and getattr(model, field.name) is not None and getattr(model, field.name).size
    }
    if not declared:
        raise InputError(
            f"{type(model).__name__} declares no parameters. Pass an instance of an equinox module, with each "
            "parameter declared as `name: jax.Array = jc.inference.parameter(constraint)`."
        )
    return declared


def require_fixed_values(fixed: Fixed) -> bool:
    """Whether anything is fixed, for an analysis that has no model of the user's to take the values from."""
    if fixed and not isinstance(fixed, Mapping):
        raise InputError('fixed must give a value for each name, as in {"name": 0.5}.')
    return bool(fixed)


def map_parameters(
    model: Model,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
) -> tuple[ParameterMap, Model]:
    """The layout of a model's free parameters, and the model with the fixed values put in."""
    declared = declared_constraints(model)
    shared = [shared] if isinstance(shared, str) else shared
    for name in [*shared, *(constraints or {})]:
        if name not in declared:
            raise InputError(f"The model has no parameter {name!r}. It has {listing(declared, 20)}.")
    model, held = _hold(model, declared, fixed)
    blocks, used = [], 0
    for name, constraint in {**declared, **(constraints or {})}.items():
        mask, tied = held[name], name in shared and held[name].ndim > 0
        if tied and (mask != mask[:1]).any():
            raise InputError(f"{name} is shared, so fix all of it or none of it.")
        own = constraint.has_coordinate(mask[:1] if tied else mask)
        positions = np.broadcast_to(np.where(own, used + np.cumsum(own).reshape(own.shape) - 1, -1), mask.shape)
        used += int(own.sum())
        blocks.append(
            ParameterBlock(
                name, mask.shape, tuple(mask.ravel().tolist()), tied, tuple(positions.ravel().tolist()), constraint
            )
        )
    if used == 0:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Call log_likelihood instead.")
    return ParameterMap(tuple(blocks)), model


def _hold(model: Model, declared: Collection[str], fixed: Fixed) -> tuple[Model, dict[str, np.ndarray]]:
    values = {name: getattr(model, name) for name in declared}
    held = {name: np.zeros(value.shape, dtype=bool) for name, value in values.items()}
    for label in [fixed] if isinstance(fixed, str) else fixed:
        wanted = label.replace(" ", "")
        field = wanted.split("[")[0]
        if field in held and held[field].size == 1 and set(wanted[len(field) :]) <= set("[1,]"):
            wanted = field  # contagion[1] of a model with one regime
        names = entry_names(field, held[field].shape) if field in held else []
        if not names or wanted not in (field, *names):
            known = [name for each, mask in held.items() for name in entry_names(each, mask.shape)]
            raise InputError(f"Cannot fix {label!r}: the parameters are {listing(known, 30)}.")
        chosen = np.array([wanted in (field, name) for name in names]).reshape(held[field].shape)
        held[field] = held[field] | chosen
        if isinstance(fixed, Mapping):
            values[field] = _put(values[field], chosen, fixed[label], label)
    return replace_fields(model, values), held


def _put(field: Array, chosen: np.ndarray, given: Any, label: str) -> Array:
    value = as_array(given, f"The fixed value of {label}")
    if value.size != 1 and (not chosen.all() or value.shape != field.shape):
        raise InputError(f"The fixed value of {label} must be one number, or an array of the field's shape.")
    if not is_traced(value) and np.isnan(value).any():
        raise InputError(f"The fixed value of {label} is NaN.")
    return jnp.where(chosen, value.reshape(()) if value.size == 1 else value, field)


def _immobile(block: ParameterBlock) -> np.ndarray:
    own = block.constraint.has_coordinate(block.fixed)
    if (own == ~block.fixed).all():
        return block.fixed
    return block.fixed | ~own.any(axis=-1, keepdims=True)
