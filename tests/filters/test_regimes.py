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


def sum_over_paths(transition, initial, log_densities):
    """The log-likelihood, from every path of regimes. It is a polynomial in the probabilities, even at zero."""
    length, regimes = log_densities.shape
    paths = np.array(list(itertools.product(range(regimes), repeat=length)))
    priors = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    of_data = log_densities[np.arange(length), paths].sum(axis=1)
    largest = jax.lax.stop_gradient(jnp.where(priors > 0, of_data, -jnp.inf).max())
    return largest + jnp.log(priors @ jnp.exp(jnp.minimum(of_data - largest, 100)))


def filtered_log_likelihood(transition, initial, log_densities):
    return hamilton_filter(RegimeSwitching(transition, initial=initial), log_densities).log_likelihood


CHANGE_POINTS = np.array([[0.9, 0.1, 0.0], [0.0, 0.8, 0.2], [0.0, 0.0, 1.0]])
MILD = np.random.default_rng(0).normal(size=(5, 3))
# The first regime's probability falls to exp(−2000), it cannot be entered again, and yet it explains the data best.
REVIVED = MILD - np.array([[0, 0, 0], [2000, 0, 0], [0, 0, 0], [0, 3000, 3000], [0, 0, 0]])


@pytest.mark.slow
def test_zeros_and_underflow_keep_values_and_derivatives():
    def with_derivatives(function):
        return jax.jit(
            lambda *point: (jax.value_and_grad(function, (0, 1, 2))(*point), jax.hessian(function, 2)(*point))
        )

    ours = with_derivatives(filtered_log_likelihood)
    exact = with_derivatives(sum_over_paths)
    dense = 0.7 * np.eye(3) + 0.1
    for point in [
        (dense, dense[0], MILD),
        (dense, dense[0], REVIVED),
        (CHANGE_POINTS, np.eye(3)[0], MILD),
        (CHANGE_POINTS, np.eye(3)[0], MILD - np.outer(np.arange(5) == 1, [2000, 0, 0])),  # and is not revived
    ]:
        for found, expected in zip(jax.tree.leaves(ours(*point)), jax.tree.leaves(exact(*point)), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-9)

    # To open a closed move into the revived regime would gain exp(2000), so only the open moves are compared.
    point = (CHANGE_POINTS, np.eye(3)[0], REVIVED)
    (value, (in_transition, _, in_densities)), hessian = ours(*point)
    (exact_value, (exact_in_transition, _, exact_in_densities)), exact_hessian = exact(*point)
    assert value == pytest.approx(exact_value)
    np.testing.assert_allclose(CHANGE_POINTS * in_transition, CHANGE_POINTS * exact_in_transition, atol=1e-9)
    np.testing.assert_allclose(in_densities, exact_in_densities, atol=1e-9)
    np.testing.assert_allclose(hessian, exact_hessian, atol=1e-9)


def test_a_regime_returns_from_under_the_smallest_float():
    model = RegimeSwitching(CHANGE_POINTS, initial=[1, 0, 0])
    batch = jax.vmap(lambda data: hamilton_filter(model, data).log_likelihood)(np.stack([MILD, REVIVED]))
    np.testing.assert_allclose(batch, [sum_over_paths(CHANGE_POINTS, np.eye(3)[0], data) for data in (MILD, REVIVED)])
    np.testing.assert_allclose(hamilton_smoother(model, REVIVED)[:4, 0], 1)


@pytest.mark.parametrize("is_joint", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_lags_agree_with_every_path(is_joint):
    length = 4
    rng = np.random.default_rng(1)
    transitions = rng.dirichlet([1] * 3, (length, 3))
    initial = rng.dirichlet([1] * 27).reshape(3, 3, 3) if is_joint else rng.dirichlet([1] * 3)
    densities = rng.random((length, 3, 3, 3))

    dates = np.arange(length)
    paths = np.array(list(itertools.product(range(3), repeat=length + 2)))  # from two dates before the first
    earliest, before, first = paths[:, :3].T
    if is_joint:
        priors = initial[first, before, earliest]
    else:
        priors = initial[earliest] * transitions[0, earliest, before] * transitions[0, before, first]
    priors = priors * transitions[dates[1:], paths[:, 2:-1], paths[:, 3:]].prod(axis=1)
    joint = priors * densities[dates, paths[:, 2:], paths[:, 1:-1], paths[:, :-2]].prod(axis=1)
    smoothed = np.tensordot(joint / joint.sum(), np.eye(3)[paths[:, 2:]], axes=1)

    model = RegimeSwitching(transitions, initial=initial, lags=2)
    assert hamilton_filter(model, np.log(densities)).log_likelihood == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(hamilton_smoother(model, np.log(densities)), smoothed, atol=1e-12)
    np.testing.assert_array_equal(most_likely_regimes(model, np.log(densities)), paths[joint.argmax(), 2:])


@pytest.mark.slow
def test_the_program_and_its_memory_do_not_grow_faster_than_the_problem():
    def gradient(regimes, dates):
        function = jax.grad(lambda *point: hamilton_filter(RegimeSwitching(point[0]), point[1]).log_likelihood, (0, 1))
        return jax.jit(function).lower(np.eye(regimes), np.zeros((dates, regimes)))

    large = gradient(64, 1000)
    assert large.as_text().count("\n") < 1.1 * gradient(16, 10).as_text().count("\n")
    # A table of pairs for each date would take 64 times the densities' memory.
    assert large.compile().memory_analysis().temp_size_in_bytes < 16 * (8 * 64 * 1000)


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "lags must be a whole number"),
        ({"lags": 1}, r"shape \(2, 2\), not \(2,\)"),
        ({"lags": 1, "signal": 0.0, "log_density": lambda signal, date: (date, date)}, "not both"),
    ],
)
def test_lags_are_checked(options, message):
    with pytest.raises(jc.InputError, match=message):
        hamilton_filter(RegimeSwitching(np.full((2, 2), 0.5), **options), np.zeros((5, 2)))
