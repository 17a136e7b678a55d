import itertools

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


def start_of(model):
    d, a, b, gamma = map(np.asarray, (model.intercept, model.persistence, model.contagion, model.transition))
    delta = np.linalg.solve((np.eye(len(d)) - gamma + 1).T, np.ones(len(d)))
    return d, a, b, gamma, delta, delta @ (d / (1 - a - b))


def literal_filter(model, counts, covariates, exposure):
    """Equations 3.4 to 3.15 as printed, on the m² pair states."""
    d, a, b, gamma, delta, level = start_of(model)
    pairs = list(itertools.product(range(len(d)), repeat=2))
    star = np.array([[gamma[k, n] * (j == k) for k, n in pairs] for _, j in pairs])
    now = np.array([j for _, j in pairs])
    predicted = np.array([delta[i] * gamma[i, j] for i, j in pairs])
    past, last, total, history = np.full(len(pairs), level), np.exp(level), 0.0, []
    for y, x, e in zip(counts, covariates, exposure, strict=True):
        eta = d[now] + a[now] * past + b[now] * np.log1p(last) + np.asarray(model.effects)[now] @ x
        mean = e * np.exp(eta)
        phi = None if model.dispersion is None else np.asarray(model.dispersion)[now]
        law = stats.poisson(mean) if phi is None else stats.nbinom(phi, phi / (phi + mean))
        joint = predicted * (1.0 if np.isnan(y) else law.pmf(y))
        filtered = joint / joint.sum()
        total += np.log(joint.sum())
        history.append((predicted, filtered, mean))
        last = (predicted @ mean if np.isnan(y) else y) / e
        mixing = star.T if model.recursion == "transposed" else star
        past, predicted = (filtered * eta) @ mixing / (filtered @ mixing), filtered @ star
    predicted, filtered, means = map(np.array, zip(*history, strict=True))
    smoothed = filtered.copy()
    for t in reversed(range(len(counts) - 1)):
        smoothed[t] = filtered[t] * (star @ (smoothed[t + 1] / predicted[t + 1]))
    by_regime = [each @ np.eye(len(d))[now] for each in (predicted, filtered, smoothed)]
    return total, *by_regime, (predicted * means).sum(axis=1), (smoothed * means).sum(axis=1)


@pytest.mark.parametrize(
    ("regimes", "changes"), [(1, {}), (2, {}), (3, {"dispersion": [2, 5, 9]}), (3, {"recursion": "transposed"})]
)
@given(seed=st.integers(0, 2**31))
def test_filter_and_smoother_match_the_literal_pair_states(regimes, changes, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, regimes, **changes)
    counts = np.where(rng.random(20) < 0.15, np.nan, rng.poisson(3, 20))
    data = counts, rng.normal(size=(20, 2)), rng.uniform(0.5, 2, 20)
    forward, backward = model.filter(*data), model.smooth(*data)
    ours = model.log_likelihood(*data), *forward[:2], backward.smoothed, forward.intensity, backward.intensity
    for mine, literal in zip(ours, literal_filter(model, *data), strict=True):
        np.testing.assert_allclose(mine, literal, rtol=1e-10)


def test_without_persistence_the_filter_is_the_sum_over_all_paths():
    rng = np.random.default_rng(3)
    model, counts = random_model(rng, 3, persistence=np.zeros(3), effects=None), rng.poisson(3, 7)
    d, _, b, gamma, delta, level = start_of(model)
    paths = np.array(list(itertools.product(range(3), repeat=7)))
    means = np.exp(d[paths] + b[paths] * np.log1p(np.r_[np.exp(level), counts[:-1]]))
    chances = delta[paths[:, 0]] * gamma[paths[:, :-1], paths[:, 1:]].prod(1) * stats.poisson.pmf(counts, means).prod(1)
    assert model.log_likelihood(counts) == pytest.approx(np.log(chances.sum()), abs=1e-11)
    smoothed = np.einsum("p,ptr->tr", chances / chances.sum(), np.eye(3)[paths])
    np.testing.assert_allclose(model.smooth(counts).smoothed, smoothed, atol=1e-12)


@given(st.permutations(range(3)), st.integers(0, 2**31))
def test_regime_labels_do_not_matter(order, seed):
    rng = np.random.default_rng(seed)
    model, data = random_model(rng, 3), (rng.poisson(3, 20), rng.normal(size=(20, 2)))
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
    assert f"{value:.{len(expected) - 5}f}" == expected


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
    d, a, b, gamma, _, _ = start_of(model)
    now, phi = regimes[1:], np.asarray(model.dispersion)[regimes]
    expected = d[now] + a[now] * np.log(intensity[:-1]) + b[now] * np.log1p(counts[:-1])
    np.testing.assert_allclose(np.log(intensity[1:]), expected)
    law = stats.nbinom(phi, phi / (phi + intensity))
    uniforms = law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    left = now[regimes[:-1] == 1] == 0
    assert stats.binomtest(left.sum(), len(left), gamma[1, 0]).pvalue > 1e-3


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
