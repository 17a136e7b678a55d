import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from own_models import CorrelatedNoise, Level, NoisyAutoregression, SharedRegime
from scipy import stats

import jaxcredit as jc
from jaxcredit.statespace import backtest

DATES = pd.period_range("2000-01", periods=240, freq="M")
DATA = pd.Series(Level(1.0, 0.1).simulate(jax.random.key(0), 240).observations, DATES, name="rate")
OPTIONS = {"holdout_from": "2010", "horizon": 6, "refit_every": 40}


@pytest.fixture(scope="module")
def result():
    return backtest(Level(1.0, 1.0), DATA, **OPTIONS)


def test_each_forecast_is_that_of_a_fit_to_the_dates_before_its_stretch(result):
    assert (result.fits, result.at_horizon.steps, len(result.at_horizon.outcomes)) == (3, 6, 115)
    for stretch, origin in [(120, 120), (120, 159), (200, 230)]:
        params = jc.statespace.fit(Level(1.0, 1.0), DATA.where(np.arange(240) < stretch)).params
        peer = sm.tsa.UnobservedComponents(DATA[:origin], "llevel").filter(params.to_numpy()).get_forecast(6)
        for each in (result, result.at_horizon):
            date = DATES[origin + each.steps - 1]
            law = stats.norm(peer.predicted_mean[date], peer.se_mean[date])
            assert each.log_scores.loc[date, "Level"] == pytest.approx(law.logpdf(DATA[date]), abs=1e-3)
            assert each.quantiles.loc[date, ("rate", 0.99)] == pytest.approx(law.ppf(0.99), abs=1e-3)
            assert each.pit().loc[date, "rate"] == pytest.approx(law.cdf(DATA[date]), abs=1e-3)


def assert_same_forecasts(first, second, through):
    for before, after in [(first, second), (first.at_horizon, second.at_horizon)]:
        last = through + before.steps  # the last forecast that is made from unchanged dates
        for name in before.log_scores:
            pd.testing.assert_frame_equal(before.quantiles_of(name).loc[:last], after.quantiles_of(name).loc[:last])
            assert not before.quantiles_of(name).equals(after.quantiles_of(name))
            pd.testing.assert_frame_equal(before.pit(name).loc[:through], after.pit(name).loc[:through])
        pd.testing.assert_frame_equal(before.log_scores.loc[:through], after.log_scores.loc[:through])


@pytest.mark.parametrize("changed_from", [160, 171])
def test_later_data_change_no_earlier_forecast(result, changed_from):
    changed = DATA.copy()
    changed.iloc[changed_from:] += np.random.default_rng(0).normal(5, 3, 240 - changed_from)
    assert_same_forecasts(result, backtest(Level(1.0, 1.0), changed, **OPTIONS), DATES[changed_from - 1])


def test_the_true_model_beats_the_walk_and_both_are_calibrated(result):
    assert result.table().loc["Level", "gap"] > 0.1
    assert "the Level beat the random walk" in result.summary()
    for each in (result, result.at_horizon):
        assert each.table()["coverage_90"].between(0.8, 0.98).all()


@pytest.mark.slow
def test_the_walk_all_but_ties_with_the_truth_on_a_random_walk_at_any_horizon():
    data = np.random.default_rng(0).normal(size=3000).cumsum()
    result = backtest(Level(1.0, 1.0), data, holdout_from=1500, horizon=10)
    for each in (result, result.at_horizon):
        assert abs(each.table().loc["Level", "gap"]) < 0.03
        assert each.table()["coverage_90"].between(0.86, 0.94).all()


@pytest.mark.slow
def test_the_verdict_is_against_the_best_of_the_users_rivals():
    rivals = {"twin": Level(2.0, 2.0), "autoregression": NoisyAutoregression(0.5, 1.0)}
    result = backtest(Level(1.0, 1.0), DATA - DATA.iloc[0], holdout_from="2010", rivals=rivals)
    assert result.log_scores.columns.tolist() == ["Level", "autoregression", "twin"]
    assert result.table().loc["Level", "gap"] == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_columns_that_are_numbers_are_not_taken_for_maturities():
    truth = CorrelatedNoise(0.2, [[1.0, 0.6], [0.6, 1.0]])
    data = pd.DataFrame(truth.simulate(jax.random.key(0), 200).observations, columns=[1.0, 5.0])
    data.iloc[120::10, 1] += 8
    result = backtest(truth, data, holdout_from=100)
    assert any("upper 1% tail of 5.0 was breached" in text for text in result.warnings)
    assert result.outcomes.columns.tolist() == ["1.0", "5.0"]
    assert result.table(5.0).loc["CorrelatedNoise", "pinball"] != result.table().loc["CorrelatedNoise", "pinball"]
    fit = jc.statespace.fit(truth, data.where(data.index.to_series() < 100))
    np.testing.assert_allclose(result.log_scores.iloc[:, 0], fit.model.log_likelihood_terms(data)[100:], atol=1e-4)


@pytest.mark.slow
def test_counts_meet_a_rival_with_probabilities():
    truth = SharedRegime([[0.9, 0.1], [0.2, 0.8]], [-2.5, -1.8], 0.5)
    firms = np.tile([400.0, 150.0], (600, 1))
    counts = np.array(truth.simulate(jax.random.key(0), 600, firms).observations)
    options = {"holdout_from": 200, "horizon": 3, "covariates": firms}
    result = backtest(truth, counts, **options)
    assert (result.log_scores < 0).all(axis=None)
    assert result.table().loc["SharedRegime", "gap"] > 0
    assert stats.kstest(result.pit().iloc[:, 0], "uniform").pvalue > 0.01
    assert result.at_horizon.table()["coverage_90"].between(0.84, 0.96).all()
    assert "took the covariates" in result.warnings[0]
    counts[400:] += 3
    assert_same_forecasts(result, backtest(truth, counts, **options), 399)


def test_too_short_a_holdout_is_refused():
    with pytest.raises(jc.InputError, match="horizon of 8 leaves 5 dates"):
        backtest(Level(1.0, 1.0), DATA, holdout_from="2019", horizon=8)
