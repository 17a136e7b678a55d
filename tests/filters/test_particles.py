"""The particle filters and smoothers, against the Kalman filter on a model that both can take."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcredit as jc
from jaxcredit.filters import (
    LinearGaussian,
    ParticleModel,
    kalman_filter,
    kalman_smoother,
    particle_filter,
    particle_smoother,
)

PHI = 0.7
NOISE = 0.6
PARTICLES = 1000
RUNS = 200
VALUES = np.cumsum(np.random.default_rng(0).normal(size=25)) / 2


def autoregression(phi, kind):
    """x′ = phi x + N(0, 1), observed with noise.

    The guided filters draw from the exact law given the observation, and the auxiliary one looks ahead exactly.
    """
    gain = 0.0 if kind == "bootstrap" else 1 / (1 + NOISE**2)
    proposal_scale = (1 - gain) ** 0.5

    def proposal_mean(state, value):
        return phi * state + gain * (value - phi * state)

    def log_ratio(state, moved, value):
        return norm.logpdf(moved, phi * state) - norm.logpdf(moved, proposal_mean(state, value), proposal_scale)

    def look_ahead(state, value):
        return norm.logpdf(value, phi * state, (1 + NOISE**2) ** 0.5)

    return ParticleModel(
        start=jr.normal,
        move=lambda key, state, value: proposal_mean(state, value) + proposal_scale * jr.normal(key),
        log_density=lambda state, value: norm.logpdf(value, state, NOISE),
        log_ratio=None if kind == "bootstrap" else log_ratio,
        look_ahead=look_ahead if kind == "auxiliary" else None,
    )


def linear_model(phi):
    return LinearGaussian(
        initial_mean=0.0,
        initial_covariance=1 + phi**2,
        transition=phi,
        state_covariance=1.0,
        loadings=1.0,
        noise_covariance=NOISE**2,
    )


def exact_filter(phi):
    return kalman_filter(linear_model(phi), VALUES)


def within_monte_carlo_error(runs, truth):
    return (abs(np.mean(runs, axis=0) - truth) < 4 * np.std(runs, axis=0) / len(runs) ** 0.5).all()


@pytest.mark.parametrize("resample_below", [0.5, 1.0])
@pytest.mark.parametrize("kind", ["bootstrap", "guided", "auxiliary"])
def test_the_kalman_filter_agrees_on_likelihood_states_and_score(kind, resample_below):
    def run(phi, key):
        model = autoregression(phi, kind)
        result = particle_filter(key, model, VALUES, particles=PARTICLES, resample_below=resample_below)
        return result.log_likelihood, result

    run_for_each_key = jax.jit(jax.vmap(jax.grad(run, has_aux=True), in_axes=(None, 0)))
    scores, runs = run_for_each_key(PHI, jr.split(jr.key(0), RUNS))

    exact = exact_filter(PHI)
    exact_score = jax.grad(lambda phi: exact_filter(phi).log_likelihood)(PHI)
    assert within_monte_carlo_error(np.exp(runs.log_likelihood - exact.log_likelihood), 1)
    assert within_monte_carlo_error(runs.filtered, exact.filtered[:, 0])
    assert within_monte_carlo_error(scores, exact_score)
    assert np.std(runs.log_likelihood) < (0.4 if kind == "bootstrap" else 0.1)
    assert ((runs.ess >= 1) & (runs.ess <= PARTICLES + 1e-6)).all()


def with_transition(model, phi):
    return dataclasses.replace(model, log_transition=lambda state, moved, _: norm.logpdf(moved, phi * state))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "backward"), [("auxiliary", True), ("bootstrap", False)])
def test_the_kalman_smoother_agrees(kind, backward):
    model = with_transition(autoregression(PHI, kind), PHI) if backward else autoregression(PHI, kind)
    runs = jax.jit(jax.vmap(lambda key: particle_smoother(key, model, VALUES)))(jr.split(jr.key(0), 30))
    exact = kalman_smoother(linear_model(PHI), VALUES)
    assert within_monte_carlo_error(runs.smoothed, exact.smoothed[:, 0])
    assert within_monte_carlo_error(runs.smoothed_variance, exact.smoothed_covariance[:, 0, 0])
    assert not within_monte_carlo_error(runs.smoothed, exact_filter(PHI).filtered[:, 0])


@pytest.mark.slow
def test_the_smoothers_keep_many_particles_where_the_family_tree_keeps_few():
    values = np.random.default_rng(1).normal(size=400)
    model = autoregression(PHI, "bootstrap")
    assert particle_smoother(jr.key(0), model, values, lag=400).ess[0] < 8
    assert particle_smoother(jr.key(0), model, values).ess[0] > 25
    assert particle_smoother(jr.key(0), with_transition(model, PHI), values).ess[0] > 200


@pytest.mark.slow
def test_a_fixed_lag_has_the_exact_derivative_and_backward_simulation_refuses():
    def mean_at_lag(phi, key):
        return particle_smoother(key, autoregression(phi, "guided"), VALUES, lag=1).smoothed[10]

    slopes = jax.jit(jax.vmap(jax.grad(mean_at_lag), in_axes=(None, 0)))(PHI, jr.split(jr.key(0), 100))
    exact = jax.grad(lambda phi: kalman_smoother(linear_model(phi), VALUES[:12]).smoothed[10, 0])(PHI)
    assert within_monte_carlo_error(slopes, exact)

    def backward_mean(phi):
        return particle_smoother(jr.key(0), with_transition(autoregression(phi, "guided"), phi), VALUES).smoothed[0]

    with pytest.raises(jc.InputError, match="no derivative"):
        jax.jit(jax.grad(backward_mean))(PHI)


@pytest.mark.parametrize(
    ("log_transition", "options", "error", "message"),
    [
        (None, {"lag": -1}, jc.InputError, "lag must be"),
        (lambda state, moved, date: 0.0, {"lag": 3}, jc.InputError, "no log_transition"),
        (lambda state, moved, date: jnp.zeros(2), {}, jc.InputError, "one number"),
        (lambda state, moved, date: jnp.where(date == 2, -jnp.inf, 0), {}, jc.FitError, "into row 2"),
    ],
)
def test_the_smoother_names_bad_input(log_transition, options, error, message):
    model = dataclasses.replace(autoregression(PHI, "bootstrap"), log_transition=log_transition)
    with pytest.raises(error, match=message):
        particle_smoother(jr.key(0), model, [0.0, 1.0, 2.0], particles=50, **options)


def test_a_state_may_be_a_tree_and_be_summarised():
    model = ParticleModel(
        start=lambda key: {"level": jr.normal(key), "age": 0},
        move=lambda key, state, _: {"level": state["level"], "age": state["age"] + 1},
        log_density=lambda state, value: jnp.zeros(()),
    )
    result = particle_filter(jr.key(0), model, [1.0, 2.0, 3.0], particles=50, summary=lambda state: state["age"] ** 2)
    np.testing.assert_allclose(result.filtered, [1, 4, 9])
    np.testing.assert_allclose(result.ess, [50, 50, 50])
    smoothed = particle_smoother(jr.key(0), model, [1.0, 2.0, 3.0], particles=50).smoothed
    np.testing.assert_allclose(smoothed["age"], [1, 2, 3])
    np.testing.assert_allclose(smoothed["level"], smoothed["level"][0])


def test_a_date_that_no_particle_explains_is_named():
    with pytest.raises(jc.FitError, match="row 1"):
        particle_filter(jr.key(0), autoregression(PHI, "bootstrap"), [0.0, np.nan])


@pytest.mark.parametrize("data", [1.0, [], (), (np.zeros(2), np.zeros(3))])
def test_data_without_one_row_a_date_are_refused(data):
    with pytest.raises(jc.InputError, match="one row a date"):
        particle_filter(jr.key(0), autoregression(PHI, "bootstrap"), data)
