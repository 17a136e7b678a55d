"""Holding a settled gain changes neither the results nor their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcredit.filters import LinearGaussian, kalman_filter, kalman_smoother

DATES = 400


def two_factors(point):
    persistence, first_shock, second_shock, noise = point
    return LinearGaussian(
        initial_mean=jnp.zeros(2),
        initial_covariance=jnp.diag(jnp.array([1.0, second_shock])),
        transition=jnp.array([[persistence, 0.1], [0.0, 0.9]]),
        state_covariance=jnp.diag(jnp.array([first_shock, second_shock])),
        loadings=[[1.0, 0.5], [1.0, -0.2]],
        noise_covariance=jnp.array([noise, 1.0]),
    )


def textbook_log_likelihood(model, values):
    """Every date takes the whole update, with a matrix inverse."""

    def step(state, row):
        mean, P = state
        observed = ~jnp.isnan(row)
        Z = model.loadings * observed[:, None]
        F = Z @ P @ Z.T + jnp.diag(jnp.where(observed, model.noise_covariance, 1.0))
        v = jnp.nan_to_num(row) - Z @ mean
        K = P @ Z.T @ jnp.linalg.inv(F)
        term = observed.sum() * jnp.log(2 * jnp.pi) + jnp.log(jnp.linalg.det(F)) + v @ jnp.linalg.solve(F, v)
        T = model.transition
        return (T @ (mean + K @ v), T @ (P - K @ Z @ P) @ T.T + model.state_covariance), -term / 2

    _, terms = lax.scan(step, (model.initial_mean, model.initial_covariance), values)
    return terms.sum()


def our_log_likelihood(model, values):
    return kalman_filter(model, values).log_likelihood


def compiled(transform):
    return [
        jax.jit(transform(lambda point, values, function=function: function(two_factors(point), values)))
        for function in (our_log_likelihood, textbook_log_likelihood)
    ]


WITH_GRADIENTS = compiled(jax.value_and_grad)
HESSIANS = compiled(lambda function: jax.jacfwd(jax.jacfwd(function)))
POINTS = {
    "settles at once": [0.5, 1.0, 1.0, 0.5],
    "settles slowly": [1.0, 1e-4, 0.1, 1.0],
    "never settles": [1.0, 0.0, 0.1, 1.0],
    "a variance stays zero while its derivative grows": [0.5, 1.0, 0.0, 0.5],
    "no noise": [0.5, 1.0, 1.0, 0.0],
}


def observations(missing):
    values = np.random.default_rng(0).normal(size=(DATES, 2))
    if missing == "late":
        values[[250, DATES - 1], 0] = np.nan
    if missing == "a long run":
        values[100:300, 0] = np.nan
    if missing == "every other date":
        values[::2, 0] = np.nan
    return values


@pytest.mark.parametrize("missing", ["none", "late", "a long run", "every other date"])
@pytest.mark.parametrize("case", POINTS)
def test_the_likelihood_and_its_gradient_are_those_of_the_full_recursion(case, missing):
    arguments = (np.array(POINTS[case]), observations(missing))
    (value, gradient), (expected, expected_gradient) = (function(*arguments) for function in WITH_GRADIENTS)
    np.testing.assert_allclose(value, expected, rtol=1e-12)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9)


@pytest.mark.slow
def test_the_hessian_is_that_of_the_full_recursion():
    for point in POINTS.values():
        np.testing.assert_allclose(
            *(function(np.array(point), observations("late")) for function in HESSIANS), rtol=1e-8
        )


@pytest.mark.slow
def test_members_of_a_batch_settle_at_different_dates():
    points = np.array(list(POINTS.values()))
    for missing in ("none", "late"):
        together = jax.vmap(
            lambda point, missing=missing: our_log_likelihood(two_factors(point), observations(missing))
        )
        apart = [WITH_GRADIENTS[1](point, observations(missing))[0] for point in points]
        np.testing.assert_allclose(together(points), apart, rtol=1e-12)


def test_the_smoother_holds_its_gain_too():
    constant = two_factors(POINTS["settles at once"])
    dated = LinearGaussian(**(vars(constant) | {"transition": np.tile(constant.transition, (DATES, 1, 1))}))
    values = observations("late")
    for held, full in zip(kalman_smoother(constant, values), kalman_smoother(dated, values), strict=True):
        np.testing.assert_allclose(held, full, atol=1e-12)


@pytest.mark.slow
def test_the_memory_of_a_gradient_grows_in_step_with_the_dates():
    def planned_bytes(dates):
        program = WITH_GRADIENTS[0].lower(np.ones(4), np.ones((dates, 2))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert planned_bytes(100_000) < min(11 * planned_bytes(10_000), 200 * 100_000)
