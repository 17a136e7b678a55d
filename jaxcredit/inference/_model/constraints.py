"""Constraints on parameters. Each maps a box of coordinates, of order one, onto the values that it allows.

The optimiser works in the box, so an estimate can reach a bound exactly and leave it again.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcredit._base.checks import as_array
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array

MARGIN = 1e-8  # keeps coordinates strictly inside an open range


class Context(NamedTuple):
    """What a constraint may consult while it maps one field."""

    fixed: np.ndarray  # which entries are held
    held: Array  # the field, whose held entries count
    shared: bool  # whether the entries along the first axis are tied
    fields: dict[str, tuple[Array, np.ndarray]]  # every field, and which of its entries are settled by now


class Constraint(eqx.Module):
    """The identity map on an unbounded box. Coordinates have the field's shape."""

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return -np.inf, np.inf

    def has_coordinate(self, fixed: np.ndarray) -> np.ndarray:
        return ~fixed

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates

    def encode(self, value: Array, context: Context) -> Array:
        return value

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        """Which values are on a bound, given which coordinates are on the edge of the box."""
        return on_edge


class Real(Constraint):
    """Any real number. `scale` is its typical size, which guides random starts and the first steps."""

    scale: ArrayLike = 1.0

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates * self.scale

    def encode(self, value: Array, context: Context) -> Array:
        return value / self.scale


class Positive(Constraint):
    """A number above zero, searched on a log scale."""

    def decode(self, coordinates: Array, context: Context) -> Array:
        return jnp.exp(coordinates)

    def encode(self, value: Array, context: Context) -> Array:
        return jnp.log(value)


class Power(Constraint):
    """A number between `low` and `high` times `scale`, searched as (value / scale) ** exponent, or its log for 0.

    A deviation that may vanish is best searched as a variance, and a dispersion that may be infinite as its inverse.
    """

    exponent: float = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    scale: ArrayLike = 1.0

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        ends = np.array([self.low, self.high])
        low, high = np.sort(ends**self.exponent if self.exponent else np.log(ends))
        return low, high

    def decode(self, coordinates: Array, context: Context) -> Array:
        return (coordinates ** (1 / self.exponent) if self.exponent else jnp.exp(coordinates)) * self.scale

    def encode(self, value: Array, context: Context) -> Array:
        return (value / self.scale) ** self.exponent if self.exponent else jnp.log(value / self.scale)


class Memory(Constraint):
    """A share from 0 to nearly 1 that lasts from date to date, searched as the log of the share that fades."""

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return np.log(1e-4), 0.0

    def decode(self, coordinates: Array, context: Context) -> Array:
        return 0.0 - jnp.expm1(coordinates)  # a bare minus gives "-0" on the bound

    def encode(self, value: Array, context: Context) -> Array:
        return jnp.log1p(-value)


class Interval(Constraint):
    """A number strictly between the finite ends `low` and `high`."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"An Interval needs finite ends with low < high, not ({self.low}, {self.high}).")

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return MARGIN, 1 - MARGIN

    def decode(self, coordinates: Array, context: Context) -> Array:
        low, high = self.ends(context)
        return (1 - coordinates) * low + coordinates * high

    def encode(self, value: Array, context: Context) -> Array:
        low, high = self.ends(context)
        return (value - low) / jnp.subtract(high, low)


class Simplex(Constraint):
    """Probabilities that sum to one along the last axis, such as the rows of a transition matrix."""

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return MARGIN, 1 - MARGIN

    def has_coordinate(self, fixed: np.ndarray) -> np.ndarray:
        free_from_here = np.cumsum(~fixed[..., ::-1], axis=-1)[..., ::-1]
        return ~fixed & (free_from_here > 1)  # the last free entry of a row takes what is left

    def decode(self, coordinates: Array, context: Context) -> Array:
        shares = jnp.where(self.has_coordinate(context.fixed), coordinates, np.where(context.fixed, 0.0, 1.0))
        left = 1 - jnp.where(context.fixed, context.held, 0.0).sum(axis=-1)
        pieces = []
        for share in jnp.unstack(shares, axis=-1):
            pieces.append(left * share)
            left = left * (1 - share)
        return jnp.stack(pieces, axis=-1)

    def encode(self, value: Array, context: Context) -> Array:
        left = jnp.cumsum(jnp.where(context.fixed, 0.0, value)[..., ::-1], axis=-1)[..., ::-1]
        return jnp.where(left > 0, value / left, 0.5)

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        return jnp.minimum(value, 1 - value) < 2 * MARGIN * value.shape[-1]


class Stationary(Constraint):
    """Coefficients c with every root of 1 − c₁z − … − cₚzᵖ outside the unit circle.

    The coordinates are partial autocorrelations. With some coefficients fixed they are the coefficients themselves,
    and the optimiser refuses steps that leave the region.
    """

    limit: float = eqx.field(static=True, default=1 - 1e-4)

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return (-np.inf, np.inf) if fixed.any() else (-self.limit, self.limit)

    def decode(self, coordinates: Array, context: Context) -> Array:
        if not context.fixed.any():
            return from_partial_autocorrelations(jnp.atleast_1d(coordinates)).reshape(coordinates.shape)
        value = jnp.where(context.fixed, context.held, coordinates)
        return jnp.where((jnp.abs(partial_autocorrelations(jnp.atleast_1d(value))) < 1).all(), value, jnp.nan)

    def encode(self, value: Array, context: Context) -> Array:
        return value if context.fixed.any() else partial_autocorrelations(jnp.atleast_1d(value)).reshape(value.shape)

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        return jnp.broadcast_to(on_edge.any(), value.shape)


def from_partial_autocorrelations(partial: Array) -> Array:
    """The Durbin-Levinson recursion."""
    coefficients = partial[:0]
    for order in range(len(partial)):
        coefficients = jnp.append(coefficients - partial[order] * coefficients[::-1], partial[order])
    return coefficients


def partial_autocorrelations(coefficients: Array) -> Array:
    partial = coefficients[:0]
    while len(coefficients):
        last, rest = coefficients[-1], coefficients[:-1]
        partial = jnp.append(last, partial)
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return partial


def parameter(constraint: Constraint | None = None, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of an equinox module as a parameter to estimate; other fields stay as they are.

    The field accepts numbers and plain lists. A value of None leaves the parameter out of the model.
    """
    if constraint is not None and not isinstance(constraint, Constraint):
        raise InputError(f"parameter() takes a constraint such as Positive(), with its brackets, not {constraint!r}.")
    return eqx.field(converter=_optional_array, default=default, metadata={"constraint": constraint or Real()})


def _optional_array(value: Any) -> Array | None:
    return None if value is None else as_array(value)


def keyword_only(field: Any) -> Any:
    field.kw_only = True
    return field
