"""Fits and posteriors under the constraints that tie a field's entries together, against closed forms and peers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.api import VAR

import jaxcredit as jc
from jaxcredit.inference import Covariance, Ordered, StableVAR, Stationary, maximize, parameter


class Shocks(eqx.Module):
    covariance: jax.Array = parameter(Covariance())

    def log_likelihood_terms(self, values):
        return multivariate_normal.logpdf(values, jnp.zeros(len(self.covariance)), self.covariance)


class Autoregression(eqx.Module):
    lags: jax.Array = parameter(StableVAR())
    covariance: jax.Array = parameter(Covariance())

    def log_likelihood_terms(self, values):
        count = len(self.lags)
        expected = sum(values[count - lag : -lag] @ matrix.T for lag, matrix in enumerate(self.lags, 1))
        return Shocks(self.covariance).log_likelihood_terms(values[count:] - expected)


class Means(eqx.Module):
    """Of independent columns, each of variance 1."""

    means: jax.Array = parameter(Ordered())

    def log_likelihood_terms(self, values):
        return norm.logpdf(values, self.means)


class Ratings(eqx.Module):
    """An ordered probit."""

    slope: jax.Array = parameter()
    thresholds: jax.Array = parameter(Ordered())

    def log_likelihood_terms(self, scores, grades):
        at_most = norm.cdf(self.thresholds - self.slope * scores[:, None])
        probabilities = jnp.diff(at_most, prepend=0.0, append=1.0)
        return jnp.log(probabilities[np.arange(len(grades)), grades])


def shocks(length):
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1.0, 0.6], [0.6, 2.0]], length)


def autoregression(matrix, length=300):
    values = shocks(length)
    for date in range(1, length):
        values[date] += np.array(matrix) @ values[date - 1]
    return values


@pytest.mark.slow
def test_a_vector_autoregression_is_statsmodels_and_is_saved(tmp_path):
    values = autoregression([[0.9, 0.2], [-0.1, 0.6]])
    fit = maximize(Autoregression(np.zeros((2, 2, 2)), np.eye(2)), values, starts=3)
    peer = VAR(values).fit(2, trend="n")
    assert fit.converged
    assert fit.free_parameters == 8 + 3
    assert fit.log_likelihood == pytest.approx(peer.llf)
    np.testing.assert_allclose(fit.model.lags, peer.coefs, atol=1e-5)
    np.testing.assert_allclose(fit.model.covariance, peer.sigma_u_mle, rtol=1e-4)

    # statsmodels corrects for the degrees of freedom, and has the equations in columns.
    lag_errors = peer.stderr.reshape(2, 2, 2).swapaxes(1, 2) * np.sqrt(peer.df_resid / peer.nobs)
    np.testing.assert_allclose(fit.std_errors.iloc[:8], lag_errors.ravel(), rtol=1e-3)
    S = peer.sigma_u_mle
    wishart_errors = np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / peer.nobs)
    assert list(fit.params.index[8:]) == ["covariance[1,1]", "covariance[2,1]", "covariance[2,2]"]
    np.testing.assert_allclose(fit.std_errors.iloc[8:], wishart_errors[np.tril_indices(2)], rtol=1e-3)

    jc.save(fit, tmp_path / "fit.npz")
    loaded = jc.load(tmp_path / "fit.npz", models=[Autoregression])
    assert loaded.summary() == fit.summary()
    assert eqx.tree_equal(loaded.model, fit.model)


@pytest.mark.slow
def test_fixed_zeros_leave_separate_regressions():
    values = autoregression([[0.9, 0.0], [-0.1, 0.6]])
    fit = maximize(
        Autoregression(np.zeros((1, 2, 2)), np.eye(2)), values, fixed={"lags[1,1,2]": 0, "covariance[1,2]": 0}
    )
    first, first_squares, *_ = np.linalg.lstsq(values[:-1, :1], values[1:, 0])
    second, second_squares, *_ = np.linalg.lstsq(values[:-1], values[1:, 1])
    np.testing.assert_allclose(fit.model.lags[0], [[*first, 0], second], atol=1e-5)
    np.testing.assert_allclose(fit.model.covariance, np.diag([*first_squares, *second_squares]) / 299, rtol=1e-4)
    assert fit.flags[fit.flags != ""].to_dict() == {"lags[1,1,2]": "fixed", "covariance[2,1]": "fixed"}


@pytest.mark.slow
def test_an_explosive_series_ends_on_the_bound():
    fit = maximize(Autoregression(np.zeros((1, 2, 2)), np.eye(2)), autoregression([[1.03, 0.0], [0.0, 0.5]], 100))
    assert 0.999 < np.abs(np.linalg.eigvals(fit.model.lags[0])).max() < 1
    assert (fit.flags.iloc[:4] == "on bound").all()
    assert np.isfinite(fit.std_errors.iloc[4:]).all()


@pytest.mark.slow
def test_an_ordered_probit_is_statsmodels():
    scores, noise = np.random.default_rng(0).normal(size=(2, 500))
    grades = np.digitize(0.8 * scores + noise, [-1.0, 0.2, 1.5])
    fit = maximize(Ratings(0.0, [-1.0, 0.0, 1.0]), scores, grades)
    peer = OrderedModel(grades, scores, distr="probit").fit(method="newton", disp=False)

    # statsmodels holds the first threshold, and the logs of the gaps.
    gaps = np.exp(peer.params[2:])
    jacobian = np.eye(4)
    jacobian[1:, 1:] = np.tri(3) * [1, *gaps]
    np.testing.assert_allclose(fit.params, [peer.params[0], *np.cumsum([peer.params[1], *gaps])], atol=1e-4)
    np.testing.assert_allclose(fit.cov_params(), jacobian @ peer.cov_params() @ jacobian.T, atol=1e-6)


@pytest.mark.slow
def test_means_that_are_out_of_order_are_pooled():
    values = np.random.default_rng(0).normal([0.0, 2.0, 1.0, 5.0], size=(100, 4))
    fit = maximize(Means(np.zeros(4)), values)
    pooled = values[:, 1:3].mean()
    np.testing.assert_allclose(fit.params, [values[:, 0].mean(), pooled, pooled, values[:, 3].mean()], atol=1e-4)
    assert list(fit.flags) == ["", "on bound", "on bound", ""]
    np.testing.assert_allclose(fit.std_errors.iloc[[0, 3]], 0.1)


@pytest.mark.slow
def test_a_covariance_has_the_inverse_wishart_posterior_and_is_saved(tmp_path):
    values = shocks(25)
    posterior = jc.inference.sample(Shocks(np.eye(2)), values, chains=2, draws=3000, warmup=300)
    exact_mean = values.T @ values / (len(values) - 6)  # under a flat prior, with n − 3 degrees of freedom
    errors = posterior.std_errors / np.sqrt(posterior.ess)
    assert (abs(posterior.params - exact_mean[np.tril_indices(2)]) < 4 * errors).all()
    draws = posterior.draws["covariance"]
    np.testing.assert_array_equal(draws, draws.swapaxes(-1, -2))
    assert list(posterior.to_frame().columns) == list(posterior.params.index)

    jc.save(posterior, tmp_path / "posterior.npz")
    assert jc.load(tmp_path / "posterior.npz", models=[Shocks]).summary() == posterior.summary()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Shocks([1.0, 2.0]), {}, "needs a square matrix"),
        (Shocks(np.zeros((2, 2))), {}, "positive variances"),
        (Shocks([[1.0, 0.5], [0.0, 1.0]]), {}, "symmetric and positive definite"),
        (Shocks(np.eye(2)), {"fixed": {"covariance[2,1]": 2.0}}, "symmetric and positive definite"),
        (Shocks(np.eye(2)), {"fixed": {"covariance[2,1]": 0.1, "covariance[1,2]": 0.2}}, "symmetric"),
        (Shocks(np.eye(2)), {"shared": ["covariance"]}, "cannot be shared"),
        (Shocks(np.eye(2)), {"constraints": {"covariance": Stationary()}}, "use StableVAR"),
        (Autoregression([0.5, 0.1], np.eye(2)), {}, "use Stationary"),
        (Autoregression([np.eye(2)], np.eye(2)), {}, "root of modulus 1,"),
        (Autoregression(np.zeros((1, 2, 2)), np.eye(2)), {"constraints": {"lags": StableVAR(np.ones(3))}}, "2 series"),
        (Means(1.0), {}, "needs a list"),
        (Means([1.0, 0.0]), {}, "increasing order"),
        (Means([0.0, 1.0]), {"fixed": {"means[1]": 3.0}}, "increasing order"),
        (Means([-1.0, 1.0]), {"constraints": {"means": Ordered(low=0)}}, "from 0 to inf"),
    ],
)
def test_a_bad_start_is_named(model, options, message):
    with pytest.raises(jc.InputError, match=message):
        maximize(model, shocks(10), **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Ordered, {"low": 1, "high": 0}),
        (Ordered, {"scale": [1, 2]}),
        (StableVAR, {"scale": 0}),
        (StableVAR, {"limit": 2}),
    ],
)
def test_a_bad_constraint_is_named(kind, options):
    with pytest.raises(jc.InputError, match=next(iter(options))):
        kind(**options)
