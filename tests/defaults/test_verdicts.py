import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts, assess, backtest, fit
from jaxcredit.defaults._results import assessment
from jaxcredit.defaults._results.outlook import Forecaster

MONTHS = pd.date_range("1990-01-01", periods=390, freq="MS")
CASE_1 = SwitchingCounts([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]])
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


def test_the_pool_draws_on_each_candidate_by_its_weight():
    found = assess(fit(noise(0)))
    steady = SwitchingCounts([np.log(50)] * 2, [0, 0], [0, 0], [[0.9, 0.1], [0.1, 0.9]])
    members = found.candidates[:2].assign(weight=[0.1, 0.9])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            assessment, "Forecaster", lambda model, held, data, _, seed: Forecaster(model, held, data, False, seed)
        )
        pooled = dataclasses.replace(found, candidates=members, _models=(steady, found.rival.model)).forecast(1)
    assert pooled["mean"].item() == pytest.approx(5 + 0.9 * found.rival.forecast(1)["mean"].item())


def test_true_regimes_and_contagion_are_found():
    found = assess(fit(pd.Series(CASE_1.simulate(jax.random.key(0), 390).counts, MONTHS)))
    assert (found.contagion_found, found.regimes_found, found.rival_is_better) == (True, True, False)


@pytest.mark.slow
def test_the_verdicts_hold_their_level():
    found = [assess(fit(noise(seed), starts=2), seed=seed) for seed in range(1, 41)]
    for claims in (sum(each.contagion_found for each in found), sum(each.regimes_found for each in found)):
        assert stats.binomtest(claims, 40, 0.05, alternative="greater").pvalue > 0.01


@pytest.fixture(scope="module")
def regression():
    counts = pd.Series(np.random.default_rng(0).poisson(np.exp(1 + 0.5 * SPREAD["spread"])), MONTHS)
    return fit(counts, SPREAD, regimes=1, fixed={"persistence": 0, "contagion": 0}, starts=2)


def path(value):
    return pd.DataFrame({"spread": value}, pd.date_range("2022-07-01", periods=12, freq="MS"))


def test_scenarios_and_their_mix_have_the_exact_poisson_law(regression):
    stress = regression.stress({"calm": path(-0.5), "bad": path(1.0)}, {"calm": 0.8, "bad": 0.2}, uncertainty=False)
    means = 12 * np.exp(regression.params["intercept"] + regression.params["effects"] * np.array([-0.5, 1.0]))
    masses, table = stats.poisson.pmf(np.arange(200)[:, None], means) @ [0.8, 0.2], stress.table()
    np.testing.assert_allclose(table["mean"], [*means, means @ [0.8, 0.2]])
    edges = np.searchsorted(masses.cumsum(), [0.05, 0.5, 0.99, 0.999])
    np.testing.assert_allclose(table.loc["mix", ["5%", "50%", "99%", "99.9%"]].astype(float), edges, atol=1)
    assert table.loc["mix", "shortfall 99%"] == pytest.approx(
        edges[2] + masses @ np.maximum(np.arange(200) - edges[2], 0) / 0.01, abs=0.5
    )
    assert not table["flag"].any()
    assert jc.report.plot_scenarios(stress).axes


def test_the_uncertainty_of_the_parameters_is_that_of_their_covariance(regression):
    ahead = jc.defaults._data.future.extended(regression._data, path(1.0).index, path(1.0), None, "log")
    logs = np.log(regression._forecaster(True, 0).simulate(ahead, 12, 10_000).intensity[:, 0])
    variance = regression.cov_params().loc[["intercept", "effects"], ["intercept", "effects"]].sum().sum()
    assert logs.std() == pytest.approx(np.sqrt(variance), rel=4 / np.sqrt(2 * 150))


def test_a_scenario_beyond_the_sample_is_flagged_and_gives_its_quantiles(regression):
    with pytest.warns(jc.IdentificationWarning, match="spread outside what the sample has seen"):
        stress = regression.stress({"wild": path(4.0), "calm": path(0.0)}, uncertainty=False)
    assert [bool(flag) for flag in stress.table()["flag"]] == [True, False, True]
    assert f"flagged, with a median of {stress.totals.loc['wild', '50%']:,.0f}" in stress._finding("wild")
    with pytest.raises(jc.InputError, match="lengths differ"):
        regression.stress({"a": path(0.0), "b": path(0.0)[:5]})


def test_a_mean_that_a_few_paths_drive_is_flagged():
    paths = np.ones((1000, 3))
    assert not jc.defaults._results.outlook._exploding(paths)
    paths[:3] = 500
    assert jc.defaults._results.outlook._exploding(paths)


def test_a_forecast_can_start_from_a_chosen_regime():
    found = fit(pd.Series(CASE_1.simulate(jax.random.key(0), 390).counts, MONTHS))
    first = [found.forecast(regime=regime)["regime 2"].iloc[0] for regime in (1, 2)]
    np.testing.assert_allclose(first, found.model.transition[:, 1], atol=4 * np.sqrt(0.1 / 10_000))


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
    first, second = (
        backtest(each, holdout_from="2006", refit_every=100, horizon=3, starts=8)
        for each in (counts, counts.where(counts.index < "2016", 9))
    )
    pd.testing.assert_frame_equal(first.quantiles[:"2016-01"], second.quantiles[:"2016-01"])
    pd.testing.assert_frame_equal(first.at_horizon.quantiles[:"2016-03"], second.at_horizon.quantiles[:"2016-03"])
    for each in (first, first.at_horizon):
        assert stats.kstest(each.pit()["defaults"], "uniform").pvalue > 1e-3
        assert each.log_scores[each.rival].mean() == pytest.approx(
            stats.nbinom.logpmf(each.outcomes, 2, 0.4).mean(), abs=0.04
        )
    assert (abs(first.quantiles["defaults", 0.9].median() - stats.nbinom.ppf(0.9, 2, 0.4)) <= 1).all()


@pytest.mark.slow
def test_the_model_and_the_covariates_are_chosen():
    rng = np.random.default_rng(4)
    counts = pd.Series(rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.7 * SPREAD["spread"]))), MONTHS)
    options = {"regimes": 1, "distribution": "negative-binomial", "fixed": {"persistence": 0}}
    # A random column sometimes earns its place. This one is uncorrelated with the errors, and has no lags to try.
    known = np.c_[np.ones(390), SPREAD, (counts - (mean := np.exp(1 + 0.7 * SPREAD["spread"]))) / (1 + mean / 3)]
    useless = (draws := rng.normal(size=390)) - known @ np.linalg.lstsq(known, draws)[0]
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
