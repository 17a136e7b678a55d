"""The filter, the smoother and the simulation, against the paper's equations written out literally."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts


def random_model(rng, regimes, **changes):
    fields = {
        "intercept": rng.uniform(-0.2, 1, regimes),
        "persistence": rng.uniform(-0.4, 0.4, regimes),
        "contagion": rng.uniform(-0.3, 0.5, regimes),
        "transition": rng.dirichlet(np.ones(regimes), regimes),
        "effects": rng.normal(0, 0.2, (regimes, 2)),
    }
    return SwitchingCounts(**fields | changes)


def letters(model):
    """d, a, b and Γ, in NumPy."""
    return [np.asarray(field) for field in (model.intercept, model.persistence, model.contagion, model.transition)]


def start_of(model):
    """The stationary distribution δ and the first η, as in appendix A.1."""
    d, a, b, gamma = letters(model)
    delta = np.linalg.solve((np.eye(len(d)) - gamma + 1).T, np.ones(len(d)))
    return delta, delta @ (d / (1 - a - b))


class LiteralOutput(NamedTuple):
    log_likelihood: float
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    one_step_intensity: np.ndarray
    smoothed_intensity: np.ndarray


def literal_filter(model, counts, covariates, exposure):
    """Equations 3.4 to 3.15 as printed, on the m² pair states."""
    d, a, b, gamma = letters(model)
    delta, level = start_of(model)
    pairs = list(itertools.product(range(len(d)), repeat=2))
    gamma_star = np.array([[gamma[k, n] * (j == k) for k, n in pairs] for _, j in pairs])
    averaging = gamma_star.T if model.recursion == "transposed" else gamma_star
    regime = np.array([j for _, j in pairs])
    phi = None if model.dispersion is None else np.asarray(model.dispersion)[regime]

    predicted = np.array([delta[i] * gamma[i, j] for i, j in pairs])
    last_eta = np.full(len(pairs), level)
    last_rate = np.exp(level)
    log_likelihood = 0.0
    history = []
    for y, x, e in zip(counts, covariates, exposure, strict=True):
        eta = d[regime] + a[regime] * last_eta + b[regime] * np.log1p(last_rate) + np.asarray(model.effects)[regime] @ x
        mean = e * np.exp(eta)
        law = stats.poisson(mean) if phi is None else stats.nbinom(phi, phi / (phi + mean))
        joint = predicted * (1.0 if np.isnan(y) else law.pmf(y))
        filtered = joint / joint.sum()
        log_likelihood += np.log(joint.sum())
        history.append((predicted, filtered, mean))
        last_rate = (predicted @ mean if np.isnan(y) else y) / e
        last_eta = (filtered * eta) @ averaging / (filtered @ averaging)
        predicted = filtered @ gamma_star

    predicted, filtered, means = np.moveaxis(history, 1, 0)
    smoothed = filtered.copy()
    for t in reversed(range(len(counts) - 1)):
        smoothed[t] = filtered[t] * (gamma_star @ (smoothed[t + 1] / predicted[t + 1]))
    pair_to_regime = np.eye(len(d))[regime]
    return LiteralOutput(
        log_likelihood=log_likelihood,
        predicted=predicted @ pair_to_regime,
        filtered=filtered @ pair_to_regime,
        smoothed=smoothed @ pair_to_regime,
        one_step_intensity=(predicted * means).sum(axis=1),
        smoothed_intensity=(smoothed * means).sum(axis=1),
    )


@pytest.mark.parametrize(
    ("regimes", "changes"), [(1, {}), (2, {}), (3, {"dispersion": [2, 5, 9]}), (3, {"recursion": "transposed"})]
)
@given(seed=st.integers(0, 2**31))
def test_filter_and_smoother_match_the_literal_pair_states(regimes, changes, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, regimes, **changes)
    counts = np.where(rng.random(20) < 0.15, np.nan, rng.poisson(3, 20))
    data = counts, rng.normal(size=(20, 2)), rng.uniform(0.5, 2, 20)
    forward = model.filter(*data)
    backward = model.smooth(*data)
    ours = LiteralOutput(
        log_likelihood=model.log_likelihood(*data),
        predicted=forward.predicted,
        filtered=forward.filtered,
        smoothed=backward.smoothed,
        one_step_intensity=forward.intensity,
        smoothed_intensity=backward.intensity,
    )
    for actual, literal in zip(ours, literal_filter(model, *data), strict=True):
        np.testing.assert_allclose(actual, literal, rtol=1e-10)


def test_without_persistence_the_filter_is_the_sum_over_all_paths():
    rng = np.random.default_rng(3)
    model = random_model(rng, 3, persistence=np.zeros(3), effects=None)
    counts = rng.poisson(3, 7)
    d, _, b, gamma = letters(model)
    delta, level = start_of(model)
    paths = np.array(list(itertools.product(range(3), repeat=7)))
    means = np.exp(d[paths] + b[paths] * np.log1p(np.r_[np.exp(level), counts[:-1]]))
    path_probabilities = delta[paths[:, 0]] * gamma[paths[:, :-1], paths[:, 1:]].prod(1)
    joint = path_probabilities * stats.poisson.pmf(counts, means).prod(1)
    assert model.log_likelihood(counts) == pytest.approx(np.log(joint.sum()), abs=1e-11)
    smoothed = np.einsum("p,ptr->tr", joint / joint.sum(), np.eye(3)[paths])
    np.testing.assert_allclose(model.smooth(counts).smoothed, smoothed, atol=1e-12)


@given(st.permutations(range(3)), st.integers(0, 2**31))
def test_regime_labels_do_not_matter(order, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3)
    data = (rng.poisson(3, 20), rng.normal(size=(20, 2)))
    other = model._permuted(np.array(order))
    assert other.log_likelihood(*data) == pytest.approx(float(model.log_likelihood(*data)))
    np.testing.assert_allclose(other.relabel(*data).transition, model.relabel(*data).transition)


TABLE_4 = {
    1: ([-0.0688], [0.5691], [0.4075], [[1.0]]),
    2: ([0.0270, -0.0252], [0.9963, 0.5779], [-0.0386, 0.4099], [[0.9654, 0.0346], [0.0520, 0.9480]]),
    3: (
        [-0.0191, 0.5304, 1.2612],
        [0.9479, 0.0273, -0.1963],
        [0.0404, 0.3506, 0.5150],
        [[0.9764, 0.0236, 0], [0.0270, 0.9477, 0.0253], [0.0449, 0, 0.9551]],
    ),
}


@pytest.mark.parametrize(
    ("regimes", "recursion", "expected"),
    [
        (1, "printed", "-731.784987"),
        (1, "transposed", "-731.784987"),
        (2, "printed", "-726.822499"),
        (2, "transposed", "-717.1215"),
        (3, "printed", "-722.78"),
        (3, "transposed", "-717.11"),
    ],
)
def test_log_likelihood_at_the_published_estimates(data, regimes, recursion, expected):
    counts = pd.read_csv(data / "defaults/bankruptcies-monthly.csv")["defaults"]
    value = SwitchingCounts(*TABLE_4[regimes], recursion=recursion).log_likelihood(counts)
    decimals = len(expected.partition(".")[2])
    assert f"{value:.{decimals}f}" == expected


def test_a_huge_count_and_zero_transitions_keep_value_and_gradient_finite():
    counts = np.r_[np.ones(10), 5000, np.nan, np.ones(10)]
    value, gradient = jax.value_and_grad(lambda model: model.log_likelihood(counts))(SwitchingCounts(*TABLE_4[3]))
    assert np.isfinite(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves((value, gradient))])).all()


def test_models_are_built_and_differentiated_under_transformations():
    counts = np.random.default_rng(0).poisson(3, 30)

    @jax.jit
    def value(b):
        return SwitchingCounts([0.1, 0.5], [0.2, 0.3], [b, 0.1], [[0.9, 0.1], [0.2, 0.8]]).log_likelihood(counts)

    low, middle, high = jax.vmap(value)(np.array([0.2999, 0.3, 0.3001]))
    assert jax.grad(value)(0.3) == pytest.approx(float(high - low) / 2e-4, rel=1e-5)
    assert jax.hessian(value)(0.3) == pytest.approx(float(high - 2 * middle + low) / 1e-8, rel=1e-4)


def test_simulated_counts_have_the_conditional_law():
    model = SwitchingCounts([1, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.2, 0.8]], dispersion=[4, 20])
    counts, regimes, intensity = map(np.asarray, model.simulate(jax.random.key(0), 20_000))
    d, a, b, gamma = letters(model)
    now = regimes[1:]
    phi = np.asarray(model.dispersion)[regimes]
    expected = d[now] + a[now] * np.log(intensity[:-1]) + b[now] * np.log1p(counts[:-1])
    np.testing.assert_allclose(np.log(intensity[1:]), expected)
    law = stats.nbinom(phi, phi / (phi + intensity))
    uniforms = law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    switched = now[regimes[:-1] == 1] == 0
    assert stats.binomtest(switched.sum(), len(switched), gamma[1, 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transition": [[0.9, 0.2], [0.1, 0.9]]}, "sum to 1"),
        ({"contagion": [0.1]}, "contagion must have shape"),
        ({"dispersion": [1, -1]}, "positive"),
        ({"intercept": [np.nan, 0]}, "finite"),
    ],
)
def test_impossible_models_are_refused(changes, cause):
    with pytest.raises(jc.InputError, match=cause):
        random_model(np.random.default_rng(0), 2, **changes)
