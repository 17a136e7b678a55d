import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.io._saved.nodes import Reader
from jaxcredit.spreads import CIR, RobustCIR, RobustVasicek, Vasicek, forward_search

PAPERS = (0.02, 0.4, 0.004, -0.2, [1e-4] * 4, [1, 3, 5, 10])
ERRORS = {"persistence": 0.95, "correlation": 0.8, "tail": 0.2, "scale_response": 0.5, "scale_memory": 0.9}
TRUTH = RobustVasicek(*PAPERS, **ERRORS)
DATES = pd.bdate_range("2024-01-01", periods=80)


def simulated(seed, model=TRUTH):
    return pd.DataFrame(np.array(model.simulate(jax.random.key(seed), 80).spreads), DATES, [1.0, 3.0, 5.0, 10.0])


@pytest.fixture(scope="module")
def spreads():
    curves = simulated(0)
    curves.iloc[30:33, 1] -= 10 * curves[3.0].diff().std()
    curves.iloc[55:] += 0.02
    return curves


@pytest.fixture(scope="module")
def search(spreads):
    return forward_search(spreads, replicates=128)


def test_with_its_extensions_off_it_is_the_papers_model():
    values = simulated(1, Vasicek(*PAPERS)).to_numpy().copy()
    values[5, 1] = values[9] = np.nan
    paper = Vasicek(*PAPERS)
    plain = RobustVasicek(*PAPERS)
    assert plain.log_likelihood(values) == pytest.approx(float(paper.log_likelihood(values)), abs=0.01)
    np.testing.assert_allclose(plain.smooth(values).smoothed, paper.smooth(values).smoothed, rtol=1e-3)


def test_persistent_normal_errors_match_a_kalman_filter_that_carries_them_as_states():
    model = RobustVasicek(*PAPERS, persistence=0.9, correlation=0.6, white=0.5)
    values = simulated(2, model).to_numpy()
    offset, loadings, _ = jax.tree.map(np.asarray, model._measurement())
    years = np.array(model.maturities)
    decay = np.exp(-0.4 / 250)
    shock_covariance = 1e-8 * 0.6 ** abs(np.log2(years[:, None] / years))
    stationary_variance = 0.004**2 / 0.8
    blocks = jax.scipy.linalg.block_diag
    linear = jc.filters.LinearGaussian(
        initial_mean=np.r_[0.02, np.zeros(4)],
        initial_covariance=blocks(stationary_variance, shock_covariance / (1 - 0.81)),
        transition=np.diag([decay, *[0.9] * 4]),
        state_covariance=blocks(stationary_variance * (1 - decay**2), shock_covariance),
        loadings=np.c_[loadings, np.eye(4)],
        noise_covariance=0.25e-8 * np.eye(4),
        drift=np.r_[0.02 * (1 - decay), np.zeros(4)],
        offset=offset,
    )
    exact = jc.filters.kalman_filter(linear, values).log_likelihood
    assert model.log_likelihood(values) == pytest.approx(float(exact), abs=0.01)
    np.testing.assert_allclose(
        model.smooth(values).smoothed[:, 0], jc.filters.kalman_smoother(linear, values).smoothed[:, 0], rtol=1e-3
    )


def test_a_bad_quote_is_told_from_a_lasting_move(search, spreads):
    assert (search.errors, search.verdict) == ("robust", "outliers")
    assert "errors persist" in search.summary()
    assert search.bad_quotes[["date", "maturity"]].to_numpy().tolist() == [[date, 3.0] for date in DATES[30:33]]
    daily = simulated(0)[3.0].diff().std()
    np.testing.assert_allclose(search.bad_quotes["suggested"], simulated(0)[3.0].iloc[30:33], atol=3 * daily)
    assert search.market_moves.set_index("start").loc[DATES[55], "status"] == "lasting"
    assert (search.cleaned != spreads).sum().sum() == 3
    np.testing.assert_allclose(search.forecast(1)["mean"], spreads.iloc[-1], rtol=0.02)


def test_a_saved_search_takes_a_jump_and_forecasts_it_as_a_move_and_as_a_bad_quote(search, spreads, tmp_path):
    jc.save(search, tmp_path / "search.npz")
    updated = jc.load(tmp_path / "search.npz").update(spreads.tail(1).shift(1, freq="B") + 0.03)
    assert updated.market_moves["status"].iloc[-1] == "too early to tell"
    np.testing.assert_allclose(updated.forecast(1)["mean"], spreads.iloc[-1] + 0.03, rtol=0.1)
    np.testing.assert_allclose(updated.forecast(1, lasting=False)["mean"], spreads.iloc[-1], rtol=0.02)
    jc.report.write(updated, tmp_path)
    assert "too early to tell" in (tmp_path / "report.html").read_text()
    np.testing.assert_allclose(jc.io.read_curves(tmp_path / "cleaned.csv"), updated.cleaned)


def test_the_tables_of_a_forward_search_are_derived_from_the_evidence(search):
    assert isinstance(search, jc.spreads.ForwardSearch)
    assert isinstance(search.envelope, jc.spreads.Envelope)
    assert {"distances", "subsets", "estimates"}.isdisjoint(field.name for field in dataclasses.fields(search))

    evidence = search.distances.loc[80]
    assert list(search.distances.index) == list(range(40, 81))
    assert (search.distances == evidence).all(axis=None)
    assert set(DATES[search.subsets.loc[70]]) == set(evidence.nsmallest(70).index)
    np.testing.assert_array_equal(search.minimum_distance, np.sort(evidence)[40:])
    np.testing.assert_array_equal(search.estimates.loc[60], [*search.params, search.log_likelihood])
    assert search.p_value == (1 + np.sum(search.envelope.curves[:, -1] >= evidence.max())) / 129


def test_a_saved_envelope_serves_another_robust_search_but_not_the_papers(search, spreads, tmp_path):
    jc.save(search.envelope, tmp_path / "envelope.npz")
    envelope = jc.load(tmp_path / "envelope.npz")
    pd.testing.assert_frame_equal(forward_search(spreads, envelope=envelope).market_moves, search.market_moves)
    with pytest.raises(jc.InputError, match="robust errors, but this search"):
        forward_search(spreads, envelope=envelope, errors="paper")


def test_a_search_of_format_2_still_gives_the_tables_that_it_stored():
    path = Path(__file__).parents[1] / "saved/format-2/inference.BookResults.npz"
    results = jc.load(path).results
    (number,) = (number for number in results if isinstance(results[number], jc.spreads.ForwardSearch))
    search = results[number]
    with np.load(path) as archive:
        book = json.loads(archive["manifest"].tobytes())["content"]
        stored = dict(book["fields"]["results"]["items"])[number]["fields"]
        read = Reader(archive, 2, ()).read
        for name in ("distances", "subsets", "estimates"):
            pd.testing.assert_frame_equal(getattr(search, name), read(stored[name]), check_exact=True)
        for name in ("dates", "sizes", "curves", "distance", "units"):
            np.testing.assert_array_equal(getattr(search.envelope, name), read(stored["envelope"]["fields"][name]))
        bad_quotes, market_moves, is_outlier = read(stored["events"])
    pd.testing.assert_frame_equal(search.bad_quotes, bad_quotes)
    pd.testing.assert_frame_equal(search.market_moves, market_moves)
    assert list(search.outliers) == list(search.fit.spreads.index[is_outlier])


def test_the_plots_show_the_evidence_and_shade_the_move(search):
    (axes,) = jc.report.plot_distances(search).axes
    evidence, outliers, alarm_line = axes.lines
    np.testing.assert_allclose(evidence.get_ydata(), search.distances.loc[80])
    np.testing.assert_array_equal(outliers.get_xdata(), search.outliers)
    np.testing.assert_allclose(alarm_line.get_ydata(), search.envelope.bands()["alarm"].iloc[-1])
    assert axes.get_ylabel().startswith("evidence")

    top, _ = jc.report.plot_spreads(search).axes
    assert top.convert_xunits(DATES[54]) in [span.get_x() for span in top.patches]
    assert len(top.patches) == len(search.market_moves)


@pytest.mark.slow
def test_the_papers_errors_are_kept_where_they_hold_and_follow_a_late_jump():
    curves = simulated(3, Vasicek(*PAPERS)).iloc[:60]
    curves.iloc[-3:] += 0.02
    paper = forward_search(curves, replicates=64, errors="paper")
    auto = forward_search(curves, envelope=paper.envelope)
    assert (auto.errors, auto.p_value, list(auto.outliers)) == ("paper", paper.p_value, list(paper.outliers))
    pd.testing.assert_series_equal(auto.params, paper.params)
    np.testing.assert_allclose(auto.forecast(1)["mean"], curves.iloc[-1], rtol=0.03)
    np.testing.assert_allclose(
        auto.term_structure([5], date=curves.index[-1])["median"], curves[5.0].iloc[-1], rtol=0.03
    )


def test_rounded_and_stale_quotes_raise_no_alarm():
    curves = simulated(4).round(4)
    curves = curves.mask(np.broadcast_to((np.arange(80) % 5 > 2)[:, None], curves.shape)).ffill()
    search = forward_search(curves, replicates=128)
    assert search.p_value > 0.01
    assert search.distances.max().max() < 3


def test_negative_intensities_are_flagged():
    search = forward_search(simulated(5) - 0.05, replicates=128)
    assert "negative" in " ".join(search.warnings)
    with pytest.warns(jc.DataWarning, match="default probabilities are negative"):
        search.term_structure()


def test_the_feller_ratio():
    assert CIR(0.03, 0.5, 0.1, 0, [1e-4], [5]).feller_ratio == pytest.approx(np.array([3.0]))


@pytest.mark.slow
def test_a_backtest_uses_no_later_quote():
    curves = simulated(6)
    first = jc.spreads.backtest(curves, holdout_from=DATES[60])
    curves.iloc[70:] *= 2
    second = jc.spreads.backtest(curves, holdout_from=DATES[60])
    pd.testing.assert_frame_equal(first.quantiles[:11], second.quantiles[:11])
    assert list(first.log_scores) == ["robust model", "paper's model", "random walk"]
    assert first.log_scores.mean().idxmin() == "paper's model"


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "factors"), [("vasicek", 1), ("cir", 2)])
def test_a_long_fit_recovers_the_errors(kind, factors):
    truth = (
        TRUTH if kind == "vasicek" else RobustCIR([0.02, 0.01], [0.2, 2], [0.03, 0.05], [0, 0], *PAPERS[4:], **ERRORS)
    )
    values = np.array(truth.simulate(jax.random.key(7), 1500).spreads)
    fit = jc.spreads.fit(values, maturities=PAPERS[5], model=kind, factors=factors, errors="robust")
    names = ["persistence", "correlation", "tail"]
    assert (abs(fit.params[names] - pd.Series(ERRORS)[names]) < 4 * fit.std_errors[names]).all()
    assert (fit.conf_int()["upper"] > fit.params)[names].all()


@pytest.mark.slow
def test_clean_series_raise_few_alarms_and_have_honest_p_values():
    searches = [forward_search(simulated(seed), replicates=128, seed=seed) for seed in range(100, 220)]
    alarms = sum(search.verdict != "none" for search in searches)
    assert alarms <= 12  # of 120. A true rate of 5% passes 99 times in 100, and one of 15% fails 9 times in 10
    # A quarter of the p-values should be at most 0.25. This count also fails a search that is too cautious.
    assert stats.binomtest(sum(search.p_value <= 0.25 for search in searches), len(searches), 0.25).pvalue > 0.01


@pytest.mark.slow
def test_spain_in_the_papers_period_gets_named_dates(command, data):
    window = ["--from", "2010-01", "--to", "2010-04", "--holdout-from", "2010-04"]
    file = data / "spreads/spain-cds-bp.csv"
    summary = command("spreads", file, "--units", "bp", *window, "--step", 2, "--json").summary
    assert "--step is not used" in " ".join(summary["warnings"])
    assert (summary["verdict"], summary["errors"], summary["backtest"]["rival"]) == (
        "outliers",
        "robust",
        "random walk",
    )
    assert "2010-04-27" in summary["outliers"]
