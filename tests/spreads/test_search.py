import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxcredit as jc
from jaxcredit.spreads import Vasicek, fit, forward_search
from jaxcredit.spreads._data.plan import subset_sizes
from jaxcredit.spreads._kernels.distances import distances
from jaxcredit.spreads._results.envelope import is_settled, order_statistic_quantile, order_statistic_score

NOISE = np.array([4e-4, 3e-4, 2e-4, 4e-4])
TRUTH = Vasicek(0.03, 0.6, 0.01, -0.2, NOISE, [3, 5, 7, 10])
DATES = pd.bdate_range("2024-01-01", periods=63)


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
    assert (
        search.minimum_distance[57] > 5 * search.envelope.bands().loc[57, "alarm"] > 5 * search.minimum_distance[59] / 2
    )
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
    from jaxcredit.spreads._data.curves import prepare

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
    spreads, subset = simulated(2).to_numpy(), np.arange(63) % 3 > 0
    filtered, loadings = (
        model.filter(spreads, subset=subset),
        np.asarray(model._measurement().loadings) / NOISE[:, None],
    )
    raw = np.asarray(filtered.innovations)
    roots = [linalg.sqrtm(np.eye(4) + loadings @ np.asarray(p) @ loadings.T) for p in filtered.predicted_covariance]
    for kind, errors in {
        "paper": raw,
        "standardized": np.linalg.solve(roots, (raw / NOISE)[..., None])[..., 0],
    }.items():
        dense = np.einsum("ti,ij,tj->t", errors, np.linalg.inv(errors[subset].T @ errors[subset] / 41), errors)
        for complete in (True, False):
            found = jax.jit(distances, static_argnums=(4, 5))(model, spreads, np.array(1 / 250), subset, kind, complete)
            np.testing.assert_allclose(found, dense, rtol=1e-6)


def test_dates_with_missing_cells_get_the_law_of_full_ones():
    spreads = np.array(TRUTH.simulate(jax.random.key(3), 6000).spreads)
    spreads[::2, :2] = np.nan
    found = jax.jit(distances, static_argnums=(4, 5))(
        TRUTH, spreads, np.array(1 / 250), np.ones(6000, bool), "standardized", False
    )
    assert stats.binomtest(int((found[::2] > stats.chi2.ppf(0.95, 4)).sum()), 3000, 0.05).pvalue > 1e-3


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
    clean, dirty = (jc.spreads.study(contamination=size, replicates=300, envelope_replicates=300) for size in (0, 6))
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
    rng, alarms, used = np.random.default_rng(0), 0, 0
    for observed in (np.arange(2000) + 0.5) / 2000:
        draws = rng.random(1000)
        for count in (128, 256, 512, 1000):
            p_value = (1 + np.sum(draws[:count] >= observed)) / (1 + count)
            if is_settled(lambda level, p_value=p_value: p_value <= level, count, 0.05):
                break
        alarms, used = alarms + (p_value <= 0.05), used + count
    assert alarms / 2000 == pytest.approx(0.05, abs=0.006)  # only series near the line are in doubt
    assert used / 2000 < 250
