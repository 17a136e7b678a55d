import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcredit as jc
from jaxcredit.cds import TimeChangedCIR, particle_filter, quadrature_filter
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._kernels.sampling import chain_runs

VALUES = [0.004, 0.5, -0.4, 0.3, 8.0, 0.06]
TRUTH = TimeChangedCIR(*VALUES)
PLAIN = TimeChangedCIR(*VALUES[:4], np.inf, 0.06)
DATES = pd.bdate_range("2010-01-04", periods=250)


def simulated(model, start, seed=0):
    draw = model.simulate(jax.random.key(seed), 250, [1, 3, 5, 10], start=start, dates=DATES)
    spreads = pd.DataFrame(np.array(draw.spreads), DATES, ["1Y", "3Y", "5Y", "10Y"])
    return spreads.mask(np.random.default_rng(seed).random(spreads.shape) < 0.1), np.asarray(draw.intensity)


@pytest.fixture(scope="module")
def series():
    return simulated(TRUTH, 0.06)


@pytest.fixture(scope="module")
def posterior(series):
    return jc.cds.sample(series[0], chains=2)


@pytest.fixture(scope="module")
def comparison(series):
    return jc.cds.compare_forecasts(series[0], TRUTH, PLAIN, holdout_from=DATES[20], method="quadrature")


def test_the_posterior_recovers_parameters_and_path(posterior, series):
    assert posterior.converged
    assert (abs(posterior.params - VALUES) < 3.5 * posterior.std_errors).all()
    truth = np.asarray(TRUTH.calendar_intensity(np.maximum(series[1], 0)))
    assert (
        (posterior.states["intensity_lower"] <= truth) & (truth <= posterior.states["intensity_upper"])
    ).mean() > 0.85
    checks = posterior.residual_checks.loc["innovations"]
    assert (abs(checks["mean"][:4] - [0, 1, 0, 3]) < 3 * checks["std_dev"][:4]).all()
    assert np.log(posterior.predictions() / posterior.spreads).stack().std() < 0.06


def test_the_papers_assumptions_are_questioned_only_where_they_fail(posterior, series):
    assert not [text for text in posterior.warnings if "persist" in text or "clock averages" in text]
    slow = dataclasses.replace(posterior, states=posterior.states.assign(clock=0.3))
    assert "the clock averages 0.30" in " ".join(slow.warnings)
    drifting = series[0] * np.exp(np.outer(np.sin(np.arange(250) / 20), [0.3, -0.2, 0.2, -0.3]))
    assert "pricing errors persist" in " ".join(jc.cds.sample(drifting, chains=2, warmup=200, draws=100).warnings)


@pytest.mark.slow
def test_chains_on_a_tight_name_price_as_the_model_does():
    rng = np.random.default_rng(0)
    shape = np.array([1.7, 2.5, 3.7, 6.4, 9.2, 12.3])
    logs = np.cumsum(rng.normal(0, 0.01, (120, 1)), axis=0) + rng.normal(0, 0.08, (120, 6))
    spreads = np.maximum(np.round(shape * np.exp(logs)), 1) / 1e4
    posterior = jc.cds.sample(spreads, maturities=[1, 2, 3, 5, 7, 10], chains=2, draws=300)
    exact = posterior.model.par_spread(posterior.spreads.columns, posterior.states["business_intensity"].iloc[-1])
    np.testing.assert_allclose(posterior.predictions().iloc[-1], exact, rtol=0.01)
    np.testing.assert_allclose(posterior.forecast()[0.5], spreads[-20:].mean(axis=0), rtol=0.3)


def test_arviz_gets_the_states_by_date(posterior):
    states = posterior.to_arviz().states
    assert list(states.date.to_index()) == list(DATES)
    for name in ("intensity", "business_intensity"):
        error = states[name].std(["chain", "draw"]).to_numpy()
        assert (abs(states[name].mean(["chain", "draw"]).to_numpy() - posterior.states[name]) < error / 2).all()
    # A path belongs to its own draw: the faster intensities grow in prices, the lower they must be.
    drawn = posterior.to_frame()["kappa_q"].unstack()[states.draw.to_numpy()].to_numpy()
    assert abs(np.corrcoef(drawn.ravel(), states["business_intensity"].mean("date").to_numpy().ravel())[0, 1]) > 0.4


@pytest.mark.slow
def test_the_study_recovers_the_parameters(command):
    summary = command("study", "cds", "--length", 100, "--replicates", 6, "--json").summary
    assert (summary["replicates"], summary["failed"]) == (6, 0)
    for name, truth in {"mu": 0.004147, "kappa_q": -0.6419, "sigma": 0.339, "noise": 0.1801}.items():
        estimated = summary["parameters"][name]
        assert abs(estimated["estimate"] - truth) < 4.8 * estimated["std_error"] / 6**0.5  # Student's 0.5% point


@pytest.mark.slow
def test_the_papers_sampler_agrees(posterior, series):
    paper = jc.cds.sample(series[0], sampler="paper", chains=2, draws=4000)
    error = posterior.std_errors * np.sqrt(1 / posterior.ess + 1 / paper.ess)
    assert (abs(paper.params - posterior.params) < 4 * error).all()


@pytest.mark.slow
def test_maximum_likelihood_agrees(posterior, series):
    fit = jc.cds.fit(series[0], nodes=128)
    assert fit.converged
    assert (abs(fit.params - posterior.params) < 1.5 * posterior.std_errors).all()


def test_an_interrupted_run_resumes_to_the_same_draws(posterior, series, tmp_path, monkeypatch):
    advance = chain_runs.advance
    calls = []

    def dying(run, job):
        calls.append(int(run.chunks))
        if len(calls) in (8, 14):  # once in warm-up and once after it
            raise KeyboardInterrupt
        return advance(run, job)

    monkeypatch.setattr(chain_runs, "advance", dying)
    monkeypatch.setattr("jaxcredit.inference._analyses.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    options = {"chains": 2, "warmup": 500, "draws": 250}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            jc.cds.sample(series[0], checkpoint=tmp_path / "run.npz", **options)
    resumed = jc.cds.sample(series[0], checkpoint=tmp_path / "run.npz", **options)
    assert calls == [*range(8), *range(7, 13), *range(12, 15)]
    whole = jc.cds.sample(series[0], **options)
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame())
    pd.testing.assert_frame_equal(resumed.states, whole.states)


@pytest.mark.parametrize(
    ("model", "start", "method"),
    [(TRUTH, 0.06, "auxiliary"), (TRUTH, 0.0, "auxiliary"), (PLAIN, 0.001, "auxiliary"), (TRUTH, 0.06, "sir")],
)
def test_particle_likelihoods_agree_with_quadrature(model, start, method):
    spreads = simulated(model, start)[0][:60]
    spreads.iloc[30] = np.nan
    exact = quadrature_filter(spreads, model, nodes=1024)
    runs = [particle_filter(spreads, model, method=method, particles=4000, seed=seed) for seed in range(12)]
    ratios = np.exp([run.log_likelihood - exact.log_likelihood for run in runs])
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / np.sqrt(12)
    assert quadrature_filter(spreads, model).log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    np.testing.assert_allclose(runs[0].states["intensity"], exact.states["intensity"], rtol=0.1, atol=1e-4)


def test_the_auxiliary_filter_survives_a_jump_that_sir_does_not(series):
    spreads = series[0][:60].copy()
    spreads.iloc[40:] *= 2
    auxiliary, sir = (
        particle_filter(spreads, TRUTH, method=name, particles=4000).states for name in ("auxiliary", "sir")
    )
    assert auxiliary["ess"].min() > 20 * sir["ess"].min()
    assert auxiliary["clock"].idxmax() == DATES[40]


def test_the_comparison_prefers_the_true_clock(comparison):
    gains = comparison.differences.to_numpy()
    assert len(gains) == 230
    assert comparison.statistic > 1.96
    robust = sm.OLS(gains, np.ones(230)).fit(cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": True})
    assert comparison.hac_statistic(5) == pytest.approx(robust.tvalues[0])


@pytest.mark.parametrize(
    ("where", "value", "said"),
    [
        (np.s_[:3], np.nan, "3 empty dates at an end, 2010-01-04 to 2010-01-06"),
        (np.s_[5, 1], 0.0, "zero or negative on 2010-01-11"),
        (np.s_[5, 1], -0.01, "zero or negative on 2010-01-11"),
        (np.s_[:], 1e-4, "1 bp or less on 2010-01-04"),
        (np.s_[:], 1.5, "10,000 bp or more on 2010-01-04"),
        (np.s_[30:], 0.2, "jump by a factor of over 5 on 2010-02-15"),
    ],
)
def test_extreme_quotes_give_a_finite_flagged_filter(where, value, said):
    spreads = pd.DataFrame(0.005, DATES[:60], ["1Y", "3Y", "5Y", "10Y"])
    spreads.iloc[where] = value
    result = quadrature_filter(spreads, TRUTH, nodes=1024)
    assert np.isfinite(result.states).all().all()
    assert said in " ".join(result.warnings)


def test_a_curve_carries_over_a_holiday_and_no_further(series):
    rates = pd.Series(np.linspace(0.01, 0.03, 250), DATES)
    assert prepare(series[0], {"rate": rates.drop(DATES[10])}).curves.iloc[10, 0] == rates.iloc[9]
    for short, date in ((rates[:200], DATES[201]), (rates.drop(DATES[5:15]), DATES[8]), (rates[3:], DATES[0])):
        with pytest.raises(jc.InputError, match=f"discount curve has no value for {date.date()}"):
            prepare(series[0], {"rate": short})
    with pytest.raises(jc.InputError, match="decimals"):
        prepare(series[0], {"rate": 100 * rates})


@pytest.mark.slow
def test_the_command_fits_both_models_and_compares_them(command, series, tmp_path):
    (100 * series[0]).round(4).astype(str).add("%").replace("nan%", "").assign(Recovery="40%").to_csv(
        tmp_path / "quotes.csv"
    )
    options = ["--holdout-from", DATES[-9].date(), "--chains", 2, "--draws", 250, "--warmup", 300, "--particles", 4000]
    assert "leaves 241 dates to fit and 9 to test" in command("cds", tmp_path / "quotes.csv", *options).err
    options[1] = DATES[-12].date()
    summary = command("cds", tmp_path / "quotes.csv", *options, "--json", "--out", tmp_path / "out").summary
    alpha = summary["parameters"]["alpha"]
    assert abs(alpha["estimate"] - 8) < 4 * alpha["std_error"]
    assert alpha.keys() == {"estimate", "std_error", "ess", "r_hat"}
    assert summary["cir_parameters"]["alpha"]["estimate"] is None
    assert (summary["observations"], summary["comparison"]["observations"]) == (238, 12)
    assert summary["missing"] == series[0][:238].isna().sum().to_dict()
    assert not list((tmp_path / "out").glob(".*"))


def lines_by_label(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


def assert_band(axes, lower, upper):
    """A band's outline has exactly the heights of its two edges."""
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(heights), np.unique([lower, upper]))


def test_the_plot_of_changes_draws_those_of_the_five_year_quote(posterior, series):
    (axes,) = jc.report.plot_changes(posterior).axes
    np.testing.assert_allclose(axes.lines[0].get_ydata()[1:], np.diff(np.log(series[0]["5Y"].dropna())))
    assert axes.get_ylabel() == "change in log 5Y spread"


def test_the_plot_of_the_intensity_draws_the_states_and_their_bands(posterior, series):
    states = posterior.states
    plain = dataclasses.replace(posterior, model=PLAIN, states=2 * states)
    spreads, intensity, clock = jc.report.plot_intensity(posterior, plain).axes
    assert list(lines_by_label(spreads)) == ["1Y", "5Y", "10Y"]
    np.testing.assert_allclose(lines_by_label(spreads)["10Y"], 1e4 * series[0]["10Y"].dropna())
    np.testing.assert_allclose(lines_by_label(intensity)["time-changed CIR"], 1e4 * states["intensity"])
    np.testing.assert_allclose(lines_by_label(intensity)["CIR"], 2e4 * states["intensity"])
    assert_band(intensity, 1e4 * states["intensity_lower"], 1e4 * states["intensity_upper"])
    np.testing.assert_allclose(clock.lines[0].get_ydata(), states["clock"])
    assert_band(clock, states["clock_lower"], states["clock_upper"])
    labels = [axes.get_ylabel() for axes in (spreads, intensity, clock)]
    assert labels == ["spread, bp", "intensity, bp a year", "business days a day"]


def test_the_plot_of_fitted_curves_draws_quotes_and_fits_from_calm_to_stressed(posterior):
    (axes,) = jc.report.plot_fitted_curves(posterior).axes
    fitted = posterior.predictions()
    quote_lines = axes.lines[0:6:2]
    for quotes, curve in zip(quote_lines, axes.lines[1:6:2], strict=True):
        np.testing.assert_allclose(quotes.get_xdata(), [1, 3, 5, 10])
        np.testing.assert_allclose(quotes.get_ydata(), 1e4 * posterior.spreads.loc[quotes.get_label()])
        np.testing.assert_allclose(curve.get_ydata(), 1e4 * fitted.loc[quotes.get_label()])
    ranks = posterior.spreads[5.0].rank(pct=True)[[line.get_label() for line in quote_lines]]
    np.testing.assert_allclose(ranks, [0.02, 0.5, 0.98], atol=0.01)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("maturity, years", "spread, bp")


def test_the_plot_of_a_holdout_draws_both_filters_and_the_running_gain(comparison, series):
    spreads, intensity, gain = jc.report.plot_holdout(comparison).axes
    np.testing.assert_allclose(lines_by_label(spreads)["5Y"], 1e4 * series[0]["5Y"][20:].dropna())
    for name, filtered in (("time-changed CIR", comparison.filtered), ("CIR", comparison.baseline)):
        np.testing.assert_allclose(lines_by_label(intensity)[name], 1e4 * filtered.states["intensity"])
    np.testing.assert_allclose(gain.lines[0].get_ydata(), comparison.differences.cumsum())
    assert gain.get_ylabel() == "log-likelihood gained"

    speeds = np.linspace(0.5, 2, 230)
    with_clock = dataclasses.replace(comparison.filtered, states=comparison.filtered.states.assign(clock=speeds))
    _, _, clock, _ = jc.report.plot_holdout(dataclasses.replace(comparison, filtered=with_clock)).axes
    np.testing.assert_allclose(clock.lines[0].get_ydata(), speeds)


def test_the_plot_of_kurtosis_draws_a_line_for_each_horizon():
    table = pd.DataFrame({0.004: [900.0, 100.0, 12.0], 1.0: [9.0, 6.0, 5.0]}, index=[1, 10, 100])
    (axes,) = jc.report.plot_kurtosis(table).axes
    assert list(lines_by_label(axes)) == ["horizon 0.004, in years", "horizon 1, in years"]
    for line, horizon in zip(axes.lines, table, strict=True):
        np.testing.assert_allclose(line.get_xydata(), np.c_[table.index, table[horizon]])
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert "alpha" in axes.get_xlabel()
    assert "kurtosis" in axes.get_ylabel()
