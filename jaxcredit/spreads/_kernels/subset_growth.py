"""The forward search as one compiled program (Bellini and Riani, section 3). Subsets are masks."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.inference.internal_kernels import Coordinates, OptimizeResult, Status, optimize
from jaxcredit.numerics.trees import tree_where
from jaxcredit.spreads._kernels import subset_growth
from jaxcredit.spreads._kernels.distances import distances
from jaxcredit.spreads._kernels.scoring import KalmanObjective, pose
from jaxcredit.spreads._model.affine import AffineSpreads, Curves

CRITERIA = ("median", "trimmed")

# A gain of 1e-3 in log-likelihood moves no estimate by more than a twentieth of its standard error.
_TOLERANCE, _MAX_STEPS = 1e-3, 60
LONGEST_DATE_BY_DATE = 150
_FRESH_STARTS = (0.25, 0.45)  # shares of the dates, before the half that is monitored


class Plan(eqx.Module):
    """The blocks and subset sizes of a search. The last size repeats, to a standard length."""

    blocks: Int[np.ndarray, "block member"]
    sizes: Int[np.ndarray, " step"]
    distance: str = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    complete: bool = eqx.field(static=True)


class Trace(NamedTuple):
    """What a search records at each subset size."""

    distances: Float[Array, "step time"]
    subsets: Bool[Array, "step time"]
    minimum: Float[Array, " step"]  # (21); infinite once every date is in
    estimates: Float[Array, "step entry"]
    log_likelihood: Float[Array, " step"]
    status: Array


@cached_jit
def search(anchor: AffineSpreads, spreads: Curves, gaps: Array, plan: Plan) -> Trace:
    """`anchor` is a model near the whole sample's best fit. It serves only as a starting value."""
    objective = _anchored(anchor, spreads, gaps)
    point, subset = _best_block(objective, plan)
    return _grow(objective, point, subset, plan)


@cached_jit
def resume(
    anchor: AffineSpreads, model: AffineSpreads, subset: Array, spreads: Curves, gaps: Array, plan: Plan
) -> Trace:
    """Go on from an earlier search's estimates and subset."""
    objective = _anchored(anchor, spreads, gaps)
    return _grow(objective, objective.parameter_map.encode(model), subset, plan)


def null_curve(key: PRNGKeyArray, model: AffineSpreads, missing: Array, gaps: Array, plan: Plan) -> Array:
    """The minimum distances of a search on a clean simulated series with the same gaps and missing cells."""
    spreads = jnp.where(missing, jnp.nan, model._simulate(key, len(missing), gaps, None).spreads)
    return search(model, spreads, gaps, plan).minimum


def refit(objective: KalmanObjective, start: Coordinates) -> OptimizeResult:
    return optimize(start, objective, None, _MAX_STEPS, _TOLERANCE)


def _anchored(anchor: AffineSpreads, spreads: Curves, gaps: Array) -> KalmanObjective:
    return eqx.tree_at(lambda objective: objective.model, pose(anchor, spreads, gaps), anchor)


def _best_block(objective: KalmanObjective, plan: Plan) -> tuple[Coordinates, Bool[Array, " time"]]:
    spreads, gaps, seen = objective.data
    times = jnp.append(0.0, jnp.cumsum(jnp.broadcast_to(gaps, (len(spreads),))))
    guess, half = objective.parameter_map.encode(objective.model), seen.any(axis=1).sum() // 2

    def judge(block: Array) -> tuple[Array, Coordinates, Array]:
        # Skipping dates is the same as one longer step, so the block is filtered on its own rows.
        own_gaps = jnp.diff(times[block], append=times[block[-1] + 1])
        point = refit(objective.on(spreads[block], own_gaps, seen[block]), guess).point
        subset = (jnp.arange(len(spreads))[:, None] == block).any(axis=1)
        ordered = jnp.sort(distances(objective.decode(point), spreads, gaps, subset, plan.distance, plan.complete))
        trimmed = jnp.where(jnp.arange(len(ordered)) <= half, ordered, 0.0).sum()
        return jnp.nan_to_num(ordered[half] if plan.criterion == "median" else trimmed, nan=jnp.inf), point, subset

    criteria, points, subsets = lax.map(judge, plan.blocks)
    return points[jnp.argmin(criteria)], subsets[jnp.argmin(criteria)]


def _grow(objective: KalmanObjective, point: Coordinates, subset: Array, plan: Plan) -> Trace:
    spreads, gaps, seen = objective.data

    guess = objective.parameter_map.encode(objective.model)
    # A fit on a few dates can settle on a poor peak and stay there, so twice it must beat a fresh start.
    rivals = jnp.searchsorted(plan.sizes, plan.sizes[-1] * np.array(_FRESH_STARTS), method="compare_all")
    attempts = 1 + (jnp.arange(len(plan.sizes))[:, None] == rivals).any(axis=1)

    def step(carry: tuple[Coordinates, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Coordinates, Array], Trace]:
        (point, subset), (attempts, next_size) = carry, inputs

        def attempt(number: Array, best: OptimizeResult) -> OptimizeResult:
            peak = refit(objective.on(spreads, gaps, seen & subset[:, None]), jnp.where(number == 0, point, guess))
            return tree_where(peak.value > best.value, peak, best)

        peak = lax.fori_loop(
            0,
            attempts,
            attempt,
            OptimizeResult(point, jnp.array(-jnp.inf, float), jnp.int32(Status.NOT_FINITE), jnp.int32(0)),
        )
        model = objective.decode(peak.point)
        found = distances(model, spreads, gaps, subset, plan.distance, plan.complete)
        minimum = jnp.where(subset, jnp.inf, found).min()
        trace = Trace(found, subset, minimum, objective.parameter_map.flatten(model), peak.value, peak.status)
        return (peak.point, _smallest(found, next_size)), trace

    return lax.scan(step, (point, subset), (attempts, jnp.roll(plan.sizes, -1)))[1]


def _smallest(values: Array, count: Array) -> Bool[Array, " time"]:
    """A mask of the `count` smallest values. Any date may be chosen, so dates can leave the subset."""
    if len(values) > LONGEST_DATE_BY_DATE:
        return jnp.zeros(len(values), bool).at[jnp.argsort(values)].set(jnp.arange(len(values)) < count)
    # Comparing all pairs is quicker than a sort for a short series, and keeps the loop in one kernel.
    earlier = np.tri(len(values), k=-1, dtype=bool)
    return ((values < values[:, None]) | ((values == values[:, None]) & earlier)).sum(axis=1) < count


def search_simulated(key: PRNGKeyArray, truth: AffineSpreads, added: Array, gaps: Array, plan: Plan) -> Trace:
    spreads = truth._simulate(key, len(added), gaps, None).spreads + jnp.asarray(added)
    objective = pose(truth, spreads, gaps)  # starts from the data, not from the truth
    anchor = objective.decode(subset_growth.refit(objective, objective.parameter_map.encode(objective.model)).point)
    return subset_growth.search(anchor, spreads, gaps, plan)
