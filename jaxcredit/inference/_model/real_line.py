"""A box of coordinates x stretched onto the real line, as the unconstrained coordinates u.

    x = low + (high − low) / (1 + exp(−u))    between two ends
    x = low + exp(u)                          above one end
    x = u                                     with no end

A positive coordinate that may span many powers of ten has the first formula applied to its logarithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit._base.types import Array

Vector = Float[Array, " coordinate"]
Box = tuple[np.ndarray, np.ndarray]  # each coordinate's lowest and highest value


class _Ranges(NamedTuple):
    """Which formula each coordinate takes, with its numbers."""

    two_ends: np.ndarray
    one_end: np.ndarray
    in_logs: np.ndarray  # whether `low` and `width` are those of log x
    low: np.ndarray
    width: np.ndarray


def _ranges(box: Box) -> _Ranges:
    low, high = box
    two_ends = np.isfinite(low) & np.isfinite(high)
    in_logs = two_ends & (low > 0) & (high > 1)  # positive, and not a share of an interval or a simplex
    low = np.log(low, out=low.astype(float), where=in_logs)
    high = np.log(high, out=high.astype(float), where=in_logs)
    return _Ranges(
        two_ends=two_ends,
        one_end=np.isfinite(low) & ~two_ends,
        in_logs=in_logs,
        low=np.where(np.isfinite(low), low, 0.0),
        width=np.where(two_ends, high - low, 1.0),
    )


def to_real_line(coordinates: Vector, box: Box, inset: float) -> Vector:
    """u from x. An edge of the box has an infinite u, and a point beyond it has NaN.

    A positive `inset` first moves a point at least that share of the width inside two ends. One end gives no width, so
    there only a point on the edge is moved, by `inset` itself.
    """
    ranges = _ranges(box)
    positions = jnp.where(ranges.in_logs, jnp.log(jnp.where(ranges.in_logs, coordinates, 1.0)), coordinates)
    shares = jnp.where(ranges.two_ends, (positions - ranges.low) / ranges.width, 0.5)
    heights = jnp.where(ranges.one_end, coordinates - ranges.low, 1.0)
    if inset > 0:
        shares = jnp.clip(shares, inset, 1 - inset)
        heights = jnp.where(heights <= 0, inset, heights)
    elsewhere = jnp.where(ranges.one_end, jnp.log(heights), coordinates) if ranges.one_end.any() else coordinates
    return jnp.where(ranges.two_ends, jnp.log(shares) - jnp.log1p(-shares), elsewhere)


def from_real_line(unconstrained: Vector, box: Box) -> Vector:
    """x from u."""
    ranges = _ranges(box)
    positions = ranges.low + ranges.width * jax.nn.sigmoid(unconstrained)
    between_ends = jnp.where(ranges.in_logs, jnp.exp(jnp.where(ranges.in_logs, positions, 0.0)), positions)
    coordinates = jnp.where(ranges.two_ends, between_ends, unconstrained)
    if not ranges.one_end.any():
        return coordinates
    return jnp.where(ranges.one_end, ranges.low + jnp.exp(jnp.where(ranges.one_end, unconstrained, 0.0)), coordinates)


def log_slopes_from_real_line(unconstrained: Vector, box: Box) -> Vector:
    """log(dx/du), which is finite even where x has reached an end by rounding."""
    ranges = _ranges(box)
    logistic = np.log(ranges.width) + jax.nn.log_sigmoid(unconstrained) + jax.nn.log_sigmoid(-unconstrained)
    of_exponential = ranges.in_logs * (ranges.low + ranges.width * jax.nn.sigmoid(unconstrained))
    return jnp.where(ranges.two_ends, logistic + of_exponential, ranges.one_end * unconstrained)
