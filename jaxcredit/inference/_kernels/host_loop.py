"""Damped scoring driven from Python, for the likelihood of a long recursion such as a filter.

`optimization` compiles the likelihood and the optimiser into one loop on one device. Here each device differentiates
the recursion along some of the coordinates, so one small program gives every date's score, on all the cores at once.
The sums over dates are made on the host. They are then the same however the dates are padded, and whatever follows.

With ℓₜ the log-likelihood's term for date t, sₜ its gradient in the coordinates x, and a normal prior with centre c and
a diagonal precision P, `damped_scoring` is given:

    f = Σ ℓₜ − ½ (x − c)ᵀP (x − c)
    g = Σ sₜ − P (x − c)
    B = Σ sₜ sₜᵀ + P
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array
from jaxcredit.inference._kernels import damped_scoring
from jaxcredit.inference._kernels.damped_scoring import Evaluation, ScoringState
from jaxcredit.inference._kernels.devices import CoreBatchSize, map_batch, on_host, sequential_work
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import Coordinates

_MAX_STEPS = 150  # fewer than the compiled loop allows, since each step here runs the recursion once a coordinate

_initial_state = cached_jit_unoptimized(damped_scoring.initial_state)
_scoring_step = cached_jit_unoptimized(damped_scoring.scoring_step)


class NormalPrior(NamedTuple):
    """Independent normal priors on the coordinates."""

    centre: np.ndarray  # c
    precision: np.ndarray  # the diagonal of P. Zero gives a flat prior

    def penalty_at(self, point: np.ndarray) -> float:
        """½ (x − c)ᵀP (x − c), which is minus the log density up to a constant."""
        return self.precision @ (point - self.centre) ** 2 / 2


@sequential_work("The fit")
def optimize_from_host(
    objective: Objective, start: Coordinates, rows: int, prior: NormalPrior, tolerance: float
) -> tuple[ScoringState, np.ndarray]:
    """Maximise f from one start. The results are the optimiser's last state, and the padded scores at its point.

    Args:
        objective: A likelihood with one term a date.
        start: The first point.
        rows: How many of the first terms count. The rest are padding, or dates that the fit must not see.
        prior: The prior.
        tolerance: The search has converged when f can be expected to gain less than this.
    """
    box = objective.parameter_map.box
    tolerance_array = np.array(tolerance)  # as an array it is data, so a new value compiles nothing
    state = on_host(_initial_state(np.asarray(start), box))
    while state.status == damped_scoring.RUNNING:
        trial = state.trial
        at_trial, trial_scores = _evaluate(objective, trial, rows, prior)
        state = _scoring_step(state, at_trial, box, tolerance=tolerance_array, max_steps=_MAX_STEPS, secant=True)
        state = on_host(state)
        if state.steps == 1 or np.array_equal(state.point, trial):
            scores = trial_scores
    return state, scores


def _evaluate(objective: Objective, point: np.ndarray, rows: int, prior: NormalPrior) -> tuple[Evaluation, np.ndarray]:
    directions = np.eye(len(point))
    repeated_terms, padded_scores = map_batch(_along, directions, point, objective, batch_size=CoreBatchSize(1))
    terms = repeated_terms[0, :rows]  # every direction gives the same
    scores = padded_scores[:, :rows]
    with np.errstate(invalid="ignore", over="ignore"):  # the optimiser rejects a trial that is not finite
        evaluation = Evaluation(
            value=terms.sum() - prior.penalty_at(point),
            gradient=scores.sum(axis=1) - prior.precision * (point - prior.centre),
            information=scores @ scores.T + np.diag(prior.precision),
        )
    return evaluation, padded_scores


def _along(direction: Coordinates, point: Coordinates, objective: Objective) -> tuple[Array, Array]:
    """Each date's term, and its derivative along one direction."""
    return jax.jvp(objective.terms, (point,), (direction,))
