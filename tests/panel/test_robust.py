import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

import jaxcredit as jc
from jaxcredit.panel import ARFIMA, detect
from jaxcredit.panel._analyses import significance
from jaxcredit.panel._data import seasons
from jaxcredit.panel._data.assumptions import Scores
from jaxcredit.panel._kernels.event_statistics import exact_statistics

LENGTH, UNITS = 301, 8
DATES = pd.date_range("2010-01-01", periods=LENGTH, freq="W-FRI")


def garch(rng, units=UNITS):
    variance, rows = np.ones(units), []
    for _ in range(LENGTH + 100):
        rows.append((shock := np.sqrt(variance) * rng.normal(size=units), np.sqrt(variance)))
        variance = 0.02 + 0.08 * shock**2 + 0.9 * variance
    return np.array(rows[100:]).swapaxes(0, 1)


def frame(values):
    return pd.DataFrame(values, DATES, list("abcdefgh"))


def few(count, trials, rate):
    return stats.binomtest(int(count), trials, rate, alternative="greater").pvalue > 0.001


@pytest.fixture(scope="module")
def eventful():
    rng = np.random.default_rng(0)
    values, deviations = garch(rng)
    calm = 20 + deviations[20:-20, 0].argmin()
    values[calm, 0] += 10 * deviations[calm, 0]
    values[200:, 1] += 8
    values[-30:, 2] *= 4
    values += garch(rng, 1)[0]
    values[100] -= 25
    return frame(values), DATES[calm]


@pytest.fixture(scope="module")
def found(eventful):
    return detect(eventful[0], order=(0, 0))


def test_own_events_a_burst_and_a_market_day_are_told_apart(found, eventful):
    assert (found.errors, found.factors) == ("robust", 1)
    events = found.events[found.events["p_value"] < 0.05]
    assert events[["unit", "date"]].to_numpy().tolist() == [["a", eventful[1]], ["b", DATES[200]]]
    assert found.events.loc[found.events["type"] == "LS", "unit"].tolist() == ["b"]
    assert found.market_events["date"].tolist() == [DATES[100]]
    assert found.market_events["size"].item() == pytest.approx(-25, abs=4)
    pd.testing.assert_frame_equal(found.cleaned + found.effects, eventful[0], check_freq=False)
    assert found.fit.volatility["c"][-20:].mean() > 1.5 * found.fit.volatility["c"][:200].mean()


def test_the_robust_search_does_not_depend_on_units_or_order(found, eventful):
    other = detect(1e-4 * eventful[0].iloc[::-1, ::-1], order=(0, 0))
    np.testing.assert_allclose(other.effects[found.effects.columns], 1e-4 * found.effects, atol=1e-7)


def test_it_saves_reports_and_gives_sandwich_errors(found, tmp_path):
    jc.report.write(found, tmp_path)
    assert "1 market event" in (tmp_path / "report.html").read_text()
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.npz").forecast(2), found.forecast(2))
    pd.testing.assert_frame_equal(found.conf_int(), found.conf_int(kind="sandwich"))
    assert found.cov_params("hessian").loc["d", "d"] < found.cov_params().loc["d", "d"]


def test_weighted_statistics_match_dense_least_squares():
    rng, length = np.random.default_rng(0), 40
    scales, residuals = np.exp(rng.normal(size=length) / 2), rng.normal(size=length)
    colouring = linalg.toeplitz(0.6 ** np.arange(length), np.zeros(length))
    variances = scales**2 * np.r_[1 / 0.64, np.ones(length - 1)]
    precision = np.linalg.inv(colouring * variances @ colouring.T)
    scores = exact_statistics(ARFIMA(0.6), residuals[None], None, np.ones(length, bool), 3, 1 / scales[None])[1][0]
    for kind, pattern in enumerate([np.eye(length)[:, 17], colouring[:, 17], np.arange(length) >= 17]):
        design = np.c_[np.ones(length), pattern]
        covariance = np.linalg.inv(design.T @ precision @ design)
        assert scores[kind, 17] == pytest.approx(
            (covariance @ design.T @ precision @ residuals)[1] / covariance[1, 1] ** 0.5
        )


def test_a_spike_beside_a_gap_is_typed_by_the_exact_statistic():
    rng, right = np.random.default_rng(0), 0
    for _ in range(4):
        values = signal.lfilter([1], [1, -0.6], rng.normal(size=(LENGTH, UNITS)), axis=0)
        values[150] += 8 * np.resize([1, -1], UNITS)
        values[151] = np.nan
        events = detect(frame(values), order=(1, 0), d=0, variances="common", critical_value=4.5, errors="paper").events
        right += ((events["date"] == DATES[150]) & (events["type"] == "AO")).sum()
    assert few(32 - right, 32, 0.1)  # the two types differ by 2.9 deviations two dates on


def test_a_stale_unit_is_set_aside_by_name():
    values = frame(np.random.default_rng(1).normal(size=(LENGTH, UNITS)))
    values.iloc[50, 3] += 12
    found = detect(values.assign(stale=1.0 * (np.arange(LENGTH) % 100 == 0)), order=(0, 0))
    assert "mostly the same as the one before: stale" in " ".join(found.warnings)
    assert (found.errors, found.ranked()["unit"][0]) == ("paper", "d")


@pytest.mark.slow
def test_seasons_are_found_so_that_an_event_shows(command, tmp_path):
    rng, months = np.random.default_rng(2), pd.date_range("2000-01-01", periods=181, freq="MS", name="date")
    pattern = np.resize(10 * rng.normal(size=12), 193)
    levels = pd.Series(
        pattern[:181] + rng.normal(size=181).cumsum() - 10 * (np.arange(181) >= 100), months, name="rate"
    )
    found = detect(jc.panel.differences(levels), order=(0, 0))
    assert found.ranked()["date"][0] == months[100]
    np.testing.assert_allclose(found.forecast(12)["mean"], np.diff(pattern)[180:], atol=1.5)
    levels.to_csv(tmp_path / "levels.csv")
    run = command("panel", tmp_path / "levels.csv", "--differences", "--order", "0,0", "--errors", "paper", "--json")
    assert (run.summary["events"], run.summary["seasonal"]) == ([], None)
    assert "--seasonal 12" in run.err
    with pytest.raises(jc.InputError, match="dates in a cycle"):
        detect(levels, seasonal=100)


def test_the_tests_of_the_errors_hold_their_level_among_events_and_have_power():
    rng, objections, seasonal = np.random.default_rng(3), 0, 0
    for _ in range(150):
        values = rng.normal(size=(LENGTH, UNITS))
        values[rng.integers(LENGTH, size=6), rng.integers(UNITS, size=6)] += 10
        objections += bool(Scores.of(values, changes=False).objection())
        values[150:, 0] += 10
        objections += bool(Scores.of(values, changes=True).objection())
        seasonal += seasons.is_seasonal(
            frame(values + rng.normal(size=(LENGTH, 1))), np.zeros((UNITS, 0, LENGTH)), 12.0
        )
    assert few(objections, 300, 0.01)
    assert few(seasonal, 150, 0.005)
    faults = [garch(rng)[0], values + rng.normal(size=(LENGTH, 1)), rng.standard_t(3, (LENGTH, UNITS))]
    assert [Scores.of(each, True).objection().split()[-1] for each in faults] == ["changes", "together", "tails"]


@pytest.mark.parametrize("memory", [0.0, -0.3])
def test_a_wide_panel_of_independent_units_has_no_factor_and_a_weak_one_is_found(memory):
    rng, counts = np.random.default_rng(5), []
    for share in [0.0] * 10 + [0.2]:
        noise = rng.normal(size=(101, 600)) + share * rng.normal(size=(101, 1))
        counts.append(Scores.of(noise[1:] + memory * noise[:-1], changes=True).loadings().shape[1])
    assert counts == [0] * 10 + [1]


def test_p_values_hold_their_level_under_heavy_tails():
    rng, chances = np.random.default_rng(4), []
    for _ in range(200):
        scores = rng.standard_t(4, 3000) / 1.2
        law = significance.fit_tails(scores, 4.4)
        chances += [*significance.p_values(law, abs(scores).max(keepdims=True), np.ones(1), 3000, 5000)]
    assert stats.binomtest(int(np.sum(np.array(chances) < 0.2)), 200, 0.2).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, 1])
def test_clean_garch_panels_seldom_show_an_event(factor):
    panels = (garch(rng := np.random.default_rng(seed))[0] + factor * garch(rng, 1)[0] for seed in range(60))
    found = [detect(frame(each), order=(0, 0)) for each in panels]
    assert few(sum(len(each.events) > 0 for each in found), 60, 0.07)
    assert few(sum(abs(each.params["d"]) > 1.96 * each.std_errors["d"] for each in found), 60, 0.07)


@pytest.mark.slow
def test_citigroups_fall_survives_cleaning(data):
    series, regressors = jc.io.read_panel(data / "panel/us-banks-weekly-returns.csv", regressors=["SP500"])
    cleaned = detect(series, regressors).cleaned
    assert cleaned.loc["2007-10":, "C"].sum() == pytest.approx(series.loc["2007-10":, "C"].sum(), rel=0.2)
