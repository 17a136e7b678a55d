from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxcredit as jc
from jaxcredit.spreads import Vasicek, fit, forward_search
from jaxcredit.spreads._data.curves import prepare
from jaxcredit.spreads._kernels.search import SpreadSearch
from jaxcredit.statespace._analyses.simulation import is_settled
from jaxcredit.statespace._data.schedule import subset_sizes
from jaxcredit.statespace._kernels.distances import distances
from jaxcredit.statespace._results.order_statistics import order_statistic_quantile, order_statistic_score

NOISE = np.array([4e-4, 3e-4, 2e-4, 4e-4])
TRUTH = Vasicek(0.03, 0.6, 0.01, -0.2, NOISE, [3, 5, 7, 10])
DATES = pd.bdate_range("2024-01-01", periods=63)


@partial(jax.jit, static_argnums=(4, 5))
def compiled_distances(model, spreads, gaps, subset, kind, complete):
    problem = SpreadSearch.of(model, spreads, gaps)
    return distances(problem.residuals(model, subset, kind), problem.observed(), subset, complete)


def simulated(seed):
    return pd.DataFrame(np.array(TRUTH.simulate(jax.random.key(seed), 63).spreads), DATES, ["3Y", "5Y", "7Y", "10Y"])


@pytest.fixture(scope="module")
def spreads():
    spreads = simulated(0)
    spreads.iloc[24:27, :2] += 9 * NOISE[:2] * [1, -1]
    return spreads


@pytest.fixture(scope="module")
def search(spreads):
    return forward_search(spreads[:60], replicates=400)


def test_masked_outliers_are_found_as_one_episode(search):
    assert (search.verdict, list(search.outliers)) == ("outliers", list(DATES[24:27]))
    assert search.episodes()[["start", "end", "dates"]].to_numpy().tolist() == [[DATES[24], DATES[26], 3]]
    assert set(search.entry_order().index[-3:]) == set(DATES[24:27])
    alarm_line = search.envelope.bands().loc[57, "alarm"]
    assert search.minimum_distance[57] > 5 * alarm_line
    assert search.minimum_distance[59] < 2 * alarm_line  # masked, once the other two have joined
    assert search.fit.log_likelihood == pytest.approx(fit(search.fit.spreads, exclude=DATES[24:27]).log_likelihood)


def test_each_step_follows_from_the_one_before(search):
    for size in (20, 41, 58):
        nearest = search.distances.loc[size].nsmallest(size + 1).index
        assert set(nearest) == set(DATES[:60][search.subsets.loc[size + 1]])
    row = search.estimates.loc[41].to_numpy()
    model = Vasicek(*row[:4], row[4:8], TRUTH.maturities)
    assert model.log_likelihood(search.fit.spreads, subset=search.subsets.loc[41]) == pytest.approx(row[8])


def test_the_term_structure_follows_the_clean_spreads(search):
    table = search.term_structure([3, 5, 7, 10], recovery=0.4)
    np.testing.assert_allclose(0.6 * table["median"], search.fit.spreads.drop(search.outliers).mean(), rtol=0.03)
    assert (table["lower"] < table["upper"]).all()
    assert table.loc[5, "default_probability_median"] == pytest.approx(1 - np.exp(-5 * table.loc[5, "median"]))


def test_a_saved_search_takes_new_dates(search, spreads, tmp_path):
    jc.save(search, tmp_path / "search.npz")
    new = spreads[60:].copy()
    new.iloc[1, 3] += 12 * NOISE[3]
    updated = jc.load(tmp_path / "search.npz").update(new)
    assert list(updated.outliers) == [*DATES[24:27], DATES[61]]
    pd.testing.assert_frame_equal(updated.distances, search.update(new).distances, check_freq=False)
    with pytest.raises(jc.InputError, match="dates after"):
        search.update(spreads[59:60])
    with pytest.raises(jc.InputError, match="another series"):
        search.update(2 * spreads)
    corrected = spreads.copy()
    corrected.iloc[24:27] = search.cleaned.iloc[24:27].to_numpy()
    with pytest.warns(jc.DataWarning, match="corrected on 3 dates"):
        assert search.update(corrected).verdict == "none"


@given(st.permutations(range(4)), st.permutations(range(60)))
def test_row_and_column_order_do_not_matter(search, spreads, columns, rows):
    shuffled = prepare(spreads.iloc[rows, columns], None, None)
    pd.testing.assert_frame_equal(shuffled.spreads, search.fit.spreads, check_freq=False)
    np.testing.assert_array_equal(shuffled.gaps, search.fit.gaps)


def test_heavy_tails_everywhere_are_a_misfit_and_list_no_dates(search):
    noisy = (
        simulated(1)[:60] + np.random.default_rng(0).normal(size=(60, 4)) * 8 * NOISE * (np.arange(60) % 5 < 2)[:, None]
    )
    with pytest.warns(jc.IdentificationWarning, match="does not fit"):
        result = forward_search(noisy, envelope=search.envelope, errors="paper")
    assert (result.verdict, len(result.outliers)) == ("misfit", 0)
    with pytest.raises(jc.InputError, match="Simulate a new one"):
        forward_search(noisy, model="cir", envelope=search.envelope)


def test_an_empty_date_is_skipped_and_named(search, spreads):
    gappy = spreads[:60].copy()
    gappy.iloc[10] = np.nan
    result = forward_search(gappy, envelope=search.envelope)
    assert list(result.outliers) == list(DATES[24:27])
    assert "no spread on 2024-01-15" in " ".join(result.warnings)


@pytest.mark.parametrize("factors", [1, 2])
def test_distances_match_the_dense_formula(factors):
    model = TRUTH if factors == 1 else Vasicek([0.02, 0.01], [0.2, 3], [0.01, 0.02], [0, 0], NOISE, TRUTH.maturities)
    spreads = simulated(2).to_numpy()
    subset = np.arange(63) % 3 > 0
    filtered = model.filter(spreads, subset=subset)
    loadings = np.asarray(model._measurement().loadings) / NOISE[:, None]
    raw = np.asarray(filtered.innovations)
    roots = [linalg.sqrtm(np.eye(4) + loadings @ np.asarray(p) @ loadings.T) for p in filtered.predicted_covariance]
    for kind, errors in {
        "paper": raw,
        "standardized": np.linalg.solve(roots, (raw / NOISE)[..., None])[..., 0],
    }.items():
        dense = np.einsum("ti,ij,tj->t", errors, np.linalg.inv(errors[subset].T @ errors[subset] / 41), errors)
        for complete in (True, False):
            computed = compiled_distances(model, spreads, np.array(1 / 250), subset, kind, complete)
            np.testing.assert_allclose(computed, dense, rtol=1e-6)


def test_dates_with_missing_cells_get_the_law_of_full_ones():
    spreads = np.array(TRUTH.simulate(jax.random.key(3), 6000).spreads)
    spreads[::2, :2] = np.nan
    computed = compiled_distances(TRUTH, spreads, np.array(1 / 250), np.ones(6000, bool), "standardized", False)
    assert stats.binomtest(int((computed[::2] > stats.chi2.ppf(0.95, 4)).sum()), 3000, 0.05).pvalue > 1e-3


def test_order_statistic_envelope():
    sizes = np.array([40, 50, 57, 59])
    bands = np.array([order_statistic_quantile(level, sizes, 60, 4) for level in (0.025, 0.975)])
    np.testing.assert_allclose(bands, [[7.0, 7.8, 9.4, 10.8], [11.2, 12.7, 17.6, 27.1]], atol=0.051)
    np.testing.assert_allclose(order_statistic_score(bands[1], sizes, 60, 4), stats.norm.ppf(0.975))


def test_long_searches_take_large_steps_but_end_date_by_date():
    sizes = subset_sizes(42, 1735, 59)
    assert (len(sizes) < 80, np.diff(sizes).max(), list(sizes[-10:])) == (True, 59, list(range(1726, 1736)))


@pytest.mark.slow
def test_false_alarms_and_power_on_the_papers_design():
    clean = jc.spreads.study(replicates=300, envelope_replicates=300)
    dirty = jc.spreads.study(contamination=6, replicates=300, envelope_replicates=300)
    # The series and the envelope each add binomial error.
    assert clean.rates()["alarm"] == pytest.approx(0.05, abs=2.6 * np.sqrt(2 * 0.05 * 0.95 / 300))
    assert dirty.rates()["all_found"] > 0.9 - 3 * np.sqrt(0.09 / 300)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda y: y - 0.1, {"model": "cir"}, "negative"),
        (lambda y: y.assign(**{"5Y": 0.02}), {}, "5Y is constant"),
        (lambda y: y.assign(**{"5Y": y["3Y"]}), {}, "5Y repeats"),
        (lambda y: y[:12], {}, "Too few dates"),
        (lambda y: y[["3Y"]], {"factors": 2}, "at least 2 maturities"),
        (lambda y: y.to_numpy(), {}, "maturities="),
        (lambda y: y, {"replicates": 5}, "replicates"),
        (lambda y: y, {"replicates": 10**9}, "GB of memory"),
    ],
)
def test_unusable_input_is_refused_by_cause(change, options, cause):
    with pytest.raises(jc.InputError, match=cause):
        forward_search(change(simulated(0)), **options)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        pytest.param(lambda y: y[["5Y"]], {}, "single maturity", marks=pytest.mark.slow),
        (lambda y: y.assign(**{"5Y": y["5Y"].iloc[::4]}).ffill(), {}, "stale"),
        (lambda y: y * 1e4, {}, "units"),
        pytest.param(lambda y: y, {"factors": 3, "starts": 6}, "fewer factors", marks=pytest.mark.slow),
    ],
)
def test_doubtful_input_gives_a_finite_flagged_fit(change, options, cause):
    result = fit(change(simulated(0)), **options)
    assert np.isfinite([result.log_likelihood, *result.params]).all()
    assert cause in " ".join(result.warnings)


def test_the_envelope_stops_once_the_verdict_is_settled(search, spreads):
    early = forward_search(spreads[:60])
    assert (len(early.envelope.curves) < 1000, list(early.outliers)) == (True, list(search.outliers))
    np.testing.assert_allclose(early.envelope.curves[:128], search.envelope.curves[:128])


def test_stopping_early_keeps_the_level():
    rng = np.random.default_rng(0)
    alarms = 0
    used = 0
    for observed in (np.arange(2000) + 0.5) / 2000:
        draws = rng.random(1000)
        for count in (128, 256, 512, 1000):
            p_value = (1 + np.sum(draws[:count] >= observed)) / (1 + count)
            if is_settled(lambda level, p_value=p_value: p_value <= level, count, 0.05):
                break
        alarms += p_value <= 0.05
        used += count
    assert alarms / 2000 == pytest.approx(0.05, abs=0.006)  # only series near the line are in doubt
    assert used / 2000 < 250


def drawn(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line


def band_edges(axes):
    """The lower and upper edge of a filled band, by x."""
    (band,) = axes.collections
    corners = pd.DataFrame(band.get_paths()[0].vertices, columns=["x", "y"])
    return corners.groupby("x")["y"].agg(["min", "max"])


def test_the_plot_of_spreads_shows_the_quotes_their_errors_and_the_bad_ones(search):
    top, bottom = jc.report.plot_spreads(search).axes
    np.testing.assert_allclose(drawn(top, "5Y").get_ydata(), 1e4 * search.fit.spreads[5.0])
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), 1e4 * search.fit.residuals("one_step")[5.0])
    np.testing.assert_array_equal(drawn(top, "bad quotes").get_xdata(), search.bad_quotes["date"])
    np.testing.assert_allclose(drawn(top, "bad quotes").get_ydata(), 1e4 * search.bad_quotes["quote"])
    assert (top.get_ylabel(), bottom.get_ylabel()) == ("spread, bp", "one-step error, bp")

    top, _ = jc.report.plot_spreads(search.fit).axes
    np.testing.assert_allclose(drawn(top, "left out").get_ydata(), 1e4 * search.fit.spreads[24:27].to_numpy().ravel())


def test_the_plot_of_the_envelope_shows_the_curve_and_its_bands(search):
    (axes,) = jc.report.plot_envelope(search).axes
    bands = search.envelope.bands().loc[15:]
    np.testing.assert_allclose(
        drawn(axes, "minimum distance").get_xydata(), search.minimum_distance.loc[15:].reset_index()
    )
    np.testing.assert_allclose(drawn(axes, "alarm").get_ydata(), bands["alarm"])
    np.testing.assert_allclose(band_edges(axes), bands[["lower", "upper"]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("dates in the subset", "squared distance")


def test_the_redrawn_alarm_line_is_crossed_only_with_the_first_outlier(search):
    left, right = jc.report.plot_redrawn_envelopes(search).axes
    for axes, dates, crossed in ((left, 58, True), (right, 57, False)):
        alarm_line = drawn(axes, "alarm").get_ydata()
        np.testing.assert_allclose(alarm_line, search.envelope.bands(dates=dates).loc[20:, "alarm"])
        assert (drawn(axes, "minimum distance").get_ydata() > alarm_line).any() == crossed
        assert (axes.get_title("left"), axes.get_xlabel()) == (f"Envelopes for {dates} dates", "dates in the subset")


def test_the_plot_of_distances_has_a_line_a_date_and_the_outliers_last(search):
    (axes,) = jc.report.plot_distances(search).axes
    lines = np.column_stack([line.get_ydata() for line in axes.lines])
    np.testing.assert_allclose(lines, search.distances.loc[15:, search.entry_order().index])
    outlier_colour = drawn(axes, "outliers").get_color()
    assert [line.get_color() == outlier_colour for line in axes.lines] == [False] * 57 + [True] * 3
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("dates in the subset", "squared distance")


def test_the_plot_of_estimates_has_each_parameter_and_marks_the_clean_sample(search):
    figure = jc.report.plot_estimates(search)
    panels = {axes.get_title("left"): axes for axes in figure.axes}
    assert len(panels) == len(search.params)
    path, marker = panels["sigma"].lines
    np.testing.assert_allclose(path.get_ydata(), search.estimates.loc[30:, "sigma"])
    assert list(marker.get_xdata()) == [57, 57]
    np.testing.assert_allclose(panels["noise[2], bp"].lines[0].get_ydata(), 1e4 * search.estimates.loc[30:, "noise[2]"])
    assert figure.get_supxlabel() == "dates in the subset"


def test_the_plot_of_the_term_structure_shows_its_table(search):
    axes, _ = jc.report.plot_term_structure(search, recovery=0.4).axes
    table = 1e4 * search.term_structure(recovery=0.4)
    np.testing.assert_allclose(drawn(axes, "median").get_xydata(), table["median"].reset_index())
    np.testing.assert_allclose(band_edges(axes), table[["lower", "upper"]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("maturity, years", "mean intensity, bp a year")
