"""The map between a model's declared parameters and one flat vector.

The same parameters have three forms:

- **Entries** θ: every number of every declared field, in natural units. Results report these. `flatten` gives them.
  A symmetric matrix has only its lower triangle among them.
- **Coordinates** x: one number for each degree of freedom, in a box. An entry has none if it is fixed or follows from
  the others, and shared entries use the same one. The optimiser moves these. `encode` and `decode` convert.
- **Unconstrained coordinates** u: the box stretched onto the real line, for NUTS, optax and random starts.
  `to_unconstrained` and `from_unconstrained` convert.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import chain, compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._model.constraints import Constraint, Context, FieldProgress
from jaxcredit.inference._model.fields import (
    Fixed,
    Model,
    declared_constraints,
    entry_names,
    fix_entries,
    replace_fields,
)
from jaxcredit.inference._model.real_line import from_real_line, log_slopes_from_real_line, to_real_line

Coordinates = Float[Array, " coordinate"]
Entries = Float[Array, " entry"]

_NO_COORDINATE = -1  # as an index, it picks the filler that `ParameterBlock.gather` appends


class ParameterBlock(eqx.Module):
    """One declared field. Its masks and positions are flat tuples, because static fields must be hashable."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    flat_fixed: tuple[bool, ...] = eqx.field(static=True)
    shared: bool = eqx.field(static=True)  # whether the entries along the first axis are tied to be equal
    positions: tuple[int, ...] = eqx.field(static=True)  # of each entry's coordinate, or `_NO_COORDINATE`
    constraint: Constraint

    @property
    def fixed(self) -> np.ndarray:
        """Which entries the user fixed, in the field's shape."""
        return np.array(self.flat_fixed, dtype=bool).reshape(self.shape)

    @property
    def determined(self) -> np.ndarray:
        """Which entries cannot move: the fixed ones, and a probability that is the only free one in its row."""
        has_coordinate = self.constraint.has_coordinate(self.fixed)
        if (has_coordinate == ~self.fixed).all():
            return self.fixed
        return self.fixed | ~has_coordinate.any(axis=-1, keepdims=True)

    @property
    def listed(self) -> np.ndarray:
        """Which of the field's flattened numbers are entries: all, but for the upper triangle of a symmetric matrix."""
        every = np.ones(self.shape, dtype=bool)
        return (np.tril(every) if self.constraint._symmetric else every).ravel()

    def entries_of(self, field: Array) -> Array:
        """The entries of an array that has the field's shape, as a vector."""
        return field.ravel() if self.listed.all() else field.ravel()[self.listed]

    def field_of(self, entries: Array) -> Array:
        """The inverse of `entries_of`, along the last axis."""
        sources = (np.cumsum(self.listed) - 1).reshape(self.shape)
        if self.constraint._symmetric:
            sources = np.where(self.listed.reshape(self.shape), sources, sources.swapaxes(-1, -2))
        return entries[..., sources]

    def gather(self, vector: Array) -> Array:
        """The field's part of a vector by coordinate, in the field's shape. Entries with no coordinate get 1."""
        with_filler = jnp.append(vector, jnp.ones(1, vector.dtype))
        return with_filler[np.array(self.positions)].reshape(self.shape)

    def decode(self, coordinates: Coordinates, context: Context) -> Array:
        """The field at the whole model's coordinates."""
        if self.fixed.all():
            return context.held  # it need not meet the constraint, which could put NaN in a derivative
        return jnp.where(self.fixed, context.held, self.constraint.decode(self.gather(coordinates), context))

    def log_jacobian(self, coordinates: Coordinates, context: Context) -> Scalar:
        """log |det ∂θ/∂x|, over the field's own coordinates and the first entry that uses each."""
        positions, owners = _first_uses(np.array(self.positions))
        if len(owners) == 0:
            return 0.0
        log_slopes = self.constraint._log_slopes(self.gather(coordinates), context)
        if log_slopes is not None:
            return jnp.broadcast_to(log_slopes, self.shape).ravel()[owners].sum()

        def owners_at(own: Coordinates) -> Entries:
            every = lax.dynamic_update_slice_in_dim(coordinates, own, positions[0], axis=0)
            return self.decode(every, context).ravel()[owners]

        jacobian = jax.jacfwd(owners_at)(coordinates[positions])
        return jnp.linalg.slogdet(jacobian).logabsdet if len(owners) > 1 else jnp.log(jnp.abs(jacobian[0, 0]))


def _first_uses(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that some entries use, in order, and for each the first entry that uses it."""
    used, first_entries = np.unique(positions, return_index=True)
    return used[used != _NO_COORDINATE], first_entries[used != _NO_COORDINATE]


class ParameterMap(eqx.Module):
    """Turns coordinates into a model and back. Fixed values come from the model that it is given."""

    blocks: tuple[ParameterBlock, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Each entry's name."""
        by_block = (compress(entry_names(block.name, block.shape), block.listed) for block in self.blocks)
        return tuple(chain.from_iterable(by_block))

    @property
    def positions(self) -> np.ndarray:
        """For each entry, the position of its coordinate, or −1 if it has none."""
        return np.concatenate([np.array(block.positions)[block.listed] for block in self.blocks])

    @property
    def fixed(self) -> np.ndarray:
        """Which entries cannot move: those that the user fixed, and any that those determine."""
        return np.concatenate([block.entries_of(block.determined) for block in self.blocks])

    @property
    def size(self) -> int:
        """The number of coordinates, which is the number of free parameters."""
        return max(chain.from_iterable(block.positions for block in self.blocks), default=_NO_COORDINATE) + 1

    @property
    def owners(self) -> np.ndarray:
        """For each coordinate, the first entry that uses it."""
        _, owners = _first_uses(self.positions)
        return owners

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each coordinate."""
        ends_by_block = [
            [np.broadcast_to(end, block.shape).ravel()[block.listed] for end in block.constraint.box(block.fixed)]
            for block in self.blocks
        ]
        low, high = np.concatenate(ends_by_block, axis=1, dtype=float)[:, self.owners]
        return low, high

    def flatten(self, model: Any) -> Entries:
        """A model's entries, in the order of `names`."""
        return jnp.concatenate([block.entries_of(getattr(model, block.name)) for block in self.blocks])

    def unflatten(self, entries: Float[Array, "*batch entry"]) -> dict[str, Array]:
        """The fields by name, from entries along the last axis."""
        stops = np.cumsum([block.listed.sum() for block in self.blocks])
        return {
            block.name: block.field_of(entries[..., stop - block.listed.sum() : stop])
            for block, stop in zip(self.blocks, stops, strict=True)
        }

    def decode(self, coordinates: Coordinates, model: Model) -> Model:
        """The model at these coordinates. Its fixed entries and undeclared fields are those of `model`."""
        fields = self._settle_in_order(model, lambda block, context: block.decode(coordinates, context))
        return replace_fields(model, fields)

    def encode(self, model: Any) -> Coordinates:
        """A model's coordinates, which lie outside the box if it breaks a constraint."""
        encoded_fields = []

        def encode_block(block: ParameterBlock, context: Context) -> Array:
            encoded = jnp.zeros(block.shape) if block.fixed.all() else block.constraint.encode(context.held, context)
            encoded_fields.append(block.entries_of(encoded))
            return context.held

        self._settle_in_order(model, encode_block)
        return jnp.concatenate(encoded_fields)[self.owners]

    def on_bound(self, model: Any, on_edge: Bool[Array, " coordinate"]) -> Bool[Array, " entry"]:
        """Which free entries are on a bound, given which coordinates are on the edge of the box."""
        flags = []
        for block in self.blocks:
            block_on_edge = ~block.gather(~on_edge)  # negated twice, so that an entry with no coordinate gets false
            flags.append(block.entries_of(block.constraint.on_bound(getattr(model, block.name), block_on_edge)))
        return jnp.concatenate(flags) & ~self.fixed

    def relabelled(self, model: Model, candidate: Model) -> Model:
        """`candidate`, which is `model` with its regimes or factors reordered; or `model` if that moved a fixed value.

        A user who fixes `contagion[1]` has given the label 1 a meaning, which a reordering must not undo.
        """
        unchanged = self.flatten(model) == self.flatten(candidate)
        keeps_fixed_values = (unchanged | ~self.fixed).all()

        def choose(new: Any, old: Any) -> Any:
            return jnp.where(keeps_fixed_values, new, old) if eqx.is_array(new) else new

        return jax.tree.map(choose, candidate, model)

    def to_unconstrained(self, coordinates: Coordinates, inset: float = 1e-3) -> Coordinates:
        """The point on the real line, which is moved `inset` inside the box if need be."""
        return to_real_line(coordinates, self.box, inset)

    def from_unconstrained(self, unconstrained: Coordinates) -> Coordinates:
        """The point in the box."""
        return from_real_line(unconstrained, self.box)

    def log_jacobian(self, unconstrained: Coordinates, model: Any) -> Scalar:
        """log |det ∂θ/∂u| over the `owners`, which turns a log density of those entries into one of u.

        A field depends on its own coordinates and on earlier fields, so the determinant is a product over the fields.
        """
        coordinates = self.from_unconstrained(unconstrained)
        terms = [log_slopes_from_real_line(unconstrained, self.box).sum()]

        def add_block(block: ParameterBlock, context: Context) -> Array:
            terms.append(block.log_jacobian(coordinates, context))
            return block.decode(coordinates, context)

        self._settle_in_order(model, add_block)
        return sum(terms)

    def _settle_in_order(self, model: Any, settle: Callable[[ParameterBlock, Context], Array]) -> dict[str, Array]:
        """Each field's value from `settle`, in the order of declaration. Each call sees the earlier calls' values."""
        fields = {block.name: FieldProgress(getattr(model, block.name), block.fixed) for block in self.blocks}
        for block in self.blocks:
            context = Context(
                fixed=block.fixed, held=fields[block.name].value, shared=block.shared, fields=dict(fields)
            )
            fields[block.name] = FieldProgress(settle(block, context), settled=np.ones(block.shape, dtype=bool))
        return {name: field.value for name, field in fields.items()}


def map_parameters(
    model: Model,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
) -> tuple[ParameterMap, Model]:
    """The map of a model's free parameters, and the model with the fixed values put in.

    Args:
        model: An equinox module with fields that `parameter` declared.
        fixed: The fields or entries to hold.
        shared: The fields whose entries along the first axis are tied to be equal.
        constraints: By field, a constraint to use in place of the declared one.
    """
    declared = declared_constraints(model)
    shared = [shared] if isinstance(shared, str) else shared
    constraints = constraints or {}
    for name in [*shared, *constraints]:
        if name not in declared:
            raise InputError(f"The model has no parameter {name!r}. It has {listing(declared, 20)}.")
    for name, constraint in constraints.items():
        if not isinstance(constraint, Constraint):
            raise InputError(f"The constraint of {name} must be one such as Positive(), with its brackets.")
    constraints = {**declared, **constraints}
    model, fixed_masks = fix_entries(model, constraints, fixed)

    blocks = []
    size = 0
    for name, constraint in constraints.items():
        constraint._check(name, getattr(model, name), fixed_masks[name])
        block = _make_block(name, constraint, fixed_masks[name], name in shared, first_position=size)
        blocks.append(block)
        size += len(set(block.positions) - {_NO_COORDINATE})
    if size == 0:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Call log_likelihood instead.")
    return ParameterMap(tuple(blocks)), model


def _make_block(
    name: str, constraint: Constraint, fixed: np.ndarray, shared: bool, first_position: int
) -> ParameterBlock:
    """Number a field's coordinates from `first_position`. A shared field's first row lends them to its other rows."""
    shared = shared and fixed.ndim > 0
    if shared and fixed.ndim <= constraint._joint_axes:
        if len(fixed) > 1:
            raise InputError(
                f"{name} cannot be shared, since {type(constraint).__name__} maps its first axis as a whole. "
                "Declare the common value once, and repeat it in the likelihood."
            )
        shared = False
    if shared and (fixed != fixed[:1]).any():
        raise InputError(f"{name} is shared, so fix all of it or none of it.")
    has_coordinate = constraint.has_coordinate(fixed[:1] if shared else fixed)
    count_so_far = np.cumsum(has_coordinate).reshape(has_coordinate.shape)
    positions = np.where(has_coordinate, first_position + count_so_far - 1, _NO_COORDINATE)
    return ParameterBlock(
        name=name,
        shape=fixed.shape,
        flat_fixed=tuple(fixed.ravel().tolist()),
        shared=shared,
        positions=tuple(np.broadcast_to(positions, fixed.shape).ravel().tolist()),
        constraint=constraint,
    )
