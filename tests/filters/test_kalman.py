from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxcredit as jc
from jaxcredit.filters import LinearGaussian, kalman_filter, kalman_sample, kalman_smoother

LENGTH = 12


def random_model(seed, states=3, cells=2, rank=None):
    """Every field varies in time; a lower rank makes the covariances of the state singular."""
    rng = np.random.default_rng(seed)

    def covariance(size, rank, *front):
        root = rng.normal(size=(*front, size, rank or size))
        return root @ root.mT

    model = LinearGaussian(
        rng.normal(size=states),
        covariance(states, rank),
        rng.normal(size=(LENGTH, states, states)) / 2,
        covariance(states, rank, LENGTH),
        rng.normal(size=(LENGTH, cells, states)),
        covariance(cells, None, LENGTH),
        rng.normal(size=(LENGTH, states)),
        rng.normal(size=(LENGTH, cells)),
    )
    values = np.where(rng.random((LENGTH, cells)) < 0.2, np.nan, rng.normal(size=(LENGTH, cells)))
    values[seed % LENGTH] = np.nan
    return model, values


def dense(model, values):
    """The log-likelihood, and the mean and covariance of the whole path, from one large Gaussian."""
    model, size = jax.tree.map(np.asarray, model), len(model.initial_mean)
    steps = np.eye(LENGTH * size)
    steps[size:, :-size] -= linalg.block_diag(*model.transition[:-1])
    total = np.linalg.inv(steps)
    mean = total @ np.r_[model.initial_mean, model.drift[:-1].ravel()]
    prior = total @ linalg.block_diag(model.initial_covariance, *model.state_covariance[:-1]) @ total.T
    seen = ~np.isnan(values.ravel())
    loadings, noise = linalg.block_diag(*model.loadings)[seen], linalg.block_diag(*model.noise_covariance)
    errors = (values - model.offset).ravel()[seen] - loadings @ mean
    spread = loadings @ prior @ loadings.T + noise[seen][:, seen]
    gain = np.linalg.solve(spread, loadings @ prior).T
    return stats.multivariate_normal(cov=spread).logpdf(errors), mean + gain @ errors, prior - gain @ loadings @ prior


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("seed", range(6))
def test_a_dense_gaussian_agrees(seed, rank):
    model, values = random_model(seed, rank=rank)
    log_likelihood, mean, covariance = dense(model, values)
    assert kalman_filter(model, values).log_likelihood == pytest.approx(log_likelihood, rel=1e-9)
    smoothed = kalman_smoother(model, values)
    np.testing.assert_allclose(smoothed.smoothed.ravel(), mean, atol=1e-8)
    blocks = np.einsum("titj->tij", covariance.reshape(LENGTH, 3, LENGTH, 3))
    np.testing.assert_allclose(smoothed.smoothed_covariance, blocks, atol=1e-8)


def by_statsmodels(values, mean, covariance, **fields):
    peer = KalmanSmoother(values.shape[1], len(mean), tolerance=0)
    peer.bind(np.ascontiguousarray(values))
    for name, field in (fields | {"selection": np.eye(len(mean))}).items():
        peer[name] = field
    peer.initialize_known(np.array(mean), np.array(covariance))
    return peer.smooth()


def test_statsmodels_agrees():
    model, values = random_model(7)
    names = ["transition", "state_cov", "design", "obs_cov", "state_intercept", "obs_intercept"]
    mean, covariance, *fields = map(np.array, jax.tree.leaves(model))
    peer = by_statsmodels(
        values, mean, covariance, **{n: np.moveaxis(f, 0, -1) for n, f in zip(names, fields, strict=True)}
    )
    theirs = [peer.predicted_state[:, :-1], peer.predicted_state_cov[..., :-1], peer.filtered_state]
    theirs += [peer.filtered_state_cov, peer.llf_obs, peer.smoothed_state, peer.smoothed_state_cov]
    for own, other in zip([*kalman_filter(model, values)[:5], *kalman_smoother(model, values)], theirs, strict=True):
        np.testing.assert_allclose(own, np.moveaxis(other, -1, 0), atol=1e-9)


def arma(phi, theta):
    """No noise, one shock, and a state whose variance dies away; the shock's own row comes last."""
    shock = jnp.array([theta, 1.0])
    return LinearGaussian(0.0, 2.0, jnp.array([[0, 0], [1, phi]]), jnp.outer(shock, shock), [0.0, 1.0], 0.0)


def test_an_arma_model_is_smoothed_stably():
    values = np.random.default_rng(0).normal(size=(200, 1))
    values[150] = np.nan
    model = arma(0.5, 0.3)
    fields = {"transition": model.transition, "state_cov": model.state_covariance, "design": model.loadings}
    peer = by_statsmodels(values, np.zeros(2), 2 * np.eye(2), **jax.tree.map(np.array, fields))
    np.testing.assert_allclose(kalman_smoother(model, values).smoothed, peer.smoothed_state.T, atol=1e-10)
    np.testing.assert_allclose(kalman_sample(jax.random.key(0), model, values)[:150, 1], values[:150, 0], atol=1e-10)


@pytest.mark.parametrize("theta", [0.0, 0.3])
def test_derivatives_are_right_where_a_variance_is_zero(theta):
    values = np.random.default_rng(0).normal(size=60)
    total = jax.jit(lambda point: kalman_filter(arma(*point), values).log_likelihood)
    point, steps, slope = np.array([0.5, theta]), 1e-5 * np.eye(2), jax.jit(jax.grad(total))
    np.testing.assert_allclose(slope(point), [(total(point + h) - total(point - h)) / 2e-5 for h in steps], rtol=1e-6)
    curvature = [(slope(point + h) - slope(point - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(slope))(point), curvature, rtol=1e-6)


@pytest.mark.slow
def test_the_smoother_and_the_sampler_have_derivatives_and_batch():
    model, values = random_model(1)

    @jax.jit
    def both(scale):
        scaled = eqx.tree_at(lambda each: each.transition, model, scale * model.transition)
        return jnp.array(
            [kalman_smoother(scaled, values).smoothed.sum(), kalman_sample(jax.random.key(0), scaled, values).sum()]
        )

    low, high = jax.vmap(both)(jnp.array([1 - 1e-6, 1 + 1e-6]))
    np.testing.assert_allclose(jax.jacrev(both)(1.0), (high - low) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("rank", [None, 1])
def test_paths_have_the_joint_law(rank):
    (model, values), count = random_model(2, rank=rank), 20_000
    paths = jax.vmap(kalman_sample, (0, None, None))(jax.random.split(jax.random.key(0), count), model, values)
    _, mean, covariance = dense(model, values)
    deviations, paths = np.sqrt(np.diag(covariance)), np.reshape(paths, (count, -1))
    assert (abs(paths.mean(axis=0) - mean) < 4.5 * deviations / count**0.5).all()
    assert (abs(np.cov(paths.T) - covariance) < 4.5 * np.outer(deviations, deviations) * (2 / count) ** 0.5).all()


@pytest.mark.parametrize("noise", [[0.3, 0.1, 0.5], [0.0, 0.1, 0.5]])
def test_the_fast_path_is_the_general_filter(noise):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 3)) < 0.2, np.nan, rng.normal(size=(30, 3)))
    loadings, drift = rng.normal(size=(3, 3)) * (1 - np.eye(3)), rng.normal(size=(30, 3))

    def run(square, scale):
        decay, shocks = square(scale * jnp.array([0.9, -0.5, 1.0])), square(jnp.array([0.2, 1.0, 0.0]))
        return kalman_filter(LinearGaussian(1.0, 4.0, decay, shocks, loadings, noise, drift, [1, 2, 3]), values)

    fast, general = (jax.jvp(lambda scale, f=f: run(f, scale), (1.0,), (1.0,)) for f in (jnp.asarray, jnp.diag))
    for own, other in zip(jax.tree.leaves(fast), jax.tree.leaves(general), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-9)


def exact_first_covariance(prior, decay, shocks, loadings, noise, seen):
    """The first date's smoothed covariance in rational arithmetic, by the backward information filter."""
    prior, decay, shocks, loadings, noise = (
        np.vectorize(Fraction)(np.array(each)) for each in (prior, decay, shocks, loadings, noise)
    )

    def inverse(m):
        return (
            1 / m
            if len(m) == 1
            else np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]]) / (m[0, 0] * m[1, 1] - m[0, 1] ** 2)
        )

    later = 0
    for row in seen[::-1]:
        here = later + loadings[row].T @ (loadings[row] / noise[row, None])
        later = decay[:, None] * (here - here @ inverse(here + np.diag(1 / shocks)) @ here) * decay
    return inverse(here + np.diag(1 / prior)).astype(float)


@pytest.mark.parametrize("first_seen", [3, 1, 0])
@pytest.mark.parametrize("factors", [1, 2])
def test_a_vague_prior_leaves_the_first_date_right(factors, first_seen):
    """A prior variance of 1e8 and a noise variance of 1e-8, in the general smoother and in the spread models' own."""
    kappa, values = np.array([5e-13, 0.5])[:factors], np.random.default_rng(0).normal(0.02, 1e-4, (4, 3))
    values[0, first_seen:] = np.nan
    spreads = jc.spreads.Vasicek(0.01 + 0 * kappa, kappa, np.sqrt(2e8 * kappa), 0 * kappa, [1e-4] * 3, [1, 3, 10])
    process = jc.processes.Vasicek(spreads.theta, kappa, spreads.sigma)
    step, loadings = process.step(1 / 250), spreads._measurement().loadings
    fields = (process.stationary_variance(), step.decay, step.variance, loadings, spreads.noise**2)
    exact = exact_first_covariance(*fields, ~np.isnan(values))
    for found in (kalman_smoother(LinearGaussian(0.01, *fields), values), spreads.smooth(values)):
        assert (abs(found.smoothed_covariance[0] - exact) < 1e-6 * np.sqrt(np.outer(*[np.diag(exact)] * 2))).all()


@pytest.mark.parametrize(
    ("change", "values", "said"),
    [
        ({"transition": np.eye(3)}, np.ones((4, 2)), r"transition needs \(2, 2\)"),
        ({"state_covariance": [[1, 2], [2, 1]]}, np.ones((4, 2)), "no negative variance"),
        ({"drift": np.ones((5, 2))}, np.ones((4, 2)), "drift varies over 5 dates"),
        ({}, np.ones(4), "2 columns"),
        ({"loadings": np.ones((2, 2)), "noise_covariance": np.zeros((2, 2))}, np.ones((4, 2)), "row 0 have no density"),
    ],
)
def test_bad_input_is_named(change, values, said):
    fields = dict.fromkeys(
        ["initial_mean", "initial_covariance", "transition", "state_covariance", "noise_covariance"], 1
    )
    with pytest.raises(jc.InputError, match=said):
        kalman_filter(LinearGaussian(**fields | {"loadings": np.eye(2)} | change), values)


@pytest.mark.parametrize("rank", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_the_associative_scan_matches_the_sequential_one_with_its_gradients(rank):
    model, values = random_model(3, rank=rank)

    def outputs(scales, parallel):
        scaled = jax.tree.unflatten(
            jax.tree.structure(model), [a * b for a, b in zip(scales, jax.tree.leaves(model), strict=True)]
        )
        found = (*kalman_filter(scaled, values, parallel=parallel), *kalman_smoother(scaled, values, parallel=parallel))
        return sum(jnp.sin(part).sum() for part in found), found

    in_turn, at_once = (
        jax.jit(jax.grad(outputs, has_aux=True), static_argnums=1)(np.ones(8), each) for each in (False, True)
    )
    for ours, theirs in zip(jax.tree.leaves(at_once), jax.tree.leaves(in_turn), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
