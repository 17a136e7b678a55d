"""Vague, diffuse and stationary starts, against exact rational arithmetic and statsmodels."""

import dataclasses
import math
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxcredit as jc
from jaxcredit.filters import LinearGaussian, kalman_filter, kalman_sample, kalman_smoother
from jaxcredit.inference import Positive, parameter

KINDS = ["diffuse", "diffuse", "stationary"]


def trend_and_cycle(seed, dates=20, **start):
    """A level, its slope and an autoregression, seen through two cells of which a fifth are missing."""
    rng = np.random.default_rng(seed)
    model = LinearGaussian(
        transition=[[1, 1, 0.3], [0, 1, 0], [0, 0, 0.6]],
        state_covariance=np.diag(rng.uniform(0.01, 1, 3)),
        loadings=[[1, 0, 1], rng.normal(size=3)],
        noise_covariance=rng.uniform(0.01, 1, 2),
        drift=[0, 0, 0.2],
        **start,
    )
    values = np.where(rng.random((dates, 2)) < 0.2, np.nan, rng.normal(size=(dates, 2)))
    values[: seed % 3] = np.nan
    return model, values


def exact_filter(model, values):
    """The textbook's filter in fractions, a cell at a time: the log-likelihood, and the last mean and covariance."""
    exact = np.vectorize(Fraction)
    T, Q, Z, H, d = (
        exact(np.array(field))
        for field in (model.transition, model.state_covariance, model.loadings, model.noise_covariance, model.drift)
    )
    mean = exact(np.array(model.initial_mean))
    P = np.diag(exact(np.array(model.initial_covariance)))
    log_likelihood = 0.0
    for date, row in enumerate(values):
        if date > 0:
            mean = d + T @ mean
            P = T @ P @ T.T + Q
        for cell in np.flatnonzero(~np.isnan(row)):
            M = P @ Z[cell]
            F = Z[cell] @ M + H[cell]
            v = Fraction(row[cell]) - Z[cell] @ mean
            mean = mean + M * (v / F)
            P = P - np.outer(M, M) / F
            log_likelihood -= (math.log(2 * math.pi * F) + v**2 / F) / 2
    return log_likelihood, mean.astype(float), P.astype(float)


@pytest.mark.parametrize("variance", [1e2, 1e4, 1e8, 1e14])
@pytest.mark.parametrize("seed", range(3))
def test_a_vague_prior_costs_no_digits(seed, variance):
    model, values = trend_and_cycle(seed, dates=8, initial_mean=np.zeros(3), initial_covariance=[variance, variance, 1])
    log_likelihood, mean, covariance = exact_filter(model, values)
    result = kalman_filter(model, values)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(result.filtered[-1], mean, atol=1e-9)
    np.testing.assert_allclose(result.filtered_covariance[-1], covariance, atol=1e-9)


def test_a_vague_prior_costs_the_derivatives_no_digits():
    model, values = trend_and_cycle(1, dates=8, initial_mean=np.zeros(3), initial_covariance=[1e12, 1e12, 1])

    def moved(shift):
        return dataclasses.replace(model, transition=model.transition + shift, loadings=model.loadings * (1 + shift))

    _, slope = jax.jvp(lambda shift: kalman_filter(moved(shift), values).log_likelihood, (0.0,), (1.0,))
    high, low = (exact_filter(moved(shift), values)[0] for shift in (1e-6, -1e-6))
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6)


def smooth_by_statsmodels(model, values):
    peer = KalmanSmoother(2, 3, tolerance=0, filter_univariate=True)
    peer.bind(np.ascontiguousarray(values))
    peer["selection"] = np.eye(3)
    peer["transition"] = np.array(model.transition)
    peer["state_cov"] = np.array(model.state_covariance)
    peer["design"] = np.array(model.loadings)
    peer["obs_cov"] = np.diag(model.noise_covariance)
    peer["state_intercept"] = np.array(model.drift)
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set(2, "stationary")
    peer.initialize(start)
    return peer.smooth()


@pytest.mark.parametrize("seed", range(6))
def test_diffuse_and_stationary_states_match_statsmodels(seed):
    model, values = trend_and_cycle(seed, start=KINDS)
    peer = smooth_by_statsmodels(model, values)
    filtered = kalman_filter(model, values)
    smoothed = kalman_smoother(model, values)
    later = slice(peer.nobs_diffuse, None)
    np.testing.assert_allclose(filtered.log_likelihood_terms, peer.llf_obs, atol=1e-9)
    np.testing.assert_allclose(filtered.filtered[later], peer.filtered_state.T[later], atol=1e-9)
    np.testing.assert_allclose(filtered.filtered_covariance[later], peer.filtered_state_cov.T[later], atol=1e-9)
    np.testing.assert_allclose(smoothed.smoothed, peer.smoothed_state.T, atol=1e-9)
    assert np.isinf(np.diag(filtered.predicted_covariance[0])).tolist() == [True, True, False]

    # The smoothed covariances are checked as the limit of vague ones, which are known to be right.
    variance = model.state_covariance[2, 2] / (1 - 0.6**2)
    vague = dataclasses.replace(
        model, start="known", initial_mean=[0, 0, 0.5], initial_covariance=[1e12, 1e12, variance]
    )
    limit = kalman_smoother(vague, values).smoothed_covariance
    np.testing.assert_allclose(smoothed.smoothed_covariance, limit, atol=1e-8)


@pytest.mark.slow
def test_paths_from_a_diffuse_start_have_the_smoothed_law():
    model, values = trend_and_cycle(2, start=KINDS)
    count = 10_000
    paths = jax.vmap(kalman_sample, (0, None, None))(jax.random.split(jax.random.key(0), count), model, values)
    mean, covariance = kalman_smoother(model, values)
    variances = np.einsum("tii->ti", covariance)
    assert (abs(paths.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / count)).all()
    assert (abs(paths.var(axis=0) / variances - 1) < 4.5 * (2 / count) ** 0.5).all()


class Level(eqx.Module):
    noise: jax.Array = parameter(Positive())
    shock: jax.Array = parameter(Positive())

    def log_likelihood_terms(self, values):
        model = LinearGaussian(
            transition=1.0, state_covariance=self.shock, loadings=1.0, noise_covariance=self.noise, start="diffuse"
        )
        return kalman_filter(model, values).log_likelihood_terms


def test_the_nile_has_the_exact_diffuse_fit_of_statsmodels():
    flows = sm.datasets.nile.load().data["volume"].to_numpy()
    peer = sm.tsa.UnobservedComponents(flows, "llevel", use_exact_diffuse=True)
    expected = peer.fit(method="nm", xtol=1e-7, ftol=1e-12, maxiter=1000, disp=False, cov_type="approx")
    fit = jc.inference.maximize(Level(noise=1e4, shock=1e3), flows)
    assert fit.log_likelihood == pytest.approx(expected.llf, abs=1e-7)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("root", [0.5, 0.999999])
def test_a_stationary_start_solves_the_lyapunov_equation(root):
    rng = np.random.default_rng(0)
    T, shocks = rng.normal(size=(2, 3, 3))
    T *= root / abs(np.linalg.eigvals(T)).max()
    Q = shocks @ shocks.T
    drift = rng.normal(size=3)
    model = LinearGaussian(
        transition=T, state_covariance=Q, loadings=[1, 0, 0], noise_covariance=1, drift=drift, start="stationary"
    )
    result = kalman_filter(model, [0.0])
    np.testing.assert_allclose(result.predicted[0], np.linalg.solve(np.eye(3) - T, drift), rtol=1e-7)
    np.testing.assert_allclose(result.predicted_covariance[0], linalg.solve_discrete_lyapunov(T, Q), rtol=1e-7)


def test_a_state_with_no_stationary_law_is_refused_or_gives_nan():
    def log_likelihood(root):
        model = LinearGaussian(transition=root, state_covariance=1, loadings=1, noise_covariance=1, start="stationary")
        return kalman_filter(model, [0.0, 1.0]).log_likelihood

    with pytest.raises(jc.InputError, match="eigenvalue of size 1"):
        log_likelihood(1.0)
    assert np.isnan(jax.vmap(log_likelihood)(jnp.array([0.9, 1.0, 1.1]))).tolist() == [False, True, True]


def test_a_diffuse_state_that_the_data_do_not_determine_is_refused():
    model, values = trend_and_cycle(0, start=KINDS)
    values[:] = np.nan
    values[3, 0] = 1.0
    with pytest.raises(jc.InputError, match="do not determine every diffuse state"):
        kalman_smoother(model, values)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("vague", "start must be one of"),
        (["diffuse"] * 2, "one for each of the 3 states"),
        ("known", "needs its initial_mean"),
        (["stationary", "diffuse", "stationary"], "depend on one that is not"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(jc.InputError, match=message):
        trend_and_cycle(0, start=start)
