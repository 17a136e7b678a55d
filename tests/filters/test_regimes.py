import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm, poisson

import jaxcredit as jc
from jaxcredit.filters import RegimeSwitching, hamilton_filter, hamilton_smoother, most_likely_regimes


@pytest.mark.parametrize("seed", range(12))
def test_enumeration_agrees(seed):
    rng, dates = np.random.default_rng(seed), np.arange(6)
    moves, initial, densities = rng.dirichlet([0.5] * 3, (6, 3)), rng.dirichlet([1] * 3), rng.random((6, 3))
    moves[:, 0] = [0.5, 0.5, 0]
    densities[2, 1] = 0
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    chances = (
        initial[paths[:, 0]] * moves[dates[1:], paths[:, :-1], paths[:, 1:]].prod(1) * densities[dates, paths].prod(1)
    )
    model, data = RegimeSwitching(moves, initial=initial), jnp.log(densities)
    assert hamilton_filter(model, data).log_likelihood == pytest.approx(np.log(chances.sum()))
    np.testing.assert_allclose(
        hamilton_smoother(model, data), np.tensordot(chances / chances.sum(), np.eye(3)[paths], 1), atol=1e-12
    )
    np.testing.assert_array_equal(most_likely_regimes(model, data), paths[chances.argmax()])


def test_statsmodels_agrees_on_values_and_scores():
    values, point = np.random.default_rng(0).normal(size=100), np.array([0.9, 0.3, -0.5, 1.0, 0.7])

    def model(point):
        transition = jnp.stack([point[:2], 1 - point[:2]], axis=1)
        return RegimeSwitching(transition, lambda value: norm.logpdf(value, point[2:4], jnp.sqrt(point[4])))

    peer = sm.tsa.MarkovRegression(values, 2)
    found, theirs = hamilton_filter(model(point), values), peer.smooth(point)
    np.testing.assert_allclose(found.predicted, theirs.predicted_marginal_probabilities)
    np.testing.assert_allclose(found.filtered, theirs.filtered_marginal_probabilities)
    np.testing.assert_allclose(hamilton_smoother(model(point), values), theirs.smoothed_marginal_probabilities)
    scores = jax.jit(jax.vmap(jax.grad(lambda point: hamilton_filter(model(point), values).log_likelihood)))(
        point[None]
    )
    np.testing.assert_allclose(scores[0], peer.score(point), rtol=1e-6)


def test_a_signal_gives_the_count_model():
    own = jc.defaults.SwitchingCounts([1.0, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.2, 0.8]])
    counts, (level, feedback) = own.simulate(jax.random.key(0), 80).counts, own._start()

    def log_density(signal, date):
        signal = own.intercept + own.persistence * signal + own.contagion * date["before"]
        return poisson.logpmf(date["count"], jnp.exp(signal)), signal

    data = {"count": counts, "before": jnp.append(feedback, jnp.log1p(counts[:-1]))}
    found = hamilton_filter(RegimeSwitching(own.transition, log_density, signal=level), data)
    np.testing.assert_allclose(found.log_likelihood_terms, own.log_likelihood_terms(counts))


@pytest.mark.parametrize(
    ("data", "said"),
    [(np.zeros((5, 3)), "each of the 2 regimes"), ([[0, 0], [np.nan, 0]], "Row 1"), ([[-np.inf, -np.inf]], "Row 0")],
)
def test_bad_input_is_named(data, said):
    with pytest.raises(jc.InputError, match=said):
        hamilton_filter(RegimeSwitching(np.full((2, 2), 0.5)), data)
