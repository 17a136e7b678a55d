"""The optimiser's steps, against the equations in their docstrings."""

import jax
import numpy as np

from jaxcredit.inference._kernels import damped_scoring
from jaxcredit.inference._kernels.damped_scoring import Evaluation, ScoringState


def test_the_damping_follows_the_gain_ratio():
    damping = np.array([1.0, 1.0, 1.0, 1.0, 1e-8, 1e-9])
    accepted = np.array([True, True, True, False, False, True])
    gain_ratio = np.array([0.9, 0.5, 0.1, -1.0, np.nan, 0.9])
    new_damping = jax.jit(damped_scoring._next_damping)(damping, accepted, gain_ratio)
    np.testing.assert_allclose(new_damping, [0.1, 1.0, 3.0, 8.0, 1e-4, 1e-9])


def test_the_corrected_information_explains_the_last_step():
    step = np.array([1.0, -0.5, 0.25])
    gradient_fall = np.array([2.0, 0.5, 1.0])
    information = np.diag([1.0, 2.0, 3.0])
    state = ScoringState(
        point=np.zeros(3),
        evaluation=Evaluation(0.0, gradient_fall, np.eye(3)),
        correction=np.full((3, 3), 2.0),
        damping=1.0,
        trial=step,
        predicted_gain=1.0,
        steps=1,
        status=damped_scoring.RUNNING,
    )
    correction = jax.jit(damped_scoring._secant_update)(state, Evaluation(1.0, np.zeros(3), information))
    np.testing.assert_allclose((information + correction) @ step, gradient_fall)
    np.testing.assert_allclose(correction, correction.T)


def test_a_step_stops_on_a_bound_and_the_other_coordinate_adjusts():
    # Newton's step is (2, −1). With the first coordinate held at 1, the second's best is −1/2.
    evaluation = Evaluation(0.0, np.array([3.0, 0.0]), np.array([[2.0, 1.0], [1.0, 2.0]]))
    box = (np.array([-1.0, -np.inf]), np.array([1.0, np.inf]))
    proposal = jax.jit(damped_scoring._propose)(np.zeros(2), evaluation, np.zeros((2, 2)), 0.0, box)
    np.testing.assert_allclose(proposal.trial, [1.0, -0.5])
    np.testing.assert_allclose([proposal.predicted_gain, proposal.remaining_gain], [2.25, 3.0])
