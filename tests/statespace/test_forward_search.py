import dataclasses
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
import pytest
from own_models import CorrelatedNoise, Factor, Level, LogIntensity, SwitchingMean, TrendWithRegressor

import jaxcredit as jc
from jaxcredit.statespace import forward_search
from jaxcredit.statespace._data.schedule import long_step, make_schedule
from jaxcredit.statespace._kernels import subset_growth
from jaxcredit.statespace._kernels.scoring import objective_of, with_values
from jaxcredit.statespace._kernels.system_search import SystemSearch
from jaxcredit.statespace._results.order_statistics import order_statistic_at_score, order_statistic_score
from jaxcredit.statespace._results.verdict import judge

DATES = pd.bdate_range("2024-01-01", periods=100)


def drawn(truth, seed, *covariates):
    return np.array(truth.simulate(jax.random.key(seed), len(DATES), *covariates).observations)


def test_a_residual_is_the_date_less_its_prediction_from_the_subsets_other_dates():
    model = CorrelatedNoise(0.3, [[1.0, 0.6], [0.6, 2.0]])
    values = drawn(model, 0)[:12]
    values[3, 0] = values[7] = np.nan
    subset = np.arange(12) % 3 > 0
    problem = SystemSearch(objective_of(model, values, None))
    residuals = jax.jit(lambda: problem.residuals(model, subset, "deletion"))()

    dates = np.arange(12)
    loadings = np.array([1.0, 0.5])
    of_states = 4.0 + 0.3 * np.minimum(dates[:, None], dates)
    covariance = np.kron(of_states, np.outer(loadings, loadings)) + np.kron(np.eye(12), model.noise)
    cells = values.ravel()
    date_of = np.repeat(dates, 2)
    for date in np.delete(dates, 7):
        own = np.isfinite(cells) & (date_of == date)
        others = np.isfinite(cells) & subset[date_of] & ~own
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[np.ix_(others, own)]).T
        root = np.linalg.cholesky(covariance[np.ix_(own, own)] - slopes @ covariance[np.ix_(others, own)])
        expected = np.linalg.solve(root, cells[own] - slopes @ cells[others])
        np.testing.assert_allclose(residuals[date][np.isfinite(values[date])], expected, atol=1e-4)


@pytest.fixture(scope="module")
def clean():
    return pd.Series(drawn(Level(1.0, 0.1), 0), DATES)


@pytest.fixture(scope="module")
def search(clean):
    return forward_search(Level(1.0, 1.0), clean + 8.0 * DATES.isin(DATES[40:43]))


def test_masked_outliers_are_found_and_replaced(search, clean):
    assert (search.verdict, search.outliers.tolist()) == ("outliers", DATES[40:43].tolist())
    assert (search.episodes()["dates"].tolist(), search.warnings) == ([3], ())
    assert abs(search.cleaned - clean).max() < 3
    excluded = jc.statespace.fit(Level(1.0, 1.0), search.fit.data, exclude=DATES[40:43])
    np.testing.assert_allclose(search.params, excluded.params, rtol=1e-4)
    bands = search.envelope.bands()
    assert search.minimum_distance[97] > bands.loc[97, "alarm"] > bands.loc[97, "median"]


def test_an_envelope_serves_another_search_like_it(search, clean):
    assert forward_search(Level(1.0, 1.0), clean, envelope=search.envelope).verdict == "none"
    with pytest.raises(jc.InputError, match="too far from 40"):
        forward_search(Level(1.0, 1.0), clean[:40], envelope=search.envelope)
    other = dataclasses.replace(search.envelope, model=LogIntensity(0.0, 1.0, 1.0))
    with pytest.raises(jc.InputError, match="is for the model LogIntensity"):
        forward_search(Level(1.0, 1.0), clean, envelope=other)


def test_a_gross_outlier_is_found_even_if_the_variance_changes(search, clean):
    restless = clean + np.random.default_rng(0).normal(0, 6, 100) * (np.arange(100) >= 65)
    assert forward_search(Level(1.0, 1.0), restless, envelope=search.envelope).verdict == "misfit"
    restless.iloc[20:22] += 60
    found = forward_search(Level(1.0, 1.0), restless, envelope=search.envelope)
    assert found.outliers.tolist() == DATES[20:22].tolist()
    assert "fits the other dates poorly" in found.warnings[0]


def test_a_search_is_saved_whole(search, tmp_path):
    jc.save(search, tmp_path / "search.npz")
    loaded = jc.load(tmp_path / "search.npz", models=[Level])
    assert loaded.summary() == search.summary()
    pd.testing.assert_frame_equal(loaded.envelope.bands(), search.envelope.bands())
    pd.testing.assert_frame_equal(loaded.fit.forecast(), search.fit.forecast())


def test_what_cannot_be_searched_is_refused(clean):
    with pytest.raises(jc.InputError, match=r"needs a LinearGaussian.*residuals"):
        forward_search(SwitchingMean([[0.9, 0.1], [0.1, 0.9]], [0.0, 1.0], [1.0, 1.0]), clean)
    with pytest.raises(jc.InputError, match="needs 20 dates"):
        forward_search(Level(1.0, 1.0), clean[:15])


@pytest.mark.slow
def test_a_dummy_that_few_dates_determine_does_not_make_them_outliers():
    dummy = (np.arange(100) >= 70).astype(float)
    truth = TrendWithRegressor(1.0, [0.05, 0.001])
    values = drawn(truth, 0, dummy) + 30 * dummy
    values[20] += 8
    assert 20 in (outliers := forward_search(truth, values, covariates=dummy, replicates=64).outliers)
    assert len(outliers) <= 2


@pytest.mark.slow
def test_a_nonlinear_system():
    truth = LogIntensity(0.0, 0.005, 0.01)
    values = drawn(truth, 0)
    values[50:53] += 1.0
    assert {50, 51, 52} <= set(forward_search(truth, values, replicates=64).outliers)


def searched(key, objective, schedule, added):
    values = objective.model.simulate(key, len(DATES)).observations + added
    return subset_growth.search(SystemSearch(with_values(objective, values)).anchored_at_maximum(), schedule)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "size"),
    [(Level(1.0, 0.1), 6.0), (Factor(0.7, [1.0, 0.5, -0.8], [0.3, 0.5, 0.4]), 6 * np.sqrt([0.0, 0.5, 0.4]))],
    ids=["level", "factor"],
)
def test_false_alarms_and_power(truth, size):
    """A few series each give an envelope from their own estimates, and the others take turns with those.

    The outliers are 6 standard deviations of the noise.
    """
    searches = [forward_search(truth, drawn(truth, seed), replicates=200, seed=seed) for seed in range(4)]
    calibrations = [search.envelope._calibration() for search in searches]
    added = np.zeros_like(drawn(truth, 0))
    objective = objective_of(truth, added, None)
    observed = np.ones_like(added, bool).reshape(100, -1)
    schedule = make_schedule(observed, objective.parameter_map.size, long_step(100), "deletion", "median")

    def verdicts(count, added):
        traces = jc.inference.replicate(searched, count, objective, schedule, added, seed=10, batch_size=1)
        return [judge(jax.tree.map(itemgetter(i), traces), calibrations[i % 4], 0.05) for i in range(count)]

    alarms = np.mean([verdict.kind != "none" for verdict in verdicts(1000, added)])
    added[60:63] = size
    outliers = np.array([verdict.outliers for verdict in verdicts(300, added)])
    found = outliers[:, 60:63].all(axis=1).mean()
    print(f"false alarms {alarms:.1%}, all found {found:.1%}, other dates {outliers.sum() / 300 - 3 * found:.2f}")
    assert 0.03 <= alarms <= 0.07
    assert found >= 0.9


def test_a_far_alarm_line_stays_finite():
    scores = np.array([-3.0, 0.0, 2.0, 12.0])
    sizes = np.array([40, 60, 90, 99])
    np.testing.assert_allclose(
        order_statistic_score(order_statistic_at_score(scores, sizes, 100, 3), sizes, 100, 3), scores, atol=1e-8
    )
