"""Fits and what is read from them, against the truth, statsmodels and direct sums."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts, fit

MONTHS = pd.date_range("1990-01-31", periods=390, freq="ME")


def test_fit_recovers_the_truth_with_regimes_in_order(fitted, counts, case_1):
    truth = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(case_1)])
    assert (abs(fitted.params - truth) < 4 * fitted.std_errors).all()
    assert fitted.regimes()["mean_count"].is_monotonic_increasing
    assert fitted.log_likelihood == pytest.approx(float(fitted.model.log_likelihood(counts)))
    assert fitted.observations == 390
    assert list(fitted.contagion_test()["p_value"] < 0.05) == [False, True]


def test_one_regime_without_persistence_is_a_poisson_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2)) * [1, 50]
    exposure = rng.uniform(500, 1500, 200)
    y = rng.poisson(np.exp(1 + x @ [0.3, -0.004]) * exposure / 1000).astype(float)
    y[0] = np.nan  # only the first date rests on the start-up value, which a regression does not have
    relative = exposure / exposure.mean()
    peer = sm.Poisson(y[1:], sm.add_constant(x[1:]), exposure=relative[1:]).fit(disp=0)
    ours = fit(y, x, regimes=1, exposure=exposure, fixed={"persistence": 0, "contagion": 0}, starts=2)
    free = ours.flags == ""
    assert ours.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    np.testing.assert_allclose(ours.params[free], peer.params, rtol=1e-4)
    np.testing.assert_allclose(ours.std_errors[free], peer.bse, rtol=1e-4)

    lagged = sm.Poisson(y[2:], np.c_[np.ones(198), np.log1p(y[1:-1]), x[2:]]).fit(disp=0)
    model = SwitchingCounts(lagged.params[0], 0, lagged.params[1], 1, lagged.params[2:])
    assert model.log_likelihood_terms(y, x)[2:].sum() == pytest.approx(lagged.llf, abs=1e-9)


def test_stationary_errors_follow_the_delta_method(fitted):
    switches = ["transition[1,2]", "transition[2,1]"]
    p, q = fitted.params[switches]
    covariance = fitted.cov_params().loc[switches, switches]
    slope = np.array([-q, p]) / (p + q) ** 2
    row = fitted.regimes().loc[1]
    assert (row.stationary, row.duration) == pytest.approx((q / (p + q), 1 / p))
    assert row.stationary_error == pytest.approx(np.sqrt(slope @ covariance.to_numpy() @ slope))


def test_scores_and_pit_match_direct_sums(fitted, counts):
    law = fitted._count_law("one_step", rows=np.arange(390))
    grid = np.arange(400)
    mass = np.einsum("tc,tck->tk", law.weights, stats.poisson.pmf(grid, law.means[..., None]))
    of_outcome = mass[np.arange(390), counts.astype(int)]
    ranked = ((mass.cumsum(axis=1) - (counts.to_numpy()[:, None] <= grid)) ** 2).sum(axis=1)
    quadratic = (mass**2).sum(axis=1) - 2 * of_outcome
    np.testing.assert_allclose(fitted.scores(), np.c_[-np.log(of_outcome), quadratic, ranked], atol=1e-8)
    assert fitted.pit().mean() == pytest.approx(1)
    assert abs(fitted.pit() - 1).max() < 4 * np.sqrt(9 / 390)
    np.testing.assert_allclose(fitted.autocorrelations(5)["counts"], sm.tsa.acf(counts, nlags=5)[1:])


def test_forecast_starts_from_the_exact_one_step_law(fitted, counts):
    forecast = fitted.forecast(60, paths=40_000)
    exact = fitted.model.filter(np.r_[counts, np.nan])
    assert forecast.index[0] == pd.Timestamp("2022-07-31")
    assert forecast["plug_in"].iloc[0] == pytest.approx(float(exact.intensity[-1]))
    assert forecast["mean"].iloc[0] == pytest.approx(float(exact.intensity[-1]), abs=4 * counts.std() / 200)
    assert forecast["regime 1"].iloc[-1] == pytest.approx(fitted.regimes().loc[1, "stationary"], abs=0.01)


@pytest.mark.slow
def test_everything_at_once_with_parts_that_add_up():
    rng = np.random.default_rng(4)
    x = pd.DataFrame({"slump": rng.normal(size=400)}, pd.date_range("1990-01-01", periods=400, freq="MS"))
    truth = SwitchingCounts([0, 1.2], [0.2, 0.2], [0, 0.3], [[0.95, 0.05], [0.1, 0.9]], [0.2, 0.2], [8, 8])
    y = pd.Series(truth.simulate(jax.random.key(2), 390, x[:390]).counts, MONTHS).drop(MONTHS[[5, 99]])
    with pytest.warns(jc.DataWarning, match="skip 2 months"):
        result = fit(
            y,
            x,
            distribution="negative-binomial",
            shared=["effects", "dispersion"],
            fixed={"contagion[1]": 0},
            starts=12,
        )
    assert (result.free_parameters, result.observations, result.params["contagion[1]"]) == (9, 388, 0)
    assert abs(result.params["effects[2,1]"] - 0.2) < 4 * result.std_errors["effects[2,1]"]
    np.testing.assert_allclose(result.effects(), result.params["effects[1,1]"])
    described = result._describe()
    signal = (described.smoothed_pairs * np.log(described.pair_means)).sum(axis=(1, 2))[:390]
    np.testing.assert_allclose(result.decomposition().sum(axis=1), signal, atol=1e-10)
    with pytest.warns(jc.DataWarning, match="last known value from 2023-05-31"):
        assert result.forecast(12, x, paths=100).notna().all().all()


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (np.zeros(100), "all zero"),
        (np.arange(12), "too short"),
        (np.r_[np.ones(99), -1], "negative on 99"),
        (np.r_[1.5, np.ones(99)], "fractional on 0"),
        (np.r_[np.inf, np.ones(99)], "above the limit"),
        (np.full(100, np.nan), "too short"),
    ],
)
def test_unusable_counts_are_refused_by_cause(series, cause):
    with pytest.raises(jc.InputError, match=cause):
        fit(series)


def test_collinear_and_incomplete_covariates_are_named(counts):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(390, 2)), MONTHS, ["a", "b"])
    with pytest.raises(jc.InputError, match="c is collinear with a, b"):
        fit(counts, x.assign(c=1 + x.a - 2 * x.b))
    with pytest.raises(jc.InputError, match="c is constant"):
        fit(counts, x.assign(c=3.0))
    with pytest.raises(jc.InputError, match=r"a \(covariates\) has no value for 2022-06-30"):
        fit(counts, x[:-1])


@pytest.mark.parametrize(
    ("where", "value", "cause"),
    [(200, 5000, "extreme"), (slice(100, 250), 3, "constant at 3"), (slice(None), 2, "constant")],
)
def test_odd_series_give_a_finite_flagged_result(where, value, cause):
    series = np.random.default_rng(5).poisson(2.0, 390).astype(float)
    series[where] = value
    result = fit(series, starts=16)
    assert np.isfinite([result.log_likelihood, *result.params]).all()
    assert cause in " ".join(result.warnings)
    assert (result.std_errors.isna() == (result.flags != "")).all()


@pytest.mark.slow
def test_comparison_and_bootstrap_find_the_second_regime(counts, fitted):
    table = jc.defaults.compare_regimes(counts, regimes=[1, 2], starts=16)
    assert table.loc[2, "aic"] == pytest.approx(fitted.aic)
    assert list(table["parameters"]) == [3, 8]
    test = jc.defaults.bootstrap_regimes(counts, replicates=19, starts=4)
    assert test.statistic == pytest.approx(2 * table["log_likelihood"].diff()[2], abs=1e-4)
    assert test.p_value == 0.05
    assert 0 < np.median(test.simulated) < 20


@pytest.mark.slow
def test_posterior_agrees_with_the_fit(counts, fitted):
    posterior = jc.defaults.sample(counts, chains=2, draws=300, warmup=300)
    assert (abs(posterior.params - fitted.params) < fitted.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, fitted.std_errors, rtol=0.35)


@pytest.mark.slow
def test_study_errors_match_the_spread_of_the_estimates():
    study = jc.defaults.study(case=1, length=1000, replicates=200)
    table = study.table()
    assert study.failed == 0
    assert (abs(table["bias"]) < 0.5 * table["std_dev"]).all()
    np.testing.assert_allclose(table["mean_error"], table["std_dev"], rtol=4 / np.sqrt(2 * 200))
