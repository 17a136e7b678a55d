"""Scoring for parameters that are searched on a log scale, θ = exp(x), and may be zero at the maximum.

Near θ = 0 the likelihood is all but constant in x, whether or not zero is the best value. A step that overshoots there
leaves the coordinate stranded: its gradient g points up again, but is too small to move it, so the search stops. The
score statistic g² / B, with B the coordinate's outer product, does not depend on the scale, and shows that. The search
then starts again, after a step of scoring in the variance θ², where the likelihood does have a slope:

    θ₊² = θ² (1 + 2 g / B)

If θ is itself a variance, that goes half the way in logs, and is repeated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import ScoringState, Status
from jaxcredit.inference._model.constraints import Positive
from jaxcredit.inference._model.parameter_map import Coordinates, ParameterMap
from jaxcredit.numerics.trees import tree_where

# For any purpose this is zero, but the fourth power of it, which is in B, does not yet underflow.
LOWEST_LOG = np.log(1e-60)

_FLAT_INFORMATION = 1e-3  # with less, the standard error of x is over 30
_NOTABLE_GAIN = 1e-6  # of the log-likelihood: far more than is left at a maximum
_MOST_SEARCHES = 10  # halving the distance from `LOWEST_LOG` takes about seven


class SearchEnd(NamedTuple):
    point: Coordinates
    value: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]  # of all the searches


class Restarts(NamedTuple):
    """What the searches so far have found."""

    best: SearchEnd
    searches_left: Int[Array, ""]  # counting the one that is running
    low: Coordinates  # the box's lower edge, with a floor for each log scale


def in_logs(parameter_map: ParameterMap) -> Bool[np.ndarray, " coordinate"]:
    """Which coordinates are those of a `Positive`."""
    is_positive = [
        block.entries_of(np.full(block.shape, isinstance(block.constraint, Positive))) for block in parameter_map.blocks
    ]
    return np.concatenate(is_positive)[parameter_map.owners]


def first_restarts(parameter_map: ParameterMap, start: Coordinates) -> Restarts:
    low, _ = parameter_map.box
    floor = jnp.minimum(start, LOWEST_LOG)  # no step goes where g and B underflow, but a start there is not moved
    nothing = SearchEnd(start, jnp.array(-jnp.inf, float), jnp.int32(Status.NOT_FINITE), jnp.int32(0))
    return Restarts(nothing, jnp.int32(_MOST_SEARCHES), low=jnp.where(in_logs(parameter_map), floor, low))


def after_search(
    parameter_map: ParameterMap, restarts: Restarts, end: ScoringState, max_steps: ArrayLike
) -> tuple[Restarts, Coordinates]:
    """Record a search that has ended, and give the next one's start. `max_steps` is for all of them together."""
    steps = restarts.best.steps + end.steps
    worse = end.evaluation.value < restarts.best.value - _NOTABLE_GAIN
    latest = SearchEnd(end.point, end.evaluation.value, end.status, steps)
    lift = jnp.where(in_logs(parameter_map), _lift(end), 0.0)
    again = ~worse & (end.status == Status.CONVERGED) & (lift > 0).any() & (steps < max_steps)
    recorded = restarts._replace(
        best=tree_where(worse, restarts.best._replace(steps=steps), latest),
        searches_left=jnp.where(again, restarts.searches_left - 1, 0),
    )
    return recorded, end.point + lift


def _lift(end: ScoringState) -> Coordinates:
    """log(θ₊ / θ) for a coordinate that is stranded, and otherwise zero."""
    g = end.evaluation.gradient
    B = jnp.diagonal(end.evaluation.information)
    near_zero = (end.point < 0) & (B > 0) & (B < _FLAT_INFORMATION)
    stranded = near_zero & (g > 0) & (g**2 / (2 * B) > _NOTABLE_GAIN)
    return jnp.where(stranded, jnp.log1p(2 * g / B) / 2, 0.0)
