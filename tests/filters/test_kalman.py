"""The Kalman filter, smoother and sampler, against a dense Gaussian, statsmodels and exact rational arithmetic."""

from fractions import Fraction
from functools import partial
from typing import NamedTuple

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
STATES = 3
CELLS = 2


def random_model(seed, rank=None, length=LENGTH):
    """A model whose fields vary in time, and data with gaps. A low `rank` makes the state's covariances singular."""
    rng = np.random.default_rng(seed)

    def covariance(size, rank=None, dates=()):
        root = rng.normal(size=(*dates, size, rank or size))
        return root @ root.mT

    model = LinearGaussian(
        initial_mean=rng.normal(size=STATES),
        initial_covariance=covariance(STATES, rank),
        transition=rng.normal(size=(length, STATES, STATES)) / 2,
        state_covariance=covariance(STATES, rank, dates=(length,)),
        loadings=rng.normal(size=(length, CELLS, STATES)),
        noise_covariance=covariance(CELLS, dates=(length,)),
        drift=rng.normal(size=(length, STATES)),
        offset=rng.normal(size=(length, CELLS)),
    )
    values = np.where(rng.random((length, CELLS)) < 0.2, np.nan, rng.normal(size=(length, CELLS)))
    values[seed % length] = np.nan
    return model, values


class DensePosterior(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # of the whole path, flattened
    covariance: np.ndarray


def dense_posterior(model, values):
    """Write the whole path as one large Gaussian, and condition it on all the observations at once."""
    model = jax.tree.map(np.asarray, model)
    path_to_shocks = np.eye(LENGTH * STATES)
    path_to_shocks[STATES:, :-STATES] -= linalg.block_diag(*model.transition[:-1])
    shocks_to_path = np.linalg.inv(path_to_shocks)
    shock_covariance = linalg.block_diag(model.initial_covariance, *model.state_covariance[:-1])
    prior_mean = shocks_to_path @ np.r_[model.initial_mean, model.drift[:-1].ravel()]
    prior_covariance = shocks_to_path @ shock_covariance @ shocks_to_path.T

    observed = ~np.isnan(values.ravel())
    loadings = linalg.block_diag(*model.loadings)[observed]
    noise_covariance = linalg.block_diag(*model.noise_covariance)[observed][:, observed]
    innovations = (values - model.offset).ravel()[observed] - loadings @ prior_mean
    innovation_covariance = loadings @ prior_covariance @ loadings.T + noise_covariance
    gain = np.linalg.solve(innovation_covariance, loadings @ prior_covariance).T
    return DensePosterior(
        log_likelihood=stats.multivariate_normal(cov=innovation_covariance).logpdf(innovations),
        mean=prior_mean + gain @ innovations,
        covariance=prior_covariance - gain @ loadings @ prior_covariance,
    )


def assert_trees_close(actual, expected, **tolerances):
    jax.tree.map(partial(np.testing.assert_allclose, **tolerances), actual, expected)


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("seed", range(6))
def test_a_dense_gaussian_agrees(seed, rank):
    model, values = random_model(seed, rank)
    expected = dense_posterior(model, values)
    assert kalman_filter(model, values).log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)

    smoothed = kalman_smoother(model, values)
    diagonal_blocks = np.einsum("titj->tij", expected.covariance.reshape(LENGTH, STATES, LENGTH, STATES))
    np.testing.assert_allclose(smoothed.smoothed.ravel(), expected.mean, atol=1e-8)
    np.testing.assert_allclose(smoothed.smoothed_covariance, diagonal_blocks, atol=1e-8)


def smooth_by_statsmodels(values, initial_mean, initial_covariance, matrices):
    states = len(initial_mean)
    peer = KalmanSmoother(values.shape[1], states, tolerance=0)
    peer.bind(np.ascontiguousarray(values))
    peer["selection"] = np.eye(states)
    for name, matrix in matrices.items():
        peer[name] = np.array(matrix)
    peer.initialize_known(np.array(initial_mean), np.array(initial_covariance))
    return peer.smooth()


def test_statsmodels_agrees():
    model, values = random_model(7)
    matrices = {
        "transition": model.transition,
        "state_cov": model.state_covariance,
        "design": model.loadings,
        "obs_cov": model.noise_covariance,
        "state_intercept": model.drift,
        "obs_intercept": model.offset,
    }
    with_dates_last = {name: np.moveaxis(np.array(matrix), 0, -1) for name, matrix in matrices.items()}
    peer = smooth_by_statsmodels(values, model.initial_mean, model.initial_covariance, with_dates_last)

    filtered = kalman_filter(model, values)
    smoothed = kalman_smoother(model, values)
    for ours, theirs in [
        (filtered.predicted, peer.predicted_state[:, :-1]),
        (filtered.predicted_covariance, peer.predicted_state_cov[..., :-1]),
        (filtered.filtered, peer.filtered_state),
        (filtered.filtered_covariance, peer.filtered_state_cov),
        (filtered.log_likelihood_terms, peer.llf_obs),
        (smoothed.smoothed, peer.smoothed_state),
        (smoothed.smoothed_covariance, peer.smoothed_state_cov),
    ]:
        np.testing.assert_allclose(ours, np.moveaxis(theirs, -1, 0), atol=1e-9)


def arma(phi, theta):
    """ARMA(1, 1), with the series as the last state. It has no noise, one shock, and a variance that dies away."""
    shock_loadings = jnp.array([theta, 1.0])
    return LinearGaussian(
        initial_mean=0.0,
        initial_covariance=2.0,
        transition=jnp.array([[0, 0], [1, phi]]),
        state_covariance=jnp.outer(shock_loadings, shock_loadings),
        loadings=[0.0, 1.0],
        noise_covariance=0.0,
    )


def test_an_arma_model_is_smoothed_stably():
    values = np.random.default_rng(0).normal(size=(200, 1))
    values[150] = np.nan
    model = arma(0.5, 0.3)
    matrices = {"transition": model.transition, "state_cov": model.state_covariance, "design": model.loadings}
    peer = smooth_by_statsmodels(values, np.zeros(2), 2 * np.eye(2), matrices)
    np.testing.assert_allclose(kalman_smoother(model, values).smoothed, peer.smoothed_state.T, atol=1e-10)
    np.testing.assert_allclose(kalman_sample(jax.random.key(0), model, values)[:150, 1], values[:150, 0], atol=1e-10)


def central_differences(function, point, step=1e-5):
    return [(function(point + shift) - function(point - shift)) / (2 * step) for shift in step * np.eye(len(point))]


@pytest.mark.parametrize("theta", [0.0, 0.3])
def test_derivatives_are_right_where_a_variance_is_zero(theta):
    values = np.random.default_rng(0).normal(size=60)
    log_likelihood = jax.jit(lambda point: kalman_filter(arma(*point), values).log_likelihood)
    gradient = jax.jit(jax.grad(log_likelihood))
    hessian = jax.jit(jax.jacfwd(gradient))
    point = np.array([0.5, theta])
    np.testing.assert_allclose(gradient(point), central_differences(log_likelihood, point), rtol=1e-6)
    np.testing.assert_allclose(hessian(point), central_differences(gradient, point), rtol=1e-6)


@pytest.mark.slow
def test_the_smoother_and_the_sampler_have_derivatives_and_batch():
    model, values = random_model(1)

    @jax.jit
    def totals(scale):
        scaled = eqx.tree_at(lambda model: model.transition, model, scale * model.transition)
        smoothed = kalman_smoother(scaled, values).smoothed
        path = kalman_sample(jax.random.key(0), scaled, values)
        return jnp.array([smoothed.sum(), path.sum()])

    low, high = jax.vmap(totals)(jnp.array([1 - 1e-6, 1 + 1e-6]))
    np.testing.assert_allclose(jax.jacrev(totals)(1.0), (high - low) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("rank", [None, 1])
def test_paths_have_the_joint_law(rank):
    model, values = random_model(2, rank)
    count = 20_000
    keys = jax.random.split(jax.random.key(0), count)
    paths = np.reshape(jax.vmap(kalman_sample, (0, None, None))(keys, model, values), (count, -1))

    expected = dense_posterior(model, values)
    scales = np.sqrt(np.diag(expected.covariance))
    assert (abs(paths.mean(axis=0) - expected.mean) < 4.5 * scales / count**0.5).all()
    assert (abs(np.cov(paths.T) - expected.covariance) < 4.5 * np.outer(scales, scales) * (2 / count) ** 0.5).all()


@pytest.mark.parametrize("noise", [[0.3, 0.1, 0.5], pytest.param([0.0, 0.1, 0.5], marks=pytest.mark.slow)])
def test_diagonals_give_what_full_matrices_do_with_their_derivatives(noise):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 3)) < 0.2, np.nan, rng.normal(size=(30, 3)))
    loadings = rng.normal(size=(3, 3)) * (1 - np.eye(3))
    drift = rng.normal(size=(30, 3))

    def run(as_matrix, scale):
        model = LinearGaussian(
            initial_mean=1.0,
            initial_covariance=4.0,
            transition=as_matrix(scale * jnp.array([0.9, -0.5, 1.0])),
            state_covariance=as_matrix(jnp.array([0.2, 1.0, 0.1])),
            loadings=loadings,
            noise_covariance=as_matrix(jnp.array(noise)),
            drift=drift,
            offset=[1, 2, 3],
        )
        return kalman_filter(model, values)

    from_diagonals = jax.jvp(partial(run, jnp.asarray), (1.0,), (1.0,))
    from_matrices = jax.jvp(partial(run, jnp.diag), (1.0,), (1.0,))
    assert_trees_close(from_diagonals, from_matrices, atol=1e-9)


def as_fractions(values):
    return np.vectorize(Fraction)(np.array(values))


def exact_inverse(matrix):
    """Of a symmetric matrix of fractions, of size 1 or 2."""
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (_, d) = matrix
    return np.array([[d, -b], [-b, a]]) / (a * d - b**2)


def exact_first_covariance(model, observed):
    """The first date's smoothed covariance in rational arithmetic, by the backward information filter.

    The model's square matrices must be given as diagonals.
    """
    decay = as_fractions(model.transition)
    loadings = as_fractions(model.loadings)
    noise_variances = as_fractions(model.noise_covariance)
    shock_precision = np.diag(1 / as_fractions(model.state_covariance))
    prior_precision = np.diag(1 / as_fractions(model.initial_covariance))

    from_later_dates = 0
    for cells in observed[::-1]:
        information = from_later_dates + loadings[cells].T @ (loadings[cells] / noise_variances[cells, None])
        before_shock = information - information @ exact_inverse(information + shock_precision) @ information
        from_later_dates = decay[:, None] * before_shock * decay
    return exact_inverse(information + prior_precision).astype(float)


@pytest.mark.parametrize("cells_on_first_date", [3, 1, 0])
@pytest.mark.parametrize("factors", [1, 2])
def test_a_vague_prior_leaves_the_first_date_right(factors, cells_on_first_date):
    """A prior variance of 1e8 and a noise variance of 1e-8, in the general smoother and in the spread models' own."""
    values = np.random.default_rng(0).normal(0.02, 1e-4, (4, 3))
    values[0, cells_on_first_date:] = np.nan
    kappa = np.array([5e-13, 0.5])[:factors]
    spread_model = jc.spreads.Vasicek(
        theta=np.full(factors, 0.01),
        kappa=kappa,
        sigma=np.sqrt(2e8 * kappa),
        risk_premium=np.zeros(factors),
        noise=[1e-4] * 3,
        maturities=[1, 3, 10],
    )
    process = jc.processes.Vasicek(spread_model.theta, kappa, spread_model.sigma)
    step = process.step(1 / 250)
    general_model = LinearGaussian(
        initial_mean=0.01,
        initial_covariance=process.stationary_variance(),
        transition=step.decay,
        state_covariance=step.variance,
        loadings=spread_model._measurement().loadings,
        noise_covariance=spread_model.noise**2,
    )

    exact = exact_first_covariance(general_model, ~np.isnan(values))
    scales = np.sqrt(np.diag(exact))
    for result in (kalman_smoother(general_model, values), spread_model.smooth(values)):
        assert (abs(result.smoothed_covariance[0] - exact) < 1e-6 * np.outer(scales, scales)).all()


@pytest.mark.parametrize(
    ("changes", "values", "message"),
    [
        ({"transition": np.eye(3)}, np.ones((4, 2)), r"transition needs \(2, 2\)"),
        ({"state_covariance": [[1, 2], [2, 1]]}, np.ones((4, 2)), "no negative variance"),
        ({"drift": np.ones((5, 2))}, np.ones((4, 2)), "drift varies over 5 dates"),
        ({}, np.ones(4), "2 columns"),
        ({"loadings": np.ones((2, 2)), "noise_covariance": np.zeros((2, 2))}, np.ones((4, 2)), "row 0 have no density"),
    ],
)
def test_bad_input_is_named(changes, values, message):
    fields = {
        "initial_mean": 1,
        "initial_covariance": 1,
        "transition": 1,
        "state_covariance": 1,
        "loadings": np.eye(2),
        "noise_covariance": 1,
    }
    with pytest.raises(jc.InputError, match=message):
        kalman_filter(LinearGaussian(**(fields | changes)), values)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 1])
def test_the_associative_scan_matches_the_sequential_one(rank):
    model, values = random_model(3, rank, length=26)
    for function in (kalman_filter, kalman_smoother):
        assert_trees_close(function(model, values, parallel=True), function(model, values), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_the_associative_scan_has_derivatives():
    model, values = random_model(3, length=26)

    @jax.jit
    def total(scale):
        scaled = jax.tree.map(lambda field: scale * field, model)
        arrays = (*kalman_filter(scaled, values, parallel=True), *kalman_smoother(scaled, values, parallel=True))
        return sum(jnp.sin(array).sum() for array in arrays)

    np.testing.assert_allclose(jax.grad(total)(1.0), (total(1 + 1e-7) - total(1 - 1e-7)) / 2e-7, rtol=1e-5)


def test_the_associative_scan_is_right_under_a_vague_prior_or_refuses():
    trend = LinearGaussian(0.0, 1e14, [[1, 1], [0, 1]], [0.1, 0.01], [1, 0], 0.05)
    values = np.random.default_rng(0).normal(size=24).cumsum()
    assert_trees_close(kalman_smoother(trend, values, parallel=True), kalman_smoother(trend, values), rtol=1e-9)

    values[:21] = np.nan
    for function in (kalman_filter, kalman_smoother):
        with pytest.raises(jc.InputError, match="parallel=False"):
            function(trend, values, parallel=True)


def test_a_noise_covariance_of_zero_has_its_derivative():
    values = np.random.default_rng(0).normal(size=(10, 2))

    def log_likelihood(covariance):
        model = LinearGaussian(0, 1, 0.5, 1, [[1, 0.3], [0, 1]], [[1, covariance], [covariance, 2]])
        return kalman_filter(model, values).log_likelihood

    value, slope = jax.jvp(log_likelihood, (0.0,), (1.0,))
    np.testing.assert_allclose(log_likelihood(0.0), value, rtol=1e-13)
    np.testing.assert_allclose(slope, (log_likelihood(1e-6) - log_likelihood(-1e-6)) / 2e-6, rtol=1e-6)
