"""The plots and the reports of a user's model."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from own_models import Factor, SharedRegime
from saved.make_fixtures import AWKWARD, OWN_MODELS

import jaxcredit as jc
from jaxcredit.filters import RegimeSwitching
from jaxcredit.inference import Simplex, parameter
from jaxcredit.report import Report
from jaxcredit.statespace import backtest, fit, forward_search, sample

KEY = jax.random.key(0)
MONTHS = pd.period_range("2010-01", periods=60, freq="M")
DATA = pd.Series(np.random.default_rng(0).normal(100, 1, 60), MONTHS, name="y")


def saved(kind):
    return jc.load(Path(__file__).parents[1] / f"saved/format-3/statespace.{kind}.npz", models=OWN_MODELS)


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label().startswith(label))
    return found


def band_ends(axes):
    heights = np.concatenate([path.vertices[:, 1] for path in axes.collections[0].get_paths()])
    return heights.min(), heights.max()


@pytest.fixture(scope="module")
def level():
    """A saved fit on other data, which spares the compiling of a new one."""
    return dataclasses.replace(saved("StateSpaceFit"), data=DATA, subset=np.ones(60, bool), fitted_through=MONTHS[-1])


def test_the_states_are_drawn_with_two_standard_errors(level):
    (axes,) = jc.report.plot_states(level, shade=[("2011-01", "2011-06")]).axes
    mean = level.states().iloc[:, 0]
    errors = level.state_errors().iloc[:, 0]
    np.testing.assert_allclose(line(axes, "smoothed").get_ydata(), mean)
    np.testing.assert_allclose(band_ends(axes), [(mean - 2 * errors).min(), (mean + 2 * errors).max()])


def test_a_vague_start_does_not_flatten_the_plots(level):
    for figure in (jc.report.plot_states(level, "predicted"), jc.report.plot_forecast(level)):
        bottom, top = figure.axes[0].get_ylim()
        assert 80 < bottom < DATA.mean() < top < 130


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        pd.RangeIndex(1950, 2010, name="year"),
        pd.Index(np.arange(60) / 4),
        pd.Index([f"step {number}" for number in range(60)]),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(60) ** 2, "D"),
    ],
    ids=["months", "years", "floats", "text", "irregular"],
)
def test_the_forecast_is_drawn_after_the_data(level, index):
    relabelled = dataclasses.replace(level, data=DATA.set_axis(index))
    forecast = relabelled.forecast(alpha=0.2)
    (axes,) = jc.report.plot_forecast(relabelled, forecast).axes
    assert line(axes, "forecast").get_xdata()[0] > line(axes, "data").get_xdata()[-1]
    np.testing.assert_allclose(band_ends(axes), [forecast["lower"].min(), forecast["upper"].max()])
    assert "95%" not in Report(relabelled, forecast=forecast).findings[1]


def test_another_fits_forecast_is_refused(level):
    for wrong in (level.forecast().iloc[1:], level.forecast()[["mean"]], level.states()):
        with pytest.raises(jc.InputError, match="this fit's forecast"):
            Report(level, forecast=wrong)
    with pytest.raises(jc.InputError, match=r"jc\.statespace\.fit"):
        jc.report.plot_states(DATA)


def test_a_report_leads_with_the_last_state_and_the_forecast(level):
    report = Report(level)
    state, forecast, *_ = report.findings
    assert f"2014-12-01, state 1 is {level.states().iloc[-1, 0]:.4g}" in state
    assert f"2015-01-01 is {level.forecast()['mean'].iloc[0]:.4g}" in forecast
    assert f"against {DATA.iloc[-1]:.4g}" in forecast
    assert report.summary()["influence"]["dates"]


def test_a_residual_test_fails_only_beyond_its_share_of_the_level(level, monkeypatch):
    tests = level.residual_tests().assign(p_value=[0.03, 0.01, 0.5])
    monkeypatch.setattr(type(level), "residual_tests", lambda _: tests)
    report = Report(level)
    assert [test["fails"] for test in report.summary()["residual_tests"]] == [False, True, False]
    assert "fail 1 of 3 tests" in report.findings[2]
    assert "not normal in y" in report.findings[2]


def test_a_search_names_and_marks_its_outliers(tmp_path):
    search = saved("ForwardSearch")
    planted = search.fit.data.index[24:26]
    assert search.outliers.equals(planted)
    marks = line(jc.report.plot_forecast(search).axes[0], "outliers")
    np.testing.assert_array_equal(marks.get_ydata(), search.fit.data[planted])
    panel = jc.report.plot_estimates(search).axes[0]  # a noise of spreads would be in basis points
    assert (panel.get_title("left"), panel.lines[0].get_ydata()[-1]) == ("noise", search.estimates["noise"].iloc[-1])
    assert len(jc.report.plot_redrawn_envelopes(search).axes) == 2

    jc.report.write(search, tmp_path)
    outliers = pd.read_csv(tmp_path / "outliers.csv")
    spread = np.sqrt(search.fit.state_errors().loc[planted].iloc[:, 0] ** 2 + search.params["noise"])
    np.testing.assert_allclose(outliers["difference"], 10, atol=3)
    np.testing.assert_allclose(outliers["std_devs"], outliers["difference"] / spread.to_numpy())
    assert "<script" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert jc.load(tmp_path / "fit.npz", models=OWN_MODELS).outliers.equals(planted)


def test_a_study_says_which_intervals_fall_short():
    study = saved("Study")
    errors = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=study.truth.index)
    study = dataclasses.replace(
        study,
        estimates=study.truth + errors * [1, 1.5],
        reported_errors=errors * 0 + 1,
        outcomes=pd.DataFrame({"converged": True, "on_bound": False}, errors.index),
    )
    report = Report(study)
    assert "more than chance for drift" in report.findings[1]
    assert "noise" not in report.findings[1]
    assert report.summary()["coverage"] == study.table()["coverage"].to_dict()


class OnlyDensity(jc.statespace.Model):
    transition: jax.Array = parameter(Simplex())
    means: jax.Array = parameter()

    state_names = ("calm", "stressed")

    def system(self):
        return RegimeSwitching(self.transition, lambda y: -((y - self.means) ** 2) / 2)


@pytest.mark.slow
def test_a_system_with_only_a_density_says_what_to_add(tmp_path):
    data = np.random.default_rng(0).normal(size=60) + 8 * (np.arange(60) >= 45)
    model = OnlyDensity([[0.9, 0.1], [0.1, 0.9]], [0.0, 5.0])
    report = Report(fit(model, data, starts=1))
    report.write(tmp_path)
    assert "regime is stressed" in report.findings[0]
    assert "since row 45" in report.findings[0]
    assert "observation=" in report.findings[1]
    means = pd.read_csv(tmp_path / "regime-means.csv").iloc[0]
    np.testing.assert_allclose([means["calm"], means["stressed"]], [data[:45].mean(), data[45:].mean()], atol=1e-3)


@pytest.mark.slow
def test_a_dozen_series_with_awkward_names_and_one_bad_value(tmp_path):
    names = [*AWKWARD, "_hidden", "long " * 40, "date", "mean", 7, 2.5, "series", "{0}", "日本"]
    model = Factor(0.7, np.ones(12), np.full(12, 0.01))
    data = pd.DataFrame(np.array(model.simulate(KEY, 60).observations), MONTHS, names)
    data.iloc[-1, 1] -= 1.5  # far beyond its noise, but no larger than the factor's own shocks
    data.iloc[10:14, 3] = np.nan
    search = forward_search(model, data, fixed=["loadings", "noise"], starts=1, replicates=20)
    jc.report.write(search, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    worst = summary["furthest_out"][-1]
    assert (worst["date"], worst["series"], worst["judged_by"]) == ("2014-12-01", AWKWARD[1], "the other series")
    assert worst["difference"] == pytest.approx(-1.5, abs=0.4)
    assert any("too early to tell" in finding for finding in summary["findings"])
    assert len(jc.report.plot_forecast(search).axes) == 12
    assert len(jc.report.plot_estimates(search).axes) == 1
    assert "<script" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    for table in tmp_path.glob("*.csv"):
        cells = pd.read_csv(table, dtype=str, header=None, keep_default_na=False).stack()
        assert not cells.str.match(r"[=+@]").any()


@pytest.mark.slow
def test_counts_with_covariates_show_a_given_forecast_and_the_series_that_broke_its_tails(tmp_path):
    model = SharedRegime([[0.8, 0.2], [0.3, 0.7]], [-2.5, -2.0], 0.4)
    firms = np.full((60, 2), 500.0)
    counts = pd.DataFrame(np.array(model.simulate(KEY, 60, firms).observations), MONTHS, ["BBB", "BB"])
    counts.iloc[-6:, 1] += 60
    result = backtest(model, counts, covariates=firms, holdout_from="2013-01", horizon=2, starts=1)
    fitted = fit(model, counts, covariates=firms, starts=1)
    assert "covariates=" in Report(fitted).findings[1]
    assert len(jc.report.plot_forecast(fitted).axes[0].collections) == 0

    forecast = fitted.forecast(1, covariates=firms[:1])
    report = Report(fitted, forecast=forecast, beside=[result])
    report.write(tmp_path)
    assert [series["mean"] for series in report.summary()["forecast"]["series"]] == forecast["mean"].tolist()
    assert "one date ahead" in report.findings[-2]
    assert "most often by BB:" in report.findings[-2]
    by_series = pd.read_csv(tmp_path / "backtest-series-horizon.csv", index_col=0)
    assert by_series.loc["BB", "pinball"] == pytest.approx(result.at_horizon.table("BB")["pinball"].iloc[0])
    assert jc.report.plot_pit(result, "BB").axes[0].get_title("left") == "SharedRegime, BB"


@pytest.mark.slow
def test_a_posterior_shows_its_states_with_a_band(level):
    posterior = sample(level.model, DATA, fixed=["drift"], chains=2, draws=100, warmup=100)
    (last,) = Report(posterior).summary()["last_state"]["states"]
    assert last["lower"] < level.states().iloc[-1, 0] < last["upper"]
    assert last["upper"] - last["lower"] == pytest.approx(4 * level.state_errors().iloc[-1, 0], rel=0.3)
    assert len(jc.report.plot_states(posterior).axes[0].collections) == 1


@pytest.mark.slow
def test_a_particle_fit_has_a_whole_report(tmp_path):
    jc.report.write(saved("ParticleStateSpaceFit"), tmp_path)
    assert {"states.csv", "forecast.csv", "residual-tests.csv"} <= {path.name for path in tmp_path.iterdir()}
