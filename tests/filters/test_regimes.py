"""The Hamilton filter, its smoother and the Viterbi path, against enumeration, statsmodels and the count model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm, poisson

import jaxcredit as jc
from jaxcredit.defaults._model import signal_terms
from jaxcredit.filters import RegimeSwitching, hamilton_filter, hamilton_smoother, most_likely_regimes


@pytest.mark.parametrize("seed", range(12))
def test_enumerating_every_path_agrees(seed):
    length = 6
    regimes = 3
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet([0.5] * regimes, (length, regimes))
    initial = rng.dirichlet([1] * regimes)
    densities = rng.random((length, regimes))
    transitions[:, 0] = [0.5, 0.5, 0]  # an impossible move
    densities[2, 1] = 0  # and an impossible observation

    dates = np.arange(length)
    paths = np.array(list(itertools.product(range(regimes), repeat=length)))
    priors = initial[paths[:, 0]] * transitions[dates[1:], paths[:, :-1], paths[:, 1:]].prod(axis=1)
    joint = priors * densities[dates, paths].prod(axis=1)
    smoothed = np.tensordot(joint / joint.sum(), np.eye(regimes)[paths], axes=1)

    model = RegimeSwitching(transitions, initial=initial)
    log_densities = jnp.log(densities)
    assert hamilton_filter(model, log_densities).log_likelihood == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(hamilton_smoother(model, log_densities), smoothed, atol=1e-12)
    np.testing.assert_array_equal(most_likely_regimes(model, log_densities), paths[joint.argmax()])


def switching_mean(point):
    """In statsmodels' order: each regime's probability of moving to the first, their two means, and the variance."""
    to_first = point[:2]
    means = point[2:4]
    variance = point[4]
    transition = jnp.stack([to_first, 1 - to_first], axis=1)
    return RegimeSwitching(transition, lambda value: norm.logpdf(value, means, jnp.sqrt(variance)))


def test_statsmodels_agrees_on_values_and_scores():
    values = np.random.default_rng(0).normal(size=100)
    point = np.array([0.9, 0.3, -0.5, 1.0, 0.7])
    peer = sm.tsa.MarkovRegression(values, 2)
    theirs = peer.smooth(point)

    model = switching_mean(point)
    ours = hamilton_filter(model, values)
    np.testing.assert_allclose(ours.predicted, theirs.predicted_marginal_probabilities)
    np.testing.assert_allclose(ours.filtered, theirs.filtered_marginal_probabilities)
    np.testing.assert_allclose(hamilton_smoother(model, values), theirs.smoothed_marginal_probabilities)

    score = jax.grad(lambda point: hamilton_filter(switching_mean(point), values).log_likelihood)
    scores = jax.jit(jax.vmap(score))(point[None])
    np.testing.assert_allclose(scores[0], peer.score(point), rtol=1e-6)


def test_a_signal_gives_the_count_model():
    count_model = jc.defaults.SwitchingCounts([1.0, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.2, 0.8]])
    counts = count_model.simulate(jax.random.key(0), 80).counts
    first_signal, first_feedback = signal_terms.initial_state(count_model)

    def log_density(last_signal, date):
        contagion = count_model.contagion * date["feedback"]
        signal = count_model.intercept + count_model.persistence * last_signal + contagion
        return poisson.logpmf(date["count"], jnp.exp(signal)), signal

    data = {"count": counts, "feedback": jnp.append(first_feedback, jnp.log1p(counts[:-1]))}
    result = hamilton_filter(RegimeSwitching(count_model.transition, log_density, signal=first_signal), data)
    np.testing.assert_allclose(result.log_likelihood_terms, count_model.log_likelihood_terms(counts))


@pytest.mark.parametrize(
    ("data", "message"),
    [(np.zeros((5, 3)), "each of the 2 regimes"), ([[0, 0], [np.nan, 0]], "Row 1"), ([[-np.inf, -np.inf]], "Row 0")],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(jc.InputError, match=message):
        hamilton_filter(RegimeSwitching(np.full((2, 2), 0.5)), data)


@pytest.mark.parametrize("initial", [[1.0], [0.5, 0.6], [-0.5, 1.5]])
def test_initial_probabilities_are_checked(initial):
    with pytest.raises(jc.InputError, match="initial must"):
        RegimeSwitching(np.full((2, 2), 0.5), initial=initial)
