import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcredit as jc
from jaxcredit.filters import LinearGaussian, ParticleModel, kalman_filter, particle_filter

NOISE, RUNS = 0.6, 200
VALUES = np.cumsum(np.random.default_rng(0).normal(size=25)) / 2


def autoregression(phi, kind):
    """The guided filters draw from the exact law given the observation, and the auxiliary one looks ahead exactly."""
    share = 1 / (1 + NOISE**2) if kind != "bootstrap" else 0.0

    def proposal(state, value):
        return phi * state + share * (value - phi * state), (1 - share) ** 0.5

    def move(key, state, value):
        mean, deviation = proposal(state, value)
        return mean + deviation * jr.normal(key)

    def log_ratio(state, moved, value):
        return norm.logpdf(moved, phi * state) - norm.logpdf(moved, *proposal(state, value))

    def look_ahead(state, value):
        return norm.logpdf(value, phi * state, (1 + NOISE**2) ** 0.5)

    more = {"bootstrap": (), "guided": (log_ratio,), "auxiliary": (log_ratio, look_ahead)}[kind]
    return ParticleModel(jr.normal, move, lambda state, value: norm.logpdf(value, state, NOISE), *more)


def exact(phi):
    return kalman_filter(LinearGaussian(0.0, 1 + phi**2, phi, 1.0, 1.0, NOISE**2), VALUES)


def within_monte_carlo_error(runs, truth):
    return (abs(np.mean(runs, axis=0) - truth) < 4 * np.std(runs, axis=0) / RUNS**0.5).all()


@pytest.mark.parametrize("resample_below", [0.5, 1.0])
@pytest.mark.parametrize("kind", ["bootstrap", "guided", "auxiliary"])
def test_the_kalman_filter_agrees_on_likelihood_states_and_score(kind, resample_below):
    def run(phi, key):
        found = particle_filter(key, autoregression(phi, kind), VALUES, particles=1000, resample_below=resample_below)
        return found.log_likelihood, found

    scores, runs = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(0.7, jr.split(jr.key(0), RUNS))
    assert within_monte_carlo_error(np.exp(runs.log_likelihood - exact(0.7).log_likelihood), 1)
    assert within_monte_carlo_error(runs.filtered, exact(0.7).filtered[:, 0])
    assert within_monte_carlo_error(scores, jax.grad(lambda phi: exact(phi).log_likelihood)(0.7))
    assert np.std(runs.log_likelihood) < (0.4 if kind == "bootstrap" else 0.1)
    assert ((runs.ess >= 1) & (runs.ess <= 1000 + 1e-6)).all()


def test_a_state_may_be_a_tree_and_be_summarised():
    model = ParticleModel(
        lambda key: {"level": jr.normal(key), "age": 0},
        lambda key, state, _: {"level": state["level"], "age": state["age"] + 1},
        lambda state, value: jnp.zeros(()),
    )
    found = particle_filter(jr.key(0), model, [1.0, 2.0, 3.0], particles=50, summary=lambda state: state["age"] ** 2)
    np.testing.assert_allclose([found.filtered, found.ess], [[1, 4, 9], [50, 50, 50]])


def test_a_date_that_no_particle_explains_is_named():
    with pytest.raises(jc.FitError, match="row 1"):
        particle_filter(jr.key(0), autoregression(0.7, "bootstrap"), [0.0, np.nan])
