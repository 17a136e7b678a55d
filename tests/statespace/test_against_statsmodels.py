"""States, residuals, their tests and forecasts are statsmodels' at the same parameters, and so are the estimates."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from own_models import Factor, Level, SwitchingMean, TrendWithRegressor
from scipy import stats

import jaxcredit as jc

DATES = pd.period_range("2010-01", periods=120, freq="M")
STEPS = 4
REGRESSOR = np.random.default_rng(0).normal(size=len(DATES) + STEPS)


def drawn(truth, *covariates):
    values = np.array(truth.simulate(jax.random.key(1), len(DATES), *covariates).observations)
    return pd.Series(values, DATES, name="y") if values.ndim == 1 else pd.DataFrame(values, DATES, ["a", "b", "c"])


def level():
    data = drawn(Level(1.0, 0.3))
    data.iloc[[20, 21, 77]] = np.nan
    peer = sm.tsa.UnobservedComponents(data, "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(1), np.array([[1e8]]))
    return jc.statespace.fit(Level(1.0, 1.0), data), peer, lambda params: params, {}


def trend():
    data = drawn(TrendWithRegressor(1.0, [0.5, 0.05]), REGRESSOR[:-STEPS]) + 2 * REGRESSOR[:-STEPS]
    peer = sm.tsa.UnobservedComponents(
        data, "lltrend", exog=REGRESSOR[:-STEPS], mle_regression=False, use_exact_diffuse=True
    )
    fit = jc.statespace.fit(TrendWithRegressor(1.0, [1.0, 1.0]), data, covariates=REGRESSOR[:-STEPS])
    return fit, peer, lambda params: params, {"covariates": REGRESSOR[-STEPS:]}


def factor():
    data = drawn(Factor(0.7, [1.0, 0.5, -0.8], [0.3, 0.5, 0.4]))
    data.iloc[30, 1] = data.iloc[50] = np.nan
    peer = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=1)
    return jc.statespace.fit(Factor(0.0, np.ones(3), np.ones(3)), data), peer, lambda params: np.roll(params, -1), {}


@pytest.fixture(scope="module", params=[level, pytest.param(trend, marks=pytest.mark.slow), factor])
def pair(request):
    fit, peer, reorder, future = request.param()
    return fit, peer.smooth(reorder(fit.params.to_numpy())), future


def table(values):
    return np.asarray(values).reshape(len(values), -1)


def test_no_start_of_statsmodels_finds_a_higher_likelihood(pair):
    fit, peer, _ = pair
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = peer.model.fit(disp=False, maxiter=500)
    assert -1e-6 < fit.log_likelihood - best.llf < 1e-2


def test_states(pair):
    fit, peer, _ = pair
    settled = slice(peer.nobs_diffuse, None)
    for kind in ("predicted", "filtered", "smoothed"):
        means = getattr(peer, f"{kind}_state").T[: len(DATES)]
        variances = np.diagonal(getattr(peer, f"{kind}_state_cov"))[: len(DATES)]
        assert fit.states(kind).index.equals(DATES)
        np.testing.assert_allclose(fit.states(kind)[settled], means[settled], rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(fit.state_errors(kind)[settled] ** 2, variances[settled], rtol=1e-5)
    assert fit.states("predicted").iloc[: peer.nobs_diffuse].isna().any(axis=1).all()


def test_predictions_and_residuals(pair):
    fit, peer, _ = pair
    settled = slice(peer.nobs_diffuse, None)
    missing = table(fit.data.isna())
    standardized = np.where(missing, np.nan, peer.standardized_forecasts_error.T)
    partly_missing = missing.any(axis=1) & ~missing.all(axis=1)  # statsmodels moves those dates' cells to the front
    standardized[partly_missing] = table(fit.residuals("standardized"))[partly_missing]
    for ours, theirs in [
        (fit.predictions(), peer.fittedvalues),
        (fit.predictions("smoothed"), peer.predict(information_set="smoothed")),
        (fit.residuals(), fit.data - peer.fittedvalues),
        (fit.residuals("standardized"), standardized),
    ]:
        assert type(ours) is type(fit.data)
        np.testing.assert_allclose(table(ours)[settled], table(theirs)[settled], rtol=1e-6, atol=1e-6)


def test_residual_tests(pair):
    fit, peer, _ = pair
    tests = fit.residual_tests(lags=6).droplevel("series").iloc[:3]
    residuals = pd.DataFrame(fit.residuals("standardized")).iloc[:, 0]
    np.testing.assert_allclose(tests.loc["normality"], stats.jarque_bera(residuals.dropna()))
    if fit.data.notna().all(axis=None):
        np.testing.assert_allclose(
            tests.loc["autocorrelation"], peer.test_serial_correlation("ljungbox", lags=6)[0, :, -1]
        )
        np.testing.assert_allclose(tests.loc["constant variance"], peer.test_heteroskedasticity("breakvar")[0])


def test_forecasts(pair):
    fit, peer, future = pair
    ours = fit.forecast(STEPS, alpha=0.1, **future)
    theirs = peer.get_forecast(STEPS, exog=future.get("covariates"))
    bounds = theirs.conf_int(alpha=0.1)
    assert ours.index.get_level_values(0).unique().equals(bounds.index)
    np.testing.assert_allclose(ours["mean"], np.ravel(theirs.predicted_mean), rtol=1e-7)
    np.testing.assert_allclose(ours["std_dev"], np.ravel(theirs.se_mean), rtol=1e-6)
    for side in ("lower", "upper"):
        np.testing.assert_allclose(ours[side], np.ravel(bounds.filter(like=side)), rtol=1e-6)


def test_regimes():
    data = drawn(SwitchingMean([[0.9, 0.1], [0.2, 0.8]], [0.0, 3.0], [1.0, 2.0]))
    fit = jc.statespace.fit(SwitchingMean([[0.8, 0.2], [0.2, 0.8]], [-1.0, 1.0], [1.0, 1.0]), data)
    model = fit.model
    params = np.r_[model.transition[:, 0], model.means, model.variances]
    peer = sm.tsa.MarkovRegression(data, 2, switching_variance=True)
    at_ours = peer.smooth(params)
    assert model.means[0] < model.means[1]  # the order of the start
    assert fit.log_likelihood == pytest.approx(at_ours.llf)
    assert fit.log_likelihood == pytest.approx(peer.fit(disp=False).llf, abs=1e-4)
    for kind in ("predicted", "filtered", "smoothed"):
        np.testing.assert_allclose(fit.states(kind), getattr(at_ours, f"{kind}_marginal_probabilities"), atol=1e-10)
        np.testing.assert_allclose(fit.predictions(kind), at_ours.predict(probabilities=kind), atol=1e-9)
    np.testing.assert_allclose(fit.residuals("smoothed"), at_ours.resid, atol=1e-9)

    # statsmodels does not forecast regimes, so its last probabilities are carried forward here.
    weights = at_ours.filtered_marginal_probabilities.iloc[-1].to_numpy()
    for _, row in fit.forecast(STEPS).iterrows():
        weights = weights @ model.transition
        assert row["mean"] == pytest.approx(weights @ model.means)
        for side, level in {"lower": 0.025, "upper": 0.975}.items():
            assert weights @ stats.norm.cdf(row[side], model.means, model.variances**0.5) == pytest.approx(level)
    below = at_ours.predicted_marginal_probabilities * stats.norm.cdf(table(data), model.means, model.variances**0.5)
    np.testing.assert_allclose(fit.residuals("standardized"), stats.norm.ppf(below.sum(axis=1)), atol=1e-8)
