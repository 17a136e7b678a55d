"""The compiled work of the tests for regimes and contagion.

Each function handles one item of a batch. An item brings its own counts, so the user's series and the series of the
bootstrap go through the same programs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._kernels.estimation import (
    MaximizationOnCounts,
    Starts,
    arrays_of,
    default_rates,
    intercept_for_rate,
    start_at,
    sticky_transition,
)
from jaxcredit.defaults._model import simulation
from jaxcredit.defaults._model.records import ByDate, CountArrays
from jaxcredit.inference.internal_kernels import Coordinates, Objective, replace_fields

# One row for each start that `split_regime` makes: whether the low and the high regime keep the single regime's memory,
# and the weight on staying in a regime. They cover memory in both regimes, in neither, and in the high one alone.
_KEEPS_MEMORY = np.array([[True, True], [False, False], [False, True]])
_STAY = np.array([0.9, 0.8, 0.9])
SPLIT_STARTS = len(_STAY)

# These only place the starts apart from each other, and off the single regime's maximum.
_LOG_LEVELS = np.array([-0.5, 0.5])  # of the two regimes, around the log of the mean rate
_KEPT_SHARE = 0.95  # of a and b, where they are kept. The regimes may explain the rest
_SHORT_MEMORY = 0.15  # a and b, where they are not kept
_INTERCEPT_PUSH = 0.1  # times the log level: with long memory, d alone would barely tell the two levels apart
_DISPERSION_FACTOR = 2  # two regimes explain part of the variance, which leaves less overdispersion
_LEAST_RATE = 1e-9  # a simulated series may be all zeros


class CountsAndPoint(NamedTuple):
    """A series of counts, and a point in the coordinates of an objective."""

    counts: Float[Array, "*item time"]
    point: Float[Array, "*item coordinate"]


class MaximizationFromPoint(MaximizationOnCounts):
    """From the item's point, on the item's counts."""

    def prepare(self, item: CountsAndPoint) -> tuple[CountArrays, Coordinates]:
        return self.with_counts(item.counts), item.point


def bootstrap_series(number: Int[Array, ""], key: PRNGKeyArray, point: Coordinates, objective: Objective) -> ByDate:
    """The bootstrap's series with this number, drawn from the model at `point`."""
    return simulation.simulate_like(objective.decode(point), jr.fold_in(key, number), arrays_of(objective))


def split_regime(item: CountsAndPoint, one_regime: Objective, two_regimes: Objective) -> Starts:
    """Starts for two regimes, made by splitting a fit of one regime into a low and a high level.

    The item's point is that fit. Both objectives have a dispersion.
    """
    single = one_regime.decode(item.point)
    mean_rate = jnp.nanmean(default_rates(item.counts, arrays_of(one_regime).exposure)) + _LEAST_RATE
    copied = {name: jnp.repeat(values, 2, axis=0) for name, values in single._regime_fields().items()}
    copied["dispersion"] = _DISPERSION_FACTOR * copied["dispersion"]
    if single.seasonal is not None:
        copied["seasonal"] = single.seasonal

    def one_start(keeps_memory: Bool[Array, " regime"], stay: Scalar) -> Coordinates:
        persistence = jnp.where(keeps_memory, _KEPT_SHARE * copied["persistence"], _SHORT_MEMORY)
        contagion = jnp.where(keeps_memory, _KEPT_SHARE * copied["contagion"], _SHORT_MEMORY)
        intercept = intercept_for_rate(single, mean_rate * np.exp(_LOG_LEVELS), persistence, contagion)
        fields = copied | {
            "intercept": intercept + _INTERCEPT_PUSH * keeps_memory * _LOG_LEVELS,
            "persistence": persistence,
            "contagion": contagion,
            "transition": sticky_transition(stay, regimes=2),
        }
        return start_at(replace_fields(two_regimes.model, fields), two_regimes)

    return jax.vmap(one_start)(_KEEPS_MEMORY, _STAY)
