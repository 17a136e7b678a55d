"""The particle filters, against the Kalman filter on a model that both can take."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcredit as jc
from jaxcredit.filters import LinearGaussian, ParticleModel, kalman_filter, particle_filter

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


def exact_filter(phi):
    model = LinearGaussian(
        initial_mean=0.0,
        initial_covariance=1 + phi**2,
        transition=phi,
        state_covariance=1.0,
        loadings=1.0,
        noise_covariance=NOISE**2,
    )
    return kalman_filter(model, VALUES)


def within_monte_carlo_error(runs, truth):
    return (abs(np.mean(runs, axis=0) - truth) < 4 * np.std(runs, axis=0) / RUNS**0.5).all()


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


def test_a_state_may_be_a_tree_and_be_summarised():
    model = ParticleModel(
        start=lambda key: {"level": jr.normal(key), "age": 0},
        move=lambda key, state, _: {"level": state["level"], "age": state["age"] + 1},
        log_density=lambda state, value: jnp.zeros(()),
    )
    result = particle_filter(jr.key(0), model, [1.0, 2.0, 3.0], particles=50, summary=lambda state: state["age"] ** 2)
    np.testing.assert_allclose(result.filtered, [1, 4, 9])
    np.testing.assert_allclose(result.ess, [50, 50, 50])


def test_a_date_that_no_particle_explains_is_named():
    with pytest.raises(jc.FitError, match="row 1"):
        particle_filter(jr.key(0), autoregression(PHI, "bootstrap"), [0.0, np.nan])


@pytest.mark.parametrize("data", [1.0, [], (), (np.zeros(2), np.zeros(3))])
def test_data_without_one_row_a_date_are_refused(data):
    with pytest.raises(jc.InputError, match="one row a date"):
        particle_filter(jr.key(0), autoregression(PHI, "bootstrap"), data)
