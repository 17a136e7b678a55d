"""Hamilton's (1989) switching autoregression of the growth of US GNP, against statsmodels."""

import itertools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm

import jaxcredit as jc
from jaxcredit.filters import RegimeSwitching, hamilton_filter, hamilton_smoother

with warnings.catch_warnings(action="ignore"):  # the series is in a test file, whose marks pytest does not know
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

ORDER = 4
WINDOWS = np.lib.stride_tricks.sliding_window_view(rgnp, ORDER + 1)[:, ::-1]  # each row is y[t], …, y[t − 4]
HISTORIES = np.array(list(itertools.product(range(2), repeat=ORDER + 1)))  # each row is s[t], …, s[t − 4]


class WithLags(eqx.Module):
    """y[t] − mean[s[t]] is an autoregression. The fields are in statsmodels' order."""

    to_first: jax.Array = jc.inference.parameter(jc.inference.Interval(0, 1))
    mean: jax.Array = jc.inference.parameter()
    variance: jax.Array = jc.inference.parameter(jc.inference.Positive())
    ar: jax.Array = jc.inference.parameter()

    def transition(self):
        return jnp.stack([self.to_first, 1 - self.to_first], axis=1)

    def by_history(self, window):
        shocks = (window - self.mean[HISTORIES]) @ jnp.append(1, -self.ar)
        return norm.logpdf(shocks, scale=jnp.sqrt(self.variance))

    def chain(self):
        return RegimeSwitching(self.transition(), lambda window: self.by_history(window).reshape([2] * 5), lags=ORDER)

    def log_likelihood_terms(self, windows):
        return hamilton_filter(self.chain(), windows).log_likelihood_terms


class With32Regimes(WithLags):
    """The same model with each history as a regime, and the default initial probabilities."""

    def chain(self):
        can_follow = (HISTORIES[:, None, :-1] == HISTORIES[None, :, 1:]).all(axis=-1)
        current = HISTORIES[:, 0]
        return RegimeSwitching(can_follow * self.transition()[current[:, None], current], self.by_history)


@pytest.fixture(scope="module")
def peer():
    return sm.tsa.MarkovAutoregression(rgnp, k_regimes=2, order=ORDER, switching_ar=False)


@pytest.mark.parametrize("kind", [WithLags, pytest.param(With32Regimes, marks=pytest.mark.slow)])
def test_the_likelihood_and_the_probabilities_agree(peer, kind):
    point = np.array([0.75, 0.1, -0.4, 1.2, 0.6, 0.01, -0.06, -0.25, -0.2])
    theirs = peer.smooth(point)
    chain = kind(*map(jnp.asarray, np.split(point, [2, 4, 5]))).chain()

    def by_regime(probabilities):
        return probabilities.reshape(len(WINDOWS), 2, -1).sum(axis=-1)

    ours = hamilton_filter(chain, WINDOWS)
    np.testing.assert_allclose(ours.log_likelihood_terms, theirs.llf_obs)
    np.testing.assert_allclose(by_regime(ours.predicted), theirs.predicted_marginal_probabilities)
    np.testing.assert_allclose(by_regime(ours.filtered), theirs.filtered_marginal_probabilities)
    np.testing.assert_allclose(by_regime(hamilton_smoother(chain, WINDOWS)), theirs.smoothed_marginal_probabilities)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [WithLags, With32Regimes])
def test_the_estimates_and_their_errors_agree(peer, kind):
    theirs = peer.fit(gtol=1e-8, maxiter=500)
    start = kind(to_first=[0.8, 0.2], mean=[0.0, 1.0], variance=1.0, ar=np.zeros(ORDER))
    fit = jc.inference.maximize(start, WINDOWS)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-7)
    np.testing.assert_allclose(fit.params, theirs.params, atol=1e-4)
    np.testing.assert_allclose(fit.std_errors, theirs.bse, rtol=1e-3)
