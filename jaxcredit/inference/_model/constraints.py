"""Constraints on parameters. Each maps a box of coordinates, of order one, onto the values that it allows.

A parameter θ is in the model's natural units, and its coordinate x is what the optimiser moves. `decode` gives θ from
x, `encode` gives x from θ, and `box` gives the range of x. The optimiser works in the box and not on the whole real
line, so an estimate can reach a bound in a finite number of steps, and leave it again.

A constraint maps one field of a model. `parameter_map` joins the fields into one vector. This file has the base class
and the simplest constraints; `autoregression`, `covariance_matrix` and `ordered` have the others.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcredit._base.checks import as_array, as_floats, is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array

# Keeps a coordinate strictly inside an open range, so that the log of a probability, say, stays finite.
MARGIN = 1e-8
# The least gap between a persistence and 1, which keeps a stationary variance finite. Its memory is 10,000 dates.
GAP_TO_UNIT_ROOT = 1e-4


class FieldProgress(NamedTuple):
    """A field, while a model's fields are decoded one after another."""

    value: Array
    settled: np.ndarray  # which entries have their final value: those that are fixed, and all once it is decoded


class Context(NamedTuple):
    """What a constraint may consult while it maps one field."""

    fixed: np.ndarray  # which of the field's entries are fixed
    held: Array  # the field as the model has it. In decoding, only its fixed entries count
    shared: bool  # whether the entries along the first axis are tied to be equal
    fields: dict[str, FieldProgress]  # every declared field, for a constraint whose range depends on another


class Constraint(eqx.Module):
    """The base of all constraints: the identity map on an unbounded box. Coordinates have the field's shape."""

    _joint_axes: ClassVar[int] = 0  # how many of the field's last axes are mapped together, and so cannot be shared
    _symmetric: ClassVar[bool] = False  # whether an entry above the diagonal only repeats its mirror image

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "decode" in vars(cls) and "_log_slopes" not in vars(cls):
            cls._log_slopes = Constraint._log_slopes  # type: ignore[method-assign]  # its parent's are of another map

    def box(self, fixed: np.ndarray) -> tuple[ArrayLike, ArrayLike]:
        """The range of the coordinates, within which the optimiser searches.

        Args:
            fixed: A boolean array of the field's shape, true where an entry is fixed.

        Returns:
            The lowest and the highest value of the field's coordinates: numbers, or arrays of the field's shape. Either
            may be infinite, but if only one is, it is the highest.
        """
        return -np.inf, np.inf

    def has_coordinate(self, fixed: np.ndarray) -> np.ndarray:
        """Which entries of the field have a coordinate of their own.

        Args:
            fixed: A boolean array of the field's shape, true where an entry is fixed.

        Returns:
            A boolean array of the field's shape. It is false where an entry is fixed, or follows from the others.
        """
        return ~fixed

    def decode(self, coordinates: Array, context: Context) -> Array:
        """Map coordinates to the field's values.

        Args:
            coordinates: An array of the field's shape, within the box. Entries with no coordinate are ignored.
            context: A record with `fixed`, the mask of fixed entries; `held`, the field as the model has it; `shared`,
                whether its first axis is tied; and `fields`, each declared field with its mask of settled entries.

        Returns:
            The field in its natural units. The caller then puts the fixed entries' values in.
        """
        return coordinates

    def encode(self, value: Array, context: Context) -> Array:
        """Map the field's values to coordinates. This is the inverse of `decode`.

        Args:
            value: The field in its natural units.
            context: A record with `fixed`, the mask of fixed entries; `held`, the field as the model has it; `shared`,
                whether its first axis is tied; and `fields`, each declared field with its mask of settled entries.

        Returns:
            Coordinates of the field's shape. They are outside the box, or NaN, if the value breaks the constraint.
        """
        return value

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        """Which of the field's values are on a bound, where no standard error applies.

        Args:
            value: The field in its natural units.
            on_edge: A boolean array of the field's shape, true where an entry's coordinate is on the edge of the box.

        Returns:
            A boolean array of the field's shape.
        """
        return on_edge

    def _check(self, name: str, value: Array, fixed: np.ndarray) -> None:
        """Raise an `InputError` if the field's shape, or its value where that is not traced, cannot be mapped."""

    def _log_slopes(self, coordinates: Array, context: Context) -> Array | None:
        """By entry, terms whose sum over the entries that have a coordinate is log |det ∂θ/∂x|.

        A formula stays finite where the Jacobian itself would overflow or lose its digits. None leaves it to autodiff.
        """
        return None


class Real(Constraint):
    """Any real number. With θ the parameter and x its coordinate, which is unbounded:

        θ = scale × x

    Attributes:
        scale: The parameter's typical size, in its own units: one number, or one for each entry. It sets the spread of
            random starts and the length of the first steps.
    """

    scale: ArrayLike = 1.0

    def decode(self, coordinates: Array, context: Context) -> Array:
        return coordinates * self.scale

    def encode(self, value: Array, context: Context) -> Array:
        return value / self.scale

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        return jnp.log(jnp.abs(self.scale))


class Positive(Constraint):
    """A number above zero, searched on a log scale. With θ the parameter and x its coordinate, which is unbounded:

        θ = exp(x)

    Zero is never reached, but an estimate that tends to it is flagged "on bound".
    """

    def decode(self, coordinates: Array, context: Context) -> Array:
        return jnp.exp(coordinates)

    def encode(self, value: Array, context: Context) -> Array:
        return jnp.log(value)

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        return coordinates


class Power(Constraint):
    """A number between `low` and `high` times `scale`, searched as a power of itself:

        x = (θ / scale) ** exponent, or log(θ / scale) if the exponent is 0

    A standard deviation that may vanish is best searched as a variance (exponent 2), and a dispersion that may be
    infinite as its inverse (exponent −1). The likelihood then has a slope at that limit.
    """

    exponent: float = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    scale: ArrayLike = 1.0

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        ends = np.array([self.low, self.high])
        mapped_ends = np.log(ends) if self.exponent == 0 else ends**self.exponent
        return mapped_ends.min(), mapped_ends.max()  # a negative exponent reverses them

    def decode(self, coordinates: Array, context: Context) -> Array:
        if self.exponent == 0:
            return jnp.exp(coordinates) * self.scale
        return coordinates ** (1 / self.exponent) * self.scale

    def encode(self, value: Array, context: Context) -> Array:
        if self.exponent == 0:
            return jnp.log(value / self.scale)
        return (value / self.scale) ** self.exponent


class Memory(Constraint):
    """A share, from 0 to nearly 1, that lasts from one date to the next. The log of the share that fades is searched:

        θ = 1 − exp(x)

    So the step from 0.9 to 0.99 is as long as the step from 0.99 to 0.999.
    """

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return np.log(GAP_TO_UNIT_ROOT), 0.0

    def decode(self, coordinates: Array, context: Context) -> Array:
        return 0.0 - jnp.expm1(coordinates)  # a bare minus gives "-0" on the bound

    def encode(self, value: Array, context: Context) -> Array:
        return jnp.log1p(-value)


class Interval(Constraint):
    """A number strictly between two finite ends. With θ the parameter and x its coordinate:

        θ = (1 − x) low + x high,    10⁻⁸ ≤ x ≤ 1 − 10⁻⁸

    An estimate at either end of that range is flagged "on bound".

    Attributes:
        low: The lower end, in the parameter's units.
        high: The upper end, which must be above `low`.
    """

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"An Interval needs finite ends with low < high, not ({self.low}, {self.high}).")

    def ends(self, context: Context) -> tuple[ArrayLike, ArrayLike]:
        """The ends of the interval. A subclass overrides this to make them depend on other parameters.

        Args:
            context: A record whose `fields` gives each declared field with its mask of settled entries. Fields are
                decoded in the order of their declaration, so the earlier ones are wholly settled.

        Returns:
            The lower and the upper end: numbers, or arrays that broadcast to the field's shape.
        """
        return self.low, self.high

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return MARGIN, 1 - MARGIN

    def decode(self, coordinates: Array, context: Context) -> Array:
        low, high = self.ends(context)
        return (1 - coordinates) * low + coordinates * high

    def encode(self, value: Array, context: Context) -> Array:
        low, high = self.ends(context)
        return (value - low) / jnp.subtract(high, low)

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        low, high = self.ends(context)
        return jnp.log(jnp.subtract(high, low))


class Simplex(Constraint):
    """Probabilities that sum to one along the last axis, such as the rows of a transition matrix.

    The map is stick-breaking. Each free probability θₖ takes the share xₖ of the remainder rₖ, and the last free one
    takes all that remains, so it has no coordinate:

        r₁ = 1 − the sum of the fixed probabilities
        θₖ = xₖ rₖ,    10⁻⁸ ≤ xₖ ≤ 1 − 10⁻⁸
        rₖ₊₁ = (1 − xₖ) rₖ
    """

    _joint_axes: ClassVar[int] = 1

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        return MARGIN, 1 - MARGIN

    def has_coordinate(self, fixed: np.ndarray) -> np.ndarray:
        free_from_here = np.cumsum(~fixed[..., ::-1], axis=-1)[..., ::-1]
        return ~fixed & (free_from_here > 1)

    def decode(self, coordinates: Array, context: Context) -> Array:
        implied_shares = np.where(context.fixed, 0.0, 1.0)  # none for a fixed entry, and all for the last free one
        shares = jnp.where(self.has_coordinate(context.fixed), coordinates, implied_shares)
        remainder = 1 - jnp.where(context.fixed, context.held, 0.0).sum(axis=-1)
        probabilities = []
        for share in jnp.unstack(shares, axis=-1):
            probabilities.append(remainder * share)
            remainder = remainder * (1 - share)
        return jnp.stack(probabilities, axis=-1)

    def encode(self, value: Array, context: Context) -> Array:
        free_probabilities = jnp.where(context.fixed, 0.0, value)
        remainders = jnp.cumsum(free_probabilities[..., ::-1], axis=-1)[..., ::-1]
        return jnp.where(remainders > 0, value / remainders, 0.5)  # any share of nothing will do

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        # Judged by the values, since the last free entry has no coordinate. Each entry of a row may keep a margin.
        return jnp.minimum(value, 1 - value) < 2 * MARGIN * value.shape[-1]

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        """log rₖ."""
        first_remainder = 1 - jnp.where(context.fixed, context.held, 0.0).sum(axis=-1, keepdims=True)
        log_shares_left = jnp.log1p(-jnp.where(self.has_coordinate(context.fixed), coordinates, 0.0))
        return jnp.log(first_remainder) + jnp.cumsum(log_shares_left, axis=-1) - log_shares_left


def require_scale(scale: ArrayLike) -> ArrayLike:
    """A constraint's typical size as an array of positive numbers."""
    if is_traced(scale):
        return scale
    sizes = as_floats(scale, "scale")
    require(sizes, lambda values: np.isfinite(values) & (values > 0), "scale must be positive")
    return sizes


def parameter(constraint: Constraint | None = None, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of an equinox module as a parameter to estimate. Fields that are not declared stay as they are.

    The field accepts numbers, lists and arrays, and holds them as a float64 array. A value of None leaves the parameter
    out of the model. In results an array's entries are numbered from 1, as in `transition[1,2]`.

    Args:
        constraint: The values that it may take: `Real()`, which is the default, `Positive()`, `Interval(low, high)`,
            `Simplex()`, `Ordered()`, `Covariance()`, `Stationary()` or `StableVAR()`.
        default: The field's value if none is given when the model is made. Without it the field is required.

    Returns:
        A field's declaration, to assign in the class's body: `scale: jax.Array = parameter(Positive())`.

    Raises:
        InputError: If `constraint` is not an instance of a constraint.
    """
    if constraint is not None and not isinstance(constraint, Constraint):
        raise InputError(f"parameter() takes a constraint such as Positive(), with its brackets, not {constraint!r}.")
    return eqx.field(converter=_optional_array, default=default, metadata={"constraint": constraint or Real()})


def _optional_array(value: ArrayLike | None) -> Array | None:
    return None if value is None else as_array(value)


def keyword_only(field: Any) -> Any:
    """Make the field that `parameter` declared keyword-only, so that it takes no place among positional arguments."""
    field.kw_only = True
    return field
