"""One linear Gaussian model in jaxcredit, statsmodels, dynamax and cuthbert, each as its own users would write it.

The gradient is by every entry of the four matrices. A peer that has several ways to do the work offers them all, and
the quickest counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from cuthbert import filter as cuthbert_filter
from cuthbert.gaussian import kalman as cuthbert_kalman
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxcredit as jc


class Matrices(NamedTuple):
    """The first two have an axis of dates in front, if they vary."""

    transition: np.ndarray
    loadings: np.ndarray
    state_covariance: np.ndarray
    noise_variances: np.ndarray


def make_case(states, cells, dates, kind, seed=0):
    """A dense stable transition, a full state covariance and independent noises, with data drawn from them."""
    rng = np.random.default_rng(seed)
    transition = rng.normal(size=(states, states))
    transition *= 0.9 / abs(np.linalg.eigvals(transition)).max()
    root = rng.normal(size=(states, states)) / states**0.5
    covariance = root @ root.T + 0.1 * np.eye(states)
    loadings = rng.normal(size=(cells, states))
    noise_variances = rng.uniform(0.2, 1.0, cells)
    transitions = transition * np.ones((dates, 1, 1))
    all_loadings = loadings * np.ones((dates, 1, 1))
    if kind == "varying":
        transition = transitions = transitions * rng.uniform(0.8, 1.0, (dates, 1, 1))
        loadings = all_loadings = all_loadings + 0.1 * rng.normal(size=all_loadings.shape)

    values = rng.normal(size=(dates, cells)) * noise_variances**0.5
    shocks = rng.multivariate_normal(np.zeros(states), covariance, dates)
    state = rng.normal(size=states)
    for date in range(dates):
        values[date] += all_loadings[date] @ state
        state = transitions[date] @ state + shocks[date]
    if kind == "missing":
        values[rng.random(values.shape) < 0.1] = np.nan
    return Matrices(transition, loadings, covariance, noise_variances), values


def ours(matrices, values):
    model = jc.filters.LinearGaussian(
        initial_mean=0.0,
        initial_covariance=1.0,
        transition=matrices.transition,
        state_covariance=matrices.state_covariance,
        loadings=matrices.loadings,
        noise_covariance=matrices.noise_variances,
    )
    return jc.filters.kalman_filter(model, values).log_likelihood


def dynamax(matrices, values):
    """It takes no missing cells. Its noise is a matrix, since it is slower with the diagonal alone."""
    from dynamax.linear_gaussian_ssm import inference  # only now, since importing it starts JAX

    states = len(matrices.state_covariance)
    params = inference.make_lgssm_params(
        jnp.zeros(states),
        jnp.eye(states),
        _into_each_date(matrices.transition),
        matrices.state_covariance,
        matrices.loadings,
        jnp.diag(matrices.noise_variances),
    )
    return inference.lgssm_filter(params, values).marginal_loglik


def cuthbert(matrices, values):
    """It steps into the first date too, so that step is made to give the prior."""
    cells, states = matrices.loadings.shape[-2:]
    transition = _into_each_date(matrices.transition)
    shock_root = jnp.linalg.cholesky(matrices.state_covariance)
    noise_root = jnp.diag(matrices.noise_variances**0.5)

    def at(matrix, date):
        return matrix[date] if matrix.ndim == 3 else matrix

    def dynamics(date):
        return (date > 0) * at(transition, date), jnp.zeros(states), jnp.where(date > 0, shock_root, jnp.eye(states))

    def observation(date):
        return at(matrices.loadings, date), jnp.zeros(cells), noise_root, values[date]

    method = cuthbert_kalman.build_filter(jnp.zeros(states), jnp.eye(states), dynamics, observation)
    return cuthbert_filter(method, jnp.arange(len(values)), method.init_prepare()).log_normalizing_constant[-1]


def _into_each_date(transition):
    return jnp.roll(transition, 1, axis=0) if transition.ndim == 3 else transition


STATSMODELS_OPTIONS = {
    "conventional": {},
    "univariate": {"filter_univariate": True},
    "collapsed": {"filter_collapsed": True},
    "collapsed, univariate": {"filter_collapsed": True, "filter_univariate": True},
    "Chandrasekhar": {"filter_chandrasekhar": True},
}


def statsmodels_filter(matrices, values, option):
    """Its filter with the matrices in place, so that `loglike()` is all that is timed."""
    cells, states = matrices.loadings.shape[-2:]
    peer = KalmanFilter(cells, states)
    peer.bind(np.ascontiguousarray(values))
    peer["selection"] = np.eye(states)
    peer["state_cov"] = matrices.state_covariance
    peer["obs_cov"] = np.diag(matrices.noise_variances)
    for name, matrix in [("transition", matrices.transition), ("design", matrices.loadings)]:
        peer[name] = np.asfortranarray(np.moveaxis(matrix, 0, -1) if matrix.ndim == 3 else matrix)
    peer.initialize_known(np.zeros(states), np.eye(states))
    peer.set_filter_method(**STATSMODELS_OPTIONS[option])
    return peer
