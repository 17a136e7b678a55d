"""The tests for regimes and contagion, the pooled forecast, its flags, and its backtest."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts, assess, backtest, fit
from jaxcredit.defaults._analyses import verdicts
from jaxcredit.defaults._analyses.overdispersed import OverdispersedFits
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.future import arrays_with_future
from jaxcredit.defaults._results import assessment
from jaxcredit.defaults._results.count_paths import PathSimulator
from jaxcredit.defaults._results.reliability import exploding_mean
from jaxcredit.defaults._results.stress_test import scenario_total

MONTHS = pd.date_range("1990-01-01", periods=390, freq="MS")
SPREAD = pd.DataFrame({"spread": np.sin(np.arange(390) / 10)}, MONTHS)


def noise(seed):
    return pd.Series(np.random.default_rng(seed).negative_binomial(2, 0.4, 390), MONTHS)


@pytest.mark.slow
def test_independent_overdispersed_counts_are_called_that():
    summary = jc.report.Report(fit(noise(0))).summary()
    assert (summary["contagion_found"], summary["regimes_found"], summary["overdispersed"]) == (False, False, True)
    assert summary["rival"]["is_better"]
    assert "No contagion is found" in " ".join(summary["findings"])
    assert summary["recommended_forecast"][0]["mean"] == pytest.approx(3, abs=0.6)


def test_the_pool_draws_on_each_candidate_by_its_weight(monkeypatch):
    def at_the_estimates(model, fixed, data, *, uncertainty, seed):
        return PathSimulator(model, fixed, data, uncertainty=False, seed=seed)

    monkeypatch.setattr(assessment, "PathSimulator", at_the_estimates)
    assessed = assess(fit(noise(0)))
    always_50 = SwitchingCounts([np.log(50)] * 2, [0, 0], [0, 0], [[0.9, 0.1], [0.1, 0.9]])
    candidates = assessed.candidates[:2].assign(weight=[0.1, 0.9])
    pooled = dataclasses.replace(assessed, candidates=candidates, _models=(always_50, assessed.rival.model)).forecast(1)
    assert pooled["mean"].item() == pytest.approx(0.1 * 50 + 0.9 * assessed.rival.forecast(1)["mean"].item())


@pytest.fixture(scope="module")
def two_regimes(case_1):
    return fit(pd.Series(case_1.simulate(jax.random.key(0), 390).counts, MONTHS))


def test_true_regimes_and_contagion_are_found(two_regimes):
    assessed = assess(two_regimes)
    assert (assessed.contagion_found, assessed.regimes_found, assessed.rival_is_better) == (True, True, False)


@pytest.mark.slow
def test_the_verdicts_hold_their_level(case_1):
    """At a true rate of 5%, each bound holds with probability 99%. At 15% it would with 10%, and at 18% with 2%."""
    contagion_claims = 0
    regime_claims = 0
    for seed in range(1, 101):
        fits = OverdispersedFits(prepare(noise(seed), None, None), like=case_1, seed=seed)
        contagion_claims += verdicts.contagion_p_value(fits) < 0.05
        regime_claims += verdicts.regimes_p_value(fits, alpha=0.05) < 0.05
    assert contagion_claims <= 10
    assert regime_claims <= 10


def test_scenarios_and_their_mix_have_the_exact_poisson_law(regression, spread_path):
    scenarios = {"calm": spread_path(-0.5), "bad": spread_path(1.0)}
    table = regression.stress(scenarios, {"calm": 0.8, "bad": 0.2}, uncertainty=False).table()
    means = 12 * np.exp(regression.params["intercept"] + regression.params["effects"] * np.array([-0.5, 1.0]))
    np.testing.assert_allclose(table["mean"], [*means, means @ [0.8, 0.2]])

    totals = np.arange(200)
    masses = stats.poisson.pmf(totals[:, None], means) @ [0.8, 0.2]
    quantiles = pd.Series(np.searchsorted(masses.cumsum(), [0.05, 0.5, 0.99, 0.999]), ["5%", "50%", "99%", "99.9%"])
    np.testing.assert_allclose(table.loc["mix", quantiles.index].astype(float), quantiles, atol=1)
    shortfall = quantiles["99%"] + masses @ np.maximum(totals - quantiles["99%"], 0) / 0.01
    assert table.loc["mix", "shortfall 99%"] == pytest.approx(shortfall, abs=0.5)
    assert not table["flag"].any()


def test_the_uncertainty_of_the_parameters_is_that_of_their_covariance(regression, spread_path):
    path = spread_path(1.0)
    arrays = arrays_with_future(regression._data, path.index, path, None, "log")
    simulated = regression._simulator(uncertainty=True, seed=0).simulate(arrays, steps=12, paths=10_000)
    variance = regression.cov_params().loc[["intercept", "effects"], ["intercept", "effects"]].sum().sum()
    assert np.log(simulated.intensity[:, 0]).std() == pytest.approx(np.sqrt(variance), rel=4 / np.sqrt(2 * 150))


def test_a_scenario_beyond_the_sample_is_flagged_and_gives_its_quantiles(regression, spread_path):
    with pytest.warns(jc.IdentificationWarning, match="spread outside what the sample has seen"):
        stress = regression.stress({"extreme": spread_path(4.0), "calm": spread_path(0.0)}, uncertainty=False)
    assert [bool(flag) for flag in stress.table()["flag"]] == [True, False, True]
    assert f"flagged, with a median of {stress.totals.loc['extreme', '50%']:,.0f}" in scenario_total(stress, "extreme")
    with pytest.raises(jc.InputError, match="lengths differ"):
        regression.stress({"a": spread_path(0.0), "b": spread_path(0.0)[:5]})


def test_a_mean_that_a_few_paths_drive_is_flagged():
    paths = np.ones((1000, 3))
    assert not exploding_mean(paths)
    paths[:3] = 500
    assert exploding_mean(paths)


def test_a_forecast_can_start_from_a_chosen_regime(two_regimes):
    next_in_regime_2 = [two_regimes.forecast(regime=regime)["regime 2"].iloc[0] for regime in (1, 2)]
    np.testing.assert_allclose(next_in_regime_2, two_regimes.model.transition[:, 1], atol=4 * np.sqrt(0.1 / 10_000))


def test_a_file_of_scenarios_continues_the_history_before_it_is_transformed(tmp_path):
    pd.Series(np.arange(390.0), MONTHS.rename("date"), name="U").to_csv(tmp_path / "macro.csv")
    (tmp_path / "paths.csv").write_text(
        "Scenario,Weight,Date,U\nbase,0.7,2022-07,390\nbase,0.7,2022-08,391\nbad,0.3,2022-07,400\nbad,0.3,2022-08,410"
    )
    read = jc.io.read_scenarios(
        tmp_path / "paths.csv", noise(0), use=["U:diff", "U:lag1"], history=tmp_path / "macro.csv"
    )
    assert read.loc["bad"].to_dict("list") == {"weight": [0.3, 0.3], "U:diff": [22, 31], "U:lag1": [389, 400]}


@pytest.mark.slow
def test_a_backtest_uses_no_later_count_and_is_calibrated():
    counts = noise(3)
    options = {"holdout_from": "2006", "refit_every": 100, "horizon": 3, "starts": 8}
    first = backtest(counts, **options)
    second = backtest(counts.where(counts.index < "2016", 9), **options)
    pd.testing.assert_frame_equal(first.quantiles[:"2016-01"], second.quantiles[:"2016-01"])
    pd.testing.assert_frame_equal(first.at_horizon.quantiles[:"2016-03"], second.at_horizon.quantiles[:"2016-03"])
    for result in (first, first.at_horizon):
        assert stats.kstest(result.pit()["defaults"], "uniform").pvalue > 1e-3
        true_score = stats.nbinom.logpmf(result.outcomes, 2, 0.4).mean()
        assert result.log_scores[result.rival].mean() == pytest.approx(true_score, abs=0.04)
    assert (abs(first.quantiles["defaults", 0.9].median() - stats.nbinom.ppf(0.9, 2, 0.4)) <= 1).all()


@pytest.mark.slow
def test_the_model_and_the_covariates_are_chosen():
    rng = np.random.default_rng(4)
    mean = np.exp(1 + 0.7 * SPREAD["spread"])
    counts = pd.Series(rng.negative_binomial(3, 3 / (3 + mean)), MONTHS)
    options = {"regimes": 1, "distribution": "negative-binomial", "fixed": {"persistence": 0}}
    # A random column sometimes earns its place. This one is uncorrelated with the errors, and has no lags to try.
    known = np.c_[np.ones(390), SPREAD, (counts - mean) / (1 + mean / 3)]
    draws = rng.normal(size=390)
    useless = draws - known @ np.linalg.lstsq(known, draws)[0]
    steps = jc.defaults.select_covariates(counts, SPREAD.assign(noise=useless), **options)
    assert steps["covariate"].tolist() == ["", "spread"]
    assert steps["contagion_p_value"].iloc[1] == assess(fit(counts, SPREAD, **options)).contagion_p_value > 0.05
    chosen = fit(noise(5), regimes="auto", distribution="auto", starts=8).model
    assert (chosen.regimes, chosen.dispersion is None) == (1, False)


@pytest.mark.slow
def test_one_rating_gets_a_default_probability_and_a_tail(command, data):
    options = ["--where", "rating=B", "--exposure", "firms", "--distribution", "binomial", "--horizon", 1, "--json"]
    (ahead,) = command("defaults", data / "defaults/sp-ratings-annual.csv", *options).summary["recommended_forecast"]
    assert 0.03 < ahead["default_probability"] < 0.09
    assert ahead["99.9%"] > stats.binom.ppf(0.999, ahead["firms"], ahead["default_probability"])
