"""The search under robust errors, the tests that choose them, seasons, p-values and the plots."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates as mdates
from scipy import linalg, signal, stats

import jaxcredit as jc
from jaxcredit.panel import ARFIMA, detect
from jaxcredit.panel._analyses import significance
from jaxcredit.panel._data import assumptions, seasons
from jaxcredit.panel._kernels.event_statistics import exact_statistics

LENGTH = 301
UNITS = 8
DATES = pd.date_range("2010-01-01", periods=LENGTH, freq="W-FRI")


def garch(rng, units=UNITS):
    """GARCH(1, 1) shocks and their standard deviations, by date and unit."""
    burn_in = 100
    shocks = np.empty((burn_in + LENGTH, units))
    volatilities = np.empty_like(shocks)
    variance = np.ones(units)
    for date in range(len(shocks)):
        volatilities[date] = np.sqrt(variance)
        shocks[date] = volatilities[date] * rng.normal(size=units)
        variance = 0.02 + 0.08 * shocks[date] ** 2 + 0.9 * variance
    return shocks[burn_in:], volatilities[burn_in:]


def garch_shocks(rng, units=UNITS):
    shocks, _ = garch(rng, units)
    return shocks


def frame(values):
    return pd.DataFrame(values, DATES, list("abcdefgh"))


def rejection_reason(values, take_changes):
    return assumptions.rejection_reason(assumptions.standardise(values, take_changes=take_changes))


def few(count, trials, rate):
    """Whether so many could come from this rate, at the 0.1% level."""
    return stats.binomtest(int(count), trials, rate, alternative="greater").pvalue > 0.001


@pytest.fixture(scope="module")
def eventful():
    """A panel with a spike in a, a shift in b, a burst in c and a market event; and the date of the spike."""
    rng = np.random.default_rng(0)
    values, volatilities = garch(rng)
    calm = 20 + volatilities[20:-20, 0].argmin()
    values[calm, 0] += 10 * volatilities[calm, 0]
    values[200:, 1] += 8
    values[-30:, 2] *= 4
    values += garch_shocks(rng, 1)
    values[100] -= 25
    return frame(values), DATES[calm]


@pytest.fixture(scope="module")
def detection(eventful):
    series, _ = eventful
    return detect(series, order=(0, 0))


def test_own_events_a_burst_and_a_market_day_are_told_apart(detection, eventful):
    series, spike_date = eventful
    assert (detection.errors, detection.factors) == ("robust", 1)
    events = detection.events[detection.events["p_value"] < 0.05]
    assert events[["unit", "date"]].to_numpy().tolist() == [["a", spike_date], ["b", DATES[200]]]
    assert detection.events.loc[detection.events["type"] == "LS", "unit"].tolist() == ["b"]
    assert detection.market_events["date"].tolist() == [DATES[100]]
    assert detection.market_events["size"].item() == pytest.approx(-25, abs=4)
    pd.testing.assert_frame_equal(detection.cleaned + detection.effects, series, check_freq=False)
    assert detection.fit.volatility["c"][-20:].mean() > 1.5 * detection.fit.volatility["c"][:200].mean()


def test_the_robust_search_does_not_depend_on_units_or_order(detection, eventful):
    series, _ = eventful
    other = detect(1e-4 * series.iloc[::-1, ::-1], order=(0, 0))
    np.testing.assert_allclose(other.effects[detection.effects.columns], 1e-4 * detection.effects, atol=1e-7)


def test_it_saves_reports_and_gives_sandwich_errors(detection, tmp_path):
    jc.report.write(detection, tmp_path)
    assert "1 market event" in (tmp_path / "report.html").read_text()
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.npz").forecast(2), detection.forecast(2))
    pd.testing.assert_frame_equal(detection.conf_int(), detection.conf_int(kind="sandwich"))
    assert detection.cov_params("hessian").loc["d", "d"] < detection.cov_params().loc["d", "d"]


def test_the_findings_count_the_events_and_give_the_reason_for_robust_errors(detection):
    findings = " ".join(jc.report.Report(detection).findings)
    assert f"{len(detection.events)} events in {detection.events['unit'].nunique()} of 8 units" in findings
    assert "1 level shift (LS)" in findings
    assert "2 are too large to be chance" in findings
    assert "their volatility changes" in findings
    assert "1 common factor" in findings


def marks_on(axes):
    """The (x, y) of every scattered mark, in order of x."""
    return sorted(tuple(point) for scatter in axes.collections for point in scatter.get_offsets())


def lines_by_label(axes):
    return {line.get_label(): line for line in axes.lines}


def test_the_event_map_marks_each_event_and_each_market_event(detection):
    (axes,) = jc.report.plot_events(detection).axes
    events = detection.events
    rows = detection.cleaned.columns.get_indexer(events["unit"]) + 1
    assert marks_on(axes) == sorted(zip(mdates.date2num(events["date"]), rows, strict=True))
    (shifts,) = (scatter for scatter in axes.collections if scatter.get_label() == "level shift (LS)")
    assert shifts.get_offsets().tolist() == [[mdates.date2num(DATES[200]), 2]]
    assert set(lines_by_label(axes)["market event"].get_xdata()) == {DATES[100].to_datetime64()}
    assert [label.get_text() for label in axes.get_yticklabels()] == list("abcdefgh")
    assert axes.get_ylabel() == "unit"


def test_the_series_plot_draws_a_unit_as_given_and_cleaned(detection, eventful):
    series, _ = eventful
    (axes,) = jc.report.plot_series(detection, ["b"]).axes
    lines = lines_by_label(axes)
    np.testing.assert_array_equal(lines["as given"].get_ydata(), series["b"])
    np.testing.assert_array_equal(lines["cleaned"].get_ydata(), detection.cleaned["b"])
    assert marks_on(axes) == [(mdates.date2num(DATES[200]), series["b"].iloc[200])]
    assert (axes.get_title("left"), axes.get_ylabel()) == ("b", "value")


def test_the_spectrum_plot_draws_both_fits(detection):
    (axes,) = jc.report.plot_spectrum(detection).axes
    lines = lines_by_label(axes)
    for name, fit in {"raw": detection.raw_fit, "cleaned": detection.fit}.items():
        spectrum = fit.spectrum()
        np.testing.assert_allclose(lines[f"{name} periodogram"].get_ydata(), spectrum["periodogram"])
        np.testing.assert_allclose(lines[f"{name} fit"].get_ydata(), spectrum["fitted"])
        np.testing.assert_allclose(lines[f"{name} fit"].get_xdata(), np.arange(1, LENGTH // 2 + 1) / LENGTH)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("frequency (cycles a date)", "spectral density")


def test_weighted_statistics_match_dense_least_squares():
    rng = np.random.default_rng(0)
    length = 40
    scales = np.exp(rng.normal(size=length) / 2)
    residuals = rng.normal(size=length)
    colouring = linalg.toeplitz(0.6 ** np.arange(length), np.zeros(length))
    variances = scales**2 * np.r_[1 / 0.64, np.ones(length - 1)]
    precision = np.linalg.inv(colouring * variances @ colouring.T)
    (scores,) = exact_statistics(ARFIMA(0.6), residuals[None], None, np.ones(length, bool), 3, 1 / scales[None]).scores
    for kind, pattern in enumerate([np.eye(length)[:, 17], colouring[:, 17], np.arange(length) >= 17]):
        design = np.c_[np.ones(length), pattern]
        covariance = np.linalg.inv(design.T @ precision @ design)
        assert scores[kind, 17] == pytest.approx(
            (covariance @ design.T @ precision @ residuals)[1] / covariance[1, 1] ** 0.5
        )


def test_a_spike_beside_a_gap_is_typed_by_the_exact_statistic():
    rng = np.random.default_rng(0)
    right = 0
    for _ in range(4):
        values = signal.lfilter([1], [1, -0.6], rng.normal(size=(LENGTH, UNITS)), axis=0)
        values[150] += 8 * np.resize([1, -1], UNITS)
        values[151] = np.nan
        events = detect(frame(values), order=(1, 0), d=0, variances="common", critical_value=4.5, errors="paper").events
        right += ((events["date"] == DATES[150]) & (events["type"] == "AO")).sum()
    assert few(32 - right, 32, 0.1)  # the two types differ by 2.9 standard deviations two dates on


def test_a_stale_unit_is_set_aside_by_name():
    values = frame(np.random.default_rng(1).normal(size=(LENGTH, UNITS)))
    values.iloc[50, 3] += 12
    detection = detect(values.assign(stale=1.0 * (np.arange(LENGTH) % 100 == 0)), order=(0, 0))
    assert "mostly the same as the one before: stale" in " ".join(detection.warnings)
    assert (detection.errors, detection.ranked()["unit"][0]) == ("paper", "d")


@pytest.mark.slow
def test_seasons_are_found_so_that_an_event_shows(command, tmp_path):
    rng = np.random.default_rng(2)
    months = pd.date_range("2000-01-01", periods=181, freq="MS", name="date")
    pattern = np.resize(10 * rng.normal(size=12), 193)
    levels = pd.Series(
        pattern[:181] + rng.normal(size=181).cumsum() - 10 * (np.arange(181) >= 100), months, name="rate"
    )
    detection = detect(jc.panel.differences(levels), order=(0, 0))
    assert detection.ranked()["date"][0] == months[100]
    np.testing.assert_allclose(detection.forecast(12)["mean"], np.diff(pattern)[180:], atol=1.5)
    levels.to_csv(tmp_path / "levels.csv")
    run = command("panel", tmp_path / "levels.csv", "--differences", "--order", "0,0", "--errors", "paper", "--json")
    assert (run.summary["events"], run.summary["seasonal"]) == ([], None)
    assert "--seasonal 12" in run.err
    with pytest.raises(jc.InputError, match="dates in a cycle"):
        detect(levels, seasonal=100)


def test_the_tests_of_the_errors_hold_their_level_among_events_and_have_power():
    rng = np.random.default_rng(3)
    rejections = 0
    seasonal = 0
    for _ in range(150):
        values = rng.normal(size=(LENGTH, UNITS))
        values[rng.integers(LENGTH, size=6), rng.integers(UNITS, size=6)] += 10
        rejections += bool(rejection_reason(values, take_changes=False))
        values[150:, 0] += 10
        rejections += bool(rejection_reason(values, take_changes=True))
        seasonal += seasons.is_seasonal(
            frame(values + rng.normal(size=(LENGTH, 1))), np.zeros((UNITS, 0, LENGTH)), 12.0
        )
    assert few(rejections, 300, 0.01)
    assert few(seasonal, 150, 0.005)
    faults = [garch_shocks(rng), values + rng.normal(size=(LENGTH, 1)), rng.standard_t(3, (LENGTH, UNITS))]
    reasons = [rejection_reason(faulty, take_changes=True) for faulty in faults]
    assert reasons == ["their volatility changes", "the units move together", "they have heavy tails"]


@pytest.mark.parametrize("memory", [0.0, -0.3])
def test_a_wide_panel_of_independent_units_has_no_factor_and_a_weak_one_is_found(memory):
    rng = np.random.default_rng(5)
    counts = []
    for share in [0.0] * 10 + [0.2]:
        noise = rng.normal(size=(101, 600)) + share * rng.normal(size=(101, 1))
        changes = assumptions.standardise(noise[1:] + memory * noise[:-1], take_changes=True)
        counts.append(assumptions.factor_loadings(changes).shape[1])
    assert counts == [0] * 10 + [1]


def test_p_values_hold_their_level_under_heavy_tails():
    rng = np.random.default_rng(4)
    p_values = []
    for _ in range(200):
        scores = rng.standard_t(4, 3000) / 1.2
        tails = significance.fit_tails(scores, 4.4)
        p_values += [*significance.p_values(tails, abs(scores).max(keepdims=True), np.ones(1), 3000, 5000)]
    assert stats.binomtest(int(np.sum(np.array(p_values) < 0.2)), 200, 0.2).pvalue > 0.001


@pytest.mark.slow
def test_clean_garch_panels_seldom_show_an_event():
    """Each bound is the 99% point of a binomial count. A false-alarm rate of 12% fails 9 times in 10."""
    runs = 100
    alarms = {False: 0, True: 0}
    d_rejections = 0
    for has_factor in alarms:
        for seed in range(runs):
            rng = np.random.default_rng(seed + runs * has_factor)
            detection = detect(frame(garch_shocks(rng) + has_factor * garch_shocks(rng, 1)), order=(0, 0))
            alarms[has_factor] += len(detection.events) > 0
            d_rejections += abs(detection.params["d"]) > 1.96 * detection.std_errors["d"]
    assert max(alarms.values()) <= stats.binom.ppf(0.99, runs, 0.05)
    assert sum(alarms.values()) <= stats.binom.ppf(0.99, 2 * runs, 0.05)
    # The interval for d is known to be too narrow under GARCH, so its bound is for a rate of 7%.
    assert d_rejections <= stats.binom.ppf(0.99, 2 * runs, 0.07)


@pytest.mark.slow
def test_citigroups_fall_survives_cleaning(data):
    series, regressors = jc.io.read_panel(data / "panel/us-banks-weekly-returns.csv", regressors=["SP500"])
    cleaned = detect(series, regressors).cleaned
    assert cleaned.loc["2007-10":, "C"].sum() == pytest.approx(series.loc["2007-10":, "C"].sum(), rel=0.2)
