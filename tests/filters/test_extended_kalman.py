"""The extended Kalman filter and smoother, against the textbook's loops with Jacobians worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.filters import NonlinearGaussian, extended_kalman_filter, extended_kalman_smoother

DATES = 25
NOISE = np.array([[0.1, 0.03], [0.03, 0.2]])
PUSHES = np.random.default_rng(1).normal(size=DATES)


def pendulum(gravity=1.0, **changes):
    """An angle and its speed, pushed from outside. The speed's shock grows with the angle."""
    fields = {
        "initial_mean": [1.0, 0.0],
        "initial_covariance": 0.1,
        "transition": lambda x, push: [x[0] + 0.1 * x[1], x[1] - 0.1 * gravity * jnp.sin(x[0]) + 0.1 * push],
        "state_covariance": lambda x, push: [0.01, 0.02 * (1 + x[0] ** 2)],
        "measurement": lambda x, push: [jnp.sin(x[0]), x[0] * x[1]],
        "noise_covariance": NOISE,
        "covariates": PUSHES,
    }
    return NonlinearGaussian(**(fields | changes))


def observations():
    rng = np.random.default_rng(0)
    return np.where(rng.random((DATES, 2)) < 0.2, np.nan, rng.normal(0.5, 0.3, (DATES, 2)))


def by_hand(values):
    """The log-likelihood, and the filtered and smoothed means and covariances."""
    x = np.array([1.0, 0.0])
    P = 0.1 * np.eye(2)
    log_likelihood = 0.0
    history = []
    for row, push in zip(values, PUSHES, strict=True):
        seen = ~np.isnan(row)
        if seen.any():
            Z = np.array([[np.cos(x[0]), 0], [x[1], x[0]]])[seen]
            v = (row - [np.sin(x[0]), x[0] * x[1]])[seen]
            F = Z @ P @ Z.T + NOISE[seen][:, seen]
            K = P @ Z.T @ np.linalg.inv(F)
            log_likelihood += stats.multivariate_normal(cov=F).logpdf(v)
            x = x + K @ v
            P = P - K @ Z @ P
        T = np.array([[1, 0.1], [-0.1 * np.cos(x[0]), 1]])
        next_x = np.array([x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0]) + 0.1 * push])
        next_P = T @ P @ T.T + np.diag([0.01, 0.02 * (1 + x[0] ** 2)])
        history.append((x, P, T, next_x, next_P))
        x = next_x
        P = next_P

    smoothed = []
    for filtered_x, filtered_P, T, next_x, next_P in reversed(history):
        J = filtered_P @ T.T @ np.linalg.inv(next_P)
        x = filtered_x + J @ (x - next_x)
        P = filtered_P + J @ (P - next_P) @ J.T
        smoothed.insert(0, (x, P))
    return log_likelihood, list(zip(*history, strict=True))[:2], list(zip(*smoothed, strict=True))


def test_the_textbook_loops_agree():
    values = observations()
    log_likelihood, filtered, smoothed = by_hand(values)
    result = extended_kalman_filter(pendulum(), values)
    assert result.log_likelihood == pytest.approx(log_likelihood, rel=1e-11)
    ours = (result.filtered, result.filtered_covariance, *extended_kalman_smoother(pendulum(), values))
    for actual, expected in zip(ours, filtered + smoothed, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-11)


def test_a_linear_model_gets_the_exact_filter_even_under_a_vague_prior():
    T = np.array([[1.0, 1.0], [0.0, 1.0]])
    values = observations()[:, 0]
    nonlinear = NonlinearGaussian([0, 0], 1e12, lambda x: T @ x, [0.1, 0.01], lambda x: x[0], 0.05)
    linear = jc.filters.LinearGaussian(0.0, 1e12, T, [0.1, 0.01], [1, 0], 0.05)
    expected = jc.filters.kalman_filter(linear, values)
    for actual, exact in zip(extended_kalman_filter(nonlinear, values), expected, strict=True):
        np.testing.assert_allclose(actual, exact, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.eye(2)}, "transition must be a function"),
        ({"transition": lambda x, push: x[0]}, "one number for each state"),
        ({"measurement": lambda x, push: jnp.ones(3)}, "one number for each observed column"),
        ({"noise_covariance": np.eye(3)}, r"noise_covariance needs \(2, 2\)"),
        ({"state_covariance": np.ones((DATES, 2, 2))}, "make it a function"),
        ({"covariates": PUSHES[1:]}, "covariates have 24 rows"),
        ({"measurement": lambda x, push: jnp.log(-x)}, "row 0 have no density"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jc.InputError, match=message):
        extended_kalman_filter(pendulum(**changes), observations())


@pytest.mark.slow
def test_a_parameter_inside_a_function_has_derivatives_and_batches():
    def log_likelihood(gravity):
        return extended_kalman_filter(pendulum(gravity), observations()).log_likelihood

    low, high = jax.vmap(log_likelihood)(jnp.array([1 - 1e-6, 1 + 1e-6]))
    np.testing.assert_allclose(jax.grad(log_likelihood)(1.0), (high - low) / 2e-6, rtol=1e-6)
