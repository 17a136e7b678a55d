"""The map between a model's declared parameters and one flat vector.

The same parameters have three forms:

- **Entries** θ: every number of every declared field, in natural units. Results report these. `flatten` gives them.
- **Coordinates** x: one number for each degree of freedom, in a box. An entry has none if it is fixed or follows from
  the others, and shared entries use the same one. The optimiser moves these. `encode` and `decode` convert.
- **Unconstrained coordinates** u: the box stretched onto the real line, for NUTS, optax and random starts.
  `to_unconstrained` and `from_unconstrained` convert.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
from jaxcredit.numerics.linalg import gauss_jordan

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

    def gather(self, vector: Array) -> Array:
        """The field's part of a vector by coordinate, in the field's shape. Entries with no coordinate get 1."""
        with_filler = jnp.append(vector, jnp.ones(1, vector.dtype))
        return with_filler[np.array(self.positions)].reshape(self.shape)


class _LogitRanges(NamedTuple):
    """For each coordinate, the range that the logistic function is stretched over."""

    bounded: np.ndarray  # false where the coordinate is unconstrained already
    in_logs: np.ndarray  # whether the range is that of log x, because x may span many powers of ten
    low: np.ndarray
    width: np.ndarray


class ParameterMap(eqx.Module):
    """Turns coordinates into a model and back. Fixed values come from the model that it is given."""

    blocks: tuple[ParameterBlock, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Each entry's name."""
        return tuple(name for block in self.blocks for name in entry_names(block.name, block.shape))

    @property
    def positions(self) -> np.ndarray:
        """For each entry, the position of its coordinate, or −1 if it has none."""
        return np.array([position for block in self.blocks for position in block.positions], dtype=int)

    @property
    def fixed(self) -> np.ndarray:
        """Which entries cannot move: those that the user fixed, and any that those determine."""
        return np.concatenate([block.determined.ravel() for block in self.blocks])

    @property
    def size(self) -> int:
        """The number of coordinates, which is the number of free parameters."""
        return int(self.positions.max(initial=_NO_COORDINATE)) + 1

    @property
    def owners(self) -> np.ndarray:
        """For each coordinate, the first entry that uses it."""
        return np.array([np.argmax(self.positions == position) for position in range(self.size)], dtype=int)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each coordinate."""
        ends_by_entry = np.array([block.constraint.box(block.fixed) for block in self.blocks for _ in block.positions])
        low, high = ends_by_entry[self.owners].T
        return low, high

    def flatten(self, model: Any) -> Entries:
        """A model's entries, in the order of `names`."""
        return jnp.concatenate([getattr(model, block.name).ravel() for block in self.blocks])

    def decode(self, coordinates: Coordinates, model: Model) -> Model:
        """The model at these coordinates. Its fixed entries and undeclared fields are those of `model`."""

        def decode_block(block: ParameterBlock, context: Context) -> Array:
            decoded = block.constraint.decode(block.gather(coordinates), context)
            return jnp.where(block.fixed, context.held, decoded)

        return replace_fields(model, self._settle_in_order(model, decode_block))

    def encode(self, model: Any) -> Coordinates:
        """A model's coordinates, which lie outside the box if it breaks a constraint."""
        encoded_fields = []

        def encode_block(block: ParameterBlock, context: Context) -> Array:
            encoded_fields.append(block.constraint.encode(context.held, context).ravel())
            return context.held

        self._settle_in_order(model, encode_block)
        return jnp.concatenate(encoded_fields)[self.owners]

    def on_bound(self, model: Any, on_edge: Bool[Array, " coordinate"]) -> Bool[Array, " entry"]:
        """Which free entries are on a bound, given which coordinates are on the edge of the box."""
        flags = []
        for block in self.blocks:
            block_on_edge = ~block.gather(~on_edge)  # negated twice, so that an entry with no coordinate gets false
            flags.append(block.constraint.on_bound(getattr(model, block.name), block_on_edge).ravel())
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
        """u = logit((x − low) / width) for a bounded coordinate x, and u = x for any other.

        An edge of the box has no finite u. So a point is first moved at least the share `inset` of the width inside.
        """
        ranges = self._logit_ranges()
        positions = jnp.where(ranges.in_logs, jnp.log(jnp.abs(coordinates)), coordinates)
        shares = jnp.clip((positions - ranges.low) / ranges.width, inset, 1 - inset)
        return jnp.where(ranges.bounded, jnp.log(shares) - jnp.log1p(-shares), coordinates)

    def from_unconstrained(self, unconstrained: Coordinates) -> Coordinates:
        """x = low + width / (1 + exp(−u)) for a bounded coordinate, where `line` is u, a point on the real line."""
        ranges = self._logit_ranges()
        positions = ranges.low + ranges.width * jax.nn.sigmoid(unconstrained)
        in_box = jnp.where(ranges.in_logs, jnp.exp(positions), positions)
        return jnp.where(ranges.bounded, in_box, unconstrained)

    def log_jacobian(self, unconstrained: Coordinates, model: Any) -> Scalar:
        """What turns a log density of the entries θ into one of the unconstrained coordinates u = `line`.

        There may be more entries than coordinates, so J = ∂θ/∂u need not be square. The result is ½ log det(JᵀJ), which
        differs only by a constant from log |det J| over any full set of free entries.
        """

        def entries_at(unconstrained: Coordinates) -> Entries:
            return self.flatten(self.decode(self.from_unconstrained(unconstrained), model))

        jacobian = jax.jacfwd(entries_at)(unconstrained)
        _, pivots = gauss_jordan(jacobian.T @ jacobian, jnp.zeros((self.size, 0)))
        return jnp.log(pivots).sum() / 2

    def _logit_ranges(self) -> _LogitRanges:
        low, high = self.box
        bounded = np.isfinite(low) & np.isfinite(high)
        in_logs = bounded & (low > 0) & (high > 1)  # positive, and not a share of an interval or a simplex
        low = np.log(low, out=low.astype(float), where=in_logs)
        high = np.log(high, out=high.astype(float), where=in_logs)
        return _LogitRanges(
            bounded=bounded,
            in_logs=in_logs,
            low=np.where(bounded, low, 0.0),
            width=np.where(bounded, high - low, 1.0),
        )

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
    model, fixed_masks = fix_entries(model, declared, fixed)

    blocks = []
    size = 0
    for name, constraint in {**declared, **constraints}.items():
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
