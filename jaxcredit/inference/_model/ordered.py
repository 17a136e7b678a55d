"""The constraint for values in increasing order."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcredit._base.checks import require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.inference._model.constraints import MARGIN, Constraint, Context, require_scale

_TIE = 2 * MARGIN  # of the values' range: what a share on the edge of the box leaves between two of them


class _Runs(NamedTuple):
    """By entry, the run of free values that it is in. A run lies between two walls: fixed values, or the two ends."""

    lower_wall: np.ndarray  # its position in the row (low, the values, high)
    upper_wall: np.ndarray
    has_lower: np.ndarray  # whether that wall is finite
    has_upper: np.ndarray

    @property
    def enclosed(self) -> np.ndarray:
        return self.has_lower & self.has_upper

    @property
    def falling(self) -> np.ndarray:
        """Where values are reckoned downward from the upper wall."""
        return ~self.has_lower & self.has_upper


class Ordered(Constraint):
    """Values θ₁ ≤ θ₂ ≤ … along the last axis, such as thresholds, or the regimes' means. With x the coordinates:

        θ₁ = scale × x₁
        θₖ = θₖ₋₁ + scale × xₖ,    xₖ ≥ 0

    With one finite end, every coordinate is such a gap, counted from that end. Between two ends, each value takes the
    share xₖ of the room that the one before it left, where 10⁻⁸ ≤ xₖ ≤ 1 − 10⁻⁸. A fixed value is an end to its
    neighbours. Estimates that meet each other or an end are flagged "on bound".

    Attributes:
        low: The least value allowed, in the parameter's units: 0 for variances or intensities.
        high: The greatest value allowed, which must be above `low`.
        scale: The typical size of the values and their gaps, in their own units. It sets the length of the first steps,
            and with no finite end the spread of random starts.
    """

    low: float = eqx.field(static=True, default=-np.inf)
    high: float = eqx.field(static=True, default=np.inf)
    scale: ArrayLike = eqx.field(default=1.0, converter=require_scale)
    _joint_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"Ordered needs low < high, not ({self.low}, {self.high}).")
        if np.ndim(self.scale) > 0:
            raise InputError("The scale of Ordered must be one number.")

    def box(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        runs = self._runs(fixed)
        is_gap = runs.has_lower | runs.has_upper | (np.arange(fixed.shape[-1]) > 0)
        low = np.select([runs.enclosed, is_gap], [MARGIN, 0.0], -np.inf)
        return low, np.where(runs.enclosed, 1 - MARGIN, np.inf)

    def decode(self, coordinates: Array, context: Context) -> Array:
        runs = self._runs(context.fixed)
        lower, upper = self._walls(runs, context.held)
        totals = _sum_from_wall(runs, context.fixed, self._steps(runs, coordinates, context.fixed))
        values = jnp.where(runs.falling, upper - totals, lower + totals)
        shares_of_room = -jnp.expm1(jnp.where(runs.enclosed, totals, 0.0))
        return jnp.where(runs.enclosed, lower + (upper - lower) * shares_of_room, values)

    def encode(self, value: Array, context: Context) -> Array:
        runs = self._runs(context.fixed)
        _, upper = self._walls(runs, value)
        row = self._with_ends(value)
        previous = row[..., :-2]
        gaps = jnp.where(runs.falling, row[..., 2:] - value, value - previous)
        room = jnp.where(runs.enclosed, upper - previous, self.scale)
        coordinates = jnp.where(room > 0, gaps / jnp.where(room > 0, room, 1.0), 0.5)  # any share of nothing will do
        return coordinates + jnp.where(self._in_order(value), 0.0, jnp.nan)

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        # Of two values that meet, only one has its coordinate on the edge.
        row = self._with_ends(value)
        distances = jnp.abs(value[..., :, None] - value[..., None, :])
        first = row[..., 0] if np.isfinite(self.low) else value[..., 0]
        last = row[..., -1] if np.isfinite(self.high) else value[..., -1]
        tied = distances <= _TIE * (last - first)[..., None, None]
        return (tied & on_edge[..., None, :]).any(axis=-1)

    def _check(self, name: str, value: Array, fixed: np.ndarray) -> None:
        if value.ndim == 0:
            raise InputError(f"{name} is one number, but Ordered needs a list of them.")
        ends = "" if np.isinf([self.low, self.high]).all() else f" from {self.low} to {self.high}"
        if not fixed.all():
            require(value, self._in_order, f"{name} must be in increasing order{ends}, with any fixed values in place")

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        """The log of `scale` for a gap, and of the room that is left for a share."""
        runs = self._runs(context.fixed)
        lower, upper = self._walls(runs, context.held)
        steps = jnp.where(runs.enclosed, self._steps(runs, coordinates, context.fixed), 0.0)
        widths = jnp.where(runs.enclosed & ~context.fixed, upper - lower, self.scale)
        return jnp.log(widths) + _sum_from_wall(runs, context.fixed, steps) - steps

    def _in_order(self, value: Array) -> Array:
        """Whether each row is allowed. The result keeps the last axis."""
        rising = (value[..., 1:] >= value[..., :-1]).all(axis=-1, keepdims=True)
        return rising & (value[..., :1] >= self.low) & (value[..., -1:] <= self.high)

    def _runs(self, fixed: np.ndarray) -> _Runs:
        count = fixed.shape[-1]
        positions = np.arange(1, count + 1)
        lower_wall = np.maximum.accumulate(np.where(fixed, positions, 0), axis=-1)
        upper_wall = np.minimum.accumulate(np.where(fixed, positions, count + 1)[..., ::-1], axis=-1)[..., ::-1]
        return _Runs(
            lower_wall=lower_wall,
            upper_wall=upper_wall,
            has_lower=(lower_wall > 0) | np.isfinite(self.low),
            has_upper=(upper_wall <= count) | np.isfinite(self.high),
        )

    def _with_ends(self, value: Array) -> Array:
        """The row (low, the values, high). An infinite end is given as zero, which θ₁ is then measured from."""
        ends = [end if np.isfinite(end) else 0.0 for end in (self.low, self.high)]
        low, high = (np.full((*value.shape[:-1], 1), end, dtype=float) for end in ends)
        return jnp.concatenate([low, value, high], axis=-1)

    def _walls(self, runs: _Runs, held: Array) -> tuple[Array, Array]:
        row = self._with_ends(held)
        return jnp.take_along_axis(row, runs.lower_wall, axis=-1), jnp.take_along_axis(row, runs.upper_wall, axis=-1)

    def _steps(self, runs: _Runs, coordinates: Array, fixed: np.ndarray) -> Array:
        """What adds up along a run: each gap, or between two walls the log of the share of the room that is left."""
        is_share = runs.enclosed & ~fixed
        return jnp.where(is_share, jnp.log1p(-jnp.where(is_share, coordinates, 0.0)), self.scale * coordinates)


def _sum_from_wall(runs: _Runs, fixed: np.ndarray, steps: Array) -> Array:
    """For each entry, the sum of its run's steps from the wall that it is reckoned from, up to and with its own."""
    same_run = (runs.lower_wall[..., :, None] == runs.lower_wall[..., None, :]) & ~fixed[..., None, :]
    up_to = np.tri(fixed.shape[-1], dtype=bool)
    counted = same_run & np.where(runs.falling[..., None], up_to.T, up_to)
    return jnp.where(counted, steps[..., None, :], 0.0).sum(axis=-1)
