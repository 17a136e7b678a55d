"""Climbing the likelihood of a long recursion from the host.

Each device differentiates the filter along its own coordinates, so one small program gives every date's score, and the
sums are made here. They are then the same however the dates are padded, and whatever follows them.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels import damped_scoring
from jaxcredit.inference._kernels.damped_scoring import Evaluation, ScoringState
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch, on_host, sequential_work
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates

_MOST_STEPS = 150

_advance = cached_jit(damped_scoring.scoring_step)
_begin = cached_jit(damped_scoring.initial_state)


class NormalPrior(NamedTuple):
    """Independent normal priors on the coordinates."""

    centre: np.ndarray
    precision: np.ndarray


@sequential_work("The fit")
def optimize_from_host(
    objective: Objective, start: Coordinates, rows: int, penalty: NormalPrior, tolerance: float
) -> ScoringState:
    """Maximise the penalised sum of the first `rows` terms, by scoring with the outer product."""
    box, directions = objective.parameter_map.box, np.eye(len(start))
    state = on_host(_begin(np.asarray(start), box))
    while state.status == damped_scoring.RUNNING:
        terms, scores = (
            each[:, :rows]
            for each in map_batch(_along, directions, state.trial, objective, batch_size=CoreBatchSize(1))
        )
        gap = state.trial - penalty.centre
        with np.errstate(invalid="ignore", over="ignore"):  # a step too far is refused, as any worse one is
            value, gradient = (
                terms[0].sum() - penalty.precision @ gap**2 / 2,
                scores.sum(axis=1) - penalty.precision * gap,
            )
            found = Evaluation(value, gradient, scores @ scores.T + np.diag(penalty.precision))
        state = on_host(_advance(state, found, box, tolerance=np.array(tolerance), max_steps=_MOST_STEPS, secant=True))
    return state


def _along(direction: Coordinates, point: Coordinates, objective: Objective) -> tuple[Array, Array]:
    return jax.jvp(objective.terms, (point,), (direction,))
